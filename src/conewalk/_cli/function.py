"""A Python function, named in a problem file, as the objective."""

from __future__ import annotations

import importlib
import importlib.util
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from conewalk._arrays import Array
from conewalk._evaluation.values import EvaluationError, as_value


@dataclass(frozen=True)
class Function:
    """Held by name, so that each worker loads it for itself."""

    source: str
    attribute: str
    folder: Path
    sign: float
    timeout: float | None

    def __str__(self) -> str:
        return f"{self.source}:{self.attribute}"

    def inspect(self) -> None:
        """Refuse a function that is plainly missing, without running its file."""
        if not self.source.endswith(".py"):
            return
        if not (path := self.folder / self.source).is_file():
            raise ValueError(f"there is no file {path}")
        if self.attribute.encode() not in path.read_bytes():
            raise ValueError(f"{self.source} does not mention {self.attribute!r}")

    def prepare(self) -> None:
        """Refuse a function that cannot be loaded, before any evaluation."""
        try:
            _load(self.source, self.attribute, self.folder)
        except (Exception, SystemExit) as error:
            raise ValueError(f"cannot load {self}: {self._described(error)}") from None

    def __call__(self, x: Array) -> float:
        fun = _load(self.source, self.attribute, self.folder)
        try:
            with _time_limit(self.timeout):
                return self.sign * as_value(fun(x), f"{self.attribute} must return")
        except _TimeUp:
            raise EvaluationError(f"it timed out after {self.timeout:g} s") from None
        except (Exception, SystemExit) as error:
            raise EvaluationError(self._described(error)) from error

    def _described(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).name == Path(self.source).name]
        place = f" ({self.source}, line {own[-1].lineno})" if own else ""
        return f"{type(error).__name__}: {error}{place}"


@cache
def _load(source: str, attribute: str, folder: Path) -> Callable[[Array], Any]:
    os.chdir(folder)
    path = folder / source
    sys.path.insert(0, str(path.parent if source.endswith(".py") else folder))
    if source.endswith(".py"):
        spec = importlib.util.spec_from_file_location(f"conewalk_objective_{path.stem}", path)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(source)
    if not callable(fun := getattr(module, attribute, None)):
        raise LookupError(f"{source} has no function {attribute!r}")
    return fun


class _TimeUp(BaseException):
    """Not an `Exception`, so that the function's own handlers let it pass."""


@contextmanager
def _time_limit(seconds: float | None) -> Iterator[None]:
    """By a signal, which only a main thread on a POSIX system can have."""
    is_main = threading.current_thread() is threading.main_thread()
    if seconds is None or not is_main or not hasattr(signal, "setitimer"):
        yield
        return

    def ring(*_: object) -> None:
        raise _TimeUp

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
