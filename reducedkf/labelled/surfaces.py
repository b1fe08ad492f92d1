"""Finding positions among cells that follow no axes: a curvilinear grid, or scattered points."""

import numpy as np

from reducedkf.labelled.axes import Around, Nearby
from reducedkf.labelled.longitudes import nearest_turn
from reducedkf.linalg.geometry import on_sphere

# No point of a cell is farther from its centre than this part of its diagonal, even if skewed.
_CORNER = 0.6
# Scattered points have no cells. The distance to this neighbour stands for a cell's width.
_NEIGHBOUR = 4
# A clearing among them, with points on all sides, may be this many times as wide.
_CLEARING = 3
# How many cells to triangulate round a sensor. Long, thin cells need the larger number.
_PATCHES = (12, 80)
_POLAR = 75.0


class Surface:
    """Cells at `points`, of shape (..., k), which are (latitude, longitude) if `sphere`.

    `used` is true at the cells that are valid on some level.
    """

    def __init__(
        self, names: list[str], points: np.ndarray, used: np.ndarray, sphere: bool
    ) -> None:
        from scipy.spatial import KDTree  # late, to keep `import reducedkf` quick

        self._sphere, self._shape = sphere, used.shape
        self._points = points.reshape(used.size, -1)
        known = np.isfinite(self._points).all(axis=1)
        if sphere:
            known &= np.abs(self._points[:, 0]) <= 90.001
        if not known.any():
            raise ValueError(f"Placing sensors needs finite {' and '.join(names)}, got none.")
        self._places = np.full((used.size, 3 if sphere else len(names)), np.nan)
        self._places[known] = self._laid_out(self._points[known])
        self._cells = self._distinct(np.flatnonzero(known), used.ravel())
        self._tree = KDTree(self._places[self._cells])
        bounds = zip(names, self._points[known].min(0), self._points[known].max(0), strict=True)
        spans = ", ".join(f"{name} {low:g} to {high:g}" for name, low, high in bounds)
        self.extent = f"cells within {spans}"

    def around(self, positions: np.ndarray) -> Around:
        possible = self._possible(positions)
        # Scattered points bunch, so the nearest alone says little of their spacing.
        consulted = 2 * _NEIGHBOUR if len(self._shape) == 1 else 1
        distances, cells = self._nearest(self._laid_out(positions * possible[:, None]), consulted)
        radii = self._radii(cells.ravel()).reshape(cells.shape).max(axis=1)
        outside = ~possible | (distances[:, 0] > radii + 1e-9)
        if len(self._shape) == 1:
            may_be_in_a_clearing = possible & (distances[:, 0] < _CLEARING * radii)
            for sensor in np.flatnonzero(outside & may_be_in_a_clearing):
                outside[sensor] = self._triangle_round(positions[sensor]) is None
        return Around(cells[:, 0], outside)

    def shares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = positions.shape[1] + 1
        cells = np.tile(self.around(positions).nearest, (corners, 1))
        shares = np.full(cells.shape, 1 / corners)
        for sensor in np.flatnonzero(self._possible(positions)):
            triangle = self._triangle_round(positions[sensor])
            if triangle is not None:
                cells[:, sensor], shares[:, sensor] = triangle
        return cells, shares

    def nearby(self, position: np.ndarray, reach: float) -> Nearby:
        if not self._possible(position[None])[0]:
            return Nearby(np.arange(0), np.zeros(0), np.zeros(0))
        place = self._laid_out(position[None])[0]
        width = self._widths(self._nearest(place, 1)[1]).max()
        cells = self._cells[self._tree.query_ball_point(place, reach * width)]
        distances = np.linalg.norm(self._places[cells] - place, axis=1)
        return Nearby(cells, distances / (width or 1.0), distances)

    def _nearest(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances to the `count` nearest cells, or to all if there are fewer; and those."""
        distances, found = self._tree.query(places, range(1, min(count, len(self._cells)) + 1))
        return distances, self._cells[found]

    def _possible(self, positions: np.ndarray) -> np.ndarray:
        return (np.abs(positions[:, 0]) <= 90.001) | (not self._sphere)

    def _laid_out(self, points: np.ndarray) -> np.ndarray:
        if not self._sphere:
            return points
        return on_sphere(points) if len(points) else np.zeros((0, 3))

    def _distinct(self, cells: np.ndarray, used: np.ndarray) -> np.ndarray:
        """One cell for each place, valid if possible: models repeat cells, and put land at 0, 0."""
        places = self._places[cells].round(9) if self._sphere else self._places[cells]
        order = np.lexsort((~used[cells], *places.T))
        first = np.r_[True, np.diff(places[order], axis=0).any(axis=1)]
        return np.sort(cells[order[first]])

    def _radii(self, cells: np.ndarray) -> np.ndarray:
        """How far from each of these cells a position may be, and still belong to it."""
        widths = self._widths(cells)
        return widths[0] if len(self._shape) == 1 else _CORNER * np.linalg.norm(widths, axis=0)

    def _widths(self, cells: np.ndarray) -> np.ndarray:
        """A row for each axis of the grid, with these cells' widths along it."""
        if len(self._shape) == 1:
            return self._nearest(self._places[cells], _NEIGHBOUR + 1)[0][None, :, -1]
        index = np.array(np.unravel_index(cells, self._shape))
        widths = []
        for step in np.eye(len(self._shape), dtype=int)[:, :, None]:
            sides = []
            for moved in (index - step, index + step):
                beside = np.ravel_multi_index(tuple(moved), self._shape, mode="clip")
                sides.append(np.linalg.norm(self._places[beside] - self._places[cells], axis=1))
            lengths = np.nan_to_num(sides)
            shorter = np.where(lengths.min(axis=0) > 0, lengths.min(axis=0), np.inf)
            # A neighbour that is far off has lost its coordinates, or lies across a fold.
            widths.append(np.minimum(lengths.max(axis=0), 3 * shorter))
        return np.array(widths)

    def _triangle_round(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The corners of the Delaunay triangle that holds a position, and their shares of it."""
        from scipy.spatial import Delaunay, QhullError  # late, to keep `import reducedkf` quick

        place = self._laid_out(position[None])[0]
        for count in _PATCHES:
            cells = self._nearest(place, count)[1]
            try:
                patch = Delaunay(self._seen_from(position, cells))
            except QhullError:  # too few cells, or all in a line
                continue
            holder = patch.find_simplex(np.zeros(len(position)), tol=1e-9)
            if holder >= 0:
                transform = patch.transform[holder]
                shares = transform[:-1] @ -transform[-1]
                shares = np.append(shares, 1 - shares.sum())
                return cells[patch.simplices[holder]], np.where(shares > 1e-9, shares, 0.0)
        return None

    def _seen_from(self, position: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where cells lie on a flat map that is centred on `position`."""
        offsets = self._points[cells] - position
        if not self._sphere:
            return offsets
        if abs(position[0]) > _POLAR:  # looking down on the pole
            return (self._places[cells] - self._laid_out(position[None]))[:, :2]
        east = nearest_turn(offsets[:, 1]) * np.cos(np.radians(position[0]))
        return np.column_stack([offsets[:, 0], east])
