"""The fixed subspace that a reduced filter works in."""

from typing import Any

import numpy as np

from reducedkf.linalg.checks import read_only, real_array, require_finite
from reducedkf.linalg.frame import Frame, Shared


class Subspace(Shared):
    """The span of the columns of a (d, r) `basis`, with an optional offset `mean`."""

    def __init__(self, basis: Any, mean: Any = None) -> None:
        basis = require_finite(real_array(basis, "basis"), "basis")
        self.basis = read_only(np.array(basis, order="C"))
        self.dim, self.rank = self.basis.shape
        self.mean = read_only(np.zeros(self.dim) if mean is None else np.array(mean, dtype=float))
        self._frame = Frame(self.basis)
        if not self._frame.independent:
            raise ValueError("The columns of basis must be independent, got dependent ones.")

    @classmethod
    def from_snapshots(cls, snapshots: Any, rank: int) -> "Subspace":
        """The leading principal components of (n, d) snapshots."""
        mean = np.mean(snapshots, axis=0)
        _, values, vectors = np.linalg.svd(snapshots - mean, full_matrices=False)
        return cls(vectors[:rank].T * values[:rank] / np.sqrt(len(snapshots) - 1), mean)
