"""The algebra of ensembles: where members go, and the textbook filter's stochastic update."""

import math
from collections.abc import Callable

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.regression import joseph_root
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.fingerprint import random_weights
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.limit import require_room

# From a root of P, its image under H, R and the residual, to the innovation and its gain.
InnovationRule = Callable[[np.ndarray, np.ndarray, Covariance, np.ndarray], Innovation]


def average(members: np.ndarray) -> np.ndarray:
    """The mean of (N, d) members, without the overhead of NumPy's own."""
    return np.add.reduce(members, dtype=float) / len(members)


def anomalies(members: np.ndarray) -> np.ndarray:
    """The (d, N) root of the sample covariance of (N, d) members."""
    return (members - average(members)).T / math.sqrt(max(len(members) - 1, 1))


def inflated(members: np.ndarray, factor: float) -> np.ndarray:
    """The (N, d) members, `factor` times as far from their mean."""
    return members if factor == 1 else members + (factor - 1) * (members - average(members))


def principal_axes(state: Gaussian, reference: np.ndarray) -> np.ndarray:
    """The root of the same covariance whose columns are its eigenvectors, the longest first.

    Each points to the side of `reference`, so that no sign depends on the choice of basis.
    """
    _, _, rotation = np.linalg.svd(state.basis.root.T.dot(state.root))
    axes = state.root.dot(rotation.T)
    return axes * np.where(reference.dot(axes) < 0, -1.0, 1.0)


def sign_reference(basis: Frame) -> np.ndarray:
    """V'g for a fixed random state g."""
    return random_weights(len(basis.vectors)).dot(basis.vectors)


def stochastic_update(
    members: np.ndarray,
    residuals: np.ndarray,
    R: Covariance,
    noise: np.ndarray,
    rule: InnovationRule,
) -> tuple[np.ndarray, np.ndarray, Innovation]:
    """The textbook EnKF update: x_i + K (z + e_i - h(x_i)), with K from sample covariances.

    `residuals` (N, m) are z - h(x_i) and `noise` (N, m) the draws e_i. Returns the new members, a
    root of the covariance that they have on average, and the innovation.
    """
    root, image = anomalies(members), -anomalies(residuals)
    innovation = sample_innovation(root, image, residuals, R, rule)
    gain = innovation.gain()
    updated = members + (residuals + noise).dot(gain.T)
    return updated, joseph_root(root, image, R.root, gain), innovation


def sample_innovation(
    root: np.ndarray, image: np.ndarray, residuals: np.ndarray, R: Covariance, rule: InnovationRule
) -> Innovation:
    """The mean residual, with the covariances that the members' and its own anomalies give."""
    way_out = "Give the filter a subspace. With MovingSubspace(N) and a taper, it is the LETKF."
    require_room(R.shape, "The innovation covariance", way_out)
    return rule(root, image, R, average(residuals))
