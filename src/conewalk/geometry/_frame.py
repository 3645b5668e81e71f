"""Null-space reduction: the map between the user's variables and a method's."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, row_norms
from conewalk.geometry._linear import RANK_TOLERANCE
from conewalk.geometry._region import Region
from conewalk.geometry._spaces import Box, Polytope, Space


class Frame:
    """x = origin + units · (z @ basis) on the free variables, with orthonormal `basis` rows.

    Without equalities there is no basis and the origin is zero, so z is x in other units.
    """

    def __init__(
        self, region: Region, units: Array | None = None, origin: Array | None = None
    ) -> None:
        self.region = region
        free = region.free
        self._free = slice(None) if free.all() else np.flatnonzero(free)
        self.units = np.ones(free.size) if units is None else units
        self._units = self.units[free]
        self._basis = region.basis
        self._origin = np.where(free, 0.0, region.lb)
        if region.basis is not None:
            self._origin = region.anchor if origin is None else origin
            stretched = region.basis * (region.scale[free] / self._units)
            # Householder QR keeps small rows accurate if it meets the large ones first.
            order = np.argsort(-np.abs(stretched).max(axis=0, initial=0.0), kind="stable")
            self._basis = np.empty_like(stretched)
            self._basis[:, order] = np.linalg.qr(stretched[:, order].T)[0].T
        self._is_identity = units is None and self._basis is None and free.all()
        self.space = self._reduced_space()
        self.inside = self.reduce(region.anchor)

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
        z = self.space.project(self.reduce(x), self.inside)
        # A second pass removes the error of the first, which grows with the distance of x.
        return region.admit(self.lift(self.space.project(z, self.inside)))

    def _reduced_space(self) -> Space:
        region, free = self.region, self._free
        upper = (region.ub - self._origin)[free] / self._units
        lower = (region.lb - self._origin)[free] / self._units
        if self._basis is None and not region.d.size:
            return Box(lower, upper)
        axes = np.eye(upper.size)
        rows = np.concatenate((axes, -axes, region.C[:, free] * self._units))
        h = np.concatenate((upper, -lower, region.d - region.C @ self._origin))
        rows, h = rows[np.isfinite(h)], h[np.isfinite(h)]
        # Whether a row is constant on the equalities is judged in presolve's units.
        scaled = rows * (region.scale[free] / self._units)
        seen = scaled if region.basis is None else scaled @ region.basis.T
        varying = row_norms(seen) > RANK_TOLERANCE * row_norms(scaled)
        G = rows[varying] if self._basis is None else rows[varying] @ self._basis.T
        lengths = row_norms(G)
        return Polytope(*_without_duplicates(G / lengths[:, None], h[varying] / lengths))


def _without_duplicates(G: Array, h: Array) -> tuple[Array, Array]:
    """Of rows with the same normal, keep the tightest."""
    tightest: dict[bytes, int] = {}
    rounded = G.round(13) + 0.0
    for row in np.argsort(h, kind="stable"):
        tightest.setdefault(rounded[row].tobytes(), row)
    kept = sorted(tightest.values())
    return G[kept], h[kept]
