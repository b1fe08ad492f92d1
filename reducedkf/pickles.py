"""Pickles that outlive the layout of this package.

A pickled object holds the name of its kind, a format version and its attributes. Of this package
it names `blank` alone, so that function must keep its name and its place.
"""

from functools import cached_property
from typing import Any, SupportsIndex

FORMAT_VERSION = 1

_KINDS: dict[str, type] = {}


class Versioned:
    """An object that pickles under its class's name, whichever module that class moves to.

    The names of its attributes are part of the format. To change them, or the class's name, raise
    `FORMAT_VERSION` and teach `reducedkf.legacy` the old ones.
    """

    __slots__ = ()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("reducedkf."):
            _KINDS[cls.__name__] = cls

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        cls = type(self)
        if cls.__reduce__ is not object.__reduce__:  # a user's subclass has its own way
            return self.__reduce__()
        usual: Any = super().__reduce_ex__(2)
        _, arguments, *state = usual
        if arguments != (cls,):  # the __new__ of a user's subclass takes some
            return usual
        kind = cls.__name__ if _KINDS.get(cls.__name__) is cls else cls
        return blank, (kind, FORMAT_VERSION), *state


class Lean(Versioned):
    """A `Versioned` object whose cached properties stay out of its pickles and copies."""

    def __getstate__(self) -> dict[str, Any]:
        cls = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(cls, name, None), cached_property)
        }


def blank(kind: str | type, version: int) -> Any:
    """An empty object for pickle to fill. `kind` is one of our names, or a user's subclass."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, newer than {FORMAT_VERSION}, the last that "
            "this release reads. Upgrade reducedkf."
        )
    cls: Any = _KINDS[kind] if isinstance(kind, str) else kind
    return cls.__new__(cls)
