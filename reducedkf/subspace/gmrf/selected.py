"""The entries of a sparse matrix's inverse on the matrix's own pattern, and their derivatives."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from reducedkf.subspace.gmrf.dissection import Level


class SelectedInverse:
    """One Taylor coefficient of Z(t) = (A_0 + t A_1 + t^2 A_2 + ...)^-1, on the pattern of A.

    ``SelectedInverse(levels, values)`` is Z_0 = A_0^-1, for a positive definite A_0 whose `values`
    are listed as `dissect` says. `next_term` gives Z_1 = -Z_0 A_1 Z_0, and so on.

    From the leaves up, each front F, with pivots p and border b, hands its parent a Schur
    complement. From the root down, Takahashi's recursion fills in the inverse:

        E = F_pp^-1      G = F_bp E         S = F_bb - G F_bp'
        Z_bb from the parent      Z_bp = -Z_bb G     Z_pp = E - G' Z_bp

    Each letter is a power series in t, held as the list of its coefficients so far.
    """

    def __init__(
        self, levels: list[Level], values: np.ndarray, earlier: Sequence["SelectedInverse"] = ()
    ) -> None:
        self._levels, self._size, self._earlier = levels, len(values), earlier
        self._blocks: list[dict[str, np.ndarray]] = [{} for _ in levels]
        #: log det A_0.
        self.logdet: float = earlier[0].logdet if earlier else 0.0
        schur = None
        for depth in reversed(range(len(levels))):
            level = levels[depth]
            if schur is None or not schur.size:
                flat: np.ndarray = np.zeros(math.prod(level.shape))
            else:
                places = levels[depth + 1].places_in(level)
                flat = np.bincount(places.ravel(), schur.ravel(), math.prod(level.shape))
            flat[level.places] = flat[level.mirrored] = flat[level.places] + values[level.entries]
            schur = self._eliminate(depth, flat.reshape(level.shape))

    def next_term(self, values: np.ndarray) -> "SelectedInverse":
        """The next coefficient of Z, given the `values` of the next coefficient of A."""
        _ = self.entries  # the next term builds on this one's downward pass
        return SelectedInverse(self._levels, values, [*self._earlier, self])

    @cached_property
    def entries(self) -> np.ndarray:
        """The coefficient's entries, listed as the matrix's `values` are."""
        entries = np.empty(self._size)
        inverse = np.empty(0)
        for depth, (level, blocks) in enumerate(zip(self._levels, self._blocks, strict=True)):
            # The root has no border, so it takes nothing.
            blocks["Zbb"] = inverse.take(level.places_in(self._levels[depth - 1]))
            gains, split = self._series(depth, "G"), level.pivots
            blocks["Zbp"] = -_product(self._series(depth, "Zbb"), gains)
            inverse = np.empty(level.shape)
            inverse[:, split:, split:] = blocks["Zbb"]
            inverse[:, split:, :split] = blocks["Zbp"]
            inverse[:, :split, split:] = _flip(blocks["Zbp"])
            inverse[:, :split, :split] = blocks["E"] - _product(
                [_flip(gain) for gain in gains], self._series(depth, "Zbp")
            )
            entries[level.entries] = inverse.take(level.places)
        return entries

    def _eliminate(self, depth: int, fronts: np.ndarray) -> np.ndarray:
        """Keep E and G for one stack of fronts, and return S."""
        level, blocks = self._levels[depth], self._blocks[depth]
        split = level.pivots
        pivots = blocks["Fpp"] = fronts[:, :split, :split].copy()
        blocks["Fpb"] = fronts[:, :split, split:].copy()
        if self._earlier:
            # From F_pp E = I, whose higher coefficients vanish.
            known = [term._blocks[depth]["E"] for term in self._earlier]
            blocks["E"] = -known[0] @ _product(self._series(depth, "Fpp")[1:], known)
        else:
            front, row = np.nonzero(level.padding)
            pivots[front, row, row] = 1.0
            self.logdet += 2 * float(np.log(np.linalg.cholesky(pivots).diagonal(0, 1, 2)).sum())
            blocks["E"] = np.linalg.inv(pivots)
        couplings = self._series(depth, "Fpb")
        blocks["G"] = _product([_flip(part) for part in couplings], self._series(depth, "E"))
        schur = _product(self._series(depth, "G"), couplings)
        return np.subtract(fronts[:, split:, split:], schur, out=schur)

    def _series(self, depth: int, name: str) -> list[np.ndarray]:
        return [term._blocks[depth][name] for term in (*self._earlier, self)]


def _product(left: list[np.ndarray], right: list[np.ndarray]) -> np.ndarray:
    """The highest known coefficient of the product of two series of stacked matrices."""
    total = left[0] @ right[-1]
    for first, second in zip(left[1:], right[-2::-1], strict=True):
        total += first @ second
    return total


def _flip(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(1, 2)
