"""Whole runs whose steps do not depend on d: a small filter takes them in a large one's place.

It is an ordinary filter, on the problem of `core/small_problem.py`. So gaps, the gate, fading and
the warnings need no code here.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import ConfinedProjection
from reducedkf.core.propagate import Product
from reducedkf.core.small_problem import (
    SmallProblem,
    around_centre,
    around_forecast,
    keeps_subspace,
)
from reducedkf.filters.engines import ReducedEngine
from reducedkf.filters.runs.forward import FilteredRun
from reducedkf.labelled.alignment import axis_names
from reducedkf.linalg.factor import row_blocks
from reducedkf.linalg.projected import ProjectedCovariance
from reducedkf.linalg.sequence import MatrixSequence
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import PerStep, ReadingsLike

if TYPE_CHECKING:
    from reducedkf.filters.kalman import ReducedKalmanFilter

# With fewer steps, or fewer entries in the basis, setting up costs more than it saves.
_FEWEST_STEPS = 32
_FEWEST_ENTRIES = 2**16
# d must be this many times r and m, since the small filter's own step takes O(m r + r^3).
_SHRINKAGE = 4


class Miniature:
    """A `small` filter that starts in the state of `kf`, which is left alone until `hand_back`.

    `H` is what the sensors make of the basis and of the problem's extras.
    """

    def __init__(self, kf: "ReducedKalmanFilter", problem: SmallProblem, H: np.ndarray) -> None:
        self._kf, self._basis = kf, kf._engine.basis
        self._expand = partial(_expand, self._basis.vectors, problem.extras)
        subspace = Subspace(np.eye(len(problem.x), kf.subspace.rank), problem.centre)
        engine = ReducedEngine(subspace, problem.projection, kf.center)
        shown = engine.display.show(Gaussian(problem.x, engine.basis, kf._as_gaussian().root))
        unseen = len(problem.x) - H.shape[1]
        F, H = problem.F, np.pad(H, [(0, 0), (0, unseen)])
        if problem.centre is None:  # in this form they take the short cut of `repeated_step`
            F, H = sparse.csr_matrix(F), sparse.csr_matrix(H)
        # The small filter is a shallow copy of the large one, but for what has the state's size.
        start = vars(kf) | {"x": problem.x, "P": shown.P, "F": F, "Q": problem.Q, "H": H}
        start.update(dim_x=subspace.dim, _engine=engine, _last_shown=shown, _P_origin=None)
        # The watchdog judges the large states, against the large `subspace`.
        start.update(_watchdog=kf._informed_watchdog(), _default_x=None)
        start.update(_enlarge=partial(_LargeState, self._expand))
        start.pop("batch_filter", None)  # a user's wrapper would lead back to the large filter
        self.small, self._start = object.__new__(type(kf)), start
        vars(self.small).update(start)

    def batch_filter(
        self, zs: Iterable[ReadingsLike], Rs: PerStep, update_first: bool, progress: bool
    ) -> FilteredRun:
        """The large filter's `batch_filter`."""
        kf, small = self._kf, self.small
        run = small.batch_filter(zs, Rs=Rs, update_first=update_first, progress=progress)
        small_means, small_covariances, small_predicted, small_predicted_covariances = run
        count = len(small_means)
        if not count:  # the length of `zs` was only a hint
            return type(kf).batch_filter(kf, [])
        kf._engine.display.require_room_for_run(count, kf.dim_x, histories=2)
        means, predicted = self._expand(small_means), self._expand(small_predicted)
        covariances = self._lift_all(small_covariances)
        predicted_covariances = self._lift_all(small_predicted_covariances)
        last_run = replace(small._last_run, last_mean=means[-1].copy())
        x = predicted[-1] if update_first else means[-1]
        self._commit_estimate(x, {"prior": predicted[-1], "post": means[-1]}, _last_run=last_run)
        shape = (count, *kf.x.shape)
        return means.reshape(shape), covariances, predicted.reshape(shape), predicted_covariances

    def hand_back(self) -> None:
        """Put the large filter into the state that the small one has reached."""
        small = self.small
        reached = {"prior": small.x_prior, "post": small.x_post}
        # A stage that the small filter never came to still holds the large one's arrays.
        stages = {
            stage: self._expand(x)
            for stage, x in reached.items()
            if x is not getattr(self._kf, f"x_{stage}")
        }
        self._commit_estimate(self._expand(small.x), stages)

    def _commit_estimate(
        self, x: np.ndarray, stages: dict[str, np.ndarray], **others: object
    ) -> None:
        """Give the large filter this x, and the means of its "prior" and "post" `stages`."""
        kf, small, start = self._kf, self.small, self._start
        # All that the steps have set carries over, and then what has the state's size is replaced.
        changed = {name: now for name, now in vars(small).items() if now is not start.get(name)}
        kept = changed.keys() - {"x", "P", "_last_shown"}
        others = {name: changed[name] for name in kept} | others
        if small._update_record.basis is small._engine.basis:
            others["_update_record"] = small._update_record.replace(basis=self._basis)
        for stage, mean in stages.items():
            others[f"x_{stage}"] = kf._like_x(mean.copy())
            others[f"P_{stage}"] = self._lift(getattr(small, f"P_{stage}"))
        shown = kf._engine.display.show(Gaussian(x, self._basis, small.P.root))
        kf._commit_estimate(None, x.copy(), shown, **others)

    def _lift(self, P: ProjectedCovariance) -> ProjectedCovariance:
        return ProjectedCovariance(self._basis, P.root)

    def _lift_all(self, Ps: list[ProjectedCovariance]) -> MatrixSequence:
        return MatrixSequence([self._lift(P) for P in Ps], (self._kf.dim_x,) * 2)


class _LargeState:
    """A state that is expanded only if NumPy asks for it, which few steps do."""

    def __init__(self, expand: Callable[[np.ndarray], np.ndarray], small: np.ndarray) -> None:
        self._expand, self._small = expand, small

    def __array__(self, dtype: object = None, copy: bool | None = None) -> np.ndarray:
        return self._expand(self._small)


def _expand(V: np.ndarray, E: np.ndarray, small: np.ndarray) -> np.ndarray:
    """V a + E t for a small state, or for each row of an array of them."""
    coordinates = small[..., : V.shape[1] + E.shape[1]]
    states = np.empty((*small.shape[:-1], len(V)))
    # By blocks, so that V and E act in one product with no whole copy of V.
    for rows in row_blocks(*V.shape):
        np.matmul(coordinates, np.concatenate([V[rows], E[rows]], axis=1).T, out=states[..., rows])
    return states


def miniature_of(kf: "ReducedKalmanFilter", steps: int) -> Miniature | None:
    """A miniature for this many steps with constant matrices, if there is one and it pays."""
    engine = kf._engine
    if not isinstance(engine, ReducedEngine) or steps < _FEWEST_STEPS:
        return None
    size, rank = engine.basis.vectors.shape
    if size * rank < _FEWEST_ENTRIES or size < _SHRINKAGE * (rank + 2):
        return None
    # The user's own code must see each step, and only steps can show that an operator is linear.
    if {"predict", "update"} & vars(kf).keys():
        return None
    if isinstance(kf.F, LinearOperator) or isinstance(kf.H, LinearOperator):
        return None
    if axis_names(kf.H):  # the small H has no names to match the readings by
        return None
    try:
        with np.errstate(all="ignore"):
            H = engine.observation(kf.H, size)
            if size < _SHRINKAGE * H.shape[0] or (problem := _small_problem(kf, engine)) is None:
                return None
            HV = engine.cache.multiplied(Product(H, engine.basis))
            seen = np.column_stack([HV, H.dot(problem.extras)])
    except (TypeError, ValueError):  # the ordinary loop reports it, at the step that it concerns
        return None
    return Miniature(kf, problem, seen)


def _small_problem(kf: "ReducedKalmanFilter", engine: ReducedEngine) -> SmallProblem | None:
    """The small problem that stands for this filter's, if there is one."""
    x, basis, cache = kf._as_gaussian().mean, engine.basis, engine.cache
    F, projection = engine.transition(kf.F, len(x)), engine.projection(kf.Q, len(x))
    is_fixed = kf.center == "fixed"
    must_keep = not is_fixed
    # The small filter cannot tell at which step the warning of a fallback would be due.
    if isinstance(projection, ConfinedProjection) and not kf._fell_back:
        if projection.noise_leaks:
            return None
        must_keep = True
    if must_keep and not keeps_subspace(F, basis, cache.random_member, x, projection.noise):
        return None
    if is_fixed:
        return around_centre(x, F, basis, engine.subspace.mean, projection, cache.split)
    return around_forecast(x, F, basis, projection.noise, cache.split)
