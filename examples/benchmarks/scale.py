"""The reduced step from d = 10^4 to 10^6, beside the products that no filter could avoid.

Run it again with OPENBLAS_NUM_THREADS=1 for the figures with one thread.
"""

import itertools
import tracemalloc
from types import SimpleNamespace

import numpy as np
from problems import Ring
from timing import describe_machine, peak_bytes, race

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace

RANK = 50


def filters(ring, subspace):
    """Name and builder of each filter, each giving a function that takes one step."""
    d, m = ring.d, ring.m

    def constant():
        return ring.stepper(ring.load(ReducedKalmanFilter(d, m, subspace=subspace), dense=False))

    def changing():
        kf = ring.load(ReducedKalmanFilter(d, m, subspace=subspace), dense=False)
        step = ring.stepper(kf)

        def change_and_step():
            kf.F = next(transitions)
            step()

        return change_and_step

    def extended(model=ring):
        kf = ReducedEKF(d, m, subspace=subspace, model=model, observation=ring.H)
        return ring.stepper(ring.load(kf, dense=False))

    def ensemble():
        kf = ReducedEnKF(np.zeros(d), 1, m, 1, 20, ring.H, ring, subspace=subspace, rng=0)
        kf.Q, kf.R = ring.q, ring.noise
        return ring.stepper(kf)

    viewer = SimpleNamespace(step=ring.step, tangent=ring.tangent, tangent_accepts_views=True)
    transitions = itertools.cycle([ring.F, 0.99 * ring.F])
    return {
        "KF, constant F": constant,
        "KF, changing F": changing,
        "EKF": extended,
        "EKF, accepts views": lambda: extended(viewer),
        "EnKF, N = 20": ensemble,
    }


def measure(d):
    ring = Ring(d, RANK, m=1000)
    basis = ring.basis()
    subspace = Subspace(basis)
    builders = filters(ring, subspace)
    bare = {"bare F x, P alpha": ring.bare(basis), "bare, with F P": ring.bare(basis, True)}
    times = race(bare | {name: build() for name, build in builders.items()})

    print(f"\nd = {d:,}, r = {RANK}, m = {ring.m:,}")
    print(f"  {'':20}{'ms a step':>10}{'/ bare':>8}{'peak / basis':>14}")
    peaks = {}
    for name, seconds in times.items():
        line = f"  {name:20}{seconds * 1e3:10.2f}"
        if name in builders:
            peaks[name] = peak_bytes(lambda name=name: three_steps(builders[name]()))
            peer = times["bare F x, P alpha" if "constant" in name else "bare, with F P"]
            line += f"{seconds / peer:8.2f}{peaks[name] / basis.nbytes:14.2f}"
        print(line)
    own = peak_bytes(lambda: Subspace(basis)) / basis.nbytes
    print(f"  Building the Subspace, which keeps a copy of the basis, peaks at {own:.2f}.")
    return times, peaks


def three_steps(step):
    for _ in range(3):
        step()


def many_sensors():
    print("\nd = 200,000, r = 50, diagonal R; the sensors that report change at every step")
    for m in (10_000, 100_000):
        ring, rng = Ring(200_000, RANK, m), np.random.default_rng(0)
        kf = ring.load(ReducedKalmanFilter(ring.d, m, subspace=ring.subspace()), dense=False)
        kf.R, HP = rng.uniform(0.1, 0.2, m), rng.normal(size=(m, RANK))
        zs = itertools.cycle(np.where(rng.random((2, m)) < 0.1, np.nan, ring.z))
        times = race({"step": lambda: kf.update(next(zs)), "gram": lambda: HP.T @ HP})  # noqa: B023
        ratio = times["step"] / times["gram"]
        print(
            f"  m = {m:7,}: {times['step'] * 1e3:.1f} ms an update, {ratio:.1f} times (H P)'(H P)"
        )


def long_run():
    ring = Ring(10_000, RANK, m=100)
    step, held = filters(ring, ring.subspace())["KF, constant F"](), []
    tracemalloc.start()
    for count in range(1, 10_001):
        step()
        if count in (100, 1000, 10_000):
            held.append(f"{tracemalloc.get_traced_memory()[0] / 1e3:,.0f} kB after {count:,}")
    tracemalloc.stop()
    print(f"\nMemory held at d = 10,000: {', '.join(held)} steps")


if __name__ == "__main__":
    print(describe_machine())
    *_, smaller, larger = (measure(d) for d in (10**4, 10**5, 10**6))
    print("\nGrowth from d = 100,000 to 1,000,000")
    for name in larger[0]:
        memory = f", memory {larger[1][name] / smaller[1][name]:.1f}" if name in larger[1] else ""
        print(f"  {name:20}time {larger[0][name] / smaller[0][name]:.1f}{memory}")
    many_sensors()
    long_run()
