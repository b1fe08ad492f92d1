"""The rescue: more model noise for as long as the innovations are too large to be chance.

A filter of low rank that has missed an error grows ever surer of a wrong state, and then ignores
the readings that would correct it. More of Q makes it heed them again.
"""

import math
from dataclasses import dataclass

import numpy as np

from reducedkf.core.innovation import Innovation
from reducedkf.pickles import Versioned

# The weight of an update in the running mean of the surprise. By chance, that mean then has the
# standard deviation sqrt(2 / m) / 3 for m sensors.
_RATE = 0.2
# No update counts for more than this, so that a wild reading cannot blow the filter up.
_LARGEST_SURPRISE = 10.0
# Noise that no sensor sees removes no surprise, so without a limit it would grow for ever.
_LARGEST_FACTOR = 1e6


@dataclass(frozen=True)
class Rescue(Versioned):
    """The rescue's state."""

    # The running mean of y^2 / diag(S), less the 1 that it should be.
    surprise: float = 0.0
    # The variance that the next forecast should add, as a multiple of P's own.
    wanted: float = 0.0
    # What the latest forecast multiplied Q by.
    factor: float = 1.0

    def after_update(self, innovation: Innovation) -> "Rescue":
        """Ask for enough variance to remove a share of any surprise beyond three deviations."""
        variances = innovation.variances()
        counts = variances > 0
        if not counts.any():
            return self
        with np.errstate(over="ignore"):
            latest = float(np.mean(innovation.y[counts] ** 2 / variances[counts]))
        surprise = self.surprise + _RATE * (min(latest, _LARGEST_SURPRISE) - 1 - self.surprise)
        excess = surprise - math.sqrt(2 / counts.sum())
        if excess <= 0:
            return Rescue(surprise, 0.0, self.factor)
        share = float(np.mean(innovation.predicted_variances()[counts] / variances[counts]))
        return Rescue(surprise, _RATE * excess / share if share else 0.0, self.factor)

    def in_forecast(self, variances: np.ndarray, noise: np.ndarray) -> "Rescue":
        """Grant what is wanted, where the model and Q give the entries these (d,) variances."""
        varies = variances + noise > 0
        if not (self.wanted and noise.any()):
            return Rescue(self.surprise)
        share = float(np.mean(noise[varies] / (variances + noise)[varies]))
        return Rescue(self.surprise, 0.0, min(1 + self.wanted / share, _LARGEST_FACTOR))
