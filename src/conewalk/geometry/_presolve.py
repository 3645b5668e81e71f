"""Presolve: find the true equalities, the fixed variables and a point well inside."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, row_norms, unit_rows
from conewalk.geometry._conflicts import conflict
from conewalk.geometry._linear import RANK_TOLERANCE, deepest_point, solve_qp, split_space
from conewalk.geometry._region import Region, onto_equalities
from conewalk.geometry._system import System, one_sided

# A slack below this share of the row's terms is rounding, so the row is a hidden equality.
_NO_ROOM = 1e-13
_WELL_INSIDE = 0.02
_SMALL = 100


class _EmptyError(Exception):
    """The region is empty; `presolve` then finds out why."""


def presolve(system: System, guess: Array | None, units: Array | None = None) -> Region:
    """Analyse the constraints once. Raises `InfeasibleError` if nothing meets them."""
    near = np.clip(np.zeros(system.n) if guess is None else guess, system.lb, system.ub)
    try:
        return _Analysis(system, near, units).region()
    except _EmptyError:
        raise conflict(system, near, typical_sizes(system, near)) from None


def typical_sizes(system: System, x: Array) -> Array:
    """A unit for each variable: its size at x, at least 1, but no more than it can range over."""
    sizes = np.maximum(np.abs(x), 1.0)
    width = np.minimum(system.ub - system.lb, _implied_widths(system))
    return np.where(width > 0, np.minimum(sizes, width), sizes)


def _implied_widths(system: System) -> Array:
    """How far each variable can move before it uses up all the room of some row."""
    if not system.lo.size:
        return np.full(system.n, np.inf)
    C, d, _ = one_sided(system.A, system.lo, system.hi)
    least = C * np.where(C > 0, system.lb, np.where(C < 0, system.ub, 0.0))
    room = d - least.sum(axis=1)
    useful = room > 1e-6 * (np.abs(d) + np.abs(least).sum(axis=1))
    with np.errstate(divide="ignore", over="ignore"):
        return np.min(room[useful, None] / np.abs(C[useful]), axis=0, initial=np.inf)


def _rows_as_bounds(system: System, rows: np.ndarray) -> tuple[Array, Array]:
    """The bounds, tightened by one-variable rows so that the rounded product meets them too."""
    lb, ub = system.lb.copy(), system.ub.copy()
    for row, limit, _ in zip(
        *one_sided(system.A[rows], system.lo[rows], system.hi[rows]), strict=True
    ):
        (index,) = np.flatnonzero(row)
        bound = limit / row[index]
        if row[index] * bound > limit:
            bound = np.nextafter(bound, -np.inf * row[index])
        if row[index] > 0:
            ub[index] = min(ub[index], bound)
        else:
            lb[index] = max(lb[index], bound)
    crossed = lb > ub
    if np.any((lb - ub)[crossed] > _NO_ROOM * np.abs(lb[crossed])):
        raise _EmptyError
    lb[crossed] = ub[crossed] = np.clip(lb, system.lb, system.ub)[crossed]
    return lb, ub


class _Analysis:
    """Turns inequalities with no room into equalities until the rest have an interior."""

    def __init__(self, system: System, near: Array, units: Array | None) -> None:
        self.system = system
        self.single = np.count_nonzero(system.A, axis=1) == 1
        self.lb, self.ub = _rows_as_bounds(system, self.single)
        self.x = np.clip(near, self.lb, self.ub)
        units = typical_sizes(system, self.x) if units is None else units
        self.scale = np.where(self.lb < self.ub, np.minimum(units, self.ub - self.lb), 1.0)
        self.equal = (system.lo == system.hi) & ~self.single
        rows = ~self.equal & ~self.single
        self.C, self.d, source = one_sided(system.A[rows], system.lo[rows], system.hi[rows])
        self.source = np.flatnonzero(rows)[source]
        self._slides = 0
        self.tight = np.zeros(self.d.size, dtype=bool)

    def region(self) -> Region:
        self._find_hull()
        while (self.d.size or self.e.size) and not self._move_inside():
            self._find_hull()
        roomy = self.single & ~np.any(self.system.A[:, self.lb == self.ub] != 0, axis=1)
        roomy[self.source[~self.tight]] = True
        roomy[self.source[self.tight]] = False
        if not self.d.size and not self.e.size:
            self.x = np.clip(self.x, self.lb + self.scale / 2, self.ub - self.scale / 2)
        return Region(
            self.system,
            (self.lb, self.ub),
            (self.E, self.e),
            (self.C[~self.tight], self.d[~self.tight]),
            roomy=roomy,
            scale=self.scale,
            basis=self.basis,
            anchor=np.clip(self.x, self.lb, self.ub),
        )

    def _find_hull(self) -> None:
        """The affine hull of the equalities known so far, and a point on it."""
        self.free = self.lb < self.ub
        self.x = np.where(self.free, self.x, self.lb)
        self.E = np.concatenate((self.system.A[self.equal], self.C[self.tight]))
        self.e = np.concatenate((self.system.hi[self.equal], self.d[self.tight]))
        self.span, self.basis = np.zeros((0, int(self.free.sum()))), None
        if self.E[:, self.free].any():
            self.span, self.basis = split_space(unit_rows((self.E * self.scale)[:, self.free]))
        self._onto_hull()
        size = np.abs(self.E) @ (np.abs(self.x) + self.scale * self.free) + np.abs(self.e)
        if np.any(np.abs(self.E @ self.x - self.e) > 2 * _NO_ROOM * size):
            raise _EmptyError

    def _onto_hull(self) -> None:
        self.x = onto_equalities(self.x, self.E, self.e, self.scale * self.free)

    def _step_inside(self, normals: Array, distance: Array) -> bool:
        """A roomy region needs no linear programme: a small projection finds its interior."""
        if np.all(distance > _WELL_INSIDE):
            return True
        n = normals.shape[1]
        if n > _SMALL:
            return False
        solved = solve_qp(np.eye(n), np.zeros(n), normals, distance - 2 * _WELL_INSIDE)
        if solved is None or not np.all(distance - normals @ solved[0] > _WELL_INSIDE):
            return False
        self._move(solved[0])
        return True

    def _slide(self, imbalance: Array, depth: float) -> None:
        """Rows conflict only if their weighted normals cancel. Otherwise they meet further on."""
        self._slides += 1
        if self._slides > 3 or not imbalance @ imbalance > _NO_ROOM**2:
            raise _EmptyError
        self._move(2 * depth / (imbalance @ imbalance) * imbalance)

    def _move(self, reduced: Array) -> None:
        move = reduced if self.basis is None else reduced @ self.basis
        self.x[self.free] += self.scale[self.free] * move
        self._onto_hull()

    def _move_inside(self) -> bool:
        """Move x to the interior, or else mark more constraints as tight and return False."""
        rows = np.flatnonzero(~self.tight)
        upper = np.flatnonzero(self.free & np.isfinite(self.ub))
        lower = np.flatnonzero(self.free & np.isfinite(self.lb))
        axes = np.eye(self.x.size)
        C = np.concatenate((self.C[rows], axes[upper], -axes[lower]))
        d = np.concatenate((self.d[rows], self.ub[upper], -self.lb[lower]))
        G = (C * self.scale)[:, self.free]
        reduced = G if self.basis is None else G @ self.basis.T
        full, lengths = row_norms(G), row_norms(reduced)

        def rounding() -> Array:
            return _NO_ROOM * (np.abs(C) @ np.abs(self.x) + np.abs(d) + 0.1 * full)

        slack, varying = d - C @ self.x, lengths > RANK_TOLERANCE * full
        if np.any(~varying & (slack < -rounding())):
            raise _EmptyError
        tight = ~varying & (slack <= rounding())
        if not tight.any():
            lengths = lengths[varying]
            distance = slack[varying] / lengths
            if self._step_inside(reduced[varying] / lengths[:, None], distance):
                return True
            found = deepest_point(G[varying] / lengths[:, None], distance, self.span)
            self.x[self.free] += self.scale[self.free] * found.point
            self._onto_hull()
            resolution = float(found.weights @ (rounding()[varying] / lengths))
            if found.depth > resolution or not np.any(found.weights > 1e-9):
                return True
            if found.depth < -resolution:
                self._slide(found.weights @ (reduced[varying] / lengths[:, None]), found.depth)
                return False
            tight[varying] = found.weights > 1e-9
        of_rows, of_upper, of_lower = np.split(tight, [rows.size, rows.size + upper.size])
        self.tight[rows[of_rows]] = True
        self.lb[upper[of_upper]] = self.ub[upper[of_upper]]
        self.ub[lower[of_lower]] = self.lb[lower[of_lower]]
        return False
