"""The even step that a set of times follows, though some are missing or a little late."""

import numpy as np

# A time may lie this part of a step from its place, as those of a satellite's passes do.
_LATENESS = 0.4
# Gaps this many times shorter than the next longer ones are taken to lie within one step.
_BUNCHING = 3


class UnevenTimes(ValueError):
    """The times follow no even step."""


def even_spacing(
    times: np.ndarray, name: str, spacing: float | None = None, unit: str = ""
) -> tuple[float, float, int]:
    """The time of the first step, the length of a step, and the number of steps to the last."""
    distinct = np.unique(times)
    origin = float(distinct[0])
    if spacing is None and len(distinct) > 1:
        found = _exact(distinct) or _rough(distinct) or _bunched(distinct)
        if found is None:
            gaps = np.diff(distinct)
            raise UnevenTimes(
                f"The entries of {name} must be evenly spaced, though some may be missing, got "
                f"steps from {gaps.min():g} to {gaps.max():g}{unit}. Resample them to one step."
            )
        origin, spacing = found
    spacing = spacing or 1.0
    return origin, spacing, round((distinct[-1] - origin) / spacing) + 1


def _exact(times: np.ndarray) -> tuple[float, float] | None:
    """For times that are whole multiples of their shortest gap, if that is a common one."""
    gaps = np.diff(times)
    multiples = gaps / gaps.min()
    counts = np.rint(multiples)
    if np.abs(multiples - counts).max() > 1e-3 or np.quantile(counts, 0.25) > 4:
        return None
    return float(times[0]), float((times[-1] - times[0]) / counts.sum())


def _rough(times: np.ndarray) -> tuple[float, float] | None:
    """For times that each lie near a step of their own."""
    gaps = np.diff(times)
    usual = np.median(gaps)
    counts = np.rint(gaps / usual)
    if counts.min() < 1:
        return None
    steps = np.r_[0, np.cumsum(counts)]
    # The usual gap is the likelier to be a round number, so it is tried first.
    for spacing in (usual, (times[-1] - times[0]) / steps[-1]):
        offsets = times - spacing * steps
        origin = np.sort(offsets)[len(offsets) // 2]
        if np.abs(offsets - origin).max() < _LATENESS * spacing:
            return float(origin), float(spacing)
    return None


def _bunched(times: np.ndarray) -> tuple[float, float] | None:
    """For times that come in tight bunches, as when stations report minutes apart."""
    gaps = np.diff(times)
    sizes = np.sort(gaps)
    for shortest in sizes[1:][sizes[1:] > _BUNCHING * sizes[:-1]]:
        bunches = np.split(times, np.flatnonzero(gaps >= shortest) + 1)
        if len(bunches) > 2 and max(map(np.ptp, bunches)) < shortest:
            found = _rough(np.array([np.median(bunch) for bunch in bunches]))
            if found is not None:
                return found
    return None
