import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

from reducedkf.subspace.gmrf.elements import assemble
from reducedkf.subspace.gmrf.fit import fit_gmrf
from reducedkf.subspace.gmrf.mesh import Mesh
from reducedkf.subspace.gmrf.posterior import Likelihood, Posterior, Prior, matern_root
from reducedkf.subspace.subspace import Subspace

each_alpha = pytest.mark.parametrize("alpha", [1, 2, 3, 4])


def dense_precision(mesh, gamma, kappa, alpha):
    """The paper's recursion, on matrices that test_mesh.py checks against scikit-fem."""
    elements = assemble(mesh)
    mass = gamma * elements.mass
    precision = operator = elements.stiffness(kappa).toarray() + np.diag(mass)
    for _ in range(alpha - 1):
        precision = precision / mass @ operator
    return precision


def simulate(mesh, gamma, kappa, alpha, count, seed=0):
    root = np.linalg.cholesky(dense_precision(mesh, gamma, kappa, alpha))
    return np.linalg.solve(root.T, np.random.default_rng(seed).normal(size=(len(root), count))).T


def wavy(mesh, level):
    """A kappa that varies by a factor of e^2 across the mesh."""
    phase = 2 * np.pi * mesh.points / mesh.points.max(axis=0)
    return level * np.exp(np.sin(phase[:, 0]) * np.cos(phase[:, 1:]).prod(axis=1))


def triangles(side):
    points = Mesh.grid((side, side)).points.copy()
    inner = ((points > 0) & (points < side - 1)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.35, 0.35, (inner.sum(), 2))
    return Mesh(points, Delaunay(points).simplices)


def small_fit(alpha, **options):
    mesh = triangles(7)
    snapshots = 5 + simulate(mesh, 0.5, wavy(mesh, 1), alpha, 20)
    return mesh, snapshots, fit_gmrf(snapshots, mesh, alpha, **options)


@each_alpha
@pytest.mark.parametrize(
    "mesh",
    [Mesh.grid(200, True), Mesh.grid(200), Mesh.grid((18, 22), (False, True)), triangles(20)],
    ids=repr,
)
def test_a_known_kappa_field_is_recovered(mesh, alpha):
    kappa = wavy(mesh, 12)
    fit = fit_gmrf(3 + simulate(mesh, 2.0, kappa, alpha, 100), mesh, alpha)
    assert fit.converged
    assert fit.iterations <= 20
    assert fit.gamma == pytest.approx(2.0, rel=0.15)
    # The best constant is off by 0.5 or more.
    assert np.sqrt(np.mean(np.log(fit.kappa / kappa) ** 2)) < 0.15


@each_alpha
@pytest.mark.parametrize("count", [5, 70])
@pytest.mark.parametrize("mesh", [Mesh.grid(40, True), triangles(7)], ids=repr)
def test_posterior_and_its_derivatives(mesh, alpha, count):
    rng = np.random.default_rng(alpha)
    size, elements = len(mesh.points), assemble(mesh)
    snapshots = simulate(mesh, 0.5, wavy(mesh, 1), alpha, count)
    prior = Prior(0.3, rng.normal(size=size), matern_root(elements, 2.0, 3.0))
    likelihood = Likelihood(elements, snapshots, count, alpha)

    def at(point):
        return Posterior(likelihood, prior, point)

    def dense(point):
        gamma, nu = np.exp(point[0]), point[0] + point[1:]
        covariance = np.linalg.inv(dense_precision(mesh, gamma, np.exp(nu), alpha))
        return -(
            stats.multivariate_normal(cov=covariance).logpdf(snapshots).sum()
            + stats.expon(scale=0.3).logpdf(gamma)
            + stats.norm.logpdf(prior.root @ (nu - prior.nu_mean)).sum()
        )

    point, other = 0.3 * rng.normal(size=(2, size + 1))
    assert at(point).value - at(other).value == pytest.approx(dense(point) - dense(other))
    here, step = at(point), 1e-5
    for direction in [np.eye(size + 1)[0], np.eye(size + 1)[9], *rng.normal(size=(3, size + 1))]:
        ahead, behind = at(point + step * direction), at(point - step * direction)
        slope = (ahead.value - behind.value) / (2 * step)
        assert here.gradient @ direction == pytest.approx(slope, rel=1e-6, abs=1e-6)
        curved = (ahead.gradient - behind.gradient) / (2 * step)
        assert_allclose(here.hessian_product(direction), curved, atol=1e-7 * abs(curved).max())


@pytest.mark.parametrize("shape", [(400,), (64, 64)])
def test_the_prior_has_the_spread_and_the_length_that_it_is_given(shape):
    root = matern_root(assemble(Mesh.grid(shape, periodic=True)), spread=0.7, length=16)
    column = spsolve((root.T @ root).tocsc(), np.eye(1, root.shape[0])[0])
    assert np.sqrt(column[0]) == pytest.approx(0.7, rel=0.02)
    assert column[16] / column[0] == pytest.approx(0.14, abs=0.01)


@each_alpha
def test_the_fit_is_the_covariance_of_its_parameters(alpha):
    mesh, snapshots, original = small_fit(alpha)
    precision = dense_precision(mesh, original.gamma, original.kappa, alpha)
    covariance, identity = np.linalg.inv(precision), np.eye(len(precision))
    assert_allclose(original.mean, snapshots.mean(axis=0))
    assert_allclose(np.asarray(original), covariance, atol=1e-9)
    fit = pickle.loads(pickle.dumps(original))
    assert_allclose(fit @ identity, covariance, atol=1e-9)
    assert_allclose((3 * fit).diagonal(), 3 * covariance.diagonal())
    assert_allclose(fit.solve(covariance), identity, atol=1e-8)
    assert_allclose(fit.whiten(identity).T @ fit.whiten(covariance), identity, atol=1e-8)
    assert fit.logdet() == pytest.approx(np.linalg.slogdet(covariance)[1])
    white = fit.sample(np.random.default_rng(0), 10_000) @ np.linalg.cholesky(precision)
    assert_allclose(white.T @ white / len(white), identity, atol=0.06)

    values, vectors = np.linalg.eigh(covariance)
    basis = Subspace.from_covariance(fit, rank=5).basis
    assert_allclose(basis @ basis.T, vectors[:, -5:] * values[-5:] @ vectors[:, -5:].T, atol=1e-6)


def test_the_fit_is_immutable():
    fit = small_fit(2)[2]
    with pytest.raises(AttributeError, match="immutable"):
        fit.gamma = 1.0
    for each in fit, pickle.loads(pickle.dumps(fit)):
        with pytest.raises(ValueError, match="read-only"):
            each.kappa[0] = 1.0


@pytest.mark.parametrize(("data_unit", "length_unit"), [(1e-9, 1e6), (1e12, 1e-5)])
def test_units_do_not_matter(data_unit, length_unit):
    mesh, snapshots, fit = small_fit(2)
    other = fit_gmrf(data_unit * snapshots, Mesh(length_unit * mesh.points + 7, mesh.cells))
    assert_allclose(other.kappa * data_unit**2, fit.kappa, rtol=1e-4)
    assert_allclose(other.gamma * (data_unit * length_unit) ** 2, fit.gamma, rtol=1e-4)


def test_the_priors_can_be_adjusted():
    mesh, _, free = small_fit(2)
    median = wavy(mesh, 3)[::-1]
    assert_allclose(small_fit(2, kappa_median=median, kappa_spread=1e-4)[2].kappa, median, 1e-3)
    assert small_fit(2, gamma_mean=1e-4)[2].gamma < free.gamma / 5
    stiff = small_fit(2, kappa_length=1000)[2]
    assert np.log(stiff.kappa).std() < np.log(free.kappa).std() / 5


def test_land_is_left_out_and_ponds_keep_their_own_variance():
    mesh = Mesh.grid((16, 20))
    fields = simulate(mesh, 0.1, np.full(320, 2.0), 2, 60).reshape(60, 16, 20)
    land = np.zeros((16, 20), dtype=bool)
    land[4:11, 5:13] = True
    land[6, 7] = land[8, 9:11] = False
    fields[:, land] = np.nan
    fit = fit_gmrf(fields, mesh)
    assert fit.converged
    assert fit.kappa.shape == ((~land).sum(),)
    ratios = np.full(land.shape, np.nan)
    ratios[~land] = fit.diagonal() / fields[:, ~land].var(axis=0)
    assert_allclose(ratios[[6, 8, 8], [7, 9, 10]], 1, atol=0.5)
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.5)
    masked = fit_gmrf(np.ma.masked_invalid(fields), mesh)
    assert_allclose(masked.kappa, fit.kappa)
    assert Subspace.from_covariance(fit, rank=3).grid is fit.grid is not None


@each_alpha
def test_white_noise_gives_a_diagonal_covariance(alpha):
    noise = 2 * np.random.default_rng(0).standard_normal((200, 60))
    fit = fit_gmrf(noise, Mesh.grid(60, periodic=True), alpha)
    assert_allclose(np.asarray(fit), 4 * np.eye(60), atol=0.3)


def test_running_out_of_steps_is_reported():
    with pytest.warns(RuntimeWarning, match="did not converge in 1 steps"):
        assert not small_fit(2, max_iterations=1)[2].converged


def test_a_region_that_never_varies_is_named():
    walks = np.random.default_rng(0).standard_normal((30, 60)).cumsum(axis=1)
    walks[:, 40:] = 0
    with pytest.warns(RuntimeWarning, match=r"without bound near entry [45]\d"):
        fit = fit_gmrf(walks, Mesh.grid(60))
    assert not fit.converged
    assert np.isfinite(fit @ fit.diagonal()).all()


def test_progress_is_shown_only_on_request(capsys):
    small_fit(2)
    assert capsys.readouterr() == ("", "")
    small_fit(2, progress=True)
    assert "Newton steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "1, 2, 3 or 4"),
        ({"alpha": 5}, "1, 2, 3 or 4"),
        ({"alpha": 1.5}, "1, 2, 3 or 4"),
        ({"mesh": np.arange(12)}, "must be a Mesh"),
        ({"mesh": triangles(3)}, "mesh's 9 nodes, got 12"),
        ({"mesh": Mesh.grid((4, 3))}, r"Use Mesh.grid\(\(3, 4\)\)"),
        ({"gamma_mean": 0}, "gamma_mean must be a positive"),
        ({"kappa_spread": np.nan}, "kappa_spread must be a positive"),
        ({"kappa_length": -1}, "kappa_length must be a positive"),
        ({"kappa_median": [1, 2]}, "positive number or 12 of them"),
        ({"snapshots": np.ones((6, 12))}, "constant"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    fields = np.random.default_rng(0).standard_normal((6, 3, 4))
    with pytest.raises((ValueError, TypeError), match=message):
        fit_gmrf(**{"snapshots": fields, "mesh": Mesh.grid((3, 4)), **options})
