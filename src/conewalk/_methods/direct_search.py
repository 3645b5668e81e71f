"""The one direct-search loop, which every polling method runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conewalk._arrays import EPS
from conewalk._methods.options import require
from conewalk._protocol import Iteration, Run, Steps, Trial
from conewalk._status import Status
from conewalk._steps.poll import Poll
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

    def __post_init__(self) -> None:
        first = self.initial_step
        require(first is None or 0 < first < np.inf, "initial_step", "positive and finite")
        require(self.max_step > 0, "max_step", "positive")
        require(1 <= self.expansion < np.inf, "expansion", "at least 1")
        require(0 < self.contraction < 1, "contraction", "between 0 and 1")
        require(0 <= self.forcing < np.inf, "forcing", "zero or positive")
        require(self.max_forcing >= 0, "max_forcing", "zero or positive")

    def first_step(self, run: Run) -> float:
        step = self.initial_step or 0.1 * max(float(np.abs(run.frame.lift(run.start)).max()), 1.0)
        return min(step, self.max_step)

    def smallest_step(self, run: Run) -> float:
        return 1e-6 if run.tol is None else run.tol

    def rho(self, step: float) -> float:
        return min(self.max_forcing, self.forcing * step * step)


class Walk:
    """The iterate and the step size, and one iteration of direct search on them."""

    def __init__(self, run: Run, options: StepOptions, poll: Poll, start: Trial) -> None:
        self.run, self.options, self.poll = run, options, poll
        self.current, self.step = start, options.first_step(run)
        self.converged = False

    @property
    def target(self) -> float:
        """The value that a point must beat to count as a success."""
        return self.current.f - self.options.rho(self.step)

    def iterate(self) -> Steps[bool]:
        """Poll, then move and expand, or stay and contract. Returns whether it moved."""
        options, target = self.options, self.target
        best = yield from self.poll(self.run, self.current, self.step, target)
        if best.f < target:
            self.current = best
            self.step = min(options.expansion * self.step, options.max_step)
        else:
            self.step *= options.contraction
            resolution = EPS * float(np.abs(self.current.z).min())
            self.converged = self.step <= max(options.smallest_step(self.run), resolution)
        yield Iteration(self.step)
        return best.f < target


def direct_search(run: Run, options: StepOptions, poll: Poll) -> Steps[Status]:
    """Algorithm 2.1 of Gratton et al., 3.1 of Kolda et al., and 2 of Roberts and Royer."""
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    walk = Walk(run, options, poll, start)
    while not walk.converged:
        yield from walk.iterate()
    return Status.CONVERGED
