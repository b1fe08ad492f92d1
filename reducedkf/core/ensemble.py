"""The algebra of ensembles: where members go, and the full-space stochastic update."""

import numpy as np

from reducedkf.core.analysis import Inverse, apply_inverse, joseph_root, regress
from reducedkf.core.innovation import ExplicitInnovation, Innovation, WhitenedInnovation
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.limit import require_room
from reducedkf.linalg.memo import random_weights


def anomalies(members: np.ndarray) -> np.ndarray:
    """The (d, N) root of the sample covariance of (N, d) members."""
    return (members - members.mean(axis=0)).T / np.sqrt(max(len(members) - 1, 1))


def principal_axes(frame: Frame, root: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The root of the same covariance whose columns are its eigenvectors, the longest first.

    Each points to the side of `reference`, so that no sign depends on the choice of basis.
    """
    _, _, rotation = np.linalg.svd(frame.root.T.dot(root))
    axes = root.dot(rotation.T)
    return axes * np.where(reference.dot(axes) < 0, -1.0, 1.0)


def sign_reference(frame: Frame) -> np.ndarray:
    """V'g for a fixed random state g."""
    return random_weights(len(frame.vectors)).dot(frame.vectors)


def stochastic_update(
    members: np.ndarray,
    residuals: np.ndarray,
    R: Covariance,
    noise: np.ndarray,
    tapers: tuple[np.ndarray, np.ndarray] | None,
    inverse: Inverse | None,
) -> tuple[np.ndarray, np.ndarray, Innovation]:
    """The textbook EnKF update: x_i + K (z + e_i - h(x_i)), with K from sample covariances.

    `residuals` (N, m) are z - h(x_i) and `noise` (N, m) the draws e_i. `tapers` multiply the
    state-sensor and the sensor-sensor covariance entry by entry. Returns the new members, a root
    of the covariance that they have on average, and the innovation.
    """
    require_room(R.shape, "The innovation covariance", "Give the filter a subspace.")
    root, image, y = anomalies(members), -anomalies(residuals), residuals.mean(axis=0)
    innovation: Innovation
    if inverse is None and tapers is None:
        whitener, cross, logdet = regress(root, image, R.root)
        innovation = WhitenedInnovation(
            y, image.dot(image.T) + R.toarray(), whitener, cross, logdet
        )
    else:
        across, among = tapers or (1.0, 1.0)
        S = among * image.dot(image.T) + R.toarray()
        SI = apply_inverse(inverse or np.linalg.inv, S)
        innovation = ExplicitInnovation(y, S, SI, (across * root.dot(image.T)).dot(SI))
    gain = innovation.gain()
    updated = members + (residuals + noise).dot(gain.T)
    return updated, joseph_root(root, image, R.root, gain), innovation
