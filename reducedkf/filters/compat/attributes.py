"""Descriptors behind the filters' attributes.

Those with `__set__` alone keep their value in the instance's `__dict__`, under its own name. So a
read costs nothing, and filterpy's `Saver` records a copy of the value, once.
"""

from typing import Any

import numpy as np

from reducedkf.linalg.checks import is_number
from reducedkf.linalg.fingerprint import fingerprint
from reducedkf.pickles import Versioned
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace


class CovarianceAttribute:
    """`kf.P`: what is assigned goes through the filter's display."""

    def __set__(self, owner: Any, value: Any) -> None:
        P = owner.__dict__["P"] = owner._engine.display.accept(value, owner.dim_x)
        converted = P is not value and isinstance(P, np.ndarray) and not is_number(value)
        owner._P_origin = Origin(P, value) if converted else None


class Origin(Versioned):
    """The vector or sparse matrix that an array P was made from, watched until the next step."""

    def __init__(self, P: np.ndarray, value: Any) -> None:
        self.P, self.value, self._seen = P, value, fingerprint(value)

    def edited(self) -> bool:
        """Whether the caller has changed it since."""
        return type(self._seen) is not object and fingerprint(self.value) != self._seen


class ConstructorOnly:
    """An option that cannot change later. Without a subspace, its name is free for other uses."""

    def __set_name__(self, cls: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: Any, value: Any) -> None:
        kinds = Subspace | MovingSubspace
        if isinstance(value, kinds) or isinstance(owner.__dict__.get("subspace"), kinds):
            raise AttributeError(
                f"{self._name} is fixed when a filter is built. Build a new one with {self._name}=."
            )
        owner.__dict__[self._name] = value


def recorded(name: str, doc: str) -> Any:
    """An attribute of the latest update. A vector comes flat or as a column, like x."""

    def read(owner: Any) -> Any:
        value = getattr(owner._update_record, name)
        flat = name in ("y", "z") and isinstance(value, np.ndarray) and value.ndim == 1
        return value[:, None] if flat and np.ndim(owner.x) == 2 else value

    def write(owner: Any, value: Any) -> None:
        owner._update_record = owner._update_record.assigned(name, value)

    return property(read, write, doc=doc)


class Identity:
    """`kf._I`, which subclasses of filterpy's filters use in updates of their own."""

    def __get__(self, owner: Any, cls: type) -> Any:
        return (
            self
            if owner is None
            else owner._engine.display.default((owner.dim_x, owner.dim_x), 1.0)
        )


class Renamed:
    """A private attribute that pickles from version 0.1.0 hold under an older name.

    The first lookup of one renames them all, however the filter's `__dict__` was filled.
    """

    _NEW_NAMES = (
        ("_space", "_engine"),
        ("_readings", "_update_record"),
        ("_belief", "_last_shown"),
        ("_origin", "_P_origin"),
    )

    def __set_name__(self, cls: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, cls: type) -> Any:
        if owner is None:
            return self
        attributes = vars(owner)
        if "_space" not in attributes:
            raise AttributeError(f"{cls.__name__} is not set up. Call its base class's __init__.")
        for old, new in self._NEW_NAMES:
            attributes[new] = attributes.pop(old, None)
        return attributes[self._name]
