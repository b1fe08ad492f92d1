"""filterpy's way to give an EKF its dynamics: a subclass that overrides `predict_x`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from reducedkf.callbacks.differences import Differences
from reducedkf.callbacks.maps import StateMap
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import affine, by_matrix, by_tangent
from reducedkf.filters.inputs import control_effect, read_state, wrong_state
from reducedkf.filters.with_parameters import WithParameters
from reducedkf.linalg.checks import positive_number


class _NoControl(int):
    """filterpy's default u = 0, told apart from a 0 that the caller gave."""


NO_CONTROL = _NoControl(0)


class PredictXHook(WithParameters):
    """`predict_x`, and the choice between it, `model` and `F`."""

    F: Any
    B: Any
    model: Any
    difference_step: float | None = None
    _built_with_model: bool

    def predict_x(self, u: object = NO_CONTROL, **keywords: object) -> None:
        """Advance x alone. Override this to move x your own way, and to set F and Q as it moves.

        Parameters
        ----------
        u : object, optional
            The control that `predict` was given.
        **keywords
            Its other keywords.
        """
        x, _ = read_state(self.x, self.dim_x)
        if (model := self._model_map(len(x), u, keywords)) is not None:
            p = self._parameter_count()
            theta = self._working_estimate().mean[:p] if p else np.zeros(0)
            x = model.at(np.concatenate([theta, x]))[p:]
        else:
            F = self._engine.transition(self.F, len(x))
            x = affine(F, x, control_effect(self.B, u, len(x)))
        self.x = self._like_x(x)

    def _has_hook(self) -> bool:
        return getattr(self.predict_x, "__func__", None) is not _PLAIN_PREDICT_X

    def _uses_model(self) -> bool:
        # A filterpy program may keep something of its own under the name `model`.
        model = self.model
        if model is None or self._built_with_model:
            return model is not None
        return (callable(model) or hasattr(model, "step")) and not self._has_hook()

    def _model_map(self, size: int, u: object, keywords: Mapping[str, object]) -> StateMap | None:
        """The model for states of `size` entries, or None if F stands for it."""
        if not self._uses_model():
            if keywords:
                raise TypeError(
                    f"predict hands its keywords to the model, got {sorted(keywords)} and no "
                    "model. Build the filter with model=, or set F, Q and B as attributes."
                )
            return None
        u = None if isinstance(u, _NoControl) else u
        differences = Differences(self._checked_step(), self._noise_probes.model)
        return self._map_of(
            self.model, "model", size, u=u, keywords=keywords, differences=differences
        )

    def _checked_step(self) -> float | None:
        step = self.difference_step
        return None if step is None else positive_number(step, "difference_step")

    def _note_model_noise(self, model: StateMap) -> None:
        """Keep what the model's probes found. Call it where a failure is undone."""
        self._noise_probes = replace(self._noise_probes, model=model.differences.memory)

    def _forecast_by_hook(
        self, state: Gaussian, u: object, keywords: Mapping[str, object]
    ) -> Forecast:
        """The forecast whose mean `predict_x` gives. It may edit F, Q and P first."""
        if self._parameter_state is not None:
            raise TypeError(
                "parameters= needs dynamics that the filter can run with other values, got an "
                "override of predict_x. Pass them as model= instead."
            )
        engine, size, shape = self._engine, len(state.mean), self._like_x(state.mean).shape
        # The hook works on copies, so that what it edits in place can still be undone.
        self._commit_estimate(None, state.mean.copy(), engine.display.show(state).copy())
        self.predict_x(u, **keywords)
        mean, shown = self._checked_state()
        if len(mean) != size:
            raise wrong_state(np.shape(self.x), size, "After predict_x, x")
        self.x = mean.reshape(shape)
        state = engine.estimate(state.mean, shown)
        model = self._model_map(size, u, keywords if self._uses_model() else {})
        if model is None:
            moved = by_matrix(engine.transition(self.F, size), state)
        else:
            moved = by_tangent(model, state)
            self._note_model_noise(model)
        return self._project_forecast(moved._replace(mean=mean.copy()))


_PLAIN_PREDICT_X = PredictXHook.predict_x
