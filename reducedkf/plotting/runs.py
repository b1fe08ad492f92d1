"""Plots of how a filter did over a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import real_array
from reducedkf.plotting.canvas import axes_or_new, pyplot
from reducedkf.tuning.diagnostics import Diagnosis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from reducedkf.models import TwinResult


def plot_error(
    result: TwinResult | ArrayLike,
    spread: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot RMS error (solid) and spread (dashed) over time, on a log scale.

    Parameters
    ----------
    result : TwinResult or (steps,) array
        A result with `error` and `spread`, or the errors alone.
    spread : (steps,) array, optional
        The filter's own estimate of its error; by default that of `result`, if it has one.
    times : (steps,) array, optional
        By default the steps 1, 2, ...
    label : str, optional
        The filter's name in the legend, for several filters on one plot.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.plot``.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    error = real_array(getattr(result, "error", result), "The error")
    spread = getattr(result, "spread", None) if spread is None else spread
    if error.ndim != 1:
        raise ValueError(f"The error must have shape (steps,), got {error.shape}.")
    for name, values in (("spread", spread), ("times", times)):
        if values is not None and np.shape(values) != error.shape:
            raise ValueError(f"{name} must have shape {error.shape}, got {np.shape(values)}.")
    ax, prefix = axes_or_new(ax), f"{label}: " if label else ""
    steps = np.arange(1, len(error) + 1) if times is None else times
    (line,) = ax.plot(steps, error, label=f"{prefix}error", **style)
    if spread is not None:
        (dashed,) = ax.plot(steps, spread, color=line.get_color())
        dashed.update_from(line)
        dashed.set(linestyle="--", label=f"{prefix}spread")
    ax.set(xlabel="step" if times is None else "time", ylabel="RMS", yscale="log")
    ax.legend()
    return ax


def plot_diagnosis(
    diagnosis: Diagnosis, *, axes: Sequence[Axes] | np.ndarray | None = None
) -> np.ndarray:
    """Plot what `diagnose` found, with its advice as the title.

    Three panels show the surprise in its chi-squared band, the autocorrelation in its 95% band, and
    the surprise inside and outside the subspace.

    Parameters
    ----------
    diagnosis : Diagnosis
        What `diagnose` returned.
    axes : three Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    array of three Axes
        The axes that were drawn on.
    """
    if axes is None:
        figure = pyplot().figure(figsize=(9, 5.5), layout="constrained")
        axes = list(figure.subplot_mosaic("aa;bc").values())
    axes = np.asarray(axes).ravel()
    if axes.size != 3:
        raise ValueError(f"axes must be three axes, got {axes.size}.")
    history, memory, levels = axes
    whole, band = diagnosis.whole, {"color": "0.87", "linewidth": 0, "label": "95% band"}
    named = {"all": whole, "inside (Q)": diagnosis.inside, "outside (R, rank)": diagnosis.outside}
    parts = {name: part for name, part in named.items() if part is not None}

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
