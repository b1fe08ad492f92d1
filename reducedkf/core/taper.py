"""Gaspari-Cohn tapering, for the full-space ensemble filter and for the local analysis."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.geometry import distances, laid_out, locations, require_degrees
from reducedkf.linalg.limit import require_memory
from reducedkf.pickles import Versioned
from reducedkf.typing import Period

# How many arrays of the taper's size `fade` holds at once.
_WORK_ARRAYS = 6
# With more weights than this, the matrices wait until they are asked for. A local analysis never
# asks.
_FEW_WEIGHTS = 2**16


class GaspariCohn(Shared, Versioned):
    """A taper that fades sample covariances with distance, to zero at `cutoff`.

    Give it to :class:`ReducedEnKF` as `taper`, so that a few members do not tie distant places
    together by chance. Beside a :class:`MovingSubspace` it fades the sensors' weights instead, in a
    local analysis.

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
    sphere : bool
        Whether points and sensors are (latitude, longitude) rows in degrees. The cutoff is then in
        degrees of arc.

    Attributes
    ----------
    cutoff : float
        As given.

    Examples
    --------
    >>> GaspariCohn([0, 1, 2, 3], [0], cutoff=2).matrices(4, 1)[0].ravel().round(3)
    array([1.   , 0.208, 0.   , 0.   ])
    """

    # The points and the sensors, laid out so that distance is Euclidean. Version 0.1.0 kept none.
    _places: tuple[np.ndarray, np.ndarray] | None = None
    _cross: np.ndarray
    _among: np.ndarray

    def __init__(
        self,
        points: ArrayLike,
        sensors: ArrayLike,
        cutoff: float,
        *,
        period: Period = None,
        sphere: bool = False,
    ) -> None:
        points, sensors = locations(points, "points"), locations(sensors, "sensors")
        if sensors.shape[1] != points.shape[1]:
            raise ValueError(
                f"points and sensors must have the same number of axes, got {points.shape[1]} and "
                f"{sensors.shape[1]}."
            )
        if not cutoff > 0:
            raise ValueError(f"cutoff must be positive, got {cutoff}.")
        if sphere:
            require_degrees(cutoff, "cutoff")
        self.cutoff = cutoff
        places = laid_out(points, period, sphere)
        is_same = np.array_equal(points, sensors)
        self._places = places, places if is_same else laid_out(sensors, period, sphere)
        if max(len(points), len(sensors)) * len(sensors) <= _FEW_WEIGHTS:
            self._build_matrices()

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
        self._require_sizes(size, count)
        if "_cross" not in vars(self):
            self._build_matrices()
        seen = slice(None) if observed is None else observed
        return self._cross[:, seen], self._among[seen][:, seen]

    def __repr__(self) -> str:
        size, count = self._sizes()
        return f"<GaspariCohn for {size} points and {count} sensors, cutoff {self.cutoff:g}>"

    def _sizes(self) -> tuple[int, ...]:
        return self._cross.shape if self._places is None else tuple(map(len, self._places))

    def _require_sizes(self, size: int, count: int) -> None:
        if self._sizes() != (size, count):
            raise ValueError(
                f"The taper must be for {size} points and {count} sensors, got {self!r}. "
                "Mark missing readings with NaN, so that the sensors keep their places."
            )

    def _build_matrices(self) -> None:
        assert self._places is not None
        points, sensors = self._places
        largest = max(len(points), len(sensors)), len(sensors)
        cheap_way = "Give the filter subspace=MovingSubspace(rank), which needs no such matrix."
        require_memory(largest, "The taper", cheap_way, peak=_WORK_ARRAYS * math.prod(largest))
        self._among = read_only(fade(distances(sensors, sensors) / self.cutoff))
        self._cross = read_only(fade(distances(points, sensors) / self.cutoff))


def places_of_taper(taper: GaspariCohn, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the taper's `size` points and `count` sensors lie, for a local analysis."""
    taper._require_sizes(size, count)
    if taper._places is None:
        raise ValueError("This taper was pickled without its points. Build it again.")
    return taper._places


def with_a_sensor_at_each_point(taper: GaspariCohn) -> GaspariCohn:
    """The same taper for readings of the entries themselves, in their order."""
    points = places_of_taper(taper, *taper._sizes())[0]
    return GaspariCohn(points, points, taper.cutoff)  # these are laid out already


def fade(fraction: np.ndarray) -> np.ndarray:
    """The fifth-order piecewise rational function, at a fraction of the cutoff."""
    near, far = np.minimum(2 * fraction, 1.0), np.clip(2 * fraction, 1.0, 2.0)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return np.where(fraction <= 0.5, inner, outer)
