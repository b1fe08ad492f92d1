"""Coordinates in the span of a tall block of vectors."""

from functools import cached_property
from typing import Any

import numpy as np

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.factor import cholesky, invert_lower, largest_first, row_blocks, row_squares
from reducedkf.pickles import Lean

# Bounds on the condition number of a block whose columns are scaled to unit length.
_USABLE_AS_IT_IS = 10.0
_CURABLE_BY_CHOLESKY = 1e5
_INDEPENDENT = 1e12


class Shared:
    """An immutable object: its copies are the object itself, so they cost nothing."""

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self


class Frame(Shared, Lean):
    """Well-conditioned vectors V that span the same space as a (d, r) block, with r <= d.

    A block with nearly orthogonal columns, such as any PCA basis, serves as V itself, so a large
    basis is stored once. Any other is orthonormalised. Checkpoints hold roots in V's
    coordinates, so this choice is part of their format.

    Attributes
    ----------
    vectors : (d, r) array
        V.
    change : (r, r) array
        The upper triangle with ``block = vectors @ change``.
    root, whitener : (r, r) arrays
        The lower triangle L with V'V = L L', and its inverse.
    independent : bool
        Whether the block's columns are linearly independent. If not, V spans more than they do.
    complete : bool
        Whether r = d.
    """

    def __init__(self, block: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            gram = block.T.dot(block)
        condition = _condition(gram)
        self.independent = True
        self.complete = block.shape[0] == block.shape[1]
        if condition <= _USABLE_AS_IT_IS:
            self.vectors, self.change = block, np.eye(len(gram))
        else:
            root = cholesky(gram) if condition <= _CURABLE_BY_CHOLESKY else None
            if root is not None:
                self.vectors, self.change = block.dot(invert_lower(root).T), root.T
            else:
                self.vectors, self.change = _householder(block)
                self.independent = _has_independent_columns(self.change)
            gram = read_only(self.vectors).T.dot(self.vectors)
        self.root = np.linalg.cholesky(gram)
        self.whitener = invert_lower(self.root)

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        """V c, for (r,) or (r, k) coordinates."""
        return self.vectors.dot(coordinates)

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        """The coordinates in V of the orthogonal projection of a (d,) or (d, k) block."""
        return self.solve_gram(self.vectors.T.dot(block))

    def nearest(self, state: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The point closest to a (d,) `state` among those of `origin` plus the span."""
        return origin + self.expand(self.coordinates(state - origin))

    def solve_gram(self, products: np.ndarray) -> np.ndarray:
        """(V'V)^-1 products, which turns inner products with V into coordinates."""
        return self.whitener.T.dot(self.whitener.dot(products))

    def rounding_scale(self, coordinates: np.ndarray) -> np.ndarray:
        """How large coordinates that were found from states would be, had nothing cancelled."""
        return self._overlaps.dot(np.abs(coordinates))

    @cached_property
    def _overlaps(self) -> np.ndarray:
        """V^+ V, as `coordinates` works it out, with the size of each factor's entries."""
        blocks = (np.abs(self.vectors[rows]) for rows in row_blocks(*self.vectors.shape))
        gram = sum((block.T.dot(block) for block in blocks), np.zeros(self.root.shape))
        return np.abs(self.whitener.T).dot(np.abs(self.whitener)).dot(gram)

    def in_given_block(self, coordinates: np.ndarray) -> np.ndarray:
        """Coordinates in V, rewritten for the columns of the block as it was given."""
        return invert_lower(self.change.T).T.dot(coordinates)


class IdentityFrame(Frame):
    """The frame of the full space, at any size: a state is its own coordinates."""

    def __init__(self) -> None:
        self.independent = self.complete = True

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        return block

    def rounding_scale(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates


FULL_SPACE = IdentityFrame()


def _condition(gram: np.ndarray) -> float:
    squares = gram.diagonal()
    if not ((squares > 1e-100) & (squares < 1e100)).all():
        return np.inf
    lengths = np.sqrt(squares)
    values = np.linalg.eigvalsh(gram / lengths / lengths[:, None])
    return float(np.sqrt(values[-1] / values[0])) if values[0] > 0 else np.inf


def _householder(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = largest_first(block)
    vectors = np.empty(block.shape)
    vectors[order], change = np.linalg.qr(block[order])
    return vectors, change


def _has_independent_columns(upper: np.ndarray) -> bool:
    peaks = np.abs(upper).max(axis=0)
    if not peaks.all():
        return False
    scaled = upper / peaks
    values = np.linalg.svd(scaled / np.sqrt(row_squares(scaled.T)), compute_uv=False)
    return bool(values[-1] * _INDEPENDENT > values[0])
