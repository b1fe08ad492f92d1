"""Notices, from the innovations alone, that a reduced filter has lost the truth."""

from dataclasses import dataclass

from reducedkf.warn import warn


class DivergenceWarning(RuntimeWarning):
    """The readings keep landing far outside what a reduced filter expects."""


# y' S^-1 y / m is 1 on average for a filter whose errors are as large as it reports.
_SURPRISE = 4.0
_PATIENCE = 40


@dataclass(frozen=True)
class Watchdog:
    """Counts surprising updates, and warns once when they persist. Immutable, like all state."""

    streak: int = 0
    warned: bool = False

    def after(self, squared_distance: float, count: int) -> "Watchdog":
        """The watchdog after an update with y' S^-1 y = `squared_distance` from `count` sensors."""
        if self.warned:
            return self
        streak = self.streak + 1 if squared_distance > _SURPRISE * count else 0
        if streak < _PATIENCE:
            return Watchdog(streak)
        warn(
            f"The filter is diverging: for {streak} updates the readings have been far outside "
            "its own error bars. Raise Q (reducedkf.tune finds a value), then R or the rank.",
            DivergenceWarning,
        )
        return Watchdog(streak, warned=True)
