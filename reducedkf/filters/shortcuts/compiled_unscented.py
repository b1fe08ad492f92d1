"""A step of a small UKF with no subspace, in the compiled kernels.

As in `compiled_step`, False means that nothing has changed and the NumPy route must take the step.
The function that has already run keeps its outputs for that.
"""

from typing import TYPE_CHECKING

import numpy as np

from reducedkf import compiled
from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.point_maps import PointMap
from reducedkf.core.gaussian import DenseGaussian
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.points import Points, SigmaRecord, Sigmas
from reducedkf.filters.shortcuts import compiled_step

if TYPE_CHECKING:
    from reducedkf.filters.unscented import ReducedUKF


def predict(kf: "ReducedUKF", model: PointMap, points: Points) -> bool:
    """Advance x and P."""
    if (placed := _place(kf, points)) is None:
        return False
    outputs = _outputs(model, placed[0], points)
    changes = compiled.kernels.unscented_predict(kf.x, *outputs, points, kf.Q)
    if changes is None:
        return False
    forecast = DenseGaussian(changes["x_prior"].ravel(), changes["P_prior"])
    changes["_last_shown"] = Shown(changes["P"], None)
    changes["_sigma_record"] = SigmaRecord(Sigmas(None, forecast), kf._sigma_record.h)
    kf._set_at_once(changes)
    return True


def update(kf: "ReducedUKF", measurement: Measurement, h: PointMap, points: Points) -> bool:
    """Correct x and P, by the Kalman update with the linear fit of h."""
    is_served = kf.state_add is np.add and compiled_step.can_update(kf)
    if not is_served or (placed := _place(kf, points)) is None:
        return False
    states, upper_root = placed
    if kf.residual_x is not np.subtract and kf._of_states().wraps(states, np.ravel(kf.x)):
        return False
    outputs = _outputs(h, states.copy(), points)
    fit = compiled.kernels.linear_fit(*outputs, points, upper_root, measurement.R)
    if fit is None:
        return False
    H, R, predicted = fit
    if kf.residual_z is not np.subtract:  # the kernel subtracts plainly
        predicted = measurement.z - measurement.residual(predicted)
    sigmas = SigmaRecord(Sigmas(states), Sigmas(h.outputs))
    return compiled_step.update(kf, measurement.z, H, R, predicted, _sigma_record=sigmas)


def _place(kf: "ReducedUKF", points: Points) -> tuple[np.ndarray, np.ndarray] | None:
    if (key := compiled_step.checked_bytes(kf)) is None:
        return None
    return compiled.kernels.place_points(kf.x, kf.P, key, kf.dim_x, points.unit, kf._kernel_limit)


def _outputs(
    function: PointMap, states: np.ndarray, points: Points
) -> tuple[np.ndarray, np.ndarray | None]:
    outputs, arithmetic = function(states), function.arithmetic
    return (outputs, None) if arithmetic.is_plain else arithmetic.about_mean(outputs, points.Wm)
