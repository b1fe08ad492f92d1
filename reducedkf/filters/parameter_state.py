"""What a filter holds for its unknown parameters, and how that takes in the user's edits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from reducedkf.callbacks.parameters import Parameter, Unknowns
from reducedkf.core.carried import CarriedFrame, Joint, regrouped
from reducedkf.core.gaussian import Gaussian
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.engines import Engine
from reducedkf.filters.snapshot import Attributes, Part, Plain
from reducedkf.linalg.checks import finite_matrix
from reducedkf.linalg.conversion import covariance_or_none
from reducedkf.linalg.factor import lower_root, row_squares
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.projected import CarriedCovariance, ProjectedCovariance


@dataclass(frozen=True, eq=False)
class ParameterState(Shared, Part):
    """A `Joint` without x, beside the P and the parameters that were shown for it."""

    unknowns: Unknowns
    theta: np.ndarray
    L: np.ndarray
    sensitivity: np.ndarray
    given_root: np.ndarray
    # P's entries, or below full rank its root. None before the first step.
    shown_P: np.ndarray | None
    shown: dict[str, Parameter]

    @classmethod
    def first(cls, unknowns: Unknowns, size: int) -> "ParameterState":
        """The parameters as they were given, independent of a state of `size` entries."""
        L, S = np.diag(unknowns.flat("spread")), np.zeros((size, unknowns.size))
        return cls(unknowns, unknowns.theta(), L, S, np.zeros((0, 0)), None, unknowns.given)

    @classmethod
    def of(cls, joint: Joint, unknowns: Unknowns, P: object) -> "ParameterState":
        shown = unknowns.estimates(joint.theta, np.sqrt(row_squares(joint.L)))
        parts = joint.theta, joint.L, joint.sensitivity, joint.given.root
        return cls(unknowns, *parts, _contents(P).copy(), shown)

    def joint(self, x: np.ndarray, engine: Engine) -> Joint:
        given = Gaussian(x, engine.basis, self.given_root)
        return Joint(self.theta, self.L, self.sensitivity, given)

    def following(self, state: Gaussian, P: object) -> "ParameterState":
        """After any edit of P, where `state` is the estimate of x alone that P now stands for.

        x keeps its covariance with the parameters, unless the new P is too small to hold it.
        """
        if self.shown_P is not None and np.array_equal(_contents(P), self.shown_P):
            return self
        S, root = self.sensitivity, state.root
        if len(S) != len(state.mean):
            raise ValueError(
                f"x must keep its {len(S)} entries beside parameters=, got {len(state.mean)}. "
                "Build a new filter."
            )
        if S.any():
            carried = state.basis.coordinates(S)
            rest = covariance_or_none(root.dot(root.T) - carried.dot(carried.T))
            S, root = (np.zeros_like(S), root) if rest is None else (S, rest.root)
        return replace(self, sensitivity=S, given_root=root, shown_P=_contents(P).copy())

    def restarted(self, parameters: Mapping[str, Parameter], engine: Engine) -> "ParameterState":
        """After any edit of `parameters`. A new value or spread is independent of all else."""
        if parameters == self.shown:
            return self
        unknowns = Unknowns(parameters)
        if sorted(unknowns.form()) != sorted(self.unknowns.form()):
            raise ValueError(
                f"parameters must keep their names, shapes and positivity, {self.unknowns.form()}, "
                f"got {unknowns.form()}. Build a new filter with parameters=."
            )
        unknowns = Unknowns({name: parameters[name] for name in self.shown})
        is_new = np.zeros(unknowns.size, dtype=bool)
        for name, place in unknowns.places.items():
            new, old = parameters[name], self.shown[name]
            is_new[place] = not np.array_equal([new.value, new.spread], [old.value, old.spread])
        L, old_from_new = regrouped(self.L * ~is_new[:, None], unknowns.flat("spread") * is_new)
        S, freed = np.hsplit(self.sensitivity.dot(old_from_new), 2)
        root = lower_root(self.given_root, engine.basis.coordinates(freed))
        theta = np.where(is_new, unknowns.theta(), self.theta)
        return ParameterState(unknowns, theta, L, S, root, self.shown_P, unknowns.given)

    def to_plain(self) -> Plain:
        return {
            "theta": self.theta,
            "theta_root": self.L,
            "theta_drift": self.unknowns.drift,
            "carried": self.sensitivity,
            "given_root": self.given_root,
        }

    def from_plain(self, plain: Plain, attributes: Attributes) -> "ParameterState":
        engine, (d, p) = attributes["_engine"], self.sensitivity.shape
        rank = engine.rank(d)
        root = finite_matrix(plain["given_root"], "given_root", rank, rank)
        joint = Joint(
            finite_matrix([plain["theta"]], "theta", 1, p)[0],
            finite_matrix(plain["theta_root"], "theta_root", p, p),
            finite_matrix(plain["carried"], "carried", d, p),
            Gaussian(np.zeros(d), engine.basis, root),
        )
        drift = finite_matrix([plain["theta_drift"]], "theta_drift", 1, p)[0]
        state = ParameterState.of(joint, self.unknowns.with_drift(drift), attributes["P"])
        attributes["parameters"] = dict(state.shown)
        if "carried_gain" in plain:
            attributes["_update_record"] = JointRecord.resumed(attributes["_update_record"], plain)
        return state


class JointRecord(UpdateRecord):
    """An update whose gain has the coordinates of a `CarriedFrame`."""

    basis: CarriedFrame

    def to_plain(self) -> Plain:
        plain, S = super().to_plain(), self.basis.sensitivity
        if "gain" in plain:
            plain["carried_gain"], plain["gain"] = np.vsplit(plain["gain"], [S.shape[1]])
            plain["carried_before"] = S
        return plain

    @classmethod
    def resumed(cls, record: UpdateRecord, plain: Plain) -> "JointRecord":
        """`record`, as a checkpoint gave it, with the part of the gain that it left out."""
        gain = finite_matrix(plain["carried_gain"], "carried_gain", None, record.gain.shape[1])
        S = finite_matrix(plain["carried_before"], "carried_before", None, len(gain))
        resumed = object.__new__(cls)
        vars(resumed).update(vars(record), basis=CarriedFrame(S, record.basis))
        resumed.gain = np.vstack([gain, record.gain])
        return resumed


def shown_for(joint: Joint, engine: Engine) -> Shown:
    """The covariance of x, which includes what the parameters' errors do to it."""
    given, S = joint.given, joint.sensitivity
    if given.basis.complete:
        root = lower_root(given.basis.coordinates(S), given.root)
        return engine.display.show(Gaussian(given.mean, given.basis, root))
    P = CarriedCovariance(given.basis, given.root, S)
    P.parameters = joint.theta, joint.L
    return Shown(P, P.root)


def joint_behind(P: object) -> Joint | None:
    """The estimate that `shown_for` made this P from, but for x; None if P does not tell."""
    if not isinstance(P, CarriedCovariance) or P.parameters is None:
        return None
    return Joint(*P.parameters, P.sensitivity, Gaussian(np.zeros(0), P.frame, P.given_root))


def _contents(P: object) -> np.ndarray:
    return P.root if isinstance(P, ProjectedCovariance) else np.asarray(P)
