"""F, Q and P, stated in the basis's coordinates."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import pinv
from oracles import Problem, algorithm_1, assert_close, random_covariance

from reducedkf import LowRankPlusDiagonal, Subspace
from reducedkf.core import projection as projecting

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
M, PSI = rng.normal(size=(3, 3)) / 2, random_covariance(rng, 3)


@pytest.mark.parametrize("size", [3, 7])
def test_they_are_the_matrices_that_they_stand_for(size):
    p = Problem.random(0, size, 3, 2)
    V, subspace = p.basis, p.subspace
    F, Q = pickle.loads(pickle.dumps((subspace.lift_dynamics(M), subspace.lift_covariance(PSI))))
    assert_close(F, V @ M @ pinv(V))
    assert_close((2 * F).T, 2 * (V @ M @ pinv(V)).T)
    assert_close(2 * Q, 2 * V @ PSI @ V.T)
    assert_close(Q.trace(), np.trace(V @ PSI @ V.T))
    assert Q.singular == (size > 3)
    assert_close(subspace.lift_dynamics(0.5), 0.5 * V @ pinv(V))
    assert_close(subspace.lift_covariance([1, 0, 2]), V * [1, 0, 2] @ V.T)


@pytest.mark.parametrize("projection", ["precision", "covariance"])
@pytest.mark.parametrize("center", ["forecast", "fixed"])
@pytest.mark.parametrize("form", ["lifted", "number", "dense", "uneven", "low rank"])
def test_a_filter_needs_no_pass_over_the_images(monkeypatch, projection, center, form):
    monkeypatch.delattr(projecting, "in_blocks")
    p = Problem.random(1, 7, 3, 2)
    V, subspace = p.basis, p.subspace
    kf = p.kf(subspace=subspace, projection=projection, center=center)
    kf.F, kf.P = subspace.lift_dynamics(M), subspace.lift_covariance(2 * PSI)
    forms = {"lifted": subspace.lift_covariance(PSI), "number": 0.3, "dense": p.Q}
    forms["uneven"] = np.diag([1e-4, 1, 1, 1, 1, 1, 1])
    kf.Q = forms.get(form, LowRankPlusDiagonal(p.Q[:, :2], 0.1))
    Q = 0.3 * np.eye(7) if form == "number" else np.asarray(kf.Q)
    p = replace(p, F=V @ M @ pinv(V), P=2 * V @ PSI @ V.T, Q=Q)
    # With all of the forecast inside the subspace, the two projections are one.
    for z, (x, P, *_) in zip(
        p.zs, algorithm_1(p, "covariance" if form == "lifted" else projection, center), strict=True
    ):
        kf = pickle.loads(pickle.dumps(kf))
        kf.predict()
        kf.update(z)
        assert_close(kf.x, x)
        assert_close(kf.P, P)


def test_they_serve_a_filter_on_another_subspace():
    p = Problem.random(2, 7, 2, 2)
    other = Subspace(rng.normal(size=(7, 3)))
    kf = p.kf(projection="covariance")
    kf.F, kf.Q = other.lift_dynamics(M), other.lift_covariance(PSI)
    p = replace(p, F=np.asarray(kf.F), Q=np.asarray(kf.Q))
    assert_close(kf.batch_filter(p.zs)[0], [step[0] for step in algorithm_1(p, "covariance")])


def test_a_step_builds_no_factor_of_Q():
    p = Problem.random(3, 7, 3, 2)
    kf = p.kf()
    kf.F, kf.Q = kf.subspace.lift_dynamics(M), kf.subspace.lift_covariance(PSI)
    kf.predict()
    assert "factor" not in vars(kf.Q)


def test_bad_matrices_are_refused_at_once():
    subspace = Subspace(np.eye(5, 3))
    with pytest.raises(ValueError, match=r"matrix must have shape \(3, 3\), got \(5, 5\)"):
        subspace.lift_dynamics(np.eye(5))
    with pytest.raises(ValueError, match="matrix must be finite"):
        subspace.lift_dynamics(np.nan)
    with pytest.raises(ValueError, match="covariance"):
        subspace.lift_covariance(-PSI)
