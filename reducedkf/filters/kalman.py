"""The linear Kalman filter."""

import math
from typing import Any

import numpy as np

from reducedkf.core import dense as textbook
from reducedkf.core.innovation import Innovation
from reducedkf.filters import quick
from reducedkf.filters.base import Filter, Shape
from reducedkf.filters.compat.record import LOG_OF_NOTHING, Readings
from reducedkf.filters.inputs import add_control, read_readings, read_state, require_count
from reducedkf.filters.runs import Run, run_filter, run_smoother
from reducedkf.filters.spaces import Belief, Motion
from reducedkf.linalg.checks import is_number, whole_number
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.operators import as_operator
from reducedkf.subspace.subspace import Subspace


class DimensionError(ValueError, AssertionError):
    """What `test_matrix_dimensions` raises; filterpy's is an AssertionError."""


class ReducedKalmanFilter(Filter):
    """A Kalman filter for x' = F x + B u + N(0, Q), observed as z = H x + N(0, R).

    With no subspace this is filterpy's `KalmanFilter`. With one it is the paper's Algorithm 1:
    every correction lies in the subspace, and nothing d x d or d x m is built.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        The sizes d, m and that of the control.
    subspace : Subspace, optional
    projection : "precision" or "covariance"
        Condition the forecast on the subspace (the paper), or marginalise it.
    center : "forecast" or "fixed"
        Look for the state around the forecast (the paper), or around ``subspace.mean``.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate. Results come flat or as columns, as x is.
    F, H, B : array, sparse matrix or LinearOperator
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance

    Examples
    --------
    >>> kf = ReducedKalmanFilter(3, 1, subspace=Subspace([[1.0], [1.0], [0.0]]))
    >>> kf.x, kf.H, kf.Q, kf.R = np.zeros(3), np.array([[1.0, 0.0, 0.0]]), 1.0, 1.0
    >>> kf.predict()
    >>> kf.update(4.0)
    >>> kf.x.round(6)  # the subspace ties the second entry to the observed one
    array([2., 2., 0.])
    """

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        subspace: Subspace | None = None,
        projection: str = "precision",
        center: str = "forecast",
    ) -> None:
        super().__init__(dim_x, dim_z, subspace, projection, center)
        self.dim_u = whole_number(dim_u, "dim_u", 0)
        d, m = self.dim_x, self.dim_z
        self.F: Any = self._space.default((d, d), 1.0)
        self.H: Any = self._space.default((m, d), 0.0)
        self.M: Any = self._space.default((d, m), 0.0)
        self.B: Any = None
        self._alpha_sq = 1.0

    @property
    def alpha(self) -> float:
        """The fading-memory factor: each predict scales F P F' by its square. 1 by default."""
        return math.sqrt(self._alpha_sq)

    @alpha.setter
    def alpha(self, value: float) -> None:
        if not is_number(value) or not 1 <= value < math.inf:
            raise ValueError(f"alpha must be a number, 1 or greater, got {value!r}. Try 1.02.")
        self._alpha_sq = float(value) ** 2

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """Advance x and P by one step. B, F and Q stand in for the attributes, for this call."""
        F, Q = self.F if F is None else F, self.Q if Q is None else Q
        if u is not None or self._alpha_sq != 1 or not quick.predict(self, F, Q):
            self._bind_prior(*self._prediction(u, B, F, Q))

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Take in the readings z. R and H stand in for the attributes, for this call.

        A reading that is None, NaN or masked is left out, and z = None skips the step.
        """
        if quick.update(self, z, self.H if H is None else H, self.R if R is None else R):
            return None
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return self._skip_update(len(z))
        x, shape, belief, innovation = self._analysis(z, observed, R, H)
        self._bind_posterior(x, shape, belief, Readings(self._space.frame, z, observed, innovation))

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[np.ndarray, Any]:
        """The x and P that `predict` would give. The filter does not change."""
        x, shape, belief = self._prediction(u, B, F, Q)
        return x.reshape(shape), belief.P

    def get_update(self, z: Any = None) -> tuple[np.ndarray, Any]:
        """The x and P that `update` would give. The filter does not change."""
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return self.x, self.P
        x, shape, belief, _ = self._analysis(z, observed, None, None)
        return x.reshape(shape), belief.P

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Advance x alone, for a filter whose P and K have settled."""
        x, shape, belief = self._current()
        motion = self._motion(x, belief, u, B)
        self._bind_prior(self._space.forecast_mean(motion, self.Q), shape, belief)

    def update_steadystate(self, z: Any) -> None:
        """Correct x alone, with the present K. A missing reading makes no correction."""
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return self._skip_update(len(z))
        x, shape, belief = self._current()
        y = np.nan_to_num(self._residual(z, x, self.H)[1])
        x = x + as_operator(self.K, len(x), len(y), "K").dot(y)
        self._bind_posterior(x, shape, belief, self._readings.assigned("y", y).replace(z=z))

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        """`update`, when the prior's error and the sensors' noise have the cross-covariance `M`.

        Below full rank that error has parts which the filter does not track, so M must be zero.
        """
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return self._skip_update(len(z))
        if as_operator(self.M, None, np.shape(self.M)[-1] if np.ndim(self.M) else 1, "M").is_zero():
            return self.update(z, R, H)
        space = self._space
        if not space.frame.complete:
            raise ValueError(
                "update_correlated needs M = 0 or a filter of full rank. Use update(), or add the "
                "correlated part of the noise to the state."
            )
        x, shape, belief = self._current()
        H, y = self._residual(z, x, self.H if H is None else H)
        noise = space.noise(self.R if R is None else R, len(y), observed).toarray()
        seen = slice(None) if observed is None else observed
        M = space.frame.coordinates(as_operator(self.M, len(x), len(y), "M").toarray()[:, seen])
        root = space.root(belief)
        shift, P, innovation = textbook.update_correlated(
            root.dot(root.T), space.restrict(H)[seen], noise, M, y[seen], self.inv
        )
        posterior = as_covariance(P, len(P), "With this M, the updated P")
        readings = Readings(space.frame, z, observed, innovation)
        x = x + space.frame.expand(shift)
        self._bind_posterior(x, shape, space.publish(posterior.root), readings)

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        """Take in the readings `z_i` of sensors `start` onwards alone.

        R_i and H_i default to those sensors' parts of R and H. With noise that is independent
        between the parts, updating them in turn equals one `update`.
        """
        z, observed = read_readings(z_i)
        x, shape, belief = self._current()
        size = self.dim_z if H_i is not None else self._space.observation(self.H, len(x)).shape[0]
        if whole_number(start, "start", 0) + len(z) > size:
            raise ValueError(
                f"z_i must fit among the {size} sensors, got {len(z)} values from index {start}."
            )
        if observed is not None and not len(observed):
            nothing = self._readings.replace(score=(0.0, 0.0))
            return self._bind_posterior(x, shape, belief, nothing)
        rows = np.arange(start, start + len(z))
        if H_i is None:
            H_i = as_operator(self.H, None, len(x), "H").rows(rows)
        elif np.ndim(H_i) < 2 and np.size(H_i) == len(z) * len(x):
            H_i = np.reshape(H_i, (len(z), len(x)))
        R_i = self._space.noise(self.R, size, rows) if R_i is None else R_i
        x, shape, belief, innovation = self._analysis(z, observed, R_i, H_i)
        part = Readings(self._space.frame, z, observed, innovation)
        self._bind_posterior(x, shape, belief, self._readings.merged(part, start, size))

    def batch_filter(
        self,
        zs: Any,
        Fs: Any = None,
        Qs: Any = None,
        Hs: Any = None,
        Rs: Any = None,
        Bs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
        *,
        progress: bool = False,
    ) -> Run:
        """Predict and update for each entry of `zs`: a list, an array or a pandas frame.

        Fs, Qs, Hs, Rs, Bs and us give each step its own matrix or control. `saver.save()` is
        called after each step. If a step fails, the filter goes back to where the call found it.

        Returns
        -------
        means, covariances, predicted means, predicted covariances
            Of shapes (n, *x.shape) and (n, d, d). Below full rank the covariances are sequences
            that index like arrays but hold r x r numbers a step.
        """
        per_step = {"F": Fs, "Q": Qs, "H": Hs, "R": Rs, "B": Bs}

        # A subclass's own methods expect each step's matrices as arguments.
        def predict(u: Any = None) -> None:
            self.predict(u=u, B=self.B, F=self.F, Q=self.Q)

        def update(z: Any) -> None:
            self.update(z, R=self.R, H=self.H)

        return run_filter(self, zs, predict, update, per_step, us, update_first, saver, progress)

    def rts_smoother(
        self,
        Xs: Any,
        Ps: Any,
        Fs: Any = None,
        Qs: Any = None,
        inv: Any = np.linalg.inv,
        *,
        Bs: Any = None,
        us: Any = None,
        progress: bool = False,
    ) -> Run:
        """Smooth the filtered means `Xs` and covariances `Ps` of a run. The filter does not change.

        Entry k of Fs, Qs, Bs and us leads into step k. For the output of the latest
        `batch_filter`, the controls default to those that it was given.

        Returns
        -------
        means, covariances, gains, predicted covariances
        """
        return run_smoother(self, Xs, Ps, {"F": Fs, "Q": Qs, "B": Bs}, us, inv, progress)

    def residual_of(self, z: Any) -> np.ndarray:
        """z - H x_prior, with NaN for a missing reading. The filter does not change."""
        prior, _ = read_state(self.x_prior, self.dim_x, "x_prior")
        y = self._residual(read_readings(z)[0], prior, self.H)[1]
        return y[:, None] if np.ndim(self.x) == 2 else y

    def measurement_of_state(self, x: Any) -> np.ndarray:
        """H x, for a state or for the columns of a matrix."""
        columns = np.ndim(x) == 2 and np.shape(x)[1] > 1
        if columns:
            return np.column_stack([self.measurement_of_state(state) for state in np.transpose(x)])
        state, shape = read_state(x, self.dim_x)
        return self._space.observation(self.H, len(state)).dot(state.reshape(shape))

    def log_likelihood_of(self, z: Any) -> float:
        """The log density of readings z under the present x and P: N(H x, H P H' + R)."""
        if z is None:
            return LOG_OF_NOTHING
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return 0.0
        return self._analysis(z, observed, None, None)[3].log_likelihood()

    def test_matrix_dimensions(
        self, z: Any = None, H: Any = None, R: Any = None, F: Any = None, Q: Any = None
    ) -> None:
        """Raise if the attributes, or these stand-ins for them, would not make a valid step."""
        try:
            size = len(self._current()[0])
            self._space.transition(self.F if F is None else F, size)
            as_covariance(self.Q if Q is None else Q, size, "Q")
            count = self._space.observation(self.H if H is None else H, size).shape[0]
            as_covariance(self.R if R is None else R, count, "R")
            given = self.dim_z if z is None else len(read_readings(z)[0])
            require_count(given, count, "the rows of H")
        except ValueError as error:
            raise DimensionError(*error.args) from None

    def _motion(
        self, x: np.ndarray, belief: Belief, u: Any, B: Any = None, F: Any = None, fade: float = 1.0
    ) -> Motion:
        F = self._space.transition(self.F if F is None else F, len(x))
        mean = F.dot(x) if u is None else add_control(F.dot(x), self.B if B is None else B, u)
        return self._space.move(mean, belief, F, fade)

    def _prediction(self, u: Any, B: Any, F: Any, Q: Any) -> tuple[np.ndarray, Shape, Belief]:
        x, shape, belief = self._current()
        motion = self._motion(x, belief, u, B, F, self._alpha_sq**0.5)
        x, belief = self._space.predict(motion, belief, self.Q if Q is None else Q)
        return x, shape, belief

    def _residual(self, z: np.ndarray, x: np.ndarray, H: Any) -> tuple[Any, np.ndarray]:
        """H, checked, and z - H x."""
        H = self._space.observation(H, len(x))
        require_count(len(z), H.shape[0], f"H of shape {H.shape}")
        return H, z - H.dot(x)

    def _analysis(
        self, z: np.ndarray, observed: np.ndarray | None, R: Any, H: Any
    ) -> tuple[np.ndarray, Shape, Belief, Innovation]:
        x, shape, belief = self._current()
        space = self._space
        x = space.anchor(x)
        H, y = self._residual(z, x, self.H if H is None else H)
        x, belief, innovation = space.update(
            x, belief, space.restrict(H), self.R if R is None else R, y, observed, self._inverse()
        )
        return x, shape, belief, innovation
