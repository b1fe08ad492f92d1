# The product of a CSR matrix with a vector, without the checks in Python that SciPy makes.
#
# These take float64 entries. Like SciPy, they trust the column indices, and add up each row in the
# order in which it is stored.

from libc.stdint cimport int32_t, int64_t

ctypedef fused Index:
    int32_t
    int64_t

cdef object NARROW = np.dtype(np.int32), WIDE = np.dtype(np.int64)


def csr_product(matrix, vector):
    """matrix @ vector, if every entry of that is finite."""
    cdef SparseRows rows = read_sparse(matrix)
    cdef Numbers x = read(vector)
    if rows is None or x.axes != 1 or x.rows != rows.columns:
        return None
    cdef Numbers result = read(empty(rows.count))
    if rows.is_wide:
        finite = multiply(result.data, rows, <const int64_t*>rows.places, x.data)
    else:
        finite = multiply(result.data, rows, <const int32_t*>rows.places, x.data)
    return result.array if finite else None


def guarded_csr_product(matrix, vector, probe, bytes expected):
    """`csr_product`, if that with `probe` has the `expected` bytes. One pass gives both."""
    cdef SparseRows rows = read_sparse(matrix)
    cdef Numbers x = read(vector), v = read(probe)
    if rows is None or x.axes != 1 or v.axes != 1 or not x.rows == v.rows == rows.columns:
        return None
    if PyBytes_GET_SIZE(expected) != rows.count * sizeof(double):
        return None
    cdef const double* image = <const double*>PyBytes_AS_STRING(expected)
    cdef Numbers result = read(empty(rows.count))
    if rows.is_wide:
        same = multiply_both(result.data, rows, <const int64_t*>rows.places, x.data, v.data, image)
    else:
        same = multiply_both(result.data, rows, <const int32_t*>rows.places, x.data, v.data, image)
    return result.array if same else None


cdef bint multiply(double* result, SparseRows rows, const Index* places, const double* x) noexcept:
    """Write the product with x. Returns False if it is not finite, or the matrix is damaged."""
    cdef const Index* starts = <const Index*>rows.starts
    cdef Py_ssize_t row, at = 0, stop
    cdef double total
    if starts[0] != 0:
        return False
    for row in range(rows.count):
        stop, total = starts[row + 1], 0
        if stop > rows.stored:
            return False
        while at < stop:
            total += rows.entries[at] * x[places[at]]
            at += 1
        if not isfinite(total):
            return False
        result[row] = total
    return True


cdef bint multiply_both(
    double* result, SparseRows rows, const Index* places, const double* x, const double* probe,
    const double* image,
) noexcept:
    """`multiply`, which also returns False unless the product with `probe` is its `image`."""
    cdef const Index* starts = <const Index*>rows.starts
    cdef Py_ssize_t row, at = 0, stop, place
    cdef double total, guard, entry
    if starts[0] != 0:
        return False
    for row in range(rows.count):
        stop, total, guard = starts[row + 1], 0, 0
        if stop > rows.stored:
            return False
        while at < stop:
            entry, place = rows.entries[at], places[at]
            total += entry * x[place]
            guard += entry * probe[place]
            at += 1
        if not (guard == image[row] and isfinite(total)):
            return False
        result[row] = total
    return True


@cython.final
@cython.freelist(2)
@cython.no_gc
cdef class SparseRows:
    """The three arrays of a CSR matrix, and their sizes."""

    cdef object arrays  # keeps the pointers valid
    cdef Py_ssize_t count, columns, stored
    cdef const double* entries  # SciPy's `data`
    cdef const void* places  # `indices`
    cdef const void* starts  # `indptr`
    cdef bint is_wide  # whether those two have 64 bits, not 32


cdef SparseRows read_sparse(object matrix):
    """A view of the matrix, or None if its arrays are of other kinds."""
    data, indices, pointers, shape = matrix.data, matrix.indices, matrix.indptr, matrix.shape
    if not type(data) is type(indices) is type(pointers) is ndarray:
        return None
    if len(shape) != 2 or not has_type(data, FLOAT):
        return None
    cdef Numbers values = read(data)
    cdef SparseRows rows = SparseRows.__new__(SparseRows)
    rows.arrays, rows.entries, rows.stored = (values, indices, pointers), values.data, values.rows
    rows.count, rows.columns = shape
    rows.is_wide = not has_type(indices, NARROW)
    dtype = WIDE if rows.is_wide else NARROW
    if not (is_flat(indices, dtype, rows.stored) and is_flat(pointers, dtype, rows.count + 1)):
        return None
    rows.places, rows.starts = (<ArrayFields*>indices).data, (<ArrayFields*>pointers).data
    return rows if values.axes == 1 else None


cdef bint is_flat(object array, object dtype, Py_ssize_t count) except -1:
    """Whether an array has one axis, with `count` entries of this type side by side."""
    cdef ArrayFields* fields = <ArrayFields*>array
    if fields.flags & CONTIGUOUS_AND_ALIGNED != CONTIGUOUS_AND_ALIGNED:
        return False
    return fields.ndim == 1 and fields.shape[0] == count and has_type(array, dtype)
