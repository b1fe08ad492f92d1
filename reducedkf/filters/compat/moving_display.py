"""The matrices that a filter with a moving subspace shows. Each has a basis of its own."""

from typing import Any

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.moving import Experience, MovingBasis, as_moving
from reducedkf.core.projection import Forecast
from reducedkf.filters.compat.display import SHORTER_RUN, LightDisplay, Shown
from reducedkf.filters.compat.editable import EditableMatrix
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.leading import factor_with_variances
from reducedkf.linalg.limit import require_memory
from reducedkf.linalg.projected import ProjectedCovariance
from reducedkf.linalg.sequence import MatrixSequence
from reducedkf.linalg.structured import StructuredMatrix


class MovingCovariance(ProjectedCovariance):
    """A covariance of a given rank. One that is assigned to it brings its own basis."""

    def __init__(self, frame: Frame, root: Any = None, source: Any = None) -> None:
        self._frame, self.shape = frame, (len(frame.vectors),) * 2
        self._root, self._source, self._seen = root, source, None

    @property
    def frame(self) -> Frame:  # type: ignore[override]
        """The basis."""
        if self._source is not None:
            self._follow_source()
        return self._frame

    def copy(self) -> "MovingCovariance":
        return MovingCovariance(self.frame, self.root)

    def _take(self, covariance: Covariance) -> None:
        rank = self._frame.vectors.shape[1]
        self._frame, self._root = MovingBasis(factor_with_variances(covariance, rank)), np.eye(rank)

    def __repr__(self) -> str:
        return f"<MovingCovariance of shape {self.shape}, rank {self._frame.vectors.shape[1]}>"


class MovingShown(Shown):
    """P, with the `basis` that it had when it was checked, and the filter's `experience`."""

    __slots__ = ("basis", "experience")

    def __init__(self, P: MovingCovariance, experience: Experience) -> None:
        self.P, self.root, self.key = P, P.root, None
        self.basis, self.experience = P.frame, experience

    def copy(self) -> "MovingShown":
        return MovingShown(self.P.copy(), self.experience)


class MovingGain(StructuredMatrix):
    """The smoother's gain: from coordinates in a `later` basis, by `core`, to an `earlier` one."""

    def __init__(self, earlier: Frame, core: np.ndarray, later: Frame) -> None:
        self.earlier, self.core, self.later = earlier, core, later
        self.shape = (len(later.vectors),) * 2

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.earlier.expand(self.core.dot(self.later.coordinates(block)))

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        products = self.core.T.dot(self.earlier.vectors.T.dot(block))
        return MovingBasis(self.later.vectors).dual().dot(products)


class MovingDisplay(LightDisplay):
    """Objects that act like arrays and hold d x r numbers. Its own basis only gives that shape."""

    def accept(self, P: Any, size: int) -> MovingCovariance:
        if isinstance(P, MovingCovariance) and P.frame.vectors.shape == self._basis.vectors.shape:
            return P
        return MovingCovariance(self._basis, source=P)

    def read(self, P: Any, last: Shown | None, size: int) -> Shown:
        P = self.accept(P, size)
        if not isinstance(last, MovingShown):
            return MovingShown(P, Experience())
        if P is last.P and P.root is last.root:
            return last
        # What is known of the model outlives a new P. The ties to earlier states outlive a scaling
        # alone: after a return to P_prior, say, they would count the latest readings twice.
        is_scaled = P.frame is last.basis and _are_proportional(P.root, last.root)
        return MovingShown(P, last.experience if is_scaled else last.experience.without_earlier())

    def show(self, state: Gaussian) -> Shown:
        return MovingShown(MovingCovariance(state.basis, state.root), as_moving(state).experience)

    def gain(self, core: np.ndarray, forecast: Forecast) -> MovingGain:
        return MovingGain(forecast.moved.source.basis, core, forecast.basis)

    def require_room_for_run(self, steps: int, size: int, histories: int) -> None:
        shape = (steps, *self._basis.vectors.shape)
        peak = steps * 2 * (2 * size + self._basis.vectors.size)
        require_memory(shape, "A run's factors", SHORTER_RUN, peak=peak)

    def history(self, steps: int, size: int) -> MatrixSequence:
        return MatrixSequence([EditableMatrix((size, size), 0.0)] * steps, (size, size))


def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    sizes = np.linalg.norm(first), np.linalg.norm(second)
    return np.allclose(sizes[1] * first, sizes[0] * second, rtol=1e-12, atol=0)
