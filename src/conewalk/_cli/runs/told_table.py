"""A table that comes back filled in, and which of its rows the journal does not have yet.

A table may be told many times as it fills up, and a setting may really be run many times. So each
stored evaluation accounts for one row that is like it, and any further row at the same settings is
a replicate. Only a row that stands alone for its id, and now says something else, is a correction.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.runs.columns import Columns, Reading
from conewalk._cli.text.names import listed, lookalike
from conewalk._cli.text.spreadsheet import Row, Spreadsheet
from conewalk._driver.gate import Gate, fingerprint
from conewalk._driver.result import Evaluation
from conewalk._interface.scoring import scores_text
from conewalk._interface.told import as_used
from conewalk._journal.contents import Contents
from conewalk._journal.repeats import SHOWN, is_alike


class Entry(NamedTuple):
    line: int
    told: Evaluation
    number: int  # the id that it answers; 0 for a replicate, or an experiment of the user's own
    place: int | None = None  # of the evaluation that it corrects


class ToldTable:
    def __init__(
        self,
        path: Path,
        reading: Reading,
        columns: Columns,
        gate: Gate,
        contents: Contents,
        warn: Callable[[str], None],
    ) -> None:
        self._columns, self._gate, self._contents = columns, gate, contents
        self._sheet = _open(path, reading, columns, warn)

    def news(self, amend: bool) -> list[Entry]:
        """In the table's order. Raises if a row contradicts the journal, unless it may `amend`."""
        sheet, stored, answered = self._sheet, self._contents.evaluations, self._contents.answered()
        # By point: the places of the evaluations that have not accounted for a row yet.
        free: dict[bytes, dict[int, None]] = defaultdict(dict)
        for place in sorted(set(range(len(stored))) - self._contents.withdrawn):
            free[fingerprint(stored[place].x)][place] = None

        def claim(place: int) -> bool:
            return free[fingerprint(stored[place].x)].pop(place, False) is None

        def is_copy(entry: Entry, places: Iterable[int]) -> bool:
            return any(is_alike(stored[k], entry.told) and claim(k) for k in places)

        entries = [self._entry(row) for row in sheet.rows if not self._columns.is_blank(sheet, row)]
        rest, taken, news = list[Entry](), set[int](), list[Entry]()  # `taken` ids have their row
        for entry in entries:
            if entry.number in answered and is_copy(entry, [answered[entry.number]]):
                taken.add(entry.number)
            else:
                rest.append(entry)
        rest = [
            entry
            for entry in rest
            if (entry.number and entry.number not in answered)
            or not is_copy(entry, free[fingerprint(entry.told.x)])
        ]
        owed = {fingerprint(x): number for number, x in self._contents.owed().items()}
        for entry in sorted(rest, key=lambda entry: not entry.number):
            line, told, number, _ = entry
            if number and number not in taken:
                taken.add(number)
                old = answered.get(number)
                # An experiment of the user's own may have answered the point in the meantime.
                if old is None or self._contents.ids[old] not in (0, number):
                    news.append(entry)
                elif amend:
                    claim(old)
                    news.append(entry._replace(place=old))
                else:
                    raise self._contradiction(line, stored[old])
            elif amend and (earlier := list(free[fingerprint(told.x)])):
                if (again := owed.get(fingerprint(told.x))) or earlier[1:]:
                    which = f" The repeat that awaits a result has the id {again}." * bool(again)
                    reason = (
                        "these settings are those of several ids, so fill in the id that this row "
                        "corrects."
                    )
                    raise sheet.error(line, reason + which)
                claim(old := earlier[0])
                news.append(Entry(line, told._replace(asked=stored[old].asked), 0, old))
            else:
                news.append(Entry(line, told._replace(asked=None), 0))
        return sorted(news, key=lambda entry: entry.line)

    def require_all_told(self) -> None:
        """Raise if anything would be lost with the file."""
        sheet, columns, asked = self._sheet, self._columns, self._contents.asked
        if news := self.news(amend=True):
            raise sheet.error(news[0].line, "this result has not been told.")
        for row in (row for row in sheet.rows if columns.is_blank(sheet, row)):
            if not sheet.text(row, columns.id):
                if any(row.cells):
                    raise sheet.error(row.line, "this experiment of your own has no result yet.")
            elif self._contents.asked:
                x = asked[_id(sheet, row, columns.id, asked)]
                if not np.allclose(_settings(columns, sheet, row, x, self._gate), x, SHOWN, 0):
                    raise sheet.error(row.line, "these settings were changed, and not yet told.")
        if sheet.holds_more:
            raise ValueError(f"{sheet.path} has other columns or sheets, which would be lost.")

    def _entry(self, row: Row) -> Entry:
        sheet, columns = self._sheet, self._columns
        number = _id(sheet, row, columns.id, self._contents.asked)
        asked = self._contents.asked.get(number)
        told = columns.evaluation(
            sheet, row, x := _settings(columns, sheet, row, asked, self._gate)
        )
        if not told.has_failed:
            columns.require(sheet, row, columns.scoring.needed)
        return Entry(row.line, told if x is asked else told._replace(asked=asked), number)

    def _contradiction(self, line: int, old: Evaluation) -> ValueError:
        was = "as failed" if old.has_failed else f"with {scores_text(self._columns.problem, old)}"
        return self._sheet.error(
            line,
            f"this id was told before, {was}, and the row now differs. For a correction, give "
            "--amend. For a replicate, leave its id empty.",
        )


def _open(
    path: Path, reading: Reading, columns: Columns, warn: Callable[[str], None]
) -> Spreadsheet:
    """It may have ids alone. But a heading that was changed must not hide the settings used."""
    names, system = columns.problem.variable_names, columns.problem.system
    needed = [columns.id, *[columns.value] * (not columns.scoring.gives_value)]
    needed += columns.headings_of(columns.scoring.needed)
    sheet = columns.sheet(path, needed, names, reading, warn)
    free = [names[k] for k in np.flatnonzero(system.lb < system.ub)]
    if sheet.spare:
        # A name in another script may have been garbled beyond any likeness.
        if any(name in sheet or not name.isascii() for name in free) or lookalike(
            free, sheet.spare
        ):
            sheet.require(free)
        elif free:
            warn(
                f"warning: {path} has no column for {listed(free)}, so the settings are taken to "
                f"be those asked for. It ignores {listed(sheet.spare)}."
            )
    return sheet


def _id(sheet: Spreadsheet, row: Row, heading: str, asked: Mapping[int, Array]) -> int:
    """0 for a row with none, which is an experiment of the user's own."""
    if not sheet.text(row, heading):
        return 0
    text = sheet.text(row, heading)
    whole, *fraction = text.replace(",", ".").split(".")
    if (
        not whole.isdecimal()
        or "".join(fraction).strip("0")
        or len(whole) > 9
        or int(whole) not in asked
    ):
        raise sheet.error(
            row.line,
            f"no point was asked for with the id {text[:30]}. For an experiment of your own, leave "
            "the id empty.",
        )
    return int(whole)


def _settings(
    columns: Columns, sheet: Spreadsheet, row: Row, asked: Array | None, gate: Gate
) -> Array:
    """A setting that the row leaves out is the one that was asked for."""
    system, names = columns.problem.system, columns.problem.variable_names
    usual = np.where(system.lb == system.ub, system.lb, math.nan) if asked is None else asked
    x = np.array(
        [
            columns.setting(sheet, row, name, value)
            if sheet.text(row, name) or math.isnan(value)
            else value
            for name, value in zip(names, usual, strict=True)
        ]
    )
    return x + 0.0 if asked is None else as_used(asked, x, gate.contains)
