"""The posterior of the coordinates under a nonlinear observation, and its mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reducedkf.callbacks.maps import NonFiniteOutput
from reducedkf.core.analysis import Analysis, Sensors, analyse
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import lower_root, row_squares, squared_norm

# A step shorter than this many posterior standard deviations ends the iteration.
_STEP_TOLERANCE = 1e-7
# A step this short may fail to lower the cost through rounding or finite differences alone.
_NOISE_STEP = 1e-3
_HALVINGS = 30


@dataclass(frozen=True)
class Posterior:
    """The density exp(-(|u|^2 + |y - h(x + V A u)|^2_R) / 2) of the prior's weights u.

    `root` is A. `residuals` maps (n, r) coordinates A u to the (n, m) rows y - h.
    `linearise` maps (r,) coordinates to that residual and to H V there.
    """

    root: np.ndarray
    R: Covariance
    residuals: Callable[[np.ndarray], np.ndarray]
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    def __post_init__(self) -> None:
        if self.R.singular:
            raise ValueError(
                "Iterating and sampling need a nonsingular R, got a singular one. "
                "Give the exact sensors a small variance."
            )

    def misfit(self, weights: np.ndarray) -> np.ndarray:
        """|y - h|^2_R for each row of `weights`; infinite where h is undefined."""
        try:
            with np.errstate(all="ignore"):
                return row_squares(self.R.whiten(self.residuals(weights.dot(self.root.T)).T).T)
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
        return lower_root(analyse(np.eye(len(weights)), sensors, residual).root)


@dataclass(frozen=True)
class Mode:
    """The Laplace approximation where Gauss-Newton stopped."""

    analysis: Analysis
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
        analysis = analyse(root, sensors, residual + images.dot(coordinates))
        step = np.asarray(analysis.weights) - weights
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
    return Mode(replace(analysis, mean=root.dot(weights)), weights, bool(converged), count)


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
