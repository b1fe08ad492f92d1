# The product of a sparse matrix with a vector, without the checks in Python that SciPy makes.

cdef object INDEX = np.dtype(np.intc)


def csr_product(data, indices, pointers, vector, Py_ssize_t rows, Py_ssize_t columns):
    """The product for a CSR matrix of floats with 32-bit indices, if every entry of it is finite."""
    if data.dtype is not FLOAT or indices.dtype is not INDEX or pointers.dtype is not INDEX:
        return None
    cdef Numbers values = read(data), x = read(vector)
    if values.axes != 1 or x.axes != 1 or x.rows != columns:
        return None
    cdef const int* starts = read_indices(pointers, rows + 1)
    cdef const int* places = read_indices(indices, values.rows)
    if starts == NULL or places == NULL or starts[0] != 0:
        return None
    cdef Numbers result = read(empty(rows))
    cdef const double* entries = values.data
    cdef const double* source = x.data
    cdef Py_ssize_t row, at = 0, stop
    cdef double total
    for row in range(rows):
        stop, total = starts[row + 1], 0
        if stop > values.rows:
            return None
        while at < stop:  # like SciPy, this trusts the column indices
            total += entries[at] * source[places[at]]
            at += 1
        if not isfinite(total):
            return None
        result.data[row] = total
    return result.array


cdef const int* read_indices(object array, Py_ssize_t count) except? NULL:
    """The entries of an array of C ints, if it is flat and has `count` of them side by side."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef bint usable = view.ndim == 1 and view.shape[0] == count and view.strides[0] == sizeof(int)
    cdef const int* entries = <const int*>view.buf if usable else NULL
    PyBuffer_Release(&view)
    return entries
