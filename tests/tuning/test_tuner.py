import importlib
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from reducedkf import (
    DivergenceWarning,
    LowRankPlusDiagonal,
    ReducedEKF,
    ReducedEnKF,
    ReducedKalmanFilter,
    Subspace,
    tune,
)
from reducedkf.models import lorenz_experiment

DECAY, STEPS = 0.9, 120
_rng = np.random.default_rng(0)
PUSHES = _rng.normal(size=STEPS)
MEMORY = np.tril(DECAY ** np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
ZS = MEMORY @ _rng.normal(0, 0.3**0.5, STEPS) + _rng.normal(0, 0.5**0.5, STEPS)


# A first variance as good as 0. The compiled kernels take whole runs from it, and none from 0.
TINY = 1e-12


def scalar(q, r=0.5, kind=ReducedKalmanFilter, p=0.0):
    kf = kind(1, 1)
    kf.F, kf.H, kf.B, kf.P = np.array([[DECAY]]), np.eye(1), np.eye(1), p * np.eye(1)
    kf.Q, kf.R = q * np.eye(1), r * np.eye(1)
    return kf


def exact(zs, q, r=0.5):
    """The log density of all the readings at once, with no filter."""
    seen = np.flatnonzero(~np.isnan(zs))
    covariance = q * MEMORY[seen] @ MEMORY[seen].T + r * np.eye(len(seen))
    factored = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return stats.multivariate_normal(cov=factored).logpdf(zs[seen])


@cache
def likeliest_q():
    return optimize.minimize_scalar(lambda q: -exact(ZS, q), bounds=(0.01, 3), method="bounded").x


class Surface:
    """Stands in for a filter whose log-likelihood is a given function of its parameters."""

    def __init__(self, function, **params):
        self.score = partial(function, **params)

    def predict(self):
        pass

    def update(self, z):
        self.log_likelihood = self.score()


def tune_surface(function, bounds=None, **options):
    return tune(partial(Surface, function), [0.0], bounds, **options)


def bowl(q, best=0.05):
    return -30 * np.log(q / best) ** 2


@pytest.mark.parametrize(("gaps", "p"), [(False, TINY), (True, TINY), (True, 0.0)])
def test_finds_the_exact_maximum_likelihood(gaps, p):
    zs = np.where(gaps & (np.arange(STEPS) % 5 == 2), np.nan, ZS)
    best = optimize.minimize(lambda x: -exact(zs, *np.exp(x)), [0, 0], method="Nelder-Mead")
    found = tune(partial(scalar, p=p), zs, {"q": (1e-4, 30), "r": (1e-3, 100)}, burn_in=0)
    assert_allclose([found.params["q"], found.params["r"]], np.exp(best.x), rtol=0.02)
    assert found.log_likelihood == pytest.approx(exact(zs, **found.params))
    assert found.on_bound == {}


def test_a_step_may_skip_its_update_or_make_two():
    def skipping(kf, z):
        kf.predict()
        if not np.isnan(z):
            kf.update(z)

    def in_turn(kf, z):
        kf.predict()
        for reading in z:
            kf.update(reading)

    def jointly(kf, z):
        kf.predict()
        kf.update(z, 0.5, np.ones((2, 1)))

    gappy, pairs = np.where(np.arange(STEPS) % 3, ZS, np.nan), np.c_[ZS, ZS + PUSHES]
    found = tune(scalar, gappy, step=skipping, burn_in=0)
    assert found.log_likelihood == pytest.approx(exact(gappy, **found.params))
    first, second = (tune(scalar, pairs, step=step) for step in (in_turn, jointly))
    assert first.log_likelihood == pytest.approx(second.log_likelihood)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_three_parameters_do_not_stall_where_one_vanishes(seed):
    def build(q, r, decay):
        kf = scalar(q, r, p=TINY)
        kf.F[0, 0] = decay
        return kf

    rng = np.random.default_rng(seed)
    zs = rng.normal(0, 0.5**0.5, 300).cumsum() + rng.normal(size=300)
    found = tune(build, zs, {"q": (1e-4, 30), "r": (1e-4, 30), "decay": (0.1, 2)})
    truth = tune(build, zs, {"q": (0.5, 0.5), "r": (1, 1), "decay": (1, 1)})
    assert found.log_likelihood >= truth.log_likelihood


def test_the_burn_in_is_filtered_but_not_scored():
    found = tune(scalar, ZS, {"q": (0.3, 0.3)})
    assert found.log_likelihood == pytest.approx(exact(ZS, 0.3) - exact(ZS[:30], 0.3))
    assert len(found.trials) == 1


def extended(q):
    return scalar(q, kind=ReducedEKF)


def in_a_subspace(q):
    line = Subspace([[1.0], [0.0]])
    kf = ReducedEnKF(
        np.zeros(2), 0.0, 1, 1, 1, lambda x: x[:1], lambda x, dt: DECAY * x,
        subspace=line, sampling="leading",
    )  # fmt: skip
    kf.Q, kf.R = q, 0.5
    return kf


def pushed(kf, entry):
    kf.predict(u=entry[0])
    kf.update(entry[1])


@pytest.mark.parametrize(
    ("build", "zs", "options"),
    [
        (scalar, pd.DataFrame(ZS), {}),
        (scalar, ZS + MEMORY @ PUSHES, {"us": PUSHES}),
        (scalar, list(zip(PUSHES, ZS + MEMORY @ PUSHES, strict=True)), {"step": pushed}),
        (extended, ZS, {"update_args": {"HJacobian": lambda x: np.eye(1), "Hx": lambda x: x}}),
        (in_a_subspace, ZS, {}),
        (partial(scalar, kind=KalmanFilter), ZS, {}),
    ],
    ids=["pandas", "controls", "step", "callbacks", "enkf", "filterpy"],
)
def test_every_way_to_run_the_same_model_gives_its_answer(build, zs, options):
    found = tune(build, zs, {"q": (0.03, 3)}, burn_in=0, **options)
    assert found.params["q"] == pytest.approx(likeliest_q(), rel=0.01)


def test_a_full_ensemble_filter():
    def build(q):
        kf = ReducedEnKF(np.zeros(1), 0.0, 1, 1, 60, lambda x: x, lambda x, dt: DECAY * x, rng=0)
        kf.Q, kf.R = q, 0.5
        return kf

    found = tune(build, ZS, {"q": (0.03, 3)}, burn_in=0)
    assert exact(ZS, **found.params) > max(exact(ZS, q) for q in np.geomspace(0.1, 1, 20)) - 1


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_a_slanted_ridge(dim):
    rng = np.random.default_rng(dim)
    peak, axes = rng.uniform(-4, 4, dim), np.linalg.qr(rng.normal(size=(dim, dim)))[0]

    def ridge(**params):
        offset = axes @ (np.log(list(params.values())) - peak)
        return -np.geomspace(300, 3, dim) @ (np.sqrt(1 + offset**2) - 1)

    found = tune_surface(ridge, {f"p{k}": (1e-3, 1e3) for k in range(dim)})
    assert_allclose(np.log(list(found.params.values())), peak, atol=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_likelihood_beside_a_cliff(seed):
    rng = np.random.default_rng(seed)
    found = tune_surface(lambda q: rng.normal(bowl(q)) if q > 0.04 else -1e5 * rng.uniform(1, 2))
    assert found.params["q"] > 0.04
    assert bowl(found.params["q"]) > -3
    assert len(found.trials) < 40


@pytest.mark.parametrize(
    "failure", [np.linalg.LinAlgError(), OverflowError(), ValueError(), np.nan, np.inf]
)
def test_trials_that_break_down_lose(failure):
    def score(q):
        if 0.045 < q < 1:
            return bowl(q)
        if isinstance(failure, Exception):
            raise failure
        return failure

    found = tune_surface(score)
    assert found.params["q"] == pytest.approx(0.05, rel=0.02)
    assert all(bool(t.failure) != (0.045 < t.params["q"] < 1) for t in found.trials)
    assert "failed" in repr(found)


def test_a_model_that_overflows():
    def build(q):
        rate = DECAY if q > 0.01 else 1e200
        kf = ReducedEKF(1, 1, model=lambda x: rate * x, observation=lambda x: x)
        kf.x, kf.Q, kf.R = np.ones(1), q, 0.5
        return kf

    found = tune(build, ZS[:30])
    assert found.params["q"] > 0.01
    assert found.trials[0].failure is not None


def test_bugs_are_not_hidden():
    def build(q):
        if q > 1:
            raise ValueError("a bug in build")
        return scalar(q)

    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            with pytest.raises(ValueError, match=r"^a bug in build$"):
                tune(build, ZS, executor=executor)
    with pytest.raises(KeyError):
        tune_surface(lambda q: {}[q])
    with pytest.raises(ValueError, match=r"All \d+ trials failed.*step 0.*z must have shape"):
        tune(scalar, np.ones((9, 2)))


@pytest.mark.parametrize(("ends", "side"), [((1e-4, 0.01), "upper"), ((0.3, 7), "lower")])
def test_says_when_the_best_is_on_a_bound(ends, side):
    with pytest.warns(UserWarning, match=f"q=.* is on its {side} bound") as caught:
        found = tune_surface(
            lambda q, r: bowl(q) + bowl(r * q**0.5, 1), {"q": ends, "r": (1e-3, 1e3)}
        )
    assert caught[0].filename == __file__
    assert found.on_bound == {"q": side}
    assert found.params["q"] == ends[side == "upper"]
    assert found.params["r"] == pytest.approx(found.params["q"] ** -0.5, rel=0.03)
    assert f"q is on its {side} bound" in repr(found)


def test_each_rank_gets_its_own_best_parameters():
    def score(q, rank):
        return bowl(q, 1 / rank**2) - abs(rank - 12)

    found = tune_surface(score, ranks=np.array([16, 4, 12, 8]))
    assert found.params == {"q": pytest.approx(1 / 144, rel=0.01), "rank": 12}
    assert tune_surface(partial(score, 1 / 64), {}, ranks=[4, 8, 30]).params == {"rank": 8}
    with pytest.warns(UserWarning, match="rank=8 is on its upper bound"):
        tune_surface(score, ranks=[2, 4, 8])
    with pytest.warns(UserWarning, match="Every trial with rank=3 failed.*ZeroDivision"):
        tune_surface(lambda q, rank: bowl(q) + 1 / (rank - 3), ranks=[3, 4])


def test_a_process_pool_gives_the_serial_result(tmp_path, monkeypatch):
    (tmp_path / "walk.py").write_text(
        "from reducedkf import ReducedKalmanFilter\n"
        "def build(q):\n"
        "    kf = ReducedKalmanFilter(1, 1)\n"
        "    kf.H[:], kf.Q = 1, q\n"
        "    return kf\n"
    )
    monkeypatch.syspath_prepend(tmp_path)  # a spawned worker cannot import this test module
    build = importlib.import_module("walk").build
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert tune(build, ZS, executor=pool) == tune(build, ZS)


def test_progress(capsys):
    found = tune_surface(bowl, progress=True)
    assert f"Tuning: {len(found.trials)}it" in capsys.readouterr().err
    tune_surface(bowl)
    assert capsys.readouterr().err == ""


def test_memory_does_not_grow_with_the_record():
    d = 20_000
    line, F, H = Subspace(np.ones((d, 1))), sparse.identity(d), sparse.eye(1, d)

    def build(q):
        kf = ReducedKalmanFilter(d, 1, subspace=line)
        kf.F, kf.H, kf.Q = F, H, q
        return kf

    tracemalloc.start()
    tune(build, ZS, {"q": (1, 1)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < STEPS * d * 8 / 3


USED = scalar(1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"build": USED}, "build must be a function"),
        ({"build": lambda q: None}, "`return` missing"),
        ({"build": lambda q: USED}, "new filter at each call"),
        ({"bounds": (1, 2)}, "must be a dict"),
        ({"bounds": {"q": (0, 1)}}, "0 < low"),
        ({"bounds": {"q": (2, 1)}}, "low <= high"),
        ({"bounds": {"q": 1}}, r"\(low, high\)"),
        ({"bounds": {}}, "nothing to tune"),
        ({"bounds": {"rank": (1, 9)}}, "Pass ranks"),
        ({"ranks": 8}, "must be a list"),
        ({"ranks": [1.5]}, "whole number"),
        ({"burn_in": STEPS}, "shorter burn_in"),
        ({"zs": [None] * 8}, "must hold readings"),
        ({"us": [1.0]}, "each of the 120 steps"),
        ({"us": PUSHES, "step": pushed}, "no effect beside step"),
        ({"executor": 2}, "must be a concurrent"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**{"build": scalar, "zs": ZS, **arguments})


def lorenz_ekf(twin, subspace, q):
    kf = ReducedEKF(240, 24, subspace=subspace, model=twin.model, observation=twin.sensors)
    kf.x, kf.Q, kf.R = twin.x0.copy(), q, twin.R
    return kf


def test_diverging_trials_are_silent_in_threads_and_equal_the_serial_ones():
    twin = lorenz_experiment(steps=80)
    build = partial(lorenz_ekf, twin, Subspace.from_snapshots(twin.snapshots(600), rank=8))
    with ThreadPoolExecutor(3) as pool:
        threaded = tune(build, twin.observations, burn_in=50, executor=pool)
        assert threaded == tune(build, twin.observations, burn_in=50)
        assert not any(trial.failure for trial in threaded.trials)
        with pytest.raises(DivergenceWarning):  # the same threads warn again afterwards
            pool.submit(twin.run, build(1e-4)).result()


@pytest.mark.filterwarnings("ignore::reducedkf.DivergenceWarning")
@pytest.mark.parametrize("rank", [8, *(pytest.param(r, marks=pytest.mark.slow) for r in (12, 16))])
def test_lorenz_q_is_as_good_as_one_chosen_with_the_truth(rank):
    twin = lorenz_experiment()
    build = partial(lorenz_ekf, twin, Subspace.from_snapshots(twin.snapshots(1200), rank=rank))
    tuned = twin.run(build(**tune(build, twin.observations).params)).mean_error(100)
    errors = [twin.run(build(q), give_up=9).mean_error(100) for q in np.geomspace(0.002, 1, 16)]
    assert tuned <= 1.05 * min(errors)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best q=.* is on its lower bound")
def test_five_model_runs_a_step_reach_the_target_on_lorenz():
    def build(twin, subspace, q):
        climate = LowRankPlusDiagonal(subspace.basis, 0.0)
        kf = ReducedEnKF(
            subspace.mean.copy(), climate, 24, 1, 4, twin.sensors, twin.model,
            subspace=subspace, sampling="leading", projection="covariance",
        )  # fmt: skip
        kf.Q, kf.R = q, twin.R
        return kf

    errors = []
    for seed in range(5):
        twin = lorenz_experiment(rng=seed)
        own = partial(build, twin, Subspace.from_snapshots(twin.snapshots(1200), rank=16))
        errors.append(twin.run(own(**tune(own, twin.observations).params)).mean_error(100))
    assert np.mean(errors) <= 0.20
