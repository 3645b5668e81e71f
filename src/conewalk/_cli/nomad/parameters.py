"""The keywords of a parameter file of NOMAD 3 or 4, and the forms that their values take.

A line is a keyword in any letter case, and words that spaces or brackets part. Quotes hold words
together, and # begins a remark. Indices count from 0.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from conewalk._cli.text.decoding import decode, first_bytes
from conewalk._cli.text.numerals import read_number

_MAX_BYTES, _MAX_DIMENSION = 2_000_000, 20_000  # beyond them the problem file would be too large
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|#.*|([()\[\]]|[^\s()\[\]#]+)""")
_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
_YES, _NO = ("YES", "Y", "1", "TRUE"), ("NO", "N", "0", "FALSE")
_NO_NUMBERS = {"-": None, "nan": None, "-nan": None, "inf": math.inf, "infinity": math.inf}
_HUGE = re.compile(r"[-+]?\d++\.?\d*[eE]\+?\d{3}")  # beyond the largest float, if not a number


class Line(NamedTuple):
    number: int
    name: str  # in capitals
    words: list[str]


class Parameters:
    """Whatever is never asked for is `unused`. Every error is a `ValueError` with the place."""

    def __init__(self, path: Path, encoding: str | None, warn: Callable[[str], None]) -> None:
        self.path, self._encoding, self._warn = path, encoding, warn
        self._lines, self.asked = dict[str, list[Line]](), set[str]()
        for number, text in enumerate(self._text(path).splitlines(), 1):
            words = [match[match.lastindex] for match in _WORD.finditer(text) if match.lastindex]
            if words and not words[0].startswith("%"):  # which NOMAD's examples use for remarks
                line = Line(number, words[0].upper(), words[1:])
                self._lines.setdefault(line.name, []).append(line)
        self._no_numbers = dict(_NO_NUMBERS)
        for name, meaning in (("INF_STR", math.inf), ("UNDEF_STR", None)):
            if spelling := self.only(name):
                self._no_numbers[spelling.words[0].lower()] = meaning
        if not 1 <= (n := self.whole("DIMENSION") or 0) <= _MAX_DIMENSION:
            raise ValueError(
                f"{path}: it needs a line such as DIMENSION 5, up to {_MAX_DIMENSION:,}"
            )
        self.n = n

    @property
    def unused(self) -> list[str]:
        return [name for name in self._lines if name not in self.asked]

    def lines(self, name: str) -> list[Line]:
        self.asked.add(name)
        return self._lines.get(name, [])

    def only(self, name: str) -> Line | None:
        lines = self.lines(name)
        for line in lines:
            if not line.words:
                raise self.error(line, "this has no value. Give one, or take this line out")
            if line.words != lines[0].words:
                raise self.error(line, f"this is given on line {lines[0].number} too. Keep one")
        return lines[0] if lines else None

    def flag(self, name: str) -> bool | None:
        if (line := self.only(name)) and " ".join(line.words).upper() not in (*_YES, *_NO):
            raise self.error(line, "this must be yes or no")
        return line and line.words[0].upper() in _YES

    def single(self, name: str) -> float | None:
        """One number, which may stand in brackets."""
        if not (line := self.only(name)):
            return None
        return self.number(line, " ".join(line.words).strip("()[] "))

    def whole(self, name: str) -> int | None:
        """None also for an infinite one."""
        if (value := self.single(name)) is None or math.isinf(value):
            return None
        if value % 1:
            raise self.fault(name, "this must be a whole number")
        return int(value)

    def number(self, line: Line, word: str) -> float | None:
        """None for one that is left undefined."""
        if (value := read_number(word)) is not None or _HUGE.fullmatch(word):
            return value if value is not None else math.inf * (-1 if word[0] == "-" else 1)
        if (bare := self._bare(word)) not in self._no_numbers:
            comma = ". Write a decimal point, and spaces between numbers" * ("," in word)
            raise self.error(line, f"{word[:40]!r} is not a number{comma}")
        value = self._no_numbers[bare]
        return -value if value and word.startswith("-") else value

    def values(self, line: Line) -> dict[int, float]:
        """By index, for those that the line defines."""
        words = self.assigned(line)
        numbers = {word: self.number(line, word) for word in dict.fromkeys(words.values())}
        return {k: value for k, word in words.items() if (value := numbers[word]) is not None}

    def numbers(self, name: str) -> Iterator[tuple[Line, int, float]]:
        for line in self.lines(name):
            yield from ((line, index, value) for index, value in self.values(line).items())

    def assigned(self, line: Line) -> dict[int, str]:
        """From `( a b c )`, `i-j v`, `* v`, `v` for all, or the name of a file with the vector."""
        words = line.words
        if words[:1] in (["("], ["["]):
            if words[-1] not in (")", "]"):
                raise self.error(line, "the bracket must close on the same line")
            return self._vector(line, words[1:-1])
        if len(words) == 2 and (words[0] == "*" or _RANGE.fullmatch(words[0])):
            return dict.fromkeys(self.indices(line, words[0]), words[1])
        if len(words) == 1 and self._is_file(words[0]):
            return self._vector(line, self._from_file(line))
        return self._vector(line, words * self.n if len(words) == 1 else words)

    def indices(self, line: Line, word: str) -> range:
        if word == "*":
            return range(self.n)
        span = _RANGE.fullmatch(word)
        first, last = (int(span[1]), int(span[2] or span[1])) if span else (0, math.inf)
        if not first <= last < self.n:
            raise self.error(line, f"{word[:40]} is not among the variables 0 to {self.n - 1}")
        return range(first, int(last) + 1)

    def error(self, line: Line, reason: str) -> ValueError:
        return ValueError(f"{self.path}, line {line.number}: {line.name[:40]}: {reason}")

    def fault(self, name: str, reason: str) -> ValueError:
        """An error at the keyword's last line."""
        return self.error(self._lines[name][-1], reason)

    def _bare(self, word: str) -> str:
        return word.lower() if word.lower() in self._no_numbers else word.lower().lstrip("+-")

    def _is_file(self, word: str) -> bool:
        """To NOMAD a lone word always is. With no such file, it may be a value for all."""
        is_value = read_number(word) is not None or self._bare(word) in self._no_numbers
        return not is_value or os.path.isfile(self.path.parent / word)

    def _vector(self, line: Line, words: list[str]) -> dict[int, str]:
        if len(words) != self.n:
            raise self.error(line, f"this has {len(words)} entries, but DIMENSION is {self.n}")
        return dict(enumerate(words))

    def _from_file(self, line: Line) -> list[str]:
        """A file of starts may have many. As in NOMAD, its lines do not matter."""
        name = line.words[0].removeprefix("$").replace("\\", "/")
        try:
            text = self._text(self.path.parent / name)
        except ValueError as error:
            raise self.error(line, str(error)) from None
        words = re.sub(r"#.*|[()\[\]]", " ", text).split()
        for word in words[: self.n]:
            self.number(line._replace(name=f"{line.name} {name}"), word)
        if len(words) > self.n and not len(words) % self.n and line.name == "X0":
            self._warn(f"{name} has several starting points. Only the first is taken.")
        elif len(words) != self.n:
            reason = f"{name} has {len(words)} entries, but DIMENSION is {self.n}"
            raise self.error(line, reason)
        return words[: self.n]

    def _text(self, path: Path) -> str:
        if len(raw := first_bytes(path, _MAX_BYTES + 1)) > _MAX_BYTES:
            raise ValueError(f"{path}: it may have at most {_MAX_BYTES:,} bytes")
        text = decode(raw, path, self._encoding, self._warn, lambda text: re.sub("#.*", "", text))
        return text.lstrip("\ufeff").rstrip("\x1a\0").translate(str.maketrans("−“”", '-""'))
