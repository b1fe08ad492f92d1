import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from reducedkf.subspace.gmrf.trust_region import minimise


class Rosenbrock:
    """A curved valley with its floor at all ones, and an indefinite Hessian on the way."""

    def __init__(self, point):
        if point.max() > 3:
            raise np.linalg.LinAlgError
        self.point, self.value, self.gradient = point, rosen(point), rosen_der(point)

    def hessian_product(self, direction):
        return rosen_hess_prod(self.point, direction)

    def preconditioner(self):
        return lambda vector: vector / np.linspace(0.1, 0.5, len(vector))


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 2.9], [-2.5, 2.9], [0.5] * 10])
def test_the_valley_is_followed_to_its_floor(start):
    point, converged, iterations = minimise(Rosenbrock, np.array(start), 100, False)
    assert converged
    assert iterations < 60
    assert_allclose(point, 1, atol=0.01)
