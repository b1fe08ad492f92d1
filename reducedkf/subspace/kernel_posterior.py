"""The posterior of a kernel's parameters, and the search for its maximum."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from reducedkf.linalg.checks import positive_number, require_choice
from reducedkf.progress import progress_bar
from reducedkf.subspace.kernel_likelihood import KernelLikelihood

NAMES = ("variance", "length_scale", "nugget")
# The range of nugget / variance. The lower end keeps a smooth kernel's matrix factorisable.
_RATIOS = (1e-10, 1e4)
# The slope, for each value in the data, below which the search has arrived.
_LEVEL = 1e-3


class Estimate(NamedTuple):
    """The parameters that the search found, and why they are no maximum, if they are not."""

    variance: float
    length_scale: float
    nugget: float
    iterations: int
    trouble: str | None


class KernelPosterior:
    """Minus twice the log posterior, for each value in the data, with the variance profiled out.

    A point is (log length, log(nugget / variance)). A `nugget` that is given fixes the variance.
    """

    def __init__(
        self, likelihood: KernelLikelihood, priors: np.ndarray, nugget: float | None
    ) -> None:
        self.likelihood, self.nugget = likelihood, nugget
        self.centres, self.precisions = priors
        self.count = likelihood.degrees * likelihood.size

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its gradient, and the logarithms of the three parameters."""
        logdet, squares = self.likelihood(*point)

        def logs(s: float) -> np.ndarray:
            return np.array([s, point[0], s + point[1]])

        def slope(s: float) -> float:
            pulls = 2 * self.precisions * (logs(s) - self.centres)
            return self.count - squares[0] * math.exp(-s) + pulls[0] + pulls[2]

        if self.nugget:
            s = math.log(self.nugget) - point[1]
        else:
            s = math.log(squares[0] / self.count)
            s = brentq(slope, s - 200, s + 200)
        offsets = logs(s) - self.centres
        terms = self.likelihood.degrees * logdet + squares * math.exp(-s)
        value = terms[0] + self.count * s + self.precisions @ offsets**2
        gradient = terms[1:] + 2 * (self.precisions * offsets)[1:] - [0.0, slope(s)]
        return value / self.count, gradient / self.count, logs(s)


def read_priors(priors: Any) -> np.ndarray:
    """Rows of the centres and the precisions of the three parameters' logarithms."""
    table = np.zeros((2, len(NAMES)))
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dict such as {{'nugget': (0.1, 1.0)}}, got {priors!r}.")
    for name, prior in (priors or {}).items():
        require_choice(name, "A key of priors", NAMES)
        if np.shape(prior) != (2,):
            raise ValueError(
                f"The prior on {name} must be (median, standard deviation of its logarithm), got "
                f"{prior!r}."
            )
        median, spread = (positive_number(value, f"The prior on {name}") for value in prior)
        table[:, NAMES.index(name)] = math.log(median), spread**-2
    return table


def maximise(posterior: KernelPosterior, max_iterations: int, progress: bool) -> Estimate:
    """Quasi-Newton steps from the best of a few lengths."""
    spacing, extent = posterior.likelihood.spacing, posterior.likelihood.extent
    ratios = _RATIOS[:1] * 2 if posterior.nugget == 0 else _RATIOS
    bounds = np.log([(spacing / 100, 100 * extent), ratios])
    ratio = np.clip(math.log(0.03), *bounds[1])
    starts = [np.array([length, ratio]) for length in np.log(np.geomspace(spacing, extent, 5))]
    with progress_bar(show=progress, label="fit_kernel") as bar:
        seen: dict[bytes, Any] = {}

        def evaluate(point: np.ndarray) -> Any:
            if point.tobytes() not in seen:
                seen[point.tobytes()] = posterior.evaluate(point)
                bar.update()
            return seen[point.tobytes()]

        start = min(starts, key=lambda point: evaluate(point)[0])
        offset = evaluate(start)[0]  # so that the stopping rule does not depend on the units
        result = minimize(
            lambda point: (evaluate(point)[0] - offset, evaluate(point)[1]),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": max_iterations, "ftol": 1e-11, "gtol": 1e-6, "maxls": 10},
        )
        _, gradient, logs = evaluate(result.x)
    trouble = None
    if np.abs(np.clip(result.x - gradient, *bounds.T) - result.x).max() > _LEVEL:
        trouble = "Raise max_iterations, or try a rougher kernel or a fixed nugget."
    elif result.x[0] > bounds[0, 1] - 1e-6:
        trouble = (
            "The length scale grows without bound, as it does when all points move as one. Give "
            "it a prior, or try a smoother kernel."
        )
    variance, length, nugget = map(float, np.exp(logs))
    return Estimate(variance, length, posterior.nugget or nugget, result.nit, trouble)
