# The unscented transform of filters/compat/moments.py, for a filter with no subspace.
# `points` has the `unit` points of a rule, and its weights Wm and Wc. `outputs` has a function's
# checked value at each point; or, beside a `mean`, their deviations from that mean.


def place_points(x, P, key, int d, unit_points, int largest):
    """The (k, d) points along P's Cholesky factor U', and U. None unless P is positive definite."""
    cdef Numbers mean = read(x), unit = read(unit_points)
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


def unscented_predict(x, outputs, mean, points, Q):
    """The attributes for the outputs' mean, in x's shape, and their covariance plus Q."""
    cdef Numbers deviations = read(outputs.copy()), new_x = read(read(x).array.copy())
    cdef int d = deviations.columns
    cdef Numbers noise = read_covariance(Q, d), new_P = read(empty((d, d)))
    cdef Scratch scratch = Scratch.__new__(Scratch, d, 0)
    if not is_state(new_x, d) or noise is NOTHING or not read_noise(new_P.data, noise, d, scratch):
        return None
    take_mean(new_x.data, deviations, mean, read(points.Wm))
    add_spread(new_P.data, deviations, read(points.Wc))
    if not read_definite(scratch.P, new_P.data, d, scratch.work):
        return None
    x, P = new_x.array, new_P.array
    return {"x": x, "P": P, "x_prior": x.copy(), "P_prior": P.copy()}


def linear_fit(outputs, mean, points, U, R):
    """For `update`: the slope H of the outputs, R plus their bends, and their mean."""
    cdef Numbers bends = read(outputs.copy()), factor = read(U)
    cdef Numbers unit = read(points.unit), Wc = read(points.Wc)
    cdef int k = bends.rows, m = bends.columns, d = factor.rows
    cdef Numbers noise = read_covariance(R, m), wider = read(empty((m, m)))
    cdef Numbers predicted = read(empty(m)), slopes = read(empty((d, m)))
    cdef Scratch scratch = Scratch.__new__(Scratch, d, m)
    if noise is NOTHING or not read_semidefinite(wider.data, noise.data, m, scratch.sensors.U):
        return None
    take_mean(predicted.data, bends, mean, read(points.Wm))
    cdef Numbers weighted = times_weights(bends, Wc)
    product(slopes.data, m, 0, 1, flipped(unit.data, d), plain(weighted.data, m), d, k, m)
    product(bends.data, m, 1, -1, plain(unit.data, d), plain(slopes.data, m), k, d, m)
    add_spread(wider.data, bends, Wc)
    solve_upper(factor.data, slopes.data, d, m)  # H' = U^-1 G'
    return slopes.array.T, wider.array, predicted.array


cdef int take_mean(double* mean, Numbers rows, object given, Numbers Wm) except -1:
    """Write the mean. Unless it is `given`, sum it from the first row, and take it off each row."""
    cdef int m = rows.columns, i
    cdef Numbers first = read(rows.array[0].copy() if given is None else given)
    copy(mean, first.data, m)
    if given is not None:
        return 0
    clear(mean, m)
    for i in range(rows.rows):
        add_scaled(rows.data + i * m, -1, first.data, m)
        add_scaled(mean, Wm.data[i], rows.data + i * m, m)
    for i in range(rows.rows):
        add_scaled(rows.data + i * m, -1, mean, m)
    add_scaled(mean, 1, first.data, m)
    return 0


cdef Numbers times_weights(Numbers rows, Numbers weights):
    cdef Numbers weighted = read(empty((rows.rows, rows.columns)))
    cdef int m = rows.columns, i
    clear(weighted.data, rows.rows * m)
    for i in range(rows.rows):
        add_scaled(weighted.data + i * m, weights.data[i], rows.data + i * m, m)
    return weighted


cdef int add_spread(double* C, Numbers rows, Numbers weights) except -1:
    """Add each row's product with itself, times its weight."""
    cdef Numbers weighted = times_weights(rows, weights)
    cdef int m = rows.columns
    add_symmetric_product(C, 1, flipped(weighted.data, m), plain(rows.data, m), m, rows.rows)
    return 0
