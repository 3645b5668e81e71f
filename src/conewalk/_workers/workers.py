"""Local worker processes. Each has a pool of its own, so that one death takes no other."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any

import loky

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._workers.pool import Pool, Width
from conewalk._workers.processes import ask_to_stop
from conewalk._workers.raised import Raised, attempt
from conewalk._workers.values import Call
from conewalk._workers.worker_process import GRACE, REMINDERS, become_worker, stoppably

_FILTERS = "PYTHONWARNINGS"
_payload = b""  # in a worker: the pickled objective


class LocalWorkers(Pool):
    def __init__(self, call: Call, count: int) -> None:
        self._payload = call.pickled()
        self.capacity = count
        self._pools: list[Any] = [None] * count
        self._tasks: list[Future[Any] | None] = [None] * count

    def submit(self, x: Array) -> Future[Any]:
        """Start an evaluation on an idle worker, which the caller must leave free."""
        slot = next(k for k, task in enumerate(self._tasks) if task is None or task.done())
        try:
            task = self._pool(slot).submit(_evaluate, x)
        except BrokenExecutor:
            self._pools[slot].shutdown()
            self._pools[slot] = None
            task = self._pool(slot).submit(_evaluate, x)
        self._tasks[slot] = task
        return task

    def outcome(self, task: Future[Any]) -> Evaluation | Raised | None:
        has_died = isinstance(task.exception(), loky.process_executor.TerminatedWorkerError)
        return None if has_died else task.result()

    def close(self) -> None:
        for _ in range(REMINDERS):
            busy = {
                t: p for t, p in zip(self._tasks, self._pools, strict=True) if t and not t.done()
            }
            for pool in busy.values():
                for pid in list(getattr(pool, "_processes", ())):
                    ask_to_stop(pid)
            loky.wait(busy, timeout=GRACE / REMINDERS)
        for pool in filter(None, self._pools):
            pool.shutdown(kill_workers=True)

    def abandon(self) -> None:
        self.close()
        self._pools, self._tasks = [None] * len(self._pools), [None] * len(self._tasks)

    def width(self) -> Width:
        return Width(len(self._pools), self.capacity)

    def _pool(self, slot: int) -> Any:
        if self._pools[slot] is None:
            with _quiet_tracker():
                self._pools[slot] = loky.ProcessPoolExecutor(
                    1, initializer=_start_worker, initargs=(self._payload, os.getpid())
                )
        return self._pools[slot]


@contextmanager
def _quiet_tracker() -> Iterator[None]:
    """The first pool starts loky's resource tracker, which clears up if this process is killed.

    It would then warn of every lock as leaked, which looks like damage. Workers start later, and
    so do not inherit the filter.
    """
    before = os.environ.get(_FILTERS)
    os.environ[_FILTERS] = ",".join(filter(None, [before, "ignore:resource_tracker:UserWarning"]))
    try:
        yield
    finally:
        del os.environ[_FILTERS]
        os.environ.update({} if before is None else {_FILTERS: before})


def _start_worker(payload: bytes, parent: int) -> None:
    global _payload
    _payload = payload
    become_worker(parent)


@cache
def _objective() -> Call:
    return pickle.loads(_payload)


def _evaluate(x: Array) -> Evaluation | Raised:
    return attempt(stoppably, lambda: _objective()(x))
