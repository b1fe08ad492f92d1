"""Models and observation operators that take or return a state in the shape of its grid."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from reducedkf.labelled.containers import is_data_array, is_dataset
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import real_array

# How NumPy, SciPy, Numba and Python itself complain of an array with too few axes.
_ABOUT_SHAPE = re.compile(
    r"shape|dimension|ndim|\bax[ie]s\b|indices|tuple index|scalar variable|unpack|broadcast"
    r"|\b[123]-?d\b|\brank\b",
    re.IGNORECASE,
)
# How NumPy complains when an array is taken for a DataArray or a Dataset.
_ABOUT_LABELS = re.compile(
    r"ndarray' object has no attribute|only integers, slices|keyword argument 'dim'"
)
_COPIED_ENTRIES = 2**20


class FieldCaller:
    """Calls a user's function for flat states, whether it works on those or on fields.

    The function gets flat states, unless it fails for their shape. Then it gets arrays of the
    grid's shape, with NaN outside the mask; or, if it asks for labels, those of `Grid.to_field`.

    Parameters
    ----------
    grid : Grid
    states : int
        How many of the first arguments are states, or rows of states.
    gives_state : bool
        Whether the result must be a state. Otherwise any vector is a result as it stands.
    """

    def __init__(self, grid: Grid, states: int, gives_state: bool) -> None:
        self._grid, self._states, self._gives_state = grid, states, gives_state
        self._convert: Callable[[np.ndarray], object] | None = None

    def __call__(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            function = partial(function, **keywords)
        states, rest = arguments[: self._states], arguments[self._states :]
        if self._convert is None:
            result = self._first_call(function, states, rest)
        else:
            result = function(*map(self._convert, states), *rest)
        return self._flattened(result, states[-1].shape[:-1])

    def _first_call(
        self, function: Callable[..., Any], states: tuple[np.ndarray, ...], rest: tuple[object, ...]
    ) -> Any:
        # The function may overwrite its argument before it fails. Where a copy would cost too
        # much, the first state shows whether that has happened.
        first_rows = [np.atleast_2d(each)[0].copy() for each in states]
        given = [each.copy() if each.size <= _COPIED_ENTRIES else each for each in states]
        try:
            result = function(*given, *rest)
        except Exception as flat_error:
            pairs = zip(states, first_rows, strict=True)
            is_intact = all(np.array_equal(np.atleast_2d(each)[0], row) for each, row in pairs)
            errors = [flat_error]
            for convert, is_wanted in (
                (self._as_fields, _is_about_shape),
                (self._grid.to_field, _is_about_labels),
            ):
                if is_intact and is_wanted(errors[-1]):
                    try:
                        result = function(*map(convert, states), *rest)
                    except Exception as field_error:
                        errors.append(field_error)
                    else:
                        self._convert = convert
                        return result
            if len(errors) > 1:
                raise flat_error from errors[-1]  # the traceback shows both
            raise
        self._convert = np.asarray
        return result

    def _as_fields(self, states: np.ndarray) -> np.ndarray:
        fields = np.full(states.shape[:-1] + self._grid.shape, np.nan)
        fields[..., self._grid.mask] = states
        return fields

    def _flattened(self, result: Any, batch: tuple[int, ...]) -> Any:
        """The states in `result` if it holds fields, or else `result` itself."""
        grid = self._grid
        if isinstance(result, Mapping):  # a Dataset is one too
            return grid.to_state(result)
        try:
            shape = np.shape(result)[len(batch) :]
        except ValueError:  # ragged, which the caller explains
            return result
        size = math.prod(shape)
        is_vector = size in shape
        if is_vector and (size == grid.dim or not self._gives_state):
            return result
        if is_data_array(result) and grid.dims and set(grid.dims) <= set(result.dims):
            return grid.to_state(result)
        if shape == grid.shape:
            return real_array(result, "The field")[..., grid.mask]
        return result


def on_grid(
    function: Callable[..., Any], grid: Grid | None, gives_state: bool, states: int = 1
) -> Callable[..., Any]:
    """`function` behind a `FieldCaller`, or as it is where there is no grid."""
    if grid is None:
        return function
    # A partial keeps the function in sight of the check for models with a state of their own.
    return partial(FieldCaller(grid, states, gives_state), function)


def is_field(z: object) -> bool:
    """Whether one step's readings can only be read as a field, with the help of a grid."""
    return is_dataset(z) or sum(size > 1 for size in getattr(z, "shape", ())) > 1


def field_as_readings(z: Any, grid: Grid | None) -> Any:
    """The valid cells of z if it is a field on `grid`, or else z itself."""
    if grid is None:
        return z
    shape = getattr(z, "shape", None)
    if shape is None:
        return grid.to_state(z) if is_dataset(z) else z
    if len(shape) < 2 or sorted(shape) != sorted(grid.shape) or (len(shape) == 2 and 1 in shape):
        return z
    return grid.to_state(z) if is_data_array(z) or shape == grid.shape else z


def _is_about_shape(error: Exception) -> bool:
    is_bare_assert = isinstance(error, AssertionError) and not error.args
    is_named = _ABOUT_SHAPE.search(str(error)) is not None and not _is_about_labels(error)
    return is_bare_assert or is_named


def _is_about_labels(error: Exception) -> bool:
    return _ABOUT_LABELS.search(str(error)) is not None
