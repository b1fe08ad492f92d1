"""A plot of parameters' estimates over a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.parameters import Parameter
from reducedkf.linalg.checks import real_array
from reducedkf.plotting.canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_LEGEND = 8


def plot_parameters(
    history: Mapping[str, Parameter],
    truth: Mapping[str, ArrayLike] | None = None,
    *,
    level: float = 0.95,
    times: ArrayLike | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Plot each parameter's estimate over a run, inside a band for its interval.

    Parameters
    ----------
    history : dict of Parameter
        A filter's `parameter_history` or `smoothed_parameter_history`.
    truth : dict, optional
        True values to draw dashed, for any of the parameters: constant, or one for each step.
    level : float
        The probability that a band holds.
    times : (steps,) array, optional
        By default the steps 1, 2, ...
    axes : one Axes for each parameter, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    array of Axes
        The axes that were drawn on.
    """
    _require_history(history)
    truth = truth or {}
    if strangers := [name for name in truth if name not in history]:
        raise ValueError(f"truth must name some of {list(history)}, got {strangers[0]!r}.")
    count = len(next(iter(history.values())).value)
    if times is not None and np.shape(times) != (count,):
        raise ValueError(f"times must have shape ({count},), got {np.shape(times)}.")
    if axes is None:
        figure = pyplot().figure(figsize=(7, 0.6 + 2.2 * len(history)), layout="constrained")
        axes = figure.subplots(len(history), sharex=True, squeeze=False)
    axes = np.asarray(axes).ravel()
    if axes.size != len(history):
        raise ValueError(
            f"axes must be {len(history)} axes, one for each parameter, got {axes.size}."
        )

    steps = np.arange(1, count + 1) if times is None else np.asarray(times)
    for ax, (name, parameter) in zip(axes, history.items(), strict=True):
        _draw(ax, name, parameter, truth.get(name), steps, level)
        ax.set(xlabel="step" if times is None else "time", ylabel=name)
    axes[0].set_title(
        f"Estimates with {level:.0%} intervals" + ", and the truth dashed" * bool(truth)
    )
    return axes


def _draw(
    ax: Axes,
    name: str,
    parameter: Parameter,
    truth: ArrayLike | None,
    steps: np.ndarray,
    level: float,
) -> None:
    (low, high), shape = parameter.interval(level), parameter.value.shape
    if truth is not None:
        truth = real_array(truth, f"truth[{name!r}]")
        if truth.shape not in ((), shape[1:], shape):
            raise ValueError(
                f"truth[{name!r}] must have shape {shape[1:]} or {shape}, got {truth.shape}."
            )
    for index in np.ndindex(shape[1:]):
        entry = (slice(None), *index)
        (line,) = ax.plot(steps, parameter.value[entry], label=f"{name}{list(index)}")
        ax.fill_between(
            steps, low[entry], high[entry], color=line.get_color(), alpha=0.2, linewidth=0
        )
        if truth is not None:
            ax.plot(steps, np.broadcast_to(truth, shape)[entry], "--", color=line.get_color())
    if 1 < parameter.value[0].size <= _MOST_IN_A_LEGEND:
        ax.legend()


def _require_history(history: object) -> None:
    entries = list(history.values()) if isinstance(history, Mapping) else []
    shapes = {np.shape(each.value)[:1] if isinstance(each, Parameter) else () for each in entries}
    if len(shapes) != 1 or () in shapes:
        raise ValueError(
            f"history must hold each parameter over the steps of one run, got {history!r}. "
            "Pass kf.parameter_history after batch_filter."
        )
