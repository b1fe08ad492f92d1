"""The user's functions of a state and named parameters, as functions of one vector (theta, x)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from reducedkf.callbacks.maps import StateMap, tangent_that_takes
from reducedkf.callbacks.measurement import Measurement, mended_at_gaps
from reducedkf.callbacks.parameters import Unknowns
from reducedkf.callbacks.signatures import Keywords, keywords_of, keywords_of_target
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.propagate import Matrix, Propagated
from reducedkf.linalg.operators import is_matrix


class JointMap(StateMap):
    """A `StateMap` of rows (theta, x). A model gives such rows back, with theta as it was.

    `takes` describes the user's own function, if `target` only wraps it.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        target: object,
        method: str,
        name: str,
        size: int | None,
        takes: Keywords | None = None,
        **options: Any,
    ) -> None:
        super().__init__(target, method, name, size, **options)
        takes = takes or keywords_of_target(target, method, len(options.get("args", ())))
        self._unknowns, self._is_model = unknowns, method == "step"
        self._parameter_count = unknowns.size
        self.names = _names_for(takes, unknowns, self._keywords, name)
        self._function = partial(_run, self._function, unknowns, self.names, self._is_model)
        if tangent_that_takes(target, self.names) is None:
            self._tangent = None

    def _by_tangent(self, x: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tangent moves the state. Differences add what the parameters themselves do."""
        assert self._tangent is not None
        p, value = self._parameter_count, self.at(x)
        passed = p if self._is_model else 0
        tangent = partial(self._tangent, **self._unknowns.natural(x[:p], self.names))
        images = self._tangent_images(tangent, x[p:], directions[p:], len(value) - passed)
        images = np.vstack([directions[:passed], images])
        if self.names:
            parameters_alone = np.eye(len(x), p).dot(directions[:p, :p])
            slopes = self._by_differences(x, None, parameters_alone, central=True)[1]
            images[passed:, :p] += slopes[passed:]
        return value, images


class MatrixMap:
    """F x + control, or H x, as a model or an observation operator with a tangent."""

    def __init__(self, matrix: Matrix, control: np.ndarray | None = None) -> None:
        self._matrix, self._control = matrix, control

    def observe(self, states: np.ndarray) -> np.ndarray:
        return self._matrix.dot(states.T).T

    def step(self, states: np.ndarray) -> np.ndarray:
        return self.observe(states) + (0.0 if self._control is None else self._control)

    def tangent(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return self.observe(directions)


@dataclass
class JointMeasurement(Measurement):
    """Readings of a function of (theta, x)."""

    unknowns: Unknowns = field(kw_only=True)
    dim_x: int = field(kw_only=True)

    def takes(self) -> Keywords:
        """The keywords that h takes."""
        return keywords_of_target(self.h, "observe", len(self.args))

    def outputs(self, states: np.ndarray) -> np.ndarray:
        return self._map(states)

    def _propagate(self, state: Gaussian) -> Propagated:
        return Propagated(state, *self._map.jacobian(state))

    def _new_map(self) -> StateMap:
        if is_matrix(self.h):
            matrix = MatrixMap(self.checks.observation(self.h, self.dim_x, self.name))
            return JointMap(self.unknowns, matrix, "observe", self.name, None)
        target, options = self._target()
        joint = JointMap(self.unknowns, target, "observe", self.name, None, self.takes(), **options)
        if self.jacobian is not None:
            joint._tangent = self._times_jacobian
        return joint

    def _times_jacobian(self, x: np.ndarray, directions: np.ndarray, **values: Any) -> np.ndarray:
        """filterpy's `HJacobian` as a tangent. It gets those of h's parameters that it names."""
        assert self.jacobian is not None
        function, args = self.jacobian
        takes = keywords_of(function, 1 + len(args))
        values = {name: value for name, value in values.items() if takes.takes(name)}
        given = function(x.reshape(self.shape), *args, **values)
        given = mended_at_gaps(given, self.present, len(self.z), noise=False)
        return MatrixMap(self.checks.observation(given, len(x), "HJacobian")).observe(directions)


def _names_for(
    takes: Keywords, unknowns: Unknowns, keywords: Mapping[str, object], owner: str
) -> tuple[str, ...]:
    """The parameters that a function gets, beside the `keywords` of this call."""
    if both := [name for name in unknowns.given if name in keywords]:
        raise TypeError(
            f"{both[0]!r} is a parameter that the filter estimates, so it cannot be passed too. "
            f"To set it, replace kf.parameters[{both[0]!r}]."
        )
    takes.require_unfilled(unknowns.given, owner)
    names = tuple(filter(takes.takes, unknowns.given))
    takes.require([*names, *keywords], owner)
    return names


def _run(
    function: Callable[..., np.ndarray],
    unknowns: Unknowns,
    names: tuple[str, ...],
    is_model: bool,
    rows: np.ndarray,
) -> np.ndarray:
    theta, states = np.hsplit(rows, [unknowns.size])
    outputs = function(np.ascontiguousarray(states), **unknowns.natural(theta, names))
    return np.hstack([theta, outputs]) if is_model else outputs
