"""What filterpy's programs rely on in a UKF: its points, its records, and methods to override."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.point_maps import Arithmetic, Binary, PointMap
from reducedkf.callbacks.signatures import batched_method, keywords_of
from reducedkf.core.ensemble import principal_axes
from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.core.sigma_points import along_cholesky
from reducedkf.filters.compat.points import Points, SigmaRecord, Sigmas, require_points
from reducedkf.filters.engines import ReducedEngine
from reducedkf.filters.snapshot import undone_on_failure
from reducedkf.filters.with_parameters import WithParameters
from reducedkf.linalg.checks import finite_matrix, real_array
from reducedkf.linalg.operators import as_operator
from reducedkf.typing import ModelLike, SigmaPoints


def _also_named(name: str) -> Any:
    """filterpy's private name for one of our attributes."""
    return property(lambda kf: getattr(kf, name), lambda kf, value: setattr(kf, name, value))


class SigmaHooks(WithParameters):
    """The points, their records, and the user's functions."""

    dt: Any
    fx: Any
    hx: Any
    Wm: Any
    Wc: Any
    x_mean: Binary | None
    z_mean: Binary | None
    residual_x: Binary
    residual_z: Binary
    state_add: Binary
    _first_dt: Any
    _sigma_record: SigmaRecord
    _prepared_points: Points | None = None

    _dim_x, _dim_z, _dt = _also_named("dim_x"), _also_named("dim_z"), _also_named("dt")

    @property
    def points_fn(self) -> SigmaPoints:
        """The object that gives the points. Assigning one brings its weights along."""
        return self._points_object

    @points_fn.setter
    def points_fn(self, points: SigmaPoints) -> None:
        require_points(points, *self._point_directions())
        self._points_object, self.Wm, self.Wc = points, points.Wm, points.Wc
        self._num_sigmas = np.size(points.Wm)

    @property
    def sigmas_f(self) -> np.ndarray:
        """A record of the (k, d) points: those of the forecast, or those that `update` drew."""
        self.sigmas_f = rows = self._rows_of(self._sigma_record.f, self.dim_x)
        return rows

    @sigmas_f.setter
    def sigmas_f(self, rows: np.ndarray) -> None:
        self._sigma_record = SigmaRecord(Sigmas(rows), self._sigma_record.h)

    @property
    def sigmas_h(self) -> np.ndarray:
        """A record of h at the points of the latest update, of shape (k, m)."""
        self.sigmas_h = rows = self._rows_of(self._sigma_record.h, self.dim_z)
        return rows

    @sigmas_h.setter
    def sigmas_h(self, rows: np.ndarray) -> None:
        self._sigma_record = SigmaRecord(self._sigma_record.f, Sigmas(rows))

    def compute_process_sigmas(
        self, dt: float, fx: ModelLike | None = None, **fx_args: object
    ) -> None:
        """Run the model at the sigma points, and put the results into `sigmas_f`.

        If a subclass overrides this, `predict` calls that.

        Parameters
        ----------
        dt : float
            The length of the step.
        fx : Model or function, optional
            The dynamics for this call. By default, the attribute.
        **fx_args
            Handed to the model.
        """
        with undone_on_failure(self):
            state = self._working_estimate()
            outputs = self._model_map(dt, fx, fx_args)(self._place_points(state))
            self.sigmas_f = outputs[:, self._parameter_count() :].copy()

    def cross_variance(
        self, x: ArrayLike, z: ArrayLike, sigmas_f: ArrayLike, sigmas_h: ArrayLike
    ) -> np.ndarray:
        """The weighted covariance of sigma points and their readings.

        If a subclass overrides this, `update` calls that.

        Parameters
        ----------
        x, z : (d,) and (m,) arrays
            The means of the points and of their readings.
        sigmas_f, sigmas_h : (k, d) and (k, m) arrays
            The points, and h at each, as rows.

        Returns
        -------
        (d, m) array
            The covariance of each entry with each reading.
        """
        x, z, weights = real_array(x, "x").ravel(), real_array(z, "z").ravel(), np.ravel(self.Wc)
        states = finite_matrix(sigmas_f, "sigmas_f", len(weights), len(x))
        readings = finite_matrix(sigmas_h, "sigmas_h", len(weights), len(z))
        offsets = self._of_states().deviations(states, x)
        return (weights * offsets.T).dot(self._of_readings().deviations(readings, z))

    # The points.

    def _point_directions(self) -> tuple[int, str]:
        """n, the number of directions that the points follow, and what it counts."""
        subspace, p = self._engine.subspace, self._parameter_count()
        n, meaning = (self.dim_x, "dim_x") if subspace is None else (subspace.rank, "the rank")
        return n + p, f"{meaning} plus {p} for the parameters" if p else meaning

    def _checked_points(self) -> Points:
        given = self._points_object, self.Wm, self.Wc, self.dim_x
        if self._prepared_points is None or not self._prepared_points.serves(*given):
            n, meaning = self._point_directions()
            require_points(self._points_object, n, meaning)
            self._prepared_points = Points(*given, n)
        return self._prepared_points

    def _oriented(self, state: Gaussian) -> Gaussian:
        if state.basis.complete:
            return along_cholesky(state)
        assert isinstance(self._engine, ReducedEngine)
        axes = principal_axes(state, self._engine.cache.sign_reference)
        return Gaussian(state.mean, state.basis, axes)

    def _place_points(self, state: Gaussian) -> np.ndarray:
        """The (k, p + d) points of an estimate that `_oriented` has seen."""
        points = self._checked_points()
        if points.rule is not None and (points.unit is not None or not self._engine.basis.complete):
            return points.rule.place(state)
        root = state.basis.expand(state.root)
        return points.drawn(state.mean.copy(), root.dot(root.T))

    def _record_forecast(self) -> None:
        """Let `sigmas_f` show the points of the forecast that was just committed."""
        state = self._working_estimate()
        if isinstance(state, DenseGaussian):
            state = DenseGaussian(state.mean, state.covariance.copy(), state.kept_root)
        forecast = Sigmas(None, state.with_mean(state.mean.copy()))
        self._sigma_record = SigmaRecord(forecast, self._sigma_record.h)

    def _rows_of(self, sigmas: Sigmas, width: int) -> np.ndarray:
        if sigmas.rows is not None:
            return sigmas.rows
        if sigmas.state is None:
            return np.zeros((self._num_sigmas, width))
        rows = self._place_points(sigmas.state)[:, self._parameter_count() :]
        if sigmas.matrix is None:
            return rows
        return as_operator(sigmas.matrix, None, rows.shape[1], "hx").evaluate(rows.T).T

    # The user's functions.

    def _of_states(self) -> Arithmetic:
        return Arithmetic("x", self.residual_x, self.x_mean, self.state_add)

    def _of_readings(self) -> Arithmetic:
        return Arithmetic("z", self.residual_z, self.z_mean)

    def _has_override(self, name: str) -> bool:
        return getattr(getattr(self, name), "__func__", None) is not getattr(SigmaHooks, name)

    def _model_map(self, dt: object, fx: object, keywords: Mapping[str, object]) -> StateMap:
        fx, size = self.fx if fx is None else fx, self.dim_x
        step = batched_method(fx, "step")
        if step is None:
            return self._map_of(fx, "fx", size, args=(dt,), keywords=keywords)
        takes = keywords_of(step, 1)
        is_usual = dt is self._first_dt or np.array_equal(dt, self._first_dt)  # type: ignore[arg-type]
        if "dt" in takes.named or (takes.is_open and not is_usual):
            keywords = {**keywords, "dt": dt}
        elif not is_usual:
            raise TypeError(
                f"dt must stay {self._first_dt}, since fx.step takes no `dt`, got {dt}. "
                "Add that argument."
            )
        return self._map_of(fx, "fx", size, keywords=keywords)

    def _model_at_points(self, dt: object, fx: object, keywords: Mapping[str, object]) -> PointMap:
        if not self._has_override("compute_process_sigmas"):
            return PointMap(self._model_map(dt, fx, keywords), self._of_states())

        def by_override(points: np.ndarray) -> np.ndarray:
            self.sigmas_f = np.zeros(points.shape)
            override: Callable[..., object] = self.compute_process_sigmas
            override(dt, fx, **keywords)
            return finite_matrix(
                self.sigmas_f, "After compute_process_sigmas, sigmas_f", *points.shape
            )

        return PointMap(by_override, self._of_states())
