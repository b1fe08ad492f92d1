"""With no subspace: the time of a UKF step over filterpy's. Above 1, we are slower."""

import numpy as np
from filterpy.kalman import JulierSigmaPoints, MerweScaledSigmaPoints, UnscentedKalmanFilter
from timing import describe_machine, race

from reducedkf import ReducedUKF

SIZES = (4, 10, 20, 50)


class System:
    """A cheap model, so that the filters' own work shows. Half of the entries are read."""

    def __init__(self, d):
        self.F = 0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
        self.m = d // 2

    def fx(self, x, dt):
        return self.F.dot(x) + dt * np.sin(x)

    def hx(self, x):
        return np.tanh(x[: self.m])

    def step(self, states):
        return states.dot(self.F.T) + 0.1 * np.sin(states)

    def observe(self, states):
        return np.tanh(states[:, : self.m])


def stepper(cls, d, hx, fx, points, **options):
    kf, z = cls(d, d // 2, 0.1, hx, fx, points, **options), np.full(d // 2, 0.3)
    return lambda: (kf.predict(), kf.update(z))


def ratios(d):
    system, merwe = System(d), MerweScaledSigmaPoints(d, 0.1, 2.0, 3.0 - d)
    one_state = d, system.hx, system.fx
    cases = {
        "Functions of one state": (merwe, {}),
        "Julier's points, kappa = 3 - d": (JulierSigmaPoints(d, 3.0 - d), {}),
        "With `residual_x` and `residual_z`": (
            merwe,
            {"residual_x": lambda a, b: a - b, "residual_z": lambda a, b: a - b},
        ),
    }
    contenders = {"batched": stepper(ReducedUKF, d, system, system, merwe)}
    for name, (points, options) in cases.items():
        for cls in (ReducedUKF, UnscentedKalmanFilter):
            contenders[name, cls] = stepper(cls, *one_state, points, **options)
    times = race(contenders)
    found = {name: times[name, ReducedUKF] / times[name, UnscentedKalmanFilter] for name in cases}
    usual = times["Functions of one state", UnscentedKalmanFilter]
    return found | {"Batched functions": times["batched"] / usual}


if __name__ == "__main__":
    print(describe_machine())
    columns = [ratios(d) for d in SIZES]
    print("| |", " | ".join(f"d = {d}" for d in SIZES), "|\n" + "|---" * (1 + len(SIZES)) + "|")
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{column[name]:.2f}" for column in columns), "|")
