"""Steps that invert S outright: with the user's own `inv`, a taper, or correlated noise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.analysis import Readings, require_room_for_innovation
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import ExplicitInnovation, Innovation
from reducedkf.core.propagate import Propagated, whole
from reducedkf.core.regression import joseph_root
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import lower_root

Inverse = Callable[[np.ndarray], ArrayLike]
# What multiplies the state-sensor and the sensor-sensor covariance, entry by entry.
Tapers = tuple[np.ndarray | float, np.ndarray | float]


def explicit_innovation(
    inv: Inverse, tapers: Tapers, root: np.ndarray, image: np.ndarray, R: Covariance, y: np.ndarray
) -> Innovation:
    """The innovation with the gain P H' inv(S), for P = root root' and image = H root."""
    across, among = tapers
    S = among * image.dot(image.T) + R.toarray()
    SI = _inverted(inv, S)
    return ExplicitInnovation(y, S, SI, (across * root.dot(image.T)).dot(SI))


def update(
    inv: Inverse, prior: Gaussian, seen: Propagated, readings: Readings
) -> tuple[Gaussian, Innovation]:
    """The textbook update in Joseph's form, which holds whatever `inv` makes of the gain."""
    R, root, y = readings.reported_noise(), prior.root, readings.residual(seen)
    require_room_for_innovation(R)
    image = readings.reported(whole(seen.images)).dot(root)
    innovation = explicit_innovation(inv, (1.0, 1.0), root, image, R, y)
    gain = innovation.gain()
    posterior = lower_root(joseph_root(root, image, R.root, gain))
    return prior.corrected(gain.dot(y), posterior), innovation


def update_correlated(
    inv: Inverse, M: np.ndarray, prior: Gaussian, seen: Propagated, readings: Readings
) -> tuple[Gaussian, Innovation]:
    """The update when the prior's error and the sensors' noise have the cross-covariance M."""
    H, M = readings.reported(whole(seen.images)), prior.basis.coordinates(readings.reported(M.T).T)
    root, y = prior.root, readings.residual(seen)
    P = root.dot(root.T)
    cross = P.dot(H.T) + M
    S = H.dot(cross) + M.T.dot(H.T) + readings.reported_noise().toarray()
    SI = _inverted(inv, S)
    gain = cross.dot(SI)
    P -= gain.dot(cross.T)
    posterior = as_covariance((P + P.T) / 2, len(P), "With this M, the updated P")
    return prior.corrected(gain.dot(y), posterior.root), ExplicitInnovation(y, S, SI, gain)


def smoother_gain(
    inv: Inverse, root: np.ndarray, image: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The textbook backward gain."""
    return root.dot(image.T).dot(_inverted(inv, image.dot(image.T) + noise.dot(noise.T)))


def _inverted(inv: Inverse, matrix: np.ndarray) -> np.ndarray:
    result = require_finite(real_array(inv(matrix.copy()), "inv's result"), "inv's result")
    if result.size != matrix.size:
        raise ValueError(f"inv must return shape {matrix.shape}, got {result.shape}.")
    return result.reshape(matrix.shape)
