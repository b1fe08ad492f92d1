"""The record of the latest update: z, y, K, S, SI and the likelihood, each made on first use.

Shapes stay the same when sensors drop out: z has NaN there, and y, K, S and SI have zeros.
"""

import copy
import math
import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from reducedkf.core.innovation import ExplicitInnovation, Innovation
from reducedkf.filters.spaces import Space
from reducedkf.linalg.checks import real_array
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.projected import SubspaceColumns
from reducedkf.linalg.structured import ImplicitMatrix

# filterpy's stand-in for the logarithm of a likelihood of zero.
LOG_OF_NOTHING = math.log(sys.float_info.min)


class Readings:
    """One update. Changes make a new record, so that a failed call can keep the old one."""

    # Whether y or S were set from outside, so that the innovation no longer scores them.
    rescore = False

    def __init__(self, frame: Frame, z: Any, observed: np.ndarray | None, innovation: Any) -> None:
        self.frame, self.z, self.observed, self.innovation = frame, z, observed, innovation
        self.size = len(z)

    @classmethod
    def blank(cls, space: Space, rank: int, size: int) -> "Readings":
        """The record of a filter that has not been updated."""
        S, SI = space.default((size, size), 0.0), space.default((size, size), 0.0)
        record = cls(space.frame, np.empty(size), None, None).skipped(size)
        return record.replace(gain=np.zeros((rank, size)), S=S, SI=SI, score=(LOG_OF_NOTHING, 0.0))

    def replace(self, *forgotten: str, **fields: Any) -> "Readings":
        """A copy with `fields` set, and the `forgotten` ones to be worked out again."""
        record = copy.copy(self)
        for name in forgotten:
            record.__dict__.pop(name, None)
        record.__dict__.update(fields)
        return record

    def skipped(self, size: int) -> "Readings":
        """The record of a step without readings. K, S and SI stay, as in filterpy."""
        return self.replace(z=np.full(size, None), y=np.zeros(size), score=(0.0, 0.0))

    def assigned(self, name: str, value: Any) -> "Readings":
        """The record after the user has set one of its attributes."""
        if name in ("y", "S"):
            return self.replace("score", rescore=True, **{name: value})
        return self.replace(**{name: value})

    def merged(self, part: "Readings", start: int, size: int) -> "Readings":
        """The record after sensors `start` onwards, of `size`, have reported `part`."""
        whole = {"z": np.full(size, np.nan), "y": np.zeros(size)}
        whole["gain"] = np.zeros((len(part.gain), size))
        for name, array in whole.items():
            earlier = np.asarray(getattr(self, name), dtype=float)
            if earlier.size == array.size:
                array[...] = earlier.reshape(array.shape)
            array[..., start : start + part.size] = getattr(part, name)
        return self.replace("K", score=part.score, **whole)

    @cached_property
    def y(self) -> np.ndarray:
        return _scatter(self.innovation.y.copy(), self.observed, self.size)

    @cached_property
    def gain(self) -> np.ndarray:
        """K in coordinates."""
        return _scatter(self.innovation.gain().T, self.observed, self.size).T

    @cached_property
    def K(self) -> Any:
        if self.frame.complete:
            return self.frame.expand(self.gain)
        return SubspaceColumns(self.frame, self.gain)

    @cached_property
    def S(self) -> Any:
        diagonal = partial(_padded_diagonal, self.innovation, self.observed, self.size)
        return self._square(self.innovation.covariance_dot, diagonal)

    @cached_property
    def SI(self) -> Any:
        return self._square(self.innovation.precision_dot, None)

    @cached_property
    def score(self) -> tuple[float, float]:
        """The log-likelihood and the Mahalanobis distance."""
        innovation = self.innovation
        if self.rescore:
            y = real_array(self.y, "y").ravel()
            S = np.atleast_2d(real_array(self.S, "S"))
            if S.shape != (len(y), len(y)):
                return math.nan, math.nan
            z = np.asarray(self.z, dtype=float).ravel()
            seen = ~np.isnan(z) if len(z) == len(y) and not np.isnan(z).all() else slice(None)
            innovation = ExplicitInnovation(y[seen], S[seen][:, seen], S, S)
        return innovation.log_likelihood(), math.sqrt(innovation.squared_distance())

    def _square(self, product: Callable[[np.ndarray], np.ndarray], diagonal: Any) -> Any:
        padded = partial(_padded_product, product, self.observed)
        if self.frame.complete:
            return padded(np.eye(self.size))
        return ImplicitMatrix((self.size, self.size), padded, diagonal=diagonal)


def _scatter(rows: np.ndarray, observed: np.ndarray | None, size: int) -> np.ndarray:
    if observed is None:
        return rows
    padded = np.zeros((size, *rows.shape[1:]))
    padded[observed] = rows
    return padded


def _padded_product(
    product: Callable[[np.ndarray], np.ndarray], observed: np.ndarray | None, block: np.ndarray
) -> np.ndarray:
    return _scatter(product(block if observed is None else block[observed]), observed, len(block))


def _padded_diagonal(innovation: Innovation, observed: np.ndarray | None, size: int) -> np.ndarray:
    return _scatter(innovation.variances(), observed, size)
