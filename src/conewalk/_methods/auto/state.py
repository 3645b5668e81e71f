"""The state is where one search stands, and all that it has learnt there.

It has one centre, which is a record of the archive; the frame, whose units make a step of one about
equally telling in every variable; a radius, within which the models are trusted; a resolution,
below which the radius does not fall yet; and what is known of each output's precision. Every phase
reads it and moves it on, so what one of them learns serves all the others.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from conewalk._archive import Record
from conewalk._arrays import Array, Indices, Mask, norm, row_norms
from conewalk._geometry.frame import Frame
from conewalk._methods.auto.values.errors import Errors
from conewalk._methods.auto.values.precision import Precision
from conewalk._protocol import Finding, Hint, Offer, Steps, Trial, enter, lowest_of
from conewalk._steps.goal import Goal
from conewalk._steps.metric import Metric
from conewalk._steps.models.fit import Scope, fit, movable
from conewalk._steps.models.grid import GridView
from conewalk._steps.models.memory import Memory
from conewalk._steps.models.model import Model
from conewalk._steps.models.nearby import Nearby
from conewalk._steps.models.residuals import Residuals
from conewalk._steps.models.step import Stepper
from conewalk._steps.probes import closest_spacing, feasible_line, finest_step

MODEL_LIMIT = 200  # variables: beyond, a step of the models takes more than a tenth of a second
_METRIC_INTERVAL = 2  # new points between two updates of the metric, which takes two eigensolves
_SCALES_INTERVAL = 4  # and between two looks at the slopes of the limits and the Hessian's shape
_SCALES_SHARE = 8  # or the variables over this, if that is more: a look costs about two fits
_WIDEST = 1.5  # times the distance travelled, or a unit in each variable: beyond it units are stale
_OUT_OF_SCALE = 20.0  # new units: a point so far off was a step of the wrong size
_CROWD = 0.05  # of the radius: seen from that far, points as near as this count as one
_CLUSTER = 0.01  # of the radius: earlier points that are nearer would crowd others out of a model
_MOST_EARLIER = 1000  # the latest; a model's store keeps fewer than that
_NEAR_ZERO = 1e-3  # of the curvature: the scale where the value itself is near zero
_UNSURE = 2.0  # times a regression's standard error
_DOUBT = 2.0  # the multipliers are estimates
_COARSE = 1e-8  # of the scale: with a larger error, the smallest steps show nothing
_LAST_DIGITS = 1e-6  # of the scale, as with seven printed digits
_NEGLIGIBLE = 1e-10  # of the scale: a million times the rounding, so a gain above it is real


class Origin(NamedTuple):
    """The point and the value from which distances and gains are measured."""

    x: Array
    f: float


class State:
    """`precision` is that of the goal, and `own` that of the value alone.

    It `is_blurred` if some output is too much so to be interpolated, and `near_sides` are the
    limits whose errors count in the goal.

    `curvature` is the size of the second derivative along a unit, and `response` the usual change
    in the last survey; each is 0 until it is known. `evaluations` counts the steps that it took.
    """

    def __init__(
        self, errors: Errors, start: Trial, origin: Origin, precision: Precision, radius: float
    ) -> None:
        self.errors, self.run = errors, errors.screen.run
        run, n, outputs = self.run, start.z.size, start.outputs.size
        self.goal, self.origin = Goal(run, errors.caution), Origin(origin.x, max(origin.f, start.f))
        self.radius = self.resolution = radius
        self.precision = self.own = precision
        self.near_sides, self.is_blurred = np.zeros(0, dtype=np.intp), False
        self.frame_looked_into: Frame | None = None
        self.response = self.curvature = self._final_curvature = self._luck = 0.0
        self.has_model = n <= MODEL_LIMIT
        self.nearby, self.evaluations = Nearby(run, outputs), 0.0
        self._grid = GridView(run, self.nearby) if run.lattice else None
        self._last_model: Model | None = None
        self._center, self._version, self._doubts = start, -1, len(run.archive.doubted)
        self._is_priced, self._memory = False, self._unlearnt()
        self._metric_due = self._scales_due = 0
        self.size, residuals = self.nearby.size, self._memory.residuals
        self.size = min(self.size, residuals.most_points) if residuals else self.size
        self._begin_frame()
        self.nearby.add([start] * self.has_model)

    @property
    def center(self) -> Trial:
        """With its present merit as the value."""
        if self._version != self.goal.version:
            self._center, self._version = self.goal.see(self._center), self.goal.version
        return self._center

    @property
    def estimate(self) -> float:
        """The true merit at the centre, as far as it is known."""
        return self.center.f + self._luck

    @property
    def is_held(self) -> bool:
        """Whether a limit or a kept formula holds the search back."""
        return self.goal.is_binding or self.center.f > self._center.record.f

    @property
    def grid(self) -> GridView | None:
        """The grid, if it is coarse enough to matter."""
        return self._grid if self._grid and self._grid.is_coarse(self._center.z) else None

    @property
    def memory(self) -> Memory:
        """The steps of the last model have taught it the curvature of the kept formulas."""
        if (last := self._last_model) and last.kept:
            self._memory, self._last_model = self._memory._replace(kept=last.kept.bends), None
        return self._memory

    def move(self, trial: Trial, estimate: float | None = None) -> None:
        self._center, self._version = trial, -1
        self._luck = 0.0 if estimate is None else estimate - self.center.f

    def move_to_best(self, trials: Iterable[Trial]) -> None:
        if (best := lowest_of((self.center, *trials))) is not self._center:
            self.move(best)

    def move_to_lowest(self) -> None:
        """Of all the points that the models have."""
        rows = self.nearby.latest()
        if rows.ids.size and (merits := self.goal.of(rows.values, rows.outputs)).min() < np.inf:
            self.move(rows.trial(self.run, merits.argmin()))

    def add(self, trials: Sequence[Trial], worth: float = 1.0) -> None:
        """Let the models build on these. Each counts as so much of a step."""
        self.evaluations += worth * len(trials)
        self.nearby.add(trials if self.has_model else ())
        if self.goal.count:
            rows = self.nearby.latest()
            if (walls := self.goal.walls_among(rows.points, rows.outputs)) is not self.goal.is_wall:
                self.take_for_walls(walls)

    def evaluate(self, points: Array) -> Steps[list[Trial]]:
        """Under noise a point is worth asking for again, as it may be on a grid."""
        told = (yield Offer([points], anew=self.precision.noise > 0)).trials
        trials = (
            [self.goal.see(t) if t.f < np.inf else t for t in told] if self.goal.count else told
        )
        self.add(trials)
        return trials

    def adopt(self, records: Sequence[Record], radius: float) -> Array:
        """Build on those within reach, one of each cluster. Returns their offsets."""
        points = self.run.frame.reduce(np.array([each.x for each in records]))
        offsets, chosen = points - self.center.z, list[int]()
        taken = np.zeros((1, offsets.shape[1]))
        for place in np.flatnonzero(row_norms(offsets) < 2 * radius)[::-1][:_MOST_EARLIER].tolist():
            if row_norms(taken - offsets[place]).min() > _CLUSTER * radius:
                chosen.insert(0, place)
                taken = np.vstack([taken, offsets[place]])
        self.add([Trial(points[place], records[place].f, records[place]) for place in chosen])
        if chosen:
            changes = [abs(records[place].f - self._center.record.f) for place in chosen]
            self.curvature = float(np.median(changes)) / radius**2
        return offsets[chosen]

    def take_for_walls(self, is_wall: Mask) -> None:
        """From now on these sides, and no others, only pass or fail."""
        self.goal.set_walls(is_wall)
        points, _, outputs, _ = self.nearby.latest()
        self.nearby.failures.extend(points[np.isinf(self.goal.violations(outputs)).any(1)].copy())
        if self.center.f == np.inf:
            self.move_to_lowest()

    def drop_above(self, rise: float) -> list[Array]:
        """Take out of the models the points whose value is so much higher, and return them."""
        rows = self.nearby.latest()
        above = list(rows.points[is_above := rows.values > self._center.record.f + rise])
        if above:
            self._keep(~is_above)
            self._memory = self.memory._replace(hessian=0 * self._memory.hessian)
        return above

    def stands(self) -> Steps[bool]:
        """Whether the centre's record still does. If not, it moves to the best point that does."""
        run, z = self.run, self._center.z
        self._forget_doubted()
        if run.archive.stands(self._center.record):
            return True
        near = z + feasible_line(run, z, closest_spacing(run, z))
        self.add(again := (yield Offer([near[None]], anew=True)).trials)
        if again[0].f < np.inf:
            self.move(again[0])
        self.move_to_lowest()
        return False

    def steps(
        self, radius: float, size: int = 0, nugget: float = 0.0, around: Trial | None = None
    ) -> Stepper:
        """Fit a model, adopt what it has learnt, and give its steps.

        A model `around` a given point is for a look at the grid's scale, so it leaves out the
        crowd of points that the last steps of a search leave.
        """
        self._forget_doubted()
        goal, memory, rows, center = self.goal, self.memory, self.nearby.latest(), self.center
        if not rows.ids.size:  # every value is in doubt, and the centre's will be replaced
            self.nearby.add([center])
            rows = self.nearby.latest()
        if around:
            center, rows = around, rows.at(_thinned(rows.points - around.z, _CROWD * radius))
        self._learn_metric()
        errors = self.errors.of(self.own, center.record.f) if nugget or goal.count else _EXACT
        if is_due := self.nearby.count >= self._scales_due:
            self._scales_due = self.nearby.count + max(
                _SCALES_INTERVAL, center.z.size // _SCALES_SHARE
            )
        shape = self._metric, self._variables
        scope = Scope(
            center, radius, *shape, size or self.size, nugget, errors, self.is_held, is_due
        )
        self._last_model = model = fit(self.run, goal, rows, scope, memory)
        self._memory = model.learnt
        if model.scales is not goal.scales:
            goal.adjust(model.scales, goal.caution)
        if not self._is_priced:
            self._is_priced = True
            goal.set_penalty(model.learnt.slope or 1.0)
        return Stepper(model, self.grid)

    def rescale(self, factors: Array) -> Steps[None]:
        """Multiply the units, and express everything in the new frame, around the centre."""
        run, old, center = self.run, self.run.frame, self._center
        yield from enter(run, new := Frame(old.region, old.units * factors, old.point(center.z)))
        self._center, self._final_curvature = center._replace(z=run.start), 0.0
        if self.has_model:
            stretch = old.reduce_directions(new.lift_directions(np.eye(center.z.size)))
            self._memory = self.memory.stretched(stretch)
            self.nearby.convert(lambda z: new.reduce_directions(old.lift_directions(z - center.z)))
            # A fit's residuals show for themselves which points are wild.
            reach = np.inf if run.loss else _OUT_OF_SCALE
            self._keep(row_norms(self.nearby.latest().points) < reach)

    def widest(self) -> float:
        return _WIDEST * max(self._center.z.size**0.5, norm(self._center.z))

    def scale(self) -> float:
        """The size of the objective's variation, so that its units do not matter."""
        return self._scale(self._final_curvature)

    def rough_scale(self) -> float:
        """The same, but never zero for want of a converged model."""
        return self._scale(self.curvature or np.inf)

    def negligible(self) -> float:
        return _NEGLIGIBLE * self.scale()

    def has_coarse_values(self) -> bool:
        return self.precision.error(self.center.f) > _COARSE * self.rough_scale() > 0

    def errs_in_last_digits(self) -> bool:
        """Whether rounding alone blurs the values, and so little that it hides no real gain."""
        error = self.precision.error(self.center.f)
        return not self.precision.noise and error < _LAST_DIGITS * self.rough_scale()

    def difference_step(self, value: float) -> float:
        """The rounding of the variables limits it as that of the values does."""
        run, curvature = self.run, self.curvature or self.rough_scale()
        step = self.precision.difference_step(value, curvature)
        return max(step, run.frame.grain(run.start) ** 0.5, finest_step(run, self._center.z))

    def note_curvature(self) -> None:
        """From a model that has converged."""
        largest = float(np.abs(self.memory.curvature(self.goal)).max())
        self.curvature = self._final_curvature = largest or self.curvature

    def set_precision(self, own: Precision) -> None:
        """That of the value, from which the goal's follows."""
        self.precision = self.own = own
        if self.near_sides.size:
            self.precision = self.errors.in_goal(self.goal, own, self.center.f, self.near_sides)
        self.leave_hint()

    def report_estimate(self, model: Model | None = None) -> None:
        """So that a run which ends now does not answer with its luckiest value.

        The candidate is the regression's centre, or its best point within the limits.
        """
        run, noise, archive = self.run, self.own.noise, self.run.archive
        is_centred = bool(self.errors.noise[self.goal.limits.is_equality].any())
        if not (noise or is_centred):
            return
        record, value, error = self._center.record, self._center.record.f, noise
        if model:
            # It is the lowest of many estimates, and the quadratic is not quite the truth.
            error *= min(
                _UNSURE * model.variance(0 * model.center.z) ** 0.5 / (model.design.nugget or 1.0),
                1.0,
            )
            value, merits = model.objective.value, model.smoothed()
            for index in () if archive.meets_limits(record) else np.argsort(merits):
                record = archive.records[int(model.used.ids[index])]
                if archive.meets_limits(record):
                    value = float(model.objective.smoothed[index])
                    break
        found = Finding(
            record, value if noise else record.f, None, 0.0, noise, noise, self.leeway()
        )
        run.report.estimate = found._replace(is_centred=is_centred, fun_error=error)

    def leeway(self) -> float:
        """What a point could gain by using up all that the centre leaves of its limits."""
        goal, judge = self.goal, self.run.judge
        if not (judge and goal.count):
            return 0.0
        gaps = np.abs(goal.limits.excess(self._center.outputs)) + goal.margins + self.errors.spacing
        return _DOUBT * float(np.abs(goal.multipliers).dot(gaps + np.maximum(judge.allowance, 0.0)))

    def leave_hint(self) -> None:
        noise = np.append(self.own.noise, self.errors.noise_by_output())
        self.run.report.hint = Hint(self.run.frame.units, self.radius, noise)

    def _scale(self, curvature: float) -> float:
        gained, size = self.origin.f - self.center.f, abs(self.center.f)
        if self.is_held:  # a start outside the limits may be lower, and the search is on a slope
            scale = min(abs(gained), size + _NEAR_ZERO * min(abs(gained), curvature))
            return max(scale, self._memory.slope) or self.response or 1.0
        if gained > 0:  # where the minimum is near zero, its size would ask for endless accuracy
            return min(gained, size + _NEAR_ZERO * min(gained, curvature))
        return min(size, self.response) or _NEAR_ZERO * min(curvature, self.response)

    def _learn_metric(self) -> None:
        count, memory = self.nearby.count, self.memory
        if count < self._metric_due:
            return
        self._metric_due = count + _METRIC_INTERVAL
        shape = memory.residuals.shape() if memory.residuals else memory.curvature(self.goal)
        self._metric.learn(shape, min(1.0, count / self.nearby.coefficients))

    def _forget_doubted(self) -> None:
        if len(doubted := self.run.archive.doubted) != self._doubts:
            self._doubts = len(doubted)
            if (is_doubted := np.isin(self.nearby.latest().ids, list(doubted))).any():
                self._keep(~is_doubted)
                self._memory, self._last_model, self._is_priced = self._unlearnt(), None, False
                self.goal.multipliers[:] = 0.0

    def _unlearnt(self) -> Memory:
        run, n, residuals = self.run, self._center.z.size, None
        if run.loss and run.judge:
            outputs = self._center.outputs.size
            residuals = Residuals.unknown(run.loss, run.judge.residuals, outputs, n)
        return Memory.empty(n * self.has_model, residuals)

    def _keep(self, is_kept: Mask) -> None:
        self.nearby.keep(is_kept)
        self._begin_frame()

    def _begin_frame(self) -> None:
        frame, n = self.run.frame, self._center.z.size
        if self.has_model:
            self._metric, self._metric_due, self._scales_due = Metric(n), 0, 0
            self._variables = movable(frame)


_EXACT = np.zeros(1)


def _thinned(offsets: Array, cell: float) -> Indices:
    """Of the points in each cell, the nearest to the origin."""
    order = np.argsort(row_norms(offsets), kind="stable")
    cells = np.rint(offsets[order] / cell).dot(np.sqrt(np.arange(offsets.shape[1]) + np.pi))
    return np.sort(order[np.unique(cells, return_index=True)[1]])
