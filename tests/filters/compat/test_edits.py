"""Edits by unusual routes take effect as they would on arrays, and subclasses keep working."""

import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from resumable import advance, build
from scipy import sparse

from reducedkf import ReducedEKF, ReducedKalmanFilter, Subspace

SUBSPACE = Subspace(np.tri(4, 2))
PAIR = np.arange(2)


def scale_a_copy(M):
    picked = M[PAIR, PAIR]
    picked *= 9


def edit_a_row_twice(M):
    row = M[0]
    row[1] = 5
    row *= 2
    M[1] = row


@pytest.mark.parametrize(
    "edit",
    [
        scale_a_copy,
        edit_a_row_twice,
        lambda M: np.add.at(M, ([0, 0, 0], [1, 2, 1]), 0.5),
        lambda M: np.add.at(M[1], [1, 1], 0.5),
        lambda M: np.multiply(M, 2, out=M, where=np.arange(4) < 2),
    ],
)
def test_a_default_matrix_is_edited_as_an_array_is(edit):
    light, array = ReducedKalmanFilter(4, 1, subspace=SUBSPACE).F, np.eye(4)
    edit(light)
    edit(array)
    assert_array_equal(light, array)


def test_sums_with_sparse_matrices():
    kf, extra = ReducedKalmanFilter(4, 1, subspace=SUBSPACE), sparse.eye(4, k=1)
    F = kf.F
    kf.F += extra
    assert_array_equal(F, np.eye(4) + extra.toarray())
    assert_array_equal((kf.Q - extra).toarray(), np.eye(4) - extra.toarray())
    assert_array_equal(SUBSPACE.covariance + extra, np.array(SUBSPACE.covariance) + extra.toarray())


def test_one_sparse_row_as_the_observation():
    row = np.array([[1.0, 2, 0, 0]])
    filters = [
        ReducedEKF(4, 1, subspace=SUBSPACE, observation=H) for H in (row, sparse.coo_array(row))
    ]
    for kf in filters:
        kf.update(3.0)
    assert_allclose(filters[0].x, filters[1].x)


def test_a_scaled_light_matrix_pickles():
    S = advance(build("kf"), [0]).S
    assert_allclose(pickle.loads(pickle.dumps(S * 0.5)), 0.5 * np.array(S))


@pytest.mark.parametrize("form", [np.ones, sparse.eye, np.ma.ones, lambda n: pd.Series(np.ones(n))])
def test_an_edit_of_what_was_assigned_to_p(form):
    kf, variances = ReducedKalmanFilter(3, 1), form(3)
    kf.P, kf.Q = variances, 0
    variances *= 100
    kf.predict()
    variances *= 100
    assert_allclose(kf.std(), 10)


def test_editing_past_members_does_not_undo_an_update():
    kf = build()
    forecast = kf.sigmas
    kf.update(np.full(3, 5.0))
    x = kf.x.copy()
    forecast -= forecast.mean(axis=0)
    assert not np.array_equal(kf.sigmas, forecast)
    assert_array_equal(kf.x, x)


@pytest.mark.parametrize("rank", [None, 4])
def test_edits_of_the_members_and_of_the_estimate_add_up(rank):
    kf = advance(build(rank=rank), [0])
    P = np.array(kf.P)
    kf.sigmas[:, 0] += 100
    kf.P *= 4
    assert kf.sigmas[:, 0].mean() > 90
    assert_allclose(kf.P, 4 * P)
    kf.sigmas[:, 0] *= 1.01
    kf.x = np.full(8, -100.0)
    assert kf.sigmas.mean() < -90


def test_no_members_print_nothing(capfd):
    kf = build()
    kf.N = 0
    kf.predict()
    assert capfd.readouterr() == ("", "")


def test_batch_filter_hands_a_subclass_each_steps_matrices():
    def run(base):
        class Cautious(base):
            def update(self, z, R, H):
                super().update(z, 2 * R, H)

        kf = Cautious(1, 1)
        kf.H = np.eye(1)
        return kf.batch_filter([1.0, 2.0], Rs=[0.01, 0.5])[0]

    assert_allclose(run(ReducedKalmanFilter), run(KalmanFilter))


def test_the_smoother_keeps_the_controls_or_says_that_it_lacks_them():
    kf, us = ReducedKalmanFilter(1, 1), np.ones((4, 1))
    kf.B = kf.H = np.eye(1)
    means, covariances, _, _ = kf.batch_filter([1, 2, 3, 4], us=us)
    us[:] = 0
    assert_allclose(kf.rts_smoother(means, covariances)[0].ravel(), [1, 2, 3, 4])
    with pytest.warns(UserWarning, match="Pass us="):
        kf.rts_smoother(means[:3], covariances[:3])


def test_a_hook_gets_a_zero_control_and_its_edits_are_undone():
    class Drifting(ReducedEKF):
        def predict_x(self, u):
            self.F[0, 0] = 1 + 0.1 * np.sin(self.x[0, 0] + u)
            self.x = self.x + u

    kf = Drifting(1, 1, observation=np.eye(1))
    means, covariances, _, _ = kf.batch_filter([1, 2, 3.0], us=[1, None, 1])
    F = kf.F.copy()
    kf.rts_smoother(means, covariances)
    with pytest.raises(ValueError, match="finite"):
        kf.predict(np.nan)
    assert_array_equal(kf.F, F)


@pytest.mark.parametrize("step", [lambda kf: kf.predict(), lambda kf: kf.update(np.ones(3))])
def test_a_bad_edit_of_p_in_a_running_filter_is_refused(step):
    kf = advance(build("kf", None), [0])
    kf.P[0, 1] += 0.1
    with pytest.raises(ValueError, match="symmetric"):
        step(kf)


@pytest.mark.parametrize("name", ["x", "x_prior", "x_post", "P_prior", "P_post"])
def test_a_subclass_may_make_an_attribute_a_property(name, tmp_path):
    def write(self, value):
        self.mine = value

    cls = type("Mine", (ReducedKalmanFilter,), {name: property(lambda self: self.mine, write)})
    ours, plain, loaded = cls(3, 3), ReducedKalmanFilter(3, 3), cls(3, 3)
    for kf in (ours, plain):
        kf.H = np.tri(3)
        advance(kf, range(3)).save_checkpoint(tmp_path / "state")
    loaded.load_checkpoint(tmp_path / "state")
    assert_allclose(getattr(ours, name), getattr(plain, name))
    assert_array_equal(getattr(loaded, name), getattr(plain, name))


def test_a_model_may_set_q_as_it_runs():
    def model(x):
        kf.Q = 5.0
        return x

    kf = ReducedEKF(1, 1, model=model)
    kf.predict()
    assert_allclose(kf.P, [[6]])


def test_a_subclass_may_save_and_restore_filterpys_cached_scores():
    kf = advance(build("kf", None), [0])
    names, before = ["y", "S", "_log_likelihood", "_likelihood", "_mahalanobis"], kf.mahalanobis
    saved = {name: getattr(kf, name) for name in names}
    advance(kf, [2])
    for name, value in saved.items():
        setattr(kf, name, value)
    assert_allclose(kf.mahalanobis, before)
