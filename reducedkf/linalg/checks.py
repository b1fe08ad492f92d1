"""Checks that turn what users pass into real, finite arrays."""

import math
import numbers
import operator
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum

FLOAT = np.dtype(np.float64)


class NonFiniteOutput(ValueError):
    """The user's function returned NaN or infinity."""


class WrongCount(ValueError):
    """An update got `count` readings, where its sensors give `expected`."""

    count: int
    expected: int


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, bare or in a 0-d array."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, float | numbers.Real)


def real_array(value: Any, name: str) -> np.ndarray:
    """`value` as a plain float64 array, without a copy if it is one. Masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype == FLOAT:
        return value
    if value is None:
        raise TypeError(f"{name} must hold real numbers, got None.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            array = array.astype(FLOAT, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, got a "
            f"{type(value).__name__} that is not one ({error})."
        ) from error
    require_real(array, name)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def require_real(matrix: Any, name: str) -> None:
    """Refuse an array, sparse matrix or operator whose entries are not real numbers."""
    if matrix.dtype is not None and matrix.dtype.kind not in "biuf":
        fix = "Track real and imaginary parts as separate entries."
        raise ValueError(
            f"{name} must hold real numbers, got {matrix.dtype} of shape {matrix.shape}. "
            + (fix if matrix.dtype.kind == "c" else "Convert it to floats.")
        )


def all_finite(array: np.ndarray) -> bool:
    """Whether no entry is NaN or infinite, with no temporary for a large array."""
    # NaN and infinity survive a sum; only overflow needs the second look.
    if 0 < array.size <= 4096 and math.isfinite(dasum(array.ravel())):
        return True
    if array.size > 4096 and (array.flags.c_contiguous or array.flags.f_contiguous):
        flat = array.ravel(order="K")
        with np.errstate(all="ignore"):
            if np.isfinite(flat.dot(flat)):
                return True
    return np.count_nonzero(np.isfinite(array)) == array.size


def require_finite(array: np.ndarray, name: str, fix: str = "") -> np.ndarray:
    """Return `array`, or raise with the place of its first NaN or infinity."""
    if all_finite(array):
        return array
    place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
    where = f" at index {list(place)}" if place else ""
    raise ValueError(f"{name} must be finite, got {array[place]}{where}. {fix}".rstrip())


def finite_matrix(value: Any, name: str, rows: int | None, columns: int | None) -> np.ndarray:
    """`value` as a finite 2-D array. None stands for any number of rows or of columns."""
    array = require_finite(real_array(value, name), name)
    if array.ndim != 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        raise ValueError(f"{name} has the wrong shape, {array.shape}.")
    return array


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be {least} or greater, got {number}.")
    return number


def positive_number(value: Any, name: str) -> float:
    """`value` as a finite float above zero."""
    number = real_array(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}.")
    return float(number)


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}.")


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock `array` against writes, and return it."""
    array.flags.writeable = False
    return array
