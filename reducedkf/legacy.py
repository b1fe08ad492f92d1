"""What lets `pickle.load` read the pickles of version 0.1.0, which had no format version.

They name that version's internal modules and hold its private attributes. Importing this module
makes those names lead to today's classes, through a conversion where the attributes have changed.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from reducedkf.core.analysis import RidgeInnovation
from reducedkf.core.innovation import WhitenedInnovation
from reducedkf.core.posterior import Posterior
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.kalman_methods import DimensionError
from reducedkf.filters.compat.record import InnovationMatrix, UpdateRecord
from reducedkf.filters.engines import DenseEngine, ReducedEngine
from reducedkf.filters.runs.last_run import LastRun
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import invert_lower
from reducedkf.linalg.frame import FULL_SPACE
from reducedkf.linalg.structured import MatrixView
from reducedkf.pickles import Versioned
from reducedkf.static import StaticProblem

State = dict[str, Any]

# Each module that is gone, and the one that holds its names now.
_MOVED = {
    "core.maps": "callbacks.maps",
    "core.mcmc": "mcmc",
    "core.workers": "callbacks.workers",
    "diagnostics": "tuning.diagnostics",
    "filters.attributes": "filters.compat.attributes",
    "filters.members": "filters.compat.members",
    "filters.watchdog": "filters.divergence.watchdog",
    "linalg.dissection": "subspace.gmrf.dissection",
    "linalg.editable": "filters.compat.editable",
    "linalg.memo": "linalg.fingerprint",
    "subspace.elements": "subspace.gmrf.elements",
    "subspace.grid": "labelled.grid",
    "subspace.mesh": "subspace.gmrf.mesh",
}


class _Dropped:
    """Stands for a cache, or for a function that only a cache or a dropped attribute held."""

    def __init__(self, *arguments: object) -> None:
        pass


def _converting(cls: type, convert: Callable[[State], object]) -> type:
    """A class whose instance, when pickle fills it, turns into what `convert` builds."""

    def __setstate__(self: object, state: State) -> None:
        converted = convert(state)
        object.__setattr__(self, "__class__", type(converted))
        vars(self).update(vars(converted))

    return type(cls.__name__, (cls,), {"__setstate__": __setstate__, "__module__": "0.1.0"})


def _filled(cls: type, attributes: State) -> object:
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance


def _reduced_engine(state: State) -> ReducedEngine:
    center = "fixed" if state["_fixed"] else "forecast"
    return ReducedEngine(state["subspace"], state["_projection"], center)


def _record(state: State) -> object:
    names = {"frame": "basis", "observed": "present"}
    return _filled(UpdateRecord, {names.get(key, key): value for key, value in state.items()})


def _quick_record(state: State) -> object:
    """A small filter's record, which held the parts of its innovation."""
    y, S, root, HP = state.pop("_parts")
    whitener = invert_lower(np.tril(root))
    innovation = WhitenedInnovation(y, S, whitener, whitener.dot(HP))
    return _record(state | {"frame": FULL_SPACE, "observed": None, "innovation": innovation})


def _last_run(state: State) -> LastRun:
    """Its controls already lead into their steps."""
    count, given = len(state["us"]), {"u": state["us"], "B": state["Bs"]}
    sequences = {name: values for name, values in given.items() if values is not None}
    return LastRun(count, state["last_mean"], sequences, False, count - 1)


def _innovation(state: State) -> RidgeInnovation:
    sensors = {"images": state["sensors"].images, "R": state["sensors"].R}
    innovation = RidgeInnovation.__new__(RidgeInnovation)
    innovation.__setstate__(sensors | {"root": state["_root"], "y": state["y"]})
    return innovation


def _padded_product() -> None:
    """Marks the product with S or SI."""


def _implicit_matrix(state: State) -> InnovationMatrix | MatrixView:
    """The matrix that was given by a function: another's transposed or scaled product, S or SI."""
    product = state["_product"]
    if not isinstance(product, partial):
        return MatrixView(product.__self__, transposed=True)
    if product.func is not _padded_product:
        factor, method = product.args
        return MatrixView(method.__self__, factor)
    method, present = product.args
    inverse = method.__name__ == "precision_dot"
    return InnovationMatrix(method.__self__, present, state["shape"][0], inverse)


class ReleasedMeasurement(Versioned):
    """What a `StaticSolution` held, in order to call its `posterior` when asked for samples."""

    def __setstate__(self, state: State) -> None:
        self._h, self.z = state["_h"], state["z"]

    def posterior(self, engine: ReducedEngine, x: object, P: object, R: Covariance) -> Posterior:
        return StaticProblem(engine.subspace, self._h, self.z, R)()


_REPLACED: dict[str, dict[str, object]] = {
    "core.analysis": {"ReducedInnovation": _converting(RidgeInnovation, _innovation)},
    "filters.history": {"_Controls": _converting(LastRun, _last_run)},
    "filters.kalman": {"DimensionError": DimensionError},
    "filters.measurement": {"Measurement": ReleasedMeasurement},
    "filters.quick": {"_Readings": _converting(UpdateRecord, _quick_record)},
    "filters.readings": {
        "Readings": _converting(UpdateRecord, _record),
        "_padded_product": _padded_product,
        "_padded_diagonal": _Dropped,
    },
    "filters.spaces": {},
    "filters.spaces.base": {"Belief": Shown},
    "filters.spaces.full": {
        "FullSpace": _converting(DenseEngine, lambda state: DenseEngine()),
        **dict.fromkeys(
            ["_observation", "_process_noise", "_sensor_noise", "_transition"], _Dropped
        ),
    },
    "filters.spaces.reduced": dict.fromkeys(
        ["FullRankSpace", "ReducedSpace"], _converting(ReducedEngine, _reduced_engine)
    ),
    "linalg.covariance": {"as_covariance": as_covariance},
    "linalg.memo": {"Memo": _Dropped, "Watch": _Dropped},
    "linalg.structured": {
        "ImplicitMatrix": _converting(MatrixView, _implicit_matrix),
        "_times": _Dropped,
    },
}


def _old_module(name: str) -> ModuleType:
    """The module of this name, which is made if it is gone. The others have been imported."""
    name = f"reducedkf.{name}"
    package, _, last = name.rpartition(".")
    if name not in sys.modules:
        sys.modules[name] = ModuleType(name)
        setattr(sys.modules[package], last, sys.modules[name])
    return sys.modules[name]


def _install() -> None:
    for old, new in _MOVED.items():
        names = vars(importlib.import_module(f"reducedkf.{new}"))
        vars(_old_module(old)).update({k: v for k, v in names.items() if not k.startswith("__")})
    for old, replacements in _REPLACED.items():
        vars(_old_module(old)).update(replacements)


_install()
