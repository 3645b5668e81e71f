"""Saying so when no evaluation has finished for far longer than one usually takes.

Progress is printed as results come, so a simulator that hangs leaves a log with no sign of it. The
run's own thread may be the one that hangs, and so another keeps the time.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from conewalk._driver.result import Evaluation
from conewalk._workers.overdue import Overdue
from conewalk._workers.parallel import Record

_LOOK = 1.0  # seconds between two looks at the clock


class Silence:
    """`durations` are those of the earlier successes. It speaks once in each silence.

    Workers take their time to start, and only a result shows that they have.
    """

    def __init__(
        self, durations: Iterable[float], say: Callable[[str], None], has_workers: bool
    ) -> None:
        self._has_begun = not has_workers
        self._overdue, self._say, self._lock = Overdue(), say, threading.Lock()
        self._since = math.inf  # while no result is awaited
        for seconds in filter(math.isfinite, durations):
            self._overdue.see(seconds)

    @contextmanager
    def watched(self) -> Iterator[None]:
        is_over = threading.Event()

        def watch() -> None:
            while not is_over.wait(_LOOK):
                self._look()

        (thread := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    @contextmanager
    def awaiting(self, record: Record) -> Iterator[Record]:
        """The time that the search takes over a result does not count."""

        def heard(evaluation: Evaluation) -> None:
            with self._lock:
                self._since, self._has_begun = math.inf, True
                if not evaluation.has_failed:
                    self._overdue.see(evaluation.seconds)
            record(evaluation)
            self._since = time.monotonic()

        self._since = time.monotonic() if self._has_begun else math.inf
        try:
            yield heard
        finally:
            self._since = math.inf

    def _look(self) -> None:
        with self._lock:
            if self._overdue.holds_after(seconds := time.monotonic() - self._since):
                self._since = math.inf
                self._say(
                    f"warning: no evaluation has finished for {timedelta(seconds=round(seconds))}, "
                    "far longer than the others took. If one has hung, stop the run, set timeout "
                    "in [objective], and run again. The finished evaluations are kept."
                )
