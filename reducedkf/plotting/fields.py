"""Maps and curves of one field, with its sensors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import real_array
from reducedkf.plotting.canvas import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from reducedkf.models import PointSensors


def plot_field(
    field: ArrayLike,
    sensors: PointSensors | ArrayLike | None = None,
    *,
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
    field : (rows, columns) or (n,) array or DataArray
        NaN and masked cells, such as land, are grey. A DataArray brings its coordinates and units.
    sensors : array or PointSensors, optional
        (m,) indices into the flattened field, land included; a boolean mask of the field's
        shape; `PointSensors`; or (m, 2) positions (x, y).
    x, y : arrays, optional
        The coordinates of the columns and of the rows.
    contours : (rows, columns) array, optional
        A second field, drawn as contour lines.
    colorbar : bool
        Whether a map gets one.
    label : str, optional
        What the values are.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.pcolormesh`` (such as `cmap`, `vmin` and `vmax`), or ``ax.plot``.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    values = real_array(field, "field")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"field must be 1-D or 2-D, got shape {values.shape}. Select one time or layer."
        )
    x, x_name = _coordinate(field, -1, x, "x")
    label = _title(field) if label is None else label
    if values.ndim == 1:
        if contours is not None:
            raise ValueError(f"contours need a 2-D field, got shape {values.shape}.")
        dots = _sensor_positions(sensors, x, values)
        ax, y_name = axes_or_new(ax), label
        ax.plot(x, values, **style)
    else:
        y, y_name = _coordinate(field, 0, y, "y")
        dots = _sensor_positions(sensors, *np.meshgrid(x, y))
        ax = axes_or_new(ax)
        ax.set_facecolor("0.8")
        mesh = ax.pcolormesh(x, y, values, **{"shading": "nearest", "rasterized": True, **style})
        if contours is not None:
            lines = real_array(contours, "contours")
            ax.contour(x, y, lines, 12, colors="0.2", linewidths=0.6, linestyles="solid")
        if colorbar:
            ax.figure.colorbar(mesh, ax=ax, label=label)
    if dots is not None:
        across, up = dots
        ax.scatter(across, up, s=16, color="black", edgecolors="white", linewidths=0.6, zorder=3)
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def _title(array: Any) -> str:
    """A DataArray's name and units; nothing for a plain array."""
    attrs = getattr(array, "attrs", {})
    name = str(attrs.get("long_name") or getattr(array, "name", None) or "")
    return f"{name} [{attrs['units']}]".strip() if attrs.get("units") else name


def _coordinate(field: Any, axis: int, given: Any, name: str) -> tuple[np.ndarray, str]:
    """The positions along one axis of `field`, and their label."""
    size = np.shape(field)[axis]
    if given is None:
        given = field[field.dims[axis]] if hasattr(field, "dims") else np.arange(size)
    if np.shape(given) != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {np.shape(given)}.")
    return np.asarray(given), _title(given)


def _sensor_positions(sensors: Any, x: np.ndarray, y: np.ndarray) -> Any:
    """Where to draw the sensors, given where each cell is drawn."""
    if sensors is None:
        return None
    sensors = np.asarray(getattr(sensors, "indices", sensors))
    if sensors.dtype == bool:
        if sensors.shape == x.shape:
            return x[sensors], y[sensors]
    elif not sensors.size:
        return None
    elif sensors.ndim == 2 and sensors.shape[1] == 2:
        return sensors.T
    elif sensors.ndim == 1 and sensors.dtype.kind in "iu":
        if sensors.min() < 0 or sensors.max() >= x.size:
            raise ValueError(
                f"sensors must index the field's {x.size} cells, got {sensors.min()} to "
                f"{sensors.max()}. For one layer of a state, pass that layer's sensors."
            )
        return x.flat[sensors], y.flat[sensors]
    raise ValueError(
        f"sensors must be (m,) indices, (m, 2) positions or a mask of shape {x.shape}, "
        f"got {sensors.dtype} of shape {sensors.shape}."
    )
