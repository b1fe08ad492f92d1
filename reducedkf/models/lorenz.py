"""Lorenz's model II: smooth waves on a ring."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import positive_number, real_array, require_finite, whole_number
from reducedkf.models.base import BatchedModel
from reducedkf.models.lorenz_numpy import Ring
from reducedkf.typing import Backend, Seed


class Lorenz2(BatchedModel):
    """Model II of Lorenz (2005): chaotic waves on a ring, which are smoother as K grows.

    It is a `Model` with an exact tangent, and steps many states at once. It holds only constants,
    so it can be pickled, copied and shared between threads.

    With <.> the running mean over K neighbours and W = <X>, Lorenz's double sum is::

        dX[n]/dt = <W[n - K] X[n + K]> - W[n - 2K] W[n - K] - X[n] + F[n]

    so the cost does not grow with K. For even K the mean spans K + 1 points, the outer two halved.

    Parameters
    ----------
    dim : int
        The number of variables on the ring.
    K : int
        The smoothing width, odd or even, and below `dim`. K = 1 is the Lorenz 96 model.
    forcing : float or (dim,) array
        F, for all variables or for each. Change it to give a filter a wrong model.
    dt : float
        The length of one fourth-order Runge-Kutta step.
    substeps : int
        The number of those in one call of `step`.
    backend : {"auto", "numpy", "numba"}
        "auto" takes the compiled kernels if Numba is installed. NUMBA_DISABLE_JIT=1 means NumPy.

    Attributes
    ----------
    dim : int
        The number d of variables.
    K : int
        The smoothing width.
    forcing : (d,) array
        F for each variable.
    points : (d,) array
        The variables' positions, for a taper, a kernel or a moving subspace.
    period : float
        The length of the ring, to go with `points`.
    backend : {"numpy", "numba"}
        The kernels in use.

    Examples
    --------
    >>> model = Lorenz2(dim=240, K=33, forcing=14)
    >>> model.step(np.zeros((3, 240))).shape
    (3, 240)
    """

    _kernel_prefix = "lorenz"

    def __init__(
        self,
        dim: int = 240,
        K: int = 33,
        forcing: ArrayLike = 14,
        *,
        dt: float = 0.025,
        substeps: int = 2,
        backend: Backend = "auto",
    ) -> None:
        dim, K = whole_number(dim, "dim", 1), whole_number(K, "K", 1)
        if dim <= K:
            raise ValueError(f"K must be below dim, got K={K} and dim={dim}. Pass a smaller K.")
        forcing = require_finite(real_array(forcing, "forcing"), "forcing")
        if forcing.shape not in ((), (dim,)):
            raise ValueError(f"forcing must be a number or of shape ({dim},), got {forcing.shape}.")
        dt, substeps = positive_number(dt, "dt"), whole_number(substeps, "substeps", 1)
        super().__init__(dim, Ring(K, np.full(dim, forcing), dt, substeps), backend)

    @property
    def K(self) -> int:
        """The smoothing width."""
        return self._setup.width

    @property
    def forcing(self) -> np.ndarray:
        """The (d,) forcing, read-only."""
        return np.broadcast_to(self._setup.forcing, self.dim)

    @property
    def points(self) -> np.ndarray:
        """The (d,) positions on the ring: 0, 1, ..., d - 1."""
        return np.arange(float(self.dim))

    @property
    def period(self) -> float:
        """The length of the ring, in the units of `points`."""
        return float(self.dim)

    def initial_state(self, rng: Seed = None) -> np.ndarray:
        """A random state, which a few hundred steps bring onto the attractor.

        Parameters
        ----------
        rng : seed or numpy.random.Generator, optional
            The source of the random numbers. Without it, each call gives another state.

        Returns
        -------
        (d,) array
            Half the forcing, plus noise of variance 1.
        """
        return self.forcing / 2 + np.random.default_rng(rng).standard_normal(self.dim)

    def __repr__(self) -> str:
        low, high = self.forcing.min(), self.forcing.max()
        forcing = f"{low:g}" if low == high else f"{low:g}..{high:g}"
        return f"Lorenz2(dim={self.dim}, K={self.K}, forcing={forcing})"
