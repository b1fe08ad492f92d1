"""The variance outside a subspace's first few columns, kept so that `truncate` can report it.

Components hold more of the snapshots that they were fitted to than of new ones, so the variance of
the dropped columns would overstate it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import finite_matrix, read_only


def ranks_to_record(rank: int) -> list[int]:
    """Each rank up to 8, then steps of a quarter, and last `rank` itself."""
    ranks = [1]
    while ranks[-1] < rank:
        ranks.append(min(ranks[-1] + max(ranks[-1] // 4, 1), rank))
    return ranks


class LowerRanks(NamedTuple):
    """Some rising `ranks` from 1 on, and a row of `variances` outside each."""

    ranks: np.ndarray
    variances: np.ndarray

    @classmethod
    def checked(cls, ranks: ArrayLike, variances: ArrayLike, dim: int, rank: int) -> "LowerRanks":
        """Those of a subspace of this `dim` and `rank`."""
        ranks = np.array(ranks)
        listed = ranks.ndim == 1 and ranks.dtype.kind == "i" and ranks[:1].tolist() == [1]
        if not listed or (np.diff(ranks, append=rank) <= 0).any():
            raise ValueError(f"lower_ranks must rise from 1 and stay below {rank}, got {ranks}.")
        variances = finite_matrix(variances, "lower_outside_variances", len(ranks), dim)
        if variances.min() < 0:
            raise ValueError("The subspace's variances must not be negative.")
        return cls(read_only(ranks), read_only(variances))

    def below(self, rank: int) -> "LowerRanks | None":
        """Those that a subspace of this rank keeps."""
        kept = self.ranks < rank
        return LowerRanks(self.ranks[kept], self.variances[kept]) if kept.any() else None

    def outside(self, rank: int, full_rank: int, outside_all: np.ndarray) -> np.ndarray:
        """The variance outside `rank` columns, given that outside all `full_rank` of them."""
        ranks, variances = [*self.ranks, full_rank], [*self.variances, outside_all]
        above = int(np.searchsorted(ranks, rank))
        if ranks[above] == rank:
            return variances[above]
        share = (rank - ranks[above - 1]) / (ranks[above] - ranks[above - 1])
        # Geometric interpolation follows a steep spectrum as well as a flat one.
        return variances[above - 1] ** (1 - share) * variances[above] ** share
