"""The matrices and controls that a run has for each of its steps."""

from collections.abc import Callable
from typing import Any, TypeVar

from reducedkf.filters.base import Filter
from reducedkf.filters.runs.last_run import Sequences
from reducedkf.labelled.alignment import align_control
from reducedkf.labelled.row_times import Times
from reducedkf.labelled.tables import Table, entries_at
from reducedkf.linalg.operators import is_matrix

T = TypeVar("T")


def matrices_at(given: dict[str, Any], count: int, times: Times | None) -> Sequences:
    """Each step's matrices. Only a row of variances has a use for its columns' names."""
    sequences = {}
    for name, values in given.items():
        if values is not None:
            table = _long_enough(entries_at(times, values, f"{name}s"), count, name)
            sequences[name] = table.named_rows() if name == "R" else table.rows
    return sequences


def controls_at(
    kf: Filter, us: object, Bs: list[Any] | None, count: int, times: Times | None
) -> Sequences:
    """Each step's control, in the order of its B's columns. A model's may be of any kind."""
    if us is None:
        return {}
    usual = getattr(kf, "B", None)
    table = entries_at(times, us, "us", keep_columns=Bs is None and not is_matrix(usual))
    rows = _long_enough(table, count, "u").named_rows()[:count]
    matrices = [usual if B is None else B for B in Bs or [None] * count]
    return {"u": [align_control(u, B) for u, B in zip(rows, matrices, strict=False)]}


def with_matrices(
    kf: Filter, matrices: Sequences, k: int, function: Callable[..., T], *args: object
) -> T:
    """``function(*args)``, while the filter has step k's matrices."""
    current = {name: values[k] for name, values in matrices.items() if values[k] is not None}
    usual = {name: getattr(kf, name) for name in current}
    vars(kf).update(current)
    try:
        return function(*args)
    except Exception as error:
        if hasattr(error, "add_note"):
            error.add_note(f"This happened at step {k}, counting from 0.")
        raise
    finally:
        vars(kf).update(usual)


def _long_enough(table: Table, count: int, name: str) -> Table:
    if len(table) < count:
        raise ValueError(
            f"{name}s must have an entry for each of the {count} steps, got {len(table)}. "
            f"An entry of None stands for the default {name}."
        )
    return table
