"""Rules for sigma points, in a form that gives roots of covariances and subtracts nothing.

A rule puts k points at x + V A u_i, with weights Wm for means and Wc for covariances. Let Y_i be
a function's outputs there, and D the columns Y_i - Y_0. The weighted covariance of the outputs is

    sum of Wc_i (Y_i - mean)(Y_i - mean)' = D W^1/2 (I + (s - 1) w w') W^1/2 D',

where W holds the weights of the points other than x, and w is their roots scaled to unit length.
For the scaled rule s = (beta n + alpha^2 kappa) / (alpha^2 (n + kappa)). So while s >= 0 it is
B B', with B = D @ mix for a constant `mix`. B = [G, E]: G is the slope of the best linear fit along
each column of A, and E is what the function's bends add to that.
"""

import math
from dataclasses import dataclass

import numpy as np

from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.linalg.factor import EPS, cholesky, cholesky_from_roots, row_squares
from reducedkf.pickles import Versioned

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SigmaRule(Versioned):
    """Sigma points for n standard normal numbers.

    Attributes
    ----------
    points : (k, n) array
        The u_i.
    weights : (k,) array
        Wm, for differences from the first output.
    mix : (k, j) array
        Turns those differences into B. Its first n columns give G.
    is_exact : bool
        Whether s >= 0. If not, B B' is the spread about the centre point, which is wider.
    """

    points: np.ndarray
    weights: np.ndarray
    mix: np.ndarray
    is_exact: bool

    def place(self, state: Gaussian) -> np.ndarray:
        """The (k, d) points, along the columns of the estimate's root."""
        points = state.basis.expand(state.root.dot(self.points.T)).T.copy()
        points += state.mean
        return points


def scaled_points(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, Wm and Wc of the scaled rule with alpha^2 = 3 / n, beta = 2 and kappa = 0."""
    points = math.sqrt(3) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    Wm, Wc = np.full((2, 2 * n + 1), 1 / 6)
    Wm[0] = 1 - n / 3
    Wc[0] = Wm[0] + 3 - 3 / n
    return points, Wm, Wc


def sigma_rule(points: np.ndarray, Wm: np.ndarray, Wc: np.ndarray) -> SigmaRule | None:
    """The rule for these unit points, or None if their covariance has no root of the form above.

    It has one if the points have mean 0 and covariance I, any centre point comes first, and each
    other point has one positive weight for both uses.
    """
    n, has_centre = points.shape[1], not points[0].any()
    outer = slice(int(has_centre), None)
    weights = Wm[outer]
    if not ((weights > 0).all() and np.allclose(weights, Wc[outer], rtol=_TOLERANCE, atol=0)):
        return None
    roots, total = np.sqrt(weights), float(weights.sum())
    known = np.column_stack([roots[:, None] * points[outer], roots / math.sqrt(total)])
    sums_to_one = abs(Wm.sum() - 1) <= _TOLERANCE * total
    if not (sums_to_one and np.allclose(known.T.dot(known), np.eye(n + 1), atol=_TOLERANCE)):
        return None
    # The sum of Wc is 1 + Wc_0 - Wm_0, which in this form keeps its digits when alpha is small.
    stretch = 1 + (Wc[0] - Wm[0] - 1) * total if has_centre else 0.0
    is_exact = bool(stretch >= -_TOLERANCE)
    others = np.linalg.qr(known, mode="complete")[0][:, n + 1 :]
    known[:, n] *= math.sqrt(max(stretch, 0.0)) if is_exact else 1.0
    mix = np.zeros((len(points), len(weights)))
    mix[outer] = roots[:, None] * np.column_stack([known, others])
    return SigmaRule(points, Wm, mix, is_exact)


def cholesky_factor(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of A A'. For a singular one, it is the limit of those of regular ones.

    So an entry that the earlier ones determine gets a column of zeros, whichever root is given.
    """
    factor = cholesky_from_roots(root)
    rounding = 100 * EPS * np.sqrt(row_squares(factor))
    is_idle = factor.diagonal() <= rounding
    if not np.tril(factor, -1)[:, is_idle].any():
        return factor
    rest, factor = factor, np.zeros_like(factor)
    for j, row in enumerate(rest):  # Gram-Schmidt on the rows, which skips those with nothing left
        if (length := np.linalg.norm(row)) > rounding[j]:
            direction = row / length
            factor[j:, j] = rest[j:].dot(direction)
            rest[j:] -= np.outer(factor[j:, j], direction)
    return factor


def along_cholesky(state: Gaussian) -> Gaussian:
    """The same full-rank estimate, whose root is P's Cholesky factor in the state's own entries."""
    if not isinstance(state, DenseGaussian):
        factor = cholesky_factor(state.basis.expand(state.root))
        return Gaussian(state.mean, state.basis, state.basis.coordinates(factor))
    if state.kept_root is None and cholesky(state.covariance) is not None:
        return state
    return DenseGaussian(state.mean, state.covariance, cholesky_factor(state.root))
