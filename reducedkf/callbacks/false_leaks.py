"""Takes out of noisy slopes the part that leaves the subspace, where noise explains it.

Precision projection conditions the forecast on the subspace, so it reads whatever leaves the
subspace as information. With a small Q, even faint noise there would shrink the covariance.
"""

import numpy as np

from reducedkf.linalg.factor import row_blocks, row_squares

# The noise is only roughly known, and to take out too much errs on the side of a wider forecast.
_MARGIN = 2.0


def remove_false_leaks(
    slopes: np.ndarray, vectors: np.ndarray, units: np.ndarray, noise: np.ndarray
) -> None:
    """Shrink, in place, the part of each column of `slopes` outside the span of `vectors`.

    Entries are measured in the (d,) `units`. `noise` holds the length of each column's noise.
    """
    size, rank = vectors.shape
    blocks = list(row_blocks(size, rank))
    gram, products = np.zeros((rank, rank)), np.zeros((rank, slopes.shape[1]))
    for rows in blocks:
        scaled = vectors[rows] / units[rows, None]
        gram += scaled.T @ scaled
        products += scaled.T @ (slopes[rows] / units[rows, None])
    lengths = np.sqrt(gram.diagonal())[:, None]
    inside = (
        np.linalg.lstsq(gram / lengths / lengths.T, products / lengths, rcond=None)[0] / lengths
    )

    squares = np.zeros(slopes.shape[1])
    for rows in blocks:
        squares += row_squares(((slopes[rows] - vectors[rows] @ inside) / units[rows, None]).T)
    squares[squares == 0] = np.inf
    kept = np.sqrt(np.maximum(1 - noise**2 / squares, 0)) * (squares > (_MARGIN * noise) ** 2)
    for rows in blocks:
        slopes[rows] -= (1 - kept) * (slopes[rows] - vectors[rows] @ inside)
