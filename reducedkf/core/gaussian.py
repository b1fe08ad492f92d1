"""An estimate of the state: a Gaussian that carries its own basis."""

import math

import numpy as np

from reducedkf.linalg.checks import all_finite, require_finite
from reducedkf.linalg.factor import (
    LARGE_SIDE,
    blocked_cholesky,
    cholesky,
    lower_root,
    psd_root,
    squared_norm,
)
from reducedkf.linalg.frame import FULL_SPACE, Frame, IdentityFrame
from reducedkf.pickles import Versioned


class Gaussian(Versioned):
    """N(mean, V A A' V'), for the (d, r) vectors V of `basis` and the (r, k) `root` A.

    V is the paper's P_r, and A A' its Psi. Nothing writes to an estimate or to its arrays.
    """

    def __init__(self, mean: np.ndarray, basis: Frame, root: np.ndarray) -> None:
        self.mean, self.basis, self._root = mean, basis, root

    @property
    def root(self) -> np.ndarray:
        return self._root

    def with_mean(self, mean: np.ndarray) -> "Gaussian":
        """The same covariance around another mean."""
        return Gaussian(mean, self.basis, self._root)

    def corrected(self, shift: np.ndarray, root: np.ndarray) -> "Gaussian":
        """The estimate whose mean has moved by the coordinates `shift`, with a new root."""
        return Gaussian(self.mean + self.basis.expand(shift), self.basis, root)

    def is_finite(self) -> bool:
        """Whether nothing has overflowed. The products that made the mean have checked it."""
        return math.isfinite(squared_norm(self._root))

    def axes(self) -> np.ndarray:
        """V, as an array."""
        return (
            np.eye(len(self.mean)) if isinstance(self.basis, IdentityFrame) else self.basis.vectors
        )


class DenseGaussian(Gaussian):
    """N(mean, covariance) in the full space, where V is the identity.

    A `kept_root` holds more digits than the covariance. It is None while the covariance will do.
    """

    basis = FULL_SPACE

    def __init__(
        self, mean: np.ndarray, covariance: np.ndarray, kept_root: np.ndarray | None = None
    ) -> None:
        self.mean, self.covariance, self.kept_root = mean, covariance, kept_root

    @property
    def root(self) -> np.ndarray:
        """Costs a factorisation, so steps that can work on the covariance do not ask for it."""
        P, root = self.covariance, self.kept_root
        if root is not None:  # a large ensemble's has more columns than it needs
            return lower_root(root) if root.shape[1] > len(root) else root
        root = blocked_cholesky(P) if len(P) > LARGE_SIDE else cholesky(P)
        return psd_root(require_finite(P, "P")) if root is None else root

    def with_mean(self, mean: np.ndarray) -> "DenseGaussian":
        return DenseGaussian(mean, self.covariance, self.kept_root)

    def is_finite(self) -> bool:
        return all_finite(self.covariance.diagonal()) and all_finite(self.mean)


def overflow() -> ValueError:
    """The error for a forecast that is not finite."""
    return ValueError(
        "The forecast of x and P must be finite, got an overflow. Check the dynamics for a "
        "part of the state that grows and that no sensor reads."
    )
