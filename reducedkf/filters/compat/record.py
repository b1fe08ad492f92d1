"""The record of the latest update: z, y, K, S, SI and the likelihood, each made on first use.

Shapes stay the same when sensors drop out: z has NaN there, and y, K, S and SI have zeros.
"""

import math
import sys
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
from scipy import sparse

from reducedkf import compiled
from reducedkf.core.innovation import (
    ExplicitInnovation,
    Innovation,
    MarginalInnovation,
    WhitenedInnovation,
)
from reducedkf.core.moving import MovingBasis
from reducedkf.filters.engines import Engine
from reducedkf.filters.snapshot import Attributes, Part, Plain
from reducedkf.linalg.checks import finite_matrix, real_array
from reducedkf.linalg.factor import invert_lower
from reducedkf.linalg.frame import FULL_SPACE, Frame
from reducedkf.linalg.projected import SubspaceColumns
from reducedkf.linalg.structured import StructuredMatrix

# filterpy's stand-in for the logarithm of a likelihood of zero.
LOG_OF_NOTHING = math.log(sys.float_info.min)
# With more sensors than this, a checkpoint leaves S and SI out.
_FEW_SENSORS = 300


class UpdateRecord(Part):
    """One update. Changes make a new record, so that a failed call can keep the old one."""

    # Whether the innovation is this update's own, and not handed down from an earlier record.
    fresh = True
    # Whether y or S were set from outside, so that the innovation no longer scores them.
    rescore = False
    # The sensors that the gate left out. They are not among those `present`.
    gated: tuple[int, ...] = ()
    # For a skipped step, the number of sensors.
    unread = 0

    def __init__(
        self,
        basis: Frame,
        z: Any,
        present: np.ndarray | None,
        innovation: Any,
        gated: tuple[int, ...] = (),
    ) -> None:
        self.basis, self.z, self.present, self.innovation = basis, z, present, innovation
        self.size, self.gated = len(z), gated

    @classmethod
    def blank(cls, engine: Engine, dim_x: int, size: int) -> "UpdateRecord":
        """The record of a filter that has not been updated."""
        S, SI = (engine.display.default((size, size), 0.0) for _ in range(2))
        gain = np.zeros((engine.rank(dim_x), size))
        if isinstance(engine.basis, MovingBasis):  # with a sensor in each cell it is as large as L
            gain = np.broadcast_to(0.0, gain.shape)
        record = cls(engine.basis, np.empty(size), None, None).skipped(size)
        return record.replace(gain=gain, S=S, SI=SI, score=(LOG_OF_NOTHING, 0.0))

    def replace(self, *forgotten: str, **fields: Any) -> "UpdateRecord":
        """A copy with `fields` set, and the `forgotten` ones to be worked out again."""
        record = object.__new__(type(self))
        record.__dict__ = attributes = {**self.__dict__, "fresh": False, **fields}
        for name in forgotten:
            attributes.pop(name, None)
        return record

    def skipped(self, size: int) -> "UpdateRecord":
        """The record of a step without readings. K, S and SI stay, as in filterpy."""
        known = self.__dict__
        if self.unread == size and "score" in known and "z" not in known and "y" not in known:
            return self  # a long gap needs only one
        return self.replace("z", "y", unread=size, score=(0.0, 0.0), gated=())

    def assigned(self, name: str, value: object) -> "UpdateRecord":
        """The record after the user has set one of its attributes."""
        if name in ("y", "S"):
            return self.replace("score", rescore=True, **{name: value})
        return self.replace(**{name: value})

    def merged(self, part: "UpdateRecord", start: int, size: int) -> "UpdateRecord":
        """The record after sensors `start` onwards, of `size`, have reported `part`."""
        whole = {"z": np.full(size, np.nan), "y": np.zeros(size)}
        whole["gain"] = np.zeros((len(part.gain), size))
        for name, array in whole.items():
            earlier = np.asarray(getattr(self, name), dtype=float)
            # A gain means nothing in the coordinates of a basis that has moved since.
            if earlier.size == array.size and (name != "gain" or not self._is_stale(part.basis)):
                array[...] = earlier.reshape(array.shape)
            array[..., start : start + part.size] = getattr(part, name)
        others = [k for k in self.gated if not start <= k < start + part.size and k < size]
        gated = (*others, *(start + k for k in part.gated))
        return self.replace("K", basis=part.basis, score=part.score, gated=gated, **whole)

    @cached_property
    def z(self) -> np.ndarray:
        """That of a skipped step. Any other record has its own."""
        return np.full(self.unread, None)

    @cached_property
    def y(self) -> np.ndarray:
        if self.unread:
            return np.zeros(self.unread)
        return _scatter(self.innovation.y.copy(), self.present, self.size)

    @cached_property
    def gain(self) -> np.ndarray:
        """K in coordinates."""
        return _scatter(self.innovation.gain().T, self.present, self.size).T

    @cached_property
    def K(self) -> Any:
        if isinstance(self.innovation, MarginalInnovation):  # each patch had a gain of its own
            return None
        if self.basis.complete:
            return self.basis.expand(self.gain)
        return SubspaceColumns(self.basis, self.gain)

    @cached_property
    def S(self) -> Any:
        return self._square(inverse=False)

    @cached_property
    def SI(self) -> Any:
        return self._square(inverse=True)

    @cached_property
    def score(self) -> tuple[float, float]:
        """The log-likelihood and the Mahalanobis distance."""
        innovation = self.innovation
        if self.rescore:
            y = real_array(self.y, "y").ravel()
            S = np.atleast_2d(real_array(self.S, "S"))
            if S.shape != (len(y), len(y)):
                return math.nan, math.nan
            z = np.array(self.z, dtype=float).ravel()
            z[list(self.gated)] = np.nan
            seen = ~np.isnan(z) if len(z) == len(y) and not np.isnan(z).all() else slice(None)
            innovation = ExplicitInnovation(y[seen], S[seen][:, seen], S, S)
        return innovation.log_likelihood(), math.sqrt(innovation.squared_distance())

    def to_plain(self) -> Plain:
        plain: Plain = {name: np.asarray(getattr(self, name), dtype=float).ravel() for name in "zy"}
        K = vars(self).get("K")  # perhaps assigned
        if K is None and isinstance(self.basis, MovingBasis) and self.K is None:
            plain["local"] = True
        elif K is None or isinstance(K, SubspaceColumns):
            plain["gain"] = self.gain if K is None else K.coordinates
            if isinstance(self.basis, MovingBasis):
                plain["gain_basis"] = self.basis.vectors
        else:
            plain["K"] = real_array(K.toarray() if sparse.issparse(K) else K, "K")
        if self.size <= _FEW_SENSORS:
            plain |= {name: real_array(getattr(self, name), name) for name in ("S", "SI")}
        return plain | {"score": self.score} | ({"gated": self.gated} if self.gated else {})

    def from_plain(self, plain: Plain, attributes: Attributes) -> "UpdateRecord":
        z, y = real_array(plain["z"], "z"), real_array(plain["y"], "y")
        blank = UpdateRecord.blank(attributes["_engine"], attributes["dim_x"], len(z))
        log_likelihood, distance = map(float, plain["score"])
        fields: Attributes = {"z": np.full(len(z), None) if np.isnan(z).all() else z, "y": y}
        fields |= {
            name: real_array(plain[name], name) for name in ("K", "S", "SI") if name in plain
        }
        if "gain_basis" in plain:
            shape = blank.basis.vectors.shape
            fields["basis"] = MovingBasis(finite_matrix(plain["gain_basis"], "gain_basis", *shape))
        if "local" in plain:
            fields["K"] = None
        elif "K" not in plain:
            fields["gain"] = finite_matrix(plain["gain"], "gain", len(blank.gain), None)
        gated = tuple(np.arange(len(z))[plain.get("gated", [])].tolist())
        return blank.replace(score=(log_likelihood, distance), gated=gated, **fields)

    def _is_stale(self, basis: Frame) -> bool:
        return isinstance(basis, MovingBasis) and basis is not self.basis

    def _square(self, inverse: bool) -> Any:
        matrix = InnovationMatrix(self.innovation, self.present, self.size, inverse)
        return matrix.apply(np.eye(self.size)) if self.basis.complete else matrix


class CompiledRecord(UpdateRecord):
    """The record of a compiled update, which leaves even its innovation for later."""

    basis = FULL_SPACE

    def __init__(self, z: np.ndarray, dim_x: int, packed: bytes) -> None:
        self.z, self.size, self._packed = z, len(z), (packed, dim_x, len(z))

    @cached_property
    def _unpacked(self) -> tuple[np.ndarray | None, Innovation]:
        present, y, S, root, cross = compiled.kernels.unpack(*self._packed)
        return present, WhitenedInnovation(y, S, invert_lower(root), cross)

    present = property(lambda self: self._unpacked[0])  # type: ignore[assignment]
    innovation = property(lambda self: self._unpacked[1])

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # As an ordinary record, it loads without the kernels too.
        record = UpdateRecord(self.basis, self.z, self.present, self.innovation)
        vars(record).update({name: value for name, value in vars(self).items() if name[0] != "_"})
        return record.__reduce_ex__(protocol)


class InnovationMatrix(StructuredMatrix):
    """An innovation's covariance S, or its `inverse`, with zeros for the missing sensors."""

    def __init__(
        self, innovation: Innovation, present: np.ndarray | None, size: int, inverse: bool
    ) -> None:
        self.innovation, self.present, self.inverse = innovation, present, inverse
        self.shape = (size, size)

    def apply(self, block: np.ndarray) -> np.ndarray:
        product = self.innovation.precision_dot if self.inverse else self.innovation.covariance_dot
        rows = block if self.present is None else block[self.present]
        return _scatter(product(rows), self.present, len(self))

    def diagonal(self) -> np.ndarray:
        if self.inverse:
            return super().diagonal()
        return _scatter(self.innovation.variances(), self.present, len(self))


def _scatter(rows: np.ndarray, present: np.ndarray | None, size: int) -> np.ndarray:
    if present is None:
        return rows
    padded = np.zeros((size, *rows.shape[1:]))
    padded[present] = rows
    return padded
