"""When the divergence warning comes: with too small a Q, and with the Q that `tune` finds."""

import argparse
import warnings

import numpy as np
from lorenz import SKIP, extended, setting

from reducedkf import DivergenceWarning, tune

LOST = 2.0  # twice the sensors' noise


def watch(kf, twin):
    """The step of the warning, and that from which the error stays lost; None if there is none."""
    errors, warned = [], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DivergenceWarning)
        for step, (z, truth) in enumerate(zip(twin.observations, twin.truth, strict=True), 1):
            kf.predict()
            kf.update(z)
            errors.append(np.sqrt(np.mean((kf.x.ravel() - truth) ** 2)))
            warned = warned or (step if caught else None)
    if np.mean(errors[SKIP:]) < 1 and errors[-1] < LOST:
        return warned, None
    lost = np.convolve(np.array(errors) > LOST, np.ones(50), "valid") == 50
    return warned, 1 + int(lost.argmax())


def report(name, runs):
    delays = [warned - lost if warned else np.inf for warned, lost in runs if lost]
    false = sum(1 for warned, lost in runs if warned and not lost)
    delay = f"{min(delays):.0f} to {max(delays):.0f}" if delays else ""
    print(f"| {name} | {len(delays)} of {len(runs)} | {delay} | {false} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    seeds = parser.parse_args().first_seed + np.arange(20)
    print("| Filter | Runs that diverge | Steps until the warning | Warnings in the others |")
    print("|---" * 4 + "|")
    report("r = 8, Q = 0.01", [watch(extended(s, 8, 0.01), setting(s, 8)[0]) for s in seeds])
    for rank in (8, 12, 16):
        runs = []
        for seed in seeds:
            twin = setting(seed, rank)[0]
            best = tune(lambda q: extended(seed, rank, q), twin.observations).params  # noqa: B023
            runs.append(watch(extended(seed, rank, **best), twin))
        report(f"r = {rank}, tuned Q", runs)
