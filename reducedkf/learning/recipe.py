"""The stages of learning, in order."""

from dataclasses import replace

import numpy as np

from reducedkf.learning.cycle import Cycles
from reducedkf.learning.gaps import fill_block
from reducedkf.learning.history import History
from reducedkf.learning.modes import Modes, find_modes
from reducedkf.learning.validation import choose_cycles, tune_blend
from reducedkf.progress import progress_bar

# One more pass over the gaps is made for each of these fractions of the values that they exceed.
_GAPS_FOR_A_PASS = (0.002, 0.2)


def learn(
    history: History, cycles: Cycles, noise: np.ndarray | None, rank: int, progress: bool
) -> tuple[History, Modes]:
    """The history about its best mean and with its gaps filled, and the model of all its cells."""
    record = history.record
    passes = sum(record.gaps > least for least in _GAPS_FOR_A_PASS) if record.incomplete.size else 0
    stages = 3 + passes * (2 + len(record.blocks))
    with progress_bar(show=progress, label="Learning", total=stages) as bar:
        settings = None
        for passes_left in range(passes, -1, -1):
            bar.set_postfix_str("the cycle")
            history = choose_cycles(history, cycles, noise)
            bar.update()
            bar.set_postfix_str("the covariance")
            settings = tune_blend(history, noise, settings)
            bar.update()
            if passes_left:
                bar.set_postfix_str("the gaps")
                guesses = np.empty((len(record.rows), len(record.incomplete)))
                for block in record.blocks:
                    guesses[block] = fill_block(history, settings, rank, noise, block)
                    bar.update()
                history = replace(history, guesses=guesses)
        assert settings is not None
        bar.set_postfix_str("the basis")
        modes = find_modes(
            history, settings, rank, np.arange(len(record.centre)), progress=progress
        )
        bar.update()
    return history, modes
