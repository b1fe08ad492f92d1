"""A run's covariances, indexed like one (n, d, d) array without being one."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from reducedkf.linalg.arraylike import DenseOnRequest
from reducedkf.linalg.checks import read_only
from reducedkf.linalg.limit import require_room
from reducedkf.linalg.structured import StructuredMatrix

_CHEAP_WAYS = (
    "Index one step, as in covariances[k].diagonal(), or one entry: covariances[:, i, j]. "
    "Join runs as lists, [*first, *second], and store them with pickle."
)


class MatrixSequence(DenseOnRequest):
    """A run's matrices below full rank, which index like an (n, d, d) array without being one.

    `batch_filter` and `rts_smoother` return these. `sequence[k]` is the light matrix of step k,
    `sequence[a:b]` is a shorter sequence, and `sequence[:, i, j]` is an array. Item assignment
    takes one step's whole matrix.

    Attributes
    ----------
    shape : tuple
        (n, d, d).
    """

    def __init__(self, items: list[StructuredMatrix], item_shape: tuple[int, ...]) -> None:
        self._items = items
        self.shape = (len(items), *item_shape)

    def toarray(self) -> np.ndarray:
        return np.array(self[:, :, :])

    def copy(self) -> "MatrixSequence":
        """A sequence that later edits of this one do not reach.

        Returns
        -------
        MatrixSequence
            The copy.
        """
        return MatrixSequence([item.copy() for item in self._items], self.shape[1:])

    def _replace(self, step: int, matrix: StructuredMatrix) -> None:
        """Hold `matrix` itself at this step, whereas item assignment edits the one there."""
        self._items[step] = matrix

    def diagonal(self, offset: int = 0, axis1: int = 1, axis2: int = 2) -> np.ndarray:
        """The (n, d) diagonals of the steps' matrices.

        Parameters
        ----------
        offset, axis1, axis2 : int
            As for an array. Other values than the defaults make the whole sequence dense.

        Returns
        -------
        (n, d) array
            For covariances, each step's variances as a row.
        """
        if offset or {axis1 % 3, axis2 % 3} != {1, 2}:
            return np.asarray(self).diagonal(offset, axis1, axis2)
        return np.array([item.diagonal() for item in self._items]).reshape(self.shape[:2])

    def __iter__(self) -> Iterator[StructuredMatrix]:
        return iter(self._items)

    def __getitem__(self, key: Any) -> Any:
        steps, *rest = _spell_out(key)
        if isinstance(steps, numbers.Integral):
            item = self._items[int(steps)]
            return item[tuple(rest)] if rest else item
        chosen = np.arange(len(self))[steps]
        if chosen.ndim == 1 and not rest:
            return MatrixSequence([self._items[k] for k in chosen], self.shape[1:])
        if not isinstance(steps, slice):
            return np.asarray(self)[key]
        part = np.broadcast_to(0.0, self.shape[1:])[tuple(rest)]
        require_room((len(chosen), *part.shape), "A run's covariances", _CHEAP_WAYS)
        values = np.empty((len(chosen), *part.shape))
        for place, step in enumerate(chosen):
            values[place] = self._items[step][tuple(rest)]
        return read_only(values)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not isinstance(key, numbers.Integral):
            super().__setitem__(key, value)
        self._items[key][...] = value


def _spell_out(key: Any) -> list[Any]:
    """An index as a list with any ellipsis replaced by slices."""
    parts = list(key) if isinstance(key, tuple) else [key]
    for place, part in enumerate(parts):
        if part is ...:
            parts[place : place + 1] = [slice(None)] * (4 - len(parts))
            break
    return parts or [slice(None)]
