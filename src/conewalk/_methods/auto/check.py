"""The check of an answer: a Λ-PSS poll in which every direction must show a true rise.

Each direction has its own step. It grows while the value stays equal, since that proves nothing,
and shrinks while the rise is so large that a better point could hide short of it.

The poll has the corner remedy, and `check_phase` sets its standards. A step begins at `tol` (at
least 1e-9), or wider on blurred values, and shrinks while the rise exceeds 10·tol·s. Here s is the
objective's scale: the lesser of the gain so far and |f|, with a floor from the curvature where f is
near zero. The check passes if no step gains more than 1e-10·s, or under noise three standard
deviations. Without noise the answer is the check's best point, which is its centre or a step that
gained less than that.

For exact values, a gradient with the Lipschitz constant L and a step α, Lemma 4.6 of Roberts and
Royer then bounds the criticality measure χ at the centre by (Lα/2 + 1e-10·s/α)Λ, in the units
learnt. Their bound on Λ covers bounds and independent nearby normals. At a degenerate vertex the
poll still holds the generators of the tangent cone, so Lemma 3.4 of Gratton et al. gives a bound of
the same order, unless the rays are so many that they are sampled. At a kink and on blurred values,
a check that passes is evidence and no proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask, norm, unit_rows
from conewalk._geometry.cones import BoxCone, Cone
from conewalk._geometry.polling import polling_directions
from conewalk._methods.auto.values.precision import Precision
from conewalk._protocol import Iteration, Offer, Run, Steps, Trial
from conewalk._status import Limit
from conewalk._steps.poll import steepest_in_cone
from conewalk._steps.probes import closest_spacing

# The factor between a direction's steps is this to a rising power, so that any distance is near.
_RUNG, _FIRST_EXACT_RUNG = 4.0, 3
_BRACKETED = 2.5  # a step this near to an equal one cannot have passed over a lower tread
_AT_JUMP = 1.15  # nor can a smooth function rise tenfold between steps this near to each other
_FARTHEST = 1e4  # units, ours and the user's: a direction that is flat so far is flat for ever
_PLATEAU = 1e-2  # units: equal values so far out are a plateau, not the bottom of a smooth bowl
_FAILED_RUNGS = 2  # shorter steps after a failure, in case the edge is not quite at the point
_RESOLVED = 30.0  # times the values' error: a rise this small hides nothing that could be seen
_JUMP = 0.5  # a rise that keeps this share as its step shrinks to nothing is a jump


class Standards(NamedTuple):
    """What a check demands."""

    step: float  # the first in every direction
    near: float  # the distance within which a face shapes the directions
    negligible: float  # a gain that does not count
    level: float  # a rise that may come from the rounding of x, or of the objective's terms
    coarse: float  # a rise above which the step is too long to have shown anything
    strides: Array | None = None  # on a grid, each direction's first step, which is its shortest


class Verdict(NamedTuple):
    best: Trial
    limit: Limit | None  # None: `best` is better than the point checked
    jump: float  # the least that it met; infinite if none


def check(
    run: Run,
    center: Trial,
    precision: Precision,
    standards: Standards,
    directions: Array | None = None,
) -> Steps[Verdict]:
    """Under noise, `center` should have the best estimate of its true value."""
    cone = None
    if directions is None:
        cone, directions = poll_directions(run, center.z, standards.near)
    ladders = _Ladders(run, center, directions, precision, standards)
    yield from ladders.climb()
    if cone and not cone.complete and not ladders.has_improved:
        assert isinstance(cone, Cone)
        descent = steepest_in_cone(cone, *ladders.rises())
        if norm(descent) > 0:
            guess = _Ladders(run, center, unit_rows(descent[None]), precision, standards)
            yield from guess.climb()
            ladders = guess if guess.has_improved else ladders
    yield Iteration(standards.step)
    return Verdict(ladders.best, None if ladders.has_improved else ladders.limit(), ladders.jump())


def poll_directions(run: Run, z: Array, step: float) -> tuple[Cone | BoxCone, Array]:
    """The tangent cone for this step, and the Λ-PSS with the corner remedy."""
    slack = run.space.slack(z)
    cone = run.space.cone(slack, step, run.rng)
    run.report.npoll += 1
    run.report.ndegenerate += cone.degenerate
    groups = polling_directions(run.space, slack, step, cone, run.rng, corner_remedy=True)
    return cone, unit_rows(np.concatenate([group[:] for group in groups]))


class _Ladders:
    """For each direction, the longest step that showed no rise and the shortest that showed one."""

    def __init__(
        self, run: Run, center: Trial, directions: Array, precision: Precision, standards: Standards
    ) -> None:
        self._run, self._center, self._precision, self.best = run, center, precision, center
        self._is_discrete, self._shortest = (
            standards.strides is not None,
            closest_spacing(run, center.z),
        )
        reach = run.space.reach(run.space.slack(center.z), directions)
        reach = reach if standards.strides is None else np.maximum(reach, standards.strides)
        is_open = (reach > self._shortest) | self._is_discrete
        self._first = standards.step if standards.strides is None else standards.strides
        self._directions, self._wall = directions[is_open], reach[is_open]
        strides = np.abs(run.frame.lift_directions(self._directions)).max(axis=1, initial=0.0)
        self._reach = np.minimum(self._wall, _FARTHEST / np.minimum(strides, 1.0))
        self._level, self._risen = np.zeros(is_open.sum()), np.full(is_open.sum(), np.inf)
        self._rise = np.zeros(is_open.sum())  # at the step that has risen; infinite if it failed
        self._first_rise = self._rise.copy()
        self._margin = precision.margin(center.f) + standards.level
        luck = self._margin if precision.noise else 0.0
        self._enough = center.f - max(standards.negligible, luck)
        self._coarse = max(standards.coarse, _RESOLVED * precision.error(center.f))
        self._is_blurred = self._coarse > standards.coarse > 0 or self._is_discrete

    @property
    def has_improved(self) -> bool:
        return self.best.f < self._enough

    def climb(self) -> Steps[None]:
        """Until a point is better, or every direction is settled."""
        steps = np.minimum(self._first, self._reach)
        pending, rung = np.arange(steps.size), 0
        while pending.size:
            points = self._center.z + steps[pending, None] * self._directions[pending]
            values: list[float] = []
            while len(values) < len(points) and not self.has_improved:
                outcome = yield Offer(
                    [points[len(values) :]], self._enough, self._precision.noise > 0
                )
                values += outcome.values
                self.best = min(self.best, outcome.best, key=lambda trial: trial.f)
            if self.has_improved:
                return
            rises = np.array(values) - self._center.f
            is_up = rises > self._margin
            up, level = pending[is_up], pending[~is_up]
            self._risen[up], self._rise[up] = steps[up], rises[is_up]
            self._level[level] = steps[level]
            if not rung:
                self._first_rise = self._rise.copy()
            steps, is_pending = self._next_steps(rung)
            pending, rung = pending[is_pending[pending]], rung + 1

    def rises(self) -> tuple[Array, Array]:
        """The moves that showed a rise, and those rises."""
        is_up = self._risen < np.inf
        return self._risen[is_up, None] * self._directions[is_up], self._rise[is_up]

    def limit(self) -> Limit:
        precision, value = self._precision, self._center.f
        is_level = (self._level > 0) & (self._reach > self._first)
        is_flat, has_failed = self._level >= _PLATEAU, np.isinf(self._rise)
        has_risen, has_jumped = np.isfinite(self._risen) & ~has_failed, self._has_jumped()
        if self._is_discrete:  # a neighbour that keeps failing is as good as outside the region
            if has_risen.any() or not has_risen.size:
                return Limit.NOISE if precision.noise else Limit.GRID
            return Limit.FAILURES if has_failed.all() and not self._level.any() else Limit.PLATEAU
        if np.any(has_failed & ~is_flat):
            return Limit.FAILURES
        # A jump matters if a slope leads to it. Among equal values it is only the next tread.
        if np.any(has_jumped & ~is_flat) and (
            np.any(has_risen & ~has_jumped) or not is_level.any()
        ):
            return Limit.JUMP
        # A rise more than a unit away says nothing of this point, unless scatter hid a nearer one.
        is_shown = has_risen & ((self._level < 1) | (precision.scatter > 0))
        if is_level.any() and not is_shown.any():
            return Limit.PLATEAU
        if precision.noise:
            return Limit.NOISE
        if is_level.any() or self._is_blurred:
            if precision.roughness > precision.spacing(value) or precision.tread:
                return Limit.ROUGHNESS
            if self._is_blurred or precision.is_rounded(value):
                return Limit.PRECISION
        if is_flat.any():
            return Limit.FLAT
        return Limit.ROUGHNESS if has_jumped.any() else Limit.STEP

    def jump(self) -> float:
        return float(self._rise[self._has_jumped()].min(initial=np.inf))

    def _has_jumped(self) -> Mask:
        return (self._rise > self._coarse) & (self._rise > _JUMP * self._first_rise)

    def _next_steps(self, rung: int) -> tuple[Array, Mask]:
        """The next step in each direction, and whether it is needed."""
        level, risen, reach = self._level, self._risen, self._reach
        factor = (
            _RUNG
            if self._is_discrete
            else _RUNG ** (rung + 1 if self._is_blurred else max(rung + 1, _FIRST_EXACT_RUNG))
        )
        is_coarse = (self._rise > self._coarse) & (risen > self._shortest)
        is_coarse &= np.isfinite(self._rise) | (level > 0) | (rung < _FAILED_RUNGS)
        # A value that changes only at the boundary may be saturated: close in on it by ratios.
        gap = reach - level
        at_boundary = (risen == self._wall) & (_BRACKETED * level >= risen)
        cases = [risen == np.inf, level == 0, at_boundary & (self._precision.scatter == 0)]
        steps = np.select(
            cases,
            [
                np.minimum(factor * level, reach),
                np.maximum(risen / factor, self._shortest),
                reach - gap / _RUNG**_FIRST_EXACT_RUNG,
            ],
            np.sqrt(level * risen),
        )
        needed = np.select(
            cases,
            [level < reach, is_coarse, is_coarse & (gap > self._shortest * np.maximum(reach, 1))],
            is_coarse & (risen > np.where(level < _PLATEAU, _AT_JUMP, _BRACKETED) * level),
        )
        return steps, needed
