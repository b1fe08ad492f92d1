"""The covariance of several variables that were fitted one by one, and so are independent."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Variable
from reducedkf.subspace.fit import Fit

AnyFit = TypeVar("AnyFit", bound=Fit)


class JointFit(Fit):
    """A block for each variable, and zero between them. `variables` holds each one's own fit."""

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}: {fit!r}" for name, fit in self.variables.items())
        return f"<Independent fits of {listed}>"

    def diagonal(self) -> np.ndarray:
        return self._joined(lambda fit, _: fit.diagonal())

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._joined(lambda fit, entries: fit.apply(block[entries]))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._joined(lambda fit, entries: fit.solve(block[entries]))

    def whiten(self, block: np.ndarray) -> np.ndarray:
        return np.vstack([fit.whiten(block[entries]) for fit, entries in self._blocks()])

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._joined(lambda fit, _: fit.sample(rng, n).T).T

    def logdet(self) -> float:
        return sum(fit.logdet() for fit, _ in self._blocks())

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = np.zeros((len(rows), len(columns)))
        for fit, entries in self._blocks():
            own_rows, own_columns = np.isin(rows, entries), np.isin(columns, entries)
            places = (
                entries.searchsorted(rows[own_rows]),
                entries.searchsorted(columns[own_columns]),
            )
            result[np.ix_(own_rows, own_columns)] = fit.entries(*places)
        return result

    # Those of a single kernel would look for its one matrix.
    restrict = Fit.restrict
    subset = Fit.subset
    _low_rank_parts = Fit._low_rank_parts

    def _blocks(self) -> Iterator[tuple[Fit, np.ndarray]]:
        return ((self.variables[str(name)], entries) for name, _, entries in self.grid._variables)

    def _joined(self, part: Callable[[Fit, np.ndarray], np.ndarray]) -> np.ndarray:
        return _in_state_order([part(*block) for block in self._blocks()], self.grid)


def fit_each(
    kind: Callable[..., AnyFit],
    fit_one: Callable[[np.ndarray, Grid, Variable], AnyFit],
    matrix: np.ndarray,
    grid: Grid,
    parameters: Sequence[str],
) -> AnyFit:
    """Fit each variable alone. Of the `parameters`, numbers become dicts and fields are joined."""
    fits = {}
    for variable in grid._variables:
        own_grid = Grid._of([variable.layout], masked=False, several=False)
        values = matrix[:, variable.entries]
        try:
            if not np.ptp(values, axis=0).any():
                raise ValueError("snapshots must vary, got constant ones. Drop this variable.")
            fits[variable.name] = fit_one(values, own_grid, variable)
        except ValueError as error:
            raise ValueError(f"For the variable {variable.name!r}: {error}") from error
    joined: dict[str, object] = {}
    for name in ("mean", *parameters):
        each = {title: getattr(fit, name) for title, fit in fits.items()}
        parts = list(each.values())
        joined[name] = _in_state_order(parts, grid) if np.ndim(parts[0]) else each
    converged = all(fit.converged for fit in fits.values())
    iterations = max(fit.iterations for fit in fits.values())
    return kind(grid=grid, converged=converged, iterations=iterations, variables=fits, **joined)


def _in_state_order(parts: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """One array from the rows of each variable."""
    result = np.empty((grid.dim, *parts[0].shape[1:]))
    for part, variable in zip(parts, grid._variables, strict=True):
        result[variable.entries] = part
    return result
