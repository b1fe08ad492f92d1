"""Everything that the user gave, reading by reading, with the reason why any is left out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from reducedkf.assimilation.readings import PlacedReadings
from reducedkf.labelled.dates import Moments


class Reason(IntEnum):
    """Why a reading is not used. Of several, the first one found counts."""

    USED = 0
    EMPTY = 1
    NO_TIME = 2
    NO_POSITION = 3
    OTHER_VARIABLE = 4
    FAR_OFF = 5
    FILL_VALUE = 6
    OUTLIER = 7
    DUPLICATE = 8
    GAP = 9  # no reading at all, so it is neither listed nor counted


WORDING = {
    Reason.EMPTY: "empty value",
    Reason.NO_TIME: "no time",
    Reason.NO_POSITION: "no position",
    Reason.OTHER_VARIABLE: "another variable",
    Reason.FAR_OFF: "far outside the valid cells",
    Reason.FILL_VALUE: "fill value",
    Reason.OUTLIER: "gross outlier",
    Reason.DUPLICATE: "duplicate",
}


@dataclass
class Intake:
    """The arrays have an entry for each reading. `rows` count the table's rows, or the fields."""

    times: Moments | None  # one for each row
    row_count: int
    rows: np.ndarray
    cells: np.ndarray  # entries of the state, or -1
    values: np.ndarray
    # From some readings' places and their reasons in words, to a table that shows them.
    describe: Callable[[np.ndarray, list[str]], Any]
    # The units that the readings declare, by variable.
    units: dict[str | None, str] = field(default_factory=dict)
    are_fields: bool = False
    # The likely cause, should no reading be usable.
    hint: str = ""

    def __post_init__(self) -> None:
        self.noise = np.full(len(self.rows), np.nan)  # NaN where a reading has none of its own
        self.reasons = np.zeros(len(self.rows), dtype=np.int8)

    @property
    def usable(self) -> np.ndarray:
        """The places of the readings that have not been left out."""
        return np.flatnonzero(self.reasons == Reason.USED)

    @property
    def listed(self) -> np.ndarray:
        """The places of the readings that have been left out."""
        return np.flatnonzero(np.isin(self.reasons, list(WORDING)))

    def in_order(self, row_steps: np.ndarray) -> tuple[np.ndarray, PlacedReadings]:
        """The usable readings by step, and their places here, given the step of each row."""
        usable = self.usable
        steps = row_steps[self.rows[usable]].astype(int)
        order = np.argsort(steps, kind="stable")
        places = usable[order]
        columns = self.cells[places], self.values[places], self.noise[places]
        return places, PlacedReadings(steps[order], *columns)

    def leave_out(self, chosen: np.ndarray, reason: Reason) -> None:
        """Give a reason to those of the `chosen` readings that have none yet."""
        self.reasons[chosen] = np.where(self.reasons[chosen], self.reasons[chosen], reason)

    def left_out(self) -> Any:
        """A table with a row for each reading that is not used."""
        places = self.listed
        places = places[np.argsort(self.rows[places], kind="stable")]
        return self.describe(places, [WORDING[code] for code in self.reasons[places].tolist()])

    def tally(self) -> str:
        """How many readings are used, and how many are left out for each reason."""
        counts = np.bincount(self.reasons, minlength=len(Reason))
        causes = [f"{words}: {counts[key]:,}" for key, words in WORDING.items() if counts[key]]
        totals = f"{counts[Reason.USED]:,} used, {len(self.listed):,} left out"
        return f"{totals} ({', '.join(causes)})" if causes else totals


def table_of(columns: dict[str, np.ndarray], reasons: list[str]) -> Any:
    """A pandas frame of the columns and the reasons or, without pandas, a structured array."""
    columns = columns | {"reason": np.array(reasons, dtype=str)}
    try:
        import pandas
    except ImportError:
        return np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
    return pandas.DataFrame(columns)
