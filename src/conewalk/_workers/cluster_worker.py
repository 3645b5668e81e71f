"""What a Dask worker does for a run. It outlives runs, and may serve several at once."""

from __future__ import annotations

import asyncio
import pickle
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Reschedule

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._workers.child import Child
from conewalk._workers.cluster import Order
from conewalk._workers.holding import AFTER_A_SIGNAL, Patience, tells_of_a_signal
from conewalk._workers.raised import Raised, attempt
from conewalk._workers.sources import difference
from conewalk._workers.values import death

_POLL = 2.0  # seconds between asking the scheduler about a client; every worker asks
# By the worker's address (workers may share a process) and the client, then by the run.
_runs: dict[tuple[str, str], dict[str, _Run]] = {}
_lock = threading.Lock()


def handle(worker: Any, request: bytes) -> bytes | str:
    """Returns the pickled outcome, or as text why this worker cannot serve the run."""
    action, order, x = pickle.loads(request)
    with _lock:
        if (key := (worker.address, order.client)) not in _runs:
            _runs[key] = {}
            worker.loop.add_callback(_end_with_client, worker, key)
        run = _runs[key].setdefault(order.run, _Run(worker))
    try:
        if action == "evaluate":
            return pickle.dumps(run.evaluate(order, x))
        if action == "check":
            run.check(order)
        else:
            run.end()
    except _Unfit as reason:
        return str(reason)
    return b""


class _Unfit(Exception):
    pass


class _Run:
    """A `Standalone` runs in children, one for each busy thread. Any other function runs here."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._patience = Patience()
        self._children: list[Child] = []
        self._idle: list[Child] = []
        self._has_same_sources = self._has_ended = False

    def check(self, order: Order) -> None:
        if order.is_standalone:
            self._idle.append(self._child(order))
        else:
            self._call(order)

    def evaluate(self, order: Order, x: Array) -> Evaluation | Raised:
        if order.is_standalone:
            child, began = self._child(order), time.time()
            outcome = child.evaluate(x) or death(x, began)
            self._idle.append(child)
        else:
            outcome = attempt(self._call(order), x)
        if isinstance(outcome, Evaluation):
            # This worker's job may be ending without the client's, so the hold is needed here.
            time.sleep(self._patience.hold(outcome))
        elif isinstance(outcome.error, Reschedule):
            raise outcome.error
        elif tells_of_a_signal(str(outcome.error)):
            time.sleep(AFTER_A_SIGNAL)
        if isinstance(outcome, Raised) or outcome.has_failed:
            self._leave_to_others_if_closing()
        return outcome

    def end(self) -> None:
        with _lock:
            self._has_ended = True
            children, self._children, self._idle = self._children, [], []
        for child in children:
            child.end()

    def _call(self, order: Order) -> Any:
        if not self._has_same_sources:
            for source in order.sources:
                if reason := difference(source, Path(self._worker.local_directory)):
                    raise _Unfit(
                        f"{reason}. Restart the workers with client.restart(), or send the "
                        "present file with client.upload_file()"
                    )
            self._has_same_sources = True
        call = attempt(pickle.loads, order.call)
        if isinstance(call, Raised):
            raise _Unfit(
                f"cannot unpickle fun and args ({call.error!r}). Install there every module that "
                "they need"
            )
        return call

    def _child(self, order: Order) -> Child:
        with _lock:
            if self._has_ended:
                raise _Unfit("was told that the run is over")
            while self._idle:
                if (child := self._idle.pop()).is_alive:
                    return child
            self._children = [*(c for c in self._children if c.is_alive), child := Child()]
        if (reason := child.load(order.call)) == "":
            return child
        child.end()
        if reason is None:
            time.sleep(AFTER_A_SIGNAL)
            self._leave_to_others_if_closing()
        raise _Unfit(f"cannot run the objective: {reason or 'the process that loads it died'}")

    def _leave_to_others_if_closing(self) -> None:
        if self._worker.status.name.startswith("clos"):  # closing, closing_gracefully, closed
            raise Reschedule


async def _end_with_client(worker: Any, key: tuple[str, str]) -> None:
    """A client that is killed cannot say that its runs are over, but the scheduler logs it."""
    has_left = False
    while not has_left and worker.status.name != "closed":
        await asyncio.sleep(_POLL)
        with suppress(OSError, RuntimeError):  # the latter once the worker has closed
            for _, event in await worker.scheduler.events(topic=key[1]):
                if event.get("action") in ("add-client", "remove-client"):
                    has_left = event["action"] == "remove-client"
    with _lock:
        runs = _runs.pop(key)
    for run in runs.values():
        await asyncio.to_thread(run.end)
