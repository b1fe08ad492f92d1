# Whole runs. A matrix comes as a stack with one for each step, or with one for all.

ctypedef const double[:, :, ::1] Stack


cdef struct Estimate:
    double* x
    double* P


cdef inline const double* at_step(Stack stack, Py_ssize_t k) noexcept nogil:
    return &stack[k if stack.shape[0] > 1 else 0, 0, 0]


cdef inline bint repeats(Stack stack, Py_ssize_t k) noexcept nogil:
    """Whether step k has the same matrix as the step before."""
    cdef size_t size = stack.shape[1] * stack.shape[2] * sizeof(double)
    return stack.shape[0] == 1 or memcmp(&stack[k, 0, 0], &stack[k - 1, 0, 0], size) == 0


cdef inline bint same_gaps(const double* z, const double* earlier, int m) noexcept nogil:
    cdef int i
    for i in range(m):
        if (z[i] == z[i]) != (earlier[i] == earlier[i]):
            return False
    return True


@cython.final
cdef class Run:
    """The matrices, controls and readings of a run. Without controls, `Bs` and `us` are None."""

    cdef Stack Fs, Qs, Hs, Rs, Bs, us
    cdef const double[:, ::1] zs
    cdef double fading
    cdef int d, m, controls
    cdef Scratch scratch
    cdef double[:, ::1] checked_Q
    cdef bint Q_is_checked
    # Whether the latest update gave the P of the one before, and whether P needs no more work.
    cdef bint snapped, settled

    def __init__(self, Fs, Qs, Bs, us, double fading, Hs=None, Rs=None, zs=None):
        self.Fs, self.Qs, self.Bs, self.us, self.fading = Fs, Qs, Bs, us, fading
        self.Hs, self.Rs, self.zs = Hs, Rs, zs
        self.d = Fs.shape[1]
        self.m = 0 if zs is None else zs.shape[1]
        self.controls = 0 if us is None else us.shape[1]
        self.scratch = Scratch(self.d, self.m)
        self.checked_Q = empty((self.d, self.d))

    def filter(
        self, Py_ssize_t start, Py_ssize_t stop, bint update_first, double[::1] x, double[:, ::1] P,
        double[:, ::1] P_post, double[::1] log_likelihoods, histories,
    ):
        """Take steps from `start`, and return the first not taken: `stop`, or one declined.

        x, P and P_post are updated in place, whole steps at a time. `histories` are the means and
        the covariances after predicts, then after updates. Each has a row for every step, or two
        that take turns.
        """
        cdef double[:, ::1] prior_means = histories[0], means = histories[2]
        cdef double[:, :, ::1] priors = histories[1], posteriors = histories[3]
        cdef Estimate now = Estimate(&x[0], &P[0, 0]), prior, posterior
        cdef const double* last_posterior = &P_post[0, 0]
        cdef const double* last_prior = NULL
        cdef Py_ssize_t k = start, row, size = self.d * self.d
        cdef int settled_steps = 0
        cdef double normaliser = 0, distance
        cdef bint taken
        cdef Sensors* sensors = &self.scratch.sensors
        self.Q_is_checked = False
        with nogil:
            while k < stop:
                row = k % means.shape[0]
                prior = Estimate(&prior_means[row, 0], &priors[row, 0, 0])
                posterior = Estimate(&means[row, 0], &posteriors[row, 0, 0])
                # Once two like steps have given the same P, all further like steps give it too.
                if k == start or not self.repeats(k):
                    settled_steps = 0
                self.settled = settled_steps >= 2
                if update_first:
                    taken = self.update(k, posterior, now, last_posterior)
                    taken = taken and self.predict(k, prior, posterior, last_prior)
                else:
                    taken = self.predict(k, prior, now, last_prior)
                    taken = taken and self.update(k, posterior, prior, last_posterior)
                if not taken:
                    break
                if not self.settled:
                    normaliser = log_normaliser(sensors)
                distance = dot(sensors.white, sensors.white, sensors.count)
                log_likelihoods[k] = -(normaliser + distance) / 2
                settled_steps = settled_steps + 1 if self.snapped else 0
                now = prior if update_first else posterior
                last_posterior, last_prior = posterior.P, prior.P
                k += 1
            if k > start:
                copy(&x[0], now.x, self.d)
                copy(&P[0, 0], now.P, size)
                copy(&P_post[0, 0], last_posterior, size)
        return k

    def smooth(
        self, Py_ssize_t done, Py_ssize_t stop, double[:, ::1] means, Stack filtered,
        double[:, :, ::1] smoothed, double[:, :, ::1] gains, double[:, :, ::1] predicted,
    ):
        """Smooth the steps before `done`, back to `stop`, and return the earliest that is done.

        The `means` change in place. At first, `done` is the number of steps.
        """
        cdef Py_ssize_t k = done, size = self.d * self.d
        cdef int d = self.d, i
        cdef double* work = self.scratch.work
        cdef double* change = self.scratch.P
        self.Q_is_checked = False
        if done == means.shape[0]:
            k -= 1
            if not read_definite(&smoothed[k, 0, 0], &filtered[k, 0, 0], d, work):
                return done
            copy(&predicted[k, 0, 0], &smoothed[k, 0, 0], size)
        with nogil:
            while k > stop:
                if not (
                    read_definite(&smoothed[k - 1, 0, 0], &filtered[k - 1, 0, 0], d, work)
                    and self.copy_noise(k, &predicted[k - 1, 0, 0], k + 1)
                    and smooth_covariance(
                        &smoothed[k - 1, 0, 0], &gains[k - 1, 0, 0], &predicted[k - 1, 0, 0],
                        &smoothed[k, 0, 0], at_step(self.Fs, k), self.fading, d, work,
                    )
                    and self.move_mean(k, change, &means[k - 1, 0])
                ):
                    break
                for i in range(d):
                    change[i] = means[k, i] - change[i]
                for i in range(d):
                    means[k - 1, i] += dot(&gains[k - 1, i, 0], change, d)
                k -= 1
        return k

    cdef bint repeats(self, Py_ssize_t k) noexcept nogil:
        """Whether all that P depends on is as it was at the step before."""
        return (
            same_gaps(&self.zs[k, 0], &self.zs[k - 1, 0], self.m)
            and repeats(self.Fs, k) and repeats(self.Qs, k)
            and repeats(self.Hs, k) and repeats(self.Rs, k)
        )

    cdef bint copy_noise(self, Py_ssize_t k, double* target, Py_ssize_t previous) noexcept nogil:
        """Step k's Q, which is checked unless the `previous` step had the same."""
        cdef double* Q = &self.checked_Q[0, 0]
        if not (self.Q_is_checked and repeats(self.Qs, max(k, previous))):
            self.Q_is_checked = read_semidefinite(Q, at_step(self.Qs, k), self.d, self.scratch.work)
        copy(target, Q, self.d * self.d)
        return self.Q_is_checked

    cdef bint move_mean(self, Py_ssize_t k, double* moved, const double* x) noexcept nogil:
        cdef const double* B = at_step(self.Bs, k) if self.controls else NULL
        cdef const double* u = at_step(self.us, k) if self.controls else NULL
        move_mean(moved, x, at_step(self.Fs, k), B, u, self.d, self.controls)
        return all_finite(moved, self.d, 1)

    cdef bint predict(
        self, Py_ssize_t k, Estimate new, Estimate old, const double* last_P
    ) noexcept nogil:
        cdef const double* F = at_step(self.Fs, k)
        if self.settled:
            copy(new.P, last_P, self.d * self.d)
        elif not self.copy_noise(k, new.P, k - 1):
            return False
        elif not move_covariance(new.P, old.P, F, self.fading, self.d, self.scratch.work):
            return False
        return self.move_mean(k, new.x, old.x)

    cdef bint update(
        self, Py_ssize_t k, Estimate new, Estimate old, const double* last_P
    ) noexcept nogil:
        cdef Sensors* sensors = &self.scratch.sensors
        cdef const double* H = at_step(self.Hs, k)
        cdef const double* R = at_step(self.Rs, k)
        cdef int d = self.d
        if self.settled:
            copy(new.P, last_P, d * d)
        else:
            sensors.count = find_present(sensors.present, &self.zs[k, 0], self.m)
            if not sensors.count:
                copy(new.P, old.P, d * d)
            elif not correct_covariance(new.P, old.P, H, R, sensors, d, self.m, self.scratch.work):
                return False
            self.snapped = sensors.count and snap_to(new.P, last_P, d)
        subtract_prediction(sensors, &self.zs[k, 0], old.x, d)
        return correct_mean(new.x, old.x, sensors, d)
