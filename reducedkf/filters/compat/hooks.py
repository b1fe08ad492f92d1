"""filterpy's way to give an EKF its dynamics: a subclass that overrides `predict_x`."""

from dataclasses import replace
from typing import Any

import numpy as np

from reducedkf.callbacks.differences import Differences
from reducedkf.callbacks.maps import StateMap
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import affine, by_matrix, by_tangent
from reducedkf.filters.inputs import control_effect, read_state, wrong_state
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.linalg.checks import positive_number


class _NoControl(int):
    """filterpy's default u = 0, told apart from a 0 that the caller gave."""


NO_CONTROL = _NoControl(0)


class PredictXHook(NonlinearFilter):
    """`predict_x`, and the choice between it, `model` and `F`."""

    F: Any
    B: Any
    model: Any
    difference_step: float | None = None
    _built_with_model: bool

    def predict_x(self, u: object = NO_CONTROL) -> None:
        """Advance x alone. Override this to move x your own way, and to set F and Q as it moves.

        Parameters
        ----------
        u : optional
            The control that `predict` was given.
        """
        x, _ = read_state(self.x, self.dim_x)
        if (model := self._model_map(len(x), u)) is not None:
            x = model.at(x)
        else:
            x = affine(
                self._engine.transition(self.F, len(x)), x, control_effect(self.B, u, len(x))
            )
        self.x = self._like_x(x)

    def _has_hook(self) -> bool:
        return getattr(self.predict_x, "__func__", None) is not _PLAIN_PREDICT_X

    def _uses_model(self) -> bool:
        # A filterpy program may keep something of its own under the name `model`.
        model = self.model
        if model is None or self._built_with_model:
            return model is not None
        return (callable(model) or hasattr(model, "step")) and not self._has_hook()

    def _model_map(self, size: int, u: object) -> StateMap | None:
        if not self._uses_model():
            return None
        u = None if isinstance(u, _NoControl) else u
        differences = Differences(self._checked_step(), self._probes.model)
        return StateMap(
            self.model,
            "step",
            "model",
            size,
            u=u,
            grid=self._engine.grid,
            workers=self._workers,
            differences=differences,
        )

    def _checked_step(self) -> float | None:
        step = self.difference_step
        return None if step is None else positive_number(step, "difference_step")

    def _remember(self, model: StateMap) -> None:
        """Keep what the model's probes found. Call it where a failure is undone."""
        self._probes = replace(self._probes, model=model.differences.memory)

    def _forecast_by_hook(self, state: Gaussian, u: object) -> Forecast:
        """The forecast whose mean `predict_x` gives. It may edit F, Q and P first."""
        engine, size, shape = self._engine, len(state.mean), self._like_x(state.mean).shape
        # The hook works on copies, so that what it edits in place can still be undone.
        self._commit_estimate(None, state.mean.copy(), engine.display.show(state).copy())
        self.predict_x(u)
        mean, shown = self._checked_state()
        if len(mean) != size:
            raise wrong_state(np.shape(self.x), size, "After predict_x, x")
        self.x = mean.reshape(shape)
        state, model = engine.estimate(state.mean, shown), self._model_map(size, u)
        if model is None:
            moved = by_matrix(engine.transition(self.F, size), state)
        else:
            moved = by_tangent(model, state)
            self._remember(model)
        return self._project_forecast(moved._replace(mean=mean.copy()))


_PLAIN_PREDICT_X = PredictXHook.predict_x
