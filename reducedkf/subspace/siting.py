"""Choosing where sensors should go, by greedy reduction of the variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.placement import locate_sensors
from reducedkf.labelled.positions import as_table, table_columns
from reducedkf.linalg.checks import real_array, require_finite, whole_number
from reducedkf.linalg.factor import ridge, row_blocks, row_squares

#: The noise that stands in for one that is not known, as a part of the field's typical spread.
#: Too little does less harm than too much.
NOMINAL_NOISE = 0.15
# Even a perfect sensor gets this part of its variance as noise, to keep rounding from choosing.
_LEAST_NOISE = 1e-8


def noise_level(noise: object) -> float:
    """A checked standard deviation."""
    level = real_array(noise, "noise")
    if level.ndim or not 0 <= level < np.inf:
        raise ValueError(
            f"noise must be a standard deviation: one finite number, zero or more. Got {noise!r}."
        )
    return float(level)


def best_entries(
    basis: np.ndarray,
    errors: np.ndarray,
    count: int,
    existing: sparse.csr_matrix,
    allowed: np.ndarray,
    scale: np.ndarray | None = None,
) -> np.ndarray:
    """The entries to read, each removing the most variance given those before it and `existing`.

    The state is U a for the `basis` U, with cov(a) = P, which starts as I. A reading of entry j
    has the variance `errors[j]` on top. With u = U[j] and G = U'U, it takes

        benefit / variance = u' P G P u / (u' P u + errors[j])

    off the sum of all variances. Entries count in that sum in units of their `scale`. All of
    them count, though only the `allowed` ones are chosen.
    """
    taken = ~allowed
    taken[existing.indices[existing.indptr[:-1][existing.getnnz(axis=1) == 1]]] = True
    free = np.count_nonzero(~taken)
    if whole_number(count, "count", 0) > free:
        among = "" if allowed.all() else " that candidates lie in"
        raise ValueError(
            f"count must be at most {free}, the cells with no sensor{among}, got {count}."
        )
    blocks = list(row_blocks(*basis.shape))
    errors = np.maximum(errors, _LEAST_NOISE * row_squares(basis))
    errors[errors == 0] = errors.max()  # nothing varies there, so any value will do
    scaled = (basis[rows] if scale is None else basis[rows] / scale[rows, None] for rows in blocks)
    gram = sum(block.T @ block for block in scaled)

    P = _covariance_given(existing, basis, errors)
    benefit, variance = np.empty(len(basis)), errors.copy()
    for rows in blocks:
        shared = basis[rows] @ P
        benefit[rows] = np.einsum("ij,ij->i", shared @ gram, shared)
        variance[rows] += np.einsum("ij,ij->i", shared, basis[rows])

    chosen = np.empty(count, dtype=int)
    for k in range(count):
        variance = np.maximum(variance, errors)
        best = chosen[k] = np.where(taken, -np.inf, benefit / variance).argmax()
        taken[best] = True
        # P loses c c'. Updating the two sums for that costs O(d r), where anew they take O(d r^2).
        c = P @ basis[best] / np.sqrt(variance[best])
        along, across = basis @ c, basis @ (P @ (gram @ c))
        benefit += along * (along * (c @ gram @ c) - 2 * across)
        variance -= along**2
        P -= np.outer(c, c)
    return chosen


def sensor_matrix(
    sensors: Any, grid: Grid | None, size: int, every_row: bool = False
) -> sparse.csr_matrix:
    """H from positions on the grid, from entries of the state, or from H itself.

    A table's row that is blank or far off reads nothing, unless `every_row` must have a cell.
    """
    if is_empty(sensors):
        H = sparse.csr_matrix((0, size))
    elif sparse.issparse(sensors):
        H = sparse.csr_matrix(sensors, dtype=float, copy=True)
    elif grid is not None and not _is_a_matrix(sensors, grid):
        H = _at_positions(sensors, grid, every_row)
    elif np.ndim(sensors) == 2:
        H = sparse.csr_matrix(real_array(sensors, "H"))
    else:
        H = _reading_entries(np.atleast_1d(np.asarray(sensors)), size)
    if H.shape[1] != size:
        raise ValueError(f"The sensors' H must have {size} columns, got shape {H.shape}.")
    require_finite(H.data, "The sensors' H")
    H.eliminate_zeros()
    return H


def is_empty(sensors: Any) -> bool:
    """Whether there are no sensors."""
    return sensors is None or (np.shape(sensors) or (1,))[0] == 0


def site_table(
    grid: Grid, entries: np.ndarray, beside: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """A structured array with the variable, the coordinates and the entry of each of `entries`.

    `beside` holds further (d,) coordinates.
    """
    columns: dict[str, np.ndarray] = {}
    titles = np.empty(len(entries), dtype=object)
    for title, layout, own in grid._variables:
        rows = np.flatnonzero(np.isin(entries, own))
        titles[rows] = title
        cells = own.searchsorted(entries[rows])
        for name, values in _coordinates(layout).items():
            if name not in columns:  # a variable that lacks this coordinate leaves it blank
                blank = np.nan if values.dtype.kind == "f" else np.zeros((), values.dtype)
                columns[name] = np.full(len(entries), blank, values.dtype)
            columns[name][rows] = values[cells]
    if grid._has_several_variables:
        columns = {"variable": titles.astype(str)} | columns
    columns = {name: values[entries] for name, values in (beside or {}).items()} | columns
    columns["entry"] = entries
    table = np.empty(len(entries), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        table[name] = values
    return table


def _coordinates(layout: Layout) -> dict[str, np.ndarray]:
    """Each valid cell's place along the dimensions, and in any coordinates that locate it."""
    scattered = [name for dim in layout.dims for name in layout.scattered(dim)]
    found = {}
    for name in dict.fromkeys([*layout.dims, *layout.geographic, *scattered]):
        dims, values, _ = layout.coords.get(name) or layout.axis(name)
        values = values.astype(float) if values.dtype.kind == "f" else values
        found[name] = layout.broadcast(values, dims)[layout.mask]
    return found


def _at_positions(positions: Any, grid: Grid, every_row: bool) -> sparse.csr_matrix:
    table = as_table(positions)
    if not every_row and table_columns(table) is not None:
        whole = None if grid._several else grid._layouts[0]
        H = locate_sensors(whole, grid._variables, table, {}, "nearest", True).matrix
        if H.nnz:  # or else no row has a cell, and the error below says why
            return H
    return grid.sensors(positions, snap=True)


def _is_a_matrix(sensors: object, grid: Grid) -> bool:
    """Whether a plain array has a column for each entry, and not for each axis."""
    if not isinstance(sensors, np.ndarray) or sensors.ndim != 2:
        return False
    return sensors.shape[1] == grid.dim != grid.points.shape[1]


def _reading_entries(entries: np.ndarray, size: int) -> sparse.csr_matrix:
    if entries.dtype.kind not in "iu" or ((entries < 0) | (entries >= size)).any():
        raise ValueError(
            f"With no grid, sensors must be entries of the state, whole numbers from 0 to "
            f"{size - 1}, or an (m, {size}) matrix H. Got {entries}."
        )
    rows = np.arange(len(entries))
    return sparse.csr_matrix((np.ones(len(rows)), (rows, entries)), shape=(len(rows), size))


def _covariance_given(H: sparse.csr_matrix, basis: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The covariance of standard normal coordinates, once the sensors H have been read."""
    # A table of readings lists a sensor at every time, and it counts once.
    signatures = H @ np.random.default_rng(0).random(len(basis))
    distinct = np.unique(signatures, return_index=True)[1]
    H = H[distinct[signatures[distinct] != 0]]
    if not H.shape[0]:
        return np.eye(basis.shape[1])
    deviations = np.sqrt(H.power(2) @ errors)
    _, whitener = ridge(H @ basis / deviations[:, None], np.zeros(H.shape[0]))
    return whitener.T @ whitener
