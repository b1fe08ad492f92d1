import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reducedkf.subspace.gmrf.dissection import dissect
from reducedkf.subspace.gmrf.elements import assemble
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.subspace.gmrf.selected import SelectedInverse


@given(
    size=st.integers(1, 120),
    axes=st.integers(1, 3),
    reach=st.sampled_from([0.0, 0.05, 0.2, 2.0]),
    seed=st.integers(0, 999),
)
def test_series_of_the_inverse_agrees_with_dense_algebra(size, axes, reach, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((size, axes)).round(1 + seed % 3)
    near = np.linalg.norm(points[:, None] - points, axis=2) < reach
    edges = np.argwhere(np.triu(near | (rng.random(near.shape) < 0.002), 1))
    rows, columns = np.concatenate([np.tile(np.arange(size), (2, 1)), edges.T], axis=1)
    first, second, third = terms = np.zeros((3, size, size))
    terms[:, rows, columns] = terms[:, columns, rows] = rng.standard_normal((3, len(rows)))
    first += np.diag(np.abs(first).sum(axis=1) + 1)

    # The inverse of this block Toeplitz matrix holds the Taylor coefficients.
    zero = np.zeros_like(first)
    series = np.linalg.inv(
        np.block([[first, second, third], [zero, first, second], [zero, zero, first]])
    )
    term = SelectedInverse(dissect(points, edges), first[rows, columns])
    assert term.logdet == pytest.approx(np.linalg.slogdet(first)[1])
    for order, matrix in enumerate(terms):
        term = term.next_term(matrix[rows, columns]) if order else term
        assert_allclose(term.entries, series[rows, order * size + columns], atol=1e-11)


def test_an_indefinite_matrix_is_refused():
    levels = dissect(np.array([[0.0], [1.0]]), np.array([[0, 1]]))
    with pytest.raises(np.linalg.LinAlgError):
        SelectedInverse(levels, np.array([1.0, 1.0, 2.0]))


@pytest.mark.parametrize("spacing", [1, (1000, 1), (1, 1000)])
def test_fronts_are_as_wide_as_the_grid_whatever_its_spacing(spacing):
    elements = assemble(Mesh.grid((60, 60), spacing=spacing))
    assert max(level.shape[1] for level in elements.levels) <= 2 * 60
