"""One backward step of the Rauch-Tung-Striebel smoother, in square-root form."""

from collections.abc import Callable

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.regression import joseph_root, regress
from reducedkf.linalg.factor import lower_root

# From the root, image and noise that `regression` describes, to a gain.
GainRule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def optimal_gain(root: np.ndarray, image: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """J = Psi_k (M V)' C^-1 V, which at r = d is the textbook gain."""
    whitener, cross, _ = regress(root, image, noise)
    return cross.T.dot(whitener)


def smooth(
    filtered: Gaussian, forecast: Forecast, later: Gaussian, rule: GainRule = optimal_gain
) -> tuple[Gaussian, np.ndarray]:
    """Condition a `filtered` step, whose `forecast` this is, on the smoothed step after it.

    Returns the smoothed step, and the gain in coordinates.
    """
    root, image, noise = filtered.root, forecast.image, forecast.noise
    source = root if forecast.spread is None else root.dot(forecast.spread)
    gain = rule(source, image, noise)
    shift = gain.dot(forecast.basis.coordinates(later.mean - forecast.mean))
    if forecast.mean_of_u is not None:
        shift += root.dot(forecast.mean_of_u)
    smoothed = lower_root(joseph_root(source, image, noise, gain), gain.dot(later.root))
    return filtered.corrected(shift, smoothed), gain
