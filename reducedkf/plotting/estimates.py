"""An estimated field beside its error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.sites import layout_at
from reducedkf.plotting.canvas import pyplot
from reducedkf.plotting.fields import plot_field
from reducedkf.plotting.shapes import title_of
from reducedkf.plotting.variables import chosen_variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More dots than this would hide the map.
_MOST_DOTS = 500


def plot_maps(
    mean: np.ndarray,
    std: np.ndarray,
    read: np.ndarray,
    grid: Grid,
    points: np.ndarray | None,
    point_names: Sequence[str] | None,
    name: str | None,
    title: str,
) -> Figure:
    """A row for each variable: the state `mean`, and `std`, with dots at the entries `read`."""
    variables = grid._variables if name is None else [chosen_variable(grid, name)]
    size = 11, 0.4 + 3.4 * len(variables)
    figure, rows = pyplot().subplots(
        len(variables), 2, figsize=size, layout="constrained", squeeze=False
    )
    for (_, layout, entries), (left, right) in zip(variables, rows, strict=True):
        if points is not None and len(layout.dims) == 1 and points.shape[1] == 2:
            layout = layout_at(points[entries], point_names or ("x", "y"))
        is_read = np.isin(entries, read)
        is_read &= is_read.sum() <= _MOST_DOTS
        field, error, dots = (
            _top_layer(layout.to_field(state, ()))
            for state in (mean[entries], std[entries], is_read)
        )
        sensors = np.asarray(dots) == 1
        plot_field(field, sensors, ax=left).set_title("Estimate")
        colours: dict[str, Any] = {"cmap": "YlOrBr"} if field.ndim == 2 else {}
        plot_field(error, sensors, ax=right, label=title_of(field), **colours)
        right.set_title("Standard error")
    figure.suptitle(title)
    return figure


def _top_layer(field: Any) -> Any:
    """The first level of a field that has more than two axes."""
    field = field.squeeze() if field.ndim > 2 else field
    return field[(0,) * (field.ndim - 2)] if field.ndim > 2 else field
