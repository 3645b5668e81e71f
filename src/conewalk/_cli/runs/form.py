"""The table that `ask` gives to be filled in, as CSV or as a workbook."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from conewalk._cli.text.workbook import require_openpyxl
from conewalk._interface.text.cells import inert, never_a_formula, on_one_line

_WIDTH = 14  # characters: a narrower column shows fewer digits of a setting than a dial has
_WIDEST = 60
_LONGEST_LIST = 255  # characters, which is all that Excel takes for a drop-down
_OWN_ROWS = 100  # under the table, ready for experiments of the user's own


class Form(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[float | str]]  # each ends where its results begin
    options: Mapping[str, Sequence[str]]  # the labels that a heading's cells may have

    def as_csv(self, guard: Callable[[str], str] = never_a_formula) -> str:
        """By default for a program, which is best served by the labels as they are."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(self.headings)
        for number, *settings in self.rows:
            texts = (
                guard(each) if isinstance(each, str) else repr(each).removesuffix(".0")
                for each in settings
            )
            cells = [number, *texts]
            writer.writerow(cells + [""] * (len(self.headings) - len(cells)))
        return text.getvalue()

    def save(self, path: Path) -> None:
        """For a spreadsheet to open. The file is replaced whole, or not at all."""
        if path.suffix.lower() == ".xlsx":
            raw = self._as_workbook()
        else:
            text = self._replace(headings=list(map(inert, self.headings))).as_csv(inert)
            # Without a byte-order mark Excel misreads names that are not ASCII.
            raw = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            draft.write_bytes(raw)
            draft.replace(target)
        except OSError as error:
            draft.unlink(missing_ok=True)
            reason = f"{error.strerror}. If it is open, close it; then ask with --pending."
            raise OSError(error.errno, reason, str(path)) from None

    def _as_workbook(self) -> bytes:
        from openpyxl import Workbook
        from openpyxl.styles import Font
        from openpyxl.utils import get_column_letter

        book = Workbook()
        sheet = book.worksheets[0]
        sheet.title, sheet.freeze_panes = "Experiments", "A2"
        book.calculation.fullCalcOnLoad = False  # or a formula that gives 0 could look uncomputed
        for column, heading in enumerate(self.headings, 1):
            cell = sheet.cell(1, column, heading)
            cell.data_type, cell.number_format, cell.font = "s", "@", Font(bold=True)
            sheet.column_dimensions[get_column_letter(column)].width = max(len(heading) + 2, _WIDTH)
            if labels := self.options.get(heading):
                _offer(sheet, get_column_letter(column), labels, len(self.rows) + _OWN_ROWS)
        for line, row in enumerate(self.rows, 2):
            for column, value in enumerate(row, 1):
                if isinstance(value, str):
                    cell = sheet.cell(line, column, on_one_line(value))
                    cell.data_type, cell.number_format = "s", "@"
                else:
                    sheet.cell(line, column, value)
        book.save(raw := io.BytesIO())
        return raw.getvalue()


def _offer(sheet: Any, letter: str, labels: Sequence[str], rows: int) -> None:
    """Make a column one of text, with a drop-down if the labels can be written as its list."""
    from openpyxl.worksheet.datavalidation import DataValidation

    column, texts = sheet.column_dimensions[letter], list(map(on_one_line, labels))
    column.number_format = "@"
    column.width = max(column.width, min(max(map(len, texts)) + 2, _WIDEST))
    is_plain = all(never_a_formula(text) == text and not {*',;"'} & {*text} for text in texts)
    if is_plain and len((listed := ",".join(texts)).encode("utf-16-le")) <= 2 * _LONGEST_LIST:
        # It only offers: `tell` judges what is typed.
        offer = DataValidation("list", f'"{listed}"', allow_blank=True, showErrorMessage=False)
        offer.add(f"{letter}2:{letter}{rows + 1}")
        sheet.add_data_validation(offer)


def check_destination(path: Path) -> None:
    """Raise if a form cannot be saved there."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--out {path}: the name must end in .xlsx or .csv.")
    if not path.absolute().parent.is_dir():
        raise ValueError(f"--out {path}: there is no folder {path.parent}. Create it first.")
    if path.suffix.lower() == ".xlsx":
        require_openpyxl(path)
