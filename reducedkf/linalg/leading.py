"""A factor of few columns for a covariance in any form, from its products alone.

Everything here works on correlations, so that the entries' units play no part. The random numbers
have a fixed seed: the same covariance always gives the same factor.
"""

import numpy as np

from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import EPS, row_squares

_POWER_ITERATIONS = 3
# Leading directions stand for a covariance if they hold this share of each entry's variance, on
# average. With less, they leave whole regions or all small scales without any.
_ENOUGH = 0.5


def leading_factor(C: Covariance, rank: int) -> np.ndarray:
    """A (d, rank) L with L L' close to C's leading part. It is exact if C's rank is no higher."""
    size = len(C)
    if rank >= size:
        return np.pad(C.root, [(0, 0), (0, rank - C.root.shape[1])])
    deviations = np.sqrt(np.maximum(C.diagonal(), 0.0))[:, None]
    inverse = 1 / np.where(deviations > 0, deviations, np.inf)
    sketch = np.random.default_rng(0).standard_normal((size, rank))
    for _ in range(0 if isinstance(C, DiagonalCovariance) else _POWER_ITERATIONS):
        sketch = np.linalg.qr(inverse * C.apply(inverse * sketch))[0]
    # Nystrom's approximation, C S (S' C S)^+ S' C for the sketch S.
    sketch *= inverse
    images = C.apply(sketch)
    values, vectors = np.linalg.eigh(sketch.T.dot(images))
    is_real = values > 16 * rank * EPS * values[-1]
    return images.dot((vectors / np.sqrt(np.where(is_real, values, np.inf)))[:, ::-1])


def factor_with_variances(C: Covariance, rank: int) -> np.ndarray:
    """A (d, rank) L whose L L' has C's variances, and its correlations as far as the rank allows.

    The columns are C's leading directions if those hold most of it, or else draws from it.
    """
    factor, variances = leading_factor(C, rank), np.maximum(C.diagonal(), 0.0)
    varies = variances > 0
    if rank >= len(C) or not varies.any():
        return factor
    if np.mean(row_squares(factor)[varies] / variances[varies]) < _ENOUGH:
        factor[:] = C.sample(np.random.default_rng(0), rank).T
    held = row_squares(factor)
    factor *= np.sqrt(variances / np.where(held > 0, held, np.inf))[:, None]
    return factor
