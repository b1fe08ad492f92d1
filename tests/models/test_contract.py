"""What both models promise, on both backends."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from reducedkf.models import Lorenz2, TwoLayerQG, simulate

BUILDERS = {
    "lorenz": Lorenz2,
    "lorenz-even": partial(Lorenz2, 50, 4, np.linspace(8, 12, 50)),
    "qg": TwoLayerQG,
    "qg-odd": partial(TwoLayerQG, 13, 7),
}


@pytest.fixture(scope="module", params=BUILDERS)
def case(request):
    build = BUILDERS[request.param]
    model = build()
    x = simulate(model, model.initial_state(0), 80)[-1]
    return build, x, np.random.default_rng(1).standard_normal((61, model.dim))


@pytest.fixture(params=["numpy", "numba"])
def model(request, case):
    return case[0](backend=request.param)


def test_taylor_remainder_is_of_second_order(model, case):
    _, x, directions = case
    directions, ratios = directions[:3], []
    for base in simulate(model, x, 5):
        moved, slope = model.step(base), model.tangent(base, directions)
        coarse, fine = (
            np.linalg.norm(model.step(base + h * directions) - moved - h * slope, axis=1)
            for h in ((2e-6, 1e-6) if isinstance(model, TwoLayerQG) else (2e-3, 1e-3))
        )
        ratios.append(coarse / fine)
    # QG's interpolation has a kink at each cell's edge, and now and then a base state lies by one.
    assert_allclose(np.median(ratios, axis=0), 4, rtol=0.1)


def test_backends_agree(case):
    build, x, directions = case
    plain, compiled = build(backend="numpy"), build(backend="numba")
    assert (plain.backend, compiled.backend, build().backend) == ("numpy", "numba", "numba")
    assert_allclose(compiled.step(x + directions), plain.step(x + directions), atol=1e-9)
    assert_allclose(compiled.tangent(x, directions), plain.tangent(x, directions), atol=1e-10)


def test_rows_are_independent_and_inputs_are_kept(model, case):
    _, x, directions = case
    states = np.asfortranarray(x + 0.1 * directions)
    before = states.copy()
    for function in (model.step, partial(model.tangent, x)):
        together = function(states)
        for row in (0, 9, 60):
            assert_allclose(together[row], function(states[row]), atol=1e-9)
        assert function(states[:0]).shape == (0, model.dim)
    assert_array_equal(states, before)


def test_copies_and_threads_give_the_same_answer(model, case):
    _, x, directions = case
    states = x + 0.1 * directions[:4]
    expected = [model.tangent(state, directions[:9]) for state in states]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(model.tangent, states, [directions[:9]] * 4)), expected)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.step(x), model.step(x))


def test_a_state_that_blows_up_spoils_only_its_own_row(model, case):
    _, x, directions = case
    with np.errstate(all="ignore"):
        moved = model.step([1e307 * directions[0], x])
    assert not np.isfinite(moved[0]).all()
    assert_allclose(moved[1], model.step(x), atol=1e-10)


def test_bad_states():
    model = Lorenz2()
    with pytest.raises(ValueError, match="States are rows"):
        model.step(np.zeros((240, 3)))
    with pytest.raises(ValueError, match="states must be finite"):
        model.step(np.full(240, np.nan))
    with pytest.raises(ValueError, match="x must be one state"):
        model.tangent(np.zeros((2, 240)), np.zeros((2, 240)))


def test_without_numba():
    script = """
import sys
sys.modules["numba"] = None
from reducedkf.models import Lorenz2
print(Lorenz2().backend, Lorenz2().step([1] * 240).shape)
Lorenz2(backend="numba")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "numpy (240,)"
    assert "pip install numba" in done.stderr


def test_the_models_run_with_numba_switched_off():
    code = """
import numpy as np
from reducedkf.models import Lorenz2, TwoLayerQG
for backend in ("auto", "numba"):
    for model in (Lorenz2(backend=backend), TwoLayerQG(backend=backend)):
        assert model.backend == "numpy"
        model.tangent(model.step(np.ones(model.dim)), np.ones((1, model.dim)))
"""
    pytest.importorskip("numba")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
