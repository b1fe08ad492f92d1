"""Sensors that read single entries of the state."""

from typing import Any

import numpy as np
import scipy.sparse

from reducedkf.linalg.checks import read_only, whole_number
from reducedkf.models.base import state_rows


class PointSensors:
    """An `ObservationOperator` that reads the entries `indices` of a state of size `dim`.

    Examples
    --------
    >>> PointSensors(4, [0, 2]).observe([[5, 6, 7, 8]])
    array([[5., 7.]])
    """

    def __init__(self, dim: int, indices: Any) -> None:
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
    def H(self) -> Any:
        """The same operator as a new sparse (m, d) matrix."""
        count = len(self)
        entries = np.ones(count), (np.arange(count), self.indices)
        return scipy.sparse.csr_array(entries, shape=(count, self.dim))

    def observe(self, states: Any) -> np.ndarray:
        """Map (n, d) states to (n, m) readings, or one (d,) state to (m,)."""
        return state_rows(states, "states", self.dim).take(self.indices, axis=-1)

    def tangent(self, x: Any, directions: Any) -> np.ndarray:
        """The (n, m) derivatives along (n, d) directions, which are the same at any `x`."""
        return self.observe(directions)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"<PointSensors at {len(self)} of {self.dim} entries>"
