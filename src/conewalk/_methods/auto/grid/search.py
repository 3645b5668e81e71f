"""One local search on a grid: all variables together, then a slice, then its neighbours."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, norm
from conewalk._geometry.frame import Frame
from conewalk._methods.auto.basins import Search
from conewalk._methods.auto.choice import Ending, Step
from conewalk._methods.auto.curved.errors import Errors
from conewalk._methods.auto.curved.incumbent import CurvedIncumbent
from conewalk._methods.auto.curved.model import CurvedModel
from conewalk._methods.auto.curved.region import CurvedRegion
from conewalk._methods.auto.curved.search import CurvedSearch
from conewalk._methods.auto.grid.explore import Explorer
from conewalk._methods.auto.grid.model import FINER
from conewalk._methods.auto.grid.region import GridRegion
from conewalk._methods.auto.model_phase import ModelPhase
from conewalk._methods.auto.search import LEAST_RADIUS
from conewalk._methods.auto.values import Precision, Probe
from conewalk._protocol import Finding, Point, Sample, Steps, Trial, enter
from conewalk._status import Limit

_LOOK_AROUND = 0.1  # of the spacing: the resolution at which other counts are first looked at
_AT_REST = 0.3  # of the spacing: with no continuous variable, a smaller resolution is pointless
_AFTER_MOVE = 0.5  # of a discrete move: the best setting of the others has shifted about as far
_DOMINATING = 2.0  # times the penalty at which a point that misses the limits would tie


class _Slice(NamedTuple):
    """The end of a search with the discrete variables fixed."""

    finding: Finding
    outputs: Array


class GridIncumbent(CurvedIncumbent):
    region_kind = GridRegion
    region: GridRegion


class GridSearch(CurvedSearch):
    """`in_slice` gives a search without the grid, from the origin of the run's frame."""

    here: GridIncumbent

    def __init__(
        self,
        probe: Probe,
        here: GridIncumbent,
        errors: Errors,
        radius: float,
        tol: float,
        is_first: bool,
        in_slice: Callable[[Trial, float, Precision], Search],
    ) -> None:
        super().__init__(probe, here, errors, radius, tol, is_first)
        assert self._run.lattice
        self._lattice, self._in_slice = self._run.lattice, in_slice
        self._slices: dict[bytes, _Slice] = {}
        self._looked_around: set[bytes] = set()
        self._better: Sample | None = None  # what the last check found
        self._moved = 0.0  # how far it lies from the centre of that check
        self._is_rough = False

    def _survey(self) -> Steps[Ending]:
        """After a discrete move the units stand, and the steps go on at its scale."""
        if not self._moved:
            return (yield from super()._survey())
        self._moved, radius = 0.0, max(self._spacing(), _AFTER_MOVE * min(self._moved, 1.0))
        if self._phase and not isinstance(self._phase, ModelPhase):
            self._phase = self._regression(max(self._phase.radius, radius))
            return Ending.BLURRED
        self._phase = ModelPhase(self.here.region, radius, radius, self.here.curvature)
        self._curvature = np.inf
        return Ending.RESOLVED

    def _model_steps(self, phase: ModelPhase, finest: float, last: int) -> Steps[Ending]:
        """Look around before refining the finer variables, which other counts would undo."""
        region, has_continuous = self.here.region, self._lattice.freedom > 0
        while (
            coarse := (_LOOK_AROUND if has_continuous else _AT_REST) * self._spacing()
        ) >= finest:
            ending = yield from super()._model_steps(phase, coarse, last)
            if ending is not Ending.RESOLVED:
                return ending
            is_coarse = region.spacings() >= FINER * self._spacing()
            key = (region.counts(region.center.z) * is_coarse).tobytes()
            if key in self._looked_around:
                break
            self._looked_around.add(key)
            self.here.follow()
            if (yield from self._merit.around(self._explorer().follow_models(self._spacing()))):
                phase.begin_again(self._spacing())
        if not has_continuous:
            finest = max(finest, _AT_REST * region.spacings().min(initial=self._spacing()))
        return (yield from super()._model_steps(phase, finest, last))

    def _examine(self, radius: float) -> Steps[tuple[CurvedModel, bool]]:
        """With no continuous variable there are no near repeats, so noise must be stated."""
        if self._lattice.freedom:
            return (yield from super()._examine(radius))
        region = self.here.region
        region.errors[0] = self.here.precision.noise
        self.here.follow()
        return region.fit(radius, region.size), bool(self._probe.stated)

    def _has_met_kink(self, model: CurvedModel) -> bool:
        return self._lattice.freedom > 0 and super()._has_met_kink(model)

    def _follow_gradients(self) -> Steps[Ending]:
        """The search of the slice follows kinks and edges."""
        self._is_rough, self._is_kinked = self._is_kinked, False
        yield from ()
        return Ending.RESOLVED

    def _follow_edge(self) -> Steps[Ending]:
        self._is_rough = True
        yield from ()
        return Ending.RESOLVED

    def _check(self) -> Steps[Ending]:
        here, region = self.here, self.here.region
        if self._key() in self._slices and self._better:  # the steps from it led to a known slice
            self._move_to(self._better)
        if (key := self._key()) not in self._slices:
            self._slices[key] = yield from self._search_slice()
        if passed := self._passed_over():
            self._move_to(passed)
            self._slices[self._key()] = yield from self._search_slice()
        best = min(self._slices.values(), key=self._rank)
        self._stand_at(best)
        home = region.center.z
        explorer, strides = self._explorer(), np.ceil(self._tol / region.spacings())
        if (yield from self._merit.around(explorer.check(strides))):
            here.follow()
            self._better, self._moved = region.sample, max(norm(region.center.z - home), self._tol)
            return Ending.IMPROVED
        is_alone = best.finding.limit is Limit.GRID  # in its slice
        self._finding = best.finding._replace(limit=explorer.limit) if is_alone else best.finding
        return Ending.RESOLVED

    def _move_to(self, sample: Sample) -> None:
        self.here.region.center_on(sample)
        self.here.follow()

    def _passed_over(self) -> Sample | None:
        """A better point within the limits, which the steps left for one that just misses them."""
        region, judge = self.here.region, self._run.judge
        if not judge or self.here.precision.noise:
            return None
        least = min(end.finding.fun for end in self._slices.values())
        lower = (each for each in region.samples() if each.f < least)
        met = (each for each in lower if not judge.shortfall(each.outputs))
        best = min(met, key=lambda each: each.f, default=None)
        return None if not best or region.counts(best.z).tobytes() in self._slices else best

    def _search_slice(self) -> Steps[_Slice]:
        """With the discrete variables fixed at the centre's counts."""
        run, here, frame, grid = self._run, self.here, self._run.frame, self._lattice.grid
        sample, noise = here.region.sample, self._errors.precision.noise
        y = grid.put(frame.point(sample.z), here.region.counts(sample.z))
        region = self._lattice.slice(y) if self._lattice.freedom else None
        if not (region and (within := Frame(region, frame.units, y)).space.dimension):
            value = sample.f + (here.estimate - here.center.f) * (noise > 0)
            value = math.inf if run.judge and run.judge.shortfall(sample.outputs) else value
            alone = Finding(Point(y, sample.f), value, Limit.GRID, self._spacing(), noise, noise)
            return _Slice(alone, sample.outputs)
        yield from enter(run, within)
        radius = max(self._phase.radius if self._phase else 0.0, LEAST_RADIUS)
        search = self._in_slice(Trial(run.start, sample.f), radius, self._errors.precision)
        found = yield from search.converge(None if self._is_rough or noise else Step.CHECK)
        if not isinstance(search.here, CurvedIncumbent):
            self._errors.precision = here.precision = search.here.precision
        elif isinstance(search.here.region, CurvedRegion):
            sample = search.here.region.sample
        yield from enter(run, frame)
        self._is_rough = False
        return _Slice(found, sample.outputs)

    def _rank(self, end: _Slice) -> tuple[float, float]:
        return self._miss(end) * (end.finding.fun == math.inf), end.finding.fun

    def _miss(self, end: _Slice) -> float:
        return norm(self._merit.violations(end.outputs))

    def _stand_at(self, end: _Slice) -> None:
        """Raise the penalty until no other slice's end has a lower merit for missing the limits."""
        region, merit, point = self.here.region, self._merit, end.finding.point
        for other in self._slices.values():
            worse = self._miss(other) - self._miss(end)
            if (
                other.finding.fun == math.inf
                and 0 < worse < math.inf
                and other.finding.point.f < point.f
            ):
                tie = (point.f - other.finding.point.f) / worse
                merit.penalty = max(merit.penalty, _DOMINATING * tie)
        region.center_on(Sample(self._run.frame.reduce(point.x), point.f, end.outputs))
        region.take(region.sample)
        luck = end.finding.fun - point.f if end.finding.fun < math.inf else 0.0
        self.here.follow(region.center.f + luck)

    def _explorer(self) -> Explorer:
        here = self.here
        noise = here.precision.margin(here.estimate) if here.precision.noise else 0.0
        return Explorer(here.region, self._slices, here.estimate, noise)

    def _key(self) -> bytes:
        return self.here.region.counts(self.here.region.center.z).tobytes()

    def _spacing(self) -> float:
        """Of the grid at the centre, in units; the median, where the variables differ."""
        spacings = np.sort(self.here.region.spacings())
        spacings = spacings[np.isfinite(spacings)]
        return max(float(spacings[spacings.size // 2]) if spacings.size else 1.0, self._tol)
