"""A run, in the terms that all parts of its report share.

An option's index is no quantity. So whatever is estimated near the answer holds its options, and
rests on the evaluations that share them.
"""

from __future__ import annotations

import unicodedata
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from conewalk._arrays import Array, Mask, unit_rows
from conewalk._driver.front_history import FrontHistory
from conewalk._driver.history import Chosen, History
from conewalk._geometry.system import Selection
from conewalk._interface.plot import is_feasible
from conewalk._interface.standings import Standing, refuted, standings
from conewalk._interface.text.wording import in_file_terms, without_symbols
from conewalk._journal.contents import Contents
from conewalk._problem.judge import Judge, unmeasured
from conewalk._problem.outputs import Measured, Output

_FINE = 1e-2  # of its unit: a variable with a smaller step is as good as continuous
_DEPENDENT = 1e-7  # normals by differences are known no better
_MOST_NAMED = 12  # variables, in the text for a point


class Formula(NamedTuple):
    """A kept constraint that is active at the answer."""

    name: str
    is_equality: bool
    normal: Array  # points outward


class Subject:
    """`x` is the answer. Only if `has_answer` does it mean anything.

    A result gives its own `history`, of which the earliest `lost` evaluations may have no points.
    With several objectives `history` has only the first, and `several` has them all and the front.
    """

    def __init__(self, contents: Contents, history: History | None = None) -> None:
        assert contents.problem
        self.contents, self.problem, self.answer = contents, contents.problem, contents.answer
        self.worded = in_file_terms if history is None else without_symbols
        whole = (contents.history() if history is None else history)._as_minimised()
        self.history = history = whole._with_points()
        self.several = FrontHistory.of(history) if self.problem.objectives else None
        self.tally, self.lost = whole._tally(), len(whole) - len(history)
        chosen = history._chosen()
        self.has_answer = chosen is not None and len(history) > 0
        self.x, self.fun = chosen or Chosen(np.zeros(self.problem.n), np.nan)
        self.is_feasible = self.has_answer and is_feasible(history, self.x)
        self.names = list(map(self.problem.variable_name, range(self.problem.n)))
        self.numbers = np.arange(1.0, len(history) + 1)
        self.failed = ~np.isfinite(history.fun)
        self.missed = ~self.failed & ~history.feasible
        self.label = "cost" if self.problem.loss else "value"
        self.noise = self.answer.noise if self.answer else 0.0
        self.outputs = whole._outputs_of_answer() or (self.answer and self.answer.outputs) or {}
        self.is_option = self.problem.is_option
        self.is_alike = np.all((history.x == self.x)[:, self.is_option], axis=1)
        self.has_formulas = bool(self.problem.kept_record) or "formulas" in contents.findings

    @cached_property
    def place(self) -> int | None:
        """Of the answer among the evaluations."""
        return self.history._place_of_answer()

    @cached_property
    def lacking(self) -> dict[int, list[str]]:
        """Of those that count as `missed`, the limited outputs that they were not measured for."""
        rows = self.history._measured
        places = np.flatnonzero(self.missed).tolist() if rows else []
        return {k: names for k in places if (names := unmeasured(self._limited, rows[k]))}

    @cached_property
    def standing(self) -> History:
        """Without the values that were refuted."""
        return replace(self.history, fun=np.where(refuted(self.history), np.nan, self.history.fun))

    @cached_property
    def alike(self) -> History:
        """Those standing, without the values that other options gave."""
        return replace(self.standing, fun=np.where(self.is_alike, self.standing.fun, np.nan))

    def standings(self, k: int) -> list[Standing]:
        """Of a choice. A withdrawn failure says nothing of its option."""
        return standings(self.history, k, self.problem.choices[k], self.contents.withdrawn)

    def text(self, k: int, value: float, digits: int = 10) -> str:
        """A variable's setting: the label, or the number."""
        if self.is_option[k]:
            return str(self.problem.choices[k].shown(value))
        return f"{value:.{digits}g}"

    def setting_text(self, k: int, value: float) -> str:
        """For running text, in which a label must neither blend nor turn its neighbours round."""
        text = self.text(k, value, 6)
        if any(unicodedata.bidirectional(each) in ("R", "AL", "RLO") for each in text):
            text = f"\N{FIRST STRONG ISOLATE}{text}\N{POP DIRECTIONAL ISOLATE}"
        return f"{self.names[k]} = “{text}”" if self.is_option[k] else f"{self.names[k]} = {text}"

    def point_text(self, x: Array, without: int = -1) -> str:
        places = [k for k in range(x.size) if k != without]
        texts = [self.setting_text(k, x[k]) for k in places[:_MOST_NAMED]]
        return ", ".join(texts + ["…"] * (len(places) > _MOST_NAMED))

    def tried(self, k: int) -> tuple[float, float]:
        """The range of a variable with the answer's options, failed evaluations included."""
        settings = np.append(self.history.x[self.is_alike, k], self.x[k])
        return float(settings.min()), float(settings.max())

    @cached_property
    def active(self) -> Selection:
        """The bounds and rows that the summary lists."""
        units = self.answer.effort.units if self.answer else None
        rows, *bounds = self.problem.system.active(self.x, np.inf if units is None else units)
        return Selection(rows, *(each[~self.is_option[each]] for each in bounds))

    @cached_property
    def units(self) -> Array:
        """A change of each variable that is neither tiny nor huge."""
        if self.answer and self.answer.effort.units is not None:
            return self.answer.effort.units
        return self.spans

    @cached_property
    def spans(self) -> Array:
        """The width of each variable's range tried, or 1 if it never moved."""
        spread = np.ptp(np.vstack((self.history.x[self.is_alike], self.x)), axis=0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def steps(self) -> Array:
        return self.problem.steps_at(self.x)

    def sizes(self, k: int) -> Array:
        """Those in stock, or none if the variable is of another kind."""
        choice = self.problem.choices.get(k)
        return np.array(choice.levels if choice and not choice.labels else ())

    @cached_property
    def is_log(self) -> Mask:
        stated = self.problem.kinds.is_log if self.problem.kinds else np.zeros(self.problem.n, bool)
        return stated & np.all(self.history.x > 0, axis=0)

    @cached_property
    def is_discrete(self) -> Mask:
        is_choice = np.isin(np.arange(self.problem.n), list(self.problem.choices))
        return is_choice | (self.steps > _FINE * self.units)

    @cached_property
    def limited(self) -> tuple[Judge, Array] | None:
        """With a row of all limited outputs for each evaluation; NaN where it lacks them."""
        if not self._with_limits:
            return None
        judge, rows = Judge(self._limited, None, self.problem.n), self.history._measured
        table = np.full((len(rows), judge.flatten(rows[self._with_limits[0]]).size), np.nan)
        for place in self._with_limits:
            table[place] = values = judge.flatten(rows[place])
            judge.observe(values)
        return judge, table

    @cached_property
    def limited_blocks(self) -> list[tuple[Output, Array]]:
        """That table, output by output."""
        if not self.limited:
            return []
        first = self.history._measured[self._with_limits[0]]
        ends = np.cumsum([first[each.key].size for each in self._limited])
        return list(zip(self._limited, np.hsplit(self.limited[1], ends[:-1]), strict=True))

    @cached_property
    def _limited(self) -> tuple[Output, ...]:
        return tuple(each for each in self.problem.outputs if each.is_limited)

    @cached_property
    def _with_limits(self) -> list[int]:
        """The successes that have all limited outputs, as long as the answer's or the latest's."""
        if not self._limited:
            return []
        judge, rows = Judge(self._limited, None, self.problem.n), self.history._measured
        places = [k for k in np.flatnonzero(~self.failed).tolist() if judge.covers(rows[k])]
        if not places:
            return []

        def lengths(row: Measured) -> list[int]:
            return [
                min(row[e.key].size, 1) if e.is_ragged else row[e.key].size for e in self._limited
            ]

        wanted = lengths(rows[self.place if self.place in places else places[-1]])
        return [k for k in places if lengths(rows[k]) == wanted]

    @cached_property
    def active_sides(self) -> list[int]:
        """Of the limits. Only the run knew of the margin that noisy outputs needed."""
        if not self.limited or self.place not in self._with_limits:
            return []
        judge = self.limited[0]
        if not (self.answer and "active" in self.contents.findings):
            return judge.active_sides(judge.flatten(self.outputs)).tolist()
        told = set(self.contents.findings["active"])
        return [side for side in range(len(judge.limits)) if judge.describe(side) in told]

    @cached_property
    def formulas(self) -> list[Formula]:
        records = self.contents.findings.get("formulas", ()) if self.answer else ()
        return [
            Formula(
                str(each["name"]),
                bool(each["equality"]),
                np.nan_to_num([float(each["slopes"].get(name, 0.0)) for name in self.names]),
            )
            for each in records
        ]

    def tangents(self, units: Array, is_held: Mask) -> Array:
        """The moves that keep the equalities, as orthonormal rows in these units."""
        system = self.problem.system
        free = np.flatnonzero(~is_held & (system.lb < system.ub))
        rows = [
            *system.A[system.lo == system.hi],
            *(f.normal for f in self.formulas if f.is_equality),
        ]
        normals = unit_rows((np.reshape(rows, (-1, system.n)) * units)[:, free])
        inner = null_space(normals, _DEPENDENT).T if normals.size else np.eye(free.size)
        basis = np.zeros((len(inner), system.n))
        basis[:, free] = inner
        return basis
