"""Evaluations that were made elsewhere, from a journal or a table, by variable name."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.runs.columns import Columns, Reading
from conewalk._cli.text.decoding import first_bytes, normalised
from conewalk._cli.text.names import absent, find_names, listed
from conewalk._cli.text.spreadsheet import Row
from conewalk._cli.text.workbook import is_archive
from conewalk._driver.result import Evaluation
from conewalk._driver.table import unused_heading
from conewalk._interface.scoring import Scoring
from conewalk._journal.contents import WITHDRAWN, peek
from conewalk._journal.fronts import PLAIN, carried, is_plain
from conewalk._journal.lines import names_the_format
from conewalk._journal.lists import labels_of
from conewalk._problem.objectives import OBJECTIVES
from conewalk._problem.problem import Problem

_OPENING = 400  # bytes: the 100 characters that mark a journal, even in UTF-32


def read_evaluations(
    path: Path,
    problem: Problem,
    encoding: str | None,
    warn: Callable[[str], None],
    scoring: Scoring = Scoring(),  # noqa: B008 (it never changes)
    sheet: str | None = None,
) -> list[Evaluation]:
    """All of them, repeats and infeasible ones too, in the problem's order and sense.

    A failed evaluation has the value NaN and a note. Errors are `ValueError`s that name the file.
    One `sheet` serves all of a command's files, so only a workbook heeds it.
    """
    if path.is_fifo():  # it is opened twice
        raise ValueError(f"{path}: this is a pipe. Save what it gives as a file.")
    # Without its zeros, a journal that an editor saved as UTF-16 is still known for one.
    if names_the_format((opening := first_bytes(path, _OPENING)).replace(b"\0", b"")):
        evaluations = _from_journal(path, problem, warn)
    else:
        reading = Reading(encoding, sheet if is_archive(opening) else None)
        evaluations = _from_table(path, Columns(problem, scoring), reading, warn)
    for name in sorted(scoring.in_value):
        if lacking := [e for e in evaluations if not e.has_failed and name not in e.outputs]:
            if problem.loss:
                raise ValueError(
                    f"{path}: it does not have {name}, which the fit needs. Leave this file out."
                )
            is_unusable = problem.objectives and OBJECTIVES.key not in lacking[0].outputs
            sequel = "points cannot be used" if is_unusable else "values are taken as they are"
            warn(f"{path} does not have {name}, so its {sequel}.")
    if not evaluations:
        warn(f"{path} holds no evaluations.")
    return evaluations


def _variables(problem: Problem) -> tuple[list[str], list[str]]:
    """All the names, and those that a source must have because the problem does not fix them."""
    names = [problem.variable_name(index) for index in range(problem.n)]
    return names, [names[index] for index in np.flatnonzero(problem.system.lb != problem.system.ub)]


def _from_table(
    path: Path, columns: Columns, reading: Reading, warn: Callable[[str], None]
) -> list[Evaluation]:
    problem, value = columns.problem, columns.value
    names, free = _variables(problem)
    rival = unused_heading(f"{value}_", names)
    required = [*free, *[value] * (not columns.scoring.gives_value)]
    sheet = columns.sheet(path, required, [*names, rival], reading, warn)
    if rival in sheet:
        raise ValueError(
            f"{path}: it has the columns {value!r} and {rival!r}, as the report of a problem with "
            f"a variable {value!r} does. Keep only the objective's, and name it {value!r}."
        )
    for name, data in columns.scoring.observed.items():
        if f"{name}[{data.values.size}]" in sheet.spare:
            raise ValueError(
                f"{path}: {name} has more numbers than the data have rows, and a table does not "
                "say where they lie. Take the evaluations from their journal."
            )
    if not columns.has_value(sheet):
        sheet.require(columns.headings_of(columns.scoring.in_value))

    def read(row: Row) -> Evaluation:
        x = [
            columns.setting(sheet, row, name) if name in sheet else fixed
            for name, fixed in zip(names, problem.system.lb, strict=True)
        ]
        return columns.evaluation(sheet, row, np.array(x, dtype=float))

    filled = (row for row in sheet.rows if not columns.is_blank(sheet, row))
    standing = (row for row in filled if not sheet.text(row, columns.failure).startswith(WITHDRAWN))
    evaluations = sheet.read_each(read, standing)
    if blank := [row.line for row in sheet.rows if columns.is_blank(sheet, row)]:
        warn(f"{path}: skipped {sheet.count(blank)} with no value.")
    return evaluations


def _from_journal(path: Path, problem: Problem, warn: Callable[[str], None]) -> list[Evaluation]:
    contents = peek(path)
    if (source := contents.problem) is None:
        return []
    if source.objectives and is_plain(problem) and PLAIN not in source.objectives.names:
        raise ValueError(
            f"{path}: it has several objectives, and nothing says which is this problem's. Name it "
            "in [objective], with minimize or maximize."
        )
    evaluations = [carried(each, source, problem) for each in contents.kept()]
    stored = np.reshape([each.x for each in evaluations], (-1, source.n))
    given, _ = _variables(source)
    columns = _match_variables(path, given, problem)
    spare = sorted(set(range(source.n)) - set(columns.values()))
    if varied := [given[k] for k in spare if (stored[:, k] != stored[:1, k]).any()]:
        raise ValueError(
            f"{path}: it varies {listed(varied)}, which this problem does not have, so its values "
            "are those of another function. Add what is missing to [variables]."
        )
    if source.sign != problem.sign and not (source.objectives or problem.objectives):
        theirs, ours = ("minim", "maxim") if source.sign > 0 else ("maxim", "minim")
        warn(
            f"{path} {theirs}ises and this problem {ours}ises. Its values are taken as its "
            "objective gave them, with no change of sign."
        )
    points = np.tile(problem.system.lb, (len(stored), 1)).astype(float)
    for place, was in columns.items():
        points[:, place] = _in_our_terms(
            path, stored[:, was], (source, was), (problem, place), warn
        )
    return [
        each._replace(x=x, value=math.nan, note=each.cause, asked=None)
        if each.has_failed
        else each._replace(x=x, asked=None)
        for x, each in zip(points, evaluations, strict=True)
        if not np.isnan(x).any()
    ]


def _in_our_terms(
    path: Path,
    values: Array,
    theirs: tuple[Problem, int],
    ours: tuple[Problem, int],
    warn: Callable[[str], None],
) -> Array:
    """A variable's values, with each option under our index. One that we lack is NaN."""
    (source, was), (problem, place) = theirs, ours
    name, labels = problem.variable_name(place), labels_of(*ours)
    if bool(labels) != bool(labels_of(*theirs)):
        kinds = ("numbers", "labels") if labels else ("labels", "numbers")
        raise ValueError(
            f"{path}: it has {kinds[0]} for {name}, and this problem has {kinds[1]}. Write it as "
            "CSV with conewalk report, and change that column."
        )
    if not labels:
        return values
    indices = {normalised(label): index for index, label in enumerate(labels)}
    given = [normalised(str(source.choices[was].shown(value))) for value in values]
    if lacking := [label for label in given if label not in indices]:
        warn(
            f"{path}: skipped {len(lacking)} evaluation{'s' * (len(lacking) > 1)}, since {name} "
            f"has no option {listed(list(dict.fromkeys(lacking)))} here."
        )
    return np.array([indices.get(label, math.nan) for label in given], dtype=float)


def _match_variables(path: Path, given: list[str], problem: Problem) -> dict[int, int]:
    """For each of the problem's variables that the journal has, its place there."""
    names, free = _variables(problem)
    if given == [f"x[{index}]" for index in range(len(given))]:
        if len(given) != problem.n:
            raise ValueError(
                f"{path}: its {len(given)} variables have no names, and this problem has "
                f"{problem.n}. Write it as CSV with conewalk report, and name the columns."
            )
        return {index: index for index in range(problem.n)}
    found = {name: places[0] for name, places in find_names(names, given).items() if not places[1:]}
    if missing := [name for name in free if name not in found]:
        spare = [name for place, name in enumerate(given) if place not in found.values()]
        raise ValueError(f"{path}: it has no variable {absent(missing, spare)}")
    return {index: found[name] for index, name in enumerate(names) if name in found}
