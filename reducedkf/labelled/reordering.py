"""A labelled field brought into a grid's order of dimensions and of cells."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from reducedkf.labelled.conventions import in_degrees, role_of, wraps
from reducedkf.labelled.labels import Coordinate, Labels, labels_of
from reducedkf.labelled.longitudes import TURN, nearest_turn

if TYPE_CHECKING:
    from xarray import DataArray

# Coordinates that agree to this part of their size are the same, stored with fewer digits.
_ROUNDING = 1e-6


def aligned(field: DataArray, labels: Labels, shape: tuple[int, ...], what: str) -> DataArray:
    """`field` with its cells in the grid's order, and the grid's dimensions last.

    It may lack some of those dimensions, and have others.
    """
    field = _renamed(field, labels)
    shared = [dim for dim in labels.dims if dim in field.dims]
    field = field.transpose(..., *shared)
    theirs = labels_of(field).coords
    for dim in shared:
        order = _order_along(dim, labels, theirs, what)
        if order is not None:
            field = field.isel({dim: order})
        expected = shape[labels.dims.index(dim)]
        if field.sizes[dim] != expected:
            raise ValueError(
                f"{what} must have the grid's {expected} cells along {dim}, got {field.sizes[dim]}."
            )
    return _facing_the_same_way(field, labels, what)


def _renamed(field: DataArray, labels: Labels) -> DataArray:
    """The field with the grid's names for latitude and longitude."""
    theirs = labels_of(field).coords
    for role in ("latitude", "longitude"):
        found = [name for name, each in theirs.items() if role_of(name, each) == role]
        wanted = [name for name, each in labels.coords.items() if role_of(name, each) == role]
        if len(found) != 1 or len(wanted) != 1 or wanted[0] in (*field.coords, *field.dims):
            continue
        if (found[0] in field.dims) == (wanted[0] in labels.dims):
            field = field.rename({found[0]: wanted[0]})
    return field


def _order_along(
    dim: str, labels: Labels, theirs: dict[str, Coordinate], what: str
) -> np.ndarray | None:
    """Where each of the grid's cells lies along the field's `dim`. None if it lies in place."""
    shared = [
        name
        for name, ours in labels.coords.items()
        if name in theirs and ours.dims == theirs[name].dims == (dim,)
    ]
    positions = [name for name in shared if _is_geographic(name, labels.coords[name])]
    names = [name for name in shared if labels.coords[name].text]
    own = [name for name in shared if name == dim or name in labels.levels.get(dim, ())]
    # Stations that are merely numbered are told apart better by where they are.
    numbered = own == [dim] and labels.coords[dim].values.dtype.kind in "iu"
    preferred = (positions, own, names) if numbered else (own, positions, names)
    keys = [key for key in preferred if key]
    if own:
        keys = keys[: keys.index(own) + 1]
    for key in keys:
        if all(_same(name, labels.coords[name], theirs[name]) for name in key):
            return None
        order = _matched(key, labels.coords, theirs)
        if order is not None:
            return order
    if keys:
        raise ValueError(
            f"{what} must have the grid's {' and '.join(keys[0])} coordinate, got other values. "
            "Select or interpolate the grid's cells first."
        )
    return None


def _matched(
    key: list[str], ours: dict[str, Coordinate], theirs: dict[str, Coordinate]
) -> np.ndarray | None:
    """For each of our cells the one of theirs with the same coordinates, if all have one."""
    from scipy.spatial import KDTree  # late, to keep `import reducedkf` quick

    columns = [_comparable(name, ours[name], theirs[name]) for name in key]
    wanted, given = (np.column_stack(side) for side in zip(*columns, strict=True))
    if not len(given) or not (np.isfinite(wanted).all() and np.isfinite(given).all()):
        return None
    gaps, order = KDTree(given).query(wanted, p=np.inf)
    distinct = len(np.unique(order)) == len(order)
    return order if distinct and gaps.max() <= 1 else None


def _comparable(name: str, ours: Coordinate, theirs: Coordinate) -> tuple[np.ndarray, np.ndarray]:
    """Both as numbers that differ by at most 1 where the coordinates are the same."""
    exact = ours.values.dtype.kind != "f" and not _is_geographic(name, ours)
    if exact or not theirs.numeric or not ours.numeric:
        both = [ours.values.ravel(), theirs.values.ravel()]
        if ours.text or theirs.text:
            both = [values.astype(str) for values in both]
        codes = 2.0 * np.unique(np.concatenate(both), return_inverse=True)[1]
        return codes[: ours.values.size], codes[ours.values.size :]
    mine, other = in_degrees(ours).ravel(), in_degrees(theirs).ravel()
    size = np.nanmax(np.abs(mine), initial=0) or 1.0
    if wraps(name, ours):
        # Off any round number, so that rounding never puts a cell across the seam.
        mine, other, size = nearest_turn(mine, np.pi / 100), nearest_turn(other, np.pi / 100), TURN
    return mine / (_ROUNDING * size), other / (_ROUNDING * size)


def _same(name: str, ours: Coordinate, theirs: Coordinate) -> bool:
    if ours.values.shape != theirs.values.shape:
        return False
    mine, other = _comparable(name, ours, theirs)
    return not (np.abs(mine - other) > 1).any()


def _facing_the_same_way(field: DataArray, labels: Labels, what: str) -> DataArray:
    """Flip the axes of a curvilinear field that have no coordinates of their own to sort by."""
    names = [
        name
        for name, ours in labels.coords.items()
        if len(ours.dims) > 1
        and _is_geographic(name, ours)
        and name in field.coords
        and field[name].dims == tuple(dim for dim in labels.dims if dim in ours.dims)
        and not set(ours.dims) <= set(labels.coords) & set(field.coords)
    ]
    if not names:
        return field
    dims = labels.coords[names[0]].dims
    for steps in itertools.product((1, -1), repeat=len(dims)):
        flips = {dim: slice(None, None, step) for dim, step in zip(dims, steps, strict=True)}
        flipped = field.isel(flips)
        theirs = labels_of(flipped).coords
        if all(_same(name, labels.coords[name], theirs[name]) for name in names):
            return flipped
    raise ValueError(
        f"{what} must have the grid's {' and '.join(names)} coordinate, got other values. "
        "Interpolate to the grid's cells first."
    )


def _is_geographic(name: str, coordinate: Coordinate) -> bool:
    return role_of(name, coordinate) in ("latitude", "longitude")
