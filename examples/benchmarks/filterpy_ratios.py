"""One predict and update, beside filterpy's: with a subspace, and as a plain replacement."""

from functools import partial

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, ExtendedKalmanFilter, KalmanFilter
from problems import Ring
from timing import describe_machine, race

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter


def report(title, times):
    print(f"\n{title}")
    for name, seconds in times.items():
        ratio = times["filterpy"] / seconds
        verdict = "" if name == "filterpy" else f"{ratio:9.1f} times faster ({1 / ratio:.2g})"
        print(f"  {name:28}{seconds * 1e3:11.4f} ms{verdict}")


def reduced_kf():
    ring = Ring(d=1600, r=30, m=100)
    steps = {"filterpy": ring.stepper(ring.load(KalmanFilter(ring.d, ring.m), dense=True))}
    for name, dense in (("sparse F and H", False), ("dense F, H, Q and R", True)):
        kf = ReducedKalmanFilter(ring.d, ring.m, subspace=ring.subspace())
        steps[name] = ring.stepper(ring.load(kf, dense))
    report("Kalman filter, d = 1,600, r = 30, m = 100", race(steps))


def reduced_enkf():
    ring, steps = Ring(d=1000, r=30, m=100), {}
    for name, cls, options in (
        ("filterpy", EnsembleKalmanFilter, {}),
        ("no subspace", ReducedEnKF, {}),
        ("r = 30", ReducedEnKF, {"subspace": ring.subspace()}),
    ):
        x, P = np.zeros(ring.d), np.eye(ring.d)
        kf = cls(x, P, ring.m, 1.0, 50, ring.H.dot, lambda x, dt: ring.F @ x, **options)
        kf.Q, kf.R = ring.q * np.eye(ring.d), ring.noise * np.eye(ring.m)
        steps[name] = ring.stepper(kf)
    report("Ensemble filter, d = 1,000, N = 50, m = 100, one-state fx and hx", race(steps))


def drop_in(d, m, ours, theirs):
    rng, steps = np.random.default_rng(0), {}
    F = 0.95 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    H, root = rng.normal(size=(m, d)), rng.normal(size=(d, d))
    args = (lambda x: H, H.dot) if ours is ReducedEKF else ()
    for name, cls in (("filterpy", theirs), ("no subspace", ours)):
        kf = cls(d, m)
        kf.F, kf.H, kf.Q = F, H, root @ root.T / d
        z = rng.normal(size=(m, 1))
        steps[name] = lambda kf=kf, z=z: (kf.predict(), kf.update(z, *args))
    report(f"{theirs.__name__}, d = {d:,}, m = {m}, all matrices dense", race(steps, rounds=9))


def smoother(d, m):
    ring, runs = Ring(d=d, r=1, m=m), {}
    for name, cls in (("filterpy", KalmanFilter), ("no subspace", ReducedKalmanFilter)):
        kf = ring.load(cls(d, m), dense=True)
        runs[name] = partial(kf.rts_smoother, *kf.batch_filter([ring.z] * 4)[:2])
    report(f"rts_smoother, d = {d:,}, four steps", race(runs, rounds=3))


if __name__ == "__main__":
    print(describe_machine())
    reduced_kf()
    reduced_enkf()
    for size in ((7, 4), (1000, 50)):
        drop_in(*size, ReducedKalmanFilter, KalmanFilter)
        drop_in(*size, ReducedEKF, ExtendedKalmanFilter)
    smoother(1000, 50)
