"""A run's record: its evaluations in order, and the answer that was chosen among them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._driver.table import Table, as_frame, as_table
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.outputs import Measured, as_columns
from conewalk._problem.problem import Problem
from conewalk._status import Status

if TYPE_CHECKING:
    import pandas

_LONGEST_CAUSE = 200
_VARYING = re.compile(r"(?<!exit code )(?<!signal )(?<![\d.])[-+]?\d[\d.:]*(?:[eE][-+]?\d+)?")


def commonest_causes(causes: Iterable[str]) -> list[tuple[str, int]]:
    """The first lines of failures' notes, with their counts. Numbers in them may differ."""
    examples: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for cause in causes:
        line = cause.partition("\n")[0][:_LONGEST_CAUSE]
        counts[examples.setdefault(kind_of_cause(cause), line)] += 1
    return counts.most_common()


def kind_of_cause(cause: str) -> str:
    return _VARYING.sub("", cause.partition("\n")[0][:_LONGEST_CAUSE])


class Tally(NamedTuple):
    """The evaluations that count toward the budget. The result, summary and report all quote it."""

    nfev: int
    nfail: int

    def __str__(self) -> str:
        return f"{self.nfev} evaluation{'s' * (self.nfev != 1)} ({self.nfail} failed)"


class Effort(NamedTuple):
    nit: int
    npoll: int
    ndegenerate: int
    step_size: float
    units: Array | None  # of the variables, if the method has learnt any
    restarts: Sequence[int] = ()  # how many evaluations came before each look for another basin


class Chosen(NamedTuple):
    x: Array
    f: float


class Front(NamedTuple):
    """Rows of points and of the values minimised there, which under noise are estimates."""

    x: Array
    fun: Array
    noise: Array = np.zeros(0)  # of each objective; empty if there is none
    outputs: Sequence[Measured] = ()  # of each point; a journal's answer need not have them


class Answer(NamedTuple):
    x: Array
    fun: float
    status: Status
    message: str
    cause: Status  # what ended the run, which a checked minimum may outrank as the `status`
    noise: float
    minima: list[tuple[Array, float]]
    effort: Effort
    outputs: Measured | None = None  # at x; a journal's answer does not have them
    fun_error: float = 0.0
    front: Front | None = None  # with several objectives; `x` and `fun` are then of its first point


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """The evaluations of a run, in order.

    Attributes
    ----------
    fun : ndarray
        Every value. A failed evaluation is NaN or infinite.
    x : ndarray
        The points, as rows. A run keeps its latest 64 MB of them, so on a long run in many
        variables they belong to the last ``len(x)`` values. A choice among labels is the option's
        index; one that has since been removed has an index past the end of the list.
    notes : dict
        Why an evaluation failed, where that is known, by its index in `fun`.
    began, seconds : ndarray
        When each evaluation began, in seconds since 1970, and how long it took; NaN if unknown.
    """

    x: Array
    fun: Array
    notes: dict[int, str] = field(default_factory=dict)
    _problem: Problem | None = None
    began: Array = field(default_factory=lambda: np.zeros(0))
    seconds: Array = field(default_factory=lambda: np.zeros(0))
    _infeasible: frozenset[int] = frozenset()
    _answer: Answer | None = None  # if the run has one
    _measured: Sequence[Measured] = ()
    _uncounted: frozenset[int] = frozenset()  # a journal's imports and withdrawn failures
    # What a run's report needs and its journal would have:
    _with_given: History | None = None  # if any were given, the same with those in front
    _formulas: Sequence[Mapping[str, Any]] | None = None  # of any kept ones, those that are active

    def __len__(self) -> int:
        return self.fun.size

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations>"

    @cached_property
    def outputs(self) -> Any:
        """By name, or as one array if `fun` gives a sequence, with a row for each evaluation."""
        return as_columns(self._problem.outputs if self._problem else (), self._measured)

    @cached_property
    def residuals(self) -> Array:
        """Of a fit, with a row for each evaluation. `fun` then has their costs."""
        column = as_columns([RESIDUALS], self._measured)[RESIDUALS.name]
        return column if column.ndim > 1 else column[:, None]

    @property
    def feasible(self) -> Mask:
        """Which evaluations meet all constraints, those on outputs too."""
        feasible = np.ones(len(self), dtype=bool)
        feasible[list(self._infeasible)] = False
        return feasible

    @property
    def best(self) -> Array:
        """The lowest feasible value so far, after each evaluation; NaN until there is one."""
        counts = np.isfinite(self.fun) & self.feasible
        return np.fmin.accumulate(np.where(counts, self.fun, np.nan))

    def to_frame(self) -> pandas.DataFrame:
        """A row for each evaluation, as a pandas data frame.

        The columns are `evaluation`, the variables, `value`, `failure`, the outputs, `feasible`,
        `began` and `seconds`. The value is in the problem's own sense, and NaN for a failure.
        Several objectives have a column each in its place, and then `failure` and `on_front`
        follow the outputs.

        `evaluation` counts from 1, `began` is in UTC, and an output with several numbers has a
        column for each, such as ``modes[0]``. Labels are categories. A variable always keeps its
        name. An output whose name is taken becomes ``output value`` or the like, and any other
        such column gets an underscore, as in ``value_``. Under noise the objectives of a
        trade-off stay as they were observed, and columns such as ``estimated mass`` have the
        front's estimates.
        """
        return as_frame(self._table(), self.feasible, self.began, self.seconds)

    def _as_minimised(self) -> History:
        """With the values that the methods saw, which the problem's `sign` turns to the user's."""
        return self

    def _table(self) -> Table:
        values = {"value": self._problem.sign * self.fun if self._problem else self.fun}
        return as_table(self._problem, self.x, values, self._causes(), self.outputs)

    def _with_points(self) -> History:
        """The latest evaluations, as far back as their points were kept."""
        if not (first := len(self) - len(self.x)):
            return self
        return replace(
            self,
            fun=self.fun[first:],
            notes={k - first: note for k, note in self.notes.items() if k >= first},
            began=self.began[first:],
            seconds=self.seconds[first:],
            _infeasible=frozenset(k - first for k in self._infeasible if k >= first),
            _measured=self._measured[first:],
            _uncounted=frozenset(k - first for k in self._uncounted if k >= first),
        )

    def _tally(self) -> Tally:
        counted = np.delete(self.fun, list(self._uncounted))
        return Tally(counted.size, int(np.count_nonzero(~np.isfinite(counted))))

    def _causes(self) -> dict[int, str]:
        """Of every failure, by its index."""
        failed = np.flatnonzero(~np.isfinite(self.fun)).tolist()
        return {k: self.notes.get(k, f"the value was {self.fun[k]}") for k in failed}

    def _place_of_answer(self) -> int | None:
        """Of repeats it is one that meets the limits and has the answer's value, or the latest."""
        if not (chosen := self._chosen()):
            return None
        first, feasible = len(self) - len(self.x), self.feasible
        there = np.all(self.x == chosen.x, axis=1) & np.isfinite(self.fun[first:])
        places = (first + np.flatnonzero(there)).tolist()
        return max(places, key=lambda k: (feasible[k], self.fun[k] == chosen.f, k), default=None)

    def _outputs_of_answer(self) -> Measured:
        place = self._place_of_answer() if self._measured else None
        return {} if place is None else self._measured[place]

    def _best_residuals(self) -> Array:
        return self._outputs_of_answer().get(RESIDUALS.key, np.zeros(0))

    def _chosen(self) -> Chosen | None:
        """The run's answer; until it has one, the lowest value that still has its point."""
        if self._answer:
            return None if math.isnan(self._answer.fun) else Chosen(*self._answer[:2])
        values = np.where(np.isfinite(self.fun) & self.feasible, self.fun, np.inf)
        values = values[len(self) - len(self.x) :]
        lowest = values.min(initial=np.inf)
        return Chosen(self.x[values.argmin()], float(lowest)) if lowest < np.inf else None


class Maximised(History):
    """One whose values are those of an objective to maximise, as the user's function gave them."""

    @classmethod
    def of(cls, minimised: History) -> History:
        return _negated(minimised, cls)

    @property
    def best(self) -> Array:
        """The highest feasible value so far, after each evaluation; NaN until there is one."""
        return -self._as_minimised().best

    def _as_minimised(self) -> History:
        return _negated(self, History)

    def _table(self) -> Table:
        return self._as_minimised()._table()


def _negated(history: History, kind: type[History]) -> History:
    parts = {each.name: getattr(history, each.name) for each in fields(history)}
    parts["fun"] = -history.fun
    return kind(**parts)
