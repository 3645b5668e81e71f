"""On a coarse grid the search also looks at other counts than its centre's.

A *slice* is all the points that share one set of counts. While it descends, the search visits the
slices that the models rate best, before it refines variables that another count would undo. Its
check has two parts: the usual one within the centre's slice, and a poll of the neighbouring
slices, each of which is then searched for as long as it might win.

In that poll, a step of the grid that is finer than `tol`, or that leaves the value equal, shows
nothing, so it is lengthened until the value changes. A neighbour that fails is tried again. Only an
evaluation shows that a neighbour breaks a limit on an output, and it is then also tried with the
other discrete variables moved as the models advise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from conewalk._arrays import Array, Mask, norm, row_norms
from conewalk._geometry.frame import Frame
from conewalk._geometry.neighbours import neighbours
from conewalk._methods.auto.check import Standards, check
from conewalk._methods.auto.check_phase import finding
from conewalk._methods.auto.ending import Ending
from conewalk._methods.auto.examination import confirm, look_along_grid
from conewalk._methods.auto.model_phase import ModelPhase
from conewalk._methods.auto.rivals import has_rival_at_limit
from conewalk._methods.auto.state import State
from conewalk._methods.auto.values.precision import Precision
from conewalk._protocol import Finding, Iteration, Steps, Trial
from conewalk._status import Limit
from conewalk._steps.models.grid import GridView
from conewalk._steps.models.rounding import FINER, Rounding
from conewalk._steps.quasi_newton import extend

# Searches the slice that a frame spans. It is told whether kinks or edges were met on the way.
SliceSearch: TypeAlias = Callable[[Frame, bool], Steps[tuple[Finding, Precision]]]

_LOOK_AROUND = 0.1  # of the spacing: the resolution at which other counts are first looked at
_AT_REST = 0.3  # of the spacing: with no continuous variable, a smaller resolution is pointless
_DOMINATING = 2.0  # times the penalty at which a point that misses the limits would tie
_PROPOSALS = 2  # for each discrete variable: as many as it has neighbours
_MOST_PROPOSALS = 16  # with many variables the model is too rough for more to pay
_ADJUSTMENTS = 3  # steps in another slice, for each continuous variable
_AROUND = 3.0  # times the distance of other counts: the radius of the model that judges them
_HOPE = 3.0  # times the predicted gain: a slice that could not win even so is left
_SHRINK = 0.3  # of the radius, after a step in a slice has failed


class GridPhase:
    def __init__(self, state: State, tol: float, search_slice: SliceSearch) -> None:
        self._state, self._run, self._tol, self._search_slice = state, state.run, tol, search_slice
        self._view = GridView(state.run, state.nearby)
        self._settled: dict[bytes, Finding] = {}  # the end of each slice that has been searched
        self._looked_around: set[bytes] = set()
        self._visited: set[bytes] = set()  # since the centre last moved
        self._better: Trial | None = None  # what the last check found
        self.is_rough = self._is_isolated = self._lacks_neighbours = False

    def descend(self, phase: ModelPhase, finest: float, last: float, watch: bool) -> Steps[Ending]:
        """Model steps, with a look at other counts before the finer variables are refined."""
        state, view, has_continuous = self._state, self._view, self._view.lattice.freedom > 0
        while (coarse := (_LOOK_AROUND if has_continuous else _AT_REST) * self._spacing) >= finest:
            if (ending := (yield from phase.run(coarse, last, watch))) is not Ending.RESOLVED:
                return ending
            is_coarse = view.spacings(state.center.z) >= FINER * self._spacing
            if (key := (view.counts(state.center.z) * is_coarse).tobytes()) in self._looked_around:
                break
            self._looked_around.add(key)
            if (yield from self._follow_models()):
                phase.begin_again(self._spacing)
        if not has_continuous:
            finest = max(finest, _AT_REST * view.spacings(state.center.z).min())
        return (yield from phase.run(finest, last, watch))

    def check(self) -> Steps[Finding | None]:
        """None if the search is to go on, from the state's new centre and radius."""
        state, archive = self._state, self._run.archive
        self._settled = {k: end for k, end in self._settled.items() if archive.stands(end.record)}
        if (
            self._better
            and archive.stands(self._better.record)
            and self._key(state.center) in self._settled
        ):
            state.move(self._run.place(self._better.record))  # the steps from it led back
        # A rough slice is dear to settle, and a neighbour may be better even before that.
        if self.is_rough and self._view.lattice.freedom and not (yield from self._poll())[0]:
            return self._go_on(0.0)
        while self._key(state.center) not in self._settled or self._move_to_passed_over():
            if not (yield from self._settle()):
                return self._go_on(1.0)
        best = self._stand_at_best()
        self._visited = set()
        limit, polled = yield from self._poll()
        is_unexamined = not (self._run.has_freedom or state.precision.noise)
        if limit and is_unexamined and not (yield from look_along_grid(state, polled)):
            self._settled.clear()
            return self._go_on(1.0)
        if limit and not (yield from self._adjust(polled)):
            if self._move_to_passed_over():
                return (yield from self.check())
            if self._lacks_neighbours and best.limit and best.limit.is_proof:
                return best._replace(limit=Limit.SPARSE)
            # A search along a curved equality may have missed every other point of the grid.
            limit = None if self._is_isolated and self._view.lattice.has_curved_equality else limit
            if limit and limit.is_proof and (yield from has_rival_at_limit(state, best, polled)):
                limit = Limit.MARGIN
            return best._replace(limit=limit) if best.limit is Limit.GRID else best
        self._better = state.center
        return self._go_on(0.0)

    @property
    def _spacing(self) -> float:
        return max(self._view.usual_spacing(self._state.center.z), self._tol)

    def _go_on(self, radius: float) -> Finding | None:
        """At least at this radius and the grid's scale. A regression keeps its width."""
        state = self._state
        state.radius = state.resolution = max(
            self._spacing, radius, state.radius * state.is_blurred
        )
        return None

    def _key(self, trial: Trial) -> bytes:
        return self._view.counts(trial.z).tobytes()

    def _settle(self) -> Steps[bool]:
        """Search the centre's slice to its end. False if the values are not what they seemed."""
        state, frame, lattice = self._state, self._run.frame, self._view.lattice
        key, center = self._key(state.center), state.center
        y = lattice.grid.put(frame.point(center.z), self._view.counts(center.z))
        region = lattice.slice(y) if lattice.freedom else None
        if region and (within := Frame(region, frame.units, y)).space.dimension:
            found, precision = yield from self._search_slice(within, self.is_rough)
            self._settled[key], self.is_rough = found, False
            state.goal.adjust(state.goal.scales, state.errors.caution)
            state.set_precision(precision)
            return self._run.archive.stands(found.record) or (yield from state.stands())
        if not (yield from confirm(state)):
            return False
        alone = finding(state, Limit.GRID, self._spacing, np.inf, 0.0)
        is_met = self._run.archive.meets_limits(center.record)
        self._settled[key] = alone if is_met else alone._replace(fun=math.inf)
        return True

    def _move_to_passed_over(self) -> bool:
        """To a better point within the limits, which the steps left for one that misses them."""
        state, rows = self._state, self._state.nearby.latest()
        least = min(end.fun for end in self._settled.values())
        if not state.goal.count or (state.precision.noise and least < math.inf):
            return False
        for index in np.argsort(rows.values)[: np.count_nonzero(rows.values < least)]:
            trial = rows.trial(self._run, index)
            if (
                self._run.archive.meets_limits(trial.record)
                and self._key(trial) not in self._settled
            ):
                state.move(trial)
                return True
        return False

    def _stand_at_best(self) -> Finding:
        """Of the slices' ends. The penalty rises until none is lower for missing the limits."""
        state, goal, ends = self._state, self._state.goal, self._settled.values()

        def miss(end: Finding) -> float:
            return norm(goal.violations(end.record.outputs))

        best = min(ends, key=lambda end: (miss(end) if end.fun == math.inf else 0.0, end.fun))
        for other in ends:
            if other.fun == math.inf and 0 < (worse := miss(other) - miss(best)) < math.inf:
                tie = (best.record.f - other.record.f) / worse
                goal.set_penalty(max(goal.penalty, _DOMINATING * tie))
        state.add([trial := goal.see(self._run.place(best.record))])
        state.move(trial, trial.f + (best.fun - best.record.f if best.fun < math.inf else 0.0))
        return best

    @property
    def _enough(self) -> float:
        """A merit below this beats the centre's."""
        precision, estimate = self._state.precision, self._state.estimate
        return estimate - (precision.margin(estimate) if precision.noise else 0.0)

    def _poll(self) -> Steps[tuple[Limit | None, list[Trial]]]:
        """What the neighbours' poll ran into, and those that succeeded. It moves to a better."""
        state, run, frame, home = self._state, self._run, self._run.frame, self._state.center
        strides = np.ceil(self._tol / self._view.spacings(home.z))
        model = state.steps(_AROUND * self._spacing, around=home).model

        def promise(points: Array) -> Array:
            return np.array([model.decrease(u) for u in model.design.to_u(frame.reduce(points))])

        lattice = self._view.lattice
        given_up = lattice.searches_given_up
        found = neighbours(lattice, frame, frame.point(home.z), strides, promise)
        points = np.reshape(list({y.tobytes(): y for _, y in found}.values()), (-1, run.x0.size))
        moves = frame.reduce(points[np.argsort(-promise(points), kind="stable")]) - home.z
        polled, self._is_isolated = list[Trial](), not len(moves)
        self._lacks_neighbours = lattice.searches_given_up > given_up

        def view(trial: Trial) -> float:
            polled.append(trial := state.goal.see(trial))
            is_closed = trial.f < self._enough and self._key(trial) in self._settled
            return state.estimate if is_closed else trial.f

        lengths, run.report.npoll = row_norms(moves), run.report.npoll + 1
        standards = Standards(self._spacing, 0.0, 0.0, 0.0, np.inf, lengths)
        steps = check(
            run,
            home._replace(f=state.estimate),
            state.precision,
            standards,
            moves / lengths[:, None],
        )
        state.errors.screen.insists = True
        verdict = yield from state.goal.around(steps, view)
        state.errors.screen.insists = False
        state.add(polled)
        if not verdict.limit:  # and on, in ever longer strides, since each check is dear
            best = yield from state.goal.around(extend(run, home.z, verdict.best), view)
            state.add([best])
            state.move(best)
        nearest = [
            t for t in polled if row_norms(moves - (t.z - home.z)).min() < 1e-6 * norm(t.z - home.z)
        ]
        return verdict.limit, nearest

    def _adjust(self, polled: list[Trial]) -> Steps[bool]:
        """Each neighbour again, with the finer variables adjusted. Returns whether one wins."""
        view, home = self._view, self._state.center
        for trial in polled:
            if self._is_new(counts := view.counts(trial.z)) and self._freedom(counts):
                rounding = self._around(home, _AROUND * norm(trial.z - home.z))
                if (yield from self._visit(rounding, rounding.model.design.to_u(trial.z))):
                    return True
        # Where a move breaks a limit on an output, the models say which others must go with it.
        for trial in (each for each in polled if not self._run.archive.meets_limits(each.record)):
            rounding = self._around(home, _AROUND * norm(trial.z - home.z))
            is_held = (view.counts(trial.z) != rounding.counts) | np.isinf(view.spacings(home.z))
            leaf = rounding.best_counts(1.0, is_held, origin=rounding.model.design.to_u(trial.z))
            if leaf and self._is_new(leaf.counts) and (yield from self._visit(rounding, leaf.u)):
                return True
        return False

    def _follow_models(self) -> Steps[bool]:
        """The other counts that the model rates best, which may differ in many variables."""
        home, radius, self._visited = self._state.center, self._spacing, set()
        is_held = np.isinf(self._view.spacings(home.z))
        for _ in range(int(min(_PROPOSALS * int(np.sum(~is_held)), _MOST_PROPOSALS))):
            rounding = self._around(home, _AROUND * radius)
            if not (leaf := rounding.best_counts(1.0, is_held, self._is_new)):
                break
            if (yield from self._visit(rounding, leaf.u)):
                return True
        yield Iteration(radius)
        return False

    def _visit(self, rounding: Rounding, u: Array) -> Steps[bool]:
        """Search the slice through u for as long as it could win."""
        state, model, radius = self._state, rounding.model, rounding.model.radius / _AROUND
        is_finer = self._adjustable(counts := self._view.counts(model.point(u)))
        self._visited.add(np.where(is_finer, np.inf, counts).tobytes())
        best = (yield from state.evaluate(model.points(rounding.refined(u, is_finer)[None])))[0]
        for _ in range(_ADJUSTMENTS * self._freedom(counts) if best.f < math.inf else 0):
            if self._wins(best):
                break
            model = (rounding := self._around(best, radius)).model
            u, value = rounding.refined(0 * u, is_finer), state.goal.value(best)
            if not value - _HOPE * model.decrease(u) < self._enough:
                break
            trial = (yield from state.evaluate(model.points(u[None])))[0]
            best, radius = (trial, radius) if trial.f < value else (best, _SHRINK * radius)
        if wins := self._wins(best):
            state.move(best)
        return wins

    def _wins(self, trial: Trial) -> bool:
        is_open = trial.f < math.inf and self._key(trial) not in self._settled
        return is_open and self._state.goal.value(trial) < self._enough

    def _around(self, center: Trial, radius: float) -> Rounding:
        return Rounding(self._state.steps(radius, around=center).model, self._view)

    def _is_new(self, counts: Array) -> bool:
        """Counts that a visit adjusts make no other visit."""
        is_home = np.array_equal(counts, self._view.counts(self._state.center.z))
        key = np.where(self._adjustable(counts), np.inf, counts).tobytes()
        return not (is_home or key in self._visited or counts.tobytes() in self._settled)

    def _adjustable(self, counts: Array) -> Mask:
        """The steps that are finer than the coarsest in which these counts leave the centre."""
        z = self._state.center.z
        spacings = self._view.spacings(z)
        moved = spacings[(counts != self._view.counts(z)) & (spacings < np.inf)]
        return spacings < FINER * min(moved.max(initial=0.0), 1.0)

    def _freedom(self, counts: Array) -> int:
        return self._view.lattice.freedom + int(np.count_nonzero(self._adjustable(counts)))
