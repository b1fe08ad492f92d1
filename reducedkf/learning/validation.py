"""Choosing the cycle and the blend, by how well they predict blocks of time that they did not see.

The score is the likelihood of small random sets of cells, with the sensors' noise added, so its
cost does not grow with the number of cells.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from reducedkf.learning.blend import Blend, Space, Time
from reducedkf.learning.cycle import Cycles, waves
from reducedkf.learning.history import LAGS, CellSet, History, lagged_products
from reducedkf.learning.likelihood import HeldOut, HeldOutInThrees
from reducedkf.subspace.siting import NOMINAL_NOISE

_HARMONICS = (1, 2, 3, 4, 6)
_SETS_PER_BLOCK, _CELLS_PER_SET = 2, 120
# Bounds on the noise, as parts of the spread. Outside them the score says little of the blend.
_NOISE_RANGE = (0.02, 0.5)
# The prior's standard deviation for each free number, and how far one may stray from its guess.
_PRIOR_SPREAD, _FARTHEST = 2.0, 7.0
# The search's rounds, from the first guess and from an earlier result.
_ROUNDS, _ROUNDS_AGAIN = 25, 8
_DIFFERENCE = 1e-6
# The score is divided so that this many values count as one, which suits the search's first step.
_VALUES_PER_UNIT = 10

Scores = Sequence[HeldOut] | Sequence[HeldOutInThrees]


class BlendSettings(NamedTuple):
    """The free numbers behind a `Space` and a `Time`."""

    space: np.ndarray
    time: np.ndarray


class Validation:
    """Random sets of cells: the blend of each without one block of time, and its values there."""

    def __init__(self, history: History, noise: np.ndarray) -> None:
        record = history.record
        self._history, self._blocks = history, record.blocks * _SETS_PER_BLOCK
        sets, self._values = [], []
        for seed, block in enumerate(self._blocks, 1):
            entries = record.draw(_CELLS_PER_SET, seed)
            sets.append(history.cells(entries, without=block))
            values = record.read(entries, block) / history.units(entries)
            self._values.append(values - history.waves[block] @ sets[-1].amplitudes)
        self._cells = CellSet(*map(np.stack, zip(*sets, strict=True)))
        self._blend = Blend(history, self._cells, self._cells)
        self._noise = (noise / history.spreads)[self._cells.variables] ** 2
        rng = np.random.default_rng(0)
        self._in_space = list(map(HeldOut, self._values, self._noise))
        self._in_time = [
            HeldOutInThrees(self._in_threes(k), each, rng) for k, each in enumerate(self._noise)
        ]
        axes = len(history.places.periods)
        self._guess = BlendSettings(
            Space.first_guess(axes), Time.first_guess(axes, self._correlation_in_time())
        )

    def first_score(self) -> float:
        """The untuned blend's score in space and time, at its best size and in the data's units."""
        space = Space.of(self._guess.space)
        blends = self._by_lag(space, self._blend.now(space), self._guess.time)
        value = min(
            sum(score.value(size * own) for score, own in zip(self._in_time, blends, strict=True))
            for size in (2 / 3, 1.0, 3 / 2)
        )
        counts = np.array([score.counts for score in self._in_time])
        return value + np.vdot(counts, np.log(self._history.units(self._cells.entries)))

    def best_space(self, start: np.ndarray | None) -> np.ndarray:
        """The free numbers of the `Space` that scores best."""

        def blends(free: np.ndarray) -> np.ndarray:
            return self._blend.now(Space.of(free))

        return _minimise(blends, self._in_space, self._guess.space, start, _VALUES_PER_UNIT)

    def best_time(self, space: Space, start: np.ndarray | None) -> np.ndarray:
        """Those of the `Time` that does, with this blend in space."""
        blends = partial(self._by_lag, space, self._blend.now(space))
        return _minimise(blends, self._in_time, self._guess.time, start, LAGS * _VALUES_PER_UNIT)

    def _by_lag(self, space: Space, now: np.ndarray, free_time: np.ndarray) -> np.ndarray:
        """Each set's covariances at lags 0, 1 and 2."""
        time = Time.of(free_time)
        return np.stack([now, *(self._blend.lagged(space, time, lag) for lag in (1, 2))], axis=1)

    def _in_threes(self, k: int) -> np.ndarray:
        """A set's held-out values at t, t - 1 and t - 2 side by side, or failing that two."""
        block, values = self._blocks[k], self._values[k]
        rows = np.maximum(self._history.record.earlier[:, block] - block[0], -1)
        whole = (rows >= 0).all(axis=0)
        rows = rows[:, whole if whole.any() else rows[1] >= 0]
        padded = np.vstack([values, np.full(values.shape[1], np.nan)])
        return np.hstack(list(padded[rows]))

    def _correlation_in_time(self) -> float:
        anomalies, earlier = self._cells.anomalies, self._history.record.earlier[1]
        lagged = np.einsum("kii->", lagged_products(anomalies, anomalies, earlier))
        paired = max(np.mean(earlier >= 0), 1e-3)
        return float(lagged / (paired * self._cells.variances.sum() or 1.0))


def learning_noise(history: History, noise: np.ndarray) -> np.ndarray:
    """The noise of each variable's readings that the blend is tuned for."""
    return np.clip(or_nominal(noise, history.spreads), *np.outer(_NOISE_RANGE, history.spreads))


def or_nominal(noise: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Each variable's noise, with a part of its spread for one that is NaN."""
    return np.where(np.isnan(noise), NOMINAL_NOISE * spreads, noise)


def choose_cycles(history: History, candidates: Cycles, noise: np.ndarray) -> History:
    """The history with as many harmonics of each cycle, perhaps none, as score best."""
    blocks, best = history.record.blocks, history.with_cycles(())
    most_waves = (len(history.record.rows) - len(blocks[0])) / 2
    for cycle in candidates:
        counts = [count for count in _HARMONICS if 2 * count <= cycle.period]
        tried = [(*best.cycles, cycle._replace(harmonics=count)) for count in counts]
        affordable = [each for each in tried if waves(each, np.zeros(1)).size <= most_waves]
        rivals = [best, *map(history.with_cycles, affordable)]
        common_noise = learning_noise(rivals[-1], noise)
        best = min(rivals, key=lambda rival: Validation(rival, common_noise).first_score())
    return best


def tune_blend(history: History, noise: np.ndarray, start: BlendSettings | None) -> BlendSettings:
    """The best blend in space, and then in time. A `start` that is near shortens the search."""
    validation = Validation(history, learning_noise(history, noise))
    space = validation.best_space(None if start is None else start.space)
    return BlendSettings(
        space, validation.best_time(Space.of(space), None if start is None else start.time)
    )


def _summed(scores: Scores, matrices: np.ndarray) -> tuple[float, np.ndarray]:
    """The score of all the sets, and its gradient in the matrices of each."""
    found = [scores[k](own) for k, own in enumerate(matrices)]
    return sum(value for value, _ in found), np.array([slope for _, slope in found])


def _minimise(
    matrices: Callable[[np.ndarray], np.ndarray],
    scores: Scores,
    centre: np.ndarray,
    start: np.ndarray | None,
    values_per_unit: int,
) -> np.ndarray:
    """The free numbers whose `matrices` score best, under a weak normal prior about `centre`."""
    from scipy.optimize import minimize  # late, to keep `import reducedkf` quick

    scale = sum(score.counts.sum() for score in scores) / values_per_unit

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        base = matrices(free)
        value, slope = _summed(scores, base)
        # The score's gradient is exact. Only the matrices, which are cheap, are differenced.
        nudged = free + _DIFFERENCE * np.eye(len(free))
        changes = np.array([np.vdot(slope, matrices(each) - base) for each in nudged])
        pull = (free - centre) / _PRIOR_SPREAD
        gradient = changes / _DIFFERENCE + pull / _PRIOR_SPREAD
        return (value + pull @ pull / 2) / scale, gradient / scale

    if not scale:  # no value was held out
        return centre
    bounds = np.column_stack([centre - _FARTHEST, centre + _FARTHEST])
    options = {"maxiter": _ROUNDS if start is None else _ROUNDS_AGAIN, "ftol": 1e-5}
    first = centre if start is None else start
    return minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
