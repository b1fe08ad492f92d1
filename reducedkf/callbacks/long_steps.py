"""Central differences over steps that are long enough to rise above a function's noise."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reducedkf.callbacks.false_leaks import remove_false_leaks
from reducedkf.callbacks.noise_probe import Findings
from reducedkf.callbacks.secants import Piece, Secants, Undefined, weighted_squares
from reducedkf.linalg.factor import row_squares

# Errors in the slopes, as parts of an output's standard deviation.
_FINE = 1e-3
_GOOD = 5e-3
_FAIR = 0.03
TOO_NOISY = 0.2
_MOST_TRIALS_DOWN, _MOST_TRIALS_UP = 5, 6
# Where, as a part of the step, a second pair of points checks a trial.
_INNER = 0.6


@dataclass
class Trial:
    """The slopes over `Steps.stretched(stretch)`, and an entry for each output to judge them by."""

    stretch: float
    value: np.ndarray
    # None if they are too large to keep beside the slopes over short steps.
    slopes: np.ndarray | None
    flat: np.ndarray
    # The noise in half the difference of two runs.
    noise: np.ndarray
    yardstick: np.ndarray
    # In yardsticks: an estimate of their error, and their distance from the short steps' slopes.
    error: np.ndarray
    distance: np.ndarray
    # Whether that distance is more than their error and the function's bend explain.
    refutes: np.ndarray


class Outcome(NamedTuple):
    """The worst error left in the mended slopes, and a trial that could stand in for them all."""

    error: float
    common: Trial | None


def try_stretch(secants: Secants, stretch: float, short: np.ndarray | None = None) -> Trial:
    """Take central differences and judge them, in 2 k + 5 runs. It may raise `Undefined`.

    The slopes are kept if they are few, or if there are no `short` ones to compare them with.
    """
    steps = secants.steps.stretched(stretch)
    weights = secants.weights(steps)
    slopes, sums = None, np.zeros(())
    for piece in secants.pieces(steps, central=True, probing=True):
        sums = sums + _row_sums(piece, weights, short)
        if short is None or secants.in_one_piece:
            slopes = secants.gather(piece, slopes)
    spread, bend, distance, typical = np.sqrt(sums[:4])
    yardstick = secants.steps.yardstick(spread)

    # The two sides agree by chance on stairs, and always at an inflection. More points tell.
    outer = secants.sides(steps, piece.value)
    inner = secants.sides(_INNER * steps, piece.value)
    miss = np.hypot(outer.change - sums[4], inner.change - _INNER * sums[4]) / 2
    # Noise parts the two sides, but so does a parabola, which does central differences no harm.
    unlike_parabola = (inner.bend - _INNER**2 * outer.bend) / 2
    noise = np.hypot(miss, unlike_parabola)
    higher_order = bend * np.clip(1.5 * bend / yardstick, 0.1, 0.5)
    error = np.clip(noise * np.linalg.norm(1 / steps), higher_order, bend / 2)
    error = np.maximum(error, miss * spread / np.maximum(typical, 1e-150))

    refutes = distance > 3 * error + bend / 2 + 1e-6 * yardstick
    error, distance = error / yardstick, distance / yardstick
    flat = spread == 0
    return Trial(stretch, piece.value, slopes, flat, noise, yardstick, error, distance, refutes)


def _row_sums(piece: Piece, weights: np.ndarray, short: np.ndarray | None) -> np.ndarray:
    """Squares of the slopes, bends, distances and weighted slopes; and the change they predict."""
    assert piece.bends is not None
    slopes, weights = piece.slopes, weights[piece.columns]
    squares = row_squares(slopes)
    distances = 0 * squares if short is None else row_squares(slopes - short[:, piece.columns])
    weighted = weighted_squares(slopes, weights)
    return np.array([squares, row_squares(piece.bends), distances, weighted, slopes.dot(weights)])


def mend(secants: Secants, slopes: np.ndarray, findings: Findings) -> Outcome | None:
    """Overwrite those rows of `slopes` that longer steps give better. None if there are none."""
    trials = _Search(secants, slopes, findings).run()
    if not trials:
        return Outcome(np.inf, None) if findings.jumpy.any() else None
    errors = _errors(trials)
    least = errors.min(axis=0)
    replaced, throughout = _outputs_to_replace(trials, findings, least)
    if not replaced.any():
        return None
    # One trial serves all outputs if it can, so that the next step needs that one alone.
    scores = np.where(replaced, errors, [trial.distance * throughout for trial in trials])
    common = int(np.minimum(scores, 1e3).max(axis=1).argmin())
    served = errors[common] <= np.maximum(_FAIR if findings.grain.any() else 2 * _GOOD, 3 * least)
    chosen = np.where(served, common, errors.argmin(axis=0))
    for index, trial in enumerate(trials):
        _overwrite(secants, slopes, trial, replaced & (chosen == index))
    clean(secants, slopes, trials[common], replaced)
    error = np.where(served, errors[common], least)[replaced].max()
    # Choosing anew at each step is costly, so a function that is noisy throughout gets some slack.
    if throughout:
        sufficient = scores[common].max() <= max(_FAIR, min(4 * error, 0.1), 1.5 * error)
    else:
        sufficient = np.where(replaced, served, trials[common].distance <= 1e-4).all()
    return Outcome(float(error), trials[common] if sufficient else None)


def mend_at_edge(secants: Secants, slopes: np.ndarray) -> Outcome | None:
    """`mend` where the function is undefined behind x: two longer steps ahead must agree."""
    steps, estimates = secants.steps.near, []
    if not secants.in_one_piece:  # there is no room for two more sets of slopes
        return None
    try:
        for length in (steps, 4 * steps):
            estimates += [piece.slopes for piece in secants.pieces(length, False, probing=True)]
    except Undefined:
        return None
    yardstick = secants.steps.yardstick(np.sqrt(row_squares(estimates[0])))
    error = np.sqrt(row_squares(estimates[0] - estimates[1])) / yardstick
    distance = np.sqrt(row_squares(estimates[0] - slopes)) / yardstick
    replaced = (error < _FAIR) & (distance > 3 * error + _FINE)
    np.copyto(slopes, estimates[0], where=replaced[:, None])
    return Outcome(float(error[replaced].max()), None) if replaced.any() else None


def clean(secants: Secants, slopes: np.ndarray, trial: Trial, rows: np.ndarray | slice) -> None:
    """Keep the noise that `trial` left in these `rows` of a model's slopes inside the subspace."""
    vectors = secants.steps.vectors
    if secants.steps.central or vectors is None or len(vectors) == vectors.shape[1]:
        return
    noise = np.linalg.norm((trial.noise / trial.yardstick)[rows])
    steps = secants.steps.stretched(trial.stretch)
    remove_false_leaks(slopes, vectors, trial.yardstick, noise / steps)


class _Search:
    """Trials from the stretch that the probe suggests: down, then up, while the errors fall."""

    def __init__(self, secants: Secants, short: np.ndarray, findings: Findings) -> None:
        self._secants, self._short, self._findings = secants, short, findings
        self._wanted = findings.suspect | findings.faint | findings.bent
        self._trials: list[Trial] = []

    def run(self) -> list[Trial]:
        # Go down at once if the function is undefined that far from x.
        for stretch in self._findings.stretch / 8.0 ** np.arange(4):
            if first := self._attempt(stretch):
                self._wanted = self._wanted | first.refutes
                self._go_down(first)
                if stretch == self._findings.stretch:
                    self._go_up(first)
                break
        return self._trials

    def _go_down(self, previous: Trial) -> None:
        poor = self._wanted & (previous.error > _FINE) & ~previous.flat
        for _ in range(_MOST_TRIALS_DOWN):
            stretch, refuted = previous.stretch / 5, _refuted(self._trials)
            poor &= self._grain_error(stretch) < 0.7 * previous.error * previous.yardstick
            trial = self._attempt(stretch) if poor.any() else None
            if trial is None:
                return
            # Within the grain, steps agree with each other and with the short ones. All are wrong.
            doubtful = refuted | self._findings.jumpy
            agrees = trial.distance < np.minimum(3 * trial.error + 1e-6, TOO_NOISY)
            trial.error[doubtful & agrees] = np.inf
            # Noise grows as the step shrinks. A kink's error stays, until the step clears it.
            kinked = (trial.error > _FAIR) & (trial.error < 2 * previous.error)
            poor &= (kinked | (trial.error < 0.7 * previous.error)) & (trial.error > _FINE)
            previous = trial

    def _go_up(self, previous: Trial) -> None:
        limit = 4 * self._secants.steps.room
        least = _errors(self._trials).min(axis=0)
        poor = self._wanted & ~self._findings.bent & (least > _GOOD)
        for _ in range(_MOST_TRIALS_UP):
            if not poor.any() or previous.stretch >= limit:
                return
            factor = np.clip(least[poor].max() / _GOOD, 2, 32 if least[poor].max() > 0.4 else 8)
            trial = self._attempt(min(previous.stretch * factor, limit))
            if trial is None:
                return
            before, least = least, _errors(self._trials).min(axis=0)
            # Below a function's grain the errors do not fall yet, though slopes that are noise do.
            drowned = (before > TOO_NOISY / 2) | (trial.yardstick < previous.yardstick / 2)
            hopeful = self._findings.suspect & drowned
            falling = (least < 0.7 * before) | (trial.error < 0.7 * previous.error)
            poor &= (hopeful | falling) & (least > _GOOD)
            previous = trial

    def _attempt(self, stretch: float) -> Trial | None:
        try:
            trial = try_stretch(self._secants, stretch, self._short)
        except Undefined:
            return None
        trial.error[trial.flat & self._wanted] = np.inf
        trial.error = np.maximum(trial.error, self._grain_error(stretch) / trial.yardstick)
        for shorter in self._trials:
            if shorter.stretch < stretch:
                self._hold_against(trial, shorter)
        self._trials.append(trial)
        return trial

    def _grain_error(self, stretch: float) -> np.ndarray:
        """The error that a function's jumps stand for, even in steps that fall between them."""
        return self._findings.grain * np.linalg.norm(1 / self._secants.steps.stretched(stretch))

    def _hold_against(self, trial: Trial, shorter: Trial) -> None:
        """Steps that pass over true detail look smooth, but part from what shorter ones found."""
        if trial.slopes is None or shorter.slopes is None:
            return
        # Where most outputs are poor, the few that look good do so by chance.
        if np.median(shorter.error) > 2 * _FAIR:
            return
        gap = np.sqrt(row_squares(trial.slopes - shorter.slopes))
        excess = (gap - 4 * shorter.error * shorter.yardstick) / trial.yardstick
        above_grain = shorter.refutes | (shorter.stretch >= self._findings.stretch)
        # Slopes that are noise fall as the step grows, and prove nothing.
        sound = (shorter.error < TOO_NOISY) & (shorter.yardstick < 2 * trial.yardstick)
        parted = sound & above_grain & ~shorter.flat & (excess > trial.error)
        trial.error[parted] = (gap / trial.yardstick)[parted]
        trial.refutes[parted] = False


def _errors(trials: list[Trial]) -> np.ndarray:
    """A row of errors for each trial, raised where the other trials cast doubt on it."""
    errors = np.array([trial.error for trial in trials])
    # An output that has been seen to move is not level, whatever shorter steps say.
    errors[np.array([trial.flat for trial in trials]) & _at_odds(trials)] = np.inf
    # Pure noise looks smooth now and then, but its slopes differ in size from trial to trial.
    compared = np.zeros(errors.shape, bool)
    supported = np.array([trial.distance < 0.3 for trial in trials])
    for pair in map(list, pairwise(np.argsort([trial.stretch for trial in trials]))):
        shorter, longer = trials[pair[0]], trials[pair[1]]
        compared[pair] |= ~shorter.flat & ~longer.flat
        supported[pair] |= np.abs(np.log2(shorter.yardstick / longer.yardstick)) < 1
    return np.where(compared & ~supported, np.maximum(errors, 0.5), errors)


def _at_odds(trials: list[Trial]) -> np.ndarray:
    """The outputs for which some trial is at odds with the short steps."""
    return np.any([trial.refutes for trial in trials], axis=0)


def _refuted(trials: list[Trial]) -> np.ndarray:
    """The outputs for which some trial is both sound and at odds with the short steps."""
    return np.any([trial.refutes & (trial.error < _FAIR) for trial in trials], axis=0)


def _outputs_to_replace(
    trials: list[Trial], findings: Findings, error: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The outputs that should take long steps, and whether the function is noisy throughout."""
    certain = findings.jumpy | (findings.grain > 0)
    replaced = certain | ((findings.faint | findings.bent) & (error < _FAIR))
    confirmed = certain | (findings.suspect & _refuted(trials))
    # Chaos and saturation are suspect too, but their long steps agree only now and then, by chance.
    if not confirmed.any() or 4 * confirmed.sum() < findings.suspect.sum():
        return replaced, False
    refuted = _refuted(trials)
    if findings.grain.any() or 3 * (findings.suspect | refuted).sum() > len(error):
        # Rows from different steps would not fit together as a field's do.
        return replaced | findings.suspect | _at_odds(trials) | (error < _FAIR), True
    return replaced | confirmed | refuted | (findings.doubted & _at_odds(trials)), False


def _overwrite(secants: Secants, slopes: np.ndarray, trial: Trial, rows: np.ndarray) -> None:
    if trial.slopes is not None:
        np.copyto(slopes, trial.slopes, where=rows[:, None])
    elif rows.any():
        steps = secants.steps.stretched(trial.stretch)
        with suppress(Undefined):
            for piece in secants.pieces(steps, central=True, probing=True):
                np.copyto(slopes[:, piece.columns], piece.slopes, where=rows[:, None])
