"""The innovation y ~ N(0, S) of an update. Everything beyond y is worked out when asked for."""

import math
from abc import ABC, abstractmethod

import numpy as np

from reducedkf.linalg.factor import (
    log_determinant,
    psd_root,
    pseudo_whitener,
    row_squares,
    squared_norm,
)
from reducedkf.pickles import Versioned


class Innovation(Versioned, ABC):
    """The (m,) residual `y` of the sensors that reported, and its distribution."""

    y: np.ndarray

    @abstractmethod
    def gain(self) -> np.ndarray:
        """The (r, m) Kalman gain, in coordinates."""

    @abstractmethod
    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        """S block."""

    @abstractmethod
    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        """S^-1 block."""

    @abstractmethod
    def variances(self) -> np.ndarray:
        """The diagonal of S."""

    @abstractmethod
    def squared_distance(self) -> float:
        """y' S^-1 y."""

    @abstractmethod
    def log_normaliser(self) -> float:
        """log det(2 pi S)."""

    def predicted_variances(self) -> np.ndarray:
        """The diagonal of H P H'. Where R was not kept apart, that of S stands in."""
        return self.variances()

    def response(self) -> float:
        """The gain along y, 1 - y' S^-1 y / y' R^-1 y. Exact readings count as 1."""
        return 1.0

    def log_likelihood(self) -> float:
        """The log density of N(0, S) at y."""
        return -0.5 * (self.squared_distance() + self.log_normaliser())


def normaliser(logdet: float, size: int) -> float:
    """log det(2 pi S), from log det S and the rank of S."""
    return logdet + size * math.log(2 * math.pi)


class WhitenedInnovation(Innovation):
    """S held in full, beside a whitener W (W'W = S^-1) and the product W H P.

    W is the inverse of S's Cholesky factor, unless `logdet` is given.
    """

    def __init__(
        self,
        y: np.ndarray,
        S: np.ndarray,
        whitener: np.ndarray,
        cross: np.ndarray,
        logdet: float | None = None,
    ) -> None:
        self.y, self._S, self._whitener, self._cross, self._logdet = y, S, whitener, cross, logdet

    def gain(self) -> np.ndarray:
        return self._cross.T.dot(self._whitener)

    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        return self._S.dot(block)

    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        return self._whitener.T.dot(self._whitener.dot(block))

    def variances(self) -> np.ndarray:
        return self._S.diagonal().copy()

    def squared_distance(self) -> float:
        return squared_norm(self._whitener.dot(self.y))

    def log_normaliser(self) -> float:
        logdet = -log_determinant(self._whitener) if self._logdet is None else self._logdet
        return normaliser(logdet, len(self._whitener))


class ExplicitInnovation(Innovation):
    """S, its inverse and the gain, just as someone computed them."""

    def __init__(self, y: np.ndarray, S: np.ndarray, SI: np.ndarray, gain: np.ndarray) -> None:
        self.y, self._S, self._SI, self._gain = y, S, SI, gain

    def _factorise(self) -> tuple[np.ndarray, float]:
        root = psd_root(self._S)
        return pseudo_whitener(root, np.sqrt(row_squares(root)))

    def gain(self) -> np.ndarray:
        return self._gain

    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        return self._S.dot(block)

    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        return self._SI.dot(block)

    def variances(self) -> np.ndarray:
        return self._S.diagonal().copy()

    def squared_distance(self) -> float:
        return squared_norm(self._factorise()[0].dot(self.y))

    def log_normaliser(self) -> float:
        whitener, logdet = self._factorise()
        return normaliser(logdet, len(whitener))


class MarginalInnovation(Innovation):
    """That of a local analysis: each sensor's own distribution, as if they were independent."""

    def __init__(self, y: np.ndarray, predicted: np.ndarray, noise: np.ndarray) -> None:
        self.y, self._predicted, self._noise = y, predicted, noise

    def gain(self) -> np.ndarray:
        raise NotImplementedError("Each patch of a local analysis has a gain of its own.")

    def covariance_dot(self, block: np.ndarray) -> np.ndarray:
        return self.variances()[:, None] * block

    def precision_dot(self, block: np.ndarray) -> np.ndarray:
        return block / self.variances()[:, None]

    def variances(self) -> np.ndarray:
        return self._predicted + self._noise

    def predicted_variances(self) -> np.ndarray:
        return self._predicted

    def squared_distance(self) -> float:
        return float(self.y.dot(self.y / self.variances()))

    def response(self) -> float:
        noise_distance = float(self.y.dot(self.y / self._noise))
        return 1 - self.squared_distance() / noise_distance if noise_distance else 0.0

    def log_normaliser(self) -> float:
        return normaliser(float(np.log(self.variances()).sum()), len(self.y))
