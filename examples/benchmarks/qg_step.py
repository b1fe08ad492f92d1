"""Time a filter step on the QG model: the reduced EKF against our full EKF and filterpy's.

All three run the same model and tangent code, on the same readings.
"""

import warnings

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from timing import describe_machine, race

from reducedkf import DivergenceWarning, ReducedEKF, Subspace
from reducedkf.models import qg_experiment

RANKS = (20, 50)
Q = 1e-4


def replay(twin, kf, advance):
    """A function that takes the next step. At the end of the readings it starts over."""
    clock = 0

    def step():
        nonlocal clock
        if clock == 0:
            kf.x = twin.truth[0].copy()
        advance(twin.observations[clock + 1])
        clock = (clock + 1) % (len(twin.observations) - 1)

    return step


def ours(twin, subspace=None):
    kf = ReducedEKF(
        twin.dim_x, twin.dim_z, subspace=subspace, model=twin.model, observation=twin.sensors
    )
    kf.P, kf.Q, kf.R = Q, Q, twin.R

    def advance(z):
        kf.predict()
        kf.update(z)

    return kf, replay(twin, kf, advance)


def filterpy(twin):
    identity, H = np.eye(twin.dim_x), twin.sensors.H.toarray()

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F = twin.model.tangent(self.x, identity).T
            self.x = twin.model.step(self.x)

    kf = Filter(twin.dim_x, twin.dim_z)
    kf.P, kf.Q, kf.R = Q * identity, Q * identity, twin.R * np.eye(twin.dim_z)

    def advance(z):
        kf.predict()
        kf.update(z, lambda x: H, H.dot)

    return kf, replay(twin, kf, advance)


def model_alone(twin, count):
    """The part of a step that no filter can save: one run, and `count` tangent directions."""
    x, directions = twin.truth[0], np.eye(count, twin.dim_x)
    return lambda: (twin.model.step(x), twin.model.tangent(x, directions))


def main():
    # Only the time counts here, and every jump back to the start looks like divergence.
    warnings.simplefilter("ignore", DivergenceWarning)
    twin = qg_experiment()
    snapshots = twin.snapshots(1000)
    (full, full_step), (peer, peer_step) = ours(twin), filterpy(twin)
    for _ in range(2):
        full_step()
        peer_step()
    np.testing.assert_allclose(full.x, peer.x, atol=1e-8)  # the baselines do the same work

    steps = {"filterpy": peer_step, "full": full_step}
    for r in RANKS:
        steps[f"r = {r}"] = ours(twin, Subspace.from_snapshots(snapshots, rank=r))[1]
    counts = dict(zip(steps, (twin.dim_x, twin.dim_x, *RANKS), strict=True))
    models = {count: model_alone(twin, count) for count in counts.values()}
    times = race(steps | models, rounds=7, seconds=0.3)

    print(f"{describe_machine()}, {twin.model.backend} backend")
    print(f"{'EKF':10}{'ms a step':>11}{'model alone':>13}{'vs full':>10}{'vs filterpy':>13}")
    for name, count in counts.items():
        print(
            f"{name:10}{1e3 * times[name]:11.2f}{1e3 * times[count]:13.2f}"
            f"{times['full'] / times[name]:10.1f}{times['filterpy'] / times[name]:13.1f}"
        )


if __name__ == "__main__":
    main()
