"""One step of a small filter with no subspace, in the compiled kernels.

Each function returns False, having changed nothing, if the kernels are missing or decline. The
NumPy route then takes the step, or explains what is wrong with the input.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf import compiled
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.record import CompiledRecord

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

_INVERSE = np.linalg.inv
_UNCHECKED = b""


def checked_bytes(kf: "Filter") -> object:
    """P's bytes when it was last checked, for a filter that the kernels can serve; or else None."""
    if compiled.kernels is None or kf._engine.subspace is not None:
        return None
    if kf._P_origin is not None and kf._P_origin.P is kf.P:
        kf._checked_state()  # P was made from a vector, which may have been edited
    shown = kf._last_shown
    if shown is None:
        return _UNCHECKED
    # A root holds digits that P lacks, so it stays in use until P is edited.
    return shown.key if shown.root is None else None


def predict(kf: "Filter", F: object, Q: object, B: object, u: object, alpha_sq: float) -> bool:
    """Advance x and P. `alpha_sq` scales F P F'."""
    if (key := checked_bytes(kf)) is None:
        return False
    if type(u) is int and u == 0:  # filterpy's way to say "no control"
        u = None
    changes = compiled.kernels.predict(
        kf.x, kf.P, key, kf.dim_x, F, Q, B, u, alpha_sq, kf._kernel_limit
    )
    if changes is None:
        return False
    changes["_last_shown"] = Shown(changes["P"], None)
    kf._set_at_once(changes)
    return True


def skip(kf: "Filter") -> bool:
    """Record a step without readings."""
    if (key := checked_bytes(kf)) is None:
        return False
    changes = compiled.kernels.skip(kf.x, kf.P, key, kf.dim_x)
    if changes is None:
        return False
    changes["_update_record"] = kf._update_record.skipped(kf.dim_z)
    kf._set_at_once(changes)
    return True


def can_update(kf: "Filter") -> bool:
    """Whether the filter's options leave the update to the kernels."""
    return kf.inv is _INVERSE and not kf._built_with_gate and checked_bytes(kf) is not None


def update(
    kf: "Filter", z: object, H: Any, R: object, predicted: object = None, **others: object
) -> bool:
    """Correct x and P. z is compared with `predicted`, or by default with H x."""
    if kf.inv is not _INVERSE or kf._built_with_gate or (key := checked_bytes(kf)) is None:
        return False
    result = compiled.kernels.update(
        kf.x, kf.P, key, kf.dim_x, kf.P_post, z, H, R, predicted, kf._kernel_limit
    )
    if result is None:
        return False
    x, P, z, packed = result
    kf._commit_record(CompiledRecord(z, len(x), packed), x, Shown(P, None), **others)
    return True
