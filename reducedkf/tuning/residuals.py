"""Innovations, normalised and split into what a subspace can explain and what it cannot.

With images G = H V, whiten the residual y by R and project it onto the span of the whitened G.
If the filter is right, the rest is sensor noise alone, and the projection has the covariance that
S gives it. The two parts are independent, and their squared lengths add up to y' S^-1 y.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reducedkf.core.analysis import Sensors
from reducedkf.core.innovation import Innovation, MarginalInnovation
from reducedkf.linalg.factor import row_squares, squared_norm

# Directions this much weaker than the strongest are rounding, or the noise of finite differences.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Portion:
    """One part of a normalised innovation.

    Attributes
    ----------
    values : (m,) array
        The part at each sensor, without units, so that steps can be compared.
    distance, freedom
        Its squared length, which should be chi-squared with this many degrees of freedom.
    size, expected_size
        Its squared length in units of R, and the mean that the filter expects of that.
    """

    values: np.ndarray
    distance: float
    freedom: int
    size: float
    expected_size: float


class Splitter:
    """Splits innovations, and keeps the work that serves again while the sensors stay the same."""

    _sensors: Sensors | None = None

    def split(self, innovation: Innovation) -> tuple[Portion, Portion]:
        """The parts inside and outside the span of H V. With no H V at hand, all is inside."""
        sensors: Any = getattr(innovation, "sensors", None)
        y = innovation.y
        if sensors is None or sensors.R.singular:
            is_local = isinstance(innovation, MarginalInnovation)
            inside = _marginals(innovation) if is_local else _whole(innovation)
            return inside, Portion(np.zeros(len(y)), 0.0, 0, 0.0, 0.0)
        if sensors is not self._sensors:
            self._prepare(sensors)
        seen = self._dual.T.dot(y)
        rest = y - self._patterns.dot(seen)
        covariance = self._dual.T.dot(innovation.covariance_dot(self._dual))
        normal, rank = _standardised(seen, covariance, floor=1.0), len(seen)
        values = self._patterns.dot(normal) / self._noise
        inside = Portion(values, squared_norm(normal), rank, squared_norm(seen), covariance.trace())
        freedom = len(y) - rank
        rest = rest if freedom else np.zeros(len(y))
        distance = squared_norm(sensors.R.whiten(rest[:, None]))
        return inside, Portion(rest / self._noise, distance, freedom, distance, freedom)

    def _prepare(self, sensors: Sensors) -> None:
        """Patterns B that span H V with B' R^-1 B = I, and their dual R^-1 B."""
        white = sensors.R.whiten(sensors.images)
        lengths = np.sqrt(row_squares(white.T))
        lengths[lengths == 0] = 1.0
        _, values, rotation = np.linalg.svd(white / lengths, full_matrices=False)
        keep = values > _NEGLIGIBLE * values[0]
        self._patterns = (sensors.images / lengths).dot(rotation[keep].T / values[keep])
        self._dual = sensors.R.solve(self._patterns) if keep.any() else self._patterns
        self._sensors, self._noise = sensors, np.sqrt(sensors.R.diagonal())


def _whole(innovation: Innovation) -> Portion:
    """The innovation of an update that holds S in full anyway."""
    S = innovation.covariance_dot(np.eye(len(innovation.y)))
    scale = np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), np.inf))
    correlation = S / scale / scale[:, None]
    values = _standardised(innovation.y / scale, correlation, floor=_NEGLIGIBLE**2)
    rank = int(np.linalg.matrix_rank(correlation, hermitian=True))
    distance = innovation.squared_distance()
    return Portion(values, distance, rank, distance, rank)


def _marginals(innovation: Innovation) -> Portion:
    """The innovation of a local analysis, which knows each sensor's own variance alone."""
    values, distance = innovation.y / np.sqrt(innovation.variances()), innovation.squared_distance()
    return Portion(values, distance, len(values), distance, len(values))


def _standardised(vector: np.ndarray, covariance: np.ndarray, floor: float) -> np.ndarray:
    """covariance^(-1/2) vector. The symmetric root keeps each entry's meaning from step to step."""
    variances, axes = np.linalg.eigh(covariance)
    return axes.dot(vector.dot(axes) / np.sqrt(np.maximum(variances, floor)))
