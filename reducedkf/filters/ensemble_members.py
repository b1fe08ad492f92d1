"""An ensemble filter's members, and the options that say how they are drawn."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.taper import GaspariCohn
from reducedkf.filters import randomness
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.members import (
    FullMembers,
    Members,
    ProbingMembers,
    Settings,
    SubspaceMembers,
)
from reducedkf.filters.inputs import read_state
from reducedkf.filters.moving_engine import MovingEngine
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.filters.snapshot import Plain, undone_on_failure
from reducedkf.linalg.checks import is_number, require_choice, whole_number
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.typing import CovarianceLike, Sampling


class Ensemble(NonlinearFilter):
    """The part of `ReducedEnKF` that keeps the members."""

    N: int
    sampling: Sampling
    taper: GaspariCohn | None
    inflation: float
    rng: randomness.Source
    _members: Members

    def initialize(self, x: ArrayLike, P: CovarianceLike) -> None:
        """Start again, with new members.

        Parameters
        ----------
        x : (d,) array
            The mean to draw them around.
        P : number, vector of variances, array, sparse matrix or structured covariance
            Their covariance.
        """
        with undone_on_failure(self):
            if self._engine.subspace is None:
                self.dim_x = len(read_state(x, self.dim_x)[0])
            self.x = x if isinstance(x, np.ndarray) else np.array(x, dtype=float)
            self.P = P
            if isinstance(self._engine, MovingEngine):
                self._last_shown = None  # and with it, what the filter has learnt of the model
            mean, shown = self._checked_state()
            if self._engine.subspace is None:
                self._members = FullMembers.drawn(mean, shown, self._ensemble_settings())
            elif isinstance(self._engine, MovingEngine):
                self._members = ProbingMembers.drawn(self._ensemble_settings())
            else:
                self._members = SubspaceMembers.drawn(self._ensemble_settings())
            self._last_shown = shown
            self.x_prior, self.P_prior = self._like_x(mean).copy(), shown.P.copy()
            self.x_post, self.P_post = self.x_prior.copy(), shown.P.copy()

    @property
    def sigmas(self) -> np.ndarray:
        """The (N, d) members that the next `predict` starts from.

        Assigning them sets N, and x and P to their mean and covariance. With a subspace P is
        projected onto it, but the next `predict` runs the members as they were given.

        Assigning x shifts them. Assigning P stretches them if it is a multiple of their covariance
        or if there is a subspace, and otherwise draws new ones. Each step makes a new array.

        With a `MovingSubspace` they are the N + 1 states that will be run, and are read-only.
        Assigning an ensemble of more members than the rank sets x and P alone.
        """
        with undone_on_failure(self):
            settings = self._ensemble_settings()
            x, shown = self._settled_state(settings)
            sigmas, self._members = self._members.handed_out(x, shown, settings)
        return sigmas

    @sigmas.setter
    def sigmas(self, sigmas: ArrayLike) -> None:
        x, shown, members = self._members.replaced(sigmas, self.dim_x, self._engine)
        self._commit_estimate(None, x, shown, _members=members, N=members.count)

    def _ensemble_settings(self) -> Settings:
        require_choice(self.sampling, "sampling", ("random", "leading"))
        reduced, leading = self._engine.subspace is not None, self.sampling == "leading"
        moving = isinstance(self._engine.subspace, MovingSubspace)
        if leading and not reduced:
            raise ValueError('sampling="leading" needs a subspace, got none. Pass subspace=.')
        if leading and moving:
            raise ValueError(
                'sampling="leading" is for a fixed Subspace, got a MovingSubspace, which is probed '
                "at random. Leave sampling out."
            )
        fixed = reduced and not moving
        if self.taper is not None and (fixed or not isinstance(self.taper, GaspariCohn)):
            raise ValueError(
                "taper must be a GaspariCohn(points, sensors, cutoff), for a filter with a "
                f"MovingSubspace or none, got {self.taper!r}"
                + (" beside a subspace that is fixed, which takes its place." if fixed else ".")
            )
        if not is_number(self.inflation) or not 0 < self.inflation < math.inf:
            raise ValueError(f"inflation must be a positive number, got {self.inflation!r}.")
        if moving:
            count = whole_number(self.N, "With a MovingSubspace, N", 1)
        else:
            count = whole_number(self.N, *(("N", 0) if reduced else ("With no subspace, N", 2)))
        self.rng = randomness.as_source(self.rng)
        return Settings(self._engine, count, leading, float(self.inflation), self.rng)

    def _settled_state(self, settings: Settings | None = None) -> tuple[np.ndarray, Shown]:
        given, last = self._checked_state()
        settings = settings or self._ensemble_settings()
        x, shown, self._members = self._members.reconcile(given, last, settings)
        if shown is not last or x is not given:
            self._commit_estimate(None, x, shown)
        return x, shown

    def _random_position(self) -> Plain:
        self.rng = randomness.as_source(self.rng)
        return randomness.describe(self.rng)

    def _resume_random(self, position: Plain) -> None:
        self.rng = randomness.resumed(self.rng, position)
