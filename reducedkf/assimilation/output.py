"""States as fields with their times, and as a Dataset that NetCDF can hold."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.assimilation.finished import FinishedRun
from reducedkf.assimilation.source import Source
from reducedkf.labelled.containers import is_data_array, is_dataset
from reducedkf.labelled.grid import Grid

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_UNNAMED = "field"
_AXES = {1: ["cell"], 2: ["y", "x"], 3: ["z", "y", "x"]}


def as_fields(states: np.ndarray, grid: Grid, name: str, times: Any, is_spread: bool) -> Any:
    """One state or several in the history's form, with `times` along the dimension `name`."""
    fields = grid.to_field(states)
    if isinstance(fields, np.ndarray):
        return fields
    arrays = list(fields.data_vars.values()) if is_dataset(fields) else [fields]
    for array in arrays if is_spread else ():
        array.attrs.update(_of_the_error(array))
    if states.ndim == 1:
        return fields.assign_coords({name: times})
    leading = str(arrays[0].dims[0])
    if name in fields.coords or name in fields.dims:
        return fields.assign_coords({leading: times})
    return fields.rename({leading: name}).assign_coords({name: times})


def as_dataset(mean: Any, std: Any, source: Source | FinishedRun, name: str, times: Any) -> Dataset:
    """The fields that `as_fields` gave, side by side."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_dataset needs xarray: pip install xarray netCDF4.") from error
    if isinstance(mean, np.ndarray):
        mean, std = (_labelled(each, source, name, times) for each in (mean, std))
    if is_data_array(mean):
        title = _UNNAMED if mean.name is None else mean.name
        mean, std = {title: mean}, {title: std}
    variables = {}
    for title in mean:
        variables[title] = mean[title].assign_attrs(ancillary_variables=f"{title}_std")
        variables[f"{title}_std"] = std[title]
    dataset = xarray.Dataset(variables)
    if source.grid_mapping is not None:
        projection, attributes = source.grid_mapping
        for array in dataset.data_vars.values():
            array.encoding["grid_mapping"] = projection  # where xarray keeps it for a coordinate
        dataset.coords[projection] = (), 0, attributes
    # NetCDF has no stacked dimensions, but it can hold their levels.
    stacked = [dim for dim in dataset.dims if getattr(dataset.indexes.get(dim), "nlevels", 1) > 1]
    return dataset.reset_index(stacked) if stacked else dataset


def _of_the_error(array: DataArray) -> dict[str, str]:
    """The attributes that set a standard deviation apart from its field, as CF has them."""
    subject = array.attrs.get("long_name") or array.name or _UNNAMED
    attributes = {"long_name": f"standard error of {subject}"}
    if "standard_name" in array.attrs:
        attributes["standard_name"] = f"{array.attrs['standard_name']} standard_error"
    return attributes


def _labelled(fields: np.ndarray, source: Source | FinishedRun, name: str, times: Any) -> DataArray:
    """Plain fields, with names for their axes, and their points if they have any."""
    import xarray

    grid = source.grid
    dims = _AXES.get(len(grid.shape), [f"axis_{k}" for k in range(len(grid.shape))])
    coords: dict[str, Any] = {name: times}
    if source.points is not None:
        names = source.point_names or [f"position_{k}" for k in range(source.points.shape[1])]
        dims = [f"axis_{k}" if dim in names else dim for k, dim in enumerate(dims)]
        columns = np.ma.filled(grid.to_field(source.points.T), np.nan)
        coords |= {title: (dims, column) for title, column in zip(names, columns, strict=True)}
    return xarray.DataArray(np.ma.filled(fields, np.nan), coords, [name] * np.ndim(times) + dims)
