"""Parameters beside the state, against filters whose state has them appended."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    assert_close,
    assert_unchanged,
    full_rank,
    project,
    projections,
    random_covariance,
    seeds,
    skewed_basis,
    snapshot,
)
from scipy.linalg import block_diag

from reducedkf import MovingSubspace, Parameter, ReducedEKF, ReducedUKF, Subspace, diagnose

D, M, P = 4, 3, 4
kinds = pytest.mark.parametrize("kind", ["ekf", "ukf"])
ranks = pytest.mark.parametrize("rank", [None, 2, D])
ZS = np.sin(np.arange(15.0)).reshape(5, M)
ZS[2, 1] = np.nan


def f(x, dt=1.0, *, k, push):
    return 0.8 * np.roll(x, 1) + 0.2 * k * np.sin(x) + np.tile(push, 2)


def h(x, bias, k):
    return x[:M] + 0.1 * k * x[1:] ** 2 + bias


class Batched:
    def step(self, states, k, push):
        return (
            0.8 * np.roll(states, 1, axis=1) + 0.2 * k[:, None] * np.sin(states) + np.tile(push, 2)
        )

    def observe(self, states, k, bias):
        return states[:, :M] + 0.1 * k[:, None] * states[:, 1:] ** 2 + bias[:, None]


class WithTangent(Batched):
    def tangent(self, x, directions, k, push):
        return 0.8 * np.roll(directions, 1, axis=1) + 0.2 * k * np.cos(x) * directions


def unknowns(drift=0.05):
    return {
        "k": Parameter(1.5, 0.3, positive=True, drift=drift),
        "push": Parameter([0.1, -0.2], [0.2, 0.4]),
        "bias": Parameter(0.0, 0.5, drift=drift),
    }


def make(kind, size, model, observation, **options):
    if kind == "ekf":
        return ReducedEKF(size, M, model=model, observation=observation, **options)
    return ReducedUKF(size, M, 1.0, observation, model, **options)


def build(kind, rank=None, model=f, observation=h, parameters=None, **options):
    subspace = rank and Subspace(skewed_basis(np.random.default_rng(0), D, rank))
    options |= {"subspace": subspace, "parameters": parameters or unknowns()}
    kf = make(kind, D, model, observation, **options)
    kf.x, kf.Q, kf.R = np.linspace(0, 1, D), 0.1, 0.3
    return kf


def augmented(kind, kf, drift=0.05):
    """The filter whose state is log k, push, bias and x, with `kf`'s first estimate."""

    def model(joint, dt=1.0):
        return np.r_[joint[:P], f(joint[P:], k=np.exp(joint[0]), push=joint[1:3])]

    big = make(kind, P + D, model, lambda joint: h(joint[P:], joint[3], np.exp(joint[0])))
    big.x, big.R = np.r_[np.log(1.5), 0.1, -0.2, 0.0, kf.x], kf.R
    big.P = block_diag(np.diag([0.3, 0.2, 0.4, 0.5]) ** 2, np.array(kf.P))
    big.Q = block_diag(np.diag([drift, 0, 0, drift]) ** 2, np.dot(kf.Q, np.eye(D)))
    return big


def flat(parameters, field):
    values = {name: getattr(each, field) for name, each in parameters.items()}
    values["k"] = np.log(values["k"]) if field == "value" else values["k"]
    return np.column_stack(
        [np.reshape(each, (np.size(values["k"]), -1)) for each in values.values()]
    )


def assert_same_run(run, parameters, joint_run):
    means, covariances = joint_run[:2]
    assert_close(run[0], means[:, P:], 1e-5)
    assert_close(run[1], covariances[:, P:, P:], 1e-5)
    assert_close(flat(parameters, "value"), means[:, :P], 1e-5)
    assert_close(flat(parameters, "spread") ** 2, covariances.diagonal(0, 1, 2)[:, :P], 1e-5)


@kinds
@settings(max_examples=max(15, settings().max_examples // 4))
@given(seeds, st.booleans(), st.sampled_from([0.0, 0.1]), projections, st.booleans())
def test_at_full_rank_it_is_the_augmented_filter(kind, seed, reduced, drift, projection, first):
    rng = np.random.default_rng(seed)
    options = {"subspace": full_rank(D, seed) if reduced else None, "projection": projection}
    kf = make(kind, D, f, h, parameters=unknowns(drift), **options)
    kf.x, kf.P, kf.Q = rng.normal(size=D), random_covariance(rng, D), random_covariance(rng, D)
    big, zs = augmented(kind, kf, drift), ZS + rng.normal(size=ZS.shape)
    run, joint_run = (each.batch_filter(zs, update_first=first)[:2] for each in (kf, big))
    assert_same_run(run, kf.parameter_history, joint_run)
    assert_close(flat(kf.parameters, "value")[0], big.x[:P], 1e-5)
    assert_close(kf.K, big.K[P:], 1e-5)
    assert_close(kf.log_likelihood, big.log_likelihood, 1e-5)
    smoothed, joint_smoothed = kf.rts_smoother(*run), big.rts_smoother(*joint_run)
    assert_same_run(smoothed, kf.smoothed_parameter_history, joint_smoothed)
    assert_close(smoothed[2], joint_smoothed[2][:, P:, P:], 1e-5)


@kinds
@given(seeds, st.integers(1, 3), projections)
@settings(max_examples=max(10, settings().max_examples // 4))
def test_below_full_rank_only_the_state_given_the_parameters_is_projected(
    kind, seed, rank, projection
):
    rng = np.random.default_rng(seed)
    basis, F, G, H = skewed_basis(rng, D, rank), *rng.normal(0, 0.5, (3, D, D))
    options = {"subspace": Subspace(basis), "projection": projection}
    options["parameters"] = {"a": Parameter(np.zeros(2), 1.0, drift=[0.0, 0.3])}
    kf = make(kind, D, lambda x, dt=1, *, a: F @ x + G[:, :2] @ a, H[:M], **options)
    kf.x = np.zeros(D)
    mean, C = np.zeros(2 + D), block_diag(np.eye(2), np.array(kf.P))
    move, read = np.block([[np.eye(2, 2 + D)], [G[:, :2], F]]), np.pad(H[:M], [(0, 0), (2, 0)])
    for z in rng.normal(size=(3, M)):
        mean, C = move @ mean, move @ C @ move.T + np.diag([0, 0.09, 1, 1, 1, 1])
        explained = C[2:, :2] @ np.linalg.solve(C[:2, :2], C[:2, 2:])
        C[2:, 2:] = explained + basis @ project(C[2:, 2:] - explained, basis, projection) @ basis.T
        gain = C @ read.T @ np.linalg.inv(read @ C @ read.T + np.eye(M))
        mean, C = mean + gain @ (z - read @ mean), C - gain @ read @ C
        kf.predict()
        kf.update(z)
    assert_close(np.r_[kf.parameters["a"].value, kf.x], mean, 1e-5)
    assert_close(np.r_[kf.parameters["a"].spread, kf.std()] ** 2, C.diagonal(), 1e-5)
    assert_close(kf.P, C[2:, 2:], 1e-5)
    assert_close(kf.P @ np.ones(D), C[2:, 2:].sum(axis=1), 1e-5)
    assert_close(kf.K, gain[2:], 1e-5)
    assert_close(np.cov(kf.sample(20_000, rng=0).T), C[2:, 2:], 0.05)


@kinds
def test_an_effect_outside_the_basis_is_no_reading_of_zero(kind):
    options = {"subspace": Subspace(np.eye(M, 1)), "projection": "precision"}
    options["parameters"] = {"a": Parameter(0.0, 1.0)}
    kf = make(kind, M, lambda x, dt=1, *, a: x + a * np.eye(M)[1], np.eye(M), **options)
    kf.x, kf.Q = np.zeros(M), 1e-6
    kf.predict()
    assert_close([kf.parameters["a"].spread, *kf.std()], [1, 1, 1, 0], 1e-5)


@kinds
def test_smoothing_below_full_rank_gives_a_constant_its_last_value(kind):
    kf = build(kind, 2, parameters=unknowns(drift=0.0))
    run = kf.batch_filter(ZS)
    _, covariances, *_ = kf.rts_smoother(*run[:2])
    for field in ("value", "spread"):
        last = flat(kf.parameters, field)
        assert_close(flat(kf.smoothed_parameter_history, field), last.repeat(len(ZS), 0), 1e-6)
    assert (covariances.diagonal()[0] < run[1].diagonal()[0]).all()


@kinds
@ranks
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(kind, rank, unit):
    scaled = {
        "k": Parameter(1.5 * unit, 0.3, positive=True, drift=0.05),
        "push": Parameter(np.array([0.1, -0.2]) / unit, np.array([0.2, 0.4]) / unit),
        "bias": Parameter(0.0, 0.5 * unit, drift=0.05 * unit),
    }
    kf = build(
        kind,
        rank,
        lambda x, dt=1, *, k, push: f(x, k=k / unit, push=push * unit),
        lambda x, bias, k: h(x, bias / unit, k / unit),
        scaled,
    )
    usual = build(kind, rank)
    assert_close(kf.batch_filter(ZS)[0], usual.batch_filter(ZS)[0], 1e-5)
    assert_close(
        np.divide(kf.parameters["k"].interval(), unit), usual.parameters["k"].interval(), 1e-5
    )
    assert_close(kf.parameters["push"].spread * unit, usual.parameters["push"].spread, 1e-5)


@kinds
@ranks
def test_each_form_of_a_function_gives_the_same(kind, rank):
    def open_ended(x, dt=1.0, **values):
        return f(x, k=values["k"], push=values["push"])

    expected = build(kind, rank).batch_filter(ZS)[0]
    with ThreadPoolExecutor(2) as pool:
        for kf in (
            build(kind, rank, Batched(), Batched()),
            build(kind, rank, WithTangent()),
            build(kind, rank, open_ended, executor=pool),
        ):
            assert_close(kf.batch_filter(ZS)[0], expected, 1e-5)


@ranks
def test_filterpys_way_to_call_an_ekf_takes_parameters(rank):
    def jacobian(x, k):
        return np.eye(M, D) + 0.2 * k * x[1:] * np.eye(M, D, 1)

    F, options = 0.8 * np.eye(D), {"parameters": {"k": unknowns()["k"], "bias": unknowns()["bias"]}}
    kf, usual = build("ekf", rank, None, None, **options), build("ekf", rank, F.dot, h, **options)
    kf.F, kf.x = F, kf.x[:, None]
    means = kf.batch_filter(ZS, jacobian, h)[0]
    assert_close(means[..., 0], usual.batch_filter(ZS)[0], 1e-5)


def test_iterated_updates_and_chains_cover_the_parameters():
    kf = ReducedEKF(1, 1, observation=lambda x, a: x + a, parameters={"a": Parameter(0.0, 1.0)})
    chain = kf.sample_posterior(3.0, 4000, rng=0)
    kf.update(3.0, iterations=5)
    assert_close([kf.x.item(), kf.parameters["a"].value, kf.P.item()], [1, 1, 2 / 3], 1e-6)
    draws = np.array([chain.states[:, 0], chain.parameters["a"]])
    assert_close(draws.mean(axis=1), [1, 1], 0.1)
    assert_close(np.cov(draws), np.eye(2) - 1 / 3, 0.15)


def test_angles_and_parameters_go_together():
    def turn(a, b):
        return (a - b + np.pi) % (2 * np.pi) - np.pi

    options = {"residual_x": turn, "residual_z": turn, "parameters": {"rate": Parameter(0.3, 0.2)}}
    kf = ReducedUKF(1, 1, 1.0, lambda x: x, lambda x, dt, rate: turn(x + rate, 0), **options)
    kf.P, kf.Q, kf.R = 0.01, 1e-6, 0.01
    kf.rts_smoother(*kf.batch_filter(turn(0.5 * np.arange(1, 31), 0)))
    assert kf.smoothed_parameter_history["rate"].value[0] == pytest.approx(0.5, abs=0.002)


@kinds
@ranks
def test_a_spread_of_zero_holds_a_parameter(kind, rank):
    kf = build(kind, rank, parameters=unknowns() | {"push": Parameter([0.1, -0.2], [0.0, 0.4])})
    kf.rts_smoother(*kf.batch_filter(ZS)[:2])
    for push in (kf.parameter_history["push"], kf.smoothed_parameter_history["push"]):
        assert (push.value[:, 0] == 0.1).all() and not push.spread[:, 0].any()
        assert (push.spread[:, 1] < 0.4).all()


@pytest.mark.parametrize("unit", [1e-12, 1e6, 1e12])
def test_differences_around_zero_do_not_depend_on_units(unit):
    def estimate(unit):
        kf = ReducedEKF(
            1,
            1,
            model=lambda x, source: x + np.sin(source / unit),
            observation=lambda x, bias: x + np.sin(bias / unit),
            parameters={"source": Parameter(0.0, unit), "bias": Parameter(0.0, unit)},
        )
        kf.x = np.array([300.0])
        kf.batch_filter([301.0, 301.5])
        return np.divide([[each.value, each.spread] for each in kf.parameters.values()], unit)

    assert_close(estimate(unit), estimate(1.0), 1e-6)


@kinds
@pytest.mark.parametrize("rank", [None, D])
def test_edits_count_as_in_the_augmented_filter(kind, rank):
    kf = build(kind, rank)
    big = augmented(kind, kf)
    for each in (kf, big):
        each.batch_filter(ZS)
    kf.x[1] = big.x[P + 1] = 2.0
    kf.P *= 2
    big.P[P:, P:] *= 2
    kf.parameters["bias"] = Parameter(1.0, 2.0, drift=0.05)
    big.x[3], big.P[3], big.P[:, 3], big.P[3, 3] = 1.0, 0.0, 0.0, 4.0
    assert_same_run(kf.batch_filter(ZS), kf.parameter_history, big.batch_filter(ZS))
    kf.P = 1e-4  # too small for the correlations
    big.P = block_diag(big.P[:P, :P], 1e-4 * np.eye(D))
    assert_same_run(kf.batch_filter(ZS), kf.parameter_history, big.batch_filter(ZS))


@kinds
def test_a_new_drift_keeps_the_correlations_and_goes_into_checkpoints(kind, tmp_path):
    kf, loaded = build(kind), build(kind)
    kf.batch_filter(ZS)
    untouched, bias = copy.deepcopy(kf), kf.parameters["bias"]
    kf.parameters["bias"] = Parameter(bias.value, bias.spread, drift=2.0)
    kf.save_checkpoint(tmp_path / "saved")
    loaded.load_checkpoint(tmp_path / "saved")
    for each in (kf, loaded, untouched):
        each.update(ZS[0])
        assert_close(each.x, kf.x, 1e-6)
    for each in (kf, loaded):
        before = each.parameters["bias"].spread
        each.predict()
        assert_close(each.parameters["bias"].spread, np.hypot(before, 2.0))


def test_predict_x_sees_a_replaced_parameter():
    kf = ReducedEKF(1, 1, model=lambda x, k: x + k, parameters={"k": Parameter(1.0, 1.0)})
    kf.parameters["k"] = Parameter(5.0, 1.0)
    kf.predict_x()
    assert_close(kf.x, [[5.0]])


@kinds
def test_a_new_run_drops_the_smoothed_history_of_the_last(kind):
    kf = build(kind)
    kf.rts_smoother(*kf.batch_filter(ZS)[:2])
    kf.batch_filter(ZS[:2])
    assert not kf.smoothed_parameter_history


@kinds
@ranks
def test_copies_and_checkpoints_carry_on(kind, rank, tmp_path):
    kf, loaded = build(kind, rank), build(kind, rank)
    kf.batch_filter(ZS)
    diagnose(kf, ZS)
    kf.save_checkpoint(tmp_path / "saved")
    loaded.load_checkpoint(tmp_path / "saved")
    others = [loaded, copy.deepcopy(kf), pickle.loads(pickle.dumps(kf))]
    for other in others:
        assert other.parameters == kf.parameters
        for name, value in snapshot(other).items():
            assert_close(value, getattr(kf, name), 1e-12)
    expected = kf.batch_filter(ZS)[0]
    for other in others:
        assert_close(other.batch_filter(ZS)[0], expected, 1e-12)
    with pytest.raises(ValueError, match="parameters"):
        make(kind, D, f, h, subspace=kf.subspace).load_checkpoint(tmp_path / "saved")


@kinds
@ranks
def test_a_failed_run_leaves_the_parameters(kind, rank):
    kf = build(kind, rank)
    kf.batch_filter(ZS)
    before, parameters = snapshot(kf), dict(kf.parameters)
    with pytest.raises(ValueError, match="z must have shape"):
        kf.batch_filter([ZS[0], [1.0]])
    assert_unchanged(kf, before)
    assert kf.parameters == parameters


@kinds
def test_errors_name_the_parameter(kind):
    with pytest.raises(TypeError, match="'typo' must be an argument"):
        build(kind, parameters=unknowns() | {"typo": Parameter(1, 1)})
    lacking = build(kind, parameters={"k": Parameter(1, 1)})
    with pytest.raises(TypeError, match="needs the argument 'push'"):
        lacking.predict()
    lacking.predict(push=np.zeros(2))
    with pytest.raises(TypeError, match="needs the argument 'bias'"):
        lacking.update(ZS[0])
    with pytest.raises(TypeError, match="'k' is a parameter"):
        lacking.predict(push=np.zeros(2), k=2.0)
    late = build(kind, observation=None)
    with pytest.raises(TypeError, match="'bias' must be an argument"):
        late.update(ZS[0], **{"Hx" if kind == "ekf" else "hx": lambda x: x[:M]})


def test_a_parameter_cannot_take_the_place_of_a_positional_argument():
    parameters = {"k": Parameter(1.0, 0.1)}
    with pytest.raises(TypeError, match=r"fx\(x, dt, k\)"):
        ReducedUKF(1, 1, 5.0, lambda x, k: k * x, lambda x, k: k * x, parameters=parameters)
    kf = ReducedEKF(1, 1, model=lambda x, k: k * x, parameters=parameters)
    with pytest.raises(TypeError, match="'k' must come after"):
        kf.update(1.0, Hx=lambda x, k: k * x, hx_args=3.0)


@kinds
def test_the_functions_may_be_assigned_later(kind):
    kf = build(kind, model=None, observation=None)
    vars(kf).update({"model": f, "observation": h} if kind == "ekf" else {"fx": f, "hx": h})
    assert_close(kf.batch_filter(ZS)[0], build(kind).batch_filter(ZS)[0])


@kinds
@pytest.mark.parametrize("observation", [itemgetter(slice(M)), np.eye(M, D).dot])
def test_an_array_routine_gets_no_parameters(kind, observation):
    parameters = {name: unknowns()[name] for name in ("k", "push")}
    kf, usual = (build(kind, None, f, each, parameters) for each in (observation, np.eye(M, D)))
    assert_close(kf.batch_filter(ZS)[0], usual.batch_filter(ZS)[0], 1e-6)


@kinds
@pytest.mark.parametrize("reading", [1e9, -1e9])
def test_a_positive_parameter_that_runs_away_is_named(kind, reading):
    kf = build(kind)
    kf.predict()
    before = snapshot(kf)
    with pytest.raises(ValueError, match="positive parameter 'k'"):
        kf.update([0.0, 0.0, reading])
    assert_unchanged(kf, before)


@kinds
def test_what_cannot_work_is_refused(kind):
    with pytest.raises(TypeError, match="float under 'k'"):
        build(kind, parameters={"k": 1.0})
    with pytest.raises(ValueError, match='center="forecast"'):
        build(kind, 2, center="fixed")
    kf = build(kind)
    means, covariances = kf.batch_filter(ZS)[:2]
    with pytest.raises(ValueError, match="latest batch_filter"):
        kf.rts_smoother(means[:2], covariances[:2])
    del kf.parameters["k"]
    with pytest.raises(ValueError, match="must keep their names"):
        kf.predict()


def test_a_filter_without_parameters_leaves_the_name_free():
    kf = ReducedEKF(1, 1, observation=np.eye(1))
    kf.parameters = "the user's own"
    kf.batch_filter([1.0])
    assert kf.parameters == "the user's own"


def test_intervals():
    assert_close(Parameter(1.0, 2.0).interval(0.95), [1 - 3.919928, 1 + 3.919928], 1e-6)
    low, high = Parameter([1.0, 4.0], 0.5, positive=True).interval(0.6826895)
    assert_close([low, high], np.outer(np.exp([-0.5, 0.5]), [1, 4]), 1e-6)
    assert repr(unknowns()["k"]) == "Parameter(1.5, 0.3, positive=True, drift=0.05)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Parameter(-1.0, 0.3, positive=True), "above zero"),
        (lambda: Parameter(1.0, -0.3), "spread must be zero or more"),
        (lambda: Parameter(np.nan, 0.3), "value must be finite"),
        (lambda: Parameter([1, 2], [1, 2, 3]), "shape of value"),
        (lambda: Parameter(1, 1, drift=[1, 2]), "drift must be a number"),
        (lambda: Parameter(1, 1).interval(95), "pass 0.95"),
        (lambda: setattr(Parameter(1, 1), "value", 2), "Replace it"),
    ],
)
def test_a_bad_parameter_is_refused(call, message):
    with pytest.raises((AttributeError, ValueError), match=message):
        call()


@kinds
def test_steps_that_were_taken_by_hand_can_be_smoothed_below_full_rank(kind):
    kf, whole = build(kind, 2), build(kind, 2)
    means, covariances = [], []
    for z in ZS:
        kf.predict()
        kf.update(z)
        means.append(kf.x)
        covariances.append(kf.P)
    expected = whole.rts_smoother(*whole.batch_filter(ZS)[:2])[0]
    assert_close(kf.rts_smoother(means, covariances)[0], expected)


def test_a_moving_subspace_is_refused_where_it_cannot_serve():
    with pytest.raises(TypeError, match="parameters= needs a fixed Subspace"):
        make("ekf", D, f, h, subspace=MovingSubspace(2), parameters=unknowns())
    with pytest.raises(TypeError, match="must be a fixed Subspace"):
        make("ukf", D, f, h, subspace=MovingSubspace(2))
