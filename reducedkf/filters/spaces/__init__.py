"""Where a filter keeps its covariance: in the full space, or in a subspace. Chosen once."""

from typing import Any

from reducedkf.filters.spaces.base import Belief, Motion, Space
from reducedkf.filters.spaces.full import FullSpace
from reducedkf.filters.spaces.reduced import FullRankSpace, ReducedSpace
from reducedkf.linalg.checks import require_choice
from reducedkf.subspace.subspace import Subspace

__all__ = ["Belief", "Motion", "Space", "choose_space"]


def choose_space(size: int, subspace: Any, projection: str, center: str) -> Space:
    """The space for a constructor's arguments."""
    require_choice(projection, "projection", ("precision", "covariance"))
    require_choice(center, "center", ("forecast", "fixed"))
    if subspace is None:
        return FullSpace()
    if not isinstance(subspace, Subspace):
        raise TypeError(
            f"subspace must be a Subspace, got {type(subspace).__name__}. "
            "Wrap a (d, r) array of basis columns as Subspace(basis)."
        )
    if subspace.dim != size:
        raise ValueError(
            f"subspace must be for states of {size} entries, got a basis of shape "
            f"{subspace.basis.shape}. Its columns are the basis vectors."
        )
    kind = FullRankSpace if subspace.rank == size else ReducedSpace
    return kind(subspace, projection, center)
