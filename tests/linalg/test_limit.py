"""Refusals of histories, kernels and tapers that are too large."""

import math

import numpy as np
import pytest

from reducedkf import (
    DenseLimitError,
    GaspariCohn,
    ReducedKalmanFilter,
    Subspace,
    dense_limit,
    fit_kernel,
    set_dense_limit,
)
from reducedkf.linalg import limit


def reduced():
    return ReducedKalmanFilter(500, 1, subspace=Subspace(np.ones((500, 1))))


def kernel_product(**options):
    snapshots = np.random.default_rng(0).normal(size=(9, 150)).cumsum(axis=1)
    return fit_kernel(snapshots, np.arange(150), kernel="matern12", **options) @ np.ones(150)


@pytest.mark.parametrize(
    ("work", "cheap_way"),
    [
        (lambda: ReducedKalmanFilter(30, 1).batch_filter([None] * 30), "subspace="),
        (lambda: ReducedKalmanFilter(30, 1).rts_smoother(np.ones((30, 30)), [1] * 30), "subspace="),
        (lambda: reduced().batch_filter([None] * 30), "loop"),
        (lambda: reduced().rts_smoother(np.ones((30, 500)), [1] * 30), "loop"),
        (kernel_product, "landmarks="),
        (lambda: GaspariCohn(np.arange(500), np.arange(30), 3), "subspace"),
        (lambda: GaspariCohn(np.arange(5), np.arange(200), 3), "subspace"),
    ],
)
def test_the_users_limit_or_else_the_memory_decides(work, cheap_way, monkeypatch):
    with dense_limit(100_000), pytest.raises(DenseLimitError, match=cheap_way):
        work()
    monkeypatch.setattr(limit, "machine_memory", lambda: 100_000)
    with pytest.raises(DenseLimitError, match=f"memory.*{cheap_way}"):
        work()
    with dense_limit(math.inf):
        work()


def test_landmarks_are_a_way_out():
    with dense_limit(100_000):
        kernel_product(landmarks=100)


def test_the_default_is_told_from_the_same_number_set(monkeypatch):
    def ask_for_two_gigabytes():
        limit.require_memory((2**28,), "An array", "", peak=2**28)

    monkeypatch.setattr(limit, "machine_memory", lambda: 2**33)
    ask_for_two_gigabytes()
    with dense_limit(2**30), pytest.raises(DenseLimitError):
        ask_for_two_gigabytes()
    ask_for_two_gigabytes()
    assert set_dense_limit(set_dense_limit(5)) == 5
    ask_for_two_gigabytes()
