"""States, readings and controls as users give them, checked and made flat."""

from typing import Any

import numpy as np

from reducedkf.labelled.alignment import align_control
from reducedkf.labelled.containers import gaps_as_nan
from reducedkf.linalg.checks import FLOAT, all_finite, is_number, real_array, require_finite
from reducedkf.linalg.operators import as_operator
from reducedkf.warn import warn


def is_vector(array: np.ndarray) -> bool:
    """Whether an array is a number, flat, a row or a column."""
    return array.ndim < 2 or (array.ndim == 2 and 1 in array.shape)


def read_state(x: Any, size: int, name: str = "x") -> tuple[np.ndarray, tuple[int, ...]]:
    """x as a flat array, perhaps a view, and its shape. `size` serves the error only."""
    if type(x) is not np.ndarray or x.dtype != FLOAT:
        x = real_array(x, name)
    shape = x.shape
    if len(shape) != 1:
        if len(shape) != 2 or shape[1] != 1:
            raise wrong_state(shape, size, name)
        x = x.ravel()
    return x if all_finite(x) else require_finite(x, name), shape


def wrong_state(shape: tuple[int, ...], size: int, name: str = "x") -> ValueError:
    """The error for a state of the wrong shape."""
    return ValueError(
        f"{name} must have shape ({size},) or ({size}, 1), got {shape}. "
        "Give one value for each entry of the state."
    )


def read_readings(z: Any, name: str = "z") -> tuple[np.ndarray, np.ndarray | None]:
    """z as a new flat array with NaN in its gaps; and the indices present, or None for all."""
    if type(z) is not np.ndarray or z.dtype != FLOAT:
        z = real_array(gaps_as_nan(z), name)
    if z.ndim > 1 and not is_vector(z):
        raise ValueError(
            f"{name} must be a number, or flat, a row or a column, got shape {z.shape}. "
            "For many steps at once, use batch_filter."
        )
    z = z.flatten()
    if all_finite(z):
        return z, None if len(z) else np.arange(0)
    present = ~np.isnan(z)
    require_finite(np.where(present, z, 0.0), name, "Mark a missing reading with NaN or None.")
    return z, np.flatnonzero(present)


def none_present(present: np.ndarray | None) -> bool:
    """Whether the indices from `read_readings` say that no sensor reported."""
    return present is not None and not len(present)


def control_effect(B: Any, u: Any, size: int) -> np.ndarray | None:
    """B u, or None if there is no control. Neither None nor the number 0 is one."""
    if u is None or (isinstance(u, int | float) and u == 0):
        return None
    if B is None or (isinstance(B, int | float) and B == 0):
        if np.any(u):
            warn("The control u has no effect, because B is not set. Assign B.")
        return None
    u = require_finite(real_array(align_control(u, B), "u"), "u")
    if not is_vector(u):
        raise ValueError(f"u must be a number, or flat, a row or a column, got shape {u.shape}.")
    return as_operator(B, size, u.size, f"B, for a u of shape {u.shape},").evaluate(u.ravel())


def read_gate(gate: Any) -> float:
    """The checked number of standard deviations beyond which a reading is an outlier."""
    if isinstance(gate, bool) or not is_number(gate) or not gate >= 1:
        raise ValueError(
            f"gate must be a number of standard deviations, 1 or more, got {gate!r}. Try 3.5."
        )
    return float(gate)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Extra arguments of a user's function: anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)
