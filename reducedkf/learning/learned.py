"""All that a `FieldModel` holds, and its file, which docs/reference/file-formats.md describes."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from reducedkf.assimilation.noise import given_noise
from reducedkf.assimilation.source import GridMapping, State
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.grid_files import grid_from_arrays, grid_to_arrays
from reducedkf.learning.cycle import Cycle, waves
from reducedkf.learning.modes import Modes
from reducedkf.learning.points import Points
from reducedkf.linalg.checks import read_only, real_array, require_finite

FILE_VERSION = 1


class Learned(NamedTuple):
    """A model's parts. `spreads` has an entry for each variable, as has `noise`: NaN if unknown.

    `latest` is the state at the history's last step, and `guessed` the (d,) variance of the values
    that were put in its gaps. The rest only describe the history: how many fields it had, the
    fraction of their values that was missing, and which of its axes go all the way round.
    """

    grid: Grid
    clock: Clock
    modes: Modes
    spreads: np.ndarray
    noise: np.ndarray
    points: Points | None
    latest: State | None
    guessed: np.ndarray | None
    grid_mapping: GridMapping | None
    fields: int
    gaps: float
    wrapping: tuple[str, ...]

    def at_cells(self, by_variable: np.ndarray) -> np.ndarray:
        """A value for each variable, repeated at each of its cells."""
        return by_variable[self.grid._variable_numbers()]


def to_members(learned: Learned) -> dict[str, Any]:
    """The arrays of a file."""
    modes, points = learned.modes, learned.points
    header = {
        "clock": learned.clock.to_plain(),
        "cycles": [cycle._asdict() for cycle in modes.cycles],
        "outside_memory": modes.outside_memory,
        "outside_overlap": modes.outside_overlap,
        "point_names": points and points.names,
        "grid_mapping": learned.grid_mapping,
        "fields": learned.fields,
        "gaps": learned.gaps,
        "wrapping": learned.wrapping,
    }
    latest_x, latest_P = learned.latest or (None, None)
    members = {
        "header": json.dumps(header, default=np.generic.item),
        "amplitudes": modes.amplitudes,
        "basis": modes.basis,
        "outside_variance": modes.outside,
        "F": modes.F,
        "Q": modes.Q,
        "P": modes.P,
        "spreads": learned.spreads,
        "noise": None if np.isnan(learned.noise).all() else learned.noise,
        "points": points and points.values,
        "latest_x": latest_x,
        "latest_P": latest_P,
        "guessed_variance": learned.guessed,
    }
    present = {name: value for name, value in members.items() if value is not None}
    return present | grid_to_arrays(learned.grid)


def from_members(members: Mapping[str, Any]) -> Learned:
    """The inverse of `to_members`. What does not fit together raises ValueError."""

    def array(name: str, *shape: int) -> np.ndarray:
        found = require_finite(real_array(members[name], name), name)
        if found.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {found.shape}")
        return read_only(found)

    header, grid = json.loads(str(members["header"])), grid_from_arrays(members)
    cycles = tuple(Cycle(**each) for each in header["cycles"])
    size, rank = len(members["F"]), np.shape(members["basis"])[-1]
    if not 0 < rank <= size:
        raise ValueError(f"its basis must have from 1 to {size} columns, got {rank}")
    modes = Modes(
        cycles,
        array("amplitudes", waves(cycles, np.zeros(1)).size, grid.dim),
        array("basis", grid.dim, rank),
        array("outside_variance", grid.dim),
        float(header["outside_memory"]),
        float(header["outside_overlap"]),
        *(array(name, size, size) for name in "FQP"),
    )
    if modes.outside.min() <= 0:
        raise ValueError("its outside_variance must be positive")
    if not (0 <= modes.outside_memory <= 1 and 0 <= modes.outside_overlap <= 1):
        raise ValueError("its outside_memory and outside_overlap must lie from 0 to 1")
    noise, points, latest = given_noise(None, grid), None, None
    if "noise" in members:
        noise = real_array(members["noise"], "noise")
        if noise.shape != (len(grid._variables),) or (noise < 0).any() or np.isinf(noise).any():
            raise ValueError(f"its noise must be a deviation for each variable, got {noise}")
    if "points" in members:
        names = header["point_names"]
        points = Points(
            array("points", grid.dim, members["points"].shape[-1]), names and tuple(names)
        )
    if "latest_x" in members:
        latest = array("latest_x", size), array("latest_P", size, size)
    guessed = array("guessed_variance", grid.dim) if "guessed_variance" in members else None
    clock, spreads = Clock.from_plain(header["clock"]), array("spreads", len(grid._variables))
    if spreads.min() <= 0:
        raise ValueError("its spreads must be positive")
    mapping = None
    if header.get("grid_mapping"):
        name, attributes = header["grid_mapping"]
        mapping = str(name), dict(attributes)
    notes = int(header["fields"]), float(header["gaps"]), tuple(header["wrapping"])
    return Learned(grid, clock, modes, spreads, noise, points, latest, guessed, mapping, *notes)
