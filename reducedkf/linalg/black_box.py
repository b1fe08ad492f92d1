"""Products with a `LinearOperator`: the user's code, which need not behave as a matrix does."""

import weakref

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.linalg.checks import all_finite, real_array
from reducedkf.linalg.fingerprint import random_weights

# How far a product may be from what linearity predicts. A loose iterative solver stays below this.
_TOLERANCE = 0.05
# The part of a typical product that may be noise, where the operator all but cancels a vector.
_NOISE = 1e-3
# For the id of each living operator, the length of the longest vector on which it proved linear.
_proven_lengths: dict[int, float] = {}


class BlackBox:
    """A `LinearOperator` that may overwrite its argument, reuse a buffer, or not be linear."""

    def __init__(self, operator: LinearOperator, name: str) -> None:
        self._operator, self._name = operator, name

    def evaluate(self, block: np.ndarray) -> np.ndarray:
        """What the operator makes of a vector, or of each column of a block, as a new array."""
        if block.ndim == 1 or _takes_blocks(self._operator):
            return self._call(block)
        # SciPy's own loop keeps each result without a copy, so a reused buffer would spoil it.
        return self._by_columns(block)

    def linear_product(self, block: np.ndarray) -> np.ndarray:
        """`evaluate`, refused if the operator proves to be no matrix."""
        product = self.evaluate(block)
        if not product.size or not all_finite(product):
            return product  # the caller has a better error for NaN
        if block.ndim == 1:
            self._require_scaling(block, product)
        elif not self._adds_up(block, product):
            product = self._by_columns(block)  # its matmat alone may be at fault
            if not self._adds_up(block, product):
                raise self._refusal()
        return product

    def _adds_up(self, block: np.ndarray, product: np.ndarray) -> bool:
        """Whether a combination of the columns goes to that combination of their products."""
        # With negative weights, an offset cannot cancel and a clip at zero shows.
        weights = -np.abs(random_weights(block.shape[1]))[:, None]
        size = np.sqrt(np.einsum("ij,ij->j", product, product).dot(weights**2)).item()
        return self._gives(block.dot(weights), product.dot(weights), size)

    def _require_scaling(self, vector: np.ndarray, product: np.ndarray) -> None:
        """Look for a bend that shows only at the state's size, again whenever that has doubled."""
        key, length = id(self._operator), float(np.linalg.norm(vector))
        if length <= 2 * _proven_lengths.get(key, 0.5):
            return
        # Halving is exact, so rounding and relative tolerances play no part.
        if not self._gives(-vector / 2, -product / 2, float(np.linalg.norm(product)) / 2):
            raise self._refusal()
        if key not in _proven_lengths:
            weakref.finalize(self._operator, _proven_lengths.pop, key, None)
        _proven_lengths[key] = length

    def _gives(self, probe: np.ndarray, expected: np.ndarray, size: float) -> bool:
        """Whether the product with `probe` is as `expected`, for products of this `size`."""
        error = np.linalg.norm(self._call(probe) - expected)
        if error <= _TOLERANCE * size:
            return True
        scrambled = probe * random_weights(len(probe)).reshape(probe.shape)
        return bool(error <= _NOISE * np.linalg.norm(self._call(scrambled)) < np.inf)

    def _by_columns(self, block: np.ndarray) -> np.ndarray:
        product = np.empty((self._operator.shape[0], block.shape[1]))
        for column in range(block.shape[1]):
            product[:, column] = self._call(block[:, column, None])[:, 0]
        return product

    def _call(self, block: np.ndarray) -> np.ndarray:
        operator, argument = self._operator, block.copy()
        result = operator.matmat(argument) if _lacks(operator, "matvec") else operator @ argument
        product = real_array(result, f"A product with {self._name}")
        expected = (operator.shape[0], *block.shape[1:])
        if product.shape != expected:
            raise ValueError(
                f"A product with {self._name} must have shape {expected}, got {product.shape}. "
                "Check its matvec and matmat."
            )
        return product.copy()

    def _refusal(self) -> ValueError:
        return ValueError(
            f"{self._name} must be linear, got a LinearOperator for which A(a v + b w) is more "
            f"than {_TOLERANCE:.0%} from a A(v) + b A(w). Take any constant term out of it: add a "
            "forcing as a control, with B and predict(u), and subtract a sensor's offset from the "
            "readings. Pass anything nonlinear as a plain function, as in ReducedEKF(model=, "
            "observation=). If it runs an iterative solver, tighten the tolerance."
        )


def _takes_blocks(operator: LinearOperator) -> bool:
    """Whether the operator, and each that it is composed of, has a product for whole blocks."""
    kind = type(operator)
    if kind._matmat is LinearOperator._matmat or _lacks(operator, "matmat"):
        return False
    if not kind.__module__.startswith("scipy."):
        return True
    parts = [part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator)]
    if kind.__name__ in ("_TransposedLinearOperator", "_AdjointLinearOperator"):
        return not any(_lacks(part, "rmatmat") for part in parts)
    return all(map(_takes_blocks, parts))


def _lacks(operator: LinearOperator, function: str) -> bool:
    """Whether ``LinearOperator(...)`` was called without this function. SciPy has no public way."""
    return getattr(operator, f"_CustomLinearOperator__{function}_impl", True) is None
