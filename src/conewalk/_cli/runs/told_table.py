"""A table that comes back filled in, and which of its rows the journal does not have yet.

A table may be told many times as it fills up, and a setting may really be run many times. So each
stored evaluation accounts for one row that is like it, and any further row at the same settings is
a replicate. A row is a correction if it now says something else, and either stands alone for its id
or has taken the place of a row that the same table had before.

A table with no column of ids is the user's own, and its rows are known by their settings alone.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.runs.columns import Columns, Reading
from conewalk._cli.runs.remarks import name_of
from conewalk._cli.text.names import listed, lookalike
from conewalk._cli.text.spreadsheet import Row, Spreadsheet
from conewalk._driver.gate import Gate, fingerprint
from conewalk._driver.result import Evaluation
from conewalk._interface.scoring import scores_text
from conewalk._interface.text.wording import setting_text
from conewalk._interface.told import as_used
from conewalk._journal.contents import Contents
from conewalk._journal.repeats import SHOWN, is_alike

_MISSED = 0.1  # of a variable's range: a setting further off than this is no mere inaccuracy
_OWN = "If the ids are your own numbers, delete or rename that column."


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
        self.sheet, self._owed = _open(path, reading, columns, warn), contents.owed()

    @cached_property
    def entries(self) -> list[Entry]:
        """Of the rows that have a result."""
        sheet = self.sheet
        filled = (row for row in sheet.rows if not self._columns.is_blank(sheet, row))
        return sheet.read_each(self._entry, filled)

    def require_our_ids(self) -> None:
        """Raise if the settings show that its ids are not those that `ask` gave.

        No row then has the settings of its id, and most of them are far off. The heading as `ask`
        writes it is taken on trust, since a user may overwrite any setting of such a table.
        """
        sheet, contents, problem = self.sheet, self._contents, self._columns.problem
        rows = {entry.number: entry for entry in reversed(self.entries) if entry.number}
        if not rows or sheet.heading(self._columns.id) == self._columns.id:
            return
        stored, answered = contents.evaluations, contents.answered()
        used = np.array([entry.told.x for entry in rows.values()])
        asked = np.array([contents.asked[number] for number in rows])
        told = np.array(
            [stored[answered[k]].x if k in answered else contents.asked[k] for k in rows]
        )
        spans = problem.system.ub - problem.system.lb
        leeway = _MISSED * np.where(np.isfinite(spans), spans, np.abs(asked)) * ~problem.is_option
        is_far = (np.minimum(np.abs(used - asked), np.abs(used - told)) > leeway)[:, spans > 0]
        if is_far.any(axis=1).all() and 2 * is_far.sum() > is_far.size:
            first = min(rows.values(), key=lambda entry: entry.line)
            raise sheet.error(
                first.line,
                f"this seems not to be a table from ask, since no row has the settings that were "
                f"asked for under its id: {self.deviation(first)}. {_OWN} If you did run these in "
                f"place of those asked for, name the column {self._columns.id!r}.",
            )

    def deviation(self, entry: Entry) -> str:
        """How its settings differ from those that its id asked for."""
        problem, asked = self._columns.problem, self._contents.asked[entry.number]
        pairs = zip(problem.shown(entry.told.x), problem.shown(asked), strict=True)
        texts = [
            f"{name} {setting_text(used)} for {setting_text(wanted)}"
            for name, (used, wanted) in zip(problem.variable_names, pairs, strict=True)
            if setting_text(used, 5) != setting_text(wanted, 5)
        ]
        return f"id {entry.number} has {', '.join(texts)}" * bool(texts)

    def news(self, amend: bool) -> list[Entry]:
        """In the table's order. Raises if a row contradicts the journal, unless it may `amend`."""
        sheet, stored, answered = self.sheet, self._contents.evaluations, self._contents.answered()
        # By point: the places of the evaluations that have not accounted for a row yet.
        free: dict[bytes, dict[int, None]] = defaultdict(dict)
        for place in sorted(set(range(len(stored))) - self._contents.withdrawn):
            free[fingerprint(stored[place].x)][place] = None

        def claim(place: int) -> bool:
            return free[fingerprint(stored[place].x)].pop(place, False) is None

        def is_copy(entry: Entry, places: Iterable[int]) -> bool:
            return any(is_alike(stored[k], entry.told) and claim(k) for k in places)

        rest, taken, news = list[Entry](), set[int](), list[Entry]()  # `taken` ids have their row
        for entry in self.entries:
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
        owed = {fingerprint(x): number for number, x in self._owed.items()}
        replaced = self._replaced(rest, free)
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
            elif gone := [k for k in free[fingerprint(told.x)] if k in replaced]:
                raise self._correction(line, gone[0])
            elif self._columns.id not in sheet and (answer := self._answer(entry, taken)):
                taken.add(answer.number)
                news.append(answer)
            else:
                news.append(Entry(line, told._replace(asked=None), 0))
        return sorted(news, key=lambda entry: entry.line)

    def require_all_told(self) -> None:
        """Raise if a result or a setting would be lost with the file."""
        sheet, columns, asked = self.sheet, self._columns, self._contents.asked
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

    def _replaced(self, rest: Sequence[Entry], free: Mapping[bytes, Iterable[int]]) -> set[int]:
        """The evaluations that came from this table, and that no row of it is like any longer.

        A file's name may serve day after day, so a table is known by the rows that it still has,
        or by its name together with several of its settings.
        """
        contents, left = self._contents, {k for places in free.values() for k in places}
        sources = dict(contents.sources)
        if self._columns.id not in self.sheet:  # such a table may have answered asked points
            sources = dict.fromkeys(contents.answered().values(), "") | sources
        kept = set(range(len(contents.evaluations))) - left - contents.withdrawn
        same = {sources[k] for k in kept & sources.keys()}
        same |= {"", self.sheet.path.name} if kept else set()
        again = {k for entry in rest if not entry.number for k in free[fingerprint(entry.told.x)]}
        named = {k for k in again if sources.get(k) == self.sheet.path.name}
        is_several = len({fingerprint(contents.evaluations[k].x) for k in named}) > 1
        return {k for k in again if sources.get(k) in same} | (named if is_several else set())

    def _answer(self, entry: Entry, taken: set[int]) -> Entry | None:
        """The row as the result of a point that awaits one, if it has that point's settings."""
        for number, x in self._owed.items():
            if number not in taken and as_used(x, entry.told.x, self._gate.contains) is x:
                return Entry(entry.line, entry.told._replace(x=x), number)
        return None

    def _entry(self, row: Row) -> Entry:
        sheet, columns = self.sheet, self._columns
        number = _id(sheet, row, columns.id, self._contents.asked)
        asked = self._contents.asked.get(number)
        told = columns.evaluation(
            sheet, row, x := _settings(columns, sheet, row, asked, self._gate)
        )
        if not told.has_failed:
            columns.require(sheet, row, columns.scoring.needed)
        return Entry(row.line, told if x is asked else told._replace(asked=asked), number)

    def _as_told(self, old: Evaluation) -> str:
        return "as failed" if old.has_failed else f"with {scores_text(self._columns.problem, old)}"

    def _correction(self, line: int, place: int) -> ValueError:
        return self.sheet.error(
            line,
            f"this experiment was told before as {name_of(self._contents, place)}, "
            f"{self._as_told(self._contents.evaluations[place])}, and the row now differs. For a "
            "correction, give --amend. For a replicate, keep the old row too, or tell the new one "
            "in a file of its own.",
        )

    def _contradiction(self, line: int, old: Evaluation) -> ValueError:
        was = self._as_told(old)
        return self.sheet.error(
            line,
            f"this id was told before, {was}, and the row now differs. For a correction, give "
            "--amend. For a replicate, leave its id empty.",
        )


def _open(
    path: Path, reading: Reading, columns: Columns, warn: Callable[[str], None]
) -> Spreadsheet:
    """It may have ids alone, or settings alone. But a changed heading must not hide a setting."""
    names, system = columns.problem.variable_names, columns.problem.system
    needed = [columns.value] * (not columns.scoring.gives_value)
    needed += columns.headings_of(columns.scoring.needed)
    free = [names[k] for k in np.flatnonzero(system.lb < system.ub)]
    try:
        sheet = columns.sheet(path, [columns.id, *needed], names, reading, warn)
    except ValueError as error:
        try:
            sheet = columns.sheet(path, [*free, *needed], [columns.id, *names], reading, warn)
        except ValueError as other:
            raise (other if repr(columns.id) in str(error) else error) from None
        if columns.id in sheet:
            raise
        return sheet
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
            f"the id empty. {_OWN}",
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
