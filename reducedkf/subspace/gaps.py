"""Filling gaps that move, from the patterns in the values that are there.

Each standardised value is modelled as y[t, j] = u[t] . w[j] + noise, with u[t, 0] = 1 so that
w[j, 0] is the cell's mean. Variational Bayes fits both factors to the values that were seen, and
drops the patterns that those do not support, so no rank has to be chosen.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reducedkf.progress import progress_bar
from reducedkf.subspace.storage import cuts

_MOST_PATTERNS = 40
# The courses in time are learned from a random sample of the cells, and then serve all of them.
_SAMPLED_CELLS = 1000
_WORKING_ENTRIES = 2**23
_MOST_ROUNDS, _SETTLED = 30, 1e-2
_LEAST_NOISE = 1e-10
# A pattern is dropped when all the data together see it at less than this part of the noise.
_FAINT = 0.5


class Filling(NamedTuple):
    """The (n, k) courses and (d, k) patterns whose product stands in for a missing value.

    `lost` is each cell's expected sum of squares that those guesses lack, being smooth.
    """

    courses: np.ndarray
    patterns: np.ndarray
    lost: np.ndarray


class _Factor(NamedTuple):
    """For each time or each cell, E[u] and E[u u']."""

    means: np.ndarray
    squares: np.ndarray


class _Model(NamedTuple):
    courses: _Factor
    prior: np.ndarray
    noise: float


def find_filling(
    read: Callable[[slice], np.ndarray],
    count: int,
    mean: np.ndarray,
    scale: np.ndarray,
    progress: bool,
) -> Filling:
    """`read` gives some cells' (count, c) values with NaN in the gaps, of this mean and scale."""
    size = len(mean)
    parts = cuts(size, _WORKING_ENTRIES // max(count, _MOST_PATTERNS**2))

    def standardised(part: slice) -> np.ndarray:
        return (read(part) - mean[part]) / np.where(scale[part] > 0, scale[part], 1.0)

    chosen = np.zeros(size, dtype=bool)
    varying = np.random.default_rng(0).permutation(np.flatnonzero(scale))
    chosen[varying[:_SAMPLED_CELLS]] = True
    model = _fit(np.hstack([standardised(part)[:, chosen[part]] for part in parts]), progress)

    patterns, lost = np.zeros((size, len(model.prior))), np.zeros(size)
    for part in progress_bar(parts, show=progress, label="Filling gaps"):
        values = standardised(part)
        incomplete = np.flatnonzero(np.isnan(values).any(axis=0))
        cells = part.start + incomplete
        patterns[cells], lost[cells] = _explain(values[:, incomplete], model)
    patterns *= scale[:, None]
    patterns[:, 0] += mean
    return Filling(model.courses.means, patterns, lost * scale**2)


def _explain(values: np.ndarray, model: _Model) -> tuple[np.ndarray, np.ndarray]:
    """Some cells' patterns, and the expected squared error of the guesses in each one's gaps."""
    gaps = np.isnan(values)
    values, seen = np.nan_to_num(values), 1.0 - gaps
    found = _patterns(values, seen, model)
    guesses = model.courses.means @ found.means.T

    def doubt(times: np.ndarray) -> np.ndarray:
        """The guesses' variances, summed over these times."""
        expected = np.einsum("jab,jab->j", _summed(times.T, model.courses), found.squares)
        return np.maximum(expected - np.sum(times * guesses**2, axis=0), 0.0)

    # The model has one noise for all cells. Each one's misfit shows how its own compares.
    misfit = np.sum(seen * (values - guesses) ** 2, axis=0) / model.noise
    freedom = np.maximum(seen.sum(axis=0) - doubt(seen) / model.noise, 0.0)
    noisiness = (misfit + 1) / (freedom + 1)
    return found.means, noisiness * (doubt(1.0 - seen) + model.noise * gaps.sum(axis=0))


def _fit(values: np.ndarray, progress: bool) -> _Model:
    seen = 1.0 - np.isnan(values)
    values = np.nan_to_num(values)
    model, energy = _first_guess(values), np.vdot(values, values)
    for _ in progress_bar(range(_MOST_ROUNDS), show=progress, label="Learning the gaps"):
        patterns = _patterns(values, seen, model)
        grams, products = _summed(seen, patterns), values @ patterns.means
        courses = _courses(grams, products, model.noise)
        misfit = energy - 2 * np.vdot(courses.means, products) + np.vdot(courses.squares, grams)
        noise = max(misfit / seen.sum(), _LEAST_NOISE)
        settled = abs(noise / model.noise - 1) < _SETTLED
        model = _rotated(courses, patterns, noise)
        if settled:
            break
    return model


def _first_guess(values: np.ndarray) -> _Model:
    """From PCA with zero in the gaps."""
    count, size = values.shape
    affordable = math.isqrt(2 * _WORKING_ENTRIES // (count + size))
    rank = max(min(_MOST_PATTERNS, affordable, count - 2, size - 1), 1)
    vectors, singular, _ = np.linalg.svd(values, full_matrices=False)
    means = np.column_stack([np.ones(count), math.sqrt(count) * vectors[:, :rank]])
    variances = np.maximum(singular[:rank] ** 2 / values.size, _LEAST_NOISE)
    # Starting with little noise lets the weak patterns show themselves before they are judged.
    return _Model(_factor(means, 0.0), np.r_[1.0, variances], 0.01)


def _patterns(values: np.ndarray, seen: np.ndarray, model: _Model) -> _Factor:
    """Each cell's regression on the courses, at the times when it was seen."""
    grams = _summed(seen.T, model.courses)
    return _regression(grams, values.T @ model.courses.means, model.prior, model.noise)


def _courses(grams: np.ndarray, products: np.ndarray, noise: float) -> _Factor:
    """Each time's regression on the patterns, with the first coefficient held at 1."""
    prior = np.ones(products.shape[1] - 1)
    free = _regression(grams[:, 1:, 1:], products[:, 1:] - grams[:, 1:, 0], prior, noise)
    courses = _factor(np.column_stack([np.ones(len(grams)), free.means]), 0.0)
    courses.squares[:, 1:, 1:] = free.squares
    return courses


def _regression(
    grams: np.ndarray, products: np.ndarray, prior: np.ndarray, noise: float
) -> _Factor:
    inverses = np.linalg.inv(grams + np.diag(noise / prior))
    return _factor(np.einsum("iab,ib->ia", inverses, products), noise * inverses)


def _rotated(courses: _Factor, patterns: _Factor, noise: float) -> _Model:
    """The same product, with white courses and uncorrelated patterns, less the faint ones.

    This takes the place of hundreds of rounds.
    """
    # With u[0] = 1, this root centres the other courses as well as whitening them.
    root = np.linalg.cholesky(courses.squares.mean(axis=0))
    moments = root.T @ patterns.squares.mean(axis=0) @ root
    variances, vectors = np.linalg.eigh(moments[1:, 1:])
    kept = variances * len(courses.means) > _FAINT * noise / len(patterns.means) ** 0.5
    kept[-1] = True
    whitener = np.linalg.inv(root)
    mix = np.vstack([whitener[:1], vectors[:, kept].T @ whitener[1:]])
    turned = _Factor(courses.means @ mix.T, mix @ courses.squares @ mix.T)
    return _Model(turned, np.r_[1.0, np.maximum(variances[kept], _LEAST_NOISE)], noise)


def _factor(means: np.ndarray, covariances: np.ndarray | float) -> _Factor:
    return _Factor(means, means[:, :, None] * means[:, None, :] + covariances)


def _summed(weights: np.ndarray, factor: _Factor) -> np.ndarray:
    """For each row of `weights`, that weighted sum of the factor's squares."""
    return np.tensordot(weights, factor.squares, axes=1)
