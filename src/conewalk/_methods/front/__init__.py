"""The search for a front: every evaluation should add as much hypervolume as it can.

Two kinds of point take turns. The wide view's are those with the largest expected gain anywhere, so
they find the front at first, and later its separate parts. A *landing* takes the largest gap in the
front, or one of its ends, and solves that one trade-off on the local search's models, so it lands
on the front and on any limit. Each kind gets turns by what it has lately gained.

| What | In |
|---|---|
| the front so far, and its gaps | `frontier` |
| the wide view's points | `prospect` |
| landings | `landing` |
| wild values and noise | `doubts` |
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._geometry.frame import Frame
from conewalk._methods.auto.basins import fit_for_grid
from conewalk._methods.auto.guess import first_guess
from conewalk._methods.auto.opening import spread_out
from conewalk._methods.auto.trouble import SPREAD
from conewalk._methods.front.doubts import challenge, measure_noise, repeated
from conewalk._methods.front.frontier import Frontier, Plan
from conewalk._methods.front.landing import Landings
from conewalk._methods.front.prospect import Prospect
from conewalk._methods.options import require
from conewalk._protocol import Iteration, Offer, Race, Run, Steps, enter
from conewalk._status import Status
from conewalk._steps.wide.room import Room
from conewalk._steps.wide.view import MOST_HEEDED, WideView

# Counts of evaluations are times n + 1.
_DESIGN = 1.5  # spread out at first
_FIRST_LANDING = 2  # with fewer, a local model has too few points to see any curvature
_MEMORY = 0.9  # the weight that an earlier gain keeps, with each result
_LEAST_SHARE = 0.05  # of the turns, for either kind, since its time may come again
_IN_VAIN = 50  # turns in a row with no new point, after which the region has no more


@dataclass(frozen=True)
class FrontOptions:
    noise: Any = None  # a standard deviation, or one for each objective; None: find out

    def __post_init__(self) -> None:
        try:
            sizes = np.array(0.0 if self.noise is None else self.noise, dtype=float)
        except (TypeError, ValueError):
            sizes = np.array(math.nan)
        is_valid = sizes.ndim < 2 and sizes.size > 0 and np.all((sizes >= 0) & (sizes < math.inf))
        require(bool(is_valid), "noise", "zero or positive, or a list of such for the objectives")

    def noise_of(self, count: int) -> Array | None:
        """That stated, for so many objectives."""
        if self.noise is not None and np.size(self.noise) not in (1, count):
            entries = f"{np.size(self.noise)} entries"
            raise ValueError(
                f"options: noise has {entries}, but there are {count} objectives. Give one number, "
                "or one for each."
            )
        return None if self.noise is None else np.array(self.noise, dtype=float) * np.ones(count)


def trade_off(run: Run, options: FrontOptions) -> Steps[Status]:
    region = run.frame.region
    units, run.report.roams = fit_for_grid(run, first_guess(region, run.x0), run.x0), True
    # A range that is bounded is meant to be searched, however small the start is beside it.
    sizes = np.where(region.free & np.isfinite(region.widths), region.widths, SPREAD * units)
    yield from enter(run, Frame(region, units, run.x0))
    view = WideView(run, Room(run, run.x0, sizes))
    yield from enter(run, view.room.frame)
    size, known = run.space.dimension + 1, len(run.archive.records)
    every = run.lattice.listed(run.x0, run.budget + known) if run.lattice else None
    is_noisy = bool(repeated(view)) if options.noise is None else np.any(options.noise)
    if every is not None and not is_noisy:
        yield Offer([run.start[None], run.frame.reduce(run.rng.permutation(every))])
        return Status.CONVERGED
    if not (yield from spread_out(view, _DESIGN * size - known)):
        return Status.ALL_FAILED
    frontier = Frontier(view)
    if (noise := options.noise_of(frontier.count)) is None:
        noise = yield from measure_noise(frontier)
    return (yield from _Turns(frontier, noise).go())


class _Turns:
    def __init__(self, frontier: Frontier, noise: Array) -> None:
        self._frontier, self._run, self._is_noisy = frontier, frontier.run, bool(noise.any())
        self._prospect, self._landings = Prospect(frontier, noise), Landings(frontier)
        self._gains, self._counts = np.zeros(2), np.zeros(2)  # the wide view's, and the landings'
        self._challenged: set[int] = set()
        self._read = 0  # of the archive's arrivals
        if self._is_noisy:
            self._run.report.estimates = self._prospect.estimates

    def go(self) -> Steps[Status]:
        run, in_vain = self._run, 0
        yield from self._take_results()
        while in_vain < _IN_VAIN:
            before = run.report.nfev
            yield Race(self._entries(), anew=self._is_noisy)
            yield from self._take_results()
            yield Iteration(self._frontier.view.step)
            in_vain = (in_vain + 1) * (run.report.nfev == before)
        return Status.STALLED

    def _entries(self) -> Iterator[tuple[Array, Plan]]:
        run, view = self._run, self._frontier.view
        while True:
            tags = [tag for tags in run.archive.tags.values() for tag in tags][-MOST_HEEDED:]
            out = [tag for tag in tags if isinstance(tag, Plan)]
            view.out = np.vstack((view.running(), *(plan.x for plan in out)))
            plan = self._landings.plan(out) if self._is_time_to_land() else None
            if not (plan := plan or self._prospect.plan(out)):
                return
            yield run.frame.reduce(plan.x), plan

    def _is_time_to_land(self) -> bool:
        run = self._run
        if self._is_noisy or len(run.archive.records) < _FIRST_LANDING * (run.space.dimension + 1):
            return False
        # Squared, so that the kind which gains twice as much gets four turns in five.
        wide, landing = (self._gains / np.maximum(self._counts, 1e-300)) ** 2
        share = landing / (wide + landing) if self._counts.all() and wide + landing else 0.5
        return bool(run.rng.random() < np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))

    def _take_results(self) -> Steps[None]:
        frontier, archive = self._frontier, self._run.archive
        gains = frontier.update()
        if not self._is_noisy and (yield from challenge(frontier, self._challenged)):
            gains = frontier.update()
        arrivals, self._read = archive.arrivals[self._read :], len(archive.arrivals)
        for id, plan in arrivals:
            if isinstance(plan, Plan):
                gain, is_landing = gains.get(id, 0.0), plan.aim is not None
                self._gains *= _MEMORY
                self._counts *= _MEMORY
                self._gains[int(is_landing)] += gain
                self._counts[int(is_landing)] += 1
                if plan.aim:
                    self._landings.learn(plan.aim, id, gain)
