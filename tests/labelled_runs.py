"""A small problem with three named sensors, for the tests of labelled readings."""

import numpy as np
import pandas as pd

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter

KINDS = ["kf", "ekf", "enkf"]
NAMES = ["north", "east", "south"]
DATES = pd.date_range("2020-01-10", periods=8)
ZS = np.random.default_rng(0).normal(size=(8, 3))
FRAME = pd.DataFrame(ZS, DATES, NAMES)
H = np.array([[1.0, 0.0], [0.5, 2.0], [-1.0, 1.0]])
VARIANCES = np.array([0.1, 1.0, 10.0])


def build(kind="kf", H=H, R=VARIANCES, **attributes):
    if kind == "kf":
        kf = ReducedKalmanFilter(2, 3)
        kf.x, kf.H = np.zeros(2), H
    elif kind == "ekf":
        kf = ReducedEKF(2, 3, observation=H)
        kf.x = np.zeros(2)
    else:
        kf = ReducedEnKF(np.zeros(2), 1.0, 3, 1.0, 10, H, lambda x, dt: x, rng=0)
    for name, value in (attributes | {"R": R}).items():
        setattr(kf, name, value)
    return kf


def means(zs, kind="kf", **attributes):
    return build(kind, **attributes).batch_filter(zs)[0]
