"""Notices, from the innovations alone, that a reduced filter has lost the truth.

An update's surprise is y' S^-1 y / m, which averages 1 while errors are as large as reported.
Evidence of divergence is a cumulative sum of the surprise's logarithm, capped at each update so
that outliers count for little. A filter that has yet to lock on is surprised too, and is excused
while it stands a chance.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace

from reducedkf.filters.snapshot import Attributes, Part, Plain
from reducedkf.warn import warn


class DivergenceWarning(RuntimeWarning):
    """The readings keep landing far outside what a reduced filter expects."""


# A surprise above this adds to the evidence, at most 1 an update; one below it takes away.
_TOLERATED = 4.0
_ENOUGH_EVIDENCE = 20.0
# The lengths, in updates, of the slow and the fast running mean.
_SLOW, _FAST = 20, 5
# A filter has locked on once the slow mean of its surprise is below this.
_LOCKED = 2.0
# Until then it is excused for the first of these counts of updates, and up to the second unless
# its gain is too small to catch up. The values come from Lorenz II runs, which
# examples/benchmarks/divergence.py repeats.
_GRACE, _LONGEST_SPIN_UP = 45, 100
_DEAF = 0.03

_muted = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """No `DivergenceWarning` inside the block. Unlike a warnings filter, this is thread-safe."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@dataclass(frozen=True)
class Watchdog(Part):
    """Gathers evidence of divergence, and warns once. Immutable, like all state."""

    evidence: float = 0.0
    warned: bool = False
    locked: bool = False
    # Until it has locked on: the updates so far, running means of the surprise's logarithm, and
    # a slow one of the gain.
    updates: int = 0
    slow: float = 0.0
    fast: float = 0.0
    gain: float = 0.0

    def after(self, surprise: float, response: float) -> "Watchdog":
        """The watchdog after an update with this surprise, and this gain along the innovation."""
        if self.warned or (self.locked and not self.evidence and surprise <= _TOLERATED):
            return self
        surprise = math.log(min(max(1.0, surprise), 1e300))
        evidence = self.evidence + min(surprise - math.log(_TOLERATED), 1.0)
        evidence = min(max(evidence, 0.0), _ENOUGH_EVIDENCE)
        if self.locked:
            new = Watchdog(evidence, locked=True)
        else:
            updates = self.updates + 1
            slow = self.slow + (surprise - self.slow) / min(updates, _SLOW)
            fast = self.fast + (surprise - self.fast) / min(updates, _FAST)
            gain = self.gain + (response - self.gain) / min(updates, _SLOW)
            locked = updates >= 2 * _FAST and slow < math.log(_LOCKED)
            new = Watchdog(evidence, False, locked, updates, slow, fast, gain)
        if evidence < _ENOUGH_EVIDENCE or new._excused() or _muted.get():
            return new
        warn(
            "The filter is diverging: the readings keep landing far outside its own error bars. "
            "Q is probably too small. reducedkf.tune finds a value, and reducedkf.diagnose tells "
            "whether R or the rank is at fault.",
            DivergenceWarning,
        )
        return replace(new, warned=True)

    def to_plain(self) -> Plain:
        return {"watchdog": asdict(self)}

    def from_plain(self, plain: Plain, attributes: Attributes) -> "Watchdog":
        return Watchdog(**plain["watchdog"])

    def _excused(self) -> bool:
        """Whether this may still be a spin-up that ends well."""
        if self.locked:
            return False
        if self.updates <= _GRACE or self.fast < self.slow - math.log(2):  # young, or closing in
            return True
        return self.updates < _LONGEST_SPIN_UP and self.gain > _DEAF
