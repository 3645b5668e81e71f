"""What a run with several objectives gives back to its caller, and how that shows itself."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.front_history import SHOWN, FrontHistory
from conewalk._driver.notebook import html_tables
from conewalk._driver.result import Result
from conewalk._problem.kept import Kept
from conewalk._problem.kinds import as_params
from conewalk._problem.outputs import as_columns
from conewalk._problem.problem import Problem


class FrontResult(Result):
    """The `Result` of a run with several objectives.

    Attributes
    ----------
    x, fun : ndarray
        A row for each feasible evaluation that no other beats, sorted by the first objective.
        Under noise, `fun` has estimates of the true values, and the front is that of those.
    params, outputs
        By name, with an entry for each row.
    noise : ndarray
        The standard deviation of each objective; zeros if no noise was found or stated.
    history : History
        Its `fun` has a row for each evaluation, and `on_front` marks those of the front.
    """

    fun: Array  # type: ignore[assignment]
    noise: Array  # type: ignore[assignment]
    history: FrontHistory

    @property
    def _value(self) -> float:
        """The first objective of the answer's first point; NaN if no evaluation has succeeded."""
        return answer.fun if (answer := self.history._answer) else math.nan

    def __repr__(self) -> str:
        if "history" not in self:
            return str(super().__repr__())
        header, rows = self.history._some_points()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        table = ("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))
        facts = (f"{name:>11}: {text}" for name, text in self._facts())
        return "\n".join([self.message, *facts, *(table if rows else ())])

    def _repr_html_(self) -> str | None:
        if "history" not in self:
            return None
        facts = [["message", self.message], *self._facts()]
        return html_tables(((), facts), self.history._some_points())

    def _facts(self) -> list[list[str]]:
        count, is_void = len(self.x), math.isnan(self._value)
        designs = self.history._whole._designs.size
        shown = ", of which these are the ends and a few between" * (designs > SHOWN)
        shown += ", shown without near repeats" * (designs < count and designs <= SHOWN)
        shown += ", and this is the nearest to the limits" * (not count and not is_void)
        return [
            ["status", self.status.name],
            ["evaluations", f"{self.nfev} ({self.nfail} failed)"],
            ["front", f"{count} point{'s' * (count != 1)}{shown}"],
        ]


def as_front_result(result: Result, problem: Problem) -> FrontResult:
    """From the result that has the front's first point as its answer."""
    plain = result.history
    if problem.kept and plain._answer and plain._answer.front:
        plain = replace(plain, _formulas=_active_formulas(problem.kept, plain._answer.front.x))
    history = FrontHistory.of(plain)
    front, points = history._front, history._whole._points
    changed: dict[str, Any] = {
        "x": points.x,
        "fun": points.fun,
        "history": history,
        "outputs": as_columns(problem.outputs, points.outputs),
        "noise": front.noise if front.noise.size else np.zeros(points.fun.shape[1]),
        "active": [],
        "step_size": math.nan,
    }
    if "params" in result:
        shown = [as_params(list(result.params), problem.kinds, x) for x in changed["x"]]
        changed["params"] = {name: [each[name] for each in shown] for name in result.params}
    return FrontResult(result, **changed)


def _active_formulas(kept: Kept, x: Array) -> list[dict[str, Any]]:
    """With the rows of the front at which each is active, since the report cannot call them."""
    rows: dict[str, list[int]] = {}
    for row, point in enumerate(x):
        for name in kept.active(point):
            rows.setdefault(name, []).append(row)
    return [{"name": name, "rows": each} for name, each in rows.items()]
