# The product of a CSR matrix with a vector, without the checks in Python that SciPy makes.
#
# These take floats and 32-bit indices. Like SciPy, they trust the column indices.

cdef object INDEX = np.dtype(np.intc)


def csr_product(matrix, vector):
    """matrix @ vector, if every entry of that is finite."""
    cdef SparseRows rows = read_sparse(matrix)
    cdef Numbers x = read(vector)
    if rows is None or x.axes != 1 or x.rows != rows.columns:
        return None
    cdef Numbers result = read(empty(rows.count))
    cdef Py_ssize_t row, at = 0, stop
    cdef double total
    for row in range(rows.count):
        stop, total = rows.starts[row + 1], 0
        if stop > rows.stored:
            return None
        while at < stop:
            total += rows.entries[at] * x.data[rows.places[at]]
            at += 1
        if not isfinite(total):
            return None
        result.data[row] = total
    return result.array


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
    cdef Py_ssize_t row, at = 0, stop, place
    cdef double total, guard, entry
    for row in range(rows.count):
        stop, total, guard = rows.starts[row + 1], 0, 0
        if stop > rows.stored:
            return None
        while at < stop:
            entry, place = rows.entries[at], rows.places[at]
            total += entry * x.data[place]
            guard += entry * v.data[place]
            at += 1
        if not (guard == image[row] and isfinite(total)):
            return None
        result.data[row] = total
    return result.array


@cython.final
@cython.freelist(2)
@cython.no_gc
cdef class SparseRows:
    """The three arrays of a CSR matrix, and their sizes."""

    cdef object arrays
    cdef Py_ssize_t count, columns, stored
    cdef const double* entries
    cdef const int* places
    cdef const int* starts


cdef SparseRows read_sparse(object matrix):
    """A view of the matrix, or None if its arrays are of other kinds."""
    data, indices, pointers = matrix.data, matrix.indices, matrix.indptr
    if not type(data) is type(indices) is type(pointers) is ndarray:
        return None
    if (<ArrayFields*>data).dtype != <void*>FLOAT:
        return None
    cdef Numbers values = read(data)
    cdef SparseRows rows = SparseRows.__new__(SparseRows)
    rows.arrays, rows.entries, rows.stored = (values, indices, pointers), values.data, values.rows
    rows.count, rows.columns = matrix.shape
    rows.places = read_indices(indices, rows.stored)
    rows.starts = read_indices(pointers, rows.count + 1)
    usable = values.axes == 1 and rows.places != NULL and rows.starts != NULL
    return rows if usable and rows.starts[0] == 0 else None


cdef const int* read_indices(object array, Py_ssize_t count) noexcept:
    """The entries of an array, if it is flat and has `count` C ints side by side."""
    cdef ArrayFields* fields = <ArrayFields*>array
    if fields.dtype != <void*>INDEX or fields.ndim != 1 or fields.shape[0] != count:
        return NULL
    if fields.flags & CONTIGUOUS_AND_ALIGNED != CONTIGUOUS_AND_ALIGNED:
        return NULL
    return <const int*>fields.data
