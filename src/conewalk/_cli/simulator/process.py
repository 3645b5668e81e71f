"""Running a program to its end, and ending what it started."""

from __future__ import annotations

import errno
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from conewalk._cli.simulator.programs import command_line
from conewalk._cli.simulator.stream import Stream
from conewalk._workers.guardian import guarded_tree
from conewalk._workers.holding import WAKING
from conewalk._workers.processes import ProcessTree, end_group

_NEW_GROUP = 0x200  # CREATE_NEW_PROCESS_GROUP
_CLOSING = 0.25  # seconds after which a pipe that is still open must be held by a leftover
_DRAINING = 3.0  # seconds to read what is left in a pipe that a daemon holds open for good


def run_program(
    arguments: list[str], folder: Path, timeout: float | None, output: Stream, errors: Stream
) -> str:
    """Returns what went wrong, if anything."""
    with guarded_tree() as (tree, guard):
        return _run(arguments, folder, timeout, (output, errors), tree, guard)


def _run(
    arguments: list[str],
    folder: Path,
    timeout: float | None,
    streams: tuple[Stream, Stream],
    tree: ProcessTree,
    guard: Callable[[int], None],
) -> str:
    try:
        process = subprocess.Popen(
            command_line(arguments),
            cwd=folder,
            env=os.environ | tree.mark,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # Either keeps Ctrl-C from it, so that it does not fail before we know the cause.
            start_new_session=True,
            creationflags=_NEW_GROUP if sys.platform == "win32" else 0,
        )
    except (OSError, ValueError) as error:
        is_no_program = getattr(error, "errno", 0) == errno.ENOEXEC and sys.platform != "win32"
        hint = ". Does the script lack a #! line?" * is_no_program
        return f"it could not be started: {error}{hint}"
    readers = [
        threading.Thread(target=kept.read, args=(stream,), daemon=True)
        for kept, stream in zip(streams, (process.stdout, process.stderr), strict=True)
    ]
    code = None
    try:
        guard(process.pid)
        for reader in readers:
            reader.start()
        code = _exit_code(process, timeout)
    finally:
        if code is None:  # cut short, so nothing was left running on purpose
            tree.end_command(process.pid)
        end_group(process.pid)
        process.wait()
    # A daemon has a session of its own, or else a group and its own output. It is spared.
    if not _have_finished(readers, _CLOSING):
        tree.end_leftovers(process.pid)
        _have_finished(readers, _CLOSING if code is None else _DRAINING)
    if code is None:
        return f"it timed out after {timeout:g} s (timeout in [objective])"
    return f"it was killed by signal {-code}" if code < 0 else f"exit code {code}" * (code > 0)


def _exit_code(process: subprocess.Popen, timeout: float | None) -> int | None:
    """None if the time is up."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    while (left := deadline - time.monotonic()) > 0:
        with suppress(subprocess.TimeoutExpired):
            # Elsewhere a signal ends any wait, and one with a limit notices the exit later.
            return process.wait(min(left, WAKING) if sys.platform == "win32" else timeout)
    return None


def _have_finished(threads: Sequence[threading.Thread], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    return not any(thread.is_alive() for thread in threads)
