"""Derivatives of a black box, by finite differences with steps that suit the state and its noise.

A function starts with short steps. Now and then a probe checks them (`noise_probe`), and if they
fail, longer ones take their place (`long_steps`). A `Memory` carries the findings to the next step.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from reducedkf.callbacks.long_steps import TOO_NOISY, clean, mend, mend_at_edge, try_stretch
from reducedkf.callbacks.noise_probe import find_noise, lost_in_rounding, only_rescales
from reducedkf.callbacks.secants import Secants, Undefined
from reducedkf.linalg.factor import row_squares
from reducedkf.pickles import Versioned
from reducedkf.warn import warn

_LONGEST_WAIT = 32
# After noise is found, this many probes in a row must pass before any step goes without one.
_PROBATION = 16


@dataclass(frozen=True)
class Memory(Versioned):
    """What the probes of one function have found so far."""

    # The steps that may go by before the next probe.
    wait: int = 0
    # The probes passed in a row, which lengthen the wait. It is negative on probation.
    passes: int = 0
    # The range of each of `_traits` over the probes passed.
    lows: tuple[float, ...] = ()
    highs: tuple[float, ...] = ()
    # For a noisy function: the stretch of the long steps that served, as a part of their room,
    # else 0; the error that they may have; and the number of outputs that did not move.
    stretch: float = 0.0
    tolerance: float = 0.0
    flat: int = 0
    warned: bool = False


class Derivative(NamedTuple):
    """f(x), its (m, k) slopes along the directions, and what to remember for the next step."""

    value: np.ndarray
    slopes: np.ndarray
    memory: Memory


@dataclass
class Differences:
    """The finite differences of one function, for the length of one call of a filter."""

    # The user's choice, in standard deviations. With one, nothing is probed.
    step: float | None = None
    memory: Memory = Memory()

    def take(self, secants: Secants, name: str) -> tuple[np.ndarray, np.ndarray]:
        """f(x) and its (m, k) slopes along the directions. Warnings call the function `name`."""
        steps = secants.steps
        if self.step is not None:
            return secants.slopes(self.step * steps.deviation, steps.central)
        value, slopes, self.memory = _differentiate(secants, self.memory, name)
        if not steps.central:
            secants.come_back()
        return value, slopes


def _differentiate(secants: Secants, memory: Memory, name: str) -> Derivative:
    """The slopes over the steps that suit the function, as far as is known or can be found."""
    steps = secants.steps
    noisy = bool(memory.stretch and memory.wait)
    if noisy and (derivative := _with_long_steps(secants, memory)):
        return derivative
    value, slopes = secants.slopes(steps.short, steps.central)
    spread = np.sqrt(row_squares(slopes))
    traits = _traits(steps.x, steps.spread, spread, steps.central)
    if not noisy and not lost_in_rounding(steps, value, spread).any():
        if memory.wait and _is_familiar(traits, memory):
            return Derivative(value, slopes, replace(memory, wait=memory.wait - 1))
        if only_rescales(secants, value, slopes):
            return Derivative(value, slopes, memory)
    return Derivative(value, slopes, _probe_and_mend(secants, value, slopes, traits, memory, name))


def _with_long_steps(secants: Secants, memory: Memory) -> Derivative | None:
    """The slopes over the long steps that served before, or over shorter ones at a sharp bend."""
    for shortening in (1, 5, 25):
        with suppress(Undefined):
            trial = try_stretch(secants, memory.stretch * secants.steps.room / shortening)
            if trial.flat.sum() > 2 * memory.flat:
                break
            if trial.error.max() <= memory.tolerance:
                assert trial.slopes is not None
                clean(secants, trial.slopes, trial, slice(None))
                return Derivative(trial.value, trial.slopes, replace(memory, wait=memory.wait - 1))
            del trial  # so that its slopes are gone before the next are made
    return None


def _probe_and_mend(
    secants: Secants,
    value: np.ndarray,
    slopes: np.ndarray,
    traits: tuple[float, ...],
    memory: Memory,
    name: str,
) -> Memory:
    """Check `slopes`, mend them in place, warn if that fails, and say what to remember."""
    findings = find_noise(secants, value, slopes)
    searched = bool((findings.suspect | findings.faint | findings.bent).any())
    outcome = mend(secants, slopes, findings) if searched else None
    if findings.at_edge and outcome is None:
        outcome = mend_at_edge(secants, slopes)
    if _is_erratic(secants, value, slopes, findings.drift):
        memory = _warn_once(memory, _erratic(name, secants.steps.central))
    if outcome is None:
        return _after_a_pass(memory, traits, searched)
    if outcome.error > TOO_NOISY and findings.suspect.any():
        memory = _warn_once(memory, _too_noisy(name, secants.steps.central, outcome.error))
    memory = Memory(passes=-_PROBATION, warned=memory.warned)
    if outcome.common is None:
        return memory
    # A solver's noise comes and goes, so the next probe might miss it. Rounding is always there.
    fitful = findings.suspect.any() and not findings.jumpy.any()
    tolerance = max(min(3 * outcome.error, TOO_NOISY), 1.5 * outcome.error, 0.1 if fitful else 0.03)
    return replace(
        memory,
        wait=_LONGEST_WAIT * (4 if fitful else 1),
        stretch=float(outcome.common.stretch / secants.steps.room),
        tolerance=min(tolerance, 1e3),
        flat=int(outcome.common.flat.sum()),
    )


def _warn_once(memory: Memory, message: str) -> Memory:
    if not memory.warned:
        warn(message, RuntimeWarning)
    return replace(memory, warned=True)


def _is_erratic(secants: Secants, value: np.ndarray, slopes: np.ndarray, drift: np.ndarray) -> bool:
    """Whether f(x) drifted by enough to matter, and by more than sums in another order could."""
    if not drift.any():
        return False
    yardstick = secants.steps.yardstick(np.sqrt(row_squares(slopes)))
    return bool((drift > 3e-3 * yardstick + 1e-6 * np.abs(value)).any())


def _after_a_pass(memory: Memory, traits: tuple[float, ...], searched: bool) -> Memory:
    """Probes get four times as rare with each pass, and rarer after a costly false alarm."""
    wait = min(4 ** max(memory.passes, 0), _LONGEST_WAIT) - 1
    if searched:
        wait = _LONGEST_WAIT if memory.passes >= 0 else 3
    lows = tuple(map(min, traits, memory.lows or traits))
    highs = tuple(map(max, traits, memory.highs or traits))
    return Memory(wait, min(memory.passes + 1, 10), lows, highs, warned=memory.warned)


def _traits(
    x: np.ndarray, before: np.ndarray, after: np.ndarray, observation: bool
) -> tuple[float, ...]:
    """Signs, which cost no runs, that a function has left the conditions in which it was probed.

    Each is a logarithm, scaled so that a change by 1 calls for a probe.
    """
    sizes = np.abs(x)
    extent = sizes + before
    size = np.log10(extent).mean()
    # Rounding and a solver's tolerance may not show while x is zero.
    away_from_zero = np.log10((sizes / extent).mean() + 1e-3)
    # Noise makes slopes steep, and rounding makes them level.
    # An observation's outputs match no entries, so there the largest spreads stand for all.
    gains = after.max(initial=0) / before.max() + 1e-300 if observation else after / before + 1e-3
    steepest = np.log2(np.max(gains)) / 2
    level = 2 * np.log2(1 + np.count_nonzero(after == 0))
    return float(size), float(away_from_zero), float(steepest), float(level)


def _is_familiar(traits: tuple[float, ...], memory: Memory) -> bool:
    ranges = zip(memory.lows, traits, memory.highs, strict=True)
    return all(low - 1 < trait < high + 1 for low, trait, high in ranges)


def _erratic(name: str, observation: bool) -> str:
    return (
        f"Finite differences need {name} to give the same result for the same state, but two runs "
        "differed, so the covariance may be wrong. Take any random draws out and put their "
        f"variance in {'R' if observation else 'Q'}, keep no count of calls in it, or use "
        f"{_ensemble_filter(observation)}."
    )


def _too_noisy(name: str, observation: bool, error: float) -> str:
    found = f"about {error:.0%}" if error < 1 else "100% or more"
    return (
        f"Finite differences need {name} to be smooth, but its noise or rounding leaves errors of "
        f"{found} in its slopes at the best step, so the covariance may be wrong. Tighten its "
        "tolerances, keep more digits, give it a `tangent`, or use "
        f"{_ensemble_filter(observation)}."
    )


def _ensemble_filter(observation: bool) -> str:
    # With a subspace, the ensemble filter differences its observation too.
    return "the ensemble filter, ReducedEnKF" + (", with no subspace" if observation else "")
