"""Keys that reveal an edit in place, however the array was reached."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.linalg.arraylike import DenseOnRequest
from reducedkf.linalg.checks import read_only, real_array
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.structured import MutableMatrix
from reducedkf.pickles import Versioned

# Up to this many entries, comparing an array's bytes is the quickest way to see an edit.
LARGE = 2**16


def fingerprint(value: Any) -> Any:
    """A key that stays equal only while `value` holds the same numbers."""
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.tobytes(), value.shape, value.dtype
    if isinstance(value, int | float):
        return float(value)  # NumPy's float would compare itself with each entry of a tuple
    if isinstance(value, MutableMatrix):
        return value.fingerprint()
    if isinstance(value, Shared):
        return Same(value)
    if sparse.issparse(value):
        if value.format == "dia":
            return value.shape, fingerprint(value.data), fingerprint(value.offsets)
        value = value if value.format in ("csr", "csc") else value.tocsr()
        parts = value.data, value.indices, value.indptr
        return value.shape, value.format, *map(fingerprint, parts)
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if hasattr(value, "__array__") and not isinstance(value, DenseOnRequest):
        with suppress(TypeError, ValueError):  # a masked array or a pandas column, for example
            return fingerprint(real_array(value, "value"))
    return object()  # equal to nothing, so nothing is reused


def still_holds(array: np.ndarray, earlier: bytes) -> bool:
    """``array.tobytes() == earlier``, with no copy where that would cost."""
    if array.size > 1024 and array.flags.c_contiguous:
        return array.nbytes == len(earlier) and earlier.startswith(array.data)
    return array.tobytes() == earlier


def covariance_fingerprint(value: Any) -> Any:
    """`fingerprint`, but a large dense matrix is read once and not copied.

    Its key is its diagonal and its product with a fixed random vector, scaled by the standard
    deviations. An edit that leaves both as they were, bit for bit, is below rounding.
    """
    if type(value) is float:
        return value
    if type(value) is not np.ndarray or value.size < LARGE or value.dtype.kind != "f":
        return fingerprint(value)
    if value.shape != (len(value), len(value)):
        return fingerprint(value)
    variances = value.diagonal()
    with np.errstate(all="ignore"):
        probe = random_weights(len(value)) / np.sqrt(np.where(variances > 0, variances, 1.0))
        return fingerprint(variances), fingerprint(value.dot(probe))


@lru_cache(maxsize=8)
def random_weights(size: int) -> np.ndarray:
    """A fixed vector with no pattern that an edit could share, and no entry near zero."""
    rng = np.random.default_rng(size)
    return read_only(rng.uniform(1, 2, size) * rng.choice([-1, 1], size))


class Same(Versioned):
    """A key that compares by identity, where ``==`` on the object itself would compare entries."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value
