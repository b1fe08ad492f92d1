"""What a filter remembers of its latest `batch_filter`, so that the smoother can retrace it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.labelled.row_times import Times
from reducedkf.linalg.fingerprint import LARGE, fingerprint
from reducedkf.linalg.frame import Shared
from reducedkf.linalg.projected import ProjectedCovariance
from reducedkf.pickles import Versioned

# The attributes that a run may set for each of its forecasts.
DYNAMICS = ("F", "Q", "B", "dt")
# For each of those and "u" that was given, its value at each step.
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
    # With `last_mean`, this tells the run from others. None in a pickle from version 0.1.0.
    last_spread: np.ndarray | None = None

    def gave(self, means: np.ndarray, covariances: Any) -> bool:
        """Whether these (n, d) means, and their covariances, are the run's."""
        if len(means) != self.count or not np.array_equal(means[-1], self.last_mean):
            return False
        last = covariances[self.count - 1]
        if self.last_spread is None or len(getattr(last, "shape", ())) != 2:
            return True
        spread = spread_of(last)
        # A light covariance may have been made an array since.
        return spread.ndim != self.last_spread.ndim or np.array_equal(spread, self.last_spread)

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


def spread_of(P: Any) -> np.ndarray:
    """A few numbers that tell one covariance from another, at no O(d) cost below full rank."""
    return np.array(P.root if isinstance(P, ProjectedCovariance) else np.ravel(P)[:: len(P) + 1])


def kept(values: list[Any]) -> list[Any]:
    """The values, safe from later edits, but for large matrices, which are not worth a copy."""
    return [v.copy() if isinstance(v, np.ndarray) and v.size < LARGE else v for v in values]


def _same(first: Any, second: Any) -> bool:
    """Whether two steps' matrices or controls hold the same, in whatever form."""
    if isinstance(first, dict) and isinstance(second, dict):  # a control for the user's own code
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if first is second or fingerprint(first) == fingerprint(second):
        return True
    try:
        return np.array_equal(_flat(first), _flat(second))
    except ValueError:  # objects that hold arrays cannot be compared
        return False


def _flat(value: Any) -> np.ndarray:
    if hasattr(value, "toarray"):  # a large one is judged by its fingerprint alone
        return value.toarray().ravel() if math.prod(value.shape) < LARGE else np.full(1, np.nan)
    return np.ravel(value)
