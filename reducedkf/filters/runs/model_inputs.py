"""What a filter's latest forecasts were given, which a smoother would have to be given again."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

#: For each input, how many predicts have gone without it since. Those that the smoother takes have
#: the name of its argument, such as "us". A keyword for the model is named as in "t=".
InputAges: TypeAlias = Mapping[str, int]


def ages_after(ages: InputAges, u: object, keywords: Mapping[str, object] | None) -> InputAges:
    """The ages after one more predict. Its control may also be among its `keywords`."""
    result = _aged(ages, 1)
    for name in keywords or ():
        if name != "u":
            result[f"{name}="] = 0
    if _is_a_control(u):
        result["us"] = 0
    return result


def ages_after_run(ages: InputAges, count: int, sequences: Mapping[str, list[Any]]) -> InputAges:
    """The ages after a whole run. All its inputs count as new, since any part may be smoothed."""
    had = {name for name, values in sequences.items() if any(v is not None for v in values)}
    if not any(map(_is_a_control, sequences.get("u", ()))):
        had -= {"u", "B"}
    return _aged(ages, count) | {f"{name}s": 0 for name in sorted(had)}


def missing_inputs(ages: InputAges, count: int, given: Iterable[str]) -> str | None:
    """What to say to one who smooths the last `count` steps with the `given` arguments alone."""
    # The smoother does not retrace the first step's predict.
    missing = sorted({name for name, age in ages.items() if age < count - 1} - set(given))
    if keywords := [name.removesuffix("=") for name in missing if name.endswith("=")]:
        return (
            f"predict gave the model {', '.join(keywords)}, but the smoother runs it without. "
            "Let the model take whatever changes as u, and pass us= to the smoother."
        )
    if not missing:
        return None
    words = ["controls" if name == "us" else name for name in missing]
    return (
        f"The filter's latest steps had {' and '.join(words)}, but these means are smoothed "
        f"without. Pass {'= and '.join(missing)}=, with entry k leading into step k, and None for "
        "a step that had none."
    )


def _aged(ages: InputAges, steps: int) -> dict[str, int]:
    """The ages after this many more predicts that had no inputs."""
    return {name: age + steps for name, age in ages.items()}


def _is_a_control(u: Any) -> bool:
    """Whether `u` is anything but None or zeros. A model's own may be of any kind."""
    try:
        return u is not None and bool(np.count_nonzero(u))
    except (TypeError, ValueError):
        return True
