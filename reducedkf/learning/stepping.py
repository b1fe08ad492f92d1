"""A learned model as a filter on the field, for work step by step.

The filter's x is the field, then the small state of `Modes`, then the waves of the mean. With the
waves in x, one constant F turns the seasons too.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import block_diag

from reducedkf.assimilation.source import State
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.labelled.field_functions import field_as_readings
from reducedkf.labelled.grid import Grid
from reducedkf.learning.cycle import advance, waves
from reducedkf.learning.modes import Modes
from reducedkf.linalg.checks import real_array
from reducedkf.linalg.factor import row_squares
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import CovarianceLike, MatrixLike, ReadingsLike

# The patterns' weights in x, as a part of the longest pattern. That is enough to tell apart those
# that differ only in a variable of tiny units, and little enough for an edit of the field to count.
_FAINT = 1e-3


class FieldGrid(Grid):
    """A model's grid, which lays out the longer states of its filter too."""

    _state_size: int

    @classmethod
    def for_filter(cls, grid: Grid, modes: Modes) -> "FieldGrid":
        """The same cells as `grid`, for the filter of these modes."""
        own = cls.__new__(cls)
        own._hold(grid._layouts, grid._masked, grid._several)
        own._state_size = grid.dim + len(modes.F) + len(modes.amplitudes)
        return own

    def to_field(self, states: ArrayLike) -> Any:
        states = real_array(states, "states")
        is_longer = states.shape[-1:] == (self._state_size,)
        return super().to_field(states[..., : self.dim] if is_longer else states)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"state_size": self._state_size}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._state_size = state["state_size"]


class FieldFilter(ReducedKalmanFilter):
    """The filter of a `FieldModel`. Its H may have columns for the field alone."""

    def __init__(
        self,
        grid: Grid,
        modes: Modes,
        H: sparse.csr_matrix,
        noise: np.ndarray,
        step: int,
        state: State,
        gate: float | None,
    ) -> None:
        """At this `step` and small `state`, for the sensors H and the (d,) `noise` at each cell."""
        subspace = _subspace_of(modes)
        super().__init__(
            subspace.dim, H.shape[0], subspace=subspace, projection="covariance", gate=gate
        )
        self._grid, self._noise_at_cells, self._outside = grid, noise, modes.outside
        certain = np.zeros((len(modes.amplitudes),) * 2)
        self.x = subspace.basis @ np.append(state[0], waves(modes.cycles, np.array([step])))
        self.P = subspace.lift_covariance(block_diag(state[1], certain))
        self.F = subspace.lift_dynamics(block_diag(modes.F, advance(modes.cycles)))
        self.Q = subspace.lift_covariance(block_diag(modes.Q, certain))
        self.H, self.R = self._on_state(H), self._variances_of(H)
        self._first_H, self._first_R = self.H, self.R.copy()

    def predict(
        self,
        u: ArrayLike | None = None,
        B: MatrixLike | None = None,
        F: MatrixLike | None = None,
        Q: CovarianceLike | None = None,
    ) -> None:
        """Advance the field and its season by one step.

        Parameters
        ----------
        u, B, F, Q : optional
            As for any `ReducedKalmanFilter`, on the whole of x.
        """
        self._require_whole_state()
        super().predict(u, B, F, Q)

    def update(
        self, z: ReadingsLike, R: CovarianceLike | None = None, H: MatrixLike | None = None
    ) -> None:
        """Correct x and P with readings.

        Parameters
        ----------
        z : (m,) array, field or None
            A reading that is None, NaN or masked is left out, and z = None skips the step.
        R, H : optional
            Stand in for the attributes, for this call. H may be that of ``model.grid.sensors``.
            Until you set R, it follows H: the model's noise plus the outside variance.
        """
        self._require_whole_state()
        H, R = self.H if H is None else H, self.R if R is None else R
        if H is not self._first_H:
            H = self._on_state(H)
            is_unset = R is self.R and np.array_equal(R, self._first_R)
            if is_unset and _is_matrix(H, self.dim_x):
                R = self._variances_of(sparse.csr_matrix(H)[:, : self._grid.dim])
        super().update(field_as_readings(z, self._grid), R, H)

    def _require_whole_state(self) -> None:
        if np.size(self.x) == self._grid.dim:
            raise ValueError(
                f"x must have {self.dim_x} entries, got only the field's {self._grid.dim}. Start "
                "from a new model.kalman_filter(), and write kf.x[:model.grid.dim] = state."
            )

    def _on_state(self, H: Any) -> Any:
        """A matrix on the field, with columns of zeros for the rest of x. Any other H as it is."""
        if not _is_matrix(H, self._grid.dim):
            return H
        on_field = sparse.csr_matrix(H, dtype=float)
        parts = on_field.data, on_field.indices, on_field.indptr
        return sparse.csr_matrix(parts, shape=(on_field.shape[0], self.dim_x))

    def _variances_of(self, H: sparse.csr_matrix) -> np.ndarray:
        """R for sensors on the field. Each has the mean noise of the cells that it reads."""
        weights = abs(H)
        totals = weights @ np.ones(H.shape[1])
        noise = weights @ self._noise_at_cells / np.where(totals > 0, totals, 1.0)
        return noise**2 + H.power(2) @ self._outside


def _is_matrix(H: Any, columns: int) -> bool:
    has_entries = isinstance(H, np.ndarray | list) or sparse.issparse(H)
    return has_entries and np.shape(H)[1:] == (columns,)


def _subspace_of(modes: Modes) -> Subspace:
    """The columns that take the small state and the waves to x."""
    (size, rank), small = modes.basis.shape, len(modes.F)
    further = small + len(modes.amplitudes)
    columns = np.zeros((size + further, further))
    columns[:size, :rank], columns[:size, small:] = modes.basis, modes.amplitudes.T
    # The further entries are scaled like the field, which keeps the columns well apart.
    lengths = np.sqrt(row_squares(columns.T))
    longest = lengths[:rank].max()
    scales = np.maximum(lengths, longest)
    scales[:rank] = _FAINT * longest
    columns[size:] = np.diag(scales)
    return Subspace._of(columns, None)
