"""Checkpoints."""

from typing import Any


def save(kf: Any, path: Any, extra: Any) -> None:
    raise NotImplementedError


def load(kf: Any, path: Any) -> Any:
    raise NotImplementedError
