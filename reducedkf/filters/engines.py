"""What a filter runs on: dense arrays, or a subspace. It is chosen once, by the constructor.

An engine checks the user's matrices, and supplies the projection and the update that go with its
kind of estimate. It holds caches only.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.core import analysis, dense
from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast, OntoSubspace, Projection
from reducedkf.core.propagate import Matrix, Propagated
from reducedkf.filters.cache import Cache, DenseCache, ReducedCache
from reducedkf.filters.compat.display import ArrayDisplay, LightDisplay, Shown
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.frame import FULL_SPACE, Frame
from reducedkf.linalg.operators import as_operator
from reducedkf.pickles import Versioned
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import CovarianceLike, MatrixLike


class Engine(Versioned, ABC):
    """The parts of a step. `display` turns estimates into what users see."""

    subspace: Subspace | MovingSubspace | None = None
    grid: Grid | None = None
    basis: Frame = FULL_SPACE
    cache: Cache
    display: ArrayDisplay | LightDisplay

    @abstractmethod
    def estimate(self, x: np.ndarray, shown: Shown) -> Gaussian:
        """The estimate that a checked x and P stand for."""

    @abstractmethod
    def projection(self, Q: CovarianceLike, size: int) -> Projection:
        """The projection, prepared for Q."""

    def rank(self, size: int) -> int:
        """The number of coordinates that a state of `size` entries has."""
        return size if self.subspace is None else self.subspace.rank

    def transition(self, F: MatrixLike, size: int) -> Matrix:
        """F, checked."""
        return as_operator(F, size, size, "F")

    def observation(self, H: MatrixLike, size: int, name: str = "H") -> Matrix:
        """H, checked."""
        return as_operator(H, None, size, name)

    def noise(self, R: CovarianceLike, size: int) -> Covariance:
        """R, checked."""
        return self.cache.R.get(R, size, "R")

    def confined(self, state: Gaussian) -> Gaussian:
        """The nearest estimate that an update can start from."""
        return state

    def update(
        self, prior: Gaussian, seen: Propagated, readings: Readings
    ) -> tuple[Gaussian, Innovation]:
        """The estimate after the readings, and their innovation."""
        return analysis.update(prior, seen, readings, self.cache.sensors)

    def columns(self, state: Gaussian) -> np.ndarray | None:
        """The vectors to which the coordinates that users see refer. None for the full space."""
        return None

    def reviewed(self, posterior: Gaussian, innovation: Innovation) -> Gaussian:
        """An update's estimate, with whatever its innovation bears on the next forecast."""
        return posterior

    def retraced(self, state: Gaussian, next_P: object) -> Forecast | None:
        """The forecast from a step of an earlier run, if the next step's P remembers it."""
        return None

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        type(self).__init__(self, **arguments)


class DenseEngine(Engine):
    """The textbook filter, whose P is an array."""

    cache: DenseCache

    def __init__(self, subspace: None = None) -> None:
        self.cache, self.display = DenseCache(), ArrayDisplay(FULL_SPACE)

    def __getstate__(self) -> dict[str, Any]:
        return {"subspace": None}

    def estimate(self, x: np.ndarray, shown: Shown) -> Gaussian:
        return DenseGaussian(x, shown.P, shown.root)

    def transition(self, F: MatrixLike, size: int) -> Matrix:
        return self.cache.F.get(F, size, "F")

    def observation(self, H: MatrixLike, size: int, name: str = "H") -> Matrix:
        if isinstance(H, LinearOperator):  # only a product with x shows if it is linear there
            return as_operator(H, None, size, name)
        return self.cache.H.get(H, size, name)

    def projection(self, Q: CovarianceLike, size: int) -> dense.NoProjection:
        return self.cache.Q.get(Q, size, "Q")

    def update(
        self, prior: Gaussian, seen: Propagated, readings: Readings
    ) -> tuple[Gaussian, Innovation]:
        result = None
        if isinstance(prior, DenseGaussian) and prior.kept_root is None:
            result = dense.update(prior, seen, readings, self.cache.dense_noise(readings.noise))
        return result or super().update(prior, seen, readings)


class ReducedEngine(Engine):
    """The paper's filter, whose P is V A A' V' for a subspace's vectors V."""

    subspace: Subspace
    cache: ReducedCache

    def __init__(self, subspace: Subspace, projection: str, center: str) -> None:
        self.subspace, self.basis = subspace, subspace._frame
        self.grid = subspace.grid
        self.cache = ReducedCache(self.basis)
        # At r = d, arrays cost no more than the r x r ones behind them.
        self.display = (ArrayDisplay if self.basis.complete else LightDisplay)(self.basis)
        self._kind, self._center = projection, center
        self._fixed_centre = subspace.mean if center == "fixed" else None

    def __getstate__(self) -> dict[str, Any]:
        return {"subspace": self.subspace, "projection": self._kind, "center": self._center}

    def estimate(self, x: np.ndarray, shown: Shown) -> Gaussian:
        return Gaussian(x, self.basis, shown.root)

    def projection(self, Q: CovarianceLike, size: int) -> OntoSubspace:
        return self.cache.projection(self._kind, Q, self._fixed_centre)

    def columns(self, state: Gaussian) -> np.ndarray:
        return self.subspace.basis

    def confined(self, state: Gaussian) -> Gaussian:
        if self._fixed_centre is None or self.basis.complete:
            return state
        return state.with_mean(self.basis.nearest(state.mean, self._fixed_centre))
