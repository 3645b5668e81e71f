"""Telling an outage from a region where the objective fails.

After a streak of failures the driver evaluates *controls*: points right beside ones that
succeeded. If those fail too, the cause is not in the points.

An outage is not recognised if the objective returns numbers during it, or if the budget ends
within its first few failures.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.gate import Gate
from conewalk._driver.ledger import Ledger
from conewalk._driver.result import Evaluation

LONG_STREAK = 5  # if one call in ten fails by chance, one in 100,000 begins a streak this long
_LONGEST_STREAK = 40  # it doubles with each false alarm up to this, so a true edge costs little
_FINAL_STREAK = 2  # a run that ends on this many failures may have been misled by them
_BY_CHANCE = 1e-3  # the most that all controls may fail, at the rate of failures so far
_FEWEST_CONTROLS, _MOST_CONTROLS = 3, 20
# Times n + 1, and in all. A single success may be at the tip of the region where the objective
# works, where controls fail too, so the method first gets time to find the way in.
_IF_ALONE, _MOST_IF_ALONE = 6, 100
_HAIR = 1e-14  # of the way to another point: a control's distance from its success
_WITNESSES = 8  # the first successes, which are seldom near an edge that the search runs into


class OutageWatch:
    """`streak` has the failures since the last success, and those of that one's batch."""

    def __init__(self, gate: Gate, ledger: Ledger, successes: Sequence[Array]) -> None:
        self._gate, self._ledger, self._witnesses = gate, ledger, list(successes[:_WITNESSES])
        self.streak: list[Evaluation] = []
        self._in_a_row, self._alarm = 0, LONG_STREAK

    def observe(self, batch: Sequence[Evaluation]) -> None:
        if self.streak and not all(each.has_failed for each in batch):
            self.streak = []
        for each in batch:
            if each.has_failed:
                self.streak.append(each)
                self._in_a_row += 1
            else:
                self._in_a_row = 0
                if len(self._witnesses) < _WITNESSES:
                    self._witnesses.append(self._ledger.point_of(each))

    def is_suspicious(self, at_end: bool = False) -> bool:
        alarm = self._alarm
        if len(self._witnesses) == 1:
            alarm = min(_IF_ALONE * (self._witnesses[0].size + 1), _MOST_IF_ALONE)
        return self._in_a_row >= (_FINAL_STREAK if at_end else alarm) and bool(self._witnesses)

    def is_beyond_chance(self) -> bool:
        """For when the budget leaves too few controls: whether the streak speaks for itself."""
        return self._in_a_row >= self._beyond_chance()

    def _beyond_chance(self) -> int:
        """How many failures in a row are too many to be chance, at the rate before the streak."""
        earlier, failed = (
            max(k - self._in_a_row, 0) for k in (self._ledger.nfev, self._ledger.nfail)
        )
        return math.ceil(math.log(_BY_CHANCE) / math.log((failed + 1) / (earlier + 2)))  # Laplace

    def dismiss(self) -> None:
        """A control has succeeded."""
        self._alarm = min(2 * self._alarm, _LONGEST_STREAK)

    def controls(self) -> Iterator[Array]:
        """New points, each a hair from a success toward another."""
        gate, ledger, witnesses = self._gate, self._ledger, self._witnesses
        count = self._beyond_chance()
        frame, places = gate.frame, [gate.reduce(x) for x in witnesses]
        others = [*places[1:], places[0]]
        if len(places) == 1:  # it may be at an edge, so go away from the failures
            mirrored = (2 * places[0] - gate.reduce(each.x) for each in self.streak[:count])
            others = [frame.space.project(z, places[0]) for z in mirrored] + [frame.inside]
            others = [z for z in others if not np.array_equal(z, places[0])]
        pairs = zip(cycle(places), cycle(others))
        for z, other in islice(pairs, min(max(count, _FEWEST_CONTROLS), _MOST_CONTROLS)):
            share = _HAIR
            while share < 1:
                offered = [(z + share * (other - z))[None]]
                _, x, key = next(gate.admit(offered, witnesses[0], ledger.seen))
                if x is not None and key not in ledger.seen:
                    yield x
                    break
                share *= 2
