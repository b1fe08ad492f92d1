"""Test models from the paper, and twin experiments to run filters on them."""

from reducedkf.models.lorenz import Lorenz2
from reducedkf.models.lorenz96 import lorenz96_experiment
from reducedkf.models.paper import lorenz_experiment, qg_experiment
from reducedkf.models.qg import TwoLayerQG
from reducedkf.models.sensors import PointSensors
from reducedkf.models.twin import TwinExperiment, TwinResult, simulate

__all__ = [
    "Lorenz2",
    "PointSensors",
    "TwinExperiment",
    "TwinResult",
    "TwoLayerQG",
    "lorenz96_experiment",
    "lorenz_experiment",
    "qg_experiment",
    "simulate",
]
