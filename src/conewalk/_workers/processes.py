"""Finding and ending the processes that one evaluation started, and no others.

The guardian loads this file by itself, so it imports nothing else of the package.

A process escapes only if it has lost its parent, left its session and cleared its environment.
"""

from __future__ import annotations

import os
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

_MARK = "CONEWALK_EVALUATION"
_DYING = 1.0  # seconds to wait for the killed; one that is stuck on a disk may take for ever


class ProcessTree:
    """Make one just before the evaluation starts anything.

    A process whose parent has exited is nobody's descendant, so each also inherits a mark in its
    environment. Only processes newer than the tree are searched for it. Given the `token` of
    another process's tree, it searches them all.
    """

    def __init__(self, token: str = "") -> None:
        self._older = set() if token else set(psutil.pids())
        self.token = token or uuid.uuid4().hex
        # Added to, since this run may itself be an evaluation of another.
        self.mark = {_MARK: f"{os.environ.get(_MARK, '')} {self.token}".strip()}

    @contextmanager
    def marking(self) -> Iterator[None]:
        """Mark whatever this process starts meanwhile."""
        before = os.environ.get(_MARK)
        os.environ.update(self.mark)
        try:
            yield
        finally:
            os.environ.pop(_MARK, None)
            os.environ.update({} if before is None else {_MARK: before})

    def end_command(self, *leaders: int) -> None:
        """End a program that was started in a session of its own, and all that came of it."""

        def find() -> set[psutil.Process]:
            sessions = [pid for leader in leaders for pid in _session(leader)]
            return _with_descendants([*leaders, *sessions, *self._marked()])

        _end(find)

    def end_leftovers(self, leader: int) -> None:
        """The rest of its session. Windows has none, so there it is all that have the mark."""
        _end(lambda: _processes(self._marked() if sys.platform == "win32" else _session(leader)))

    def end_children(self) -> None:
        """End all that this process has started since. It must have run nothing else meanwhile."""

        def find() -> set[psutil.Process]:
            new = [c.pid for c in psutil.Process().children() if c.pid not in self._older]
            return _with_descendants([*new, *self._marked()])

        _end(find)

    def _marked(self) -> Iterator[int]:
        for pid in set(psutil.pids()) - self._older:
            with suppress(psutil.Error, OSError):
                if self.token in psutil.Process(pid).environ().get(_MARK, ""):
                    yield pid


def end_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def ask_to_stop(pid: int) -> None:
    """By SIGTERM, on which a worker ends what it has started.

    Windows has no such signal: there `os.kill` ends one process at once, perhaps only the launcher
    of a virtual environment. So there its descendants are ended with it.
    """
    if sys.platform != "win32":
        with suppress(OSError):
            os.kill(pid, signal.SIGTERM)
    elif pid == os.getpid():
        _end(lambda: _with_descendants(child.pid for child in psutil.Process().children()))
        os._exit(1)
    else:
        end_with_descendants(pid)


def life_sign(pid: int) -> Callable[[], bool]:
    """A test of whether the process that started this one still lives.

    A launcher may stand between the two. And on Windows `getppid` stays the same after the parent's
    death, when its number may go to another process, which psutil tells by the time of its start.
    """
    if sys.platform != "win32" and os.getppid() == pid:
        return lambda: os.getppid() == pid
    found = _processes([pid])
    return lambda: any(map(_is_alive, found))


def end_with_descendants(pid: int) -> None:
    _end(lambda: _with_descendants([pid]))


def _session(leader: int) -> Iterator[int]:
    if sys.platform == "win32":
        return
    for pid in psutil.pids():
        with suppress(OSError):
            if os.getsid(pid) == leader:
                yield pid


def _processes(pids: Iterable[int]) -> set[psutil.Process]:
    found = set()
    for pid in pids:
        with suppress(psutil.Error):
            found.add(psutil.Process(pid))
    return found


def _with_descendants(pids: Iterable[int]) -> set[psutil.Process]:
    found: set[psutil.Process] = set()
    for process in _processes(pids):
        if process not in found:
            with suppress(psutil.Error):
                found.update([process, *process.children(recursive=True)])
    return found


def _end(find: Callable[[], set[psutil.Process]]) -> None:
    """Stop them all before killing any, so that none forks or loses its parent unseen."""
    seen: set[psutil.Process] = set()
    stopped: list[psutil.Process] = []
    try:
        while True:
            count = len(stopped)
            for process in find() - seen:
                seen.add(process)
                with suppress(psutil.Error):
                    process.suspend()
                    stopped.append(process)
            if len(stopped) == count:
                break
    finally:
        for process in seen:
            with suppress(psutil.Error):  # psutil also refuses a pid that has been reused
                process.kill()
    deadline = time.monotonic() + _DYING
    while any(map(_is_alive, stopped)) and time.monotonic() < deadline:
        time.sleep(0.002)


def _is_alive(process: psutil.Process) -> bool:
    """Without reaping it, which would take its exit code from whoever started it."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
