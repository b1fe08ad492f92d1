"""The analysis in square-root form, for the filters, the smoother and static problems alike.

The prior of the coordinates is N(0, A A'), and the residual is y = (H V) alpha + N(0, R).
In the paper's symbols V is P_r, y is r_k, and A A' is the inverse of P_r' C^-1 P_r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reducedkf.core.innovation import (
    ExplicitInnovation,
    Innovation,
    WhitenedInnovation,
    normaliser,
)
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import (
    EPS,
    log_determinant,
    lower_root,
    pseudo_whitener,
    ridge,
    row_squares,
    squared_norm,
)
from reducedkf.linalg.frame import Frame, Shared
from reducedkf.linalg.limit import require_room

Inverse = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Analysis:
    """The posterior N(mean, root root') of the coordinates, and the innovation behind it."""

    mean: np.ndarray
    root: np.ndarray
    innovation: Innovation
    # The mean in units of the prior's root: mean = A weights. None when R is singular.
    weights: np.ndarray | None = None


class Sensors(Shared):
    """H V and R, with the work that does not depend on the prior or on the readings."""

    def __init__(self, images: np.ndarray, R: Covariance) -> None:
        self.images, self.R = images, R

    @cached_property
    def _reduction(self) -> tuple[Frame | None, np.ndarray]:
        white = self.R.whiten(self.images)
        if len(white) <= 4 * white.shape[1]:
            return None, white
        frame = Frame(white)
        return frame, frame.root.T.dot(frame.change)

    def reduce(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """A few readings with unit noise that tell as much as all m do.

        Returns their design and values, and the squared length of the rest of the whitened `y`.
        """
        frame, design = self._reduction
        white = self.R.whiten(y[:, None])[:, 0]
        if frame is None:
            return design, white, 0.0
        coordinates = frame.coordinates(white)
        rest = squared_norm(white - frame.expand(coordinates))
        return design, coordinates.dot(frame.root), rest

    def require_room(self) -> None:
        """Refuse a dense m x m innovation covariance that is over the dense limit."""
        way_out = "With a nonsingular R and the default `inv`, none is needed."
        require_room(self.R.shape, "The innovation covariance", way_out)


def analyse(root: np.ndarray, sensors: Sensors, y: np.ndarray) -> Analysis:
    """The paper's update, with r x r solves only.

    Psi^a = ((H V)' R^-1 (H V) + (A A')^-1)^-1 and alpha = Psi^a (H V)' R^-1 y, solved as a ridge
    regression for A^-1 alpha, so that A may be singular.
    """
    if sensors.R.singular:
        return _analyse_exact(root, sensors, y)
    design, target, rest = sensors.reduce(y)
    design = design.dot(root)
    weights, whitener = ridge(design, target)
    distance = rest + squared_norm(target - design.dot(weights)) + squared_norm(weights)
    innovation = ReducedInnovation(
        y, sensors, root, whitener, distance, rest + squared_norm(target)
    )
    return Analysis(root.dot(weights), root.dot(whitener.T), innovation, weights)


def analyse_with_inverse(
    root: np.ndarray, sensors: Sensors, y: np.ndarray, inverse: Inverse
) -> Analysis:
    """The textbook update, with the user's own function to invert S."""
    sensors.require_room()
    image = sensors.images.dot(root)
    S = image.dot(image.T) + sensors.R.toarray()
    SI = apply_inverse(inverse, S)
    gain = root.dot(image.T).dot(SI)
    posterior = joseph_root(root, image, sensors.R.root, gain)
    return Analysis(gain.dot(y), lower_root(posterior), ExplicitInnovation(y, S, SI, gain))


def apply_inverse(inverse: Inverse, matrix: np.ndarray) -> np.ndarray:
    """The checked result of the user's `inv`."""
    result = require_finite(real_array(inverse(matrix.copy()), "inv's result"), "inv's result")
    if result.size != matrix.size:
        raise ValueError(f"inv must return shape {matrix.shape}, got {result.shape}.")
    return result.reshape(matrix.shape)


def joseph_root(
    root: np.ndarray, image: np.ndarray, noise: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """A wide root of (I - K H) P (I - K H)' + K R K', which holds for any gain K.

    P = root root', image = H root and R = noise noise'.
    """
    return np.concatenate([root - gain.dot(image), gain.dot(noise)], axis=1)


def whiten_jointly(
    image: np.ndarray, noise: np.ndarray, bound: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """A whitener and the log-determinant of image image' + noise noise', which may be singular.

    `bound` is what the image's entries would be if nothing in them had cancelled.
    """
    scale = np.sqrt(row_squares(image if bound is None else bound) + row_squares(noise))
    return pseudo_whitener(np.concatenate([image, noise], axis=1), scale)


def regress(
    root: np.ndarray, image: np.ndarray, noise: np.ndarray, bound: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """W, C and log det S such that the optimal gain is C'W, however ill-conditioned S is.

    The arguments are those of `joseph_root` and `whiten_jointly`.
    """
    whitener, logdet = whiten_jointly(image, noise, bound)
    white = whitener.dot(np.concatenate([image, noise], axis=1))
    cross = white[:, : root.shape[1]].dot(root.T)
    # One refinement: with the optimal gain, what is left is uncorrelated with the readings.
    cross += white.dot(joseph_root(root, image, -noise, cross.T.dot(whitener)).T)
    return whitener, cross, logdet


def _analyse_exact(root: np.ndarray, sensors: Sensors, y: np.ndarray) -> Analysis:
    """The update for a singular R, where some readings are exact."""
    sensors.require_room()
    image, noise = sensors.images.dot(root), sensors.R.root
    whitener, cross, logdet = regress(root, image, noise, np.abs(sensors.images).dot(np.abs(root)))
    S = image.dot(image.T) + sensors.R.toarray()
    innovation = WhitenedInnovation(y, S, whitener, cross, logdet)
    gain = innovation.gain()
    posterior = lower_root(joseph_root(root, image, noise, gain))
    # Rounding must not pass for uncertainty in an entry that is now known exactly.
    posterior[row_squares(posterior) < (64 * EPS) ** 2 * row_squares(root)] = 0.0
    return Analysis(gain.dot(y), posterior, innovation)


class ReducedInnovation(Innovation):
    """S = (H V A)(H V A)' + R, never formed. `whitener` is W with Psi^a = A W'W A'."""

    def __init__(
        self,
        y: np.ndarray,
        sensors: Sensors,
        root: np.ndarray,
        whitener: np.ndarray,
        distance: float,
        noise_distance: float,
    ) -> None:
        self.y, self.sensors = y, sensors
        self._root, self._whitener, self._distance = root, whitener, distance
        self._noise_distance = noise_distance

    def _image(self) -> np.ndarray:
        return self.sensors.images.dot(self._root)

    def _pull(self) -> np.ndarray:
        """R^-1 H V A W', of shape (m, r)."""
        return self.sensors.R.solve(self._image().dot(self._whitener.T))

    def gain(self) -> np.ndarray:
        return self._root.dot(self._whitener.T).dot(self._pull().T)

    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        image = self._image()
        return image.dot(image.T.dot(block)) + self.sensors.R.apply(block)

    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        R = self.sensors.R
        if len(R) <= len(self._root):  # here Woodbury's two terms could cancel altogether
            whitener, _ = whiten_jointly(self._image(), R.root)
            return whitener.T.dot(whitener.dot(block))
        pull = self._pull()
        return R.solve(block) - pull.dot(pull.T.dot(block))

    def variances(self) -> np.ndarray:
        return row_squares(self._image()) + self.sensors.R.diagonal()

    def squared_distance(self) -> float:
        return self._distance

    def response(self) -> float:
        return 1 - self._distance / self._noise_distance if self._noise_distance else 0.0

    def log_normaliser(self) -> float:
        # The determinant lemma.
        return normaliser(self.sensors.R.logdet() - log_determinant(self._whitener), len(self.y))
