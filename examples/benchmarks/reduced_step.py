"""With a subspace: a step's time over an earlier release's, and a `tune` step's at two sizes.

Run it with the directory that holds the earlier release's `reducedkf`. Times are processor time.
"""

import argparse
import importlib
import statistics
import sys
import time

import numpy as np
from problems import Ring
from scipy import sparse
from timing import describe_machine

import reducedkf

SIZES = (240, 16, 24), (1600, 30, 100)
SHORT_RUN, LONG_RUN = 100, 30_100


def import_release(path):
    """The package in that directory, beside ours."""

    def take_out():
        names = [name for name in sys.modules if name.partition(".")[0] == "reducedkf"]
        return {name: sys.modules.pop(name) for name in names}

    ours = take_out()
    sys.path.insert(0, path)
    release = importlib.import_module("reducedkf")
    del sys.path[0]
    take_out()
    sys.modules.update(ours)
    if release.__file__ == reducedkf.__file__:
        sys.exit(f"{path} holds no other copy of reducedkf.")
    return release


def seconds(call, least=0.0):
    """The time of one call, from as many as fill `least` seconds."""
    count, start = 0, time.process_time()
    while not count or time.process_time() - start < least:
        for _ in range(5 if least else 1):
            call()
            count += 1
    return (time.process_time() - start) / count


def stepper(package, ring, form):
    kf = package.ReducedKalmanFilter(ring.d, ring.m, subspace=package.Subspace(ring.basis()))
    ring.load(kf, dense=form == "dense")
    if form == "vectors":
        kf.Q, kf.R = ring.q * np.linspace(1, 2, ring.d), ring.noise * np.linspace(1, 2, ring.m)
    return ring.stepper(kf)


def compare_steps(release):
    print("\npredict + update: sparse F and H with Q and R as numbers or vectors, or all dense")
    print(f"{'d':>6}{'r':>4}{'m':>5}{'form':>9}{'release, us':>13}{'ours, us':>10}{'ratio':>7}")
    for form in ("numbers", "vectors", "dense"):
        for d, r, m in SIZES:
            steps = [stepper(package, Ring(d, r, m), form) for package in (release, reducedkf)]
            turns = [[seconds(step, 0.03) for step in steps] for _ in range(22)][1:]
            theirs, ours = 1e6 * np.median(turns, axis=0)
            ratio = statistics.median(new / old for old, new in turns)
            print(f"{d:>6}{r:>4}{m:>5}{form:>9}{theirs:>13.0f}{ours:>10.0f}{ratio:>7.2f}")


def tune_step(ring, subspace, F):
    """The time of a trial's step and of its set-up, from a short trial and a long one."""
    rng = np.random.default_rng(0)
    x, zs = rng.normal(size=ring.d), rng.normal(size=(LONG_RUN, ring.m))

    def build(q):
        kf = reducedkf.ReducedKalmanFilter(ring.d, ring.m, subspace=subspace)
        kf.x, kf.F, kf.H, kf.Q, kf.R = x, F, ring.H, q, 1.0
        return kf

    def trial(count):
        return seconds(lambda: reducedkf.tune(build, zs[:count], {"q": (ring.q, ring.q)}))

    short = min(trial(SHORT_RUN), trial(SHORT_RUN))
    step = (trial(LONG_RUN) - short) / (LONG_RUN - SHORT_RUN)
    return step, short - SHORT_RUN * step


def compare_sizes():
    print("\nA step of a tune trial, with F = 0.8 I, r = 16, m = 24 and x off the subspace")
    print(f"{'F':>8}{'d = 1e3, us':>13}{'d = 1e6, us':>13}{'ratio':>7}{'set-up at 1e6, s':>18}")
    rings = [Ring(d, 16, 24) for d in (10**3, 10**6)]
    subspaces = [ring.subspace() for ring in rings]
    forms = {"number": lambda d: 0.8, "sparse": lambda d: 0.8 * sparse.identity(d, format="csr")}
    for name, form in forms.items():
        (small, _), (large, set_up) = (
            tune_step(ring, subspace, form(ring.d))
            for ring, subspace in zip(rings, subspaces, strict=True)
        )
        times = f"{1e6 * small:>13.0f}{1e6 * large:>13.0f}"
        print(f"{name:>8}{times}{large / small:>7.2f}{set_up:>18.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", help="without it, only tune is timed")
    path = parser.parse_args().release
    print(describe_machine())
    print(f"Compiled kernels: {reducedkf.is_compiled()}")
    if path:
        compare_steps(import_release(path))
    compare_sizes()
