import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from reducedkf.linalg.sparse import SparseCholesky


def random_definite(size, density, seed):
    rng = np.random.default_rng(seed)
    half = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    return half @ half.T + np.diag(rng.uniform(0.1, 1, size))


def laplacian(side):
    steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side))
    return sparse.kronsum(steps.T @ steps, 0.3 * steps.T @ steps)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (7, 0), (30, 0.05), (60, 0.03), (20, 1)])
def test_factor_agrees_with_dense_algebra(size, density):
    dense = random_definite(size, density, size)
    block = np.random.default_rng(0).standard_normal((size, 3))
    original = SparseCholesky(sparse.coo_matrix(dense))
    for factor in original, pickle.loads(pickle.dumps(original)):
        root = factor.root.toarray()
        assert_allclose(root @ root.T, dense, atol=1e-12)
        assert_allclose(dense @ factor.solve(block), block, atol=1e-12)
        assert_allclose(root @ factor.whiten(block), block, atol=1e-12)
        assert_allclose(root @ factor.whiten(block[:, 0]), block[:, 0], atol=1e-12)
        assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])


def test_rows_in_very_different_units_are_not_taken_for_singular():
    units = np.logspace(-12, 12, 30)
    dense = random_definite(30, 0.1, 0)
    factor = SparseCholesky(sparse.csr_matrix(units[:, None] * dense * units))
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize(
    "matrix",
    [
        [[1.0, 2.0], [2.0, 1.0]],
        [[1.0, 1.0], [1.0, 1.0]],
        [[0.0, 1.0], [1.0, 0.0]],
        [[1.0, np.nan], [np.nan, 1.0]],
        [[1.0, 1.0, 1.0], [1.0, 1.0, -1.0], [1.0, -1.0, 1.0]],
        laplacian(5),
        laplacian(100),
    ],
)
def test_indefinite_and_singular_matrices_are_refused(matrix):
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        SparseCholesky(sparse.csr_matrix(matrix))
