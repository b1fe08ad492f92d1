"""What a filter with a moving subspace runs on."""

from dataclasses import replace
from typing import Any

import numpy as np

from reducedkf.core import analysis
from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.local_analysis import local_update
from reducedkf.core.moving import MovingBasis, MovingGaussian, as_moving
from reducedkf.core.probing import Regression
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated
from reducedkf.core.taper import GaspariCohn
from reducedkf.core.truncation import Perturbation, Truncation, retraced
from reducedkf.filters.cache import MovingCache
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.moving_display import MovingCovariance, MovingDisplay, MovingShown
from reducedkf.filters.divergence.watchdog import warn_unless_muted
from reducedkf.filters.engines import Engine
from reducedkf.subspace.moving import MovingSubspace, places_of
from reducedkf.typing import CovarianceLike

# A given reach is checked at this step, when the regression has all the probes that it keeps. It
# does harm if its errors are this many times those of inferring nothing.
_CHECKED_STEP, _HARMFUL = 8, 1.5


class MovingEngine(Engine):
    """The rank-reduced square-root filter. Its estimates carry their bases, so it holds none."""

    subspace: MovingSubspace
    cache: MovingCache

    def __init__(self, subspace: MovingSubspace, size: int) -> None:
        if subspace.dim not in (None, size):
            raise ValueError(
                f"subspace must have a point for each of the {size} entries of the state, got "
                f"{subspace.dim}. Where several variables lie at a point, repeat it for each."
            )
        self.subspace, self.grid = subspace, subspace.grid
        # It stands for the shape of every basis, and takes no memory.
        self.basis = MovingBasis(np.broadcast_to(0.0, (size, subspace.rank)))
        self.cache = MovingCache(places_of(subspace, size), subspace.rank, subspace.reach)
        self.display = MovingDisplay(self.basis)

    def __getstate__(self) -> dict[str, Any]:
        return {"subspace": self.subspace, "size": len(self.basis.vectors)}

    def estimate(self, x: np.ndarray, shown: Shown) -> MovingGaussian:
        assert isinstance(shown, MovingShown)
        return MovingGaussian(x, shown.basis, shown.root, shown.experience)

    def projection(self, Q: CovarianceLike, size: int) -> Truncation:
        checked = self.cache.Q.get(Q, size, "Q")
        return Truncation(checked, self.cache.leading(checked), self.subspace.lag)

    def update(
        self, prior: Gaussian, seen: Propagated, readings: Readings
    ) -> tuple[Gaussian, Innovation]:
        return analysis.update(prior, seen, readings)  # H V is new at each step, so none is kept

    def perturbed(
        self, moved: Propagated, Q: CovarianceLike, generator: np.random.Generator
    ) -> Forecast:
        """The projection of a filter with a taper."""
        checked = self.cache.Q.get(Q, len(moved.mean), "Q")
        return Perturbation(checked, generator, self.subspace.lag)(moved)

    def check_reach(self, forecast: Forecast) -> None:
        """Warn, once, if the user's reach is so short that the regression does harm."""
        state, reach = as_moving(forecast.moved.source), self.subspace.reach
        experience = state.experience
        if reach is None or experience.steps != _CHECKED_STEP or not experience.probes:
            return
        if Regression.of(experience, state.spread()).misfit(self.cache.sample(reach)) > _HARMFUL:
            warn_unless_muted(
                f"With reach={reach:g}, the regression predicts the model's runs worse than no "
                "regression would, so P may blow up. A step seems to carry changes further than "
                "that, in the units of points. Leave reach out, raise it, or take shorter steps."
            )

    def update_locally(
        self, taper: GaspariCohn, prior: Gaussian, seen: Propagated, readings: Readings
    ) -> tuple[Gaussian, Innovation]:
        """The update of a filter with a taper."""
        return local_update(self.cache.regions(taper, len(readings.values)), prior, seen, readings)

    def columns(self, state: Gaussian) -> np.ndarray:
        return state.basis.vectors

    def reviewed(self, posterior: Gaussian, innovation: Innovation) -> Gaussian:
        if not self.subspace.rescue:
            return posterior
        state = as_moving(posterior)
        rescue = state.experience.rescue.after_update(innovation)
        return state.with_experience(replace(state.experience, rescue=rescue))

    def retraced(self, state: Gaussian, next_P: object) -> Forecast | None:
        if isinstance(next_P, MovingCovariance) and isinstance(next_P.frame, MovingBasis):
            return retraced(state, next_P.frame)
        return None
