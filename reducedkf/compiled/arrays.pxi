# From what users assign to plain numbers, with no call to NumPy for a float64 array.

from cpython.mem cimport PyMem_Free, PyMem_Malloc

cdef extern from *:
    """
    /* The start of NumPy's array object, which its binary interface fixes. Reading it here needs
       none of NumPy's headers, and is several times quicker than the buffer protocol. */
    typedef struct {
        PyObject_HEAD
        double *data; int ndim; Py_ssize_t *shape; Py_ssize_t *strides;
        PyObject *base; void *dtype; int flags;
    } ArrayFields;
    """
    ctypedef struct ArrayFields:
        double* data
        int ndim
        Py_ssize_t* shape
        void* dtype
        int flags

cdef enum:
    CONTIGUOUS_AND_ALIGNED = 0x101

cdef object ndarray = np.ndarray, empty = np.empty, FLOAT = np.dtype(float)


@cython.final
@cython.freelist(16)
@cython.no_gc
cdef class Numbers:
    """The entries of a float64 array of up to two axes, row by row."""

    cdef object array
    cdef double* data
    cdef Py_ssize_t axes, rows, columns

    cdef inline bint is_vector(self, Py_ssize_t size) noexcept:
        """Whether this is flat, a row or a column, of this size."""
        return self.rows * self.columns == size and (self.rows == 1 or self.columns == 1)

    cdef inline bint is_matrix(self, Py_ssize_t rows, Py_ssize_t columns) noexcept:
        return self.axes == 2 and self.rows == rows and self.columns == columns


cdef Numbers NOTHING = Numbers()  # it has no shape, so it passes no test of one


cdef Numbers read(object value):
    """The numbers in an array, a list or a number. Anything else gives `NOTHING`."""
    if type(value) is not ndarray:
        if not holds_plain_numbers(value, 2):
            return NOTHING
        try:
            value = np.array(value, FLOAT)
        except (OverflowError, ValueError):
            return NOTHING
    elif not has_type(value, FLOAT):
        if value.dtype.kind not in "biuf":
            return NOTHING
        value = value.astype(FLOAT)
    cdef ArrayFields* fields = <ArrayFields*>value
    if fields.ndim > 2:
        return NOTHING
    if fields.flags & CONTIGUOUS_AND_ALIGNED != CONTIGUOUS_AND_ALIGNED:
        return read(value.copy())
    cdef Numbers numbers = Numbers.__new__(Numbers)
    numbers.array, numbers.data, numbers.axes = value, fields.data, fields.ndim
    numbers.rows = fields.shape[0] if fields.ndim > 0 else 1
    numbers.columns = fields.shape[1] if fields.ndim > 1 else 1
    return numbers


cdef inline bint has_type(object array, object dtype) except -1:
    # An array from a pickle, and any that is made from it, has its own copy of the dtype.
    return (<ArrayFields*>array).dtype == <void*>dtype or array.dtype == dtype


cdef bint knows_the_layout(object array):
    cdef ArrayFields* fields = <ArrayFields*>array
    return (
        <size_t>fields.data == array.ctypes.data and fields.dtype == <void*>FLOAT
        and fields.flags == array.flags.num
    )


if not knows_the_layout(empty((2, 3))):
    raise ImportError("This NumPy lays out its arrays in a way that the kernels do not know.")


cdef bint holds_plain_numbers(object value, int depth) except -1:
    if isinstance(value, (float, int)):
        return True
    if depth == 0 or not (type(value) is list or type(value) is tuple):
        return isinstance(value, (np.floating, np.integer))
    for entry in value:
        if not holds_plain_numbers(entry, depth - 1):
            return False
    return True


cdef Numbers read_covariance(object value, Py_ssize_t size):
    """A (size, size) matrix, from one, from a vector of variances or from a number."""
    cdef Numbers given = read(value), matrix
    cdef Py_ssize_t i
    if given.is_matrix(size, size):
        return given
    if given is NOTHING or given.axes == 2 or (given.axes == 1 and given.rows != size):
        return NOTHING
    matrix = read(empty((size, size)))
    clear(matrix.data, size * size)
    for i in range(size):
        matrix.data[i * size + i] = given.data[i * given.axes]
    return matrix


@cython.final
@cython.freelist(4)
cdef class Scratch:
    """Room for the intermediate results of any one step, with d entries and m sensors."""

    cdef double* memory
    cdef double* P  # a checked copy of the estimate's
    cdef double* work
    cdef Sensors sensors

    def __cinit__(self, Py_ssize_t d, Py_ssize_t m):
        cdef Py_ssize_t side = max(d, m)
        cdef Py_ssize_t work = 3 * side * d + 2 * d
        cdef Py_ssize_t for_sensors = 2 * m * d + 3 * m * m + 3 * m
        self.memory = <double*>PyMem_Malloc((d * d + work + for_sensors) * sizeof(double))
        if self.memory == NULL:
            raise MemoryError
        self.P = self.memory
        self.work = self.P + d * d
        self.sensors.H = self.work + work
        self.sensors.cross = self.sensors.H + m * d
        self.sensors.R = self.sensors.cross + m * d
        self.sensors.S = self.sensors.R + m * m
        self.sensors.U = self.sensors.S + m * m
        self.sensors.y = self.sensors.U + m * m
        self.sensors.white = self.sensors.y + m
        self.sensors.present = <int*>(self.sensors.white + m)

    def __dealloc__(self):
        PyMem_Free(self.memory)


def fill_rows(outputs, results, convert, blame):
    """`callbacks.maps.fill_rows`, for outputs in C order."""
    cdef Numbers rows = read(outputs), row
    cdef Py_ssize_t index = 1
    try:
        for result in results:
            row = read(result) if type(result) is ndarray else NOTHING
            if not row.is_vector(rows.columns):
                row = read(convert(result))
            if index < rows.rows:
                copy(rows.data + index * rows.columns, row.data, rows.columns)
            index += 1
    except Exception as error:
        blame(error, index)
        raise
    return index
