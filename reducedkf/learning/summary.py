"""What a model learned, in words."""

import numpy as np

from reducedkf.learning.cycle import Cycle
from reducedkf.learning.learned import Learned


def describe(learned: Learned) -> str:
    """A line each for the cells, the mean, the basis, the dynamics and the noise."""
    grid, modes = learned.grid, learned.modes
    gaps = f", {100 * learned.gaps:.2g}% gaps" if learned.gaps else ""
    wraps = "".join(f"; {name} wraps round" for name in learned.wrapping)
    cycles = ", and ".join(map(_cycle_in_words, modes.cycles))
    noise = _by_variable(learned, learned.noise)
    units = learned.at_cells(learned.spreads)
    # The coordinates have unit variance, so these are the variances that each pattern holds.
    held = np.einsum("ij,ij,i->j", modes.basis, modes.basis, units**-2.0)
    share = held.sum() / (held.sum() + np.sum(modes.outside / units**2))
    correlations = (modes.F @ modes.P).diagonal()[: len(held)]
    lines = {
        "cells": repr(grid).removeprefix("<Grid ").removesuffix(">") + wraps,
        "mean": f"a constant and {cycles}" if cycles else "a constant, with no cycle",
        "anomalies": f"{_by_variable(learned, learned.spreads)} RMS",
        "basis": f"rank {len(held)}, with {share:.1%} of their variance",
        "dynamics": f"VAR(2), correlation {correlations @ held / held.sum():.2f} after one step",
        "noise": "to be estimated from the readings" if np.isnan(learned.noise).all() else noise,
    }
    title = f"FieldModel from {learned.fields} fields at steps of {learned.clock}{gaps}"
    return "\n".join([f"<{title}", *(f"  {name:<10} {text}" for name, text in lines.items())]) + ">"


def _cycle_in_words(cycle: Cycle) -> str:
    harmonics = f"{cycle.harmonics} harmonic{'s' if cycle.harmonics > 1 else ''}"
    return f"{harmonics} of a {cycle.name or 'cycle'} ({cycle.period:g} steps)"


def _by_variable(learned: Learned, values: np.ndarray) -> str:
    parts = []
    for (name, layout, _), value in zip(learned.grid._variables, values, strict=True):
        unit = layout.attrs.get("units", "")
        amount = "to be estimated" if np.isnan(value) else f"{value:.3g} {unit}"
        parts.append(f"{name if len(values) > 1 else ''} {amount}".strip())
    return ", ".join(parts)
