"""Where slopes say nothing, `auto` calls on the wide view.

The first local search runs as an errand, and is watched. It is put aside if it finds no way toward
the limits, if it runs into a wall, or if the noise is heavy. A search that meets none of these
never sees the surrogate, and pays nothing for it.

- If a limit is missed by the same amount everywhere, or cannot be met from here, the wide view
  looks for a point within the limits. If the miss only falls too slowly, it takes a short turn.
- At an edge of failures, a jump, or an output that only passes or fails, it runs rounds on the best
  point for as long as they gain.
- Under heavy noise it averages, and the local search checks the result. That is not done in a fit.

With `restarts=0`, more than `SMALL` variables or an equality on an output, it helps only where a
limit shows no slope at all.
"""

from __future__ import annotations

from collections import deque
from enum import Enum, auto
from functools import cached_property
from itertools import islice

import numpy as np

from conewalk._arrays import Mask
from conewalk._methods.auto.basins import Basins
from conewalk._methods.auto.errand import Errand
from conewalk._methods.auto.explorer import Explorer
from conewalk._methods.auto.heavy_noise import Averaging, measure_noise
from conewalk._methods.auto.search import SMALL
from conewalk._protocol import Steps, evaluate
from conewalk._steps.probes import feasible_line
from conewalk._steps.wide.room import Room
from conewalk._steps.wide.view import WideView

# Counts of evaluations are times n + 1.
_WITNESSES = 3  # evaluations with the same whole number, which may be a flag or a count
_CRAWL, _CLOSING = 2, 0.5  # a window, and the share of the miss that it may leave
_TURN = 3  # of the wide view, before a search that crawls goes on
_LOOKING = 100  # for a first point within the limits; by then chance has tried every wide region
_HEAVY = 0.02  # of the gap: with less noise, a local quadratic sees far enough
_MOST_NOISY = 12  # variables: in more, the surrogate needs more points than it can take
_NOISE_DUE, _FINE_GRID = 2, 0.05  # when a grid is tested for noise, if its steps are this fine
SPREAD = 3.0  # times a variable's size: how far the view reaches where there is no bound


class Trouble(Enum):
    BLIND = auto()  # a limit is missed by the same amount everywhere so far
    CRAWLING = auto()  # toward the limits
    WALL = auto()
    UNTESTED = auto()  # for noise, on a grid where only the check would find it
    NOISE = auto()


class Watch:
    """Without `may_roam`, the wide view only looks for a first point within the limits."""

    def __init__(self, basins: Basins, may_roam: bool) -> None:
        self._basins, self._run = basins, basins.run
        run, self._size = basins.run, basins.run.space.dimension + 1
        is_equal = bool(run.judge and run.judge.limits.is_equality.any())
        self._may_roam = may_roam and self._size <= SMALL + 1 and not is_equal
        self._ignored = set() if self._may_roam else set(Trouble) - {Trouble.BLIND}
        if run.loss or self._size > _MOST_NOISY + 1:
            self._ignored |= {Trouble.UNTESTED, Trouble.NOISE}
        if run.has_freedom or basins.screen.stated is not None:
            self._ignored.add(Trouble.UNTESTED)
        self._misses: deque[tuple[float, float]] = deque()
        self._window, self._noise_seen = _CRAWL * self._size, 0.0
        self._trouble: Trouble | None = None
        self.averaging: Averaging | None = None  # if the noise is heavy

    @cached_property
    def explorer(self) -> Explorer:
        run, basins = self._run, self._basins
        room = Room(run, run.archive.best.x, SPREAD * np.maximum(basins.sizes, run.frame.units))
        return Explorer(basins, WideView(run, room))

    def accompany(self, first: Steps[int]) -> Steps[int]:
        """The first search, which returns what it has spent on other basins."""
        errand, archive = Errand(self._run, first), self._run.archive
        while True:
            yield from errand.go(self._is_in_trouble)
            if errand.is_done:
                break
            if (yield from self._takes_over()) and self._basins.minima:
                return 0
        if archive.shortfall and archive.best.id >= 0 and self._may_roam:
            self.explorer.leave_out(range(len(archive.records)))
            yield from self._find_a_way_in(is_blind=False)
        return int(errand.result)

    def _takes_over(self) -> Steps[bool]:
        """Returns whether the wide view has, and has brought the run to a finding."""
        trouble, archive = self._trouble, self._run.archive
        assert trouble
        if trouble is Trouble.CRAWLING:
            self._window *= 2
            self._misses.clear()
            last, before = self._run.report.nfev + _TURN * self._size, -1
            while archive.shortfall and before < (before := self._run.report.nfev) < last:
                yield from self.explorer.explore(1)
            if archive.shortfall:
                return False
            yield from self._get_along()
            return True
        self._ignored.add(trouble)
        if trouble is Trouble.BLIND:
            if is_blind := (yield from self._is_blind()):
                yield from self._find_a_way_in(is_blind=True)
            return is_blind
        if trouble is Trouble.WALL:
            yield from self._get_along()
            return True
        view, noise = self.explorer.view, self._noise_seen
        if trouble is Trouble.UNTESTED:
            line = view.room.finest_line(archive.best.x)
            noise = (yield from measure_noise(view)) if line and line[1] <= _FINE_GRID else 0.0
        # On a grid, the local search would not learn of lighter noise before its check.
        if noise > _HEAVY * view.samples.gap * (trouble is Trouble.NOISE):
            self.averaging = Averaging(self._basins, self.explorer, noise)
            yield from self.averaging.take_turn()
        return self.averaging is not None

    def _find_a_way_in(self, is_blind: bool) -> Steps[None]:
        run, explorer = self._run, self.explorer
        last, before = run.report.nfev + _LOOKING * self._size, -1
        while run.archive.shortfall and before < (before := run.report.nfev) < last:
            is_blind = is_blind and bool(self._level_misses().any())
            yield from explorer.explore(1) if is_blind else explorer.round()
        # Where a limit showed no slope, the first point within it is at a wall.
        is_at_wall = not (run.archive.shortfall or self._basins.minima)
        yield from self._get_along() if is_at_wall else explorer.finish()

    def _get_along(self) -> Steps[None]:
        """Rounds on the best point for as long as they gain, and then its check."""
        explorer = self.explorer
        yield from explorer.rounds_while_gaining(only_best=True) if self._may_roam else ()
        yield from explorer.finish()

    def _is_in_trouble(self) -> bool:
        if (archive := self._run.archive).best.id < 0:
            return False
        self._trouble = self._outside() if archive.shortfall else self._inside()
        return self._trouble is not None

    def _outside(self) -> Trouble | None:
        archive, nfev, misses = self._run.archive, self._run.effort, self._misses
        if (
            Trouble.BLIND not in self._ignored
            and len(archive.records) >= _WITNESSES
            and self._run.has_limits
        ):
            is_level, judge = self._level_misses(self._size + 1), self._run.judge
            assert judge
            if not is_level.any():
                self._ignored.add(Trouble.BLIND)
            elif len(archive.records) > self._size or np.any(
                archive.best.outputs[judge.limits.columns[is_level]] % 1 == 0
            ):
                return Trouble.BLIND
        misses.append((nfev, archive.shortfall))
        while len(misses) > 1 and misses[1][0] <= nfev - self._window:
            misses.popleft()
        is_slow = (
            misses[0][0] <= nfev - self._window and archive.shortfall > _CLOSING * misses[0][1]
        )
        return Trouble.CRAWLING if is_slow and self._may_roam else None

    def _inside(self) -> Trouble | None:
        search, ignored = self._basins.search, self._ignored
        if Trouble.NOISE not in ignored and (noise := search.state.own.noise) != self._noise_seen:
            self._noise_seen, values = noise, [each.f for each in self._run.archive.standing()]
            if noise > _HEAVY * np.ptp(values) / 2 and len(values) > self._size:
                return Trouble.NOISE
            self._noise_seen *= len(values) > self._size
        if Trouble.UNTESTED not in ignored and self._run.report.nfev >= _NOISE_DUE * self._size:
            return Trouble.UNTESTED
        return Trouble.WALL if search.has_met_wall and Trouble.WALL not in ignored else None

    def _level_misses(self, most: int | None = None) -> Mask:
        """The sides that the first so many successes, or all, have missed by the same amount."""
        judge = self._run.judge
        assert judge
        outputs = [each.outputs for each in islice(self._run.archive.standing(), most)]
        misses = judge.limits.violations(
            judge.limits.excess(np.reshape(outputs, (len(outputs), -1)))
        )
        return (misses[0] > 0) & np.all(misses == misses[0], axis=0)

    def _is_blind(self) -> Steps[bool]:
        """The first steps move one variable each, so one that moves them all has the last word."""
        run = self._run
        z = run.place(run.archive.best).z
        yield from evaluate(z + feasible_line(run, z, 0.5))
        return bool(run.archive.shortfall and self._level_misses().any())
