"""The state that all the filters keep, and how a step changes it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.analysis import Update
from reducedkf.core.gate import outliers
from reducedkf.core.gaussian import Gaussian, overflow
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.core.smoothing import GainRule, smooth
from reducedkf.filters import checkpoint
from reducedkf.filters.choice import choose_engine
from reducedkf.filters.compat import inverse
from reducedkf.filters.compat.attributes import (
    ConstructorOnly,
    CovarianceAttribute,
    Identity,
    Origin,
    Renamed,
)
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.divergence.symptoms import Examination
from reducedkf.filters.divergence.watchdog import Watchdog
from reducedkf.filters.inputs import read_gate, read_readings, read_state, wrong_state
from reducedkf.filters.readouts import Readouts
from reducedkf.filters.runs.model_inputs import InputAges, ages_after
from reducedkf.filters.snapshot import Plain
from reducedkf.labelled.alignment import (
    SensorOrder,
    align_sensors,
    followed_order,
    require_one_state_order,
)
from reducedkf.labelled.field_functions import field_as_readings
from reducedkf.labelled.fill_warnings import may_hold_fill, warn_of_fill_in_step
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.factor import SMALL
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import FilePath
from reducedkf.warn import warn

# An update as a function of the sensors to use, so that the gate can repeat it without some.
Analysis = Callable[[np.ndarray | None], tuple[Gaussian, Innovation]]

_FALLBACK = (
    "Precision projection needs a nonsingular Q, or a forecast that stays inside the subspace. Q "
    "is singular and the forecast leaves it, so covariance projection takes its place. Pass "
    'projection="covariance" to choose that, or add a diagonal to Q, as in '
    "LowRankPlusDiagonal(factor, 1e-3)."
)


class Filter(Readouts):
    """The base of the filters.

    A step reads and checks the attributes, computes new values, and only then commits them. So
    edits between steps always count, and a step that fails changes nothing.

    Users subclass the filters, so a private name should not be a plain word that they might pick.
    """

    #: The (d, d) covariance of x: an array, or a light matrix below full rank.
    P: Any = CovarianceAttribute()
    #: The subspace that the filter was built with, or None. It cannot be replaced.
    subspace: Any = ConstructorOnly()
    #: "precision" or "covariance", as the filter was built.
    projection: Any = ConstructorOnly()
    #: "forecast" or "fixed", as the filter was built.
    center: Any = ConstructorOnly()
    _I = Identity()
    # filterpy's caches, which its subclasses save and restore. Our scores follow y and S instead.
    _log_likelihood = _likelihood = _mahalanobis = None

    _engine = Renamed()
    _update_record = Renamed()
    _last_shown = Renamed()
    # The attributes that a step sets and that a subclass has turned into properties.
    _with_setters: tuple[str, ...] = ()
    _P_origin: Origin | None = None
    _fell_back = False
    # The largest d or m for a compiled step. Above it, SciPy's BLAS would start threads that
    # compete with NumPy's.
    _kernel_limit = SMALL
    # A program that does its own gating may use the name `gate`, so ours counts only on request.
    gate: Any = None
    _built_with_gate = False
    # The x that the constructor made, until the first step has seen whether it is still in use.
    _default_x: np.ndarray | None = None
    # In a miniature, this turns a state into that of the filter which it stands in for.
    _enlarge: Callable[[np.ndarray], ArrayLike] | None = None
    # While this is a list, each update adds its record to it.
    _update_journal: list[UpdateRecord] | None = None
    # A fill value among the readings gets one warning.
    _named_a_fill = False
    _sensor_order: SensorOrder | None = None
    _input_ages: InputAges = MappingProxyType({})

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        names = ("x", "x_prior", "x_post", "P_prior", "P_post", "N", "dim_z")
        cls._with_setters = tuple(key for key in names if hasattr(getattr(cls, key, 0), "__set__"))

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        subspace: Subspace | MovingSubspace | None,
        projection: str,
        center: str,
        gate: float | None,
    ) -> None:
        d = self.dim_x = whole_number(dim_x, "dim_x", 1)
        m = self.dim_z = self._first_dim_z = whole_number(dim_z, "dim_z", 1)
        engine = self._engine = choose_engine(d, subspace, projection, center)
        vars(self).update(subspace=subspace, projection=projection, center=center)
        if gate is not None:
            self.gate, self._built_with_gate = read_gate(gate), True

        self.Q: Any = engine.display.default((d, d), 1.0)
        self.R: Any = engine.display.default((m, m), 1.0)
        self.inv: inverse.Inverse = np.linalg.inv
        self.x: Any = np.zeros((d, 1))
        self.P = engine.display.default((d, d), 1.0)
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()
        self.x_post, self.P_post = self.x.copy(), self.P.copy()
        self._last_shown = None
        self._update_record = UpdateRecord.blank(engine, d, m)
        self._watchdog = None if engine.basis.complete else Watchdog()
        if self._watchdog is not None:
            self._default_x = self.x
        self._last_run: Any = None

    def save_checkpoint(self, path: FilePath, *, extra: object = None) -> None:
        """Write the filter's running state to a file, atomically.

        The matrices, the models and the subspace are not saved: the program builds them.

        Parameters
        ----------
        path : str or path
            The file, which is replaced if it exists.
        extra : object, optional
            Anything that JSON can hold, such as the step number.
        """
        checkpoint.save(self, path, extra)

    def load_checkpoint(self, path: FilePath) -> Any:
        """Continue from the checkpoint of a filter that was built like this one.

        Parameters
        ----------
        path : str or path
            A file that `save_checkpoint` wrote.

        Returns
        -------
        object
            The `extra` that was saved with it.
        """
        return checkpoint.load(self, path)

    # Reading the attributes.

    def _checked_state(self) -> tuple[np.ndarray, Shown]:
        """x, flat and not to be written to, and P."""
        if self._last_shown is None or type(self.x) is not np.ndarray:
            given = {} if self._P_origin is None else {"P": self._P_origin.value}
            require_one_state_order(vars(self) | given)
        if self._P_origin is not None:
            if self._P_origin.P is not self.P:
                self._P_origin = None
            elif self._P_origin.edited():
                self.P = self._P_origin.value
        x, shape = read_state(self.x, self.dim_x)
        size = len(x)
        # A state may be resized without dim_x, but then P has to agree.
        if size != self.dim_x and np.shape(self.P) != (size, size):
            raise wrong_state(shape, self.dim_x)
        return x, self._engine.display.read(self.P, self._last_shown, size)

    def _settled_state(self) -> tuple[np.ndarray, Shown]:
        """`_checked_state`, once any other part of the state has taken in the user's edits."""
        return self._checked_state()

    def _as_gaussian(self) -> Gaussian:
        """x and P, as the algorithms take them."""
        return self._engine.estimate(*self._checked_state())

    def _checked_readings(
        self, z: Any, H: object, R: Any = None
    ) -> tuple[np.ndarray, np.ndarray | None, Any]:
        """`read_readings`, and R or else the attribute, in the order that any labels tell."""
        if self._engine.grid is not None:
            z = field_as_readings(z, self._engine.grid)
        if type(z) is not np.ndarray and (order := followed_order(self._sensor_order, z, H)):
            self._sensor_order = order
        z, R = align_sensors(z, H, self.R if R is None else R)
        z, present = read_readings(z)
        return z, present, R

    def _update_rule(self) -> Update:
        if self.inv is np.linalg.inv:
            return self._engine.update
        return partial(inverse.update, self.inv)

    def _through_gate(
        self, z: np.ndarray, present: np.ndarray | None, probe: Callable[[], Innovation]
    ) -> tuple[np.ndarray | None, tuple[int, ...]]:
        """The sensors to use, and those that the gate leaves out. `probe` scores all `present`."""
        if not self._built_with_gate or self.gate is None:
            return present, ()
        gate, innovation = read_gate(self.gate), probe()
        wild = outliers(innovation.y, innovation.variances(), gate)
        if not wild.any():
            return present, ()
        sensors = np.arange(len(z)) if present is None else present
        return sensors[~wild], tuple(sensors[wild].tolist())

    def _gated_update(
        self, z: np.ndarray, present: np.ndarray | None, analyse: Analysis
    ) -> tuple[Gaussian, UpdateRecord]:
        """``analyse(present)``, done again without the outliers if there are any."""
        posterior, innovation = analyse(present)
        present, gated = self._through_gate(z, present, lambda: innovation)
        if gated:
            posterior, innovation = analyse(present)
        return posterior, UpdateRecord(posterior.basis, z, present, innovation, gated)

    def _like_x(self, vector: np.ndarray) -> np.ndarray:
        """A flat vector, as a column if x is one."""
        axes = getattr(self.x, "ndim", None) or np.ndim(self.x)
        return vector[:, None] if axes == 2 else vector

    # What the smoother and a `Snapshot` ask of a subclass.

    def _note_inputs(self, u: object, keywords: Mapping[str, object] | None = None) -> None:
        """Each `predict` ends with this, so that the smoother can tell what it lacks."""
        if u is not None or keywords or self._input_ages:
            self._input_ages = ages_after(self._input_ages, u, keywords)

    def _forecast_again(self, state: Gaussian, u: Any) -> Forecast:
        """The forecast from an estimate of an earlier run. A control of None is none."""
        raise NotImplementedError

    def _oriented(self, state: Gaussian) -> Gaussian:
        """The same estimate of x, with the root that this filter's steps follow."""
        return state

    def _smooth_step(
        self, forecast: Forecast, later: Gaussian, rule: GainRule
    ) -> tuple[Gaussian, np.ndarray]:
        """The step that `forecast` came from, given the `later` one; and its gain."""
        return smooth(forecast, later, rule)

    def _random_position(self) -> Plain | None:
        return None

    def _resume_random(self, position: Plain) -> None:
        raise NotImplementedError

    # Committing a step.

    def _set_at_once(self, changes: dict[str, object]) -> None:
        """Set attributes in one stroke, which Ctrl-C cannot split."""
        self.__dict__.update(changes)
        for name in self._with_setters:
            if name in changes:
                setattr(self, name, vars(self).pop(name))

    def _commit_estimate(
        self, stage: str | None, x: np.ndarray, shown: Shown, **others: object
    ) -> None:
        """Make x and P the estimate, with copies as that of the "prior" or the "post" `stage`."""
        x, P = self._like_x(x), shown.P
        if self._default_x is not None:
            others = {"_watchdog": self._informed_watchdog(), "_default_x": None} | others
        if stage == "prior":
            others["x_prior"], others["P_prior"] = x.copy(), P.copy()
        elif stage == "post":
            others["x_post"], others["P_post"] = x.copy(), P.copy()
        others["x"], others["P"], others["_last_shown"] = x, P, shown
        self._set_at_once(others)

    def _commit_forecast(self, forecast: Forecast, **others: object) -> None:
        prior = forecast.prior()
        if not prior.is_finite():
            raise overflow()
        if forecast.fell_back and not self._fell_back:
            warn(_FALLBACK)
            others["_fell_back"] = True
        x, shown, more = self._displayed(prior)
        self._commit_estimate("prior", x, shown, **more, **others)

    def _commit_update(self, posterior: Gaussian, record: UpdateRecord, **others: object) -> None:
        if record.fresh:
            posterior = self._engine.reviewed(posterior, record.innovation)
        x, shown, more = self._displayed(posterior)
        self._commit_record(record, x, shown, **more, **others)

    def _displayed(self, state: Gaussian) -> tuple[np.ndarray, Shown, dict[str, object]]:
        """x and P of an estimate, and any further attributes that it sets."""
        return state.mean, self._engine.display.show(state), {}

    def _commit_record(
        self, record: UpdateRecord, x: np.ndarray, shown: Shown, **others: object
    ) -> None:
        # The tools that keep a journal have looked through their whole table already.
        is_unchecked = record.fresh and not self._named_a_fill and self._update_journal is None
        if is_unchecked and may_hold_fill(record.z):
            readings = record.z, record.present, record.innovation
            others["_named_a_fill"] = warn_of_fill_in_step(*readings, earlier=self._update_record.z)
        watchdog = self._informed_watchdog()
        if watchdog is not None and record.fresh:
            enlarge = self._enlarge
            before, after = (self.x, x) if enlarge is None else (enlarge(self.x), enlarge(x))
            update = Examination(record, before, after, self.subspace)
            fill_named = bool(others.get("_named_a_fill", self._named_a_fill))
            others["_watchdog"] = watchdog.after(update, fill_named)
        self._commit_estimate("post", x, shown, _update_record=record, **others)
        if self._update_journal is not None:
            self._update_journal.append(record)

    def _informed_watchdog(self) -> Watchdog | None:
        """The watchdog, told so if x has been neither replaced nor edited."""
        if self._watchdog is not None and self.x is self._default_x and not np.any(self.x):
            return replace(self._watchdog, x_unset=True)
        return self._watchdog

    def _skip_update(self, count: int) -> None:
        """Record a step at which none of `count` sensors reported."""
        x, shown = self._checked_state()
        record = self._update_record.skipped(count if count > 1 else self.dim_z)
        self._set_at_once(
            {"x_post": self._like_x(x).copy(), "P_post": shown.P.copy(), "_update_record": record}
        )


def state_of(kf: Filter) -> ArrayLike:
    """x as it is now; for a miniature, that of the large filter."""
    x = np.array(kf.x, dtype=float)
    return x if kf._enlarge is None else kf._enlarge(x)


def records_of(kf: Filter, step: Callable[[], object]) -> list[UpdateRecord]:
    """Call `step`, and return the record of each update that it makes."""
    records: list[UpdateRecord] = []
    try:
        kf._update_journal = records
        step()
    finally:
        kf._update_journal = None
    return records
