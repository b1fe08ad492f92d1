"""The paper's filters, with its steps numbered as there. The filter classes call these.

Each is one Kalman step in three parts: propagate the estimate, project the forecast onto a basis,
and update with readings. The filters differ in the first part alone.

    In the paper        Here
    x^a, P_r, A_k       analysis.mean, analysis.basis, analysis.root
    M_k, H_k            F, H; or the functions f and h
    B_k, X_k            a `Propagated`
    Q_k                 held by the `projection`
    y_k, R_k            readings.values, readings.noise

The paper keeps x^f and alpha^a apart. Here the mean is their sum, x^f + P_r alpha^a.
"""

import math

import numpy as np

from reducedkf.core.analysis import Readings, Update
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Measurement
from reducedkf.core.projection import Forecast, Projection
from reducedkf.core.propagate import (
    Function,
    Matrix,
    PointFunction,
    Propagated,
    by_matrix,
    by_members,
    by_sigma_points,
    by_tangent,
    whole,
)
from reducedkf.core.sigma_points import SigmaRule
from reducedkf.linalg.factor import row_inverse
from reducedkf.linalg.widened import widened


def kalman_forecast(
    analysis: Gaussian,
    F: Matrix,
    projection: Projection,
    control: np.ndarray | None = None,
    fading: float = 1.0,
) -> Forecast:
    """Algorithm 1, steps 1 to 4. `control` is added to the mean, and `fading` scales B."""
    # 1. x^f = M x^a.  2. Psi^a = A A', which the estimate already holds.  3. B = M P_r A, which
    # is left as its factors: the projection multiplies it out, block by block.
    moved = by_matrix(F, analysis, control)
    # 4. From C^f = B B' + Q to the r x r covariance (P_r' (C^f)^-1 P_r)^-1. By default this calls
    # `PrecisionProjection` in projection.py, and `prior()` of the result is the new estimate.
    return projection(moved.inflated(fading))


def kalman_analysis(
    prior: Gaussian, H: Matrix, readings: Readings, update: Update
) -> tuple[Gaussian, Innovation]:
    """Step 5 of Algorithms 1 and 2: alpha^a and Psi^a. `update` is that of analysis.py."""
    seen = by_matrix(H, prior)
    return update(prior, seen, readings)


def extended_forecast(analysis: Gaussian, f: Function, projection: Projection) -> Forecast:
    """The EKF: Algorithm 1, where the model moves the mean and its tangent stands for M."""
    moved = by_tangent(f, analysis)
    return projection(moved)


def extended_analysis(
    prior: Gaussian, measurement: Measurement, update: Update
) -> tuple[Gaussian, Innovation]:
    """The EKF's step 5, where h gives the residual and its tangent stands for H."""
    seen, readings = measurement.linearise(prior)
    return update(prior, seen, readings)


def ensemble_forecast(
    analysis: Gaussian, f: Function, draws: np.ndarray, projection: Projection, inflation: float
) -> Forecast:
    """Algorithm 2, steps 1 to 4. `draws` are (N, r) standard normal numbers."""
    # 1. N samples from N(alpha^a, Psi^a), as offsets from the mean.
    members = analysis.root.dot(draws.T)
    # 2. x^f = M(x^a), and each member goes through the model too.
    moved = by_members(f, analysis, members)
    # 3. X holds the members' differences from x^f, over sqrt(N).
    X = moved.scaled(1 / math.sqrt(max(len(draws), 1)))
    # 4. As in Algorithm 1, with C^f = X X' + Q.
    return projection(X.inflated(inflation))


def given_forecast(
    analysis: Gaussian, f: Function, offsets: np.ndarray, projection: Projection, inflation: float
) -> Forecast:
    """Algorithm 2 from step 2 on, for members at the (N, d) `offsets` from the mean."""
    mean, images = f.around(analysis.mean, offsets.T, np.eye(len(offsets)))
    X = Propagated(analysis, mean, images, np.eye(len(offsets)) / math.sqrt(len(offsets)))
    return projection(X.inflated(inflation))


def leading_forecast(
    analysis: Gaussian,
    f: Function,
    axes: np.ndarray,
    count: int,
    projection: Projection,
    inflation: float,
) -> Forecast:
    """Algorithm 2 without chance, which the paper does not have. `axes` is a root of Psi^a.

    The members lie along its first `count` columns, and the others are carried over unchanged.
    """
    moved = by_members(f, analysis, axes[:, :count], carried=axes[:, count:])
    return projection(moved.inflated(inflation))


def unscented_forecast(
    analysis: Gaussian, f: PointFunction, rule: SigmaRule, projection: Projection
) -> Forecast:
    """The UKF, which the paper leaves open: Algorithm 1, where sigma points give x^f and B."""
    moved = by_sigma_points(f, analysis, rule)
    return projection(moved)


def unscented_analysis(
    seen: Propagated, readings: Readings, update: Update
) -> tuple[Gaussian, Innovation]:
    """The UKF's step 5, for `by_sigma_points` of h: its slopes stand for H, its bends add to R."""
    prior, B = seen.source, whole(seen.images).dot(seen.mix)
    slopes, bends = np.hsplit(B, [prior.root.shape[1]])
    linear = Propagated(prior, seen.mean, slopes.dot(row_inverse(prior.root)))
    return update(prior, linear, readings._replace(noise=widened(readings.noise, bends)))
