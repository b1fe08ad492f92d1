"""The limit on turning a structured matrix dense."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager

_limit: float = 2**30


class DenseLimitError(MemoryError, ValueError):
    """A dense array would be larger than `set_dense_limit` allows."""


def set_dense_limit(nbytes: float) -> float:
    """Set the size of the largest dense matrix that the library builds.

    Parameters
    ----------
    nbytes : float
        The size in bytes. It starts at 2**30, a square of 11,585 rows. ``math.inf`` lifts the
        limit.

    Returns
    -------
    float
        The limit before this call.
    """
    global _limit
    if not isinstance(nbytes, numbers.Real) or not float(nbytes) >= 0:
        raise ValueError(f"The dense limit must be a number of bytes, 0 or more, got {nbytes!r}.")
    previous, _limit = _limit, nbytes
    return previous


@contextmanager
def dense_limit(nbytes: float) -> Iterator[None]:
    """Apply `set_dense_limit` inside a ``with`` block only.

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
