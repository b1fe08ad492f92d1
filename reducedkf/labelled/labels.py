"""What an xarray object knows of a field besides its values, held without xarray."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reducedkf.linalg.checks import read_only

if TYPE_CHECKING:
    from xarray import DataArray


class Coordinate(NamedTuple):
    """One coordinate of a field, in the form that xarray accepts."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, str]

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @property
    def text(self) -> bool:
        return self.values.dtype.kind in "US"


class Labels(NamedTuple):
    """The labels of one field. `levels` names the coordinates of each stacked dimension."""

    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    name: str | None
    attrs: dict[str, str]
    levels: Mapping[str, list[str]] = MappingProxyType({})


def labels_of(field: DataArray) -> Labels:
    """The labels of a DataArray that holds one field."""
    dims = tuple(map(str, field.dims))
    levels = {
        str(dim): list(map(str, index.names))
        for dim, index in field.indexes.items()
        if dim in field.dims and index.nlevels > 1
    }
    coords = {
        str(name): _coordinate_of(coordinate)
        for name, coordinate in field.coords.items()
        # A stacked dimension's own coordinate holds tuples. Its levels say the same.
        if coordinate.ndim and name not in levels
    }
    title = None if field.name is None else str(field.name)
    return Labels(dims, coords, title, descriptions(field.attrs), levels)


def descriptions(attributes: Mapping[str, object]) -> dict[str, str]:
    """The attributes that say what a quantity is."""
    keys = ("units", "long_name", "standard_name", "axis")
    return {key: str(attributes[key]) for key in keys if key in attributes}


def labelled_array(values: np.ndarray, labels: Labels, leading: tuple[str, ...]) -> DataArray:
    """The inverse of `labels_of`, for values with the `leading` dimensions in front."""
    import xarray

    coords = {name: tuple(coordinate) for name, coordinate in labels.coords.items()}
    dims = (*leading, *labels.dims)
    array = xarray.DataArray(values, coords, dims, labels.name, dict(labels.attrs))
    for names in labels.levels.values():
        array = array.set_xindex(names)
    return array


def _coordinate_of(coordinate: DataArray) -> Coordinate:
    values = np.array(coordinate.values)
    if values.dtype.hasobject:  # a file holds no objects
        values = values.astype(str)
    dims = tuple(map(str, coordinate.dims))
    return Coordinate(dims, read_only(values), descriptions(coordinate.attrs))
