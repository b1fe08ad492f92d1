"""Readings, controls and matrices put in one order, where they have labels.

The sensors' order is that of H's rows, or of z if H has no labels. Whatever has no labels is taken
to be in that order already.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.labelled.containers import gaps_as_nan, is_data_array, is_pandas, is_polars_frame
from reducedkf.linalg.checks import real_array
from reducedkf.linalg.fingerprint import fingerprint
from reducedkf.warn import warn

Names = tuple[Any, ...]
# The labels of some readings, and a hash of the plain H that they came with.
SensorOrder = tuple[Names, int]


class DefaultNames(tuple[int, ...]):
    """The 0, 1, 2, ... that pandas gives to an axis with no labels."""


class Row(np.ndarray):
    """A row of a table: an array to any code, which also tells `update` its columns' names."""

    names: Names | None = None


def named_row(values: np.ndarray, names: Names) -> Row:
    """A view of `values` with `names`. Arrays that are made from it have none."""
    row = values.view(Row)
    row.names = names
    return row


def index_names(index: Any) -> Names:
    """The labels in a pandas index."""
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return DefaultNames(range(len(index))) if is_default else tuple(index.tolist())


def axis_names(value: Any) -> list[Names | None]:
    """The labels along each axis, or an empty list for a container that has none."""
    if isinstance(value, Row):
        return [value.names] if value.ndim == 1 else []
    if is_pandas(value):
        return [index_names(index) for index in value.axes]
    if is_polars_frame(value):
        return [None, tuple(value.columns)]
    if is_data_array(value):
        indexes = value.indexes
        return [tuple(indexes[dim].tolist()) if dim in indexes else None for dim in value.dims]
    return []


def vector_names(value: Any) -> Names | None:
    """The labels of a vector that is flat, a row or a column."""
    axes = axis_names(value)
    if len(axes) == 2 and 1 in value.shape and value.shape != (1, 1):
        return axes[value.shape[0] == 1]
    return axes[0] if len(axes) == 1 else None


def align_sensors(z: Any, H: Any, R: Any) -> tuple[Any, Any]:
    """z and R in the sensors' order. A sensor that H names and z does not is a gap."""
    if not (_is_labelled_type(type(z)) or _is_labelled_type(type(R))):
        return z, R
    is_alone = not (_is_labelled_type(type(H)) or _is_labelled_type(type(R)))
    if is_alone and type(z) is Row and z.dtype.kind == "f":
        return z.view(np.ndarray), R
    z_names = vector_names(z)
    H_axes = axis_names(H)
    order, source = (H_axes[0] if len(H_axes) == 2 else None), "H"
    if z_names is not None:
        _require_numbers(z, z_names)
    z = z.view(np.ndarray) if isinstance(z, Row) else z
    places = match_labels(order, z_names, source, "z", may_lack=True)
    if places is not None:
        z = np.append(real_array(gaps_as_nan(z), "z"), np.nan)[places]
    elif z_names is not None and (not _has_labels(order) or _are_unrelated(order, z_names, R)):
        order, source = z_names, "z"
    return z, _aligned_noise(R, order, source)


def align_part(
    start: int, z: Any, R_part: Any, H_part: Any, H: Any, R: Any
) -> tuple[Any, Any, Any]:
    """`align_sensors` for the sensors from `start` on: their z, their own R, and the whole R."""
    if not any(map(_is_labelled_type, (type(z), type(R_part), type(R)))):
        return z, R_part, R
    axes = axis_names(H)
    order = axes[0] if len(axes) == 2 else None
    R = _aligned_noise(R, order, "H")
    if H_part is not None:
        return *align_sensors(z, H_part, R_part), R
    names = vector_names(z)
    if order is not None and _has_labels(order):
        own = order[start : start + np.size(z)]
        if _has_labels(names) and set(names or ()) <= set(order) - set(own):
            raise ValueError(
                f"z_i must name the sensors of H from row {start}, {listed(own)}, got "
                f"{listed(names or ())}. Check start."
            )
        places = match_labels(own, names, f"H from row {start}", "z_i")
        if places is not None:
            z = real_array(gaps_as_nan(z), "z_i").ravel()[places]
        names = own
    return z, _aligned_noise(R_part, names, "z_i"), R


def followed_order(earlier: SensorOrder | None, z: object, H: object) -> SensorOrder | None:
    """The order of z's labels, with a warning if it has changed while a plain H has not."""
    names = vector_names(z) if _is_labelled_type(type(z)) else None
    if names is None or (earlier is not None and earlier[0] == names):
        return earlier
    axes = axis_names(H)
    is_matrix = isinstance(H, np.ndarray | list) or sparse.issparse(H) or bool(axes)
    if not (is_matrix and _has_labels(names)) or (axes and _has_labels(axes[0])):
        return None
    rows = hash(fingerprint(H))
    if earlier is not None and _is_shuffle(names, earlier[0]) and rows == earlier[1]:
        warn(
            f"z has the labels {listed(names)}, where an earlier one had {listed(earlier[0])}, and "
            "H has none, so they are paired by position. Keep z in one order, or name H's rows "
            "with a DataFrame."
        )
        return earlier
    return names, rows


def align_control(u: Any, B: Any) -> Any:
    """u in the order of B's columns."""
    if not _is_labelled_type(type(u)):
        return u
    B_axes = axis_names(B)
    places = match_labels(B_axes[1] if len(B_axes) == 2 else None, vector_names(u), "B", "u")
    if places is not None:
        return real_array(u, "u").ravel()[places]
    return u.view(np.ndarray) if isinstance(u, Row) else u


def in_order_of_first(steps: list[Any]) -> list[Any]:
    """Vectors that name the same sensors, each in the order of the first."""
    if not any(_is_labelled_type(type(z)) for z in steps):
        return steps
    names = [vector_names(z) for z in steps]
    first = next(filter(_has_labels, names), None)
    if first is None:
        return steps
    ordered = list(steps)
    for k, own in enumerate(names):
        if _is_shuffle(own, first):
            values = np.asarray(gaps_as_nan(steps[k])).ravel()
            ordered[k] = named_row(values[match_labels(first, own, "zs", "z")], first)
    return ordered


def require_one_state_order(attributes: Mapping[str, object]) -> None:
    """Refuse attributes that list the state's entries in different orders.

    They cannot be aligned, because x comes out of a step with no labels to say which order won.
    """
    state_axes = {"x": [0], "F": [0, 1], "P": [0, 1], "Q": [0, 1], "B": [0]}
    state_axes |= {"H": [1], "observation": [1], "hx": [1]}
    found: list[tuple[str, Names]] = []
    for name, wanted in state_axes.items():
        for axis, names in enumerate(axis_names(attributes.get(name))):
            if axis not in wanted or names is None or not _has_labels(names):
                continue
            place = name if name == "x" else f"the {('rows', 'columns')[axis]} of {name}"
            for other_place, other in found:
                if _is_shuffle(names, other):
                    raise ValueError(
                        f"The state's entries must have one order, got {listed(other)} in "
                        f"{other_place} and {listed(names)} in {place}. Reorder one of them."
                    )
            found.append((place, names))


def match_labels(
    order: Names | None, names: Names | None, source: str, name: str, may_lack: bool = False
) -> np.ndarray | None:
    """Where each label of `order` is in `names`, or None if they are to be paired by position.

    With `may_lack`, `names` may be a part of `order`, and -1 stands for the rest. Without it,
    `names` may hold more than `order`.
    """
    if order is None or names is None or order == names:
        return None
    wanted, given = _keys(order, names)
    places = {key: place for place, key in enumerate(given)}
    shared = places.keys() & set(wanted)
    if not shared or wanted == given:
        return None
    if not (_has_labels(order) and _has_labels(names)):
        if sorted(wanted) == sorted(given):
            warn(_by_position(order, names, source, name))
        return None
    is_unique = len(places) == len(given)
    if is_unique and len(shared) == len(given if may_lack else set(wanted)):
        return np.array([places.get(key, -1) for key in wanted])
    is_in_place = all(a == b for a, b in zip(wanted, given, strict=False) if {a, b} & shared)
    are_numbers = all(isinstance(label, Real) for label in order + names)
    if len(wanted) == len(given) and (is_in_place or are_numbers):
        warn(_by_position(order, names, source, name))
        return None
    if not is_unique:
        twice = next(label for k, label in enumerate(names) if places[given[k]] != k)
        raise ValueError(f"{name} must name each entry once, got {twice!r} twice. Rename one.")
    if may_lack:
        extra = [label for label, key in zip(names, given, strict=True) if key not in shared]
        raise ValueError(
            f"{name} must name only sensors of {source}, which has {listed(order)}, got "
            f"{listed(extra)} too. Drop or rename those."
        )
    lacking = [label for label, key in zip(order, wanted, strict=True) if key not in shared]
    raise ValueError(
        f"{name} must have an entry for each label of {source}, got none for {listed(lacking)} "
        f"among {listed(names)}. Add or rename those."
    )


def listed(names: Iterable[object]) -> str:
    """The first few labels, for a message."""
    texts = [repr(name) for name in names]
    return f"[{', '.join(texts if len(texts) <= 8 else [*texts[:7], '...'])}]"


def _can_hold_labels(kind: type) -> bool:
    return kind is Row or any(hasattr(kind, name) for name in ("iloc", "get_columns", "coords"))


# A quick first test, since most steps see no labels.
_is_labelled_type: Callable[[type], bool] = cache(_can_hold_labels)


def _aligned_noise(R: Any, order: Names | None, source: str) -> Any:
    axes = axis_names(R)
    if not axes or len(axes) > 2:
        return R
    labelled = [names for names in axes if _has_labels(names)]
    if len(axes) == 2 and R.shape[0] == R.shape[1] and len(labelled) == 1:
        axes = [labelled[0], labelled[0]]
    places = [match_labels(order, names, source, "R") for names in axes]
    if len(axes) == 2 and places[0] is None and _is_shuffle(axes[0], axes[1]):
        places[1] = match_labels(axes[0], axes[1], "the rows of R", "R")
    values = real_array(R, "R")
    for axis, indices in enumerate(places):
        if indices is not None:
            values = values.take(indices, axis)
    return values


def _require_numbers(z: Any, names: Names) -> None:
    if getattr(getattr(z, "dtype", None), "kind", "O") in "biuf":
        return
    for name, value in zip(names, np.ravel(np.asarray(z)).tolist(), strict=True):
        if isinstance(value, str) or hasattr(value, "year"):
            raise ValueError(
                f"z must hold numbers, got {value!r} for {name!r}. Leave that entry out, or "
                "convert it."
            )


def _by_position(order: Names, names: Names, source: str, name: str) -> str:
    return (
        f"{name} has the labels {listed(names)} and {source} has {listed(order)}, so they are "
        "paired by position. Give both the same labels, or pass a plain array."
    )


def _has_labels(names: Names | None) -> bool:
    return names is not None and not isinstance(names, DefaultNames)


def _are_unrelated(order: Names | None, z_names: Names, R: object) -> bool:
    """Whether H's labels mean nothing to R, which may then share z's."""
    R_axes = axis_names(R)
    if order is None or order == z_names or not R_axes or R_axes[0] is None:
        return False
    first, second = _keys(order, R_axes[0])
    return set(first).isdisjoint(second)


def _is_shuffle(names: Names | None, other: Names | None) -> bool:
    """Whether both hold the same labels, once each, in different orders."""
    if names is None or other is None or names == other:
        return False
    first, second = _keys(names, other)
    is_unique = len(set(first)) == len(first) == len(second)
    are_labels = _has_labels(names) and _has_labels(other)
    return are_labels and is_unique and first != second and set(first) == set(second)


def _keys(first: Names, second: Names) -> tuple[list[str], list[str]]:
    """Labels as text, since a CSV's header turns 101 into "101". Case counts only where it must."""
    exact = [_as_text(label) for label in first], [_as_text(label) for label in second]
    loose = [text.casefold() for text in exact[0]], [text.casefold() for text in exact[1]]
    is_safe = all(len(set(a)) == len(set(b)) for a, b in zip(exact, loose, strict=True))
    return loose if is_safe and set(exact[0]).isdisjoint(exact[1]) else exact


def _as_text(label: object) -> str:
    if isinstance(label, float):
        # One side's coordinates may have been stored as float32.
        return str(int(label)) if label.is_integer() else str(np.float32(label))
    return str(label).strip()
