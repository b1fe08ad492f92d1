"""Random programs, run on our filter and on filterpy's, must agree after every statement."""

import copy
import pickle

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from oracles import Problem, random_covariance, seeds

from reducedkf import ReducedEKF, ReducedKalmanFilter

flags = st.booleans()


def agree(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    scale = max(np.abs(theirs).max(), 1.0)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * scale)


class Twins(RuleBasedStateMachine):
    @initialize(seed=seeds, d=st.integers(1, 5), m=st.integers(1, 4), reduced=flags, column=flags)
    def build(self, seed, d, m, reduced, column):
        self.rng, self.d, self.m, self.column = np.random.default_rng(seed), d, m, column
        problem = Problem.random(seed, d, d, m)
        ours = self.ours(d, m, subspace=problem.subspace if reduced else None)
        self.pair = [problem.load(ours), problem.load(self.theirs(d, m))]
        self.set("x", self.vector(d))
        self.set("B", self.rng.normal(size=(d, 2)))
        self.fresh = self.stepped = False

    def vector(self, size):
        return self.rng.normal(size=(size, 1) if self.column else size)

    def matrix(self, name):
        d, m = self.d, self.m
        if name in "PQR":
            return random_covariance(self.rng, m if name == "R" else d)
        return self.rng.normal(size={"F": (d, d), "H": (m, d), "B": (d, 2)}[name]) / np.sqrt(d)

    def set(self, name, value):
        for kf in self.pair:
            setattr(kf, name, value.copy())

    def call(self, method, *args):
        return [getattr(kf, method)(*copy.deepcopy(args)) for kf in self.pair]

    def compare(self, *names):
        for name in names:
            agree(*(getattr(kf, name) for kf in self.pair))

    def updated(self):
        self.compare("x_post", "P_post", "K", "S", "y", "z", "log_likelihood")
        self.fresh = True

    @rule(name=st.sampled_from("PQRFHB"))
    def assign(self, name):
        self.set(name, self.matrix(name))

    @rule(name=st.sampled_from("xFHB"), through_view=flags)
    def edit_entry(self, name, through_view):
        value, row = self.rng.uniform(-1, 1), self.rng.integers(len(getattr(self.pair[1], name)))
        for kf in self.pair:
            array = getattr(kf, name)
            if through_view:
                array[row:].flat[0] = value
            else:
                array[row] = value

    @rule(name=st.sampled_from("PQR"), how=st.sampled_from(["all", "block", "diagonal"]))
    def edit_covariance(self, name, how):
        for kf in self.pair:
            array = getattr(kf, name)
            if how == "all":
                array *= 0.5
            elif how == "block":
                array[1:, 1:] *= 3
            else:
                np.fill_diagonal(array, array.diagonal() + 1)

    @rule(how=st.sampled_from(["deepcopy", "pickle", "__dict__"]))
    def clone(self, how):
        kf = self.pair[0]
        if how == "__dict__":
            saved = copy.deepcopy(kf.__dict__)
            kf.predict()
            kf.__dict__ = saved
        else:
            self.pair[0] = pickle.loads(pickle.dumps(kf)) if how == "pickle" else copy.deepcopy(kf)

    @invariant()
    def same_estimate(self):
        self.compare("x", "P")


class KalmanTwins(Twins):
    ours, theirs = ReducedKalmanFilter, KalmanFilter

    @rule(control=flags, overrides=st.sets(st.sampled_from("BFQ")), scalar=flags)
    def predict(self, control, overrides, scalar):
        B, F, Q = (self.matrix(name) if name in overrides else None for name in "BFQ")
        self.call("predict", self.vector(2) if control else None, B, F, 0.3 if scalar else Q)
        self.compare("x_prior", "P_prior")

    @rule(overrides=st.sets(st.sampled_from("RH")), scalar=flags)
    def update(self, overrides, scalar):
        R, H = (self.matrix(name) if name in overrides else None for name in "RH")
        self.call("update", self.vector(self.m), 2.0 if scalar else R, H)
        self.updated()
        self.compare("SI")

    @rule()
    def skip(self):
        self.call("update", None)
        self.compare("x_post", "P_post")

    @rule(alpha=st.floats(1, 1.2))
    def fade(self, alpha):
        for kf in self.pair:
            kf.alpha = alpha

    @precondition(lambda self: self.fresh)
    @rule()
    def steady_state(self):
        self.call("predict_steadystate", self.vector(2))
        self.call("update_steadystate", self.vector(self.m))
        self.updated()

    @rule()
    def look_ahead(self):
        for ours, theirs in zip(*self.call("get_update", self.vector(self.m)), strict=True):
            agree(ours, theirs)
        for ours, theirs in zip(*self.call("get_prediction", self.vector(2)), strict=True):
            agree(ours, theirs)
        agree(*self.call("measurement_of_state", self.vector(self.d)))

    @rule()
    def correlated(self):
        theirs = self.pair[1]
        roots = [np.linalg.cholesky(C) for C in (theirs.P, theirs.R)]
        self.set("M", roots[0] @ self.rng.uniform(-0.1, 0.1, (self.d, self.m)) @ roots[1].T)
        self.call("update_correlated", self.vector(self.m))
        self.updated()


class ExtendedTwins(Twins):
    ours, theirs = ReducedEKF, ExtendedKalmanFilter

    @rule()
    def predict(self):
        self.call("predict", self.vector(2))
        self.compare("x_prior", "P_prior")

    @rule(override=st.sampled_from([None, "number", "matrix"]), wrap=flags)
    def update(self, override, wrap):
        H = self.pair[1].H
        R = {None: None, "number": 2.0, "matrix": self.matrix("R")}[override]

        def jacobian(x, bend):
            return H * (1 + bend * np.cos(x).ravel())

        def h(x, bend):
            return H @ (x + bend * np.sin(x))

        residual = (lambda a, b: np.arctan(a - b)) if wrap else np.subtract
        self.call("update", self.vector(self.m), jacobian, h, R, 0.3, (0.3,), residual)
        self.updated()

    @rule()
    def skip(self):
        self.call("update", None, None, None)
        self.compare("x_post", "P_post")


TestKalman, TestExtended = KalmanTwins.TestCase, ExtendedTwins.TestCase
TestKalman.settings = TestExtended.settings = settings(stateful_step_count=25)
