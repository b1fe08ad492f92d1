"""One backward step of the Rauch-Tung-Striebel smoother, in square-root form."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast, Projection
from reducedkf.core.propagate import Function, by_members, whole
from reducedkf.core.regression import joseph_root, regress, whiten_jointly
from reducedkf.linalg.factor import lower_root, row_squares

# From the root, image and noise that `regression` describes, to a gain.
GainRule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# The share of each variance that `damped_gain` adds: far above its rounding, and far below itself.
_DAMPING = 1e-10


def optimal_gain(
    root: np.ndarray, image: np.ndarray, noise: np.ndarray, bound: np.ndarray | None = None
) -> np.ndarray:
    """J = Psi_k (M V)' C^-1 V, which at r = d is the textbook gain."""
    whitener, cross, _ = regress(root, image, noise, bound)
    return cross.T.dot(whitener)


def damped_gain(root: np.ndarray, image: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`optimal_gain`, as if each entry had a trace of noise of its own.

    It passes nothing back along directions in which the variance has sunk to the rounding of P.
    """
    return optimal_gain(root, image, np.hstack([noise, np.diag(_damping(image, noise))]))


def _damping(image: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The standard deviations of that noise."""
    return np.sqrt(_DAMPING * (row_squares(image) + row_squares(noise)))


class _TwoSteps(NamedTuple):
    """Two steps' coordinates, for independent standard normal u, v and w.

    The earlier step is ``shift + source v + rest u``, and the later one ``image v + noise w``.
    """

    source: np.ndarray
    rest: np.ndarray
    image: np.ndarray
    noise: np.ndarray
    shift: np.ndarray | float = 0.0


def smooth(
    forecast: Forecast, later: Gaussian, rule: GainRule = optimal_gain
) -> tuple[Gaussian, np.ndarray]:
    """Condition the step that `forecast` came from on the smoothed step after it.

    Returns the smoothed step, and the gain in coordinates.
    """
    response = forecast.response
    both = _two_steps(forecast) if response is None else _two_steps_by_response(forecast, response)
    source, rest, image, noise, shift = both
    if rule is optimal_gain:  # where C is singular, rounding must not pass for one more direction
        rule = partial(optimal_gain, bound=forecast.basis.rounding_scale(image))
    gain = rule(source, image, noise)
    if rule is damped_gain:  # its noise is part of the forecast, and of the later step too
        rest = np.hstack([rest, math.sqrt(2) * gain * _damping(image, noise)])
    shift = shift + gain.dot(forecast.basis.coordinates(later.mean - forecast.mean))
    later_root = later.root
    if later.basis is not forecast.basis:  # one that moves or carries parameters: the same span
        later_root = forecast.basis.coordinates(later.basis.expand(later_root))
    root = lower_root(joseph_root(source, image, noise, gain), gain.dot(later_root), rest)
    return forecast.moved.source.corrected(shift, root), gain


def members_forecast_again(
    analysis: Gaussian,
    f: Function,
    axes: np.ndarray,
    count: int,
    projection: Projection,
    inflation: float,
) -> Forecast:
    """`algorithms.leading_forecast` again. The model runs on the carried axes too."""
    every_axis = by_members(f, Gaussian(analysis.mean, analysis.basis, axes), axes)
    if count >= axes.shape[1]:
        return projection(every_axis.inflated(inflation))
    images = whole(every_axis.images)
    leading, carried = images[:, :count], axes[:, count:]
    moved = every_axis._replace(images=leading, own_mix=np.eye(count), carried=carried)
    forecast = projection(moved.inflated(inflation))
    forecast.response = analysis.basis.coordinates(images)
    return forecast


def _two_steps(forecast: Forecast) -> _TwoSteps:
    """For a forecast whose B is what the model made of the earlier root, column by column."""
    root = forecast.moved.source.root
    # Inflation is noise along B, so only this share of B's spread comes from the earlier step.
    share = 1 / max(forecast.moved.inflation, 1.0)
    rest = math.sqrt(1 - share**2) * root if share < 1 else root[:, :0]
    source = share * root
    # B may have further columns, such as a UKF's bends, that owe nothing to the earlier step.
    count = forecast.image.shape[1] if forecast.spread is None else len(forecast.spread)
    if count > root.shape[1]:
        source = np.pad(source, [(0, 0), (0, count - root.shape[1])])
    shift = 0.0 if forecast.mean_of_u is None else source.dot(forecast.mean_of_u)
    if forecast.spread is not None:
        source = source.dot(forecast.spread)
    return _TwoSteps(source, rest, forecast.image, forecast.noise, shift)


def _two_steps_by_response(forecast: Forecast, response: np.ndarray) -> _TwoSteps:
    """For a forecast that only approximates the model's `response` to the earlier root.

    Both steps keep the covariances that the filter gave them, and the response sets how they are
    correlated. That may ask for a correlation above 1, where the filter's forecast was too narrow.
    """
    root, image = forecast.moved.source.root, forecast.prior().root
    whitener, _ = whiten_jointly(image, image[:, :0])
    later, correlations, earlier = np.linalg.svd(whitener.dot(image).T.dot(whitener.dot(response)))
    correlations, axes = np.minimum(correlations, 1.0), root.dot(earlier.T)
    rest = axes * np.sqrt(1 - correlations**2)
    return _TwoSteps(axes * correlations, rest, image.dot(later), image[:, :0])
