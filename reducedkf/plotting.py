"""Plots of subspaces, errors and fields. They need Matplotlib.

Each function draws on `ax`, or on a new figure if there is none, and returns the axes.
"""

from typing import Any

import numpy as np

from reducedkf.linalg.checks import real_array, whole_number

__all__ = [
    "plot_basis",
    "plot_diagnosis",
    "plot_energy",
    "plot_error",
    "plot_field",
    "plot_spectrum",
]


def plot_spectrum(subspace: Any, *, ax: Any = None, **style: Any) -> Any:
    """Plot a subspace's covariance eigenvalues on a log scale, with a dot at its rank.

    `style` goes to ``ax.plot``.
    """
    ax = _by_rank(subspace, subspace.spectrum, "eigenvalue", ax, style)
    ax.set_yscale("log", nonpositive="mask")
    return ax


def plot_energy(subspace: Any, *, ax: Any = None, **style: Any) -> Any:
    """Plot the fraction of the variance that the leading vectors hold, with a dot at the rank.

    `style` goes to ``ax.plot``.
    """
    ax = _by_rank(subspace, subspace.energy, "cumulative energy", ax, style)
    ax.set_ylim(0, 1.03)
    return ax


def plot_basis(
    subspace: Any, count: int | None = None, *, shape: Any = None, ax: Any = None, **style: Any
) -> Any:
    """Plot the leading basis vectors, each scaled to its own largest entry.

    Parameters
    ----------
    subspace : Subspace
    count : int, optional
        How many to show; by default up to 8.
    shape : (rows, columns) or 2-D boolean array, optional
        Show each vector as a map of this shape, or on the true cells of this mask. Without it,
        the vectors are curves, one below another.
    ax : Axes, optional
    **style
        For ``ax.plot`` or ``ax.imshow``.
    """
    basis = np.asarray(subspace.basis)
    dim, rank = basis.shape
    count = min(rank, 8) if count is None else whole_number(count, "count", 1)
    if count > rank:
        raise ValueError(f"count must be at most the subspace's rank, {rank}, got {count}.")
    vectors = (basis[:, :count] / np.abs(basis[:, :count]).max(axis=0)).T
    if shape is not None:
        mask = np.ones(shape, bool) if np.ndim(shape) < 2 else np.asarray(shape, bool)
        if mask.ndim != 2 or mask.sum() != dim:
            raise ValueError(
                f"shape must be a 2-D grid of {dim} cells, got {mask.sum()} in {mask.shape}."
            )
        return _mosaic(vectors, mask, _axes(ax), style)
    ax = _axes(ax)
    ax.plot(0.45 * vectors.T - np.arange(count), **{"color": "C0", **style})
    ax.set_yticks(-np.arange(count), labels=range(1, count + 1))
    ax.set(xlabel="state entry", ylabel="basis vector")
    return ax


def plot_error(
    result: Any,
    spread: Any = None,
    *,
    times: Any = None,
    label: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot RMS error (solid) and spread (dashed) over time, on a log scale.

    Parameters
    ----------
    result : TwinResult or (steps,) array
        A result with `error` and `spread`, or the errors alone.
    spread : (steps,) array, optional
    times : (steps,) array, optional
        By default the steps 1, 2, ...
    label : str, optional
        The filter's name in the legend, for several filters on one plot.
    ax : Axes, optional
    **style
        For ``ax.plot``.
    """
    error = real_array(getattr(result, "error", result), "The error")
    spread = getattr(result, "spread", None) if spread is None else spread
    if error.ndim != 1:
        raise ValueError(f"The error must have shape (steps,), got {error.shape}.")
    for name, values in (("spread", spread), ("times", times)):
        if values is not None and np.shape(values) != error.shape:
            raise ValueError(f"{name} must have shape {error.shape}, got {np.shape(values)}.")
    ax, prefix = _axes(ax), f"{label}: " if label else ""
    steps = np.arange(1, len(error) + 1) if times is None else times
    (line,) = ax.plot(steps, error, label=f"{prefix}error", **style)
    if spread is not None:
        (dashed,) = ax.plot(steps, spread, color=line.get_color())
        dashed.update_from(line)
        dashed.set(linestyle="--", label=f"{prefix}spread")
    ax.set(xlabel="step" if times is None else "time", ylabel="RMS", yscale="log")
    ax.legend()
    return ax


def plot_field(
    field: Any,
    sensors: Any = None,
    *,
    x: Any = None,
    y: Any = None,
    contours: Any = None,
    colorbar: bool = True,
    label: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot a 2-D field as a map, or a 1-D one as a curve, with dots at its sensors.

    Parameters
    ----------
    field : (rows, columns) or (n,) array or DataArray
        NaN and masked cells, such as land, are grey. A DataArray brings its coordinates and units.
    sensors : optional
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
    **style
        For ``ax.pcolormesh`` (such as `cmap`, `vmin` and `vmax`), or ``ax.plot``.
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
        ax, y_name = _axes(ax), label
        ax.plot(x, values, **style)
    else:
        y, y_name = _coordinate(field, 0, y, "y")
        dots = _sensor_positions(sensors, *np.meshgrid(x, y))
        ax = _axes(ax)
        ax.set_facecolor("0.8")
        mesh = ax.pcolormesh(x, y, values, **{"shading": "nearest", "rasterized": True, **style})
        if contours is not None:
            lines = real_array(contours, "contours")
            ax.contour(x, y, lines, 12, colors="0.2", linewidths=0.6, linestyles="solid")
        if colorbar:
            ax.figure.colorbar(mesh, ax=ax, label=label)
    if dots is not None:
        ax.scatter(*dots, s=16, color="black", edgecolors="white", linewidths=0.6, zorder=3)
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def plot_diagnosis(diagnosis: Any, *, axes: Any = None) -> Any:
    """Plot what `diagnose` found, with its advice as the title, and return the three axes.

    They show the surprise in its chi-squared band, the autocorrelation in its 95% band, and the
    surprise inside and outside the subspace. Pass three `axes` to draw on your own.
    """
    if axes is None:
        figure = _pyplot().figure(figsize=(9, 5.5), layout="constrained")
        axes = list(figure.subplot_mosaic("aa;bc").values())
    if np.size(axes) != 3:
        raise ValueError(f"axes must be three axes, got {np.size(axes)}.")
    history, memory, levels = axes = np.ravel(axes)
    whole, band = diagnosis.whole, {"color": "0.87", "linewidth": 0, "label": "95% band"}
    parts = {"all": whole, "inside (Q)": diagnosis.inside, "outside (R, rank)": diagnosis.outside}
    parts = {name: part for name, part in parts.items() if part is not None}

    seen = np.flatnonzero(whole.freedom)
    history.fill_between(seen + 1, *whole.band[:, seen], step="mid", **band)
    history.plot(seen + 1, whole.surprise[seen], linewidth=0.8)
    if diagnosis.burn_in:
        history.axvline(diagnosis.burn_in + 0.5, color="0.3", linestyle=":", label="end of burn-in")
    history.set(xlabel="step", ylabel="surprise", yscale="log")
    history.set_title(f"Advice: {diagnosis.advice or 'change nothing'}")
    history.legend(loc="upper right", ncols=2)

    lags, reach = np.arange(1, len(whole.autocorrelation) + 1), 1.96 * whole.autocorrelation_error
    memory.fill_between(lags, -reach, reach, **band)
    for name, part in parts.items():
        memory.plot(lags, part.autocorrelation, marker=".", label=name)
    memory.set(xlabel="lag", ylabel="autocorrelation")
    memory.legend(fontsize="small")

    ratios = [part.ratio for part in parts.values()]
    bars = levels.bar(list(parts), ratios, 0.6, color=[f"C{k}" for k in range(len(parts))])
    levels.bar_label(bars, fmt="%.3g")
    levels.axhline(1, color="0.3", linestyle=":")
    levels.set(ylabel="mean surprise", ymargin=0.15)
    return axes


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from error
    return plt


def _by_rank(subspace: Any, values: np.ndarray, name: str, ax: Any, style: dict[str, Any]) -> Any:
    ax = _axes(ax)
    dot = {"marker": "o", "markevery": [subspace.basis.shape[1] - 1]}
    ax.plot(np.arange(1, len(values) + 1), values, **(style if "marker" in style else dot | style))
    ax.set(xlabel="number of basis vectors", ylabel=name)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    if "label" in style:
        ax.legend()
    return ax


def _mosaic(vectors: np.ndarray, mask: np.ndarray, ax: Any, style: dict[str, Any]) -> Any:
    """Numbered maps of `vectors` side by side, in a block about as wide as it is high."""
    rows, columns = mask.shape
    across = int(np.clip(np.ceil(np.sqrt(len(vectors) * rows / columns)), 1, len(vectors)))
    gap = 0.08 * min(rows, columns)
    for k, vector in enumerate(vectors):
        tile = np.full(mask.shape, np.nan)
        tile[mask] = vector
        left, top = k % across * (columns + gap), -(k // across) * (rows + gap)
        place = {"extent": (left, left + columns, top - rows, top), "origin": "lower"}
        image = ax.imshow(tile, **{"cmap": "RdBu_r", "vmin": -1, "vmax": 1, **place, **style})
        image.set_cmap(image.get_cmap().with_extremes(bad="0.8"))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(left + gap, top - gap, str(k + 1), va="top", bbox=box)
    ax.set(xlim=(0, across * (columns + gap) - gap), ylim=(top - rows, 0))
    ax.set_axis_off()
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
