"""The leading eigenpairs of a positive semi-definite matrix that is known through its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reducedkf.linalg.factor import EPS, row_squares, safe_cholesky

# Beyond this many entries, the search space is cut back to three blocks.
_ROOMY = 2**23


class Eigenpairs(NamedTuple):
    """Eigenvalues from the largest down, and their orthonormal vectors as columns."""

    values: np.ndarray
    vectors: np.ndarray
    converged: bool = True


def dense_eigenpairs(matrix: np.ndarray) -> Eigenpairs:
    """All the eigenpairs of a symmetric array."""
    values, vectors = np.linalg.eigh(matrix)
    return Eigenpairs(values[::-1], vectors[:, ::-1])


def block_width(count: int, most: int) -> int:
    """How many vectors to iterate on for `count` eigenpairs. The spare ones speed up the last."""
    return min(most, count + max(10, count // 4))


def allowed_residuals(values: np.ndarray, tolerance: float, precision: float = EPS) -> np.ndarray:
    """The length of C x - value x up to which each pair has converged."""
    return tolerance * np.abs(values) + 100 * precision * np.abs(values).max()


def leading_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray],
    size: int,
    count: int,
    tolerance: float,
    most_products: int,
    precision: float = EPS,
) -> Eigenpairs:
    """The `count` largest eigenpairs, by a restarted block Krylov method from a fixed start.

    `apply` multiplies a (size, k) block. A pair has converged when its residual is below
    `tolerance` times its value, or near the `precision` of the products. Blocks find the repeated
    eigenvalues of periodic domains, which a single vector can miss, and make the most of each pass
    over data on disk.
    """
    width = block_width(count, size)
    widest = max(3 * width, min(10 * width, _ROOMY // size))
    space = _orthonormal(np.random.default_rng(0).standard_normal((size, width)))
    images = apply(space)
    projected, previous = space.T @ images, np.zeros((0, 0))
    for products in range(1, most_products + 1):
        values, mix, _ = dense_eigenpairs((projected + projected.T) / 2)
        values, mix = values[:width], mix[:, :width]
        vectors = space @ mix
        residuals = images @ mix
        residuals -= vectors * values
        unsettled = row_squares(residuals.T) > allowed_residuals(values, tolerance, precision) ** 2
        converged = space.shape[1] == size or not unsettled[:count].any()
        if converged or products == most_products:
            break
        if space.shape[1] + width > widest:
            # Keeping the last vectors beside the present ones keeps the speed of convergence.
            kept = np.zeros((len(mix), previous.shape[1]))
            kept[: len(previous)] = previous
            kept = np.linalg.qr(np.concatenate([mix, kept], axis=1))[0]
            space, images = space @ kept, images @ kept
            projected, mix = kept.T @ projected @ kept, kept.T @ mix
        previous = mix
        fresh = residuals[:, unsettled][:, : size - space.shape[1]]
        for _ in range(2):
            fresh -= space @ (space.T @ fresh)
            fresh = _orthonormal(fresh)
        image = apply(fresh)
        across = space.T @ image
        projected = np.block([[projected, across], [across.T, fresh.T @ image]])
        space, images = np.hstack([space, fresh]), np.hstack([images, image])
    return Eigenpairs(values[:count], vectors[:, :count], converged)


def _orthonormal(block: np.ndarray) -> np.ndarray:
    factors = safe_cholesky(block.T @ block)
    return block @ factors[1].T if factors else np.linalg.qr(block)[0]
