"""Every way to push an estimate through a model f or an observation h.

The result's covariance is B B', and each function here is one way to make B.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.sigma_points import SigmaRule
from reducedkf.linalg.factor import lower_root
from reducedkf.linalg.frame import Frame, IdentityFrame
from reducedkf.linalg.operators import Operator, blocks_of
from reducedkf.linalg.projected import SubspaceMap

Matrix = np.ndarray | Operator


class Function(Protocol):
    """A model or an observation, as the algebra needs it."""

    def linearise(self, state: Gaussian) -> "Propagated":
        """f at the mean, and its derivative there times the root of the covariance."""

    def around(
        self, x: np.ndarray, vectors: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """f(x), and the columns f(x + v) - f(x) for the columns v of ``vectors @ offsets``."""


class PointFunction(Protocol):
    """A model or an observation, as sigma points need it."""

    def differences(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f at the first of the (k, d) points, and the rows f(point) less that. Spoils them."""


class Product(NamedTuple):
    """``matrix @ basis.vectors``, not yet multiplied out: it may be too large to hold whole."""

    matrix: Matrix
    basis: Frame


Images = np.ndarray | Product


class Propagated(NamedTuple):
    """An estimate after a map: the new `mean`, and the factor ``B = images @ mix``.

    The images are what the map made of some directions, and `mix` combines them. The two stay
    apart because constant images need their O(d r^2) work only once.
    """

    source: Gaussian
    mean: np.ndarray
    images: Images
    # None when the images are those of the source's basis: then its root combines them.
    own_mix: np.ndarray | None = None
    # A root, in coordinates, of the part of the source that passes the map by.
    carried: np.ndarray | None = None
    # How much wider B and `carried` are than the map itself made them.
    inflation: float = 1.0

    @property
    def mix(self) -> np.ndarray:
        return self.source.root if self.own_mix is None else self.own_mix

    def scaled(self, factor: float) -> "Propagated":
        """The same mean, with B times `factor`."""
        return self._replace(own_mix=factor * self.mix)

    def inflated(self, factor: float) -> "Propagated":
        """The same mean with a wider spread, which stands for errors that the map does not show."""
        if factor == 1:
            return self
        carried = None if self.carried is None else factor * self.carried
        return Propagated(self.source, self.mean, self.images, factor * self.mix, carried, factor)


def by_matrix(F: Matrix, state: Gaussian, control: np.ndarray | None = None) -> Propagated:
    """The mean F x + control, and B = (F V) A."""
    return Propagated(state, affine(F, state.mean, control), Product(F, state.basis))


def by_tangent(f: Function, state: Gaussian) -> Propagated:
    """The mean f(x), and B = (M V) A with f's derivative M at x."""
    return f.linearise(state)


def by_members(
    f: Function, state: Gaussian, members: np.ndarray, carried: np.ndarray | None = None
) -> Propagated:
    """The mean f(x), and B = f(x + V a) - f(x) for each column a of the (r, N) `members`."""
    mean, images = f.around(state.mean, state.axes(), members)
    if images.shape[1] > len(images):  # more members than entries: d columns say as much
        images = lower_root(images)
    return Propagated(state, mean, images, np.eye(images.shape[1]), carried)


def by_sigma_points(f: PointFunction, state: Gaussian, rule: SigmaRule) -> Propagated:
    """The weighted mean of f at the points, and B = [G, E]: its slopes along A, and its bends."""
    first, differences = f.differences(rule.place(state))
    return Propagated(state, first + rule.weights.dot(differences), differences.T, rule.mix)


def affine(F: Matrix, x: np.ndarray, control: np.ndarray | None) -> np.ndarray:
    """F x, plus the control's effect if there is one."""
    return F.dot(x) if control is None else F.dot(x) + control


def whole(images: Images) -> np.ndarray:
    """The images as one array, which must not be written to."""
    if not isinstance(images, Product):
        return images
    matrix, basis = images
    if isinstance(basis, IdentityFrame):
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return matrix.dot(basis.vectors)


def stated_coordinates(images: Images) -> np.ndarray | None:
    """M with F V = V M, if the images are those of an F that was stated as this M."""
    if not isinstance(images, Product) or not isinstance(images.matrix, Operator):
        return None
    F = images.matrix.matrix
    return F.core if type(F) is SubspaceMap and F.frame is images.basis else None


def in_blocks(images: Images) -> Iterable[tuple[slice, np.ndarray]]:
    """The images as (rows, block) pieces, each small enough to stay in the processor's cache."""
    if isinstance(images, Product) and isinstance(images.matrix, Operator):
        return images.matrix.blocks(images.basis.vectors)
    return blocks_of(whole(images))
