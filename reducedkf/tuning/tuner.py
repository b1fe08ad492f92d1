"""Choose Q, R and the rank from the readings alone, by maximum likelihood."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from reducedkf.callbacks.workers import Workers, submit_afresh
from reducedkf.filters.base import Filter
from reducedkf.filters.divergence.watchdog import muted
from reducedkf.linalg.checks import real_array, whole_number
from reducedkf.pickles import Versioned
from reducedkf.progress import progress_bar
from reducedkf.tuning.replay import Replay, StepFunction
from reducedkf.tuning.search import search
from reducedkf.typing import FilterLike, Pair
from reducedkf.warn import warn

Params = dict[str, Any]
Box = dict[str, tuple[float, float]]

# The search ends at this relative change in the parameters, or at this change in log-likelihood.
_RESOLUTION = 0.01
_FLAT = 0.01
# The widest range is resolved into this many levels at least.
_FEWEST_LEVELS = 50
# What a filter that has blown up raises, or its model.
_BREAKDOWNS = (ArithmeticError, ValueError, RuntimeError, np.linalg.LinAlgError)
_spent: weakref.WeakSet[Filter] = weakref.WeakSet()


@dataclass(frozen=True)
class Trial(Versioned):
    """One run of a filter in the search of `tune`.

    Attributes
    ----------
    params : dict
        The keywords that `build` was given.
    log_likelihood : float
        The sum over the steps after the burn-in, or -inf if the run broke down.
    failure : str or None
        How the run broke down, if it did.
    """

    params: Params
    log_likelihood: float
    failure: str | None = None


@dataclass(frozen=True, repr=False)
class Tuning(Versioned):
    """What `tune` found.

    Attributes
    ----------
    params : dict
        The best parameters, ready for ``build(**params)``.
    log_likelihood : float
        Theirs, summed over the steps after the burn-in.
    on_bound : dict
        "lower" or "upper" for each parameter whose best value lies on a bound. Empty if none does.
    trials : tuple of Trial
        Every run, in order.
    """

    params: Params
    log_likelihood: float
    on_bound: dict[str, str]
    trials: tuple[Trial, ...]

    def __repr__(self) -> str:
        failed = sum(trial.failure is not None for trial in self.trials)
        parts = [
            f"log-likelihood {self.log_likelihood:.2f}",
            f"{len(self.trials)} trials" + (f" ({failed} failed)" if failed else ""),
            *(f"{name} is on its {side} bound" for name, side in self.on_bound.items()),
        ]
        return f"<Tuning {_spelled(self.params)}: {', '.join(parts)}>"


def tune(
    build: Callable[..., FilterLike],
    zs: Iterable[object],
    bounds: Mapping[str, Pair] | None = None,
    *,
    ranks: Iterable[int] | None = None,
    burn_in: int | None = None,
    us: Iterable[object] | None = None,
    update_args: Mapping[str, object] | None = None,
    step: StepFunction | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Tuning:
    """Find the parameters under which a filter predicts the readings best.

    No truth is needed: each trial runs a fresh filter over `zs`, and adds up its `log_likelihood`.
    A trial that blows up loses, and is listed with its error in `trials`. No trial issues a
    `DivergenceWarning`. A best value on a bound warns, and is named in `on_bound`.

    Parameters
    ----------
    build : function
        ``build(q=...)`` returns a new filter, ready to run. Give a random ensemble a fixed `rng`,
        so that all trials see the same numbers.
    zs : (n, m) array, list, or table from pandas, Polars or xarray
        The readings, with None, NaN or a mask for the gaps.
    bounds : dict of (low, high), optional
        Any positive arguments of `build`, such as the scales of Q and R, an inflation or a reach;
        by default ``{"q": (1e-4, 3)}``. They are searched on a log scale, to 1%, or more finely if
        all ranges are narrow. Equal ends hold one fixed.
    ranks : list of int, optional
        Each goes to `build` as ``rank=``, and gets a search of its own. Find a subspace of the
        largest once, and let `build` call its `truncate`.
    burn_in : int, optional
        The first steps, which are filtered but not scored while the filter locks on. By default
        they are a quarter of the record, and at most 100.
    us : sequence, optional
        A control for each step's `predict`.
    update_args : mapping, optional
        Further keywords for `update`, such as ``HJacobian`` and ``Hx``.
    step : function, optional
        ``step(kf, z)`` takes the place of `predict` and `update`, for each entry z of `zs`. It may
        update any number of times.
    executor : concurrent.futures.Executor, optional
        Where the trials run. The result is the same as without it.
    progress : bool
        Whether to count the trials on standard error.

    Returns
    -------
    Tuning
        The best `params`, their `log_likelihood`, and every trial.

    Examples
    --------
    >>> from reducedkf import ReducedKalmanFilter
    >>> def build(q):
    ...     kf = ReducedKalmanFilter(1, 1)
    ...     kf.H, kf.Q, kf.R = np.ones((1, 1)), q, 0.01
    ...     return kf
    >>> walk = np.random.default_rng(0).normal(0, 0.5**0.5, 400).cumsum()
    >>> round(tune(build, walk, bounds={"q": (1e-4, 3)}).params["q"], 1)
    0.5
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function that returns a new filter, got {type(build).__name__}."
        )
    box = _read_bounds({"q": (1e-4, 3)} if bounds is None else bounds)
    choices = _read_ranks(ranks, box)
    replay = Replay(zs, burn_in, us, update_args, step)
    with progress_bar(show=progress, label="Tuning") as bar:
        runner = _Runner(build, replay, Workers(executor).executor, bar)
        _explore(box, [{"rank": rank} for rank in choices] or [{}], runner)
    trials = tuple(runner.trials.values())
    best = max(trials, key=lambda trial: trial.log_likelihood)
    if best.failure is not None:
        raise ValueError(
            f"All {len(trials)} trials failed. Check that one filter from build runs over zs, or "
            f"move the bounds. With {_spelled(trials[-1].params)}, {trials[-1].failure}"
        )
    for rank in choices:
        failures = [trial.failure for trial in trials if trial.params["rank"] == rank]
        if all(failures):
            warn(f"Every trial with rank={rank} failed. In the last, {failures[-1]}")
    on_bound = _on_bound(best.params, box, choices)
    if on_bound:
        places = (
            f"{n}={best.params[n]:.4g} is on its {side} bound" for n, side in on_bound.items()
        )
        warn(f"The best {' and '.join(places)}. A better value may lie beyond: widen the search.")
    return Tuning(dict(best.params), best.log_likelihood, on_bound, trials)


class _Runner:
    """Runs batches of trials, here or on an executor, and none of them twice."""

    def __init__(self, build: Any, replay: Replay, executor: Executor | None, bar: Any) -> None:
        self.build, self.replay, self.executor, self.bar = build, replay, executor, bar
        self.trials: dict[tuple[Any, ...], Trial] = {}

    def scores(self, batch: list[Params]) -> Iterator[float]:
        """The log-likelihood of each of `batch`."""
        keys = [tuple(f"{value:.12g}" for value in params.values()) for params in batch]
        new = {key: p for key, p in zip(keys, batch, strict=True) if key not in self.trials}
        with closing(self._run(new.values())) as results:
            for key, trial in zip(new, results, strict=True):
                self.trials[key] = trial
                best = max(self.trials.values(), key=lambda trial: trial.log_likelihood)
                self.bar.set_postfix_str(f"best {_spelled(best.params)}", refresh=False)
                self.bar.update()
        return (self.trials[key].log_likelihood for key in keys)

    def _run(self, batch: Iterable[Params]) -> Any:
        if self.executor is None:
            yield from (_trial(self.build, self.replay, params) for params in batch)
            return
        futures = [submit_afresh(self.executor, _trial, self.build, self.replay, p) for p in batch]
        try:
            yield from (future.result() for future in futures)
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _explore(box: Box, variants: list[Params], runner: _Runner) -> None:
    """One search for each of `variants`, all in step, so that their trials share batches."""
    free = {name: ends for name, ends in box.items() if ends[0] < ends[1]}
    widths = np.array([math.log(high) - math.log(low) for low, high in free.values()])

    def params_at(point: np.ndarray) -> Params:
        shares = dict(zip(free, point.tolist(), strict=True))
        return {name: _between(*ends, shares.get(name, 0.0)) for name, ends in box.items()}

    # An inflation lies in so narrow a range that a hundredth of its value is too coarse.
    resolution = min(_RESOLUTION, widths.max(initial=0.0) / _FEWEST_LEVELS)
    searches = [(variant, search(widths, resolution, _FLAT)) for variant in variants]
    active = [(variant, steps, next(steps)) for variant, steps in searches]
    while active:
        batch = [params_at(point) | variant for variant, _, points in active for point in points]
        scores, asked, active = runner.scores(batch), active, []
        for variant, steps, points in asked:
            try:
                active.append((variant, steps, steps.send(np.fromiter(scores, float, len(points)))))
            except StopIteration:
                continue


def _between(low: float, high: float, share: float) -> float:
    return min(max(low ** (1 - share) * high**share, low), high)


def _trial(build: Callable[..., Any], replay: Replay, params: Params) -> Trial:
    with muted():
        kf, total = _fresh(build(**params)), 0.0
        score = replay.compiled_log_likelihood(kf)
        if score is not None and math.isfinite(score):
            return Trial(params, score)
        with np.errstate(all="ignore"), replay.stand_in(kf) as kf:
            for k in range(len(replay)):
                try:
                    total += replay.log_likelihood(kf, k)
                except _BREAKDOWNS as error:
                    failure = f"step {k} raised {type(error).__name__}: {error}"
                    return Trial(params, -math.inf, failure)
                if not math.isfinite(total):
                    return Trial(params, -math.inf, f"step {k} had a log-likelihood of {total}.")
    return Trial(params, total)


def _fresh(kf: Any) -> Any:
    if not (hasattr(kf, "predict") and hasattr(kf, "update")):
        raise TypeError(
            f"build must return a filter, got {type(kf).__name__}. Is its `return` missing?"
        )
    if isinstance(kf, Filter):
        if kf in _spent:
            raise ValueError(
                "build must return a new filter at each call, got one that an earlier trial ran. "
                "Construct the filter inside build."
            )
        _spent.add(kf)
    return kf


def _read_bounds(bounds: Any) -> Box:
    if not isinstance(bounds, Mapping):
        raise TypeError(f'bounds must be a dict such as {{"q": (1e-4, 3)}}, got {bounds!r}.')
    box = {}
    for name, given in bounds.items():
        ends = real_array(given, f"bounds[{name!r}]")
        if ends.shape != (2,) or not 0 < ends[0] <= ends[1] < math.inf:
            raise ValueError(
                f"bounds[{name!r}] must be (low, high) with 0 < low <= high < inf, got {given!r}. "
                "The search is on a log scale."
            )
        box[name] = float(ends[0]), float(ends[1])
    return box


def _read_ranks(ranks: Any, box: Box) -> list[int]:
    if "rank" in box:
        raise ValueError("The rank is a whole number, so it takes no bounds. Pass ranks=[...].")
    if ranks is None:
        if not box:
            raise ValueError("There is nothing to tune: bounds is empty, and ranks is not given.")
        return []
    given = list(ranks) if isinstance(ranks, Iterable) else []
    if not given:
        raise ValueError(f"ranks must be a list such as [8, 12, 16], got {ranks!r}.")
    return sorted({whole_number(rank, "Each of ranks", 1) for rank in given})


def _on_bound(params: Params, box: Box, ranks: list[int]) -> dict[str, str]:
    # Of two ranks the better is always at an end, which tells nothing.
    ranges = box | ({"rank": (ranks[0], ranks[-1])} if len(ranks) > 2 else {})
    sides = {}
    for name, (low, high) in ranges.items():
        below, above = math.log(params[name] / low), math.log(high / params[name])
        if min(below, above) < min(2 * _RESOLUTION, 0.01 * (below + above)):
            sides[name] = "lower" if below < above else "upper"
    return sides


def _spelled(params: Params) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in params.items())
