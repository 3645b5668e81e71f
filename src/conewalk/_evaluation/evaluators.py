"""The ways to evaluate a batch: one by one, vectorised, or on workers."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol, TypeAlias

import numpy as np

from conewalk._arrays import Array
from conewalk._evaluation.values import Call, Failed, as_values, value_and_note

Record: TypeAlias = Callable[[bytes, float, str], None]


class Evaluator(Protocol):
    def evaluate(self, points: dict[bytes, Array], record: Record) -> None:
        """Record the value of each point as soon as it is known."""

    def close(self) -> None:
        """Leave nothing running."""


def choose_evaluator(call: Call, workers: int, executor: Any, vectorized: bool) -> Evaluator:
    if vectorized:
        if workers > 1 or executor is not None:
            raise ValueError("vectorized=True takes its size from batch, not workers or executor")
        return _Vectorized(call)
    if executor is not None:
        return _Parallel(_Borrowed(call, executor))
    if workers == 1:
        return _Serial(call)
    from conewalk._evaluation.workers import LocalWorkers  # loky is slow to import

    return _Parallel(LocalWorkers(call, workers))


class _Serial:
    def __init__(self, call: Call) -> None:
        self._call = call

    def evaluate(self, points: dict[bytes, Array], record: Record) -> None:
        for key, x in points.items():
            record(key, *value_and_note(self._call(x)))

    def close(self) -> None:
        """Nothing runs between calls."""


class _Vectorized(_Serial):
    def evaluate(self, points: dict[bytes, Array], record: Record) -> None:
        returned = self._call(np.array(list(points.values())))
        if isinstance(returned, Failed):
            outcomes = [value_and_note(returned)] * len(points)
        else:
            outcomes = [(value, "") for value in as_values(returned, len(points), "fun's result")]
        for key, outcome in zip(points, outcomes, strict=True):
            record(key, *outcome)


class _Workers(Protocol):
    @property
    def capacity(self) -> float: ...

    def submit(self, x: Array) -> Future[Any]: ...

    def is_death(self, error: BaseException) -> bool: ...

    def close(self) -> None: ...


class _Parallel:
    def __init__(self, workers: _Workers) -> None:
        self._workers = workers

    def evaluate(self, points: dict[bytes, Array], record: Record) -> None:
        """After an error, what is running is paid for already, so it may finish and be kept."""
        waiting = list(points.items())
        running: dict[Future[Any], bytes] = {}
        errors: list[Exception] = []

        def collect(task: Future[Any]) -> None:
            try:
                record(running.pop(task), *self._outcome(task))
            except Exception as error:
                errors.append(error)

        try:
            while running or (waiting and not errors):
                while waiting and not errors and len(running) < self._workers.capacity:
                    key, x = waiting.pop(0)
                    running[self._workers.submit(x)] = key
                for task in wait(running, return_when=FIRST_COMPLETED).done:
                    collect(task)
        except BaseException:
            for task in [task for task in running if task.done() and not task.exception()]:
                collect(task)
            raise
        if errors:
            raise errors[0]

    def close(self) -> None:
        self._workers.close()

    def _outcome(self, task: Future[Any]) -> tuple[float, str]:
        if (error := task.exception()) and self._workers.is_death(error):
            return np.nan, "the worker process died"
        return value_and_note(task.result())


class _Borrowed:
    """The user's executor, or Dask client. It is theirs to shut down."""

    capacity = np.inf

    def __init__(self, call: Call, executor: Any) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # or Dask would reuse equal calls
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {type(executor).__name__}"
            )
        self._call, self._executor = call, executor
        self._tasks: list[Future[Any]] = []

    def submit(self, x: Array) -> Future[Any]:
        self._tasks = [task for task in self._tasks if not task.done()]
        self._tasks.append(self._executor.submit(self._call, x))
        return self._tasks[-1]

    @staticmethod
    def is_death(error: BaseException) -> bool:
        """Dask tries a task on other workers first, and says this when they die of it too."""
        return type(error).__name__ == "KilledWorker"

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
