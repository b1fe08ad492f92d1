"""The link between state vectors and fields on a grid with gaps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reducedkf.labelled.containers import is_data_array, is_dataset, is_xarray
from reducedkf.labelled.fill_values import is_declared_fill
from reducedkf.labelled.history import with_positions_as_coordinates
from reducedkf.labelled.labels import Coordinate, Labels
from reducedkf.labelled.layout import Layout, Variable, valid_cells
from reducedkf.labelled.masks import undecoded_fill_values, with_gaps
from reducedkf.labelled.placement import locate_sensors
from reducedkf.linalg.checks import read_only, real_array
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.typing import FieldsLike, Interpolation, TableLike


class Grid(Shared, Versioned):
    """Where each entry of a state lies in a field.

    It turns states into fields and back, and builds the H of sensors. Gridded snapshots give one,
    as `subspace.grid`. A state holds the valid cells in C order: `state = field[grid.mask]`. The
    variables of a Dataset follow one another.

    Parameters
    ----------
    mask : boolean array of a field's shape
        True at the valid cells. It is copied.
    labels : Labels, optional
        The dimensions and coordinates, with which `to_field` gives DataArrays. Leave it out: a grid
        gets them from labelled snapshots.
    masked : bool
        Whether `to_field` gives masked arrays, where there are no labels.

    Attributes
    ----------
    mask : boolean array of a field's shape
        True at the valid cells. Several variables of a Dataset lie along a first axis if they have
        the same dimensions, and are otherwise flattened and joined.
    shape : tuple
        The mask's shape.
    dim : int
        The number d of valid cells.
    dims : tuple of str or None
        The names of the mask's axes, if it has them.
    points : (d, k) array
        The coordinates of the valid cells, one column for each axis of a variable. An axis without
        a numeric coordinate counts its cells from 0.
    variables : dict
        For each named variable, the indices of its entries in the state.

    Examples
    --------
    >>> grid = Grid([[True, False], [True, True]])
    >>> grid.to_field([1.0, 2.0, 3.0])
    array([[ 1., nan],
           [ 2.,  3.]])
    >>> grid.sensors([[1, 0]]).toarray()
    array([[0., 1., 0.]])
    """

    def __init__(self, mask: ArrayLike, labels: Labels | None = None, masked: bool = False) -> None:
        self._hold([Layout(np.asarray(mask), labels)], masked, several=False)

    @classmethod
    def _of(cls, layouts: Sequence[Layout], masked: bool, several: bool) -> Grid:
        """The grid of one array or, with `several`, of the variables of a Dataset."""
        grid = cls.__new__(cls)
        grid._hold(layouts, masked, several)
        return grid

    def _hold(self, layouts: Sequence[Layout], masked: bool, several: bool) -> None:
        self._layouts, self._masked, self._several = tuple(layouts), masked, several
        first = layouts[0]
        self.mask = first.mask
        self.dims = None if first.labels is None else first.dims
        if len(layouts) > 1 and len({(each.dims, each.shape) for each in layouts}) == 1:
            self.mask = read_only(np.stack([each.mask for each in layouts]))
            self.dims = ("variable", *first.dims)
        elif len(layouts) > 1:
            self.mask = read_only(np.concatenate([each.mask.ravel() for each in layouts]))
            self.dims = None
        self.shape = self.mask.shape
        self.dim = sum(each.dim for each in layouts)

    @cached_property
    def points(self) -> np.ndarray:
        """The (d, k) coordinates of the valid cells. A variable with fewer axes has NaN first."""
        points = np.full((self.dim, max(len(each.dims) for each in self._layouts)), np.nan)
        for layout, part in self._parts:
            points[part, points.shape[1] - len(layout.dims) :] = layout.points()
        return read_only(points)

    @property
    def variables(self) -> dict[str, np.ndarray]:
        """For each named variable, the indices of its entries in the state."""
        return {name: entries.copy() for name, _, entries in self._variables if name is not None}

    def to_field(self, states: ArrayLike) -> Any:
        """Lay states out as fields.

        Parameters
        ----------
        states : (d,) or (n, d) array
            One state, or one a row. Columns, (d, 1) or (n, d, 1), will do too.

        Returns
        -------
        array, masked array, DataArray or Dataset
            One field, or n of them, of the type that the snapshots had. Cells outside the mask are
            NaN, or masked.
        """
        states = real_array(states, "states")
        if states.shape[-2:] == (self.dim, 1):
            states = states[..., 0]
        if states.ndim not in (1, 2) or states.shape[-1] != self.dim:
            raise ValueError(
                f"states must have shape ({self.dim},) or (n, {self.dim}), got {states.shape}."
            )
        taken = any("time" in (*each.dims, *each.coords) for each in self._layouts)
        leading = ("snapshot" if taken else "time",) if states.ndim == 2 else ()
        fields = [layout.to_field(states[..., part], leading) for layout, part in self._parts]
        if self._several:
            import xarray

            names = [layout.name for layout in self._layouts]
            return xarray.Dataset(dict(zip(names, fields, strict=True)))
        if self._masked and isinstance(fields[0], np.ndarray):
            return np.ma.masked_invalid(fields[0])
        return fields[0]

    def to_state(self, fields: FieldsLike) -> np.ndarray:
        """Pick the valid cells out of fields.

        Parameters
        ----------
        fields : array, masked array, DataArray or Dataset
            One field, or n of them along a time axis. Labelled cells may come in any order.

        Returns
        -------
        (d,) or (n, d) array
            One state, or one a row. Gaps in valid cells stay as NaN.
        """
        if is_dataset(fields):
            fields = with_positions_as_coordinates(fields)
        if isinstance(fields, list | tuple) and any(map(is_xarray, fields)):
            return np.array([self.to_state(field) for field in fields])
        if isinstance(fields, Mapping):
            return self._by_variable(fields)
        if self._several and is_data_array(fields):
            if "variable" in fields.dims:
                return self._by_variable(fields.to_dataset("variable"))
            only = self._layouts[0].name if len(self._layouts) == 1 else fields.name
            return self._by_variable({only: fields})
        if self._several:
            return valid_cells(with_gaps(fields, "fields"), self.mask)
        return _decoded(self._layouts[0], fields)

    def sensors(
        self,
        points: ArrayLike | TableLike | None = None,
        *,
        method: Interpolation = "nearest",
        snap: bool | float = False,
        **coordinates: ArrayLike,
    ) -> sparse.csr_matrix:
        """The sparse (m, d) matrix H that reads a state at m positions.

        Parameters
        ----------
        points : (m, k) array or table, optional
            Positions, with columns as in `Grid.points`; or a table, read by its columns' names.
        method : {"nearest", "linear"}
            Read the cell that holds the sensor, or interpolate between the valid cells around it.
        snap : bool or float
            Move a sensor that is off the valid cells to the nearest, if that is within this many
            cells' widths. True stands for 2.5.
        **coordinates : (m,) arrays
            The positions by name, in place of `points`: ``lat=[...], lon=[...]``. These two, in
            degrees, serve on any grid that has them, whatever it calls them. With several
            variables, ``variable=`` names one for all sensors, or one for each.

        Returns
        -------
        (m, d) sparse matrix
            One row for each sensor, ready to be a filter's H.

        Raises
        ------
        ValueError
            If a sensor lies outside the grid or in a masked cell, and `snap` does not move it.
        """
        whole = None if self._several else self._layouts[0]
        placed = locate_sensors(whole, self._variables, points, coordinates, method, snap)
        H = placed.checked()
        # For the plots. It is plain data, so that a pickled H needs nothing of this package.
        H._grid_state = self.__getstate__()
        return H

    def __repr__(self) -> str:
        def described(layout: Layout) -> str:
            names = "" if layout.labels is None else f" ({', '.join(layout.dims)})"
            title = f"{layout.name}: " if self._several else ""
            return f"{title}{' x '.join(map(str, layout.shape)) or 1}{names}"

        return f"<Grid {', '.join(map(described, self._layouts))}, {self.dim} valid cells>"

    def __getstate__(self) -> dict[str, Any]:
        layouts = [_plain(layout) for layout in self._layouts]
        return ({"variables": layouts} if self._several else layouts[0]) | {"masked": self._masked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        layouts = [_from_plain(each) for each in state.get("variables", [state])]
        self._hold(layouts, state["masked"], several="variables" in state)

    @property
    def _has_several_variables(self) -> bool:
        return len(self._variables) > 1

    @cached_property
    def _parts(self) -> list[tuple[Layout, slice]]:
        """Each array's layout, and its stretch of the state."""
        ends = np.cumsum([each.dim for each in self._layouts]).tolist()
        pairs = zip(self._layouts, ends, strict=True)
        return [(layout, slice(end - layout.dim, end)) for layout, end in pairs]

    @cached_property
    def _variables(self) -> list[Variable]:
        """Those of a Dataset, those stacked in one array, or else the one field."""
        if not self._several:
            return self._layouts[0].variables()
        return [Variable(each.name, each, np.r_[part]) for each, part in self._parts]

    def _variable_numbers(self) -> np.ndarray:
        """The number of each entry's variable."""
        numbers = np.empty(self.dim, dtype=int)
        for k, variable in enumerate(self._variables):
            numbers[variable.entries] = k
        return numbers

    def _spread_out(self, value: Any, name: str) -> np.ndarray:
        """A number for each entry, from a (d,) array, a field, or a field for each variable."""
        if not (is_xarray(value) or isinstance(value, Mapping)) and np.shape(value) == (self.dim,):
            return with_gaps(value, name)
        result = np.empty(self.dim)
        if isinstance(value, Mapping):
            self._require_variables(value, name)
            for title, layout, entries in self._variables:
                result[entries] = layout.spread_out(value[title], f"{name} of {title}")
            return result
        for layout, part in self._parts:
            result[part] = layout.spread_out(value, name)
        return result

    def _by_variable(self, fields: Mapping[Any, Any]) -> np.ndarray:
        self._require_variables(fields, "fields")
        states = [_decoded(layout, fields[name]) for name, layout, _ in self._variables]
        if len({state.shape[:-1] for state in states}) > 1:
            raise ValueError(
                "The variables must have the same number of times, got states of shapes "
                f"{[state.shape for state in states]}."
            )
        result = np.empty((*states[0].shape[:-1], self.dim))
        for variable, state in zip(self._variables, states, strict=True):
            result[..., variable.entries] = state
        return result

    def _require_variables(self, given: Mapping[Any, Any], what: str) -> None:
        names = [variable.name for variable in self._variables]
        if not all(name in given for name in names):
            raise ValueError(f"{what} must have the grid's variables {names}, got {list(given)}.")


def grid_behind(H: object) -> Grid | None:
    """The grid whose `sensors` made this very matrix, if one did."""
    state = getattr(H, "_grid_state", None)
    if state is None:
        return None
    grid = Grid.__new__(Grid)
    grid.__setstate__(state)
    return grid


def _decoded(layout: Layout, fields: object) -> np.ndarray:
    """The states in `fields`, which must not hold a fill value that they declare."""
    states = layout.to_state(fields)
    fills = states[is_declared_fill(states, undecoded_fill_values(fields))]
    if fills.size:
        raise ValueError(
            f"fields hold {fills[0]:g}, which they declare as their fill value. Replace it with "
            "NaN, or open the file with mask_and_scale=True."
        )
    return states


def _plain(layout: Layout) -> dict[str, Any]:
    """As dicts, since a named tuple's pickle names its module."""
    if layout.labels is None:
        return {"mask": layout.mask, "labels": None}
    coords = {name: each._asdict() for name, each in layout.coords.items()}
    labels = layout.labels._asdict() | {"coords": coords, "levels": dict(layout.labels.levels)}
    return {"mask": layout.mask, "labels": labels}


def _from_plain(state: dict[str, Any]) -> Layout:
    labels = state["labels"]
    if labels is not None:
        coords = {name: Coordinate(**each) for name, each in labels["coords"].items()}
        labels = Labels(**labels)._replace(coords=coords)
    return Layout(state["mask"], labels)
