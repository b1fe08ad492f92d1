"""The extended Kalman filter."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.core.mcmc import Chain
from reducedkf.filters import quick
from reducedkf.filters.inputs import add_control, as_tuple, read_readings, read_state, wrong_state
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.filters.runs import Run, run_filter, run_smoother
from reducedkf.filters.spaces import Belief, Motion
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.operators import is_matrix
from reducedkf.subspace.subspace import Subspace


class _NoControl(int):
    """filterpy's default u = 0, told apart from a 0 that the caller gave."""


_NO_CONTROL = _NoControl(0)


class ReducedEKF(NonlinearFilter):
    """An extended Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    With no subspace this is filterpy's `ExtendedKalmanFilter`. With one, a step needs r tangent
    directions in place of d, and nothing d x d or d x m is built.

    Parameters
    ----------
    dim_x, dim_z, dim_u, subspace, projection, center
        As for `ReducedKalmanFilter`.
    model : Model or function of one flat state, optional
        f. Without it, f(x) = F x + B u, or whatever a subclass's `predict_x` does.
    observation : ObservationOperator, function of one flat state, or matrix, optional
        h. With it, `update` needs z alone. A matrix is the quickest: it is reduced only once.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of directions.

    Examples
    --------
    >>> ekf = ReducedEKF(1, 1, model=lambda x: x**2, observation=np.sqrt)
    >>> ekf.x = np.array([3.0])
    >>> ekf.predict()
    >>> ekf.x, ekf.P.round(4)
    (array([9.]), array([[37.]]))
    """

    _no_control = _NO_CONTROL

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        subspace: Subspace | None = None,
        model: Any = None,
        observation: Any = None,
        projection: str = "precision",
        center: str = "forecast",
        executor: Executor | None = None,
    ) -> None:
        super().__init__(dim_x, dim_z, subspace, projection, center)
        self.dim_u = whole_number(dim_u, "dim_u", 0)
        self.F: Any = self._space.default((self.dim_x, self.dim_x), 1.0)
        self.B: Any = 0
        self.model, self.observation, self.executor = model, observation, executor
        self._built_with_model = model is not None
        for target, method, name in (
            (model, "step", "model"),
            (observation, "observe", "observation"),
        ):
            if target is not None and not (method == "observe" and is_matrix(target)):
                StateMap(target, method, name, None)  # refuses what cannot be called

    def predict(self, u: Any = _NO_CONTROL) -> None:
        """Advance x and P by one step. A control u goes to B, or to the model as ``u=``."""
        if self._has_hook():
            with self._atomic():
                self._predict(u)
        elif (
            u is not _NO_CONTROL
            or self.model is not None
            or not quick.predict(self, self.F, self.Q)
        ):
            self._predict(u)

    def predict_x(self, u: Any = _NO_CONTROL) -> None:
        """Advance x alone. Override this to move x your own way, and to set F and Q as it moves."""
        x, shape = read_state(self.x, self.dim_x)
        model = self._model_map(len(x), u)
        if model is None:
            x = add_control(self._space.transition(self.F, len(x)).dot(x), self.B, u)
        self.x = (x if model is None else model.at(x)).reshape(shape)

    def update(
        self,
        z: Any,
        HJacobian: Any = None,
        Hx: Any = None,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Any = np.subtract,
        *,
        iterations: int = 1,
    ) -> None:
        """Take in the readings z. One that is None, NaN or masked is left out.

        Parameters
        ----------
        HJacobian, args
            ``HJacobian(x, *args)`` is h's (m, d) Jacobian. By default, h's `tangent` or finite
            differences take its place.
        Hx, hx_args
            ``Hx(x, *hx_args)`` is h(x). By default h is `observation`.
        R
            Stands in for the attribute, for this call.
        residual
            ``residual(z, h(x))`` is their difference; give your own for angles.
        iterations : int
            Above 1, h is linearised again at each new estimate, at most this many times, and x
            ends at the posterior's mode.
        """
        R = self.R if R is None else R
        plain = callable(HJacobian) and callable(Hx) and residual is np.subtract and iterations == 1
        if plain and quick.update_extended(self, z, HJacobian, Hx, R, args, hx_args):
            return None
        z, observed = read_readings(z)
        if observed is not None and not len(observed):
            return self._skip_update(len(z))
        x, shape, belief = self._current()
        measurement = self._measurement(z, observed, HJacobian, Hx, args, hx_args, residual)
        x, belief, readings = self._analysis(x, belief, measurement, R, iterations)
        self._bind_posterior(x, shape, belief, readings)

    def predict_update(
        self,
        z: Any,
        HJacobian: Any = None,
        Hx: Any = None,
        args: Any = (),
        hx_args: Any = (),
        u: Any = _NO_CONTROL,
    ) -> None:
        """`predict`, then `update`, as one call that either happens or does not."""
        with self._atomic():
            ReducedEKF.predict(self, u)
            ReducedEKF.update(self, z, HJacobian, Hx, args=args, hx_args=hx_args)

    def sample_posterior(
        self,
        z: Any,
        n: int = 2000,
        *,
        HJacobian: Any = None,
        Hx: Any = None,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Any = np.subtract,
        rng: Any = None,
        progress: bool = False,
    ) -> Chain:
        """`n` MCMC draws from the exact posterior of the present forecast and the readings z.

        Call it between `predict` and `update`, whose arguments it shares. It runs h only, never
        the model, and the filter does not change.
        """
        measurement = self._measurement(*read_readings(z), HJacobian, Hx, args, hx_args, residual)
        return self._chain(measurement, R, n, rng, progress)

    def batch_filter(
        self,
        zs: Any,
        HJacobian: Any = None,
        Hx: Any = None,
        *,
        Fs: Any = None,
        Qs: Any = None,
        Rs: Any = None,
        Bs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> Run:
        """As `ReducedKalmanFilter.batch_filter`. HJacobian, Hx and `options` go to `update`."""
        if HJacobian is not None or Hx is not None:
            options.update(HJacobian=HJacobian, Hx=Hx)
        update, per_step = partial(self.update, **options), self._per_step(Fs, Qs, Bs) | {"R": Rs}
        return run_filter(
            self, zs, self.predict, update, per_step, us, update_first, saver, progress
        )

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
        """As `ReducedKalmanFilter.rts_smoother`, with f linearised at each filtered mean."""
        if type(self).predict is not ReducedEKF.predict and not self._uses_model():
            raise TypeError(
                f"The smoother cannot see the dynamics inside {type(self).__name__}.predict. "
                "Override predict_x in its place, or pass model=."
            )
        return run_smoother(self, Xs, Ps, self._per_step(Fs, Qs, Bs), us, inv, progress)

    def _per_step(self, Fs: Any, Qs: Any, Bs: Any) -> dict[str, Any]:
        if self._uses_model() and not (Fs is None and Bs is None):
            raise ValueError("Fs and Bs have no effect beside model=. Pass us, or leave them out.")
        return {"F": Fs, "Q": Qs, "B": Bs}

    def _has_hook(self) -> bool:
        return getattr(self.predict_x, "__func__", None) is not _PLAIN_PREDICT_X

    def _uses_model(self) -> bool:
        # A filterpy program may keep something of its own under the name `model`.
        model = self.model
        if model is None or self._built_with_model:
            return model is not None
        return (callable(model) or hasattr(model, "step")) and not self._has_hook()

    def _model_map(self, size: int, u: Any) -> StateMap | None:
        if not self._uses_model():
            return None
        u = None if isinstance(u, _NoControl) else u
        return StateMap(self.model, "step", "model", size, u=u, workers=self._workers)

    def _predict(self, u: Any) -> None:
        x, shape, belief = self._current()
        motion = self._motion(x, belief, u)
        x, belief = self._space.predict(motion, belief, self.Q)
        self._bind_prior(x, shape, belief)

    def _motion(self, x: np.ndarray, belief: Belief, u: Any) -> Motion:
        space, mean = self._space, None
        if self._has_hook():
            mean, belief = self._run_hook(x, belief, u)
        model = self._model_map(len(x), u)
        if model is None:
            F = space.transition(self.F, len(x))
            mean = add_control(F.dot(x), self.B, u) if mean is None else mean
            return space.move(mean, belief, F, 1.0)
        directions, mix = space.directions(belief)
        value, images = model.linearise(x, directions, space.spread(belief))
        return space.moved(value if mean is None else mean, images, mix)

    def _run_hook(self, x: np.ndarray, belief: Belief, u: Any) -> tuple[np.ndarray, Belief]:
        """The mean after the user's `predict_x`, and the belief, in case it has edited P."""
        # The hook works on copies, so that what it edits in place can still be undone.
        self.x = x.reshape(-1, *np.shape(self.x)[1:]).copy()
        self._belief = belief.copy()
        self.__dict__["P"] = self._belief.P
        self.predict_x(u)
        mean, shape, belief = self._current()
        if len(mean) != len(x):
            raise wrong_state(shape, len(x), "After predict_x, x")
        return mean.copy(), belief

    def _restorers(self) -> list[Callable[[], Any]]:
        # A subclass's `predict_x` often edits F and Q in place.
        matrices = (self.F, self.Q) if self._has_hook() else ()
        arrays = [M for M in matrices if isinstance(M, np.ndarray) and M.flags.writeable]
        return [partial(np.copyto, M, M.copy()) for M in arrays]

    def _measurement(
        self,
        z: np.ndarray,
        observed: np.ndarray | None,
        HJacobian: Any,
        Hx: Any,
        args: Any,
        hx_args: Any,
        residual: Any,
    ) -> Measurement:
        if Hx is None and self.observation is None:
            raise TypeError(
                "update needs the observation function, got none. Pass HJacobian and Hx, or build "
                "the filter with observation=."
            )
        jacobian = None if HJacobian is None else (HJacobian, as_tuple(args))
        h, name = (self.observation, "observation") if Hx is None else (Hx, "Hx")
        shape = np.shape(self.x)
        return Measurement(z, observed, h, name, as_tuple(hx_args), shape, jacobian, residual)


_PLAIN_PREDICT_X = ReducedEKF.predict_x
