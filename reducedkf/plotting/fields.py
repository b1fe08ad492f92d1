"""Maps and curves of one field, with its sensors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.longitudes import nearest_turn
from reducedkf.labelled.masks import with_gaps
from reducedkf.plotting.canvas import axes_or_new
from reducedkf.plotting.shapes import Ruler, outline, paint, rising_order, shape_of, title_of
from reducedkf.plotting.variables import one_variable
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.typing import FieldsLike, MatrixLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from reducedkf.models import PointSensors


def plot_field(
    field: FieldsLike,
    sensors: PointSensors | MatrixLike | None = None,
    *,
    grid: Grid | None = None,
    variable: str | None = None,
    mesh: Mesh | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    contours: ArrayLike | None = None,
    colorbar: bool = True,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot a 2-D field as a map, or a 1-D one as a curve, with dots at its sensors.

    Parameters
    ----------
    field : (rows, columns) or (n,) array, DataArray or Dataset
        NaN and masked cells, such as land, are grey. A DataArray brings its coordinates and units,
        and its cells are drawn at their longitudes and latitudes if they are curvilinear or
        scattered.
    sensors : sparse matrix, array or PointSensors, optional
        The H of `Grid.sensors`; (m,) indices into the flattened field, land included; a boolean
        mask of the field's shape; `PointSensors`; or (m, 2) positions (x, y).
    grid : Grid, optional
        The subspace's grid. With it, `field` may be a state, and H any sparse matrix on states.
    variable : str, optional
        Which of several variables to draw, with its own sensors.
    mesh : Mesh, optional
        Draw the values on the nodes of this mesh.
    x, y : arrays, optional
        The coordinates of the columns and of the rows.
    contours : array of the field's shape, optional
        A second field, drawn as contour lines.
    colorbar : bool
        Whether a map gets one.
    label : str, optional
        What the values are, for the colour bar or the axis. By default a DataArray's name.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.pcolormesh`` (such as `cmap`, `vmin` and `vmax`), or for ``ax.plot``,
        ``ax.scatter`` or ``ax.tripcolor``, whichever draws the field.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    field, sensors = one_variable(field, sensors, grid, variable)
    if contours is not None and grid is not None and np.shape(contours) == (grid.dim,):
        contours = one_variable(contours, None, grid, variable)[0]
    values = with_gaps(field, "field")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"field must be 1-D or 2-D, got shape {values.shape}. Select one time or layer."
        )
    shape = shape_of(field, x, y, mesh)
    if contours is not None and shape.kind in ("curve", "points"):
        raise ValueError(f"contours need a 2-D field or a mesh, got shape {values.shape}.")
    if contours is not None and np.shape(contours) != values.shape:
        raise ValueError(f"contours must have shape {values.shape}, got {np.shape(contours)}.")
    label = title_of(field) if label is None else label
    up = shape.y or Ruler(values, label)
    dots = _sensor_positions(sensors, shape.x, up)
    ax = axes_or_new(ax)
    if shape.y is None:
        unordered = shape.x.wraps or mesh is not None
        order = rising_order(shape.x.values) if unordered else slice(None)
        ax.plot(shape.x.values[order], values[order], **style)
    else:
        cells = paint(ax, shape, values, style)
        if contours is not None:
            outline(ax, shape, with_gaps(contours, "contours"))
        if colorbar:
            ax.figure.colorbar(cells, ax=ax, label=label)
    if dots is not None:
        ax.scatter(
            dots[0], dots[1], s=16, color="black", edgecolors="white", linewidths=0.6, zorder=3
        )
    ax.set(xlabel=shape.x.title, ylabel=up.title)
    return ax


def _sensor_positions(sensors: Any, across: Ruler, up: Ruler) -> Any:
    """Where to draw the sensors, given where each cell is drawn."""
    if sensors is None:
        return None
    if sparse.issparse(sensors):
        return _centres(sensors, across), _centres(sensors, up)
    x, y = across.values, up.values
    sensors = np.asarray(getattr(sensors, "indices", sensors))
    if sensors.dtype == bool:
        if sensors.shape == x.shape:
            return x[sensors], y[sensors]
    elif not sensors.size:
        return None
    elif sensors.ndim == 2 and sensors.shape[1] == 2:
        return across.place(sensors[:, 0]), up.place(sensors[:, 1])
    elif sensors.ndim == 1 and sensors.dtype.kind in "iu":
        if sensors.min() < 0 or sensors.max() >= x.size:
            raise ValueError(
                f"sensors must index the field's {x.size} cells, got {sensors.min()} to "
                f"{sensors.max()}. For one layer of a state, pass that layer's sensors."
            )
        return x.flat[sensors], y.flat[sensors]
    raise ValueError(
        f"sensors must be a sparse H, (m,) indices, (m, 2) positions or a mask of shape {x.shape}, "
        f"got {sensors.dtype} of shape {sensors.shape}."
    )


def _centres(H: sparse.csr_matrix, ruler: Ruler) -> np.ndarray:
    """Each row's weighted mean position, which is where an interpolating sensor lies."""
    read = ruler.values.ravel()[H.indices]
    first = read[H.indptr[:-1]]
    if read.dtype.kind not in "iuf":
        return first
    rows = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
    offsets = read.astype(float) - first[rows]
    offsets = nearest_turn(offsets) if ruler.wraps else offsets
    return ruler.place(first + np.bincount(rows, H.data * offsets) / np.bincount(rows, H.data))
