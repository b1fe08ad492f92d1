"""Whole runs of a linear filter with no subspace, in the compiled kernels.

The inputs are gathered once. Whatever the kernels cannot take is left to the ordinary loop, which
also explains any error: the whole run, or single steps of it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from reducedkf import compiled
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.inputs import is_vector, read_readings
from reducedkf.filters.runs.last_run import Sequences
from reducedkf.filters.snapshot import undone_on_failure
from reducedkf.labelled.tables import Table
from reducedkf.linalg.checks import real_array
from reducedkf.linalg.factor import SMALL

# Within a run no other BLAS is at work, so the kernels can take larger states than between steps.
LARGEST = 512
# The smoother has no single steps to agree with. Past this, Ctrl-C would wait too long for a step.
_LARGEST_SMOOTHED = 4096
_PLAIN = {np.ndarray, list, tuple, float, int, np.float64}


class CompiledRun:
    """A run that `advance` takes many steps of at once. Build it with `of`."""

    def __init__(self, kf: Any, kernel: Any, zs: np.ndarray, update_first: bool) -> None:
        self._kf, self._kernel, self._update_first = kf, kernel, update_first
        self._stride = _stride(max(kf.dim_x, zs.shape[1]))
        self.log_likelihoods = np.empty(len(zs))

    @classmethod
    def of(
        cls, kf: Any, readings: Table, sequences: Sequences, update_first: bool = False
    ) -> "CompiledRun | None":
        """None unless the kernels can take these readings, matrices and controls."""
        if not (readings and _is_served(kf, LARGEST) and kf.inv is np.linalg.inv):
            return None
        try:
            zs = _table(readings)
            m, count = zs.shape[1], len(zs)
            if kf._built_with_gate or m > max(kf.dim_x, SMALL):
                return None
            Hs = _stack(sequences.get("H"), kf.H, count, (m, kf.dim_x))
            Rs = _stack(sequences.get("R"), kf.R, count, (m, m), _as_covariance)
            kernel = compiled.kernels.Run(*_dynamics(kf, sequences, count), Hs, Rs, zs)
        except (TypeError, ValueError):
            return None
        return cls(kf, kernel, zs, update_first)

    def advance(self, start: int, stop: int, histories: Sequence[np.ndarray] | None = None) -> int:
        """Take steps from `start`, up to `stop` at most, and return the first that was not taken.

        `histories` are the means and covariances after each predict, then after each update.
        """
        kf, d = self._kf, self._kf.dim_x
        x, shown = kf._checked_state()
        if start >= stop or shown.root is not None:
            return start
        x, P = x.copy(), np.ascontiguousarray(shown.P + shown.P.T) / 2
        fits = isinstance(kf.P_post, np.ndarray) and kf.P_post.shape == (d, d)
        P_post = np.array(kf.P_post, float, order="C") if fits else np.full((d, d), np.nan)
        histories = histories or [np.empty(shape) for shape in ((2, d), (2, d, d)) * 2]
        stop = min(stop, start + self._stride)
        state = x, P, P_post, self.log_likelihoods
        reached = self._kernel.filter(start, stop, self._update_first, *state, histories)
        if reached > start:
            kf._commit_estimate(None, x, Shown(P, None), P_post=P_post)
        return reached


def compiled_log_likelihoods(kf: Any, readings: Table, us: list[Any] | None) -> np.ndarray | None:
    """Each step's score, or None if the kernels decline a step. The filter does not change."""
    run = CompiledRun.of(kf, readings, {} if us is None else {"u": us})
    if run is None:
        return None
    with undone_on_failure(kf) as before, suppress(ValueError):
        k = 0
        while (reached := run.advance(k, len(readings))) > k:
            k = reached
        before.restore(kf)
    return run.log_likelihoods if k == len(readings) else None


def smooth_backwards(
    kf: Any, means: np.ndarray, Ps: object, sequences: Sequences, results: Sequence[np.ndarray]
) -> int:
    """Smooth the last steps of a run, in `means` and `results`, and return the first that is done.

    `results` are the covariances, the gains and the predicted covariances.
    """
    count, d = means.shape
    if not (count and _is_served(kf, _LARGEST_SMOOTHED) and d == kf.dim_x):
        return count
    try:
        filtered = np.ascontiguousarray(_numbers(Ps))
        kernel = compiled.kernels.Run(*_dynamics(kf, sequences, count))
    except (TypeError, ValueError):
        return count
    done = count
    while done and filtered.shape == (count, d, d):
        stop = max(done - _stride(d), 0)
        done = kernel.smooth(done, stop, means, filtered, *results)
        if done > stop:
            break
    return done


def _stride(size: int) -> int:
    """The number of steps to take between two looks at Ctrl-C and at the progress bar."""
    return max(10**9 // size**3, 1)


def _is_served(kf: Any, largest: int) -> bool:
    """Whether the kernels would do just what this filter's own `predict` and `update` do."""
    steps = tuple(getattr(method, "__func__", None) for method in (kf.predict, kf.update))
    own_steps = vars(type(kf)).get("_linear_steps") == steps
    dense = compiled.kernels is not None and kf._engine.subspace is None
    return bool(own_steps and dense and np.size(kf.x) == kf.dim_x <= largest)


def _dynamics(kf: Any, sequences: Sequences, count: int) -> tuple[object, ...]:
    """The first arguments of the kernels' `Run`."""
    d, Bs, us = kf.dim_x, None, None
    Fs = _stack(sequences.get("F"), kf.F, count, (d, d))
    Qs = _stack(sequences.get("Q"), kf.Q, count, (d, d), _as_covariance)
    if given := [u for u in sequences.get("u", ())[:count] if u is not None]:
        size = np.size(given[0])
        us = _stack(sequences["u"], np.zeros(size), count, (size, 1), _as_column)
        Bs = _stack(sequences.get("B"), kf.B, count, (d, size))
    return Fs, Qs, Bs, us, kf._alpha_sq


def _numbers(value: object) -> np.ndarray:
    """An array or lists as floats. Other containers may have labels, or no dense form."""
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(type(entry) in _PLAIN for entry in entries):
        raise TypeError("The kernels take plain numbers.")
    return real_array(value, "A matrix")


def _as_covariance(array: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    is_diagonal = array.shape in ((), shape[:1])
    return np.diag(np.broadcast_to(array, shape[:1])) if is_diagonal else array


def _as_column(array: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return array.reshape(shape) if array.size in (*array.shape, 1) else array


def _stack(
    values: list[Any] | None,
    usual: object,
    count: int,
    shape: tuple[int, int],
    widen: Callable[[np.ndarray, tuple[int, int]], np.ndarray] = lambda array, shape: array,
) -> np.ndarray:
    """Each step's matrix, or without `values` the `usual` one alone. Raises if a shape is wrong."""
    entries = [usual] if values is None else [usual if v is None else v for v in values[:count]]
    ready = all(type(entry) is np.ndarray and entry.shape == shape for entry in entries)
    stack = _numbers(entries if ready else [widen(_numbers(entry), shape) for entry in entries])
    if stack.shape[1:] != shape or not stack.size:
        raise ValueError("The kernels take matrices of one shape.")
    return np.ascontiguousarray(stack)


def _table(readings: Table) -> np.ndarray:
    """The readings as (n, m) floats, with NaN for the gaps."""
    table = readings.array
    if type(table) is not np.ndarray or table.dtype.hasobject or not is_vector(table[0]):
        if not set(map(type, readings.rows)) <= _PLAIN | {type(None)}:
            raise TypeError("The kernels take plain numbers.")
        rows = [None if z is None else read_readings(z)[0] for z in readings.rows]
        gap = np.full(max(len(row) for row in rows if row is not None), np.nan)
        table = np.array([gap if row is None else row for row in rows])
    return np.ascontiguousarray(real_array(table, "zs").reshape(len(table), -1))
