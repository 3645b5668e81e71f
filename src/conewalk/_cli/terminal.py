"""What a command prints, how it fails, and how it is stopped."""

from __future__ import annotations

import re
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import typer

import conewalk
from conewalk._cli.problem_file.document import ProblemFileError
from conewalk._cli.runs.by_hand import TableError
from conewalk._cli.runs.solve import SourceError
from conewalk._journal.lines import JournalError
from conewalk._workers.values import EvaluationError

NO_ANSWER, BAD_INPUT, BAD_JOURNAL = 1, 2, 3
_CONFLICT = "these constraints conflict, so no point meets them all. Loosen or remove one of them"
_NO_START = (
    "no start was found, though there may be one. Give the variables a start that meets all "
    "constraints, or relax those that the best attempt missed"
)


def stop_on_signals() -> list[int]:
    """The first signal ends the run like Ctrl-C. Later ones must not cut its clean-up short."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, stop)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, stop)
    return received


@contextmanager
def plain_errors(file: Path | None = None) -> Iterator[None]:
    try:
        yield
    except JournalError as error:
        fail(str(error), BAD_JOURNAL)
    except (ProblemFileError, SourceError, TableError) as error:
        fail(str(error), BAD_INPUT)
    except conewalk.InfeasibleError as error:
        names = "".join(f"\n  {name}" for name in error.constraints)
        fail(f"{file}: {_CONFLICT if error._is_proved else _NO_START}:{names}", BAD_INPUT)
    except EvaluationError as error:
        fail(f"an evaluation failed: {error}", NO_ANSWER)
    except (BrokenExecutor, CancelledError) as error:
        fail(
            f"the workers stopped or could not be reached ({error!r}). Run the same command to go "
            "on.",
            NO_ANSWER,
        )
    except ValueError as error:
        fail(f"{file}: {error}" if file else str(error), BAD_INPUT)
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), BAD_INPUT)


def fail(message: str, code: int) -> NoReturn:
    say(f"error: {message}")
    raise typer.Exit(code)


def show(text: str) -> None:
    print(_printable(text), flush=True)


def show_table(text: str) -> None:
    """Into a file or a pipe it goes as UTF-8, unless `tell` would read the stream's own right."""
    stream = sys.stdout
    try:
        is_readable = text.encode(stream.encoding or "utf-8") == text.encode("cp1252")
    except UnicodeError:
        is_readable = False
    if not (is_readable or stream.isatty()):
        getattr(stream, "reconfigure", dict)(encoding="utf-8")
    show(text.rstrip("\n"))


def say(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def _printable(text: str) -> str:
    """A simulator's output must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
