"""The one local search of `auto`, from a point to a checked minimum.

It takes turns among a few phases, which all read and move the same `State`. Each says how it has
ended, and `choose` picks the next. Plain problems, limits, fits and grids all take this path: they
differ only in the goal, in the solver that a step needs, and in the directions of the check.

The search asks what is near, and not what was declared. A limit that does not hold it back, or a
grid that is far finer than its steps, changes none of them.

- A survey of the units comes first, then at growing intervals, and after a check has failed.
- Models do the work in up to `SMALL` variables, and in fits, on grids and along nonlinear
  constraints, for as long as they pay. Otherwise they get ever fewer evaluations as the variables
  grow in number: 11(n + 1) at 100, and none at `MODEL_LIMIT`.
- A regression replaces them where the values' error spoils interpolation.
- Gradients take over when the models end or meet a kink. While a constraint holds the search back,
  they are used only at kinks. If they stall where the values are smooth, the models go on.
- Steps along an edge follow three failed steps, or a jump in the values.
- The check comes last. A poll cannot show a minimum at a kink, so a search that has met one first
  restarts its gradient steps until they gain nothing.

Beyond `MODEL_LIMIT` there is no model. Blurred values are then met with wide differences alone,
which is less accurate, and edges are named but not followed. All but the check is a heuristic that
chooses where the check happens, and has no bound on its evaluations.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from conewalk._archive import Record
from conewalk._arrays import Array, norm
from conewalk._geometry.frame import Frame
from conewalk._methods.auto import units
from conewalk._methods.auto.check_phase import LEAST_RADIUS, CheckPhase, given_up, unchecked
from conewalk._methods.auto.easing import eased
from conewalk._methods.auto.edge_phase import EdgePhase
from conewalk._methods.auto.ending import Ending
from conewalk._methods.auto.examination import examine
from conewalk._methods.auto.gradient_phase import GradientPhase, Terrain
from conewalk._methods.auto.grid_phase import GridPhase
from conewalk._methods.auto.model_phase import ModelPhase
from conewalk._methods.auto.regression_phase import RegressionPhase
from conewalk._methods.auto.state import MODEL_LIMIT, State
from conewalk._methods.auto.trail import Stage, Trail
from conewalk._methods.auto.values.precision import Precision
from conewalk._methods.auto.values.probe import Probe
from conewalk._protocol import Finding, Steps, Trial, enter

SMALL = 30  # up to this dimension models do all the work that they can
IN_RIPPLE, _OVER_RIPPLES = 0.03, 4.0  # times their spacing: radii that span none, and several
_LONG = 60  # times n + 1: a phase this long is crawling, so something else is tried
# The resolutions at which the values are examined: before noise can mislead the model; where
# gradients finish more cheaply; and, where they cannot, near enough for a check at the usual `tol`.
_EARLY, _FINE, _FINEST = 0.1, 1e-3, 1e-5
_CURVED = 0.5  # of the first radius: limits and residuals are seldom quadratic any further out
_REGRESSION_START = 4.0  # radii: noise has shrunk the radius too far by the time that it is noticed
_GRADIENT_START = 3.0  # radii: the first step along a gradient
_EDGE_START = 8.0  # radii: an edge is noticed after three failed steps, and each halves the radius
_FALSE_ALARMS = 2  # after which the models stop looking out for kinks
_FIRST_RESURVEY, _RESURVEY_GROWTH = 8, 2.5  # times n + 1; so surveys cost at most an eighth
_SETTLED = 1e-6  # of the scale: about what the offset of differences from a kink leaves open
_SCOUTING = 3  # gradient steps; or with models, as many evaluations
_IDLE_PHASES = 12  # in a row that find no new point: two rounds of them all, so it is going round
_NOISY_RADIUS = 1.0  # units: under heavy noise, shorter steps show nothing
_LOUD = 0.01  # of a survey's response: known noise this large calls for a regression at once


class Step(Enum):
    SURVEY = auto()  # of the units
    MODELS = auto()
    REGRESSION = auto()
    GRADIENTS = auto()
    EDGE = auto()
    CHECK = auto()


def choose(last: Step, ending: Ending, has_model: bool) -> Step:
    """Models while they pay, gradients at kinks and in many variables, and a check to end."""
    match last, ending:
        case Step.EDGE, Ending.RESOLVED | Ending.EDGE:
            return Step.CHECK
        case _, Ending.EDGE:
            return Step.EDGE
        case (Step.CHECK | Step.EDGE, Ending.IMPROVED) | (_, Ending.MISSCALED | Ending.MISLED):
            return Step.SURVEY
        case _, Ending.BLURRED:
            return Step.REGRESSION
        case (Step.SURVEY | Step.CHECK, _):
            return Step.MODELS if has_model else Step.GRADIENTS
        case (Step.MODELS, _) | (Step.GRADIENTS, Ending.KINKED):
            return Step.GRADIENTS
        case Step.GRADIENTS, Ending.SMOOTH | Ending.IMPROVED:
            return Step.MODELS
        case _:
            return Step.CHECK


def _models_share(n: int) -> float:
    """A model step costs ever more, so gradients take over ever sooner; at the limit, at once."""
    return min(SMALL / n * (MODEL_LIMIT - n) / (MODEL_LIMIT - SMALL), 1.0)


class Search:
    """It changes the run's frame as it learns the units. `known` records are built on."""

    def __init__(
        self, state: State, tol: float, known: Sequence[Record] = (), is_resumed: bool = False
    ) -> None:
        self.state, self._run, self._known = state, state.run, known
        self._tol, self._n = max(tol, units.SHORTEST_STEP), state.center.z.size
        self._phase: ModelPhase | RegressionPhase | None = None  # the kind of model in use
        self._checks = CheckPhase(state, self._tol)
        self._grid = GridPhase(state, self._tol, self._in_slice) if self._run.lattice else None
        self._scout: GradientPhase | None = None
        self._finding: Finding | None = None
        self._models_ended: Ending | None = None
        self._has_kinks, self._false_alarms, self._is_resumed = False, 0, is_resumed
        self._was_eased = False  # whether the penalty has been lowered for a kink
        self._jump = np.inf  # of the edge ahead; infinite for failures
        # Counts of the state's evaluations:
        self._models_began, self._survey_due = -1.0, _FIRST_RESURVEY * (self._n + 1.0)
        self._has_met_edge = False
        self.first_units: Array | None = None  # after the first survey
        self.unclaimed_idle = 0  # of a trail's idle evaluations, those after its search had ended

    def converge(self, step: Step | None = None) -> Steps[Finding]:
        """The loop."""
        take = {
            Step.SURVEY: self._survey,
            Step.MODELS: self._follow_models,
            Step.REGRESSION: self._regress,
            Step.GRADIENTS: self._follow_gradients,
            Step.EDGE: self._follow_edge,
            Step.CHECK: self._check,
        }
        step = step or (Step.MODELS if isinstance(self._phase, ModelPhase) else Step.SURVEY)
        counts: deque[int] = deque(maxlen=_IDLE_PHASES)
        while not self._finding:
            if (ending := (yield from take[step]())) is Ending.MISLED:
                self._begin_again()
            counts.append(self._run.report.nfev)
            if not self._finding and counts.count(counts[0]) == _IDLE_PHASES:
                self._finding = unchecked(self.state)
            step = choose(step, ending, self.state.has_model)
        return self._finding

    def take_up(self, trail: Trail) -> Step | None:
        """Stand where the search that left this trail stood. Returns the step to begin with."""
        state, known, self._known, self._is_resumed = self.state, self._known, (), True
        if state.has_model and (state.has_coarse_values() or state.errors.noise.any()):
            state.adopt(known, _REGRESSION_START * state.radius)
            state.near_sides, state.is_blurred = np.flatnonzero(state.errors.noise), True
            state.steps(state.radius).best()  # which prices the limits
            state.set_precision(state.own)
            self._phase = RegressionPhase(state, state.radius)
            self.unclaimed_idle = self._phase.count_as_idle(trail.idle)
            self._survey_due += state.evaluations
            return Step.REGRESSION
        if trail.stage is Stage.CHECKED and not state.has_coarse_values() and self.can_check_first:
            return Step.CHECK
        if trail.stage is Stage.DIFFERENCING and self._n > SMALL and self.can_check_first:
            return Step.GRADIENTS
        self._known, self.unclaimed_idle = known, trail.in_vain * (not self.can_check_first)
        return None

    def stand_under_noise(self, estimate: float) -> None:
        """At a centre that other steps have found, ready for a check as wide as a regression's."""
        state, known, self._known = self.state, self._known, ()
        state.radius, state.is_blurred = max(state.radius, _NOISY_RADIUS), True
        state.adopt(known, _REGRESSION_START * state.radius)
        state.move(state.center, estimate)
        self._phase = RegressionPhase(state, state.radius)

    def stand_at_edge(self, beyond: Sequence[Record]) -> None:
        """At an edge that other steps have found, and these records are beyond. Begin with it."""
        state, ids, self._has_met_edge = self.state, {each.id for each in beyond}, True
        known, self._known = [each for each in self._known if each.id not in ids], ()
        state.adopt(known, _REGRESSION_START * state.radius)
        state.nearby.failures.extend(self._run.place(each).z for each in beyond)
        stand = filter(self._run.archive.stands, beyond)
        self._jump = min((each.f for each in stand), default=np.inf) - state.center.record.f
        self._phase = ModelPhase(state)

    @property
    def has_met_wall(self) -> bool:
        """Beyond which the objective fails or jumps, or an output says only that it is broken."""
        return self._has_met_edge or bool(self.state.goal.count and self.state.goal.is_wall.any())

    @property
    def can_check_first(self) -> bool:
        """Only a model shows where the limits and the kept formulas leave room."""
        return not (
            self._run.has_limits or self._run.formulas or (self._run.lattice and self.state.grid)
        )

    def scout(self) -> Steps[Trial]:
        """A few more steps: enough to tell where this search is heading."""
        state = self.state
        needs_models = self._run.loss or not self.can_check_first or state.has_coarse_values()
        if self._scout or not (state.has_model and (self._phase or needs_models)):
            self._scout = self._scout or GradientPhase(state, Terrain.SMOOTH, state.radius)
            yield from self._scout.scout(_FINE, _SCOUTING)
            return state.center
        if not (self._phase or self._finding):
            yield from self._survey(may_regress=False)
        if isinstance(self._phase, ModelPhase):
            last = state.evaluations + _SCOUTING * (self._n + 1)
            yield from self._phase.run(_FINE, last, watch_kinks=False)
        return state.center

    def smooth_over(self, ripples: Precision) -> Steps[None]:
        """Take small basins for noise and descend their trend; then be ready to search one."""
        state, precision = self.state, self.state.own
        state.set_precision(ripples)
        state.radius = _OVER_RIPPLES * ripples.tread
        if state.has_model:
            self._phase = RegressionPhase(state, state.radius)
            yield from self._survey()
            while (yield from self._regress()) is Ending.MISSCALED:
                yield from self._survey()
        else:
            yield from self._follow_gradients()
        state.set_precision(precision)
        self._phase, self._has_kinks, state.radius = None, False, IN_RIPPLE * ripples.tread

    @property
    def _needs_models(self) -> bool:
        """Differences of one number make no use of residuals, and crawl along a curved limit."""
        return bool(self._run.loss or self.state.is_held or self.state.grid)

    def _survey(self, may_regress: bool = True) -> Steps[Ending]:
        """Learn the units around the centre, and go on in them."""
        state, phase, frame, start = self.state, self._phase, self._run.frame, self.state.center
        known, self._known, is_first = self._known, (), self.first_units is None
        resolution = state.resolution / state.radius
        share = units.opening_share(self._run) if is_first and not self._is_resumed else 1.0
        state.radius *= share
        if not units.are_shown_by(state, known):
            yield from units.learn(state, descend=not (phase and state.precision.noise))
        if not self._run.archive.stands(start.record):  # so the responses were false too
            yield from state.stands()
            state.origin = (
                state.origin._replace(f=state.center.record.f) if is_first else state.origin
            )
            return Ending.MISLED
        if is_first:
            self.first_units = self._run.frame.units
        state.leave_hint()
        if not state.has_model:
            yield from examine(state, thorough=True)
            return Ending.RESOLVED
        self._survey_due = max(self._survey_due, int(_RESURVEY_GROWTH * state.evaluations))
        if isinstance(phase, RegressionPhase):
            if self._run.judge and not (yield from examine(state)):
                return Ending.MISLED
            if self._run.frame is not frame or (self._run.judge and state.precision.noise):
                self._phase = RegressionPhase(state, state.radius)
            return Ending.BLURRED
        if phase and self._run.frame is frame:
            return Ending.RESOLVED
        state.resolution = state.radius * (resolution if phase else 1.0)
        if not phase:
            if state.goal.count:
                state.steps(state.radius).best()  # which prices the limits
                state.move_to_lowest()
            # A survey that has descended far shows that steps of that length are safe.
            travelled = norm(self._run.place(start.record).z - state.center.z)
            reach = _CURVED if state.is_held or self._run.loss else 1.0
            state.radius = max(state.radius * max(reach / share, 1.0), travelled)
        if may_regress and state.own.noise > _LOUD * state.response > 0:
            self._phase, state.is_blurred = RegressionPhase(state, state.radius), True
            return Ending.BLURRED
        self._phase = ModelPhase(state)
        return Ending.RESOLVED

    def _follow_models(self) -> Steps[Ending]:
        """Model steps, in stages. After each, the values are examined."""
        state, phase = self.state, self._phase
        assert isinstance(phase, ModelPhase)
        self._models_began = state.evaluations if self._models_began < 0 else self._models_began
        is_small = self._n <= SMALL
        allowance = _LONG * (self._n + 1) * (1.0 if self._needs_models else _models_share(self._n))
        gradients_due = self._models_began + allowance
        last, watch = min(gradients_due, self._survey_due), self._false_alarms < _FALSE_ALARMS
        finest = max(min(_FINEST, 10 * self._tol), self._tol)
        # A fit begins below the first stage, but must notice noise as early.
        is_early = state.resolution > _EARLY or (self._run.loss and not state.own.digits)
        for stage in (_EARLY, _FINE, finest)[not is_early :]:
            if stage == _FINE and state.resolution <= _FINE and self._needs_models:
                continue
            steps = self._grid.descend if self._grid and state.grid else ModelPhase.run
            ending = yield from steps(phase, max(stage, self._tol), last, watch)
            if not (yield from examine(state, thorough=not is_small)):
                return Ending.MISLED
            if phase.jump < np.inf and (yield from self._has_narrow_feature(phase.jump)):
                return Ending.MISSCALED
            if ending is Ending.EDGE:
                self._jump = phase.jump
                return ending
            if state.is_blurred:
                self._phase = RegressionPhase(state, _REGRESSION_START * state.radius)
                return Ending.BLURRED
            if ending is not Ending.RESOLVED or (stage == _FINE and not self._needs_models):
                break
        if (ending is Ending.SLOW and state.evaluations < gradients_due) or units.misfit(
            state
        ) != 1:
            return Ending.MISSCALED
        if ending is Ending.RESOLVED:
            state.note_curvature()
        self._models_ended, self._models_began = ending, -1.0
        return ending

    def _has_narrow_feature(self, jump: float) -> Steps[bool]:
        if is_narrow := (yield from units.look_closely(self.state, jump)):
            self._phase = None
        return is_narrow

    def _regress(self) -> Steps[Ending]:
        assert isinstance(self._phase, RegressionPhase)
        ending = yield from self._phase.run(self._tol, self._survey_due)
        self._jump, self._phase.jump = min(self._jump, self._phase.jump), np.inf
        if not self.state.precision.noise:
            self.state.move_to_lowest()
        return Ending.MISSCALED if ending is Ending.SLOW else ending

    def _follow_gradients(self) -> Steps[Ending]:
        """They finish a smooth descent, and follow kinks, along which no model or poll can see."""
        state, models, before = self.state, self._models_ended, self.state.center.f
        is_suspect = self._has_kinks or models is Ending.KINKED
        is_suspect |= self._needs_models and models is Ending.SLOW
        if self._grid and state.grid:  # they are taken with the discrete variables held
            self._grid.is_rough |= is_suspect
            return Ending.RESOLVED
        if self._needs_models and not is_suspect:
            return Ending.RESOLVED
        terrain = Terrain.MODELLED if models is Ending.RESOLVED else Terrain.SMOOTH
        terrain = Terrain.SUSPECT if is_suspect and state.has_model else terrain
        is_eased = bool(is_suspect and state.goal.count and not self._was_eased)
        self._was_eased |= is_eased
        gradients = GradientPhase(
            state, terrain, state.radius * (_GRADIENT_START if self._phase else 1)
        )
        descent = gradients.descend(self._tol, _LONG * (self._n + 1) if state.has_model else np.inf)
        if not (ending := (yield from eased(state, descent) if is_eased else descent)):
            return Ending.KINKED
        if ending is Ending.SLOW and not self._needs_models:
            radius, state.radius = state.radius, LEAST_RADIUS
            if (yield from self._has_narrow_feature(np.inf)):
                return Ending.MISSCALED
            state.radius = radius
            if ripples := (
                yield from Probe(state.errors.screen, state.center).ripples(state.negligible())
            ):
                yield from self.smooth_over(ripples)
                return Ending.MISSCALED
            ending = yield from gradients.descend(self._tol, np.inf)
        self._false_alarms += ending is Ending.SMOOTH
        self._has_kinks, gain = ending is Ending.KINKED, before - state.center.f
        had_a_turn = models is Ending.SLOW and self._n <= SMALL
        if ending is Ending.SLOW or (had_a_turn and gain > state.negligible()):
            return Ending.IMPROVED
        # Hinges that were learnt wrongly can stop a descent, so fresh ones must gain nothing too.
        if self._has_kinks:
            return Ending.RESOLVED if gain <= _SETTLED * state.rough_scale() else Ending.KINKED
        return ending

    def _follow_edge(self) -> Steps[Ending]:
        state, self._has_met_edge = self.state, True
        if self._grid and state.grid:  # it is followed with the discrete variables held
            self._grid.is_rough = True
            return Ending.RESOLVED
        radius = max(_EDGE_START * state.radius * bool(self._phase), LEAST_RADIUS)
        ending = yield from EdgePhase(state, radius, self._jump).run(self._tol)
        self._checks.edge_value, self._phase, self._jump = state.estimate, None, np.inf
        return ending

    def _check(self) -> Steps[Ending]:
        state, phase = self.state, self._phase
        regression = phase if isinstance(phase, RegressionPhase) else None
        if self._grid and state.grid:  # after a discrete move the units stand, so no survey follows
            self._finding = yield from self._grid.check()
            self._phase = (
                RegressionPhase(state, state.radius) if state.is_blurred else ModelPhase(state)
            )
            return Ending.BLURRED if state.is_blurred else Ending.RESOLVED
        ending = yield from self._checks.run(regression)
        self._finding, self._jump = self._checks.finding, self._checks.jump
        if ending is Ending.IMPROVED:
            self._phase = regression and RegressionPhase(state, state.radius)
        return ending

    def _in_slice(self, within: Frame, is_rough: bool) -> Steps[tuple[Finding, Precision]]:
        """The same search in a frame that holds the discrete variables, from its origin."""
        assert self._run.lattice
        outer, frame = self.state, self._run.frame
        yield from enter(self._run, within)
        start = Trial(self._run.start, outer.center.record.f, outer.center.record)
        state = State(outer.errors, start, outer.origin, outer.own, outer.radius)
        search, held = Search(state, self._tol), self._run.lattice.grid.places
        records = (self._run.archive.records[int(id)] for id in outer.nearby.latest().ids)
        known = [each for each in records if np.array_equal(each.x[held], start.record.x[held])]
        # The steps so far have settled the continuous variables, unless something stopped them.
        is_done = not (is_rough or outer.precision.noise)
        if not (
            is_done := is_done
            and (search.can_check_first or units.are_shown_by(state, known, _REGRESSION_START))
        ):
            state.radius = max(outer.radius, LEAST_RADIUS)
        found = yield from search.converge(Step.CHECK if is_done else None)
        yield from enter(self._run, frame)
        return found, state.own

    def _begin_again(self) -> None:
        """With a whole unit as the radius, unless no value here stands."""
        self._phase, self.state.radius, self._has_kinks = None, 1.0, False
        if not self._run.archive.stands(self.state.center.record):
            self._finding = given_up(self.state)
