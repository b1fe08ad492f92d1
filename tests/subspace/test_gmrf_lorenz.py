import pytest

from reducedkf.filters.extended import ReducedEKF
from reducedkf.models.paper import lorenz_experiment
from reducedkf.subspace.gmrf import fit_gmrf
from reducedkf.subspace.mesh import Mesh
from reducedkf.subspace.subspace import Subspace


def filter_error(experiment, subspace):
    kf = ReducedEKF(
        240, 24, subspace=subspace, model=experiment.model, observation=experiment.sensors
    )
    kf.Q, kf.R = 0.03, experiment.R
    return experiment.run(kf).mean_error(skip=100)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_32_snapshots_filter_as_well_as_pca_of_1200(seed):
    experiment = lorenz_experiment(K=33, rng=seed)
    snapshots = experiment.snapshots(1200)
    fit = fit_gmrf(snapshots[:32], Mesh.grid(240, periodic=True))
    assert fit.converged
    pca = filter_error(experiment, Subspace.from_snapshots(snapshots, rank=17))
    assert pca < 0.25
    assert filter_error(experiment, Subspace.from_covariance(fit, rank=17)) < 1.15 * pca
