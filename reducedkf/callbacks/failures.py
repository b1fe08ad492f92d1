"""Tracing an error in the user's function back to the ensemble member that caused it.

The row travels on the exception itself, which keeps its type and survives the way from a worker.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from reducedkf.linalg.checks import NonFiniteOutput

_ROW = "_reducedkf_row"


def blame_row(error: BaseException, row: int) -> None:
    """Record which row of a block of states caused `error`."""
    vars(error)[_ROW] = row


def shift_blame(error: BaseException, start: int) -> None:
    """Count the row to blame, if there is one, in a whole whose block began at `start`."""
    if _ROW in vars(error):
        vars(error)[_ROW] += start


@contextmanager
def naming_the_member(*, mean_first: bool = False) -> Iterator[None]:
    """Say which member failed, in a block whose rows are the members, perhaps after the mean."""
    try:
        yield
    except Exception as error:
        if _ROW in vars(error):
            member = vars(error).pop(_ROW) - mean_first
            culprit = "the mean, x" if member < 0 else f"member {member}, counting from 0"
            _append(error, f"This happened first for {culprit}.")
        raise


def _append(error: Exception, sentence: str) -> None:
    if isinstance(error, NonFiniteOutput):
        error.args = (f"{error} {sentence}",)
    elif hasattr(error, "add_note"):  # the user's own message stays as it is
        error.add_note(sentence)
