"""The directions along which a function is differenced, and how far to go along each.

Directions are the columns of a root of the covariance, and lengths are compared in each entry's own
standard deviations, so that entries in different units can share a direction.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np

from reducedkf.linalg.factor import EPS, row_squares

# A move of this part of an entry's size keeps five digits after rounding. No step is shorter.
_FLOOR = EPS ** (2 / 3)
_BLOCK_ENTRIES = 2**16
_NEGLIGIBLE = 1e-100

# From the sizes |x| and the spreads of some entries, to how far each should move.
Moves = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Some entries, their sizes, and how far each direction moves them as parts of their spreads.
_Block = tuple[slice, np.ndarray, np.ndarray]


class Steps:
    """Step lengths around `x`, one for each column of ``vectors @ root``, or of `root` alone.

    The first `parameter_count` entries are parameters, whose steps do not depend on their units.

    Attributes
    ----------
    spread : (d,) array
        Each entry's standard deviation, raised to well above its rounding.
    deviation : (k,) array
        The steps that move no entry by more than its spread.
    short : (k,) array
        The steps for a function that is smooth and keeps all digits.
    """

    def __init__(
        self,
        x: np.ndarray,
        vectors: np.ndarray | None,
        root: np.ndarray,
        central: bool,
        parameter_count: int = 0,
    ) -> None:
        self.x, self.central, self._parameter_count = x, central, parameter_count
        self.count = root.shape[1]
        self.vectors, self._root = vectors, root
        self.spread = np.empty(len(x))
        # A zero column may take any step: these starting values give it one of about 1.
        peak, tightest, loosest = np.zeros((3, self.count))
        rounding = 0.0
        for rows, sizes, shares in self._shares():
            wanted = self._in_spreads(partial(_short_moves, central=central), rows, sizes)[:, None]
            peak = np.maximum(peak, shares.max(axis=0))
            tightest = np.maximum(tightest, (shares / wanted).max(axis=0))
            loosest = np.maximum(loosest, (shares * wanted).max(axis=0))
            relative_sizes = (sizes / self.spread[rows])[shares.any(axis=1)]
            rounding = max(rounding, EPS * relative_sizes.max(initial=0))
        self._idle = peak < _NEGLIGIBLE
        peak[self._idle] = tightest[self._idle] = loosest[self._idle] = 1.0
        self.deviation = 1 / peak
        # Where the entries of a column want different steps, meet halfway, in orders of magnitude.
        self.short = np.sqrt(loosest / tightest) / peak
        # An entry may act on a larger one, and must then show above that one's rounding.
        visible = min(1e6 * rounding, 4 * rounding**0.5) * self.deviation
        if (visible > self.short).any():
            self.short = np.maximum(self.short, np.minimum(visible, self._harmless))

    @cached_property
    def near(self) -> np.ndarray:
        """Steps that are longer than the grain of most rounding, and over which f hardly bends."""
        steps = self._along(
            lambda sizes, spread: np.minimum(spread, _scale(sizes, spread) / 50) / 10
        )
        return np.maximum(steps, 40 * self.short)

    @cached_property
    def middle(self) -> np.ndarray:
        """Steps of a fifth of a standard deviation, or of an entry's size if that is less."""
        return self._along(lambda sizes, spread: 0.19 * np.minimum(spread, _scale(sizes, spread)))

    @cached_property
    def wide(self) -> np.ndarray:
        """Steps that are longer than a solver's grain, which follows the size of the state."""
        return np.maximum(self.middle, self._along(lambda sizes, spread: 0.07 * sizes))

    @cached_property
    def long(self) -> np.ndarray:
        """The first steps to try on a noisy function: about half a standard deviation."""
        return self._along(lambda sizes, spread: 0.47 * spread)

    @cached_property
    def far(self) -> np.ndarray:
        """Steps to states that are still likely, or still much like x."""
        return self._along(lambda sizes, spread: np.maximum(0.93 * spread, 0.1 * sizes))

    def stretched(self, factor: float) -> np.ndarray:
        """`long` times `factor`. Each step stops at `far`, until all have got there."""
        return np.minimum(factor * self.long, max(factor / self.room, 1.0) * self.far)

    @cached_property
    def room(self) -> float:
        """The factor by which `long` must be stretched for every step to reach `far`."""
        return float((self.far / self.long).max())

    def yardstick(self, spread: np.ndarray) -> np.ndarray:
        """What errors in outputs with this spread are measured against.

        It is the spread itself, except for an entry that a model all but erases: there Q rules.
        """
        if not self.central:
            spread = np.maximum(spread, 0.01 * self.spread)
        return np.maximum(spread, _NEGLIGIBLE)

    def write(self, columns: slice, steps: np.ndarray, out: np.ndarray) -> None:
        """Fill the rows of `out` with some of the directions, each times its step."""
        if self.vectors is None:
            np.multiply(self._root[:, columns].T, steps[columns, None], out=out)
        else:
            np.matmul((self._root[:, columns] * steps[columns]).T, self.vectors.T, out=out)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the directions, each times its weight."""
        move = self._root.dot(weights)
        return move if self.vectors is None else self.vectors.dot(move)

    @cached_property
    def _harmless(self) -> np.ndarray:
        """The longest steps that cost a smooth function no more than four digits."""
        return self._along(
            lambda sizes, spread: 2e-4 * np.minimum(spread, _distance(sizes, spread))
        )

    def _along(self, moves: Moves) -> np.ndarray:
        """For each column, the step that best gives the entries these moves, by least squares."""
        products, squares = np.zeros((2, self.count))
        for rows, sizes, shares in self._shares():
            products += self._in_spreads(moves, rows, sizes).dot(shares)
            squares += row_squares(shares.T)
        products[self._idle] = squares[self._idle] = 1.0
        return products / squares

    def _in_spreads(self, moves: Moves, rows: slice, sizes: np.ndarray) -> np.ndarray:
        """How far some entries should move, in their own standard deviations."""
        spread = self.spread[rows]
        if rows.start < self._parameter_count:  # a parameter's spread is its unit, however large
            is_parameter = np.arange(len(spread)) < self._parameter_count - rows.start
            units = np.where(is_parameter, spread, 1.0)
            sizes, spread = sizes / units, spread / units
        return moves(sizes, spread) / spread

    def _shares(self) -> Iterable[_Block]:
        """The directions, by blocks of entries. It fills `spread`."""
        is_small = len(self.x) * self.count <= _BLOCK_ENTRIES
        return self._only_block if is_small else self._blocks_of_shares()

    @cached_property
    def _only_block(self) -> list[_Block]:
        return list(self._blocks_of_shares())

    def _blocks_of_shares(self) -> Iterator[_Block]:
        height = max(_BLOCK_ENTRIES // self.count, 1)
        for start in range(0, len(self.x), height):
            rows = slice(start, start + height)
            block = self._root[rows] if self.vectors is None else self.vectors[rows] @ self._root
            sizes = np.abs(self.x[rows])
            spread = np.maximum(np.sqrt(row_squares(block)), _FLOOR * sizes)
            spread[spread == 0] = 1.0
            self.spread[rows] = spread
            shares = np.abs(block)
            shares /= spread[:, None]
            yield rows, sizes, shares


def spanning_root(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the same covariance whose columns are far from parallel, and its pseudo-inverse."""
    lengths = np.sqrt(row_squares(root))
    lengths[lengths == 0] = 1.0
    axes, widths, _ = np.linalg.svd(root / lengths[:, None], full_matrices=False)
    widths[widths < 100 * EPS] = 0.0
    inverse = (axes / np.where(widths > 0, widths, np.inf)).T / lengths
    return lengths[:, None] * axes * widths, inverse


def _scale(sizes: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each entry's typical size. A vast spread only says that the entry is not known yet."""
    return np.maximum(sizes, np.minimum(spread, 1.0))


def _distance(sizes: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each entry's distance from zero, where logarithms and roots end, unless it is zero."""
    scale = _scale(sizes, spread)
    return np.where(sizes > 1e-9 * scale, sizes, scale)


def _short_moves(sizes: np.ndarray, spread: np.ndarray, central: bool) -> np.ndarray:
    """How far to move each entry: well above its rounding, and well below where f may bend."""
    scale = _scale(sizes, spread)
    # f may bend within a standard deviation, however far x is from its origin.
    bend = np.minimum(spread, _distance(sizes, spread)) if central else spread
    usual = 0.9 * EPS ** (1 / 3 if central else 1 / 2) * scale
    return np.maximum(np.minimum(EPS ** (1 / 6) * bend, usual), _FLOOR * scale)
