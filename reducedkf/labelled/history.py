"""A history of fields in any container, taken apart into variables that have time first."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reducedkf.labelled.containers import (
    attributes_of,
    is_data_array,
    is_dataset,
    is_frame,
    is_lazy,
    is_netcdf,
    is_pandas_frame,
    is_polars_frame,
)
from reducedkf.labelled.conventions import is_position, role_by_attributes, role_by_name
from reducedkf.labelled.frames import as_floats, is_numeric, without_dates
from reducedkf.labelled.labels import Labels, descriptions, labels_of
from reducedkf.labelled.masks import masked_floats, undecoded_fill_values
from reducedkf.labelled.reordering import aligned
from reducedkf.labelled.row_times import as_dates
from reducedkf.labelled.time_axis import snapshot_dimensions, time_dimension
from reducedkf.linalg.checks import real_array, require_real

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

    from reducedkf.typing import TimeAxis


class Series(NamedTuple):
    """One variable's snapshots: a NumPy or Dask array with time first, and what is known of it."""

    values: Any
    labels: Labels | None
    masked: bool
    declared_fills: list[float]


def read_history(snapshots: Any, time: TimeAxis = None) -> tuple[list[Series], bool]:
    """The variables in `snapshots`, and whether they came as a Dataset. Dask is not computed."""
    if isinstance(snapshots, Mapping) and not is_dataset(snapshots):
        snapshots = _as_dataset(snapshots)
    elif hasattr(snapshots, "ncattrs") and not is_netcdf(snapshots):
        raise TypeError(
            "snapshots must be one variable of a netCDF4 file, got the whole file. Select one, or "
            "open the file with xarray.open_dataset."
        )
    elif isinstance(snapshots, list | tuple) and snapshots and all(map(is_dataset, snapshots)):
        import xarray

        snapshots = xarray.concat(snapshots, "snapshot", data_vars="all", join="exact")
        time = "snapshot"
    several = is_dataset(snapshots)
    if several:
        variables = _from_dataset(snapshots, time)
    elif is_data_array(snapshots) and snapshots.ndim > 1:
        variables = [_from_labelled(snapshots, snapshot_dimensions(snapshots, time))]
    else:
        variables = [_from_unlabelled(snapshots, time)]
    shape = variables[0].values.shape
    if (len(shape) < 2 and not several) or any(0 in each.values.shape[1:] for each in variables):
        raise ValueError(
            "snapshots must have shape (n, d) or (n, ny, nx), with an axis of time and at least "
            f"one of space, got {shape}."
        )
    if shape[0] < 2:
        raise ValueError(f"Too few snapshots: a covariance needs at least 2, got {shape[0]}.")
    return variables, several


def history_times(snapshots: Any, time: TimeAxis = None) -> tuple[np.ndarray | None, str]:
    """The time of each snapshot, or None if nothing tells it; and the name of that dimension."""
    if isinstance(snapshots, Mapping) and not is_dataset(snapshots):
        snapshots = _as_dataset(snapshots)
    if is_frame(snapshots):
        times = without_dates(snapshots)[2]
        return None if times is None else np.array(times), "time"
    if is_dataset(snapshots):
        array = _most_telling(fields_in(with_positions_as_coordinates(snapshots)))
    elif is_data_array(snapshots):
        array = snapshots
    else:
        return None, "time"
    dim, *members = snapshot_dimensions(array, time)
    along = [each for each in array.coords.values() if each.dims == (dim,)]
    dated = [each for each in along if as_dates(each.values[:2]) is not None]
    own = [each for each in along if each.name == dim]
    found = sorted(dated, key=lambda each: each.name != dim) + own
    if not found or not (dated or found[0].dtype.kind in "iuf"):
        return None, str(dim)
    return np.repeat(found[0].values, math.prod(array.sizes[each] for each in members)), str(dim)


def with_positions_as_coordinates(dataset: Dataset) -> Dataset:
    """Many files hold latitudes and longitudes as variables, and do not link them to the fields."""
    positions = [
        name
        for name, array in dataset.data_vars.items()
        if is_position(str(name), descriptions(array.attrs))
    ]
    return dataset.set_coords(positions)


def _as_dataset(variables: Mapping[str, object]) -> Dataset:
    if not variables or not all(map(is_data_array, variables.values())):
        raise TypeError(
            f"Several variables must be a Dataset or a dict of DataArrays, got a dict with other "
            f"values for {list(variables)}. Give each one's dimensions with xarray.DataArray."
        )
    import xarray

    return xarray.Dataset(variables)


def _from_dataset(dataset: Dataset, time: TimeAxis) -> list[Series]:
    fields = fields_in(with_positions_as_coordinates(dataset))
    if not fields:
        raise ValueError(f"snapshots must hold a field of numbers, got {list(dataset.data_vars)}.")
    dims = snapshot_dimensions(_most_telling(fields), time)
    clock, variables = dims[0], []
    orders: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for field in fields:
        # Variables on one grid share an order, so that a row of positions means the same to each.
        field = field.transpose(*orders.setdefault(frozenset(field.dims), field.dims))
        if clock in field.dims:
            lacking = {dim: dataset.sizes[dim] for dim in dims if dim not in field.dims}
            variables.append(_from_labelled(field.expand_dims(lacking), dims))
        elif time_dimension(field) is not None:
            raise ValueError(
                f"The variables must share one dimension of time, {clock!r}, got {field.name!r} "
                f"on {time_dimension(field)!r}. Interpolate it to the same dates, or drop it."
            )
    return variables


def _most_telling(fields: list[DataArray]) -> DataArray:
    """The variable with the most dimensions is the likeliest to have all that count snapshots."""
    dated = [field for field in fields if time_dimension(field) is not None]
    return max(dated or fields, key=lambda field: field.ndim)


def fields_in(dataset: Dataset) -> list[DataArray]:
    """The numeric variables, less those that describe a coordinate."""
    bounds = {
        notes.get(key)
        for each in dataset.variables.values()
        for notes in (each.attrs, each.encoding)
        for key in ("bounds", "climatology")
    }
    return [
        field
        for name, field in dataset.data_vars.items()
        if field.ndim
        and field.dtype.kind in "biufc"
        and name not in bounds
        and not str(name).endswith(("_bnds", "_bounds"))
        and role_by_attributes(descriptions(field.attrs)) != "time"
        and not _is_a_clock(field)
    ]


def _is_a_clock(field: DataArray) -> bool:
    """Whether a variable only tells the time. A "t" that goes up and down is a temperature."""
    if field.ndim > 1 or role_by_name(str(field.name)) != "time":
        return False
    return str(field.name).lower() != "t" or bool((np.diff(field.values) > 0).all())


def _from_labelled(array: DataArray, dims: list[Hashable]) -> Series:
    array = array.transpose(*dims, ...)
    count = math.prod(array.shape[: len(dims)])
    if not count:
        raise ValueError(f"Too few snapshots: {dims} is empty. Check how the dates were selected.")
    values = array.data
    if len(dims) > 1:
        values = values.reshape(count, *array.shape[len(dims) :])
    first, last = (array.isel(dict.fromkeys(dims, end)) for end in (0, -1))
    # A coordinate that changes, such as a drifter's position, says nothing of the grid.
    moving = [
        name
        for name, each in array.coords.items()
        if set(each.dims) & set(dims) and not first[name].variable.equals(last[name].variable)
    ]
    labels = labels_of(first.drop_vars(moving))
    return _series(values, labels, undecoded_fill_values(array))


def _from_unlabelled(snapshots: Any, time: TimeAxis) -> Series:
    declared = undecoded_fill_values(snapshots)
    if is_polars_frame(snapshots) or (is_pandas_frame(snapshots) and not is_numeric(snapshots)):
        snapshots = _from_frame(snapshots)
    if isinstance(snapshots, list | tuple) and snapshots and all(map(is_data_array, snapshots)):
        snapshots = [_like(snapshots[0], field) for field in snapshots]
    axis = _netcdf_time_axis(snapshots, time) if is_netcdf(snapshots) else time
    in_place = is_lazy(snapshots) or isinstance(snapshots, np.ndarray)
    values = snapshots if in_place else masked_floats(snapshots, "snapshots")
    if axis is not None:
        if not isinstance(axis, int | np.integer) or not -values.ndim <= axis < values.ndim:
            raise ValueError(
                f"time must be the number of one of the {values.ndim} axes, since these snapshots "
                f"have no names for them, got {time!r}."
            )
        values = np.moveaxis(values, axis, 0)
    return _series(values, None, declared)


def _from_frame(frame: object) -> np.ndarray:
    """A frame's numbers, which may be stored as text, without its column of dates."""
    names, columns, _ = without_dates(frame)
    floats = []
    for name, column in zip(names, columns, strict=True):
        with suppress(TypeError, ValueError):
            column = column.astype(float) if column.dtype.hasobject else column
        floats.append(as_floats(name, column, "snapshots"))
    return np.array(floats).T


def _like(first: DataArray, field: DataArray) -> DataArray:
    """A field of a list, with its cells in the order of the first if they are the same cells."""
    try:
        return aligned(field, labels_of(first), first.shape, "snapshots")
    except ValueError:
        return field  # A list has no grid of labels, so its coordinates are free to differ.


def _netcdf_time_axis(variable: Any, time: TimeAxis) -> TimeAxis:
    dims, beside = variable.dimensions, variable.group().variables
    if time is not None:
        return dims.index(time) if time in dims else time
    marks = [role_by_attributes(descriptions(attributes_of(beside.get(dim)))) for dim in dims]
    for roles in (marks, list(map(role_by_name, dims))):
        if "time" in roles:
            return roles.index("time")
    return None


def _series(values: Any, labels: Labels | None, declared: list[float]) -> Series:
    masked = np.ma.isMaskedArray(getattr(values, "_meta", values))
    plain = isinstance(values, np.ndarray) and not masked and values.dtype != object
    if not plain and not is_lazy(values):
        values = real_array(values, "snapshots")
    require_real(values, "snapshots")
    return Series(values, labels, masked, declared)
