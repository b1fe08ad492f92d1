"""A stationary kernel fitted to snapshots: a full covariance from a few of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Variable
from reducedkf.linalg.checks import positive_number, require_choice, whole_number
from reducedkf.linalg.covariance import Covariance, LowRankParts
from reducedkf.subspace.fit import Fit
from reducedkf.subspace.joint import JointFit, fit_each
from reducedkf.subspace.kernel.correlations import KERNELS, exact_covariance, landmark_covariance
from reducedkf.subspace.kernel.likelihood import KernelLikelihood
from reducedkf.subspace.kernel.places import kernel_places, points_of_variable
from reducedkf.subspace.kernel.posterior import KernelPosterior, maximise, read_priors
from reducedkf.subspace.snapshots import read_snapshots
from reducedkf.typing import FieldsLike, KernelName, Pair, Period, TimeAxis
from reducedkf.warn import warn

_DENSE_POINTS = 2500
_LANDMARKS, _FEWEST_LANDMARKS, _FACTOR_ENTRIES = 1500, 200, 2**26
_WELL_EXPLAINED = 0.8


class KernelFit(Fit):
    """The covariance that `fit_kernel` found.

    It is immutable, and can be scaled, as in `0.1 * fit`. It serves as a filter's Q or P, and
    `Subspace.from_covariance` turns it into a subspace. Entry (i, j) is::

        scale[i] * scale[j] * (variance * correlation[i, j] + nugget * (i == j))

    With several variables, `variance`, `length_scale` and `nugget` are dicts by name.

    Attributes
    ----------
    variance : float
        The variance of the correlated part.
    length_scale : float
        The distance over which the correlation fades, in the units of the points.
    nugget : float
        The variance of the uncorrelated part.
    kernel : str
        The name of the correlation function.
    scale : (d,) array
        Ones, or with `scale=True` each entry's standard deviation.
    mean : (d,) array
        The mean of the snapshots.
    grid : Grid or None
        The layout of the snapshots, if they were gridded.
    converged : bool
        Whether the search reached a maximum of the posterior.
    iterations : int
        The number of steps that the search tried.
    variables : dict
        With several variables, each one's own fit by name. Otherwise it is empty.
    """

    variance: float
    length_scale: float
    nugget: float
    kernel: KernelName
    scale: np.ndarray
    _points: np.ndarray
    _landmarks: int

    def __repr__(self) -> str:
        return (
            f"<KernelFit of {len(self)} points: {self.kernel}, variance={self.variance:.4g}, "
            f"length_scale={self.length_scale:.4g}, nugget={self.nugget:.4g}, "
            f"converged={self.converged}>"
        )

    @cached_property
    def _matrix(self) -> Covariance:
        """Built on first use, since the parameters alone cost far less."""
        deviations, ratio = math.sqrt(self.variance) * self.scale, self.nugget / self.variance
        parts = KERNELS[self.kernel], self._points / self.length_scale, deviations, ratio
        if self._landmarks >= len(self):
            return exact_covariance(*parts)
        matrix, explained = landmark_covariance(*parts, self._landmarks)
        if explained < _WELL_EXPLAINED:
            warn(
                f"{self._landmarks} landmarks explain only {explained:.0%} of this kernel's "
                "variance, and the rest is treated as independent noise. Pass more landmarks=, or "
                "use fit_gmrf for a field with such fine structure.",
                RuntimeWarning,
            )
        return matrix

    def diagonal(self) -> np.ndarray:
        return (self.variance + self.nugget) * self.scale**2

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._matrix.apply(block)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix.entries(rows, columns)

    def whiten(self, block: np.ndarray) -> np.ndarray:
        return self._matrix.whiten(block)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._matrix.solve(block)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._matrix.sample(rng, n)

    def logdet(self) -> float:
        return self._matrix.logdet()

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        return self._matrix.restrict(vectors)

    def subset(self, indices: np.ndarray) -> Covariance:
        return self._matrix.subset(indices)

    def _low_rank_parts(self) -> LowRankParts | None:
        return self._matrix._low_rank_parts()


class JointKernelFit(JointFit, KernelFit):
    """A kernel for each variable."""


class _Settings(NamedTuple):
    """The checked options of `fit_kernel` that all variables share."""

    kernel: KernelName
    scale: bool
    nugget: float | None
    priors: np.ndarray
    landmarks: int | None
    max_iterations: int
    progress: bool


def fit_kernel(
    snapshots: FieldsLike,
    points: ArrayLike | None = None,
    *,
    kernel: KernelName = "squared_exponential",
    period: Period = None,
    sphere: bool = False,
    scale: bool = False,
    nugget: float | None = None,
    priors: Mapping[str, Pair] | None = None,
    landmarks: int | None = None,
    time: TimeAxis = None,
    max_iterations: int = 100,
    progress: bool = False,
) -> KernelFit:
    """Estimate a stationary covariance from a few snapshots and the places of their entries.

    The covariance is `variance` times a correlation that depends on distance alone, plus a
    `nugget` on the diagonal. These few parameters fill in what PCA would need hundreds of
    snapshots to see.

    Parameters
    ----------
    snapshots : (n, d) array, or gridded data
        One state a row, or one field for each time, as for `Subspace.from_snapshots`. Several
        variables get a kernel each, and are independent.
    points : (d,) or (d, k) array, optional
        Where each entry lies, in any dimension. Gridded data brings its own, and stations with
        latitudes and longitudes lie on the sphere. For a length scale that differs by direction,
        rescale the columns.
    kernel : {"squared_exponential", "matern12", "matern32", "matern52"}
        The correlation. The Matern kernels are rougher, and suit measured fields better. With t
        the distance over `length_scale`::

            squared_exponential   exp(-t^2)
            matern12              exp(-t)
            matern32              (1 + s) exp(-s),           s = sqrt(3) t
            matern52              (1 + s + s^2 / 3) exp(-s), s = sqrt(5) t

    period : float or sequence, optional
        The length of each periodic axis, and None for the others.
    sphere : bool
        Whether the points are (latitude, longitude) in degrees. The length scale is then in
        degrees of arc, of 111 km on Earth. All levels of a 3-D field lie at one point, with a
        warning, so pass `points` for such a field.
    scale : bool
        Whether to divide each entry by its standard deviation before the fit, and multiply the
        covariance back.
    nugget : float, optional
        Hold the nugget at this known value. It is never less than 1e-10 of the snapshots' variance.
    priors : dict, optional
        Lognormal priors for any of "variance", "length_scale" and "nugget", as (median, standard
        deviation of the logarithm): `{"length_scale": (10, 0.5)}`. Without one, a parameter's
        logarithm has a flat prior.
    landmarks : int, optional
        The rank of the approximation that stands in for a large matrix: see the Notes. With d or
        more, the matrix is exact.
    time : str, sequence of str or int, optional
        The dimension that counts the snapshots, as for `Subspace.from_snapshots`.
    max_iterations : int
        The most steps of the search. If they do not suffice, the fit warns and is not `converged`.
    progress : bool
        Whether to count the likelihood's evaluations on standard error.

    Returns
    -------
    KernelFit
        A covariance with `variance`, `length_scale`, `nugget` and `converged`.

    Notes
    -----
    **The fit** maximises the posterior density of the parameters' logarithms. The snapshots count
    as independent, less one for their mean. The determinant in the likelihood has that power,
    which the paper omits. Entries that never vary are left out. On rings and spheres, distances
    run along chords, which keeps every kernel positive definite.

    **The likelihood weighs fine scales most.** If the kernel's smoothness does not match the
    field's, the length scale fits the finest structure and the variance may be far off. Compare
    kernels by how well they rebuild past states from your sensors. Compare `fit.diagonal()` with
    the snapshots' variance before the fit serves as Q or P.

    **The squared exponential depends on the nugget** when the snapshots have no noise, as a model's
    output has none. The nugget then falls to its floor, which keeps the matrix factorisable. The
    basis is far less sensitive than the parameters: on an even ring it is always Fourier's.

    **Many points,** even 100,000, stay affordable:

    - Above 1,000 points the likelihood is Vecchia's. In a fixed random order, the first 300 points
      count jointly, and each later one given its 30 nearest predecessors. An even sample of 4,000
      later points stands for all. Under the right kernel this adds scatter, but no bias.
    - Above 2,500 points the matrix is the part that well-spread landmarks explain (Nystrom's
      approximation), with the rest on the diagonal. Variances stay exact and leading eigenvectors
      nearly so. Correlations at less than the landmarks' spacing are understated.
    - There are 1,500 landmarks, or as many as fit in 512 MB but at least 200. If they explain under
      80% of the variance, the first use of the matrix warns. For such fine structure, `fit_gmrf` is
      exact at any size.

    Examples
    --------
    >>> points = np.arange(60.0)
    >>> truth = 4 * np.exp(-((points[:, None] - points) / 5) ** 2) + 0.1 * np.eye(60)
    >>> draws = np.random.default_rng(0).multivariate_normal(np.zeros(60), truth, 500)
    >>> fit = fit_kernel(draws, points)
    >>> round(fit.variance), round(fit.length_scale), round(fit.nugget, 1), fit.converged
    (4, 5, 0.1, True)
    >>> from reducedkf import Subspace
    >>> Subspace.from_covariance(fit, rank=20).basis.shape
    (60, 20)
    """
    require_choice(kernel, "kernel", tuple(KERNELS))
    max_iterations, table = whole_number(max_iterations, "max_iterations", 1), read_priors(priors)
    if nugget is not None and (np.ndim(nugget) or nugget != 0):
        nugget = positive_number(nugget, "A nugget other than 0")
    if landmarks is not None:
        landmarks = whole_number(landmarks, "landmarks", 1)
    settings = _Settings(kernel, scale, nugget, table, landmarks, max_iterations, progress)
    matrix, grid = read_snapshots(snapshots, time)
    if grid is None or not grid._has_several_variables:
        places = kernel_places(points, grid, matrix.shape[1], period, sphere)
        return _fit(matrix, grid, places, settings)

    def fit_one(values: np.ndarray, own_grid: Grid, variable: Variable) -> KernelFit:
        own_points = points_of_variable(points, grid, variable, sphere)
        places = kernel_places(own_points, own_grid, own_grid.dim, period, sphere)
        return _fit(values, own_grid, places, settings)

    parameters = ("variance", "length_scale", "nugget", "scale")
    return fit_each(partial(JointKernelFit, kernel=kernel), fit_one, matrix, grid, parameters)


def _fit(
    matrix: np.ndarray, grid: Grid | None, places: np.ndarray, settings: _Settings
) -> KernelFit:
    """The fit to one variable."""
    kernel, scale, nugget, table, landmarks, max_iterations, progress = settings
    size = matrix.shape[1]
    if landmarks is None:
        affordable = min(max(_FACTOR_ENTRIES // size, _FEWEST_LANDMARKS), _LANDMARKS)
        landmarks = size if size <= _DENSE_POINTS else affordable

    mean, spread = matrix.mean(axis=0), np.ones(size)
    anomalies, varying = matrix - mean, np.ptp(matrix, axis=0) > 0
    if scale:
        spread = np.sqrt(np.einsum("ij,ij->j", anomalies, anomalies) / (len(matrix) - 1))
        # A constant entry keeps a trace of variance, so that the covariance has an inverse.
        spread[~varying] = 1e-6 * spread[varying].min()
        anomalies /= spread
    if not np.ptp(places[varying], axis=0).any():
        raise ValueError(
            "A length scale needs entries that vary at two or more distinct points, got one. "
            "Check points, and period if there is one."
        )
    if not varying.all():
        anomalies = anomalies[:, varying]
    likelihood = KernelLikelihood(KERNELS[kernel], places[varying], anomalies)
    found = maximise(KernelPosterior(likelihood, table, nugget), max_iterations, progress)
    if found.trouble:
        warn(
            f"fit_kernel did not converge in {found.iterations} steps. {found.trouble}",
            RuntimeWarning,
        )
    return KernelFit(
        mean,
        grid,
        found.trouble is None,
        found.iterations,
        variance=found.variance,
        length_scale=found.length_scale,
        nugget=found.nugget,
        kernel=kernel,
        scale=spread,
        _points=places,
        _landmarks=landmarks,
    )
