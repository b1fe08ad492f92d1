"""One step's readings of a nonlinear function of the state, as the filters take them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from reducedkf.callbacks.differences import Differences
from reducedkf.callbacks.maps import StateMap, blanked, one_output, require_finite_output
from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.propagate import Matrix, Product, Propagated, by_matrix
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import WrongCount, all_finite, real_array
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.operators import as_operator, is_matrix
from reducedkf.typing import CovarianceLike, MatrixLike


class Checks(Protocol):
    """Turns the user's matrices into those that the algebra takes."""

    grid: Grid | None

    def observation(self, H: MatrixLike, size: int, name: str) -> Matrix: ...

    def noise(self, R: CovarianceLike, size: int) -> Covariance: ...


@dataclass
class Measurement:
    """The readings `z` and their noise `R`, with the function h that predicts them."""

    z: np.ndarray
    present: np.ndarray | None
    R: CovarianceLike
    checks: Checks
    # A matrix, an observation operator or a one-state function; and what errors call it.
    h: Any
    name: str
    args: tuple[object, ...] = ()
    # The shape in which filterpy's `Hx` and `HJacobian` get a state. Others get it flat.
    shape: tuple[int, ...] = (-1,)
    # filterpy's `HJacobian` and its arguments. Without it, h is differentiated.
    jacobian: tuple[Callable[..., Any], tuple[object, ...]] | None = None
    # filterpy's `residual(z, h(x))`.
    subtract: Callable[..., Any] = np.subtract
    differences: Differences = field(default_factory=Differences)
    keywords: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        if self.present is not None:
            self.R = mended_at_gaps(self.R, self.present, len(self.z), noise=True)
            self.h = mended_at_gaps(self.h, self.present, len(self.z), noise=False)
        self._takes_shape = (
            self.name == "Hx" and callable(self.h) and not hasattr(self.h, "observe")
        )
        # The shape in which `subtract` gets its arguments: that of h's own result.
        self._layout: tuple[int, ...] = (-1, *self.shape[1:])
        self._built_map: StateMap | None = None

    def of_sensors(self, present: np.ndarray | None) -> "Measurement":
        """The same, with the `present` sensors alone counting."""
        return self if present is self.present else replace(self, present=present)

    def linearise(self, state: Gaussian) -> tuple[Propagated, Readings]:
        """The estimate as h's tangent sees it, and the readings to compare that with.

        Both are relative to h(x), since the user's `subtract` is what compares the two.
        """
        return self.relative_to(self._propagate(state))

    def relative_to(self, seen: Propagated) -> tuple[Propagated, Readings]:
        """The estimate as h sees it and the readings, both less the mean that h gives."""
        y = self.residual(seen.mean)
        if self.jacobian is not None and isinstance(seen.images, Product):
            require_jacobian(seen.images.matrix.shape, len(y))
        readings = Readings(y, self.present, self.checks.noise(self.R, len(y)))
        return seen._replace(mean=np.zeros(len(y))), readings

    def outputs(self, states: np.ndarray) -> np.ndarray:
        """h for each of the (n, d) states, as rows, perhaps in a reused buffer. Spoils `states`."""
        if is_matrix(self.h):
            return as_operator(self.h, None, states.shape[1], self.name).evaluate(states.T).T
        return self._map(states)

    def residuals(self, states: np.ndarray) -> np.ndarray:
        """z - h for each of the (n, d) states, as rows without the gaps. Spoils `states`."""
        predicted = self.outputs(states)
        if self.subtract is np.subtract:
            residuals = self.residual(predicted)
        else:
            residuals = np.array([self.residual(row) for row in predicted])
        return residuals if self.present is None else residuals[:, self.present]

    def noise(self, x: np.ndarray) -> Covariance:
        """R for those residuals. The user's `subtract` may give fewer than there are readings."""
        if self.present is not None:
            return self.checks.noise(self.R, len(self.z)).subset(self.present)
        plain = self.subtract is np.subtract
        count = len(self.z) if plain else self.residuals(x[None, :].copy()).shape[1]
        return self.checks.noise(self.R, count)

    def _propagate(self, state: Gaussian) -> Propagated:
        x = state.mean
        if is_matrix(self.h):
            return by_matrix(self.checks.observation(self.h, len(x), self.name), state)
        if self.jacobian is None:
            return Propagated(state, *self._map.jacobian(state))
        function, args = self.jacobian
        given = function(x.reshape(self.shape).copy(), *args)
        given = mended_at_gaps(given, self.present, len(self.z), noise=False)
        H = self.checks.observation(given, len(x), "HJacobian")
        if self._takes_shape:
            predicted = one_output(self._shaped_call(x.copy(), *self.args), self.name, None)
            predicted = require_finite_output(blanked(predicted, self._unused()), self.name)
        else:
            predicted = self._map.at(x)
        return Propagated(state, predicted, Product(H, state.basis))

    @property
    def _map(self) -> StateMap:
        if self._built_map is None:  # before Python 3.12, a cached_property takes a slow lock
            self._built_map = self._new_map()
        return self._built_map

    def _new_map(self) -> StateMap:
        target, options = self._target()
        return StateMap(target, "observe", self.name, None, **options)

    def _target(self) -> tuple[object, dict[str, Any]]:
        """The function for a `StateMap`, and that map's options."""
        return self._shaped_call if self._takes_shape else self.h, {
            "args": self.args,
            "keywords": self.keywords,
            "grid": None if self._takes_shape else self.checks.grid,
            "differences": self.differences,
            "unused": self._unused(),
        }

    def _unused(self) -> np.ndarray | None:
        """The sensors that have no reading, unless the user's `subtract` may look at them."""
        return (
            np.isnan(self.z) if self.present is not None and self.subtract is np.subtract else None
        )

    def _shaped_call(self, x: np.ndarray, /, *args: object, **parameters: object) -> Any:
        result = self.h(x.reshape(self.shape), *args, **parameters)
        self._layout = np.shape(result) or (1,)
        return result

    def residual(self, predicted: np.ndarray) -> np.ndarray:
        """z less what h predicts, as the user's `subtract` takes it."""
        z = self.z
        require_count(len(z), predicted.shape[-1], f"what {self.name} gives")
        if self.subtract is np.subtract:
            return z - predicted
        # The user's function never sees a gap: there, the reading equals its prediction.
        arguments = np.where(np.isnan(z), predicted, z), predicted.copy()
        result = self.subtract(*(array.reshape(self._layout) for array in arguments))
        y = one_output(result, "residual", None if self.present is None else len(z))
        return require_finite_output(y.copy(), "residual")


def require_count(count: int, expected: int, source: str) -> None:
    """Refuse a z of `count` values, where `source` calls for another number."""
    if count != expected:
        error = WrongCount(
            f"z must have shape ({expected},) or ({expected}, 1) to match {source}, got {count} "
            "values. Mark a missing reading with NaN or None."
        )
        error.count, error.expected = count, expected
        raise error


def require_jacobian(shape: tuple[int, ...], count: int) -> None:
    """Refuse a Jacobian that lacks a row for each of `count` residuals."""
    if shape[0] != count:
        raise ValueError(
            f"HJacobian must return shape {(count, shape[1])}, got {shape}. "
            "It needs a row for each entry of the residual."
        )


def mended_at_gaps(matrix: Any, present: np.ndarray | None, count: int, noise: bool) -> Any:
    """H or R with harmless numbers in place of any NaN that concerns missing sensors alone.

    Those sensors' rows are never used, and a table of readings often has no entries for them.
    """
    plain = isinstance(matrix, np.ndarray | list | tuple) or hasattr(matrix, "to_numpy")
    if present is None or not plain:
        return matrix
    missing = np.ones(count, dtype=bool)
    missing[present] = False
    array = real_array(matrix, "R" if noise else "H")
    if array.shape[:1] != (count,):
        return matrix
    is_square = noise and array.shape == (count, count)
    variances = (array.diagonal() if is_square else array)[missing] if noise else np.zeros(0)
    is_sound = all_finite(array[missing]) and not (variances < 0).any()
    if is_sound and (not is_square or all_finite(array[:, missing])):
        return matrix
    array = array.copy()
    array[missing] = 0.0
    if is_square:
        array[:, missing] = 0.0
        array[missing, missing] = 1.0
    elif noise:
        array[missing] = 1.0
    return array
