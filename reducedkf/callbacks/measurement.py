"""One step's readings of a nonlinear function of the state, as the EKF and the EnKF take them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from reducedkf.callbacks.maps import StateMap, one_output, require_finite_output
from reducedkf.core.posterior import Posterior
from reducedkf.filters.inputs import require_count, require_jacobian
from reducedkf.filters.spaces import Belief, Space
from reducedkf.linalg.operators import as_operator, is_matrix


class Measurement:
    """The readings `z`, with the function h that predicts them.

    Parameters
    ----------
    z, observed
        As `read_readings` gives them.
    h, name, args
        A matrix, an observation operator or a one-state function; what errors call it; and the
        function's further arguments.
    shape : tuple, optional
        The shape in which filterpy's `Hx` and `HJacobian` get a state. Others get it flat.
    jacobian : (function, tuple), optional
        filterpy's `HJacobian` and its arguments. By default h is differentiated.
    residual : function
        filterpy's `residual(z, h(x))`.
    """

    def __init__(
        self,
        z: np.ndarray,
        observed: np.ndarray | None,
        h: Any,
        name: str,
        args: tuple[Any, ...] = (),
        shape: tuple[int, ...] = (-1,),
        jacobian: tuple[Callable[..., Any], tuple[Any, ...]] | None = None,
        residual: Callable[..., Any] = np.subtract,
    ) -> None:
        self.z, self.observed = z, observed
        self._h, self._name, self._args, self._shape = h, name, args, shape
        self._jacobian, self._residual = jacobian, residual
        self._takes_shape = name == "Hx" and callable(h) and not hasattr(h, "observe")
        # The shape in which `residual` gets its arguments: that of h's own result.
        self._layout: tuple[int, ...] = (-1, *shape[1:])

    @cached_property
    def _map(self) -> StateMap:
        h = self._shaped_call if self._takes_shape else self._h
        return StateMap(h, "observe", self._name, None, args=self._args)

    def _shaped_call(self, x: np.ndarray, *args: Any) -> Any:
        result = self._h(x.reshape(self._shape), *args)
        self._layout = np.shape(result) or (1,)
        return result

    def linearise(self, space: Space, x: np.ndarray, belief: Belief) -> tuple[np.ndarray, Any]:
        """The residual at x, with NaN for a missing reading, and H V there."""
        if is_matrix(self._h):
            H = space.observation(self._h, len(x), self._name)
            return self._subtract(H.dot(x)), space.restrict(H)
        if self._jacobian is None:
            predicted, HV = self._map.linearise(x, space.axes(len(x)), space.spread(belief))
            return self._subtract(predicted), HV
        function, args = self._jacobian
        H = space.observation(function(x.reshape(self._shape).copy(), *args), len(x), "HJacobian")
        if self._takes_shape:
            predicted = one_output(self._shaped_call(x.copy(), *self._args), self._name, None)
            y = self._subtract(require_finite_output(predicted, self._name))
        else:
            y = self._subtract(self._map.at(x))
        require_jacobian(H.shape, len(y))
        return y, space.restrict(H)

    def residuals(self, states: np.ndarray) -> np.ndarray:
        """The (n, observed) residuals of (n, d) states, which may be overwritten."""
        if is_matrix(self._h):
            predicted = as_operator(self._h, None, states.shape[1], self._name).dot(states.T).T
        else:
            predicted = self._map(states)
        if self._residual is np.subtract:
            return self.seen(self._subtract(predicted).T).T
        return np.array([self.seen(self._subtract(row)) for row in predicted])

    def seen(self, rows: np.ndarray) -> np.ndarray:
        """The rows of the sensors that reported."""
        return rows if self.observed is None else rows[self.observed]

    def posterior(self, space: Space, x: np.ndarray, belief: Belief, R: Any) -> Posterior:
        """The exact posterior of the coordinates around x."""
        expand = space.frame.expand

        def linearise(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            y, HV = self.linearise(space, x + expand(coordinates), belief)
            return self.seen(y), self.seen(HV)

        size = len(self.residuals(x[None, :].copy())[0]) if self.observed is None else len(self.z)
        noise = space.noise(R, size, self.observed)
        return Posterior(space.root(belief), noise, partial(self._around, x, expand), linearise)

    def _around(self, x: np.ndarray, expand: Any, coordinates: np.ndarray) -> np.ndarray:
        return self.residuals(x + expand(coordinates.T).T)

    def _subtract(self, predicted: np.ndarray) -> np.ndarray:
        z = self.z
        require_count(len(z), predicted.shape[-1], f"what {self._name} gives")
        if self._residual is np.subtract:
            return z - predicted
        # The user's function never sees a gap: there, the reading equals its prediction.
        arguments = np.where(np.isnan(z), predicted, z), predicted.copy()
        result = self._residual(*(array.reshape(self._layout) for array in arguments))
        y = one_output(result, "residual", None if self.observed is None else len(z))
        return require_finite_output(y.copy(), "residual")
