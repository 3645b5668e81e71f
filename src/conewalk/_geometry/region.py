"""The presolved feasible set in the user's variables, and the rounding that keeps the promise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from conewalk._arrays import EPS, Array, Mask, row_norms
from conewalk._geometry.nearest import nearest_point
from conewalk._geometry.scaling import TINY
from conewalk._geometry.system import PROMISED, System

EQUALITY_TOLERANCE = 8e-13  # the rest of the promise is left for the user's own rounding
# The promise's "1 +" would excuse anything in a tiny row, so it is cut to this many times what
# the row's variables can move it by. A row is then always met to eight digits of that.
_SMALL_ROW = 1e4
_SNAP = 16 * EPS  # a variable this close to a bound, in its own unit, is put on it
_INWARD = 256 * EPS
_UNNOTICED = 1e-11  # a move below this share of a variable's unit spoils no finite difference
_LEAST_UNIT = 0.01  # of a variable's size, so that a move of some hundred ulps is unnoticed
_REFINEMENTS = 3  # the margins depend on the point, so a projection may need repeating
_TESTED_AT_ONCE = 256  # points: BLAS is at full speed, and their slacks take little memory


def dot_rounding(rows: Array) -> Array:
    """The error of each row's product, as a share of its terms. Long sums cancel most of theirs."""
    return EPS * (1 + np.minimum(np.count_nonzero(rows, axis=1), 64))


def equality_floor(rows: Array, scale: Array) -> Array:
    """What stands for the 1 in each row's tolerance of 1e-12·(1 + |a|·|x|)."""
    return np.minimum(_SMALL_ROW * (np.abs(rows) @ scale), 1.0)


def keeps_promise(system: System, x: Array, exact: Mask, scale: Array) -> bool:
    """Whether x meets the bounds, the `exact` rows with no tolerance, and the rest within it."""
    if np.any(x < system.lb) or np.any(x > system.ub):
        return False
    values, A = system.rows_at(x), system.A[~exact]
    allowed = np.zeros(values.size)
    allowed[~exact] = PROMISED * (equality_floor(A, scale) + np.abs(A) @ np.abs(x))
    return bool(np.all(np.maximum(system.lo - values, values - system.hi) <= allowed))


class Grain(NamedTuple):
    """How finely a frame places points, which says what in them is rounding."""

    units: Array
    origin: Array
    near_lb: Array  # values up to this are on the lower bound
    near_ub: Array


class Region:
    """Bounds, rows that are held as equalities, and inequalities C x ≤ d that leave room.

    Moves d with E d = 0 keep the equalities, and the rows of E are independent on the `free`
    variables. `anchor` is strictly inside every inequality. `scale` holds the units to use
    where no others are given; no verdict of presolve depends on it.
    """

    def __init__(
        self,
        system: System,
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array],
        *,
        inequalities: int,
        E: Array,
        roomy: Mask,
        scale: Array,
        widths: Array,
        anchor: Array,
        start: Array,
    ) -> None:
        """`rows` are upper limits: so many `inequalities`, then those met only to the tolerance."""
        self.system, self.E, self.scale, self.anchor = system, E, scale, anchor
        (self.lb, self.ub), (self._rows, self._stated) = bounds, rows
        self.C, self.d = self._rows[:inequalities], self._stated[:inequalities]
        self.free = self.lb < self.ub
        self.roomy = roomy  # the rows of the system that are met with no tolerance
        self.widths = widths  # how far each variable can range at most; 0 if it is fixed
        self._start = start
        self._grain = self.grain(scale, np.clip(0.0, self.lb, self.ub))
        # One product tests everything. An inequality must hold by more than the rounding of
        # a dot product, so that it holds in whatever order the user adds up its terms.
        floor = EQUALITY_TOLERANCE * equality_floor(self._rows[inequalities:], scale)
        self._limits = np.concatenate((self.d, self._stated[inequalities:] + floor))
        self._leeway = self._stated - self._limits
        weights = np.concatenate((dot_rounding(self.C), np.full(floor.size, -EQUALITY_TOLERANCE)))
        self._rounding = np.abs(self._rows)
        self._rounding *= weights[:, None]

    def contains(self, x: Array) -> bool:
        """Whether x, exactly as it is, keeps the promise."""
        return keeps_promise(self.system, x, self.roomy, self.scale) and self._is_guarded(x)

    def grain(self, units: Array, origin: Array) -> Grain:
        """For points that are computed as `origin` plus multiples of `units`."""
        units = np.minimum(units, self.widths)
        # The way from the origin to a bound is rounded too.
        below = np.where(np.isfinite(self.lb), np.abs(origin - self.lb), 0.0)
        above = np.where(np.isfinite(self.ub), np.abs(self.ub - origin), 0.0)
        most = (self.ub - self.lb) / 4
        return Grain(
            units,
            origin,
            self.lb + np.minimum(_SNAP * np.maximum(units, below / 4), most),
            self.ub - np.minimum(_SNAP * np.maximum(units, above / 4), most),
        )

    def round_in(self, x: Array) -> Array | None:
        """The point beside x that keeps the promise, if only bounds and rounding are in the way.

        Each variable is its own unit here, so a tiny one keeps its digits.
        """
        x = np.clip(x, self.lb, self.ub)
        if not keeps_promise(self.system, x, np.zeros_like(self.roomy), self.scale):
            return None
        units = np.where(x != 0, np.minimum(np.abs(x), self.scale), self.scale)
        return self.admit(x, self.grain(units, x))

    def admit(self, x: Array, grain: Grain | None = None) -> Array:
        """A point that keeps the promise: x itself up to rounding, if x is that near."""
        return next(self.admit_rows(x[None], grain))

    def admit_rows(self, points: Array, grain: Grain | None = None) -> Iterator[Array]:
        """`admit` for each row. Many are tested at once, but mended only when they are wanted."""
        grain = grain or self._grain
        at_lower, at_upper = points <= grain.near_lb, points >= grain.near_ub
        points = points + 0.0  # a copy without -0.0
        np.copyto(points, self.lb, where=at_lower)
        np.copyto(points, self.ub, where=at_upper)
        if not self._limits.size and not self.system.guards:
            yield from points
            return
        safe: list[bool] = []
        for index, x in enumerate(points):
            if index == len(safe):
                excess = self._excess(points[index : index + _TESTED_AT_ONCE])
                safe += (np.maximum.reduce(excess, axis=1, initial=0.0) <= 0).tolist()
            if safe[index] and self._is_guarded(x):
                yield x
            else:
                yield self._mend(x, at_lower[index] | at_upper[index], grain)

    def _mend(self, x: Array, at_bound: Mask, grain: Grain) -> Array:
        """The first repair that moves x unnoticeably, or else the one that moves it least."""
        sizes = grain.units + _LEAST_UNIT * np.abs(x) + TINY
        best, least = x, np.inf
        for repaired in self._repairs(x, at_bound, grain, sizes):
            if not self._is_safe(repaired):
                continue
            if (distance := float(np.maximum.reduce(np.abs(repaired - x) / sizes))) < least:
                best, least = repaired, distance
                if least <= _UNNOTICED:
                    break
        return best if least < np.inf else self._known_point()

    def _repairs(self, x: Array, at_bound: Mask, grain: Grain, sizes: Array) -> Iterator[Array]:
        """Points near x that may be safe, cheapest first. The first two keep bounds active."""
        # A point on a face lacks only its margin, and in a roomy region this gives it.
        most = _UNNOTICED / 2 * sizes
        yield x + np.minimum(np.maximum(_INWARD * (self.anchor - x), -most), most) * ~at_bound
        yield self._nudge(x, grain.units * ~at_bound)
        yield self._project(x, grain.units)
        # In units far from the rows' own, distinct rows can look parallel. The way back to a
        # feasible point gives units in which the answer is at most one away.
        yield self._project(x, np.abs(grain.origin - x) + _UNNOTICED * sizes)
        yield self._project(x, np.abs(self.anchor - x) + _UNNOTICED * sizes)
        yield self._pull_to_anchor(x)

    def _excess(self, x: Array) -> Array:
        return x.dot(self._rows.T) + np.abs(x).dot(self._rounding.T) - self._limits

    def _is_safe(self, x: Array) -> bool:
        return int(
            np.count_nonzero(self._excess(x) <= 0)
        ) == self._limits.size and self._is_guarded(x)

    def _is_guarded(self, x: Array) -> bool:
        return not self.system.guards or all(guard(x) for guard in self.system.guards)

    def _room(self, x: Array) -> tuple[Array, Array]:
        """Each row's slack, and its margin: positive if it is needed, negative if it is allowed."""
        margin = self._rounding.dot(np.abs(x)) + self._leeway
        return self._stated - self._rows.dot(x), margin

    def _nudge(self, x: Array, units: Array) -> Array:
        """The least-squares move that gives the rows in doubt twice their margin."""
        slack, margin = self._room(x)
        near = slack < np.maximum(3 * margin, margin / 4)
        rows, change = (
            self._rows.compress(near, 0) * units,
            (slack - 2 * np.maximum(margin, 0.0))[near],
        )
        lengths = row_norms(rows)
        if not (moving := np.count_nonzero(lengths)):
            return x
        if moving < lengths.size:
            lengths[lengths == 0] = np.inf
        move = np.linalg.lstsq(rows / lengths[:, None], change / lengths, rcond=1e-4)[0]
        return np.minimum(np.maximum(x + units * move, self.lb), self.ub)

    def _project(self, x: Array, units: Array) -> Array:
        """The nearest point with twice each margin, and within half of each tolerance."""
        moving = self.free & (units > 0)
        units, axes = units[moving], np.eye(int(moving.sum()))
        rows = np.concatenate((self._rows[:, moving] * units, axes, -axes))
        for _ in range(_REFINEMENTS):
            slack, margin = self._room(x)
            room = slack - np.maximum(2 * margin, margin / 2)
            to_bounds = np.array([self.ub - x, x - self.lb])[:, moving] / units
            move, found, _ = nearest_point(rows, np.concatenate((room, to_bounds.ravel())))
            x = x.copy()
            x[moving] += units * move
            x = np.clip(x, self.lb, self.ub)
            if not found or np.all(self._excess(x) <= 0):
                break
        return x

    def _pull_to_anchor(self, x: Array) -> Array:
        """Convexity makes this work at any vertex, however degenerate, and for guards too."""
        share = 4 * EPS
        while share < 1:
            trial = np.clip(x + share * (self.anchor - x), self.lb, self.ub)
            if self._is_safe(trial):
                return trial
            share *= 4
        return self.anchor.copy()

    def _known_point(self) -> Array:
        for x in (self._start, self.anchor):
            if self.contains(x):
                return x + 0.0
        raise ValueError(
            "constraints: too badly conditioned: rounding errors keep every point that was tried "
            "from meeting them all. Start from a point that meets them, or remove constraints "
            "that nearly repeat one another."
        )
