# The r x r part of a step with a subspace, for a well-conditioned problem.
#
# Each function is a first route of the one that it names in core/ or linalg/. Where its error
# bound fails it returns None, and the accurate routes there take over. A is a root of the
# coordinates' covariance, and G a Gram matrix.

cdef double GRAM_CONDITION = factor.GRAM_CONDITION

cdef enum:
    # For a larger product SciPy's BLAS starts threads, which would compete with NumPy's.
    LARGEST_RANK = 64
    LARGEST_PRODUCT = LARGEST_RANK * LARGEST_RANK * LARGEST_RANK
    # So many entries of a row fit into the processor's registers at once.
    STRIP = 8


def lower_root(tuple parts, first_gram=None):
    """`factor.lower_root`: the Cholesky factor of the sum of each part times its transpose."""
    cdef Numbers part = read(parts[0])
    cdef Py_ssize_t size = part.rows, columns = 0, i, j
    if not 0 < size <= LARGEST_RANK:
        return None
    cdef Factors factors = Factors.__new__(Factors, size, 0)
    cdef Numbers known = NOTHING if first_gram is None else read(first_gram)
    for i in range(len(parts)):
        if i:
            part = read(parts[i])
        if not part.is_matrix(size, part.columns) or size * size * part.columns > LARGEST_PRODUCT:
            return None
        if i == 0 and known.is_matrix(size, size):
            for j in range(size):
                copy(factors.U + j * factors.width, known.data + j * size, size)
        else:
            add_outer_product(factors.U, factors.width, part)
        columns += part.columns
    if columns < size or not factors.factorise() or not factors.is_safe():
        return None
    cdef Numbers root = read(empty((size, size)))
    clear(root.data, size * size)
    for i in range(size):
        for j in range(i + 1):
            root.data[i * size + j] = factors.U[j * factors.width + i]
    return root.array


def condition(inside, outside, lengths, mix, double deviation, double limit):
    """`projection._condition_by_gram`. `limit` bounds the growth of the Gram matrix's rounding."""
    cdef Numbers M = read(inside), G = read(outside), scale = read(lengths), A = read(mix)
    cdef int rank = M.rows, count = A.rows, size = A.columns, width = G.rows, i
    if min(rank, count, size) < 1 or max(rank, width, size) > LARGEST_RANK or count > width:
        return None
    if not (M.is_matrix(rank, width) and G.is_matrix(width, width) and scale.is_vector(width)):
        return None
    cdef Factors factors = Factors.__new__(Factors, size, count * size)
    cdef double* narrowed = factors.spare
    cdef Numbers spread = read(empty((size, size)))
    cdef double growth = 0
    if not narrow(narrowed, spread.data, factors, A, G, 1 / deviation):
        return None
    for i in range(count):
        growth += (scale.data[i] / deviation) ** 2 * squared_length(narrowed + i * size, size)
    if not growth < limit:
        return None
    cdef Numbers image = read(empty((rank, size)))
    product(image.data, size, 0, 1, plain(M.data, width), plain(narrowed, size), rank, count, size)
    return spread.array.T, image.array


def regress_readings(root, design, gram, target):
    """`analysis._regress_readings`, from the design's Gram matrix, in O(m r + r^3)."""
    cdef Numbers A = read(root), D = read(design), G = read(gram), t = read(target)
    cdef int rank = A.rows, size = A.columns, count = D.rows, i
    if not (0 < min(rank, size, count) and max(rank, size) <= LARGEST_RANK):
        return None
    if count > LARGEST_PRODUCT // rank:
        return None
    if not (D.is_matrix(count, rank) and G.is_matrix(rank, rank) and t.is_vector(count)):
        return None
    cdef Factors factors = Factors.__new__(Factors, size, count)
    cdef Numbers posterior = read(empty((rank, size))), weights = read(empty(size))
    cdef Numbers spread = read(empty((size, size)))
    cdef double growth = 0
    if not narrow(posterior.data, spread.data, factors, A, G, 1) or not factors.is_safe():
        return None
    for i in range(size):  # sharp sensors are left to the route that works from the design itself
        if factors.diagonal[i] > GRAM_CONDITION:
            return None
    for i in range(rank):
        growth += G.data[i * rank + i] * squared_length(posterior.data + i * size, size)
    if not growth <= GRAM_CONDITION:
        return None
    cdef double pull[LARGEST_RANK]  # D't
    cdef double white[LARGEST_RANK]  # W A'D't, and W' times that gives the weights
    cdef double shift[LARGEST_RANK]  # A weights
    combine_rows(pull, t.data, D.data, count, rank, rank)
    combine_rows(white, pull, posterior.data, rank, size, size)
    combine_rows(weights.data, white, factors.W, size, size, factors.width)
    for i in range(rank):
        shift[i] = dot(A.data + i * size, weights.data, size)
    cdef double* misfit = factors.spare
    copy(misfit, t.data, count)
    product(misfit, count, 1, -1, plain(shift, rank), flipped(D.data, rank), 1, rank, count)
    cdef double distance = squared_length(misfit, count) + squared_length(weights.data, size)
    return weights.array, posterior.array, spread.array.T, distance, squared_length(t.data, count)


cdef bint narrow(
    double* result, double* spread, Factors factors, Numbers A, Numbers G, double scale
) noexcept:
    """Factorise I + scale^2 A'G A, and write A W' to `result` and W' to `spread`.

    G may have further rows and columns. Returns False if the factorisation fails.
    """
    cdef int count = A.rows, size = A.columns, width = factors.width, i
    cdef Factor root = plain(A.data, size)
    product(result, size, 0, scale, plain(G.data, G.rows), root, count, count, size)
    product(
        factors.U, width, 0, scale, flipped(A.data, size), plain(result, size), size, count, size
    )
    for i in range(size):
        factors.U[i * width + i] += 1
    if not factors.factorise():
        return False
    transpose(spread, factors.W, size, size, width)
    product(result, size, 0, 1, root, plain(spread, size), count, size, size)
    return True


cdef void add_outer_product(double* total, int width, Numbers A) noexcept:
    """total += A A', for a square part of a matrix that is `width` wide."""
    # BLAS is slow with a transposed right factor, so a part of moderate size is copied first.
    cdef double copied[LARGEST_RANK * LARGEST_RANK]
    cdef Factor right = flipped(A.data, A.columns)
    if A.columns <= LARGEST_RANK:
        transpose(copied, A.data, A.rows, A.columns, A.columns)
        right = plain(copied, A.rows)
    product(total, width, 1, 1, plain(A.data, A.columns), right, A.rows, A.columns, A.rows)


cdef inline void transpose(
    double* target, const double* source, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t width
) noexcept nogil:
    """Write the transpose of a (rows, columns) part of a matrix that is `width` wide."""
    cdef Py_ssize_t i, j
    for j in range(columns):
        for i in range(rows):
            target[j * rows + i] = source[i * width + j]


@cython.final
@cython.freelist(4)
cdef class Factors:
    """A symmetric matrix's Cholesky factor U, where U'U is that matrix, and W = U'^-1.

    The matrix is first written to U, which starts at zero. Rows are padded to whole strips.
    """

    cdef int size, width
    cdef double* U
    cdef double* W
    cdef double* diagonal  # that of the matrix
    cdef double* spare  # room for the caller, which saves it an allocation

    def __cinit__(self, int size, int spare):
        self.size, self.width = size, (size + STRIP - 1) // STRIP * STRIP
        cdef int entries = size * self.width
        self.U = <double*>PyMem_Malloc((2 * entries + size + spare) * sizeof(double))
        if self.U == NULL:
            raise MemoryError
        clear(self.U, 2 * entries)
        self.W = self.U + entries
        self.diagonal = self.W + entries
        self.spare = self.diagonal + size

    def __dealloc__(self):
        PyMem_Free(self.U)

    cdef bint factorise(self) noexcept:
        """Work out U and W row by row. Returns False if the matrix is not positive definite."""
        cdef Py_ssize_t width = self.width, strips = width // STRIP, i, strip, own
        cdef double* U = self.U
        cdef double* W = self.W
        cdef double pivot
        for i in range(self.size):
            self.diagonal[i], W[i * width + i] = U[i * width + i], 1
            own = i // STRIP  # the strip that holds the diagonal
            for strip in range(own, strips):
                eliminate(U + strip * STRIP, U + i, 0, i, width)
            for strip in range(own + 1):  # W's rows are zero in the strips to their right
                eliminate(W + strip * STRIP, U + i, strip * STRIP, i, width)
            pivot = U[i * width + i]
            if not (pivot > 0 and isfinite(pivot)):
                return False
            pivot = 1 / sqrt(pivot)
            for strip in range(own, strips):
                scale_strip(U + i * width + strip * STRIP, pivot)
            for strip in range(own + 1):
                scale_strip(W + i * width + strip * STRIP, pivot)
        return True

    cdef bint is_safe(self) noexcept:
        """The test of `factor.safe_cholesky`."""
        cdef double squares[LARGEST_RANK]
        cdef Py_ssize_t size = self.size, width = self.width, i, j
        clear(squares, size)
        for i in range(size):
            for j in range(size):
                squares[j] += self.W[i * width + j] * self.W[i * width + j]
        return dot(squares, self.diagonal, size) <= GRAM_CONDITION


cdef inline void eliminate(
    double* strip, const double* column, Py_ssize_t first, Py_ssize_t row, Py_ssize_t width
) noexcept nogil:
    """From a strip's `row`, take the rows from `first` on, each times its entry in `column`."""
    cdef double rest[STRIP]
    cdef Py_ssize_t i, j  # with a narrower type, the compiler does not vectorise
    for j in range(STRIP):
        rest[j] = strip[row * width + j]
    for i in range(first, row):
        for j in range(STRIP):
            rest[j] -= column[i * width] * strip[i * width + j]
    for j in range(STRIP):
        strip[row * width + j] = rest[j]


cdef inline void scale_strip(double* strip, double scale) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(STRIP):
        strip[j] *= scale


cdef inline double squared_length(const double* vector, int count) noexcept nogil:
    return dot(vector, vector, count)


cdef inline void combine_rows(
    double* total, const double* weights, const double* matrix, int rows, int columns, int width
) noexcept nogil:
    """total = weights' matrix, for a (rows, columns) part of a matrix that is `width` wide."""
    product(total, columns, 0, 1, plain(weights, rows), plain(matrix, width), 1, rows, columns)
