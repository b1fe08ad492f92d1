"""Check a filter against its own innovations, and say what to change: Q, R or the rank."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from reducedkf.filters.base import Filter, state_of
from reducedkf.filters.divergence.watchdog import muted
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.pickles import Versioned
from reducedkf.progress import progress_bar
from reducedkf.tuning.gross import GrossFaults
from reducedkf.tuning.replay import Replay, StepFunction
from reducedkf.tuning.residuals import Portion, Splitter

_LAGS = 10
# A fault must be beyond chance, at this level, and also large enough to matter.
_CHANCE, _CHANCE_IN_DEVIATIONS = 1e-3, 3.3
_RATIO_THAT_MATTERS, _CORRELATION_THAT_MATTERS = 1.2, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Innovations(Versioned):
    """Statistics of the normalised innovations of a run, or of one part of them.

    An innovation is a reading less its prediction. It is normalised by the spread that the filter
    expects of it.

    Attributes
    ----------
    surprise : (n,) array
        The squared length at each step, over its degrees of freedom. NaN where there are none.
    freedom : (n,) array
        Those degrees of freedom. For the whole innovation, the sensors that reported.
    ratio : float
        The mean surprise after the burn-in, weighted by `freedom`. It should be 1.
    coverage : float
        The share of those steps that lie inside `band`. It should be 0.95.
    autocorrelation : (10,) array
        Between each sensor's innovation and its 1st to 10th one before. It should be 0.
    autocorrelation_error : (10,) array
        The standard error of that, if the innovations are white.
    """

    surprise: np.ndarray
    freedom: np.ndarray
    ratio: float
    coverage: float
    autocorrelation: np.ndarray
    autocorrelation_error: np.ndarray

    @property
    def band(self) -> np.ndarray:
        """The (2, n) ends of the chi-squared band that should hold 95% of `surprise`."""
        return _band(self.freedom, 0.05)

    def __repr__(self) -> str:
        return f"<Innovations: ratio {self.ratio:.3g}, correlation {self.autocorrelation[0]:.2f}>"


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Versioned):
    """What `diagnose` found.

    Print it for a report, or draw it with `plotting.plot_diagnosis`.

    Attributes
    ----------
    advice : str or None
        The one change to make next: "raise" or "lower", then "Q", "R" or "Q and R"; or
        "raise the rank". Faults that no tuning mends come first: "start from subspace.mean",
        "check the units" and "leave out wild readings". None if nothing is wrong.
    reason : str
        The evidence for that advice, in words.
    whole : Innovations
        The statistics of the whole innovations.
    inside : Innovations or None
        Those of the part that the subspace can explain. None without a subspace, with no more
        sensors than the rank, or with a singular R.
    outside : Innovations or None
        Those of the rest, or None as for `inside`.
    unexplained : float or None
        The share of the squared residual, in units of R, that the subspace cannot explain.
    expected_unexplained : float or None
        The share that sensor noise alone would give.
    burn_in : int
        The steps left out of the statistics.
    """

    advice: str | None
    reason: str
    whole: Innovations
    inside: Innovations | None
    outside: Innovations | None
    unexplained: float | None
    expected_unexplained: float | None
    burn_in: int

    def __repr__(self) -> str:
        def row(name: str, *cells: str) -> str:
            return f"{name:<22}" + "".join(f"{cell:>13}" for cell in cells)

        updates = np.count_nonzero(self.whole.freedom[self.burn_in :])
        lines = [row(f"{updates} updates", "surprise", "in band", "correlation")]
        for name, part in (
            ("innovations", self.whole),
            ("  inside the subspace", self.inside),
            ("  outside it", self.outside),
        ):
            if part is not None:
                correlation = f"{part.autocorrelation[0]:+.2f}"
                lines.append(row(name, f"{part.ratio:#.3g}", f"{part.coverage:.0%}", correlation))
        lines.append(row("expected", "1.00", "95%", "0.00"))
        if self.unexplained is not None:
            lines.append(
                f"The subspace cannot explain {self.unexplained:.0%} of the residual; "
                f"R alone would give {self.expected_unexplained:.0%}."
            )
        verdict = f"Advice: {self.advice or 'change nothing'}. {self.reason}"
        return "\n".join([*lines, textwrap.fill(verdict, 80)])


def diagnose(
    kf: Filter,
    zs: Iterable[object],
    *,
    burn_in: int | None = None,
    us: Iterable[object] | None = None,
    update_args: Mapping[str, object] | None = None,
    step: StepFunction | None = None,
    progress: bool = False,
) -> Diagnosis:
    """Run a filter over the readings `zs`, and name the change to make next.

    No truth is needed: the innovations, readings less their predictions, tell how well it does. The
    filter ends at the last step, as after `batch_filter`. It keeps no history, and with a subspace
    nothing m x m is built.

    Parameters
    ----------
    kf : ReducedKalmanFilter, ReducedEKF, ReducedEnKF or ReducedUKF
        The filter, ready to run.
    zs : (n, m) array, list, or table from pandas, Polars or xarray
        The readings, with None, NaN or a mask for the gaps.
    burn_in : int, optional
        The first steps, which are filtered but not scored while the filter locks on. By default
        they are a quarter of the record, and at most 100.
    us : sequence, optional
        A control for each step's `predict`.
    update_args : mapping, optional
        Further keywords for `update`, such as ``HJacobian`` and ``Hx``.
    step : function, optional
        ``step(kf, z)`` takes the place of `predict` and `update`, for each entry z of `zs`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Diagnosis
        The statistics of the innovations, and `advice` on what to change. Print it for a report.

    Examples
    --------
    >>> from reducedkf import ReducedKalmanFilter
    >>> rng = np.random.default_rng(0)
    >>> zs = rng.normal(size=400).cumsum() + rng.normal(size=400)  # Q = R = 1
    >>> kf = ReducedKalmanFilter(1, 1)
    >>> kf.H, kf.Q, kf.R = np.ones((1, 1)), 0.01, 1.0
    >>> diagnose(kf, zs).advice
    'raise Q'
    """
    if not isinstance(kf, Filter):
        raise TypeError(
            f"kf must be one of reducedkf's filters, got {type(kf).__name__}. "
            "If this is a function that builds one, call it."
        )
    replay, splitter = Replay(zs, burn_in, us, update_args, step), Splitter()
    whole, inside, outside = (_Tally(len(replay), replay.burn_in) for _ in range(3))
    gross = GrossFaults(kf)
    with muted(), undone_on_failure(kf, EDITABLE), replay.stand_in(kf) as stepped:
        for k in progress_bar(range(len(replay)), show=progress, label="Diagnosing"):
            before = state_of(stepped)
            for record in replay.advance(stepped, k):
                if not record.fresh:
                    continue
                gross.add(record, before, state_of(stepped), scored=k >= replay.burn_in)
                parts, sensors = splitter.split(record.innovation), (record.present, record.size)
                whole.add(k, parts, *sensors)
                inside.add(k, parts[:1], *sensors)
                outside.add(k, parts[1:], *sensors)
        if not whole.total_freedom:
            raise ValueError(
                f"The filter must be updated after the burn-in of {replay.burn_in} steps, got no "
                "update. Check that step calls kf.update."
            )
    if kf.subspace is None or kf.subspace.rank == kf.dim_x or not outside.total_freedom:
        verdict = gross.overruling(*_judge(whole))
        return Diagnosis(*verdict, whole.summary(), None, None, None, None, replay.burn_in)
    return Diagnosis(
        *gross.overruling(*_judge_parts(inside, outside)),
        whole.summary(),
        inside.summary(),
        outside.summary(),
        outside.size / (whole.size or math.inf),
        outside.expected_size / whole.expected_size,
        replay.burn_in,
    )


class _Tally:
    """Running sums for one part of the innovations, with each sensor's last few values."""

    def __init__(self, steps: int, burn_in: int) -> None:
        self.burn_in = burn_in
        self.distance, self.freedom = np.zeros(steps), np.zeros(steps, int)
        self.size = self.expected_size = 0.0
        self._past = np.zeros((_LAGS, 0))
        # For each lag: the products, their squares, and the squared lengths of either factor.
        self._sums = np.zeros((4, _LAGS))

    def add(
        self, k: int, parts: tuple[Portion, ...], observed: np.ndarray | None, size: int
    ) -> None:
        """Count the sum of `parts` at step k, from the `observed` ones among `size` sensors."""
        freedom = sum(part.freedom for part in parts)
        self.distance[k] += sum(part.distance for part in parts)
        self.freedom[k] += freedom
        if k < self.burn_in or not freedom:
            return
        self.size += sum(part.size for part in parts)
        self.expected_size += sum(part.expected_size for part in parts)
        values = np.sum([part.values for part in parts], axis=0)
        size = len(values) if observed is None else size
        if self._past.shape[1] != size:  # other sensors altogether
            self._past = np.zeros((_LAGS, size))
        seen = slice(None) if observed is None else observed
        past = self._past[:, seen]
        products = past.dot(values)
        self._sums += [products, products**2, (past != 0).dot(values**2), (past**2).sum(axis=1)]
        self._past[:, seen] = np.vstack([values, past[:-1]])

    @property
    def total_freedom(self) -> int:
        return int(self.freedom[self.burn_in :].sum())

    @property
    def ratio(self) -> float:
        return float(self.distance[self.burn_in :].sum() / (self.total_freedom or math.nan))

    def autocorrelation(self) -> tuple[np.ndarray, np.ndarray]:
        """At each lag, and its standard error."""
        products, squares, later, earlier = self._sums
        scale = np.where(later * earlier > 0, np.sqrt(later * earlier), np.nan)
        return products / scale, np.sqrt(squares) / scale

    def level(self) -> int:
        """1 if the innovations are too large, -1 if they are too small, or else 0."""
        low, high = _band(np.array([self.total_freedom]), _CHANCE)[:, 0]
        too_large = self.ratio > max(high, _RATIO_THAT_MATTERS)
        return int(too_large) - int(self.ratio < min(low, 1 / _RATIO_THAT_MATTERS))

    def memory(self) -> int:
        """1 if the innovations persist from one update to the next, -1 if they flip, or else 0."""
        correlation, error = (values[0] for values in self.autocorrelation())
        least = max(_CHANCE_IN_DEVIATIONS * error, _CORRELATION_THAT_MATTERS)
        return int(correlation > least) - int(correlation < -least)

    def summary(self) -> Innovations:
        surprise = self.distance / np.where(self.freedom, self.freedom, np.nan)
        low, high = _band(self.freedom, 0.05)
        covered = np.count_nonzero(((low <= surprise) & (surprise <= high))[self.burn_in :])
        coverage = covered / (np.count_nonzero(self.freedom[self.burn_in :]) or math.nan)
        return Innovations(surprise, self.freedom, self.ratio, coverage, *self.autocorrelation())


def _band(freedom: np.ndarray, chance: float) -> np.ndarray:
    """The central interval that chi-squared over its `freedom` leaves with this `chance`."""
    from scipy.special import chdtri  # late, to keep `import reducedkf` quick

    counts = np.where(freedom, freedom, np.nan)
    return chdtri(counts, [[1 - chance / 2], [chance / 2]]) / counts


_SLUGGISH = "they persist from step to step: the filter follows the readings too slowly"
_JUMPY = "they flip from step to step: the filter chases the noise"
_NO_MEMORY = "Their correlation, which would tell Q from R, is small or within chance."
_HEALTHY = "No fault shows in the size or the whiteness of the innovations."


def _judge(whole: _Tally) -> tuple[str | None, str]:
    """Advice with no split to go by: the memory shows Q against R, and the level their scale."""
    level, memory = whole.level(), whole.memory()
    size = f"The innovations have {whole.ratio:.3g} times their expected variance"
    if not memory:
        if not level:
            return None, _HEALTHY
        return f"{_verb(level)} Q and R", f"{size}: scale both by that. {_NO_MEMORY}"
    advice = f"{_verb(level)} R" if level == -memory else f"{_verb(memory)} Q"
    return advice, f"{size}, and {_SLUGGISH if memory > 0 else _JUMPY}."


def _judge_parts(inside: _Tally, outside: _Tally) -> tuple[str | None, str]:
    """Advice from the split: Q acts inside the subspace, while R and the rank show outside it."""
    within = f"Inside the subspace the innovations have {inside.ratio:.3g} times their variance"
    beyond = f"Outside the subspace the residual has {outside.ratio:.3g} times the variance R"
    # The errors of a filter that is losing the truth spill out of any subspace, so Q comes first.
    if inside.level() > 0 and inside.memory() > 0 and inside.ratio > outside.ratio:
        return "raise Q", f"{within}, and {_SLUGGISH}."
    if outside.memory() > 0:
        return "raise the rank", (
            f"{beyond}, and it persists from step to step: the basis misses part of the state "
            "(or the sensors are biased)."
        )
    if outside.level():
        return f"{_verb(outside.level())} R", f"{beyond}, and it looks like noise: scale R by that."
    if inside.level():
        return f"{_verb(inside.level())} Q", f"{within}, while R fits the rest."
    if inside.memory():
        symptom = _SLUGGISH if inside.memory() > 0 else _JUMPY
        return f"{_verb(inside.memory())} Q", f"{within}, and {symptom}."
    return None, _HEALTHY


def _verb(sign: int) -> str:
    return "raise" if sign > 0 else "lower"
