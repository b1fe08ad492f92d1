"""NumPy's protocols for objects that stand in for arrays, edits in place included."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.limit import require_room
from reducedkf.pickles import Lean

CHEAP_WAYS = "Use .diagonal(), the @ operator, or index the entries that you need."


class DenseOnRequest(NDArrayOperatorsMixin, Lean, ABC):
    """Lets NumPy treat an object as the array that `toarray` builds."""

    shape: tuple[int, ...]
    #: The type of the entries, which is always float64.
    dtype = np.dtype(float)
    __hash__ = object.__hash__

    @abstractmethod
    def toarray(self) -> np.ndarray:
        """A new dense array with the same entries, if the dense limit allows one.

        Returns
        -------
        array
            It takes 8 bytes for each entry.
        """

    @abstractmethod
    def __getitem__(self, key: Any) -> Any:
        """The entries that NumPy's indexing would select."""

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        array = np.asarray(self.toarray(), dtype=dtype)
        # np.asarray promises a view, so a write to the result has to fail, not vanish.
        return array if copy else read_only(array)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        target = _target(method, inputs, options)
        if not isinstance(target, DenseOnRequest):
            return getattr(ufunc, method)(*map(_dense, inputs), **options)
        values = target.toarray()
        _edit_by(ufunc, method, inputs, options, values)
        target[...] = values
        return target

    def __setitem__(self, key: Any, value: Any) -> None:
        raise TypeError(
            f"A {type(self).__name__} has no stored entries to edit. Edit the dense copy that "
            ".toarray() gives, and assign that."
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"


class Excerpt(np.ndarray):
    """A slice copied out of a structured matrix. Edits go back to that matrix, or raise."""

    _source: tuple[DenseOnRequest, Any, np.ndarray] | None = None

    @classmethod
    def of(cls, values: np.ndarray, owner: DenseOnRequest, key: Any) -> "Excerpt":
        excerpt = values.view(cls)
        excerpt.flags.writeable = False
        excerpt._source = owner, key, values
        return excerpt

    def _edit(self, change: Callable[[np.ndarray], Any]) -> np.ndarray:
        if self._source is None:
            change(np.asarray(self))
            return self
        owner, key, shown = self._source
        values = np.array(owner[key])
        change(values)
        owner[key] = shown[...] = values
        return self

    def __setitem__(self, key: Any, value: Any) -> None:
        self._edit(lambda values: values.__setitem__(key, value))

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        target = _target(method, inputs, options)
        if isinstance(target, Excerpt):
            return target._edit(partial(_edit_by, ufunc, method, inputs, options))
        return getattr(ufunc, method)(*map(_dense, inputs), **options)

    def __reduce__(self) -> Any:
        return np.array(self).__reduce__()  # a copy has no matrix to send its edits to

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _dense(value: Any) -> Any:
    """An operand as NumPy's own functions take it."""
    if sparse.issparse(value):
        require_room(value.shape, "A sparse operand", CHEAP_WAYS)
        return value.toarray()
    return np.asarray(value) if isinstance(value, DenseOnRequest | Excerpt) else value


def _target(method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What a ufunc call writes to, or None."""
    return inputs[0] if method == "at" else options.get("out", (None,))[0]


def _edit_by(
    ufunc: np.ufunc,
    method: str,
    inputs: tuple[Any, ...],
    options: dict[str, Any],
    values: np.ndarray,
) -> None:
    """Make a ufunc call with `values` in the place of its target."""
    target = _target(method, inputs, options)
    arrays = [values if x is target else _dense(x) for x in inputs]
    getattr(ufunc, method)(*arrays, **(options if method == "at" else options | {"out": (values,)}))
