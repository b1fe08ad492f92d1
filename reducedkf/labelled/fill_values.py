"""The one rule for what is an undecoded fill value: a number such as -999 that marks a gap.

A declared fill value counts wherever it lies. Any other must be a number that is commonly used as
one, and lie far from all the rest, so that a pressure of 999 hPa or a depth of -999 m is data.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

_NINES = (
    *(99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 9999.999),
    *(99999, 99999.9, 99999.99, 999999, 9999999, 99999999, 999999999, 9.99e8, 9.99e9),
)
_INTEGER_LIMITS = (32767, 32768, 65535, 2**31, 2**32)
# With a plus sign these are everyday percentages, counts and bounds.
_ONLY_NEGATIVE = (-99, -99.9, -888, -7777, -8888, -9998, -32766, -999000, -1e9, -9e9, -1e10)
_USUAL = np.array([*_NINES, *_INTEGER_LIMITS, *_ONLY_NEGATIVE], dtype=float)
_USUAL = np.union1d(_USUAL, -np.abs(_USUAL))
# Anything from this size upwards may be one: 1e20, netCDF's 9.97e36, the largest float.
HUGE = 1e15
_NETCDF_DEFAULT = 9.969209968386869e36
# Wide enough for a value that has been rounded to float32.
_TOLERANCE = 1e-7

#: No undeclared fill value is smaller in size than this, which makes a cheap first test.
SMALLEST_FILL_SIZE = 99.0
#: Nor, short of the huge ones, is any met in another form than these.
EXACT_FILLS = frozenset(
    np.r_[_USUAL, _USUAL.astype(np.float32), -(2**31 - 1), 2**31 - 1, 2**32 - 1].tolist()
)


def declared_fill_values(attributes: Mapping[str, object]) -> list[float]:
    """The fill values that a variable's attributes declare. NaN needs no decoding."""
    declared: list[float] = []
    for key in ("_FillValue", "missing_value", "nodata"):
        try:
            declared += np.array(attributes.get(key, ()), dtype=float).ravel().tolist()
        except (TypeError, ValueError):
            continue  # Some files hold text here, such as "none".
    return [value for value in declared if np.isfinite(value)]


def is_declared_fill(values: ArrayLike, declared: Sequence[float]) -> np.ndarray:
    """Which of `values` equal one of `declared`, before or after rounding to float32."""
    values = np.asarray(values, dtype=float)
    found = np.zeros(values.shape, dtype=bool)
    for fill in declared:
        with np.errstate(over="ignore"):
            found |= np.abs(values - fill) <= _TOLERANCE * abs(fill)
    return found


def is_usual_fill(values: ArrayLike) -> np.ndarray:
    """Which of `values` are numbers that often mark a gap. That alone accuses none of them."""
    values = np.asarray(values, dtype=float)
    above = np.searchsorted(_USUAL, values).clip(1, len(_USUAL) - 1)
    distance = np.minimum(np.abs(values - _USUAL[above]), np.abs(values - _USUAL[above - 1]))
    sizes = np.abs(values)
    return np.isfinite(values) & ((distance <= _TOLERANCE * sizes) | (sizes >= HUGE))


def find_fill_value(values: ArrayLike, declared: Sequence[float] = ()) -> float | None:
    """An undecoded fill value among `values`, or None. NaN and infinity are passed over.

    Each cell's least and greatest value are enough to clear a large data set, but not to accuse
    it. A declared value may lie between them: look for that with `is_declared_fill`.
    """
    values = np.asarray(values, dtype=float).ravel()
    values = values[np.isfinite(values)]
    found = values[is_declared_fill(values, declared)]
    if found.size:
        return float(found[0])
    huge = _huge_fill(values)
    if huge is not None:
        return huge
    usual = is_usual_fill(values) & (np.abs(values) < HUGE)
    others = values[~usual]
    return next((float(fill) for fill in np.unique(values[usual]) if _apart(fill, others)), None)


def _huge_fill(values: np.ndarray) -> float | None:
    """A huge value that dwarfs the rest. Counts of molecules are huge too, but they vary."""
    sizes = np.abs(values)
    if sizes.max(initial=0) < HUGE:
        return None
    largest = float(values[sizes.argmax()])
    if is_declared_fill(abs(largest), [_NETCDF_DEFAULT]):
        return largest
    # Files that were joined may each have brought their own fill value.
    for size in np.unique(sizes[sizes >= HUGE])[::-1][:3]:
        is_round = is_declared_fill(size, [float(f"{size:.3e}")])
        if not (is_round or size >= 1e30 or np.count_nonzero(sizes == size) > 1):
            return None
        rest = sizes[sizes < size].max(initial=0)
        if 0 < rest < size / 1e3:
            return largest
    return None


def _apart(fill: float, others: np.ndarray) -> bool:
    """Whether `fill` lies too far outside the range of `others` to be one of them."""
    if others.size < 2:
        return False
    low, high = others.min(), others.max()
    gap, span = max(low - fill, fill - high), high - low
    if gap < abs(fill) / 2:
        return False
    if fill > 0:
        # With no span this is a signal of two levels, such as 0 and 65535.
        return bool(0 < span * (1 if fill > 9000 else 5) < gap)
    never_negative = low >= 0 and others.size >= 20
    return bool(never_negative or span * (1 if fill < -100 else 2) < gap)
