"""Runs of a function at steps from x, and the slopes that they give."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reducedkf.callbacks.difference_steps import Steps

# From (n, d) states, which may be overwritten, to (n, m) outputs in a buffer that may be reused.
Run = Callable[[np.ndarray], np.ndarray]

_GOLDEN = (5**0.5 - 1) / 2


class Undefined(Exception):
    """The function failed at a state that only a probe needed."""


class Sides(NamedTuple):
    """f(x), and the changes f(x + u) - f(x) and f(x) - f(x - u) for u = directions @ weights."""

    weights: np.ndarray
    value: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray

    @property
    def change(self) -> np.ndarray:
        """The part that the sides share: the derivative along u, if f is smooth."""
        return (self.ahead + self.behind) / 2

    @property
    def bend(self) -> np.ndarray:
        """How far each side is from `change`."""
        return np.abs(self.ahead - self.behind) / 2

    @property
    def largest(self) -> np.ndarray:
        return np.maximum(np.abs(self.ahead), np.abs(self.behind))


class Piece(NamedTuple):
    """f(x), and the (m, n) slopes along some of the directions."""

    columns: slice
    value: np.ndarray
    slopes: np.ndarray
    # For central differences, half the gap between the slopes of the two sides.
    bends: np.ndarray | None


def weighted_squares(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The square of ``slopes @ weights`` if its terms did not cancel, with no temporary."""
    return np.einsum("ij,ij,j->i", slopes, slopes, weights**2)


class Secants:
    """Runs a function along the directions of `steps`, at most `width` of them in a call.

    Probes go to `run_quietly`, which must give no warning where the function is undefined.
    """

    def __init__(self, run: Run, run_quietly: Run, steps: Steps, width: int) -> None:
        self._run, self._run_quietly = run, run_quietly
        self.steps, self._width = steps, width
        self._strayed = False

    @property
    def in_one_piece(self) -> bool:
        return self._width >= self.steps.count

    def slopes(self, steps: np.ndarray, central: bool) -> tuple[np.ndarray, np.ndarray]:
        """f(x), and the (m, k) slopes over `steps`."""
        slopes = None
        for piece in self.pieces(steps, central):
            value, slopes = piece.value, self.gather(piece, slopes)
            del piece  # so that it is gone before the next is made
        assert slopes is not None
        return value, slopes

    def gather(self, piece: Piece, slopes: np.ndarray | None) -> np.ndarray:
        """The (m, k) `slopes` of the pieces so far, or None before the first, with one more."""
        if self.in_one_piece:
            return piece.slopes
        if slopes is None:
            slopes = np.empty((len(piece.value), self.steps.count), order="F")
        slopes[:, piece.columns] = piece.slopes
        return slopes

    def pieces(self, steps: np.ndarray, central: bool, probing: bool = False) -> Iterator[Piece]:
        """The slopes over `steps`, one call at a time. With `probing`, a failure is `Undefined`."""
        # Both sides of a probe must fit where one side did, beside the slopes that it checks.
        width = self._width if self.in_one_piece or not probing else max(self._width // 4, 1)
        for start in range(0, len(steps), width):
            yield self._piece(slice(start, start + width), steps, central, probing)

    def sides(self, steps: np.ndarray, value: np.ndarray | None = None) -> Sides:
        """Run to either side along a mixture of all directions, and at x unless `value` is f(x)."""
        outputs = self.along(steps, [1, -1] if value is not None else [1, -1, 0])
        value = outputs[2] if value is None else value
        return Sides(self.weights(steps), value, outputs[0] - value, value - outputs[1])

    def along(self, steps: np.ndarray, fractions: Sequence[float]) -> np.ndarray:
        """The outputs, as rows, at these fractions of the way along that mixture."""
        states = np.outer(fractions, self.steps.combine(self.weights(steps)))
        states += self.steps.x
        return self._probe(states).copy()

    def weights(self, steps: np.ndarray) -> np.ndarray:
        """A fixed, irregular mixture that moves the entries about as far as one step does."""
        return self._mixture * steps

    def come_back(self) -> None:
        """After probes, run once more at x: a model may leave something behind, such as its Q."""
        if self._strayed:
            self._run(self.steps.x[None, :].copy())

    @cached_property
    def _mixture(self) -> np.ndarray:
        count = self.steps.count
        fractions = (np.arange(1, count + 1) ** 2 * _GOLDEN) % 1
        mixture = np.where(fractions > 0.5, fractions, fractions - 1)
        move = self.steps.combine(mixture * self.steps.deviation)
        return mixture / max(np.abs(move / self.steps.spread).max(), 1.0)

    def _piece(self, columns: slice, steps: np.ndarray, central: bool, probing: bool) -> Piece:
        lengths = steps[columns]
        count = len(lengths)
        states = np.zeros((1 + (1 + central) * count, len(self.steps.x)))
        self.steps.write(columns, steps, out=states[1 : 1 + count])
        if central:
            np.negative(states[1 : 1 + count], out=states[1 + count :])
        states += self.steps.x
        outputs = self._probe(states) if probing else self._run(states)
        del states
        value = outputs[0].copy()
        ahead = (outputs[1 : 1 + count] - value).T
        if not central:
            ahead /= lengths
            return Piece(columns, value, ahead, None)
        slopes = (outputs[1 : 1 + count] - outputs[1 + count :]).T
        slopes /= 2 * lengths
        ahead /= lengths
        ahead -= slopes
        return Piece(columns, value, slopes, ahead)

    def _probe(self, states: np.ndarray) -> np.ndarray:
        self._strayed = True
        # A probe may leave the function's domain, and the function may refuse that in any way.
        try:
            return self._run_quietly(states)
        except Exception as error:
            raise Undefined from error
