"""Choosing the cycle and the blend, by how well they predict blocks of time that they did not see.

The score is the likelihood of small random sets of cells, with the sensors' noise added, so its
cost does not grow with the number of cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reducedkf.learning.blend import Blend, Space, Time
from reducedkf.learning.cycle import Cycles, waves
from reducedkf.learning.history import Cells, History, lagged_products
from reducedkf.linalg.factor import invert_lower, log_determinant
from reducedkf.subspace.siting import NOMINAL_NOISE

_HARMONICS = (1, 2, 3, 4, 6)
_SETS_PER_BLOCK, _CELLS_PER_SET = 2, 80
# Each pattern of gaps costs a factorisation, so a set is scored on this many at most.
_MOST_PATTERNS = 16
# The part of a set that is read at each of three steps. What is left must come from the others.
_SEEN_AT_A_STEP = 5 / 8
# Bounds on the noise, as parts of the spread. Outside them the score says little of the blend.
_NOISE_RANGE = (0.02, 0.5)
_PRIOR_SPREAD, _FARTHEST = 2.0, 7.0
_ROUNDS, _ROUNDS_AGAIN, _DIFFERENCE = 25, 8, 1e-6


class Settings(NamedTuple):
    """The free numbers behind a `Space` and a `Time`."""

    space: np.ndarray
    time: np.ndarray


class HeldOut:
    """Minus the log-likelihood of (n, m) `rows` with gaps, read with these (m,) noise variances.

    The noise is averaged over and not drawn, so nothing here is random.
    """

    def __init__(self, rows: np.ndarray, noise: np.ndarray) -> None:
        self._noise, self._groups = np.diag(noise), []
        self.counts = np.zeros(len(noise))
        present = ~np.isnan(rows)
        present, rows = present[present.any(axis=1)], rows[present.any(axis=1)]
        spaced = present[:: -(-len(rows) // _MOST_PATTERNS) or 1]
        for pattern in {each.tobytes(): each for each in spaced}.values():
            alike, block = (
                rows[(present == pattern).all(axis=1)][:, pattern],
                np.ix_(pattern, pattern),
            )
            scatter = alike.T @ alike + len(alike) * self._noise[block]
            self._groups.append((... if pattern.all() else block, len(alike), scatter))
            self.counts += len(alike) * pattern

    def __call__(self, covariance: np.ndarray) -> tuple[float, np.ndarray]:
        """The score under this covariance of the field, and its gradient in that."""
        total, value, slope = covariance + self._noise, 0.0, np.zeros(covariance.shape)
        for block, count, scatter in self._groups:
            root = np.linalg.cholesky(total[block])
            whitener = invert_lower(root)
            inverse = whitener.T @ whitener
            value += (count * log_determinant(root) + np.vdot(inverse, scatter)) / 2
            slope[block] += (count * inverse - inverse @ scatter @ inverse) / 2
        return value, slope


class Trials:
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
        self._cells = Cells(*map(np.stack, zip(*sets, strict=True)))
        self._blend = Blend(history, self._cells, self._cells)
        self._noise = (noise / history.spreads)[self._cells.variables] ** 2
        self._scores = list(map(HeldOut, self._values, self._noise))
        self._axes = len(history.places.periods)

    def first_score(self) -> float:
        """The score of the untuned blend at its best size, in the data's own units."""
        blends = self._blend.now(Space.of(Space.first_guess(self._axes)))
        value = min(self._space_score(size * blends)[0] for size in (2 / 3, 1.0, 3 / 2))
        counts = np.array([score.counts for score in self._scores])
        return value + np.vdot(counts, np.log(self._history.units(self._cells.entries)))

    def best_space(self, start: np.ndarray | None) -> np.ndarray:
        """The free numbers of the `Space` that scores best."""

        def blends(free: np.ndarray) -> np.ndarray:
            return self._blend.now(Space.of(free))

        count = sum(score.counts.sum() for score in self._scores)
        return _minimise(
            blends, self._space_score, Space.first_guess(self._axes), start, count / 10
        )

    def best_time(self, space: Space, start: np.ndarray | None) -> np.ndarray:
        """The same for `Time`, from three steps in a row with different cells read at each."""
        now, rng = self._blend.now(space), np.random.default_rng(0)
        size = now.shape[-1]
        seen = int(np.ceil(_SEEN_AT_A_STEP * size))
        picks = [
            np.concatenate([k * size + rng.permutation(size)[:seen] for k in range(3)]) for _ in now
        ]
        scores = [
            HeldOut(self._in_threes(k)[:, pick], self._noise[k, pick % size])
            for k, pick in enumerate(picks)
        ]

        def blends(free: np.ndarray) -> np.ndarray:
            return np.array([self._blend.lagged(space, Time.of(free), lag) for lag in (1, 2)])

        def score(lagged: np.ndarray) -> tuple[float, np.ndarray]:
            total, slopes = 0.0, np.empty(lagged.shape)
            for k, (c0, c1, c2) in enumerate(zip(now, *lagged, strict=True)):
                joint = np.block([[c0, c1, c2], [c1.T, c0, c1], [c2.T, c1.T, c0]])
                picked, slope = np.ix_(picks[k], picks[k]), np.zeros(joint.shape)
                value, slope[picked] = scores[k](joint[picked])
                parts = slope.reshape(3, size, 3, size).swapaxes(1, 2)
                slopes[:, k] = 2 * (parts[0, 1] + parts[1, 2]), 2 * parts[0, 2]
                total += value
            return total, slopes

        count = sum(each.counts.sum() for each in scores)
        centre = Time.first_guess(self._axes, self._correlation_in_time())
        return _minimise(blends, score, centre, start, count / 30)

    def _space_score(self, blends: np.ndarray) -> tuple[float, np.ndarray]:
        found = [score(blend) for score, blend in zip(self._scores, blends, strict=True)]
        return sum(value for value, _ in found), np.array([slope for _, slope in found])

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


def learning_noise(history: History, noise: np.ndarray | None) -> np.ndarray:
    """The noise of each variable's readings that the blend is tuned for."""
    if noise is None:
        return NOMINAL_NOISE * history.spreads
    return np.clip(noise, *np.outer(_NOISE_RANGE, history.spreads))


def choose_cycles(history: History, candidates: Cycles, noise: np.ndarray | None) -> History:
    """The history with as many harmonics of each cycle, perhaps none, as score best."""
    blocks, best = history.record.blocks, history.with_cycles(())
    most_waves = (len(history.record.rows) - len(blocks[0])) / 2
    for cycle in candidates:
        counts = [count for count in _HARMONICS if 2 * count <= cycle.period]
        tried = [(*best.cycles, cycle._replace(harmonics=count)) for count in counts]
        affordable = [each for each in tried if waves(each, np.zeros(1)).size <= most_waves]
        rivals = [best, *map(history.with_cycles, affordable)]
        common_noise = learning_noise(rivals[-1], noise)
        best = min(rivals, key=lambda rival: Trials(rival, common_noise).first_score())
    return best


def tune_blend(history: History, noise: np.ndarray | None, start: Settings | None) -> Settings:
    """The best blend in space, and then in time. A `start` that is near shortens the search."""
    trials = Trials(history, learning_noise(history, noise))
    space = trials.best_space(None if start is None else start.space)
    return Settings(space, trials.best_time(Space.of(space), None if start is None else start.time))


def _minimise(
    matrices: Callable[[np.ndarray], np.ndarray],
    score: Callable[[np.ndarray], tuple[float, np.ndarray]],
    centre: np.ndarray,
    start: np.ndarray | None,
    scale: float,
) -> np.ndarray:
    """Minimise score(matrices(free)) plus a weak normal prior. `scale` is the score's curvature."""
    from scipy.optimize import minimize  # late, to keep `import reducedkf` quick

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        base = matrices(free)
        value, slope = score(base)
        # The score's gradient is exact. Only the matrices, which are cheap, are differenced.
        nudged = free + _DIFFERENCE * np.eye(len(free))
        gradient = (
            np.array([np.vdot(slope, matrices(each) - base) for each in nudged]) / _DIFFERENCE
        )
        pull = (free - centre) / _PRIOR_SPREAD
        return (value + pull @ pull / 2) / scale, (gradient + pull / _PRIOR_SPREAD) / scale

    if not scale:  # no value was held out
        return centre
    bounds = np.column_stack([centre - _FARTHEST, centre + _FARTHEST])
    options = {"maxiter": _ROUNDS if start is None else _ROUNDS_AGAIN, "ftol": 1e-5}
    first = centre if start is None else start
    return minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
