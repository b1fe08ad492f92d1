"""Time, memory and accuracy of the kernel fit and of a basis from it, up to 100,000 points.

`python kernel.py bases` times only the basis, for each kernel. To compare with another version of
the package, run it again with that version's folder as PYTHONPATH.
"""

import sys
import time
from pathlib import Path

import numpy as np
from memory import isolated
from timing import describe_machine

import reducedkf
from reducedkf import Subspace, fit_kernel

SNAPSHOTS, RANK, NUGGET = 32, 50, 0.1
SIDES = 31, 100, 317
KERNELS = "squared_exponential", "matern12", "matern32", "matern52"


def correlation_on_a_line(side, length):
    return np.exp(-(((np.arange(side)[:, None] - np.arange(side)) / length) ** 2))


def snapshots(side):
    """Fields on a square grid, whose length scale is a tenth of the side."""
    values, vectors = np.linalg.eigh(correlation_on_a_line(side, side / 10))
    root = vectors * np.sqrt(np.maximum(values, 0))
    signal, noise = np.random.default_rng(0).standard_normal((2, SNAPSHOTS, side, side))
    return root @ signal @ root.T + np.sqrt(NUGGET) * noise


def measure(side):
    """On a square grid this kernel is a Kronecker product, so its eigenvalues are known."""
    fields = snapshots(side)
    start = time.perf_counter()
    fit = fit_kernel(fields)
    fitted = time.perf_counter()
    spectrum = Subspace.from_covariance(fit, RANK).spectrum[:RANK]
    seconds = fitted - start, time.perf_counter() - fitted
    values = np.linalg.eigvalsh(correlation_on_a_line(side, fit.length_scale))
    exact = fit.variance * np.sort(np.outer(values, values), axis=None)[::-1][:RANK] + fit.nugget
    ratios = fit.variance, fit.length_scale / (side / 10), fit.nugget / NUGGET
    return *seconds, np.abs(np.subtract(ratios, 1)).max(), np.abs(spectrum / exact - 1).max()


def measure_basis(kernel, scale):
    """The seconds on the clock and on the processors, and the share of variance in the span."""
    fit = fit_kernel(snapshots(SIDES[-1]), kernel=kernel, scale=scale)
    start, processor_start = time.perf_counter(), time.process_time()
    basis = Subspace.from_covariance(fit, RANK).basis
    seconds = time.perf_counter() - start, time.process_time() - processor_start
    captured = np.trace(np.linalg.solve(basis.T @ basis, basis.T @ (fit @ basis)))
    return *seconds, captured / fit.trace()


def print_sizes():
    print("| Points | Fit, s | Basis, s | Peak MB | Error in the parameters | In the eigenvalues |")
    print("|---" * 6 + "|")
    for side in SIDES:
        (fit, basis, wrong, off), _, peak = isolated(measure, side)
        print(f"| {side**2:,} | {fit:.1f} | {basis:.1f} | {peak:.0f} | {wrong:.1%} | {off:.0e} |")


def print_bases():
    print(f"Rank {RANK} at {SIDES[-1] ** 2:,} points, by {Path(reducedkf.__file__).parent}\n")
    print("| Kernel | scale= | Basis, s | CPU, s | Peak MB | Variance captured |")
    print("|---" * 6 + "|")
    for scale in (False, True):
        for kernel in KERNELS:
            (clock, cpu, captured), _, peak = isolated(measure_basis, kernel, scale)
            row = f"{kernel} | {scale} | {clock:.1f} | {cpu:.1f} | {peak:.0f} | {captured:.12f}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    print(describe_machine(), end="\n\n")
    if sys.argv[1:] == ["bases"]:
        print_bases()
    else:
        print_sizes()
