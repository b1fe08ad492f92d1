"""The limit on the size of dense arrays."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager

from reducedkf.linalg.machine import machine_memory


class _Unset(int):
    """The limit that nobody has set. Its type tells it from the same number set by the user."""


_limit: float = _Unset(2**30)


class DenseLimitError(MemoryError, ValueError):
    """A dense array would be larger than :func:`set_dense_limit` allows, or than the memory.

    It comes before any work, and its message names a cheaper way. It is both a `MemoryError` and a
    `ValueError`.
    """


def set_dense_limit(nbytes: float) -> float:
    """Set the size of the largest dense matrix that the library builds.

    Parameters
    ----------
    nbytes : float
        The size in bytes. ``math.inf`` lifts the limit. Until it is set, the limit is 1 GiB, a
        square of 11,585 rows; but a run's history, an exact kernel and a taper may fill the
        machine's memory.

    Returns
    -------
    float
        The limit before this call. Passing it back restores that, the default included.
    """
    global _limit
    if not isinstance(nbytes, numbers.Real) or not float(nbytes) >= 0:
        raise ValueError(f"The dense limit must be a number of bytes, 0 or more, got {nbytes!r}.")
    previous, _limit = _limit, nbytes
    return previous


@contextmanager
def dense_limit(nbytes: float) -> Iterator[None]:
    """Apply :func:`set_dense_limit` inside a ``with`` block only.

    Parameters
    ----------
    nbytes : float
        The size in bytes of the largest dense matrix that may be built inside the block.

    Returns
    -------
    context manager
        It restores the earlier limit when the block ends.
    """
    previous = set_dense_limit(nbytes)
    try:
        yield
    finally:
        set_dense_limit(previous)


def require_room(shape: tuple[int, ...], what: str, alternative: str) -> None:
    """Refuse, before any allocation, a float64 array of `shape` that is over the limit."""
    nbytes = 8 * math.prod(shape)
    if nbytes > _limit:
        raise DenseLimitError(
            f"{what} of shape {shape} would take {nbytes:,} bytes as a dense array, over the "
            f"limit of {_limit:,.0f}. {alternative} Or raise the limit with "
            "reducedkf.set_dense_limit(nbytes)."
        )


def require_memory(shape: tuple[int, ...], what: str, alternative: str, *, peak: int) -> None:
    """`require_room` for an array that was asked for outright, and so may fill the machine.

    A limit that the user set applies to `shape`. Otherwise the memory must hold `peak` float64
    entries, which is all that the work needs at one time.
    """
    if not isinstance(_limit, _Unset):
        require_room(shape, what, alternative)
    elif 8 * peak > machine_memory():
        raise DenseLimitError(
            f"{what} of shape {shape} would need {8 * peak:,} bytes in all, over the "
            f"{machine_memory():,.0f} bytes of memory here. {alternative} Or lift the limit with "
            "reducedkf.set_dense_limit(math.inf)."
        )
