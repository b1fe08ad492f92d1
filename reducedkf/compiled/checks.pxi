# Is a matrix a covariance? These accept no more than linalg/definite.py, which explains a refusal.

cdef double TOLERANCE = definite.TOLERANCE
cdef double DEPENDENT = definite.DEPENDENT


cdef enum Shape:
    NOT_SYMMETRIC
    DIAGONAL
    FULL


cdef Shape symmetrise(double* target, const double* source, int size) noexcept nogil:
    """Write the symmetric part of a matrix that is symmetric up to rounding, with variances."""
    cdef Shape shape = DIAGONAL
    cdef double upper, lower, variance, allowed
    cdef int i, j
    copy(target, source, size * size)
    for i in range(size):
        variance = source[i * size + i]
        if not (variance >= 0 and isfinite(variance)):
            return NOT_SYMMETRIC
        for j in range(i):
            lower, upper = source[i * size + j], source[j * size + i]
            if lower != upper:
                allowed = TOLERANCE * sqrt(variance) * sqrt(source[j * size + j])
                if not fabs(lower - upper) <= allowed:
                    return NOT_SYMMETRIC
                target[i * size + j] = target[j * size + i] = (lower + upper) / 2
                shape = FULL
            elif lower != 0:
                shape = FULL
    return shape


cdef bint read_semidefinite(
    double* target, const double* source, int size, double* work
) noexcept nogil:
    """`symmetrise` a covariance that may be singular, or return False if it is not one."""
    cdef Shape shape = symmetrise(target, source, size)
    cdef int i
    if shape != FULL:
        return shape == DIAGONAL
    copy(work, target, size * size)
    for i in range(size):
        work[i * size + i] = work[i * size + i] * (1 + TOLERANCE) + 1e-300
    return cholesky(work, size)


cdef bint read_definite(double* target, const double* source, int size, double* U) noexcept nogil:
    """`symmetrise` a nonsingular covariance, with the diagonal of its Cholesky factor in U."""
    cdef Shape shape = symmetrise(target, source, size)
    cdef int i
    if shape == NOT_SYMMETRIC:
        return False
    if shape == FULL:
        copy(U, target, size * size)
        return cholesky(U, size) and pivots_exceed(U, target, size, DEPENDENT)
    for i in range(size):
        U[i * size + i] = sqrt(target[i * size + i])
    return pivots_exceed(U, target, size, DEPENDENT)


cdef bint pivots_exceed(
    const double* U, const double* matrix, int size, double share
) noexcept nogil:
    """Whether each variable keeps this share of its variance, given those before it."""
    cdef int i
    for i in range(size):
        if not U[i * size + i] * U[i * size + i] > share * matrix[i * size + i]:
            return False
    return True
