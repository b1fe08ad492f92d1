"""One run of one filter over one twin experiment, and the cache that remembers it."""

import hashlib
import json
import os
import time
import warnings
from dataclasses import asdict, dataclass, fields, replace
from functools import cache

import numpy as np

import reducedkf
from reducedkf import (
    DivergenceWarning,
    GaspariCohn,
    Mesh,
    ReducedEKF,
    ReducedEnKF,
    Subspace,
    fit_gmrf,
    fit_kernel,
)
from reducedkf.models import lorenz_experiment, qg_experiment

BASES = ("PCA", "GP", "GMRF")
FITTED_SNAPSHOTS = 32  # all that the kernel and the GMRF get to see
LARGEST_RANK = 200
HOPELESS = 50  # several times the error of guessing the climate's mean, in either model


@dataclass(frozen=True)
class Case:
    """A twin experiment, and the length of the free run that its subspaces are learnt from."""

    model: str  # "lorenz" or "qg"
    K: int | None
    seed: int
    steps: int
    snapshots: int


@dataclass(frozen=True)
class Method:
    """A filter: the EKF unless it has `members`, in the full space unless it has a `rank`."""

    rank: int | None = None
    basis: str = "PCA"
    center: str = "forecast"
    projection: str = "precision"
    members: int | None = None
    sampling: str = "random"
    q: float | None = None
    cutoff: float | None = None
    inflation: float = 1.0

    def __str__(self):
        changed = [
            field.name for field in fields(self) if getattr(self, field.name) != field.default
        ]
        return " ".join(f"{name}={getattr(self, name)}" for name in changed)


@cache
def twin_of(case):
    if case.model == "qg":
        return qg_experiment(steps=case.steps, rng=case.seed)
    return lorenz_experiment(case.K, steps=case.steps, rng=case.seed)


def subspace_of(case, basis="PCA"):
    """The largest subspace of a kind that any figure needs. Smaller ones are its first columns."""
    return _learn(replace(case, steps=1), basis)  # the snapshots do not depend on the steps


@cache
def _learn(case, basis):
    twin = twin_of(case)
    snapshots = twin.snapshots(case.snapshots)
    if basis == "PCA":
        subspace = Subspace.from_snapshots(snapshots, energy=1.0)
        return subspace.truncate(min(subspace.rank, LARGEST_RANK))
    few, size = snapshots[:FITTED_SNAPSHOTS], twin.dim_x
    fit = (
        fit_kernel(few, np.arange(size), period=size)
        if basis == "GP"
        else fit_gmrf(few, Mesh.grid(size, periodic=True))
    )
    # The paper's fixed offset for these bases is a constant.
    return Subspace.from_covariance(fit, rank=size // 4, mean=np.full(size, few.mean()))


def build_filter(case, method):
    """The filter, at the experiment's first guess with P = I."""
    twin = twin_of(case)
    model, sensors = twin.model, twin.sensors
    options = {"center": method.center, "projection": method.projection}
    if method.rank is not None:
        options["subspace"] = subspace_of(case, method.basis).truncate(method.rank)
    if method.cutoff is not None:
        places = model.points[sensors.indices]
        options["taper"] = GaspariCohn(model.points, places, method.cutoff, period=model.period)

    if method.members is None:
        kf = ReducedEKF(twin.dim_x, twin.dim_z, model=model, observation=sensors, **options)
        kf.x = twin.x0.copy()
    else:
        # The members' stream is kept apart from the one that made the truth and the noise.
        options |= {"sampling": method.sampling, "inflation": method.inflation}
        options["rng"] = np.random.default_rng([case.seed, 1])
        kf = ReducedEnKF(
            twin.x0.copy(), 1, twin.dim_z, 1, method.members, sensors, model, **options
        )
    kf.Q, kf.R = method.q, twin.R
    return kf


def run(case, method):
    """A record of the RMS error at each step, which is infinite if the filter blew up."""
    kf, start = build_filter(case, method), time.process_time()
    # A search over settings has to try bad ones. Their errors tell of it.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", DivergenceWarning)
        try:
            record = {"error": twin_of(case).run(kf, give_up=HOPELESS).error.tolist()}
        except ValueError as failure:
            record = {"error": [np.inf] * case.steps, "failure": str(failure)}
    return record | {"seconds": time.process_time() - start}


def cached_errors(case, method, directory):
    """The (steps,) errors of a run, from `directory` if it has been made before."""
    settings = asdict(case) | asdict(method)
    # Chaos amplifies rounding, so each backend has its own truth.
    settings |= {"backend": twin_of(case).model.backend, "version": reducedkf.__version__}
    key = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    path = directory / f"{case.model}-{key[:16]}.json"
    if not path.exists():
        record = settings | run(case, method)
        directory.mkdir(parents=True, exist_ok=True)
        # The file gets its name once it is whole, so an interruption leaves no half result.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(record))
        partial.replace(path)
    return np.array(json.loads(path.read_text())["error"])
