"""Finding positions along one axis of a grid."""

from typing import NamedTuple, Protocol

import numpy as np

from reducedkf.labelled.longitudes import HOLE, TURN, east_of, in_one_piece, nearest_turn

# Longitudes go all the way round if the seam is less than this many times their widest step.
_SEAM = 1.5


class Around(NamedTuple):
    """For each of m positions: the nearest cell, and whether the position is off the grid."""

    nearest: np.ndarray
    outside: np.ndarray


class Nearby(NamedTuple):
    """Cells near one position, and how far away they are: in cells, and in the axis's units."""

    cells: np.ndarray
    steps: np.ndarray
    distances: np.ndarray


class Search(Protocol):
    """Finds positions along one direction of a grid: an axis, or a surface of scattered cells."""

    #: Where the grid is, for a message.
    extent: str

    def around(self, positions: np.ndarray) -> Around: ...

    def shares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (c, m) cells that interpolate each position, and their shares of it."""

    def nearby(self, position: np.ndarray, reach: float) -> Nearby:
        """The cells within `reach` steps of one position."""


class NumericAxis:
    """Cells at distinct values, in any order. A `longitude` comes round after 360 degrees."""

    def __init__(self, name: str, values: np.ndarray, longitude: bool, geographic: bool) -> None:
        if longitude:
            unwrapped = np.unwrap(values, period=TURN)
            laps = len(np.unique(values)) < len(values) and (np.diff(unwrapped) != 0).all()
            values = unwrapped if laps else in_one_piece(values)
        cells = np.argsort(values, kind="stable")
        values, steps = values[cells], np.diff(values[cells])
        if not (steps > 0).all():
            raise ValueError(
                f"Placing sensors needs distinct, finite {name} values, got a repeated one or NaN."
            )
        before, after = steps[[0, -1]] / 2 if steps.size else np.full(2, 1e-6 * abs(values[0]))
        holes = _holes(steps) if geographic else np.arange(0)
        self._holes = [
            (values[k] + steps[k - 1] / 2, values[k + 1] - steps[k + 1] / 2) for k in holes
        ]
        widest = np.delete(steps, holes).max(initial=0)
        self._closed = longitude and values[0] + TURN - values[-1] < _SEAM * widest
        if self._closed:
            before = 0.0
            if values[-1] < values[0] + TURN:
                cells, values = np.append(cells, cells[0]), np.append(values, values[0] + TURN)
        self._cells, self._values, self._longitude = cells, values, longitude
        self._low, self._high = values[0] - before, values[-1] + after
        self.extent = f"{name} {self._low:g} to {self._high:g}"
        self.extent += "".join(f", but not {low:g} to {high:g}" for low, high in self._holes)

    def around(self, positions: np.ndarray) -> Around:
        moved = self._on_the_grids_turn(positions)
        outside = (moved < self._low) | (moved > self._high)
        for low, high in self._holes:
            outside |= (low < moved) & (moved < high)
        cells, shares = self.shares(positions)
        return Around(np.where(shares[1] > shares[0], cells[1], cells[0]), outside)

    def shares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = self._on_the_grids_turn(positions)
        place = np.interp(moved, self._values, np.arange(len(self._values)))
        left = place.astype(int)
        pair = self._cells[[left, np.minimum(left + 1, len(self._cells) - 1)]]
        return pair, np.array([1 - (place - left), place - left])

    def nearby(self, position: np.ndarray, reach: float) -> Nearby:
        gaps = self._values - position
        distances = np.abs(nearest_turn(gaps) if self._longitude else gaps)
        sides = np.diff(self._values) if len(gaps) > 1 else np.full(1, self._high - self._low)
        widths = np.minimum(np.r_[sides[0], sides], np.r_[sides, sides[-1]])[: len(gaps)]
        steps = distances / np.maximum(widths, np.finfo(float).tiny ** 0.5)
        near = steps <= reach
        return Nearby(self._cells[near], steps[near], distances[near])

    def _on_the_grids_turn(self, positions: np.ndarray) -> np.ndarray:
        if self._closed:
            return east_of(self._low, positions)
        middle = (self._low + self._high) / 2
        return nearest_turn(positions, middle) if self._longitude else positions


class NamedAxis:
    """Cells that are known by a name or a date, so that nothing lies between them."""

    def __init__(self, name: str, values: np.ndarray) -> None:
        self._values = values.astype(str) if values.dtype.kind == "S" else values
        self._order = np.argsort(self._values, kind="stable")
        shown = ", ".join(map(str, self._values[:6])) + (", ..." if len(values) > 6 else "")
        self.extent = f"{name} {shown}"

    def around(self, positions: np.ndarray) -> Around:
        if self._values.dtype.kind in "mM":
            positions = positions.astype(self._values.dtype)
        places = np.searchsorted(self._values[self._order], positions)
        nearest = self._order[np.minimum(places, len(self._order) - 1)]
        return Around(nearest, self._values[nearest] != positions)

    def shares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.around(positions).nearest[None], np.ones((1, len(positions)))

    def nearby(self, position: np.ndarray, reach: float) -> Nearby:
        nearest, outside = self.around(np.atleast_1d(position))
        cells = nearest[~outside]
        return Nearby(cells, np.zeros(len(cells)), np.zeros(len(cells)))


def _holes(steps: np.ndarray) -> np.ndarray:
    """Which steps leap between two regions that were cut from one even grid."""
    before, inner, after = steps[:-2], steps[1:-1], steps[2:]
    return 1 + np.flatnonzero(np.isclose(before, after, rtol=1e-3) & (inner > HOLE * before))
