"""The entries at which a new sensor may go, from a mask or from a list of sites."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.labelled.containers import is_data_array, is_frame, loaded
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.masks import with_gaps


def allowed_entries(
    candidates: Any, grid: Grid | None, size: int, as_matrix: Callable[[Any], sparse.csr_matrix]
) -> np.ndarray:
    """A (d,) mask of the `candidates`. `as_matrix` gives the H of sites."""
    if candidates is None:
        return np.ones(size, dtype=bool)
    candidates = loaded(candidates)
    shapes = {(size,), *(layout.shape for layout in (grid._layouts if grid else ()))}
    if _is_a_mask(candidates, shapes):
        return _on_entries(candidates, grid, size) > 0
    try:
        return as_matrix(candidates).getnnz(axis=0) > 0
    except (TypeError, ValueError) as error:
        raise ValueError(
            "candidates must be a boolean mask, such as field > 0 or field.notnull(), or a table "
            "of sites with a column for each coordinate, or for the station, and for any variable. "
            f"They are no mask, and as sites they fail too: {error}"
        ) from error


def _is_a_mask(value: Any, shapes: set[tuple[int, ...]]) -> bool:
    """Whether `value` holds booleans, or zeros and ones in a field's shape, for each variable."""
    if isinstance(value, Mapping):
        return bool(value) and all(_is_a_mask(part, shapes) for part in value.values())
    if is_frame(value) or sparse.issparse(value):
        return False
    values = np.ma.asarray(value)
    if values.dtype == bool:
        return True
    if values.dtype.kind not in "iuf" or not (is_data_array(value) or values.shape in shapes):
        return False
    # Two numbers alone are likelier to be the entries 0 and 1.
    return values.size > 2 and np.isin(np.nan_to_num(values.filled(0)), (0, 1)).all().item()


def _on_entries(mask: Any, grid: Grid | None, size: int) -> np.ndarray:
    if grid is not None:
        if type(mask).__name__ == "Series":
            raise ValueError(
                "candidates must not be a Series of booleans, whose order need not be the grid's. "
                "Pass the chosen rows of the table of sites, as in sites[mask]."
            )
        return grid._spread_out(mask, "candidates")
    if np.shape(mask) != (size,):
        raise ValueError(
            f"With no grid, a mask of candidates must have shape ({size},), got {np.shape(mask)}. "
            "Flatten it as the state is."
        )
    return with_gaps(mask, "candidates")
