"""Finding a named output in what a program printed or wrote.

Each way of the [outputs] table has a `Reader`. It makes a scanner, which is shown the output as it
comes, and afterwards reads its value from what that has kept. Where the last result is broken, a
reader fails and shows the line: it never falls back on an earlier or a neighbouring number.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.simulator import printed, rows
from conewalk._cli.simulator.patterns import LastCapture
from conewalk._cli.simulator.printed import Unreadable, showing
from conewalk._cli.simulator.scanners import (
    MOST_TEXT,
    Excerpt,
    FirstWords,
    LastLine,
    LastMatch,
    LineOfNumbers,
    WholeText,
)
from conewalk._cli.text.names import listed
from conewalk._cli.text.numerals import readings, says_no_number
from conewalk._cli.text.spreadsheet import Row, Spreadsheet
from conewalk._interface.text.wording import CHECK_THE_LABEL

_READ_OTHERWISE = '. To pick one out, give [outputs] a line such as value = { after = "cost:" }'
_NEXT_OBJECT = re.compile(r"[\s,]*(?=\{)")
Found: TypeAlias = tuple[Array | float, str]  # with the text that it came from


@dataclass(frozen=True, kw_only=True)
class Reader:
    """This one takes the last line. Readers with the same `view` share a scanner."""

    file: str | None = None  # in the evaluation's folder; None for standard output
    decimal: str | None = None

    @property
    def view(self) -> Hashable:
        return "last line"

    def scanner(self) -> Any:
        return LastLine()

    def how(self) -> str:
        return "the last line"

    def read(self, scanned: Any) -> Found:
        """Raises `Unreadable`."""
        if not scanned.line:
            raise Unreadable("the file is empty" if self.file else "it printed nothing")
        try:
            return printed.number(scanned.line, self.decimal), scanned.line
        except Unreadable:
            raise Unreadable(
                f"the last line of its output is {scanned.line!r:.200}, which is not one finite "
                "number" + _READ_OTHERWISE * bool(re.search(r"\d", scanned.line))
            ) from None

    def doubt(self, scanned: Any) -> str:
        """Why what it has read may not be what was meant."""
        return ""

    def where(self) -> str:
        return f"{self.how()} of {self.file or 'standard output'}"


@dataclass(frozen=True, kw_only=True)
class After(Reader):
    label: str

    @property
    def view(self) -> Hashable:
        return "after", self.label

    def scanner(self) -> LastMatch:
        """Any spacing matches, but no part of a longer word does. A real number may touch it."""
        parts = re.findall(r"\w+|\S", self.label)
        words = r"[^\S\n]*".join(map(re.escape, parts))
        edges = (
            (r"(?<!\w)", parts[0][0]),
            (r"(?:(?!\w)|(?=\d++\.\d++(?!\S*\s*[=:])))", parts[-1][-1]),
        )
        first, last = (edge * bool(re.match(r"\w", letter)) for edge, letter in edges)
        return LastMatch(re.compile(first + words + last))

    def how(self) -> str:
        return f"after {self.label!r}"

    def where(self) -> str:
        return f"{self.how()} in {self.file or 'standard output'}"

    def read(self, scanned: LastMatch) -> Found:
        if not scanned.found:
            raise Unreadable(f"there is no {self.label!r} in it{CHECK_THE_LABEL}")
        _, label, after = scanned.found
        with showing(line := scanned.found.line):
            if label[-1].isalnum() and after[:1].isdigit():
                raise Unreadable(
                    "the label runs into a number, so neither has a clear end. Take the number "
                    "with a pattern"
                )
            try:
                return printed.leading_number(after, self.decimal), line
            except Unreadable as error:
                if not (unit := printed.unit_before_number(after)):
                    raise
                raise Unreadable(
                    f"{error}. To read the number after the brackets, {self._extended(unit)}"
                ) from None

    def doubt(self, scanned: LastMatch) -> str:
        if not (scanned.found and (found := printed.after_brackets(scanned.found.after))):
            return ""
        return (
            f"its number stands in brackets, and {found[1]} follows on the line. If that is the "
            f"one you mean, {self._extended(found[0])}"
        )

    def _extended(self, more: str) -> str:
        label = json.dumps(" ".join((self.label + more).split()), ensure_ascii=False)
        return f"write after = {label}"


@dataclass(frozen=True, kw_only=True)
class Pattern(Reader):
    pattern: re.Pattern[str]

    @property
    def view(self) -> Hashable:
        return self.pattern

    def scanner(self) -> LastCapture:
        return LastCapture(self.pattern)

    def how(self) -> str:
        return f"the last match of {self.pattern.pattern}"

    def read(self, scanned: LastCapture) -> Found:
        return scanned.value(self.decimal)


@dataclass(frozen=True, kw_only=True)
class Position(Reader):
    position: int
    line: int | None = None
    count: int | None = None  # of the numbers that the line must have

    @property
    def view(self) -> Hashable:
        return "line", self.line

    def scanner(self) -> LineOfNumbers:
        return LineOfNumbers(self.line)

    def how(self) -> str:
        return f"number {self.position} in {self._name}"

    @property
    def _name(self) -> str:
        return f"line {self.line}" if self.line else "the last line of numbers"

    def read(self, scanned: LineOfNumbers) -> Found:
        if scanned.line is None:
            raise Unreadable(
                f"there is no {f'line {self.line}' if self.line else 'line of numbers'}"
            )
        value = rows.number_at(scanned.line, self.position, self.decimal, self.count)
        if not self.count and rows.have_one_format(scanned.line, scanned.above):
            rows.check_columns(scanned.line, scanned.above, self.position)
        return value, scanned.line.strip()


@dataclass(frozen=True, kw_only=True)
class Word(Reader):
    """A word of the output by its place, on however many lines, as NOMAD counts its outputs."""

    word: int
    count: int | None = None

    @property
    def view(self) -> Hashable:
        return "words"

    def scanner(self) -> FirstWords:
        return FirstWords()

    def how(self) -> str:
        return f"word {self.word}"

    def read(self, scanned: FirstWords) -> Found:
        words, needed = scanned.words, self.count or self.word
        if not words:
            raise Unreadable("the file is empty" if self.file else "it printed nothing")
        last, line = words[min(needed, len(words)) - 1]
        with showing(line):
            if len(words) < needed and scanned.is_broken:
                printed.number(last, self.decimal)  # which says what is wrong with it
            if len(words) < needed:
                raise Unreadable(f"it has {len(words)} numbers, where {needed} are expected")
            # Nothing but numbers to the end of that line are outputs that nobody has named.
            row = rows.apart(line).split() if self.count and len(words) > needed else []
            if len(row) > 1 and words[needed][1] is line and all(map(printed.is_sound, row)):
                raise Unreadable(
                    f"it has more than the {needed} numbers that are expected. If that is right, "
                    "raise count"
                )
        word, line = words[self.word - 1]
        with showing(line):
            return printed.number_or_nan(word, self.decimal), line.strip()


@dataclass(frozen=True, kw_only=True)
class _OfWholeText(Reader):
    @property
    def view(self) -> Hashable:
        return "whole"

    def scanner(self) -> WholeText:
        return WholeText()

    def read(self, scanned: WholeText) -> Found:
        if scanned.is_cut:
            raise Unreadable(
                f"it has over {MOST_TEXT:,} characters. Write the result to its own file"
            )
        return self._from(scanned.text)

    def _from(self, text: str) -> Found:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Key(_OfWholeText):
    key: str

    def how(self) -> str:
        return f"the key {self.key!r}"

    def _from(self, text: str) -> Found:
        found = entry(last_json(text), self.key)
        try:
            if found is None or isinstance(found, dict):
                raise TypeError
            return np.array(found, dtype=float), f"{found!r:.80}"
        except (TypeError, ValueError, OverflowError):
            raise Unreadable(
                f"{json.dumps(found)[:80]} is not a number, nor a list of them"
            ) from None


@dataclass(frozen=True, kw_only=True)
class Column(_OfWholeText):
    column: str | int  # a heading, or a place from 1

    @property
    def view(self) -> Hashable:
        return ("sheet", self.column) if self.is_in_workbook else "whole"

    @property
    def is_in_workbook(self) -> bool:
        return isinstance(self.column, str) and (self.file or "").lower().endswith(".xlsx")

    def how(self) -> str:
        return f"the column {self.column!r}"

    def _from(self, text: str) -> Found:
        try:
            values = self._by_place(text) if isinstance(self.column, int) else self._by_name(text)
        except ValueError as error:
            raise Unreadable(str(error).rstrip(".")) from None
        if not values:
            raise Unreadable("the table has no rows")
        return np.array(values), f"{len(values)} rows"

    def _by_place(self, text: str) -> list[float]:
        return rows.column_at(text.split("\n"), int(self.column), self.decimal)

    def table(self, text: str, others: Sequence[str] = ()) -> tuple[Spreadsheet, list[Row]]:
        """Rows of text above the first number and below the last are units, rules and remarks."""
        name, path = str(self.column), Path(self.file or "the output")
        printed_lines = text.split("\n")
        lines = [rows.spaced_out(line) for line in printed_lines]
        others = [each for each in others if each != name]
        sheet = Spreadsheet(path, [name], others, lines=lines, warn=lambda _: None)
        cells = {row.line - 1: sheet.text(row, name) for row in sheet.rows}
        numbered = [k for k, cell in cells.items() if readings(cell) or says_no_number(cell)]
        first, last = rows.extent(printed_lines, cells, numbered)
        return sheet, [row for row in sheet.rows if first < row.line <= last + 1]

    def _by_name(self, text: str) -> list[float]:
        sheet, found = self.table(text)
        name, lines, values = str(self.column), text.split("\n"), []
        is_plain = not re.search("[,;]", text)  # so the point of 7.500 parts no thousands
        for row in found:
            cell = sheet.text(row, name)
            is_broken = rows.is_broken(cell) and list(readings(cell)) != [","]  # not 1.234.567
            is_settled = says_no_number(cell) or (is_plain and printed.is_sound(cell))
            with showing(lines[row.line - 1]):
                if self.decimal or is_broken or is_settled:
                    values.append(printed.number_or_nan(cell, self.decimal))
                else:
                    values.append(sheet.number(row, name) if cell else math.nan)
        return values


def entry(document: Any, key: str) -> Any:
    """By its key, or by a path such as results.modes.0."""
    if hasattr(document, "keys") and key in document:
        return document[key]
    for part in re.findall(r"[^.\[\]]+", key):
        if hasattr(document, "keys") and part in document:
            document = document[part]
        elif isinstance(document, list | tuple) and re.fullmatch(r"-?\d{1,9}", part):
            if not -len(document) <= int(part) < len(document):
                raise Unreadable(f"a list of {len(document)} has no entry {part}")
            document = document[int(part)]
        else:
            keys = list(map(str, document.keys())) if hasattr(document, "keys") else []
            raise Unreadable(f"there is no key {part!r}" + f" among {listed(keys)}" * bool(keys))
    return document


def last_json(text: str) -> Any:
    """The whole text; or amid a log, the last object that begins a line or follows such a one."""
    if not text.strip():
        raise Unreadable("it is empty")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        start, decoder = text.rfind("\n{") + 1, json.JSONDecoder()
    try:
        found, end = decoder.raw_decode(text, start or len(text) - len(text.lstrip()))
        while gap := _NEXT_OBJECT.match(text, end):
            found, end = decoder.raw_decode(text, gap.end())
    except json.JSONDecodeError as error:
        with showing(Excerpt.of(text, at := min(error.pos, len(text.rstrip())), at).line):
            raise Unreadable(f"it is not JSON ({error})") from None
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"it is not JSON ({error})") from None
    return found
