"""Models that other processes can import."""

import os
import signal

import numpy as np

from reducedkf import ReducedEKF


def swirl(x, dt=1.0):
    return np.roll(x, 1, axis=-1) + 0.3 * dt * x / (1 + x * x)


class Swirl:
    def step(self, states):
        states[:] = swirl(states)
        return states


class SwirlWithTangent(Swirl):
    def tangent(self, x, directions):
        return np.roll(directions, 1, axis=-1) + 0.3 * directions * (1 - x * x) / (1 + x * x) ** 2


class Failing:
    def step(self, states):
        raise ArithmeticError("the model's own error")


class Fatal(Swirl):
    """Kills the first process that runs it, and leaves that process's id in `marker`."""

    def __init__(self, marker):
        self.marker = marker

    def step(self, states):
        try:
            with open(self.marker, "x") as file:
                file.write(str(os.getpid()))
        except FileExistsError:
            return super().step(states)
        os.kill(os.getpid(), signal.SIGKILL)


class Clock:
    """Its forcing starts late, so that the first runs give no sign of it."""

    def __init__(self):
        self.t = 0

    def step(self, states):
        self.t += 1
        return states + (self.t > 50)


class Noisy:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def step(self, states):
        return states + self.rng.normal(size=states.shape)


def globally_noisy(x, dt):
    return x + np.random.normal(size=len(x))


class Caching:
    def __init__(self):
        self.factors, self.scratch, self.latest = {}, np.zeros(40), 0.0

    def step(self, states):
        self.scratch[:], self.latest = states[0], float(states.sum())
        return states * self.factors.setdefault(states.shape[1], 0.9)


class Forced:
    def __init__(self, path):
        self.path = path

    def step(self, states):
        return states + np.load(self.path)


def nan_at(state, x, dt):
    return x * np.nan if np.allclose(x, state) else x


def raises_at(state, x, dt):
    if np.allclose(x, state):
        raise ArithmeticError("the model's own error")
    return x


def small_filter(q):
    kf = ReducedEKF(1, 1, observation=np.eye(1))
    kf.Q = q
    return kf
