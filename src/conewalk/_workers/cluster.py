"""Evaluating on a Dask cluster, whose workers may come and go at any time.

Each point is followed by a coroutine in the client's own event loop, which lets go of Dask's
future as soon as it has the answer. Dask would otherwise compute it again if its worker left.
"""

from __future__ import annotations

import asyncio
import math
import pickle
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._version import __version__
from conewalk._workers.census import Census
from conewalk._workers.holding import AFTER_A_SIGNAL
from conewalk._workers.pool import Pool, Width
from conewalk._workers.raised import Raised
from conewalk._workers.sources import Source, sources_of
from conewalk._workers.values import Call, Standalone

_FAREWELL = 5.0  # seconds for workers to end a run; those that miss it notice the client leave
# Dask blames a task when several workers die with it, as they also do when their jobs end together.
# So it gets a second chance, once those that were signalled have gone.
_CHANCES = 2
# Workers to plan for while a cluster may still be filling. Planning for too few costs little, since
# the rest get spare points; planning for too many makes the search wait for points in a queue.
_FEWEST_PLANNED = 4


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask: install conewalk with the extra 'dask', or pip install "
            "distributed"
        ) from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot reach the Dask scheduler at {address}: {error}. Check the address, and that "
            "the scheduler is running."
        ) from None


class Order(NamedTuple):
    """All that a worker needs. Each task carries it, since a worker may join at any time."""

    run: str
    client: str
    call: bytes
    is_standalone: bool
    sources: list[Source]


class Cluster(Pool):
    """The user's Dask client, or an executor made from one. It is theirs to shut down."""

    def __init__(self, call: Call, given: Any) -> None:
        is_client = hasattr(given, "get_executor")
        self._client = given if is_client else given._client
        self._placing = {**({} if is_client else given._kwargs), "pure": False}
        self._census = Census(self._client, self._placing.get("workers"))
        self._call, self._stuck = call, list[Future[Any]]()
        self._keys: dict[Future[Any], str] = {}  # of the tasks whose outcome is not taken
        self._deliver = _courier()
        self.can_end = is_standalone = isinstance(call.fun, Standalone)
        self._order = Order(
            uuid.uuid4().hex, self._client.id, call.pickled(), is_standalone, sources_of(call)
        )
        if is_client:  # an executor may be confined to some workers; its tasks check their own
            try:
                for answer in self._tell_all("check").values():
                    _refuse_if_unfit(answer)
            except BaseException:
                self.close()
                raise

    def submit(self, x: Array) -> Future[Any]:
        order = self._order._replace(call=self._call.pickled())  # a callback may change `args`
        request, key = pickle.dumps(("evaluate", order, x)), f"conewalk-{uuid.uuid4().hex}"
        task = asyncio.run_coroutine_threadsafe(
            self._follow(request, key), self._client.loop.asyncio_loop
        )
        self._census.follow(key)
        self._keys[task] = key
        return task

    def outcome(self, task: Future[Any]) -> Evaluation | Raised | None:
        self._census.forget(self._keys.pop(task))
        _refuse_if_unfit(answer := task.result())
        return None if answer is None else pickle.loads(answer)

    def close(self) -> None:
        for task in self._keys:
            with suppress(RuntimeError):  # the client's event loop may be closed
                task.cancel()
        if self._order.is_standalone:
            with suppress(Exception):  # the cluster may be gone, which the run has said already
                self._tell_all("end", callback_timeout=_FAREWELL)

    def abandon(self) -> None:
        if self.can_end:
            self.close()
            self._order = self._order._replace(run=uuid.uuid4().hex)
        else:  # they stay until the end, so that the scheduler knows those threads to be taken
            self._stuck = list(self._keys)

    def width(self) -> Width:
        return Width(max(self._census.threads(), _FEWEST_PLANNED), math.inf)

    def headcount(self) -> float:
        return self._census.threads()

    def at_once(self, most: float) -> float:
        """At least one, which a cluster with no workers keeps for the first to come."""
        threads = self._census.threads() - sum(not task.done() for task in self._stuck)
        if getattr(self._client.cluster, "_adaptive", None):  # it grows only for queued tasks
            return most if most < math.inf else max(threads, 0) + 1
        return max(min(most, threads), 1)

    def whereabouts(self, task: Future[Any], submitted: float) -> tuple[float, bool]:
        return self._census.whereabouts(self._keys[task])

    def duration(self, evaluation: Evaluation, since_submitted: float) -> float:
        return evaluation.seconds  # the rest may have been hours of waiting for a worker

    async def _follow(self, request: bytes, key: str) -> bytes | str | None:
        """The task's answer, or None if it kills the workers that try it."""
        from distributed import KilledWorker

        for chance in range(_CHANCES):
            await asyncio.sleep(AFTER_A_SIGNAL * chance)
            future = self._client.submit(
                self._deliver, request, key=f"{key}-{chance}", **self._placing
            )
            try:
                with suppress(KilledWorker):
                    return await future
            finally:
                future.release()
        return None

    def _tell_all(self, action: str, **limit: float) -> dict[str, object]:
        """Each present worker's answer. For one that is lost meanwhile, it is an exception."""
        deliver = self._deliver

        async def tell(request: bytes, dask_worker: Any) -> bytes | str:
            # A slow import in the worker's own thread would make it seem dead.
            return await asyncio.to_thread(deliver, request, dask_worker)

        request = pickle.dumps((action, self._order, None))
        return self._client.run(tell, request, on_error="return", **limit)


def _refuse_if_unfit(answer: object) -> None:
    if isinstance(answer, str):
        raise ValueError(answer)


def _courier() -> Callable[..., bytes | str]:
    """The task: a local function, so that it is pickled whole, which takes and gives plain bytes.

    The scheduler unpickles it without needing conewalk, and a worker without conewalk can say so.
    It must therefore use no global of this module.
    """
    wanted = __version__

    def conewalk_evaluation(request: bytes, worker: Any = None) -> bytes | str:
        from importlib import import_module

        worker = worker or import_module("distributed").get_worker()
        advice = f"Install conewalk {wanted} there and restart it"
        try:
            if (found := import_module("conewalk").__version__) != wanted:
                return f"the Dask worker {worker.address} has conewalk {found}. {advice}"
            handle = import_module("conewalk._workers.cluster_worker").handle
        except Exception as error:
            return f"the Dask worker {worker.address} cannot import conewalk ({error}). {advice}"
        answer = handle(worker, request)
        return f"the Dask worker {worker.address} {answer}" if isinstance(answer, str) else answer

    return conewalk_evaluation
