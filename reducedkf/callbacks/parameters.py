"""Unknown parameters of a model or its sensors: as users state them, and as one flat vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import is_number, read_only, real_array, require_finite
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned

_LARGEST_LOGARITHM = 709.0


class Parameter(Shared, Versioned):
    """What is known of a number or an array that a model or its sensors depend on.

    It cannot be edited. A filter shows its present estimates as new ones, in `kf.parameters`.

    Parameters
    ----------
    value : number or array
        The best guess: the mean or, for a positive parameter, the median.
    spread : number or array
        The standard deviation. For a positive parameter, that of the logarithm: 0.3 is about 30%.
        A spread of 0 holds an entry fixed.
    positive : bool
        Whether it must stay above zero. The filter then estimates its logarithm.
    drift : number or array
        How far it may wander at each `predict`, as a standard deviation in the units of `spread`.
        Leave it at 0 for a constant.

    Attributes
    ----------
    value, spread, drift : floats, or read-only arrays of one shape
        As above. In a filter's `parameter_history` they have a leading axis for the steps.
    positive : bool
        As above.

    Notes
    -----
    Replace an entry of `kf.parameters` to start it afresh. One with the present value and spread
    changes the drift alone. If you change P, the state keeps its covariance with the parameters,
    unless the new P is too small to hold it.

    A filter with parameters refuses a moving subspace, `center="fixed"` below full rank, a `UT`,
    the points' `subtract`, and an override of `predict_x`, `compute_process_sigmas` or
    `cross_variance`. The n of a UKF's points counts the parameters' entries too.

    Examples
    --------
    >>> conductivity = Parameter(40.0, 0.3, positive=True)
    >>> np.round(conductivity.interval(0.95))
    array([22., 72.])
    """

    # A float or an array, as the caller knows.
    value: Any
    spread: Any
    drift: Any
    positive: bool

    def __init__(
        self, value: ArrayLike, spread: ArrayLike, *, positive: bool = False, drift: ArrayLike = 0.0
    ) -> None:
        if not isinstance(positive, bool | np.bool_):
            raise TypeError(f"positive must be True or False, got {positive!r}.")
        values = require_finite(real_array(value, "value"), "value")
        if not values.size:
            raise ValueError(f"value must hold at least one number, got shape {values.shape}.")
        if positive and values.min() <= 0:
            raise ValueError(
                f"value must be above zero for a positive parameter, got {values.min():g}. "
                "Give it in its natural units, not as a logarithm."
            )
        vars(self).update(
            value=_locked(values),
            spread=_locked(_deviations(spread, "spread", values.shape)),
            drift=_locked(_deviations(drift, "drift", values.shape)),
            positive=bool(positive),
        )

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The central range that holds the parameter with a given probability.

        Parameters
        ----------
        level : float
            That probability, between 0 and 1.

        Returns
        -------
        low, high : floats or arrays
            The ends of the range, each of the shape of `value`.
        """
        if not (is_number(level) and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, got {level!r}. For 95%, pass 0.95.")
        reach = NormalDist().inv_cdf((1 + float(level)) / 2) * self.spread
        if self.positive:
            return self.value * np.exp(-reach), self.value * np.exp(reach)
        return self.value - reach, self.value + reach

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            "A Parameter cannot be edited. Replace it, as in "
            'kf.parameters["k"] = Parameter(value, spread).'
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parameter):
            return NotImplemented
        return all(np.array_equal(each, getattr(other, name)) for name, each in vars(self).items())

    def __repr__(self) -> str:
        options = ", positive=True" * self.positive
        options += f", drift={_short(self.drift)}" if np.any(self.drift) else ""
        return f"Parameter({_short(self.value)}, {_short(self.spread)}{options})"


class Unknowns(Shared, Versioned):
    """The layout of theta: each parameter's entries in turn, as logarithms if it is positive."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        _require_parameters(parameters)
        self.given = dict(parameters)
        self.places: dict[str, slice] = {}
        self.size = 0
        for name, parameter in parameters.items():
            start, self.size = self.size, self.size + np.size(parameter.value)
            self.places[name] = slice(start, self.size)
        self.drift = self.flat("drift")

    def flat(self, field: str) -> np.ndarray:
        """The parameters' "spread" or "drift", as a (p,) vector."""
        return np.concatenate([np.ravel(getattr(each, field)) for each in self.given.values()])

    def theta(self) -> np.ndarray:
        """The (p,) vector for the parameters' values."""
        given = self.given.values()
        parts = [np.log(each.value) if each.positive else each.value for each in given]
        return np.concatenate([np.ravel(part) for part in parts])

    def form(self) -> list[list[object]]:
        """Each parameter's name, shape, and whether it is positive."""
        return [[name, list(np.shape(p.value)), p.positive] for name, p in self.given.items()]

    def natural(self, theta: np.ndarray, names: Iterable[str]) -> dict[str, Any]:
        """Some parameters' values in their own units, for one (p,) theta or for (n, p) rows."""
        values = {name: self._part(theta, name) for name in names}
        return {
            name: _from_logarithm(value, name) if self.given[name].positive else value.copy()
            for name, value in values.items()
        }

    def estimates(self, theta: np.ndarray, deviations: np.ndarray) -> dict[str, Parameter]:
        """The parameters with these means and standard deviations: (p,), or (n, p) for a run."""
        values = self.natural(theta, self.given)
        return {
            name: Parameter(
                values[name], self._part(deviations, name), positive=own.positive, drift=own.drift
            )
            for name, own in self.given.items()
        }

    def with_drift(self, drift: np.ndarray) -> Unknowns:
        """The same, with another (p,) drift."""
        given = {
            name: Parameter(
                own.value, own.spread, positive=own.positive, drift=self._part(drift, name)
            )
            for name, own in self.given.items()
        }
        return Unknowns(given)

    def _part(self, flat: np.ndarray, name: str) -> Any:
        shape = flat.shape[:-1] + np.shape(self.given[name].value)
        return flat[..., self.places[name]].reshape(shape)[()]


def _from_logarithm(logarithm: Any, name: str) -> Any:
    if (farthest := np.abs(logarithm).max()) > _LARGEST_LOGARITHM:
        raise ValueError(
            f"The positive parameter {name!r} must stay within the range of floats, got a "
            f"logarithm of size {farthest:.3g}. Its spread is that of the logarithm, so 0.3 is "
            "about 30%. If that is right, look for a wild reading, too small an R, or a Q that is "
            "far too small or too large."
        )
    return np.exp(logarithm)


def _require_parameters(parameters: object) -> None:
    example = 'as in {"k": Parameter(40.0, 0.3, positive=True)}'
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict, {example}, got {type(parameters).__name__}.")
    for name, parameter in parameters.items():
        if not isinstance(name, str) or not isinstance(parameter, Parameter):
            raise TypeError(
                f"parameters must hold a Parameter under each name, {example}, got "
                f"{type(parameter).__name__} under {name!r}."
            )


def _deviations(given: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = require_finite(real_array(given, name), name)
    if array.min(initial=math.inf) < 0:
        raise ValueError(
            f"{name} must be zero or more, got {array.min():g}. It is a standard deviation."
        )
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} must be a number or have the shape of value, {shape}, got {array.shape}."
        ) from None


def _locked(array: np.ndarray) -> float | np.ndarray:
    return read_only(array.copy()) if array.ndim else float(array)


def _short(value: float | np.ndarray) -> str:
    formatter = {"float_kind": "{:.4g}".format}
    return np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=formatter)  # type: ignore[arg-type]
