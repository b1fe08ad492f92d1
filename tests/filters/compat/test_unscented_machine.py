"""Random programs, run on our UKF and on filterpy 2.0.0's, must agree after every statement."""

import copy
import pickle

import filterpy
import numpy as np
import pytest
from filterpy import kalman
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from oracles import full_rank, random_covariance, seeds
from scipy.linalg import sqrtm

from reducedkf import ReducedUKF

pytestmark = pytest.mark.skipif(
    filterpy.__version__ < "2", reason="the older UKF leaves Q out of its update"
)

flags = st.booleans()
POINTS = {
    "merwe": lambda n: kalman.MerweScaledSigmaPoints(n, 1.0, 2.0, 0.0),
    "narrow": lambda n: kalman.MerweScaledSigmaPoints(n, 0.1, 2.0, 3.0 - n),
    "julier": lambda n: kalman.JulierSigmaPoints(n, 1.0),
    "negative": lambda n: kalman.JulierSigmaPoints(n, -0.5),
    "simplex": kalman.SimplexSigmaPoints,
    "symmetric root": lambda n: kalman.MerweScaledSigmaPoints(n, 0.5, 2.0, 0.0, sqrt_method=sqrtm),
    "subtract": lambda n: kalman.JulierSigmaPoints(n, 1.0, subtract=difference),
}


def difference(a, b):
    return a - b


def shifted_mean(rows, weights):
    return weights @ rows + 0.01


def damped_sum(x, shift):
    return x + 0.9 * shift


def wider(*arguments):
    mean, covariance = kalman.unscented_transform(*arguments)
    return mean, 1.1 * covariance


FUNCTIONS = {
    "x_mean_fn": shifted_mean,
    "z_mean_fn": shifted_mean,
    "residual_x": difference,
    "residual_z": difference,
    "state_add": damped_sum,
}


class Bent:
    """A matrix, with a gentle bend so that negative weights leave P definite."""

    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, x, dt=1.0, push=0.0):
        linear = self.matrix @ x
        return linear + 0.1 * dt * np.sin(linear) + push


def agree(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    scale = max(np.abs(theirs).max(), 1.0)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * scale)


class Twins(RuleBasedStateMachine):
    @initialize(
        seed=seeds,
        d=st.integers(1, 5),
        m=st.integers(1, 4),
        reduced=flags,
        points=st.sampled_from(sorted(POINTS)),
        functions=st.just(set()) | st.sets(st.sampled_from(sorted(FUNCTIONS))),
    )
    def build(self, seed, d, m, reduced, points, functions):
        self.rng, self.d, self.m = np.random.default_rng(seed), d, m
        arguments = d, m, 0.5, self.function(m), self.function(d), POINTS[points](d)
        options = {name: FUNCTIONS[name] for name in functions}
        subspace = full_rank(d, seed) if reduced else None
        self.pair = [
            ReducedUKF(*arguments, **options, subspace=subspace),
            kalman.UnscentedKalmanFilter(*arguments, **options),
        ]
        self.adds_plainly = "state_add" not in functions
        for name in "xPQR":
            self.assign(name)

    def function(self, size):
        return Bent(self.rng.normal(size=(size, self.d)) / np.sqrt(2 * self.d))

    def call(self, method, *args, **keywords):
        return [getattr(kf, method)(*copy.deepcopy(args), **keywords) for kf in self.pair]

    def compare(self, *names):
        for name in names:
            agree(*(getattr(kf, name) for kf in self.pair))

    @rule(name=st.sampled_from("xPQR"))
    def assign(self, name):
        size = self.m if name == "R" else self.d
        value = self.rng.normal(size=size) if name == "x" else random_covariance(self.rng, size)
        for kf in self.pair:
            setattr(kf, name, value.copy())

    @rule(name=st.sampled_from("xPQR"))
    def edit(self, name):
        for kf in self.pair:
            getattr(kf, name)[(0,) * getattr(kf, name).ndim] += 1.0

    @rule(how=st.sampled_from([copy.deepcopy, lambda kf: pickle.loads(pickle.dumps(kf))]))
    def clone(self, how):
        self.pair[0] = how(self.pair[0])

    @rule(
        dt=st.sampled_from([None, 0.2]),
        UT=st.sampled_from([None, None, kalman.unscented_transform, wider]),
        other=flags,
        push=flags,
    )
    def predict(self, dt, UT, other, push):
        fx = self.function(self.d) if other else None
        self.call("predict", dt, UT, fx, **({"push": 0.3} if push else {}))
        self.compare("x_prior", "P_prior", "sigmas_f")

    @rule(
        R=st.sampled_from([None, 0.7]),
        UT=st.sampled_from([None, None, wider]),
        other=flags,
        push=flags,
    )
    def update(self, R, UT, other, push):
        theirs = self.pair[1]
        # filterpy would use the points of its latest predict, even after an edit or an update.
        theirs.sigmas_f = theirs.points_fn.sigma_points(theirs.x, theirs.P)
        hx = self.function(self.m) if other else None
        z = self.rng.normal(size=self.m)
        self.call("update", z, R, UT, hx, **({"push": 0.3} if push else {}))
        self.compare("x_post", "P_post", "K", "S", "SI", "y", "z", "sigmas_f", "sigmas_h")
        self.compare("log_likelihood", "likelihood", "mahalanobis")

    @rule()
    def skip(self):
        self.call("update", None)
        self.compare("x_post", "P_post")

    @rule(count=st.integers(1, 4), varying=flags)
    def run(self, count, varying):
        zs = self.rng.normal(size=(count, self.m))
        Rs = [random_covariance(self.rng, self.m) for _ in zs] if varying else None
        runs = self.call("batch_filter", zs, Rs, [0.3] * count if varying else None)
        for ours, theirs in zip(*runs, strict=True):
            agree(ours, theirs)
        if self.adds_plainly:  # filterpy's smoother ignores state_add
            dts = 0.3 if varying else None
            smoothed = [
                kf.rts_smoother(*run, dts=dts) for kf, run in zip(self.pair, runs, strict=True)
            ]
            for ours, theirs in zip(*smoothed, strict=True):
                agree(ours, theirs)

    @invariant()
    def same_estimate(self):
        self.compare("x", "P")


TestTwins = Twins.TestCase
TestTwins.settings = settings(max_examples=max(60, settings().max_examples), stateful_step_count=12)
