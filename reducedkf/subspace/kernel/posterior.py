"""The posterior of a kernel's parameters, and the search for its maximum."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from reducedkf.linalg.checks import positive_number, require_choice
from reducedkf.progress import progress_bar
from reducedkf.subspace.kernel.likelihood import KernelLikelihood

NAMES = ("variance", "length_scale", "nugget")
# The least nugget, as a part of the data's variance. Tied to the kernel's variance, it would drag
# that down when the data have no noise.
_FLOOR = 1e-10
# The range of nugget / variance. The lower end keeps a smooth kernel's matrix factorisable.
_RATIOS = (1e-12, 1e4)
# The slope, for each value in the data, below which the search has arrived.
_LEVEL = 1e-3
_PROBE = 0.02


class Fitted(NamedTuple):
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
        self.likelihood, self.floor = likelihood, _FLOOR * likelihood.variance
        self.nugget = None if nugget is None else max(nugget, self.floor)
        self.centres, self.precisions = priors
        self.count = likelihood.degrees * likelihood.size

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its gradient, and the logarithms of the three parameters."""
        from scipy.optimize import brentq  # late, to keep `import reducedkf` quick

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
            s = max(brentq(slope, s - 200, s + 200), math.log(self.floor) - point[1])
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


def maximise(posterior: KernelPosterior, max_iterations: int, progress: bool) -> Fitted:
    """Quasi-Newton steps from the best of a few lengths."""
    likelihood = posterior.likelihood
    bounds = np.log([(likelihood.spacing / 100, 100 * likelihood.extent), _RATIOS])
    share = posterior.nugget / likelihood.variance if posterior.nugget else 0.03
    lengths = np.geomspace(likelihood.spacing, likelihood.extent, 5)
    starts = np.clip(np.log([(length, share) for length in lengths]), *bounds.T)
    with progress_bar(show=progress, label="fit_kernel") as bar:

        @cache
        def evaluate(*point: float) -> tuple[float, np.ndarray, np.ndarray]:
            bar.update()
            return posterior.evaluate(np.array(point))

        point, steps, arrived = min(starts, key=lambda start: evaluate(*start)[0]), 0, False
        while steps < max_iterations and not arrived:
            point, taken, arrived = _descend(evaluate, point, bounds, max_iterations - steps)
            steps += max(taken, 1)
        variance, length, nugget = map(float, np.exp(evaluate(*point)[2]))
    trouble = None if arrived else "Raise max_iterations, or try a rougher kernel."
    if point[0] > bounds[0, 1] - 1e-6:
        trouble = (
            "The length scale grows without bound, as it does when all points move as one. Give "
            "it a prior, or try a smoother kernel."
        )
    return Fitted(variance, length, posterior.nugget or nugget, steps, trouble)


def _descend(
    evaluate: Callable[..., Any], start: np.ndarray, bounds: np.ndarray, most_steps: int
) -> tuple[np.ndarray, int, bool]:
    """One run of L-BFGS: where it ended, in how many steps, and whether that is a minimum."""
    from scipy.optimize import minimize  # late, to keep `import reducedkf` quick

    offset = evaluate(*start)[0]  # so that the stopping rule does not depend on the units
    result = minimize(
        lambda point: (evaluate(*point)[0] - offset, evaluate(*point)[1]),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": most_steps, "ftol": 1e-11, "gtol": 1e-6, "maxls": 10},
    )
    value, gradient, _ = evaluate(*result.x)
    # Rounding can stop a line search early, yet a narrow valley is steep right beside its floor.
    # A small step downhill tells the two apart.
    downhill = np.clip(result.x - _PROBE * np.diag(np.sign(gradient)), *bounds.T)
    for point in downhill[np.abs(gradient) > _LEVEL]:
        if evaluate(*point)[0] < value - _PROBE * _LEVEL:
            return point, result.nit, False
    return result.x, result.nit, True
