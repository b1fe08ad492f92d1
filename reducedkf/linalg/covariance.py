"""One interface for every form of P, Q and R, with its diagonal, dense and sparse forms."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from reducedkf.linalg.checks import read_only, require_finite
from reducedkf.linalg.definite import checked_cholesky, checked_sparse_cholesky, symmetric
from reducedkf.linalg.factor import (
    SMALL,
    invert_lower,
    log_determinant,
    lower_root,
    psd_root,
    row_blocks,
    running_root,
)
from reducedkf.linalg.frame import Frame, Shared
from reducedkf.linalg.limit import require_room
from reducedkf.linalg.structured import StructuredMatrix
from reducedkf.pickles import Lean


class LowRankParts(NamedTuple):
    """The covariance ``multiplier * (factor @ factor.T + diag(diagonal))``."""

    factor: np.ndarray
    diagonal: np.ndarray
    multiplier: float = 1.0


class Covariance(Shared, StructuredMatrix, Lean):
    """An immutable, symmetric, positive semi-definite (n, n) matrix C.

    Subclasses set `shape` and give the abstract methods. The others have dense defaults.
    `whiten`, `solve` and `logdet` raise ``numpy.linalg.LinAlgError`` when C is `singular`.
    """

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The variances.

        Returns
        -------
        (n,) array
            A new array, which may be edited.
        """

    @abstractmethod
    def whiten(self, block: np.ndarray) -> np.ndarray:
        """Multiply by a matrix W with W'W = C^-1, to measure vectors in standard deviations.

        Parameters
        ----------
        block : (n, k) array
            One vector a column.

        Returns
        -------
        array with k columns
            ``W @ block``. It may have more than n rows.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw from N(0, C).

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of the random numbers.
        n : int
            The number of draws.

        Returns
        -------
        array with n rows
            One draw a row.
        """

    @abstractmethod
    def logdet(self) -> float:
        """The natural logarithm of the determinant.

        Returns
        -------
        float
            log det C.
        """

    @property
    def singular(self) -> bool:
        """Whether C has no inverse, to working precision."""
        return False

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of C.

        Parameters
        ----------
        block : (n, k) array
            One vector a column.

        Returns
        -------
        (n, k) array
            ``C^-1 @ block``.
        """
        require_room(self.shape, "The inverse of a covariance", "Use .whiten().")
        return self.whiten(np.eye(len(self))).T.dot(self.whiten(block))

    @cached_property
    def root(self) -> np.ndarray:
        """A dense square root A of the covariance C, with A A' = C."""
        return read_only(psd_root(self.toarray()))

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of the inner products with some vectors, as a root.

        Parameters
        ----------
        vectors : (n, r) array
            V, with one vector a column.

        Returns
        -------
        (r, r) array
            A root A with A A' = V'C V.
        """
        return psd_root(vectors.T.dot(self.apply(vectors)))

    def project(self, frame: Frame) -> np.ndarray:
        """Project C orthogonally onto a subspace.

        Parameters
        ----------
        frame : Frame
            The r vectors that span the subspace.

        Returns
        -------
        (r, r) array
            A root of the projected covariance, in the frame's coordinates.
        """
        return frame.solve_gram(self.restrict(frame.vectors))

    def subset(self, indices: np.ndarray) -> Covariance:
        """The covariance of some of the entries.

        Parameters
        ----------
        indices : (m,) array of int
            The entries to keep.

        Returns
        -------
        Covariance
            Those rows and columns of C, of shape (m, m).
        """
        require_room((len(indices),) * 2, "A part of a covariance", "Use a diagonal or sparse one.")
        return DenseCovariance(self.entries(indices, indices))

    def scaled(self, factor: float) -> Covariance:
        """Multiply by a number, as ``factor * C`` does, without building a dense matrix.

        Parameters
        ----------
        factor : float
            Finite, and zero or more.

        Returns
        -------
        Covariance
            The product. C itself does not change.
        """
        if scale_factor(factor) == 0:
            return DiagonalCovariance(0.0, len(self))
        return ScaledCovariance(self, factor)

    @property
    def T(self) -> Covariance:
        """The transpose, which is C itself."""
        return self

    # Immutable, so augmented assignment binds a new object, as it does for a float.
    def __imul__(self, other: Any) -> Any:
        return self * other

    def __itruediv__(self, other: Any) -> Any:
        return self / other

    def __iadd__(self, other: Any) -> Any:
        return self + other

    def _low_rank_parts(self) -> LowRankParts | None:
        """The parts of C, if it is stored as a few directions plus a diagonal."""
        return None

    def _require_inverse(self) -> None:
        if self.singular:
            raise np.linalg.LinAlgError("This covariance is singular. Add a diagonal to it.")


class DiagonalCovariance(Covariance):
    """Independent entries, with one variance for all (a float) or one each (an array)."""

    def __init__(self, variances: float | np.ndarray, size: int) -> None:
        self.shape = (size, size)
        if isinstance(variances, np.ndarray) and size and (variances == variances[0]).all():
            variances = float(variances[0])
        self.uniform = None if isinstance(variances, np.ndarray) else variances
        self._column = np.broadcast_to(variances, (size,))[:, None]

    @cached_property
    def singular(self) -> bool:
        return not (self._column.all() if self.uniform is None else self.uniform)

    @cached_property
    def _deviations(self) -> Any:
        return np.sqrt(self._column if self.uniform is None else self.uniform)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._column * block

    def diagonal(self) -> np.ndarray:
        return self._column[:, 0].copy()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.where(rows[:, None] == columns, self._column[rows], 0.0)

    def whiten(self, block: np.ndarray) -> np.ndarray:
        self._require_inverse()
        return block / self._deviations

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self.whiten(self.whiten(block))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal((n, len(self))) * np.transpose(self._deviations)

    def logdet(self) -> float:
        self._require_inverse()
        return float(np.log(self._column).sum())

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        blocks = (np.sqrt(self._column[at]) * vectors[at] for at in row_blocks(*vectors.shape))
        return running_root(blocks, vectors.shape[1])

    def project(self, frame: Frame) -> np.ndarray:
        if self.uniform is None:
            return super().project(frame)
        return self._deviations * frame.whitener.T

    def subset(self, indices: np.ndarray | slice) -> DiagonalCovariance:
        variances = self._column[indices, 0]
        return DiagonalCovariance(variances, len(variances))


class DenseCovariance(Covariance):
    """A covariance stored in full. It owns `array`, which it checks."""

    def __init__(self, array: np.ndarray, name: str = "The covariance") -> None:
        self.shape = array.shape
        self.array = symmetric(require_finite(array, name), name)
        self.cholesky = checked_cholesky(self.array, name)

    @property
    def singular(self) -> bool:
        return self.cholesky is None

    @cached_property
    def root(self) -> np.ndarray:
        return read_only(psd_root(self.array) if self.cholesky is None else self.cholesky)

    @cached_property
    def _whitener(self) -> np.ndarray:
        self._require_inverse()
        return invert_lower(self.root)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.array.dot(block)

    def diagonal(self) -> np.ndarray:
        return self.array.diagonal().copy()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.array[rows[:, None], columns]

    def toarray(self) -> np.ndarray:
        return self.array.copy()

    def whiten(self, block: np.ndarray) -> np.ndarray:
        return self._whitener.dot(block)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._whitener.T.dot(self.whiten(block))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal((n, len(self))).dot(self.root.T)

    def logdet(self) -> float:
        self._require_inverse()
        return log_determinant(self.root)

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        # Going through the root keeps more digits, but a large singular matrix has no cheap one.
        if self.singular and len(self) > max(SMALL, 2 * vectors.shape[1]):
            return super().restrict(vectors)
        return lower_root(vectors.T.dot(self.root))


class SparseCovariance(Covariance):
    """A covariance with few nonzero entries. It owns the CSR `matrix`, which it checks."""

    def __init__(self, matrix: Any, name: str = "The covariance") -> None:
        self.shape = matrix.shape
        self._matrix = symmetric(matrix, name)
        self._factor: Any = checked_sparse_cholesky(self._matrix, name)

    @property
    def singular(self) -> bool:
        return self._factor is None

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._matrix @ block

    def diagonal(self) -> np.ndarray:
        return self._matrix.diagonal()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows][:, columns].toarray()

    def whiten(self, block: np.ndarray) -> np.ndarray:
        self._require_inverse()
        return self._factor.whiten(block)

    def solve(self, block: np.ndarray) -> np.ndarray:
        self._require_inverse()
        return self._factor.solve(block)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        root = self.root if self.singular else self._factor.root
        return (root @ rng.standard_normal((len(self), n))).T

    def logdet(self) -> float:
        self._require_inverse()
        return self._factor.logdet()

    def subset(self, indices: np.ndarray) -> Covariance:
        return SparseCovariance(self._matrix[indices][:, indices])


class ScaledCovariance(Covariance):
    """A covariance times a positive number."""

    def __init__(self, base: Covariance, factor: float) -> None:
        self.shape = base.shape
        self._base, self._factor = base, factor

    @property
    def singular(self) -> bool:
        return self._base.singular

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._factor * self._base.apply(block)

    def diagonal(self) -> np.ndarray:
        return self._factor * self._base.diagonal()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._factor * self._base.entries(rows, columns)

    def whiten(self, block: np.ndarray) -> np.ndarray:
        return self._base.whiten(block) / math.sqrt(self._factor)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._base.solve(block) / self._factor

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return math.sqrt(self._factor) * self._base.sample(rng, n)

    def logdet(self) -> float:
        return self._base.logdet() + len(self) * math.log(self._factor)

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        return math.sqrt(self._factor) * self._base.restrict(vectors)

    def subset(self, indices: np.ndarray) -> Covariance:
        return self._base.subset(indices).scaled(self._factor)

    def scaled(self, factor: float) -> Covariance:
        return self._base.scaled(self._factor * scale_factor(factor))

    def _low_rank_parts(self) -> LowRankParts | None:
        parts = self._base._low_rank_parts()
        return parts and parts._replace(multiplier=self._factor * parts.multiplier)


def scale_factor(factor: float) -> float:
    """`factor`, if a covariance can be multiplied by it."""
    if not 0 <= factor < math.inf:
        raise ValueError(f"A covariance's scale must be finite and not negative, got {factor}.")
    return factor
