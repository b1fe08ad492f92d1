"""One forecast in two dimensions: the ROKF marginalises it, the paper's filter conditions it."""

import numpy as np
from figures import main, new_figure
from scipy.stats import chi2

from reducedkf import ReducedKalmanFilter, Subspace

MODEL = np.array([[1.2, -0.4], [0.9, 0.6]])
Q = 0.1


def forecast_covariance(**options):
    """P after one prediction, from unit variance along the first axis."""
    kf = ReducedKalmanFilter(2, 1, **options)
    kf.F, kf.Q, kf.P = MODEL, Q, np.diag([1.0, 0.0])
    kf.predict()
    return np.asarray(kf.P)


def draw(study):
    figure, ax = new_figure(size=(7.5, 4))
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(chi2.ppf(0.95, 2)) * np.array([np.cos(angles), np.sin(angles)])
    ax.plot(*np.linalg.cholesky(forecast_covariance()) @ circle, label="forecast, full space")

    axis = Subspace([[1.0], [0.0]])
    marginal = forecast_covariance(subspace=axis, projection="covariance")[0, 0]
    conditional = forecast_covariance(subspace=axis, projection="precision")[0, 0]
    print(f"\nForecast variance in the subspace: ROKF {marginal:.3f}, paper {conditional:.3f}")
    for label, variance, color, width in (
        ("ROKF: marginal", marginal, "C2", 11),
        ("before the forecast", 1.0, "C3", 7),
        ("paper: conditional", conditional, "black", 3),
    ):
        ends = np.sqrt(chi2.ppf(0.95, 1) * variance) * np.array([-1, 1])
        ax.plot(ends, [0, 0], color=color, lw=width, solid_capstyle="butt", label=label)
    ax.set(aspect="equal", xlabel="inside the subspace", ylabel="outside", title="95% regions")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


if __name__ == "__main__":
    main(draw)
