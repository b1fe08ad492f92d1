"""The members of a checkpoint that hold a moving subspace's estimates and experience."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from reducedkf.core.moving import Earlier, Experience, MovingBasis
from reducedkf.core.probing import as_kept
from reducedkf.core.rescue import Rescue
from reducedkf.filters.compat.moving_display import MovingCovariance, MovingShown
from reducedkf.filters.snapshot import Attributes, Plain
from reducedkf.linalg.checks import finite_matrix
from reducedkf.linalg.frame import Frame

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

_NAMES = ("P", "P_prior", "P_post")


def covariances(kf: "Filter") -> Plain:
    """Each stage's root, its basis unless that is P's, and the filter's experience."""
    _, shown = kf._settled_state()
    assert isinstance(shown, MovingShown)
    plain = _plain_experience(shown.experience) | {"P_basis": shown.basis.vectors}
    for name in _NAMES:
        P = kf._engine.display.accept(getattr(kf, name), kf.dim_x)
        plain[name] = P.root
        if P.frame is not shown.basis:
            plain[f"{name}_basis"] = P.frame.vectors
    return plain


def saved_covariances(plain: Plain, like: Frame) -> Attributes:
    """The inverse of `covariances`, for bases of the shape of `like`."""
    size, rank = like.vectors.shape
    bases = {
        name: MovingBasis(finite_matrix(plain[f"{name}_basis"], f"{name}_basis", size, rank))
        for name in _NAMES
        if name == "P" or f"{name}_basis" in plain
    }
    changes: Attributes = {
        name: MovingCovariance(
            bases.get(name, bases["P"]), finite_matrix(plain[name], name, rank, rank)
        )
        for name in _NAMES
    }
    experience = _saved_experience(plain, size, rank)
    return changes | {"_last_shown": MovingShown(changes["P"], experience)}


def _plain_experience(experience: Experience) -> Plain:
    plain: Plain = {
        "moving": {
            "reach": experience.reach,
            "steps": experience.steps,
            "reach_errors": experience.reach_errors,
            "rescue": asdict(experience.rescue),
            "probes": len(experience.probes),
            "earlier": len(experience.earlier),
        }
    }
    for k, pair in enumerate(zip(experience.probes, experience.responses, strict=True)):
        plain[f"probes_{k}"], plain[f"responses_{k}"] = pair
    for k, each in enumerate(experience.earlier):
        plain[f"earlier_{k}"] = np.array([each.mean, each.rest])
        plain[f"earlier_{k}_basis"] = each.vectors
    return plain


def _saved_experience(plain: Plain, size: int, rank: int) -> Experience:
    def array(name: str, rows: int, columns: int | None) -> np.ndarray:
        return finite_matrix(plain[name], name, rows, columns)

    saved, earlier = plain["moving"], []
    probes = tuple(as_kept(array(f"probes_{k}", size, None)) for k in range(saved["probes"]))
    for k in range(saved["earlier"]):
        mean, rest = array(f"earlier_{k}", 2, size)
        earlier.append(Earlier(mean, array(f"earlier_{k}_basis", size, rank), rest))
    return Experience(
        probes,
        tuple(as_kept(array(f"responses_{k}", *each.shape)) for k, each in enumerate(probes)),
        saved["reach"],
        int(saved["steps"]),
        tuple(map(float, saved["reach_errors"])),
        Rescue(**saved["rescue"]),
        tuple(earlier),
    )
