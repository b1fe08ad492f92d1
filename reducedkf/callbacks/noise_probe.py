"""Finds the outputs whose slopes over short steps are noise, with a few more runs.

Rounding, a solver's choice of steps and the end of an iteration all give a function a fine grain.
Slopes taken within the grain fail to predict a longer step. So do those near a kink or a sharp
bend, which are right, and most of this module tells the two apart.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from reducedkf.callbacks.difference_steps import Steps
from reducedkf.callbacks.secants import Secants, Sides, Undefined, weighted_squares
from reducedkf.linalg.factor import EPS, row_squares

# Errors in the slopes, as parts of an output's standard deviation, that are let pass.
_MISS_TOLERANCE = 3e-4
_ROUNDING_TOLERANCE = 1e-4
_BEND_TOLERANCE = 3e-3
_HALVINGS = 13
# A search finds one of the highest jumps. Most differences meet lower ones, or none.
_SHARE_OF_JUMP = 1 / 6


class Findings(NamedTuple):
    """What a probe found. Each array has an entry for each output."""

    # The slopes missed the probe, or nothing moved.
    doubted: np.ndarray
    # No kink or mild bend explains that. Longer steps must decide.
    suspect: np.ndarray
    # The slopes are wrong for certain: the output is rounded, or jumps all the time.
    jumpy: np.ndarray
    # The output is smooth, but a short step moves it too little for float64, or it bends in one.
    faint: np.ndarray
    bent: np.ndarray
    # How far apart two runs from the same state were.
    drift: np.ndarray
    # The least noise to expect in a difference, where jumps were found.
    grain: np.ndarray
    # The stretch of the long steps at which to start looking for better slopes.
    stretch: float = 1.0
    # Whether x is so close to the edge of the function's domain that no probe could be made.
    at_edge: bool = False

    def suspecting(self, outputs: np.ndarray) -> "Findings":
        """The same findings, with more suspects."""
        return self._replace(suspect=self.suspect | outputs, bent=self.bent & ~outputs)


def lost_in_rounding(steps: Steps, value: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The outputs, with this value and spread, that move too little for float64 to show it well."""
    rounding = np.abs(value) * (EPS / _ROUNDING_TOLERANCE / steps.short.min())
    faint = (rounding > spread) & (spread > 0)
    return faint & (rounding > steps.yardstick(spread)) if faint.any() else faint


def only_rescales(secants: Secants, value: np.ndarray, slopes: np.ndarray) -> bool:
    """Whether f(x) = c x with that same c for every slope, which checks the slopes at no cost."""
    x = secants.steps.x
    # A fixed point, or a uniform state, is where a rounded tendency would hide.
    if value.shape != x.shape or not x.all() or np.ptp(x) == 0 or np.array_equal(value, x):
        return False
    factor = value[0] / x[0]
    if not np.allclose(value, factor * x, rtol=4 * EPS, atol=0):
        return False
    weights = secants.weights(secants.steps.deviation)
    miss = slopes.dot(weights) - factor * secants.steps.combine(weights)
    return bool((np.abs(miss) <= 1e-6 * abs(factor) * secants.steps.spread).all())


def find_noise(secants: Secants, value: np.ndarray, slopes: np.ndarray) -> Findings:
    """Check the (m, k) `slopes` over short steps. It takes five or seven runs if all is well."""
    return _Probe(secants, value, slopes).findings()


class _Probe:
    """Compares the changes that `slopes` predict with those that the function makes."""

    def __init__(self, secants: Secants, value: np.ndarray, slopes: np.ndarray) -> None:
        self._secants, self._steps = secants, secants.steps
        self._value, self._slopes = value, slopes
        self._spread = np.sqrt(row_squares(slopes))

    def findings(self) -> Findings:
        none, zeros = np.zeros(len(self._value), bool), np.zeros(len(self._value))
        faint = lost_in_rounding(self._steps, self._value, self._spread)
        steps, near = self._within_domain(self._steps.near)
        if near is None:
            return Findings(none, none, none, faint, none, zeros, zeros, at_edge=True)
        flat = self._spread == 0
        missed = self._misses(near, 0.3)
        rough = missed & ~self._bends_smoothly(steps, near) if missed.any() else none
        grain = rough * self._jumps_at_once(near) / 2 if rough.any() else zeros
        jumpy = grain > 0
        if flat.any():
            jumpy = jumpy | (flat & self._has_stairs())
        suspect = jumpy | (rough & self._misses(near, 1.2))
        bent = ~rough & self._bends_within_short_steps(steps, near)
        drift = np.abs(near.value - self._value)
        findings = Findings(rough | flat, suspect, jumpy, faint, bent, drift, grain)
        if not jumpy.any():
            with suppress(Undefined):
                findings = findings.suspecting(self._strays_along_shortest(steps))
            with suppress(Undefined):
                findings = self._look_further(findings)
        return findings

    def _strays_along_shortest(self, steps: np.ndarray) -> np.ndarray:
        """Steps that a vast spread has left very short count for nothing in a mixture of all."""
        lengths = steps / self._steps.deviation
        shortest = lengths < 0.01 * lengths.max()
        if not shortest.any():
            return np.zeros(len(self._value), bool)
        sides, strays = self._strays(steps * shortest)
        return strays if sides.largest.any() else self._spread > 0

    def _look_further(self, findings: Findings) -> Findings:
        """Add the outputs that stray from the slopes over longer steps, and the height of jumps.

        An adaptive solver is smooth between its jumps, but its slopes there are not those of its
        equation. Its grain follows the size of the state, so it can be wider than the spread. So
        can true detail, but that has no jumps.
        """
        middle, wide = self._steps.middle, self._steps.wide
        sides, strays = self._strays(middle)
        findings = findings.suspecting(strays)
        if self._steps.central:  # an observation may be probed at every update, so stop here
            return findings
        if strays.any():
            for jump in self._jumps(middle, sides, strays):
                if jump.any():
                    return findings.suspecting(jump > 0)._replace(grain=_SHARE_OF_JUMP * jump)
        if findings.suspect.any() or not (wide > 4 * middle).any():
            return findings
        sides, strays = self._strays(wide)
        if not strays.any():
            return findings
        ahead, behind = self._jumps(wide, sides, strays)
        # One jump that far off may be a switch in the model, and nothing to do with x.
        grain = _SHARE_OF_JUMP * np.sqrt(ahead * behind)
        findings = findings.suspecting((grain > 0) | (strays & (ahead + behind > 0)))
        if not findings.suspect.any():
            return findings
        return findings._replace(grain=grain, stretch=0.7 * self._steps.room)

    def _strays(self, steps: np.ndarray) -> tuple[Sides, np.ndarray]:
        """The sides, and the outputs whose miss is explained by neither a kink nor a bend."""
        sides = self._secants.sides(steps, self._value)
        missed = self._misses(sides, 1.2)
        return sides, missed & ~self._bends_smoothly(steps, sides) if missed.any() else missed

    def _within_domain(self, steps: np.ndarray) -> tuple[np.ndarray, Sides | None]:
        """The sides at `steps`, or at shorter ones if the function is undefined there."""
        for _ in range(3):
            with suppress(Undefined):
                return steps, self._secants.sides(steps)
            steps = steps / 30
            if (steps < 30 * self._steps.short).all():
                break
        return steps, None

    def _residual(self, sides: Sides) -> np.ndarray:
        return sides.change - self._slopes.dot(sides.weights)

    def _misses(self, sides: Sides, bends: float) -> np.ndarray:
        """The outputs whose slopes miss by more than so many `bends`. A kink accounts for one."""
        return np.abs(self._residual(sides)) > bends * sides.bend + self._allowance(sides)

    def _allowance(self, sides: Sides) -> np.ndarray:
        """A miss too small to matter, or one that float64's rounding explains."""
        weights = np.abs(sides.weights)
        typical = np.sqrt(weighted_squares(self._slopes, weights))
        rounding = EPS * np.abs(self._value) * (4 + (weights / self._steps.short).sum())
        return _MISS_TOLERANCE * typical + rounding

    def _jumps_at_once(self, near: Sides) -> np.ndarray:
        """The change over a short step, where that is nearly as large as over the `near` one."""
        try:
            change = self._secants.sides(self._steps.short, self._value).largest
        except Undefined:
            return np.zeros(len(self._value))
        return change * (change > 0.1 * near.largest + 16 * EPS * np.abs(self._value))

    def _bends_smoothly(self, steps: np.ndarray, near: Sides) -> np.ndarray:
        """The outputs whose miss falls with the cube of the step, as a smooth function's does."""
        try:
            nearer = self._secants.sides(steps / 4, self._value)
        except Undefined:
            return np.zeros(len(self._value), bool)
        expected = self._residual(near) / 4**3
        return np.abs(self._residual(nearer) - expected) < np.abs(expected) / 2

    def _has_stairs(self) -> np.ndarray:
        """The outputs that are higher on one side and lower on the other, and level there too."""
        stairs = np.zeros(len(self._value), bool)
        for steps in (4 * self._steps.far, self._steps.far, self._steps.long):
            with suppress(Undefined):
                far = self._secants.sides(steps, self._value)
                stairs = np.sign(far.ahead) * np.sign(far.behind) > 0
                if not (self._steps.central or self._spread.any()):
                    stairs = far.largest > 0  # a model with no slope at all needs less proof
                if stairs.any():
                    further = self._secants.sides(steps + self._steps.short, self._value)
                    stairs &= (further.ahead == far.ahead) & (further.behind == far.behind)
                break
        return stairs

    def _jumps(self, steps: np.ndarray, sides: Sides, watched: np.ndarray) -> Iterator[np.ndarray]:
        """The height of a jump ahead of x, and of one behind."""
        miss = np.abs(self._residual(sides))
        ways = (steps, sides.ahead), (-steps, -sides.behind)
        return (self._jump(*way, watched, miss) for way in ways)

    def _jump(
        self, steps: np.ndarray, change: np.ndarray, watched: np.ndarray, miss: np.ndarray
    ) -> np.ndarray:
        """Close in on where the `watched` outputs bend most over `steps`, and measure any jump.

        As the interval halves, so does a second difference at a kink. At a jump it stays.
        """
        middle = self._secants.along(steps, [0.5])[0] - self._value
        rows = np.array([np.zeros(len(change)), middle, change])
        centre, half, heights = 0.5, 0.5, []
        for _ in range(_HALVINGS):
            half /= 2
            between = self._secants.along(steps, [centre - half, centre + half]) - self._value
            rows = np.insert(rows, [1, 2], between, axis=0)
            bends = np.abs(np.diff(rows, 2, axis=0))
            shares = (bends[:, watched] / miss[watched]).mean(axis=1)
            sharpest = int(shares.argmax())
            centre += (sharpest - 1) * half
            rows = rows[sharpest : sharpest + 3]
            heights.append(bends[sharpest])
            # From afar, sharp detail close to x would pass for a jump.
            if shares[sharpest] < 1e-3 or centre < 0.005:
                return np.zeros(len(change))
        stays = heights[-1] > 0.6 * heights[-3] + 64 * EPS * np.abs(self._value)
        # Chaos and wrapped angles leap by as much as the state's own size. That is no noise.
        small = heights[-1] < 0.05 * (np.abs(self._value) + np.abs(self._value + change))
        return np.where(stays & (small[watched].mean() > 0.5), heights[-1], 0.0)

    def _bends_within_short_steps(self, steps: np.ndarray, near: Sides) -> np.ndarray:
        """Far from the origin, the floor on a step can be a good part of a standard deviation."""
        shortness = 0.0 if self._steps.central else (self._steps.short / steps).max()
        return near.bend * shortness > _BEND_TOLERANCE / _MISS_TOLERANCE * self._allowance(near)
