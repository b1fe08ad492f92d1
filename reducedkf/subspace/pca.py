"""Principal components of snapshots, in memory or on disk.

Small inputs get an exact SVD. Large ones are read in tiles, and the work is done along their
shorter side, time or space: on its Gram matrix if that is small, or else by block Krylov.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from reducedkf.linalg.factor import EPS, qr_root, row_squares, running_root, squared_norm
from reducedkf.progress import progress_bar
from reducedkf.subspace.components import Components, Wanted, with_fixed_signs
from reducedkf.subspace.krylov import dense_eigenpairs, leading_eigenpairs
from reducedkf.subspace.snapshots import Snapshots

_EXACT_WORK = 2e8
_GRAM_SIDE = 2500
# Squaring the data leaves eigenvalues below this part of the largest with too few digits.
_RESOLVED = 1e-8
_TOLERANCE = 1e-6
_MOST_PASSES, _MOST_PASSES_ON_DISK = 20, 8


@dataclass(frozen=True)
class Sample:
    """Anomalies times `scale`, the root of the weights, with the snapshots `held` left out.

    `shift` is how far the mean of the others lies from the mean of all.
    """

    source: Snapshots
    scale: np.ndarray | None
    progress: bool
    held: slice = field(default_factory=lambda: slice(0, 0))
    shift: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of snapshots that take part."""
        return self.source.shape[0] - (self.held.stop - self.held.start)

    @property
    def across_time(self) -> bool:
        """Whether time is the shorter side."""
        return self.source.shape[0] <= self.source.shape[1]

    def tiles(self) -> Iterator[np.ndarray]:
        """One pass over the data, in tiles whose rows are the whole shorter side."""
        tiles = self.source.anomalies(axis=int(self.across_time))
        for part, tile in progress_bar(tiles, show=self.progress, label="PCA pass"):
            cells = part if self.across_time else slice(None)
            if self.shift is not None:
                tile -= self.shift[cells]
                tile[self.held if self.across_time else _within(self.held, part)] = 0.0
            if self.scale is not None:
                tile *= self.scale[cells]
            yield tile if self.across_time else tile.T


def principal_components(sample: Sample, wanted: Wanted) -> Components:
    """The components that are `wanted`, or fewer if the snapshots hold no more."""
    count, size = sample.source.shape
    exact = count * size * min(count, size) <= _EXACT_WORK
    squares, vectors, total = _exact(sample) if exact else _by_levels(sample, wanted)
    squares = squares[squares > _rounding(sample, total)][: sample.count - 1]
    rank = wanted.among(squares, total) or len(squares)
    vectors = np.ascontiguousarray(vectors[:, :rank])
    if sample.across_time:
        basis, done = np.empty((size, rank)), 0
        for tile in sample.tiles():
            np.matmul(tile.T, vectors, out=basis[done : done + tile.shape[1]])
            done += tile.shape[1]
    else:
        faint = row_squares(vectors) < 1e-8 / size
        if sample.scale is not None and faint.any():
            # Dividing by a tiny weight would magnify the error in these rows; regress for them.
            products = sum(tile[faint] @ (tile.T @ vectors) for tile in sample.tiles())
            vectors[faint] = products / squares[:rank]
        basis = vectors * np.sqrt(squares[:rank])
    degrees = sample.count - 1
    basis /= math.sqrt(degrees) * (1.0 if sample.scale is None else sample.scale[:, None])
    return Components(with_fixed_signs(basis), squares / degrees, total / degrees)


def outside_variances(sample: Sample, ranks: list[int], folds: int) -> np.ndarray:
    """Each entry's mean squared distance from a subspace that has not seen its block of time.

    There is a row for each of the rising `ranks`.
    """
    source, (count, size) = sample.source, sample.source.shape
    scale = np.ones(size) if sample.scale is None else sample.scale
    squares = np.zeros((len(ranks), size))
    for fold in progress_bar(range(folds), show=sample.progress, label="Cross-validation"):
        held = slice(fold * count // folds, (fold + 1) * count // folds)
        others = count - (held.stop - held.start)
        shift = -sum(block.sum(axis=0) for block in _rows(source, held)) / others
        training = Sample(source, sample.scale, False, held, np.asarray(shift))
        vectors, spectrum, _ = principal_components(training, Wanted(ranks[-1]))
        vectors *= scale[:, None]
        vectors /= np.sqrt(spectrum[: vectors.shape[1]])
        for block in _rows(source, held):
            block -= shift
            block *= scale
            scores = block @ vectors
            for row, (start, stop) in enumerate(pairwise([0, *ranks])):
                block -= scores[:, start:stop] @ vectors[:, start:stop].T
                squares[row] += np.einsum("ij,ij->j", block, block)
    return squares / (count * scale**2)


def _rows(source: Snapshots, rows: slice) -> Iterator[np.ndarray]:
    return (block for _, block in source.anomalies(axis=0, rows=rows))


def _within(rows: slice, part: slice) -> slice:
    return slice(max(rows.start - part.start, 0), max(rows.stop - part.start, 0))


def _rounding(sample: Sample, total: float) -> float:
    """The squared singular value that rounding in the data and its mean can produce."""
    mean = sample.source.mean if sample.scale is None else sample.source.mean * sample.scale
    return (EPS * max(sample.count, 32)) ** 2 * (total + sample.count * squared_norm(mean))


def _exact(sample: Sample) -> tuple[np.ndarray, np.ndarray, float]:
    """The squared singular values, their vectors on the shorter side, and the sum of squares."""
    wide = np.hstack([tile.copy() for tile in sample.tiles()])
    vectors, values, _ = np.linalg.svd(qr_root(wide))
    return values**2, vectors, squared_norm(wide)


def _by_levels(sample: Sample, wanted: Wanted) -> tuple[np.ndarray, np.ndarray, float]:
    """As `_exact`. Where the spectrum falls steeply, each level works on what the last has left."""
    side = min(sample.source.shape)
    found, squares, total, levels = np.zeros((side, 0)), np.zeros(0), 0.0, 0
    while wanted.among(squares, total) is None and len(squares) < min(side, sample.count - 1):
        level = _Level(sample, found)
        values, vectors = level.leading(wanted, squares, total)
        total = total or level.total
        if values[0] <= _rounding(sample, total):
            break
        resolved = values > _RESOLVED * values[0]
        squares = np.concatenate([squares, values[resolved]])
        found, levels = np.hstack([found, vectors[:, resolved]]), levels + 1
    if levels > 1:
        found = np.linalg.qr(found)[0]
        root = running_root((tile.T @ found for tile in sample.tiles()), found.shape[1])
        mix, values, _ = np.linalg.svd(root)
        found, squares = found @ mix, values**2
    return squares, found, total


class _Level:
    """The Gram matrix of the data, less the directions that are `found` already."""

    def __init__(self, sample: Sample, found: np.ndarray) -> None:
        self.sample, self.found, self.total = sample, found, 0.0

    def leading(
        self, wanted: Wanted, earlier: np.ndarray, total: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eigenpairs enough to complete the `earlier` ones, if this level can resolve as many."""
        side = len(self.found)
        if side <= _GRAM_SIDE:
            return dense_eigenpairs(self._product(None))[:2]
        passes = _MOST_PASSES_ON_DISK if self.sample.source.on_disk else _MOST_PASSES
        solve = partial(leading_eigenpairs, self._product, side)
        count = 0
        while True:
            count = wanted.next_count(count, side)
            values, vectors, _ = solve(count, _TOLERANCE, passes)
            enough = wanted.among(np.concatenate([earlier, values]), total or self.total)
            if enough or count == side or values[-1] <= _RESOLVED * values[0]:
                return values, vectors

    def _product(self, block: np.ndarray | None) -> np.ndarray:
        """The Gram matrix, or its product with a block, in one pass that also sums the squares."""
        side = len(self.found)
        product, self.total = np.zeros((side, side) if block is None else block.shape), 0.0
        for tile in self.sample.tiles():
            if self.found.size:
                tile -= self.found @ (self.found.T @ tile)
            product += tile @ (tile.T if block is None else tile.T @ block)
            self.total += squared_norm(tile)
        return product
