"""The state that all three filters keep, and what can be read from it."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from reducedkf.core.analysis import Inverse
from reducedkf.filters import checkpoint
from reducedkf.filters.compat.attributes import (
    ConstructorOnly,
    CovarianceAttribute,
    Identity,
    Origin,
    recorded,
)
from reducedkf.filters.compat.record import Readings
from reducedkf.filters.inputs import read_state, wrong_state
from reducedkf.filters.randomness import generator
from reducedkf.filters.spaces import Belief, Motion, choose_space
from reducedkf.filters.watchdog import Watchdog
from reducedkf.linalg.checks import whole_number
from reducedkf.subspace.subspace import Subspace

Shape = tuple[int, ...]


class Filter:
    """The base of the three filters.

    A step reads and checks the attributes, computes new values, and only then binds them. So edits
    between steps always count, and a step that fails changes nothing.
    """

    P: Any = CovarianceAttribute()
    subspace: Any = ConstructorOnly()
    projection: Any = ConstructorOnly()
    center: Any = ConstructorOnly()
    _I = Identity()
    _origin: Origin | None = None
    _no_control: Any = None
    # While this is a list, each update adds its record to it.
    _journal: list[Readings] | None = None

    z = recorded("z", "The latest readings: NaN for a missing sensor, all None for a missing step.")
    y = recorded("y", "The latest residual, z less its prediction; 0 for a missing sensor.")
    K = recorded("K", "The latest Kalman gain, of shape (d, m).")
    S = recorded("S", "The covariance of the latest residual, of shape (m, m).")
    SI = recorded("SI", "The inverse of `S`.")

    def __init__(
        self, dim_x: int, dim_z: int, subspace: Subspace | None, projection: str, center: str
    ) -> None:
        d = self.dim_x = whole_number(dim_x, "dim_x", 1)
        m = self.dim_z = whole_number(dim_z, "dim_z", 1)
        space = self._space = choose_space(d, subspace, projection, center)
        self.__dict__.update(subspace=subspace, projection=projection, center=center)
        self._subspace, self._first_dim_z = subspace, m
        rank = d if subspace is None else subspace.rank

        self.Q: Any = space.default((d, d), 1.0)
        self.R: Any = space.default((m, m), 1.0)
        self.inv: Inverse = np.linalg.inv
        self.x: Any = np.zeros((d, 1))
        self.P = space.default((d, d), 1.0)
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()
        self.x_post, self.P_post = self.x.copy(), self.P.copy()
        self._belief: Belief | None = None
        self._readings = Readings.blank(space, rank, m)
        self._watchdog = Watchdog() if rank < d else None
        self._last_run: Any = None

    @property
    def log_likelihood(self) -> float:
        """The log density of the latest readings, given all earlier ones; 0 if there were none."""
        return self._readings.score[0]

    @property
    def likelihood(self) -> float:
        """exp(`log_likelihood`), kept above zero so that it can serve as a weight."""
        return max(math.exp(min(self.log_likelihood, 709.0)), sys.float_info.min)

    @property
    def mahalanobis(self) -> float:
        """How many standard deviations the latest readings lay from their prediction."""
        return self._readings.score[1]

    @property
    def coordinates(self) -> np.ndarray | None:
        """The paper's alpha, of shape (r,): x = centre + subspace.basis @ coordinates.

        The centre is `x_prior`, or `subspace.mean` with ``center="fixed"``. None with no subspace.
        """
        if self._subspace is None:
            return None
        centre = self._subspace.mean if self.center == "fixed" else np.ravel(self.x_prior)
        frame = self._space.frame
        return frame.in_given_block(frame.coordinates(self._current()[0] - centre))

    @property
    def coordinate_covariance(self) -> np.ndarray | None:
        """The paper's Psi, of shape (r, r): P = basis @ Psi @ basis.T. None with no subspace."""
        if self._subspace is None:
            return None
        root = self._space.frame.in_given_block(self._current()[2].root)
        covariance = root.dot(root.T)
        covariance.flags.writeable = False
        return covariance

    def std(self) -> np.ndarray:
        """The standard deviation of each entry of x, in x's shape. Nothing d x d is built."""
        _, shape, belief = self._current()
        return np.sqrt(np.maximum(belief.P.diagonal(), 0.0)).reshape(shape)

    def sample(self, n: int = 1, *, rng: Any = None) -> np.ndarray:
        """`n` draws from N(x, P), as (n, d) rows. `rng` is a seed or a Generator."""
        x, _, belief = self._current()
        root = self._space.root(belief)
        weights = generator(rng).standard_normal((whole_number(n, "n", 0), root.shape[1]))
        return x + self._space.frame.expand(root.dot(weights.T)).T

    def save_checkpoint(self, path: str | os.PathLike[str], *, extra: Any = None) -> None:
        """Write the filter's state to `path`, atomically.

        `extra` is anything that JSON can hold, such as the step number; `load_checkpoint` returns
        it. The matrices, the models and the subspace are not saved: the program builds them.
        """
        with self._atomic(keep=False):
            checkpoint.save(self, path, extra)

    def load_checkpoint(self, path: str | os.PathLike[str]) -> Any:
        """Continue from a checkpoint of a filter built like this one, and return its `extra`."""
        with self._atomic():
            return checkpoint.load(self, path)

    def __repr__(self) -> str:
        options = f"dim_x={self.dim_x}, dim_z={self.dim_z}"
        if self._subspace is not None:
            options += f", rank={self._subspace.rank}"
            options += f", projection={self.projection!r}, center={self.center!r}"
        x = np.array2string(np.ravel(self.x), precision=4, threshold=8, edgeitems=3)
        return f"{type(self).__name__}({options})\n  x = {x}"

    def _current(self) -> tuple[np.ndarray, Shape, Belief]:
        """The checked state: x (flat, not to be written to), x's shape, and the belief."""
        if self._origin is not None:
            if self._origin.P is not self.P:
                self._origin = None
            elif self._origin.edited():
                self.P = self._origin.value
        x, shape = read_state(self.x, self.dim_x)
        size = len(x)
        # A state may be resized without dim_x, but then P has to agree.
        if size != self.dim_x and np.shape(self.P) != (size, size):
            raise wrong_state(shape, self.dim_x)
        return x, shape, self._space.read(self.P, self._belief, size)

    def _inverse(self) -> Inverse | None:
        """The user's own `inv`, if there is one."""
        return None if self.inv is np.linalg.inv else self.inv

    def _motion(self, x: np.ndarray, belief: Belief, u: Any) -> Motion:
        """How the dynamics move a state and its covariance's root, for the smoother."""
        raise NotImplementedError

    def _bind(self, x: np.ndarray, shape: Shape, belief: Belief) -> None:
        self.x, self.__dict__["P"], self._belief = x.reshape(shape), belief.P, belief

    def _bind_prior(self, x: np.ndarray, shape: Shape, belief: Belief) -> None:
        x, P = x.reshape(shape), belief.P
        self.x_prior, self.P_prior = x.copy(), P.copy()
        self.x, self.__dict__["P"], self._belief = x, P, belief

    def _bind_posterior(
        self, x: np.ndarray, shape: Shape, belief: Belief, readings: Readings
    ) -> None:
        if self._watchdog is not None and readings.innovation is not self._readings.innovation:
            new = readings.innovation
            surprise = new.squared_distance() / len(new.y)
            self._watchdog = self._watchdog.after(surprise, new.response())
        x, P = x.reshape(shape), belief.P
        self.x_post, self.P_post = x.copy(), P.copy()
        self.x, self.__dict__["P"], self._belief, self._readings = x, P, belief, readings
        if self._journal is not None:
            self._journal.append(readings)

    def _skip_update(self, count: int = 0) -> None:
        """Record a step at which none of `count` sensors reported."""
        x, shape, belief = self._current()
        self.x_post, self.P_post = x.reshape(shape).copy(), belief.P.copy()
        self._readings = self._readings.skipped(count if count > 1 else self.dim_z)

    def _restorers(self) -> list[Callable[[], Any]]:
        """Calls that put back what a step may change in place, as it is now."""
        return []

    @contextmanager
    def _atomic(self, keep: bool = True) -> Iterator[None]:
        """Undo every change made inside the block if it fails, or always unless `keep`."""
        restorers = self._restorers()
        before, done = dict(self.__dict__), False
        try:
            yield
            done = True
        finally:
            if not (done and keep):
                self.__dict__.clear()
                self.__dict__.update(before)
                for restore in restorers:
                    restore()
