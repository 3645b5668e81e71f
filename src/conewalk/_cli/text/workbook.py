"""From an Excel workbook to sheets of cells, each with the text that a CSV file would have.

openpyxl streams the values. In that mode it says nothing of merged cells, hidden rows or formulas
that were never worked out, so a first, quick pass over each sheet's XML notes those. A workbook is
a ZIP archive, whose directory gives its unpacked size before any of it is unpacked.

A formula gives its stored value, and one that was saved without a value is refused. An error
such as #DIV/0! is no number. A cell that is formatted as a percentage is read as the sheet shows
it, with all its digits, so 0.62 becomes 62%.
"""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.parsers import expat

from conewalk._cli.text.names import find_names, listed
from conewalk._cli.text.records import MAX_BYTES, clean

if TYPE_CHECKING:
    from openpyxl.worksheet.cell_range import CellRange

MAX_UNPACKED = 50_000_000  # bytes: about a million numbers, as many as a CSV file may have
MAX_CELLS = 5_000_000  # from A1 to each sheet's last row and column, since empty ones take time too
_SAVE = "Save it as an Excel workbook (.xlsx) or as CSV, and give that file."
_OTHER_KINDS = {
    "mimetype": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "Index/Document.iwa": "a Numbers file (.numbers)",
}
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"
_NOT_WORKED_OUT = re.compile(rb'<(?:\w+:)?calcPr [^<>]*fullCalcOnLoad="(?:1|true)"')
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, where a % does not scale


class Exact(str):
    """A cell that was stored as a number, so that its point is a decimal point."""


class Uncomputed(str):
    """A formula that was saved without its value."""


class Covered(str):
    """A cell that is merged into another. Its own text is empty."""

    shown: str  # the text of the whole
    extent: str  # such as B2:B4
    is_below: bool  # whether it is in the first column of the whole


class Sheet(NamedTuple):
    name: str
    rows: list[tuple[int, list[str]]]  # those that are not empty, each with its number
    hidden: set[int]
    is_alone: bool  # whether the workbook has no other sheet


class _Refusal(Exception):
    pass


def is_archive(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def require_openpyxl(path: Path) -> None:
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise ValueError(
            f"{path}: a workbook needs openpyxl, which comes with conewalk's extra 'excel'. Run "
            "pip install openpyxl, or use a CSV file."
        ) from None


def read_sheets(raw: bytes, path: Path, name: str | None) -> list[Sheet]:
    """The sheet of that name, or else all that are not hidden."""
    with _plain_errors(path):
        is_stale = _inspect(raw)
    require_openpyxl(path)
    from openpyxl.reader.excel import ExcelReader

    with _plain_errors(path):
        reader: Any = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        reader.read()
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        chosen = [each for each in reader.wb.worksheets if each.sheet_state == "visible"]
        if name is not None:
            names = [each.title for each in reader.wb.worksheets]
            if not (found := find_names([name.strip()], [each.strip() for each in names])):
                raise _Refusal(f"there is no sheet {name!r}. It has {listed(names)}.")
            chosen = [reader.wb.worksheets[found[name.strip()][0]]]
        sheets, room = [], MAX_CELLS
        for each in chosen:
            layout = _Layout(is_stale)
            layout.scan(reader.archive.read(parts[each.title]))
            if (room := room - layout.size) < 0:
                raise _Refusal(
                    f"a workbook may span at most {MAX_CELLS:,} cells, and the sheet "
                    f"{each.title!r} reaches row {layout.height} and column {layout.width}. Clear "
                    "its far cells, or name the sheet that is meant."
                )
            sheets.append(Sheet(each.title, _rows(each, layout), layout.hidden, len(parts) == 1))
        return sheets


@contextmanager
def _plain_errors(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of features that openpyxl could not save
            yield
    except _Refusal as reason:
        raise ValueError(f"{path}: {reason}") from None
    except Exception as error:  # damage shows as nearly any kind of error
        raise ValueError(
            f"{path}: this workbook is damaged or cut short ({str(error)[:80]}). {_SAVE}"
        ) from None


def _inspect(raw: bytes) -> bool:
    """Refuse what is too large or of another kind. True if its formulas are yet to be computed."""
    if len(raw) > MAX_BYTES:
        raise _Refusal(f"a workbook may have at most {MAX_BYTES:,} bytes. Keep less in it.")
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = set(archive.namelist())
    for name in names & _OTHER_KINDS.keys():
        raise _Refusal(f"this is {_OTHER_KINDS[name]}. {_SAVE}")
    if "[Content_Types].xml" not in names or not any(name.startswith("xl/") for name in names):
        raise _Refusal("this is a ZIP archive, and no workbook. Give the table itself.")
    if (size := sum(each.file_size for each in archive.infolist())) > MAX_UNPACKED:
        raise _Refusal(
            f"a workbook may have at most {MAX_UNPACKED:,} bytes when it is unpacked, and this "
            f"has {size:,}. Keep less in it, or save the sheet as CSV."
        )
    is_stale = False
    for each in archive.infolist():
        with archive.open(each) as file:
            part = file.read(each.file_size)
        if each.filename.endswith((".xml", ".rels")) and b"<!ENTITY" in part.replace(b"\0", b""):
            raise _Refusal(f"its XML declares entities, which can unpack to any size. {_SAVE}")
        if each.filename == "xl/workbook.xml":
            if _STRICT in part:
                raise _Refusal(f"this is a Strict Open XML spreadsheet. {_SAVE}")
            is_stale = bool(_NOT_WORKED_OUT.search(part))
    return is_stale


@dataclass
class _Layout:
    """What a sheet has beside its values. Rows and columns count from 1."""

    is_stale: bool  # a program that cannot compute formulas may store 0 for each
    height: int = 0
    width: int = 0
    hidden: set[int] = field(default_factory=set)
    uncomputed: list[tuple[int, int]] = field(default_factory=list)
    merged: list[CellRange] = field(default_factory=list)

    @property
    def size(self) -> int:
        covered = sum(len(rows) * len(columns) for rows, columns in map(self.within, self.merged))
        return max(self.height * self.width, covered)

    def within(self, cells: CellRange) -> tuple[range, range]:
        """Its rows and columns, as far as the sheet has anything."""
        return (
            range(cells.min_row, min(cells.max_row, self.height) + 1),
            range(cells.min_col, min(cells.max_col, self.width) + 1),
        )

    def scan(self, xml: bytes) -> None:
        from openpyxl.utils import coordinate_to_tuple
        from openpyxl.worksheet.cell_range import CellRange

        row = column = 0
        kind, is_formula, texts = "", False, list[str]()

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal row, column, kind, is_formula
            tag = tag.rpartition(":")[2]
            if tag == "c":
                place, kind, is_formula = attributes.get("r"), attributes.get("t", ""), False
                column = coordinate_to_tuple(place)[1] if place else column + 1
                texts.clear()
            elif tag == "f":
                is_formula = True
            elif tag == "row":
                before, row, column = row, int(float(attributes.get("r", row + 1))), 0
                if row <= before:  # openpyxl would drop it
                    raise ValueError(f"row {row} comes after row {before}")
                if attributes.get("hidden") in ("1", "true"):
                    self.hidden.add(row)
            elif tag == "mergeCell":
                self.merged.append(CellRange(attributes["ref"]))

        def end(tag: str) -> None:
            tag = tag.rpartition(":")[2]
            if tag == "f":
                texts.clear()
            elif tag == "c" and (texts or is_formula):
                self.height, self.width = row, max(self.width, column)
                value = "".join(texts).strip() if is_formula else None
                if (value == "" and kind != "str") or (value == "0" and self.is_stale):
                    self.uncomputed.append((row, column))

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.buffer_text = texts.append, True
        parser.Parse(xml, True)


def _rows(sheet: Any, layout: _Layout) -> list[tuple[int, list[str]]]:
    if not layout.height:
        return []
    # The size that a sheet states of itself may be wrong.
    stored = sheet.iter_rows(max_row=layout.height, max_col=layout.width)
    grid = [["" if cell.value is None else _text(cell) for cell in row] for row in stored]
    for row, column in layout.uncomputed:
        grid[row - 1][column - 1] = Uncomputed("=")
    for whole in layout.merged:
        rows, columns = layout.within(whole)
        for column in columns if rows else ():
            cell = Covered()
            cell.shown, cell.extent = grid[rows[0] - 1][columns[0] - 1], whole.coord
            cell.is_below = column == columns[0]
            for row in rows[cell.is_below :]:
                grid[row - 1][column - 1] = cell
    return [(number, cells) for number, cells in enumerate(grid, 1) if any(cells)]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if "%" in (form := cell.number_format or "") and "%" in _LITERAL.sub("", form):
            return Exact(f"{Decimal(repr(value)).scaleb(2):f}%")
        return Exact(repr(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return "-" * (value.days < 0) + clock
    return clean(re.sub("_x000[9AD]_", " ", str(value)))  # as Excel stores a break within a cell
