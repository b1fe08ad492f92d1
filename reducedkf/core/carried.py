"""Unknown parameters beside the state, whose effect on it is carried outside the basis.

For independent standard normal u1 and u2, the p parameters and the state are

    theta = its mean + L u1        x = its mean + S u1 + V A u2.

S, the state's sensitivity to the parameters, is free to leave the span of V. Together they are one
`Gaussian` over (theta, x), with the coordinates (u1, A u2). So it is propagated and updated like
any other, and only the projection is new: it passes S by, and projects the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast, Projection
from reducedkf.core.propagate import Propagated, whole
from reducedkf.linalg.factor import cholesky_from_roots, row_inverse
from reducedkf.linalg.frame import Frame, IdentityFrame


class CarriedFrame(Frame):
    """The columns [S, V]: a frame's vectors, after p others that need not be independent."""

    def __init__(self, sensitivity: np.ndarray, inner: Frame) -> None:
        self.sensitivity, self.inner, self.complete = sensitivity, inner, inner.complete

    @property
    def vectors(self) -> np.ndarray:  # type: ignore[override]
        """Built anew each time, so that no record of a step keeps a copy of V."""
        is_identity = isinstance(self.inner, IdentityFrame)
        V = np.eye(len(self.sensitivity)) if is_identity else self.inner.vectors
        return np.hstack([self.sensitivity, V])

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        p = self.sensitivity.shape[1]
        return self.sensitivity.dot(coordinates[:p]) + self.inner.expand(coordinates[p:])


class JointFrame(Frame):
    """The columns [[L, 0], [S, V]], which span the errors of (theta, x)."""

    def __init__(self, L: np.ndarray, sensitivity: np.ndarray, inner: Frame) -> None:
        self.L, self.states, self.complete = L, CarriedFrame(sensitivity, inner), False

    @property
    def vectors(self) -> np.ndarray:  # type: ignore[override]
        states = self.states.vectors
        return np.vstack([self.L.dot(np.eye(len(self.L), states.shape[1])), states])

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        parameters = self.L.dot(coordinates[: len(self.L)])
        return np.concatenate([parameters, self.states.expand(coordinates)])

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        p, states = len(self.L), self.states
        u1 = row_inverse(self.L).dot(block[:p])
        rest = states.inner.coordinates(block[p:] - states.sensitivity.dot(u1))
        return np.concatenate([u1, rest])

    def rounding_scale(self, coordinates: np.ndarray) -> np.ndarray:
        p = len(self.L)
        return np.concatenate([coordinates[:p], self.states.inner.rounding_scale(coordinates[p:])])


class Joint(NamedTuple):
    """The estimate in its parts. `given` is N(x, V A A' V'), the state given the parameters."""

    theta: np.ndarray
    L: np.ndarray
    sensitivity: np.ndarray
    given: Gaussian

    def gaussian(self) -> Gaussian:
        """The estimate of (theta, x)."""
        basis = JointFrame(self.L, self.sensitivity, self.given.basis)
        root = block_diag(np.eye(len(self.L)), self.given.root)
        return Gaussian(np.concatenate([self.theta, self.given.mean]), basis, root)

    @classmethod
    def of(cls, state: Gaussian) -> "Joint":
        """The inverse of `gaussian`, for any root: a triangular one keeps u2 out of theta."""
        basis = state.basis
        assert isinstance(basis, JointFrame)
        p, T = len(basis.L), cholesky_from_roots(state.root)
        given = Gaussian(state.mean[p:], basis.states.inner, T[p:, p:])
        return cls(state.mean[:p], basis.L.dot(T[:p, :p]), basis.states.expand(T[:, :p]), given)


def regrouped(L: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add independent errors to the parameters, and return their new L and a (p, 2p) matrix.

    That matrix gives the old u1 from the new one, followed by p further standard normal numbers.
    """
    p = len(L)
    # A parameter that is known exactly still needs a column of its own.
    is_known = ~L.any(axis=1) & (deviations == 0)
    wide = np.hstack([L, np.diag(np.where(is_known, 1.0, deviations))])
    rotation, upper = np.linalg.qr(wide.T, mode="complete")
    signs = np.where(upper.diagonal() < 0, -1.0, 1.0)
    rotation[:, :p] *= signs
    return upper[:p].T * signs * ~is_known[:, None], rotation[:p]


def project_jointly(moved: Propagated, projection: Projection, drift: np.ndarray) -> Forecast:
    """The forecast of (theta, x). B's first p columns become S, and `projection` takes the rest."""
    basis = moved.source.basis
    assert isinstance(basis, JointFrame)
    p, B = len(basis.L), whole(moved.images)[len(basis.L) :].dot(moved.mix)
    L, old_from_new = regrouped(basis.L, drift)
    effects = B[:, :p].dot(old_from_new)
    rest = np.hstack([effects[:, p:], B[:, p:]])
    state = projection(Propagated(moved.source, moved.mean[p:], rest, np.eye(rest.shape[1])))

    spread = block_diag(old_from_new, np.eye(B.shape[1] - p))
    if state.spread is not None:
        spread = spread.dot(block_diag(np.eye(p), state.spread))
    return Forecast(
        moved,
        mean=np.concatenate([moved.source.mean[:p], state.mean]),
        basis=JointFrame(L, effects[:, :p].copy(), state.basis),
        image=block_diag(np.eye(p), state.image),
        noise=np.vstack([np.zeros((p, state.noise.shape[1])), state.noise]),
        spread=spread,
        fell_back=state.fell_back,
    )
