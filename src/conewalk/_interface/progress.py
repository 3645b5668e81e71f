"""Showing how a run stands: one live line in a terminal or notebook, plain lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping
from datetime import timedelta

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from conewalk._driver.result import Evaluation, Result
from conewalk._interface.busy import Shift, staffing
from conewalk._interface.text.wording import setting_text
from conewalk._problem.problem import Problem

_LOG_INTERVAL, _NOTEBOOK_INTERVAL = 5.0, 0.2  # seconds
_LONGEST_LABELS = 40  # characters, so that the line stays one
_THRIFT = 50  # the workers' share stands for so many times as long as it took to work out


class Progress:
    """`state` gives the run as it stands, and `out` has the time at which each point went out.

    Values are shown in the problem's own sense, and the best one with its options. Of several
    objectives it shows the number of points on the front.
    """

    def __init__(
        self, state: Callable[[], Result], out: Mapping[bytes, float], budget: int, problem: Problem
    ) -> None:
        self._state, self._budget, self._problem = state, budget, problem
        self._began, self._due, self._shown = time.monotonic(), 0.0, -1
        self._out, self._back = out, list[tuple[float, float, int]]()
        self._busy, self._busy_due = "", 0.0
        console = Console(stderr=True)
        self._in_notebook = console.is_jupyter
        self._live = None
        if console.is_terminal and not console.is_jupyter:
            self._live = Live(
                console=console,
                get_renderable=lambda: Text(self._line()),
                redirect_stdout=sys.stdout.isatty(),
            )
            self._live.start()

    def count(self, evaluation: Evaluation, workers: int) -> None:
        """Toward how busy the workers have been in this call, once there are several."""
        if workers > 1 or self._back:
            self._back.append((evaluation.began, evaluation.seconds, workers))

    def update(self) -> None:
        if self._live is None and (now := time.monotonic()) >= self._due:
            self._due = now + (_NOTEBOOK_INTERVAL if self._in_notebook else _LOG_INTERVAL)
            self._print()

    def close(self) -> None:
        self._busy_due = 0.0
        if self._live:
            self._live.stop()
        elif self._in_notebook:
            self._print()
            print()
        elif self._shown != self._state().nfev:
            self._print()

    def _print(self) -> None:
        self._shown = self._state().nfev
        if self._in_notebook:  # where stderr is shown as a warning
            print(f"\r{self._line():<100}", end="", flush=True)
        else:
            print(self._line(), file=sys.stderr, flush=True)

    def _line(self) -> str:
        state = self._state()
        failed = f" ({state.nfail} failed)" if state.nfail else ""
        count = f"{state.nfev}/{self._budget}{failed}"
        elapsed = timedelta(seconds=round(time.monotonic() - self._began))
        found = self._front_text(state) if self._problem.objectives else self._best_text(state)
        return f"evaluations {count}  {found}  time {elapsed}{self._busy_text()}"

    def _front_text(self, state: Result) -> str:
        count = len(state.x)
        missed = _missed_text(state.maxcv) if not count else ""
        return f"front {count} point{'s' * (count != 1)}{missed}"

    def _best_text(self, state: Result) -> str:
        best, step = (
            f"{number:.{digits}g}" if number == number else "-"
            for number, digits in (
                (self._problem.sign * state.get("cost", state.fun), 8),
                (state.step_size, 2),
            )
        )
        if not state.get("feasible", True):
            best = f"-{_missed_text(state.maxcv)}"
        elif self._problem.choices and best != "-":
            labels = [each for each in self._problem.shown(state.x) if isinstance(each, str)]
            best += f" ({', '.join(map(setting_text, labels))[:_LONGEST_LABELS]})" * bool(labels)
        return f"best {best}  step {step}"

    def _busy_text(self) -> str:
        if self._back and (clock := time.monotonic()) >= self._busy_due:
            # Copies, since a terminal's line is drawn by another thread.
            back, out = self._back.copy(), [*self._out.values()]
            began, seconds, workers = np.array(back).T
            whole = staffing([Shift(began, seconds, workers, out, time.time() if out else 0.0)])
            self._busy = f"  busy {whole.share:.0%}" if whole else ""
            self._busy_due = clock + _THRIFT * (time.monotonic() - clock)
        return self._busy


def _missed_text(violation: float) -> str:
    return f"  misses a limit by {violation:.3g}" if violation > 0 else ""
