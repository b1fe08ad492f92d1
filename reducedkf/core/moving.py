"""An estimate whose subspace moves: P = L L' for a (d, r) factor L that each forecast replaces.

The estimate carries all that the filter has learnt on its way, so the steps stay pure functions.

    probing.py         one more way to make B, from fewer runs than directions
    truncation.py      the projections, which return a new basis
    local_analysis.py  the analysis, patch by patch
    rescue.py          more model noise while the innovations are too large
"""

from dataclasses import dataclass, field, replace

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.rescue import Rescue
from reducedkf.linalg.factor import row_squares, variances_of
from reducedkf.linalg.frame import Frame, Shared
from reducedkf.pickles import Versioned

# Directions with less than this share of the longest one's length are rounding.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False)
class Lineage(Versioned):
    """The forecast that made a basis, from which the smoother retraces it with no model run.

    `mean`, `image` and `noise` are the `Forecast`'s. The rest tell what it started from.
    """

    source_mean: np.ndarray
    mean: np.ndarray
    source_root: np.ndarray
    inflation: float
    image: np.ndarray
    noise: np.ndarray


class MovingBasis(Frame):
    """The (d, r) vectors of one step, as they come: they need not be independent."""

    independent = complete = False

    def __init__(self, vectors: np.ndarray, lineage: Lineage | None = None) -> None:
        self.vectors, self.lineage = vectors, lineage

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        """Those of the nearest point in the span, with each entry measured in its own spread."""
        return self.dual().T.dot(block)

    def in_given_block(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def rounding_scale(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def dual(self) -> np.ndarray:
        """The (d, r) vectors whose inner products with a state are its `coordinates`."""
        spread = np.sqrt(row_squares(self.vectors))[:, None]
        spread[spread == 0] = np.inf
        return np.linalg.pinv(self.vectors / spread, _NEGLIGIBLE).T / spread


@dataclass(frozen=True, eq=False)
class Earlier(Versioned):
    """An earlier state, given all readings so far, for the fixed-lag smoother.

    Where the present state has the coordinates c, this one is ``mean + vectors @ c``, plus an
    error with the (d,) variances `rest`, which no later reading tells anything about.
    """

    mean: np.ndarray
    vectors: np.ndarray
    rest: np.ndarray

    def variances(self, root: np.ndarray) -> np.ndarray:
        """Those of its entries, if c has the covariance ``root @ root.T``."""
        return self.rest + variances_of(self.vectors, root)

    def carried(self, root: np.ndarray, link: np.ndarray) -> "Earlier":
        """The same state after a forecast, whose coordinates u have ``link`` = Cov(c, u)."""
        vectors = self.vectors.dot(link)
        rest = np.maximum(self.variances(root) - row_squares(vectors), 0.0)
        return Earlier(self.mean, vectors, rest)


@dataclass(frozen=True, eq=False)
class Experience(Shared, Versioned):
    """What a filter with a moving subspace keeps from step to step, beside x and P."""

    # For each recent step, newest first: its (d, N) probes, and what the model added to them.
    probes: tuple[np.ndarray, ...] = ()
    responses: tuple[np.ndarray, ...] = ()
    # The reach of the latest regression. For choosing or checking it: the steps so far, and the
    # running mean of each candidate's error.
    reach: float | None = None
    steps: int = 0
    reach_errors: tuple[float, ...] = ()
    rescue: Rescue = field(default_factory=Rescue)
    # The states of 1, 2, ... steps ago.
    earlier: tuple[Earlier, ...] = ()

    def without_earlier(self) -> "Experience":
        """What still holds for an estimate with an unrelated P."""
        return replace(self, earlier=())


class MovingGaussian(Gaussian):
    """An estimate on a `MovingBasis`, with the filter's `experience`."""

    def __init__(
        self, mean: np.ndarray, basis: Frame, root: np.ndarray, experience: Experience
    ) -> None:
        super().__init__(mean, basis, root)
        self.experience = experience

    def with_mean(self, mean: np.ndarray) -> "MovingGaussian":
        return MovingGaussian(mean, self.basis, self.root, self.experience)

    def with_experience(self, experience: Experience) -> "MovingGaussian":
        """The same estimate, from a filter that has learnt something more."""
        return MovingGaussian(self.mean, self.basis, self.root, experience)

    def corrected(self, shift: np.ndarray, root: np.ndarray) -> "MovingGaussian":
        """The earlier states move with the present one."""
        earlier = tuple(
            replace(each, mean=each.mean + each.vectors.dot(shift))
            for each in self.experience.earlier
        )
        experience = replace(self.experience, earlier=earlier)
        return MovingGaussian(self.mean + self.basis.expand(shift), self.basis, root, experience)

    def spread(self) -> np.ndarray:
        """The (d,) standard deviations."""
        return np.sqrt(variances_of(self.basis.vectors, self.root))


def as_moving(state: Gaussian) -> MovingGaussian:
    """`state`, with no experience if it was built as a plain estimate."""
    if isinstance(state, MovingGaussian):
        return state
    return MovingGaussian(state.mean, state.basis, state.root, Experience())
