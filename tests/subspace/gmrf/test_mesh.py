import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from reducedkf.subspace.gmrf.elements import assemble
from reducedkf.subspace.gmrf.mesh import Mesh

SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


def scikit_fem(mesh, kappa):
    """The stiffness matrix and the lumped mass."""
    kind = skfem.MeshLine1 if mesh.points.shape[1] == 1 else skfem.MeshTri1
    other = kind(mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(other, other.elem())
    stiffness = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
    mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis).toarray()
    return stiffness.assemble(basis, kappa=basis.interpolate(kappa)).toarray(), mass.sum(axis=1)


def scattered(axes):
    """An uneven mesh with its nodes in no order and its cells in both orientations."""
    rng = np.random.default_rng(axes)
    points = rng.random((40, axes))
    order = points[:, 0].argsort()
    cells = np.stack([order[:-1], order[1:]], 1) if axes == 1 else Delaunay(points).simplices
    return Mesh(points, rng.permuted(cells, axis=1))


@pytest.mark.parametrize(
    "mesh",
    [scattered(1), scattered(2), Mesh.grid(7, spacing=0.3), Mesh.grid((4, 6), spacing=(2, 0.5))],
    ids=repr,
)
def test_assembly_agrees_with_scikit_fem(mesh):
    kappa = np.random.default_rng(0).lognormal(size=len(mesh.points))
    stiffness, mass = scikit_fem(mesh, kappa)
    elements = assemble(mesh)
    assert_allclose(elements.stiffness(kappa).toarray(), stiffness, rtol=1e-9, atol=1e-11)
    assert_allclose(elements.mass, mass)


@pytest.mark.parametrize(
    ("shape", "periodic"),
    [
        ((3,), (True,)),
        ((8,), (True,)),
        ((3, 5), (True, True)),
        ((4, 5), (False, True)),
        ((4, 5), (True, False)),
    ],
)
def test_a_periodic_grid_is_a_longer_grid_with_its_ends_glued(shape, periodic):
    spacing = (0.7, 1.9)[: len(shape)]
    size = np.prod(shape)
    nodes = np.pad(np.arange(size).reshape(shape), [(0, int(p)) for p in periodic], mode="wrap")
    glue = np.eye(size)[nodes.ravel()]
    kappa = np.random.default_rng(0).lognormal(size=size)
    stiffness, mass = scikit_fem(Mesh.grid(nodes.shape, spacing=spacing), glue @ kappa)
    elements = assemble(Mesh.grid(shape, periodic, spacing=spacing))
    assert_allclose(elements.stiffness(kappa).toarray(), glue.T @ stiffness @ glue, atol=1e-12)
    assert_allclose(elements.mass, mass @ glue)


def test_grid_nodes_are_in_c_order_with_unit_spacing():
    assert_array_equal(Mesh.grid((2, 3)).points, [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]])
    assert_array_equal(Mesh.grid(3).points, [[0], [1], [2]])


def test_a_mask_keeps_a_channel_open_and_an_isthmus_closed():
    kept = np.zeros((5, 4), dtype=bool)
    kept[1] = kept[3] = True
    stiffness = assemble(Mesh.grid((5, 4)), kept.ravel()).stiffness(np.full(8, 3.0))
    channel = scikit_fem(Mesh.grid(4), np.full(4, 3.0))[0]
    assert_allclose(stiffness.toarray(), np.kron(np.eye(2), channel))


def test_a_mask_on_obtuse_triangles_leaves_the_stiffness_semi_definite():
    rng = np.random.default_rng(0)
    for kept in rng.random((10, 40)) < 0.6:
        stiffness = assemble(scattered(2), kept).stiffness(rng.lognormal(size=kept.sum()))
        assert np.linalg.eigvalsh(stiffness.toarray())[0] > -1e-10


def test_a_mesh_owns_its_arrays():
    points = np.arange(3.0)
    mesh = Mesh(points, [[0, 1], [1, 2]])
    points[0] = 9
    assert mesh.points[0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 9


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[1, 2, 3], [2, 3, 4]], "indices from 0 to 3, got 4"),
        (SQUARE, [[0, 1, 2], [1, 2, -1]], "indices from 0 to 3, got -1"),
        (SQUARE, [[0, 1, 2], [1, 2, 2.5]], "whole node indices"),
        (SQUARE, [[0, 1, 2]], "starting with node 3"),
        (SQUARE, [[0, 1, 3, 2]], r"shape \(c, 3\)"),
        (SQUARE, np.empty((0, 3)), r"shape \(c, 3\)"),
        (SQUARE, [[0, 1, 2], [1, 3, 3]], "degenerate"),
        (SQUARE, [[0, 1, 2], [1, 2, 3], [2, 1, 0]], "distinct"),
        ([*SQUARE, [2, 2]], [[0, 1, 2], [1, 2, 3], [1, 2, 4]], "overlap"),
        (SQUARE, [[0, 1, 2], [0, 1, 3], [1, 2, 3]], "overlap"),
        ([0, 2, 1], [[0, 1], [1, 2]], "overlap"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "degenerate"),
        ([0, 0, 1], [[0, 1], [1, 2]], "degenerate"),
        ([0, np.nan], [[0, 1]], "finite"),
        (np.eye(3), [[0, 1, 2]], "1-D or 2-D"),
    ],
)
def test_bad_meshes_are_refused(points, cells, message):
    with pytest.raises(ValueError, match=message):
        Mesh(points, cells)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 3, 3), {}, "one or two axes"),
        ((1, 5), {}, "2 or greater"),
        (2, {"periodic": True}, "3 or greater"),
        (4.5, {}, "whole number"),
        (5, {"periodic": (True, False)}, "one for each"),
        (5, {"periodic": "yes"}, "True or False"),
        (5, {"spacing": 0}, "positive"),
    ],
)
def test_bad_grids_are_refused(shape, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Mesh.grid(shape, **options)
