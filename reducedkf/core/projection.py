"""Step 4 of the paper's algorithms: from C = B B' + Q to an r x r covariance of the coordinates.

V is the basis (the paper's P_r), and B = images @ mix comes from `propagate`. A projection is
prepared for one basis and one Q, and is then called on each step's B.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reducedkf import compiled
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.propagate import Images, Propagated, in_blocks, stated_coordinates
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import (
    EPS,
    cholesky,
    invert_lower,
    lower_root,
    ridge,
    running_root,
    squared_norm,
)
from reducedkf.linalg.frame import Frame

# The relative error that a Gram matrix may cause before a slower, stabler pass replaces it.
_GRAM_TOLERANCE = 1e-10
# The share of the forecast's variance outside the subspace that still counts as none.
_LEAK_TOLERANCE = 1e-8


@dataclass
class Forecast:
    """The next state, jointly with the estimate that it came from, which the smoother needs.

    For independent standard normal v and w, the next state is ``mean + V (image v + noise w)``.
    The last one had the coordinates A u, with ``u = mean_of_u + spread v``: precision projection
    learns about u from the forecast having stayed in the subspace.
    """

    moved: Propagated
    mean: np.ndarray
    basis: Frame
    image: np.ndarray
    noise: np.ndarray
    spread: np.ndarray | None = None  # None stands for the identity
    mean_of_u: np.ndarray | None = None  # and here for zero
    # Whether precision projection was asked for, and covariance projection had to stand in.
    fell_back: bool = False
    # For the smoother, if B did not follow every column of A: the coordinates of their images.
    response: np.ndarray | None = None
    # noise noise', if the projection keeps it.
    noise_gram: np.ndarray | None = None

    def prior(self) -> Gaussian:
        """The next state alone: join the image of the last root to Q's root, and triangularise."""
        carried = () if self.moved.carried is None else (self.moved.carried,)
        root = lower_root(self.noise, self.image, *carried, first_gram=self.noise_gram)
        return Gaussian(self.mean, self.basis, root)


Projection = Callable[[Propagated], Forecast]


class Split(NamedTuple):
    """Images, split into their coordinates in a basis and the rest, which lies outside it."""

    inside: np.ndarray
    # The Gram matrix of the rest. If `lengths` is None, a root of it, which holds all its digits.
    outside: np.ndarray
    # The lengths of the columns that were subtracted from, which scale the Gram matrix's rounding.
    lengths: np.ndarray | None


Blocks = Iterable[tuple[slice, np.ndarray]]
Splitter = Callable[[Images, Frame, Covariance | None, np.ndarray | None], Iterator[Split]]


def split_images(
    images: Images, basis: Frame, whitening: Covariance | None, extra: np.ndarray | None
) -> Iterator[Split]:
    """Three splits of the images, each more accurate than the last for one more pass over them.

    This is all of a forecast's O(d r^2) work. An `extra` column joins the images, and then all are
    whitened by `whitening`, as the basis already is.
    """
    stated = stated_coordinates(images)
    if stated is not None:
        yield _split_stated(stated, basis, whitening, extra)
        return

    def blocks(removed: np.ndarray | None = None) -> Blocks:
        pieces = in_blocks(images)
        if extra is not None:
            pieces = ((rows, np.column_stack([block, extra[rows]])) for rows, block in pieces)
        if whitening is not None:
            pieces = _whitened(pieces, whitening)
        if removed is not None:
            pieces = ((rows, block - basis.vectors[rows].dot(removed)) for rows, block in pieces)
        return pieces

    first = _split_by_gram(blocks(), basis)
    yield first
    # With the inside taken off beforehand, next to nothing cancels.
    second = _split_by_gram(blocks(first.inside), basis)
    inside = first.inside + second.inside
    yield second._replace(inside=inside)
    yield Split(inside, running_root((rest for _, rest in blocks(inside)), inside.shape[1]), None)


class PrecisionProjection:
    """The paper's: Psi^f = (V' C^-1 V)^-1, by a stable form of its matrix inversion formula.

    Whiten by Q, and split B into B1, its coordinates in V, and B2, the rest. Then

        Psi^f = (V' Q^-1 V)^-1 + B1 (I + B2' B2)^-1 B1'.

    Unlike the formula as printed, this subtracts nothing, so a small Q costs no digits.
    A `centre` confines the mean too, to that point plus the subspace.
    """

    def __init__(
        self, basis: Frame, Q: Covariance, centre: np.ndarray | None, split: Splitter = split_images
    ) -> None:
        self._basis, self._centre, self._split = basis, centre, split
        uniform = Q.uniform if isinstance(Q, DiagonalCovariance) else None
        # Whitening by a multiple of the identity is a factor that can wait for the r x r work.
        self._deviation = math.sqrt(uniform or 1.0)
        self._whitening = None if uniform else Q
        # The frame in which images are split.
        self.white = basis if uniform else Frame(Q.whiten(basis.vectors))
        # A root of Q's share of Psi^f.
        self.noise = self._in_basis(self._deviation * self.white.whitener.T)
        self._noise_gram = self.noise.dot(self.noise.T)

    def __call__(self, moved: Propagated) -> Forecast:
        mix, centre = moved.mix, self._centre
        # The way to the centre goes through as one more column. Its part outside tells of u.
        offset = None if centre is None else centre - moved.mean
        inside, whitener, image, mean_of_u = self._condition(moved.images, mix, offset)
        mean = moved.mean
        if centre is not None and mean_of_u is not None:
            shift = inside[:, :-1].dot(mix.dot(mean_of_u)) - inside[:, -1]
            mean = centre + self._basis.expand(self._in_basis(shift))
        joint = self._in_basis(image), self.noise, whitener.T, mean_of_u
        return Forecast(moved, mean, self._basis, *joint, noise_gram=self._noise_gram)

    def prior_root(self, split: Split, mix: np.ndarray) -> np.ndarray | None:
        """The root of the forecast's `prior()`, if this first split of the images is enough."""
        inside, outside, lengths = split
        if lengths is None:
            return None
        found = _condition_by_gram(inside, outside, lengths, mix, self._deviation)
        if found is None:
            return None
        return lower_root(self.noise, self._in_basis(found[1]), first_gram=self._noise_gram)

    def split_exactly(self, images: Images, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the images and (d, k) `extra` columns: B1, and a square matrix as good as B2."""
        *_, (inside, root, _) = self._split(images, self.white, self._whitening, extra)
        return self._in_basis(inside), root.T / self._deviation

    def _condition(
        self, images: Images, mix: np.ndarray, offset: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """The images' coordinates; W with W'W = (I + B2'B2)^-1; B1 W'; and the mean of u.

        B2'B2 comes from the first split that an error bound shows to be safe.
        """
        count, deviation = len(mix), self._deviation
        for inside, outside, lengths in self._split(images, self.white, self._whitening, offset):
            if lengths is None:
                break
            found = _condition_by_gram(inside, outside, lengths, mix, deviation)
            if found is None:
                continue
            whitener, image = found
            if offset is None:
                return inside, whitener, image, None
            overlap = outside[:count, count].dot(mix / deviation) / deviation
            return inside, whitener, image, whitener.dot(overlap).dot(whitener)
        target = outside[count:].sum(axis=0) / deviation
        mean_of_u, whitener = ridge(outside[:count].T.dot(mix / deviation), target)
        image = inside[:, :count].dot(mix).dot(whitener.T)
        return inside, whitener, image, None if offset is None else mean_of_u

    def _in_basis(self, white_coordinates: np.ndarray) -> np.ndarray:
        if self._whitening is None:
            return white_coordinates
        return self.white.in_given_block(white_coordinates)


class CovarianceProjection:
    """Psi^f = V^+ C V^+', which drops what leaves the subspace. At r = d it loses nothing."""

    def __init__(
        self, basis: Frame, Q: Covariance, centre: np.ndarray | None, split: Splitter = split_images
    ) -> None:
        self._basis, self._centre, self._split = basis, centre, split
        self.white, self.noise = basis, Q.project(basis)

    def __call__(self, moved: Propagated) -> Forecast:
        return self._from_split(moved, next(self._split(moved.images, self._basis, None, None)))

    def prior_root(self, split: Split, mix: np.ndarray) -> np.ndarray | None:
        """The root of the forecast's `prior()`, from the first split of the images."""
        return lower_root(self.noise, split.inside.dot(mix))

    def _from_split(self, moved: Propagated, split: Split) -> Forecast:
        mean = moved.mean if self._centre is None else self._basis.nearest(moved.mean, self._centre)
        return Forecast(moved, mean, self._basis, split.inside.dot(moved.mix), self.noise)


class ConfinedProjection(CovarianceProjection):
    """Precision projection for a singular Q, which is defined only if C lies inside the subspace.

    Then it equals covariance projection. If C does not, the forecast says that it `fell_back`.
    """

    def __init__(
        self, basis: Frame, Q: Covariance, centre: np.ndarray | None, split: Splitter = split_images
    ) -> None:
        super().__init__(basis, Q, centre, split)
        self._noise_inside = squared_norm(basis.root.T.dot(self.noise))
        self._noise_outside = Q.trace() - self._noise_inside

    def prior_root(self, split: Split, mix: np.ndarray) -> None:
        """None, since only a whole forecast says whether it fell back."""

    @property
    def noise_leaks(self) -> bool:
        """Whether Q alone has enough outside the subspace to make a forecast fall back."""
        return self._noise_outside > _LEAK_TOLERANCE * self._noise_inside

    def _from_split(self, moved: Propagated, split: Split) -> Forecast:
        forecast, mix = super()._from_split(moved, split), moved.mix
        inside = self._noise_inside + squared_norm(self._basis.root.T.dot(forecast.image))
        outside = self._noise_outside + float(np.sum(mix * split.outside.dot(mix)))
        forecast.fell_back = outside > _LEAK_TOLERANCE * (inside + outside)
        return forecast


OntoSubspace = PrecisionProjection | CovarianceProjection


def projection_for(
    kind: str, basis: Frame, Q: Covariance, centre: np.ndarray | None, split: Splitter
) -> OntoSubspace:
    """The "precision" or the "covariance" projection, prepared for Q."""
    # With nothing outside the subspace, the two are the same.
    if kind == "covariance" or basis.complete:
        return CovarianceProjection(basis, Q, centre, split)
    return (ConfinedProjection if Q.singular else PrecisionProjection)(basis, Q, centre, split)


def _condition_by_gram(
    inside: np.ndarray, outside: np.ndarray, lengths: np.ndarray, mix: np.ndarray, deviation: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """W and B1 W' from a `Split`, or None if the rounding in its Gram matrix would show in them."""
    limit, kernels = _GRAM_TOLERANCE / EPS, compiled.kernels
    if kernels and (found := kernels.condition(inside, outside, lengths, mix, deviation, limit)):
        return found
    count, white_mix = len(mix), mix / deviation
    normal = white_mix.T.dot(outside[:count, :count]).dot(white_mix)
    normal.ravel()[:: len(normal) + 1] += 1.0
    root = cholesky(normal)
    if root is None:
        return None
    whitener = invert_lower(root)
    narrowed = mix.dot(whitener.T)
    if not squared_norm(lengths[:count] / deviation * narrowed) < limit:
        return None
    return whitener, inside[:, :count].dot(narrowed)


def _whitened(blocks: Blocks, Q: Covariance) -> Blocks:
    if isinstance(Q, DiagonalCovariance):
        return ((rows, Q.subset(rows).whiten(block)) for rows, block in blocks)
    return [(slice(None), Q.whiten(np.concatenate([block for _, block in blocks])))]


def _split_stated(
    inside: np.ndarray, basis: Frame, whitening: Covariance | None, extra: np.ndarray | None
) -> Split:
    """The exact split of images that lie in the subspace, with the coordinates `inside`.

    What an `extra` column has outside it overlaps with no image, so it can be left out.
    """
    if whitening is not None:
        inside = basis.change.dot(inside)
    if extra is not None:
        columns = extra.reshape(len(extra), -1)
        white = columns if whitening is None else whitening.whiten(columns)
        inside = np.column_stack([inside, basis.coordinates(white)])
    count = inside.shape[1]
    return Split(inside, np.zeros((count, count)), None)


def _split_by_gram(blocks: Blocks, basis: Frame) -> Split:
    """The split of G that follows from V'G and G'G, which take one pass."""
    cross = gram = np.zeros(())
    for rows, block in blocks:
        # Unlike `dot`, `@` takes a strided block without copying it. With the block first, it
        # is as quick in either memory order.
        cross, gram = cross + (block.T @ basis.vectors[rows]).T, gram + block.T @ block
    along = basis.whitener.dot(cross)
    lengths = np.sqrt(gram.diagonal())[:, None]
    return Split(basis.whitener.T.dot(along), gram - along.T.dot(along), lengths)
