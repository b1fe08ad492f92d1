"""What pandas, Polars, xarray, Dask and netCDF4 hold, reached without importing any of them."""

from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from reducedkf.labelled.fill_values import declared_fill_values, is_declared_fill
from reducedkf.linalg.checks import real_array
from reducedkf.warn import warn

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def is_pandas(value: object) -> bool:
    """Whether `value` is a pandas frame or series."""
    return hasattr(value, "iloc")


def is_pandas_frame(value: Any) -> bool:
    """Whether `value` is a pandas frame, and no series."""
    return is_pandas(value) and value.ndim == 2


def is_polars_frame(value: object) -> bool:
    """Whether `value` is a Polars frame."""
    return hasattr(type(value), "get_columns")


def is_frame(value: object) -> bool:
    """Whether `value` is a pandas or Polars frame."""
    return is_pandas_frame(value) or is_polars_frame(value)


def is_data_array(value: object) -> TypeGuard["DataArray"]:
    """Whether `value` is an xarray DataArray."""
    return hasattr(type(value), "coords") and hasattr(type(value), "dtype")


def is_dataset(value: object) -> TypeGuard["Dataset"]:
    """Whether `value` is an xarray Dataset."""
    return hasattr(type(value), "data_vars")


def is_xarray(value: object) -> TypeGuard["DataArray | Dataset"]:
    """Whether `value` is an xarray DataArray or Dataset."""
    return is_data_array(value) or is_dataset(value)


def is_lazy(value: object) -> bool:
    """Whether `value` is a Dask array."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunksize")


def is_netcdf(value: object) -> bool:
    """Whether `value` is a variable in an open netCDF4 file."""
    return hasattr(type(value), "ncattrs") and hasattr(type(value), "dtype")


def is_blank(entry: object) -> bool:
    """Whether a cell is empty: None, NaN, NaT or spaces."""
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or type(entry).__name__ == "NAType" or bool(np.any(entry != entry))


def attributes_of(value: Any) -> dict[str, object]:
    """The attributes of an xarray, netCDF4, HDF5 or Zarr variable. Others have none."""
    if is_netcdf(value):
        return {name: value.getncattr(name) for name in value.ncattrs()}
    return dict(getattr(value, "attrs", {}))


def loaded(value: Any) -> Any:
    """What a lazy container holds, with its mask. `numpy.asarray` would drop that."""
    kind = type(value)
    if hasattr(kind, "__dask_graph__"):
        return value.compute() if value.__dask_graph__() is not None else value
    if is_netcdf(value):
        return value[...]
    if hasattr(kind, "collect") and hasattr(kind, "lazy") and not is_polars_frame(value):
        return value.collect()
    return value


def decoded(value: Any, name: str) -> Any:
    """`loaded`, with a gap and a warning for a fill value that the attributes declare."""
    attributes = attributes_of(value) if is_netcdf(value) or is_data_array(value) else {}
    value, declared = loaded(value), declared_fill_values(attributes)
    if not declared or value.dtype.kind not in "iuf":
        return value
    numbers = real_array(value.data if is_data_array(value) else value, name)
    found = is_declared_fill(numbers, declared)
    if not found.any():
        return value
    if "scale_factor" in attributes or "add_offset" in attributes:
        raise ValueError(
            f"{name} must be decoded, got packed numbers with the fill value "
            f"{numbers[found][0]:g}. Open the file with mask_and_scale=True."
        )
    warn(
        f"{name} holds its declared fill value, {numbers[found][0]:g}, which is taken as a gap. "
        "Open the file with mask_and_scale=True, or replace it with NaN."
    )
    numbers = np.where(found, np.nan, numbers)
    return value.copy(data=numbers) if is_data_array(value) else numbers


def gaps_as_nan(z: Any) -> Any:
    """`z` with NaN for each gap marker that NumPy would stumble on or pass over."""
    if z is None or z is np.ma.masked or type(z).__name__ == "NAType":
        return np.nan
    if isinstance(z, list | tuple):
        return [entry if type(entry) is float else gaps_as_nan(entry) for entry in z]
    if isinstance(z, np.ndarray):
        if z.dtype.hasobject:
            return gaps_as_nan(z.tolist())
        return real_array(z, "z") if isinstance(z, np.ma.MaskedArray) else z
    if isinstance(z, int | float | np.generic):
        return z
    if is_dataset(z):
        raise ValueError(
            f"z must be one variable, or fields on the subspace's grid, got a Dataset of "
            f"{list(z.data_vars)}. Select one, or join them with .to_stacked_array()."
        )
    if hasattr(z, "isna") and hasattr(z, "to_numpy"):
        return gaps_as_nan(z.to_numpy(dtype=object))
    contents = decoded(z, "z")
    contents = contents.data if is_data_array(contents) else contents
    return z if contents is z else gaps_as_nan(contents)
