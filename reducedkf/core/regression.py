"""The gain that regresses one Gaussian on another, from roots alone.

The first has the covariance P = root root'. The second is H times it plus noise, with
image = H root and R = noise noise', so its covariance is S = image image' + noise noise'.
"""

import numpy as np

from reducedkf.linalg.factor import pseudo_whitener, row_squares


def joseph_root(
    root: np.ndarray, image: np.ndarray, noise: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """A wide root of (I - K H) P (I - K H)' + K R K', which holds for any gain K."""
    return np.concatenate([root - gain.dot(image), gain.dot(noise)], axis=1)


def whiten_jointly(
    image: np.ndarray, noise: np.ndarray, bound: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """A whitener and the log-determinant of S, which may be singular.

    `bound` is what the image's entries would be if nothing in them had cancelled.
    """
    scale = np.sqrt(row_squares(image if bound is None else bound) + row_squares(noise))
    return pseudo_whitener(np.concatenate([image, noise], axis=1), scale)


def regress(
    root: np.ndarray, image: np.ndarray, noise: np.ndarray, bound: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """W, C and log det S such that the optimal gain is C'W, however ill-conditioned S is."""
    whitener, logdet = whiten_jointly(image, noise, bound)
    white = whitener.dot(np.concatenate([image, noise], axis=1))
    cross = white[:, : root.shape[1]].dot(root.T)
    # One refinement: with the optimal gain, what is left is uncorrelated with the readings.
    cross += white.dot(joseph_root(root, image, -noise, cross.T.dot(whitener)).T)
    return whitener, cross, logdet
