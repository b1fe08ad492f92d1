"""The members of an ensemble filter: a plain ensemble, or draws inside a subspace.

Each is an immutable snapshot. `reconcile` returns the one that goes with the filter's present x,
P and N, and so carries edits of those into the members, or edits of the members into those.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reducedkf.callbacks.maps import StateMap
from reducedkf.core.ensemble import anomalies, principal_axes
from reducedkf.filters.randomness import Source, generator
from reducedkf.filters.spaces import Belief, Space
from reducedkf.filters.spaces.full import FullSpace
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.factor import lower_root, squared_norm
from reducedkf.linalg.memo import fingerprint

Estimate = tuple[np.ndarray, Belief, "Members"]


@dataclass(frozen=True)
class Settings:
    """The filter's checked options for one call."""

    space: Any
    count: int
    leading: bool
    inflation: float
    source: Source

    @cached_property
    def generator(self) -> np.random.Generator:
        """Made on first use, since making it may take numbers from NumPy's global state."""
        return generator(self.source)


class Members(ABC):
    """What `ReducedEnKF` needs of its ensemble."""

    @abstractmethod
    def reconcile(self, x: np.ndarray, belief: Belief, settings: Settings) -> Estimate:
        """The estimate and members after whatever the user has edited."""

    @abstractmethod
    def shown(self, x: np.ndarray, belief: Belief, settings: Settings) -> tuple[Any, "Members"]:
        """The (N, d) array for `kf.sigmas`, and the members that watch it for edits."""

    @abstractmethod
    def replaced(self, sigmas: Any, size: int, space: Space) -> Estimate:
        """The estimate and members after an assignment to `kf.sigmas`."""

    @abstractmethod
    def predict(
        self, x: np.ndarray, belief: Belief, model: StateMap, Q: Any, settings: Settings
    ) -> Estimate:
        """The forecast."""


@dataclass(frozen=True, eq=False)
class FullMembers(Members):
    """The textbook ensemble, with the x and P that were shown for it, and its mean at the time."""

    sigmas: Any
    x: np.ndarray
    mean: np.ndarray
    P_key: Any
    count: int

    @classmethod
    def of(cls, sigmas: Any, x: np.ndarray, belief: Belief) -> "FullMembers":
        """The members that go with this estimate."""
        return cls(sigmas, x.copy(), np.mean(sigmas, axis=0, dtype=float), belief.key, len(sigmas))

    @classmethod
    def summarised(cls, sigmas: Any, space: Space, root: np.ndarray | None = None) -> Estimate:
        """The estimate that an ensemble stands for, with P from `root` if there is one."""
        states = real_array(sigmas, "sigmas")
        x, belief = states.mean(axis=0), space.publish(anomalies(states) if root is None else root)
        return x, belief, cls(sigmas, x.copy(), x.copy(), belief.key, len(states))

    @classmethod
    def drawn(cls, x: np.ndarray, belief: Belief, settings: Settings) -> "FullMembers":
        """Independent draws from N(x, P)."""
        root = settings.space.root(belief)
        sigmas = x + settings.generator.standard_normal((settings.count, root.shape[1])).dot(root.T)
        return cls.of(sigmas, x, belief)

    def states(self, size: int) -> np.ndarray:
        """The checked (N, d) members."""
        return _checked(self.sigmas, size, least=2)

    def reconcile(self, x: np.ndarray, belief: Belief, settings: Settings) -> Estimate:
        same_spread = belief.key == self.P_key and settings.count == self.count
        if same_spread and np.array_equal(x, self.x):
            return x, belief, self
        if len(x) == len(self.x):  # entries that were not set follow any shift of the members
            x = np.where(x == self.x, x + (self.states(len(x)).mean(axis=0) - self.mean), x)
        states = self.states(len(x)) if same_spread else self._respread(x, belief, settings)
        sigmas = x + (states - states.mean(axis=0))
        return x, belief, self.of(sigmas, x, belief)

    def _respread(self, x: np.ndarray, belief: Belief, settings: Settings) -> np.ndarray:
        """Members for a new P: the old ones stretched if that fits, or else new ones."""
        if np.shape(self.sigmas) == (settings.count, len(x)):
            states = self.states(len(x))
            root = anomalies(states)
            scale = belief.P.trace() / (squared_norm(root) or np.inf)
            if np.allclose(scale * root.dot(root.T), belief.P, rtol=1e-9, atol=0):
                return np.sqrt(scale) * states
        return self.drawn(x, belief, settings).sigmas

    def shown(self, x: np.ndarray, belief: Belief, settings: Settings) -> tuple[Any, Members]:
        return self.sigmas, self

    def replaced(self, sigmas: Any, size: int, space: Space) -> Estimate:
        states = _checked(sigmas, size, least=2)
        return self.summarised(sigmas if isinstance(sigmas, np.ndarray) else states, space)

    def predict(
        self, x: np.ndarray, belief: Belief, model: StateMap, Q: Any, settings: Settings
    ) -> Estimate:
        space: FullSpace = settings.space
        noise = space.process_noise(Q, len(x))[0].sample(settings.generator, self.count)
        sigmas = model(self.states(len(x)).copy())
        if settings.inflation != 1:
            sigmas = sigmas + (settings.inflation - 1) * (sigmas - sigmas.mean(axis=0))
        return self.summarised(sigmas + noise, space)


@dataclass(frozen=True, eq=False)
class SubspaceMembers(Members):
    """Algorithm 2's members x + V A u, kept as their (N, r) standard normal weights u.

    The weights are drawn one step ahead, so that looking at the members takes no random numbers.
    `watched` is the array last shown, its fingerprint, and that of the estimate behind it.
    """

    weights: np.ndarray
    watched: tuple[np.ndarray, Any, Any] | None = None

    @classmethod
    def drawn(cls, x: np.ndarray, belief: Belief, settings: Settings) -> "SubspaceMembers":
        """Fresh weights."""
        return cls(settings.generator.standard_normal((settings.count, len(belief.root))))

    def reconcile(self, x: np.ndarray, belief: Belief, settings: Settings) -> Estimate:
        members: Any = self
        if self.watched and fingerprint(self.watched[0]) != self.watched[1]:
            sigmas, _, (x_key, root_key, _) = self.watched
            mean, spread, members = self.replaced(sigmas, len(x), settings.space)
            # An x or a P that was set as well outranks what the members say of it.
            x = mean if fingerprint(x) == x_key else x
            belief = spread if fingerprint(belief.root) == root_key else belief
        if len(members.weights) != settings.count:
            members = self.drawn(x, belief, settings)
        return x, belief, members

    def shown(self, x: np.ndarray, belief: Belief, settings: Settings) -> tuple[Any, Members]:
        key = fingerprint(x), fingerprint(belief.root), settings.leading
        if self.watched and self.watched[2] == key:
            return self.watched[0], self
        offsets = self._offsets(belief, settings)[0]
        sigmas = np.tile(x, (settings.count, 1))
        sigmas[: offsets.shape[1]] += settings.space.frame.expand(offsets).T
        return sigmas, replace(self, watched=(sigmas, fingerprint(sigmas), key))

    def replaced(self, sigmas: Any, size: int, space: Space) -> Estimate:
        states = _checked(sigmas, size, least=1)
        x = states.mean(axis=0)
        root = lower_root(space.frame.coordinates(anomalies(states)))
        weights = np.linalg.lstsq(root, space.frame.coordinates((states - x).T), rcond=1e-12)[0]
        watched = None
        if isinstance(sigmas, np.ndarray):
            watched = sigmas, fingerprint(sigmas), (fingerprint(x), fingerprint(root), False)
        return x, space.publish(root), SubspaceMembers(weights.T, watched)

    def _offsets(self, belief: Belief, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The members' coordinates as columns, and a root of what they leave to be carried."""
        if not settings.leading:
            return belief.root.dot(self.weights.T), belief.root[:, :0]
        frame = settings.space.frame
        axes = principal_axes(frame, belief.root, settings.space.sign_reference())
        return axes[:, : settings.count], axes[:, settings.count :]

    def predict(
        self, x: np.ndarray, belief: Belief, model: StateMap, Q: Any, settings: Settings
    ) -> Estimate:
        space = settings.space
        offsets, carried = self._offsets(belief, settings)
        mean, images = model.around(x, space.frame.vectors, offsets)
        scale = settings.inflation / (1 if settings.leading else np.sqrt(max(settings.count, 1)))
        images *= scale
        motion = space.moved(mean, images, None, settings.inflation * carried)
        x, belief = space.predict(motion, belief, Q)
        return x, belief, self.drawn(x, belief, settings)


def _checked(sigmas: Any, size: int, least: int) -> np.ndarray:
    states = require_finite(real_array(sigmas, "sigmas"), "sigmas")
    if states.ndim != 2 or states.shape[1] != size or len(states) < least:
        raise ValueError(
            f"sigmas must have shape (N, {size}) with N of {least} or more, got {states.shape}. "
            "Each member is a row."
        )
    return states
