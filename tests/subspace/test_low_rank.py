"""Eigenvectors of a few directions plus a diagonal, against LAPACK's of the dense matrix."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from reducedkf import LowRankPlusDiagonal, Subspace, fit_kernel
from reducedkf.subspace import eigen
from reducedkf.subspace.kernel.correlations import KERNELS

SIZE, COLUMNS = 300, 60
PLACES, ORDER = np.linspace(0, 1, SIZE), np.arange(COLUMNS)


@pytest.fixture(autouse=True)
def iterate_at_any_size(monkeypatch):
    monkeypatch.setattr(eigen, "_DENSE_SIDE", 0)


@pytest.fixture
def no_krylov(monkeypatch):
    monkeypatch.delattr(eigen, "leading_eigenpairs")


def factor_with(squares):
    """Waves with these squared lengths, mixed so that the columns are not orthogonal."""
    waves = np.linalg.qr(np.cos(np.pi * np.outer(PLACES, ORDER)))[0]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(COLUMNS, COLUMNS)))[0]
    return waves * np.sqrt(squares) @ turn


def assert_leading(subspace, covariance):
    dense = np.asarray(covariance)
    values = np.linalg.eigvalsh(dense)[::-1][: subspace.rank]
    allowed = 1e-8 * values + 1e-13 * values[0]
    vectors = subspace.basis / np.sqrt(subspace.spectrum[: subspace.rank])
    assert (np.abs(subspace.spectrum[: subspace.rank] - values) <= allowed).all()
    assert (np.linalg.norm(dense @ vectors - vectors * values, axis=0) <= allowed).all()
    assert_allclose(vectors.T @ vectors, np.eye(subspace.rank), atol=1e-12)


@pytest.mark.parametrize(
    ("squares", "rank"),
    [
        (1 / (1 + ORDER), 12),
        (1 / (1 + ORDER), COLUMNS),
        (0.5 ** (ORDER // 4), 10),  # the rank falls inside a repeated eigenvalue
        (0.3**ORDER, 18),  # the last ones are lost in the rounding of the Gram matrix
        (1.0 * (ORDER < 5), 5),
    ],
)
@pytest.mark.parametrize("shape", [0 * PLACES, 5 + 0 * PLACES, PLACES, PLACES > 0.9])
def test_matches_the_dense_eigenvectors(no_krylov, squares, rank, shape):
    covariance = LowRankPlusDiagonal(factor_with(squares), 0.05 * squares[rank - 1] * shape)
    assert_leading(Subspace.from_covariance(covariance, rank), covariance)


@pytest.mark.parametrize("multiplier", [1, 1e-7, 30])
def test_energy_takes_the_fewest_vectors(no_krylov, multiplier):
    covariance = multiplier * LowRankPlusDiagonal(factor_with(0.8**ORDER), 1e-3 * PLACES)
    subspace = Subspace.from_covariance(covariance, energy=0.9)
    values = np.linalg.eigvalsh(np.asarray(covariance))[::-1]
    assert subspace.rank == 1 + np.count_nonzero(np.cumsum(values) < 0.9 * values.sum())
    assert_leading(subspace, covariance)


def test_finds_an_eigenvector_that_the_diagonal_makes_on_its_own():
    factor = factor_with(0.8**ORDER)
    factor[7] = 0
    covariance = LowRankPlusDiagonal(factor, 3.0 * (np.arange(SIZE) == 7))
    assert_leading(Subspace.from_covariance(covariance, 5), covariance)


@pytest.mark.parametrize("columns", [3, COLUMNS])
def test_a_rank_beyond_the_factors(columns):
    factor = factor_with(1.0 * (ORDER < 3))[:, :columns]
    covariance = LowRankPlusDiagonal(factor, 1e-3 * PLACES**20)
    assert_leading(Subspace.from_covariance(covariance, 5), covariance)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernels_landmarks(no_krylov, kernel, scale):
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(20, COLUMNS)) @ factor_with(0.8**ORDER).T
    snapshots += 0.01 * rng.normal(size=snapshots.shape)
    fit = fit_kernel(snapshots, PLACES, kernel=kernel, scale=scale, landmarks=100)
    assert_leading(Subspace.from_covariance(fit, 8), fit)


def test_a_kernel_for_each_variable():
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(2, 20, COLUMNS)) @ factor_with(0.8**ORDER).T
    fields += 0.01 * rng.normal(size=fields.shape)
    history = xr.Dataset(
        {"u": (("time", "x"), fields[0]), "v": (("time", "x"), fields[1])}, {"x": PLACES}
    )
    fit = fit_kernel(history, landmarks=100)
    assert_leading(Subspace.from_covariance(fit, 8), fit)
