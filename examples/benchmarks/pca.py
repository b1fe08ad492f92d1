"""PCA of 1,000 snapshots of 100,000 entries at r = 50, beside scikit-learn's randomised SVD.

The error is the share of the best subspace's variance that a method misses. scikit-learn gets
snapshots that are centred already, and a range of power iterations, which buy accuracy.
"""

import time

import numpy as np
from sklearn.utils.extmath import randomized_svd
from timing import describe_machine

from reducedkf import Subspace

COUNT, SIZE, RANK = 1000, 100_000, 50


def timed(function):
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), result


def compare(decay):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(COUNT, COUNT)))[0] / np.arange(1, COUNT + 1) ** decay
    snapshots = mixing @ rng.standard_normal((COUNT, SIZE))
    snapshots -= snapshots.mean(axis=0)
    best = (np.linalg.svd(np.linalg.qr(snapshots.T, "r"), compute_uv=False)[:RANK] ** 2).sum()

    def report(name, seconds, basis):
        missed = abs(1 - np.linalg.norm(snapshots @ np.linalg.qr(basis)[0]) ** 2 / best)
        print(f"  {name:36}{seconds:6.2f} s{seconds / own:7.2f}{missed:10.0e}")

    print(f"\nSingular values k^-{decay}: time, over ours, error")
    own, subspace = timed(lambda: Subspace.from_snapshots(snapshots, rank=RANK))
    report("reducedkf", own, subspace.basis)
    for passes in (1, 2, 4, "auto", 15):
        seconds, svd = timed(
            lambda n=passes: randomized_svd(snapshots, RANK, n_iter=n, random_state=0)
        )
        report(f"scikit-learn, n_iter={passes}", seconds, svd[2].T)


if __name__ == "__main__":
    print(describe_machine())
    for decay in (0.5, 2):
        compare(decay)
