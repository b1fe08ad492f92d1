"""What a run needs of its source, which is a learned model or a user's filter."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid

#: Entries of the grid's state.
Cells: TypeAlias = np.ndarray | slice
#: The sensors' standard deviation: one for all, or one for each variable.
Noise: TypeAlias = float | Mapping[str, float]
#: A filter's x and P. P is an array or, below full rank, one of the library's light matrices.
State: TypeAlias = tuple[np.ndarray, Any]
#: The name and the attributes of CF's variable for a projection.
GridMapping: TypeAlias = tuple[str, dict[str, object]]


class Source(Protocol):
    """A filter, and the link between its state and the cells of a field.

    A cell's value is what the state gives, plus a part of its own with variance `outside`. That
    part keeps the fraction `outside_memory` of itself from one step to the next. Between two cells,
    those parts have the mean squared correlation `outside_overlap`.
    """

    @property
    def grid(self) -> Grid: ...

    @property
    def clock(self) -> Clock | None: ...

    @property
    def outside(self) -> np.ndarray: ...

    @property
    def outside_memory(self) -> float: ...

    @property
    def outside_overlap(self) -> float: ...

    @property
    def noise(self) -> Noise | None: ...

    @property
    def points(self) -> np.ndarray | None: ...

    @property
    def point_names(self) -> Sequence[str] | None: ...

    @property
    def grid_mapping(self) -> GridMapping | None: ...

    def require_smoother(self) -> None:
        """Refuse to go on if the filter cannot smooth a whole run."""

    def centre_near(self, cells: np.ndarray, values: np.ndarray) -> None:
        """Let the readings settle which field is the usual one, if that is open."""

    def filter_before(self, step: int) -> Any:
        """A fresh filter, whose next `predict` leads to this step."""

    def update(
        self, kf: Any, step: int, cells: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Give the filter a reading of each of these cells. Returns which ones it refused."""

    def values(self, x: np.ndarray, step: int, cells: Cells) -> np.ndarray:
        """The field that a state stands for."""

    def root(self, P: Any, cells: np.ndarray) -> np.ndarray:
        """A matrix A for which A A' is the covariance of `values` at these cells."""

    def variances(self, P: Any, cells: Cells) -> np.ndarray:
        """The diagonal of that covariance."""

    def trimmed(self, P: Any) -> Any:
        """As much of P as `variances` needs."""

    def climate(self, step: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance that these cells have before any reading."""

    def unseen_variance(self, step: int) -> np.ndarray | None:
        """Any variance that the filter does not know of, in each cell that has no reading."""
