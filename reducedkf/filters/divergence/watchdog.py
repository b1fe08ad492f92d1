"""Decides, from the innovations alone, when to tell the user that a reduced filter is far off.

An update's surprise is y' S^-1 y / m, which averages 1 while errors are as large as reported.
Evidence of a fault is a cumulative sum of the surprise's logarithm, capped at each update so that
outliers count for little. A filter that has yet to lock on is surprised too, and is excused while
it stands a chance. Only a first or a surprising update is looked at more closely: `symptoms.py`
measures it, and `causes.py` names the fault.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace

import numpy as np

from reducedkf.filters.divergence import causes
from reducedkf.filters.divergence.causes import Cause, Finding
from reducedkf.filters.divergence.symptoms import Examination, Symptoms
from reducedkf.filters.snapshot import Attributes, Part, Plain
from reducedkf.pickles import Versioned
from reducedkf.warn import warn


class DivergenceWarning(RuntimeWarning):
    """The readings land far outside what a reduced filter expects.

    The message names the likely cause and its fix: a start far from the subspace's mean, wrong
    units, a wild reading, or too small a Q, R or rank. Each cause is reported once. A filter with
    no subspace never issues it.
    """


# A surprise above this adds to the evidence, at most 1 an update; one below it takes away.
_TOLERATED = 4.0
_ENOUGH_EVIDENCE = 20.0
# A surprise above this, ten standard deviations, needs no more evidence than two windows of it.
_FAR = 100.0
# The lengths, in updates, of the slow and the fast running mean, and of a window.
_SLOW, _FAST, _WINDOW = 20, 5, 5
# A filter has locked on once the slow or the fast mean of its surprise is below these.
_LOCKED_SLOW, _LOCKED_FAST = 2.0, 1.4
# Until then it is excused for the first of these counts of updates, and up to the second unless
# its gain is too small to catch up. examples/benchmarks/divergence.py measures these values.
_GRACE, _LONGEST_SPIN_UP = 45, 100
_DEAF, _STONE_DEAF = 0.03, 0.003
# A filter is closing in if a window leaves less than this share of the surprise.
_CLOSING = 0.75
# A surprise that has overflowed counts as this.
_LARGEST = 1e300

_NO_SYMPTOMS = Symptoms()

_muted = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """No `DivergenceWarning` inside the block. Unlike a warnings filter, this is thread-safe."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn_unless_muted(message: str) -> None:
    """Issue a `DivergenceWarning`."""
    if not _muted.get():
        warn(message, DivergenceWarning)


@dataclass(frozen=True)
class Spell(Versioned):
    """The updates since the evidence last stood at zero."""

    updates: int = 0
    # The mean logarithm of the surprise in the present window, the one before, and the first.
    level: float = 0.0
    earlier_level: float = 0.0
    first_level: float = 0.0
    # Running means over the updates that were examined, their count, and the latest's sample.
    symptoms: Symptoms = _NO_SYMPTOMS
    examined: int = 0
    sample: tuple[float, ...] = ()
    # Whether a warning has already accounted for it.
    explained: bool = False

    def extended(self, level: float) -> "Spell":
        """The spell after one more update, with this logarithm of its surprise."""
        place = self.updates % _WINDOW
        earlier_level = self.earlier_level if place else self.level
        level = self.level + (level - self.level) / (place + 1)
        return replace(
            self,
            updates=self.updates + 1,
            level=level,
            earlier_level=earlier_level,
            first_level=level if self.updates < _WINDOW else self.first_level,
        )

    def with_symptoms_of(self, update: Examination) -> "Spell":
        """The spell with this update in its running means."""
        examined = self.examined + 1
        weight = 1 / min(examined, 2 * _WINDOW)
        symptoms = self.symptoms.moved_towards(update.symptoms(self.sample), weight)
        return replace(self, symptoms=symptoms, examined=examined, sample=update.sample)

    def stalled(self) -> bool:
        """Whether a window has just ended in which the surprise stayed high, and hardly fell."""
        if self.updates % _WINDOW or self.updates < 2 * _WINDOW:
            return False
        closing_in = self.level < self.earlier_level + math.log(_CLOSING)
        return self.level > math.log(_TOLERATED) and not closing_in


@dataclass(frozen=True)
class Watchdog(Part):
    """Gathers evidence of a fault, and warns once of each cause. Immutable, like all state.

    Older checkpoints and pickles lack the fields after `gain`, so each needs a default.
    """

    evidence: float = 0.0
    # Whether it has said that the filter is lost, after which there is no more to say.
    warned: bool = False
    locked: bool = False
    # Until it has locked on: the updates so far, running means of the surprise's logarithm, and
    # a slow one of the gain.
    updates: int = 0
    slow: float = 0.0
    fast: float = 0.0
    gain: float = 0.0
    spell: Spell = Spell()
    told: tuple[Cause, ...] = ()
    # Whether x was never set, and whether the first readings showed it to be far from the mean.
    x_unset: bool = False
    far_start: bool = False
    # A squared gap to the mean that the readings showed, until the next update confirms it.
    suspected_gap: float = 0.0
    # The largest lone deviation so far that was not wild.
    tail: float = 0.0

    def after(self, update: Examination, fill_named: bool) -> "Watchdog":
        """The watchdog after this update, having warned of anything new.

        `fill_named` says that the user has been warned of a fill value already.
        """
        if _muted.get():
            return self
        watchdog, finding = self.judged(update)
        if finding is None:
            return watchdog
        if not (fill_named and finding.cause == "wild" and causes.worst_is_a_fill_value(update)):
            warn(finding.message, DivergenceWarning)
        return watchdog

    def judged(self, update: Examination) -> tuple["Watchdog", Finding | None]:
        """The watchdog after this update, and what it has newly found."""
        if self.warned or (self._at_ease() and not _is_suspect(update)):
            return self, None
        new = self.counted(update.surprise, update.record.innovation.response())
        if self.spell.explained:
            return new, None
        with np.errstate(all="ignore"):  # readings near the largest float overflow when squared
            new, finding = new._start_checked(update, self)
            if finding is None and not new.suspected_gap:
                new, finding = new._onset_checked(update, self)
            if finding is None:
                new, finding = new._spell_checked(update)
        if finding is None:
            return new, None
        return new._having_found(finding.cause), None if finding.cause in self.told else finding

    def counted(self, surprise: float, response: float) -> "Watchdog":
        """The watchdog with this surprise, and this gain along the innovation, in its sums."""
        level = math.log(min(max(1.0, surprise), _LARGEST))
        evidence = self.evidence + min(level - math.log(_TOLERATED), 1.0)
        evidence = min(max(evidence, 0.0), _ENOUGH_EVIDENCE)
        spell = self.spell.extended(level) if evidence else _NO_SPELL
        if self.locked:
            return replace(self, evidence=evidence, spell=spell)
        updates = self.updates + 1
        slow = self.slow + (level - self.slow) / min(updates, _SLOW)
        fast = self.fast + (level - self.fast) / min(updates, _FAST)
        settled = slow < math.log(_LOCKED_SLOW) or fast < math.log(_LOCKED_FAST)
        # A jolt that has been reported lingers in those means, long after it is over.
        recovered = bool(self.told) and not evidence
        return replace(
            self,
            evidence=evidence,
            spell=spell,
            locked=updates >= 2 * _FAST and (settled or recovered),
            updates=updates,
            slow=slow,
            fast=fast,
            gain=self.gain + (response - self.gain) / min(updates, _SLOW),
        )

    def out_of_patience(self) -> bool:
        """Whether the surprise has lasted too long, for its size, to be chance or a spin-up."""
        spell = self.spell
        surprise = math.exp(min(spell.level, spell.earlier_level))
        if spell.stalled():
            if surprise > _FAR and (self.locked or self.updates >= _GRACE * _FAR / surprise):
                return True
            deaf = not self.locked and self.gain < _STONE_DEAF
            if spell.examined >= 2 * _WINDOW and (deaf or causes.is_no_spin_up(spell.symptoms)):
                return True
        elif surprise > _FAR or (self.locked and surprise < math.exp(spell.first_level) / 10):
            return False  # it may be recovering from a jolt
        return self.evidence >= _ENOUGH_EVIDENCE and not self._spinning_up()

    def to_plain(self) -> Plain:
        return {"watchdog": asdict(self)}

    def from_plain(self, plain: Plain, attributes: Attributes) -> "Watchdog":
        fields = dict(plain["watchdog"])
        if "spell" in fields:
            spell = dict(fields["spell"])
            spell.update(symptoms=Symptoms(**spell["symptoms"]), sample=tuple(spell["sample"]))
            fields.update(spell=Spell(**spell), told=tuple(fields["told"]))
        return Watchdog(**fields)

    def _at_ease(self) -> bool:
        return self.locked and not self.evidence and not self.suspected_gap

    def _is_new(self) -> bool:
        return not self.locked and not self.updates

    def _spinning_up(self) -> bool:
        """Whether this may still be a spin-up that ends well."""
        if self.locked:
            return False
        if self.updates <= _GRACE or self.fast < self.slow - math.log(2):  # young, or closing in
            return True
        return self.updates < _LONGEST_SPIN_UP and self.gain > _DEAF

    def _start_checked(
        self, update: Examination, before: "Watchdog"
    ) -> tuple["Watchdog", Finding | None]:
        """Look for a part of the mean that x lacks, and that the model does not supply."""
        if self.told:  # a wild reading, too, can throw x out of the subspace
            return self, None
        first = before._is_new()
        if before.suspected_gap and causes.stays_open(update, before.suspected_gap):
            return self, causes.mean_out_of_reach(update, self.x_unset and self.updates == 2)
        new = replace(self, far_start=causes.starts_far_away(update)) if first else self
        x_unset = first and self.x_unset
        # The gap costs as much as a step, so a long spell is not searched for it.
        due = first or (self.evidence > 2 and self.spell.updates <= _ENOUGH_EVIDENCE)
        if not (due and causes.misses_the_mean(update, first, x_unset)):
            return (replace(new, suspected_gap=0.0) if new.suspected_gap else new), None
        if x_unset and causes.is_hopeless_from_zero(update):
            return new, causes.mean_out_of_reach(update, x_unset=True)
        return replace(new, suspected_gap=update.gap), None

    def _onset_checked(
        self, update: Examination, before: "Watchdog"
    ) -> tuple["Watchdog", Finding | None]:
        """Look for what a single update can prove: wild readings, or other units."""
        new, calm = self, not before._is_new() and before.evidence <= 1
        if _is_suspect(update) and "wild" not in self.told:
            proven = calm and (before.locked or before.updates >= _WINDOW)
            finding = causes.wild_readings(update, self.tail, calm, proven)
            if finding is not None:
                return self, finding
            if calm:
                lone_deviation = float(update.deviations.max()) / update.typical_deviation
                new = replace(self, tail=max(self.tail, lone_deviation))
        sudden = calm and update.surprise > _FAR and not before.told
        if (sudden or before._is_new()) and causes.has_other_units(update, before.locked):
            return new, causes.other_units(update)
        return new, None

    def _spell_checked(self, update: Examination) -> tuple["Watchdog", Finding | None]:
        """Gather the symptoms of a surprise that lasts, and name its cause when the time is up."""
        # Chance alone often gives a few sensors one or two surprises in a row.
        if self.spell.updates < 3 or not _TOLERATED < update.surprise < _LARGEST:
            return self, None
        spell = self.spell.with_symptoms_of(update)
        new = replace(self, spell=spell)
        surprise = math.exp(spell.earlier_level if spell.updates % _WINDOW else spell.level)
        # No spin-up looks like an offset or like outliers, so these need no patience.
        if spell.stalled() and spell.examined >= _WINDOW and not self.far_start:
            if causes.shows_an_offset(spell.symptoms):
                return new, causes.other_units(update)
            if causes.rests_on_few_sensors(spell.symptoms) and "wild" not in self.told:
                return new, causes.recurring_outliers(update)
        if not new.out_of_patience():
            return new, None
        finding = causes.lasting_cause(update, spell.symptoms, surprise, self.locked)
        far_off = finding is not None and finding.cause != "overconfident"
        if far_off and self.far_start and not self.locked:
            return new, causes.stuck_at_the_start(surprise)
        return new, finding

    def _having_found(self, cause: Cause) -> "Watchdog":
        return replace(
            self,
            warned=cause == "lost",
            told=self.told if cause in self.told else (*self.told, cause),
            spell=replace(self.spell, explained=cause in ("start", "units")),
            suspected_gap=0.0,
        )


_NO_SPELL = Spell()


def _is_suspect(update: Examination) -> bool:
    """Whether the update is surprising, or may hide a wild reading among many good ones."""
    if update.surprise > _TOLERATED:
        return True
    return update.distance > causes.WILD**2 and update.peak_over_mean() > _FAR
