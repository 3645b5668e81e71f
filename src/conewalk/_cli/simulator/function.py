"""A Python function, named in a problem file, as the objective."""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.simulator.beside import in_dict
from conewalk._cli.simulator.importing import import_from
from conewalk._cli.simulator.objective import VALUE, Objective, Reading
from conewalk._cli.simulator.readers import entry
from conewalk._interface.by_name.reach import Reach
from conewalk._problem.choices import Choice
from conewalk._problem.kinds import Kinds, as_params
from conewalk._problem.outputs import read_numbers
from conewalk._problem.signatures import check_keywords, parameters_of, takes
from conewalk._workers.guardian import guarded_tree
from conewalk._workers.processes import ProcessTree
from conewalk._workers.values import EvaluationError, as_value


@dataclass(frozen=True)
class Function(Objective):
    """Held by name, so that each worker loads it for itself. `keys` are those of its outputs."""

    source: str
    attribute: str
    timeout: float | None
    keys: Mapping[str, str] = field(default_factory=dict)
    names: tuple[str, ...] = ()  # of the variables
    kinds: Kinds | None = None

    def __str__(self) -> str:
        return f"{self.source}:{self.attribute}"

    @property
    def gets_names(self) -> bool:
        try:
            return self._takes_keywords(_load(self.source, self.attribute, self.folder))
        except (Exception, SystemExit):  # it may be only on the cluster
            return False

    def may_read(self, key: str, number: float) -> bool:
        """Whether it may have this property of an option, as it does if it reads the problem."""
        try:
            fun = _load(self.source, self.attribute, self.folder)
        except (Exception, SystemExit):  # it may be only on the cluster
            return True
        reach = Reach(fun, [k for each in self._choices.values() for k in each.labels])
        return not reach.is_whole or key in reach.keys or number in reach.numbers | reach.unwatched

    @property
    def _choices(self) -> Mapping[int, Choice]:
        return self.kinds.choices if self.kinds else {}

    def prepare(self) -> None:
        """Refuse a function that cannot be loaded, before any evaluation."""
        if not self.folder.is_dir():
            raise ValueError(f"there is no folder {self.folder}")
        try:
            fun = _load(self.source, self.attribute, self.folder)
        except (Exception, SystemExit) as error:
            raise ValueError(f"cannot load {self}: {self._described(error)}") from None
        if self._takes_keywords(fun):
            check_keywords(fun, self.names, self.attribute)

    def simulate(self, x: Array, readings: dict[str, Reading]) -> None:
        fun = _load(self.source, self.attribute, self.folder)
        params = as_params(self.names, self.kinds, x) if self._takes_keywords(fun) else None
        try:
            with _supervised(self.timeout):
                readings.update(self._readings(fun(**params) if params else fun(x)))
        except _TimeUp:
            raise EvaluationError(
                f"it timed out after {self.timeout:g} s (timeout in [objective])"
            ) from None
        except (Exception, SystemExit) as error:
            raise EvaluationError(self._described(error)) from error
        if fault := self.fault(readings):
            raise EvaluationError(fault)

    def _takes_keywords(self, fun: Callable[..., Any]) -> bool:
        """If it cannot take the array, or names every variable and so can be given labels."""
        parameters, choices = parameters_of(fun), self._choices
        if any(each.labels for each in choices.values()) and parameters.keys() >= {*self.names}:
            return True
        return bool(self.names and parameters) and not takes(fun, 1)

    def _readings(self, returned: Any) -> Iterator[tuple[str, Reading]]:
        """With outputs, it returns a dict of them, or as in Python the value and that dict."""
        value = outputs = returned
        if self.keys and isinstance(returned, tuple | list) and len(returned) == 2:
            value, outputs = returned
            if self.scoring.objectives and not hasattr(outputs, "keys"):
                raise ValueError(f"{self.attribute} must return its outputs in a dict")
            if self.scoring.objectives:  # of which the value may be one
                outputs = {"value": value, **outputs}
        elif self.keys and not hasattr(returned, "keys"):
            raise ValueError(
                f"{self.attribute} must return a dict of outputs, not {type(returned).__name__}"
            )
        elif self.keys:
            value = returned.get("value", "a dict with no 'value'")
        if not self.scoring.gives_value:
            number = as_value(value, f"{self.attribute} must return")
            yield VALUE, Reading(np.array(number), f"returned by {self.attribute}")
        for name, key in self.keys.items():
            source = f"{key!r}, returned by {self.attribute}"
            try:
                yield (name, Reading(read_numbers(entry(outputs, key), name), source))
            except (TypeError, ValueError) as error:
                yield name, Reading(np.array(np.nan), source, fault=str(error))
        for data in self.scoring.observed.values():
            yield from in_dict(data, outputs, self.keys)

    def _described(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).name == Path(self.source).name]
        place = f" ({self.source}, line {own[-1].lineno})" if own else ""
        return f"{type(error).__name__}: {error}{place}"


@cache
def _load(source: str, attribute: str, folder: Path) -> Callable[..., Any]:
    os.chdir(folder)
    module = import_from(folder, source)
    if not callable(fun := getattr(module, attribute, None)):
        raise LookupError(f"{source} has no function {attribute!r}")
    return fun


class _TimeUp(BaseException):
    """Not an `Exception`, so that the function's own handlers let it pass."""


@contextmanager
def _supervised(seconds: float | None) -> Iterator[None]:
    """Limit the time, and end the processes that the function started if it is cut short.

    Only a main thread gets signals, and can take this process's new children for its own.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with guarded_tree() as (tree, _):
        try:
            with tree.marking(), _time_limit(seconds, tree):
                yield
        except (Exception, SystemExit):
            raise  # it ended by itself
        except BaseException:
            tree.end_children()
            raise


@contextmanager
def _time_limit(seconds: float | None, tree: ProcessTree) -> Iterator[None]:
    if seconds is None:
        yield
        return

    def ring(*_: object) -> None:
        tree.end_children()  # first, or the function's own clean-up might wait for them
        raise _TimeUp

    with ExitStack() as stack:
        if sys.platform == "win32":
            # No signal cuts a wait short there, so a thread ends what the function may wait for.
            # Nothing else sends SIGTERM on Windows, so its handler can be borrowed.
            def interrupt() -> None:
                _thread.interrupt_main(signal.SIGTERM)
                tree.end_children()

            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, ring))
            (timer := threading.Timer(min(seconds, threading.TIMEOUT_MAX), interrupt)).start()
            stack.callback(timer.join)
            stack.callback(timer.cancel)
        else:
            stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, ring))
            stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            signal.setitimer(signal.ITIMER_REAL, seconds)
        yield
