"""Where a filter's random numbers come from."""

from typing import Any

import numpy as np

# None stands for NumPy's global state, which `np.random.seed` sets.
Source = np.random.Generator | np.random.RandomState | None


def as_source(rng: Any) -> Source:
    """A source for a seed, a generator or None."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.RandomState):
        return rng
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a seed (a whole number, 0 or more) or a Generator, got {rng!r}."
        ) from error


def generator(rng: Any) -> np.random.Generator:
    """The generator to draw from now. The older kinds of source seed a new one."""
    source = as_source(rng)
    if isinstance(source, np.random.Generator):
        return source
    return np.random.default_rng((source or np.random).randint(2**32, size=4, dtype=np.uint32))


def describe(source: Source) -> dict[str, Any]:
    """The source's kind and position, for a snapshot."""
    if isinstance(source, np.random.Generator):
        return {"kind": "Generator", "state": source.bit_generator.state}
    state = (source or np.random).get_state(legacy=False)
    return {"kind": "global" if source is None else "RandomState", "state": state}


def resumed(source: Source, description: dict[str, Any]) -> Source:
    """A source at a described position: this one if its kind fits, as others may share it."""
    kind, state = description["kind"], description["state"]
    name = state["bit_generator"]
    present = describe(source)
    if (present["kind"], present["state"]["bit_generator"]) != (kind, name):
        if name not in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"):
            raise ValueError(f"its random generator, {name!r}, is not one of NumPy's")
        wrap = np.random.Generator if kind == "Generator" else np.random.RandomState
        source = wrap(getattr(np.random, name)())
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = state
    else:
        (source or np.random).set_state(state)
    return source
