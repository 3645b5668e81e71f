"""The history of a run with several objectives, with its front laid out for tables and charts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Indices, Mask
from conewalk._driver.front import distinct_unbeaten, in_order, row_keys, volumes
from conewalk._driver.history import Front, History, Tally
from conewalk._driver.table import Table, as_table, with_marks
from conewalk._geometry.dominance import far_apart
from conewalk._problem.objectives import OBJECTIVES, Objectives
from conewalk._problem.outputs import Measured

SHOWN = 7  # points in a summary
_DIGITS = 6  # of their numbers, unless it takes more to tell them apart
_SAME = 1e-9  # of a variable's size and of its range: settings that differ by less are one design
_CURVE = 40  # points of the hypervolume's curve, each of which is a computation of its own


class Points(NamedTuple):
    """A front as all who show it have it: in the user's senses, sorted by the first objective."""

    x: Array
    fun: Array
    outputs: list[Measured]
    places: Indices  # among the evaluations; -1 for one that the history does not have
    order: Indices  # their rows in the `Front`


def a_few(fun: Array, most: int = SHOWN) -> Indices:
    """Rows of a front, in order: the best in each objective, and others far from those chosen."""
    if len(fun) <= most:
        return np.arange(len(fun))
    spans = np.ptp(fun, axis=0)
    rows = far_apart(fun / np.where(spans > 0, spans, 1.0))
    return np.sort([row for row, _ in islice(rows, most)])


def vectors(history: History) -> Array:
    """The values minimised, with a row for each evaluation; NaN for a failure."""
    assert history._problem and history._problem.objectives
    rows = [each.get(OBJECTIVES.key) for each in history._measured]
    sizes = (row.size for row in rows if row is not None)
    table = np.full((len(rows), len(history._problem.objectives.names) or next(sizes, 0)), np.nan)
    for place, row in enumerate(rows):
        if row is not None and row.size == table.shape[1] and np.isfinite(row).all():
            table[place] = row
    return table


class FrontHistory(History):
    """One whose `fun` has a row for each evaluation: its objectives, in the user's own sense."""

    _plain: History

    @classmethod
    def of(cls, plain: History) -> FrontHistory:
        plain = plain._as_minimised()
        assert plain._problem and plain._problem.objectives
        parts = {each.name: getattr(plain, each.name) for each in fields(plain)}
        parts["fun"] = vectors(plain) * plain._problem.objectives.signs
        history = cls(**parts)
        object.__setattr__(history, "_plain", plain)
        return history

    def __len__(self) -> int:
        return len(self.fun)

    @property
    def best(self) -> Array:
        """The best feasible value of each objective so far, after each evaluation."""
        signs = self._objectives.signs
        lowest = np.fmin.accumulate(np.where(self.feasible[:, None], self.fun * signs, np.nan))
        return np.asarray(lowest * signs)

    @cached_property
    def on_front(self) -> Mask:
        """Which evaluations are points of the front. Of repeats at a point, one is marked."""
        return np.isin(np.arange(len(self)), self._points.places)

    @cached_property
    def _met(self) -> Indices:
        """The feasible successes that still have their points."""
        is_valued = np.isfinite(self.fun).all(axis=1) & bool(self.fun.shape[1])
        met = np.flatnonzero(self.feasible & is_valued & np.isfinite(self._plain.fun))
        return met[met >= len(self) - len(self.x)]

    @cached_property
    def _front(self) -> Front:
        """The run's answer; until it has one, that of the values as they were observed."""
        if self._answer and self._answer.front:
            return self._answer.front
        x = self.x[self._met - (len(self) - len(self.x))]
        rows = distinct_unbeaten(x, fun := vectors(self._plain)[self._met])
        return Front(x[rows], fun[rows], np.zeros(0), [self._measured[k] for k in self._met[rows]])

    @cached_property
    def _points(self) -> Points:
        front, first = self._front, len(self) - len(self.x)
        objectives = self._whole._objectives
        fun = front.fun.reshape(len(front.x), len(objectives.names)) * objectives.signs
        order, found = in_order(fun), dict[bytes, list[int]]()
        # A front that was stored may have points that only the run knew to be near enough a limit.
        valued = first + np.flatnonzero(np.isfinite(self._plain.fun[first:]))
        for place, key in zip(
            valued.tolist(), row_keys(self.x[valued - first]).tolist(), strict=True
        ):
            found.setdefault(key, []).append(place)
        feasible, keys = self.feasible, row_keys(front.x).tolist()

        def place_of(row: int) -> int:
            there = found.get(keys[row], [-1])
            if len(there) == 1:
                return there[0]
            return max(there, key=lambda k: (feasible[k], np.array_equal(self.fun[k], fun[row])))

        places = np.array([place_of(row) for row in order], dtype=np.intp)
        outputs: list[Measured] = [
            front.outputs[row] if front.outputs else self._measured[place] if place >= 0 else {}
            for row, place in zip(order, places, strict=True)
        ]
        return Points(front.x[order], fun[order], outputs, places, order)

    @cached_property
    def _whole(self) -> FrontHistory:
        """With any evaluations that were given, since they may be on the front too."""
        given = self._with_given
        return self if given is None else FrontHistory.of(replace(given, _answer=self._answer))

    @cached_property
    def _designs(self) -> Indices:
        """The rows of the front, without the near repeats that the search makes to test for noise.

        Such a repeat has all but the same objectives as its original, so they are neighbours.
        """
        if len(x := self._points.x) < 2:
            return np.arange(len(x))
        sizes = np.minimum(np.abs(x[1:]), np.ptp(np.vstack((x, self.x)), axis=0))
        return np.flatnonzero(np.r_[True, np.any(np.abs(x[1:] - x[:-1]) > _SAME * sizes, axis=1)])

    def _growth_curve(self) -> tuple[Indices, Array]:
        """Numbers of evaluations, and the share of the last hypervolume that was there by then."""
        if not (met := self._met).size:
            return met, np.zeros(0)
        counts = np.unique(np.linspace(1, met.size, _CURVE).round().astype(np.intp))
        return met[counts - 1] + 1, volumes(self.fun[met] * self._objectives.signs, counts)

    def _some_points(self) -> tuple[list[str], list[list[str]]]:
        """Headings and rows: the ends and a few between, or else the nearest to the limits."""
        problem, whole = self._problem, self._whole
        objectives, (x, fun, *_) = whole._objectives, whole._points
        assert problem
        if len(x):
            rows = whole._designs[a_few(fun[whole._designs] * objectives.signs)]
            x, fun = x[rows], fun[rows]
        elif self._answer and (place := whole._plain._place_of_answer()) is not None:
            x, fun = self._answer.x[None], whole.fun[[place]]
        header = [*objectives.names, *map(problem.variable_name, range(problem.n))]
        cells = ([*values, *problem.shown(point)] for values, point in zip(fun, x, strict=True))
        columns = map(_told_apart, zip(*cells, strict=True))
        return header, [list(row) for row in zip(*columns, strict=True)]

    @property
    def _objectives(self) -> Objectives:
        assert self._problem and self._problem.objectives
        return self._problem.objectives.of_size(self.fun.shape[1])

    def _as_minimised(self) -> History:
        """With the first objective as the one value."""
        return self._plain

    def _tally(self) -> Tally:
        return self._plain._tally()

    def _causes(self) -> dict[int, str]:
        return self._plain._causes()

    def _table(self) -> Table:
        values = dict(zip(self._objectives.names, self.fun.T, strict=True))
        table = as_table(self._problem, self.x, values, self._causes(), self.outputs)
        marks: dict[str, np.ndarray] = {"on_front": self.on_front}
        if self._front.noise.size:
            points, estimates = self._points, np.full(self.fun.shape, np.nan)
            estimates[points.places[points.places >= 0]] = points.fun[points.places >= 0]
            marks |= {f"estimated {k}": each for k, each in zip(values, estimates.T, strict=True)}
        return with_marks(table, marks)


def _told_apart(column: Sequence[str | float]) -> list[str]:
    """Numbers that differ by a thousandth of their range do not read the same."""
    if any(isinstance(each, str) for each in column):
        return list(map(str, column))
    numbers = np.array(column)
    ratio = np.abs(numbers).max() / spread if (spread := np.ptp(numbers)) > 0 else 1.0
    digits = min(max(_DIGITS, math.ceil(math.log10(ratio)) + 3), 15)
    return [f"{each + 0.0:.{digits}g}" for each in numbers]
