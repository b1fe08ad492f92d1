"""What the models share: argument checks, and the choice between NumPy and Numba."""

from __future__ import annotations

import functools
import importlib
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import real_array, require_choice, require_finite
from reducedkf.typing import Backend

LANES = 8  # the compiled kernels work on this many numbers at once


class BatchedModel:
    """A `Model` with an exact tangent, whose numerics live in one of two modules of kernels.

    Each module has ``step(setup, states)`` and ``tangent(setup, x, directions)``. A model holds
    nothing but constants, so threads may share it.
    """

    _kernel_prefix: str

    def __init__(self, dim: int, setup: Any, backend: Backend) -> None:
        require_choice(backend, "backend", ("auto", "numpy", "numba"))
        if backend == "numba" and not _has_numba():
            raise ImportError("backend='numba' needs Numba: pip install numba.")
        self._dim, self._setup, self._backend = dim, setup, backend

    @property
    def dim(self) -> int:
        """The state size d."""
        return self._dim

    @property
    def backend(self) -> Literal["numpy", "numba"]:
        """The kernels in use, "numpy" or "numba".

        Numba compiles its kernels at the first call, which takes some seconds, and later programs
        load them from disk. They use one core and release the GIL, so a thread pool as a filter's
        `executor` runs them in parallel.

        The backends agree to rounding. Chaos amplifies rounding, so one seed gives different long
        runs on different backends or processors, with the same statistics.
        """
        if self._backend == "numpy" or (self._backend == "auto" and not _has_numba()):
            return "numpy"
        # With NUMBA_DISABLE_JIT the kernels cannot run: their vector type exists only compiled.
        return "numpy" if importlib.import_module("numba").config.DISABLE_JIT else "numba"

    def step(self, states: ArrayLike) -> np.ndarray:
        """Advance states by one filter step.

        Parameters
        ----------
        states : (n, d) or (d,) array
            One state a row, or one state. It is not changed.

        Returns
        -------
        array of the same shape
            The states one step later.
        """
        states = self._checked(states, "states")
        return self._kernels().step(self._setup, _rows(states)).reshape(states.shape)

    def tangent(self, x: ArrayLike, directions: ArrayLike) -> np.ndarray:
        """The exact derivative of `step`.

        Parameters
        ----------
        x : (d,) array
            The state at which the derivative is taken.
        directions : (n, d) array
            One direction a row.

        Returns
        -------
        (n, d) array
            The derivative along each direction.
        """
        x, directions = self._checked(x, "x"), self._checked(directions, "directions")
        if x.size != self.dim:
            raise ValueError(f"x must be one state of shape ({self.dim},), got {x.shape}.")
        moved = self._kernels().tangent(self._setup, _rows(x)[0], _rows(directions))
        return moved.reshape(directions.shape)

    def _checked(self, states: Any, name: str) -> np.ndarray:
        return require_finite(state_rows(states, name, self.dim), name)

    def _kernels(self) -> Any:
        return importlib.import_module(f"reducedkf.models.{self._kernel_prefix}_{self.backend}")


def state_rows(value: Any, name: str, dim: int) -> np.ndarray:
    """`value` as a float array of shape (dim,) or (n, dim)."""
    array = real_array(value, name)
    if array.ndim not in (1, 2) or array.shape[-1] != dim:
        fix = " States are rows: transpose it." if array.shape[:1] == (dim,) else ""
        raise ValueError(f"{name} must have shape (n, {dim}) or ({dim},), got {array.shape}.{fix}")
    return array


def _rows(array: np.ndarray) -> np.ndarray:
    # Numba would compile again for each other layout, and for read-only arrays.
    rows = np.ascontiguousarray(array.reshape(-1, array.shape[-1]))
    return rows if rows.flags.writeable else rows.copy()


@functools.cache
def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        return False
    return True
