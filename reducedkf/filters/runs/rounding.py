"""Whether the rounding in a run's dense covariances spoils what the smoother makes of them."""

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.linalg.factor import EPS
from reducedkf.linalg.fingerprint import random_weights

# Errors of this many standard deviations reach the fifth digit of a variance, and the first.
_NOTICEABLE, _RUINOUS = 0.003, 0.3
# Two passes agree if their variances differ by this share, beside what rounding explains.
# That may be this many times the sample.
_AGREEMENT, _MARGIN = 1e-3, 10


class Rounding:
    """A sample of the error in the root of the smoothed P, which each gain carries a step back."""

    def __init__(self, smoothed: np.ndarray, gains: np.ndarray) -> None:
        """For a pass that is filling in these (n, d, d) arrays."""
        count, size, _ = gains.shape
        self._smoothed, self._gains = smoothed, gains
        self._error, self._pattern = np.zeros(size), np.sqrt(EPS) * random_weights(size) / 2
        self._was_cut = False
        self._sizes = np.zeros(count)  # each step's error, in standard deviations
        #: The latest step that the error ruins, if there is one. It is followed no further.
        self.ruined_from: int | None = None

    @property
    def is_noticeable(self) -> bool:
        return bool(np.any(self._sizes > _NOTICEABLE))

    def step_back(self, k: int, filtered: Gaussian) -> None:
        """Take in step k, once the pass has stored it."""
        if k + 1 < len(self._gains) and self.ruined_from is None:
            # The root of a singular P leaves out whatever is under d times the usual rounding.
            added = self._pattern * _deviations(self._smoothed[k + 1])
            added *= len(added) if self._was_cut else 1
            self._error = self._gains[k].dot(self._error + added)
            self._sizes[k] = np.max(np.abs(self._error) / _units(self._smoothed[k]))
            self.ruined_from = k if self._sizes[k] > _RUINOUS else None
        # An entry that is known exactly takes a column from the root too, but loses nothing.
        is_used = filtered.root != 0
        self._was_cut = is_used.any(axis=0).sum() < is_used.any(axis=1).sum()

    def agrees_with(self, other: np.ndarray) -> bool:
        """Whether another pass gave the same variances, as far as this one's can be trusted."""
        first = 0 if self.ruined_from is None else self.ruined_from + 1
        for own, theirs, size in zip(
            self._smoothed[first:], other[first:], self._sizes[first:], strict=True
        ):
            differences = np.abs(theirs.diagonal() - own.diagonal()) / _units(own) ** 2
            if differences.max() > _AGREEMENT + (_MARGIN * size) ** 2:
                return False
        return True


def _deviations(P: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(P.diagonal()))


def _units(P: np.ndarray) -> np.ndarray:
    """The standard deviations, raised to the rounding of the largest."""
    deviations = _deviations(P)
    return deviations + (np.sqrt(EPS) * deviations.max() / _RUINOUS or 1.0)
