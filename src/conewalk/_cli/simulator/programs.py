"""Finding the program that a command names, and the command line that starts it.

A name is looked for on the PATH, and then in the problem's folder. Windows differs in three ways.
Only a file's ending makes it a program, and may be left out. Its `python` may be a stub that only
points to the Store. And a program gets one line of text, which `cmd` splits by rules of its own,
also when it is started only to run a batch file.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PureWindowsPath

_BATCH = (".bat", ".cmd")
_STARTABLE = (".com", ".exe", *_BATCH)  # the rest of PATHEXT needs a shell
_PYTHONS = ("python", "python3")
_PROBE = 10  # seconds; the stub answers at once, so whatever takes longer is a real Python
_NEEDS_QUOTES = re.compile(r"[\s&|<>^()]|^$")
_CANNOT_BE_QUOTED = re.compile(r'["\r\n]|%.+%')


class OnePiece(str):
    """An argument that a batch file must not split at a comma, a semicolon or an equals sign."""


def find_program(name: str, folder: Path) -> str | None:
    """Its full path. If there is no Python, ours stands in."""
    if sys.platform == "win32":
        found = next((str(path) for path in _on_windows(name, folder) if not _is_stub(path)), None)
        name = name.lower().removesuffix(".exe")
    else:
        found = None if os.path.dirname(name) else shutil.which(name)
        found = found or shutil.which(str(folder / name))
    if found is None and name in _PYTHONS:
        return sys.executable
    return found and os.path.abspath(found)


def check_program(words: Sequence[str], folder: Path) -> None:
    """Raise a `ValueError` that says why the command cannot start, if it cannot."""
    name, is_windows = words[0], sys.platform == "win32"
    if program := find_program(name, folder):
        command_line([program, *words[1:]])
        with suppress(OSError), open(program, "rb") as file:
            line = file.readline(1000)
            if line.startswith(b"#!") and line.endswith(b"\r\n") and not is_windows:
                raise ValueError(f"{program} has Windows line endings. Save it with Unix ones (LF)")
    elif (folder / name).is_file():
        remedy = "Name" if is_windows else "Run chmod +x, or name"
        raise ValueError(
            f"{name} is not executable. {remedy} its interpreter first in command, as in "
            '["python", "simulate.py"]'
        )
    else:
        hint = ". Check its spelling in command, or give its full path"
        if "\\" in name and not is_windows:
            hint = ". A backslash separates folders only on Windows: use /"
        elif " " in name:
            hint = ". Give each word as an item of its own"
        elif name == ("sh" if is_windows else "cmd"):
            shell = '"cmd", "/c"' if is_windows else '"sh", "-c"'
            hint = f'. The shell on this system is [{shell}, "..."]'
        raise ValueError(f"there is no program {name!r} on the PATH or in {folder}{hint}")


def command_line(arguments: list[str]) -> list[str] | str:
    """For `Popen`, whose own quoting suits every program but `cmd`."""
    program, *rest = arguments
    if sys.platform == "win32":
        path = PureWindowsPath(program.lower())
        if path.suffix in _BATCH:
            return " ".join(map(_for_batch_file, arguments))
        if path.stem == "cmd" and len(rest) > 1 and rest[-2].lower() == "/c":
            # With /s it takes off the outer quotes, and leaves the text as it was written.
            return f'{subprocess.list2cmdline([program, *rest[:-2]])} /s /c "{rest[-1]}"'
    return arguments


def _on_windows(name: str, folder: Path) -> Iterator[Path]:
    """`shutil.which` would look in the current folder first, and before 3.12 ignores PATHEXT for a
    name with a folder in it."""
    listed = os.environ.get("PATHEXT", "").lower().split(";")
    endings = [each for each in listed if each in _STARTABLE] or _STARTABLE
    is_bare = PureWindowsPath(name).name == name
    places = [each.strip('"') for each in os.get_exec_path() if each and is_bare]
    for place in [*places, str(folder)]:
        for ending in [""] if name.lower().endswith(_STARTABLE) else endings:
            if os.path.isfile(path := Path(place, name + ending)):
                yield path


@cache
def _is_stub(path: Path) -> bool:
    """A Python from the Store has the same path as the stub, so only running it tells."""
    if path.parent.name.lower() != "windowsapps" or path.stem.lower() not in _PYTHONS:
        return False
    try:
        tried = subprocess.run(
            [path, "-c", "pass"], stdin=subprocess.DEVNULL, capture_output=True, timeout=_PROBE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return isinstance(error, OSError)
    return tried.returncode != 0


def _for_batch_file(word: str) -> str:
    if _CANNOT_BE_QUOTED.search(word):
        raise ValueError(
            f"a batch file cannot be given {word!r}, since cmd would change it. Leave out quotes, "
            "line breaks and %names%, or put that text in the batch file"
        )
    is_split = isinstance(word, OnePiece) and re.search("[,;=]", word)
    return f'"{word}"' if is_split or _NEEDS_QUOTES.search(word) else word
