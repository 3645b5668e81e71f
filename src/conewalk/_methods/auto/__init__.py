"""The default method: a local search, and restarts in other basins."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._arrays import norm, row_norms
from conewalk._methods.auto.choice import MODEL_LIMIT, SMALL, LocalSearch
from conewalk._methods.auto.region import open_with
from conewalk._methods.auto.units import units_at_minimum, units_for_tiny_starts
from conewalk._methods.options import require
from conewalk._protocol import Rescale, Run, Steps, Trial, evaluate
from conewalk._status import Status
from conewalk._steps.start import first_value
from conewalk.geometry._sampling import Sampler

_QUICK_RESTARTS = 4
_ALLOWANCE = 15  # times n + 1: what quick restarts may spend without finding anything
_DRAWS = 3  # a restart begins at the one of this many random points that is furthest from the rest
_SAME_MINIMUM = 0.02  # in scaled variables
_GLANCES = 3
_PACE = 0.3  # the share of its gap to the best minimum that a restart must close at each glance


@dataclass(frozen=True)
class AutoOptions:
    initial_step: float = 1.5  # in units of each variable's typical size
    noise: float | None = None  # a standard deviation; None: find out
    restarts: Any = None  # how many; True: until the budget ends; None: while they pay

    def __post_init__(self) -> None:
        require(1e-15 <= self.initial_step <= 1e15, "initial_step", "from 1e-15 to 1e15")
        require(self.noise is None or 0 <= self.noise < np.inf, "noise", "zero or positive")
        count = self.restarts
        valid = count is None or (isinstance(count, numbers.Integral) and int(count) >= 0)
        require(valid, "restarts", "None, True, or a whole number that is not negative")


def auto(run: Run, options: AutoOptions) -> Steps[Status]:
    if run.space.dimension <= MODEL_LIMIT:
        yield from open_with(run, run.start, options.initial_step)
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    if (units := (yield from units_for_tiny_starts(run, start))) is not None:
        yield Rescale(units, start.z)
    basins = _Basins(run, options, start)
    yield from basins.settle(basins.search_from(start))
    if (units := units_at_minimum(run, basins.minima[0].z)) is not None:
        yield Rescale(units, basins.minima[0].z)
    if options.restarts is None:
        while run.space.dimension <= SMALL and (yield from basins.look_around()):
            pass
    else:
        left = math.inf if options.restarts is True else options.restarts
        while left > 0:
            left, before = left - 1, run.report.nfev
            yield from basins.restart()
            if run.report.nfev == before:  # the region is so small that no point is new
                break
    return Status.CONVERGED


class _Basins:
    """The distinct minima found so far, best first."""

    def __init__(self, run: Run, options: AutoOptions, start: Trial) -> None:
        self.run, self.options, self.start = run, options, start
        self.minima: list[Trial] = []
        self._visited = [start.z]
        self._noise = 0.0
        self._draws = np.zeros((0, start.z.size))

    def search_from(self, start: Trial, share: float = 1.0) -> LocalSearch:
        radius = share * self.options.initial_step
        return LocalSearch(self.run, start, radius, self.options.noise, self._estimate)

    def settle(self, search: LocalSearch) -> Steps[None]:
        found = yield from search.converge()
        self._visited.append(found.z)
        ranked = sorted([*self.minima, found], key=lambda minimum: minimum.f)
        self.minima = [m for k, m in enumerate(ranked) if not _is_among(m, ranked[:k])]
        self.run.report.minima = self.minima
        if self.minima[0] is found:
            self.run.report.step_size = search.final_step

    def look_around(self) -> Steps[bool]:
        """A few quick restarts, on a small allowance. Returns whether one paid."""
        last = self.run.report.nfev + _ALLOWANCE * (self.start.z.size + 1)
        for _ in range(_QUICK_RESTARTS):
            if self.run.report.nfev < last and (yield from self.restart(last)):
                return True
        return False

    def restart(self, last: float = math.inf) -> Steps[bool]:
        """Search from a point far from all before. Returns whether it found a better minimum.

        With a `last` evaluation, it goes on beyond that only if it is ahead of the best by then.
        """
        thorough = last == math.inf
        run, best = self.run, self.minima[0]
        if not len(self._draws):
            sampler = Sampler(run.frame, run.start, 3.0 if thorough else 1.0)
            self._draws = sampler.draw(6 * _DRAWS, run.rng)
        draws, self._draws = self._draws[:_DRAWS], self._draws[_DRAWS:]
        remoteness = np.min([row_norms(draws - z) for z in self._visited], axis=0)
        start = yield from evaluate(draws[remoteness.argmax()])
        self._visited.append(start.z)
        if start.f == np.inf:
            return False
        # Wide first steps skip shallow basins, and narrow ones find them.
        share = 30 ** -run.rng.uniform() if thorough else 1.0
        search, depth = self.search_from(start, share), self.start.f - best.f
        margin, before = 1e-6 * depth + 3 * self._noise, start.f
        for _ in range(_GLANCES):
            rough = yield from search.glance(noisy=self._noise > 0)
            if ahead := rough.f < best.f - margin:
                break
            if _is_among(rough, self.minima):
                return False
            if before - rough.f <= _PACE * abs(rough.f - best.f) or run.report.nfev >= last:
                break
            before = rough.f
        if not (ahead or thorough):
            return False
        yield from self.settle(search)
        return self.minima[0].f < best.f - margin

    def _estimate(self, estimate: Trial, noise: float) -> None:
        if not self.minima or estimate.f < self.minima[0].f:
            self._noise = self.run.report.noise = noise
        self.run.report.estimate = min([*self.minima[:1], estimate], key=lambda trial: trial.f)


def _is_among(point: Trial, minima: list[Trial]) -> bool:
    return any(norm(point.z - m.z) < _SAME_MINIMUM * max(1.0, norm(m.z)) for m in minima)
