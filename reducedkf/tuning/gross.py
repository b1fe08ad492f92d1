"""Faults that no Q, R or rank can mend: a wrong start, wrong units, and wild readings.

They also distort the statistics that `diagnose` judges by, so they come first in its advice.
"""

from numpy.typing import ArrayLike

from reducedkf.filters.base import Filter
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.divergence import causes
from reducedkf.filters.divergence.causes import Cause, Finding
from reducedkf.filters.divergence.symptoms import Examination
from reducedkf.filters.divergence.watchdog import Spell, Watchdog

_ADVICE: dict[Cause, str] = {
    "start": "start from subspace.mean",
    "units": "check the units",
    "wild": "leave out wild readings",
}
_STATES: dict[Cause, str] = {
    "lost": "The filter gets lost.",
    "overconfident": "The filter follows the readings, but is overconfident.",
}


class GrossFaults:
    """Follows a run with a watchdog of its own, whatever the filter's has already said."""

    def __init__(self, kf: Filter) -> None:
        reduced = kf.subspace is not None and kf.subspace.rank < kf.dim_x
        self._subspace = kf.subspace if reduced else None
        self._watchdog = Watchdog()
        self._findings: list[Finding] = []
        self._scored = Spell()
        self._latest: Examination | None = None

    def add(self, record: UpdateRecord, before: ArrayLike, after: ArrayLike, scored: bool) -> None:
        """Take in an update, with x before and after its step."""
        update = self._latest = Examination(record, before, after, self._subspace)
        self._watchdog, finding = self._watchdog.judged(update)
        if finding is not None:
            self._findings.append(finding)
        if scored and self._subspace is not None:
            self._scored = self._scored.with_symptoms_of(update)

    def overruling(self, advice: str | None, reason: str) -> tuple[str | None, str]:
        """The advice and its reason, given those that the statistics alone suggest."""
        findings = self._findings
        if advice == "raise the rank":
            findings = findings + self._mistaken_for_a_low_rank()
        for cause, message in findings:
            # A full filter soon forgets a jolt, so there it counts only if the statistics suffer.
            if cause in _ADVICE and (advice is not None or self._subspace is not None):
                return _ADVICE[cause], message
        if advice is not None and findings:
            return advice, f"{_STATES[findings[-1].cause]} {reason}"
        return advice, reason

    def _mistaken_for_a_low_rank(self) -> list[Finding]:
        """A gap to the mean, or an offset, that is too mild for a warning."""
        assert self._latest is not None
        if causes.misses_the_mean(self._latest, first=False, x_unset=True):
            return [causes.mean_out_of_reach(self._latest, x_unset=False)]
        if causes.shows_an_offset(self._scored.symptoms):
            return [causes.other_units(self._latest)]
        return []
