"""Local worker processes. Each has a pool of its own, so that one death takes no other."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import cache
from typing import Any

import cloudpickle
import loky

from conewalk._arrays import Array
from conewalk._evaluation.values import Call

_GRACE = 2.0  # seconds in which a worker that is told to stop can end its own children
_REMINDERS = 10
_payload = b""  # in a worker: the pickled objective


class LocalWorkers:
    def __init__(self, call: Call, count: int) -> None:
        try:
            self._payload = cloudpickle.dumps(call)
        except Exception as error:
            raise ValueError(
                f"fun and args cannot be sent to worker processes ({error}). Create files, locks "
                "and connections inside fun, or use executor=ThreadPoolExecutor()."
            ) from error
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

    @staticmethod
    def is_death(error: BaseException) -> bool:
        return isinstance(error, loky.process_executor.TerminatedWorkerError)

    def close(self) -> None:
        # Repeated, since a signal that lands on another of a worker's threads wakes nothing.
        for _ in range(_REMINDERS):
            busy = {
                t: p for t, p in zip(self._tasks, self._pools, strict=True) if t and not t.done()
            }
            for pool in busy.values():
                for pid in list(getattr(pool, "_processes", ())):
                    with suppress(OSError):
                        os.kill(pid, signal.SIGTERM)
            loky.wait(busy, timeout=_GRACE / _REMINDERS)
        for pool in filter(None, self._pools):
            pool.shutdown(kill_workers=True)

    def _pool(self, slot: int) -> Any:
        if self._pools[slot] is None:
            self._pools[slot] = loky.ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(self._payload, os.getpid())
            )
        return self._pools[slot]


def _start_worker(payload: bytes, parent: int) -> None:
    global _payload
    _payload = payload
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to act on
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)  # and so is a closed terminal
    threading.Thread(target=_outlive_nobody, args=(parent,), daemon=True).start()


def _outlive_nobody(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE)
    os._exit(1)


@cache
def _objective() -> Call:
    return cloudpickle.loads(_payload)


def _evaluate(x: Array) -> Any:
    # As an exception, SIGTERM lets the objective clean up, and end a program that it started.
    signal.signal(signal.SIGTERM, _terminate)
    try:
        return _objective()(x)
    except _Terminated:
        sys.stdout.flush()
        os._exit(1)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Terminated(BaseException):
    pass


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # a reminder must not cut the clean-up short
    raise _Terminated
