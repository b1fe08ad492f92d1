"""What the covariances that are fitted to snapshots have in common."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import read_only
from reducedkf.linalg.covariance import Covariance, ScaledCovariance
from reducedkf.typing import MaybeNone


class Fit(Covariance):
    """An immutable covariance with the record of its fit. `parameters` become attributes."""

    mean: np.ndarray
    grid: Grid | MaybeNone
    converged: bool
    iterations: int
    variables: Mapping[str, Any] = MappingProxyType({})
    _record: dict[str, Any]

    def __init__(
        self,
        mean: np.ndarray,
        grid: Grid | None,
        converged: bool,
        iterations: int,
        **parameters: object,
    ) -> None:
        record = {"mean": mean, "grid": grid, "converged": converged, "iterations": iterations}
        self.__setstate__(record | parameters)

    def scaled(self, factor: float) -> Covariance:
        result = super().scaled(factor)
        if isinstance(result, ScaledCovariance):  # a subspace of it still needs these
            vars(result).update(mean=self.mean, grid=self.grid)
        return result

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A {type(self).__name__} is immutable, so {name} cannot be set. Scale it or refit."
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._record  # without the factors, which are rebuilt on use

    def __setstate__(self, record: dict[str, Any]) -> None:
        for value in record.values():
            if isinstance(value, np.ndarray):
                read_only(value)
        vars(self).update(record, _record=record, shape=(len(record["mean"]),) * 2)
