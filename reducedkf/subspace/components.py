"""What PCA and a covariance's eigenvectors have in common: how many to keep, and the result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from reducedkf.linalg.checks import positive_number, whole_number


class Components(NamedTuple):
    """A (d, r) basis, the leading eigenvalues (r or more), and the sum of all eigenvalues."""

    basis: np.ndarray
    spectrum: np.ndarray
    total: float


@dataclass(frozen=True)
class Wanted:
    """A number of components, or the fraction of the variance that they must hold."""

    rank: int | None
    energy: float = 1.0

    @classmethod
    def checked(cls, rank: Any, energy: Any) -> "Wanted":
        """From a caller's arguments."""
        if (rank is None) == (energy is None):
            got = "neither" if rank is None else "both"
            raise ValueError(
                f"Give either rank= or energy=, got {got}. Start with a generous rank."
            )
        if rank is not None:
            return cls(whole_number(rank, "rank", 1))
        if positive_number(energy, "energy") > 1:
            raise ValueError(f"energy must be a fraction, at most 1, got {energy!r}. Try 0.99.")
        return cls(None, float(energy))

    def among(self, values: np.ndarray, total: float) -> int | None:
        """How many of these leading eigenvalues it takes, or None if they are not enough."""
        if self.rank is not None:
            return self.rank if self.rank <= len(values) else None
        enough = np.cumsum(values) >= (self.energy - 1e-13) * total
        return int(enough.argmax()) + 1 if enough.any() and self.energy < 1 else None

    def next_count(self, tried: int, size: int) -> int:
        """How many eigenvalues to ask an iterative method for, after `tried` were not enough."""
        return min(size, self.rank or max(32, 3 * tried))


def with_fixed_signs(basis: np.ndarray) -> np.ndarray:
    """Flip columns in place so that each one's largest entry is positive, whatever LAPACK chose."""
    basis *= np.where(basis.max(axis=0) < -basis.min(axis=0), -1.0, 1.0)
    return basis
