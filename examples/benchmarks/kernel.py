"""Time, memory and accuracy of the kernel fit and of a basis from it, up to 100,000 points."""

import time

import numpy as np
from memory import isolated
from timing import describe_machine

from reducedkf import Subspace, fit_kernel

SNAPSHOTS, RANK, NUGGET = 32, 50, 0.1


def measure(side):
    """On a square grid this kernel is a Kronecker product, so its eigenvalues are known."""
    rng, length = np.random.default_rng(0), side / 10
    gaps = np.arange(side)[:, None] - np.arange(side)
    values, vectors = np.linalg.eigh(np.exp(-((gaps / length) ** 2)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    signal, noise = rng.standard_normal((2, SNAPSHOTS, side, side))
    start = time.perf_counter()
    fit = fit_kernel(root @ signal @ root.T + np.sqrt(NUGGET) * noise)
    fitted = time.perf_counter()
    spectrum = Subspace.from_covariance(fit, RANK).spectrum[:RANK]
    seconds = fitted - start, time.perf_counter() - fitted
    values = np.linalg.eigvalsh(np.exp(-((gaps / fit.length_scale) ** 2)))
    exact = fit.variance * np.sort(np.outer(values, values), axis=None)[::-1][:RANK] + fit.nugget
    ratios = fit.variance, fit.length_scale / length, fit.nugget / NUGGET
    return *seconds, np.abs(np.subtract(ratios, 1)).max(), np.abs(spectrum / exact - 1).max()


if __name__ == "__main__":
    print(describe_machine(), end="\n\n")
    print("| Points | Fit, s | Basis, s | Peak MB | Error in the parameters | In the eigenvalues |")
    print("|---" * 6 + "|")
    for side in (31, 100, 317):
        (fit, basis, wrong, off), _, peak = isolated(measure, side)
        print(f"| {side**2:,} | {fit:.1f} | {basis:.1f} | {peak:.0f} | {wrong:.1%} | {off:.0e} |")
