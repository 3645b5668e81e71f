"""The limits on outputs that hold an answer back, although it has a little room to them.

Where variables move in steps, the answer seldom lies exactly on a limit. The limit bars the way all
the same if an evaluation one step away is better and misses it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.history import History
from conewalk._problem.judge import Judge
from conewalk._problem.problem import Problem

_ONE_STEP = 1.5  # steps: more than one with any rounding, and less than two
_UNMOVED = 1e-3  # of its range tried: a continuous variable that has moved less


class Barrier(NamedTuple):
    name: str
    room: float
    neighbours: Array  # the better points that miss it, as rows


def within_a_step(problem: Problem, history: History) -> list[Barrier]:
    """Those that are active may be among them."""
    paid = history._as_minimised()  # the answer or its neighbours may be among those given
    history = replace(paid._with_given or paid, _answer=paid._answer)._with_points()
    place = history._place_of_answer() if problem.has_limits and history._measured else None
    if place is None or not (history.feasible[place] and problem.steps_at(history.x[place]).any()):
        return []
    x, rows = history.x[place], history._measured
    steps, moves = problem.steps_at(x), np.abs(history.x - x)
    reach = np.where(steps > 0, _ONE_STEP * steps, _UNMOVED * np.ptp(history.x, axis=0))
    for k, choice in problem.choices.items():  # sizes are unevenly spaced, and options not at all
        at = choice.index(x[k])
        moves[:, k] = ~np.isin(history.x[:, k], choice.levels[max(at - 1, 0) : at + 2])
        moves[:, k], reach[k] = history.x[:, k] != x[k] if choice.labels else moves[:, k], 0.0
    is_near = np.all(moves <= reach, axis=1) & np.any((history.x != x)[:, steps > 0], axis=1)
    is_near &= np.isfinite(history.fun) & (history.fun < history.fun[place])
    is_near &= problem.system.nearly_holds(history.x)
    judge = Judge(tuple(each for each in problem.outputs if each.is_limited), None, problem.n)
    near = [k for k in np.flatnonzero(is_near).tolist() if judge.covers(rows[k])]
    if not (near and judge.covers(rows[place])):
        return []
    try:
        table = np.array([judge.flatten(rows[k]) for k in (place, *near)])
    except ValueError:  # an edit has changed the length of an output
        return []
    own, *others = judge.limits.excess(table)
    is_missed = (np.array(others) > 0) & ~judge.limits.is_equality & (own <= 0)
    return [
        Barrier(judge.describe(side), abs(float(own[side])), history.x[near][is_missed[:, side]])
        for side in np.flatnonzero(is_missed.any(axis=0))
    ]
