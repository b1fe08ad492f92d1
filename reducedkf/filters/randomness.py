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


def get_state(source: Source) -> Any:
    """A snapshot of the source's position."""
    if isinstance(source, np.random.Generator):
        return source.bit_generator.state
    return (source or np.random).get_state(legacy=False)


def set_state(source: Source, state: Any) -> None:
    """Move the source back to a snapshot."""
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = state
    else:
        (source or np.random).set_state(state)


def describe(source: Source) -> dict[str, Any]:
    """The source's kind and position, for a checkpoint."""
    kind = "global" if source is None else "RandomState"
    modern = isinstance(source, np.random.Generator)
    return {"kind": "Generator" if modern else kind, "state": get_state(source)}


def resumed(source: Source, description: dict[str, Any]) -> Source:
    """A source at a described position: this one if its kind fits, as others may share it."""
    kind, state = description["kind"], description["state"]
    name = state["bit_generator"]
    if name not in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"):
        raise ValueError(f"its random generator, {name!r}, is not one of NumPy's")
    present = describe(source)
    if (present["kind"], present["state"]["bit_generator"]) != (kind, name):
        wrap = np.random.Generator if kind == "Generator" else np.random.RandomState
        source = wrap(getattr(np.random, name)())
    set_state(source, state)
    return source
