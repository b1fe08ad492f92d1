"""The cells of one array: which are valid, where they lie, and which variable each belongs to."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reducedkf.labelled.containers import is_data_array
from reducedkf.labelled.conventions import IN_SPACE, Role, in_degrees, role_of, wraps
from reducedkf.labelled.labels import Coordinate, Labels, labelled_array
from reducedkf.labelled.longitudes import in_one_piece
from reducedkf.labelled.masks import with_gaps
from reducedkf.labelled.reordering import aligned
from reducedkf.labelled.time_axis import time_dimension
from reducedkf.linalg.checks import read_only

if TYPE_CHECKING:
    from xarray import DataArray


class Layout:
    """A mask with its labels, if it has any. The valid cells, in C order, are state entries."""

    def __init__(self, mask: np.ndarray, labels: Labels | None) -> None:
        self.mask = read_only(np.array(mask, dtype=bool, order="C"))
        self.shape = self.mask.shape
        self.dim = int(self.mask.sum())
        self.labels = labels
        self.name = labels.name if labels else None
        self.dims = labels.dims if labels else tuple(f"axis {k}" for k in range(self.mask.ndim))
        self.coords = labels.coords if labels else {}
        self.attrs = labels.attrs if labels else {}

    @cached_property
    def entries(self) -> np.ndarray:
        """Each cell's place among the valid ones, or -1."""
        return np.where(self.mask, np.cumsum(self.mask).reshape(self.shape) - 1, -1)

    @cached_property
    def roles(self) -> dict[str, Role | None]:
        """What each coordinate stands for, those of the dimensions first."""
        names = sorted(self.coords, key=lambda name: name not in self.dims)
        return {name: role_of(name, self.coords[name]) for name in names}

    def find(self, role: Role) -> str | None:
        """The name of the first coordinate with this role."""
        return next((name for name, found in self.roles.items() if found == role), None)

    def axis(self, dim: str) -> Coordinate:
        """The positions along a dimension. With no numeric coordinate, it counts its cells."""
        found = self.coords.get(dim)
        if found is None or not found.numeric or found.values.ndim != 1:
            size = self.shape[self.dims.index(dim)]
            return Coordinate((dim,), np.arange(float(size)), {"units": "cells"})
        return found._replace(values=found.values.astype(float))

    def broadcast(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        """Values along some of the dimensions, repeated along the others."""
        places = [self.dims.index(name) for name in dims]
        padded = values.reshape(values.shape + (1,) * (len(self.shape) - len(dims)))
        return np.broadcast_to(np.moveaxis(padded, range(len(dims)), places), self.shape)

    def at_cells(self, coordinates: list[Coordinate]) -> np.ndarray:
        """The (d, k) values of k coordinates at the valid cells."""
        columns = [self.broadcast(each.values, each.dims)[self.mask] for each in coordinates]
        return np.array(columns, dtype=float).reshape(len(columns), self.dim).T

    def points(self) -> np.ndarray:
        """The positions of the valid cells, with a column for each dimension."""
        return self.at_cells([self.axis(dim) for dim in self.dims])

    def degrees(self, name: str) -> Coordinate:
        """A numeric coordinate as floats: in degrees if an angle, in one piece if a longitude."""
        found = self.coords[name]
        values = in_degrees(found)
        return found._replace(values=in_one_piece(values) if wraps(name, found) else values)

    @property
    def geographic(self) -> list[str]:
        """The names of the latitude and the longitude, or nothing unless there are both."""
        latitude, longitude = self.find("latitude"), self.find("longitude")
        return [latitude, longitude] if latitude and longitude else []

    def on_globe(self) -> np.ndarray:
        """The (d, 2) latitudes and longitudes of the valid cells, in degrees, on any level."""
        return self.at_cells([self.degrees(name) for name in self.geographic])

    def scattered(self, dim: str) -> list[str]:
        """The coordinates that place the cells, if `dim` is only a list of sites."""
        own = self.coords.get(dim)
        if own is not None and own.values.dtype.kind == "f" and own.attrs.get("units"):
            return []  # a transect, with its own measure of distance
        along = [
            name
            for name, each in self.coords.items()
            if each.dims == (dim,) and each.numeric and name != dim and self.roles[name] in IN_SPACE
        ]
        if self.geographic and set(self.geographic) <= set(along):
            return self.geographic
        return along if own is None or not own.numeric or len(along) > 1 else []

    def flat_positions(self) -> np.ndarray:
        """The (d, k) positions of the valid cells for distances in a plane, in their own units."""
        columns = []
        for dim in self.dims:
            for name in self.scattered(dim) or [dim]:
                found = self.axis(dim) if name == dim else self.coords[name]
                if wraps(name, found):
                    found = found._replace(values=in_one_piece(found.values.astype(float)))
                columns.append(found)
        return self.at_cells(columns)

    def to_field(self, states: np.ndarray, leading: tuple[str, ...]) -> np.ndarray | DataArray:
        """States as fields, with NaN outside the mask."""
        fields = np.full(states.shape[:-1] + self.shape, np.nan)
        fields[..., self.mask] = states
        return fields if self.labels is None else labelled_array(fields, self.labels, leading)

    def to_state(self, fields: object) -> np.ndarray:
        """The valid cells of one field, or of each of several."""
        if is_data_array(fields) and self.labels is not None:
            fields = self._time_first(aligned(fields, self.labels, self.shape, "fields"))
        return valid_cells(with_gaps(fields, "fields"), self.mask)

    def spread_out(self, field: object, name: str) -> np.ndarray:
        """The valid cells of a field that may lack some of the axes."""
        if is_data_array(field) and self.labels is not None:
            ordered = aligned(field, self.labels, self.shape, name)
            if set(ordered.dims) <= set(self.dims):
                dims = tuple(map(str, ordered.dims))
                return self.broadcast(with_gaps(ordered, name), dims)[self.mask]
        values = with_gaps(field, name)
        try:
            return np.broadcast_to(values, self.shape)[self.mask]
        except ValueError:
            raise ValueError(
                f"{name} must have shape ({self.dim},), or broadcast to a field of shape "
                f"{self.shape}, got {values.shape}."
            ) from None

    def variables(self) -> list[Variable]:
        """The variables that are stacked in this array, or else the array as the only one."""
        name = self._variable_coordinate()
        if name is None:
            return [Variable(self.name, self, np.arange(self.dim))]
        found = self.coords.get(name) or self.axis(name)
        values = found.values if name in self.coords else found.values.astype(int)
        titles, dim = values.astype(str), found.dims[0]
        return [
            self._selected(title, dim, np.flatnonzero(titles == title))
            for title in dict.fromkeys(titles.tolist())
        ]

    def _variable_coordinate(self) -> str | None:
        for name in (*self.dims, *self.coords):
            found = self.coords.get(name)
            if role_of(name, found) == "variable" and (found is None or len(found.dims) == 1):
                dim = name if found is None else found.dims[0]
                # One value of each would be a plain vector, whose entries only have names.
                if len(self.dims) > 1 or name != dim:
                    return name
        # Names along an axis of no known meaning, beside a map, can only be those of variables.
        beside_a_map = len(self.dims) > 2 or (len(self.dims) == 2 and self.geographic)
        for dim in self.dims if beside_a_map else ():
            named = dim in self.coords and self.coords[dim].text
            if named and self.roles[dim] is None and not self.scattered(dim):
                return dim
        return None

    def _selected(self, title: str, dim: str, cells: np.ndarray) -> Variable:
        """The variable at these `cells` along `dim`, which is dropped if there is only one."""
        assert self.labels is not None
        index = cells[0] if len(cells) == 1 else cells
        dims = tuple(name for name in self.dims if name != dim or len(cells) > 1)
        coords = {}
        for name, each in self.coords.items():
            if dim in each.dims:
                values = np.take(each.values, index, each.dims.index(dim))
                each = Coordinate(tuple(d for d in each.dims if d in dims), values, each.attrs)
            if each.dims:
                coords[name] = each
        entries = np.take(self.entries, index, self.dims.index(dim))
        layout = Layout(entries >= 0, Labels(dims, coords, title, self.labels.attrs, {}))
        return Variable(title, layout, entries[layout.mask])

    def _time_first(self, fields: DataArray) -> DataArray | np.ndarray:
        """Aligned fields, with any members stacked in time as they are in snapshots."""
        if not set(self.dims) <= set(fields.dims):
            raise ValueError(f"fields must have the dimensions {self.dims}, got {fields.dims}.")
        if fields.ndim <= len(self.dims) + 1:
            return fields
        clock = time_dimension(fields.isel(dict.fromkeys(self.dims, 0)))
        fields = fields if clock is None else fields.transpose(clock, ...)
        return with_gaps(fields, "fields").reshape(-1, *self.shape)


class Variable(NamedTuple):
    """One quantity in a state: its cells, and the state's entry for each valid one."""

    name: str | None
    layout: Layout
    entries: np.ndarray


def valid_cells(fields: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (d,) or (n, d) values of one field, or of n, where `mask` is true."""
    if mask.shape not in (fields.shape, fields.shape[1:]):
        raise ValueError(
            f"fields must have shape {mask.shape}, after an optional time axis, got {fields.shape}."
        )
    return fields[..., mask]
