"""The Kalman step on a dense covariance: the quick route for well-conditioned problems."""

import numpy as np

from reducedkf.core.analysis import Inverse, apply_inverse
from reducedkf.core.innovation import ExplicitInnovation, Innovation, WhitenedInnovation
from reducedkf.linalg.factor import cholesky, invert_lower

Update = tuple[np.ndarray, np.ndarray, Innovation]

# An update that shrinks a variance by a factor s loses log10(s) digits to cancellation.
PLAIN_SHARPNESS = 1e4
_JOSEPH_SHARPNESS = 1e9


def predict(B: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """F P F' + Q, from B = F A with P = A A'. In this form it is symmetric and semi-definite."""
    P = B.dot(B.T)
    P += Q
    return P


def update(
    x: np.ndarray, P: np.ndarray, H: np.ndarray, R: np.ndarray, weights: np.ndarray, y: np.ndarray
) -> Update | None:
    """x + K y and P - K S K', with S = H P H' + R and K = P H' S^-1, in O(d^2 m).

    `weights` turn S's diagonal into the mean ratio of S to R. Returns None when the readings are
    so much sharper than the prior that only the square-root form is accurate.
    """
    HP = H.dot(P)
    S = HP.dot(H.T) + R
    sharpness = weights.dot(S.diagonal())
    root = cholesky(S) if sharpness < _JOSEPH_SHARPNESS else None
    if root is None:
        return None
    whitener = invert_lower(root)
    cross = whitener.dot(HP)
    posterior = cross.T.dot(cross)
    np.subtract(P, posterior, posterior)
    innovation = WhitenedInnovation(y, S, whitener, cross)
    if sharpness > PLAIN_SHARPNESS:
        # Joseph's form, as a correction that vanishes in exact arithmetic.
        gain = innovation.gain()
        posterior -= (posterior.dot(H.T) - gain.dot(R)).dot(gain.T)
        posterior = (posterior + posterior.T) / 2
    return x + whitener.dot(y).dot(cross), posterior, innovation


def update_correlated(
    P: np.ndarray, H: np.ndarray, R: np.ndarray, M: np.ndarray, y: np.ndarray, inverse: Inverse
) -> Update:
    """The update when the prior's error and the sensors' noise have the cross-covariance M."""
    cross = P.dot(H.T) + M
    S = H.dot(cross) + M.T.dot(H.T) + R
    SI = apply_inverse(inverse, S)
    gain = cross.dot(SI)
    posterior = P - gain.dot(cross.T)
    return gain.dot(y), (posterior + posterior.T) / 2, ExplicitInnovation(y, S, SI, gain)
