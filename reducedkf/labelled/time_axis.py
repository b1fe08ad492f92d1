"""Which dimensions of labelled data count its snapshots: time, and any ensemble members."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from enum import IntEnum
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
from reducedkf.labelled.row_times import Times, as_dates, coordinate_times

if TYPE_CHECKING:
    from xarray import DataArray

    from reducedkf.typing import TimeAxis

# Rasters and lists of fields give these names to whatever they stack, dates included.
_ANY_STACK = ("band", "field", "fields")
_UNITS_OF_TIME = ("s", "seconds", "minutes", "h", "hours", "days", "months", "years")
_SENSORS = ("station", "stations", "station_id", "site", "sites", "sensor", "sensors")


class _Claim(IntEnum):
    """How surely a dimension is time. "Beside" is in another coordinate along it."""

    NONE = 0
    FAINT = 1  # a name like "year" beside it, or dates beside a position, as on a ship's track
    OWN_NAME = 2
    DATES_BESIDE = 3
    OWN_DATES = 4
    CALLED_TIME = 5


def snapshot_dimensions(array: DataArray, time: TimeAxis = None) -> list[Hashable]:
    """The dimensions that `time` names or, without it, that of time and then those of members."""
    if time is not None:
        return _named(array, time)
    clock = time_dimension(array)
    members = [dim for dim in array.dims if dim != clock and _counts_members(array, dim)]
    first = array.dims[0]
    if clock is None and not _is_known(array, first):
        clock = first
    found = members if clock is None else [clock, *members]
    if len(found) == array.ndim:
        # One of them must be the state's: members at each date, or each member's course of a year.
        sure = _claim_to_time(array, found[0]) > _Claim.OWN_NAME
        return found[:1] if sure else [first]
    if found:
        return found
    if not _is_a_numbered_stack(array, first):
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


def steps_of_table(table: DataArray) -> tuple[Hashable, Times | None]:
    """The dimension along which a table's steps run, and their times if it has any."""
    # Dates under other names may say when each station was installed.
    beside = [name for name in table.coords if name not in (*table.dims, "time")]
    dim = time_dimension(table.drop_vars([name for name in beside if name not in table.indexes]))
    if dim is None and "time" in table.coords and table["time"].ndim == 1:
        dim = table["time"].dims[0]
    if dim is None:
        sensors_first = [str(each).lower() in _SENSORS for each in table.dims] == [True, False]
        dim = table.dims[1 if sensors_first else 0]
    clocks = [table[name] for name in ("time", dim) if name in table.coords]
    return dim, next((coordinate_times(each) for each in clocks if each.dims == (dim,)), None)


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


def _claim_to_time(array: DataArray, dim: Hashable) -> _Claim:
    along = _along(array, dim)
    own, called_time = along.get(dim), str(dim).lower() == "time"
    if own is not None and _holds_dates(own):
        return _Claim.CALLED_TIME if called_time else _Claim.OWN_DATES
    role = _own_role(array, dim, own)
    if role not in ("time", None):
        return _Claim.NONE
    if called_time:
        return _Claim.CALLED_TIME
    dated = any(map(_holds_dates, along.values()))
    roles = _roles(array, dim)
    if dated and not roles & {"latitude", "longitude"}:
        return _Claim.DATES_BESIDE
    if role == "time" or (own is not None and _holds_durations(own)):
        first = array.dims[0]
        doubtful = role is None or only_hints_at_time(str(dim))
        # A mere hint does not displace a first dimension of which nothing is known.
        outranked = doubtful and dim != first and not _is_known(array, first)
        return _Claim.NONE if outranked else _Claim.OWN_NAME
    named_beside = "time" in roles and not roles & set(IN_SPACE)
    return _Claim.FAINT if dated or named_beside else _Claim.NONE


def _is_known(array: DataArray, dim: Hashable) -> bool:
    """Whether a dimension is plainly something else than time."""
    curvilinear = any(
        each.ndim == 2 and dim in each.dims and is_position(str(name), descriptions(each.attrs))
        for name, each in array.coords.items()
    )
    return curvilinear or bool(_roles(array, dim) - {"time", None})


def _is_a_numbered_stack(array: DataArray, dim: Hashable) -> bool:
    """Whether a dimension such as a raster's "band" has no labels that make it one of variables."""
    return dim in _ANY_STACK and all(each.numeric for each in _along(array, dim).values())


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
    return marked or calendar or coordinate.values.dtype.kind == "M" or _spells_dates(coordinate)


def _spells_dates(coordinate: Coordinate) -> bool:
    is_text = any(isinstance(value, str) for value in coordinate.values[:1])
    return is_text and as_dates(coordinate.values) is not None


def _holds_durations(coordinate: Coordinate) -> bool:
    in_units_of_time = coordinate.attrs.get("units") in _UNITS_OF_TIME
    return in_units_of_time or coordinate.values.dtype.kind == "m"
