# The unscented transform of core/sigma_points.py, for a filter with no subspace.
# `rule` is a `SigmaRule`, and `outputs` has a function's checked value at each of its points.


def place_points(x, P, key, int d, rule, int largest):
    """The (k, d) points along P's Cholesky factor U', and U. None unless P is positive definite."""
    cdef Numbers mean = read(x), unit = read(rule.points)
    if d > largest or not (is_state(mean, d) and all_finite(mean.data, d, 1)) or unit.columns != d:
        return None
    cdef Scratch scratch = Scratch.__new__(Scratch, d, 0)
    cdef const double* covariance = checked_covariance(read(P), key, d, scratch)
    cdef Numbers U = read(empty((d, d))), points = read(empty((unit.rows, d)))
    cdef int i
    if covariance == NULL:
        return None
    copy(U.data, covariance, d * d)
    if not cholesky(U.data, d):
        return None
    for i in range(d):
        clear(U.data + i * d, i)
    for i in range(unit.rows):
        copy(points.data + i * d, mean.data, d)
    product(points.data, d, 1, 1, plain(unit.data, d), plain(U.data, d), unit.rows, d, d)
    return points.array, U.array


def unscented_predict(x, outputs, rule, Q):
    """The attributes for the outputs' mean, in x's shape, and their covariance plus Q."""
    cdef Numbers moved = read(outputs), new_x = read(read(x).array.copy())
    cdef int d = moved.columns
    cdef Numbers noise = read_covariance(Q, d), new_P = read(empty((d, d)))
    cdef Scratch scratch = Scratch.__new__(Scratch, d, 0)
    if not is_state(new_x, d) or noise is NOTHING or not read_noise(new_P.data, noise, d, scratch):
        return None
    cdef Numbers B = transform(new_x.data, moved, rule)
    cdef double shortfall = rule.shortfall
    add_spread(new_P.data, B, 0, d, shortfall)
    if not all_finite(new_P.data, d, d + 1):
        return None
    if shortfall and not read_definite(scratch.P, new_P.data, d, scratch.work):
        return None
    x, P = new_x.array, new_P.array
    return {"x": x, "P": P, "x_prior": x.copy(), "P_prior": P.copy()}


def linear_fit(outputs, rule, U, R):
    """For `update`: the slope H of the outputs, R plus their bends, and their mean."""
    cdef Numbers seen = read(outputs), factor = read(U)
    cdef int m = seen.columns, d = factor.rows
    cdef Numbers noise = read_covariance(R, m), wider = read(empty((m, m))), mean = read(empty(m))
    cdef Scratch scratch = Scratch.__new__(Scratch, d, m)
    if noise is NOTHING or not read_semidefinite(wider.data, noise.data, m, scratch.sensors.U):
        return None
    cdef Numbers B = transform(mean.data, seen, rule)
    add_spread(wider.data, B, d, d, rule.shortfall)
    solve_upper(factor.data, B.data, d, m)  # H' = U^-1 G'
    return B.array[:d].T, wider.array, mean.array


cdef Numbers transform(double* mean, Numbers outputs, object rule):
    """Write the outputs' weighted mean, and return B', whose first rows are those of G'."""
    cdef Numbers weights = read(rule.weights), mix = read(rule.mix)
    cdef int k = outputs.rows, m = outputs.columns, i
    cdef Numbers differences = read(outputs.array.copy()), B = read(empty((mix.columns, m)))
    for i in range(k):
        add_scaled(differences.data + i * m, -1, outputs.data, m)
    product(mean, m, 0, 1, plain(weights.data, k), plain(differences.data, m), 1, k, m)
    add_scaled(mean, 1, outputs.data, m)
    product(
        B.data, m, 0, 1, flipped(mix.data, mix.columns), plain(differences.data, m),
        mix.columns, k, m,
    )
    return B


cdef void add_spread(double* C, Numbers B, int first, int d, double shortfall) noexcept:
    """Add the products of B's columns from `first` on, less the `shortfall` in that of column d."""
    cdef int m = B.columns
    cdef double* columns = B.data + first * m
    add_symmetric_product(C, 1, flipped(columns, m), plain(columns, m), m, B.rows - first)
    if shortfall:
        columns = B.data + d * m
        add_symmetric_product(C, -shortfall, flipped(columns, m), plain(columns, m), m, 1)
