"""One backward step of the Rauch-Tung-Striebel smoother, in square-root form."""

import numpy as np

from reducedkf.core.analysis import Inverse, apply_inverse, joseph_root, regress
from reducedkf.core.projection import Forecast
from reducedkf.linalg.factor import lower_root


def smooth(
    root: np.ndarray, forecast: Forecast, later_root: np.ndarray, inverse: Inverse | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition a step, of filtered covariance root root', on the smoothed step after it.

    `forecast` is centred on that later step's smoothed mean.

    The gain is J = Psi_k (M V)' C^-1 V, which at r = d is the textbook one. Returns the correction
    to the filtered mean, a root of the smoothed covariance and J, all in coordinates.
    """
    source = root if forecast.spread is None else root.dot(forecast.spread)
    shift = 0.0 if forecast.weights is None else root.dot(forecast.weights)
    image, noise = forecast.image, forecast.noise
    if inverse is None:
        whitener, cross, _ = regress(source, image, noise)
        gain = cross.T.dot(whitener)
    else:
        predicted = image.dot(image.T) + noise.dot(noise.T)
        gain = source.dot(image.T).dot(apply_inverse(inverse, predicted))
    smoothed = lower_root(joseph_root(source, image, noise, gain), gain.dot(later_root))
    return shift - gain.dot(forecast.mean), smoothed, gain
