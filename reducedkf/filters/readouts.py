"""What can be read from any filter, without changing it."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.moving import Experience
from reducedkf.filters.compat.attributes import recorded
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.moving_display import MovingShown
from reducedkf.filters.randomness import generator
from reducedkf.linalg.checks import read_only, whole_number
from reducedkf.pickles import Versioned
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import Seed


class Readouts(Versioned):
    """The part of `Filter` that reports on the state which it keeps."""

    x: Any
    x_prior: Any
    dim_x: int
    dim_z: int
    subspace: Any
    projection: Any
    center: Any
    _engine: Any
    _update_record: Any
    _last_shown: Any

    z = recorded("z", "The latest readings: NaN for a missing sensor, all None for a missing step.")
    y = recorded("y", "The latest residual, z less its prediction; 0 for a missing sensor.")
    K = recorded("K", "The latest Kalman gain, of shape (d, m). None after a local analysis.")
    S = recorded("S", "The covariance of the latest residual, of shape (m, m).")
    SI = recorded("SI", "The inverse of `S`.")

    @property
    def log_likelihood(self) -> float:
        """The log density of the latest readings, given all earlier ones; 0 if there were none."""
        return self._update_record.score[0]

    @property
    def likelihood(self) -> float:
        """The exponential of `log_likelihood`, kept above zero so that it can serve as a weight."""
        return max(math.exp(min(self.log_likelihood, 709.0)), sys.float_info.min)

    @property
    def mahalanobis(self) -> float:
        """How many standard deviations the latest readings lay from their prediction."""
        return self._update_record.score[1]

    @property
    def gated_sensors(self) -> np.ndarray:
        """An (m,) mask of the readings that `gate` left out of the latest update."""
        mask = np.zeros(np.size(self._update_record.z), dtype=bool)
        mask[list(self._update_record.gated)] = True
        return mask

    @property
    def coordinates(self) -> np.ndarray | None:
        """The estimate in the columns of a fixed subspace's basis, of shape (r,); or else None.

        The centre is `x_prior`, or with `center="fixed"` the subspace's mean, in::

            x = centre + subspace.basis @ coordinates
        """
        if not isinstance(self._engine.subspace, Subspace):
            return None
        centre = self.subspace.mean if self.center == "fixed" else np.ravel(self.x_prior)
        state = self._as_gaussian()
        return state.basis.in_given_block(state.basis.coordinates(state.mean - centre))

    @property
    def coordinate_covariance(self) -> np.ndarray | None:
        """The (r, r) covariance of `coordinates`, for a fixed subspace; or else None.

        It gives the covariance of the state as::

            P = subspace.basis @ coordinate_covariance @ subspace.basis.T
        """
        if not isinstance(self._engine.subspace, Subspace):
            return None
        state = self._as_gaussian()
        root = state.basis.in_given_block(state.root)
        return read_only(root.dot(root.T))

    @property
    def rescue_factor(self) -> float:
        """What the latest `predict` multiplied Q by, to rescue a filter with a moving subspace.

        It is mostly 1. If it stays above that, Q, R or the rank is too small.
        """
        return self._moving_experience().rescue.factor

    @property
    def regression_reach(self) -> float | None:
        """How far apart entries could act on each other in the latest `predict`, or None.

        An ensemble filter with a moving subspace infers the model's action within this distance. It
        is the subspace's `reach`, or else the one that the filter chose.
        """
        return self._moving_experience().reach

    def std(self) -> np.ndarray:
        """The standard deviation of each entry of x. Nothing d x d is built.

        Returns
        -------
        array of x's shape
            The roots of P's diagonal. They leave out any error outside the subspace.
        """
        _, shown = self._checked_state()
        return self._like_x(np.sqrt(np.maximum(shown.P.diagonal(), 0.0)))

    def sample(self, n: int = 1, *, rng: Seed = None) -> np.ndarray:
        """Draw states from the Gaussian with the mean x and the covariance P.

        Parameters
        ----------
        n : int
            The number of draws.
        rng : seed or numpy.random.Generator, optional
            The source of the random numbers. By default, `np.random.seed` decides.

        Returns
        -------
        (n, d) array
            One state a row.
        """
        state = self._to_sample()
        root = state.root
        weights = generator(rng).standard_normal((whole_number(n, "n", 0), root.shape[1]))
        return state.mean + state.basis.expand(root.dot(weights.T)).T

    def smoothed(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """An earlier state, given all readings so far. It needs a `MovingSubspace` with a `lag`.

        Parameters
        ----------
        steps : int
            How many calls of `predict` ago, from 0 to the lag.

        Returns
        -------
        mean, std : arrays of x's shape
            The estimate, and the standard deviation of each entry.
        """
        steps, subspace = whole_number(steps, "steps", 0), self._engine.subspace
        if not isinstance(subspace, MovingSubspace) or steps > subspace.lag:
            raise ValueError(
                f"smoothed({steps}) needs a filter with subspace=MovingSubspace(..., lag={steps}) "
                "or a longer lag. For a whole run there is rts_smoother."
            )
        state = self._engine.estimate(*self._checked_state())
        if not steps:
            return self._like_x(state.mean.copy()), self.std()
        known = state.experience.earlier
        if steps > len(known):
            raise ValueError(
                f"steps must be at most {len(known)}, the calls of predict since P was set, got "
                f"{steps}."
            )
        earlier = known[steps - 1]
        deviations = np.sqrt(earlier.variances(state.root))
        return self._like_x(earlier.mean.copy()), self._like_x(deviations)

    def __repr__(self) -> str:
        options = f"dim_x={self.dim_x}, dim_z={self.dim_z}"
        if isinstance(self._engine.subspace, MovingSubspace):
            options += f", subspace={self.subspace!r}"
        elif self._engine.subspace is not None:
            options += f", rank={self.subspace.rank}"
            options += f", projection={self.projection!r}, center={self.center!r}"
        x = np.array2string(np.ravel(self.x), precision=4, threshold=8, edgeitems=3)
        return f"{type(self).__name__}({options})\n  x = {x}"

    def _to_sample(self) -> Gaussian:
        """x and all of P, even any part that lies outside the engine's basis."""
        return self._as_gaussian()

    def _moving_experience(self) -> Experience:
        shown = self._last_shown
        return shown.experience if isinstance(shown, MovingShown) else Experience()

    # What `Filter` supplies.

    def _checked_state(self) -> tuple[np.ndarray, Shown]:
        raise NotImplementedError

    def _as_gaussian(self) -> Gaussian:
        raise NotImplementedError

    def _like_x(self, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError
