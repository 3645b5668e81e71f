"""A model whose steps land on the grid: relax, round by branch and bound, then adjust the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from conewalk._arrays import Array, Mask, eigen, norm, row_norms
from conewalk._geometry.branching import Discrete, Leaf, lowest_on_grid
from conewalk._geometry.lattice import Lattice
from conewalk._geometry.linearised import Linearised, tangent
from conewalk._geometry.spaces import Polytope
from conewalk._methods.auto.curved.kept import Tangents
from conewalk._methods.auto.curved.model import CurvedModel, tempered
from conewalk._methods.auto.region import faces_in_u
from conewalk._steps.goals import Local
from conewalk._steps.model import Quadratics
from conewalk._steps.sqp import Solution, Subproblem
from conewalk._steps.subspace import solve_within

if TYPE_CHECKING:
    from conewalk._methods.auto.grid.region import GridRegion

_WITHIN_REACH = 1.5  # radii: a variable whose next level is further off stays where it is
_FACE_REACH = 3.0  # radii, since rounding may carry a step beyond the region
_LEAST_ROOM = 0.5  # of the radius: for the continuous variables, after the discrete have moved
_FILLS = 0.8  # of the radius: a longer relaxed step was held back by it
_CONDITION = 1e-7  # of the Hessian by which a step is rounded
# Of the radius. The model of a kept formula may err by more than a finer spacing, and branching
# would then never reach the true boundary: the step is moved inside, and rounded there.
_FINE = 0.02
FINER = 0.5  # of another variable's spacing: such steps can make up for a move in that one
_BACKTRACK = 0.25  # of a step that rounding has spoilt; it costs no evaluation
_PASSES = 3  # a kept formula's curvature is learnt along each step, and changes the next
_SETTLED = 0.03  # of the step: a pass that moves it less is the last
_GAP = 0.02  # of the relaxed gain: a rounding that loses less is not improved upon


class GridModel(CurvedModel):
    _region: GridRegion

    @cached_property
    def lattice(self) -> Lattice:
        assert self._run.lattice
        return self._run.lattice

    @cached_property
    def counts(self) -> Array:
        return self._region.counts(self.design.center)

    @cached_property
    def _discrete(self) -> Discrete:
        rates = self.design.normals_in_u(self._region.rates())
        return Discrete(self.lattice.grid, self.lattice.grid.levels(self.counts), rates)

    @cached_property
    def spacings(self) -> Array:
        """In radii: the shortest step that changes each count by one."""
        return self.lattice.grid.spacings(self.counts) / row_norms(self._discrete.rates)

    def step(self, share: float = 1.0) -> Array:
        """Where rounding spoils a step, a shorter one may hold the coarse steps and still gain."""
        reach, is_curved = share, bool(self.sides.size or self._kept)
        while not (is_held := self.spacings > _WITHIN_REACH * reach).all():
            leaf = self.best_counts(reach, is_held)
            if not leaf or np.all(leaf.counts == self.counts):
                break
            room = max(share**2 - leaf.u.dot(leaf.u), (_LEAST_ROOM * share) ** 2) ** 0.5
            # Rounding follows the constraints' tangents, and the finer steps then their curves.
            is_finer = is_curved & (self.spacings < FINER * self.spacings[~is_held].max())
            if self.objective.decrease(u := self.refined(leaf.u, is_finer, room)) > 0:
                return u
            reach = _BACKTRACK * min(reach, norm(leaf.u))
        return self.adjusted(np.zeros(self.center.z.size), share)

    def adjusted(self, u: Array, room: float) -> Array:
        """The best step with the same counts as u, within this distance of it."""
        if not self.lattice.freedom:
            return u
        return self._solve_within(u, np.ones(self.counts.size, dtype=bool), room).u

    def refined(self, u: Array, is_finer: Mask, room: float = 1.0) -> Array:
        """`adjusted`, with these steps free too."""
        leaf = self.best_counts(room, ~is_finer, origin=u) if is_finer.any() else None
        return self.adjusted(leaf.u if leaf else u, room)

    def best_counts(
        self,
        share: float,
        is_held: Mask,
        is_wanted: Callable[[Array], bool] = lambda counts: True,
        origin: Array | None = None,
    ) -> Leaf | None:
        """Near the relaxed step from a point of the grid, by the model's curvature and limits."""
        lattice, discrete = self.lattice, self._discrete
        counts = self.counts if origin is None else self._region.counts(self.point(origin))
        origin = np.zeros(self.center.z.size) if origin is None else origin
        found = self._solve_within(origin, is_held, share)
        relaxed, (rows, bends) = found.u, self._smooth()[0].linearise(found.u)
        terms = Local(found.multipliers.dot(rows.jacobian), bends.T.dot(found.multipliers), None)
        H, g = self._convex_model(relaxed, relaxed - origin, share, terms)
        reach = np.ceil(_FACE_REACH * share / self.spacings) * ~is_held
        limits = np.maximum(lattice.low, counts - reach), np.minimum(lattice.high, counts + reach)
        faces = self._faces(norm(origin) + _FACE_REACH * share)
        excess = rows.excess - rows.violations() - rows.jacobian.dot(relaxed)
        plain = Linearised(-faces.h, faces.G, np.zeros(faces.h.size, dtype=bool))
        both = zip(plain, rows._replace(excess=excess), strict=True)

        def accept(leaf: Leaf) -> bool:
            return is_wanted(leaf.counts) and self._region.is_open(leaf.counts, self.point(leaf.u))

        gap = _GAP * abs(float((relaxed - origin).dot(g + 0.5 * H.dot(relaxed + origin))))
        tight = Linearised(*map(np.concatenate, both))
        if self._run.formulas and (is_fine := (self.spacings < _FINE * share) & ~is_held).any():
            leaf = lowest_on_grid(
                H, g, tight, discrete, limits, lambda each: is_wanted(each.counts), gap
            )
            if leaf and (z := self._region.inside(self.point(leaf.u), is_fine)) is not None:
                leaf = Leaf(self.design.to_u(z), self._region.counts(z), leaf.value)
                if is_wanted(leaf.counts):
                    return leaf
        for chosen in (tight, plain)[: 1 + bool(excess.size)]:
            if leaf := lowest_on_grid(H, g, chosen, discrete, limits, accept, gap):
                return leaf
        return None

    def point(self, u: Array) -> Array:
        return self.design.center + self.design.step(u)

    def candidates(self, share: float) -> Array:
        (grid, levels, rates), is_held = self._discrete, self.spacings > _WITHIN_REACH * share
        held = Linearised(0 * levels[is_held], rates[is_held], is_held[is_held])
        offsets = Tangents(held, self.faces, share).candidates(self._run.rng)
        if is_held.all():
            return offsets
        steps = grid.spacings(self.counts)
        moves = offsets.dot(rates.T)
        return offsets + (np.rint(moves / steps) * steps - moves).dot(np.linalg.pinv(rates).T)

    def least_known(self, share: float, error: float, margin: float = 0.0) -> tuple[Array, float]:
        """Where the grid leaves only a point that is known, no geometry step is called for."""
        u, unsoundness = super().least_known(share, error, margin)
        if np.all(self.spacings > _WITHIN_REACH * share) or not unsoundness:
            return u, unsoundness
        z = self._region.on_grid(self.point(u))
        if z is None or self._region.has_tried(z):
            return u, 0.0
        landed = self.design.to_u(z)
        return landed, unsoundness * min(self.variance(landed) / self.variance(u), 1.0)

    def _smooth(self) -> tuple[Subproblem, Array]:
        """With models of the kept constraints too, and the scale of each row.

        The gate puts a step exactly inside them.
        """
        problem = self.problem
        if not self._kept:
            return problem, self._scales
        rows, hessians = self._kept.linearise(np.zeros(self.center.z.size))
        scales = np.maximum(row_norms(rows.jacobian), 1e-150) / self.radius
        kept = Quadratics(rows.excess, rows.jacobian, hessians, np.zeros(0)).over(scales)
        values, slopes, bends = map(
            np.concatenate, zip(problem.constraints[:3], kept[:3], strict=True)
        )
        models = Quadratics(values, slopes, bends, kept.smoothed)
        is_equality = np.append(problem.is_equality, rows.is_equality)
        return Subproblem(self.goal, models, is_equality, None), np.append(self._scales, scales)

    def _faces(self, share: float) -> Polytope:
        return faces_in_u(self._run.space, self.design, share)

    def _solve_within(self, u: Array, is_held: Mask, room: float) -> Solution:
        """Again while the step changes with what it shows of the kept formulas' curvature."""
        region, merit, rates = self._region, self.merit, self._discrete.rates[is_held]
        basis = tangent(Linearised(np.zeros(len(rates)), rates, is_held[is_held])).basis
        faces = self.faces if norm(u) + room <= 1 else self._faces(norm(u) + room)
        kept, count = self._kept_sides, self.sides.size
        weights = np.append(region.modelled.multipliers[self.sides], region.kept.multipliers[kept])
        last = u
        for _ in range(_PASSES):
            problem, scales = self._smooth()
            found = solve_within(problem, faces, u, basis, room, weights * scales, merit.penalty)
            weights = found.multipliers / scales
            is_settled = norm(found.u - last) <= _SETTLED * norm(found.u - u)
            if is_settled or not (self._kept and kept.size):
                break
            self._kept.look_at(last := found.u)
        self._remember(weights[:count], weights[count:])
        # On exact outputs it never falls, as a grid has gaps. Blurred ones give wild multipliers.
        penalty = tempered(found) if region.errors[1:].any() else max(found.penalty, merit.penalty)
        if self.sides.size and penalty != merit.penalty:
            merit.penalty = penalty
            region.revalue()
            self.center = region.center
        return found

    def _convex_model(
        self, u: Array, way: Array, share: float, terms: Local
    ) -> tuple[Array, Array]:
        """H and g of a quadratic that is lowest, within the tangents, at u: the end of this `way`.

        `terms` are the constraints' in the Lagrangian, at u. Without their curvature, rounding
        would slide far along a tangent.
        """
        gradient, hessian, kinks = self.goal.around(u)
        slope = gradient + hessian.dot(u)
        if kinks:
            slope, size = 0 * u, max(kinks.at(u), float(np.linalg.norm(kinks.slopes)) * share / 10)
            hessian = hessian + kinks.slopes.T.dot(kinks.slopes) / (size or 1.0)
        curvatures, axes = eigen(hessian + terms.hessian)
        outward = max(-(slope + terms.gradient).dot(way), 0.0)
        pull = outward / way.dot(way) if norm(way) > _FILLS * share else 0.0  # of the region's edge
        least = _CONDITION * max(np.abs(curvatures).max(), norm(slope) / share) or 1.0
        H = (axes * np.maximum(curvatures + pull, least)).dot(axes.T)
        return H, slope + pull * way - H.dot(u)
