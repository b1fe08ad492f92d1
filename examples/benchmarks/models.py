"""Time both models on both backends, and Lorenz II against K."""

from functools import partial

import numpy as np
from timing import describe_machine, race

from reducedkf.models import Lorenz2, TwoLayerQG, simulate


def compare_backends(build):
    model = build()
    states = simulate(model, model.initial_state(0), 200, spin_up=200)
    x, directions = states[0], np.random.default_rng(0).standard_normal((model.dim, model.dim))
    calls = {
        "step, 1 state": ("step", states[:1]),
        "step, 200 states": ("step", states),
        "tangent, 20 directions": ("tangent", x, directions[:20]),
        f"tangent, {model.dim} directions": ("tangent", x, directions),
    }
    print(f"\n{model}\n{'':26}{'NumPy, ms':>11}{'Numba, ms':>11}{'ratio':>8}")
    for name, (method, *args) in calls.items():
        contenders = {
            backend: partial(getattr(build(backend=backend), method), *args)
            for backend in ("numpy", "numba")
        }
        plain, compiled = race(contenders, rounds=3).values()
        print(f"{name:26}{1e3 * plain:11.3f}{1e3 * compiled:11.3f}{plain / compiled:8.1f}")


def compare_widths():
    states = np.random.default_rng(0).standard_normal((200, 240))
    print("\nLorenz II, ms for a step of 200 states")
    for backend in ("numpy", "numba"):
        steps = {K: partial(Lorenz2(K=K, backend=backend).step, states) for K in (5, 17, 65)}
        times = race(steps, rounds=3)
        print(f"{backend}:", ", ".join(f"K = {K}: {1e3 * t:.2f}" for K, t in times.items()))


if __name__ == "__main__":
    print(describe_machine())
    compare_backends(Lorenz2)
    compare_backends(TwoLayerQG)
    compare_widths()
