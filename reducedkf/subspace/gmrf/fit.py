"""A Gaussian Markov random field fitted to snapshots: a covariance with a sparse inverse."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Variable
from reducedkf.linalg.checks import positive_number, real_array, require_finite, whole_number
from reducedkf.linalg.sparse import SparseCholesky
from reducedkf.subspace.fit import Fit
from reducedkf.subspace.gmrf.elements import Elements, assemble
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.subspace.gmrf.posterior import Likelihood, Posterior, Prior, matern_root
from reducedkf.subspace.gmrf.trust_region import minimise
from reducedkf.subspace.joint import JointFit, fit_each
from reducedkf.subspace.snapshots import read_snapshots
from reducedkf.typing import FieldsLike, TimeAxis
from reducedkf.warn import warn


class GMRFFit(Fit):
    """The covariance that `fit_gmrf` found.

    It is immutable, and can be scaled, as in `0.1 * fit`. It serves as a filter's Q or P, and
    `Subspace.from_covariance` turns it into a subspace. Its inverse is sparse, so products,
    `diagonal`, `logdet` and `sample` are exact, and form nothing d x d.

    Attributes
    ----------
    gamma : float
        For a given length scale, the variance is proportional to 1 / gamma. With several variables
        it is a dict by name.
    kappa : (d,) array
        One value for each entry of the state. sqrt(kappa / gamma) is the local length scale, in
        the mesh's units.
    alpha : int
        The smoothness, as it was given.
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

    gamma: float
    kappa: np.ndarray
    alpha: int
    _elements: Elements

    def __repr__(self) -> str:
        return (
            f"<GMRFFit of {len(self)} nodes: alpha={self.alpha}, gamma={self.gamma:.4g}, kappa "
            f"{self.kappa.min():.4g} to {self.kappa.max():.4g}, converged={self.converged}>"
        )

    @cached_property
    def _mass(self) -> np.ndarray:
        """The diagonal of M, as a column."""
        return self.gamma * self._elements.mass[:, None]

    @cached_property
    def _operator(self) -> Any:
        """A."""
        return self.gamma * self._elements.operator(self.kappa / self.gamma)

    @cached_property
    def _factor(self) -> SparseCholesky:
        return SparseCholesky(self._operator)

    @cached_property
    def _variances(self) -> np.ndarray:
        # (A^-1 M)^j A^-1 is the coefficient of t^j in (A - t M)^-1.
        term = self._elements.inverse(self.kappa / self.gamma)
        shift = self._elements.listed(np.zeros(len(self)), -self._elements.mass)
        for order in range(1, self.alpha):
            term = term.next_term(shift * (order == 1))
        return term.entries[: len(self)] / self.gamma

    def _smooth(self, block: np.ndarray, times: int) -> np.ndarray:
        for _ in range(times):
            block = self._factor.solve(self._mass * block)
        return block

    def _roughen(self, block: np.ndarray, times: int) -> np.ndarray:
        for _ in range(times):
            block = self._operator @ block / self._mass
        return block

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._smooth(block / self._mass, self.alpha)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._mass * self._roughen(block, self.alpha)

    def diagonal(self) -> np.ndarray:
        return self._variances.copy()

    def whiten(self, block: np.ndarray) -> np.ndarray:
        block = self._roughen(block, self.alpha // 2)
        return self._factor.root.T @ block if self.alpha % 2 else np.sqrt(self._mass) * block

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        noise = rng.standard_normal((len(self), n))
        if self.alpha % 2:
            return self._smooth(self._factor.solve(self._factor.root @ noise), self.alpha // 2).T
        return self._smooth(noise / np.sqrt(self._mass), self.alpha // 2).T

    def logdet(self) -> float:
        mass = float(np.log(self._mass).sum())
        return (self.alpha - 1) * mass - self.alpha * self._factor.logdet()


class JointGMRFFit(JointFit, GMRFFit):
    """A field for each variable."""


class _Settings(NamedTuple):
    """The checked options of `fit_gmrf` that all variables share."""

    alpha: int
    gamma_mean: float | None
    kappa_spread: float
    kappa_length: float | None
    max_iterations: int
    progress: bool


def fit_gmrf(
    snapshots: FieldsLike,
    mesh: Mesh | Mapping[str, Mesh],
    alpha: int = 2,
    *,
    gamma_mean: float | None = None,
    kappa_median: ArrayLike | None = None,
    kappa_spread: float = 1.0,
    kappa_length: float | None = None,
    time: TimeAxis = None,
    max_iterations: int = 100,
    progress: bool = False,
) -> GMRFFit:
    """Estimate a covariance whose correlation length varies in space, from a few snapshots.

    The result is a Gaussian Markov random field on a mesh. It follows coasts and boundaries, and
    its inverse is sparse. The field x solves, in linear finite elements::

        (gamma - div kappa grad)^(alpha / 2) x = noise

    You choose alpha. The fit finds the number gamma and the field kappa. sqrt(kappa / gamma) is the
    local length scale, and for a given one the variance is proportional to 1 / gamma.

    Parameters
    ----------
    snapshots : (n, d) array, or gridded data
        One state a row, with an entry for each node. Gridded data may have a fixed mask, such as
        land. The mesh is then that of the whole grid. Several variables get a field each, and are
        independent.
    mesh : Mesh, or a dict of one for each variable
        Where the nodes lie, and which are neighbours. It alone sets the distances: the coordinates
        of a DataArray do not.
    alpha : {1, 2, 3, 4}
        The smoothness. Away from boundaries, a constant kappa gives a Matern field of smoothness
        alpha - 1/2 in 1-D, and alpha - 1 in 2-D.
    gamma_mean : float, optional
        The mean of the prior on gamma. By default it is the gamma of the best fit with a constant
        kappa.
    kappa_median : float or (d,) array, optional
        The median of the prior on kappa. By default it is the best constant kappa.
    kappa_spread : float
        The prior standard deviation of log kappa. Lower it for a more even kappa: 0.001 all but
        holds kappa at its median.
    kappa_length : float, optional
        The distance, in the mesh's units, at which the prior correlation of log kappa falls to
        about 0.14. Raise it for a smoother kappa. The default is half the mesh's longest side.
    time : str, sequence of str or int, optional
        The dimension that counts the snapshots, as for `Subspace.from_snapshots`.
    max_iterations : int
        The most Newton steps. If they do not suffice, the fit warns and is not `converged`.
    progress : bool
        Whether to show the steps on standard error.

    Returns
    -------
    GMRFFit
        A covariance with `gamma`, `kappa` and `converged`.

    Notes
    -----
    **The model.** With M the lumped mass matrix times gamma, K the stiffness matrix of kappa, and
    A = K + M, the inverse of the covariance is::

        A (M^-1 A)^(alpha - 1)

    The fit maximises the posterior density of gamma and log kappa. The snapshots count as
    independent, less one for their mean. The determinant in the likelihood has that power, which
    the paper omits.

    **The priors.** That on gamma is exponential. That on log kappa is a Gaussian field of the same
    family, with alpha = 2. Both centre on the best fit with a constant kappa, so a change of units
    in the data or the mesh changes only the units of the result.

    **Masks.** Masked nodes drop out and nothing flows across a coast, so separate basins are
    independent. The model would give a small, closed piece far too much variance. Such a piece,
    down to a single cell, gets extra mass so that its variance is near that of its data.

    **Very smooth data inflate the variance.** If the snapshots have far less fine structure than
    the model, as a spectral model's output has, the fit matches the fine scales and overstates the
    coarse ones, at times by orders of magnitude. That does not harm a basis, of which only the
    span counts. Before such a fit serves as Q or P, scale it so that the mean of its `diagonal()`
    is the snapshots' mean variance.

    **Regions that never vary have no finite kappa.** The fit warns, names the place, and is not
    `converged`. Mask the region.

    **The search** is a trust-region Newton method with truncated conjugate gradients. It stops when
    the log posterior has about 1e-5 left to gain. The gradient and the Hessian's products are
    exact: nested dissection gives the entries of A^-1 on the pattern of A, and the same recursion
    on power series gives their derivatives and the variances. Only A is inverted, since the
    condition number of the whole is A's to the power alpha. A sparse approximation to the Fisher
    information preconditions the steps, so their number hardly grows with the mesh. In 2-D, the
    arithmetic grows as d^1.5 and the memory as d log d.

    Examples
    --------
    >>> walks = np.random.default_rng(0).standard_normal((40, 50)).cumsum(axis=1)
    >>> fit = fit_gmrf(walks, Mesh.grid(50), alpha=1)
    >>> fit.converged, fit.kappa.shape, round(float(np.median(fit.kappa)), 1)
    (True, (50,), 1.0)
    """
    meshes = mesh.values() if isinstance(mesh, Mapping) else [mesh]
    if not all(isinstance(each, Mesh) for each in meshes):
        raise TypeError(
            f"mesh must be a Mesh, got {type(mesh).__name__}. Build one with Mesh.grid(shape) or "
            "Mesh(points, cells)."
        )
    if isinstance(alpha, bool) or np.ndim(alpha) or alpha not in (1, 2, 3, 4):
        raise ValueError(f"alpha must be 1, 2, 3 or 4, got {alpha!r}.")
    settings = _Settings(
        int(alpha),
        None if gamma_mean is None else positive_number(gamma_mean, "gamma_mean"),
        positive_number(kappa_spread, "kappa_spread"),
        None if kappa_length is None else positive_number(kappa_length, "kappa_length"),
        whole_number(max_iterations, "max_iterations", 0),
        progress,
    )
    matrix, grid = read_snapshots(snapshots, time)
    median = None if kappa_median is None else _checked_median(kappa_median, matrix.shape[1])
    if isinstance(mesh, Mesh) and not _is_for_each_variable(mesh, grid):
        return _fit(matrix, grid, mesh, median, settings)
    if grid is None:
        raise TypeError("mesh must be one Mesh for snapshots with no named variables, got a dict.")
    if isinstance(mesh, Mapping):
        grid._require_variables(mesh, "mesh")

    def fit_one(values: np.ndarray, own_grid: Grid, variable: Variable) -> GMRFFit:
        own_mesh = mesh if isinstance(mesh, Mesh) else mesh[str(variable.name)]
        own_median = median[variable.entries] if median is not None and median.ndim else median
        return _fit(values, own_grid, own_mesh, own_median, settings)

    kind = partial(JointGMRFFit, alpha=settings.alpha)
    return fit_each(kind, fit_one, matrix, grid, ("gamma", "kappa"))


def _is_for_each_variable(mesh: Mesh, grid: Grid | None) -> bool:
    """A mesh with a node for every cell of a stacked array says itself which are neighbours."""
    if grid is None or not grid._has_several_variables:
        return False
    return grid._several or len(mesh.points) != grid.mask.size


def _fit(
    matrix: np.ndarray,
    grid: Grid | None,
    mesh: Mesh,
    median: np.ndarray | None,
    settings: _Settings,
) -> GMRFFit:
    """The fit to one variable."""
    alpha, gamma_mean, spread, length, max_iterations, progress = settings
    kept = _state_nodes(mesh, matrix.shape[1], grid)
    extent = float(np.ptp(mesh.points[kept], axis=0).max())
    length = positive_number(length or extent / 2, "kappa_length")

    mean = matrix.mean(axis=0, dtype=float)
    anomalies = matrix - mean
    elements = assemble(mesh, kept)
    # Estimating the mean has used up one snapshot.
    likelihood = Likelihood(elements, anomalies, len(matrix) - 1, alpha)
    gamma, kappa = likelihood.best_constants(extent)
    if not kept.all():
        elements = _damp_lakes(elements, anomalies, gamma)
        likelihood = Likelihood(elements, anomalies, len(matrix) - 1, alpha)
    del anomalies

    nu = np.log(np.full(len(mean), kappa if median is None else median))
    prior = Prior(gamma_mean or gamma, nu, matern_root(elements, spread, length))
    start = np.log(np.concatenate([[gamma], np.full(len(mean), kappa / gamma)]))
    point, converged, steps = minimise(
        partial(Posterior, likelihood, prior), start, max_iterations, progress
    )
    if not converged:
        advice = "Raise max_iterations, or try a lower alpha or a smaller kappa_spread."
        if math.exp(point[1:].max()) > likelihood.ceiling / 10:
            advice = (
                f"kappa grows without bound near entry {point[1:].argmax()}, as it does where "
                "neighbours are constant or move as one. Mask those entries, or add a little noise."
            )
        warn(f"fit_gmrf did not converge in {steps} steps. {advice}", RuntimeWarning)
    gamma, kappas = math.exp(point[0]), np.exp(point[0] + point[1:])
    return GMRFFit(
        mean, grid, converged, steps, gamma=gamma, kappa=kappas, alpha=alpha, _elements=elements
    )


def _state_nodes(mesh: Mesh, size: int, grid: Grid | None) -> np.ndarray:
    """Which of the mesh's nodes are entries of the state."""
    nodes = len(mesh.points)
    if grid is not None and mesh._grid_shape is not None:
        axes = tuple(count for count in grid.mask.shape if count > 1)
        if axes != mesh._grid_shape and (len(mesh._grid_shape) > 1 or size != nodes):
            raise ValueError(
                f"The mesh must have the shape of a snapshot, {grid.mask.shape}, got a grid of "
                f"shape {mesh._grid_shape}. Use Mesh.grid({axes})."
            )
    if size == nodes:
        return np.ones(nodes, dtype=bool)
    if grid is not None and grid.mask.size == nodes:
        return grid.mask.ravel()
    raise ValueError(
        f"Each snapshot must have one entry for each of the mesh's {nodes} nodes, got {size}. "
        "Snapshots are rows: check the mesh, or transpose them."
    )


def _checked_median(value: Any, size: int) -> np.ndarray:
    median = require_finite(real_array(value, "kappa_median"), "kappa_median")
    if median.shape not in ((), (size,)) or median.min() <= 0:
        raise ValueError(
            f"kappa_median must be a positive number or {size} of them, got shape {median.shape} "
            f"with least value {median.min(initial=math.inf):g}."
        )
    return median


def _damp_lakes(elements: Elements, anomalies: np.ndarray, gamma: float) -> Elements:
    """Add mass to the small pieces that a mask has cut off.

    The mean over a closed piece has variance 1 / (gamma * its mass), whatever kappa is. Left
    alone, a pond would get many times the variance of its data, and lead the basis.
    """
    from scipy.sparse.csgraph import connected_components  # late, to keep `import reducedkf` quick

    _, piece = connected_components(elements.difference.T @ elements.difference, directed=False)
    variances = np.einsum("ij,ij->j", anomalies, anomalies) / (len(anomalies) - 1)
    floor = 1e-6 * variances.mean()
    held = gamma * np.bincount(piece, elements.mass * np.maximum(variances, floor))
    factors = np.maximum(1 / held, 1.0)
    factors[np.bincount(piece).argmax()] = 1.0
    mass = elements.mass * factors[piece]
    return Elements(elements.points, mass, elements.edges, elements.conductance)
