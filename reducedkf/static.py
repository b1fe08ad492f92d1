"""Static inverse problems: one set of readings, and the subspace as the prior."""

from __future__ import annotations

import numpy as np

from reducedkf.callbacks.measurement import Measurement, mended_at_gaps
from reducedkf.core.algorithms import extended_analysis
from reducedkf.core.analysis import update
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.filters.engines import ReducedEngine
from reducedkf.filters.inputs import none_present, read_readings
from reducedkf.filters.randomness import generator
from reducedkf.labelled.alignment import align_sensors
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.operators import is_matrix
from reducedkf.mcmc import Chain, sample_chain
from reducedkf.pickles import Versioned
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import CovarianceLike, ObservationLike, ReadingsLike, Seed
from reducedkf.warn import warn


class StaticProblem(Versioned):
    """A prior and the readings of its `forward` map. A call gives their exact posterior."""

    def __init__(
        self, subspace: Subspace, forward: ObservationLike, z: np.ndarray, R: Covariance
    ) -> None:
        self.forward, self.z, self.R = forward, z, R
        self.engine = ReducedEngine(subspace, "precision", "forecast")

    def prior(self) -> Gaussian:
        # The subspace's columns are V @ change, and their outer products are the prior.
        basis = self.engine.basis
        return Gaussian(self.engine.subspace.mean, basis, basis.change)

    def measurement(self) -> Measurement:
        return Measurement(*read_readings(self.z), self.R, self.engine, self.forward, "forward")

    def __call__(self) -> Posterior:
        return Posterior(self.prior(), self.measurement())


class StaticSolution(Versioned):
    """What :func:`solve_static` finds: a Gaussian estimate of the state.

    It is exact for a linear forward map. Otherwise it is centred on the most probable state, with
    the covariance that the map's derivative gives there.

    Attributes
    ----------
    mean : (d,) array
        The estimate.
    covariance : (d, d) matrix
        Its covariance. Below full rank, a light matrix like a reduced filter's P.
    coordinates, coordinate_covariance : (r,) and (r, r) arrays
        The same in the basis: `mean = subspace.mean + subspace.basis @ coordinates`.
    log_likelihood : float
        The log density of the readings under the prior.
    converged : bool
        Whether the search reached the most probable state. Always so for a matrix.
    """

    def __init__(
        self, problem: StaticProblem, posterior: Gaussian, innovation: Innovation, converged: bool
    ) -> None:
        subspace, basis = problem.engine.subspace, posterior.basis
        self.mean = posterior.mean
        self.covariance = problem.engine.display.show(posterior).P
        self.coordinates = basis.in_given_block(basis.coordinates(posterior.mean - subspace.mean))
        root = basis.in_given_block(posterior.root)
        self.coordinate_covariance = root.dot(root.T)
        self.log_likelihood = innovation.log_likelihood()
        self.converged = converged
        self._subspace, self._problem = subspace, problem

    def std(self) -> np.ndarray:
        """The standard deviation of each entry.

        Returns
        -------
        (d,) array
            The roots of the covariance's diagonal.
        """
        return np.sqrt(self.covariance.diagonal())

    def sample_posterior(self, n: int = 2000, *, rng: Seed = None, progress: bool = False) -> Chain:
        """Draw states by MCMC from the exact posterior, Gaussian or not.

        Parameters
        ----------
        n : int
            The number of draws.
        rng : seed or numpy.random.Generator, optional
            The source of the random numbers. By default, `np.random.seed` decides.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Chain
            The draws. Judge them by their `effective_sample_size`.
        """
        return sample_chain(self._problem(), self._subspace.basis, n, generator(rng), progress)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<StaticSolution of {len(self.mean)} entries, rank {self._subspace.rank}, {state}>"


def solve_static(
    subspace: Subspace,
    forward: ObservationLike,
    y: ReadingsLike,
    R: CovarianceLike = 1.0,
    *,
    iterations: int = 100,
) -> StaticSolution:
    """Estimate one state from one set of readings, with the subspace as the prior.

    For independent standard normal numbers w, the state x and the readings y follow::

        x = subspace.mean + subspace.basis @ w
        y = forward(x) + noise of covariance R

    Parameters
    ----------
    subspace : Subspace
        The prior. Here, unlike in the filters, the scale of the basis matters. One from
        snapshots or from a covariance has the right scale.
    forward : matrix, ObservationOperator or function of one state
        The sensors. An array, a sparse matrix or a LinearOperator is solved exactly; anything else
        by Gauss-Newton with a line search, from the prior's mean.
    y : (m,) array
        The readings. One that is None, NaN or masked is left out.
    R : number, vector of variances, array, sparse matrix or structured covariance
        The readings' noise.
    iterations : int
        The most Gauss-Newton steps. If they do not suffice, a warning says so.

    Returns
    -------
    StaticSolution
        The estimate, with its covariance.

    Examples
    --------
    >>> prior = Subspace([[1.0], [2.0]])
    >>> solve_static(prior, [[1.0, 0.0]], [3.0], R=0.5).mean.round(6)
    array([2., 4.])
    """
    if not isinstance(subspace, Subspace):
        raise TypeError(f"subspace must be a Subspace, got {type(subspace).__name__}.")
    iterations = whole_number(iterations, "iterations", 1)
    y, R = align_sensors(y, forward, R)
    z, present = read_readings(y, "y")
    if none_present(present):
        raise ValueError("y must hold at least one reading, got none that is not missing.")
    R = mended_at_gaps(R, present, len(z), noise=True)
    problem = StaticProblem(subspace, forward, z, as_covariance(R, len(z), "R"))
    if is_matrix(forward):
        posterior, innovation = extended_analysis(problem.prior(), problem.measurement(), update)
        return StaticSolution(problem, posterior, innovation, True)
    mode = find_mode(problem(), iterations)
    if not mode.converged:
        warn(
            f"Gauss-Newton stopped short of the mode after {mode.iterations} steps. Raise "
            "`iterations`, and check that `forward` is smooth and any `tangent` of it is right.",
            RuntimeWarning,
        )
    return StaticSolution(problem, mode.estimate, mode.innovation, mode.converged)
