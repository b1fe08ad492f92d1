"""What a filter remembers of its latest `batch_filter`, so that the smoother can retrace it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.labelled.row_times import Times
from reducedkf.linalg.fingerprint import fingerprint
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned

# For each of "F", "Q", "B" and "u" that was given, its value at each step.
Sequences = dict[str, list[Any]]


@dataclass(frozen=True)
class LastRun(Shared, Versioned):
    """A run's own matrices and controls, and its order of steps."""

    count: int
    last_mean: np.ndarray
    sequences: Sequences
    update_first: bool
    # The steps from this one on had no readings after them.
    last_read: int
    # Those of the readings, which pick the rows of any table that the smoother is given.
    times: Times | None = None

    def gave(self, means: np.ndarray) -> bool:
        """Whether these (n, d) means are the run's."""
        return len(means) == self.count and np.array_equal(means[-1], self.last_mean)

    def had_controls(self) -> bool:
        return any(np.any(u) for u in self.sequences.get("u", ()))

    def leading_in(self, given: Sequences) -> Sequences:
        """The smoother's sequences, in which entry k leads into step k.

        The run's own stand in for those not `given`. With `update_first` they lead out of their
        step, so they move back by one. Any other sequence is taken to lead in already.
        """
        lead = [None] if self.update_first else []
        own = {
            name: lead + values
            for name, values in self.sequences.items()
            if name not in given or all(map(_same, given[name], values))
        }
        return given | own

    def __getstate__(self) -> dict[str, Any]:
        # A LinearOperator may hold a function that cannot be pickled.
        kept = {
            name: values
            for name, values in self.sequences.items()
            if name == "B" or not any(isinstance(value, LinearOperator) for value in values)
        }
        return vars(self) | {"sequences": kept}


def _same(first: object, second: object) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):  # a control for the user's own code
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if first is second or fingerprint(first) == fingerprint(second):
        return True
    return type(first) is type(second) and not hasattr(first, "shape") and _equal(first, second)


def _equal(first: object, second: object) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # it holds arrays
        return False
