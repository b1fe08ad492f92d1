# The steps of core/dense.py and core/smoothing.py, on the covariance P itself.
# Each returns False, with its outputs undefined, where only the square-root form is accurate.

cdef double PLAIN_SHARPNESS = dense.PLAIN_SHARPNESS
cdef double JOSEPH_SHARPNESS = dense.JOSEPH_SHARPNESS
# A variance that has shrunk to this share of the terms that made it has lost too many digits.
cdef double CANCELLED = 1e-9
cdef double SMOOTHER_CANCELLED = 1e-5
# P has settled when a step changes no entry by more than this, in units of its deviations.
cdef double SETTLED = 1e-14


cdef struct Sensors:
    # Those that reported, and what an update works out for them.
    int count
    int* present
    double* y  # the residual
    double* S  # its covariance, H P H' + R
    double* U  # S = U'U
    double* cross  # U'^-1 H P
    double* white  # U'^-1 y
    double* H
    double* R


cdef void move_mean(
    double* moved, const double* x, const double* F, const double* B, const double* u, int d,
    int controls,
) noexcept nogil:
    """F x + B u."""
    cdef int i
    for i in range(d):
        moved[i] = dot(F + i * d, x, d)
        if controls:
            moved[i] += dot(B + i * controls, u, controls)


cdef bint move_covariance(
    double* moved, const double* P, const double* F, double fading, int d, double* FP
) noexcept nogil:
    """Add fading F P F' to `moved`, which holds Q. `FP` gets F P, and needs room for 2 d more."""
    cdef double* variances = FP + d * d
    cdef double* terms = variances + d
    cdef Py_ssize_t i, j
    product(FP, d, 0, 1, plain(F, d), plain(P, d), d, d, d)
    add_symmetric_product(moved, fading, plain(FP, d), flipped(F, d), d, d)
    for i in range(d):
        variances[i] = P[i * d + i]
    for i in range(d):
        # Compare each variance with what it would be if nothing could cancel.
        for j in range(d):
            terms[j] = F[i * d + j] * variances[j]
        if not (CANCELLED * dot(terms, F + i * d, d) <= moved[i * d + i] < INFINITY):
            return False
    return True


cdef int find_present(int* present, const double* z, int m) noexcept nogil:
    """List the readings that are not NaN, and return their number."""
    cdef int i, count = 0
    for i in range(m):
        if z[i] == z[i]:
            present[count] = i
            count += 1
    return count


cdef bint correct_covariance(
    double* corrected, const double* P, const double* H, const double* R, Sensors* sensors, int d,
    int m, double* work,
) noexcept nogil:
    """P - K S K'. It checks R, and fills in all of `sensors` that does not depend on y."""
    cdef int count = sensors.count, i, j
    cdef double sharpness = 0
    for i in range(count):
        copy(sensors.H + i * d, H + sensors.present[i] * d, d)
        for j in range(count):
            sensors.S[i * count + j] = R[sensors.present[i] * m + sensors.present[j]]
    if not read_definite(sensors.R, sensors.S, count, sensors.U):
        return False

    product(sensors.cross, d, 0, 1, plain(sensors.H, d), plain(P, d), count, d, d)
    copy(sensors.S, sensors.R, count * count)
    add_symmetric_product(sensors.S, 1, plain(sensors.cross, d), flipped(sensors.H, d), count, d)
    for i in range(count):
        j = i * count + i
        sharpness += sensors.S[j] / (sensors.U[j] * sensors.U[j]) / count
    copy(sensors.U, sensors.S, count * count)
    if not (sharpness < JOSEPH_SHARPNESS and cholesky(sensors.U, count)):
        return False

    solve_lower(sensors.U, sensors.cross, count, d)
    copy(corrected, P, d * d)
    add_symmetric_product(
        corrected, -1, flipped(sensors.cross, d), plain(sensors.cross, d), d, count
    )
    if sharpness > PLAIN_SHARPNESS:
        refine_by_joseph(corrected, sensors, d, work)
    return True


cdef void refine_by_joseph(double* P, Sensors* sensors, int d, double* work) noexcept nogil:
    """P -= (P H' - K R) K', which vanishes in exact arithmetic and takes the rounding with it."""
    cdef int count = sensors.count, i, j
    cdef double* gain = work  # K', of shape (count, d)
    cdef double* excess = work + count * d
    copy(gain, sensors.cross, count * d)
    solve_upper(sensors.U, gain, count, d)
    product(excess, d, 0, 1, plain(sensors.H, d), plain(P, d), count, d, d)
    product(excess, d, 1, -1, plain(sensors.R, count), plain(gain, d), count, count, d)
    product(P, d, 1, -1, flipped(excess, d), plain(gain, d), d, count, d)
    for i in range(d):
        for j in range(i):
            P[i * d + j] = P[j * d + i] = (P[i * d + j] + P[j * d + i]) / 2


cdef bint correct_mean(double* corrected, const double* x, Sensors* sensors, int d) noexcept nogil:
    """x + K y."""
    cdef int count = sensors.count, i
    copy(sensors.white, sensors.y, count)
    copy(corrected, x, d)
    for i in range(count):
        sensors.white[i] /= sensors.U[i * count + i]
        add_scaled(
            sensors.white + i + 1, -sensors.white[i], sensors.U + i * count + i + 1, count - i - 1
        )
        add_scaled(corrected, sensors.white[i], sensors.cross + i * d, d)
    return all_finite(corrected, d, 1)


cdef void subtract_prediction(
    Sensors* sensors, const double* z, const double* x, int d
) noexcept nogil:
    """y = z - H x."""
    cdef int i
    for i in range(sensors.count):
        sensors.y[i] = z[sensors.present[i]] - dot(sensors.H + i * d, x, d)


cdef double log_normaliser(Sensors* sensors) noexcept nogil:
    """log det(2 pi S)."""
    cdef double total = sensors.count * log(2 * M_PI)
    cdef int i
    for i in range(sensors.count):
        total += 2 * log(sensors.U[i * sensors.count + i])
    return total


cdef bint snap_to(double* P, const double* last, int d) noexcept nogil:
    """If P differs from the last update's by rounding alone, make it that one, and say so.

    P then repeats to the bit, so a whole run can stop working it out and still equal single steps.
    """
    cdef double change
    cdef int i, j
    for i in range(d):
        for j in range(i, d):
            change = max(fabs(P[i * d + j] - last[i * d + j]), fabs(P[i * d + j] - last[j * d + i]))
            if not change <= SETTLED * sqrt(P[i * d + i]) * sqrt(P[j * d + j]):
                return False
    for i in range(d):
        for j in range(i, d):
            P[i * d + j] = P[j * d + i] = last[i * d + j]
    return True


cdef bint smooth_covariance(
    double* smoothed, double* gain, double* predicted, const double* later, const double* F,
    double fading, int d, double* work,
) noexcept nogil:
    """P + J (later - predicted) J' with J = P F' predicted^-1.

    On entry `smoothed` holds the filtered P, and `predicted` holds Q.
    """
    cdef double* transposed_gain = work
    cdef double* U = work + d * d + 2 * d
    cdef double* spread = U + d * d
    cdef int i, j
    if not move_covariance(predicted, smoothed, F, fading, d, transposed_gain):
        return False
    copy(U, predicted, d * d)
    if not (cholesky(U, d) and pivots_exceed(U, predicted, d, SMOOTHER_CANCELLED)):
        return False
    solve_lower(U, transposed_gain, d, d)
    solve_upper(U, transposed_gain, d, d)
    for i in range(d):
        for j in range(d):
            gain[i * d + j] = transposed_gain[j * d + i]
            U[i * d + j] = later[i * d + j] - predicted[i * d + j]
    product(spread, d, 0, 1, plain(gain, d), plain(U, d), d, d, d)
    for i in range(d):
        U[i] = smoothed[i * d + i]
    add_symmetric_product(smoothed, 1, plain(spread, d), plain(transposed_gain, d), d, d)
    for i in range(d):
        if not smoothed[i * d + i] > SMOOTHER_CANCELLED * U[i]:
            return False
    return True
