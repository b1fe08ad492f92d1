"""Plots of a subspace: its spectrum, its energy and its basis vectors."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout
from reducedkf.linalg.checks import whole_number
from reducedkf.plotting.canvas import axes_or_new
from reducedkf.plotting.shapes import Shape, paint, shape_of
from reducedkf.plotting.variables import chosen_variable
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.subspace.subspace import Subspace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 1}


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
    variable: str | None = None,
    mesh: Mesh | None = None,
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
        Show each vector as a map of this shape, or on the true cells of this mask. By default the
        subspace's grid gives the maps. Vectors that make no map are curves, one below another.
    variable : str, optional
        Which of several variables to draw; by default the first.
    mesh : Mesh, optional
        Draw the vectors on the nodes of this mesh.
    ax : Axes, optional
        Where to draw; by default on a new figure.
    **style
        For ``ax.plot``, ``ax.imshow``, or whatever `plot_field` would draw the maps with.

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
    vectors = _normalised(basis[:, :count].T)
    if shape is not None:
        mask = _mask(shape)
        if mask.ndim != 2 or mask.sum() != dim:
            raise ValueError(
                f"shape must be a 2-D grid of {dim} cells, got {mask.sum()} in {mask.shape}."
            )
        return _mosaic(_tiles(vectors, mask), axes_or_new(ax), style)
    grid = getattr(subspace, "grid", None) or Grid(np.ones(dim, dtype=bool))
    chosen = chosen_variable(grid, variable or grid._variables[0].name)
    vectors = _normalised(vectors[:, chosen.entries])
    ax = _on_layout(vectors, chosen.layout, mesh, ax, style)
    if grid._has_several_variables:
        ax.set_title(str(chosen.name))
    return ax


def _normalised(vectors: np.ndarray) -> np.ndarray:
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    return vectors / np.where(largest > 0, largest, 1.0)


def _on_layout(
    vectors: np.ndarray, layout: Layout, mesh: Mesh | None, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """Maps of one variable's vectors if its cells make a map, and curves if not."""
    field = layout.to_field(vectors[0], ()).squeeze()
    shape = shape_of(field, None, None, mesh) if field.ndim in (1, 2) else None
    if shape is None or shape.y is None:
        return _curves(vectors, axes_or_new(ax), style)
    tiles = _tiles(vectors, layout.mask.squeeze())
    if shape.kind != "map":
        return _panels(tiles, shape, axes_or_new(ax), style)
    rows = np.argsort(shape.y.values[:, 0], kind="stable")
    columns = np.argsort(shape.x.values[0], kind="stable")
    tiles = tiles[:, rows][:, :, columns]
    east_is_up = shape.y.wraps
    return _mosaic(tiles.transpose(0, 2, 1) if east_is_up else tiles, axes_or_new(ax), style)


def _tiles(vectors: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.asarray(Grid(mask).to_field(vectors))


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


def _across(count: int, height: float, width: float) -> int:
    """How many maps to put in a row, for a block about as wide as it is high."""
    return int(np.clip(np.ceil(np.sqrt(count * height / width)), 1, count))


def _panels(tiles: np.ndarray, shape: Shape, ax: Axes, style: dict[str, Any]) -> Axes:
    """Numbered maps that are not images, each on small axes of its own."""
    assert shape.y is not None
    spans = [
        np.nanmax(ruler.values) - np.nanmin(ruler.values) or 1.0 for ruler in (shape.y, shape.x)
    ]
    across = _across(len(tiles), *spans)
    width, height = 1 / across, 1 / math.ceil(len(tiles) / across)
    for k, tile in enumerate(tiles):
        left, bottom = k % across * width, 1 - (k // across + 1) * height
        panel = ax.inset_axes((left, bottom, 0.96 * width, 0.96 * height), xticks=[], yticks=[])
        paint(panel, shape, tile, _COLOURS | style)
        panel.text(0.05, 0.95, str(k + 1), va="top", bbox=_BOX, transform=panel.transAxes)
    ax.set_axis_off()
    return ax


def _mosaic(tiles: np.ndarray, ax: Axes, style: dict[str, Any]) -> Axes:
    """Numbered images side by side."""
    count, rows, columns = tiles.shape
    across = _across(count, rows, columns)
    gap = 0.08 * min(rows, columns)
    for k, tile in enumerate(tiles):
        left, top = k % across * (columns + gap), -(k // across) * (rows + gap)
        place = {"extent": (left, left + columns, top - rows, top), "origin": "lower"}
        image = ax.imshow(tile, **{**_COLOURS, **place, **style})
        image.set_cmap(image.get_cmap().with_extremes(bad="0.8"))
        ax.text(left + gap, top - gap, str(k + 1), va="top", bbox=_BOX)
    ax.set(xlim=(0, across * (columns + gap) - gap), ylim=(top - rows, 0))
    ax.set_axis_off()
    return ax
