"""User code that the released pickles refer to. They break if a name here changes or moves.

The nonlinear maps have exact tangents, so no recorded result depends on finite differences.
"""

import numpy as np

from reducedkf import ReducedEKF, ReducedKalmanFilter

D, M = 4, 3
F = 0.6 * np.eye(D) + 0.3 * np.roll(np.eye(D), 1, axis=0)
H = np.eye(M, D) + 0.5 * np.eye(M, D, 1)
B = np.linspace(0.1, 0.4, D)[:, None]


class Drift:
    def step(self, states, u=0.0):
        return states @ F.T + 0.1 * np.sin(states) + B[:, 0] * u

    def tangent(self, x, directions):
        return directions @ F.T + 0.1 * np.cos(x) * directions


class Forced:
    def step(self, states, force):
        return Drift().step(states, force[:, None])


class Gauges:
    def observe(self, states):
        return (states + 0.1 * np.tanh(states)) @ H.T

    def tangent(self, x, directions):
        return (directions * (1 + 0.1 / np.cosh(x) ** 2)) @ H.T


def fx(x, dt):
    return F @ x + 0.1 * dt * np.sin(x)


def hx(x):
    return Gauges().observe(np.ravel(x))


hx.tangent = Gauges().tangent


def jacobian(x):
    return Gauges().tangent(np.ravel(x), np.eye(D)).T


class Hooked(ReducedEKF):
    """Moves x its own way, as filterpy's users do."""

    def predict_x(self, u=0):
        self.F = F + 0.1 * np.diag(np.cos(np.ravel(self.x)))
        self.x = F @ self.x + 0.1 * np.sin(self.x)


class Stateful(ReducedKalmanFilter):
    """Takes charge of its own pickling, and knows nothing of its base's."""

    def __getstate__(self):
        return {name: value for name, value in self.__dict__.items() if name != "log"}

    def __setstate__(self, state):
        self.__dict__.update(state)
        self.log = ["loaded"]
