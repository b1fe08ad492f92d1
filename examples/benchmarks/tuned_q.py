"""The error with the Q that `tune` finds from the readings, beside the best Q for the truth."""

from functools import partial

import numpy as np
from lorenz import error_of, extended, setting

from reducedkf import tune

SEEDS, GRID = range(5), np.geomspace(1e-3, 3, 29)

if __name__ == "__main__":
    print(
        "| r | tuned Q | error | best error | ratio of means | worst seed's ratio |\n"
        + "|---" * 6
        + "|"
    )
    for rank in (8, 12, 16):
        rows = []
        for seed in SEEDS:
            twin, build = setting(seed, rank)[0], partial(extended, seed, rank)
            q = tune(build, twin.observations).params["q"]
            rows.append([q, error_of(build(q), twin), min(error_of(build(g), twin) for g in GRID)])
        qs, tuned, best = np.transpose(rows)
        print(
            f"| {rank} | {qs.min():.2g} to {qs.max():.2g} | {tuned.mean():.3f} | {best.mean():.3f} "
            f"| {tuned.mean() / best.mean():.3f} | {(tuned / best).max():.3f} |"
        )
