"""With no subspace: our time over filterpy's for each way that programs use a filter, and over
statsmodels' for whole runs. A ratio above 1 means that we are slower.
"""

import itertools

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from statsmodels.tsa.statespace import kalman_filter as compiled
from timing import describe_machine, race

from reducedkf import ReducedEKF, ReducedKalmanFilter, is_compiled

STEP_SIZES, RUN_SIZES = (3, 7, 8, 30, 60), (2, 6, 20, 60, 200)


class System:
    """A stable system in which every matrix is dense, with half as many sensors as entries."""

    def __init__(self, d, steps):
        rng = np.random.default_rng(0)
        self.d, self.m = d, (d + 1) // 2
        self.Fs = [0.95 * np.linalg.qr(rng.normal(size=(d, d)))[0] for _ in range(8)]
        self.Qs = [self.covariance(rng, d) for _ in range(8)]
        self.Rs = [self.covariance(rng, self.m) for _ in range(8)]
        self.H, self.B = rng.normal(size=(self.m, d)), rng.normal(size=(d, 2))
        self.zs = rng.normal(size=(steps, self.m))

    @staticmethod
    def covariance(rng, size):
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    def build(self, cls):
        kf = cls(self.d, self.m)
        kf.x, kf.F, kf.H, kf.Q, kf.R = np.zeros(self.d), self.Fs[0], self.H, self.Qs[0], self.Rs[0]
        return kf


def habits(system, linear, extended):
    """{name: function} for one library's two classes."""
    z, turns = system.zs[0], itertools.cycle(range(8))
    listed, u = z.tolist(), np.ones(2)
    plain, lists, steered, changing, noisy, blind, batch = (system.build(linear) for _ in range(7))
    ekf, steered.B = system.build(extended), system.B
    means, covariances, _, _ = batch.batch_filter(system.zs)

    def new_f_and_q():
        k = next(turns)
        changing.F, changing.Q = system.Fs[k], system.Qs[k]
        changing.predict()
        changing.update(z)

    def short_life():
        kf = system.build(linear)
        for reading in system.zs[:5]:
            kf.predict()
            kf.update(reading)

    return {
        "Plain step": lambda: (plain.predict(), plain.update(z)),
        "z as a list": lambda: (lists.predict(), lists.update(listed)),
        "A control": lambda: (steered.predict(u), steered.update(z)),
        "New F and Q at each step": new_f_and_q,
        "New R at each step": lambda: (noisy.predict(), noisy.update(z, system.Rs[next(turns)])),
        "EKF step": lambda: (ekf.predict(), ekf.update(z, lambda x: system.H, system.H.dot)),
        "`batch_filter`": lambda: system.build(linear).batch_filter(system.zs),
        "Skipped update": lambda: (blind.predict(), blind.update(None)),
        "A filter that lives five steps": short_life,
        "`rts_smoother`": lambda: batch.rts_smoother(means, covariances),
    }


def against_filterpy(d):
    system = System(d, steps=100)
    ours = habits(system, ReducedKalmanFilter, ReducedEKF)
    theirs = habits(system, KalmanFilter, ExtendedKalmanFilter)
    return {name: ratio(ours[name], theirs[name]) for name in ours}


def against_statsmodels(d):
    """statsmodels runs with its defaults, under which it stops updating P once that settles."""
    system, ratios = System(d, steps=1000 if d < 100 else 200), {}
    holes = np.random.default_rng(1).random(system.zs.shape) < 0.1
    for name, zs in (("No gaps", system.zs), ("10% gaps", np.where(holes, np.nan, system.zs))):
        peer = compiled.KalmanFilter(system.m, d)
        peer.bind(np.ascontiguousarray(zs))
        peer["transition"], peer["design"], peer["selection"] = system.Fs[0], system.H, np.eye(d)
        peer["state_cov"], peer["obs_cov"] = system.Qs[0], system.Rs[0]
        peer.initialize_known(np.zeros(d), system.Fs[0] @ system.Fs[0].T + system.Qs[0])

        def ours(zs=zs):
            return system.build(ReducedKalmanFilter).batch_filter(zs)[0]

        np.testing.assert_allclose(ours(), peer.filter().filtered_state.T, atol=1e-6)
        ratios[name] = ratio(ours, peer.filter)
    return ratios


def ratio(ours, theirs):
    times = race({"ours": ours, "theirs": theirs}, rounds=7, seconds=0.03)
    return times["ours"] / times["theirs"]


def table(title, sizes, measure):
    columns = [measure(d) for d in sizes]
    print(f"\n| {title} | " + " | ".join(f"d = {d}" for d in sizes) + " |")
    print("|---" + "|---:" * len(sizes) + "|")
    for name in columns[0]:
        print(f"| {name} | " + " | ".join(f"{column[name]:.2f}" for column in columns) + " |")


if __name__ == "__main__":
    print(describe_machine(), "with" if is_compiled() else "without", "the compiled kernels")
    table("Over filterpy", STEP_SIZES, against_filterpy)
    table("`batch_filter` over statsmodels", RUN_SIZES, against_statsmodels)
