"""The one direct-search loop, which every polling method runs.

A point that lowers the value by more than ρ(α) is accepted, and the step size α grows. If a poll
finds none, α shrinks. The loop ends when α is within `tol`, or is lost in the rounding of x. Random
sets of directions grow to fill a batch.

A success of the user's `search` skips the poll. With sufficient decrease, convergence does not
depend on what it proposes, but on a lattice its points void the proof.

The papers' proofs do not cover two things that we add:

- At a vertex with too many rays to list, every method polls a random sample of them.
- Kept formulas are linearised at each iterate (see `_steps.chart`), and the gate moves back in
  whatever their curvature leaves outside. `boundary="reject"` skips a step that crosses a
  linearised face, or that would be moved by more than a tenth of its length. Where the
  linearisation misleads, as at a kink of a formula, the status is STALLED.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._arrays import EPS, norm, row_norms
from conewalk._methods.options import require
from conewalk._protocol import USUAL_TOL, Iteration, Run, Steps, Trial
from conewalk._status import Status
from conewalk._steps.chart import Chart
from conewalk._steps.poll import Poll
from conewalk._steps.search import Search, user_search
from conewalk._steps.start import first_value


@dataclass(frozen=True)
class StepOptions:
    """The step-size rule that the papers share."""

    initial_step: float | None = 1.0  # α₀; None: a tenth of max(‖x₀‖∞, 1)
    max_step: float = np.inf
    expansion: float = 2.0  # γ
    contraction: float = 0.5  # θ
    forcing: float = 1e-4  # a success must gain ρ(α) = min(max_forcing, forcing·α²)
    max_forcing: float = np.inf
    search: Any = None  # the user's proposal function

    def __post_init__(self) -> None:
        first = self.initial_step
        require(first is None or 0 < first < np.inf, "initial_step", "positive and finite")
        require(self.max_step > 0, "max_step", "positive")
        require(1 <= self.expansion < np.inf, "expansion", "at least 1")
        require(0 < self.contraction < 1, "contraction", "between 0 and 1")
        require(0 <= self.forcing < np.inf, "forcing", "zero or positive")
        require(self.max_forcing >= 0, "max_forcing", "zero or positive")
        require(self.search is None or callable(self.search), "search", "a function")

    def first_step(self, run: Run) -> float:
        step = self.initial_step or 0.1 * max(float(np.abs(run.frame.lift(run.start)).max()), 1.0)
        return min(step, self.max_step)

    def smallest_step(self, run: Run) -> float:
        return USUAL_TOL if run.tol is None else run.tol

    def rho(self, step: float) -> float:
        return min(self.max_forcing, self.forcing * step * step)


class Walk:
    """The iterate and the step size, and one iteration of direct search on them."""

    def __init__(
        self, run: Run, options: StepOptions, poll: Poll, start: Trial, *searches: Search
    ) -> None:
        self.run, self.options, self.poll = run, options, poll
        self.current, self.step = start, options.first_step(run)
        if run.resumes and len(run.archive.earlier) > (recent := 2 * (start.z.size + 1)):
            # Go on with the longest step that the last poll may have had.
            latest = run.frame.reduce(np.array([each.x for each in run.archive.earlier[-recent:]]))
            shown = max(float(row_norms(latest - start.z).max()), options.smallest_step(run))
            self.step = min(self.step, shown)
        self.converged = False
        self._searches = (
            searches if options.search is None else (user_search(options.search), *searches)
        )

    @property
    def target(self) -> float:
        """The value that a point must beat to count as a success."""
        return self.current.f - self.options.rho(self.step)

    def is_fine(self, step: float) -> bool:
        """Whether a step is within `tol`, or lost in the rounding of the iterate."""
        resolution = EPS * np.abs(self.current.z).min()
        return bool(step <= max(self.options.smallest_step(self.run), resolution))

    def converge(self) -> Steps[Status]:
        # Every step may be lost in the rounding of a huge start.
        can_move = self.options.first_step(self.run) > EPS * np.abs(self.current.z).max()
        while not self.converged:
            yield from self.iterate()
        return self.verdict() if can_move else Status.STALLED

    def verdict(self) -> Status:
        """Once `converged`: whether its last polls could show that."""
        is_shown = Chart(self.run, self.current.z).is_faithful(self.step)
        return Status.CONVERGED if is_shown else Status.STALLED

    def iterate(self) -> Steps[bool]:
        """Search, then poll; move and expand, or stay and contract. Returns whether it moved."""
        options, target = self.options, self.target
        for search in self._searches:
            found = yield from search(self.run, self.current, self.step, target)
            if found.f < target:
                self._jump(found)
                yield Iteration(self.step)
                return True
        if self.converged:  # only a search can still find anything
            yield Iteration(self.step)
            return False
        best = yield from self.poll(self.run, self.current, self.step, target)
        if best.f < target:
            self.current = best
            self.step = min(options.expansion * self.step, options.max_step)
        else:
            self.step *= options.contraction
            self.converged = self.is_fine(self.step)
        yield Iteration(self.step)
        return best.f < target

    def _jump(self, found: Trial) -> None:
        """After a jump to another basin a tiny step would crawl, so it grows with the jump."""
        options = self.options
        step = min(norm(found.z - self.current.z), options.first_step(self.run))
        # The theory allows any growth that the decrease pays for.
        while step > self.step and options.rho(step) > self.current.f - found.f:
            step *= options.contraction
        self.current, self.step = found, max(step, self.step)
        self.converged = False


def direct_search(run: Run, options: StepOptions, poll: Poll) -> Steps[Status]:
    """Algorithm 2.1 of Gratton et al., 3.1 of Kolda et al., and 2 of Roberts and Royer."""
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    return (yield from Walk(run, options, poll, start).converge())
