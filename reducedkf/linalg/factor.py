"""Factorisations of small dense matrices. A root is always a left root: C = A A'.

NumPy and SciPy each bring a BLAS thread pool, and alternating between the two costs
milliseconds. So SciPy's LAPACK, which has the lower call overhead, gets only matrices that are
too small for it to start threads, and NumPy gets the rest.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dtrtri

from reducedkf import compiled

EPS = float(np.finfo(float).eps)
SMALL = 64
# From this many rows on, it pays to work on a square matrix by blocks.
LARGE_SIDE = 4 * SMALL
# A Gram matrix squares the condition number. Up to this value, about 11 digits survive it.
GRAM_CONDITION = 1e5
_BLOCK_ENTRIES = 2**19


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower Cholesky factor, or None if `matrix` is not positive definite."""
    if len(matrix) <= SMALL:
        # The transpose is the same matrix, in the memory order that LAPACK wants.
        root, info = dpotrf(matrix.T, 1)
        return None if info else root
    try:
        return np.linalg.cholesky(matrix.T)
    except np.linalg.LinAlgError:
        return None


def invert_lower(lower: np.ndarray) -> np.ndarray:
    """The inverse of a nonsingular lower triangle: the whitener of the covariance that it roots."""
    if len(lower) <= SMALL:
        return dtrtri(lower, 1)[0] if len(lower) else lower  # LAPACK refuses an empty one
    half = len(lower) // 2
    inverse = np.zeros(lower.shape)
    first = inverse[:half, :half] = invert_lower(lower[:half, :half])
    last = inverse[half:, half:] = invert_lower(lower[half:, half:])
    inverse[half:, :half] = -last @ (lower[half:, :half] @ first)
    return inverse


def times_lower(matrix: np.ndarray, root: np.ndarray) -> np.ndarray:
    """``matrix @ root``, skipping the blocks of zeros above a triangular root's diagonal."""
    product = np.empty((len(matrix), root.shape[1]))
    for start in range(0, root.shape[1], 2 * SMALL):
        columns = slice(start, start + 2 * SMALL)
        first = 0 if root[:start, columns].any() else start
        np.matmul(matrix[:, first:], root[first:, columns], out=product[:, columns])
    return product


def log_determinant(lower: np.ndarray) -> float:
    """log det(L L') for a triangle L."""
    return 2 * float(np.log(np.abs(lower.diagonal())).sum())


def squared_norm(array: np.ndarray) -> float:
    """The sum of the squares of all entries."""
    flat = array.ravel(order="K")
    return float(flat.dot(flat))


def row_squares(matrix: np.ndarray) -> np.ndarray:
    """The diagonal of ``matrix @ matrix.T``."""
    return np.einsum("ij,ij->i", matrix, matrix)


def variances_of(vectors: np.ndarray, root: np.ndarray) -> np.ndarray:
    """`row_squares` of ``vectors @ root``, which is never held whole."""
    parts = [row_squares(vectors[rows].dot(root)) for rows in row_blocks(*vectors.shape)]
    return np.concatenate(parts)


def safe_cholesky(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """L and its inverse with L L' = `gram`, or None if rounding in `gram` would show in them.

    The test is the trace of the inverse correlation matrix, so units do not matter.
    """
    root = cholesky(gram)
    if root is None:
        return None
    whitener = invert_lower(root)
    scaled = whitener * np.sqrt(gram.diagonal())
    inflation = squared_norm(scaled)
    return (root, whitener) if inflation <= GRAM_CONDITION else None


def blocked_cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """`cholesky` by matrix products, which spares NumPy's reordering copies of a large matrix.

    It multiplies by the inverses of its diagonal blocks, so it hands over if one is unsafe.
    """
    root = np.zeros(matrix.shape)
    for start in range(0, len(matrix), SMALL):
        block = slice(start, start + SMALL)
        panel = matrix[start:, block] - root[start:, :start] @ root[block, :start].T
        factors = safe_cholesky(panel[:SMALL])
        if factors is None:
            return cholesky(matrix)
        root[block, block] = factors[0]
        np.matmul(panel[SMALL:], factors[1].T, out=root[start + SMALL :, block])
    return root


def largest_first(rows: np.ndarray) -> np.ndarray:
    """The row order in which Householder QR keeps small rows accurate beside huge ones."""
    return np.argsort(-row_squares(rows), kind="stable")


def qr_root(wide: np.ndarray) -> np.ndarray:
    """The (n, n) lower triangle L with L L' = wide wide', by QR. `wide` is (n, k)."""
    size, count = wide.shape
    upper = np.zeros((size, size))
    if count:
        tall = wide.T[largest_first(wide.T)]
        small = size <= SMALL and tall.size <= 2 * SMALL**2
        upper[:count] = np.triu(dgeqrf(tall)[0][:size]) if small else np.linalg.qr(tall, "r")
    return upper.T


def lower_root(*parts: np.ndarray, first_gram: np.ndarray | None = None) -> np.ndarray:
    """The (n, n) lower triangle L with L L' = the sum of A A' over the (n, k) `parts`.

    `first_gram` is the first part's A A', if the caller has it.
    """
    if compiled.kernels and (root := compiled.kernels.lower_root(parts, first_gram)) is not None:
        return root
    wide = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
    factors = safe_cholesky(wide.dot(wide.T)) if wide.shape[1] >= len(wide) else None
    return factors[0] if factors else qr_root(wide)


def cholesky_from_roots(*parts: np.ndarray) -> np.ndarray:
    """`lower_root` with no negative entry on its diagonal, which makes it unique if regular."""
    root = lower_root(*parts)
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)


def row_inverse(root: np.ndarray) -> np.ndarray:
    """The inverse of an (n, n) root, or a generalised one, whatever the units of its rows."""
    lengths = np.sqrt(row_squares(root))
    if (np.abs(root.diagonal()) > 1e-6 * lengths).all() and not np.triu(root, 1).any():
        return invert_lower(root)
    lengths[lengths == 0] = 1.0
    return np.linalg.pinv(root / lengths[:, None], 100 * EPS) / lengths


def running_root(blocks: Iterable[np.ndarray], size: int) -> np.ndarray:
    """L with L L' = T' T for a tall (n, size) matrix T that comes in blocks of rows."""
    root = np.zeros((size, size))
    for block in blocks:
        root = lower_root(root, block.T)
    return root


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Slices that cut a tall matrix into blocks that stay in the processor's cache."""
    height = max(_BLOCK_ENTRIES // max(columns, 1), 4 * columns)
    return (slice(start, min(start + height, rows)) for start in range(0, rows, height))


def transposed(tall: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A C-ordered copy of ``tall.T``, made tile by tile, which is kinder to the cache."""
    wide = np.empty(tall.shape[::-1]) if out is None else out
    # Tiles could overwrite entries that have yet to be read, whereas NumPy allows for an overlap.
    if tall.T.flags.c_contiguous or np.may_share_memory(tall, wide):
        wide[...] = tall.T
        return wide
    for start in range(0, len(tall), 1024):
        wide[:, start : start + 1024] = tall[start : start + 1024].T
    return wide


def psd_root(matrix: np.ndarray) -> np.ndarray:
    """A square root of a symmetric matrix that is positive semi-definite up to rounding."""
    root = cholesky(matrix)
    if root is not None:
        return root
    # Work on correlations, so that small variances survive beside huge ones.
    variances = matrix.diagonal()
    scale = np.sqrt(np.maximum(variances, EPS * variances.max(initial=0.0)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    values[values < len(values) * EPS * max(values[-1], 0.0)] = 0.0
    return (scale * (variances > 0))[:, None] * vectors * np.sqrt(values)


def ridge(design: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise |target - design c|^2 + |c|^2 for an (n, k) design and an (n,) target.

    Returns c and the triangle W with W'W = (I + design' design)^-1.
    """
    count = design.shape[1]
    normal = design.T.dot(design)
    normal.ravel()[:: count + 1] += 1.0
    factors = safe_cholesky(normal)
    if factors:
        whitener = factors[1]
        return whitener.dot(target.dot(design)).dot(whitener), whitener
    root = qr_root(np.concatenate([np.vstack([design.T, target]), np.eye(count + 1, count)], 1))
    whitener = invert_lower(root[:count, :count])
    return root[count, :count].dot(whitener), whitener


def pseudo_whitener(root: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, float]:
    """W with W'W a generalised inverse of C = root root', and C's log pseudo-determinant.

    `scale` bounds the rows of the (n, k) `root` before any cancellation. Directions that are
    rounding noise on that scale count as exactly zero, and W has no row for them.
    """
    gram = root.dot(root.T)
    factors = safe_cholesky(gram)
    if factors and (gram.diagonal() > EPS * scale**2).all():
        return factors[1], log_determinant(factors[0])
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    left, values, _ = np.linalg.svd(root / scale, full_matrices=False)
    kept = values > 16 * EPS * max(root.shape)
    left, values = left[:, kept], values[kept]
    logdet = log_determinant(qr_root((scale * left * values).T)) if kept.any() else 0.0
    return (left / values / scale).T, logdet
