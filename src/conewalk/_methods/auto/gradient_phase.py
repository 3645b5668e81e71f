"""Quasi-Newton steps on difference gradients, which learn the kinks that they meet.

They need no model of the values, so they serve in many variables and finish a smooth descent. A
line search that runs into a kink measures the gradient on both sides, and the jump becomes a hinge
along which the next steps run. The steps see the goal with its violations summed.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from conewalk._arrays import Array, eigen, norm
from conewalk._methods.auto.ending import Ending
from conewalk._methods.auto.plain_bfgs import SHORTEST, Measured, first_hessian, plain_bfgs
from conewalk._methods.auto.state import State
from conewalk._protocol import Iteration, Offer, Steps, Trial, evaluate
from conewalk._steps.differences import difference_gradient
from conewalk._steps.hinges import Hinges
from conewalk._steps.kink_search import Found, kink_search
from conewalk._steps.quasi_newton import bfgs_update
from conewalk._steps.ridge import Ridge

_Stop: TypeAlias = Callable[[], bool]

# Differences taken on a kink mix its two sides, so they are taken this many steps off it.
_OFFSET = 70.0
_BLUR = 10.0  # offsets: nearer to a kink than this, a point's side of it is in doubt
_STALE = 100.0  # offsets travelled, after which a hinge may be out of place
_CLOSE_UP = (100.0, 1000.0)  # offsets: a kink that steps have met lies well within these
_COARSEST = 1e-5  # a wider difference step than this cannot place a kink
_DAMPING = 0.1  # Powell's: one update keeps at least this share of the curvature along the step
_FLAT = 1e-6  # of the present curvature: less along a step is no measure of the Hessian's size
_SMOOTH = 0.1  # the error of the trapezoid rule beyond which a step has crossed a kink
_WEAK = 0.1  # a jump below this share of the slope is no kink
_CURVED = 1  # turns of known kinks after which they are taken to be curved
_POLISHED = 100  # times the negligible: what a step must gain to go on from a converged model
_SUSPICION = 4  # steps in which a suspected kink must show itself
_PATIENCE = 3  # steps that gain nothing before the hinges are doubted; fresh starts before it ends
_NO_GAIN = 1e-3  # of the predicted decrease
_ROUNDING = 1e-13  # of the value: a predicted decrease that the values could not confirm
# Points on a line. Next to a gradient's n evaluations, more of them to locate a kink are cheap.
_LINE_POINTS, _MOST_KINK_POINTS = 7, 20
# Factors on the Hessian, which shorten the next step, when a line gave nothing to learn from.
_AFTER_FAILURES, _AFTER_FAILED_GRADIENT, _AFTER_NO_KINK = 100.0, 10.0, 4.0
_LONGEST = 30.0  # times the way come: between kinks the Hessian fades, and steps would run away
_MOST_LENGTHENING = 100.0
_WELL_POSED = 1e-8  # the least curvature taken from a model, as a share of the largest
_ON_FACE = 1e-12  # a step along a face may cross it by this much in rounding


class Terrain(Enum):
    """What the function is taken to be like."""

    SMOOTH = auto()
    MODELLED = auto()  # smooth, and a model has converged: go on only for real gains
    SUSPECT = auto()  # a model has seen signs of a kink, which has yet to be found
    KINKED = auto()


class GradientPhase:
    def __init__(self, state: State, terrain: Terrain, first_step: float) -> None:
        self._state, self._run, self._first_step = state, state.run, first_step
        self._hessian = _definite(state.memory.hessian) if terrain is Terrain.MODELLED else None
        is_blind = terrain is Terrain.MODELLED and self._hessian is None
        self._terrain = Terrain.SMOOTH if is_blind else terrain
        self.center = state.center
        self._curved: Array | None = None  # the jump across the only kink that is near
        self._steps = self._updates = self._turns = 0

    def descend(self, tol: float, allowance: float) -> Steps[Ending]:
        """Go on until steps are below `tol`, or fresh starts gain only what is negligible.

        After `allowance` evaluations it pauses, and can be asked to go on.
        """
        return self._on_goal(self._descend(tol, self._state.negligible(), allowance))

    def scout(self, tol: float, steps: int) -> Steps[Ending]:
        """At most this many steps."""
        return self._on_goal(self._scout(tol, self._state.negligible(), self._steps + steps))

    def _on_goal(self, steps: Steps[Ending]) -> Steps[Ending]:
        state, goal = self._state, self._state.goal
        self.center = self.center._replace(f=goal.summed(self.center))  # at the present penalty
        ending = yield from goal.around(steps, goal.summed if goal.count else None)
        if self.center.record is not state.center.record:
            state.add([end := goal.see(self.center)])
            state.move(end)
        return ending

    def _descend(self, tol: float, negligible: float, allowance: float) -> Steps[Ending]:
        precision, run = self._state.precision, self._run
        if precision.scatter or self._difference_step() > _COARSEST:
            yield from self._plain_bfgs(tol, max(negligible, precision.margin(self.center.f)))
            return Ending.RESOLVED
        idle, last = 0, run.effort + allowance
        while idle < _PATIENCE and run.effort < last:
            before = self.center.f
            if (yield from self._start_afresh(tol, negligible, lambda: run.effort >= last)):
                break
            has_stalled = self._turns >= _CURVED and (
                yield from self._follow_curve(tol, negligible)
            )
            idle = 0 if before - self.center.f > negligible else idle + 1
            # Steps that have stalled are on a kink, if there is one.
            if has_stalled and self._state.has_model and (yield from self._is_smooth_here()):
                return Ending.SMOOTH
        if run.effort >= last:
            return Ending.SLOW
        endings = {Terrain.SUSPECT: Ending.SMOOTH, Terrain.KINKED: Ending.KINKED}
        return endings.get(self._terrain, Ending.RESOLVED)

    def _scout(self, tol: float, negligible: float, last: int) -> Steps[Ending]:
        for _ in range(_PATIENCE):
            if (yield from self._start_afresh(tol, negligible, lambda: self._steps >= last)):
                break
        return Ending.SLOW

    @property
    def _is_kinked(self) -> bool:
        return self._terrain in (Terrain.SUSPECT, Terrain.KINKED)

    def _is_smooth_here(self) -> Steps[bool]:
        """A wide ripple can pass for a kink. Up close, only a kink bends as much as it slopes."""
        z, space = self.center.z, self._run.space
        way = self._run.rng.standard_normal(z.size)
        moves = np.outer(_CLOSE_UP, way * (self._offset(z) / norm(way)))
        if space.slack(z).min(initial=np.inf) < norm(moves[-1]):
            return False
        trials = (yield Offer([z + moves, z - moves])).trials
        near, far = np.reshape([each.f - self.center.f for each in trials], (2, 2)).sum(axis=0)
        return bool(0 < near < far * (_CLOSE_UP[0] / _CLOSE_UP[1]) ** 1.9 < np.inf)

    def _follow_curve(self, tol: float, negligible: float) -> Steps[bool]:
        """Hinges are flat. One curved kink is followed, and several are taken for curvature.

        Returns whether it came to plain BFGS, which goes on until it stalls.
        """
        start, self._turns = self.center, 0
        if self._curved is not None:
            ridge = Ridge(self._run, start, self._slopes, self._offset(start.z))
            yield from ridge.follow(self._curved, self._first_step, tol, negligible)
            self.center = ridge.best
        if is_plain := start.f - self.center.f <= negligible:
            yield from self._plain_bfgs(tol, negligible)
        return is_plain

    def _slopes(self, at: Trial) -> Steps[Array]:
        return difference_gradient(self._run, at, self._difference_step())

    def _plain_bfgs(self, tol: float, negligible: float) -> Steps[None]:
        self.center = yield from plain_bfgs(
            self._run, self.center, self._gradient, self._first_step, tol, negligible
        )

    def _start_afresh(self, tol: float, negligible: float, is_over: _Stop) -> Steps[bool]:
        """From a new gradient, with no hinges. Returns whether there is no more to gain."""
        if not (measured := (yield from self._gradient(self.center))):
            return True
        if self._hessian is None:
            self._hessian = first_hessian(measured[1], self._first_step)
        hinges = Hinges(self.center.z, *measured)
        is_done = yield from self._follow(hinges, tol, negligible, is_over)
        self._turns, self._curved = self._turns + hinges.turns, hinges.lone_jump()
        return is_done

    def _follow(self, hinges: Hinges, tol: float, negligible: float, is_over: _Stop) -> Steps[bool]:
        """Step until the model has nothing to offer. Returns whether it can be believed."""
        n, idle = self.center.z.size, 0
        while hinges.levels.size <= 2 * n + 2 and self._turns + hinges.turns < _CURVED:
            is_fresh = hinges.ages.max(initial=0.0) <= _STALE * _OFFSET * self._difference_step()
            # At a vertex of fresh kinks, each of n steps may find another and gain nothing.
            if idle > _PATIENCE + n * (is_fresh and self._is_kinked):
                return is_fresh
            assert self._hessian is not None
            direction = hinges.direction(self._run.space, self._hessian)
            if direction is None:
                self._hessian = None
                return False
            longest = _LONGEST * max(self._first_step, norm(self.center.z), 1.0)
            direction *= longest / max(norm(direction), longest)
            predicted = -hinges.change(direction)
            if not predicted > _ROUNDING * abs(self.center.f) or norm(direction) < SHORTEST * tol:
                return is_fresh
            found = yield from self._search(hinges, direction)
            gain, self.center = self.center.f - found.best.f, found.best
            idle = 0 if gain > max(_NO_GAIN * predicted, negligible) else idle + 1
            self._steps += 1
            yield Iteration(norm(found.best.z - hinges.center) or norm(direction))
            is_polished = self._terrain is Terrain.MODELLED and gain < _POLISHED * negligible
            if is_over() or is_polished:
                return True
            if not (yield from self._learn(hinges, direction, predicted, found)):
                return False
            hinges.move(found.best.z)
            if self._terrain is Terrain.SUSPECT and self._steps >= _SUSPICION:
                return True
        return False

    def _search(self, hinges: Hinges, direction: Array) -> Steps[Found]:
        space, length = self._run.space, norm(direction)
        reach = float(space.reach(space.slack(self.center.z), direction[None] / length)[0]) / length
        longest = max(1.0, min(reach, hinges.next_kink(direction)))
        effort = _LINE_POINTS + min(direction.size, _MOST_KINK_POINTS) * self._is_kinked
        return kink_search(
            self._run,
            self.center,
            direction,
            lambda a: hinges.change(a * direction),
            longest,
            effort,
        )

    def _learn(self, hinges: Hinges, way: Array, predicted: float, found: Found) -> Steps[bool]:
        """Take the gradients that the search asks for. Returns False if they refute the hinges."""
        space, origin = self._run.space, hinges.center
        if found.beyond is not None and not self._is_kinked:
            self._terrain = Terrain.KINKED
        blur = _BLUR * self._offset(found.best.z)
        clear = blur / norm(way)
        if found.straight:
            self._update(found.before * way, 0 * way)
        elif found.before:
            z = origin + max(found.before - clear, 0) * way
            near = self._gradient(found.best) if found.beyond is None else self._gradient_near(z)
            if measured := (yield from near):
                step, change, bend = hinges.observe(*measured, blur)
                if not self._is_kinked or abs(bend - change.dot(step) / 2) <= _SMOOTH * abs(bend):
                    self._update(step, change)
                elif found.before > 1:
                    self._stiffen(1 / min(found.before, _MOST_LENGTHENING))
        if found.beyond is None:
            self._stiffen(1 if found.before else _AFTER_FAILURES)
            return True
        z = origin + space.cut(space.slack(origin) + _ON_FACE, (found.beyond + clear) * way)
        if not (measured := (yield from self._gradient_near(z))):
            self._stiffen(_AFTER_FAILED_GRADIENT)
            return True
        known, least = hinges.levels.size, _WEAK * predicted
        rise = hinges.learn(*measured, blur, way, least)
        if hinges.levels.size > known:
            self._terrain = Terrain.KINKED
        if -least <= rise < least or (rise < least and not known):
            hinges.observe(*measured, blur)
            self._stiffen(1 if found.before else _AFTER_NO_KINK)
            return True
        return rise >= least

    def _difference_step(self) -> float:
        return self._state.difference_step(self.center.f)

    def _offset(self, z: Array) -> float:
        return _OFFSET * min(self._difference_step(), _COARSEST) * max(1.0, float(np.abs(z).max()))

    def _gradient(self, at: Trial) -> Steps[Measured | None]:
        if self._is_kinked:
            return (yield from self._gradient_near(at.z))
        return at, (
            yield from difference_gradient(self._run, at, self._state.difference_step(at.f))
        )

    def _gradient_near(self, z: Array) -> Steps[Measured | None]:
        move = self._run.rng.standard_normal(z.size)
        at = yield from evaluate(
            self._run.space.project(z + move * (self._offset(z) / norm(move)), z)
        )
        if at.f == np.inf:
            return None
        return at, (yield from self._slopes(at))

    def _stiffen(self, factor: float) -> None:
        assert self._hessian is not None
        self._hessian = self._hessian * factor

    def _update(self, step: Array, change: Array) -> None:
        assert self._hessian is not None
        stretched = self._hessian.dot(step)
        old, new = float(step.dot(stretched)), float(step.dot(change))
        if not old > 0:
            return
        if not self._updates and new > _FLAT * old:  # the first curvature seen gives it its size
            self._stiffen(new / old)
            self._updates += 1
        elif new < _DAMPING * old:
            weight = (1 - _DAMPING) * old / (old - new)
            change = weight * change + (1 - weight) * stretched
        self._hessian = bfgs_update(self._hessian, step, change)


def _definite(hessian: Array) -> Array | None:
    curvatures, axes = eigen(hessian)
    sizes = np.abs(curvatures)
    if not 0 < sizes.max() < np.inf:
        return None
    return (axes * np.maximum(sizes, _WELL_POSED * sizes.max())).dot(axes.T)
