"""Input files with the variables filled in. Every other byte stays as it is.

A real number is always written with a point between two digits, and any exponent with its sign.
Without the point, Fortran's F10.3 reads 2 as 0.002, and YAML 1.1 reads 1e-05 as text; and JSON
takes neither `2.` nor `.5`. A whole number has no point, which an integer's format would refuse.
A label is written as it is, and stands to the left in a wider field.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from conewalk._cli.text.decoding import marked_encoding, normalised
from conewalk._problem.choices import Choice
from conewalk._workers.values import EvaluationError

_FORMAT = r"([<>^]?)(\+?)(#?)(0?)(\d{0,3})(?:\.(\d{1,3}))?([eEfFgGds]?)"
_FIELD = re.compile(rf"\{{([^\s{{}}:]+)(?::({_FORMAT}))?\}}")
_NO_FRACTION = re.compile(r"^([-+]?\d+)\.?(?=[eE]|$)")
# Text in quotes. One that follows a letter or a digit is an apostrophe, or stands for inches.
_QUOTED = re.compile(r"""(?<!\w)(?:("{3}|'{3})(?s:.*?)\1|"(?:\\.|[^"\\\n])*+"|'(?:''|[^'\n])*+')""")
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


class Field(NamedTuple):
    text: str
    name: str
    format: str
    width: int
    precision: int | None
    kind: str  # in small letters


@dataclass(frozen=True)
class Template:
    text: str
    encoding: str

    @classmethod
    def of(cls, raw: bytes) -> Template:
        """In the first encoding that gives the bytes back. Latin-1 always does."""
        marked = [name for name in _WIDE if raw.startswith("\ufeff".encode(name))]
        for encoding in (*marked, marked_encoding(raw) or "utf-8", "utf-8"):
            with suppress(UnicodeError):
                if (text := raw.decode(encoding)).encode(encoding) == raw:
                    return cls(text, encoding)
        return cls(raw.decode("latin-1"), "latin-1")

    def fields(self, names: Collection[str]) -> Iterator[Field]:
        return (field for _, field in self._placed(names))

    def dotted(self) -> Iterator[str]:
        """The names in braces that look like properties."""
        return (normalised(match[1]) for match in _FIELD.finditer(self.text) if "." in match[1])

    def quoted(self, names: Collection[str]) -> Iterator[tuple[Field, str]]:
        """The fields that stand within quotes, each with the kind of quote."""
        for text in _QUOTED.finditer(self.text):
            for field in Template(text[0], self.encoding).fields(names):
                yield field, text[0][0]

    def unknown(self, names: Collection[str]) -> Iterator[tuple[int, re.Match[str]]]:
        """What is written as a field but has another name, with its line. ${x} is a shell's."""
        for number, line in enumerate(self.text.split("\n"), 1):
            for match in _FIELD.finditer(line):
                if normalised(match[1]) not in names and line[: match.start()][-1:] != "$":
                    yield number, match

    def unaligned(self, names: Collection[str]) -> Iterator[Field]:
        """The fields with no width, where the columns seem to matter."""
        for (left, field), (right, following) in pairwise(self._placed(names)):
            between = self.text[left.end() : right.start()]
            if not field.width and (not between or (following.width and not between.strip(" "))):
                yield from (each for each in (field, following) if not each.width)

    def filled(self, values: Mapping[str, float | str]) -> bytes:
        parts, end = [], 0
        for match, field in self._placed(values):
            text = written(values[field.name], field.format)
            if 0 < field.width < len(text):
                raise EvaluationError(
                    f"{text} is too wide for {field.text}, and would shift the rest of its line. "
                    f"Widen the field, give it fewer digits, or narrow the range of {field.name}"
                )
            parts += [self.text[end : match.start()], text]
            end = match.end()
        return "".join([*parts, self.text[end:]]).encode(self.encoding)

    def _placed(self, names: Collection[str]) -> Iterator[tuple[re.Match[str], Field]]:
        known = set(names)
        for match in _FIELD.finditer(self.text):
            if (name := normalised(match[1])) in known:
                *_, width, digits, letter = match.groups("")
                precision = int(digits) if digits else None
                kind = letter.lower() or "g" * bool(digits)
                yield match, Field(match[0], name, match[2] or "", int(width or 0), precision, kind)


def written(value: float | str, spec: str = "") -> str:
    """In a field's format. An `int` gets a point only from a format that asks for decimals."""
    parts = re.fullmatch(_FORMAT, spec)
    assert parts
    align, sign, alternate, zero, width, digits, letter = parts.groups("")
    if isinstance(value, str):
        return format(value, f"{align or '<'}{int(width or 1)}")
    has_decimals = letter in ("e", "E") or (letter in ("f", "F") and int(digits or 1))
    if letter == "d" or (isinstance(value, int) and not has_decimals):
        text = format(int(value), sign)
    else:
        text = format(float(value), f"{sign}{alternate}{'.' * bool(digits)}{digits}{letter}")
        text = _NO_FRACTION.sub(r"\1.0", text)
    if zero and align in ("", ">"):
        return text.zfill(int(width or 0))
    return format(text, f"{align or '>'}{int(width or 1)}")


def listed_values(
    names: Sequence[str], choices: Mapping[int, Choice], whole: Collection[str]
) -> dict[str, tuple[int, Sequence[float | str]]]:
    """For each choice and each property: the variable's place, and what each entry writes."""
    listed: dict[str, tuple[int, Sequence[float | str]]] = {}
    for place, choice in choices.items():
        own = {f"{names[place]}.{key}": values for key, values in choice.properties.items()}
        for name, values in {names[place]: choice.labels or choice.levels, **own}.items():
            listed[name] = place, [int(each) for each in values] if name in whole else values
    return listed
