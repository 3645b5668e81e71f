"""What a table's rows say: the settings, and a value, outputs, or a failure.

A row has failed if a result that is needed says `failed`, or stands for no number as `nan` and
`#N/A` do. It has also failed if its column `failure` has any text but a denial such as `no`,
`ok` or `0`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.text.labels import Labels
from conewalk._cli.text.numerals import readings, says_no_number
from conewalk._cli.text.spreadsheet import Row, Spreadsheet
from conewalk._cli.text.units import split_cell
from conewalk._driver.result import Evaluation
from conewalk._driver.table import output_heading, unused_heading
from conewalk._interface.scoring import Scoring
from conewalk._interface.text.cells import as_meant
from conewalk._problem.outputs import component_names
from conewalk._problem.problem import Problem

_FAILED = re.compile(r"fail(?:ed|ure)?\b.*", re.IGNORECASE)
_OR_FAILED = ", or failed if the experiment gave none"
# How people answer the heading "failure" when there was none.
_NO_FAILURE = re.compile(
    r"(?:no?|no (?:failure|error)s?|not failed|none|nil|null|nan|n/?a|false?|f|ok(?:ay)?|good|fine"
    r"|pass(?:ed)?|success|nein|falsch|non|faux|falso|n[aã]o|ne[ej]|0(?:[.,]0*)?|[-–—]+)\.?",
    re.IGNORECASE,
)


class Reading(NamedTuple):
    """What the flags say about a table's file."""

    encoding: str | None = None
    sheet: str | None = None


class Columns:
    """Their headings are those that `ask` and `report` write."""

    def __init__(self, problem: Problem, scoring: Scoring) -> None:
        self.problem, self.scoring, names = problem, scoring, problem.variable_names
        own = [unused_heading(name, names) for name in ("id", "value", "failure")]
        self.id, self.value, self.failure = own
        self._labels = {
            problem.variable_name(place): Labels(each.all_labels)
            for place, each in problem.choices.items()
            if each.labels
        }
        self._outputs = {}
        for name in scoring.names:
            size = scoring.observed[name].values.size if name in scoring.observed else 1
            is_value = name == "value" and any(e.text == name for e in scoring.goals.formulas)
            parts = [output_heading(part, [*names, *own]) for part in component_names(name, size)]
            self._outputs[name] = [self.value] if is_value else parts

    @property
    def results(self) -> list[str]:
        """The headings under which an evaluation is told."""
        return [self.value] * (not self.scoring.gives_value) + self.headings_of(self.scoring.names)

    def headings_of(self, outputs: Collection[str]) -> list[str]:
        return [part for name, parts in self._outputs.items() if name in outputs for part in parts]

    def sheet(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str],
        reading: Reading,
        warn: Callable[[str], None],
    ) -> Spreadsheet:
        wanted, taken = (
            dict.fromkeys([*optional, self.value, *self.results, self.failure]),
            set(required),
        )
        others = [name for name in wanted if name not in taken]
        sheet = Spreadsheet(
            path,
            required,
            others,
            words=[self.failure, *self._labels],
            labels=self._labels,
            shared=[self.id, *self.problem.variable_names],
            sheet=reading.sheet,
            encoding=reading.encoding,
            warn=warn,
        )
        has_value = self.headings_of(self.scoring.in_value) if self.scoring.gives_value else []
        if dropped := [
            row.line
            for row in sheet.rows
            if self.note(sheet, row)
            and all(readings(split_cell(sheet.text(row, k))[0]) for k in has_value or [self.value])
        ]:
            warn(
                f"warning: {path}: the column {self.failure!r} marks {sheet.count(dropped)} with a "
                "value as failed. To keep a value, empty that cell or write no."
            )
        return sheet

    def setting(self, sheet: Spreadsheet, row: Row, name: str, asked: float = math.nan) -> float:
        """A variable's cell, as a number or an option's index. `asked` is what the row had."""
        if name not in self._labels or not (cell := sheet.text(row, name)):
            return sheet.number(row, name)
        index = None if math.isnan(asked) else int(asked)
        try:
            return float(self._labels[name].find(cell, index, sheet.is_text(row, name)))
        except ValueError as reason:
            raise sheet.error(row.line, f"{name} is {cell[:60]!r}, {reason}") from None

    def note(self, sheet: Spreadsheet, row: Row) -> str:
        """Why the row's evaluation failed, if its column of failures says that it did."""
        text = sheet.text(row, self.failure)
        return "" if _NO_FAILURE.fullmatch(text) else as_meant(text)

    def has_value(self, sheet: Spreadsheet) -> bool:
        """Whether a column can stand in for the outputs. One value cannot for a trade-off."""
        return self.value in sheet and not self.problem.objectives

    def is_blank(self, sheet: Spreadsheet, row: Row) -> bool:
        results = (sheet.text(row, name) for name in (self.value, *self.results))
        return not (self.note(sheet, row) or any(results))

    def evaluation(self, sheet: Spreadsheet, row: Row, x: Array) -> Evaluation:
        """With the outputs that the row has."""
        if note := self.note(sheet, row):
            return Evaluation(x, math.nan, note=note)
        texts = {name: sheet.text(row, name) for name in (self.value, *self.results)}
        for name in (self.value, *self._essential(self.scoring.needed)):
            if _says_failed(texts[name]):
                label = "the value" if name == self.value else name
                return Evaluation(
                    x,
                    math.nan,
                    note=f"{label} was {texts[name]}"
                    if says_no_number(texts[name])
                    else texts[name],
                )

        def number(name: str) -> float:
            return (
                sheet.number(row, name, _OR_FAILED)
                if texts[name] and not _says_failed(texts[name])
                else math.nan
            )

        raw = {
            name: np.array([number(part) for part in parts] if parts[1:] else number(parts[0]))
            for name, parts in self._outputs.items()
            if all(texts[part] for part in self._essential([name]))
        }
        is_given = self.scoring.gives_value and raw.keys() >= self.scoring.in_value
        if not (is_given or self.has_value(sheet)):
            self.require(sheet, row, self.scoring.in_value)
        if not self.scoring.at_options_of(x, self.problem):
            reason = (
                "this row has an option that is no longer in choices, and a formula needs a "
                "property of it."
            )
            raise sheet.error(row.line, f"{reason} List it again, or remove the row.")
        value = 0.0 if is_given else self.problem.sign * sheet.number(row, self.value, _OR_FAILED)
        return self.scoring.revised(Evaluation(x, value, raw), self.problem)

    def require(self, sheet: Spreadsheet, row: Row, outputs: Collection[str]) -> None:
        for name in self._essential(outputs):
            if not sheet.text(row, name):
                mend = "Fill it in, write failed, or empty all of the row's results for now."
                raise sheet.error(row.line, f"{name} is empty. {mend}")

    def _essential(self, outputs: Collection[str]) -> list[str]:
        """A fit does not need the model's numbers where nothing was measured."""
        parts = []
        for name in outputs:
            observed = self.scoring.observed.get(name)
            gaps = np.isnan(observed.values) if observed else [False]
            parts += [
                part for part, is_gap in zip(self._outputs[name], gaps, strict=True) if not is_gap
            ]
        return parts


def _says_failed(text: str) -> bool:
    return says_no_number(text) or bool(_FAILED.fullmatch(text))
