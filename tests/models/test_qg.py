import numpy as np
import pytest
from numpy.testing import assert_allclose

from reducedkf.models import TwoLayerQG, simulate

backends = pytest.mark.parametrize("backend", ["numpy", "numba"])


def oops_norm(model, psi):
    return np.sqrt(np.mean(np.r_[psi, 0, 0, -6.3 * 4, -6.3, model.wall_q.ravel()] ** 2))


@backends
def test_regression_norms_of_oops(backend):
    model = TwoLayerQG(dt=600, substeps=144, backend=backend)
    days = simulate(model, model.initial_state(), 18)
    biased = TwoLayerQG(depths=(5500, 4500), substeps=48, wall_q=model.wall_q, backend=backend)
    states = [model.initial_state(), days[15], days[17], biased.step(days[15])]
    norms = [oops_norm(model, psi) for psi in states]
    assert_allclose(norms, [13.1000, 15.0104, 15.1417, 13.3919], rtol=0, atol=5e-5)


@backends
@pytest.mark.parametrize(
    ("hours", "expected"),
    [
        (1, [0.0066333765, -17.9995639972, -4.4986059987]),
        (24, [0.1631160799, -17.8706532068, -3.8783718422]),
        (240, [3.5212931941, -21.4768003030, -10.5301470728]),
    ],
)
def test_values_over_the_hill(hours, expected, backend):
    model = TwoLayerQG(substeps=hours, backend=backend)
    psi = model.step(model.initial_state())
    change = np.sqrt(np.mean((psi - model.initial_state()) ** 2))
    assert_allclose([change, *model.layers(psi)[:, 14, 9]], expected, rtol=0, atol=1e-9)


@backends
@pytest.mark.parametrize(("nx", "ny"), [(3, 2), (7, 5), (10, 8)])
def test_any_grid_against_plain_loops(nx, ny, backend):
    model = TwoLayerQG(nx, ny, substeps=1, backend=backend)
    # Rough enough for departure points beyond the walls and more than a lap away.
    x = np.random.default_rng(0).normal(model.initial_state(), 1000)
    psi, q = model.layers(x), model.layers(model.potential_vorticity(x))
    dx, dy, expected = 12 / nx, 6.3 / (ny + 1), np.zeros(model.shape)

    def stencil(position):
        nodes = int(np.floor(position)) + np.arange(-1, 3)
        return [(n, np.prod([(position - k) / (n - k) for k in nodes if k != n])) for n in nodes]

    for layer, j, i in np.ndindex(model.shape):
        column = [0, *psi[layer, :, i], -6.3 * (4, 1)[layer]]
        u = -(column[j + 2] - column[j]) / (2 * dy)
        v = (psi[layer, j, (i + 1) % nx] - psi[layer, j, i - 1]) / (2 * dx)
        walled = np.vstack([model.wall_q[layer, 0], q[layer], model.wall_q[layer, 1]])
        for row, a in stencil(j - v * 0.036 / dy):
            for col, b in stencil(i - u * 0.036 / dx):
                expected[layer, j, i] += a * b * walled[np.clip(row + 1, 0, ny + 1), col % nx]
    assert_allclose(model.potential_vorticity(model.step(x)), expected.ravel(), atol=1e-8)


def test_points_follow_the_layout_of_the_state():
    model = TwoLayerQG(8, 6)
    x, y = model.layers(model.points.T)
    assert_allclose(x, np.broadcast_to(1.5 * np.arange(1, 9), (2, 6, 8)))
    assert_allclose(model.layers(model.initial_state()), [-4 * y[0], -y[1]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nx": 2}, "nx must be 3 or greater"),
        ({"depths": 5000}, "depths must be a pair"),
        ({"depths": (5000, -1)}, "depths must be a positive"),
        ({"wall_q": np.zeros((2, 40))}, r"wall_q must have shape \(2, 2, 40\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        TwoLayerQG(**arguments)
