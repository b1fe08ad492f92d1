"""B from fewer model runs than directions: probe along a few, and infer the rest.

One step carries information only so far. So each row of M - I has few entries that matter, and the
probes of the last few steps tell them, however large the domain is. This is akin to the local
ensemble tangent linear model of Frolov and Bishop (2016).

The regression is a Gaussian process. The prior variance of an entry of M - I fades with distance,
to zero at the reach, and the entries of steps close in time are strongly correlated.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.moving import Experience, MovingGaussian, as_moving
from reducedkf.core.patches import Neighbours, Patches
from reducedkf.core.projection import Forecast, Projection
from reducedkf.core.propagate import Propagated
from reducedkf.core.reach import Ladder, Sample, chosen_reach
from reducedkf.linalg.factor import row_blocks, row_squares

# The regression looks back this many steps at most, and at no more probes than the rank.
_STEPS_KEPT = 6
# For states larger than this they are kept in single precision, which is far finer than the ridge.
_LARGE_STATE = 2**14
# The model's derivatives s steps apart have the correlation _PERSISTENCE ** (s * s).
_PERSISTENCE = 0.97
# The share of a response that is neither local nor linear.
_RIDGE = 1e-3
# Spreads are alike if the standard deviation of their logarithms is below this.
_ALIKE = 0.5


class Domain(Protocol):
    """Where the entries lie. With no `reach` of the user's, the regression chooses one."""

    reach: float | None

    def patches(self, reach: float) -> Patches:
        """Those that read and write the entries."""

    def ladder(self) -> Ladder:
        """The reaches to choose from."""


# The model, from (n, d) states to (n, d) states.
Run = Callable[[np.ndarray], np.ndarray]


def probing_forecast(
    analysis: Gaussian,
    run: Run,
    draws: np.ndarray,
    domain: Domain,
    projection: Projection,
    inflation: float,
) -> Forecast:
    """Algorithm 2 for a subspace that moves. The `projection` is one of truncation.py."""
    moved = by_probes(run, as_moving(analysis), draws, domain)
    return projection(moved.inflated(inflation))


def by_probes(run: Run, state: MovingGaussian, draws: np.ndarray, domain: Domain) -> Propagated:
    """The mean and B from N + 1 runs, for (N, r) standard normal `draws`.

    The mix is a number, which tells the projection that it may turn the images into its factor.
    """
    # 1. Probe along N orthonormal combinations of the columns of L.
    mix = _orthonormal(draws)
    probes = state.basis.expand(state.root.dot(mix))
    outputs = run(simplex_around(state.mean, probes))
    mean = outputs.mean(axis=0)
    responses = (outputs - mean).T.dot(_simplex(len(draws))) / len(draws) - probes
    is_imposed = (outputs == outputs[0]).all(axis=0)
    del outputs
    B = state.basis.expand(state.root)
    for rows in row_blocks(*B.shape):
        B[rows] += responses[rows].dot(mix.T)
    # 2. Infer what the model does to the rest of L, if there is any.
    experience = _with_probes(state.experience, probes, responses, rank=len(mix))
    del probes, responses
    if experience.probes:
        regression = Regression.of(experience, state.spread())
        if domain.reach is None:
            experience = chosen_reach(experience, domain.ladder(), regression.errors)
        else:
            experience = replace(experience, steps=experience.steps + 1)
        reach = domain.reach or experience.reach or math.inf
        rest = state.root - state.root.dot(mix).dot(mix.T)
        regression.add_responses(domain.patches(reach), state.basis.vectors, rest, B)
        experience = replace(experience, reach=reach)
    # An entry that all runs agree on, such as a boundary value, has no error left to infer.
    B[is_imposed] = 0.0
    return Propagated(state.with_experience(experience), mean, B, np.ones(()))


def probing_members(state: MovingGaussian, draws: np.ndarray) -> np.ndarray:
    """The (N + 1, d) states that `by_probes` runs."""
    return simplex_around(state.mean, state.basis.expand(state.root.dot(_orthonormal(draws))))


def simplex_around(mean: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """N + 1 states with this mean, whose sample covariance is that of the (d, N) `probes`."""
    states = _simplex(probes.shape[1]).dot(probes.T)
    states += mean
    return states


class Regression(NamedTuple):
    """The recent probes and responses, the `kernel` between their steps, and each entry's `scale`.

    Where the entries' spreads differ widely, the scale is their inverse, so that units play no
    part. Elsewhere it is the same for all, which fits a model of one variable better.
    """

    experience: Experience
    kernel: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, experience: Experience, spread: np.ndarray) -> "Regression":
        """The regression for an estimate with these (d,) standard deviations."""
        counts = [each.shape[1] for each in experience.probes]
        ages = np.repeat(np.arange(len(counts)), counts)
        kernel = _PERSISTENCE ** np.subtract.outer(ages, ages) ** 2
        levels = np.log(spread[spread > 0])
        if len(levels) and levels.std() < _ALIKE:
            spread = np.full(len(spread), math.exp(levels.mean()))
        else:  # where a spread has collapsed, its older probes would swamp those of the neighbours
            for probes in experience.probes:
                spread = np.maximum(spread, np.abs(probes).max(axis=1) / 2)
        return cls(experience, kernel, 1 / np.where(spread > 0, spread, np.inf)[:, None])

    def add_responses(
        self, patches: Patches, vectors: np.ndarray, root: np.ndarray, total: np.ndarray
    ) -> None:
        """Add (M - I) vectors @ root to `total`."""
        for chunk in patches:
            reads = chunk.reads
            probes, gram = self._probes_and_gram(reads)
            directions = self.scale[reads.sources] * vectors[reads.sources].dot(root)
            overlaps = probes @ reads.weighted(directions) * self.kernel[:, :1]
            responses = _rows_of(self.experience.responses, chunk.inner)
            if responses.shape[1] < overlaps.shape[2]:  # solve for the fewer right-hand sides
                slopes = np.linalg.solve(gram, responses.swapaxes(1, 2)).swapaxes(1, 2)
                chunk.add(slopes @ overlaps, total)
            else:
                chunk.add(responses @ np.linalg.solve(gram, overlaps), total)

    def errors(self, entries: np.ndarray, reads: Neighbours) -> np.ndarray:
        """For each of these entries, how badly the other probes predict each of the newest."""
        _, gram = self._probes_and_gram(reads)
        inverse = np.linalg.solve(gram, np.broadcast_to(np.eye(len(self.kernel)), gram.shape))
        responses = self.scale[entries] * _rows_of(self.experience.responses, entries)
        # The residuals of leave-one-out cross-validation have this closed form.
        residuals = (inverse @ responses[..., None])[..., 0] / inverse.diagonal(axis1=1, axis2=2)
        return np.sum(residuals[:, : self.experience.probes[0].shape[1]] ** 2, axis=1)

    def misfit(self, sample: Sample) -> float:
        """The median of the `errors`, as multiples of those of inferring nothing."""
        entries = np.concatenate([each for each, _ in sample])
        errors = np.concatenate([self.errors(*chunk) for chunk in sample])
        probes, responses = (
            row_squares(self.scale[entries] * blocks[0][entries])
            for blocks in (self.experience.probes, self.experience.responses)
        )
        # A response that is slight beside its probe may be mere rounding, and does no harm.
        sizes = responses + _RIDGE * probes
        return float(np.median(errors / np.where(sizes > 0, sizes, np.inf)))

    def _probes_and_gram(self, reads: Neighbours) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's weighted probes, as rows, and the covariance of its responses to them."""
        probes = self.scale[reads.sources] * _rows_of(self.experience.probes, reads.sources)
        probes, identity = reads.weighted(probes), np.eye(len(self.kernel))
        gram = probes.swapaxes(1, 2) @ probes * (self.kernel + _RIDGE * identity)
        # A probe that is zero throughout a patch tells nothing there.
        return probes.swapaxes(1, 2), gram + 1e-100 * identity


def _with_probes(
    experience: Experience, probes: np.ndarray, responses: np.ndarray, rank: int
) -> Experience:
    """The experience with this step's probes. Those that span all of L leave nothing to infer."""
    count = probes.shape[1]
    if count >= rank:
        return replace(experience, probes=(), responses=(), reach=None)
    kept = min(_STEPS_KEPT, rank // count)
    return replace(
        experience,
        probes=(as_kept(probes), *experience.probes)[:kept],
        responses=(as_kept(responses), *experience.responses)[:kept],
    )


def as_kept(block: np.ndarray) -> np.ndarray:
    """Probes or responses, as an `Experience` holds them."""
    return np.ascontiguousarray(block, np.float32 if len(block) > _LARGE_STATE else float)


def _rows_of(blocks: tuple[np.ndarray, ...], indices: np.ndarray) -> np.ndarray:
    """Some rows of tall blocks that stand side by side."""
    return np.concatenate([block.take(indices, axis=0) for block in blocks], axis=-1, dtype=float)


def _orthonormal(draws: np.ndarray) -> np.ndarray:
    """From (N, r) normal numbers, a uniformly random (r, N) matrix of orthonormal columns.

    For N above r it is the rows that are orthonormal.
    """
    is_wide = len(draws) > draws.shape[1]
    vectors, upper = np.linalg.qr(draws if is_wide else draws.T)
    vectors *= np.where(upper.diagonal() < 0, -1.0, 1.0)
    return vectors.T if is_wide else vectors


def _simplex(count: int) -> np.ndarray:
    """The corners of a regular simplex: (count + 1, count) rows S of sum 0, with S'S = count I."""
    corners = np.eye(count + 1, count) - (1 - 1 / math.sqrt(count + 1)) / count
    corners[-1] = -1 / math.sqrt(count + 1)
    return math.sqrt(count) * corners
