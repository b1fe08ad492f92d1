"""A record of readings, to be played through one filter after another."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from reducedkf.filters.base import Filter, records_of
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.inputs import none_present, read_readings
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.filters.shortcuts.compiled_runs import compiled_log_likelihoods
from reducedkf.filters.shortcuts.miniature import miniature_of
from reducedkf.labelled.alignment import align_control
from reducedkf.labelled.containers import is_pandas_frame
from reducedkf.labelled.field_functions import is_field
from reducedkf.labelled.fill_warnings import warn_of_fill_in_table
from reducedkf.labelled.frames import is_numeric
from reducedkf.labelled.row_times import warn_of_order
from reducedkf.labelled.tables import entries_at, read_readings_table
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.operators import is_matrix

StepFunction = Callable[[Any, Any], Any]

_LONGEST_DEFAULT_BURN_IN = 100


class Replay:
    """The checked arguments that `tune` and `diagnose` share. `tune` describes them."""

    def __init__(
        self,
        zs: Any,
        burn_in: int | None,
        us: Any,
        update_args: Mapping[str, Any] | None,
        step: StepFunction | None,
    ) -> None:
        self._zs = read_readings_table(zs, keep_columns=step is not None)
        if step is None:
            self._zs = self._zs.in_one_order()
        warn_of_order(self._zs.times, "zs")
        warn_of_fill_in_table(self._zs)
        self._us = None if us is None else entries_at(self._zs.times, us, "us", keep_columns=True)
        self._dated_us = us if is_pandas_frame(us) and not is_numeric(us) else None
        self._update_args, self._step = dict(update_args or {}), step
        count = len(self._zs)
        if burn_in is None:
            burn_in = min(count // 4, _LONGEST_DEFAULT_BURN_IN)
        self.burn_in = whole_number(burn_in, "burn_in", 0)
        if step is not None and (us is not None or update_args):
            raise ValueError("us and update_args have no effect beside step. Use them inside it.")
        if self._us is not None and len(self._us) < count:
            raise ValueError(
                f"us must have an entry for each of the {count} steps, got {len(self._us)}."
            )
        if not any(step is not None or _has_readings(z) for z in self._zs.rows[self.burn_in :]):
            raise ValueError(
                f"zs must hold readings after the burn-in of {self.burn_in} steps, got none in its "
                f"{count} steps. Give more readings, or a shorter burn_in."
            )

    def __len__(self) -> int:
        return len(self._zs)

    @contextmanager
    def stand_in(self, kf: Filter) -> Iterator[Filter]:
        """The filter to take through the steps: `kf`, or a miniature whose last state it gets."""
        plain = self._step is None and self._us is None and not self._update_args
        miniature = None
        if plain and type(kf) is ReducedKalmanFilter:
            miniature = miniature_of(kf, len(self))
        if miniature is None:
            yield kf
            return
        yield miniature.small
        miniature.hand_back()

    def advance(self, kf: Filter, k: int) -> list[UpdateRecord]:
        """Take one of our filters through step k, and return the records of its updates."""
        return records_of(kf, lambda: self._take_step(kf, k))

    def compiled_log_likelihood(self, kf: object) -> float | None:
        """The score of the whole run, or None if it needs single steps. The filter stays put."""
        if not isinstance(kf, Filter) or self._step is not None or self._update_args:
            return None
        self._drop_counter(kf.dim_z)
        us = None if self._us is None else self._us.named_rows()
        scores = compiled_log_likelihoods(kf, self._zs, us)
        return None if scores is None else float(scores[self.burn_in :].sum())

    def log_likelihood(self, kf: Any, k: int) -> float:
        """Take any filter through step k, and score that step. The burn-in scores 0."""
        if isinstance(kf, Filter):
            updates = self.advance(kf, k)
            return sum(each.score[0] for each in updates) if k >= self.burn_in else 0.0
        self._take_step(kf, k)
        is_scored = k >= self.burn_in and self._zs.rows[k] is not None
        return float(kf.log_likelihood) if is_scored else 0.0

    def _take_step(self, kf: Any, k: int) -> None:
        if self._step is not None:
            self._step(kf, self._readings(kf, k))
            return
        if k == 0:
            self._drop_counter(getattr(kf, "dim_z", None))
            if self._dated_us is not None and is_matrix(getattr(kf, "B", None)):
                self._us, self._dated_us = entries_at(self._zs.times, self._dated_us, "us"), None
        if self._us is None or self._us.rows[k] is None:
            kf.predict()
        else:
            kf.predict(u=align_control(self._us[k], getattr(kf, "B", None)))
        with self._zs.explaining_width():
            kf.update(self._readings(kf, k), **self._update_args)

    def _readings(self, kf: object, k: int) -> Any:
        """Step k's readings. Only our own filters have a use for the columns' names."""
        return self._zs[k] if isinstance(kf, Filter) else self._zs.rows[k]

    def _drop_counter(self, sensors: int | None) -> None:
        """Set a numeric column of times apart, now that a filter tells how many sensors it has."""
        table = self._zs.for_sensors(sensors)
        if table is not self._zs:
            self._zs = table
            warn_of_order(table.times, "zs")


def _has_readings(z: Any) -> bool:
    return is_field(z) or not none_present(read_readings(z)[1])
