"""Meshes of segments or triangles, whose nodes are the entries of the state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import (
    positive_number,
    read_only,
    real_array,
    require_finite,
    whole_number,
)
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.typing import Period


class Mesh(Shared, Versioned):
    """Segments on a line, or triangles in a plane, for `fit_gmrf`.

    Node i carries entry i of the state. `Mesh.grid` builds a regular mesh. Unused nodes are
    refused, as are cells that are flat, repeated or folded over a neighbour.

    Parameters
    ----------
    points : (d,), (d, 1) or (d, 2) array
        The nodes' coordinates.
    cells : (c, 2) or (c, 3) array of int
        The nodes of each segment or triangle, counted from 0, in either orientation.
    period : float, or one for each axis, optional
        The length after which an axis wraps round; None for an axis that does not. A cell takes
        the short way round. Nothing flows through a boundary that does not wrap.

    Attributes
    ----------
    points : (d, 1) or (d, 2) array
        The nodes' coordinates.
    cells : (c, 2) or (c, 3) array
        The nodes of each cell.
    period : tuple
        The length of each axis that wraps round, and None for the others.

    Examples
    --------
    >>> Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
    <Mesh of 4 nodes and 2 triangles>
    >>> Mesh.grid(240, periodic=True)
    <Mesh of 240 nodes and 240 segments>

    Scattered points need a triangulation:

    >>> from scipy.spatial import Delaunay
    >>> points = np.random.default_rng(0).random((20, 2))
    >>> Mesh(points, Delaunay(points).simplices).points.shape
    (20, 2)
    """

    def __init__(self, points: ArrayLike, cells: ArrayLike, *, period: Period = None) -> None:
        self.points = read_only(_checked_points(points))
        self.cells = read_only(_checked_cells(cells, *self.points.shape))
        self.period = tuple(
            None if length is None else positive_number(length, "period")
            for length in _each_axis(period, self.points.shape[1], "period")
        )
        self._grid_shape: tuple[int, ...] | None = None
        sides, sizes = cell_geometry(self)
        flat = np.abs(sizes) <= 1e-12 * np.abs(sides).max(axis=(1, 2)) ** self.points.shape[1]
        if flat.any():
            raise ValueError(
                f"Every cell must have a length or an area, got none for cell {flat.argmax()} with "
                f"nodes {self.cells[flat.argmax()].tolist()}. Remove degenerate cells, and merge "
                "nodes that coincide."
            )
        _require_one_layer(self.cells, np.sign(sizes).astype(np.intp))

    @classmethod
    def grid(
        cls,
        shape: int | np.integer | Sequence[int] | np.ndarray,
        periodic: bool | Sequence[bool] | np.ndarray = False,
        *,
        spacing: ArrayLike = 1.0,
    ) -> Mesh:
        """A regular grid with its nodes in C order; in 2-D, each square is two triangles.

        Parameters
        ----------
        shape : int, (n,) or (ny, nx)
            The number of nodes along each axis. Node (i, j) lies at (i, j) times the spacing.
        periodic : bool, or one for each axis
            Whether the last node of an axis is joined to the first.
        spacing : float, or one for each axis
            The distance between neighbours.

        Returns
        -------
        Mesh
            Its nodes are in the order of a flattened field of this shape.

        Examples
        --------
        >>> Mesh.grid((20, 40), periodic=(False, True), spacing=(300.0, 250.0)).period
        (None, 10000.0)
        """
        counts = _as_tuple(shape)
        if len(counts) not in (1, 2):
            raise ValueError(f"shape must have one or two axes, got {shape!r}.")
        wraps = _each_axis(periodic, len(counts), "periodic")
        if any(wrap not in (True, False) for wrap in wraps):
            raise ValueError(f"periodic must be True or False for each axis, got {periodic!r}.")
        counts = tuple(
            whole_number(count, f"The shape of a {'periodic' if wrap else 'grid'} axis", 2 + wrap)
            for count, wrap in zip(counts, map(bool, wraps), strict=True)
        )
        steps = [positive_number(h, "spacing") for h in _each_axis(spacing, len(counts), "spacing")]

        points = np.indices(counts).reshape(len(counts), -1).T * steps
        nodes = np.arange(len(points)).reshape(counts)
        nodes = np.pad(nodes, [(0, int(wrap)) for wrap in wraps], mode="wrap")
        if len(counts) == 1:
            cells = np.stack([nodes[:-1], nodes[1:]], axis=-1)
        else:
            first, last = nodes[:-1, :-1], nodes[1:, 1:]
            cells = np.stack([first, nodes[1:, :-1], last, first, last, nodes[:-1, 1:]], axis=-1)
        period = [n * h if wrap else None for n, h, wrap in zip(counts, steps, wraps, strict=True)]
        mesh = cls(points, cells.reshape(-1, len(counts) + 1), period=period)
        mesh._grid_shape = counts
        return mesh

    def __repr__(self) -> str:
        kind = "segments" if self.points.shape[1] == 1 else "triangles"
        return f"<Mesh of {len(self.points)} nodes and {len(self.cells)} {kind}>"


def cell_geometry(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The (c, k, k) vectors from each cell's first node to its others, and its signed size."""
    sides = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    for axis, length in enumerate(mesh.period):
        if length is not None:
            sides[..., axis] -= length * np.round(sides[..., axis] / length)
    if sides.shape[1] == 1:
        return sides, sides[:, 0, 0]
    return sides, (sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if np.ndim(value) else (value,)


def _each_axis(value: Any, axes: int, name: str) -> list[Any]:
    values = list(value) if np.ndim(value) else [value] * axes
    if len(values) != axes:
        raise ValueError(f"{name} must be one value, or one for each of {axes} axes, got {value}.")
    return values


def _checked_points(value: Any) -> np.ndarray:
    points = require_finite(real_array(value, "points"), "points")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] not in (1, 2):
        raise ValueError(
            f"points must have shape (d,), (d, 1) or (d, 2), got {points.shape}. Meshes are 1-D or "
            "2-D, with one node a row."
        )
    return points.copy()


def _checked_cells(value: Any, nodes: int, axes: int) -> np.ndarray:
    numbers = require_finite(real_array(value, "cells"), "cells")
    if numbers.ndim != 2 or numbers.shape[1] != axes + 1 or not len(numbers):
        raise ValueError(
            f"cells must have shape (c, {axes + 1}) for points in {axes}-D, got {numbers.shape}. "
            f"Give one {'segment' if axes == 1 else 'triangle'} a row."
        )
    wrong = (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= nodes)
    if wrong.any():
        raise ValueError(
            f"cells must hold whole node indices from 0 to {nodes - 1}, got {numbers[wrong][0]:g} "
            f"in cell {wrong.any(axis=1).argmax()}. Count the rows of points from 0."
        )
    cells = numbers.astype(np.intp)
    unused = np.flatnonzero(np.bincount(cells.ravel(), minlength=nodes) == 0)
    if len(unused):
        raise ValueError(
            f"Every node must belong to a cell, got {len(unused)} in none, starting with node "
            f"{unused[0]}. Remove unused or duplicate points, or add cells."
        )
    return cells


def _require_one_layer(cells: np.ndarray, orientations: np.ndarray) -> None:
    """Refuse two cells on the same side of a face that they share: they overlap."""
    faces = []
    for corner in range(cells.shape[1]):
        face = np.delete(cells, corner, axis=1)
        side = orientations * (-1) ** corner * np.where(face[:, 0] > face[:, -1], -1, 1)
        faces.append(np.column_stack([np.sort(face, axis=1), side]))
    listed = np.concatenate(faces)
    order = np.lexsort(listed.T)
    repeats = np.flatnonzero((np.diff(listed[order], axis=0) == 0).all(axis=1))
    if len(repeats):
        first, second = cells[order[repeats[0] : repeats[0] + 2] % len(cells)].tolist()
        raise ValueError(
            f"cells must be distinct and must not overlap, got {first} and {second}. Check the "
            "node numbers; a mesh that wraps round needs period=."
        )
