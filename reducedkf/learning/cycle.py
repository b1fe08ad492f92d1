"""The mean of a field through time: a constant, and harmonics of a day or a year."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from reducedkf.linalg.checks import positive_number


class Cycle(NamedTuple):
    """Something that comes round after `period` steps, and how many harmonics describe it."""

    name: str
    period: float
    harmonics: int = 0


Cycles = tuple[Cycle, ...]


def waves(cycles: Cycles, steps: np.ndarray) -> np.ndarray:
    """The (n, p) values at these steps of 1, and of each harmonic's cosine and sine."""
    columns = [np.ones(len(steps))]
    for angle in _angles(cycles):
        columns.append(np.cos(angle * steps))
        if not _alternates(angle):
            columns.append(np.sin(angle * steps))
    return np.column_stack(columns)


def advance(cycles: Cycles) -> np.ndarray:
    """The (p, p) matrix that takes one step's `waves` to the next one's."""
    blocks = [np.ones((1, 1))]
    for angle in _angles(cycles):
        cosine, sine = np.cos(angle), np.sin(angle)
        blocks.append(
            np.array([[-1.0]] if _alternates(angle) else [[cosine, -sine], [sine, cosine]])
        )
    return block_diag(*blocks)


def candidate_cycles(wanted: object, known: Mapping[str, float], span: int) -> Cycles:
    """The cycles to try, shortest first, among those `known` from the dates of `span` steps."""
    if wanted is None or wanted is False:
        return ()
    if isinstance(wanted, str) and wanted == "auto":
        fitting = [Cycle(*each) for each in known.items() if 2 <= each[1] <= span + 1]
        return tuple(sorted(fitting, key=lambda cycle: cycle.period))
    if isinstance(wanted, str):
        if wanted not in known:
            raise ValueError(
                f"cycle must be 'auto', None, a number of steps, or one of the cycles that the "
                f"history's dates show, {list(known)}. Got {wanted!r}."
            )
        cycle = Cycle(wanted, known[wanted])
    else:
        cycle = Cycle("", positive_number(wanted, "cycle"))
    if not 2 <= cycle.period <= span + 1:
        raise ValueError(
            f"cycle must last from 2 steps to the {span} that the history spans, got "
            f"{cycle.period:g}. It is counted in steps: 12 for a year of monthly fields."
        )
    return (cycle,)


def _angles(cycles: Cycles) -> list[float]:
    """How far each harmonic turns in a step."""
    return [2 * np.pi * k / each.period for each in cycles for k in range(1, each.harmonics + 1)]


def _alternates(angle: float) -> bool:
    """Whether a harmonic takes two steps, so that its sine is always zero."""
    return abs(angle - np.pi) < 1e-9
