"""Gaspari-Cohn tapering, the paper's baseline for the full-space ensemble filter."""

import math

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.geometry import distances, locations, rolled_up
from reducedkf.linalg.limit import require_memory
from reducedkf.pickles import Versioned
from reducedkf.typing import Period

# How many arrays of the taper's size `_fade` holds at once.
_WORK_ARRAYS = 6


class GaspariCohn(Shared, Versioned):
    """A taper that fades sample covariances with distance, to zero at `cutoff`.

    Parameters
    ----------
    points : (d,) or (d, k) array
        Where each state entry lies.
    sensors : (m,) or (m, k) array
        Where each sensor lies.
    cutoff : float
        The distance at which the taper reaches zero: twice the half-width c of Gaspari and Cohn.
    period : float or sequence, optional
        The length of each periodic axis, None for an axis that is not. Along a periodic axis the
        distance is the chord of the circle, which keeps the taper positive definite.

    Examples
    --------
    >>> GaspariCohn([0, 1, 2, 3], [0], cutoff=2).matrices(4, 1)[0].ravel().round(3)
    array([1.   , 0.208, 0.   , 0.   ])
    """

    def __init__(
        self,
        points: ArrayLike,
        sensors: ArrayLike,
        cutoff: float,
        *,
        period: Period = None,
    ) -> None:
        points, sensors = locations(points, "points"), locations(sensors, "sensors")
        if sensors.shape[1] != points.shape[1]:
            raise ValueError(
                f"points and sensors must have the same number of axes, got {points.shape[1]} and "
                f"{sensors.shape[1]}."
            )
        if not cutoff > 0:
            raise ValueError(f"cutoff must be positive, got {cutoff}.")
        points, sensors = rolled_up(points, period), rolled_up(sensors, period)
        largest = max(len(points), len(sensors)), len(sensors)
        cheap_way = "Use a subspace in its place."
        require_memory(largest, "The taper", cheap_way, peak=_WORK_ARRAYS * math.prod(largest))
        self.cutoff = cutoff
        self._cross = read_only(_fade(distances(points, sensors) / cutoff))
        self._among = read_only(_fade(distances(sensors, sensors) / cutoff))

    def matrices(
        self, size: int, count: int, observed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights that multiply the sample covariances.

        Parameters
        ----------
        size, count : int
            The numbers of state entries and of sensors, which must be the taper's.
        observed : array of int, optional
            The sensors to keep; by default all.

        Returns
        -------
        across : (d, m) array
            Between state entries and sensors.
        among : (m, m) array
            Between sensors.
        """
        if self._cross.shape != (size, count):
            raise ValueError(
                f"The taper must be for {size} points and {count} sensors, got {self!r}. "
                "Mark missing readings with NaN, so that the sensors keep their places."
            )
        seen = slice(None) if observed is None else observed
        return self._cross[:, seen], self._among[seen][:, seen]

    def __repr__(self) -> str:
        size, count = self._cross.shape
        return f"<GaspariCohn for {size} points and {count} sensors, cutoff {self.cutoff:g}>"


def _fade(fraction: np.ndarray) -> np.ndarray:
    """The fifth-order piecewise rational function, at a fraction of the cutoff."""
    near, far = np.minimum(2 * fraction, 1.0), np.clip(2 * fraction, 1.0, 2.0)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return np.where(fraction <= 0.5, inner, outer)
