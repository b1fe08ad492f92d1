"""What `predict` lately handed to the model, which a smoother would have to hand on again."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

#: For the control "u" and each other keyword: how many predicts have gone without it since.
InputAges: TypeAlias = Mapping[str, int]


def aged(ages: InputAges, steps: int) -> dict[str, int]:
    """The ages after this many more predicts that had no inputs."""
    return {name: age + steps for name, age in ages.items()}


def ages_after(ages: InputAges, u: object, keywords: Mapping[str, object] | None) -> InputAges:
    """The ages after one more predict. Its control may also be among its `keywords`."""
    result = aged(ages, 1)
    for name in keywords or ():
        if name != "u":
            result[name] = 0
    if is_a_control(u):
        result["u"] = 0
    return result


def forgotten_inputs(ages: InputAges, count: int, has_controls: bool) -> str | None:
    """What to say to one who smooths the last `count` steps, if they had inputs that it lacks."""
    # The smoother does not retrace the first step's predict.
    recent = {name for name, age in ages.items() if age < count - 1}
    if keywords := sorted(recent - {"u"}):
        return (
            f"predict gave the model {', '.join(keywords)}, but the smoother runs it without. "
            "Let the model take whatever changes as u, and pass us= to the smoother."
        )
    if recent and not has_controls:
        return (
            "predict was given controls, but the smoother got none, and so takes their effect for "
            "noise. Pass us=, with None for a step that had none."
        )
    return None


def is_a_control(u: Any) -> bool:
    """Whether `u` is anything but None or zeros. A model's own may be of any kind."""
    try:
        return u is not None and bool(np.count_nonzero(u))
    except (TypeError, ValueError):
        return True
