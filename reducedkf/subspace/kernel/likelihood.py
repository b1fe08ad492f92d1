"""The likelihood of a kernel's length and nugget, exact for few points and Vecchia's for many.

With R = correlation + ratio I and the anomalies as the columns of X, minus twice the log-likelihood
of `degrees` snapshots is, up to a constant,

    degrees (d log variance + logdet R) + trace(X' R^-1 X) / variance.

The printed paper lacks the factor `degrees` on the determinant.
"""

import math

import numpy as np

from reducedkf.linalg.factor import invert_lower, log_determinant, qr_root, squared_norm
from reducedkf.linalg.geometry import distances
from reducedkf.subspace.kernel.correlations import Kernel

EXACT_POINTS = 1000
_FIRST_POINTS, _CONDITIONALS, _NEIGHBOURS = 300, 4000, 30
_GROUPS_IN_CACHE = 64


class KernelLikelihood:
    """In a random order, the first points count jointly, and each later one given its neighbours.

    Three parameters do not need every point: of the later ones, an even sample stands for all.
    """

    def __init__(self, kernel: Kernel, points: np.ndarray, anomalies: np.ndarray) -> None:
        self.kernel, self.size, self.degrees = kernel, len(points), len(anomalies) - 1
        self.variance = squared_norm(anomalies) / (self.degrees * self.size)
        order = np.random.default_rng(0).permutation(self.size)
        points = np.asfortranarray(points[order])
        first = self.size if self.size <= EXACT_POINTS else _FIRST_POINTS
        self._distances = distances(points[:first], points[:first])
        self._values = _narrowed(anomalies.T[order[:first]])

        later = np.linspace(first, self.size - 1, min(self.size - first, _CONDITIONALS), dtype=int)
        groups = np.array([_with_neighbours(points, index) for index in later], dtype=int)
        self._groups = len(later)
        self._weight = (self.size - first) / max(len(later), 1)
        if len(later):
            self._group_distances = distances(points[groups], points[groups])
            self._group_values = np.array([_narrowed(anomalies.T[order[at]]) for at in groups])

        near = self._group_distances[:, -1] if len(later) else self._distances
        nearest = np.where(near > 0, near, np.inf).min(axis=1)
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        self.spacing = min(float(np.median(nearest)), self.extent)

    def __call__(self, log_length: float, log_ratio: float) -> np.ndarray:
        """Rows for logdet R and trace(X' R^-1 X): each one's value, and its two derivatives."""
        length, ratio = math.exp(log_length), math.exp(log_ratio)
        terms = self._joint(length, ratio)
        for start in range(0, self._groups, _GROUPS_IN_CACHE):
            part = slice(start, start + _GROUPS_IN_CACHE)
            terms += self._weight * self._conditional(part, length, ratio)
        return terms

    def _matrices(self, gaps: np.ndarray, length: float, ratio: float) -> tuple[np.ndarray, ...]:
        correlation, slope = self.kernel(gaps / length)
        return correlation + ratio * np.eye(gaps.shape[-1]), slope

    def _joint(self, length: float, ratio: float) -> np.ndarray:
        matrix, slope = self._matrices(self._distances, length, ratio)
        root = np.linalg.cholesky(matrix)
        whitener = invert_lower(root)
        white, inverse = whitener @ self._values, whitener.T @ whitener
        solved = whitener.T @ white
        return np.array(
            [
                [log_determinant(root), np.vdot(inverse, slope), ratio * inverse.trace()],
                [
                    squared_norm(white),
                    -np.vdot(solved, slope @ solved),
                    -ratio * squared_norm(solved),
                ],
            ]
        )

    def _conditional(self, part: slice, length: float, ratio: float) -> np.ndarray:
        """The same terms for the last point of each group, given the others."""
        matrix, slope = self._matrices(self._group_distances[part], length, ratio)
        values = self._group_values[part]

        def solved(vectors: np.ndarray) -> np.ndarray:
            """By the others' matrix, with a zero in the last point's place."""
            solution = np.linalg.solve(matrix[:, :-1, :-1], vectors[:, :-1, None])
            return np.pad(solution[:, :, 0], [(0, 0), (0, 1)])

        # w' x is the error of predicting the last point, and w' R w is its variance.
        w = -solved(matrix[:, -1])
        w[:, -1] = 1.0
        variance = np.einsum("bi,bi->b", matrix[:, -1], w)
        errors = np.einsum("bi,bik->bk", w, values)
        squares = np.einsum("bk,bk->b", errors, errors) / variance
        pull = solved(np.einsum("bik,bk->bi", values, errors))
        terms = [[np.log(variance).sum()], [squares.sum()]]
        for moved in (np.einsum("bij,bj->bi", slope, w), ratio * w):  # the change in R, times w
            growth = np.einsum("bi,bi->b", moved, w) / variance
            terms[0].append(growth.sum())
            terms[1].append(-squares @ growth - 2 * np.vdot(moved, pull / variance[:, None]))
        return np.array(terms)


def _with_neighbours(points: np.ndarray, index: int) -> np.ndarray:
    """The nearest of the points before `index`, then `index` itself."""
    gaps = distances(points[index : index + 1], points[:index])[0]
    return np.append(np.argpartition(gaps, _NEIGHBOURS)[:_NEIGHBOURS], index)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """A matrix with the same X X' and no more columns than rows."""
    return qr_root(values) if values.shape[1] > len(values) else values
