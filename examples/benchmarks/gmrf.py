"""Time, memory and accuracy of the GMRF fit, on grids a factor of ten apart.

    python examples/benchmarks/gmrf.py [--large]

Each fit runs in a fresh process, whose peak resident memory includes the interpreter and the
sparse solver. --large adds a grid of 100,000 nodes.
"""

import argparse
import time

import numpy as np
from memory import isolated
from scipy.sparse.linalg import splu
from timing import describe_machine

from reducedkf import Mesh, fit_gmrf
from reducedkf.subspace.gmrf.elements import assemble

SNAPSHOTS = 32


def simulate(mesh, kappa, alpha):
    """Snapshots of the field with gamma = 1, for an even alpha."""
    elements = assemble(mesh)
    mass, factor = elements.mass[:, None], splu(elements.operator(kappa).tocsc(), "MMD_AT_PLUS_A")
    fields = np.random.default_rng(0).standard_normal((len(mass), SNAPSHOTS)) / np.sqrt(mass)
    for _ in range(alpha // 2):
        fields = factor.solve(mass * fields)
    return fields.T


def measure(shape, alpha):
    mesh = Mesh.grid(shape)
    y, x = (2 * np.pi * mesh.points / shape).T
    kappa = 25 * np.exp(np.sin(y) * np.cos(x))
    snapshots = simulate(mesh, kappa, alpha)
    start = time.perf_counter()
    fit = fit_gmrf(snapshots, mesh, alpha)
    seconds = time.perf_counter() - start
    error = np.sqrt(np.mean(np.log(fit.kappa / kappa) ** 2))
    return seconds, fit.iterations, fit.converged, error


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="add a 316 x 316 grid")
    large = [(316, 316)] if parser.parse_args().large else []
    print(f"{describe_machine()}; {SNAPSHOTS} snapshots\n")
    print("| alpha | Grid | Seconds | Growth | Peak MB | Steps | Converged | Error in log kappa |")
    print("|---|---|---|---|---|---|---|---|")
    for alpha, shapes in {2: [(25, 40), (100, 100), *large], 4: [(25, 40), (100, 100)]}.items():
        previous = None
        for shape in shapes:
            (seconds, steps, converged, error), _, megabytes = isolated(measure, shape, alpha)
            growth = f"{seconds / previous:.1f}x" if previous else ""
            print(
                f"| {alpha} | {shape[0]} x {shape[1]} | {seconds:.2f} | {growth} | {megabytes:.0f} "
                f"| {steps} | {converged} | {error:.3f} |"
            )
            previous = seconds


if __name__ == "__main__":
    main()
