"""The likelihood of values that were held out, and its gradient in their covariance."""

import numpy as np

from reducedkf.linalg.factor import invert_lower, log_determinant

# Each pattern of gaps costs a factorisation, so this many at most are scored.
_MOST_PATTERNS = 16
# The part of the cells that is read at each of three steps. The rest must come from the others.
_SEEN_AT_A_STEP = 5 / 8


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


class HeldOutInThrees:
    """`HeldOut` for rows of c cells at t, t - 1 and t - 2, with other cells read at each time."""

    def __init__(self, rows: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
        size = len(noise)
        seen = int(np.ceil(_SEEN_AT_A_STEP * size))
        picks = np.concatenate([lag * size + rng.permutation(size)[:seen] for lag in range(3)])
        self._picked = np.ix_(picks, picks)
        self._score = HeldOut(rows[:, picks], noise[picks % size])
        self.counts = np.bincount(picks % size, self._score.counts, size)

    def __call__(self, by_lag: np.ndarray) -> tuple[float, np.ndarray]:
        """The score under the (3, c, c) covariances at lags 0, 1 and 2, and its gradient."""
        c0, c1, c2 = by_lag
        joint = np.block([[c0, c1, c2], [c1.T, c0, c1], [c2.T, c1.T, c0]])
        slope = np.zeros(joint.shape)
        value, slope[self._picked] = self._score(joint[self._picked])
        parts = slope.reshape(3, len(c0), 3, len(c0)).swapaxes(1, 2)
        return value, np.array([parts.trace(), 2 * parts.trace(1), 2 * parts.trace(2)])
