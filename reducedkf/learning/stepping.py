"""A learned model as an ordinary filter on the field, and its state at the end of the history."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.learning.cycle import advance, waves
from reducedkf.learning.history import History
from reducedkf.learning.modes import Modes
from reducedkf.linalg.factor import row_squares
from reducedkf.subspace.subspace import Subspace

_LAST_STEPS = 4
# As a part of the leading pattern. With none at all, a smoother would take rounding for news.
_DOUBT_IN_THE_MEAN = 1e-5

#: The mean and the covariance of the small state of `Modes`.
State = tuple[np.ndarray, np.ndarray]


def latest_state(history: History, modes: Modes, noise: np.ndarray, last: int) -> State | None:
    """The state at the step `last`, from the fields that lead up to it. An ensemble has none."""
    record = history.record
    if record.members.any():
        return None
    entries, size = record.sample, len(modes.F)
    kf = ReducedKalmanFilter(size, len(entries), subspace=Subspace(np.eye(size)))
    kf.x, kf.P, kf.F, kf.Q = np.zeros(size), modes.P, modes.F, modes.Q
    kf.H = modes.basis[entries] @ np.eye(modes.basis.shape[1], size)
    kf.R = noise[record.variables[entries]] ** 2 + modes.outside[entries]
    for step in range(last + 1 - _LAST_STEPS, last + 1):
        kf.predict()
        for values in record.read(entries, np.flatnonzero(record.steps == step)):
            kf.update(values + record.centre[entries] - modes.mean(step, entries))
    return kf.x, np.array(kf.P)


def state_at(step: int, modes: Modes, latest: State | None, last: int) -> State:
    """What is known at a step with no readings, given the `latest` state at the step `last`."""
    if latest is None or step < last:
        return np.zeros(len(modes.F)), modes.P
    moved = np.linalg.matrix_power(modes.F, step - last)
    return moved @ latest[0], modes.P + moved @ (latest[1] - modes.P) @ moved.T


def field_filter(
    modes: Modes, H: sparse.csr_matrix, noise: np.ndarray, step: int, state: State
) -> ReducedKalmanFilter:
    """A filter at this `step` and `state`, for the sensors H and the (d,) `noise` at each cell.

    Its x is the field, then the lagged coordinates, then the waves of the mean. With the waves in
    the state, one constant F turns the seasons too.
    """
    (size, rank), count = modes.basis.shape, len(modes.amplitudes)
    lagged = len(modes.F) - rank
    columns = np.zeros((size + lagged + count, rank + lagged + count))
    columns[:size, :rank], columns[:size, rank + lagged :] = modes.basis, modes.amplitudes.T
    # The further entries are scaled like the field, which keeps the columns well apart.
    lengths = np.sqrt(row_squares(columns.T))
    scales = np.maximum(lengths[rank:], lengths[0])
    columns[size:, rank:] = np.diag(scales)
    subspace = Subspace._of(columns, None)

    doubt = np.diag((_DOUBT_IN_THE_MEAN * lengths[0] / scales[lagged:]) ** 2)
    kf = ReducedKalmanFilter(subspace.dim, H.shape[0], subspace=subspace, projection="covariance")
    kf.x = subspace.basis @ np.append(state[0], waves(modes.cycles, np.array([step])))
    kf.P = subspace.lift_covariance(block_diag(state[1], doubt))
    kf.F = subspace.lift_dynamics(block_diag(modes.F, advance(modes.cycles)))
    kf.Q = subspace.lift_covariance(block_diag(modes.Q, np.zeros((count, count))))
    kf.H = sparse.hstack([H, sparse.csr_matrix((H.shape[0], lagged + count))], format="csr")
    kf.R = (H @ noise) ** 2 + H.power(2) @ modes.outside
    return kf
