"""Stationary correlation functions, and the covariance that each gives on a set of points."""

import math
from collections.abc import Callable

import numpy as np

from reducedkf.linalg.checks import read_only
from reducedkf.linalg.covariance import Covariance, DenseCovariance
from reducedkf.linalg.factor import row_blocks, row_squares
from reducedkf.linalg.geometry import distances
from reducedkf.linalg.limit import require_memory
from reducedkf.linalg.low_rank import LowRankPlusDiagonal
from reducedkf.subspace.krylov import dense_eigenpairs

# From distance / length to the correlation, and to its derivative in log length.
Kernel = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# How many square arrays it takes at once to build a kernel's matrix and factorise it.
_WORK_ARRAYS = 4
_STRIP_ENTRIES = 2**14
_CHEAP_WAYS = "Give fit_kernel fewer landmarks= than that, or use fit_gmrf, which is sparse."


def _squared_exponential(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    squares = t * t
    decay = _decay(squares)
    return decay, 2 * squares * decay


def _matern12(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    decay = _decay(t)
    return decay, t * decay


def _matern32(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    s = math.sqrt(3) * t
    decay = _decay(s)
    return (1 + s) * decay, s * s * decay


def _matern52(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    s = math.sqrt(5) * t
    decay = _decay(s)
    return (1 + s + s * s / 3) * decay, s * s * (1 + s) / 3 * decay


def _decay(exponent: np.ndarray) -> np.ndarray:
    # The cap keeps later products clear of subnormal numbers, which are very slow.
    return np.exp(-np.minimum(exponent, 80.0)) * (exponent < 80)


KERNELS: dict[str, Kernel] = {
    "squared_exponential": _squared_exponential,
    "matern12": _matern12,
    "matern32": _matern32,
    "matern52": _matern52,
}


def exact_covariance(
    kernel: Kernel, points: np.ndarray, deviations: np.ndarray, ratio: float
) -> Covariance:
    """D (correlation + ratio I) D, for points in units of the length and D = diag(deviations)."""
    size = len(points)
    require_memory((size, size), "The exact kernel", _CHEAP_WAYS, peak=_WORK_ARRAYS * size**2)
    matrix = _correlations(kernel, points, points) + ratio * np.eye(len(points))
    return DenseCovariance(np.outer(deviations, deviations) * matrix)


def landmark_covariance(
    kernel: Kernel, points: np.ndarray, deviations: np.ndarray, ratio: float, count: int
) -> tuple[Covariance, float]:
    """`exact_covariance` as what `count` landmarks explain, plus the rest as independent noise.

    The variances stay exact. Also returns the fraction of the kernel's variance explained.
    """
    peak = count * max(_WORK_ARRAYS * count, len(points))
    require_memory((count, count), "The landmarks' kernel", _CHEAP_WAYS, peak=peak)
    landmarks = points[_far_apart(points, count)]
    values, vectors, _ = dense_eigenpairs(_correlations(kernel, landmarks, landmarks))
    kept = values > 1e-12 * values[0]
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    factor = np.empty((len(points), whitener.shape[1]))
    explained = np.empty(len(points))
    for rows in row_blocks(len(points), count):
        np.matmul(_correlations(kernel, points[rows], landmarks), whitener, out=factor[rows])
        explained[rows] = np.minimum(row_squares(factor[rows]), 1.0)
        factor[rows] *= deviations[rows, None]
    rest = deviations**2 * (1 - explained + ratio)
    return LowRankPlusDiagonal(read_only(factor), rest), float(explained.mean())


def _correlations(kernel: Kernel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Those between two sets of points, by strips whose work arrays stay in the nearest cache."""
    result, columns = np.empty((len(first), len(second))), np.asfortranarray(second)
    height = max(_STRIP_ENTRIES // len(second), 1)
    for start in range(0, len(first), height):
        rows = slice(start, start + height)
        result[rows] = kernel(distances(first[rows], columns))[0]
    return result


def _far_apart(points: np.ndarray, count: int) -> list[int]:
    """Up to `count` points, each the farthest from those before it."""
    columns = np.asfortranarray(points)
    chosen, nearest = [0], distances(points[:1], columns)[0]
    while len(chosen) < count and nearest.any():
        chosen.append(int(nearest.argmax()))
        np.minimum(nearest, distances(points[chosen[-1:]], columns)[0], out=nearest)
    return chosen
