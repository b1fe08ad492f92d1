"""Finite differences against exact derivatives, where a fixed step would fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reducedkf import ReducedEKF, Subspace

BEACON = np.array([5e5 + 6, 5e6 + 8])
CASES = {
    "far from the origin": (
        BEACON - [6, 8],
        lambda x: np.array([np.hypot(*(x - BEACON))]),
        [-0.6, -0.8],
        1e-5,
    ),
    "small units": ([1e-6, 0], lambda x: np.log(x[:1]), [1e6, 0], 1e-5),
    "rounding noise for a zero": ([1e-17, 0], lambda x: x[:1] + 290, [1, 0], 1e-7),
    "float32": ([1.1, 2.3], lambda x: np.sin(x[:1], dtype="f4") + 290, [np.cos(1.1), 0], 1e-2),
    "whole numbers": ([0, 0], lambda x: x[:1] + x[1:] ** 3, [1, 0], 1e-9),
}


@pytest.mark.parametrize(("x", "h", "slope", "tolerance"), CASES.values(), ids=CASES)
def test_an_update(x, h, slope, tolerance):
    differenced, exact = ReducedEKF(2, 1), ReducedEKF(2, 1)
    for kf, jacobian in ((differenced, None), (exact, lambda x: np.array([slope]))):
        kf.x = np.array(x, dtype=float)
        kf.update(h(kf.x) + 0.5, jacobian, h)
    assert_allclose(differenced.K, exact.K, atol=tolerance * np.abs(exact.K).max())


@pytest.mark.parametrize("subspace", [None, Subspace(np.tri(4))])
@pytest.mark.parametrize("result", ["f4", "f8"])
def test_a_model_that_works_in_float32(subspace, result):
    kf = ReducedEKF(4, 1, subspace=subspace, model=lambda x: (0.9 * x.astype("f4")).astype(result))
    kf.x, kf.Q = np.array([1.1, 2.3, 3.7, 4.9]), 0.0
    kf.predict()
    assert_allclose(kf.P, 0.81 * np.eye(4), atol=5e-3)
