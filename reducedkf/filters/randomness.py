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
