"""Null-space reduction: the map between the user's variables and a method's.

A frame solves the equalities afresh in its own units, so one presolved region serves frames in any
units. Each point is mapped afresh from a method's coordinates, so the equalities cannot drift.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from conewalk._arrays import EPS, Array, Mask, norm, row_dots, row_norms
from conewalk._geometry.hull import Hull
from conewalk._geometry.memory import by_blocks, memory_for
from conewalk._geometry.nearest import nearest_point
from conewalk._geometry.region import Region
from conewalk._geometry.spaces import Box, Polytope, Space

_PINNED = 1e-6  # of its unit: a variable with floats this far apart must not set all others' steps
_FAR = 100  # projections start from `inside`, and lose a digit for each factor of ten in its length
_SAME_DIGITS = 13  # unit normals that agree to so many decimals differ only by rounding


class Frame:
    """x = origin + units · (z @ basis) on the free variables, with orthonormal `basis` rows.

    The units may be any positive numbers. Without equalities there is no basis. The origin must
    meet the equalities; by default it is the region's anchor if there are any, and else zero.
    `inside` is an interior point, near the origin if one is given.
    """

    def __init__(
        self, region: Region, units: Array | None = None, origin: Array | None = None
    ) -> None:
        self.region = region
        free = region.free
        self._free = slice(None) if free.all() else np.flatnonzero(free)
        self.units = np.ones(free.size) if units is None else units
        self._units = self.units[free]
        hull = Hull(region.E[:, free], self._units) if len(region.E) else None
        self._basis = None if hull is None else hull.basis
        if hull is not None and units is not None:
            hull.align()
            self._basis = hull.basis
        default = 0.0 if hull is None else region.anchor
        self._origin = np.where(free, default if origin is None else origin, region.lb)
        self._is_identity = units is None and origin is None and hull is None and free.all()
        self._grain = region.grain(region.scale if units is None else self._strides(), self._origin)
        self.inside = self.reduce(region.anchor)
        self.space: Space
        if hull is None and not region.d.size:
            self.space = Box(self.reduce(region.lb), self.reduce(region.ub))
            depths = self.space.slack(self.inside)
        else:
            with memory_for(*region.system.A.shape):
                self.space, depths = self._polytope(hull)
        if origin is not None and norm(self.inside) > _FAR:
            self.inside = self._inside_near_origin(np.minimum(depths, 1.0) / 2)

    def admit_rows(self, block: Array) -> Iterator[Array]:
        """For each row z, the user's point: `lift(z)`, rounded so that it keeps the promise."""
        return self.region.admit_rows(self.lift(block), self._grain)

    @property
    def origin(self) -> Array:
        return self._origin

    def point(self, z: Array) -> Array:
        """The user's point for z, as the gate would round it."""
        return next(self.admit_rows(z[None]))

    def grain(self, z: Array) -> float:
        """The shortest step from z that is not lost in the rounding of a variable that can move."""
        sizes = np.abs(self._origin[self._free]) / self._units
        sizes = sizes[sizes * EPS < _PINNED]
        return EPS * (max(float(sizes.max(initial=0.0)), 1.0) + float(np.abs(z).max(initial=0.0)))

    def lift(self, z: Array) -> Array:
        """The user's point for z, or points for rows; feasible up to rounding if z is."""
        return z if self._is_identity else self._origin + self.lift_directions(z)

    def reduce(self, x: Array) -> Array:
        """The coordinates of a point, or of rows of points, projected onto the equalities."""
        return self.reduce_directions(x - self._origin)

    def lift_directions(self, directions: Array) -> Array:
        moves = self._units * (directions if self._basis is None else directions.dot(self._basis))
        if self._units.size == self._origin.size:
            return moves
        lifted = np.zeros((*moves.shape[:-1], self._origin.size))
        lifted[..., self._free] = moves
        return lifted

    def reduce_directions(self, directions: Array) -> Array:
        scaled = directions[..., self._free] / self._units
        return scaled if self._basis is None else scaled @ self._basis.T

    def project(self, x: Array) -> Array:
        """The nearest point, in this frame's units, that keeps the promise."""
        region = self.region
        if region.contains(x):
            return x + 0.0
        if (rounded := region.round_in(x)) is not None:
            return rounded
        z = self.space.project(self.reduce(x), self.inside)
        # A second pass removes the error of the first, which grows with the distance of x.
        return next(self.admit_rows(self.space.project(z, self.inside)[None]))

    def _strides(self) -> Array:
        """How far a step of length one can move each variable."""
        strides = self.units.astype(float)
        if self._basis is not None:
            strides[self._free] *= row_norms(self._basis.T)
        return strides

    def _polytope(self, hull: Hull | None) -> tuple[Polytope, Array]:
        """The faces that are not constant, and the anchor's distance from each."""
        region, free = self.region, self._free

        def slack(x: Array) -> Array:
            upper, lower = (region.ub - x)[free] / self._units, (x - region.lb)[free] / self._units
            return np.concatenate((upper, lower, region.d - region.C @ x))

        G, h = self._normals(hull), slack(self._origin)
        lengths = by_blocks(row_norms, G)
        faces = np.flatnonzero(np.isfinite(h) & (lengths > 0))
        G, h = G[faces], h[faces] / lengths[faces]
        G /= lengths[faces, None]
        kept = _distinct(G, h)
        return Polytope(G[kept], h[kept]), (slack(region.anchor)[faces] / lengths[faces])[kept]

    def _normals(self, hull: Hull | None) -> Array:
        """Of the upper bounds, the lower bounds and the rows, at any length."""
        rows = self.region.C[:, self._free]
        axes = np.eye(self._units.size) if hull is None else hull.basis.T
        rates = rows * self._units if hull is None else hull.rates(rows)
        return np.concatenate((axes, -axes, rates))

    def _inside_near_origin(self, depths: Array) -> Array:
        """The nearest point that is this deep behind each face, as the anchor is."""
        space = self.space
        if isinstance(space, Box):
            upper, lower = np.split(depths, 2)
            return np.clip(0.0, space.lb + lower, space.ub - upper)
        assert isinstance(space, Polytope)
        point, found, _ = nearest_point(space.G, space.h - depths)
        return point if found else self.inside


def _distinct(G: Array, h: Array) -> Mask:
    """Of rows with the same normal, the tightest."""
    # Equal rows have equal checksums, so only rows that share one need comparing.
    weights = np.sqrt(np.arange(G.shape[1]) + np.pi)
    sums = by_blocks(lambda rows: row_dots(rows.round(_SAME_DIGITS), weights), G)
    _, labels, counts = np.unique(sums, return_inverse=True, return_counts=True)
    kept = counts[labels] == 1
    shared = np.flatnonzero(~kept)
    tightest: dict[bytes, int] = {}
    for row in shared[np.argsort(h[shared], kind="stable")]:
        tightest.setdefault((G[row].round(_SAME_DIGITS) + 0.0).tobytes(), row)
    kept[list(tightest.values())] = True
    return kept
