"""Blocks of states, spread over an executor."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned


class Workers(Shared, Versioned):
    """Runs a function of rows, here or on an executor.

    An executor can be neither copied nor pickled: copies share it, and a pickle runs serially.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, got "
                f"{type(executor).__name__}. For Dask, pass client.get_executor()."
            )
        self.executor = executor

    def __getstate__(self) -> dict[str, None]:
        return {"executor": None}

    def run(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """``function(rows)``, one block of rows for each worker. `rows` may be overwritten."""
        if self.executor is None:
            return function(rows)
        futures = []
        try:
            for block in np.array_split(rows, min(len(rows), self._count())):
                futures.append(self.executor.submit(_on_a_copy, function, block))
            return np.concatenate([future.result() for future in futures])
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _count(self) -> int:
        # Executors have no public size, so ask the ways that the standard pools and Dask allow.
        client: Any = getattr(self.executor, "_client", self.executor)
        if callable(getattr(client, "nthreads", None)):
            return max(sum(client.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1


def _on_a_copy(function: Callable[[np.ndarray], np.ndarray], block: np.ndarray) -> np.ndarray:
    # A block can arrive read-only, a retry needs it intact, and the result may be a reused buffer.
    return np.array(function(np.array(block)))
