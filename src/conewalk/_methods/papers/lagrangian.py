"""The augmented Lagrangian loop that lets the papers' methods take limits on outputs.

The inner method minimises Φ = f + λ·c + ‖c‖² / 2μ again and again, within the bounds, the rows and
any kept formulas. This is the loop of Conn, Gould, Sartenaer and Toint, in the form that Kolda,
Lewis and Torczon gave it for direct search (report SAND2006-5315): a subproblem ends when the step
size falls to δ. Theorem 4.3 of their stationarity paper justifies that test, and §9 of Gratton et
al. proposes the loop for random polls. It starts at λ = 0 and μ = 1. With a = min(μ, 0.1), each
subproblem is followed by:

    if ‖c‖ ≤ η:  λ ← λ + c/μ,  ω ← ω a,  η ← η a^0.9
    otherwise:   μ ← μ/10,     ω ← a,    η ← a^0.1
    always:      δ = α₀ ω / max(1, (1 + ‖λ‖ + 1/μ) / 100)

The formulas were not checked against the papers that state them. Of the report, and of Lewis and
Torczon's earlier form for bounds, only the abstracts could be opened, and of Conn, Gould, Sartenaer
and Toint's paper nothing. These comparisons were made instead:

- That the step size ends a subproblem agrees with the two abstracts, and with the remarks on
  Theorem 4.3.
- a, the factor 1/10, the exponents, and the first ω and η agree with the source of LANCELOT B (the
  Fortran module in GALAHAD, by Conn, Gould and Toint). LANCELOT has a factor of its own on the
  first ω and η.
- Φ, max(c, −μλ) for an inequality, and the two updates agree with an unrelated program that cites
  the report. That is second-hand.
- For δ, the same program divides by 1 + ‖λ‖ + 1/μ. Our 100 is unchecked. As a constant factor, it
  leaves the rate at which δ falls unchanged.

The rest is ours, and no proof covers it:

- f and each output are divided by their slopes over α₀/10, so that their units do not matter. The
  slopes are measured again when a subproblem ends further than that from where they last were. The
  `fun` that a user's `search` is shown is this scaled Φ.
- λ is also updated, and μ kept, if ‖c‖ has fallen to a quarter since the last update of λ. A poll
  needs many more points for each tenfold stiffer Φ.
- A subproblem starts at the last iterate or the best feasible point, whichever has the lower Φ,
  with a step as long as the distance to the limits. One that runs away from the limits is dropped,
  and μ shrinks.
- Iterates come from outside the limits. So after each subproblem, and about every 30(n + 1) points,
  Newton's steps on differences look for a point nearby that meets them.
- CONVERGED needs α₀ω ≤ `tol`, the best feasible point to be at the last iterate, and differences
  there to show no way down. At a kink they may show one, and the status is STALLED. The loop gives
  up when μ falls below 1e-7. If nothing was feasible, the answer is the least violating point.

An output that only passes or fails gives Φ no slope to follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from conewalk._arrays import EPS, norm, row_norms, unit_rows
from conewalk._geometry.linear import project_on_cone
from conewalk._geometry.linearised import near_faces
from conewalk._methods.papers.direct_search import StepOptions
from conewalk._methods.papers.merit import Merit
from conewalk._methods.papers.relay import Inbox, Record, Subproblem, revalue
from conewalk._problem.judge import Judge
from conewalk._protocol import USUAL_TOL, Allow, Offer, Race, Run, Steps, Trial, intercept
from conewalk._status import Status
from conewalk._steps.chart import Chart
from conewalk._steps.restoration import is_met, restore
from conewalk._steps.slopes import measure_slopes
from conewalk._steps.start import first_value

Solver: TypeAlias = Callable[[Run, Any], Steps[Status]]

_FIRST_PENALTY = 1.0  # μ₀: mild, since a poll crawls in the valley that a stiff penalty makes
_STIFFEN = 0.1  # τ
_LEAST_PENALTY = 1e-7  # with a smaller μ, the objective is lost beside any violation that matters
_SLOWEST = 0.1  # α = min(μ, this) is the rate at which the tolerances fall
_ALPHA_ETA, _BETA_ETA = 0.1, 0.9  # the usual exponents; α_ω and β_ω are 1
_THETA_TOL = 100.0  # the curvature of Φ beyond which a subproblem needs a step smaller than ω
_SUBPROBLEMS = 60  # a run that converges takes 7 to 20

_STENCIL = 0.1  # lengths over which scales are measured: wide enough to see through noise
_PROGRESS = 0.25  # of the last residual: while updates of λ achieve this, a stiffer Φ only costs
_WARM = 4.0  # a subproblem starts at this times δ or more, so that it polls at several step sizes
_LINE_SEARCH = 1e-3  # of δ: the shortest move of full-eval, as in full-low
_RUNAWAY = 100.0  # times the residual at its start, or a length: a subproblem has no minimum
_RESTORE_EVERY = 30  # times n + 1 points; a restoration takes about a tenth of that
_NEAR = 100.0  # times `tol`: a limit this close is active, and a gain this small is none


def with_limits(solver: Solver, later: Solver | None = None) -> Solver:
    """The method, in the loop if outputs have limits. `later` solves all subproblems but one."""

    def steps(run: Run, options: Any) -> Steps[Status]:
        if not (run.judge and run.has_limits):
            return (yield from solver(run, options))
        record = Record(run, run.judge)
        if (yield from intercept(first_value(run), record.serve)).f == np.inf:
            return Status.ALL_FAILED
        loop = Lagrangian(run, run.judge, options, record)
        return (yield from intercept(loop.solve(solver, later or solver), record.serve))

    return steps


class Lagrangian:
    """The outer loop. ω, η and residuals are in lengths, where a length is the first step."""

    def __init__(self, run: Run, judge: Judge, options: Any, record: Record) -> None:
        self.run, self.judge, self.options, self.record = run, judge, options, record
        self.length, self.tol = 1.0, USUAL_TOL if run.tol is None else run.tol
        if isinstance(options, StepOptions):
            self.length, self.tol = options.first_step(run), options.smallest_step(run)
        self.merit = Merit(judge.limits, self.length, _FIRST_PENALTY)
        self.point = self._scaled_at = record.best
        self._restored_at = 0

    def solve(self, solver: Solver, later: Solver) -> Steps[Status]:
        merit, step = self.merit, self.length
        yield from self._rescale()
        omega, eta = self._first_tolerances()
        before = 0.0  # the residual at the last update of λ
        for _ in range(_SUBPROBLEMS):
            # Minimise Φ until the step size is at most δ = ω / θ(λ, μ).
            last = self._resolution() / self.length  # ω* and η*
            delta = self.length * max(omega, last) / self._theta()
            is_bounded = yield from self._minimize(solver, max(step, _WARM * delta), delta)
            solver, residual = later, norm(merit.residuals(self.point))
            restored = yield from self._restore()
            is_solved = is_bounded and omega <= last and residual <= _NEAR * last
            if is_solved and self._is_the_answer(restored):
                merit.update_multipliers(self.point)
                is_minimum = yield from self._is_stationary(self.record.best)
                return Status.CONVERGED if is_minimum else Status.STALLED

            if is_bounded and residual <= max(eta, last, _PROGRESS * before) and not is_solved:
                # λ ← λ + c / μ, ω ← ω α^β_ω, η ← η α^β_η
                merit.update_multipliers(self.point)
                alpha = min(merit.penalty, _SLOWEST)
                omega, eta, before = omega * alpha, eta * alpha**_BETA_ETA, residual
            else:
                # μ ← τ μ, ω ← α^α_ω, η ← α^α_η
                merit.penalty *= _STIFFEN
                omega, eta = self._first_tolerances()
                if merit.penalty < _LEAST_PENALTY:
                    break

            # The new minimum is about as far away as the limits are.
            step = self.length * residual
            self.point = min(self.point, self.record.best, key=merit)
            # Slopes from elsewhere may be far too small, which stiffens Φ until every poll crawls.
            if norm(self.point.z - self._scaled_at.z) > _STENCIL * self.length:
                yield from self._rescale()
        yield from self._allow_for_no_room()
        return Status.STALLED

    def _first_tolerances(self) -> tuple[float, float]:
        alpha = min(self.merit.penalty, _SLOWEST)
        return alpha, alpha**_ALPHA_ETA

    def _theta(self) -> float:
        """θ(λ, μ) = max(1, (1 + ‖λ‖ + 1/μ) / θ_tol): a failed poll bounds ∇Φ by curvature · δ."""
        merit = self.merit
        return max(1.0, (1 + norm(merit.scaled_multipliers) + 1 / merit.penalty) / _THETA_TOL)

    def _resolution(self) -> float:
        """`tol`, unless rounding hides what a step of that size changes near a minimum."""
        return max(self.tol, EPS**0.5 * min(self.length, 1.0), _NEAR * EPS * norm(self.point.z))

    def _rescale(self) -> Steps[None]:
        self._scaled_at = self.point
        self.merit.rescale(
            (yield from measure_slopes(self.run, self.point, _STENCIL * self.length))
        )

    def _minimize(self, solver: Solver, step: float, delta: float) -> Steps[bool]:
        """Move `point` to the lowest Φ that the method finds. False if it ran away instead."""
        merit, start, options = self.merit, self.point, self.options
        if isinstance(options, StepOptions):
            options = replace(options, initial_step=min(step, self.length))
        else:
            delta *= _LINE_SEARCH
        inner = replace(self.run, start=start.z, tol=delta, judge=None, resumes=False)
        inner, inbox = Subproblem(**vars(inner), value=merit), Inbox(inner.archive)
        steps, lowest = solver(inner, options), merit(start)
        farthest = _RUNAWAY * max(norm(merit.residuals(start)), 1.0)
        reply: Any = None
        while True:
            try:
                message = steps.send(reply)
            except StopIteration:
                return True
            if isinstance(message, Offer):
                reply, best = yield from revalue(inner, message, merit)
            elif isinstance(message, Race):
                reply, best = (yield message), None
                self.record.catch_up()
            else:
                reply = yield message
                # The budget may end in any subproblem, and should leave a feasible answer.
                if self.record.count - self._restored_at > _RESTORE_EVERY * (start.z.size + 1):
                    yield from self._restore()
                continue
            found = [best, *(trial for trial, _ in inbox.take(self.run))]
            if (best := min(filter(None, found), key=merit, default=None)) and merit(best) < lowest:
                if norm(merit.residuals(best)) > farthest:
                    self.point = start
                    return False
                self.point, lowest = best, merit(best)

    def _restore(self) -> Steps[Trial]:
        """A point near the iterate that meets the limits, if one is found. The iterate stays."""
        distance = self.length * min(norm(self.merit.residuals(self.point)), 1.0)
        found = yield from restore(
            self.run, self.judge, self.point, max(distance, self._resolution())
        )
        self._restored_at = self.record.count
        return found

    def _is_the_answer(self, restored: Trial) -> bool:
        """Whether the driver's answer is this point, as far as the last step size can tell."""
        best, near = self.record.best, _NEAR * self._resolution()
        # Along a smooth valley, values tell points apart only to the root of their own precision.
        is_close = norm(best.z - self.point.z) <= max(near, (near * self.length) ** 0.5)
        gap = abs(best.f - restored.f) / self.merit.slope
        return is_met(self.judge, best) and is_close and gap <= near

    def _is_stationary(self, point: Trial) -> Steps[bool]:
        """Whether differences bear out the polls, which also fail at a jump or in a thin valley."""
        run, limits, near = self.run, self.judge.limits, _NEAR * self._resolution()
        gradient, jacobian = yield from measure_slopes(run, point, self._resolution())
        chart = Chart(run, point.z)
        if not chart.space.dimension:
            return True
        rows = chart.plane.restrict(jacobian)
        is_active = limits.excess(point.outputs) >= -near * row_norms(rows)
        faces = near_faces(chart.space, chart.center, near).G
        normals = np.concatenate((rows[is_active | limits.is_equality], -rows[limits.is_equality]))
        normals = unit_rows(np.concatenate((normals, faces)))
        descent = project_on_cone(normals, -chart.plane.restrict(gradient) / self.merit.slope)
        # The gain that is left is about the square of this slope.
        is_flat = norm(descent) ** 2 <= near / self.length
        return is_flat and chart.is_faithful(self._resolution())

    def _allow_for_no_room(self) -> Steps[None]:
        """Inequalities that were reached, but never entered, leave no room."""
        judge, best = self.judge, self.record.best
        excess = judge.limits.excess(best.outputs)
        is_reached = np.all(judge.limits.violations(excess) <= judge.tolerance)
        if is_reached and not is_met(judge, best):
            is_tight = (np.abs(excess) <= judge.tolerance) & ~judge.limits.is_equality
            yield Allow(np.zeros(excess.size), np.zeros(excess.size), is_tight)
