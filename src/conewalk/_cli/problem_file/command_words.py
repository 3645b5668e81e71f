"""The `command` of a problem file, as the words that its program gets.

A list is taken as it stands. One text is split at its spaces, and quotes hold words together.
No shell is involved, so whatever only a shell would understand is refused. So is whatever the
shells of POSIX and of Windows would split in different ways, except that on Windows a backslash is
the ordinary character that paths need.
"""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from conewalk._cli.problem_file.document import ESCAPE_HINT
from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.command import check_placeholders

_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_QUOTED_ON_WINDOWS = re.compile(r""""[^"]*"|(?<!\w)'[^']*'""")  # not at O'Brien's apostrophe
_ESCAPED = re.compile(r"""[\0\f]|^["']?[A-Za-z]:.*[\t\n\r]""")  # as in "C:\temp" and "bin\fit"
_AS_TYPED = str.maketrans({"\t": "/t", "\n": "/n", "\r": "/r"})
# Each may be meant, so it gets only a warning.
_DOUBTS = (
    (
        r"[“”„‘’]",
        "curly quotes, which hold no words together. The program gets them as they are. If that is "
        "not meant, type straight ones",
    ),
    (r"(?<!\S)[–—−]", "a long dash, where an option or a number needs -"),
    (
        r"[\u00a0\u202f\u200b\u202a]",
        "a special or invisible space, which separates no words. Type it again as a plain space",
    ),
    (r"\w[\t\r]\w", f"a tab or a carriage return within a word. {ESCAPE_HINT[:-1]}"),
)
_AS_A_LIST = "write a list of its arguments"


def read_words(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    """`names` are the variables, which the words may name in braces."""
    given = table.entries["command"]
    try:
        words = split(given) if isinstance(given, str) else given
        is_list = isinstance(words, list) and all(type(w) in (str, int, float) for w in words)
        if not (is_list and words):
            raise ValueError('write a list of texts: ["python", "simulate.py"]')
        words = tuple(map(str, words))
        if any(map(_ESCAPED.search, words)):
            raise ValueError("a backslash in double quotes starts an escape: use / or 'quotes'")
        texts = (given,) if isinstance(given, str) else words
        _refuse_garbled_paths(texts, table.document.path.parent)
        check_placeholders(words, names)
    except ValueError as error:
        raise table.error("command", str(error)) from None
    doubts = [doubt for pattern, doubt in _DOUBTS if any(re.search(pattern, t) for t in texts)]
    touching = set(re.findall(r"(?<![\d-])(?=(-?\d++,\d+))", table.document.text))
    for first, second in pairwise(given if isinstance(given, list) else ()):
        if type(first) is type(second) is int and f"{first},{second}" in touching:
            doubts.append(f"{first},{second} as two arguments. For one, write a decimal point")
    table.document.warnings += [f"the command has {doubt}." for doubt in doubts]
    return words


def _refuse_garbled_paths(texts: Sequence[str], folder: Path) -> None:
    """Those that name no file, but would if each backslash that was typed were a /."""
    for name in (name for text in texts for name in (text, *re.split("""[ "'=]""", text))):
        meant = name.translate(_AS_TYPED).replace("\\", "/")
        is_garbled = meant != name and not os.path.exists(folder / name)
        if is_garbled and not os.path.isabs(meant) and os.path.isfile(folder / meant):
            raise ValueError(f"its backslashes make {name!r} no file here. Write {meant}")


def split(text: str) -> list[str]:
    is_windows = sys.platform == "win32"
    bare = (_QUOTED_ON_WINDOWS if is_windows else _QUOTED).sub(" ", text)
    if re.search("[|&;<>]", bare):
        shell = '"cmd", "/c"' if is_windows else '"sh", "-c"'
        raise ValueError(
            f"it runs without a shell, so {_AS_A_LIST}; "
            f'or for a pipe or a redirection, [{shell}, "..."]'
        )
    if "\\" in text and not is_windows:
        raise ValueError(f"a backslash separates folders only on Windows. Use /, or {_AS_A_LIST}")
    if '\\"' in text:
        raise ValueError(f"\\\" could end a folder's name or stand for a quote, so {_AS_A_LIST}")
    if quote := re.search("[\"']", bare):
        raise ValueError(f"a {quote[0]} stands alone. Close it, or {_AS_A_LIST}")
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    return list(lexer)
