"""Arithmetic on longitudes in degrees, which come round after 360."""

import numpy as np

TURN = 360.0
#: A step this many times as long as the others lies outside the grid, and is not a wide cell.
HOLE = 4


def east_of(start: float | np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """The same longitudes, written from `start` up to a turn further east."""
    return longitudes - TURN * np.floor((longitudes - start) / TURN)


def nearest_turn(longitudes: np.ndarray, centre: float | np.ndarray = 0.0) -> np.ndarray:
    """The same longitudes, written within half a turn of `centre`."""
    return east_of(centre - TURN / 2, longitudes)


def in_one_piece(longitudes: np.ndarray) -> np.ndarray:
    """A region's longitudes with no jump inside it: 170, 180, -170 become 170, 180, 190."""
    distinct = np.unique(longitudes[np.isfinite(longitudes)])
    gaps = np.diff(distinct)
    if not gaps.size or distinct[-1] - distinct[0] > TURN:
        return longitudes
    seam = TURN - (distinct[-1] - distinct[0])
    widest = gaps.argmax()
    if gaps[widest] <= min(TURN / 2, HOLE * np.delete(gaps, widest).max(initial=seam)):
        return longitudes
    joined = east_of(distinct[widest + 1], longitudes)
    return joined - TURN if np.nanmax(joined) > TURN else joined
