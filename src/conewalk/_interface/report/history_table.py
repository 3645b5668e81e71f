"""A run's evaluations as CSV. All that came from outside stays text."""

from __future__ import annotations

import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from conewalk._driver.front_history import FrontHistory
from conewalk._driver.history import History
from conewalk._driver.table import as_written, with_marks
from conewalk._interface.text.cells import inert
from conewalk._problem.problem import Problem


def write_csv(history: History, problem: Problem, path: Path) -> None:
    history = replace(history._as_minimised(), _problem=problem)
    table = (FrontHistory.of(history) if problem.objectives else history)._table()
    table = with_marks(table, {"feasible": history.feasible})
    labels = [label for each in problem.choices.values() for label in each.all_labels]
    # Without a byte-order mark Excel misreads names that are not ASCII.
    encoding = "utf-8" if "".join(table.headings + labels).isascii() else "utf-8-sig"
    results = [each.tolist() for each in table.results(np.array(table.failures, dtype=object))]
    points = as_written(problem, table.x)
    with path.open("w", newline="", encoding=encoding, errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, table.headings))
        for number, (x, *cells) in enumerate(zip(points, *results, strict=True), 1):
            writer.writerow([number, *map(_cell, [*x, *cells])])


def _cell(value: str | float | None) -> str | float:
    if isinstance(value, str):
        return inert(value)
    return "" if value is None or math.isnan(value) else value
