"""The presolved feasible set in the user's variables, and the rounding that keeps the promise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from conewalk._arrays import EPS, Array, Mask, row_norms
from conewalk.geometry._linear import RANK_TOLERANCE
from conewalk.geometry._system import System

# The promise is 1e-12. The rest is left for the rounding in the user's own check.
EQUALITY_TOLERANCE = 8e-13
_SNAP = 16 * EPS  # a variable this close to a bound, in its own unit, is put on it
_INWARD = 256 * EPS


def onto_equalities(x: Array, E: Array, e: Array, scale: Array) -> Array:
    """The nearest point with E x = e, in units of `scale`; a zero unit freezes its variable."""
    lengths = row_norms(E * scale)
    rows = lengths > 0
    if not rows.any():
        return x
    E, e, lengths = E[rows], e[rows], lengths[rows]
    inverse = np.linalg.pinv(E * scale / lengths[:, None], rcond=RANK_TOLERANCE)
    for _ in range(3):  # refinement removes the rounding of a long first move
        x = x + scale * (inverse @ ((e - E @ x) / lengths))
    return x


class Region:
    """Bounds, equalities E x = e, and inequalities C x ≤ d that leave room.

    `basis` spans the directions that keep the equalities, over the free variables in units of
    `scale` (None: all directions). `anchor` is strictly inside every inequality.
    """

    def __init__(
        self,
        system: System,
        bounds: tuple[Array, Array],
        equalities: tuple[Array, Array],
        inequalities: tuple[Array, Array],
        *,
        roomy: Mask,
        scale: Array,
        basis: Array | None,
        anchor: Array,
    ) -> None:
        self.system, self.scale, self.basis, self.anchor = system, scale, basis, anchor
        (self.lb, self.ub), (self.E, self.e), (self.C, self.d) = bounds, equalities, inequalities
        self.free = self.lb < self.ub
        self.roomy = roomy  # the rows of the system that are met with no tolerance
        self._near_lb, self._near_ub = self.lb + _SNAP * scale, self.ub - _SNAP * scale
        # One product tests everything. An inequality must hold by more than the rounding of
        # a dot product, so that it holds in whatever order the user adds up its terms.
        self._margin = EPS * (1 + np.minimum(np.count_nonzero(self.C, axis=1), 64))
        floor = EQUALITY_TOLERANCE * np.minimum(np.abs(self.E) @ scale, 1.0)
        self._rows = np.concatenate((self.C, self.E, -self.E))
        self._limits = np.concatenate((self.d, self.e + floor, floor - self.e))
        weights = np.concatenate((self._margin, np.full(2 * self.e.size, -EQUALITY_TOLERANCE)))
        self._rounding = weights[:, None] * np.abs(self._rows)

    def contains(self, x: Array) -> bool:
        """Whether x, exactly as it is, keeps the promise."""
        system = self.system
        if np.any(x < self.lb) or np.any(x > self.ub):
            return False
        rows = system.rows_at(x)
        return (
            not np.any(((rows < system.lo) | (rows > system.hi)) & self.roomy)
            and not np.any(self._excess(x)[self.d.size :] > 0)
            and not np.any(self.C @ x - self.d > self._margin * (np.abs(self.C) @ np.abs(x)))
            and self._is_guarded(x)
        )

    def admit(self, x: Array) -> Array:
        """A point that keeps the promise: x itself up to rounding, if x is that near."""
        return next(self.admit_rows(x[None]))

    def admit_rows(self, points: Array) -> Iterator[Array]:
        """`admit` for each row. All are tested at once, but mended only when they are wanted."""
        at_lower, at_upper = points <= self._near_lb, points >= self._near_ub
        points = points + 0.0  # a copy without -0.0
        np.copyto(points, self.lb, where=at_lower)
        np.copyto(points, self.ub, where=at_upper)
        if not self._limits.size and not self.system.guards:
            yield from points
            return
        safe = (self._excess(points).max(axis=1, initial=0.0) <= 0).tolist()
        for index, x in enumerate(points):
            if safe[index] and self._is_guarded(x):
                yield x
            else:
                yield self._mend(x, at_lower[index] | at_upper[index])

    def _mend(self, x: Array, at_bound: Mask) -> Array:
        # A point on a face lacks only its margin, and in a roomy region this is the cheap mend.
        inward = _INWARD * (self.anchor - x)
        inward[at_bound] = 0.0
        if self._is_safe(drawn_in := x + inward):
            return drawn_in
        nudged = self._nudge(x)
        return self._pull_to_anchor(x) if nudged is None else nudged

    def _excess(self, x: Array) -> Array:
        return x.dot(self._rows.T) + np.abs(x).dot(self._rounding.T) - self._limits

    def _is_safe(self, x: Array) -> bool:
        return int(
            np.count_nonzero(self._excess(x) <= 0)
        ) == self._limits.size and self._is_guarded(x)

    def _is_guarded(self, x: Array) -> bool:
        return not self.system.guards or all(guard(x) for guard in self.system.guards)

    def _nudge(self, x: Array) -> Array | None:
        """The least move that gives the nearest rows their margin; bounds stay active."""
        margin = self._rounding[: self.d.size].dot(np.abs(x))
        wanted = self.d - 2 * margin - self.C.dot(x)
        near = wanted < margin
        units = self.scale * ((self.lb < x) & (x < self.ub))
        rows = np.concatenate((self.C[near], self.E)) * units
        change = np.concatenate((wanted[near], self.e - self.E.dot(x)))
        lengths = row_norms(rows)
        if not lengths.any():
            return None
        lengths[lengths == 0] = np.inf
        move = np.linalg.lstsq(rows / lengths[:, None], change / lengths, rcond=1e-4)[0]
        x = np.minimum(np.maximum(x + units * move, self.lb), self.ub)
        return x if self._is_safe(x) else None

    def _pull_to_anchor(self, x: Array) -> Array:
        """Convexity makes this work at any vertex, however degenerate."""
        units = self.scale * self.free
        share = 4 * EPS
        while share < 1:
            trial = x + share * (self.anchor - x)
            if np.any(self._excess(trial)[self.d.size :] > 0):
                trial = onto_equalities(trial, self.E, self.e, units)
            trial = np.clip(trial, self.lb, self.ub)
            if self._is_safe(trial):
                return trial
            share *= 4
        if self._is_safe(self.anchor) or self.contains(self.anchor):
            return self.anchor.copy()
        raise ValueError(
            "constraints: too badly conditioned to be met in floating point. Rescale the "
            "variables, or remove rows that nearly repeat one another."
        )
