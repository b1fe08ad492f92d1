"""Models that other processes can import."""

import os
import signal

import numpy as np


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
