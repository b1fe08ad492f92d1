"""The matrices that a filter shows: arrays as in filterpy, or light objects below full rank."""

import contextlib
from typing import Any

import numpy as np

from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.filters.compat.editable import EditableMatrix
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.fingerprint import LARGE, covariance_fingerprint, still_holds
from reducedkf.linalg.frame import Frame, IdentityFrame
from reducedkf.linalg.limit import require_memory, require_room
from reducedkf.linalg.projected import ProjectedCovariance, SubspaceMap
from reducedkf.linalg.sequence import MatrixSequence
from reducedkf.linalg.structured import StructuredMatrix
from reducedkf.pickles import Versioned

_LOW_RANK = (
    "Give the filter a low-rank subspace=. MovingSubspace(rank) needs no snapshots: with rank N "
    "and a taper, it makes an ensemble filter the LETKF."
)
SHORTER_RUN = "Call predict and update in a loop and keep only what you need, or run it in pieces."


class Shown(Versioned):
    """A checked covariance: the object `P` that users see and may edit, and what is known of it.

    `key` is P's fingerprint, which reveals such an edit. `root` is a square root in the basis's
    coordinates. It holds more digits than P, and is None where P will do.
    """

    __slots__ = ("P", "key", "root")

    def __init__(self, P: Any, root: Any) -> None:
        self.P, self.root = P, root
        if type(P) is ProjectedCovariance:  # an edit replaces its root, so it needs no key
            self.key = None
        elif type(P) is np.ndarray and P.size < LARGE:
            self.key = P.tobytes()
        else:
            self.key = covariance_fingerprint(P)

    def copy(self) -> "Shown":
        """The same covariance, with a P that can be edited apart."""
        return Shown(self.P.copy(), self.root)

    def is_unedited(self) -> bool:
        """Whether an array P still holds what it held."""
        if isinstance(self.key, bytes):
            return still_holds(self.P, self.key)
        return covariance_fingerprint(self.P) == self.key


class ArrayDisplay:
    """Plain arrays."""

    def __init__(self, basis: Frame) -> None:
        self._basis = basis

    def default(self, shape: tuple[int, int], scale: float) -> np.ndarray:
        """A new, editable matrix: `scale` times the identity."""
        require_room(shape, "A matrix of the filter", _LOW_RANK)
        return scale * np.eye(*shape)

    def accept(self, P: Any, size: int) -> Any:
        """What `kf.P` holds after an assignment. A bad value waits for the next step's error."""
        if not (isinstance(P, np.ndarray) and P.ndim == 2):
            with contextlib.suppress(TypeError, ValueError):
                return as_covariance(P, size, "P").toarray()
        return P

    def read(self, P: Any, last: Shown | None, size: int) -> Shown:
        """`kf.P`, checked. That is `last`, unless P was replaced or edited since."""
        if last is not None and P is last.P and len(P) == size and last.is_unedited():
            return last
        covariance = as_covariance(P, size, "P")
        plain = type(P) is np.ndarray and P.dtype == float and P.ndim == 2
        if isinstance(self._basis, IdentityFrame):
            root = covariance.root if covariance.singular else None
        else:
            root = covariance.project(self._basis)
        return Shown(P if plain else covariance.toarray(), root)

    def show(self, state: Gaussian) -> Shown:
        """The covariance of an estimate."""
        if isinstance(state, DenseGaussian):
            return Shown(state.covariance, state.kept_root)
        factor = state.basis.expand(state.root)
        return Shown(factor.dot(factor.T), state.root)

    def gain(self, core: np.ndarray, forecast: Forecast) -> np.ndarray:
        """The d x d smoother's gain of a forecast, which acts on coordinates as `core` does."""
        if isinstance(self._basis, IdentityFrame):
            return core
        return SubspaceMap(self._basis, core).toarray()

    def require_room_for_run(self, steps: int, size: int, histories: int) -> None:
        """Refuse a run that cannot hold its means and this many `history` results."""
        cheap_ways = f"{_LOW_RANK} {SHORTER_RUN}"
        peak = steps * size * (2 + histories * size)
        require_memory((steps, size, size), "A run's covariances", cheap_ways, peak=peak)

    def history(self, steps: int, size: int) -> np.ndarray:
        """A d x d matrix of zeros for each step, to be replaced through `store`."""
        return np.zeros((steps, size, size))

    def store(self, history: Any, step: int, matrix: Any) -> None:
        """Put a copy of `matrix` into a `history`."""
        history[step] = matrix


class LightDisplay:
    """Objects that act like arrays and hold r x r numbers. The methods are `ArrayDisplay`'s."""

    def __init__(self, basis: Frame) -> None:
        self._basis = basis

    def default(self, shape: tuple[int, int], scale: float) -> EditableMatrix:
        return EditableMatrix(shape, scale)

    def accept(self, P: Any, size: int) -> ProjectedCovariance:
        if isinstance(P, ProjectedCovariance) and P.frame is self._basis:
            return P
        return ProjectedCovariance(self._basis, source=P)

    def read(self, P: Any, last: Shown | None, size: int) -> Shown:
        if last is not None and P is last.P and P.root is last.root:
            return last
        P = self.accept(P, size)
        return Shown(P, P.root)

    def show(self, state: Gaussian) -> Shown:
        root = state.root
        return Shown(ProjectedCovariance(state.basis, root), root)

    def gain(self, core: np.ndarray, forecast: Forecast) -> StructuredMatrix:
        return SubspaceMap(self._basis, core)

    def require_room_for_run(self, steps: int, size: int, histories: int) -> None:
        peak = steps * (2 * size + histories * self._basis.root.size)
        require_memory((steps, size), "A run's means", SHORTER_RUN, peak=peak)

    def history(self, steps: int, size: int) -> MatrixSequence:
        zero = SubspaceMap(self._basis, np.zeros(self._basis.root.shape))
        return MatrixSequence([zero] * steps, (size, size))

    def store(self, history: Any, step: int, matrix: Any) -> None:
        history._replace(step, matrix.copy())
