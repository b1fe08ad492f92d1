"""The sensors' noise: as it was given, or estimated from the readings."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reducedkf.assimilation.innovation import CellInnovation
from reducedkf.assimilation.plausibility import climate_of
from reducedkf.assimilation.readings import PlacedReadings
from reducedkf.assimilation.run import filter_steps
from reducedkf.assimilation.source import Noise, Source
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import is_number
from reducedkf.warn import warn

# A trial run goes on until each variable has had this many readings or steps, and at least the
# fewest steps, since a filter that has just started says little of the noise.
_ENOUGH_READINGS, _ENOUGH_STEPS, _FEWEST_STEPS = 4000, 150, 8
_MOST_CELLS = 500  # of one step's, in the likelihood
_TRIALS, _SETTLED = 4, 0.1
# The first guess, the least noise and an absurd one, in the field's own standard deviations.
_GUESS, _LEAST, _ABSURD = 0.3, 1e-4, 10.0
# Noise below this part of the outside standard deviation does not show in the readings.
_HIDDEN = 0.3
# How far the logarithms of the noise's variance, and of the forecast's, may stray from the guess.
_NOISE_DOUBT, _FORECAST_DOUBT = 3.0, 1.0


class _Evidence(NamedTuple):
    """One step's residuals from the forecast, at cells whose noise is unknown."""

    residuals: np.ndarray
    root: np.ndarray
    outside: np.ndarray
    counts: np.ndarray  # of the readings in each cell
    kinds: np.ndarray  # the variable of each cell


def given_noise(noise: Noise | None, grid: Grid) -> np.ndarray:
    """The standard deviation for each variable, or NaN where none is given."""
    names = [variable.name for variable in grid._variables]
    if isinstance(noise, Mapping) and not set(noise) <= set(names):
        raise ValueError(f"noise must name some of the variables {names}, got {list(noise)}.")
    levels = [noise.get(name or "") if isinstance(noise, Mapping) else noise for name in names]
    if not all(each is None or (is_number(each) and 0 <= each < np.inf) for each in levels):
        raise ValueError(
            "noise must be a standard deviation of 0 or more, or a dict with one for each "
            f"variable, got {noise!r}. For one for each reading, give the table a column 'noise'."
        )
    return np.array(levels, dtype=float)


def with_noise(
    readings: PlacedReadings, levels: np.ndarray, source: Source, gate: float | None
) -> tuple[PlacedReadings, np.ndarray]:
    """The readings, with their variable's noise for those that have none; and those `levels`.

    A level that is needed and NaN is estimated.
    """
    kinds = source.grid._variable_numbers()
    sizes = _field_sizes(readings, kinds[readings.cells], len(levels), source)

    def at(levels: np.ndarray) -> PlacedReadings:
        own = kinds[readings.cells]
        noise = np.where(np.isnan(readings.noise), levels[own], readings.noise)
        return readings._replace(noise=np.maximum(noise, _LEAST * sizes[own]))

    unknown = np.isnan(at(levels).noise)
    sought = np.isin(np.arange(len(levels)), kinds[readings.cells[unknown]])
    guess = _GUESS * sizes
    levels = np.where(sought, guess, levels)
    for _ in range(_TRIALS if sought.any() else 0):
        evidence = _trial(source, at(levels), unknown, kinds, gate)
        earlier, levels = levels, np.where(sought, _likeliest(evidence, guess), levels)
        if np.abs(np.log(levels[sought] / earlier[sought])).max() < _SETTLED:
            break
    if (absurd := sought & (levels > _ABSURD * sizes)).any():
        warn(
            f"The noise is estimated at {levels[absurd][0]:.3g}, though the field itself varies by "
            f"only {sizes[absurd][0]:.3g}, so the forecasts miss the readings by far. Check the "
            "readings, and that a filter's x starts near them, as at subspace.mean."
        )
    return at(levels), levels


def _field_sizes(
    readings: PlacedReadings, kinds: np.ndarray, count: int, source: Source
) -> np.ndarray:
    """How much each variable varies where it is read; 1 if it is not."""
    sizes = np.ones(count)
    for kind in np.unique(kinds).tolist():
        some = readings.take(np.flatnonzero(kinds == kind)[:_MOST_CELLS])
        sizes[kind] = np.sqrt(np.mean(climate_of(some, source)[1] ** 2))
    return sizes


def _trial(
    source: Source,
    readings: PlacedReadings,
    unknown: np.ndarray,
    kinds: np.ndarray,
    gate: float | None,
) -> list[_Evidence]:
    """Filter the first of the readings whose noise is `unknown`, and keep their residuals."""
    windows = {
        kind: _window(readings.steps[unknown & (kinds[readings.cells] == kind)])
        for kind in np.unique(kinds[readings.cells[unknown]]).tolist()
    }
    first, last = int(readings.steps[0]), max(window[-1] for window in windows.values())
    count, evidence = last - first + 1, []
    steps = filter_steps(source, source.filter_before(first), readings, first, count, gate)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run itself will say what the filter has to say
        for step, rows in zip(steps, readings.by_step(first, count), strict=True):
            if step.used is None or step.forecast is None:
                continue
            (x, P), used, now = step.forecast, step.used, int(readings.steps[rows.start])
            kept = np.setdiff1d(np.arange(rows.start, rows.stop), step.outliers)
            wanted = [kind for kind, window in windows.items() if now in window]
            is_open = np.bincount(used.places, ~unknown[kept]) == 0
            own = np.flatnonzero(is_open & np.isin(kinds[used.cells], wanted))
            own = np.random.default_rng(0).permutation(own)[:_MOST_CELLS]
            if len(own):
                cells, counts = used.cells[own], np.bincount(used.places)[own]
                seen = used.values[own] - source.values(x, now, cells), source.root(P, cells)
                evidence.append(_Evidence(*seen, source.outside[cells], counts, kinds[cells]))
    return evidence


def _window(steps: np.ndarray) -> range:
    """The steps that hold enough of the readings of one variable, given the step of each."""
    distinct, counts = np.unique(steps, return_counts=True)
    needed = np.searchsorted(np.cumsum(np.minimum(counts, _MOST_CELLS)), _ENOUGH_READINGS) + 1
    chosen = distinct[: np.clip(needed, _FEWEST_STEPS, _ENOUGH_STEPS)]
    return range(chosen[0], chosen[-1] + 1)


def _likeliest(evidence: list[_Evidence], guess: np.ndarray) -> np.ndarray:
    """The noise that best explains the residuals, beside a free factor on the forecast's variance.

    Without that factor, a period that is livelier than the history would pass for a noisy one.
    """
    from scipy.optimize import minimize  # late, to keep `import reducedkf` quick

    doubts = np.r_[_FORECAST_DOUBT, np.full(len(guess), _NOISE_DOUBT)]
    total = max(sum(len(each.residuals) for each in evidence), 1)

    def deviance(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        factor, variances = np.exp(logarithms[0]), guess**2 * np.exp(logarithms[1:])
        value, slopes = np.sum((logarithms / doubts) ** 2), 2 * logarithms / doubts**2
        for residuals, root, outside, counts, kinds in evidence:
            noise = variances[kinds] / counts
            innovation = CellInnovation(residuals, factor**0.5 * root, factor * outside + noise)
            by_noise = noise * (innovation.precisions - innovation.weighted**2)
            value += innovation.deviance() - np.log(guess[kinds] ** 2).sum()
            slopes[0] += len(residuals) - residuals.dot(innovation.weighted) - by_noise.sum()
            slopes[1:] += np.bincount(kinds, by_noise, len(guess))
        return value / total**0.5, slopes / total**0.5

    bounds = [(-10.0, 15.0)] + [(low, 15.0) for low in 2 * np.log(_least(evidence, guess) / guess)]
    options = {"maxfun": 30, "gtol": 0.02}
    best = minimize(
        deviance, 0 * doubts, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return guess * np.exp(best.x[1:] / 2)


def _least(evidence: list[_Evidence], guess: np.ndarray) -> np.ndarray:
    """The least noise to believe in. Less cannot be told from an error in the outside variance."""
    least = 10 * _LEAST * guess
    for kind in range(len(guess)):
        outside = np.concatenate([[], *(each.outside[each.kinds == kind] for each in evidence)])
        if len(outside):
            least[kind] = max(least[kind], _HIDDEN * np.sqrt(np.median(outside)))
    return least
