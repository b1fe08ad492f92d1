"""A filter's whole state at one moment, for undo, checkpoints and pickles.

That state is the filter's `__dict__`. It holds the public attributes, the engine, and `Part`s,
which a step replaces and never edits. Undo keeps these by reference, a pickle holds each under
its format version, and a checkpoint holds the parts' plain arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from reducedkf.linalg.structured import MutableMatrix
from reducedkf.pickles import Versioned

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

Attributes = dict[str, Any]
# Arrays, and values that JSON can hold.
Plain = dict[str, Any]
# What a subclass, or any other code of the user's, is likely to edit in place during a run.
EDITABLE = ("x", "P", "F", "Q", "B", "H", "R")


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
    # Calls that undo edits in place, for the attributes that the user's code may edit.
    undoers: list[Callable[[], object]]
    # The position of `rng`, in a filter that draws random numbers.
    random: Plain | None

    @classmethod
    def of(cls, kf: "Filter", edited: Iterable[str] = ()) -> "Snapshot":
        undoers = [undo for name in edited for undo in _edit_undoers(getattr(kf, name, None))]
        random = kf._random_position()
        return cls(dict(vars(kf)), undoers, random)

    def restore(self, kf: "Filter") -> None:
        """Make this the filter's state."""
        for undo in self.undoers:
            undo()
        added = vars(kf).keys() - self.attributes.keys()
        kf._set_at_once(self.attributes)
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


class undone_on_failure:
    """A block that leaves the filter as it was if it raises. It gives that earlier `Snapshot`.

    `edited` names the attributes that the user's code may change in place inside the block.
    """

    # Not a generator, which Ctrl-C could leave suspended, to undo the block at some later time.

    def __init__(self, kf: "Filter", edited: Iterable[str] = ()) -> None:
        self._kf, self._before = kf, Snapshot.of(kf, edited)

    def __enter__(self) -> Snapshot:
        return self._before

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure is not None:
            self._before.restore(self._kf)


def _edit_undoers(value: object) -> list[Callable[[], object]]:
    """Calls that put back the entries that `value` has now."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        return [partial(value.__setitem__, ..., value.copy())]
    if isinstance(value, MutableMatrix):  # an edit of one replaces what it holds
        return [partial(vars(value).update, dict(vars(value)))]
    return _edit_undoers(getattr(value, "data", None)) if sparse.issparse(value) else []
