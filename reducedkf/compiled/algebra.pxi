# Products and factorisations of dense matrices, stored row by row.

from libc.math cimport INFINITY, M_PI, fabs, isfinite, log, sqrt
from libc.string cimport memcmp, memcpy, memset
from scipy.linalg.cython_blas cimport dgemm

# Up to this many multiplications, a plain loop beats the call to BLAS.
cdef enum:
    TINY_PRODUCT = 150
    PANEL = 32


cdef struct Factor:
    # A matrix as it enters a product: entry (i, j) is data[i * down + j * across].
    const double* data
    int down
    int across


cdef inline Factor plain(const double* data, int width) noexcept nogil:
    return Factor(data, width, 1)


cdef inline Factor flipped(const double* data, int width) noexcept nogil:
    """The transpose of a matrix that is `width` wide."""
    return Factor(data, 1, width)


cdef inline void copy(double* target, const double* source, Py_ssize_t count) noexcept nogil:
    memcpy(target, source, count * sizeof(double))


cdef inline void clear(double* target, Py_ssize_t count) noexcept nogil:
    memset(target, 0, count * sizeof(double))


cdef inline double dot(const double* a, const double* b, int count) noexcept nogil:
    # Four sums, so that each addition need not wait for the one before.
    cdef double[4] sums = [0, 0, 0, 0]
    cdef Py_ssize_t i, j, whole = count - count % 4
    for i in range(0, whole, 4):
        for j in range(4):
            sums[j] += a[i + j] * b[i + j]
    for i in range(whole, count):
        sums[0] += a[i] * b[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline void add_scaled(double* y, double scale, const double* x, int count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        y[i] += scale * x[i]


cdef inline bint all_finite(const double* values, int count, int stride) noexcept nogil:
    cdef int i
    for i in range(count):
        if not isfinite(values[i * stride]):
            return False
    return True


cdef void product(
    double* C, int width, double keep, double scale, Factor A, Factor B, int rows, int inner,
    int columns,
) noexcept nogil:
    """C = keep C + scale A B, for a (rows, columns) part of a matrix that is `width` wide."""
    cdef int i, j, k
    cdef double total
    if <long long>rows * inner * columns <= TINY_PRODUCT:
        for i in range(rows):
            for j in range(columns):
                total = 0
                for k in range(inner):
                    total += A.data[i * A.down + k * A.across] * B.data[k * B.down + j * B.across]
                C[i * width + j] = scale * total + (keep * C[i * width + j] if keep else 0.0)
        return
    # BLAS stores column by column, so it sees each matrix transposed, and computes C' = B'A'.
    cdef bint A_plain = A.across == 1 and A.down >= inner
    cdef bint B_plain = B.across == 1 and B.down >= columns
    cdef char A_form = c"N" if A_plain else c"T"
    cdef char B_form = c"N" if B_plain else c"T"
    cdef int A_width = A.down if A_plain else A.across
    cdef int B_width = B.down if B_plain else B.across
    dgemm(
        &B_form, &A_form, &columns, &rows, &inner, &scale, <double*>B.data, &B_width,
        <double*>A.data, &A_width, &keep, C, &width,
    )


cdef void add_symmetric_product(
    double* C, double scale, Factor A, Factor B, int size, int inner
) noexcept nogil:
    """C += scale A B, where the sum is known to be symmetric. Reads C's upper triangle alone."""
    cdef int height = size if size < 40 else max(16, (size + 31) // 32 * 8)
    cdef Py_ssize_t start = 0, i, j
    while start < size:
        product(
            C + start * size + start, size, 1, scale,
            Factor(A.data + start * A.down, A.down, A.across),
            Factor(B.data + start * B.across, B.down, B.across),
            min(height, size - start), inner, size - start,
        )
        start += height
    for i in range(1, size):
        for j in range(i):
            C[i * size + j] = C[j * size + i]


cdef bint cholesky(double* U, int size) noexcept nogil:
    """Overwrite a symmetric matrix's upper triangle with U, where U'U is that matrix.

    Returns False if it is not positive definite. What lies below the diagonal is spoilt.
    """
    cdef Py_ssize_t start = 0, stop, i, j
    cdef int height = PANEL // 4 if size > PANEL // 2 else size
    cdef double pivot
    cdef double* row
    while start < size:
        stop = min(start + height, size)
        if start:  # take off all the rows above this panel in one product
            product(
                U + start * size + start, size, 1, -1, flipped(U + start, size),
                plain(U + start, size), stop - start, start, size - start,
            )
        for i in range(start, stop):
            row = U + i * size
            if not (row[i] > 0 and isfinite(row[i])):
                return False
            pivot = 1 / sqrt(row[i])
            for j in range(i, size):
                row[j] *= pivot
            for j in range(i + 1, stop):
                add_scaled(U + j * size + j, -row[j], row + j, size - j)
        start = stop
    return True


cdef void solve_lower(const double* U, double* B, int size, int width) noexcept nogil:
    """B = U'^-1 B, for a factor from `cholesky` and a (size, width) matrix B."""
    cdef Py_ssize_t start = 0, stop, i, j
    cdef double pivot
    while start < size:
        stop = min(start + PANEL // 4, size)
        if start:
            product(
                B + start * width, width, 1, -1, flipped(U + start, size), plain(B, width),
                stop - start, start, width,
            )
        for i in range(start, stop):
            for j in range(start, i):
                add_scaled(B + i * width, -U[j * size + i], B + j * width, width)
            pivot = 1 / U[i * size + i]
            for j in range(width):
                B[i * width + j] *= pivot
        start = stop


cdef void solve_upper(const double* U, double* B, int size, int width) noexcept nogil:
    """B = U^-1 B."""
    cdef Py_ssize_t stop = size, start, i, j
    cdef double pivot
    while stop > 0:
        start = max(stop - PANEL // 4, 0)
        if stop < size:
            product(
                B + start * width, width, 1, -1, plain(U + start * size + stop, size),
                plain(B + stop * width, width), stop - start, size - stop, width,
            )
        for i in range(stop - 1, start - 1, -1):
            for j in range(i + 1, stop):
                add_scaled(B + i * width, -U[i * size + j], B + j * width, width)
            pivot = 1 / U[i * size + i]
            for j in range(width):
                B[i * width + j] *= pivot
        stop = start
