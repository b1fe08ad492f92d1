"""The even step that a set of times follows, though some are missing or a little late."""

from collections.abc import Sequence

import numpy as np

# A time may lie this part of a step from its place, as those of a satellite's passes do.
_LATENESS = 0.4
# Gaps this many times shorter than the next longer ones are taken to lie within one step.
_BUNCHING = 3
_MOST_LENGTHS = 60  # 191 hours are no round step


class UnevenTimes(ValueError):
    """The times follow no even step."""


def even_spacing(
    times: np.ndarray,
    name: str,
    spacing: float | None = None,
    unit: str = "",
    round_lengths: Sequence[float] = (1.0,),
) -> tuple[float, float, int]:
    """The time of the first step, the length of a step, and the number of steps to the last.

    Where the times leave room, both are whole multiples of one of the `round_lengths`.
    """
    distinct = np.unique(times)
    if spacing is None and len(distinct) > 1:
        spacing = _exact(distinct) or _rough(distinct, round_lengths)
        spacing = spacing or _bunched(distinct, round_lengths)
        if spacing is None:
            gaps = np.diff(distinct)
            raise UnevenTimes(
                f"The entries of {name} must be evenly spaced, though some may be missing, got "
                f"steps from {gaps.min():g} to {gaps.max():g}{unit}. Resample them to one step."
            )
    spacing = spacing or 1.0
    origin = _origin(distinct, spacing, round_lengths)
    return origin, spacing, round((distinct[-1] - origin) / spacing) + 1


def _exact(times: np.ndarray) -> float | None:
    """For times that are whole multiples of their shortest gap, if that is a common one."""
    gaps = np.diff(times)
    multiples = gaps / gaps.min()
    counts = np.rint(multiples)
    if np.abs(multiples - counts).max() > 1e-3 or np.quantile(counts, 0.25) > 4:
        return None
    return float((times[-1] - times[0]) / counts.sum())


def _rough(times: np.ndarray, round_lengths: Sequence[float]) -> float | None:
    """For times that each lie near a step of their own."""
    gaps = np.diff(times)
    counts = np.rint(gaps / np.median(gaps))
    if counts.min() < 1:
        return None
    steps = np.r_[0, np.cumsum(counts)]
    fitted = float(np.polyfit(steps, times, 1)[0])
    lengths = [length for length in round_lengths if fitted < _MOST_LENGTHS * length]
    spacings = [length * round(fitted / length) for length in lengths] + [fitted]
    lateness = np.array([np.ptp(times - spacing * steps) / 2 for spacing in spacings]) / fitted
    suits = lateness < min(_LATENESS, 2 * lateness[-1] + 1e-9)
    return spacings[suits.argmax()] if suits.any() else None


def _bunched(times: np.ndarray, round_lengths: Sequence[float]) -> float | None:
    """For times that come in tight bunches, as when stations report minutes apart."""
    gaps = np.diff(times)
    sizes = np.sort(gaps)
    for shortest in sizes[1:][sizes[1:] > _BUNCHING * sizes[:-1]]:
        bunches = np.split(times, np.flatnonzero(gaps >= shortest) + 1)
        if len(bunches) > 2 and max(map(np.ptp, bunches)) < shortest:
            centres = np.array([np.median(bunch) for bunch in bunches])
            if spacing := _rough(centres, round_lengths):
                return spacing
    return None


def _origin(times: np.ndarray, spacing: float, round_lengths: Sequence[float]) -> float:
    """The step nearest to the first time, with the steps put where the times gather."""
    gathering = np.exp(2j * np.pi * (times - times[0]) / spacing).mean()
    if abs(gathering) > 1 - 1e-6:
        return float(times[0])
    centre = times[0] + spacing * np.angle(gathering) / (2 * np.pi)
    # Times that are spread over the whole step favour no place in it.
    room = 0.1 * spacing if abs(gathering) > 0.5 else spacing
    rounded = (length * round(centre / length) for length in round_lengths)
    origin = next((each for each in rounded if abs(each - centre) <= room), centre)
    return float(origin + spacing * round((times[0] - origin) / spacing))
