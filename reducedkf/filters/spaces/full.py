"""The textbook filter's space: P is a dense array.

Steps work on P itself while that is accurate. After readings far sharper than the prior, or with
a singular P, the space carries a square root instead, until P is well conditioned again.
"""

from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.core import dense as textbook
from reducedkf.core.analysis import Inverse
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.filters.spaces.base import Belief, Motion, Space
from reducedkf.linalg.checks import require_finite
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import (
    SMALL,
    blocked_cholesky,
    cholesky,
    lower_root,
    psd_root,
    times_lower,
)
from reducedkf.linalg.frame import IdentityFrame
from reducedkf.linalg.memo import Watch, covariance_fingerprint, fingerprint
from reducedkf.linalg.operators import as_operator

# A root is dropped once no variable is explained by the others to within this part of its variance.
_WELL_CONDITIONED = 1e-6


class FullSpace(Space):
    """All d directions, with V the identity. A motion's images are B itself."""

    frame = IdentityFrame()

    def __init__(self) -> None:
        super().__init__()
        self.F, self.H = Watch(_transition, fingerprint), Watch(_observation, fingerprint)
        self.Q = Watch(_process_noise, covariance_fingerprint)
        self.dense_R = Watch(_sensor_noise, covariance_fingerprint)

    def _root_of(self, covariance: Covariance) -> np.ndarray | None:
        return covariance.root if covariance.singular else None

    def publish(self, root: np.ndarray) -> Belief:
        return Belief(root.dot(root.T), root)

    def lift(self, core: np.ndarray) -> np.ndarray:
        return core

    def root(self, belief: Belief) -> np.ndarray:
        root = belief.root
        if root is not None:  # a large ensemble's has more columns than it needs
            return lower_root(root) if root.shape[1] > len(root) else root
        root = (blocked_cholesky if len(belief.P) > 4 * SMALL else cholesky)(belief.P)
        return psd_root(require_finite(belief.P, "P")) if root is None else root

    def axes(self, size: int) -> np.ndarray:
        return np.eye(size)

    def spread(self, belief: Belief) -> np.ndarray:
        return np.sqrt(np.abs(belief.P.diagonal()))

    def transition(self, F: Any, size: int) -> Any:
        return self.F.get(F, size, "F")

    def observation(self, H: Any, size: int, name: str = "H") -> np.ndarray:
        return self.H.get(H, size, name)

    def restrict(self, H: np.ndarray) -> np.ndarray:
        return H

    def move(self, mean: np.ndarray, belief: Belief, F: Any, fade: float) -> Motion:
        root = self.root(belief)
        blocked = len(root) > 4 * SMALL and isinstance(F, np.ndarray)
        B = times_lower(F, root) if blocked else F.dot(root)
        return Motion(mean, B if fade == 1 else fade * B, None)

    def directions(self, belief: Belief) -> tuple[np.ndarray, None]:
        return self.root(belief), None

    def moved(self, mean: np.ndarray, images: np.ndarray, mix: Any, *carried: np.ndarray) -> Motion:
        return Motion(mean, images, None)

    def process_noise(self, Q: Any, size: int) -> tuple[Covariance, np.ndarray]:
        """Q, checked, and as an array."""
        return self.Q.get(Q, size, "Q")

    def joint(self, motion: Motion, Q: Any, center: np.ndarray) -> Forecast:
        noise = self.process_noise(Q, len(center))[0].root
        return Forecast(motion.images, noise, motion.mean - center)

    def predict(self, motion: Motion, belief: Belief, Q: Any) -> tuple[np.ndarray, Belief]:
        B = motion.images
        covariance, array = self.Q.get(Q, len(B), "Q")
        P = textbook.predict(B, array)
        root = None
        if belief.root is not None:
            root = lower_root(B, covariance.root)
            if (root.diagonal() ** 2 > _WELL_CONDITIONED * P.diagonal()).all():
                root = None
        return motion.mean, Belief(P, root)

    def update(
        self,
        x: np.ndarray,
        belief: Belief,
        HV: np.ndarray,
        R: Any,
        y: np.ndarray,
        observed: np.ndarray | None,
        inverse: Inverse | None,
    ) -> tuple[np.ndarray, Belief, Innovation]:
        if belief.root is None and inverse is None:
            array, weights = self.dense_R.get(R, len(y), "R")
            if weights is None:
                result = None
            elif observed is None:
                result = textbook.update(x, belief.P, HV, array, weights, y)
            else:
                part = array[observed][:, observed], weights[observed], y[observed]
                result = textbook.update(x, belief.P, HV[observed], *part)
            if result:
                return result[0], Belief(result[1], None), result[2]
        return super().update(x, belief, HV, R, y, observed, inverse)


def _sensor_noise(R: Any, size: int, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """R as an array, and the weights that `textbook.update` takes; None if R is singular."""
    covariance = as_covariance(R, size, name)
    array = _for_blas(covariance.toarray())
    root = None if covariance.singular else cholesky(array)
    return array, None if root is None else 1 / (size * root.diagonal() ** 2)


def _transition(F: Any, size: int, name: str) -> Any:
    operator = as_operator(F, size, size, name)
    if isinstance(operator.matrix, np.ndarray):
        return _for_blas(operator.toarray())
    # A copy, since the memo may outlive this matrix's present entries.
    return as_operator(F.copy(), size, size, name) if sparse.issparse(F) else operator


def _observation(H: Any, size: int, name: str) -> np.ndarray:
    return _for_blas(as_operator(H, None, size, name).toarray())


def _process_noise(Q: Any, size: int, name: str) -> tuple[Covariance, np.ndarray]:
    covariance = as_covariance(Q, size, name)
    return covariance, _for_blas(covariance.toarray())


def _for_blas(array: np.ndarray) -> np.ndarray:
    """A small matrix in Fortran order, for `quick`. A large one is not worth reordering."""
    return np.asfortranarray(array) if array.size <= SMALL**2 else array
