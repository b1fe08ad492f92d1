"""The likelihood of values that were held out, and its gradient in their covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reducedkf.linalg.factor import invert_lower, log_determinant, lower_root

# Each pattern of gaps costs a factorisation, so this many at most are scored.
_MOST_PATTERNS = 16
# The part of the cells that is read at each of three steps. The rest must come from the others.
_SEEN_AT_A_STEP = 5 / 8


class _Group(NamedTuple):
    """`size` rows with the same gaps. With noise, their scatter is rows' rows + deviations^2."""

    pairs: np.ndarray  # the flat indices of their cells' block in the covariance
    size: int
    rows: np.ndarray
    deviations: np.ndarray


class HeldOut:
    """Minus the log-likelihood of (n, m) `rows` with gaps, read with these (m,) noise variances.

    The noise is averaged over and not drawn, so nothing here is random.
    """

    def __init__(self, rows: np.ndarray, noise: np.ndarray) -> None:
        self._noise, self._groups = noise, []
        self.counts = np.zeros(len(noise))
        present = ~np.isnan(rows)
        present, rows = present[present.any(axis=1)], rows[present.any(axis=1)]
        spaced = present[:: -(-len(rows) // _MOST_PATTERNS) or 1]
        for pattern in {each.tobytes(): each for each in spaced}.values():
            alike, cells = rows[(present == pattern).all(axis=1)], np.flatnonzero(pattern)
            pairs = len(noise) * cells[:, None] + cells
            # No more rows than cells are needed for their scatter, however long the history is.
            root = alike[:, cells]
            root = lower_root(root.T).T if len(root) > len(cells) else root
            self._groups.append(_Group(pairs, len(alike), root, np.sqrt(len(alike) * noise[cells])))
            self.counts += len(alike) * pattern

    def value(self, covariance: np.ndarray) -> float:
        """The score under this covariance of the field."""
        return sum(value for value, _ in self._by_group(covariance))

    def __call__(self, covariance: np.ndarray) -> tuple[float, np.ndarray]:
        """That score, and its gradient in the covariance."""
        total, slope = 0.0, np.zeros(covariance.size)
        found = zip(self._groups, self._by_group(covariance), strict=True)
        for (pairs, size, rows, deviations), (value, inverse) in found:
            # The gradient in C is (size C^-1 - C^-1 scatter C^-1) / 2.
            weighted = np.vstack([rows @ inverse, deviations[:, None] * inverse])
            slope[pairs] += (size * inverse - weighted.T @ weighted) / 2
            total += value
        return total, slope.reshape(covariance.shape)

    def _by_group(self, covariance: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each group's score, and the inverse of its readings' covariance."""
        of_readings = covariance + np.diag(self._noise)
        for pairs, size, rows, deviations in self._groups:
            root = np.linalg.cholesky(of_readings.take(pairs))
            whitener = invert_lower(root)
            inverse = whitener.T @ whitener
            squares = np.vdot(rows @ inverse, rows) + inverse.diagonal() @ deviations**2
            yield (size * log_determinant(root) + squares) / 2, inverse


class HeldOutInThrees:
    """`HeldOut` for rows of c cells at t, t - 1 and t - 2, with other cells read at each time."""

    def __init__(self, rows: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
        size = len(noise)
        seen = int(np.ceil(_SEEN_AT_A_STEP * size))
        picks = np.concatenate([lag * size + rng.permutation(size)[:seen] for lag in range(3)])
        self._picked = np.ix_(picks, picks)
        self._score = HeldOut(rows[:, picks], noise[picks % size])
        self.counts = np.bincount(picks % size, self._score.counts, size)

    def value(self, by_lag: np.ndarray) -> float:
        """The score under the (3, c, c) covariances at lags 0, 1 and 2."""
        return self._score.value(self._joint(by_lag))

    def __call__(self, by_lag: np.ndarray) -> tuple[float, np.ndarray]:
        """That score, and its gradient."""
        size = by_lag.shape[-1]
        slope = np.zeros((3 * size, 3 * size))
        value, slope[self._picked] = self._score(self._joint(by_lag))
        parts = slope.reshape(3, size, 3, size).swapaxes(1, 2)
        return value, np.array([parts.trace(), 2 * parts.trace(1), 2 * parts.trace(2)])

    def _joint(self, by_lag: np.ndarray) -> np.ndarray:
        c0, c1, c2 = by_lag
        return np.block([[c0, c1, c2], [c1.T, c0, c1], [c2.T, c1.T, c0]])[self._picked]
