"""How well the filters and the bases do on Lorenz II with K = 33."""

import warnings
from functools import cache

import numpy as np
import pytest

from reducedkf import (
    DivergenceWarning,
    Mesh,
    ReducedEKF,
    ReducedEnKF,
    Subspace,
    fit_gmrf,
    fit_kernel,
)
from reducedkf.models import lorenz_experiment

SEEDS = range(3)


@cache
def setting(seed):
    twin = lorenz_experiment(K=33, rng=seed)
    return twin, twin.snapshots(1200)


def errors(learn, qs=(0.01, 0.03, 0.1), members=None):
    """For each of `qs` in turn, the mean over seeds with the subspace that `learn` gives."""
    cases = [(twin, learn(snapshots)) for twin, snapshots in map(setting, SEEDS)]
    for q in qs:
        yield np.mean([error(twin, subspace, q, members) for twin, subspace in cases])


def error(twin, subspace, q, members):
    model, sensors = twin.model, twin.sensors
    if members is None:
        kf = ReducedEKF(240, 24, subspace=subspace, model=model, observation=sensors)
    else:
        kf = ReducedEnKF(twin.x0, 1, 24, 1, members, sensors, model, subspace=subspace, rng=0)
    kf.Q, kf.R = q, twin.R
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        return twin.run(kf, give_up=30).mean_error(skip=100)


def pca(rank):
    return lambda snapshots: Subspace.from_snapshots(snapshots, rank=rank)


@pytest.mark.slow
def test_16_directions_do_as_well_as_all_240():
    assert min(errors(pca(16))) < 1.1 * min(errors(lambda _: None, qs=(0.003, 0.01, 0.03)))


def test_ten_members_suffice():
    assert any(each <= 0.35 for each in errors(pca(12), qs=(0.1, 0.3), members=10))


@pytest.fixture(scope="module")
def error_of_pca():
    return min(errors(pca(17)))


@pytest.mark.parametrize(
    "fit",
    [
        lambda few: fit_kernel(few, np.arange(240), period=240),
        lambda few: fit_gmrf(few, Mesh.grid(240, periodic=True)),
    ],
    ids=["kernel", "gmrf"],
)
def test_32_snapshots_do_as_well_as_pca_of_1200(fit, error_of_pca):
    assert error_of_pca < 0.22
    found = errors(lambda states: Subspace.from_covariance(fit(states[:32]), 17))
    assert any(each < 1.15 * error_of_pca for each in found)
