"""How long each experiment runs, what is tuned on what, and the scores that come out."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from runs import Case, Method, cached_errors
from search import minimise
from tqdm import tqdm

Q_LADDER = tuple(float(f"{digit}e{power}") for power in range(-8, 4) for digit in (1, 3))
INFLATION_LADDER = (1.0, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 2.0)


@dataclass(frozen=True)
class Plan:
    """The sizes of one model's experiments, and the settings that `minimise` starts from."""

    seeds: tuple[int, ...]
    snapshots: int
    steps: int
    tuning_steps: int  # the search sees only this many
    skip: int  # the first steps, left out of every mean
    grids: dict[str, tuple[float, ...]]
    ladders: dict[str, tuple[float, ...]]


PLANS = {
    "lorenz": Plan(
        seeds=(0, 1, 2),
        snapshots=1200,
        steps=400,
        tuning_steps=400,
        skip=100,
        grids={"q": (0.003, 0.01, 0.03, 0.1, 0.3, 1.0), "cutoff": (30, 60), "inflation": (1.05,)},
        ladders={
            "q": Q_LADDER,
            "cutoff": (5, 10, 15, 20, 30, 45, 60, 90, 130, 200, 300, 500, 1000),
            "inflation": INFLATION_LADDER,
        },
    ),
    "qg": Plan(
        seeds=(0,),
        snapshots=8000,
        steps=400,
        tuning_steps=120,
        skip=50,
        grids={"q": (1e-5, 1e-4, 1e-3), "cutoff": (4,), "inflation": (1.05,)},
        ladders={
            "q": Q_LADDER[::2],
            "cutoff": (0.5, 1, 1.5, 2, 3, 4, 6, 9, 13, 20, 30),
            "inflation": INFLATION_LADDER,
        },
    ),
}


def quickened(plan, steps):
    """A plan that goes through the same motions in a moment, and measures nothing of use."""
    grids = {name: values[-1:] for name, values in plan.grids.items()}
    return Plan(plan.seeds[:1], 128, steps, steps, steps // 2, grids, ladders={})


QUICK_PLANS = {"lorenz": quickened(PLANS["lorenz"], 40), "qg": quickened(PLANS["qg"], 2)}


@dataclass(frozen=True)
class Score:
    """A tuned filter, and its mean RMS error for each seed."""

    method: Method
    errors: np.ndarray

    @property
    def mean(self):
        return self.errors.mean()

    def __str__(self):
        seeds = " ".join(f"{error:.3f}" for error in self.errors)
        return f"{self.mean:7.3f}  ({seeds})  {self.method}"


@dataclass(frozen=True)
class Study:
    """Tunes and scores filters, keeping every run under `output`."""

    output: Path
    quick: bool = False

    def plan(self, model):
        return (QUICK_PLANS if self.quick else PLANS)[model]

    def sizes(self, *values):
        """The values to sweep over: in quick mode, the first two."""
        return values[:2] if self.quick else values

    def cases(self, model, K=None):
        plan = self.plan(model)
        return [Case(model, K, seed, plan.steps, plan.snapshots) for seed in plan.seeds]

    def scores(self, label, methods, model, K=None, tune=("q",)):
        """The `Score` of each method, with the settings named in `tune` chosen for each alone."""
        print(f"\n{label}: mean RMS error, (each seed's), settings")
        scores = []
        with tqdm(methods, desc=label, unit="filter", leave=False, disable=None) as bar:
            for method in bar:
                scores.append(self._tuned(method, model, K, tune, bar))
                bar.write(str(scores[-1]))
        return scores

    def _tuned(self, method, model, K, tune, bar):
        plan = self.plan(model)

        def errors(steps, settings):
            trial = replace(method, **settings)
            bar.set_postfix_str(f"{trial}, {steps} steps")
            cases = [replace(case, steps=steps) for case in self.cases(model, K)]
            runs = np.array([cached_errors(case, trial, self.output / "runs") for case in cases])
            return runs[:, plan.skip :].mean(axis=1)

        grids = {name: plan.grids[name] for name in tune}
        best = minimise(lambda **s: errors(plan.tuning_steps, s).mean(), grids, plan.ladders)
        return Score(replace(method, **best), errors(plan.steps, best))
