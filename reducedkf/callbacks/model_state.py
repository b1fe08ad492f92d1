"""A look at what a user's function remembers, to tell whether running it changes that."""

import datetime
import numbers
import pickle
import random
import sys
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from types import FunctionType, MemberDescriptorType, MethodType, SimpleNamespace
from typing import NamedTuple

import numpy as np

# The names that lead from the function to a value.
Place = tuple[str, ...]

# These keep a look cheap, however large the model.
_MOST_VALUES, _MOST_ITEMS, _MOST_ENTRIES = 1000, 50, 256
# The insides of their objects change for reasons of their own.
_LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | {
    *("dask", "distributed", "numba", "numpy", "pandas", "reducedkf", "scipy", "tqdm", "xarray")
}
_COUNTABLE = (numbers.Number, datetime.date, datetime.timedelta, np.datetime64)


class ModelState(NamedTuple):
    """A summary of each value within a function's reach, and the places of the plain numbers."""

    summaries: dict[Place, object]
    numbers: set[Place]

    @classmethod
    def of(cls, function: object) -> "ModelState":
        """What its object, its closure and its globals hold now, nearest first."""
        state = cls({}, set())
        state.summaries["np.random",] = pickle.dumps(np.random.get_state(legacy=False))
        state.summaries["random",] = hash(random.getstate())
        waiting: deque[tuple[Place, object]] = deque([((), function)])
        opened: dict[int, object] = {}
        while waiting and len(state.summaries) < _MOST_VALUES:
            place, value = waiting.popleft()
            state.summaries[place] = _summary(value)
            if isinstance(value, _COUNTABLE) or (type(value) is np.ndarray and value.size == 1):
                state.numbers.add(place)
            elif id(value) not in opened:
                opened[id(value)] = value
                waiting.extend(((*place, name), part) for name, part in _parts(value))
        return state

    def changes(self, earlier: "ModelState") -> set[Place]:
        """The places that hold something else than they did."""
        shared = self.summaries.keys() & earlier.summaries.keys()
        return {place for place in shared if self.summaries[place] != earlier.summaries[place]}


def _summary(value: object) -> object:
    """A key that differs once `value` itself, apart from its `_parts`, has changed."""
    if isinstance(value, np.ndarray):
        stride = max(value.size // _MOST_ENTRIES, 1)
        return value.shape, np.asarray(value).flat[::stride].tobytes()
    if isinstance(value, int | str):
        return value
    if isinstance(value, _COUNTABLE):
        return repr(value)  # NaN is not equal to itself
    if isinstance(value, np.random.Generator):
        return pickle.dumps(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return pickle.dumps(value.get_state(legacy=False))
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return hash(value.getstate())
    if isinstance(value, Iterator | random.SystemRandom):
        return object()  # its position cannot be seen, so it may have moved
    if isinstance(value, dict | list | set | deque):
        return len(value)
    return type(value), len(getattr(value, "__dict__", ())) if _is_users(type(value)) else 0


def _parts(value: object) -> list[tuple[str, object]]:
    """What `value` holds, by name. Each is copied at once, since other threads may be at work."""
    if isinstance(value, partial):
        return [("function", value.func), ("arguments", value.args), *value.keywords.items()]
    if isinstance(value, MethodType):
        return [("self", value.__self__), ("function", value.__func__)]
    if isinstance(value, FunctionType):
        return _variables(value) if _is_users(value) else []
    if isinstance(value, dict):
        items = list(islice(value.items(), _MOST_ITEMS))
        return [(f"[{key!r}]", part) for key, part in items if isinstance(key, str | int)]
    if isinstance(value, list | tuple):
        return [(f"[{index}]", part) for index, part in enumerate(value[:_MOST_ITEMS])]
    if isinstance(value, type):
        return _class_attributes(value) if _is_users(value) else []
    if isinstance(value, SimpleNamespace) or _is_users(type(value)):
        return _attributes(value)
    return []


def _variables(function: FunctionType) -> list[tuple[str, object]]:
    code, scope = function.__code__, function.__globals__
    variables = [(name, scope[name]) for name in code.co_names if name in scope]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables.append((name, cell.cell_contents))
        except ValueError:  # not assigned yet
            continue
    return [*variables, *vars(function).items(), ("defaults", function.__defaults__)]


def _class_attributes(kind: type) -> list[tuple[str, object]]:
    own = [
        item for item in list(vars(kind).items()) if item[0] == "__call__" or item[0][:2] != "__"
    ]
    return [*own, ("bases", kind.__bases__)]


def _attributes(instance: object) -> list[tuple[str, object]]:
    kind = type(instance)
    attributes = dict(getattr(instance, "__dict__", {}))
    for name, member in list(vars(kind).items()):
        if isinstance(member, MemberDescriptorType):  # a slot
            attributes[name] = getattr(instance, name, None)
    named = [(f"{kind.__name__}.{name}", part) for name, part in attributes.items()]
    return [*named, ("class", kind)]


def _is_users(definition: type | FunctionType) -> bool:
    return str(definition.__module__).partition(".")[0] not in _LIBRARIES
