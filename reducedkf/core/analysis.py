"""Step 5 of the paper's algorithms, in square-root form: condition an estimate on readings.

The prior of the coordinates is N(0, A A'), and the residual is y = (H V) alpha + N(0, R).
In the paper's symbols V is P_r, y is r_k, and A A' is the inverse of P_r' C^-1 P_r.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reducedkf import compiled
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation, WhitenedInnovation, normaliser
from reducedkf.core.propagate import Images, Propagated, whole
from reducedkf.core.regression import joseph_root, regress, whiten_jointly
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import (
    EPS,
    SMALL,
    log_determinant,
    lower_root,
    ridge,
    row_squares,
    squared_norm,
)
from reducedkf.linalg.frame import Frame, Shared
from reducedkf.linalg.limit import require_room

# A sensor is sharp if the variance of its prediction is this many times that of its noise.
_SHARP = 1e8
_MOST_IN_FULL = 300


class Readings(NamedTuple):
    """One step's (m,) `values`, with their `noise` R. `present` lists those that are no gap."""

    values: np.ndarray
    present: np.ndarray | None  # None for all
    noise: Covariance

    def reported(self, rows: np.ndarray) -> np.ndarray:
        """Of an array with a row for each sensor, the rows of those that reported."""
        return rows if self.present is None else rows[self.present]

    def reported_noise(self) -> Covariance:
        """R for the sensors that reported."""
        return self.noise if self.present is None else self.noise.subset(self.present)

    def residual(self, seen: Propagated) -> np.ndarray:
        """y, the readings less their prediction, for the sensors that reported."""
        return self.reported(self.values - seen.mean)


Update = Callable[[Gaussian, Propagated, Readings], tuple[Gaussian, Innovation]]


class Sensors:
    """H V and R, and a few sensors with unit noise that tell as much as all m do.

    `design` is the H V of those few. Nothing here depends on the prior or on the readings.
    """

    def __init__(self, images: np.ndarray, R: Covariance) -> None:
        self.images, self.R = images, R
        self.design = white = images if R.singular else R.whiten(images)
        uniform = R.uniform if isinstance(R, DiagonalCovariance) else None
        self._deviation = math.sqrt(uniform or 0.0)  # that of every sensor, if they share one
        self._frame = None
        if len(white) > 4 * white.shape[1] and not R.singular:
            self._frame = Frame(white)
            self.design = self._frame.root.T.dot(self._frame.change)
        # The compiled update starts from this, so that a step takes no O(m r^2) product.
        self.gram = self.design.T.dot(self.design) if white.shape[1] <= SMALL else None

    @classmethod
    def of(cls, images: Images, readings: Readings) -> "Sensors":
        """Those that reported."""
        return cls(readings.reported(whole(images)), readings.reported_noise())

    def reduce(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """What the few sensors read, and the squared length of the rest of the whitened `y`."""
        white = y / self._deviation if self._deviation else self.R.whiten(y[:, None])[:, 0]
        if self._frame is None:
            return white, 0.0
        coordinates = self._frame.coordinates(white)
        rest = squared_norm(white - self._frame.expand(coordinates))
        return coordinates.dot(self._frame.root), rest


def update(
    prior: Gaussian,
    seen: Propagated,
    readings: Readings,
    prepare: Callable[[Images, Readings], Sensors] = Sensors.of,
) -> tuple[Gaussian, Innovation]:
    """The paper's update, with r x r solves only.

    Psi^a = ((H V)' R^-1 (H V) + (A A')^-1)^-1 and alpha^a = Psi^a (H V)' R^-1 y.
    """
    root, sensors, y = prior.root, prepare(seen.images, readings), readings.residual(seen)
    if sensors.R.singular:
        return _update_exactly(prior, root, sensors, y)
    innovation = RidgeInnovation(root, sensors, y)
    return innovation.posterior(prior), innovation


class RidgeInnovation(Shared, Innovation):
    """The residual y ~ N(0, S), where S = (H V A)(H V A)' + R is never formed.

    It solves a ridge regression for the `weights` A^-1 alpha^a, so that A may be singular.
    """

    def __init__(self, root: np.ndarray, sensors: Sensors, y: np.ndarray) -> None:
        self.y, self.sensors, self._root = y, sensors, root
        target, rest = sensors.reduce(y)
        solution = _regress_readings(root, sensors, target)
        self.weights, self._posterior_root, self._whitener, distance, noise_distance = solution
        self._distance, self._noise_distance = rest + distance, rest + noise_distance

    def __getstate__(self) -> dict[str, Any]:
        return {"root": self._root, "images": self.sensors.images, "R": self.sensors.R, "y": self.y}

    def __setstate__(self, state: dict[str, Any]) -> None:
        sensors = Sensors(state["images"], state["R"])
        RidgeInnovation.__init__(self, state["root"], sensors, state["y"])

    def posterior(self, prior: Gaussian) -> Gaussian:
        """The estimate after the readings, from the one whose root this was given."""
        return prior.corrected(self._root.dot(self.weights), self._posterior_root)

    def posterior_root(self) -> np.ndarray:
        """A root of Psi^a."""
        return self._posterior_root

    def gain(self) -> np.ndarray:
        if (full := self._in_full_if_sharp()) is not None:
            return full.gain()
        return self.posterior_root().dot(self._weighted_image().T)

    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        image = self._image()
        return image.dot(image.T.dot(block)) + self.sensors.R.apply(block)

    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        R = self.sensors.R
        if len(R) <= len(self._root):  # here Woodbury's two terms could cancel altogether
            whitener, _ = whiten_jointly(self._image(), R.root)
            return whitener.T.dot(whitener.dot(block))
        if (full := self._in_full_if_sharp()) is not None:
            return full.precision_dot(block)
        weighted = self._weighted_image()
        return R.solve(block) - weighted.dot(weighted.T.dot(block))

    def variances(self) -> np.ndarray:
        return self.predicted_variances() + self.sensors.R.diagonal()

    def predicted_variances(self) -> np.ndarray:
        return row_squares(self._image())

    def squared_distance(self) -> float:
        return self._distance

    def response(self) -> float:
        return 1 - self._distance / self._noise_distance if self._noise_distance else 0.0

    def log_normaliser(self) -> float:
        # The determinant lemma.
        return normaliser(self.sensors.R.logdet() - log_determinant(self._whitener), len(self.y))

    def _in_full_if_sharp(self) -> Innovation | None:
        """The same with S held in full, if a tiny R would cost K and S^-1 their digits."""
        R = self.sensors.R
        if len(R) > _MOST_IN_FULL or not (self.predicted_variances() > _SHARP * R.diagonal()).any():
            return None
        return dense_innovation(self._root, self._image(), R, self.y)

    def _image(self) -> np.ndarray:
        return self.sensors.images.dot(self._root)

    def _weighted_image(self) -> np.ndarray:
        """R^-1 H V A W', of shape (m, r)."""
        return self.sensors.R.solve(self._image().dot(self._whitener.T))


def _regress_readings(
    root: np.ndarray, sensors: Sensors, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    """For sensors with unit noise: the weights, A W', W, y'S^-1 y and y'y. Psi^a is A W'W A'."""
    design, kernels = sensors.design, compiled.kernels
    if kernels and (solution := kernels.regress_readings(root, design, sensors.gram, target)):
        return solution
    seen = design.dot(root)
    weights, whitener = ridge(seen, target)
    distance = squared_norm(target - seen.dot(weights)) + squared_norm(weights)
    return weights, root.dot(whitener.T), whitener, distance, squared_norm(target)


def dense_innovation(
    root: np.ndarray,
    image: np.ndarray,
    R: Covariance,
    y: np.ndarray,
    bound: np.ndarray | None = None,
) -> Innovation:
    """The innovation with S = image image' + R held in full. S may be singular."""
    whitener, cross, logdet = regress(root, image, R.root, bound)
    return WhitenedInnovation(y, image.dot(image.T) + R.toarray(), whitener, cross, logdet)


def require_room_for_innovation(R: Covariance) -> None:
    """Refuse a dense m x m innovation covariance that is over the dense limit."""
    way_out = "With a nonsingular R and the default `inv`, none is needed."
    require_room(R.shape, "The innovation covariance", way_out)


def _update_exactly(
    prior: Gaussian, root: np.ndarray, sensors: Sensors, y: np.ndarray
) -> tuple[Gaussian, Innovation]:
    """The update for a singular R, where some readings are exact."""
    require_room_for_innovation(sensors.R)
    image, bound = sensors.images.dot(root), np.abs(sensors.images).dot(np.abs(root))
    innovation = dense_innovation(root, image, sensors.R, y, bound)
    gain = innovation.gain()
    posterior = lower_root(joseph_root(root, image, sensors.R.root, gain))
    # Rounding must not pass for uncertainty in an entry that is now known exactly.
    posterior[row_squares(posterior) < (64 * EPS) ** 2 * row_squares(root)] = 0.0
    return prior.corrected(gain.dot(y), posterior), innovation
