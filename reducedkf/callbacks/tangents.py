"""A user's tangent along many long directions, with as few copies as are safe.

The tangent gets C-ordered rows of its own: it may overwrite them, or pass them to compiled code.
"""

from collections.abc import Callable

import numpy as np

from reducedkf.linalg.factor import transposed


def tangent_images(
    tangent: Callable[[np.ndarray], np.ndarray], directions: np.ndarray, size: int, width: int
) -> np.ndarray:
    """The (size, k) images of the (d, k) `directions`, from calls on `width` of them at a time.

    The result of a single call is not copied, so it may lie in a buffer that the tangent reuses.
    """
    length, count = directions.shape
    if width >= count:
        return tangent(transposed(directions)).T
    # A model's images replace its directions, so one array and one pass over the basis serve both.
    in_place = size == length
    images = transposed(directions) if in_place else np.empty((count, size))
    for start in range(0, count, width):
        piece = slice(start, start + width)
        rows = images[piece] if in_place else transposed(directions[:, piece])
        transposed(tangent(rows).T, out=images[piece])
    return images.T
