"""Which dimensions of labelled data count its snapshots: time, and any ensemble members."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from reducedkf.labelled.conventions import (
    IN_SPACE,
    Role,
    is_position,
    only_hints_at_time,
    role_by_attributes,
    role_of,
)
from reducedkf.labelled.labels import Coordinate, descriptions

if TYPE_CHECKING:
    from xarray import DataArray

    from reducedkf.typing import TimeAxis


def snapshot_dimensions(array: DataArray, time: TimeAxis = None) -> list[Hashable]:
    """The dimensions that `time` names or, without it, that of time and then those of members."""
    if time is not None:
        return _named(array, time)
    clock = time_dimension(array)
    members = [dim for dim in array.dims if dim != clock and _counts_members(array, dim)]
    found = members if clock is None else [clock, *members]
    if found:
        # With no dimension left for the state, "number" or "member" must be the state's.
        return found if len(found) < array.ndim else found[:1]
    first = array.dims[0]
    if _is_known(array, first):
        raise ValueError(
            f"snapshots must have a dimension of time, got {array.dims}, where none is marked as "
            f"time and the first, {first!r}, is space or a variable. Say which one counts the "
            'snapshots with time="name", or join several dates with xarray.concat.'
        )
    return [first]


def time_dimension(array: DataArray) -> Hashable | None:
    """The dimension with the best claim to be time, if any has one."""
    claims = {dim: _claim_to_time(array, dim) for dim in array.dims}
    return max(claims, key=claims.__getitem__) if any(claims.values()) else None


def _named(array: DataArray, time: TimeAxis) -> list[Hashable]:
    names = time if isinstance(time, Sequence) and not isinstance(time, str) else [time]
    dims: list[Hashable] = []
    for name in names:
        if name in array.dims:
            dims.append(name)
        elif name in array.coords:
            dims += array[name].dims
        elif isinstance(name, int | np.integer) and -array.ndim <= name < array.ndim:
            dims.append(array.dims[name])
        else:
            raise ValueError(f"time must be among the dimensions {array.dims}, got {name!r}.")
    if not dims:
        raise ValueError(f"time must run along one of the dimensions {array.dims}, got {time!r}.")
    return list(dict.fromkeys(dims))


def _claim_to_time(array: DataArray, dim: Hashable) -> int:
    """From 0, for no claim, up to 5."""
    along = _along(array, dim)
    own = along.get(dim)
    if own is not None and _holds_dates(own):
        return 5 if str(dim).lower() == "time" else 4
    role = _own_role(array, dim, own)
    if role in (*IN_SPACE, "variable", "member"):
        return 0
    if str(dim).lower() == "time":
        return 5
    dated = any(map(_holds_dates, along.values()))
    roles = _roles(array, dim)
    if dated and not roles & {"latitude", "longitude"}:
        return 3
    if role == "time" or (own is not None and own.values.dtype.kind == "m"):
        first = array.dims[0]
        doubtful = role is None or only_hints_at_time(str(dim))
        # A mere hint does not displace a first dimension of which nothing is known.
        return 0 if doubtful and dim != first and not _is_known(array, first) else 2
    return int(dated or ("time" in roles and not roles & set(IN_SPACE)))


def _is_known(array: DataArray, dim: Hashable) -> bool:
    """Whether a dimension is plainly something else than time."""
    curvilinear = any(
        each.ndim == 2 and dim in each.dims and is_position(str(name), descriptions(each.attrs))
        for name, each in array.coords.items()
    )
    return curvilinear or bool(_roles(array, dim) - {"time", None})


def _counts_members(array: DataArray, dim: Hashable) -> bool:
    roles = _roles(array, dim)
    return "member" in roles and not roles & set(IN_SPACE)


def _roles(array: DataArray, dim: Hashable) -> set[Role | None]:
    """What a dimension stands for or, if it does not say, what the coordinates along it do."""
    along = _along(array, dim)
    own = _own_role(array, dim, along.pop(dim, None))
    others = {role_of(str(name), coordinate) for name, coordinate in along.items()}
    return {own} | (others if own is None else others & {"latitude", "longitude"})


def _own_role(array: DataArray, dim: Hashable, coordinate: Coordinate | None) -> Role | None:
    """A stacked dimension is what its levels are, be it called "z" or "sample"."""
    stacked = dim in array.indexes and array.indexes[dim].nlevels > 1
    role = role_of(str(dim), coordinate)
    return None if stacked and role != "member" else role


def _along(array: DataArray, dim: Hashable) -> dict[Hashable, Coordinate]:
    return {
        name: Coordinate((str(dim),), np.asarray(each.values), descriptions(each.attrs))
        for name, each in array.coords.items()
        if each.dims == (dim,)
    }


def _holds_dates(coordinate: Coordinate) -> bool:
    calendar = any(hasattr(value, "year") for value in coordinate.values[:1])
    marked = role_by_attributes(coordinate.attrs) == "time"
    return marked or calendar or coordinate.values.dtype.kind == "M"
