"""Names for what the public functions accept, for annotations in programs that use them."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.protocols import Model, ObservationOperator

__all__ = [
    "Center",
    "CovarianceLike",
    "FilePath",
    "MatrixLike",
    "ModelLike",
    "ObservationLike",
    "Projection",
    "ReadingsLike",
    "Sampling",
    "Seed",
]


class Shaped(Protocol):
    """A matrix that is no array: a sparse one, a `LinearOperator`, or one of this library's."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Recorder(Protocol):
    """What `batch_filter` calls after each step, such as filterpy's `Saver`."""

    def save(self) -> object: ...


#: F, H or B: a number (times the identity), an array, a sparse matrix or a `LinearOperator`.
MatrixLike: TypeAlias = ArrayLike | Shaped
#: P, Q or R: a number, a vector of variances, an array, a sparse matrix or a structured covariance.
CovarianceLike: TypeAlias = ArrayLike | Shaped
#: One step's readings, with None, NaN or a mask for the gaps. None alone is a step without any.
ReadingsLike: TypeAlias = ArrayLike | Sequence[float | None] | None
#: Dynamics: a `Model`, or a function of one state.
ModelLike: TypeAlias = Model | Callable[..., ArrayLike]
#: Sensors: an `ObservationOperator`, a function of one state, or a matrix.
ObservationLike: TypeAlias = ObservationOperator | Callable[..., ArrayLike] | MatrixLike
#: Where random numbers come from. With None, `np.random.seed` decides.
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
FilePath: TypeAlias = str | os.PathLike[str]

Projection: TypeAlias = Literal["precision", "covariance"]
Center: TypeAlias = Literal["forecast", "fixed"]
Sampling: TypeAlias = Literal["random", "leading"]

# One entry for each step of a run, where None stands for the filter's own attribute.
PerStep: TypeAlias = Iterable[MatrixLike | None] | None
