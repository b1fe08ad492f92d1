# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The dense Kalman step in C, one at a time or for whole runs, and parts of the reduced one.

A step works on the live arrays and checks them each time, so a changing matrix needs no set-up.
It returns None for whatever is not the common, well-conditioned case.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE

import numpy as np

from reducedkf.core import dense
from reducedkf.linalg import definite, factor

include "algebra.pxi"
include "checks.pxi"
include "steps.pxi"
include "arrays.pxi"
include "runs.pxi"
include "reduced.pxi"
include "sparse.pxi"
include "unscented.pxi"

# For each size, the bytes of the latest Q that was found to be a covariance.
cdef dict sound_noise = {}


def skip(x, P, key, int d):
    """The attributes after a step without readings, if x and P are in order."""
    cdef Numbers mean = read(x), covariance = read(P)
    if not (is_state(mean, d) and all_finite(mean.data, d, 1)):
        return None
    if not (covariance.is_matrix(d, d) and is_unedited(covariance, key)):
        return None
    return {"x_post": mean.array.copy(), "P_post": covariance.array.copy()}


def predict(x, P, key, int d, F, Q, B, u, double fading, int largest):
    """The attributes for the mean F x + B u and the covariance fading F P F' + Q.

    `key` is P's bytes when it was last checked. This and `update` decline a d or an m above
    `largest`.
    """
    if d > largest:
        return None
    cdef Numbers mean = read(x), transition = read(F), noise = read_covariance(Q, d)
    cdef Numbers control = NOTHING, effect = NOTHING
    if not (is_state(mean, d) and transition.is_matrix(d, d)) or noise is NOTHING:
        return None
    if u is not None:
        control, effect = read(u), read(B)
        if effect.axes != 2 or effect.rows != d or not control.is_vector(effect.columns):
            return None
    cdef Scratch scratch = Scratch.__new__(Scratch, d, 0)
    cdef const double* covariance = checked_covariance(read(P), key, d, scratch)
    cdef Numbers new_x = read(mean.array.copy()), new_P = read(empty((d, d)))
    if covariance == NULL or not read_noise(new_P.data, noise, d, scratch):
        return None
    move_mean(new_x.data, mean.data, transition.data, effect.data, control.data, d, effect.columns)
    if not all_finite(new_x.data, d, 1):
        return None
    if not move_covariance(new_P.data, covariance, transition.data, fading, d, scratch.work):
        return None
    x, P = new_x.array, new_P.array
    return {"x": x, "P": P, "x_prior": x.copy(), "P_prior": P.copy()}


def update(x, P, key, int d, P_post, z, H, R, predicted, int largest):
    """x, flat, and P after the readings z; a flat copy of z; and what `unpack` takes.

    The readings are compared with `predicted`, or with H x if that is None. NaN marks a gap.
    """
    if d > largest:
        return None
    cdef Numbers mean = read(x), readings = read(z), observation = read(H)
    cdef int m = min(observation.rows, largest), i
    if not (is_state(mean, d) and observation.is_matrix(m, d) and readings.is_vector(m)):
        return None
    cdef Numbers noise = read_covariance(R, m)
    cdef Numbers expected = NOTHING if predicted is None else read(predicted)
    if noise is NOTHING or not (predicted is None or expected.is_vector(m)):
        return None
    cdef Scratch scratch = Scratch.__new__(Scratch, d, m)
    cdef Sensors* sensors = &scratch.sensors
    cdef const double* covariance = checked_covariance(read(P), key, d, scratch)
    sensors.count = find_present(sensors.present, readings.data, m)
    if covariance == NULL or not sensors.count:
        return None
    cdef Numbers new_x = read(empty(d)), new_P = read(empty((d, d))), last = read(P_post)
    if not correct_covariance(
        new_P.data, covariance, observation.data, noise.data, sensors, d, m, scratch.work
    ):
        return None
    if last.is_matrix(d, d):
        snap_to(new_P.data, last.data, d)
    if predicted is None:
        subtract_prediction(sensors, readings.data, mean.data, d)
    else:
        for i in range(sensors.count):
            sensors.y[i] = readings.data[sensors.present[i]] - expected.data[sensors.present[i]]
    if not correct_mean(new_x.data, mean.data, sensors, d):
        return None
    cdef Numbers own_z = read(empty(m))
    copy(own_z.data, readings.data, m)
    return new_x.array, new_P.array, own_z.array, pack(sensors, d)


def unpack(bytes packed, int d, int m):
    """Which of the m sensors reported, and for those: y, S, its lower root L, and L^-1 H P."""
    numbers = np.frombuffer(packed).copy()
    count = int(numbers[0])
    ends = np.cumsum([1, count, count, count * count, count * count])
    _, present, y, S, U, cross = np.split(numbers, ends)
    present = None if count == m else present.astype(int)
    root = np.triu(U.reshape(count, count)).T
    return present, y, S.reshape(count, count), root, cross.reshape(count, d)


cdef bytes pack(Sensors* sensors, int d):
    """What an update has worked out, in one allocation, since most steps never look at it."""
    cdef int count = sensors.count, i
    cdef Py_ssize_t size = 1 + count * (2 + 2 * count + d)
    cdef bytes packed = PyBytes_FromStringAndSize(NULL, size * sizeof(double))
    cdef double* numbers = <double*>PyBytes_AS_STRING(packed)
    numbers[0] = count
    for i in range(count):
        numbers[1 + i] = sensors.present[i]
    numbers += 1 + count
    copy(numbers, sensors.y, count)
    copy(numbers + count, sensors.S, count * count)
    copy(numbers + count + count * count, sensors.U, count * count)
    copy(numbers + count + 2 * count * count, sensors.cross, count * d)
    return packed


cdef bint read_noise(double* target, Numbers Q, int d, Scratch scratch) except -1:
    """`read_semidefinite`, which costs as much as a predict, unless this Q has just passed it."""
    if is_unedited(Q, sound_noise.get(d)):
        copy(target, Q.data, d * d)
        return True
    if not read_semidefinite(target, Q.data, d, scratch.work):
        return False
    sound_noise[d] = PyBytes_FromStringAndSize(<char*>target, d * d * sizeof(double))
    return True


cdef inline bint is_state(Numbers x, int d) noexcept:
    return x.axes > 0 and x.rows == d and x.columns == 1


cdef inline bint is_unedited(Numbers P, object key) noexcept:
    cdef Py_ssize_t size = P.rows * P.columns * sizeof(double)
    if type(key) is not bytes or PyBytes_GET_SIZE(key) != size:
        return False
    return memcmp(P.data, PyBytes_AS_STRING(key), size) == 0


cdef const double* checked_covariance(Numbers P, object key, int d, Scratch scratch) noexcept:
    """P's entries, valid while `scratch` is; or NULL, if it was edited and is singular or bad."""
    if not P.is_matrix(d, d):
        return NULL
    if is_unedited(P, key):
        return <const double*>PyBytes_AS_STRING(key)
    return scratch.P if read_definite(scratch.P, P.data, d, scratch.work) else NULL
