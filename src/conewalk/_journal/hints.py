"""What a search had learnt, and how long that holds.

A hint rests on the problem and on the evaluations before it. It is dropped when those change, since
a method that is given none merely spends some evaluations, and one that is given a wrong one may
stop in the wrong place.

- A new order of the variables reorders the hint.
- After an outage, the last hint from before the withdrawn failures holds.
- An edit that is not equivalent drops it, as do other log scales and another order of the limited
  outputs.
- So does a revised or imported evaluation. `resume` also withholds it after a retry, and from
  another method, seed, start or options.
"""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Indices, Mask
from conewalk._problem.problem import Problem
from conewalk._protocol import Hint


class Hints:
    """Those since a start of the method, which came after `count` evaluations.

    `given` is the one that this start was made with, and that retracing it needs again.
    """

    def __init__(self, given: Hint | None = None, count: int = 0) -> None:
        self.given, self._count = given, count
        self._learnt: list[tuple[int, Hint]] = []  # each with the count of evaluations before it
        self.add(given, count)

    @property
    def latest(self) -> Hint | None:
        return self._learnt[-1][1] if self._learnt else None

    def add(self, hint: Hint | None, count: int) -> None:
        if hint:
            self._learnt.append((count, hint))

    def take_back(self, place: int) -> None:
        """Return to what was known before an evaluation, as if it had never been made."""
        self._learnt = [(count, hint) for count, hint in self._learnt if count <= place]
        if place < self._count:
            self.given = None

    def doubt(self, place: int) -> None:
        """The search has not seen this evaluation as it is now, and may stand elsewhere with it."""
        self.take_back(place)
        self._learnt = []

    def follow(self, old: Problem, new: Problem, order: Indices, is_equivalent: bool) -> None:
        """Take an edit. `order` has each variable's place in the old problem."""

        def moved(hint: Hint) -> Hint:
            return hint._replace(units=hint.units[order])

        has_same_outputs = [e.key for e in old.modelled] == [e.key for e in new.modelled]
        has_same_scales = np.array_equal(_is_log(old)[order], _is_log(new))
        if is_equivalent and has_same_outputs and has_same_scales:
            self.given = self.given and moved(self.given)
            self._learnt = [(count, moved(hint)) for count, hint in self._learnt]
        else:
            self.given, self._learnt = None, []


def _is_log(problem: Problem) -> Mask:
    return problem.kinds.is_log if problem.kinds else np.zeros(problem.n, dtype=bool)
