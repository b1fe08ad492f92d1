"""Which keywords a user's function takes, and which it cannot do without."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from operator import itemgetter
from types import FunctionType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np


class Keywords(NamedTuple):
    """The arguments that a function has left, once it has got those that go by position."""

    named: frozenset[str]
    required: tuple[str, ...]
    # Whether it takes any keyword, or has no signature to say otherwise.
    is_open: bool
    # The names of those that go by position, after the state.
    filled: tuple[str, ...] = ()

    def takes(self, name: str) -> bool:
        return self.is_open or name in self.named

    def require_unfilled(self, parameters: Collection[str], owner: str) -> None:
        """Refuse a parameter in a place that gets something else by position."""
        if clashes := [name for name in self.filled if name in parameters]:
            raise TypeError(
                f"The parameter {clashes[0]!r} must come after the arguments that {owner} gets by "
                f"position, got it in the place of dt or of one of hx_args. For a UKF's model, "
                f"write fx(x, dt, {clashes[0]})."
            )

    def require(self, given: Collection[str], owner: str) -> None:
        """Refuse a call with the keywords `given`, if that lacks one or has one too many."""
        if missing := [name for name in self.required if name not in given]:
            raise TypeError(
                f"{owner} needs the argument {missing[0]!r}, got {sorted(given) or 'no keywords'}. "
                "If it is unknown, add it to parameters=. If it is known, pass it as a keyword of "
                "the call, or give it a default."
            )
        if spare := [name for name in given if not self.takes(name)]:
            raise TypeError(
                f"The keyword {spare[0]!r} was given, but {owner} takes "
                f"{sorted(self.named) or 'no keywords'}. Add that argument, or check its spelling."
            )


_NO_KEYWORDS = Keywords(frozenset(), (), is_open=False)
# Reading a signature takes longer than a small filter's whole step.
_FOUND: WeakKeyDictionary[FunctionType, dict[tuple[int, bool], Keywords]] = WeakKeyDictionary()


def keywords_of(function: Callable[..., object], positional: int) -> Keywords:
    """What `function` takes after its first `positional` arguments."""
    definition = getattr(function, "__func__", function)
    if type(definition) is not FunctionType:
        return _inspect(function, positional)
    found, key = _FOUND.setdefault(definition, {}), (positional, definition is function)
    if key not in found:
        found[key] = _inspect(function, positional)
    return found[key]


def _inspect(function: Callable[..., object], positional: int) -> Keywords:
    if _is_array_routine(function):
        return _NO_KEYWORDS
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Keywords(frozenset(), (), is_open=True)
    by_name = [each for each in arguments[positional:] if each.kind is each.POSITIONAL_OR_KEYWORD]
    by_name += [each for each in arguments if each.kind is each.KEYWORD_ONLY]
    required = tuple(each.name for each in by_name if each.default is each.empty)
    is_open = any(each.kind is each.VAR_KEYWORD for each in arguments)
    filled = (each.name for each in arguments[1:positional] if each.kind < each.VAR_POSITIONAL)
    return Keywords(frozenset(each.name for each in by_name), required, is_open, tuple(filled))


def _is_array_routine(function: object) -> bool:
    """Whether it is like `H.dot`, `np.sqrt` or an `itemgetter`, which may lack a signature."""
    if isinstance(function, partial):
        return _is_array_routine(function.func)
    is_method = isinstance(getattr(function, "__self__", None), np.ndarray)
    return is_method or isinstance(function, np.ufunc | itemgetter)


def batched_method(target: object, method: str) -> Callable[..., object] | None:
    """The `step` or `observe` of a model or an observation operator; None for anything else."""
    function = getattr(target, method, None)
    return function if callable(function) else None


def keywords_of_target(target: object, method: str, extra: int) -> Keywords:
    """Those of a batched `method`, or of a one-state function with `extra` further arguments."""
    if (batched := batched_method(target, method)) is not None:
        return keywords_of(batched, 1)
    if callable(target) and not hasattr(target, "shape"):
        return keywords_of(target, 1 + extra)
    return _NO_KEYWORDS
