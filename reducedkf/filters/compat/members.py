"""An ensemble's members, kept in step with edits of `sigmas`, x, P and N.

filterpy's programs edit any of these between steps. `reconcile` carries an edit of the estimate
into the members, or one of the members into the estimate. `handed_out` gives the array for
`kf.sigmas`, with members that watch it, and `replaced` follows an assignment to it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reducedkf.core.ensemble import anomalies, average, principal_axes
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.probing import probing_members
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.engines import Engine
from reducedkf.filters.randomness import Source, generator
from reducedkf.filters.snapshot import Attributes, Part, Plain
from reducedkf.linalg.checks import finite_matrix, read_only, real_array, require_finite
from reducedkf.linalg.factor import lower_root, squared_norm
from reducedkf.linalg.fingerprint import fingerprint
from reducedkf.linalg.low_rank import LowRankPlusDiagonal

# x, P, and the members that go with them.
WithMembers = tuple[np.ndarray, Shown, "Members"]


@dataclass(frozen=True)
class Settings:
    """The filter's checked options for one call."""

    engine: Any
    count: int
    leading: bool
    inflation: float
    source: Source

    @cached_property
    def generator(self) -> np.random.Generator:
        """Made on first use, since making it may take numbers from NumPy's global state."""
        return generator(self.source)

    def axes(self, state: Gaussian) -> np.ndarray:
        """The root along whose first columns the members of leading sampling lie."""
        return principal_axes(state, self.engine.cache.sign_reference)


@dataclass(frozen=True, eq=False)
class FullMembers(Part):
    """The textbook ensemble, with the x and P that were shown for it, and its mean at the time."""

    sigmas: Any
    x: np.ndarray
    mean: np.ndarray
    P_key: object
    count: int

    @classmethod
    def of(cls, sigmas: Any, x: np.ndarray, shown: Shown) -> "FullMembers":
        """The members that go with this estimate."""
        return cls(sigmas, x.copy(), np.mean(sigmas, axis=0, dtype=float), shown.key, len(sigmas))

    @classmethod
    def summarised(cls, sigmas: Any, engine: Engine, root: np.ndarray | None = None) -> WithMembers:
        """The estimate that an ensemble stands for, with P from `root` if there is one."""
        states = real_array(sigmas, "sigmas")
        x, root = average(states), anomalies(states) if root is None else root
        shown = engine.display.show(Gaussian(x, engine.basis, root))
        return x, shown, cls(sigmas, x.copy(), x.copy(), shown.key, len(states))

    @classmethod
    def drawn(cls, x: np.ndarray, shown: Shown, settings: Settings) -> "FullMembers":
        """Independent draws from N(x, P)."""
        root = settings.engine.estimate(x, shown).root
        sigmas = x + settings.generator.standard_normal((settings.count, root.shape[1])).dot(root.T)
        return cls.of(sigmas, x, shown)

    def states(self, size: int) -> np.ndarray:
        """The checked (N, d) members."""
        return _checked(self.sigmas, size, least=2)

    def reconcile(self, x: np.ndarray, shown: Shown, settings: Settings) -> WithMembers:
        same_spread = shown.key == self.P_key and settings.count == self.count
        if same_spread and x.tobytes() == self.x.tobytes():
            return x, shown, self
        if len(x) == len(self.x):  # entries that were not set follow any shift of the members
            x = np.where(x == self.x, x + (self.states(len(x)).mean(axis=0) - self.mean), x)
        states = self.states(len(x)) if same_spread else self._respread(x, shown, settings)
        sigmas = x + (states - states.mean(axis=0))
        return x, shown, self.of(sigmas, x, shown)

    def _respread(self, x: np.ndarray, shown: Shown, settings: Settings) -> np.ndarray:
        """Members for a new P: the old ones stretched if that fits, or else new ones."""
        if np.shape(self.sigmas) == (settings.count, len(x)):
            states = self.states(len(x))
            root = anomalies(states)
            scale = shown.P.trace() / (squared_norm(root) or np.inf)
            if np.allclose(scale * root.dot(root.T), shown.P, rtol=1e-9, atol=0):
                return np.sqrt(scale) * states
        return self.drawn(x, shown, settings).sigmas

    def handed_out(self, x: np.ndarray, shown: Shown, settings: Settings) -> "tuple[Any, Members]":
        return self.sigmas, self

    def replaced(self, sigmas: Any, size: int, engine: Engine) -> WithMembers:
        states = _checked(sigmas, size, least=2)
        return self.summarised(sigmas if isinstance(sigmas, np.ndarray) else states, engine)

    def to_plain(self) -> Plain:
        return {"members": self.states(len(self.x))}

    def from_plain(self, plain: Plain, attributes: Attributes) -> "FullMembers":
        sigmas = finite_matrix(plain["members"], "members", None, attributes["dim_x"])
        attributes["N"] = len(sigmas)
        return self.of(sigmas, attributes["x"].ravel(), Shown(attributes["P"], None))


@dataclass(frozen=True, eq=False)
class SubspaceMembers(Part):
    """Algorithm 2's members x + V A u, kept as their (N, r) standard normal weights u.

    The weights are drawn one step ahead, so that looking at the members takes no random numbers.
    `watched` is the array last handed out, its fingerprint, and that of the estimate behind it.
    Members that the user has set may leave the subspace. They run as they are: `given` holds them
    less their mean, and the root of P that went with them.
    """

    weights: np.ndarray
    watched: tuple[np.ndarray, Any, Any] | None = None
    given: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def drawn(cls, settings: Settings) -> "SubspaceMembers":
        """Fresh weights."""
        rank = settings.engine.subspace.rank
        return cls(settings.generator.standard_normal((settings.count, rank)))

    @property
    def count(self) -> int:
        """N."""
        return len(self.weights)

    def reconcile(self, x: np.ndarray, shown: Shown, settings: Settings) -> WithMembers:
        members: Any = self
        if self.watched and fingerprint(self.watched[0]) != self.watched[1]:
            sigmas, _, (x_key, root_key, _) = self.watched
            mean, spread, members = self.replaced(sigmas, len(x), settings.engine)
            # An x or a P that was set as well outranks what the members say of it.
            x = mean if fingerprint(x) == x_key else x
            shown = spread if fingerprint(shown.root) == root_key else shown
        if len(members.weights) != settings.count:
            members = self.drawn(settings)
        if members.given and not np.array_equal(members.given[1], shown.root):
            members = replace(members, given=None)  # a new P rescales them inside the subspace
        return x, shown, members

    def handed_out(self, x: np.ndarray, shown: Shown, settings: Settings) -> "tuple[Any, Members]":
        key = fingerprint(x), fingerprint(shown.root), settings.leading and not self.given
        if self.watched and self.watched[2] == key:
            return self.watched[0], self
        sigmas = x + self.given[0] if self.given else self._in_subspace(x, shown, settings)
        return sigmas, replace(self, watched=(sigmas, fingerprint(sigmas), key))

    def _in_subspace(self, x: np.ndarray, shown: Shown, settings: Settings) -> np.ndarray:
        state = settings.engine.estimate(x, shown)
        if settings.leading:
            offsets = settings.axes(state)[:, : settings.count]
        else:
            offsets = state.root.dot(self.weights.T)
        sigmas = np.tile(x, (settings.count, 1))
        sigmas[: offsets.shape[1]] += state.basis.expand(offsets).T
        return sigmas

    def replaced(self, sigmas: Any, size: int, engine: Engine) -> WithMembers:
        states, basis = _checked(sigmas, size, least=1), engine.basis
        x = states.mean(axis=0)
        root = lower_root(basis.coordinates(anomalies(states)))
        weights = np.linalg.lstsq(root, basis.coordinates((states - x).T), rcond=1e-12)[0]
        watched = None
        if isinstance(sigmas, np.ndarray):
            watched = sigmas, fingerprint(sigmas), (fingerprint(x), fingerprint(root), False)
        members = SubspaceMembers(weights.T, watched, (states - x, root))
        return x, engine.display.show(Gaussian(x, basis, root)), members

    def to_plain(self) -> Plain:
        given = {"given_members": self.given[0], "given_root": self.given[1]} if self.given else {}
        return {"members": self.weights} | given

    def from_plain(self, plain: Plain, attributes: Attributes) -> "SubspaceMembers":
        weights = finite_matrix(plain["members"], "members", None, self.weights.shape[1])
        attributes["N"] = len(weights)
        if "given_members" not in plain:
            return type(self)(weights)
        offsets = finite_matrix(
            plain["given_members"], "members", len(weights), attributes["dim_x"]
        )
        return SubspaceMembers(weights, None, (offsets, plain["given_root"]))


class ProbingMembers(SubspaceMembers):
    """Those of a moving subspace, whose weights say along which directions to probe."""

    def handed_out(self, x: np.ndarray, shown: Shown, settings: Settings) -> "tuple[Any, Members]":
        return read_only(probing_members(settings.engine.estimate(x, shown), self.weights)), self

    def replaced(self, sigmas: Any, size: int, engine: Engine) -> WithMembers:
        # Fewer members would cost P some of its directions.
        states = _checked(sigmas, size, least=self.weights.shape[1] + 1)
        P = LowRankPlusDiagonal(anomalies(states))
        return average(states), engine.display.read(P, None, size), self


Members = FullMembers | SubspaceMembers


def _checked(sigmas: Any, size: int, least: int) -> np.ndarray:
    states = require_finite(real_array(sigmas, "sigmas"), "sigmas")
    if states.ndim != 2 or states.shape[1] != size or len(states) < least:
        raise ValueError(
            f"sigmas must have shape (N, {size}) with N of {least} or more, got {states.shape}. "
            "Each member is a row."
        )
    return states
