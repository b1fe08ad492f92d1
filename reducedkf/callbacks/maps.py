"""The user's models and observation operators, behind one checked, batched interface."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from itertools import repeat, starmap
from typing import Any

import numpy as np

from reducedkf import compiled
from reducedkf.callbacks.difference_steps import Steps, spanning_root
from reducedkf.callbacks.differences import Differences
from reducedkf.callbacks.failures import blame_row, naming_the_member
from reducedkf.callbacks.secants import Secants
from reducedkf.callbacks.signatures import batched_method, keywords_of
from reducedkf.callbacks.tangents import tangent_images
from reducedkf.callbacks.workers import Workers
from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.core.propagate import Propagated
from reducedkf.labelled.field_functions import on_grid
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import FLOAT, NonFiniteOutput, all_finite, read_only, real_array

_SERIAL = Workers()
# Directions go to the user's code in one call, unless that would take more than 128 MB.
_BATCH_ENTRIES = 2**24


class StateMap:
    """A function from (n, d) states to (n, size) rows, with its directional derivatives.

    Parameters
    ----------
    target
        An object with the batched `method`, or a function of one state. Either may have `tangent`.
    method : "step" or "observe"
    name : str
        What errors call it.
    size : int or None
        The length of an output row; None for any.
    args : tuple
        Further arguments of a one-state function.
    u
        A control to hand on, or None.
    keywords : dict, optional
        Further keywords to hand on.
    grid : Grid or None
        With it, `target` may take and return fields in place of flat states.
    differences : Differences, optional
        How to take derivatives if there is no `tangent`.
    unused : (size,) mask, optional
        The outputs that count for nothing, and so need not be finite. They come as 0.
    """

    # How many of a row's first entries are parameters.
    _parameter_count = 0

    def __init__(
        self,
        target: Any,
        method: str,
        name: str,
        size: int | None,
        *,
        args: tuple[Any, ...] = (),
        u: Any = None,
        keywords: Mapping[str, object] | None = None,
        grid: Grid | None = None,
        workers: Workers = _SERIAL,
        differences: Differences | None = None,
        unused: np.ndarray | None = None,
    ) -> None:
        batched = batched_method(target, method)
        function = target if batched is None else batched
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of one state, or an object with {method}(states), "
                f"got {type(target).__name__}."
            )
        keywords = {**(keywords or {})}
        if u is not None and keywords_of(function, 0).takes("u"):
            keywords["u"] = u
        elif u is not None and np.any(u):
            raise TypeError(f"A control was given, but {name} takes no `u`. Add that argument.")
        function = partial(function, **keywords) if keywords else function
        function = on_grid(function, grid, gives_state=method == "step")
        if batched is None:
            function = partial(_row_by_row, function, args, name, size)
        self._keywords = keywords
        # A control is usually just added, so a derivative can do without it.
        self._tangent = tangent_that_takes(target, keywords and keywords.keys() - {"u"})
        if self._tangent is not None:
            offered = keywords if u is None else keywords | {"u": u}
            tangent = _with_those_it_takes(self._tangent, offered)
            self._tangent = on_grid(tangent, grid, gives_state=method == "step", states=2)
        self._accepts_views = getattr(target, "tangent_accepts_views", False) is True
        self._function = partial(_checked, function, name, size, unused)
        self._name, self._workers, self._unused = name, workers, unused
        self.differences = differences or Differences()

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The output rows, perhaps in a buffer that the user's code reuses. Spoils `states`."""
        return self._workers.run(self._function, states)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The output for one state."""
        return self(x[None, :].copy())[0].copy()

    def around(
        self, x: np.ndarray, vectors: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """f(x), and the columns f(x + v) - f(x) for the columns v of ``vectors @ offsets``."""
        with naming_the_member(mean_first=True):
            return self._secants(x, np.vstack([np.zeros(len(offsets)), offsets.T]).dot(vectors.T))

    def _secants(self, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`around`, in one call, for rows of deviations that start with a zero row. Spoils them."""
        states += x
        outputs = self(states)
        del states
        return outputs[0].copy(), (outputs[1:] - outputs[0]).T

    def linearise(self, state: Gaussian) -> Propagated:
        """f at the mean, and its derivative there times the root of the covariance."""
        if isinstance(state, DenseGaussian):  # along the root's own columns, the images are B
            root = state.root
            if self._tangent is not None:
                return Propagated(state, *self._by_tangent(state.mean, root), np.ones(()))
            return Propagated(state, *self._by_differences(state.mean, None, root), np.ones(()))
        if self._tangent is not None:
            return Propagated(state, *self._by_tangent(state.mean, state.axes()))
        value, images = self._by_differences(state.mean, state.axes(), state.root)
        return Propagated(state, value, images, np.eye(images.shape[1]))

    def jacobian(self, state: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """h at the mean, and H V. Differences give zero for a direction that has no spread.

        Observations are cheap, so they get the more accurate central differences.
        """
        x = state.mean
        if self._tangent is not None:
            value, images = self._by_tangent(x, state.axes())
            return value, np.array(images)  # the update keeps them, and the buffer may be reused
        if isinstance(state, DenseGaussian):
            spread = np.sqrt(np.abs(state.covariance.diagonal()))
            value, slopes = self._by_differences(x, None, np.diag(spread), central=True)
            return value, slopes / np.where(spread > 0, spread, np.inf)
        root, inverse = spanning_root(state.root)
        value, slopes = self._by_differences(x, state.axes(), root, central=True)
        return value, slopes.dot(inverse)

    def _by_differences(
        self, x: np.ndarray, vectors: np.ndarray | None, root: np.ndarray, central: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = Steps(x, vectors, root, central, self._parameter_count)
        secants = Secants(self, self._quietly, steps, self._width(len(x), steps.count))
        return self.differences.take(secants, self._name)

    def _by_tangent(self, x: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._tangent is not None
        value = self.at(x)
        return value, self._tangent_images(self._tangent, x, directions, len(value))

    def _tangent_images(
        self, tangent: Callable[..., Any], x: np.ndarray, directions: np.ndarray, size: int
    ) -> np.ndarray:
        at_x = partial(_tangent_at, tangent, x)
        checked = partial(_checked, at_x, f"{self._name}.tangent", size, self._unused)
        run, width = partial(self._workers.run, checked), self._width(len(x), directions.shape[1])
        if self._accepts_views:
            return run(read_only(directions.T)).T
        return tangent_images(run, directions, size, width)

    def _width(self, size: int, count: int) -> int:
        """How many of `count` directions go into one call."""
        return count if self._workers.executor else max(_BATCH_ENTRIES // size, 1)

    def _quietly(self, states: np.ndarray) -> np.ndarray:
        return self._workers.run(partial(_without_numpy_warnings, self._function), states)


def one_output(value: Any, name: str, size: int | None) -> np.ndarray:
    """What a one-state function returned, as a flat vector."""
    vector = value
    if type(value) is not np.ndarray or value.dtype != FLOAT:
        vector = real_array(_returned(value, name), f"The result of {name}")
    if (vector.ndim > 1 and vector.size not in vector.shape) or size not in (None, vector.size):
        expected = "a vector" if size is None else f"{size} values"
        raise ValueError(f"{name} must return {expected} for a state, got shape {vector.shape}.")
    return vector.ravel()


def stacked(results: Iterator[Any], count: int, name: str, size: int | None) -> np.ndarray:
    """The results of `count` calls of a one-state function, as rows. Each is copied as it comes."""
    try:
        first = one_output(next(results), name, size)
    except Exception as error:
        blame_row(error, 0)
        raise
    outputs = np.empty((count, len(first)))
    outputs[0] = first
    fill = compiled.kernels.fill_rows if compiled.kernels else fill_rows
    convert = partial(one_output, name=name, size=len(first))
    if fill(outputs, results, convert, blame_row) < count:
        raise StopIteration  # the function's own, which has ended the loop
    return outputs


def fill_rows(
    outputs: np.ndarray,
    results: Iterator[Any],
    convert: Callable[[Any], np.ndarray],
    blame: Callable[[Exception, int], None],
) -> int:
    """Write the results into the rows after the first, and return how many rows are filled."""
    index = 1
    try:
        for result in results:
            outputs[index] = convert(result)
            index += 1
    except Exception as error:
        blame(error, index)
        raise
    return index


def blanked(outputs: np.ndarray, unused: np.ndarray | None) -> np.ndarray:
    """The outputs with 0 in the `unused` columns. The caller refuses a wrong count."""
    if unused is None or outputs.shape[-1:] != unused.shape:
        return outputs
    return np.where(unused, 0.0, outputs)


def require_finite_output(outputs: np.ndarray, name: str) -> np.ndarray:
    """Return `outputs`, or blame the function that made them."""
    if not all_finite(outputs):
        error = NonFiniteOutput(
            f"{name} must return finite values, got NaN or infinity. Check it, and whether the "
            "estimate or its spread has left the range where it is stable."
        )
        if outputs.ndim == 2:
            blame_row(error, int(np.isfinite(outputs).all(axis=1).argmin()))
        raise error
    return outputs


def _returned(value: Any, name: str) -> Any:
    if value is None:
        raise ValueError(f"{name} must return an array, got None. Is its `return` missing?")
    return value


def _checked(
    function: Callable[..., Any],
    name: str,
    size: int | None,
    unused: np.ndarray | None,
    rows: np.ndarray,
    /,
    **parameters: np.ndarray,
) -> np.ndarray:
    outputs = real_array(_returned(function(rows, **parameters), name), f"The result of {name}")
    if outputs.ndim != 2 or len(outputs) != len(rows) or size not in (None, outputs.shape[1]):
        raise ValueError(
            f"{name} must return shape ({len(rows)}, {size or 'm'}) for rows of shape "
            f"{rows.shape}, got {outputs.shape}. Return one row for each row given."
        )
    return require_finite_output(blanked(outputs, unused), name)


def _row_by_row(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    name: str,
    size: int | None,
    states: np.ndarray,
    /,
    **parameters: np.ndarray,
) -> np.ndarray:
    calls = zip(states, *map(repeat, args), strict=False)
    if not parameters:
        return stacked(starmap(function, calls), len(states), name, size)
    results = (
        function(*arguments, **{key: rows[index] for key, rows in parameters.items()})
        for index, arguments in enumerate(calls)
    )
    return stacked(results, len(states), name, size)


def _without_numpy_warnings(
    function: Callable[[np.ndarray], np.ndarray], states: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        return function(states)


def _tangent_at(tangent: Callable[..., Any], x: np.ndarray, directions: np.ndarray) -> Any:
    return tangent(x.copy(), directions)


def tangent_that_takes(target: object, names: Collection[str]) -> Callable[..., Any] | None:
    """The target's `tangent`, unless it would miss one of these keywords, such as a new step."""
    tangent = batched_method(target, "tangent")
    if tangent is None or not names:
        return tangent
    return tangent if all(map(keywords_of(tangent, 2).takes, names)) else None


def _with_those_it_takes(
    tangent: Callable[..., Any], keywords: Mapping[str, object]
) -> Callable[..., Any]:
    if not keywords:
        return tangent
    takes = keywords_of(tangent, 0).takes
    return partial(tangent, **{name: value for name, value in keywords.items() if takes(name)})
