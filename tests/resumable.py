"""Small filters for the checkpoint tests. `keep_saving` is for a process of its own."""

import os
import signal

import numpy as np

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace

D, M = 8, 3
F = 0.9 * np.roll(np.eye(D), 1, axis=0)
H = np.eye(M, D) + 0.5 * np.eye(M, D, 4)


def model(x, dt=1):
    return F @ x + 0.1 * np.sin(x)


def build(kind="enkf", rank=4, rng=0, **options):
    # Whole numbers, so that the basis has the same bits on every machine.
    basis = np.vander(np.arange(D) - 3.0, D, increasing=True) % 7 + 9 * np.eye(D)
    options["subspace"] = rank and Subspace(basis[:, :rank], np.ones(D))
    if kind == "kf":
        kf = ReducedKalmanFilter(D, M, **options)
        kf.F, kf.H = F, H
    elif kind == "ekf":
        kf = ReducedEKF(D, M, model=model, observation=H, **options)
    else:
        sampling = "leading" if kind == "leading" else "random"
        N = 3 if rank else 12
        kf = ReducedEnKF(np.zeros(D), 1.0, M, 1, N, H, model, sampling=sampling, rng=rng, **options)
    kf.Q, kf.R = 0.1, 0.5
    return kf


def advance(kf, steps):
    for k in steps:
        z = np.sin(k + np.arange(M))
        z[: k % 5 * (k % 2)] = np.nan
        kf.predict()
        kf.update(z)
    return kf


def keep_saving(path, steps, fatal_write, report):
    """Saves after every step. Dies by SIGKILL amid writing the array number `fatal_write`."""
    write, written = np.lib.format.write_array, iter(range(10**9))

    def write_or_die(file, array, **options):
        if next(written) == fatal_write:
            file.write(b"half an array")
            os.kill(os.getpid(), signal.SIGKILL)
        write(file, array, **options)

    np.lib.format.write_array = write_or_die
    kf = build()
    for k in range(kf.load_checkpoint(path) if path.exists() else 0, steps):
        advance(kf, [k]).save_checkpoint(path, extra=k + 1)
        report.send(k)
