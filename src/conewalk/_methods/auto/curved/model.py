"""The models of the value and the limited outputs around a centre, and the step that they give."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np

from conewalk._arrays import Array, Indices, norm, row_norms
from conewalk._geometry.cones import tangent_cone
from conewalk._geometry.linearised import Linearised, near_faces, tangent, within
from conewalk._geometry.spaces import Polytope
from conewalk._methods.auto.curved.kept import KeptInRegion, Tangents
from conewalk._methods.auto.region import LocalModel, faces_in_u
from conewalk._steps.gauss_newton import gauss_newton_step
from conewalk._steps.goals import Goal
from conewalk._steps.model import Interpolation, Quadratics
from conewalk._steps.sqp import Solution, Subproblem
from conewalk._steps.walls import Wall, with_walls

if TYPE_CHECKING:
    from conewalk._methods.auto.curved.region import CurvedRegion

_EXCESSIVE = 10.0  # times what is needed: a larger penalty falls back toward that
_SAFE = 1.5  # times the geometric mean of the two, which is where it falls to
_NEARLY = 1.0  # radii from the limits: further out, a weaker penalty would let the search drift off
_FACE_REACH = 1.5  # radii: a step that is bent along the constraints may leave the region a little
_ROUNDING = 1e-10  # units: a smaller violation is left to the last steps
_RESTORING = 0.1  # of the violation: a step that leaves less is worth taking, however short


def tempered(found: Solution) -> float:
    """The penalty, brought down if it is far above what the step needs."""
    if found.penalty > _EXCESSIVE * found.needed > 0:
        return (found.penalty * found.needed) ** 0.5 * _SAFE
    return found.penalty


class MeritModel:
    """The merit function of the models."""

    def __init__(self, model: CurvedModel, n: int) -> None:
        self._model: CurvedModel = weakref.proxy(model)  # a cycle would keep its arrays alive
        # The constraints need accuracy in every direction, so none is ruled out as uphill.
        self.gradient = np.zeros(n)
        self.hessian = np.zeros((n, n))

    @property
    def value(self) -> float:
        return self._model.goal.value + self._model.merit.penalty * self._model.violation

    @property
    def smoothed(self) -> Array:
        model = self._model
        return model.merit.of(model.goal.smoothed, model.smoothed_outputs())

    def decrease(self, u: Array) -> float:
        problem, penalty = self._model.problem, self._model.merit.penalty
        gain = self._model.violation - problem.violation(u)
        return self._model.goal.decrease(u) + penalty * gain


class CurvedModel(LocalModel):
    """`constraints` model the excess of `sides`. `costs` are the objective's values."""

    def __init__(
        self,
        region: CurvedRegion,
        design: Interpolation,
        objective: Goal,
        constraints: Quadratics,
        sides: Indices,
        kept: KeptInRegion | None,
        points: Array,
        costs: Array,
        outputs: Array,
    ) -> None:
        self._region, self.merit, self._kept, self.goal = region, region.merit, kept, objective
        self.constraints, self.sides, self.costs, self.outputs = constraints, sides, costs, outputs
        merit = MeritModel(self, design.center.size)
        super().__init__(region.run, region.center, design, merit, points, costs, _FACE_REACH)
        self._scales, self._kept_sides = self.merit.scales[sides], kept.sides if kept else sides[:0]
        self.problem = self._subproblem(objective, self.merit.margins[sides])
        self.violation = self.problem.violation(merit.gradient)  # at the centre

    def step(self, share: float = 1.0) -> Array:
        return self._solve(
            self.faces
            if share <= 1
            else faces_in_u(self._run.space, self.design, _FACE_REACH * share),
            share,
        )

    def step_within(self, walls: list[Wall]) -> Array:
        room = with_walls(self.faces, walls, 1.0)
        return self._solve(Polytope(room.G, np.maximum(room.h, 0.0)), 1.0)

    def restoration(self, margins: Array) -> Array | None:
        """The shortest step to this far inside each side."""
        return self._subproblem(self.goal, margins[self.sides]).restore(self.faces)

    def is_restoring(self, u: Array) -> bool:
        before = self.violation
        return before > _ROUNDING and self.problem.violation(u) < _RESTORING * before

    def smoothed_outputs(self) -> Array:
        limits, outputs = self.merit.limits, self.outputs.copy()
        is_blurred = self._region.errors[1:][self.sides] > 0
        sides = self.sides[is_blurred]
        excess = self.constraints.smoothed[:, is_blurred]
        outputs[:, limits.columns[sides]] = limits.levels[sides] + limits.signs[sides] * excess
        return outputs

    def batch(self, offsets: Array, share: float) -> Array:
        points = super().batch(offsets, share)
        for index, u in enumerate(offsets if self._kept else ()):
            if self._kept and (z := self._kept.place(u)) is not None:
                points[index] = z
        return points

    def candidates(self, share: float) -> Array:
        """Along the kept constraints' tangents. The gate bends the chosen one onto them."""
        if not (self._kept and self._kept.sides.size):
            return super().candidates(share)
        rows = self._kept.linearise(np.zeros(self.center.z.size))[0]
        return Tangents(rows, self.faces, share).candidates(self._run.rng)

    def spreads(self) -> Array:
        """The usual change over one radius: in the value, then in each side."""
        center, limits = self._region.sample, self.merit.limits
        rises = limits.excess(self.outputs) - limits.excess(center.outputs)
        distances = np.maximum(row_norms(self.design.offsets), 1.0)
        changes = np.abs(np.column_stack((self.costs - center.f, rises))) / distances[:, None]
        return np.sort(changes, axis=0)[3 * len(changes) // 4]

    def bend_and_slope(self) -> tuple[float, float]:
        """Over one radius, of all the terms of the Lagrangian."""
        objective, constraints = (
            self.goal.around(self.objective.gradient),
            self.constraints,
        )
        weights = np.abs(self._region.modelled.multipliers[self.sides])
        bends = np.abs(constraints.hessians).max(axis=(1, 2))
        return (
            float(np.abs(objective.hessian).max() + weights.dot(bends)),
            norm(objective.kinks.slopes.ravel() if objective.kinks else objective.gradient)
            + float(weights.dot(row_norms(constraints.gradients))),
        )

    def poll_directions(self, near: float) -> Array:
        """The generators of the cone that every constraint within this distance leaves."""
        rows = self.problem.linearise(np.zeros(self.center.z.size))[0]
        jacobian = self.design.plain_normals(rows.jacobian)
        caution = np.zeros(rows.excess.size)
        caution[: self.sides.size] = 2 * self.merit.caution[self.sides] / self._scales
        is_near = rows.is_equality | (rows.excess + caution >= -near * row_norms(jacobian))
        rows = Linearised(0 * rows.excess[is_near], jacobian[is_near], rows.is_equality[is_near])
        plane, faces = tangent(rows), near_faces(self._run.space, self.center.z, near)
        room = within(plane, rows, faces, plane.offset)
        if not room.dimension:
            return np.zeros((0, self.center.z.size))
        self._run.report.npoll += 1
        return plane.expand(tangent_cone(room.G).generators)

    def _subproblem(self, objective: Goal, margins: Array) -> Subproblem:
        scaled = self.constraints
        if margins.size:
            scaled = scaled.shifted(margins).over(self._scales)
        return Subproblem(objective, scaled, self.merit.limits.is_equality[self.sides], self._kept)

    def _solve(self, faces: Polytope, share: float) -> Array:
        region, merit, count = self._region, self.merit, self.sides.size
        if self._run.loss and not (self._run.has_limits or self._kept):
            return gauss_newton_step(self.goal, faces, share)
        known = (
            region.modelled.multipliers[self.sides] * self._scales,
            region.kept.multipliers[self._kept_sides],
        )
        found = self.problem.solve(faces, share, np.concatenate(known), merit.penalty)
        region.modelled.multipliers[:] = 0.0
        self._remember(found.multipliers[:count] / self._scales, found.multipliers[count:])
        before, is_near = merit.penalty, self.violation < _NEARLY * self.radius
        merit.penalty = tempered(found) if is_near else found.penalty
        if merit.penalty != before:
            region.revalue()
        self.center = region.center
        return found.u

    def _remember(self, modelled: Array, kept: Array) -> None:
        """The multipliers of a step, and the Lagrangian's Hessian that follows from them."""
        region = self._region
        region.modelled.multipliers[self.sides] = modelled
        region.kept.multipliers[:] = 0.0
        region.kept.multipliers[self._kept_sides] = kept
        region.lagrangian = region.hessian + region.modelled.bend() + region.kept.bend()
