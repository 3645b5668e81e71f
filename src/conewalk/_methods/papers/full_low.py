"""Full-Low evaluation (Royer, Sohab and Vicente, 2023).

Full-Eval takes BFGS steps on difference gradients. When its line search fails, `dspfd-2` takes over
as Low-Eval, until as many polls have failed as there were backtracks. The paper leaves the least
number of those open, so `min_failures` is ours. Of Low-Eval's parameters it states only ρ, and the
rest are those of `dspfd-2`.

We depart from the paper in these ways:

- The difference step is relative where a coordinate exceeds 1. Differences follow feasible
  directions, also at degenerate vertices and in thin regions, and one that fails is tried backward.
- The step is projected in the BFGS metric, since a Euclidean projection need not descend. A failed
  projection resets BFGS.
- The switch follows the paper's footnote 1, since (3.3) with its parameters would forbid all
  backtracking. The line search also gives up on moves below `tol` / 1000.
- Algorithm 4 keeps h above 1e4·ε.
- H₀ is always scaled by yᵀs / yᵀy, at the first BFGS update and at the first after each reset. The
  paper does so only if its very first line search succeeds, and otherwise keeps H₀ = I.
- Along kept formulas, BFGS learns the curvature of the Lagrangian, and not that of f alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conewalk._arrays import EPS, Array, norm
from conewalk._methods.options import require
from conewalk._methods.papers.direct_search import Walk
from conewalk._methods.papers.dspfd import DspfdOptions
from conewalk._protocol import USUAL_TOL, Iteration, Run, Steps, Trial
from conewalk._status import Status
from conewalk._steps.chart import Chart
from conewalk._steps.curved_bfgs import CurvedBfgs
from conewalk._steps.differences import DIFFERENCE_STEP, difference_gradient
from conewalk._steps.directions import random_in_cone
from conewalk._steps.quasi_newton import Bfgs, backtrack
from conewalk._steps.slopes import measure_slopes
from conewalk._steps.start import first_value

_SMALLEST_DIFFERENCE = 1e4 * EPS


@dataclass(frozen=True)
class FullEvalOptions:
    difference_step: float = DIFFERENCE_STEP  # h
    armijo: float = 1e-4  # c; the paper gives no value, and this is the usual one
    backtracking: float = 0.5  # τ
    min_curvature: float = 1e-10  # ε_c
    criticality: float | None = None  # u'_g; None leaves out Algorithm 4
    criticality_factor: float = 0.5  # ω

    def __post_init__(self) -> None:
        for name in ("difference_step", "armijo", "backtracking", "criticality_factor"):
            require(0 < getattr(self, name) < 1, name, "between 0 and 1")
        require(0 <= self.min_curvature < 1, "min_curvature", "at least 0 and below 1")
        require(self.criticality is None or self.criticality > 0, "criticality", "positive")


@dataclass(frozen=True)
class FullLowOptions(FullEvalOptions, DspfdOptions):
    forcing: float = 1e-5  # (5.2)
    max_forcing: float = 1e-5
    switch: float = 1.0  # γ: Full-Eval gives up at β < γρ(α), as in footnote 1
    min_failures: int = 3

    def __post_init__(self) -> None:
        FullEvalOptions.__post_init__(self)
        DspfdOptions.__post_init__(self)
        require(0 < self.switch < np.inf, "switch", "positive and finite")
        require(self.min_failures >= 1, "min_failures", "at least 1")


class FullEval:
    """Algorithms 2, 4 and 5: one projected BFGS iteration on a difference gradient."""

    def __init__(self, run: Run, options: FullEvalOptions) -> None:
        self.run, self.options = run, options
        self.bfgs = Bfgs(run.space.dimension, options.min_curvature)
        self.gradient = np.zeros(run.space.dimension)
        self._difference = options.difference_step
        self._curved = CurvedBfgs(run, self.bfgs) if run.formulas else None

    def iterate(
        self, center: Trial, least_beta: float, least_move: float
    ) -> Steps[tuple[Trial | None, int]]:
        """The new iterate, or None if β or the move got too small; and the backtracks made."""
        self.gradient = yield from self._gradient(center)
        if self._curved:
            direction = self._curved.direction(center.z, self.gradient)
        else:
            self.bfgs.observe(center.z, self.gradient)
            direction = self.bfgs.direction(self.run.space, center.z, self.gradient)
        least_move = max(least_move, EPS * norm(center.z), 1e-100)
        least_beta = max(least_beta, least_move / max(norm(direction), 1e-300))
        slope = self.options.armijo * float(self.gradient @ direction)
        return (
            yield from backtrack(
                self.run, center, direction, slope, self.options.backtracking, least_beta
            )
        )

    def q(self, z: Array, gradient: Array) -> float:
        """(2.2)."""
        chart = Chart(self.run, z)
        at = chart.center
        return norm(chart.space.project(at - chart.plane.restrict(gradient), at) - at)

    def _differences(self, center: Trial) -> Steps[Array]:
        if self._curved:
            step = self._difference * max(1.0, float(np.abs(center.z).max()))
            return (yield from measure_slopes(self.run, center, step)).gradient
        return (yield from difference_gradient(self.run, center, self._difference))

    def _gradient(self, center: Trial) -> Steps[Array]:
        gradient = yield from self._differences(center)
        if (share := self.options.criticality) is None:
            return gradient
        q = first = self.q(center.z, gradient)
        while self._difference > max(share * q, _SMALLEST_DIFFERENCE):
            first *= self.options.criticality_factor
            self._difference = max(min(share * first, self._difference), _SMALLEST_DIFFERENCE)
            gradient = yield from self._differences(center)
            q = self.q(center.z, gradient)
        return gradient


def full_low(run: Run, options: FullLowOptions) -> Steps[Status]:
    """Algorithm 1, with dspfd-2 as Low-Eval (Algorithm 3)."""
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    poll = options.poll(random_in_cone(options.contraction, options.expansion))
    low, full = Walk(run, options, poll, start), FullEval(run, options)
    least_move = 1e-3 * options.smallest_step(run)
    while not low.converged:
        least_beta = options.switch * options.rho(low.step)
        moved, backtracks = yield from full.iterate(low.current, least_beta, least_move)
        low.current = moved or low.current
        yield Iteration(low.step)
        failures_left = 0 if moved else max(backtracks, options.min_failures)
        while failures_left and not low.converged:
            failures_left -= not (yield from low.iterate())
    return low.verdict()


def full_eval(run: Run, options: FullEvalOptions) -> Steps[Status]:
    """Full-Eval alone. It ends when even a projected gradient step longer than `tol` fails."""
    current = yield from first_value(run)
    if current.f == np.inf:
        return Status.ALL_FAILED
    full, tol = FullEval(run, options), 1e-9 if run.tol is None else run.tol
    first_q = None
    while True:
        moved, _ = yield from full.iterate(current, 0.0, tol)
        yield Iteration(norm(moved.z - current.z) if moved else tol)
        if first_q is None:
            first_q = full.q(current.z, full.gradient)
        if moved:
            current = moved
        elif full.bfgs.is_identity:
            # Noise or a kink also ends the search, but leaves the difference gradient large.
            small = max(1e-4, tol**0.5) * max(first_q, 1.0)
            blur = EPS * abs(current.f) / options.difference_step
            is_small = full.q(current.z, full.gradient) <= small and blur <= 100 * small
            is_shown = is_small and Chart(run, current.z).is_faithful(USUAL_TOL)
            return Status.CONVERGED if is_shown else Status.STALLED
        else:
            full.bfgs.reset()
