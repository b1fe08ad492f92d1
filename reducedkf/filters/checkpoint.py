"""A filter's snapshot, written to a file and read back bit for bit.

docs/reference/file-formats.md lists the members.
"""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.archive import read_archive, refusing, write_archive
from reducedkf.core.gaussian import Gaussian
from reducedkf.filters import moving_checkpoint
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.engines import Engine
from reducedkf.filters.inputs import read_state
from reducedkf.filters.moving_engine import MovingEngine
from reducedkf.filters.snapshot import Attributes, Plain, Snapshot, undone_on_failure
from reducedkf.linalg.checks import finite_matrix, real_array, whole_number
from reducedkf.linalg.projected import CarriedCovariance, ProjectedCovariance
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.typing import FilePath

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

_FORMAT_VERSION = 1
_STAGES = ("", "_prior", "_post")


def save(kf: "Filter", path: FilePath, extra: object) -> None:
    """Write the state of `kf`."""
    try:
        extra = json.dumps(extra, default=_listed)
    except (TypeError, ValueError) as error:
        raise TypeError(f"extra must be something that JSON can hold: {error}.") from error
    with undone_on_failure(kf) as before:
        kf._watchdog = kf._informed_watchdog()
        plain = _estimates(kf) | Snapshot.of(kf).to_plain()
        before.restore(kf)  # taking in an edit may have drawn random numbers
    arrays = {name: value for name, value in plain.items() if isinstance(value, np.ndarray)}
    header = {name: value for name, value in plain.items() if name not in arrays}
    header |= {"filter": _identity(kf), "dim_z": kf.dim_z, "inputs": dict(kf._input_ages)}
    members = arrays | {"header": json.dumps(header, default=_listed), "extra": extra}
    write_archive(path, "checkpoint", _FORMAT_VERSION, members)


def load(kf: "Filter", path: FilePath) -> Any:
    """Set the state of `kf`, and return the extra value."""
    arrays = read_archive(path, "checkpoint", _FORMAT_VERSION)
    with refusing(path, "checkpoint"):
        plain, extra = json.loads(str(arrays["header"])) | arrays, json.loads(str(arrays["extra"]))
        _require_same(plain["filter"], _identity(kf))
        changes = _saved_estimates(plain, kf._engine, kf.dim_x)
        changes |= {"dim_z": whole_number(plain["dim_z"], "dim_z", 1), "_last_run": None}
        ages = plain.get("inputs", {})  # version 0.1.0 saved none
        changes["_input_ages"] = {name: whole_number(ages[name], name, 0) for name in ages}
        with undone_on_failure(kf):
            Snapshot.of(kf).from_plain(plain, changes).restore(kf)
    return extra


def _listed(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"got a {type(value).__name__}")


def _identity(kf: "Filter") -> Plain:
    """What a filter must share with the one that wrote a checkpoint."""
    ours = next(cls for cls in type(kf).__mro__ if cls.__module__.startswith("reducedkf."))
    identity = {"class": ours.__name__, "dim_x": np.size(kf.x), "dim_z": kf._first_dim_z}
    if (unknowns := getattr(kf, "_unknowns", None)) is not None:
        identity["parameters"] = unknowns.form()
    if (subspace := kf._engine.subspace) is None:
        return identity | {"subspace": "none"}
    if isinstance(subspace, MovingSubspace):
        return identity | {"subspace": f"moving, of rank {subspace.rank} and lag {subspace.lag}"}
    digest = f"rank {subspace.rank}, SHA-256 {subspace._digest}"
    return identity | {"subspace": digest, "projection": kf.projection, "center": kf.center}


def _require_same(saved: Plain, present: Plain) -> None:
    saved, present = ({"parameters": "none"} | each for each in (saved, present))
    for key, value in present.items():
        if saved[key] != value:
            fix = "Build the filter as the one that saved it was built"
            if key == "subspace" and "SHA" in saved[key] + value:
                fix += ", and keep its subspace in a file: computing one again may change its bits"
            raise ValueError(f"its {key} is {saved[key]}, but this filter's is {value}. {fix}")


def _estimates(kf: "Filter") -> Plain:
    """x and P at each stage."""
    is_moving = isinstance(kf._engine, MovingEngine)
    plain = moving_checkpoint.covariances(kf) if is_moving else _covariances(kf)
    for stage in _STAGES:
        plain[f"x{stage}"] = real_array(getattr(kf, f"x{stage}"), f"x{stage}")
    return plain


def _covariances(kf: "Filter") -> Plain:
    """P at each stage. Below full rank, its root in coordinates stands for it."""
    _, shown = kf._settled_state()
    # The first step after an edit takes the general route, whose rounding differs.
    plain: Plain = {"edited": shown is not kf._last_shown}
    if isinstance(shown.P, np.ndarray) and shown.root is not None:
        plain["root"] = shown.root
    for stage in _STAGES:
        P = kf._engine.display.accept(getattr(kf, f"P{stage}"), kf.dim_x)
        plain[f"P{stage}"] = P.root if isinstance(P, ProjectedCovariance) else real_array(P, "P")
        if isinstance(P, CarriedCovariance):
            plain[f"A{stage}"], plain[f"sensitivity{stage}"] = P.given_root, P.sensitivity
    return plain


def _saved_estimates(plain: Plain, engine: Engine, size: int) -> Attributes:
    """The inverse of `_estimates`."""
    changes: Attributes = {}
    for stage in _STAGES:
        x, shape = read_state(plain[f"x{stage}"], size, f"x{stage}")
        if len(x) != size:
            raise ValueError(f"its x{stage} has the wrong shape, {shape}")
        changes[f"x{stage}"] = x.reshape(shape)
    if isinstance(engine, MovingEngine):
        return changes | moving_checkpoint.saved_covariances(plain, engine.basis)
    return changes | _saved_covariances(plain, engine, size)


def _saved_covariances(plain: Plain, engine: Engine, size: int) -> Attributes:
    """The inverse of `_covariances`."""
    rank = engine.rank(size)
    root = finite_matrix(plain["root"], "root", rank, None) if "root" in plain else None
    changes: Attributes = {}
    for stage in _STAGES:
        P = finite_matrix(plain[f"P{stage}"], f"P{stage}", rank, rank)
        state = Gaussian(np.ravel(plain[f"x{stage}"]), engine.basis, P)
        shown = engine.display.show(state) if rank < size else Shown(P, root)
        if f"A{stage}" in plain:
            A = finite_matrix(plain[f"A{stage}"], f"A{stage}", rank, rank)
            S = finite_matrix(plain[f"sensitivity{stage}"], f"sensitivity{stage}", size, None)
            carried = CarriedCovariance(engine.basis, A, S)
            shown = Shown(carried, carried.root)
        changes[f"P{stage}"] = shown.P
        changes.setdefault("_last_shown", None if plain["edited"] else shown)
    return changes
