"""LinearOperators and functions that reuse buffers, and LinearOperators that are not linear."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace, solve_static

D = 12
A = 0.8 * np.eye(D) + 0.1 * np.eye(D, k=1) + 0.05 * np.eye(D, k=-1)
SUBSPACE = Subspace(np.cos(np.outer(np.linspace(0, 3, D), range(4))))
either_engine = pytest.mark.parametrize("subspace", [None, SUBSPACE], ids=["dense", "reduced"])


def untidy(function):
    """The same function, but it spoils its arguments and returns one buffer for each size."""
    buffers = {}

    def call(*arguments):
        result = function(*arguments)
        buffer = buffers.setdefault(result.size, np.empty(result.size)).reshape(result.shape)
        buffer[...] = result
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                argument[...] = np.nan
        return buffer

    return call


def operator(function, **options):
    return LinearOperator((D, D), function, dtype=float, **options)


class Subclass(LinearOperator):
    def __init__(self):
        super().__init__(float, (D, D))
        self.product = untidy(A.dot)

    def _matvec(self, vector):
        return self.product(vector)


def looping_matmat():
    matvec = untidy(A.dot)
    return operator(matvec, matmat=lambda X: np.column_stack([matvec(x) for x in X.T]))


UNTIDY = {
    "matvec": lambda: operator(untidy(A.dot)),
    "matmat": lambda: operator(untidy(A.dot), matmat=untidy(A.dot)),
    "looping matmat": looping_matmat,
    "subclass": Subclass,
    "small term": lambda: aslinearoperator(0.999 * A) + 0.001 * operator(untidy(A.dot)),
    "transpose": lambda: operator(A.T.dot, rmatvec=untidy(A.dot), matmat=A.T.dot).T,
}


def run(subspace, start=1.0, **matrices):
    kf = ReducedKalmanFilter(D, D, subspace=subspace)
    kf.x = np.full(D, start)
    for name, matrix in ({"F": A, "H": A, "B": A} | matrices).items():
        setattr(kf, name, matrix)
    means, covariances, _, _ = kf.batch_filter(np.ones((3, D)), us=np.ones((3, D)))
    return np.c_[kf.rts_smoother(means, covariances)[0], np.asarray(covariances)[:, 0]]


@either_engine
@pytest.mark.parametrize("name", "FHB")
@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_operator_gives_what_its_matrix_does(form, name, subspace):
    assert_allclose(run(subspace, **{name: UNTIDY[form]()}), run(subspace), atol=1e-10)


def test_an_untidy_forward_and_covariance():
    got, expected = (solve_static(SUBSPACE, H, np.ones(D)) for H in (UNTIDY["matvec"](), A))
    assert_allclose(got.mean, expected.mean)
    subspace = Subspace.from_covariance(operator(untidy((A @ A.T).dot)), rank=D)
    assert_allclose(subspace.covariance.toarray(), A @ A.T, atol=1e-12)


def test_a_covariance_with_a_matmat_alone():
    subspace = Subspace.from_covariance(operator(None, matmat=(A @ A.T).dot), rank=D)
    assert_allclose(subspace.covariance.toarray(), A @ A.T, atol=1e-12)


@either_engine
@pytest.mark.parametrize("kind", ["function", "tangent", "jacobian", "ensemble"])
def test_untidy_functions_give_what_tidy_ones_do(kind, subspace):
    def result(wrap):
        f, options = wrap(lambda x, dt=1: np.sin(x) @ A), {}
        if kind == "tangent":
            f = SimpleNamespace(step=f, observe=f, tangent=wrap(lambda x, v: v * np.cos(x) @ A))
        if kind == "jacobian":
            options = {"HJacobian": wrap(lambda x: A.T * np.cos(x)), "Hx": f}
        if kind == "ensemble":
            kf = ReducedEnKF(np.ones(D), 0.1, D, 1, 20, f, f, subspace=subspace, rng=0)
        else:
            kf = ReducedEKF(D, D, subspace=subspace, model=f, observation=f)
            kf.x = np.ones(D)
        means, covariances, _, _ = kf.batch_filter(np.ones((3, D)) / 2, **options)
        return np.vstack([kf.rts_smoother(means, covariances)[0], np.asarray(kf.K)])

    assert_allclose(result(untidy), result(lambda function: function), atol=1e-7)


@either_engine
@pytest.mark.parametrize("name", "FH")
@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda v: A @ v + 0.1, 0.0),
        (lambda v: np.maximum(A @ v, 0), 0.0),
        (lambda v: np.tanh(3 * v), 0.0),
        (lambda v: v + 1e-3 * v**2, 300.0),
    ],
    ids=["affine", "clipped", "odd", "bent at the state's size"],
)
def test_an_operator_that_is_no_matrix_is_refused(function, start, name, subspace):
    with pytest.raises(ValueError, match=f"{name} must be linear.*control.*ReducedEKF"):
        run(subspace, start, **{name: operator(function)})


@either_engine
@pytest.mark.parametrize(
    "function",
    [
        lambda v: A.astype("f4") @ v.astype("f4"),
        lambda v: gmres(np.linalg.inv(A), v, atol=1e-3)[0],
        lambda v: (A @ v).round(4),
    ],
    ids=["float32", "iterative", "rounded"],
)
def test_noise_is_not_taken_for_a_bend(function, subspace):
    assert_allclose(run(subspace, F=operator(function)), run(subspace), atol=0.02)


def test_an_operator_may_cancel_the_whole_subspace():
    vectors = np.linalg.qr(SUBSPACE.basis)[0]
    run(SUBSPACE, H=operator(lambda v: v - vectors @ (vectors.T @ v)))


def test_uses_that_need_no_linearity_do_not_ask_for_it():
    affine = operator(lambda v: A @ v + 5)
    kf = ReducedKalmanFilter(D, D)
    kf.predict(u=np.full(D, 3.0), B=affine)
    assert_allclose(kf.x.ravel(), 3 * A.sum(axis=1) + 5)
    means = [
        ReducedEnKF(np.ones(D), 1, D, 1, 20, h, lambda x, dt: x, rng=0).batch_filter([np.ones(D)])[
            0
        ]
        for h in (affine, affine.matvec)
    ]
    assert_allclose(*means)
