"""The choice of an engine, from a constructor's arguments."""

from reducedkf.filters.engines import DenseEngine, Engine, ReducedEngine
from reducedkf.filters.moving_engine import MovingEngine
from reducedkf.linalg.checks import require_choice
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace


def choose_engine(
    size: int, subspace: Subspace | MovingSubspace | None, projection: str, center: str
) -> Engine:
    """The engine for a constructor's arguments."""
    require_choice(projection, "projection", ("precision", "covariance"))
    require_choice(center, "center", ("forecast", "fixed"))
    if subspace is None:
        return DenseEngine()
    if isinstance(subspace, MovingSubspace):
        if center == "fixed":
            raise ValueError(
                'center="fixed" needs the mean of a fixed Subspace, got a MovingSubspace, which '
                "follows the forecast. Leave center out."
            )
        return MovingEngine(subspace, size)
    if not isinstance(subspace, Subspace):
        raise TypeError(
            f"subspace must be a Subspace or a MovingSubspace, got {type(subspace).__name__}. "
            "Wrap a (d, r) array of basis columns as Subspace(basis)."
        )
    if subspace.dim != size:
        raise ValueError(
            f"subspace must be for states of {size} entries, got a basis of shape "
            f"{subspace.basis.shape}. Its columns are the basis vectors."
        )
    return ReducedEngine(subspace, projection, center)
