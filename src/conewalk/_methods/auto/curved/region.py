"""A trust region whose evaluations are vectors: one factorisation models all their outputs."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable

import numpy as np

from conewalk._arrays import Array, Indices, Mask, norm, row_norms
from conewalk._geometry.frame import Frame
from conewalk._geometry.linearised import Linearised
from conewalk._methods.auto.curved.kept import KeptInRegion, Memory
from conewalk._methods.auto.curved.merit import Merit
from conewalk._methods.auto.curved.model import CurvedModel
from conewalk._methods.auto.curved.residuals import Residuals
from conewalk._methods.auto.curved.working_set import most_sides, working_set
from conewalk._methods.auto.region import TrustRegion, faces_in_u
from conewalk._protocol import Run, Sample, Trial
from conewalk._steps.goals import Goal, Plain
from conewalk._steps.model import Interpolation, Quadratics, Samples

_REACH = 2.0  # radii along its slope within which a limit counts
_DRIFT = 3.0  # a side's scale follows its slope once they differ by this factor
_SOLID = 0.1  # of its length, and of a unit: the least thickness of a region
_SCALES_INTERVAL = 4  # new points between two looks at the slopes, which seldom drift sooner
# Times an output's size. Higher values would swell its scale until any violation seemed slight.
_EXPLODED, _TAMED = 1e3, 10.0
_FLAT = 0.03  # of its usual change: the least slope that counts, as at an infeasible minimum


class CurvedRegion(TrustRegion):
    """Its trials have the merit as their value. `sample` is all that is known of the centre."""

    model_kind = CurvedModel

    def __init__(self, run: Run, merit: Merit, sample: Sample) -> None:
        n, sides = run.space.dimension, len(merit.limits)
        self.merit, self.sample = merit, sample
        self._width = self.sample.outputs.size
        self.errors = np.zeros(sides + 1)  # of the value, then of each side
        self.modelled, self._has_scales = Memory(n, sides), False
        self.kept = Memory(n, len(run.fence.limits) if run.fence else 0)
        self._residuals = None
        if run.loss and run.judge:
            self._residuals = Residuals(run.loss, run.judge.residuals, self._width, n)
        self.lagrangian = np.zeros((n, n))  # its Hessian
        self.slope = 0.0  # of the objective, along a unit
        super().__init__(run, Trial(sample.z, merit.value(sample)))
        self._store([self.sample])
        if self._residuals:
            self.size = min(self.size, self._residuals.most_points)

    def add(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            self.evaluations += 1
            sample = self.merit.sample(trial.z)
            # A point beyond a wall is kept, in case that is no wall after all.
            if sample and sample.f < np.inf and (trial.f < np.inf or self._is_walled(sample)):
                self.take(sample)
            if trial.f == np.inf:
                self.failures.append(sample.z if sample else trial.z)
        self._find_walls()

    def take(self, sample: Sample) -> None:
        self._samples.add(Trial(np.concatenate((sample.z, sample.outputs)), sample.f))

    def move_to(self, trial: Trial) -> None:
        if trial is self.center:
            return
        points, values, outputs = self.latest()
        sample = self.merit.sample(trial.z)
        if sample is None:
            index = row_norms(points - trial.z).argmin()
            sample = Sample(points[index].copy(), float(values[index]), outputs[index].copy())
        self.center_on(sample)

    def center_on(self, sample: Sample) -> None:
        self.sample = sample
        self.revalue()

    def revalue(self) -> None:
        """After the merit function has changed."""
        self.center = Trial(self.sample.z, self.merit.value(self.sample))

    def latest(self) -> tuple[Array, Array, Array]:
        """Points, values and outputs."""
        rows, values = self._samples.latest()
        n = rows.shape[1] - self._width
        return rows[:, :n], values, rows[:, n:]

    def samples(self) -> list[Sample]:
        points, values, outputs = self.latest()
        return list(map(Sample, points.copy(), values.tolist(), outputs.copy()))

    def lowest(self) -> Trial:
        points, values, outputs = self.latest()
        merits = self.merit.of(values, outputs)
        return Trial(points[merits.argmin()].copy(), float(merits.min()))

    def forget(self, value: float) -> None:
        self._store([sample for sample in self.samples() if sample.f != value])

    def correct_center(self, value: float) -> None:
        """Its own value has been refuted, and this is what near repeats gave."""
        self.forget(self.sample.f)
        self.sample = self.sample._replace(f=value)
        self.take(self.sample)
        self.revalue()

    def drop_above(self, ceiling: float) -> list[Array]:
        """By the value alone, since a high merit is no jump."""
        samples, ceiling = self.samples(), ceiling - (self.center.f - self.sample.f)
        if above := [sample.z for sample in samples if sample.f > ceiling]:
            self._store([sample for sample in samples if sample.f <= ceiling])
            self.hessian = np.zeros_like(self.hessian)
        return above

    def convert_from(self, old: Frame) -> None:
        stretch, converted = self._conversion(old)
        self.hessian, self.lagrangian = (
            stretch.dot(each).dot(stretch.T) for each in (self.hessian, self.lagrangian)
        )
        self.modelled.stretch(stretch)
        self.kept.stretch(stretch)
        if self._residuals:
            self._residuals.stretch(stretch)
        self.failures = deque(map(converted, self.failures), self.size)
        samples = [sample._replace(z=converted(sample.z)) for sample in self.samples()]
        self._store([sample for sample in samples if self._is_in_scale(sample.z)])
        self.sample = self.sample._replace(z=self.run.start)
        self.merit.forget()
        self.revalue()

    def fit(self, radius: float, size: int, nugget: float = 0.0, error: float = 0.0) -> CurvedModel:
        """Each output has its own error, so the merit's is not needed."""
        merit, center = self.merit, self.sample
        design, (points, values, outputs) = self._fit_design(radius, size, nugget)
        excess, base = merit.limits.excess(outputs), merit.limits.excess(center.outputs)
        excess = self._tamed(excess, base)
        sides = self._sides(design, excess - base, base, values - center.f)
        goal: Goal
        if self._residuals:
            goal = self._residuals.fit(design, outputs, center.outputs, values)
        if self._residuals and not sides.size:
            constraints = Quadratics.of_nothing(*points.shape)
        else:
            models = design.fit_many(
                np.concatenate((values[:, None], excess[:, sides]), axis=1),
                np.concatenate(([center.f], base[sides])),
                np.concatenate((self.hessian[None], self.modelled.hessians(sides))),
                self.errors[np.concatenate(([0], 1 + sides))] * (nugget > 0),
                np.concatenate(([self.slope], merit.scales[sides])),
            )
            hessians = design.plain_hessians(models.hessians)
            constraints, self.hessian = models.rest(), hessians[0]
            self.modelled.remember(sides, hessians[1:])
            goal = goal if self._residuals else Plain(models.first())
            # An exact output is known at the centre, whatever smoothing the others need.
            np.copyto(constraints.values, base[sides], where=self.errors[1:][sides] == 0)
        self.slope = norm(goal.gradient) / radius
        if not self._has_scales:
            merit.penalty, self._has_scales = self.slope or 1.0, True
            self.revalue()
        kept = None
        if fence := self.run.fence:
            kept = KeptInRegion(fence, design, fence.at(center.z), self.kept, goal.gradient)
        return self.model_kind(
            self, design, goal, constraints, sides, kept, points, values, outputs
        )

    def curvature(self) -> Array:
        """The Hessian of the Lagrangian, or of a fit's cost."""
        return self._residuals.hessian() if self._residuals else self.lagrangian

    def steepness(self) -> float:
        """The sum of the squares of the residuals' slopes, if the cost is a sum of squares."""
        return float(self._residuals.hessian().trace()) if self._residuals else 0.0

    def _fit_design(
        self, radius: float, size: int, nugget: float
    ) -> tuple[Interpolation, tuple[Array, Array, Array]]:
        """The design, with the points, values and outputs that it uses."""
        (points, values, outputs), residuals = self.latest(), self._residuals
        usable = self._usable()
        # Modelled constraints curve in all directions, so a shape from one Hessian gains nothing.
        shape = None if self.run.has_limits else self.lagrangian
        if residuals:
            shape = residuals.shape() if self._is_metric_due else None
        design = self._design(points[usable], radius, size, nugget, shape)
        if residuals:
            used = usable[design.kept]
            is_wild = residuals.are_wild(design.offsets, outputs[used], self.sample.outputs)
            if np.count_nonzero(is_wild):
                usable = np.setdiff1d(usable, used[is_wild])
                design = self._design(points[usable], radius, size, nugget, None)
        used = usable[design.kept]
        return design, (points[used], values[used], outputs[used])

    def _usable(self) -> Indices:
        """Of the latest samples, those that a model may use."""
        outputs = self.latest()[2]
        if np.count_nonzero(self.merit.is_wall):
            return np.flatnonzero(np.isfinite(self.merit.violations(outputs)).all(axis=1))
        return np.arange(len(outputs))

    def _tamed(self, excess: Array, base: Array) -> Array:
        """A stress explodes as a section vanishes. The model then sees it only up to a ceiling."""
        if not (self.run.judge and base.size):
            return excess
        sizes = np.maximum(self.run.judge.sizes, np.abs(base))
        is_wild = (excess > _EXPLODED * sizes) & (sizes > 0)
        if not np.count_nonzero(is_wild):
            return excess
        return np.where(is_wild.any(axis=0), np.minimum(excess, _TAMED * sizes), excess)

    def _sides(self, design: Interpolation, rises: Array, base: Array, gains: Array) -> Indices:
        """Those that a step may reach, given their `rises` and the objective's `gains`."""
        merit, is_few = self.merit, base.size <= most_sides(design.offsets.shape[1])
        if not base.size or (is_few and self._samples.count < self._scales_due):
            return (~merit.is_wall).nonzero()[0]
        distances = np.maximum(row_norms(design.offsets), 1.0)
        usual = np.sort(np.abs(rises) / distances[:, None], axis=0)[3 * len(rises) // 4]
        slopes = row_norms(gradients := design.slopes(rises))
        self._rescale(np.maximum(slopes, _FLAT * usual) / design.radius, base, design.radius)
        if is_few:
            return (~merit.is_wall).nonzero()[0]
        is_equality = merit.limits.is_equality & ~merit.is_wall
        rows = Linearised(base + merit.margins, gradients, is_equality)
        is_near = (rows.excess > -_REACH * (slopes + usual)) | (np.max(rises + base, axis=0) > 0)
        slope, faces = design.slopes(gains[:, None])[0], faces_in_u(self.run.space, design, 1.0)
        was_active = self.modelled.multipliers > 0
        return working_set(rows, is_near & ~merit.is_wall, was_active, slope, faces)

    def _rescale(self, slopes: Array, excess: Array, radius: float) -> None:
        """Keep each side's scale near its slope."""
        merit, self._scales_due = self.merit, self._samples.count + _SCALES_INTERVAL
        # A larger scale weakens the penalty, so far from the limit the search would drift off.
        is_near = merit.limits.violations(excess) < radius * merit.scales
        has_drifted = ((slopes > _DRIFT * merit.scales) & is_near) | (
            merit.scales > _DRIFT * slopes
        )
        is_new = (slopes > 0) & (slopes < np.inf) & (has_drifted | (not self._has_scales))
        if np.count_nonzero(is_new):
            merit.adjust(np.where(is_new, slopes, merit.scales), merit.caution)
            self.revalue()

    def _is_in_scale(self, z: Array) -> bool:
        """A fit's residuals show for themselves which points are wild."""
        return bool(self._residuals) or super()._is_in_scale(z)

    def _is_walled(self, sample: Sample) -> bool:
        return self.merit.value(sample) == np.inf

    def take_for_walls(self, is_wall: Mask) -> None:
        """From now on these sides, and no others, only pass or fail."""
        merit, (points, _, outputs) = self.merit, self.latest()
        merit.is_wall = is_wall
        self.failures.extend(points[np.isinf(merit.violations(outputs)).any(axis=1)].copy())
        self.revalue()
        if self.center.f == np.inf and (lowest := self.lowest()).f < np.inf:
            self.move_to(lowest)

    def _find_walls(self) -> None:
        """A wall has only two values, or one throughout a region in which it is met."""
        merit, (points, _, outputs) = self.merit, self.latest()
        if not len(merit.limits) or len(points) < points.shape[1] + 3:
            return
        repeats = np.count_nonzero(outputs[-3:-1] == outputs[-1]) + np.count_nonzero(merit.is_wall)
        if not repeats and not np.count_nonzero(outputs[-3] == outputs[-2]):
            return  # the usual case
        excess = merit.limits.excess(outputs)
        is_met = merit.limits.violations(excess) == 0
        is_wall = np.zeros_like(merit.is_wall)
        highest = np.where(is_met, excess, -np.inf).max(axis=0)
        is_level = highest == np.where(is_met, excess, np.inf).min(axis=0)
        for side in np.flatnonzero(is_level & ~is_met.all(axis=0)):
            met = is_met[:, side]
            is_wall[side] = not np.ptp(excess[~met, side]) or _fills_a_region(points[met])
        is_wall |= merit.is_wall & (is_level | ~is_met.any(axis=0))
        if np.any(is_wall != merit.is_wall) and is_met[:, is_wall].all(axis=1).any():
            self.take_for_walls(is_wall)

    def _store(self, samples: list[Sample]) -> None:
        self._begin([])
        self._scales_due = 0
        self._samples = Samples(self.run.space.dimension + self._width, self._capacity)
        for sample in samples:
            self.take(sample)


def _fills_a_region(points: Array) -> bool:
    """Points at which a rounded output equals its limit lie nearly in a plane."""
    if len(points) < 2 * (points.shape[1] + 1):
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[-1] > _SOLID * extents[0] and extents[-1] > _SOLID)
