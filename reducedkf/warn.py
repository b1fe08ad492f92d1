"""Warnings that point at the user's line, however deep in the library they arise."""

import sys
import warnings
from typing import Any


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning on behalf of the nearest caller outside this package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("reducedkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
