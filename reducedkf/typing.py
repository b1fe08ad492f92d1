"""Names for what the public functions accept, for annotations in programs that use them."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.protocols import Model, ObservationOperator

__all__ = [
    "Backend",
    "Center",
    "CovarianceLike",
    "FieldsLike",
    "FilePath",
    "Interpolation",
    "KernelName",
    "MatrixLike",
    "ModelLike",
    "ObservationLike",
    "Period",
    "Projection",
    "ReadingsLike",
    "Sampling",
    "Seed",
    "SensorsLike",
    "TimeAxis",
]


class Shaped(Protocol):
    """A matrix that is no array: a sparse one, a `LinearOperator`, or one of this library's."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Recorder(Protocol):
    """What `batch_filter` calls after each step, such as filterpy's `Saver`."""

    def save(self) -> object: ...


class TableLike(Protocol):
    """Columns by name, such as a pandas or Polars data frame."""

    def __getitem__(self, name: Any, /) -> Any: ...


class FilterLike(Protocol):
    """One of this library's filters, one of filterpy's, or any object that works as they do."""

    @property
    def x(self) -> ArrayLike: ...

    @property
    def predict(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


class SigmaPoints(Protocol):
    """A rule for sigma points, such as filterpy's `MerweScaledSigmaPoints`."""

    @property
    def Wm(self) -> ArrayLike: ...

    @property
    def Wc(self) -> ArrayLike: ...

    def num_sigmas(self) -> int: ...

    def sigma_points(self, x: Any, P: Any, /) -> ArrayLike: ...


#: F, H or B: a number (times the identity), an array, a sparse matrix or a `LinearOperator`.
MatrixLike: TypeAlias = ArrayLike | Shaped
#: P, Q or R: a number, a vector of variances, an array, a sparse matrix or a structured covariance.
CovarianceLike: TypeAlias = ArrayLike | Shaped
#: One step's readings, with None, NaN or a mask for the gaps. None alone is a step without any.
ReadingsLike: TypeAlias = ArrayLike | Sequence[float | None] | None
#: Fields or snapshots: an array of any kind, a `DataArray`, or the variables of a `Dataset`.
FieldsLike: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
#: What counts the snapshots: a dimension's name, several to stack, or the number of an axis.
TimeAxis: TypeAlias = str | int | Sequence[str] | None
#: Dynamics: a `Model`, or a function of one state.
ModelLike: TypeAlias = Model | Callable[..., ArrayLike]
#: Sensors: an `ObservationOperator`, a function of one state, or a matrix.
ObservationLike: TypeAlias = ObservationOperator | Callable[..., ArrayLike] | MatrixLike
#: Where sensors are: a table or rows of positions, entries of the state, or their matrix H.
SensorsLike: TypeAlias = ArrayLike | TableLike | Shaped
#: Where random numbers come from. A filter that is given None follows `np.random.seed`.
Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
    | None
)
#: A file's name, as a string or a path.
FilePath: TypeAlias = str | os.PathLike[str]
#: The length after which an axis wraps round: one for all axes, or one each. None means never.
Period: TypeAlias = ArrayLike | Sequence[float | None] | None

#: How a forecast returns to a fixed subspace: conditioned on it, or with the rest dropped.
Projection: TypeAlias = Literal["precision", "covariance"]
#: Whether x follows the model out of a fixed subspace, or stays around the subspace's mean.
Center: TypeAlias = Literal["forecast", "fixed"]
#: Whether members are drawn, or placed along the most uncertain directions.
Sampling: TypeAlias = Literal["random", "leading"]
#: A kernel's shape. "matern12" gives the roughest fields, and "squared_exponential" the smoothest.
KernelName: TypeAlias = Literal["squared_exponential", "matern12", "matern32", "matern52"]
#: Whether a sensor reads its nearest cell, or a weighted mean of the cells around it.
Interpolation: TypeAlias = Literal["nearest", "linear"]
#: What runs a test model. "auto" takes Numba if it is installed.
Backend: TypeAlias = Literal["auto", "numpy", "numba"]

# One entry for each step of a run, where None stands for the filter's own attribute.
PerStep: TypeAlias = Iterable[MatrixLike | None] | None
# Two numbers, such as (low, high).
Pair: TypeAlias = Sequence[float] | np.ndarray
# `Grid | MaybeNone` is None in cases that the caller knows of. A type checker treats it as a Grid,
# and allows a test for None without demanding one. Python's own stubs use the same device.
MaybeNone: TypeAlias = Any
