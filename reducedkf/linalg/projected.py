"""The d x d matrices of a reduced filter, stored as r x r ones."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance, scale_factor
from reducedkf.linalg.factor import lower_root, row_squares, squared_norm, variances_of
from reducedkf.linalg.fingerprint import covariance_fingerprint
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.low_rank import LowRankPlusDiagonal
from reducedkf.linalg.structured import MutableMatrix, StructuredMatrix


class ProjectedCovariance(MutableMatrix):
    """The covariance V A A' V' for a frame's vectors V and an (r, r) root A.

    It is made from that root, or from a `source` to project. A source is watched, so that an edit
    through the caller's own reference still counts.
    """

    def __init__(self, frame: Frame, root: Any = None, source: Any = None) -> None:
        self.frame = frame
        self.shape = (len(frame.vectors),) * 2
        self._root, self._source, self._seen = root, source, None

    @property
    def root(self) -> np.ndarray:
        """A, in the frame's coordinates."""
        if self._source is not None or self._root is None:
            self._follow_source()
        return self._root

    def _follow_source(self) -> None:
        seen = covariance_fingerprint(self._source)
        if seen != self._seen:
            self._take(as_covariance(self._source, len(self), "P"))
            self._seen = seen

    def _take(self, covariance: Covariance) -> None:
        """Become as much of `covariance` as this can hold."""
        self._root = covariance.project(self.frame)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_seen": None}

    def contents(self) -> Covariance:
        return LowRankPlusDiagonal(read_only(self.frame.expand(self.root)))

    def fingerprint(self) -> Any:
        return self.frame, self.root.tobytes()

    def copy(self) -> "ProjectedCovariance":
        return ProjectedCovariance(self.frame, self.root)

    def rescale(self, factor: float) -> None:
        self._root = math.sqrt(scale_factor(factor)) * self.root
        self._source = self._seen = None

    def apply(self, block: np.ndarray) -> np.ndarray:
        root = self.root
        return self.frame.expand(root.dot(root.T.dot(self.frame.vectors.T.dot(block))))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        left = self.factor_rows(rows)
        # The same factor twice gives an exactly symmetric product.
        right = left if np.array_equal(rows, columns) else self.factor_rows(columns)
        return left.dot(right.T)

    def factor_rows(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of a matrix whose product with its transpose is this covariance."""
        return self.frame.vectors[rows].dot(self.root)

    def diagonal(self) -> np.ndarray:
        return read_only(variances_of(self.frame.vectors, self.root))

    def __setitem__(self, key: Any, value: Any) -> None:
        parts = key if isinstance(key, tuple) else (key,)
        if not all(p is ... or (isinstance(p, slice) and p == slice(None)) for p in parts):
            raise TypeError(
                "Entries of a covariance inside a subspace cannot be set one by one. Scale it "
                "(P *= 10), or assign a whole one, which is projected: a number, a vector of "
                "variances, or an edited P.toarray()."
            )
        self._take(as_covariance(value, len(self), "P"))
        self._source = self._seen = None

    def __repr__(self) -> str:
        return f"<ProjectedCovariance of shape {self.shape}, rank {len(self.frame.root)}>"


class CarriedCovariance(ProjectedCovariance):
    """S S' + V A A' V', where the few columns of the `sensitivity` S may leave the frame.

    `root` is that of its projection, and `given_root` is A. A filter notes in `parameters` the
    mean and the root that go with S, so that its smoother can take up the step again.
    """

    parameters: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, frame: Frame, given_root: np.ndarray, sensitivity: np.ndarray) -> None:
        super().__init__(frame, lower_root(frame.coordinates(sensitivity), given_root))
        self.given_root, self.sensitivity = given_root, sensitivity

    def _inside(self) -> ProjectedCovariance:
        return ProjectedCovariance(self.frame, self.given_root)

    def contents(self) -> Covariance:
        factor = np.hstack([self.sensitivity, self.frame.expand(self.given_root)])
        return LowRankPlusDiagonal(read_only(factor))

    def copy(self) -> "CarriedCovariance":
        return copy.copy(self)

    def rescale(self, factor: float) -> None:
        super().rescale(factor)
        self.given_root = math.sqrt(factor) * self.given_root
        self.sensitivity = math.sqrt(factor) * self.sensitivity

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._inside().apply(block) + self.sensitivity.dot(self.sensitivity.T.dot(block))

    def factor_rows(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([self.sensitivity[rows], self._inside().factor_rows(rows)])

    def diagonal(self) -> np.ndarray:
        return read_only(self._inside().diagonal() + row_squares(self.sensitivity))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self.given_root, self.sensitivity = self.root, np.zeros_like(self.sensitivity)


class SubspaceCovariance(LowRankPlusDiagonal):
    """The immutable covariance V A A' V'. A filter on the same frame needs the (r, r) A alone."""

    def __init__(self, frame: Frame, core_root: np.ndarray) -> None:
        self.frame, self.core_root = frame, core_root
        self.shape = (len(frame.vectors),) * 2
        self._diagonal = DiagonalCovariance(0.0, len(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"frame": self.frame, "core_root": self.core_root}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SubspaceCovariance.__init__(self, **state)

    @cached_property
    def factor(self) -> np.ndarray:  # type: ignore[override]
        """V A, of shape (d, r)."""
        return read_only(self.frame.expand(self.core_root))

    @cached_property
    def singular(self) -> bool:
        return not self.frame.complete or self._dense.singular

    def project(self, frame: Frame) -> np.ndarray:
        return self.core_root if frame is self.frame else super().project(frame)

    def trace(self) -> float:
        return squared_norm(self.frame.root.T.dot(self.core_root))

    def scaled(self, factor: float) -> "SubspaceCovariance":
        return SubspaceCovariance(self.frame, math.sqrt(scale_factor(factor)) * self.core_root)


class SubspaceMap(StructuredMatrix):
    """The matrix that acts on a frame's coordinates as the (r, r) `core` does: V core V^+."""

    def __init__(self, frame: Frame, core: np.ndarray) -> None:
        self.frame, self.core = frame, core
        self.shape = (len(frame.vectors),) * 2

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.frame.expand(self.core.dot(self.frame.coordinates(block)))

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        products = self.core.T.dot(self.frame.vectors.T.dot(block))
        return self.frame.expand(self.frame.solve_gram(products))

    def scaled(self, factor: float) -> "SubspaceMap":
        return SubspaceMap(self.frame, factor * self.core)


class SubspaceColumns(StructuredMatrix):
    """The (d, m) matrix V G, whose columns have the (r, m) `coordinates` G in a frame."""

    def __init__(self, frame: Frame, coordinates: np.ndarray) -> None:
        self.frame, self.coordinates = frame, coordinates
        self.shape = (len(frame.vectors), coordinates.shape[1])

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.frame.expand(self.coordinates.dot(block))

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        return self.coordinates.T.dot(self.frame.vectors.T.dot(block))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.frame.vectors[rows].dot(self.coordinates[:, columns])
