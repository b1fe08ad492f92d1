import numpy as np
import pytest
from numpy.testing import assert_allclose

from reducedkf.models import Lorenz2

backends = pytest.mark.parametrize("backend", ["numpy", "numba"])


def double_sum(x, K, forcing):
    n, half = np.arange(len(x)), K // 2
    weights = {i: 0.5 if K % 2 == 0 and abs(i) == half else 1 for i in range(-half, half + 1)}

    def at(offset):
        return x[(n + offset) % len(x)]

    terms = (
        a * b * (at(-K + j - i) * at(K + j) - at(-2 * K - i) * at(-K - j))
        for i, a in weights.items()
        for j, b in weights.items()
    )
    return sum(terms) / K**2 - x + forcing


def literal_step(x, K, forcing, dt=0.025, substeps=2):
    for _ in range(substeps):
        k1 = double_sum(x, K, forcing)
        k2 = double_sum(x + dt * k1 / 2, K, forcing)
        k3 = double_sum(x + dt * k2 / 2, K, forcing)
        k4 = double_sum(x + dt * k3, K, forcing)
        x = x + dt * (k1 + 2 * k2 + 2 * k3 + k4) / 6
    return x


@backends
@pytest.mark.parametrize(("dim", "K"), [(40, 1), (31, 2), (60, 5), (60, 8), (7, 6), (240, 33)])
def test_step_is_the_double_sum(dim, K, backend):
    rng = np.random.default_rng(0)
    forcing, states = rng.normal(14, 1, dim), rng.normal(2, 5, (2, dim))
    expected = [literal_step(x, K, forcing) for x in states]
    assert_allclose(Lorenz2(dim, K, forcing, backend=backend).step(states), expected, atol=1e-11)


@backends
def test_time_step_can_be_chosen(backend):
    x = np.random.default_rng(0).normal(2, 5, 20)
    model = Lorenz2(20, 3, 8, dt=0.01, substeps=3, backend=backend)
    assert_allclose(model.step(x), literal_step(x, 3, 8, 0.01, 3), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dim": 20}, "K must be below dim"),
        ({"K": 0}, "K must be 1 or greater"),
        ({"forcing": [1, 2]}, r"shape \(240,\)"),
        ({"forcing": np.nan}, "forcing must be finite"),
        ({"dt": 0}, "dt must be a positive"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Lorenz2(**arguments)
