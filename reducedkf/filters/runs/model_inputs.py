"""What `predict` lately handed to the model, which a smoother would have to hand on again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reducedkf.pickles import Versioned


@dataclass(frozen=True)
class ModelInputs(Versioned):
    """The names of a control and of other keywords, and how many predicts have had none since."""

    names: frozenset[str]
    age: int = 0

    def warning(self, count: int, has_controls: bool) -> str | None:
        """What to say to one who smooths the last `count` steps."""
        if self.age >= count - 1:  # the smoother does not retrace the first step's predict
            return None
        if keywords := sorted(self.names - {"u"}):
            return (
                f"predict gave the model {', '.join(keywords)}, but the smoother runs it without. "
                "Let the model take whatever changes as u, and pass us= to the smoother."
            )
        if has_controls:
            return None
        return (
            "predict was given controls, but the smoother got none, and so takes their effect for "
            "noise. Pass us=, with None for a step that had none."
        )


_CONTROL_ALONE = ModelInputs(frozenset({"u"}))


def inputs_after(
    before: ModelInputs | None, u: object, keywords: Mapping[str, object] | None
) -> ModelInputs | None:
    """The record after one more `predict`."""
    if keywords:
        return ModelInputs(frozenset(keywords))
    if is_a_control(u):
        return _CONTROL_ALONE
    return before and ModelInputs(before.names, before.age + 1)


def is_a_control(u: Any) -> bool:
    """Whether `u` is anything but None or zeros. A model's own may be of any kind."""
    try:
        return u is not None and bool(np.count_nonzero(u))
    except (TypeError, ValueError):
        return True
