"""Evaluations as a caller tells them: points, values and outputs, in any usual form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from conewalk._arrays import Array, as_finite
from conewalk._driver.result import Evaluation
from conewalk._journal.repeats import SHOWN
from conewalk._problem.outputs import Measured, read_returned, split_rows
from conewalk._problem.problem import Problem
from conewalk._workers.values import read_values, simulate

_SAVED = 5e-15  # a spreadsheet saves 15 digits at best


def as_used(asked: Array, used: Array, is_feasible: Callable[[Array], bool]) -> Array:
    """The very point that was asked for, if the other is a copy that has lost only digits."""
    gaps, sizes = np.abs(used - asked), np.abs(asked)
    is_copy = np.all(gaps <= _SAVED * sizes) or (
        np.all(gaps <= SHOWN * sizes) and not is_feasible(used)
    )
    return asked if is_copy else used + 0.0


def read_rows(points: Any, n: int, name: str) -> Array:
    rows = as_finite(points, name)
    if rows.ndim < 2 and (rows.size in (0, n) or n == 1):
        return rows.reshape(-1, n)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ValueError(f"{name} must be rows of {n} numbers, but has the shape {rows.shape}")
    return rows


def read_used(points: Any, problem: Problem) -> Array:
    """The settings that were really used. A journal needs a label for each option among them."""
    rows = read_rows(points, problem.n, "used")
    _require_indices(rows, problem, "used", are_listed=True)
    return rows


def _require_indices(rows: Array, problem: Problem, name: str, are_listed: bool) -> None:
    """Nothing lies between two options, so a fraction is never taken for the nearer one."""
    for place, choice in problem.choices.items():
        values = rows[:, place]
        is_odd = ~np.isin(values, choice.levels) if are_listed else values % 1 != 0
        for row in np.flatnonzero(is_odd) if choice.labels else ():
            raise ValueError(
                f"{name}: row {row} has {problem.variable_name(place)} = {values.item(row)!r}, "
                f"which is no option's index. Those are 0 to {len(choice.labels) - 1}."
            )


def read_evaluations(evaluations: Any, problem: Problem) -> list[Evaluation]:
    if evaluations is None:
        return []
    if not isinstance(evaluations, tuple | list) or len(evaluations) not in (2, 3):
        raise ValueError(
            "evaluations must be a pair: the points as rows, and their values; and as a third "
            "entry any outputs"
        )
    rows = read_rows(evaluations[0], problem.n, "evaluations[0]")
    # A journal's history has those of removed options past the end, and they are merely infeasible.
    _require_indices(rows, problem, "evaluations[0]", are_listed=False)
    values = read_values(evaluations[1], len(rows), problem.vector, "evaluations[1]")
    outputs = evaluations[2] if evaluations[2:] else None
    return read_told(problem, rows + 0.0, values, outputs, "evaluations[2]")


def read_told(
    problem: Problem,
    points: Array,
    values: Sequence[tuple[float, Measured]],
    outputs: Any,
    name: str,
) -> list[Evaluation]:
    count = len(points)
    rows = [None] * count if outputs is None else split_rows(problem.outputs, outputs, count, name)
    return [
        failed_if_unusable(
            problem, Evaluation(x, value, {**measure(problem, x, value, given), **residuals})
        )
        for x, (value, residuals), given in zip(points, values, rows, strict=True)
    ]


def measure(problem: Problem, x: Array, value: float, given: Any) -> Measured:
    """The outputs that are given, and those of simulated constraints that are not among them."""
    outputs, is_failure = problem.outputs, not math.isfinite(value)
    if given is None and not is_failure and outputs and not outputs[0].function:
        raise ValueError(
            "outputs are missing: the problem has some, so each value needs them. Give them along "
            "with the values."
        )
    measured = {} if given is None else read_returned(outputs, given)
    if is_failure:
        return measured
    simulated, error = simulate([each for each in outputs if each.key not in measured], x)
    if error:
        raise error
    return measured | simulated


def failed_if_unusable(problem: Problem, evaluation: Evaluation) -> Evaluation:
    """An evaluation has failed if it leaves open whether a limit is met."""
    if evaluation.has_failed:
        return evaluation
    for each in problem.outputs:
        values = evaluation.outputs.get(each.key)
        if each.is_limited and (values is None or each.is_unusable(values)):
            cause = evaluation.note or f"{each.name} was not a finite number"
            note = f"{cause}\nThe value was {problem.sign * evaluation.value!r}."
            return evaluation._replace(value=math.nan, note=cause if problem.objectives else note)
    return evaluation
