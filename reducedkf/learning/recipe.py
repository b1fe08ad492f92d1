"""The stages of learning, in order."""

from dataclasses import replace

import numpy as np

from reducedkf.assimilation.source import State
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.learning.cycle import Cycles
from reducedkf.learning.gaps import fill_gaps
from reducedkf.learning.history import History
from reducedkf.learning.modes import Modes, find_modes
from reducedkf.learning.validation import choose_cycles, tune_blend
from reducedkf.progress import progress_bar
from reducedkf.subspace.subspace import Subspace

# With more than this fraction of gaps, they are guessed a second time.
_MANY_GAPS = 0.1
# The state at the history's end comes from this many of its steps.
_LAST_STEPS = 4


def learn(
    history: History, cycles: Cycles, noise: np.ndarray, rank: int, progress: bool
) -> tuple[History, Modes, np.ndarray | None]:
    """The history about its best mean, the model of all its cells, and its guesses' variances."""
    record, settings, guessed = history.record, None, None
    passes = 1 + (record.gaps > _MANY_GAPS) if record.incomplete.size else 0
    stages = 2 + passes * (1 + len(record.blocks))
    with progress_bar(show=progress, label="Learning", total=stages) as bar:
        for passes_left in range(passes, -1, -1):
            bar.set_postfix_str("the cycle and the covariance")
            history = choose_cycles(history, cycles, noise)
            settings = tune_blend(history, noise, settings)
            bar.update()
            if passes_left:
                bar.set_postfix_str("the gaps")
                guesses, variances = fill_gaps(history, settings, rank, noise, bar.update)
                history = replace(history, guesses=guesses)
                # Later passes are surer than they should be: the other blocks have seen this one.
                guessed = variances if guessed is None else guessed
        assert settings is not None
        bar.set_postfix_str("the basis")
        everywhere = np.arange(len(record.centre))
        modes = find_modes(history, settings, rank, everywhere, progress=progress)
        bar.update()
    return history, modes, guessed


def latest_state(history: History, modes: Modes, noise: np.ndarray, last: int) -> State | None:
    """The state at the step `last`, from the fields that lead up to it. An ensemble has none."""
    record = history.record
    if record.members.any():
        return None
    entries, size = record.sample, len(modes.F)
    kf = ReducedKalmanFilter(size, len(entries), subspace=Subspace(np.eye(size)))
    kf.x, kf.P, kf.F, kf.Q = np.zeros(size), modes.P, modes.F, modes.Q
    kf.H = modes.basis[entries] @ np.eye(modes.basis.shape[1], size)
    kf.R = noise[record.variables[entries]] ** 2 + modes.outside[entries]
    for step in range(last + 1 - _LAST_STEPS, last + 1):
        kf.predict()
        for values in record.read(entries, np.flatnonzero(record.steps == step)):
            kf.update(values + record.centre[entries] - modes.mean(step, entries))
    return kf.x, np.array(kf.P)
