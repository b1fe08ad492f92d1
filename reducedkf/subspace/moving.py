"""A subspace that moves with the model, and so needs no offline phase."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout
from reducedkf.linalg.checks import is_number, read_only, whole_number
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.geometry import laid_out, locations, require_degrees
from reducedkf.pickles import Versioned
from reducedkf.typing import MaybeNone, Period


class MovingSubspace(Shared, Versioned):
    """A subspace that the model moves at each step, and that needs no snapshots.

    Give it to a filter as `subspace=`. The filter then keeps P = L L' for a (d, rank) factor L.
    That serves rough fields, moving fronts and large domains, where no fixed patterns do. It is
    immutable.

    `ReducedKalmanFilter` and `ReducedEKF` move each column of L. `ReducedEnKF` makes N + 1 model
    runs a step at any rank: it probes N combinations of the columns, and infers the rest from the
    runs' effect nearby. `points`, `period`, `sphere` and `reach` serve that inference.

    Parameters
    ----------
    rank : int
        The number of columns. Without a taper it must exceed the number of directions in which
        the model's errors grow.
    points : (d,) or (d, k) array, or Grid, optional
        Where each entry of the state lies. Several entries may lie at one point. All axes count
        alike in a distance, so give them one unit. By default the entries lie in their order on a
        ring, one unit apart, which suits a state in one dimension only.
    period : float or sequence, optional
        The length of each periodic axis, None for an axis that is not.
    reach : float, optional
        The distance at which the inference's weights fade to zero: about twice as far as one step
        of the model carries a change. It is in the units of `points`, or in degrees of arc on the
        sphere. Too long a reach costs accuracy, and too short a one can blow the filter up. By
        default the filter cross-validates several on its own probes, which costs no runs, and its
        `regression_reach` shows the choice.
    sphere : bool, optional
        Whether the points are (latitude, longitude) rows in degrees. A grid that has both lies on
        the sphere, unless this is False or there is a `period`. All levels of a column then lie at
        one point.
    lag : int
        How many steps back the filter's `smoothed` can look. Each takes the memory of one more L,
        and no model run.
    rescue : bool
        Whether to scale Q up while the innovations are too large for chance. The filter's
        `rescue_factor` shows by how much. One that stays above 1 says that Q, R or the rank is too
        small.

    Attributes
    ----------
    rank : int
        The number of columns.
    reach : float or None
        The reach that was given, or None if the filter chooses it.
    lag : int
        How many steps back `smoothed` can look.
    rescue : bool
        Whether Q is scaled up when the filter goes astray.
    grid : Grid or None
        The grid that was given as `points`.
    dim : int or None
        The number d of points, if there are any.

    Examples
    --------
    >>> MovingSubspace(24, points=np.arange(40), period=40, reach=5)
    <MovingSubspace of rank 24 on 40 points, reach 5>
    """

    rank: int
    reach: float | None
    lag: int
    rescue: bool
    grid: Grid | MaybeNone
    dim: int | None
    _places: np.ndarray | None
    _period: Period

    def __init__(
        self,
        rank: int,
        *,
        points: ArrayLike | Grid | None = None,
        period: Period = None,
        reach: float | None = None,
        sphere: bool | None = None,
        lag: int = 0,
        rescue: bool = True,
    ) -> None:
        grid = points if isinstance(points, Grid) else None
        if sphere is None:
            sphere = period is None and grid is not None and _is_geographic(grid)
        places = None
        if points is not None:
            rows = locations(points, "points") if grid is None else _points_of(grid, sphere)
            places = read_only(laid_out(rows, period, sphere))
        elif sphere:
            raise ValueError("sphere=True needs points, as (latitude, longitude) rows or a Grid.")
        else:
            laid_out(np.zeros((1, 1)), period, sphere)  # which checks the period
        if not isinstance(rescue, bool | np.bool_):
            raise TypeError(f"rescue must be True or False, got {rescue!r}.")
        vars(self).update(
            rank=whole_number(rank, "rank", 1),
            reach=_read_reach(reach, sphere),
            lag=whole_number(lag, "lag", 0),
            rescue=bool(rescue),
            grid=grid,
            dim=None if places is None else len(places),
            _places=places,
            _period=period,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"A MovingSubspace is immutable, so {name} cannot be set. Build a new one."
        )

    def __repr__(self) -> str:
        points = "" if self.dim is None else f" on {self.dim} points"
        reach = "" if self.reach is None else f", reach {self.reach:g}"
        return f"<MovingSubspace of rank {self.rank}{points}{reach}>"


def places_of(subspace: MovingSubspace, size: int) -> np.ndarray:
    """Where the `size` entries of a state lie, laid out so that distance is Euclidean."""
    if subspace._places is not None:
        return subspace._places
    period = size if subspace._period is None else subspace._period
    return laid_out(np.arange(float(size))[:, None], period, sphere=False)


def _read_reach(reach: object, sphere: bool) -> float | None:
    if reach is None:
        return None
    length = float(np.asarray(reach)) if is_number(reach) else math.nan
    if not length > 0:
        raise ValueError(f"reach must be a positive distance, or None to choose it, got {reach!r}.")
    if sphere:
        require_degrees(length, "reach")
    return length


def _is_geographic(grid: Grid) -> bool:
    return all(variable.layout.geographic for variable in grid._variables)


def _points_of(grid: Grid, sphere: bool) -> np.ndarray:
    """The (d, k) positions of a grid's entries, along the axes that all its variables have."""
    if sphere and not _is_geographic(grid):
        raise ValueError(
            f"On the sphere, the grid must have a latitude and a longitude, got {grid!r}. Pass "
            "points as (latitude, longitude) rows."
        )
    layouts = [variable.layout for variable in grid._variables]
    shared = [dim for dim in layouts[0].dims if all(dim in each.dims for each in layouts)]
    parts = [each.on_globe() if sphere else _in_a_plane(each, shared) for each in layouts]
    if not parts[0].shape[1]:
        raise ValueError(
            f"The grid's variables must share a dimension, got {grid!r}. Pass points as an array."
        )
    rows = np.empty((grid.dim, parts[0].shape[1]))
    for variable, part in zip(grid._variables, parts, strict=True):
        rows[variable.entries] = part
    return locations(rows, "The grid's coordinates")


def _in_a_plane(layout: Layout, dims: list[str]) -> np.ndarray:
    if list(layout.dims) == dims:
        return layout.flat_positions()
    return layout.at_cells([layout.axis(dim) for dim in dims])
