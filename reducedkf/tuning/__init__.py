"""Settings from the readings alone: `tune` finds them, and `diagnose` judges them."""

from reducedkf.tuning.diagnostics import Diagnosis, Innovations, diagnose
from reducedkf.tuning.tuner import Trial, Tuning, tune

__all__ = ["Diagnosis", "Innovations", "Trial", "Tuning", "diagnose", "tune"]
