"""The command that runs a NOMAD black box from wherever the problem file is written.

NOMAD splits BB_EXE into words, takes each for a file beside the parameter file unless `$` stands
before it, and hands the line to a shell. The command here is the bare words where that comes to the
same. Otherwise it is a shell, which first goes to the parameter file's folder, since a black box
looks for its data there. The files stay arguments of their own, so that their names need no quotes
and the journal notices when one is edited.
"""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from conewalk._cli.nomad.parameters import Line, Parameters

_FOR_A_SHELL = re.compile(r"""[|&;<>$~*?()`'"]""")
_MOST_SPACES = 8  # in the name of one file


def command(
    parameters: Parameters, name: str, folder: Path, outputs: int, note: Callable[[str], None]
) -> list[str]:
    """`name` is the keyword that gives it, and `folder` that of the problem file."""
    if not (line := parameters.only(name)):
        raise ValueError(f"{parameters.path}: it has no {name}, so there is no black box to run")
    home = parameters.path.parent
    words = list(_joined(_words(parameters, line, outputs), home))
    way = Path(_way(home.resolve(), folder.resolve()))
    is_away = way != Path()
    if is_away and sys.platform == "win32":
        note(f"The black box will run in {folder}, and not in {home}. Copy its data there.")
        is_away = False
    files = {
        k: f"./{word}" if not k and "/" not in (way / word).as_posix() else (way / word).as_posix()
        for k, word in enumerate(words)
        if not word.startswith("$") and (not k or not is_away or os.path.exists(home / word))
    }
    bare = [word[1:] for word in words if word.startswith("$")]
    sets_a_variable = words[0].startswith("$") and "=" in words[0]
    if not (is_away or sets_a_variable or any(map(_FOR_A_SHELL.search, bare))):
        return _escaped([files.get(k, word.removeprefix("$")) for k, word in enumerate(words)])
    script, numbers = [], {k: number for number, k in enumerate(files, 1)}
    for k, word in enumerate(words):
        if k in files:
            start = "$OLDPWD/" * (is_away and not os.path.isabs(files[k]))
            script.append(f'"{start}{_argument(numbers[k])}"')
        else:
            script.append(word[1:] if word.startswith("$") else shlex.quote(word))
    going = [f"cd -P {shlex.quote(f'./{way.as_posix()}')} || exit;"] * is_away
    text = " ".join([*going, *script, f'"{_argument(len(files) + 1)}"'])
    return _escaped(["sh", "-c", text, "sh", *files.values()])


def _words(parameters: Parameters, line: Line, outputs: int) -> list[str]:
    """NOMAD 3 takes a black box for each output. A command whose quotes were left out is none."""
    given = line.words[:1] if len(set(line.words)) == 1 else line.words
    are_global = [word.startswith("$") for word in given]
    if len(given) > 1 and (
        not are_global[0]
        or any(len(word.split()) > 1 for word in given)
        or (all(are_global) and len(given) == outputs)
    ):
        reason = 'these are several black boxes. Put a command in quotes, as in "$python bb.py"'
        raise parameters.error(line, f"{reason}; or write one that prints all the outputs")
    words = [word for word in " ".join(given).split() if word != "$"]
    if not words:
        raise parameters.error(line, "this is empty. Name the program to run")
    return [word if word.startswith("$") else word.replace("\\", "/") for word in words]


def _joined(words: list[str], home: Path) -> Iterator[str]:
    """Words that together are the name of a file are one."""
    while words:
        names = [" ".join(words[:n]) for n in range(min(len(words), _MOST_SPACES + 1), 1, -1)]
        name = next((n for n in names if os.path.isfile(home / n.removeprefix("$"))), words[0])
        words = words[name.count(" ") + 1 :]
        yield name.removeprefix("$") if " " in name else name


def _way(home: Path, folder: Path) -> str:
    try:
        return os.path.relpath(home, folder)
    except ValueError:  # they are on different drives
        return str(home)


def _argument(number: int) -> str:
    return f"${number}" if number < 10 else f"${{{number}}}"


def _escaped(words: list[str]) -> list[str]:
    """In a problem file, a name in braces would be a variable."""
    return [re.sub(r"\{[^\W\d]\w*\}", r"{\g<0>}", word) for word in words]
