"""The one rule for what may be claimed: every way on from the centre must show a true rise.

The region supplies the ways. Within bounds and rows they are a Λ-PSS. Where a limit or a kept
formula is near, they generate the cone that it leaves, and the search first steps onto the limits.
On a grid they lead to the neighbours. The ladders of `check` then judge them all alike.
A fit must also pass the test of `valley`, for a way down that lies between the directions.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from conewalk._arrays import EPS, Array, norm, row_norms
from conewalk._geometry.cones import tangent_cone
from conewalk._geometry.linearised import Linearised, near_faces, tangent, within
from conewalk._methods.auto import units
from conewalk._methods.auto.check import Standards, Verdict, check
from conewalk._methods.auto.ending import Ending
from conewalk._methods.auto.examination import confirm, examine
from conewalk._methods.auto.regression_phase import RegressionPhase
from conewalk._methods.auto.state import State
from conewalk._methods.auto.valley import down_the_valley
from conewalk._protocol import Finding, Steps, Trial
from conewalk._status import Limit
from conewalk._steps.models.model import Model
from conewalk._steps.models.step import Stepper
from conewalk._steps.probes import closest_spacing
from conewalk._steps.quasi_newton import extend

SLIGHT = 1e-4  # of the scale: a gain that does not count beside an edge, where some step gains
LEAST_RADIUS = 0.01  # for a new model after a check, unless the units have proved smaller
_COARSE_RISE = 10.0  # times tol and the scale: the largest rise that a check accepts
_LEVEL = 1e-14  # of the scale: a rise that it does not accept as one
_SHORTEST = 1e-9  # whatever `tol` says: curvature is lost in rounding well before this
_RESTORATIONS = 15  # Newton's steps need two or three; noise or a flat output, more
_CUSP = 1e-8  # units: a region with room elsewhere may still end in a point
_WIDER = 10.0  # the factor on the radius of a model that shows no way onto the limits
_TERMS = 64 * EPS  # of an output's terms: the closest that it can be brought to a limit
_BORNE_OUT = (
    0.6  # of the noise: the error of an estimate that is held near the mean of five repeats
)
_CREDIT = 0.25  # of what the multipliers say that room is worth, since they are estimates


class CheckPhase:
    """It leaves a `finding` when the search is over, and the size of any `jump` that it met.

    `edge_value` is where the steps along the last edge ended.
    """

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._run, self._tol = state, state.run, max(tol, _SHORTEST)
        self.finding: Finding | None = None
        self.jump = self.edge_value = np.inf

    def run(self, regression: RegressionPhase | None) -> Steps[Ending]:
        """After a `regression`, the models and the check's steps are as wide as its region."""
        state, run, before = self._state, self._run, self._state.center.record

        def steps_within(width: float) -> Stepper:
            kind = (regression.size, regression.nugget()) if regression else (0, 0.0)
            return state.steps(width * state.radius, *kind)

        if (yield from units.refine(state)) or not (yield from confirm(state)):
            return Ending.MISLED
        if not (yield from _restore(state, steps_within)):
            self.finding = given_up(state)
            return Ending.RESOLVED
        if not (state.center.record is before or state.is_blurred or (yield from examine(state))):
            return Ending.MISLED
        model = None
        if run.has_limits or run.formulas:
            (steps := steps_within(1.0)).best()  # which prices the limits here
            model = steps.model
            if state.is_held and state.precision.noise:
                state.move(state.center, model.value)
        return (yield from self._judge(model, is_wide=bool(regression)))

    def _judge(self, model: Model | None, is_wide: bool) -> Steps[Ending]:
        state, was = self._state, self._state.precision
        slight = max(SLIGHT * state.rough_scale(), state.negligible())
        is_at_edge = state.estimate >= self.edge_value - max(slight, was.margin(state.estimate))
        standards = self._standards(is_wide, slight if is_at_edge else state.negligible())
        polled: list[Trial] = []
        best, limit, self.jump = yield from self._poll(model, standards, polled)
        if not limit:
            yield from self._follow(state.goal.see(best), standards, is_wide)
            return Ending.IMPROVED
        # A value far below all around it may be wild, or noise may have set in. So may an output
        # whose limit seemed far away, and is broken right beside the centre.
        is_broken = not (
            state.is_held or all(self._run.archive.meets_limits(t.record) for t in polled)
        )
        if (limit is Limit.JUMP or is_broken) and not was.noise:
            yield from examine(state, thorough=True, is_abrupt=True)
        if not (yield from state.stands()) or (state.precision.scatter and not was.scatter):
            return Ending.MISLED
        is_edge = limit in (Limit.JUMP, Limit.FAILURES)
        is_free = not (is_edge or state.is_held or state.precision.noise)
        if is_free and (lower := (yield from down_the_valley(state, polled, standards.step))):
            yield from self._follow(lower, standards, is_wide)
            return Ending.IMPROVED
        if not was.noise and self._run.archive.meets_limits(best.record):
            state.move_to_best([state.goal.see(best)])
        if is_edge and state.has_model and not is_at_edge:
            return Ending.EDGE
        if is_at_edge and not is_edge:
            self.edge_value = np.inf  # there is none here, so every gain counts again
            return (yield from self._judge(model, is_wide))
        gain = standards.negligible if state.is_held else state.negligible()
        self.finding = finding(state, limit, standards.step, self.jump, gain)
        return Ending.RESOLVED

    def _standards(self, is_wide: bool, negligible: float) -> Standards:
        state, run, z, tol = self._state, self._run, self._state.center.z, self._tol
        step = max(tol, closest_spacing(run, z), state.precision.tread)
        if is_wide:
            step = max(step, state.radius)
        elif state.has_coarse_values():
            step = max(step, state.difference_step(state.center.f))
        # A long step reaches so many faces that their cones have directions without number.
        slack = np.sort(run.space.slack(z))[z.size : z.size + 1]
        near, scale = max(tol, slack.min(initial=2 * step) / 2), state.rough_scale()
        negligible = max(negligible, state.leeway())
        return Standards(step, near, negligible, _LEVEL * scale, _COARSE_RISE * tol * scale)

    def _poll(
        self, model: Model | None, standards: Standards, polled: list[Trial]
    ) -> Steps[Verdict]:
        """It notes each success in `polled`, if outputs have limits or are residuals."""
        state, run, credited = self._state, self._run, _credit(self._state)
        directions = _along_constraints(model, standards.near) if model else None
        center = state.center._replace(f=state.estimate)

        def view(trial: Trial) -> float:
            polled.append(trial)
            return credited(trial)

        steps = check(run, center, state.precision, standards, directions)
        return (yield from state.goal.around(steps, view if state.goal.count or run.loss else None))

    def _follow(self, better: Trial, standards: Standards, is_wide: bool) -> Steps[None]:
        """Go on from a point that the poll found, at the scale at which it found it."""
        state, run, z = self._state, self._run, self._state.center.z
        if not (state.precision.noise or state.is_held):
            better = yield from state.goal.around(extend(run, z, better))
        gain, length = state.estimate - better.f, norm(better.z - z)
        state.add([better])
        state.move(better)
        is_narrow = 0 < 2 * length < standards.step and gain > standards.coarse
        least = state.radius if is_wide else 0.0 if is_narrow else LEAST_RADIUS
        state.radius = max(length, least)


def unchecked(state: State) -> Finding:
    """The search has no more to try, but has not shown a minimum."""
    is_met = state.run.archive.meets_limits(state.center.record)
    return finding(state, None, 0.0, np.inf, state.negligible()) if is_met else given_up(state)


def given_up(state: State) -> Finding:
    """The limits cannot be met from here, or no value here stands."""
    return Finding(state.center.record, np.inf, Limit.STEP, is_held=True)


def finding(state: State, limit: Limit | None, step: float, jump: float, gain: float) -> Finding:
    """In terms of the value, which is all that the merit is within the limits."""
    precision, noise, center = state.precision, state.own.noise, state.center
    error = (precision.spacing if limit is Limit.PRECISION else precision.error)(center.f)
    if limit is Limit.ROUGHNESS and not precision.roughness and jump < np.inf:
        error = jump
    value = center.record.f + (state.estimate - center.f) * (noise > 0)
    if state.is_held:
        gain = max(gain, precision.margin(value))
    is_centred = bool(state.errors.noise[state.goal.limits.is_equality].any())
    found = Finding(
        center.record, value, limit, step, error, noise, gain, state.is_held, is_centred
    )
    walls = tuple(np.flatnonzero(state.goal.is_wall).tolist())
    return found._replace(fun_error=_BORNE_OUT * noise, walls=walls)


def _restore(state: State, steps_within: Callable[[float], Stepper]) -> Steps[bool]:
    """Step until the centre really meets the limits. Returns whether it does.

    `steps_within` gives a model on a multiple of the radius. After a miss it aims further inside.
    Where that gets no further than the tolerance, there is no room, and the judge is told so.
    """
    goal, judge, errors = state.goal, state.run.judge, state.errors
    if not (judge and goal.count):
        return True
    margins, limits, width = goal.margins, goal.limits, 1.0
    for _ in range(_RESTORATIONS):
        if not (before := judge.shortfall(state.center.outputs)):
            return True
        model = steps_within(width).model
        if (u := model.problem_with(margins).restore(model.faces)) is None:
            if model.radius >= 1:
                break
            width *= _WIDER  # where an output is nearly flat, a tiny miss is a long way
            continue
        if (trial := (yield from state.evaluate(model.points(u[None])))[0]).f == np.inf:
            break
        if judge.shortfall(trial.outputs) < before:
            state.move(trial)
        missed = np.maximum(limits.excess(trial.outputs) - judge.allowance, 0.0)
        margins = np.where((missed > 0) & ~limits.is_equality, 2 * (margins + missed), margins)

    excess = limits.excess(outputs := state.center.outputs)
    rounding = _TERMS * (np.abs(limits.levels) + goal.scales * (1 + norm(state.center.z)))
    # Where points have met a limit with room to spare, a miss by more than rounding is a miss.
    tolerance = np.minimum(judge.tolerance, np.where(judge.has_room, _CUSP * goal.scales, np.inf))
    is_close = np.all(limits.violations(excess) <= np.maximum(tolerance, rounding))
    if is_close and judge.shortfall(outputs):
        is_missed = limits.violations(excess) > judge.tolerance
        # Under noise, a point may be inside a limit that has room and still lack the margin.
        is_tight = (
            ~limits.is_equality
            & (excess > judge.allowance)
            & ~(judge.has_room & (errors.caution > 0))
        )
        yield from errors.allow_no_room(2 * rounding * is_missed, is_tight)
    return not judge.shortfall(outputs)


def _along_constraints(model: Model, near: float) -> Array | None:
    """The generators of the cone that all within this distance leave; None if none is curved."""
    run, z = model.run, model.center.z
    rows = model.problem.linearise(0 * z)[0]
    jacobian, caution = model.design.plain_normals(rows.jacobian), np.zeros(rows.excess.size)
    caution[: model.sides.size] = 2 * (model.goal.caution / model.scales)[model.sides]
    is_near = rows.is_equality | (rows.excess + caution >= -near * row_norms(jacobian))
    if not is_near.any():
        return None
    rows = Linearised(0 * rows.excess[is_near], jacobian[is_near], rows.is_equality[is_near])
    room = within(plane := tangent(rows), rows, near_faces(run.space, z, near), plane.offset)
    if not room.dimension:
        return np.zeros((0, z.size))
    run.report.npoll += 1
    return plane.expand(tangent_cone(room.G).generators)


def _credit(state: State) -> Callable[[Trial], float]:
    """The merit, less some of what the room gained on an active inequality is worth.

    An objective that only that limit holds back is level along it, whether or not x is a minimum.
    """
    goal, limits = state.goal, state.goal.limits
    worth = np.maximum(goal.multipliers, 0.0) * ~limits.is_equality * _CREDIT
    start = limits.excess(state.center.outputs) - goal.caution

    def view(trial: Trial) -> float:
        return goal.value(trial) - float(
            worth.dot(np.maximum(start - limits.excess(trial.outputs), 0))
        )

    return view if worth.any() else goal.value
