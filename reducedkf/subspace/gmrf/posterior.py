"""The negative log posterior of a GMRF's parameters, with its derivatives.

With rho = kappa / gamma and B = M + K(rho), the precision is gamma B (M^-1 B)^(alpha - 1): gamma
sets the amplitude and rho, a squared length, sets the shape. The unknowns are therefore
(log gamma, log rho), a linear change from the paper's (log gamma, nu = log kappa). For snapshots
x with N degrees of freedom, and up to a constant,

    f = -N/2 (d log gamma + alpha log det B) + gamma q / 2
        + gamma / gamma_mean + (nu - nu_0)' Omega (nu - nu_0) / 2,

    q = the sum over snapshots of x' B (M^-1 B)^(alpha - 1) x.

Only B is factorised, never the precision, whose condition number is B's to the power alpha.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from reducedkf.linalg.sparse import SparseCholesky
from reducedkf.subspace.gmrf.elements import Elements
from reducedkf.subspace.gmrf.trust_region import Operator

# Snapshots are worked through this many at a time, which bounds the temporaries.
_BATCH = 32


class Likelihood:
    """The snapshots' part of f. `anomalies` is (n, d), centred, and `freedom` is N."""

    def __init__(self, elements: Elements, anomalies: np.ndarray, freedom: int, alpha: int) -> None:
        self.elements, self.freedom, self.alpha = elements, freedom, alpha
        width = float(elements.mass.mean()) ** (1 / elements.points.shape[1])
        #: Beyond this rho, the mass is lost in rounding beside the stiffness.
        self.ceiling = 1e12 * width**2
        if len(anomalies) > anomalies.shape[1]:
            # Only the scatter matrix counts, and d rows can carry it.
            anomalies = np.asarray(np.linalg.qr(anomalies, mode="r"))
        starts = range(0, len(anomalies), _BATCH)
        self._batches = [np.ascontiguousarray(anomalies[i : i + _BATCH].T) for i in starts]
        self._divergence = sparse.csr_matrix(elements.difference.multiply(1 / elements.mass).T)

    def _powers(self, weights: np.ndarray) -> Iterator[tuple[list[np.ndarray], list[np.ndarray]]]:
        """y_j = (M^-1 B)^j x and D y_j for j < alpha, batch by batch; `weights` is a column."""
        for batch in self._batches:
            fields, jumps = [batch], [self.elements.difference @ batch]
            for _ in range(1, self.alpha):
                fields.append(fields[-1] + self._divergence @ (weights * jumps[-1]))
                jumps.append(self.elements.difference @ fields[-1])
            yield fields, jumps

    def misfit(self, rho: np.ndarray) -> tuple[float, np.ndarray]:
        """q, and its gradient in rho: by edge, the sum of D y_j D y_(alpha - 1 - j) over j."""
        weights = self.elements.conductance @ rho
        # Splitting the powers evenly between the two sides of B loses the fewest digits.
        left, right = (self.alpha - 1) // 2, self.alpha // 2
        total, by_edge = 0.0, np.zeros(len(weights))
        for fields, jumps in self._powers(weights[:, None]):
            total += self.elements.mass.dot(_row_dots(fields[left], fields[right]))
            total += weights.dot(_row_dots(jumps[left], jumps[right]))
            by_edge += sum(map(_row_dots, jumps, jumps[::-1]))
        return total, self.elements.conductance.T @ by_edge

    def misfit_curvature(self, rho: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The Hessian of q in rho, times `change`."""
        weights, changes = ((self.elements.conductance @ v)[:, None] for v in (rho, change))
        by_edge = np.zeros(len(weights))
        for _, jumps in self._powers(weights) if self.alpha > 1 else ():
            moved = 0.0  # the derivative of D y_j
            for j in range(1, self.alpha):
                flux = changes * jumps[j - 1] + weights * moved
                moved = moved + self.elements.difference @ (self._divergence @ flux)
                by_edge += 2 * _row_dots(np.asarray(moved), jumps[-1 - j])
        return self.elements.conductance.T @ by_edge

    def gauss_newton(self, rho: np.ndarray) -> sparse.csr_matrix:
        """The part of q's half Hessian in log rho that rules its fine scales, for alpha >= 2.

        It is the sum over snapshots of J' M^-1 (B M^-1)^(alpha - 2) J, where J = d(B x)/d log rho.
        """
        elements = self.elements
        smoothing = sparse.diags(1 / elements.mass) @ elements.operator(rho)
        spread = self._divergence
        for _ in range(self.alpha - 2):
            spread = smoothing @ spread
        pairs = sparse.coo_matrix(elements.difference @ spread)
        # Folding the batches into one with random signs keeps the scatter matrix, on average.
        folded, rng = np.zeros_like(self._batches[0]), np.random.default_rng(0)
        for batch in self._batches:
            folded[:, : batch.shape[1]] += batch * rng.choice([-1.0, 1.0], batch.shape[1])
        jumps = elements.difference @ folded
        for start in range(0, pairs.nnz, 4096):
            part = slice(start, start + 4096)
            pairs.data[part] *= _row_dots(jumps[pairs.row[part]], jumps[pairs.col[part]])
        scaled = elements.conductance @ sparse.diags(rho)
        return scaled.T @ pairs.tocsr() @ scaled

    def best_constants(self, extent: float) -> tuple[float, float]:
        """The likeliest gamma and constant kappa, on a mesh whose longest side is `extent`."""
        from scipy.optimize import minimize_scalar  # late, to keep `import reducedkf` quick

        nodes, axes = self.elements.points.shape
        # Outside these bounds on rho, the field no longer changes in kind.
        least = float(self.elements.mass.min()) ** (2 / axes) / 1000
        most = min(100 * extent**2, self.ceiling / 1000)

        def profile(exponent: float) -> tuple[float, float]:
            rho = np.full(nodes, least * math.exp(exponent))
            gamma = self.freedom * nodes / self.misfit(rho)[0]
            return -nodes * math.log(gamma) - self.alpha * self.elements.inverse(rho).logdet, gamma

        best = minimize_scalar(
            lambda exponent: profile(exponent)[0],
            bounds=(0.0, math.log(most / least)),
            method="bounded",
            options={"xatol": 1e-2},
        ).x
        gamma = profile(best)[1]
        return gamma, gamma * least * math.exp(best)


@dataclass(frozen=True, eq=False)
class Prior:
    """Exponential on gamma; on nu = log kappa, Gaussian with precision Omega = root' root."""

    gamma_mean: float
    nu_mean: np.ndarray
    root: sparse.csr_matrix


def matern_root(elements: Elements, spread: float, length: float) -> sparse.csr_matrix:
    """A root of the precision of a smooth field (alpha = 2) with a standard deviation `spread`.

    Its correlation falls to about 0.14 at the distance `length`.
    """
    axes = elements.points.shape[1]
    scale = length / math.sqrt(16 - 4 * axes)
    # The variance of (1 - scale^2 Laplacian)^-1 on white noise, far from any boundary.
    variance = 1 / (4 * scale) if axes == 1 else 1 / (4 * math.pi * scale**2)
    operator = elements.operator(np.full(len(elements.mass), scale**2))
    return sparse.diags(np.sqrt(variance / elements.mass) / spread) @ operator


class Posterior:
    """f and its derivatives at one `point`, which is log gamma followed by the d log rho."""

    def __init__(self, likelihood: Likelihood, prior: Prior, point: np.ndarray) -> None:
        self._likelihood, self._prior, self._elements = likelihood, prior, likelihood.elements
        self._gamma, self._rho = math.exp(point[0]), np.exp(point[1:])
        if self._rho.max() > likelihood.ceiling:
            raise np.linalg.LinAlgError("kappa / gamma is too large for this mesh.")
        self._inverse = self._elements.inverse(self._rho)
        self._power = likelihood.freedom * likelihood.alpha / 2  # of det B in the likelihood
        self._count = likelihood.freedom * len(self._rho) / 2  # of gamma in the likelihood
        misfit, slope = likelihood.misfit(self._rho)
        # The terms of f that are proportional to gamma, and their gradient in log rho.
        self._linear = self._gamma * (misfit / 2 + 1 / prior.gamma_mean)
        self._linear_slope = self._gamma / 2 * self._rho * slope
        self._roughness = prior.root @ (point[0] + point[1:] - prior.nu_mean)
        self.value = float(
            self._linear
            + self._roughness.dot(self._roughness) / 2
            - self._count * point[0]
            - self._power * self._inverse.logdet
        )

    @cached_property
    def _shares(self) -> np.ndarray:
        """The gradient of log det B in log rho: near 1 where the field is smooth, 0 where white."""
        return self._rho * self._elements.trace_gradient(self._inverse.entries)

    @cached_property
    def _slope(self) -> np.ndarray:
        """The likelihood's part of the gradient in log rho."""
        return self._linear_slope - self._power * self._shares

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._with_prior(self._linear - self._count, self._slope, self._roughness)

    def hessian_product(self, direction: np.ndarray) -> np.ndarray:
        """The exact Hessian of f times a (d + 1,) direction."""
        along_gamma, along_rho = direction[0], direction[1:]
        change = self._rho * along_rho
        inverse_change = self._inverse.next_term(self._elements.listed(change)).entries
        curvature = self._gamma / 2 * self._likelihood.misfit_curvature(self._rho, change)
        curvature -= self._power * self._elements.trace_gradient(inverse_change)
        return self._with_prior(
            self._linear * along_gamma + self._linear_slope.dot(along_rho),
            self._rho * curvature + self._slope * along_rho + self._linear_slope * along_gamma,
            self._prior.root @ (along_gamma + along_rho),
        )

    def _with_prior(
        self, for_gamma: float, for_rho: np.ndarray, roughness: np.ndarray
    ) -> np.ndarray:
        """Join the two parts of a derivative, adding that of the prior on nu to both."""
        pull = self._prior.root.T @ roughness
        return np.concatenate([[for_gamma + pull.sum()], for_rho + pull])

    def preconditioner(self) -> Operator:
        """Solves with a sparse likeness of the Fisher information plus the prior's precision."""
        likelihood, root = self._likelihood, self._prior.root
        alpha = likelihood.alpha
        information = root.T @ root
        # A smooth change in log rho moves each mode's log precision by alpha times its share.
        local = alpha**2 / 2
        if alpha > 1:
            information = information + self._gamma * likelihood.gauss_newton(self._rho)
            local -= 1  # which the Gauss-Newton part has brought
        # The last term keeps the factorisation clear of rounding where the data say nothing.
        diagonal = likelihood.freedom * local * self._shares**2 + 1e-14 * information.diagonal()
        factor = SparseCholesky(information + sparse.diags(diagonal))
        return lambda v: np.concatenate([[v[0] / self._count], factor.solve(v[1:])])


def _row_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)
