"""The unscented transform as sums over any points, with any weights and the user's own functions.

It serves full-rank filters whose sums `core/sigma_points.py` cannot write as a root. It splits the
outputs' covariance into G G', from their slopes G, and a rest that joins the noise. From there on
the step is the usual one. Negative weights can make that rest indefinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reducedkf.callbacks.maps import one_output, require_finite_output
from reducedkf.callbacks.point_maps import Arithmetic
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated, whole
from reducedkf.filters.compat.points import Points
from reducedkf.linalg.checks import finite_matrix
from reducedkf.linalg.conversion import covariance_or_none
from reducedkf.linalg.covariance import Covariance, DenseCovariance
from reducedkf.linalg.factor import row_inverse

# filterpy's `UT(sigmas, Wm, Wc, noise, mean_fn, residual_fn)`, which gives a mean and a covariance.
Transform = Callable[..., tuple[Any, Any]]
# From the outputs' mean to their slopes, if the user's `cross_variance` sets those.
Slopes = Callable[[np.ndarray], np.ndarray]

# Points whose covariance is this close to P count as having it exactly, so rounding adds no noise.
_SAME_SPREAD = 1e-6


class Moments(NamedTuple):
    """The outputs' mean and slopes, and the noise with the rest added, in two ways."""

    mean: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    # With the spread taken about the first point, which is never indefinite.
    safe_noise: np.ndarray

    def sound_noise(self, present: np.ndarray | None) -> Covariance:
        """The noise of an update. S and the new P are covariances exactly when it is one.

        Only the `present` sensors have a say in that.
        """
        noise = self.noise
        if present is not None:
            block = np.ix_(present, present)
            noise = np.diag(self.safe_noise.diagonal())
            noise[block] = self.noise[block]
        sound = covariance_or_none(noise)
        return DenseCovariance(self.safe_noise) if sound is None else sound


def moments_of(
    outputs: np.ndarray,
    unit: np.ndarray,
    noise: np.ndarray,
    points: Points,
    arithmetic: Arithmetic,
    transform: Transform | None = None,
    own_slopes: Slopes | None = None,
) -> Moments:
    """For (k, m) outputs at the points x + A u, where `unit` has the rows u and P = A A'."""
    Wm, Wc = points.Wm, points.Wc[:, None]
    total = None
    if transform is not None:
        mean, total = _own_transform(transform, outputs, noise, points, arithmetic)
        deviations = arithmetic.deviations(outputs, mean)
    else:
        deviations, mean = arithmetic.about_mean(outputs, Wm)

    if own_slopes is None:
        slopes = deviations.T.dot(Wc * unit)
    else:
        slopes = own_slopes(mean)
        total = noise + deviations.T.dot(Wc * deviations) if total is None else total

    if total is None:
        # In this form, a large slope does not cancel against a small noise.
        bends = deviations - unit.dot(slopes.T)
        unexplained = np.eye(unit.shape[1]) - unit.T.dot(Wc * unit)
        unexplained[np.abs(unexplained) < _SAME_SPREAD] = 0.0
        rest = noise + bends.T.dot(Wc * bends) + slopes.dot(unexplained).dot(slopes.T)
    else:
        rest = total - slopes.dot(slopes.T)
    from_first = deviations - deviations[0] - (unit - unit[0]).dot(slopes.T)
    safe_bends = np.sqrt(np.maximum(Wc, 0.0)) * from_first
    return Moments(mean, slopes, rest, noise + safe_bends.T.dot(safe_bends))


def project_with_rest(
    moments: Moments, project: Callable[[Propagated, Covariance], Forecast], moved: Propagated
) -> Forecast:
    """The forecast with the moments' noise for Q, or their safe one if P would be indefinite."""
    if (Q := covariance_or_none(moments.noise)) is not None:
        return project(moved, Q)
    B = whole(moved.images).dot(moved.mix)
    P = covariance_or_none(B.dot(B.T) + moments.noise)
    if P is None:
        return project(moved, DenseCovariance(moments.safe_noise))
    # P is sound, but its correlations with the last step pass 1. The smoother needs them cut back.
    later, correlations, earlier = np.linalg.svd(row_inverse(P.root).dot(B), full_matrices=False)
    correlations, axes = np.minimum(correlations, 1.0), P.root.dot(later)
    free = axes * np.sqrt(1 - correlations**2)
    moved = moved._replace(images=(axes * correlations).dot(earlier), own_mix=np.eye(B.shape[1]))
    return project(moved, DenseCovariance(free.dot(free.T)))


def _own_transform(
    transform: Transform,
    outputs: np.ndarray,
    noise: np.ndarray,
    points: Points,
    arithmetic: Arithmetic,
) -> tuple[np.ndarray, np.ndarray]:
    functions = arithmetic.average, arithmetic.subtract
    mean, total = transform(outputs.copy(), points.Wm, points.Wc, noise.copy(), *functions)
    mean = require_finite_output(one_output(mean, "UT", len(noise)).copy(), "UT")
    return mean, finite_matrix(np.atleast_2d(total), "The covariance from UT", *noise.shape)
