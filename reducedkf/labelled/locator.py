"""From positions to the cells of one variable, direction by direction."""

import itertools
from typing import NamedTuple

import numpy as np

from reducedkf.labelled.axes import NamedAxis, NumericAxis, Search
from reducedkf.labelled.conventions import in_degrees, in_radians, wraps
from reducedkf.labelled.labels import Coordinate
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.positions import Columns, dims_of
from reducedkf.labelled.surfaces import Surface
from reducedkf.linalg.checks import real_array

# Points that fill this much of the crossings of their own rows and columns are a stacked grid.
_LATTICE = 0.6


class Direction(NamedTuple):
    """A search along one axis or surface, the sensors' positions on it, and what those measure."""

    search: Search
    positions: np.ndarray
    role: str | None
    units: str | None


class Locator:
    """Sensors on a layout. `entries` has an axis for each direction, and -1 at masked cells."""

    def __init__(self, layout: Layout, positions: Columns) -> None:
        self._layout, self._positions = layout, positions
        self.directions: list[Direction] = []
        groups = self._groups()
        order = [layout.dims.index(dim) for dims, _ in groups for dim in dims]
        order += [axis for axis in range(len(layout.dims)) if axis not in order]
        sizes = [int(np.prod(self._shape(dims))) for dims, _ in groups]
        self.entries = layout.entries.transpose(order).reshape(sizes)
        for dims, names in groups:
            if len(names) == len(dims) == 1:
                self._add_axis(names[0], self._coordinate(names[0]))
            else:
                self._add_surface(dims, names)

    def nearest(self, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each sensor's entry, or -1; and for each direction, which sensors are off the grid."""
        found = [each.search.around(each.positions) for each in self.directions]
        entries = np.broadcast_to(self.entries[tuple(each.nearest for each in found)], count).copy()
        for each in found:
            entries[each.outside] = -1
        return entries, [each.outside for each in found]

    def interpolated(self) -> tuple[np.ndarray, np.ndarray]:
        """The (c, m) entries round each sensor and their weights, which are 0 at masked cells."""
        sides = [each.search.shares(each.positions) for each in self.directions]
        corners = list(itertools.product(*(zip(*side, strict=True) for side in sides)))
        entries = np.array([self.entries[tuple(cell for cell, _ in corner)] for corner in corners])
        weights = np.prod([[share for _, share in corner] for corner in corners], axis=1)
        return entries, np.where(entries < 0, 0.0, weights)

    def snapped(self, sensor: int, reach: float) -> int:
        """The valid entry nearest to a sensor, or -1 if none is within `reach` cells."""
        nearby = [
            # A sensor never moves to another variable.
            each.search.nearby(each.positions[sensor], 0.5 if each.role == "variable" else reach)
            for each in self.directions
        ]
        entries = self.entries[np.ix_(*(each.cells for each in nearby))]
        steps = _combined([each.steps for each in nearby])
        allowed = (entries >= 0) & (steps <= reach)
        if not allowed.any():
            return -1
        stretches = self._stretches(sensor)
        if stretches is None:
            return int(entries[allowed][steps[allowed].argmin()])
        pairs = zip(nearby, stretches, strict=True)
        distances = _combined([each.distances * stretch for each, stretch in pairs])
        return int(entries[allowed][distances[allowed].argmin()])

    def _stretches(self, sensor: int) -> list[float] | None:
        """What turns each direction's distances into common units. None if nothing does."""
        roles = [each.role for each in self.directions]
        if sorted(map(str, roles)) == ["latitude", "longitude"]:
            latitude = self.directions[roles.index("latitude")].positions[sensor]
            return [np.cos(np.radians(latitude)) if role == "longitude" else 1.0 for role in roles]
        alike = len({each.units for each in self.directions}) == 1
        share_a_unit = alike and (len(roles) < 3 or self.directions[0].units)
        return [1.0] * len(roles) if share_a_unit else None

    def _groups(self) -> list[tuple[tuple[str, ...], list[str]]]:
        """The coordinates that share dimensions, with those dimensions, in the layout's order."""
        groups: list[tuple[set[str], list[str]]] = []
        for name in self._positions:
            dims, names = set(dims_of(self._layout, name)), [name]
            for other in [group for group in groups if group[0] & dims]:
                groups.remove(other)
                dims, names = dims | other[0], other[1] + names
            groups.append((dims, names))
        every = self._layout.dims
        ordered = [(tuple(dim for dim in every if dim in dims), names) for dims, names in groups]
        return sorted(ordered, key=lambda group: every.index(group[0][0]))

    def _shape(self, dims: tuple[str, ...]) -> list[int]:
        return [self._layout.shape[self._layout.dims.index(dim)] for dim in dims]

    def _coordinate(self, name: str) -> Coordinate:
        """The coordinate to search. A number counts cells along a dimension that has no numbers."""
        counted = name in self._layout.dims and self._positions[name].dtype.kind == "f"
        if counted or name not in self._layout.coords:
            return self._layout.axis(name)
        return self._layout.coords[name]

    def _add_axis(self, name: str, coordinate: Coordinate) -> None:
        positions, role = self._positions[name], self._layout.roles.get(name)
        search: Search
        if coordinate.numeric:
            positions = real_array(positions, name)
            geographic = role in ("latitude", "longitude")
            search = NumericAxis(name, in_degrees(coordinate), wraps(name, coordinate), geographic)
        else:
            search = NamedAxis(name, coordinate.values)
        self.directions.append(Direction(search, positions, role, coordinate.attrs.get("units")))

    def _add_surface(self, dims: tuple[str, ...], names: list[str]) -> None:
        layout, axis = self._layout, len(self.directions)
        sphere = sorted(names) == sorted(layout.geographic)
        names = layout.geographic if sphere else sorted(names)
        coordinates = [self._coordinate(name) for name in names]
        if len(names) < len(dims) or not all(each.numeric for each in coordinates):
            raise ValueError(
                f"Sensors need {len(dims)} or more numeric coordinates along {dims}, or one name "
                f"for each cell, got the names {names}."
            )
        level = tuple(slice(None) if dim in dims else 0 for dim in layout.dims)
        columns = [layout.broadcast(in_degrees(each), each.dims)[level] for each in coordinates]
        if self._add_lattice(names, coordinates, [column.ravel() for column in columns]):
            return
        others = tuple(k for k in range(self.entries.ndim) if k != axis)
        used = np.reshape((self.entries >= 0).any(axis=others), self._shape(dims))
        search = Surface(names, np.stack(columns, axis=-1), used, sphere)
        positions = np.column_stack([real_array(self._positions[name], name) for name in names])
        self.directions.append(Direction(search, positions, None, None))

    def _add_lattice(
        self, names: list[str], coordinates: list[Coordinate], columns: list[np.ndarray]
    ) -> bool:
        """Unstack cells that lie in rows and columns, so that they are read as those axes are."""
        lines, places = zip(
            *(np.unique(each, return_inverse=True) for each in columns), strict=True
        )
        shape, count = tuple(map(len, lines)), len(columns[0])
        if count < _LATTICE * np.prod(shape, dtype=float) or not np.isfinite(columns).all():
            return False
        crossings = np.ravel_multi_index(places, shape)
        if len(np.unique(crossings)) < count or min(shape) < 2 or count < 2 * max(shape):
            return False
        cells = np.full(shape, -1)
        cells.flat[crossings] = np.arange(count)
        axis = len(self.directions)
        # Index -1 picks this extra cell, which is masked.
        padding = [(0, int(k == axis)) for k in range(self.entries.ndim)]
        self.entries = np.take(np.pad(self.entries, padding, constant_values=-1), cells, axis)
        for name, coordinate, line in zip(names, coordinates, lines, strict=True):
            units = "degrees" if in_radians(coordinate) else coordinate.attrs.get("units", "")
            self._add_axis(name, Coordinate((name,), line, coordinate.attrs | {"units": units}))
        return True


def _combined(lengths: list[np.ndarray]) -> np.ndarray:
    """The length of each sum of one step in every direction, at right angles."""
    return np.sqrt(sum(np.square(each) for each in np.ix_(*lengths)))
