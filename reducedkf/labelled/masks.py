"""Values out of whatever holds them, with the masks that NumPy's own conversion would drop."""

from typing import Any

import numpy as np

from reducedkf.labelled.containers import attributes_of, is_data_array, is_lazy, is_netcdf, loaded
from reducedkf.labelled.fill_values import declared_fill_values
from reducedkf.linalg.checks import real_array


def undecoded_fill_values(value: Any) -> list[float]:
    """The fill values that a container declares, unless reading it masks them."""
    if isinstance(value, list | tuple):
        fields = [each for each in value if is_data_array(each) or is_netcdf(each)]
        return list({fill for each in fields for fill in undecoded_fill_values(each)})
    if is_netcdf(value) and value.mask:
        return []
    return declared_fill_values(attributes_of(value))


def masked_floats(value: Any, name: str) -> np.ndarray:
    """`value` in memory as floats: a masked array if it, or any part of it, has a mask."""
    if is_data_array(value):
        value = value.data
    if is_lazy(value):
        value = loaded(value)
    elif is_netcdf(value):
        value = loaded(value)
        value = value if np.ma.is_masked(value) else np.asarray(value)
    elif isinstance(value, list | tuple) and _may_hold_a_mask(value):
        parts = [masked_floats(part, name) for part in value]
        values = real_array([real_array(part, name) for part in parts], name)
        masked = any(map(np.ma.isMaskedArray, parts))
        return np.ma.array(values, mask=np.isnan(values)) if masked else values
    elif hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas' NA is no float
        value = value.astype(float) if np.asarray(value.isna()).any() else value
    return value if np.ma.isMaskedArray(value) else real_array(value, name)


def with_gaps(value: object, name: str) -> np.ndarray:
    """`value` in memory as plain floats, with NaN wherever it is masked."""
    return real_array(masked_floats(value, name), name)


def _may_hold_a_mask(items: list[object] | tuple[object, ...]) -> bool:
    return any(not issubclass(kind, float | int | np.generic) for kind in set(map(type, items)))
