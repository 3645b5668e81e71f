"""Asynchronous parallel pattern search (Kolda, 2005; Griffin, Kolda and Lewis, 2008).

There is no poll to wait for. Each direction has a step of its own, and one trial point at a time in
a queue. A trial point remembers its parent, which was the best point when it was made. Whenever it
comes back, it becomes the best point if it is lower than the present one, and lower than its parent
by ρ(step). Otherwise it shrinks its direction's step, provided that its parent is still the best.
As the steps shrink, fewer constraints are nearby, and the directions that this opens are added.

After a success, all steps are γ times the successful one, and trial points that no worker has begun
are dropped. The run has converged when every direction has failed down to `tol`.

The two papers could not be opened, so these rules were compared with the source of their programs,
APPSPACK and HOPSPACK. The random order in which the directions go out is ours.

Points from the user's `search` go out first, and are not waited for. Workers that are still free
get spare points. One that gains ρ of the smallest step is taken like a point from `search`, except
on a lattice.

The search does wait for a whole poll with `complete=True`, and at a vertex with too many rays to
list. With limits on outputs each subproblem is asynchronous, but the differences and Newton's steps
between them are waited for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from conewalk._arrays import EPS, Array
from conewalk._geometry.cones import Axes, Directions
from conewalk._methods.papers.direct_search import StepOptions, Walk
from conewalk._methods.papers.relay import Inbox
from conewalk._protocol import Iteration, Race, Run, Steps, Trial
from conewalk._status import Status
from conewalk._steps.chart import Chart
from conewalk._steps.poll import ROUNDING, Poll, reject
from conewalk._steps.search import proposals
from conewalk._steps.start import first_value


@dataclass(frozen=True, eq=False)
class Direction:
    group: Directions  # which makes a row dense only when it is needed
    index: int
    reach: float  # the longest feasible step

    @property
    def vector(self) -> Array:
        return self.group[self.index : self.index + 1][0]


@dataclass(frozen=True, eq=False)
class Child:
    """The tag of a trial point."""

    search: PatternSearch  # with limits on outputs, each subproblem has its own, and other values
    parent: Trial
    direction: Direction
    step: float
    length: float  # the step, cut at the boundary


@dataclass(frozen=True, eq=False)
class Proposal:
    """The tag of a point from the user's search function."""

    z: Array


class PatternSearch(Walk):
    """`step` is δ, the smallest step that any direction has come to."""

    def __init__(
        self, run: Run, options: StepOptions, poll: Poll, start: Trial, inbox: Inbox, adopts: bool
    ) -> None:
        super().__init__(run, options, poll, start)
        self._inbox, self._adopts = inbox, adopts
        self._queue: dict[Child | Proposal, None] = {}  # unanswered, whether they are out or not
        self._directions: set[int | bytes] = set()  # all that this best point has had
        self._begin_here()

    def iterate(self) -> Steps[bool]:
        """Go on until the best point moves or δ falls. Returns whether it moved."""
        if not self._add_directions():
            has_moved = yield from super().iterate()
            self._begin_here()
            return has_moved
        if self.options.search:
            points = proposals(self.options.search, self.run, self.current, self.step)
            self._queue = dict.fromkeys(map(Proposal, points)) | self._queue
        while not (has_moved := self._take_results()) and not self._has_left_step():
            yield Race(self._entries())
        if has_moved:
            self._begin_here()
        else:
            self.step *= self.options.contraction
            self.converged = self.is_fine(self.step)
        yield Iteration(self.step)
        return has_moved

    def _begin_here(self) -> None:
        """Prune the queue. Points that are with a worker already go on, and may still succeed."""
        self._chart = Chart(self.run, self.current.z)
        self._queue.clear()
        self._directions.clear()
        self._nearby = -1  # how many constraints were, when directions were last added

    def _add_directions(self) -> bool:
        """Those of the cone at δ that are new. False if there is no list of them to be had."""
        run, chart, radius = self.run, self._chart, min(self.step, self.poll.max_radius)
        if (nearby := int(np.count_nonzero(chart.slack <= radius))) == self._nearby:
            return True
        if not chart.space.dimension:
            return False
        if not (cone := chart.space.cone(chart.slack, radius, run.rng)).complete:
            return False
        self._nearby = nearby
        run.report.npoll += 1
        run.report.ndegenerate += cone.degenerate
        new = []
        for group in filter(len, self.poll.directions(run, chart, self.step, cone)):
            if isinstance(group, Axes):
                names, reaches = group.codes.tolist(), chart.slack.take(group.codes)
            else:
                names = [row.tobytes() for row in group.round(12) + 0.0]
                reaches = chart.space.reach(chart.slack, group)
            for index, name in enumerate(names):
                if name not in self._directions:
                    self._directions.add(name)
                    new.append(Direction(group, index, reaches[index]))
        # In a fixed order, a few workers would seldom reach the last before the queue is pruned.
        for place in run.rng.permutation(len(new)):
            self._enqueue(new[place], self.step)
        return True

    def _enqueue(self, direction: Direction, step: float) -> None:
        """A step that cannot be taken fails at once, and costs nothing."""
        while not (length := self._length(direction, step)):
            if self.is_fine(step := step * self.options.contraction):
                return
        self._queue[Child(self, self.current, direction, step, length)] = None

    def _length(self, direction: Direction, step: float) -> float:
        chart, rule = self._chart, self.poll.lengths
        length = float(rule(np.array([direction.reach]), step)[0])
        if length <= ROUNDING * step:
            return 0.0
        is_bent = rule is reject and self.run.formulas
        return 0.0 if is_bent and not chart.is_whole(length * direction.vector) else length

    def _entries(self) -> Iterator[tuple[Array, Child | Proposal]]:
        chart, out = self._chart, set(chain.from_iterable(self.run.archive.tags.values()))
        for tag in [tag for tag in self._queue if tag not in out]:
            if isinstance(tag, Proposal):
                yield tag.z, tag
            else:
                yield chart.lift(chart.center + tag.length * tag.direction.vector), tag

    def _take_results(self) -> bool:
        """Move to the lowest success, if there is one. Otherwise shrink the steps that failed."""
        options, results = self.options, self._inbox.take(self.run)
        for trial, tag in sorted(results, key=lambda each: each[0].f):
            if isinstance(tag, Child) and tag.search is self:
                if trial.f < min(self.current.f, tag.parent.f - options.rho(tag.step)):
                    self._move(trial, options.expansion * tag.step)
                    return True
            elif trial.f < self.target and (self._adopts or isinstance(tag, Proposal)):
                self._jump(trial)
                return True
        # The queue has no children of earlier best points, so those shrink nothing.
        for trial, tag in (each for each in results if each[1] in self._queue):
            del self._queue[tag]
            if isinstance(tag, Child):
                step = tag.step * options.contraction
                # A point that never came back has shown nothing, so it cannot be the last.
                is_shown = trial.record.id >= 0 or self.is_fine(step / EPS)
                if not (is_shown and self.is_fine(step)):
                    self._enqueue(tag.direction, step)
        return False

    def _move(self, best: Trial, step: float) -> None:
        """All directions begin with this step, or with Δ_min: the last that is above `tol`."""
        self.current = best
        while self.is_fine(step):
            step /= self.options.contraction
        self.step = min(step, self.options.max_step)

    def _has_left_step(self) -> bool:
        """Whether some direction has gone below δ; or, if δ is the last, all are done."""
        if self.is_fine(self.step * self.options.contraction) or not self._queue:
            return not self._queue
        return any(isinstance(tag, Child) and tag.step < self.step for tag in self._queue)


def pattern_search(run: Run, options: StepOptions, poll: Poll, adopts: bool) -> Steps[Status]:
    """If it `adopts`, any other point that a worker has evaluated counts as a search step."""
    inbox = Inbox(run.archive)
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    return (yield from PatternSearch(run, options, poll, start, inbox, adopts).converge())
