"""Looks at other counts than the centre's, each with its continuous variables adjusted."""

from __future__ import annotations

import math
from collections.abc import Container

import numpy as np

from conewalk._arrays import Array, Mask, norm
from conewalk._geometry.neighbours import neighbours
from conewalk._methods.auto.grid.model import FINER, GridModel
from conewalk._methods.auto.grid.region import GridRegion
from conewalk._protocol import Iteration, Offer, Sample, Steps, Trial
from conewalk._status import Limit

_PROPOSALS = 2  # for each discrete variable: as many as it has neighbours
_MOST_PROPOSALS = 16  # with many variables the model is too rough for more to pay
_ADJUSTMENTS = 3  # steps in another slice, for each continuous variable
_AROUND = 3.0  # times the distance of other counts: the radius of the model that judges them
_HOPE = 3.0  # times the predicted gain: a slice that could not win even so is left
_SHRINK = 0.3  # of the radius, after a step in a slice has failed
_LONGER, _RUNGS = 4.0, 12  # strides grow while values stay level; enough for any grid that matters


class Explorer:
    """Each method returns whether it has moved the region's centre to a better point.

    `settled` has the counts that need no other look. A gain must exceed `margin` over `value`.
    """

    def __init__(
        self, region: GridRegion, settled: Container[bytes], value: float, margin: float
    ) -> None:
        self._region, self._run, self._lattice = region, region.run, region.lattice
        self._home, self._settled = region.sample, settled
        self._offset, self._margin = value - region.center.f, margin
        self._counts, self._spacings = region.counts(self._home.z), region.spacings()
        self._visited = {self._counts.tobytes()}
        self.limit = Limit.GRID  # what `check` has run into

    def follow_models(self, radius: float) -> Steps[bool]:
        """The other counts that the model rates best, which may differ in many variables."""
        region = self._region
        is_held = np.isinf(region.spacings())
        for _ in range(min(_PROPOSALS * int(np.sum(~is_held)), _MOST_PROPOSALS)):
            model = region.fit_wide(_AROUND * radius)
            leaf = model.best_counts(1.0, is_held, self._is_new)
            if not leaf:
                break
            if (yield from self._visit(model, leaf.u)):
                return True
        yield Iteration(radius)
        return False

    def check(self, strides: Array) -> Steps[bool]:
        """Every neighbour as it is, and then adjusted. A stride grows while it changes nothing."""
        region, polled = self._region, list[list[Trial]]()
        self._run.report.npoll += 1
        while len(polled) < _RUNGS and (listed := self._neighbours(strides)):
            polled.append(trials := (yield from self._evaluate(np.array([z for _, z in listed]))))
            if region.sample is not self._home:
                return True
            is_level = np.zeros(strides.size, dtype=bool)
            for (place, _), trial in zip(listed, trials, strict=True):
                is_level[place] |= trial.f <= self._value + self._margin
            strides = _LONGER * strides * is_level
        self.limit = self._limit(np.array([trial.f for trials in polled for trial in trials]))
        nearest = [trial for trial in polled[0] if trial.f < math.inf] if polled else []
        for trial in nearest:
            counts = region.counts(trial.z)
            if self._is_new(counts) and self._freedom(counts):
                model = region.fit_wide(_AROUND * norm(trial.z - self._home.z))
                if (yield from self._visit(model, model.design.to_u(trial.z), trial)):
                    return True
        for trial in nearest:
            if (yield from self._exchange(trial)):
                return True
        return False

    def _exchange(self, neighbour: Trial) -> Steps[bool]:
        """Where a move breaks a limit on an output, the models say which others must go with it."""
        region, judge = self._region, self._run.judge
        sample = region.merit.sample(neighbour.z)
        if not (judge and sample and judge.shortfall(sample.outputs)):
            return False
        model = region.fit_wide(_AROUND * norm(neighbour.z - self._home.z))
        is_held = (region.counts(neighbour.z) != self._counts) | np.isinf(self._spacings)
        leaf = model.best_counts(1.0, is_held, origin=model.design.to_u(neighbour.z))
        return bool(leaf and self._is_new(leaf.counts) and (yield from self._visit(model, leaf.u)))

    def _neighbours(self, strides: Array) -> list[tuple[int, Array]]:
        """The most promising first, each with the variable that it moves."""
        region, frame = self._region, self._run.frame
        distances = strides * region.spacings()
        if not (distances := distances[(distances > 0) & (distances < np.inf)]).size:
            return []
        model = region.fit_wide(_AROUND * float(np.median(distances)))

        def promise(points: Array) -> Array:
            offsets = model.design.to_u(frame.reduce(points))
            return np.array([model.objective.decrease(u) for u in offsets])

        found = neighbours(self._lattice, frame, frame.point(self._home.z), strides, promise)
        distinct = {y.tobytes(): (place, y) for place, y in found}.values()
        ranked = sorted(distinct, key=lambda each: -promise(each[1][None])[0])
        return [(place, frame.reduce(y)) for place, y in ranked]

    @property
    def _value(self) -> float:
        """The home's merit, which changes with the penalty."""
        return self._region.merit.value(self._home) + self._offset

    def _is_new(self, counts: Array) -> bool:
        return self._key(counts) not in self._visited and counts.tobytes() not in self._settled

    def _key(self, counts: Array) -> bytes:
        """Counts that a visit adjusts make no other visit."""
        return np.where(self._adjustable(counts), np.inf, counts).tobytes()

    def _adjustable(self, counts: Array) -> Mask:
        """The steps that are finer than the coarsest in which these counts leave the home."""
        moved = self._spacings[(counts != self._counts) & (self._spacings < np.inf)]
        return self._spacings < FINER * min(moved.max(initial=0.0), 1.0)

    def _freedom(self, counts: Array) -> int:
        return self._lattice.freedom + int(np.count_nonzero(self._adjustable(counts)))

    def _limit(self, values: Array) -> Limit:
        """Equal values, or failed ones, prove nothing."""
        if not values.size or np.any((values > self._value + self._margin) & (values < np.inf)):
            return Limit.GRID
        return Limit.PLATEAU if np.isfinite(values).any() else Limit.FAILURES

    def _visit(self, model: GridModel, u: Array, known: Trial | None = None) -> Steps[bool]:
        """Search the slice through u for as long as it could beat the home. u may be `known`."""
        region, radius = self._region, model.radius / _AROUND
        self._visited.add(self._key(counts := region.counts(model.point(u))))
        is_finer, freedom = self._adjustable(counts), self._freedom(counts)
        u = model.refined(u, is_finer)
        best = (yield from self._evaluate(model.batch(u[None], 1.0), 1))[0]
        if known and known.f < best.f:
            best = known  # the model was too poor so far out
        for _ in range(_ADJUSTMENTS * freedom if best.f < math.inf else 0):
            if region.sample is not self._home:
                break
            region.move_to(best)
            model = region.fit_wide(radius)
            u, value = model.refined(0 * u, is_finer), region.center.f
            region.center_on(self._home)
            # A high penalty on what rounding leaves of a violation would hide the gain.
            gain = max(model.objective.decrease(u), model.goal.decrease(u))
            if not value - _HOPE * gain < self._value - self._margin:
                break
            trial = (yield from self._evaluate(model.batch(u[None], 1.0), 1))[0]
            best, radius = (trial, radius) if trial.f < value else (best, _SHRINK * radius)
        return region.sample is not self._home

    def _evaluate(self, points: Array, needed: int | None = None) -> Steps[list[Trial]]:
        """Until one is better, which becomes the centre."""
        region, trials = self._region, list[Trial]()
        while len(trials) < (needed or len(points)) and region.sample is self._home:
            outcome = yield Offer([points[len(trials) :]], self._value - self._margin)
            samples = outcome.samples
            trials += (new := outcome.trials(points))
            region.add(new)
            better = [k for k, each in enumerate(samples) if self._is_better(each)]
            if better:
                region.move_to(min((new[k] for k in better), key=lambda trial: trial.f))
        return trials

    def _is_better(self, sample: Sample) -> bool:
        judge, region = self._run.judge, self._region
        if sample.f == math.inf or region.counts(sample.z).tobytes() in self._settled:
            return False
        if judge and judge.shortfall(self._home.outputs) and not judge.shortfall(sample.outputs):
            return True
        return region.merit.value(sample) < self._value - self._margin
