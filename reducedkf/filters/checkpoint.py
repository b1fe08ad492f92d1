"""A running filter's state, written to a file and read back bit for bit.

docs/file-formats.md lists the members. Caches are left out: no result depends on them.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.archive import read_archive, refusal, write_archive
from reducedkf.filters import randomness
from reducedkf.filters.compat.record import Readings
from reducedkf.filters.inputs import read_state
from reducedkf.filters.members import FullMembers, SubspaceMembers
from reducedkf.filters.spaces import Belief
from reducedkf.filters.watchdog import Watchdog
from reducedkf.linalg.checks import real_array, require_finite, whole_number
from reducedkf.linalg.projected import ProjectedCovariance, SubspaceColumns

_FORMAT_VERSION = 1
_FEW_SENSORS = 300
_STAGES = ("", "_prior", "_post")


def save(kf: Any, path: Any, extra: Any) -> None:
    """Write the state of `kf`."""
    try:
        arrays: dict[str, Any] = {"extra": json.dumps(extra, default=_plain)}
    except (TypeError, ValueError) as error:
        raise TypeError(f"extra must be something that JSON can hold: {error}.") from error
    header = {"filter": _identity(kf), "dim_z": kf.dim_z, "score": kf._readings.score}
    if kf._watchdog is not None:
        header["watchdog"] = dataclasses.asdict(kf._watchdog)
    if hasattr(kf, "_members"):
        x, shape, belief, _ = kf._reconciled()
        header["random"] = randomness.describe(kf.rng)
        full = isinstance(kf._members, FullMembers)
        arrays["members"] = kf._members.states(len(x)) if full else kf._members.weights
    else:
        x, shape, belief = kf._current()
    # The first step after an edit takes the general route, whose rounding differs.
    header["edited"] = belief is not kf._belief
    arrays["x"], arrays["P"] = x.reshape(shape), _stored(kf, belief.P)
    if isinstance(belief.P, np.ndarray) and belief.root is not None:
        arrays["root"] = belief.root
    for stage in _STAGES[1:]:
        arrays[f"x{stage}"] = real_array(getattr(kf, f"x{stage}"), f"x{stage}")
        arrays[f"P{stage}"] = _stored(kf, getattr(kf, f"P{stage}"))
    for name in ("z", "y"):
        arrays[name] = np.asarray(getattr(kf._readings, name), dtype=float).ravel()
    if "K" in vars(kf._readings) and not isinstance(kf.K, SubspaceColumns):  # perhaps assigned
        arrays["K"] = real_array(kf.K.toarray() if sparse.issparse(kf.K) else kf.K, "K")
    else:
        arrays["gain"] = kf.K.coordinates if "K" in vars(kf._readings) else kf._readings.gain
    if kf._readings.size <= _FEW_SENSORS:
        arrays |= {name: real_array(getattr(kf, name), name) for name in ("S", "SI")}
    arrays["header"] = json.dumps(header, default=_plain)
    write_archive(path, "checkpoint", _FORMAT_VERSION, arrays)


def load(kf: Any, path: Any) -> Any:
    """Set the state of `kf`, which the caller undoes on failure, and return the extra value."""
    arrays = read_archive(path, "checkpoint", _FORMAT_VERSION)
    try:
        header, extra = json.loads(str(arrays["header"])), json.loads(str(arrays["extra"]))
        _require_same(header["filter"], _identity(kf))
        _restore_estimate(kf, arrays)
        _restore_readings(kf, arrays, header["score"])
        if kf._watchdog is not None:
            kf._watchdog = Watchdog(**header["watchdog"])
        if hasattr(kf, "_members"):
            _restore_members(kf, arrays["members"])
            kf.rng = randomness.resumed(kf.rng, header["random"])
        kf.dim_z = whole_number(header["dim_z"], "dim_z", 1)
        if header["edited"]:
            kf._belief = None
    except KeyError as error:
        raise refusal(path, "checkpoint", f"it lacks {error}") from error
    except (TypeError, ValueError) as error:
        raise refusal(path, "checkpoint", error) from error
    kf._last_run = None
    return extra


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"got a {type(value).__name__}")


def _identity(kf: Any) -> dict[str, Any]:
    """What a filter must share with the one that wrote a checkpoint."""
    ours = next(cls for cls in type(kf).__mro__ if cls.__module__.startswith("reducedkf."))
    identity = {"class": ours.__name__, "dim_x": np.size(kf.x), "dim_z": kf._first_dim_z}
    if kf._subspace is None:
        return identity | {"subspace": "none"}
    subspace = f"rank {kf._subspace.rank}, SHA-256 {kf._subspace._digest}"
    return identity | {"subspace": subspace, "projection": kf.projection, "center": kf.center}


def _require_same(saved: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    for key, value in present.items():
        if saved[key] != value:
            fix = "Build the filter as the one that saved it was built"
            if key == "subspace":
                fix += ", and keep its subspace in a file: computing one again may change its bits"
            raise ValueError(f"its {key} is {saved[key]}, but this filter's is {value}. {fix}")


def _stored(kf: Any, P: Any) -> np.ndarray:
    """P itself, or below full rank its root in coordinates."""
    P = kf._space.accept(P, kf.dim_x)
    return P.root if isinstance(P, ProjectedCovariance) else real_array(P, "P")


def _checked(array: np.ndarray, name: str, rows: int | None, columns: int | None) -> np.ndarray:
    array = require_finite(real_array(array, name), name)
    if array.ndim != 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        raise ValueError(f"its {name} has the wrong shape, {array.shape}")
    return array


def _rank(kf: Any) -> int:
    return kf.dim_x if kf._subspace is None else kf._subspace.rank


def _restore_estimate(kf: Any, arrays: Mapping[str, np.ndarray]) -> None:
    rank = _rank(kf)
    for stage in _STAGES:
        x, shape = read_state(arrays[f"x{stage}"], kf.dim_x, f"x{stage}")
        P = _checked(arrays[f"P{stage}"], f"P{stage}", rank, rank)
        if len(x) != kf.dim_x:
            raise ValueError(f"its x{stage} has the wrong shape, {shape}")
        root = _checked(arrays["root"], "root", rank, None) if "root" in arrays else None
        belief = kf._space.publish(P) if rank < kf.dim_x else Belief(P, root)
        if stage:
            vars(kf).update({f"x{stage}": x.reshape(shape), f"P{stage}": belief.P})
        else:
            kf._bind(x, shape, belief)


def _restore_readings(kf: Any, arrays: Mapping[str, np.ndarray], score: Any) -> None:
    z, y = real_array(arrays["z"], "z"), real_array(arrays["y"], "y")
    log_likelihood, distance = map(float, score)
    fields = {"z": np.full(len(z), None) if np.isnan(z).all() else z, "y": y}
    fields |= {name: real_array(arrays[name], name) for name in ("K", "S", "SI") if name in arrays}
    if "K" not in arrays:
        fields["gain"] = _checked(arrays["gain"], "gain", _rank(kf), None)
    blank = Readings.blank(kf._space, _rank(kf), len(z))
    kf._readings = blank.replace(score=(log_likelihood, distance), **fields)


def _restore_members(kf: Any, members: np.ndarray) -> None:
    members = _checked(members, "members", None, _rank(kf))
    kf.N = len(members)
    if kf._subspace is None:
        kf._members = FullMembers.of(members, kf.x.ravel(), kf._belief)
    else:
        kf._members = SubspaceMembers(members)
