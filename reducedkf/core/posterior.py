"""The posterior of the coordinates under a nonlinear observation, and its mode."""

from typing import NamedTuple, Protocol

import numpy as np

from reducedkf.core.analysis import Readings, RidgeInnovation, Sensors
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.propagate import Propagated, whole
from reducedkf.linalg.checks import NonFiniteOutput
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import lower_root, row_squares, squared_norm

# A step shorter than this many posterior standard deviations ends the iteration.
_STEP_TOLERANCE = 1e-7
# A step this short may fail to lower the cost through rounding or finite differences alone.
_NOISE_STEP = 1e-3
_HALVINGS = 30


class Measurement(Protocol):
    """One step's readings, with the function h that predicts them."""

    def linearise(self, state: Gaussian) -> tuple[Propagated, Readings]:
        """The estimate as h's tangent sees it, and the readings to compare that with."""

    def residuals(self, states: np.ndarray) -> np.ndarray:
        """z - h for each of the (n, d) states, as rows without the gaps. Spoils `states`."""

    def noise(self, x: np.ndarray) -> Covariance:
        """R for those residuals. h may be run at x, to count them."""


class Posterior:
    """The density exp(-(|u|^2 + |z - h(x + V A u)|^2_R) / 2) of the prior's weights u."""

    def __init__(self, prior: Gaussian, measurement: Measurement) -> None:
        self.prior, self.root, self._measurement = prior, prior.root, measurement
        self.R = measurement.noise(prior.mean)
        if self.R.singular:
            raise ValueError(
                "Iterating and sampling need a nonsingular R, got a singular one. "
                "Give the exact sensors a small variance."
            )

    def linearise(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and H V at the (r,) coordinates A u."""
        there = self.prior.with_mean(self.prior.mean + self.prior.basis.expand(coordinates))
        seen, readings = self._measurement.linearise(there)
        return readings.residual(seen), readings.reported(whole(seen.images))

    def misfit(self, weights: np.ndarray) -> np.ndarray:
        """|y - h|^2_R for each row of `weights`; infinite where h is undefined."""
        try:
            with np.errstate(all="ignore"):
                offsets = self.prior.basis.expand(weights.dot(self.root.T).T).T
                residuals = self._measurement.residuals(self.prior.mean + offsets)
                return row_squares(self.R.whiten(residuals.T).T)
        except NonFiniteOutput:
            if len(weights) == 1:
                return np.array([np.inf])
            return np.concatenate([self.misfit(row[None, :]) for row in weights])

    def cost(self, weights: np.ndarray) -> np.ndarray:
        """Minus twice the log density, up to a constant, for each row of `weights`."""
        return row_squares(weights) + self.misfit(weights)

    def laplace_root(self, weights: np.ndarray) -> np.ndarray:
        """A lower root of the weights' covariance, with h linearised at `weights`."""
        residual, images = self.linearise(self.root.dot(weights))
        sensors = Sensors(images.dot(self.root), self.R)
        return lower_root(RidgeInnovation(np.eye(len(weights)), sensors, residual).posterior_root())


class Mode(NamedTuple):
    """The Laplace approximation where Gauss-Newton stopped."""

    estimate: Gaussian
    innovation: RidgeInnovation
    weights: np.ndarray
    converged: bool
    iterations: int


def find_mode(posterior: Posterior, iterations: int) -> Mode:
    """Gauss-Newton with a line search. Each iteration is one linear analysis."""
    root = posterior.root
    weights = np.zeros(root.shape[1])
    count, converged, stuck = 0, False, False
    while count < iterations and not (converged or stuck):
        count += 1
        coordinates = root.dot(weights)
        residual, images = posterior.linearise(coordinates)
        sensors = Sensors(images, posterior.R)
        innovation = RidgeInnovation(root, sensors, residual + images.dot(coordinates))
        step = innovation.weights - weights
        seen = posterior.R.whiten(images.dot(root.dot(step))[:, None])
        length = np.sqrt(squared_norm(step) + squared_norm(seen))
        if length < _STEP_TOLERANCE:
            weights, converged = weights + step, True
            continue
        cost = squared_norm(weights) + squared_norm(posterior.R.whiten(residual[:, None]))
        fraction = _line_search(posterior, weights, step, cost, length)
        weights = weights + fraction * step
        stuck = fraction == 0
        converged = stuck and length < _NOISE_STEP
    estimate = posterior.prior.corrected(root.dot(weights), innovation.posterior_root())
    return Mode(estimate, innovation, weights, bool(converged), count)


def _line_search(
    posterior: Posterior, weights: np.ndarray, step: np.ndarray, cost: float, length: float
) -> float:
    """The fraction of `step` to take: the first to give a quarter of the promised decrease."""
    fraction = 1.0
    for _ in range(_HALVINGS):
        trial = posterior.cost((weights + fraction * step)[None, :])[0]
        if trial < cost - fraction * length**2 / 2:
            return fraction
        fraction /= 2
    return 0.0
