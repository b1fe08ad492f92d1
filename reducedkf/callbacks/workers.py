"""Blocks of states, spread over an executor."""

import os
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from reducedkf.callbacks.failures import shift_blame
from reducedkf.callbacks.model_state import ModelState, Place
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.warn import warn

T = TypeVar("T")
RowFunction = Callable[[np.ndarray], np.ndarray]

# Two runs agree if they differ by less than this part of their size.
_AGREEMENT = 1e-9


class Workers(Shared, Versioned):
    """Runs a function of rows, here or on an executor.

    An executor can be neither copied nor pickled: copies share it, and a pickle runs serially.
    """

    # The places in the model that its runs change, and that have been looked into.
    _examined: frozenset[Place] = frozenset()

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, got "
                f"{type(executor).__name__}. For Dask, pass client.get_executor()."
            )
        self.executor = executor

    def __getstate__(self) -> dict[str, None]:
        return {"executor": None}

    def run(self, function: RowFunction, rows: np.ndarray) -> np.ndarray:
        """``function(rows)``, one block of rows for each worker. `rows` may be overwritten."""
        if self.executor is None:
            return function(rows)
        blocks = np.array_split(rows, min(len(rows), self._count()))
        futures, outputs, changed = [], [], set[Place]()
        try:
            for block in blocks:
                futures.append(submit_afresh(self.executor, _watched_run, function, block))
            for future in futures:
                output, changes = future.result()
                outputs.append(output)
                changed |= changes
        except BaseException as error:
            for future in futures:
                future.cancel()
            shift_blame(error, sum(map(len, outputs)))
            raise
        if not changed <= self._examined:
            _warn_of_state(self.executor, function, blocks, outputs)
            self._examined |= changed
        return np.concatenate(outputs)

    def _count(self) -> int:
        # Executors have no public size, so ask the ways that the standard pools and Dask allow.
        client: Any = getattr(self.executor, "_client", self.executor)
        if callable(getattr(client, "nthreads", None)):
            return max(sum(client.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1


def submit_afresh(executor: Executor, function: Callable[..., T], *args: object) -> Future[T]:
    """`executor.submit`, but never answered with the result or the error of an earlier task."""
    # Dask takes tasks with equal arguments for one and the same, so each gets one of its own.
    return executor.submit(_task, uuid.uuid4().hex, function, *args)


def _task(ticket: str, function: Callable[..., T], *args: object) -> T:
    return function(*args)


def _on_a_copy(function: RowFunction, block: np.ndarray) -> np.ndarray:
    # A block can arrive read-only, a retry needs it intact, and the result may be a reused buffer.
    return np.array(function(np.array(block)))


def _watched_run(function: RowFunction, block: np.ndarray) -> tuple[np.ndarray, set[Place]]:
    """The output, and the places in the model that the run changed."""
    before = ModelState.of(function)
    output = _on_a_copy(function, block)
    return output, ModelState.of(function).changes(before)


def _warn_of_state(
    executor: Executor, function: RowFunction, blocks: list[np.ndarray], outputs: list[np.ndarray]
) -> None:
    """Warn about a model that has changed itself, unless it only filled a cache or a buffer."""
    # Threads share one model, so any block may have been spoilt by another.
    count = len(blocks) if isinstance(executor, ThreadPoolExecutor) else 1
    sign = submit_afresh(executor, _sign_of_state, function, blocks[:count], outputs[:count])
    if evidence := sign.result():
        warn(
            f"The model has a state of its own: {evidence}. On an executor it runs in blocks, on "
            "copies that are thrown away or in threads that share it, so the results can differ "
            "from the serial ones. Pass the time as predict(u=t), leave noise to Q, and share no "
            "buffer between threads; or use no executor.",
            RuntimeWarning,
        )


def _sign_of_state(
    function: RowFunction, blocks: list[np.ndarray], outputs: list[np.ndarray]
) -> str | None:
    """Run blocks again, the last one twice. A cache or a buffer leaves no trace in that."""
    try:
        repeats = [_on_a_copy(function, block) for block in blocks]
        before = ModelState.of(function)
        repeats.append(_on_a_copy(function, blocks[-1]))
    except Exception as error:
        return f"a second run on the same states raised {error!r}"
    if moving := ModelState.of(function).changes(before) & before.numbers:
        name = next((name for name in reversed(min(moving)) if name[0] != "["), "a number")
        return f"{name} changes with every run"
    if not all(map(_agree, repeats, [*outputs, outputs[-1]])):
        return "a second run on the same states gave other results"
    return None


def _agree(repeat: np.ndarray, output: np.ndarray) -> bool:
    return bool(np.abs(repeat - output).max() <= _AGREEMENT * np.abs(output).max())
