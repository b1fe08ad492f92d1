"""Overlapping patches of a domain, for work that is done locally and then blended.

A patch has a centre. It reads the sources around that centre, with weights that fade with distance,
and writes the entries nearest to it. Places are Euclidean: see `linalg/geometry.py`.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from reducedkf.core.taper import fade

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Centres lie one of these shares of the cutoff apart. Closer ones are more accurate, above all at a
# low rank, and cost more.
_SPACINGS = 1 / 3, 1 / 6, 1 / 12
# They are affordable while the patches' r x r numbers, and the pairs of a patch and a source, stay
# within these counts: in all, or else for each entry of the state.
_SMALL_NUMBERS, _SMALL_PAIRS = 2**16, 2**20
_NUMBERS_AN_ENTRY, _PAIRS_AN_ENTRY = 16, 24
# Beyond this share of the cutoff, a weight is below 0.0005.
_SUPPORT = 0.9
# A chunk has at most this many patches, and this many pairs of a patch and a source.
_PATCHES_IN_A_CHUNK, _PAIRS_IN_A_CHUNK = 256, 2**13
# Weights are stored in 16 bits, and indices in the fewest that serve. As plain floats and
# integers they would take more memory than the filter's own factor.
_FULL_WEIGHT = 2**16 - 1


class Neighbours(NamedTuple):
    """What each of a chunk's n patches reads: ``sources[slots]``, padded with weight 0."""

    sources: np.ndarray
    slots: np.ndarray
    levels: np.ndarray

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each source, the (n, width, k) rows times the roots of their weights."""
        gathered = rows.take(self.slots, axis=0)
        gathered *= np.sqrt(self.levels / _FULL_WEIGHT)[..., None]
        return gathered


class Chunk(NamedTuple):
    """Patches that are few enough to work on at once.

    Patch j writes the entries ``inner[j]``. Several patches write each entry, and `blend` holds
    their shares: it has a row for each of `targets`, and a column for each item of `inner`.
    """

    reads: Neighbours
    inner: np.ndarray
    targets: np.ndarray
    blend: sparse.csr_matrix

    def add(self, pieces: np.ndarray, total: np.ndarray) -> None:
        """Add the shares of (n, width, k) `pieces`, laid out like `inner`, to a (d, k) `total`."""
        total[self.targets] += self.blend @ pieces.reshape(-1, pieces.shape[-1])


Patches = list[Chunk]


def cover(places: np.ndarray, sources: np.ndarray, cutoff: float, rank: int) -> Patches:
    """Patches that write all `places` and read `sources`. The cutoff may be infinite."""
    entries, readable = tree_of(places), tree_of(sources)
    centres, spacing = _affordable_centres(places, readable, cutoff, rank)
    centres = centres[tree_of(centres).indices]  # so that those of a chunk lie together
    widths = np.maximum(
        count_neighbours(readable, centres, cutoff),
        entries.query_ball_point(centres, spacing, return_length=True),
    )
    patches = [
        Chunk(
            _neighbours(readable, centres[part], cutoff), *_blend(entries, centres[part], spacing)
        )
        for part in _chunks(widths)
    ]
    totals = np.zeros((len(places), 1))
    for chunk in patches:
        chunk.add(np.ones((*chunk.inner.shape, 1)), totals)
    for chunk in patches:  # each entry's shares add up to 1
        chunk.blend.data /= np.repeat(totals[chunk.targets, 0], np.diff(chunk.blend.indptr))
    return patches


def neighbours_of(
    centres: np.ndarray, sources: "KDTree", cutoff: float
) -> Iterator[tuple[slice, Neighbours]]:
    """What patches at these `centres` would read, chunk by chunk."""
    for part in _chunks(count_neighbours(sources, centres, cutoff)):
        yield part, _neighbours(sources, centres[part], cutoff)


def count_neighbours(sources: "KDTree", centres: np.ndarray, cutoff: float) -> np.ndarray:
    """How many sources a patch at each centre reads."""
    return sources.query_ball_point(centres, _SUPPORT * cutoff, return_length=True)


def tree_of(places: np.ndarray) -> "KDTree":
    """A tree for searching among (n, k) places."""
    from scipy.spatial import KDTree  # late, to keep `import reducedkf` quick

    return KDTree(places)


def distinct(places: np.ndarray) -> np.ndarray:
    """Each place once, in the order given. Several variables may lie at one."""
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])]


def _affordable_centres(
    places: np.ndarray, sources: "KDTree", cutoff: float, rank: int
) -> tuple[np.ndarray, float]:
    """The closest centres that are affordable, or else the sparsest; and their spacing."""
    most_numbers = max(_SMALL_NUMBERS, _NUMBERS_AN_ENTRY * len(places))
    most_pairs = max(_SMALL_PAIRS, _PAIRS_AN_ENTRY * len(places))

    def load(centres: np.ndarray) -> float:
        pairs = count_neighbours(sources, centres, cutoff).sum()
        return max(len(centres) * rank**2 / most_numbers, pairs / most_pairs)

    places, spacing = distinct(places), _SPACINGS[0] * cutoff
    centres = _spread_out(places, spacing)
    for share in _SPACINGS[1:]:
        # Half the spacing takes about twice the centres, or more.
        if len(centres) == len(places) or load(centres) > 0.6:
            break
        if load(closer := _spread_out(places, share * cutoff)) > 1:
            break
        centres, spacing = closer, share * cutoff
    return centres, spacing


def _spread_out(places: np.ndarray, spacing: float) -> np.ndarray:
    """Some of the distinct places, about `spacing` apart. Each place is nearer than that to one."""
    tree, radius = tree_of(places), 0.999 * spacing
    # A place with no other within the radius is a centre in any case.
    is_centre = tree.query(places, k=[2])[0][:, 0] > radius
    covered = is_centre.copy()
    for index in np.flatnonzero(~covered):
        if not covered[index]:
            is_centre[index] = True
            covered[tree.query_ball_point(places[index], radius)] = True
    return places[is_centre]


def _chunks(widths: np.ndarray) -> Iterator[slice]:
    """Runs of patches that fit into a chunk when each is padded to the widest of its run."""
    start = 0
    while start < len(widths):
        widest = np.maximum.accumulate(widths[start : start + _PATCHES_IN_A_CHUNK])
        fits = widest * np.arange(1, len(widest) + 1) <= _PAIRS_IN_A_CHUNK
        stop = start + max(int(fits.sum()), 1)
        yield slice(start, stop)
        start = stop


def _neighbours(sources: "KDTree", centres: np.ndarray, cutoff: float) -> Neighbours:
    indices, weights = _nearby(sources, centres, _SUPPORT * cutoff, lambda gap: fade(gap / cutoff))
    used, slots = np.unique(indices, return_inverse=True)
    levels = np.rint(_FULL_WEIGHT * weights).astype(np.uint16)
    return Neighbours(_compact(used), _compact(slots.reshape(indices.shape)), levels)


def _blend(
    entries: "KDTree", centres: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, sparse.csr_matrix]:
    """A chunk's `inner`, `targets` and `blend`, with shares that fall linearly with distance."""
    inner, shares = _nearby(entries, centres, spacing, lambda gap: 1 - gap / spacing)
    items = np.flatnonzero(shares)
    targets, rows = np.unique(inner.ravel()[items], return_inverse=True)
    blend = sparse.csr_matrix((shares.ravel()[items], (rows, items)), (len(targets), inner.size))
    return _compact(inner), _compact(targets), blend


def _nearby(
    tree: "KDTree", centres: np.ndarray, radius: float, weigh: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, width) indices of what lies within `radius` of each centre, and their weights."""
    pairs = tree_of(centres).sparse_distance_matrix(tree, radius, output_type="ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    counts = np.bincount(pairs["i"], minlength=len(centres))
    is_pair = np.arange(max(counts.max(), 1)) < counts[:, None]
    indices, weights = np.zeros(is_pair.shape, dtype=np.intp), np.zeros(is_pair.shape)
    indices[is_pair], weights[is_pair] = pairs["j"], weigh(pairs["v"])
    return indices, weights


def _compact(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.min_scalar_type(indices.max()))
