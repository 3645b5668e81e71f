"""A table as people and spreadsheets save it: its header, and its cells by column name.

A file of text and a sheet of a workbook both become numbered rows of cells. From there on they are
read alike: the rows that hold no data are left out, and a cell becomes a number only if it can
mean just one, in the unit of its column.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from conewalk._cli.text.header import Header, Wanted, in_lines, in_rows
from conewalk._cli.text.names import absent, listed
from conewalk._cli.text.numerals import read_number, readings
from conewalk._cli.text.records import as_lines, read_bytes, records
from conewalk._cli.text.units import are_units, as_unit, is_same_unit, split_cell
from conewalk._cli.text.workbook import Covered, Exact, Sheet, Uncomputed, is_archive, read_sheets

MAX_ROWS = 200_000  # each takes some hundred bytes of memory, however short it is
_SPLIT_NUMBER = re.compile(r"(?:^|,)[-+−]?\d+,(?:\d+(?![\d.])|\d{3}\.)")
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|(?:sum|mean|average|median):?", re.IGNORECASE)
_CENSORED = re.compile(r"[<>≤≥]|(?:n\.?d\.?|bdl|b?lo[dq]|not detected)$", re.IGNORECASE)
_AT_A_LIMIT = (
    "For a result beyond what can be measured, write a number in its place: the detection limit "
    "itself, or half of a lower one."
)
_MOST_ERRORS = 10  # rows in one message

_Read = TypeVar("_Read")
_Records = Iterable[tuple[int, list[str]]]


class Row(NamedTuple):
    line: int  # in a workbook, the row's number
    cells: tuple[str, ...]  # of the columns that were asked for and found


class Spreadsheet:
    """The columns `required`, and those of `optional` that the file has; it ignores the rest.

    `words` names those that hold no numbers, so that they have no say in the decimal mark.
    `labels` names those among them that must each be one of a list, and so never hold a unit.
    A row that begins with Total or Mean is skipped with a warning, unless that is in such a column.
    Of a workbook it reads `sheet`, or else the only one that has the columns; dates and times are
    ISO text. A cell that is merged down several rows counts for each in the columns `shared`.
    `decimal` is the decimal mark, if the user has named it, and `naming_it` says how they could.
    `lines` stand in for the file's. Every error is a `ValueError` that names the file.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        *,
        words: Collection[str] = (),
        labels: Collection[str] = (),
        shared: Collection[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        lines: list[str] | None = None,
        decimal: str | None = None,
        naming_it: str = "",
        warn: Callable[[str], None],
    ) -> None:
        self.path, self._words, self._shared, self._warn = path, words, shared, warn
        self.place, self._line, self._labels = str(path), "line", labels
        self._decimal, self._naming_it = decimal, naming_it
        self.holds_more = False  # whether it has other sheets, or filled cells in other columns
        wanted, hidden = Wanted(required, optional), set[int]()
        if lines is None and is_archive(raw := read_bytes(path)):
            chosen, self._header = _choose(path, read_sheets(raw, path, sheet), wanted)
            self.place, self._line = f"{path}, sheet {chosen.name!r}", "row"
            below: _Records = (each for each in chosen.rows if each[0] > self._header.line)
            hidden, self.holds_more = chosen.hidden, not chosen.is_alone
        elif sheet is not None:
            raise ValueError(f"{path}: this is no .xlsx workbook, so it has no sheet {sheet!r}.")
        else:
            lines = as_lines(raw, path, encoding, warn) if lines is None else lines
            header, lines = in_lines(path, lines, wanted)
            if not header:
                raise _no_header(path, next(filter(str.strip, lines), ""), wanted)
            self._header, below = header, self._split(lines)
        self._check_header(required)
        self._columns = {name: index for index, name in enumerate(self._header.places)}
        self._stated = dict(self._header.units)
        # By column and unit: the first cell that was read with it, and its line.
        self._seen: dict[str, dict[str, tuple[int, str]]] = {name: {} for name in self._columns}
        self.rows = list(islice(self._data(below), MAX_ROWS + 1))
        if len(self.rows) > MAX_ROWS:
            raise ValueError(f"{path}: a table may have at most {MAX_ROWS:,} rows. Keep fewer.")
        if unseen := [row.line for row in self.rows if row.line in hidden]:
            warn(
                f"{self.place}: hidden rows count too, and it has {self.count(unseen)}. Delete "
                "any that should not count."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def text(self, row: Row, name: str) -> str:
        """With single spaces for all white space; empty for an optional column that is absent."""
        return row.cells[self._columns[name]] if name in self else ""

    def number(self, row: Row, name: str, otherwise: str = "") -> float:
        """The cell as a finite number, without its unit: 62% is 62.

        `otherwise` tells what else the cell may have, if it has no number.
        """
        text = cell = self.text(row, name)
        options, unit = readings(text), ""
        if not options:
            text, unit = split_cell(cell)
            options = readings(text)
        if isinstance(cell, Exact) and (stored := read_number(text)) is not None:
            options = {".": stored}
        elif options and (mark := self._decimal):
            if mark not in options:
                reason = f"{name} is {cell[:60]!r}, but the decimal mark is given as {mark!r}."
                raise self.error(row.line, f"{reason} Correct one of them.")
            options = {mark: options[mark]}
        if not cell:
            raise self.error(row.line, f"{name} is empty. Fill it in, or remove the row.")
        if not options:
            mend = f"Write a plain number such as -1234.5{otherwise}."
            mend = _AT_A_LIMIT if _CENSORED.match(cell) else mend
            raise self.error(row.line, f"{name} is {cell[:60]!r}, which is not a number. {mend}")
        if len(numbers := set(options.values())) == 1:
            number = numbers.pop()
        elif len(marks := self._decimal_marks[name]) == 1:
            number = options[next(iter(marks))]
        else:
            whole, fraction = sorted(numbers, key=abs, reverse=True)
            mend = f"Write {whole:.0f} or {text}0, and use one decimal mark throughout."
            raise self.error(
                row.line,
                f"{name} is {cell!r}, which may be {whole:.0f} or {fraction}, and the other "
                f"numbers do not settle it. {self._naming_it or mend}",
            )
        self._check_unit(row, name, number, unit)
        return number

    def is_text(self, row: Row, name: str) -> bool:
        """Whether the file says that the cell is no number, as only a workbook can."""
        return not (self._header.separator or isinstance(self.text(row, name), Exact))

    def unit(self, name: str) -> str:
        """From the row of units, the heading or the cells. It is empty if none has one."""
        cells = (split_cell(self.text(row, name)) for row in self.rows)
        return self._stated.get(name) or next((u for text, u in cells if u and readings(text)), "")

    def error(self, line: int, reason: str) -> ValueError:
        return ValueError(f"{self.place}, {self._line} {line}: {reason}")

    def read_each(self, read: Callable[[Row], _Read], rows: Iterable[Row]) -> list[_Read]:
        """The error names several bad rows, so that they can be mended in one round."""
        found, errors = [], list[str]()
        for row in rows:
            try:
                found.append(read(row))
            except ValueError as error:
                errors.append(str(error))
                if len(errors) > _MOST_ERRORS:
                    errors[-1] = "Later rows have errors too."
                    break
        if errors:
            raise ValueError("\n".join(dict.fromkeys(errors)))
        return found

    def where(self, line: int) -> str:
        """A workbook has rows, and a file of text has lines."""
        return f"{self._line} {line}"

    def count(self, lines: Sequence[int]) -> str:
        """Such as "1 row (line 4)", for a warning that is given once for them all."""
        if len(lines) == 1:
            return f"1 row ({self.where(lines[0])})"
        return f"{len(lines)} rows (the first on {self.where(lines[0])})"

    def heading(self, name: str) -> str:
        """As the file spells it."""
        return self._header.headings[self._header.places[name][0]]

    def _check_unit(self, row: Row, name: str, number: float, unit: str) -> None:
        """A bare number has the unit that the header states, unless it may be 0.6 for 60%."""
        stated, seen = self._stated.get(name, ""), self._seen[name]
        if unit in seen or not (unit or number):
            return
        if not unit and stated and (stated != "%" or abs(number) > 1):
            return
        cell, mend = self.text(row, name), "Units are not converted, so write all in the same one."
        if unit and stated and not is_same_unit(unit, stated):
            raise self.error(row.line, f"{name} is {cell!r}, but its column is in {stated}. {mend}")
        for other, (line, text) in seen.items():
            if not is_same_unit(unit, other):
                reason = f"{name} is {cell!r}, but {text!r} on {self._line} {line}. {mend}"
                raise self.error(row.line, reason)
        if unit and not (stated or seen):
            self._warn(f"{self.place}: {name} is taken in {unit}, so {cell!r} is {number:.10g}.")
        seen[unit] = row.line, cell

    @cached_property
    def _decimal_marks(self) -> dict[str, set[str]]:
        """By column: the marks of its numbers that have only one reading, or else the file's."""
        marks: dict[str, set[str]] = {name: set() for name in self._columns}
        has_commas = False
        for name in marks.keys() - set(self._words):
            cells = (self.text(row, name) for row in self.rows)
            for cell in {cell for cell in cells if not isinstance(cell, Exact)}:
                options = readings(text := split_cell(cell)[0])
                has_commas |= bool(options) and "," in text
                if len(options) == 1:
                    marks[name].update(options)
        overall = {mark for own in marks.values() for mark in own}
        if self._header.separator == "," and not has_commas:
            overall.add(".")  # plain CSV, as every program writes it
        return {name: own or overall for name, own in marks.items()}

    @property
    def spare(self) -> list[str]:
        """The headings that were not asked for."""
        taken = {place for found in self._header.places.values() for place in found}
        return [
            text[:60] for at, text in enumerate(self._header.headings) if text and at not in taken
        ]

    def require(self, names: Sequence[str]) -> None:
        if missing := [name for name in names if name not in self._header.places]:
            raise self.error(self._header.line, f"there is no column {absent(missing, self.spare)}")

    def _check_header(self, required: Sequence[str]) -> None:
        line, _, headings, places, _ = self._header
        self.require(required)
        for name, (first, *others) in places.items():
            if others:
                reason = f"columns {first + 1} and {others[0] + 1} are both named {name!r}."
                raise self.error(line, f"{reason} Rename or remove one.")
            for cell in headings[first + 1 : first + 2]:
                if (
                    isinstance(cell, Covered)
                    and not cell.is_below
                    and cell.shown is headings[first]
                ):
                    reason = f"{name} heads the merged cells {cell.extent}. Give it one column."
                    raise self.error(line, reason)

    def _split(self, lines: list[str]) -> _Records:
        """The records under the header, each of which must have its cells in their columns."""
        first, separator, headings, *_ = self._header
        named = max(at for at, heading in enumerate(headings) if heading) + 1
        widths: Counter[int] = Counter()
        suspects: dict[int, int] = {}  # by width, the first line that may hold a split number
        for line, cells in islice(records(self.path, lines, separator, first - 1), 1, None):
            if _is_void(cells):
                continue
            widths[width := len(cells)] += 1
            if width > len(headings):
                if any(cells[named:]):
                    raise self._too_wide(line, lines)
                if separator == "," and _SPLIT_NUMBER.search(",".join(cells)):
                    suspects.setdefault(width, line)
            if (
                separator == " "
                and width < len(headings)
                and all(map(readings, filter(None, cells)))
            ):
                raise self.error(line, "a cell is missing, and spaces do not show which. Write NA.")
            yield line, cells
        # Trailing separators lengthen every row alike; a split number lengthens only its own.
        for width, line in suspects.items():
            if 2 * widths[width] <= widths.total():
                raise self._too_wide(line, lines)

    def _data(self, below: _Records) -> Iterator[Row]:
        _, separator, headings, places, _ = self._header
        columns = [found[0] for found in places.values()]
        folded = [headings[column].casefold() for column in columns]
        summaries, follows_header, has_begun = [], True, False
        begins_with_words = any(places.get(name) == [0] for name in self._words)
        filled = (each for each in below if not _is_void(each[1]))
        for (line, cells), (_, after) in pairwise(chain(filled, [(0, [])])):
            kept = tuple(cells[column] if column < len(cells) else "" for column in columns)
            if all(a.casefold().lstrip("# ") == b for a, b in zip(kept, folded, strict=True)):
                follows_header = True  # the header again, where files were joined
                continue
            is_first, follows_header = follows_header, False
            is_first = is_first and not self._has_label(kept)
            if is_first and Uncomputed not in map(type, kept) and are_units(cells, columns, after):
                self._take_units(line, kept, has_begun)
            elif not begins_with_words and _SUMMARY.fullmatch(cells[0]):
                summaries.append(line)
            else:
                has_begun = True
                self.holds_more |= len(cells) - cells.count("") > len(kept) - kept.count("")
                yield Row(line, kept if separator else tuple(self._resolved(line, kept)))
        if summaries:
            self._warn(f"{self.place}: skipped {self.count(summaries)} as a total or an average.")

    def _has_label(self, cells: Sequence[str]) -> bool:
        """A row of options and a failure has no number either, and is no row of units."""
        texts = (c for name, c in zip(self._columns, cells, strict=True) if name in self._labels)
        return any(text and as_unit(text) == text for text in texts)

    def _take_units(self, line: int, cells: Sequence[str], has_begun: bool) -> None:
        for name, unit in zip(self._columns, map(as_unit, cells), strict=True):
            if unit and has_begun and not is_same_unit(unit, self._stated.get(name) or unit):
                reason = f"{name} is in {unit} from here on, and in {self._stated[name]} above."
                raise self.error(line, f"{reason} Write all in the same unit.")
            if unit:
                self._stated[name] = unit

    def _resolved(self, line: int, cells: Sequence[str]) -> Iterator[str]:
        """The cells of a workbook's row, if each has a value of its own."""
        for name, cell in zip(self._columns, cells, strict=True):
            if isinstance(cell, Covered) and cell.shown:
                if cell.is_below and (name in self._shared or name in self._words):
                    cell = cell.shown
                elif cell.is_below or readings(split_cell(cell.shown)[0]):
                    reason = f"{name} is in the merged cells {cell.extent}."
                    raise self.error(line, f"{reason} Unmerge them, and fill in each.")
            if isinstance(cell, Uncomputed):
                reason = f"{name} is a formula with no stored value."
                raise self.error(line, f"{reason} Recalculate it in a spreadsheet, and save it.")
            yield cell

    def _too_wide(self, line: int, lines: list[str]) -> ValueError:
        return self.error(
            line,
            f"{lines[line - 1][:60]!r} has more cells than the header on line {self._header.line}. "
            f"Put quotes around any cell that holds {self._header.separator!r}, or give every "
            "column a heading.",
        )


def sheet_as_text(path: Path, heading: str) -> str:
    """The only sheet of a workbook that has this column, as CSV."""
    sheets, text = read_sheets(read_bytes(path), path, None), io.StringIO()
    rows = _choose(path, sheets, Wanted([heading], ()))[0].rows
    csv.writer(text, lineterminator="\n").writerows(cells for _, cells in rows)
    return text.getvalue()


def _choose(path: Path, sheets: Sequence[Sheet], wanted: Wanted) -> tuple[Sheet, Header]:
    """The only sheet with all the columns, or else the one that comes nearest."""
    found = [(sheet, header) for sheet in sheets if (header := in_rows(sheet.rows, wanted))]
    if len(whole := [sheet.name for sheet, header in found if wanted.are_in(header)]) > 1:
        raise ValueError(
            f"{path}: the sheets {listed(whole)} each have the columns. Name the right one: "
            "with --sheet for tell and --from, or with the key sheet in a fit."
        )
    if not found:
        first = next((", ".join(filter(None, s.rows[0][1])) for s in sheets if s.rows), "")
        raise _no_header(path, first, wanted, "")
    return max(found, key=lambda each: wanted.merit(each[1]))


def _no_header(
    path: Path, first: str, wanted: Wanted, how: str = ", separated by commas, semicolons or tabs"
) -> ValueError:
    cause = f"no row names the columns, from {first[:60]!r} on" if first else "it is empty"
    names = ", ".join(wanted.required or wanted.optional)
    return ValueError(f"{path}: {cause}. It needs a header with {names}{how}.")


def _is_void(cells: Sequence[str]) -> bool:
    """Whether the row is empty, a comment, or the fence around a table that was pasted."""
    return not any(cells) or (cells[0].startswith(("# ", "```")) and not any(map(readings, cells)))
