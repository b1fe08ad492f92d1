"""Sensors that read single entries of the state."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import read_only, whole_number
from reducedkf.models.base import state_rows


class PointSensors:
    """An `ObservationOperator` that reads single entries of the state.

    Parameters
    ----------
    dim : int
        The state size d.
    indices : (m,) array of int
        The entry that each sensor reads, counted from 0.

    Attributes
    ----------
    dim : int
        The state size d.
    indices : (m,) array of int
        The entry that each sensor reads.
    H : (m, d) sparse matrix
        The same operator, for a filter that takes a matrix.

    Examples
    --------
    >>> PointSensors(4, [0, 2]).observe([[5, 6, 7, 8]])
    array([[5., 7.]])
    """

    def __init__(self, dim: int, indices: ArrayLike) -> None:
        self.dim, indices = whole_number(dim, "dim", 1), np.asarray(indices)
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise ValueError(
                f"indices must be one or more whole numbers in a flat list, got {indices.dtype} "
                f"of shape {indices.shape}. For a mask, pass np.flatnonzero(mask)."
            )
        if indices.min() < 0 or indices.max() >= dim:
            raise ValueError(
                f"indices must lie from 0 to {dim - 1}, got {indices.min()} to {indices.max()}."
            )
        self.indices = read_only(indices.astype(np.intp))

    @property
    def H(self) -> scipy.sparse.csr_array:
        """The same operator as a new sparse (m, d) matrix."""
        count = len(self)
        entries = np.ones(count), (np.arange(count), self.indices)
        return scipy.sparse.csr_array(entries, shape=(count, self.dim))

    def observe(self, states: ArrayLike) -> np.ndarray:
        """Read the sensors.

        Parameters
        ----------
        states : (n, d) or (d,) array
            One state a row, or one state.

        Returns
        -------
        (n, m) or (m,) array
            The readings in each state, without noise.
        """
        return state_rows(states, "states", self.dim).take(self.indices, axis=-1)

    def tangent(self, x: ArrayLike, directions: ArrayLike) -> np.ndarray:
        """The derivative of `observe`.

        Parameters
        ----------
        x : (d,) array
            The state. It is not used, since the derivative is the same everywhere.
        directions : (n, d) array
            One direction a row.

        Returns
        -------
        (n, m) array
            The derivative along each direction.
        """
        return self.observe(directions)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"<PointSensors at {len(self)} of {self.dim} entries>"
