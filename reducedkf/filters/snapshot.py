"""A filter's whole state at one moment, for undo, checkpoints and pickles.

That state is the filter's `__dict__`. It holds the public attributes, the engine, and `Part`s,
which a step replaces and never edits. Undo keeps these by reference, a pickle holds each under
its format version, and a checkpoint holds the parts' plain arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.pickles import Versioned

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

Attributes = dict[str, Any]
# Arrays, and values that JSON can hold.
Plain = dict[str, Any]


class Part(Versioned, ABC):
    """A piece of a filter's running state. Any that a filter holds goes into its checkpoints."""

    @abstractmethod
    def to_plain(self) -> Plain:
        """What to save, under names that no other part uses."""

    @abstractmethod
    def from_plain(self, plain: Plain, attributes: Attributes) -> "Part":
        """The part that was saved, for a filter with these attributes, which it may add to."""


@dataclass(frozen=True)
class Snapshot:
    """A filter's attributes, and what a call may change without replacing one of them."""

    attributes: Attributes
    # Arrays that the user's code may edit during the call, each with a copy.
    contents: list[tuple[np.ndarray, np.ndarray]]
    # The position of `rng`, in a filter that draws random numbers.
    random: Plain | None

    @classmethod
    def of(cls, kf: "Filter") -> "Snapshot":
        random = kf._random_position()
        contents = [(array, array.copy()) for array in kf._exposed_arrays()]
        return cls(dict(vars(kf)), contents, random)

    def restore(self, kf: "Filter") -> None:
        """Make this the filter's state."""
        for array, entries in self.contents:
            array[...] = entries
        added = vars(kf).keys() - self.attributes.keys()
        kf._bind(**self.attributes)
        for name in added:
            del vars(kf)[name]
        if self.random is not None:
            kf._resume_random(self.random)

    def to_plain(self) -> Plain:
        """The parts and the random position."""
        plain: Plain = {} if self.random is None else {"random": self.random}
        for part in self._parts().values():
            plain |= part.to_plain()
        return plain

    def from_plain(self, plain: Plain, changes: Attributes) -> "Snapshot":
        """The snapshot with `changes` to its attributes, and then what `to_plain` gave."""
        attributes = self.attributes | changes
        for name, part in self._parts().items():
            attributes[name] = part.from_plain(plain, attributes)
        return replace(self, attributes=attributes, random=self.random and plain["random"])

    def _parts(self) -> dict[str, Part]:
        return {name: value for name, value in self.attributes.items() if isinstance(value, Part)}


@contextmanager
def undone_on_failure(kf: "Filter") -> Iterator[None]:
    """Put the filter back as it was if the block raises."""
    before = Snapshot.of(kf)
    try:
        yield
    except BaseException:
        before.restore(kf)
        raise


@contextmanager
def always_undone(kf: "Filter") -> Iterator[None]:
    """Put the filter back as it was after the block."""
    before = Snapshot.of(kf)
    try:
        yield
    finally:
        before.restore(kf)
