"""Plots of a subspace: its spectrum, its energy and its basis vectors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import whole_number
from reducedkf.plotting.canvas import axes_or_new
from reducedkf.subspace.subspace import Subspace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spectrum(subspace: Subspace, *, ax: Axes | None = None, **style: object) -> Axes:
    """Plot a subspace's covariance eigenvalues on a log scale, with a dot at its rank.


    Parameters
    ----------
    subspace : Subspace
        Its `spectrum` is drawn.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.plot``.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax = _by_rank(subspace, subspace.spectrum, "eigenvalue", ax, style)
    ax.set_yscale("log", nonpositive="mask")
    return ax


def plot_energy(subspace: Subspace, *, ax: Axes | None = None, **style: object) -> Axes:
    """Plot the fraction of the variance that the leading vectors hold, with a dot at the rank.


    Parameters
    ----------
    subspace : Subspace
        Its `energy` is drawn.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.plot``.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax = _by_rank(subspace, subspace.energy, "cumulative energy", ax, style)
    ax.set_ylim(0, 1.03)
    return ax


def plot_basis(
    subspace: Subspace,
    count: int | None = None,
    *,
    shape: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Plot the leading basis vectors, each scaled to its own largest entry.

    Parameters
    ----------
    subspace : Subspace
        Its `basis` is drawn.
    count : int, optional
        How many to show; by default up to 8.
    shape : (rows, columns) or 2-D boolean array, optional
        Show each vector as a map of this shape, or on the true cells of this mask. Without it,
        the vectors are curves, one below another.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.plot`` or ``ax.imshow``.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    basis = np.asarray(subspace.basis)
    dim, rank = basis.shape
    count = min(rank, 8) if count is None else whole_number(count, "count", 1)
    if count > rank:
        raise ValueError(f"count must be at most the subspace's rank, {rank}, got {count}.")
    vectors = (basis[:, :count] / np.abs(basis[:, :count]).max(axis=0)).T
    if shape is not None:
        mask = _mask(shape)
        if mask.ndim != 2 or mask.sum() != dim:
            raise ValueError(
                f"shape must be a 2-D grid of {dim} cells, got {mask.sum()} in {mask.shape}."
            )
        return _mosaic(vectors, mask, axes_or_new(ax), style)
    return _curves(vectors, axes_or_new(ax), style)


def _by_rank(
    subspace: Subspace, values: np.ndarray, name: str, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    ax = axes_or_new(ax)
    dot = {"marker": "o", "markevery": [subspace.basis.shape[1] - 1]}
    ax.plot(np.arange(1, len(values) + 1), values, **(style if "marker" in style else dot | style))
    ax.set(xlabel="number of basis vectors", ylabel=name)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    if "label" in style:
        ax.legend()
    return ax


def _mask(shape: Any) -> np.ndarray:
    """The cells of a map, from its shape or from a mask."""
    return np.ones(shape, bool) if np.ndim(shape) < 2 else np.asarray(shape, bool)


def _curves(vectors: np.ndarray, ax: Axes, style: dict[str, Any]) -> Axes:
    """Numbered curves of `vectors`, one below another."""
    places = np.arange(len(vectors))
    ax.plot(0.45 * vectors.T - places, **{"color": "C0", **style})
    ax.set_yticks(-places, labels=[str(place + 1) for place in places])
    ax.set(xlabel="state entry", ylabel="basis vector")
    return ax


def _mosaic(vectors: np.ndarray, mask: np.ndarray, ax: Axes, style: dict[str, Any]) -> Axes:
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
