"""Kalman filters for large states, kept inside a low-rank subspace.

Without a subspace, each filter is the textbook one that filterpy has. With one, it is the filter of
Solonen, Cui, Hakkarainen and Marzouk, "On dimension reduction in Gaussian filters".
"""

# This must come first: the kernels import `linalg` and `core`, which refer back to them.
from reducedkf.compiled import is_compiled

# isort: split
from reducedkf.assimilation.assimilate import assimilate
from reducedkf.assimilation.estimate import Estimate
from reducedkf.callbacks.parameters import Parameter
from reducedkf.core.taper import GaspariCohn
from reducedkf.filters.divergence.watchdog import DivergenceWarning
from reducedkf.filters.ensemble import ReducedEnKF
from reducedkf.filters.extended import ReducedEKF
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.filters.unscented import ReducedUKF
from reducedkf.labelled.grid import Grid
from reducedkf.learning.model import FieldModel
from reducedkf.linalg.limit import DenseLimitError, dense_limit, set_dense_limit
from reducedkf.linalg.low_rank import LowRankPlusDiagonal
from reducedkf.linalg.sequence import MatrixSequence
from reducedkf.mcmc import Chain
from reducedkf.protocols import Model, ObservationOperator
from reducedkf.static import StaticSolution, solve_static
from reducedkf.subspace.gmrf.fit import GMRFFit, fit_gmrf
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.subspace.kernel.fit import KernelFit, fit_kernel
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.tuning.diagnostics import Diagnosis, Innovations, diagnose
from reducedkf.tuning.tuner import Trial, Tuning, tune

# isort: split
from reducedkf import legacy as _legacy  # noqa: F401 (it comes last, and lets old pickles load)

__version__ = "0.2.0"

__all__ = [
    "Chain",
    "DenseLimitError",
    "Diagnosis",
    "DivergenceWarning",
    "Estimate",
    "FieldModel",
    "GMRFFit",
    "GaspariCohn",
    "Grid",
    "Innovations",
    "KernelFit",
    "LowRankPlusDiagonal",
    "MatrixSequence",
    "Mesh",
    "Model",
    "MovingSubspace",
    "ObservationOperator",
    "Parameter",
    "ReducedEKF",
    "ReducedEnKF",
    "ReducedKalmanFilter",
    "ReducedUKF",
    "StaticSolution",
    "Subspace",
    "Trial",
    "Tuning",
    "assimilate",
    "dense_limit",
    "diagnose",
    "fit_gmrf",
    "fit_kernel",
    "is_compiled",
    "set_dense_limit",
    "solve_static",
    "tune",
]
