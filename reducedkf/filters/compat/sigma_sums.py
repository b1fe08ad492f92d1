"""A UKF's steps where filterpy's options, such as angles or a `UT`, change the arithmetic."""

from collections.abc import Callable
from functools import partial

import numpy as np

from reducedkf.callbacks.measurement import Measurement, require_count
from reducedkf.callbacks.point_maps import PointMap
from reducedkf.core.algorithms import unscented_analysis
from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated
from reducedkf.core.sigma_points import SigmaRule
from reducedkf.core.smoothing import GainRule
from reducedkf.filters.base import Analysis
from reducedkf.filters.compat.moments import Moments, Transform, moments_of, project_with_rest
from reducedkf.filters.compat.points import Points
from reducedkf.filters.compat.sigma_hooks import SigmaHooks
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.linalg.checks import finite_matrix
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.factor import row_inverse


class SigmaSums(SigmaHooks):
    """Chooses between the rule's root and filterpy's sums as they stand, and takes the latter."""

    _smoother_transform: Transform | None = None

    def _rule_for(self, function: PointMap, transform: Transform | None) -> SigmaRule | None:
        """The rule whose root serves for this function, or None if the sums are needed."""
        self._require_support(transform)
        points = self._checked_points()
        if not self._engine.basis.complete:
            return points.rule
        is_plain = self.residual_x is np.subtract and function.arithmetic.average is None
        is_replaced = transform is not None or self._has_override("cross_variance")
        if is_replaced or not is_plain or points.unit is None:
            return None
        return points.rule if points.rule is not None and points.rule.is_exact else None

    def _compiled_points(self, transform: Transform | None, hook: str) -> Points | None:
        """The points, unless an option or an override of `hook` keeps the kernels out."""
        if transform is not None or self._parameter_state is not None or self._has_override(hook):
            return None
        points = self._checked_points()
        return None if points.unit is None else points

    def _require_support(self, transform: Transform | None) -> None:
        """Refuse the options that work on whole states, where the filter has none to give them."""
        points = self._checked_points()
        replaced = {
            "UT": transform is not None,
            "cross_variance": self._has_override("cross_variance"),
            "The points' subtract": not points.subtracts_plainly,
        }
        if self._parameter_state is not None:
            own_points = {"compute_process_sigmas": self._has_override("compute_process_sigmas")}
            _refuse(replaced | own_points, "parameters=")
        if self._engine.basis.complete:
            return
        replaced["x_mean_fn"] = self.x_mean is not None
        replaced["residual_x"] = self.residual_x is not np.subtract
        replaced["state_add"] = self.state_add is not np.add
        _refuse(replaced, "a subspace below full rank")
        if points.rule is None:
            raise ValueError(
                "Below full rank, points must have the mean x and the covariance P, and each but "
                "a centre point needs one positive weight for both Wm and Wc. Got others: leave "
                "points out for the default."
            )

    def _forecast_by_sums(
        self, state: Gaussian, model: PointMap, transform: Transform | None
    ) -> Forecast:
        def noise(size: int) -> np.ndarray:
            return as_covariance(self.Q, size, "Q").toarray()

        p = self._parameter_count()
        moments = self._moments_at_points(state, model, noise, transform, is_model=True)
        mean = np.concatenate([state.mean[:p], moments.mean])
        slopes = np.pad(moments.slopes, [(p, 0), (0, 0)])
        project = partial(
            project_with_rest, moments, partial(NonlinearFilter._project_forecast, self)
        )
        return self._project_by(project, Propagated(state, mean, slopes, np.eye(len(mean))))

    def _analysis_by_sums(
        self, prior: Gaussian, measurement: Measurement, h: PointMap, transform: Transform | None
    ) -> Analysis:
        def noise(size: int) -> np.ndarray:
            require_count(len(measurement.z), size, "what hx gives")
            return self._engine.noise(measurement.R, size).toarray()

        moments = self._moments_at_points(prior, h, noise, transform, is_model=False)
        seen = Propagated(prior, moments.mean, moments.slopes, np.eye(len(prior.mean)))
        seen, readings = measurement.relative_to(seen)

        def analyse(present: np.ndarray | None) -> tuple[Gaussian, Innovation]:
            used = Readings(readings.values, present, moments.sound_noise(present))
            return unscented_analysis(seen, used, self._update_rule())

        return analyse

    def _moments_at_points(
        self,
        state: Gaussian,
        function: PointMap,
        noise: Callable[[int], np.ndarray],
        transform: Transform | None,
        is_model: bool,
    ) -> Moments:
        """The sums for a model or an observation. The noise is read once the function has run."""
        p, points = self._parameter_count(), self._place_points(state)
        outputs = function(points.copy())[:, p if is_model else 0 :]
        own_slopes = None
        if not is_model and self._has_override("cross_variance"):
            own_slopes = partial(self._slopes_by_override, state, points, outputs)
        unit, weights = self._unit_points(state, points), self._checked_points()
        functions = function.arithmetic, transform, own_slopes
        return moments_of(outputs, unit, noise(outputs.shape[1]), weights, *functions)

    def _unit_points(self, state: Gaussian, points: np.ndarray) -> np.ndarray:
        """The rows u with points = x + A u, where the user's `residual_x` takes the difference."""
        p, unit, of_states = self._parameter_count(), self._checked_points().unit, self._of_states()
        if unit is not None and not of_states.wraps(points[:, p:], state.mean[p:]):
            return unit  # these have all their digits, however narrow P is
        offsets = points - state.mean
        offsets[:, p:] = of_states.deviations(points[:, p:], state.mean[p:])
        return offsets.dot(_inverse_root(state).T)

    def _slopes_by_override(
        self, state: Gaussian, points: np.ndarray, outputs: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        given = self.cross_variance(state.mean.copy(), z.copy(), points.copy(), outputs.copy())
        cross = finite_matrix(given, "The result of cross_variance", len(state.mean), len(z))
        return _inverse_root(state).dot(cross).T

    def _with_own_mean(self, seen: Propagated, h: PointMap) -> Propagated:
        if h.arithmetic.average is None or h.outputs is None:
            return seen
        return seen._replace(mean=h.arithmetic.mean(h.outputs, self._checked_points().Wm))

    def _by_state_add(self, before: Gaussian, after: Gaussian) -> Gaussian:
        """`after`, with the change of x since `before` added in the user's way."""
        if self.state_add is np.add:
            return after
        p, mean = self._parameter_count(), after.mean.copy()
        mean[p:] = self._of_states().moved(before.mean[p:], mean[p:] - before.mean[p:])
        return after.with_mean(mean)

    def _smooth_step(
        self, forecast: Forecast, later: Gaussian, rule: GainRule
    ) -> tuple[Gaussian, np.ndarray]:
        if self.residual_x is not np.subtract:
            p, mean = self._parameter_count(), later.mean.copy()
            way = self._of_states().deviations(mean[None, p:], forecast.mean[p:])[0]
            mean[p:] = forecast.mean[p:] + way
            later = later.with_mean(mean)
        smoothed, gain = super()._smooth_step(forecast, later, rule)
        return self._by_state_add(forecast.moved.source, smoothed), gain


def own_transform(UT: Transform | None) -> Transform | None:
    """`UT`, unless it is filterpy's own, which does what the filter does anyway."""
    is_usual = getattr(UT, "__module__", None) == "filterpy.kalman.unscented_transform"
    return None if is_usual else UT


def _inverse_root(state: Gaussian) -> np.ndarray:
    return row_inverse(state.basis.expand(state.root))


def _refuse(replaced: dict[str, bool], setting: str) -> None:
    if names := [name for name, is_replaced in replaced.items() if is_replaced]:
        raise ValueError(
            f"{names[0]} must be the default beside {setting}, got one of your own. It works on "
            "whole states, so leave out one of the two."
        )
