"""Linear finite elements with lumped mass, written edge by edge."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from reducedkf.pickles import Lean
from reducedkf.subspace.gmrf.dissection import Level, dissect
from reducedkf.subspace.gmrf.mesh import Mesh, cell_geometry
from reducedkf.subspace.gmrf.selected import SelectedInverse


@dataclass(frozen=True, eq=False)
class Elements(Lean):
    """The mass matrix M = diag(mass) and the stiffness matrix K(kappa) of a mesh.

    K_ij is the integral of kappa grad(phi_i) . grad(phi_j). Its rows sum to zero, so

        K(kappa) = D' diag(w) D,   w = conductance @ kappa,

    where D takes the difference along each edge. The GMRF's operator is B = M + K.
    """

    points: np.ndarray  # (d, k)
    mass: np.ndarray  # (d,)
    edges: np.ndarray  # (e, 2)
    conductance: sparse.csr_matrix  # (e, d)

    @cached_property
    def difference(self) -> sparse.csr_matrix:
        """D, of shape (e, d)."""
        count = len(self.edges)
        parts = np.tile([1.0, -1.0], count), self.edges.ravel(), 2 * np.arange(count + 1)
        return sparse.csr_matrix(parts, shape=(count, len(self.mass)))

    @cached_property
    def levels(self) -> list[Level]:
        """The plan for eliminating any matrix on these edges."""
        return dissect(self.points, self.edges)

    def stiffness(self, kappa: np.ndarray) -> sparse.csr_matrix:
        """K(kappa), for (d,) nodal values."""
        weights = sparse.diags(self.conductance @ kappa)
        return sparse.csr_matrix(self.difference.T @ (weights @ self.difference))

    def operator(self, kappa: np.ndarray) -> sparse.csr_matrix:
        """M + K(kappa)."""
        return sparse.csr_matrix(self.stiffness(kappa) + sparse.diags(self.mass))

    def listed(self, kappa: np.ndarray, diagonal: np.ndarray | float = 0.0) -> np.ndarray:
        """The entries of K(kappa) + diag(diagonal), as `SelectedInverse` lists them."""
        weights = self.conductance @ kappa
        sums = np.bincount(self.edges.ravel(), np.repeat(weights, 2), len(self.mass))
        return np.concatenate([sums + diagonal, -weights])

    def inverse(self, kappa: np.ndarray) -> SelectedInverse:
        """Selected entries of (M + K(kappa))^-1."""
        return SelectedInverse(self.levels, self.listed(kappa, self.mass))

    def trace_gradient(self, entries: np.ndarray) -> np.ndarray:
        """The gradient of tr(Z K(kappa)) in kappa, from the listed `entries` of a symmetric Z."""
        ends = entries[self.edges[:, 0]] + entries[self.edges[:, 1]]
        return self.conductance.T @ (ends - 2 * entries[len(self.mass) :])


def assemble(mesh: Mesh, kept: np.ndarray | None = None) -> Elements:
    """The elements of `mesh`, or of its nodes where the (d,) booleans `kept` are true.

    Kept nodes keep their mass and the edges between them. So nothing flows across a coast, and a
    channel one node wide stays open. A cell's kappa is the mean over its kept nodes.
    """
    cells, corners = mesh.cells, mesh.cells.shape[1]
    kept = np.ones(len(mesh.points), dtype=bool) if kept is None else kept
    sides, sizes = cell_geometry(mesh)
    sizes = np.abs(sizes)
    mass = np.bincount(cells.ravel(), np.repeat(sizes / corners, corners))[kept]

    # The gradients of a cell's hat functions, one a column; they sum to zero.
    slopes = np.linalg.inv(sides)
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    pairs = np.array(list(combinations(range(corners), 2)))
    weights = -sizes[:, None] * (slopes[..., pairs[:, 0]] * slopes[..., pairs[:, 1]]).sum(axis=1)
    # The edge opposite a right angle carries nothing; leaving it out keeps grids five-point.
    used = np.abs(weights) > 1e-13 * weights.max(axis=1, keepdims=True)
    # An obtuse angle's negative weight is safe only beside the cell's other two.
    present = kept[cells]
    used &= present[:, pairs].all(axis=2) & (present.all(axis=1, keepdims=True) | (weights > 0))

    nodes, numbers = len(mass), (np.cumsum(kept) - 1)[cells]
    ends = np.sort(numbers[:, pairs][used], axis=1)
    keys, edge = np.unique(ends[:, 0] * nodes + ends[:, 1], return_inverse=True)
    by_cell = sparse.csr_matrix(
        (weights[used], (edge, np.nonzero(used)[0])), shape=(len(keys), len(cells))
    )
    cell = np.nonzero(present)[0]
    means = sparse.csr_matrix(
        (1 / present.sum(axis=1)[cell], (cell, numbers[present])), shape=(len(cells), nodes)
    )
    return Elements(mesh.points[kept], mass, np.stack(np.divmod(keys, nodes), 1), by_cell @ means)
