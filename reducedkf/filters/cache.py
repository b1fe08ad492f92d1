"""The one place that decides whether F, H, Q or R has changed, and keeps the work done on them.

No result depends on what a cache holds, so pickles and checkpoints leave the caches out.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from reducedkf import compiled
from reducedkf.core.analysis import Readings, Sensors
from reducedkf.core.dense import DenseNoise, NoProjection
from reducedkf.core.ensemble import sign_reference
from reducedkf.core.patches import Patches, cover, tree_of
from reducedkf.core.projection import OntoSubspace, Split, projection_for, split_images
from reducedkf.core.propagate import Images, Matrix, Product, stated_coordinates, whole
from reducedkf.core.reach import Ladder, Sample, ladder_for, sample_for
from reducedkf.core.taper import GaspariCohn, places_of_taper
from reducedkf.filters.compat.editable import EditableMatrix
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.fingerprint import (
    LARGE,
    Same,
    covariance_fingerprint,
    fingerprint,
    random_weights,
    still_holds,
)
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.leading import leading_factor
from reducedkf.linalg.operators import as_operator

T = TypeVar("T")
_UNLABELLED = float, int, np.float64, np.ndarray, EditableMatrix


class Memo(Generic[T]):
    """The latest result of a computation."""

    key: Any = None
    latest: T | None = None

    def get(self, key: object, build: Callable[..., T], *args: object) -> T:
        """``build(*args)``, or the stored result if that was built for an equal `key`."""
        if self.latest is None or key != self.key:
            self.key = self.latest = None  # frees the old result before the new one is built
            self.latest = build(*args)
            self.key = key
        return self.latest


class Checked(Generic[T]):
    """A `Memo` of ``check(matrix, size, name)``, with a short cut for a small, unchanged array."""

    def __init__(self, check: Callable[[Any, int, str], T], key: Callable[[Any], object]) -> None:
        self._check, self._key, self._memo = check, key, Memo[T]()
        self._latest: tuple[Any, int, bytes, Any] = None, -1, b"", None

    def get(self, matrix: Any, size: int, name: str) -> T:
        """The result for `matrix` as it is now."""
        array, its_size, its_bytes, result = self._latest
        if matrix is array and size == its_size and still_holds(matrix, its_bytes):
            return result
        result = self._memo.get((self._key(matrix), size), self._check, matrix, size, name)
        if type(matrix) is np.ndarray and matrix.size < LARGE and not matrix.dtype.hasobject:
            self._latest = matrix, size, matrix.tobytes(), result
        return result

    def would_give(self, result: T, matrix: object, size: int) -> bool:
        """Whether `get` has this result at hand for `matrix`."""
        return self._memo.latest is result and self._memo.key == (self._key(matrix), size)


class Cache:
    """What all filters keep: the checked R, and the work on H V and R together."""

    def __init__(self) -> None:
        self.R = Checked(as_covariance, covariance_fingerprint)
        self._sensors = Memo[Sensors]()

    def sensors(self, images: Images, readings: Readings) -> Sensors:
        """`Sensors.of`, done again only when H, R or the gaps change."""
        HV = self.multiplied(images)
        gaps = readings.present is None or fingerprint(readings.present)
        return self._sensors.get((Same(HV), Same(readings.noise), gaps), Sensors.of, HV, readings)

    def multiplied(self, images: Images) -> np.ndarray:
        """The images under H, as one array."""
        return whole(images)


class DenseCache(Cache):
    """With no subspace: checked copies of the matrices."""

    def __init__(self) -> None:
        super().__init__()
        self.F, self.H = Checked(_transition, fingerprint), Checked(_observation, fingerprint)
        self.Q = Checked(_no_projection, covariance_fingerprint)
        self._noise: DenseNoise | None = None

    def dense_noise(self, R: Covariance) -> DenseNoise:
        """A checked R, in the form that the dense update takes."""
        if self._noise is None or self._noise.R is not R:
            self._noise = DenseNoise(R)
        return self._noise


class ReducedCache(Cache):
    """With a subspace: all the work on d x r arrays, while F, H and Q stay the same."""

    def __init__(self, basis: Frame) -> None:
        super().__init__()
        self._basis = basis
        self._projection, self._splits = Memo[OntoSubspace](), Memo[list[Split]]()
        self._HV = Memo[np.ndarray]()

    def projection(self, kind: str, Q: object, centre: np.ndarray | None) -> OntoSubspace:
        """`projection_for` the user's Q."""
        key = kind, covariance_fingerprint(Q)
        return self._projection.get(key, self._prepare_projection, kind, Q, centre)

    def _prepare_projection(self, kind: str, Q: object, centre: np.ndarray | None) -> OntoSubspace:
        covariance = as_covariance(Q, len(self._basis.vectors), "Q")
        return projection_for(kind, self._basis, covariance, centre, self.split)

    @cached_property
    def sign_reference(self) -> np.ndarray:
        """A fixed direction in coordinates that depends on the span alone."""
        return sign_reference(self._basis)

    def split(
        self, images: Images, basis: Frame, whitening: Covariance | None, extra: np.ndarray | None
    ) -> Iterator[Split]:
        """`split_images`, which for a constant F starts with the splits that it has made before."""
        is_new = extra is not None or stated_coordinates(images) is not None
        if is_new or not isinstance(images, Product):
            return split_images(images, basis, whitening, extra)
        known = self._splits.get((self._action(images), basis), list)
        return chain(known, _further_splits(known, images, basis, whitening))

    def multiplied(self, images: Images) -> np.ndarray:
        if not isinstance(images, Product):
            return images
        return self._HV.get(self._action(images), whole, images)

    def known_forecast(
        self, F: object, Q: object, x: np.ndarray
    ) -> tuple[np.ndarray, OntoSubspace, Split] | None:
        """F x, the projection and the first split of F V, if a CSR F and Q are unchanged."""
        projection, splits = self._projection.latest, self._splits.latest
        if not (projection and splits):
            return None
        action, frame = self._splits.key
        if frame is not projection.white or covariance_fingerprint(Q) != self._projection.key[1]:
            return None
        mean = self._product_if_unchanged(F, x, action)
        return None if mean is None else (mean, projection, splits[0])

    def known_sensors(
        self, H: object, R: object, x: np.ndarray
    ) -> tuple[np.ndarray, Sensors] | None:
        """H x and all the sensors, if a CSR H and an R without labels are as they last were."""
        sensors = self._sensors.latest
        if not (sensors and sensors.images is self._HV.latest and type(R) in _UNLABELLED):
            return None
        predicted = self._product_if_unchanged(H, x, self._HV.key)
        if predicted is None or not self.R.would_give(sensors.R, R, len(predicted)):
            return None
        return predicted, sensors

    def _product_if_unchanged(
        self, csr: object, x: np.ndarray, action: object
    ) -> np.ndarray | None:
        if type(action) is not bytes:
            return None
        return compiled.kernels.guarded_csr_product(csr, x, self.random_member, action)

    def _action(self, product: Product) -> "bytes | _Entries":
        """A key for what a matrix does on the subspace: its product with one random member.

        An edit that leaves this product as it was, bit for bit, is below rounding for the whole
        subspace. So one product guards a result that took r, for any kind of matrix.
        """
        image = product.matrix.dot(self.random_member)
        return image.tobytes() if len(image) < LARGE else _Entries(image)

    @cached_property
    def random_member(self) -> np.ndarray:
        """A fixed vector in the subspace, to which each of the basis's adds about as much."""
        lengths = np.linalg.norm(self._basis.root, axis=1)
        return self._basis.expand(random_weights(len(lengths)) / lengths)


class MovingCache(Cache):
    """With a moving subspace: the work on Q, and the patches. It is a `probing.Domain`."""

    def __init__(self, places: np.ndarray, rank: int, reach: float | None) -> None:
        super().__init__()
        self._places, self._rank, self.reach = places, rank, reach
        self.Q = Checked(as_covariance, covariance_fingerprint)
        self._leading, self._ladder = Memo[np.ndarray](), Memo[Ladder]()
        self._patches, self._regions = Memo[Patches](), Memo[Patches]()

    def leading(self, Q: Covariance) -> np.ndarray:
        """The `leading_factor` of a checked Q."""
        return self._leading.get(Same(Q), leading_factor, Q, self._rank)

    def patches(self, reach: float) -> Patches:
        """Those of the regression, which read the entries."""
        return self._patches.get(reach, cover, self._places, self._places, reach, self._rank)

    def ladder(self) -> Ladder:
        """The reaches to choose from."""
        return self._ladder.get(None, ladder_for, self._places)

    def sample(self, reach: float) -> Sample:
        """Where to cross-validate a given reach. That is done once, so it is not kept."""
        return sample_for(self._places, reach, tree_of(self._places))

    def regions(self, taper: GaspariCohn, count: int) -> Patches:
        """The patches of the local analysis, which read `count` sensors."""
        places = places_of_taper(taper, len(self._places), count)
        key = Same(taper), taper.cutoff
        return self._regions.get(key, cover, *places, taper.cutoff, self._rank)


class _Entries:
    """An array as a key, compared in place."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Entries) or self.array.shape != other.array.shape:
            return False
        return not np.count_nonzero(self.array != other.array)


def _further_splits(
    known: list[Split], images: Images, basis: Frame, whitening: Covariance | None
) -> Iterator[Split]:
    """The splits after those `known`, which each one joins."""
    for split in islice(split_images(images, basis, whitening, None), len(known), None):
        known.append(split)
        yield split


def _transition(F: Any, size: int, name: str) -> Matrix:
    operator = as_operator(F, size, size, name)
    if isinstance(operator.matrix, np.ndarray):
        return operator.toarray()
    # A copy, since the memo may outlive this matrix's present entries.
    return as_operator(F.copy(), size, size, name) if sparse.issparse(F) else operator


def _observation(H: object, size: int, name: str) -> np.ndarray:
    return as_operator(H, None, size, name).toarray()


def _no_projection(Q: object, size: int, name: str) -> NoProjection:
    return NoProjection(as_covariance(Q, size, name))
