"""Arguments that would be ignored, and numbers that concern missing sensors alone."""

import numpy as np
import pandas as pd
import pytest
from oracles import Problem, assert_close

from reducedkf import solve_static

PROBLEM = Problem.random(0, 5, 3, 4)
SPACES = pytest.mark.parametrize("subspace", [None, PROBLEM.subspace], ids=["full", "reduced"])
Z = np.array([1.0, np.nan, 2.0, 0.5])
GAP = np.isnan(Z)


def build(kind, subspace):
    if kind == "enkf":
        return PROBLEM.enkf(9, subspace=subspace)
    return getattr(PROBLEM, kind)(subspace=subspace)


@SPACES
@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf"])
@pytest.mark.parametrize(
    ("R", "holed"),
    [
        (PROBLEM.R, np.where(GAP | GAP[:, None], np.nan, PROBLEM.R)),
        (PROBLEM.R, np.where(GAP, np.nan, PROBLEM.R)),
        (2.0, np.where(GAP, np.inf, 2.0)),
        (2.0, [2.0, None, 2.0, 2.0]),
        (2.0, np.ma.array(np.full(4, 2.0), mask=GAP)),
        (2.0, pd.Series([2.0, np.nan, 2.0, 2.0])),
    ],
)
def test_r_may_lack_a_missing_sensors_noise(kind, subspace, R, holed):
    ours, plain = build(kind, subspace), build(kind, subspace)
    ours.update(Z, R=holed)
    plain.update(Z, R=R)
    assert_close(ours.P, plain.P)
    assert_close(ours.log_likelihood, plain.log_likelihood)
    with pytest.raises(ValueError, match="R must be finite"):
        ours.update(Z[::-1], R=holed)


@SPACES
def test_h_may_lack_a_missing_sensors_row(subspace):
    holed, plain = np.where(GAP[:, None], np.nan, PROBLEM.H), build("kf", subspace)
    plain.update(Z)
    for kind, options in [("kf", {"H": holed}), ("ekf", {"Hx": holed})]:
        kf = build(kind, subspace)
        kf.update(Z, **options)
        assert_close(kf.x, plain.x)


@SPACES
@pytest.mark.parametrize("kind", ["ekf", "enkf", "jacobian"])
def test_h_may_give_nan_for_a_missing_sensor(subspace, kind):
    results = []
    for H in (PROBLEM.H, np.where(GAP[:, None], np.nan, PROBLEM.H)):
        kf = build("enkf" if kind == "enkf" else "ekf", subspace)
        kf.hx = kf.observation = H.dot
        kf.update(Z, **({"HJacobian": lambda x, H=H: H, "Hx": H.dot} if kind == "jacobian" else {}))
        results.append(kf.x)
    assert_close(*results)


def test_a_static_problem_may_lack_them_too():
    holed = solve_static(PROBLEM.subspace, PROBLEM.H + 0 * Z[:, None], Z, R=1 + 0 * Z)
    assert_close(holed.mean, solve_static(PROBLEM.subspace, PROBLEM.H, Z).mean)


@pytest.mark.parametrize("second", [1e-4, np.ones(4), np.eye(4)])
def test_r_in_the_place_of_the_jacobian(second):
    with pytest.raises(TypeError, match="Pass the readings' noise as R="):
        PROBLEM.ekf(observation=PROBLEM.H).update(Z, second)


@pytest.mark.parametrize("name", ["args", "hx_args"])
def test_arguments_for_a_function_that_is_not_there(name):
    with pytest.warns(UserWarning, match=f"^{name} has no effect"):
        PROBLEM.ekf().update(Z, **{name: 2.0})


@pytest.mark.parametrize("kind", ["ekf", "enkf"])
def test_r_beside_rs(kind):
    with pytest.raises(ValueError, match="either Rs or R"):
        build(kind, None).batch_filter([Z], Rs=[1.0], R=2.0)
