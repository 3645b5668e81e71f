"""Quasi-Newton steps on difference gradients, learning the kinks that they meet."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, norm
from conewalk._methods.auto.plain_bfgs import Measured, plain_bfgs
from conewalk._protocol import Iteration, Run, Steps, Trial, evaluate
from conewalk._steps.differences import difference_gradient
from conewalk._steps.hinges import Hinges
from conewalk._steps.kink_search import Found, kink_search
from conewalk._steps.quasi_newton import bfgs_update

_OFFSET = 1e-6  # differences taken on a kink mix its two sides, so they are taken this far off
_DAMPING = 0.1  # Powell's: one update keeps at least this share of the curvature along the step
_SMOOTH = 0.1  # the error of the trapezoid rule beyond which a step has crossed a kink
_WEAK = 0.1  # a jump below this share of the slope is no kink
_CURVED = 1  # turns of known kinks after which they are taken to be curved
_POLISHED = 100  # times the negligible: what a step must gain to go on from a converged model
_TRIAL = 4  # steps in which a suspected kink must show itself
_SETBACKS = 3  # steps that gain nothing before the hinges are doubted; fresh starts before it ends


class GradientPhase:
    def __init__(
        self, run: Run, start: Trial, first_step: float, hessian: Array | None, kinked: bool
    ) -> None:
        self.run, self.center, self.kinked = run, start, kinked
        self._turns, self._polishing = 0, hessian is not None
        self._proof_due = _TRIAL if kinked else np.inf  # steps left in which to meet a kink
        self._first_step, self._sized = first_step, False
        self._hessian = np.zeros((0, 0)) if hessian is None else hessian

    @property
    def false_alarm(self) -> bool:
        """Whether it was called for a kink, and has met none."""
        return self._proof_due < np.inf

    def descend(self, tol: float, negligible: float, steps: float = np.inf) -> Steps[Trial]:
        """Go on until steps are below `tol`, or fresh starts gain only what is `negligible`."""
        setbacks, self._steps_left = 0, steps
        while setbacks < _SETBACKS:
            before = self.center.f
            if not (measured := (yield from self._gradient(self.center))):
                break
            if not self._hessian.size:
                size = max(norm(measured[1]), 1e-100) / self._first_step
                self._hessian = size * np.eye(self.center.z.size)
            hinges = Hinges(self.center.z, *measured)
            if (yield from self._follow(hinges, tol, negligible)):
                break
            self._turns += hinges.turns
            if self._turns >= _CURVED and steps == np.inf:
                # Hinges are flat. BFGS does better on curved kinks by taking them for curvature.
                self._turns, first = 0, self._first_step
                self.center = yield from plain_bfgs(
                    self.run, self.center, self._gradient, first, tol, negligible
                )
            setbacks = 0 if before - self.center.f > negligible else setbacks + 1
        return self.center

    def _follow(self, hinges: Hinges, tol: float, negligible: float) -> Steps[bool]:
        """Step until the model has nothing to offer. Returns whether it can be believed."""
        n, futile = self.center.z.size, 0
        while hinges.levels.size <= 2 * n + 2 and self._turns + hinges.turns < _CURVED:
            stale = hinges.ages.max(initial=0.0) > 100 * _OFFSET
            if futile > _SETBACKS + (0 if stale else n * self.kinked):
                return not stale
            direction = hinges.direction(self.run.space, self._hessian)
            if direction is None:
                self._hessian = np.zeros((0, 0))
                return False
            predicted = -hinges.change(direction)
            if not predicted > 1e-13 * abs(self.center.f) or norm(direction) < 0.1 * tol:
                return not stale
            found = yield from self._search(hinges, direction)
            gain = self.center.f - found.best.f
            futile = 0 if gain > max(1e-3 * predicted, negligible) else futile + 1
            self.center = found.best
            yield Iteration(norm(found.best.z - hinges.center) or norm(direction))
            self._steps_left -= 1
            if self._steps_left <= 0 or (self._polishing and gain < _POLISHED * negligible):
                return True
            self._polishing &= found.beyond is None
            if not (yield from self._learn(hinges, direction, predicted, found)):
                return False
            hinges.move(found.best.z)
            self._proof_due -= 1
            if self._proof_due <= 0:
                return True
        return False

    def _search(self, hinges: Hinges, direction: Array) -> Steps[Found]:
        space, length = self.run.space, norm(direction)
        reach = float(space.reach(space.slack(self.center.z), direction[None] / length)[0]) / length
        longest = max(1.0, min(reach, hinges.next_kink(direction)))
        # Next to a gradient's n evaluations, locating a kink is cheap.
        effort = 7 + min(direction.size, 20) * self.kinked
        return kink_search(
            self.run,
            self.center,
            direction,
            lambda a: hinges.change(a * direction),
            longest,
            effort,
        )

    def _learn(self, hinges: Hinges, way: Array, predicted: float, found: Found) -> Steps[bool]:
        """Take the gradients that the search asks for. Returns False if they refute the hinges."""
        space, origin = self.run.space, hinges.center
        self.kinked |= found.beyond is not None
        blur = 10 * _OFFSET * max(1.0, float(np.abs(found.best.z).max()))
        clear = blur / norm(way)
        if found.straight:
            self._update(found.before * way, 0 * way)
        elif found.before:
            z = origin + max(found.before - clear, 0) * way
            near = self._gradient(found.best) if found.beyond is None else self._gradient_near(z)
            if measured := (yield from near):
                step, change, bend = hinges.observe(*measured, blur)
                if not self.kinked or abs(bend - 0.5 * change.dot(step)) <= _SMOOTH * abs(bend):
                    self._update(step, change)
                elif found.before > 1:
                    self._hessian /= min(found.before, 100.0)
        if found.beyond is None:
            self._hessian *= 1 if found.before else 100  # every point on the line failed
            return True
        z = origin + space.cut(space.slack(origin) + 1e-12, (found.beyond + clear) * way)
        if not (measured := (yield from self._gradient_near(z))):
            self._hessian *= 10
            return True
        known, least = hinges.levels.size, _WEAK * predicted
        rise = hinges.learn(*measured, blur, way, least)
        if hinges.levels.size > known:
            self._proof_due = np.inf
        if -least <= rise < least or (rise < least and not known):
            hinges.observe(*measured, blur)
            self._hessian *= 1 if found.before else 4
            return True
        return rise >= least

    def _gradient(self, at: Trial) -> Steps[Measured | None]:
        if self.kinked:
            return (yield from self._gradient_near(at.z))
        return at, (yield from difference_gradient(self.run, at))

    def _gradient_near(self, z: Array) -> Steps[Measured | None]:
        move = self.run.rng.standard_normal(z.size)
        move *= _OFFSET * max(1.0, float(np.abs(z).max())) / norm(move)
        at = yield from evaluate(self.run.space.project(z + move, z))
        return None if at.f == np.inf else (at, (yield from difference_gradient(self.run, at)))

    def _update(self, step: Array, change: Array) -> None:
        stretched = self._hessian.dot(step)
        old, new = float(step.dot(stretched)), float(step.dot(change))
        if not old > 0:
            return
        if not self._sized and new > 1e-6 * old:
            self._hessian, self._sized = self._hessian * (new / old), True
        elif new < _DAMPING * old:
            weight = (1 - _DAMPING) * old / (old - new)
            change = weight * change + (1 - weight) * stretched
        self._hessian = bfgs_update(self._hessian, step, change)
