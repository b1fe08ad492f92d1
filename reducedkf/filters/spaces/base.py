"""The interface between the filters and the algebra, with the parts that all spaces share."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from reducedkf.core.analysis import Analysis, Inverse, Sensors, analyse, analyse_with_inverse
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.limit import require_room
from reducedkf.linalg.memo import LARGE, Memo, Same, Watch, covariance_fingerprint, fingerprint


class Belief:
    """A checked covariance: the object `P` that users see, and what is known about it.

    `key` is P's fingerprint, which reveals later edits. `root` is a square root in the space's
    coordinates. It holds more digits than P, and is None where P will do.
    """

    __slots__ = ("P", "key", "root")

    def __init__(self, P: Any, root: Any) -> None:
        self.P, self.root = P, root
        small = type(P) is np.ndarray and P.size < LARGE
        self.key = P.tobytes() if small else covariance_fingerprint(P)

    def copy(self) -> "Belief":
        """The same belief, with a P that can be edited apart."""
        return Belief(self.P.copy(), self.root)


class Motion:
    """What the model did to the mean, and to a root A of the covariance.

    The forecast's factor B is ``images @ mix``; each space chooses their form. `findings` is the
    space's cache for these images. `carried` are roots that join the forecast unchanged.
    """

    __slots__ = ("carried", "findings", "images", "mean", "mix")

    def __init__(
        self, mean: np.ndarray, images: Any, mix: Any, findings: Any = None, carried: Any = ()
    ) -> None:
        self.mean, self.images, self.mix = mean, images, mix
        self.findings, self.carried = findings, carried


class Space(ABC):
    """Steps on flat states and beliefs. No method changes its arguments.

    A space holds caches only, and no result depends on what they contain. The methods that are
    written out here keep P as a plain array.
    """

    frame: Frame

    def __init__(self) -> None:
        self._R, self._sensors = Watch(as_covariance, covariance_fingerprint), Memo()

    # What users see.

    def default(self, shape: tuple[int, int], scale: float) -> Any:
        """A new, editable matrix: `scale` times the identity."""
        require_room(shape, "A matrix of the filter", "Give the filter a low-rank subspace=.")
        return scale * np.eye(*shape)

    def accept(self, P: Any, size: int) -> Any:
        """What `kf.P` holds after an assignment. A bad value waits for the next step's error."""
        if not (isinstance(P, np.ndarray) and P.ndim == 2):
            with contextlib.suppress(TypeError, ValueError):
                return as_covariance(P, size, "P").toarray()
        return P

    def read(self, P: Any, last: Belief | None, size: int) -> Belief:
        """The belief that `kf.P` stands for: `last`, unless P was replaced or edited since."""
        if last is not None and P is last.P and len(P) == size:
            key = P.tobytes() if P.size < LARGE else covariance_fingerprint(P)
            if key == last.key:
                return last
        covariance = as_covariance(P, size, "P")
        plain = type(P) is np.ndarray and P.dtype == float and P.ndim == 2
        return Belief(P if plain else covariance.toarray(), self._root_of(covariance))

    def history(self, steps: int, size: int) -> Any:
        """Room for a d x d matrix at each step, to be filled by index and then sealed."""
        return np.zeros((steps, size, size))

    def seal(self, history: Any, size: int) -> Any:
        """A filled `history`, as users get it."""
        return history

    @abstractmethod
    def _root_of(self, covariance: Covariance) -> np.ndarray | None:
        """The belief's root for a covariance that came from the user."""

    @abstractmethod
    def publish(self, root: np.ndarray) -> Belief:
        """The belief with this root in coordinates."""

    @abstractmethod
    def lift(self, core: np.ndarray) -> Any:
        """The d x d matrix that acts on states as `core` does on coordinates."""

    # Linearisation.

    @abstractmethod
    def root(self, belief: Belief) -> np.ndarray:
        """A with P = V A A' V'."""

    @abstractmethod
    def axes(self, size: int) -> np.ndarray:
        """V, the (d, r) vectors of the coordinates."""

    @abstractmethod
    def spread(self, belief: Belief) -> np.ndarray | float:
        """A cheap measure of the standard deviations, to size finite differences."""

    @abstractmethod
    def transition(self, F: Any, size: int) -> Any:
        """F, checked, as something with `dot`."""

    @abstractmethod
    def observation(self, H: Any, size: int, name: str = "H") -> Any:
        """H, checked, as something with `dot` and `shape`."""

    @abstractmethod
    def restrict(self, H: Any) -> np.ndarray:
        """H V for a checked H."""

    @abstractmethod
    def move(self, mean: np.ndarray, belief: Belief, F: Any, fade: float) -> Motion:
        """The motion under a checked F, with the covariance's root scaled by `fade`."""

    @abstractmethod
    def directions(self, belief: Belief) -> tuple[np.ndarray, Any]:
        """The columns to hand to a tangent, and the `mix` that goes with their images."""

    @abstractmethod
    def moved(self, mean: np.ndarray, images: np.ndarray, mix: Any, *carried: np.ndarray) -> Motion:
        """The motion with these (d, k) images. A `mix` of None is the identity."""

    # Steps.

    @abstractmethod
    def joint(self, motion: Motion, Q: Any, center: np.ndarray) -> Forecast:
        """The forecast in coordinates around `center`, jointly with the state that it came from."""

    @abstractmethod
    def predict(self, motion: Motion, belief: Belief, Q: Any) -> tuple[np.ndarray, Belief]:
        """The forecast's mean and covariance."""

    def forecast_mean(self, motion: Motion, Q: Any) -> np.ndarray:
        """The forecast's mean alone."""
        return motion.mean

    def anchor(self, x: np.ndarray) -> np.ndarray:
        """The nearest state to x that this space can hold."""
        return x

    def noise(self, R: Any, size: int, observed: np.ndarray | None) -> Covariance:
        """R, checked, for the `observed` ones among `size` sensors."""
        covariance = self._R.get(R, size, "R")
        return covariance if observed is None else covariance.subset(observed)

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
        """The analysis of the (m,) residual y. `observed` lists the sensors that reported."""
        noise = self.noise(R, len(y), None)
        key = Same(HV), Same(noise), observed is None or fingerprint(observed)
        sensors = self._sensors.get(key, _sensors, HV, noise, observed)
        root, y = self.root(belief), y if observed is None else y[observed]
        if inverse is None:
            return self.conclude(x, analyse(root, sensors, y))
        return self.conclude(x, analyse_with_inverse(root, sensors, y, inverse))

    def conclude(self, x: np.ndarray, analysis: Analysis) -> tuple[np.ndarray, Belief, Innovation]:
        """The state, belief and innovation after an analysis in coordinates around x."""
        return (
            x + self.frame.expand(analysis.mean),
            self.publish(analysis.root),
            analysis.innovation,
        )


def _sensors(HV: np.ndarray, R: Covariance, observed: np.ndarray | None) -> Sensors:
    return Sensors(HV, R) if observed is None else Sensors(HV[observed], R.subset(observed))
