"""The one field to draw, out of a state or several variables, and the sensors that read it."""

from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.labelled.containers import is_data_array, is_dataset
from reducedkf.labelled.grid import Grid, grid_behind
from reducedkf.labelled.labels import labels_of
from reducedkf.labelled.layout import Layout, Variable
from reducedkf.labelled.masks import with_gaps


def chosen_variable(grid: Grid, name: str | None) -> Variable:
    """The grid's variable of this name, which may be None if there is only one."""
    for variable in grid._variables:
        if name == variable.name or (name is None and not grid._has_several_variables):
            return variable
    raise ValueError(f"variable must be one of {list(grid.variables)}, got {name!r}.")


def one_variable(field: Any, sensors: Any, grid: Grid | None, name: str | None) -> tuple[Any, Any]:
    """The field to draw. A matrix of sensors comes back with a column for each of its cells."""
    is_matrix = sparse.issparse(sensors)
    grid = grid or grid_behind(sensors)
    if grid is None:
        if name is None and not is_dataset(field) and not is_matrix:
            return field, sensors
        grid = _grid_of(field, sensors.shape[1] if is_matrix else None)
    if name is None and is_data_array(field) and grid._has_several_variables:
        name = _name_of(field)
    variable = chosen_variable(grid, name)
    field = _field_of(field, grid, variable)
    if is_matrix:
        sensors = _on_cells(sparse.csr_matrix(sensors), grid, variable, field)
    return (field.squeeze() if np.ndim(field) > 2 else field), sensors


def _name_of(field: Any) -> str | None:
    """The variable that a DataArray holds: that of a Dataset, or one selected from a stack."""
    selected = field.coords.get("variable")
    return field.name if selected is None or selected.ndim else str(selected.item())


def _field_of(given: Any, grid: Grid, variable: Variable) -> Any:
    """One variable's field. One that came alone stays as it is, so that it keeps its axes."""
    if is_dataset(given):
        return given[variable.name]
    if not is_data_array(given) and np.shape(given) in ((grid.dim,), (grid.dim, 1)):
        state = with_gaps(given, "field").ravel()
    elif grid._has_several_variables and np.size(given) == grid.mask.size:
        state = grid.to_state(given).ravel()
    else:
        return given if is_data_array(given) else with_gaps(given, "field")
    return variable.layout.to_field(state[variable.entries], ())


def _grid_of(field: Any, entries: int | None) -> Grid:
    """The field's own grid: its finite cells if the state has as many entries, or else all."""
    arrays = list(field.data_vars.values()) if is_dataset(field) else [field]
    masks = [~np.isnan(with_gaps(array, "field")) for array in arrays]
    if entries != sum(mask.sum() for mask in masks):
        masks = [np.ones_like(mask) for mask in masks]
    labels = [labels_of(array) if is_data_array(array) else None for array in arrays]
    return Grid._of(list(map(Layout, masks, labels)), masked=False, several=is_dataset(field))


def _on_cells(H: sparse.csr_matrix, grid: Grid, variable: Variable, field: Any) -> Any:
    """The rows of H that read this variable, with a column for each of the field's cells."""
    if H.shape[1] != grid.dim:
        raise ValueError(
            f"sensors must have a column for each of the field's valid cells, got {H.shape[1]} "
            f"for a field of {grid.dim} cells. Pass grid=subspace.grid, or the whole field."
        )
    numbers = np.arange(float(field.size)).reshape(field.shape)
    numbered = field.copy(data=numbers) if is_data_array(field) else numbers
    cells = variable.layout.to_state(numbered).astype(int).ravel()
    own = abs(H[:, variable.entries])
    own.eliminate_zeros()
    own = own[np.diff(own.indptr) > 0]
    return sparse.csr_matrix((own.data, cells[own.indices], own.indptr), (own.shape[0], field.size))
