"""Nested dissection of a graph whose nodes have coordinates."""

from dataclasses import dataclass

import numpy as np

# Regions are halved until they hold at most this many nodes.
_LEAF = 24


@dataclass(frozen=True)
class Level:
    """The fronts at one depth of the tree, padded to one size so that NumPy can stack them.

    A front is a dense matrix over the nodes that a region eliminates (its pivots), followed by
    the nodes outside the region that touch it (its border). Front f's parent is front f // 2.
    """

    #: (fronts, pivots): the pivot rows that stand for no node.
    padding: np.ndarray
    #: (fronts, border): each border node's row in the parent front; 0 for padding.
    in_parent: np.ndarray
    #: The matrix entries that belong here, and their two mirrored, flat places in the stack.
    entries: np.ndarray
    places: np.ndarray
    mirrored: np.ndarray

    @property
    def pivots(self) -> int:
        return self.padding.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        size = self.pivots + self.in_parent.shape[1]
        return len(self.padding), size, size

    def places_in(self, parent: "Level") -> np.ndarray:
        """The flat places of the (fronts, border, border) blocks in the parents' stack."""
        size = parent.shape[1]
        rows = (np.arange(len(self.padding)) // 2 * size)[:, None] + self.in_parent
        return (rows * size)[:, :, None] + self.in_parent[:, None, :]


def dissect(points: np.ndarray, edges: np.ndarray) -> list[Level]:
    """Plan the elimination of a symmetric matrix; the levels come root first.

    The matrix has a row for each of the (n, k) `points`. Its entries are listed as the n on the
    diagonal, then one for each of the (e, 2) `edges`, which must be distinct.
    """
    count = len(points)
    depth, front = _bisect(points, edges)
    # An entry belongs to the front of whichever of its two nodes is eliminated first.
    pairs = np.concatenate([np.repeat(np.arange(count), 2).reshape(-1, 2), edges])
    swap = depth[pairs[:, 0]] < depth[pairs[:, 1]]
    early, late = np.where(swap[:, None], pairs[:, ::-1], pairs).T

    levels = []
    keys = rows = np.empty(0, dtype=np.intp)
    for level in range(depth.max() + 1):
        fronts = 2**level
        # A key names a node within a front; sorted keys list the fronts one after another.
        nodes = np.flatnonzero(depth == level)
        pivots = np.sort(front[nodes] * count + nodes)
        leaving = (depth[early] >= level) & (depth[late] < level)
        region = front[early[leaving]] >> (depth[early[leaving]] - level)
        border = np.unique(region * count + late[leaving])
        pivot_rows, border_rows = _ranks(pivots // count), _ranks(border // count)

        padding = np.ones((fronts, pivot_rows.max(initial=0) + 1), dtype=bool)
        padding[pivots // count, pivot_rows] = False
        in_parent = np.zeros((fronts, border_rows.max(initial=-1) + 1), dtype=np.intp)
        above = border // count // 2 * count + border % count
        in_parent[border // count, border_rows] = rows[np.searchsorted(keys, above)]

        order = np.argsort(np.concatenate([pivots, border]))
        keys = np.concatenate([pivots, border])[order]
        rows = np.concatenate([pivot_rows, padding.shape[1] + border_rows])[order]
        entries = np.flatnonzero(depth[early] == level)
        owner = front[early[entries]]
        i, j = (rows[np.searchsorted(keys, owner * count + end[entries])] for end in (late, early))
        size = padding.shape[1] + in_parent.shape[1]
        places, mirrored = (owner * size + i) * size + j, (owner * size + j) * size + i
        levels.append(Level(padding, in_parent, entries, places, mirrored))
    return levels


def _bisect(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the depth and the number of the front that eliminates it."""
    depth = np.zeros(len(points), dtype=np.intp)
    front = np.zeros(len(points), dtype=np.intp)
    active = np.ones(len(points), dtype=bool)
    sweeps = [np.lexsort(np.roll(points, shift, axis=1).T) for shift in range(points.shape[1])]
    fronts = 1
    while (sizes := np.bincount(front[active], minlength=fronts)).max() > _LEAF:
        edges = edges[active[edges].all(axis=1)]
        # Halve every region along each axis. Either bank of a cut separates the two halves.
        halves, banks = [], []
        for sweep in sweeps:
            nodes = sweep[active[sweep]]
            nodes = nodes[np.argsort(front[nodes], kind="stable")]
            half = np.zeros(len(points), dtype=bool)
            half[nodes] = 2 * _ranks(front[nodes]) >= sizes[front[nodes]]
            on_cut = np.zeros(len(points), dtype=bool)
            on_cut[edges[half[edges[:, 0]] != half[edges[:, 1]]]] = True
            halves += [half, half]
            banks += [on_cut & half, on_cut & ~half]
        shortest = np.argmin([np.bincount(front[bank], minlength=fronts) for bank in banks], axis=0)
        chosen = shortest[front], np.arange(len(points))
        active &= ~np.array(banks)[chosen]
        front[active] = (2 * front + np.array(halves)[chosen])[active]
        depth[active] += 1
        fronts *= 2
    return depth, front


def _ranks(groups: np.ndarray) -> np.ndarray:
    """Each item's place within its group, for sorted group numbers."""
    sizes = np.bincount(groups)
    return np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups]
