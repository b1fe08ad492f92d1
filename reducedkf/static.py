"""Static inverse problems: one set of readings, and the subspace as the prior."""

from functools import partial
from typing import Any

import numpy as np

from reducedkf.callbacks.measurement import Measurement
from reducedkf.core.analysis import Analysis, Sensors, analyse
from reducedkf.core.mcmc import Chain, sample_chain
from reducedkf.core.posterior import find_mode
from reducedkf.filters.inputs import read_readings
from reducedkf.filters.randomness import generator
from reducedkf.filters.spaces import Space, choose_space
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.operators import is_matrix
from reducedkf.subspace.subspace import Subspace
from reducedkf.warn import warn


class StaticSolution:
    """A Gaussian posterior: exact for a linear forward map, else the Laplace approximation.

    Attributes
    ----------
    mean : (d,) array
    covariance : (d, d) matrix
        Below full rank, a light object like a reduced filter's P.
    coordinates, coordinate_covariance : (r,) and (r, r) arrays
        The same in the basis: ``mean = subspace.mean + subspace.basis @ coordinates``.
    log_likelihood : float
        The log density of the readings under the prior.
    converged : bool
    """

    def __init__(
        self, subspace: Subspace, space: Space, problem: Any, analysis: Analysis, converged: bool
    ) -> None:
        self.mean, belief, innovation = space.conclude(subspace.mean, analysis)
        self.covariance = belief.P
        self.coordinates = space.frame.in_given_block(analysis.mean)
        root = space.frame.in_given_block(analysis.root)
        self.coordinate_covariance = root.dot(root.T)
        self.log_likelihood = innovation.log_likelihood()
        self.converged = converged
        self._subspace, self._problem = subspace, problem

    def std(self) -> np.ndarray:
        """The (d,) standard deviations."""
        return np.sqrt(self.covariance.diagonal())

    def sample_posterior(self, n: int = 2000, *, rng: Any = None, progress: bool = False) -> Chain:
        """`n` MCMC draws from the exact posterior, Gaussian or not."""
        subspace = self._subspace
        return sample_chain(self._problem(), subspace.mean, subspace, n, generator(rng), progress)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<StaticSolution of {len(self.mean)} entries, rank {self._subspace.rank}, {state}>"


def solve_static(
    subspace: Subspace, forward: Any, y: Any, R: Any = 1.0, *, iterations: int = 100
) -> StaticSolution:
    """The posterior of x, given y = forward(x) + N(0, R) and x ~ N(subspace.mean, basis basis').

    Parameters
    ----------
    subspace : Subspace
        The prior. Here, unlike in the filters, the scale of the basis matters.
    forward : matrix, ObservationOperator or function of one state
        An array, a sparse matrix or a LinearOperator is solved exactly; anything else by
        Gauss-Newton with a line search, from the prior's mean.
    y : (m,) array
        A reading that is None, NaN or masked is left out.
    R : number, vector of variances, array, sparse matrix or structured covariance
    iterations : int
        The most Gauss-Newton steps. If they do not suffice, a warning says so.

    Examples
    --------
    >>> prior = Subspace([[1.0], [2.0]])
    >>> solve_static(prior, [[1.0, 0.0]], [3.0], R=0.5).mean.round(6)
    array([2., 4.])
    """
    if not isinstance(subspace, Subspace):
        raise TypeError(f"subspace must be a Subspace, got {type(subspace).__name__}.")
    iterations = whole_number(iterations, "iterations", 1)
    z, observed = read_readings(y, "y")
    if observed is not None and not len(observed):
        raise ValueError("y must hold at least one reading, got none that is not missing.")
    space = choose_space(subspace.dim, subspace, "precision", "forecast")
    prior = space.publish(space.frame.change)
    measurement = Measurement(z, observed, forward, "forward")
    problem = partial(
        measurement.posterior, space, subspace.mean, prior, space.noise(R, len(z), None)
    )
    if is_matrix(forward):
        residual, HV = measurement.linearise(space, subspace.mean, prior)
        sensors = Sensors(measurement.seen(HV), space.noise(R, len(z), observed))
        analysis = analyse(prior.root, sensors, measurement.seen(residual))
        return StaticSolution(subspace, space, problem, analysis, True)
    mode = find_mode(problem(), iterations)
    if not mode.converged:
        warn(
            f"Gauss-Newton stopped short of the mode after {mode.iterations} steps. Raise "
            "`iterations`, and check that `forward` is smooth and any `tangent` of it is right.",
            RuntimeWarning,
        )
    return StaticSolution(subspace, space, problem, mode.analysis, mode.converged)
