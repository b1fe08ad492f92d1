"""The link between state vectors and fields on a grid with gaps."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reducedkf.labelled.placement import Axis, place_sensors
from reducedkf.linalg.checks import read_only, real_array
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.typing import Interpolation


class Coordinate(NamedTuple):
    """One coordinate of a field, in the form that xarray accepts."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Labels(NamedTuple):
    """What a DataArray knows of one field besides its values."""

    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    name: str | None
    attrs: dict[str, Any]


def is_labelled(value: Any) -> bool:
    """Whether `value` is an xarray DataArray, without importing xarray."""
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "dtype")


def labels_of(field: Any) -> Labels:
    """The labels of a DataArray that holds one field."""
    coords = {}
    for name, coordinate in field.coords.items():
        # A stacked dimension's own coordinate holds tuples. Its levels say the same.
        if coordinate.ndim and not isinstance(coordinate.values.flat[0], tuple):
            values = np.array(coordinate.values)
            values = values.astype(str) if values.dtype.hasobject else values
            dims = tuple(map(str, coordinate.dims))
            coords[str(name)] = Coordinate(dims, read_only(values), _descriptions(coordinate))
    title = None if field.name is None else str(field.name)
    return Labels(tuple(map(str, field.dims)), coords, title, _descriptions(field))


def _descriptions(array: Any) -> dict[str, str]:
    keys = ("units", "long_name", "standard_name", "axis")
    return {key: str(array.attrs[key]) for key in keys if key in array.attrs}


class Grid(Shared, Versioned):
    """Where each state entry lies in a field. Gridded snapshots give one: ``subspace.grid``.

    A state holds the valid cells in C order: ``state = field[grid.mask]``.

    Parameters
    ----------
    mask : boolean array of a field's shape
        True at the valid cells. It is copied.
    labels : Labels, optional
        The dimensions and coordinates of a DataArray. With them, `to_field` gives DataArrays.
    masked : bool
        Whether `to_field` gives masked arrays, where there are no labels.

    Attributes
    ----------
    mask : boolean array of a field's shape
        True at the valid cells.
    shape : tuple
        A field's shape.
    dim : int
        The number d of valid cells.
    dims : tuple of str or None
        The names of the axes, if the snapshots were a DataArray.
    points : (d, k) array
        The coordinates of the valid cells, one column for each axis. An axis without a numeric
        coordinate counts its cells from 0.
    """

    def __init__(self, mask: ArrayLike, labels: Labels | None = None, masked: bool = False) -> None:
        self.mask = read_only(np.array(mask, dtype=bool, order="C"))
        self.shape = self.mask.shape
        self.dim = int(self.mask.sum())
        self.dims = None if labels is None else labels.dims
        self._labels, self._masked = labels, masked

    @cached_property
    def points(self) -> np.ndarray:
        """The (d, k) coordinates of the valid cells."""
        cells = np.nonzero(self.mask)
        return read_only(np.stack([self._axis(k).values[at] for k, at in enumerate(cells)], axis=1))

    def to_field(self, states: ArrayLike) -> Any:
        """Lay states out as fields.

        Parameters
        ----------
        states : (d,) or (n, d) array
            One state, or one a row. Columns, (d, 1) or (n, d, 1), will do too.

        Returns
        -------
        array, masked array or DataArray
            One field, or n of them, of the type that the snapshots had. Cells outside the mask are
            NaN, or masked.
        """
        states = real_array(states, "states")
        if states.shape[-2:] == (self.dim, 1):
            states = states[..., 0]
        if states.ndim not in (1, 2) or states.shape[-1] != self.dim:
            raise ValueError(
                f"states must have shape ({self.dim},) or (n, {self.dim}), got {states.shape}."
            )
        fields = np.full(states.shape[:-1] + self.shape, np.nan)
        fields[..., self.mask] = states
        if self._labels is None:
            return np.ma.masked_invalid(fields) if self._masked else fields
        import xarray

        dims, coords, name, attrs = self._labels
        if states.ndim == 2:
            dims = ("snapshot" if "time" in dims else "time", *dims)
        axes = {key: tuple(coordinate) for key, coordinate in coords.items()}
        return xarray.DataArray(fields, axes, dims, name, dict(attrs))

    def to_state(self, fields: ArrayLike) -> np.ndarray:
        """Pick the valid cells out of fields.

        Parameters
        ----------
        fields : array, masked array or DataArray
            One field, or n of them along a time axis.

        Returns
        -------
        (d,) or (n, d) array
            One state, or one a row. Gaps in valid cells stay as NaN.
        """
        if is_labelled(fields) and self._labels is not None:
            fields = self._aligned(fields, self._labels)
        fields = real_array(fields, "fields")
        if self.shape not in (fields.shape, fields.shape[1:]):
            raise ValueError(
                f"fields must have shape {self.shape}, after an optional time axis, got "
                f"{fields.shape}."
            )
        return fields[..., self.mask]

    def sensors(
        self,
        points: ArrayLike | None = None,
        *,
        method: Interpolation = "nearest",
        **coordinates: ArrayLike,
    ) -> sparse.csr_matrix:
        """The sparse (m, d) matrix H that reads a state at m positions.

        Parameters
        ----------
        points : (m, k) array, optional
            Positions, with columns as in `Grid.points`.
        method : {"nearest", "linear"}
            Read the cell that holds the sensor, or interpolate between the valid cells around it.
        **coordinates : (m,) arrays
            The positions by name, in place of `points`: ``latitude=[...], longitude=[...]``.
            Longitudes wrap around.

        Returns
        -------
        (m, d) sparse matrix
            One row for each sensor, ready to be a filter's H.

        Raises
        ------
        ValueError
            If a sensor lies outside the grid or in a masked cell.
        """
        axes = []
        for k in range(len(self.shape)):
            axis = self._axis(k)
            period = 360.0 if _is_geographic("longitude", axis.dims[0], axis) else None
            axes.append(Axis(axis.dims[0], axis.values, period))
        return place_sensors(self.mask, axes, points, method, coordinates)

    def __repr__(self) -> str:
        names = "" if self.dims is None else f" ({', '.join(self.dims)})"
        return f"<Grid {' x '.join(map(str, self.shape))}{names}, {self.dim} valid cells>"

    def __getstate__(self) -> dict[str, Any]:
        labels = None
        if self._labels is not None:  # as dicts, since a named tuple's pickle names its module
            coords = {name: each._asdict() for name, each in self._labels.coords.items()}
            labels = self._labels._asdict() | {"coords": coords}
        return {"mask": self.mask, "labels": labels, "masked": self._masked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        labels = state["labels"]
        if labels is not None:
            coords = {name: Coordinate(**each) for name, each in labels["coords"].items()}
            labels = Labels(**labels)._replace(coords=coords)
        Grid.__init__(self, state["mask"], labels, state["masked"])

    def _axis(self, k: int) -> Coordinate:
        """The positions of the cells along axis k, as floats."""
        name = f"axis {k}" if self.dims is None else self.dims[k]
        found = None if self._labels is None else self._labels.coords.get(name)
        if found is None or found.values.dtype.kind not in "iuf" or found.values.ndim != 1:
            return Coordinate((name,), np.arange(float(self.shape[k])), {"units": "cells"})
        return found._replace(values=found.values.astype(float))

    def _on_globe(self) -> np.ndarray:
        """The (d, 2) latitudes and longitudes of the valid cells."""
        coords, columns = self._labels.coords if self._labels else {}, []
        for kind in ("latitude", "longitude"):
            found = [each for name, each in coords.items() if _is_geographic(kind, name, each)]
            if not found:
                raise ValueError(
                    f"The snapshots must have a {kind} coordinate, got {list(coords)}. Pass points "
                    "as (latitude, longitude) rows."
                )
            columns.append(self._broadcast(found[0].values, found[0].dims)[self.mask])
        return np.stack(columns, axis=1).astype(float)

    def _spread_out(self, field: Any, name: str) -> np.ndarray:
        """The valid cells of a field that may lack some of the axes."""
        if (
            is_labelled(field)
            and self._labels is not None
            and set(field.dims) <= set(self._labels.dims)
        ):
            self._require_coordinates(field, self._labels, name)
            return self._broadcast(real_array(field, name), field.dims)[self.mask]
        field = real_array(field, name)
        try:
            return np.broadcast_to(field, self.shape)[self.mask]
        except ValueError:
            raise ValueError(
                f"{name} must have shape ({self.dim},), or broadcast to a field of shape "
                f"{self.shape}, got {field.shape}."
            ) from None

    def _broadcast(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        places = [(self.dims or ()).index(name) for name in dims]
        padded = values.reshape(values.shape + (1,) * (len(self.shape) - len(dims)))
        return np.broadcast_to(np.moveaxis(padded, range(len(dims)), places), self.shape)

    def _aligned(self, fields: Any, labels: Labels) -> Any:
        if not set(labels.dims) <= set(fields.dims):
            raise ValueError(f"fields must have the dimensions {labels.dims}, got {fields.dims}.")
        self._require_coordinates(fields, labels, "fields")
        return fields.transpose(..., *labels.dims)

    @staticmethod
    def _require_coordinates(fields: Any, labels: Labels, what: str) -> None:
        for name in set(labels.dims) & set(labels.coords) & set(fields.coords):
            ours, theirs = labels.coords[name].values, fields[name].values
            if ours.shape != theirs.shape or not (
                np.allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(ours).max())
                if ours.dtype.kind == "f"
                else np.array_equal(ours, theirs)
            ):
                raise ValueError(
                    f"{what} must have the grid's {name} coordinate, got other values or another "
                    "order. Sort or interpolate them first."
                )


def _is_geographic(kind: str, name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate is the "latitude" or the "longitude", by its name or its CF units."""
    units = coordinate.attrs.get("units", "")
    direction = "north" if kind == "latitude" else "east"
    named = name.lower() in (kind, kind[:3]) or coordinate.attrs.get("standard_name") == kind
    return units != "cells" and (named or units in (f"degrees_{direction}", f"degree_{direction}"))


def grid_to_arrays(grid: Grid) -> dict[str, Any]:
    """The members of a saved file that describe `grid`."""
    arrays: dict[str, Any] = {"grid_mask": grid.mask}
    header: dict[str, Any] = {"masked": grid._masked}
    if grid._labels is not None:
        dims, coords, name, attrs = grid._labels
        listed = [{"name": key, "dims": c.dims, "attrs": c.attrs} for key, c in coords.items()]
        header |= {"dims": dims, "name": name, "attrs": attrs, "coords": listed}
        arrays |= {f"grid_coord_{k}": c.values for k, c in enumerate(coords.values())}
    return arrays | {"grid": json.dumps(header)}


def grid_from_arrays(arrays: Mapping[str, np.ndarray]) -> Grid:
    """The inverse of `grid_to_arrays`."""
    header, mask, labels = json.loads(str(arrays["grid"])), arrays["grid_mask"], None
    if "dims" in header:
        sizes = dict(zip(header["dims"], mask.shape, strict=True))
        coords = {}
        for k, entry in enumerate(header["coords"]):
            values = read_only(arrays[f"grid_coord_{k}"])
            if values.shape != tuple(sizes[name] for name in entry["dims"]):
                raise ValueError(f"the coordinate {entry['name']} does not fit the grid")
            coords[entry["name"]] = Coordinate(tuple(entry["dims"]), values, dict(entry["attrs"]))
        labels = Labels(tuple(sizes), coords, header["name"], dict(header["attrs"]))
    return Grid(mask, labels, bool(header["masked"]))
