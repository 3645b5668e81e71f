"""Where the slices run: the part of the space around the answer that the run knows well.

A run also tries points whose values are absurd, and a slice that reached them would show nothing
else. So the window is the box of the better evaluations. It gives a line through the answer for
each variable, and evaluations that are well spread, on which the estimates rest. All of these have
the answer's options.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Indices, Mask, row_norms
from conewalk._interface.plot import value_range
from conewalk._interface.report.subject import Subject

WILD = 30.0  # times the usual range of values: a higher one would blur all the others
_MOST_POINTS = 250  # that an estimate rests on; its time grows as their cube
_APART = 2e-3  # of the window: a nearer point adds nothing that a slice could show, save to noise
_REACH = 2.0  # of the window: a point that is further from the answer says little of the slices
_SAMPLES = 61
_ON_THE_LINE = 2e-3  # of the window
_SLANT = 0.02  # of the way along it, or the cloud around the answer would lie on every line
# The share of a move that the equalities leave to its variable, below which it has none.
_STUCK = 1e-3


class Line(NamedTuple):
    variable: int
    settings: Array  # of that variable
    points: Array  # as the user would give them
    is_allowed: Mask  # by the bounds and constraints that a journal knows
    is_alone: bool  # whether the other variables stay
    seen: Indices  # the evaluations that lie on it


class Window:
    """`offsets` has every evaluation's place, as in a cube of side one around the answer."""

    def __init__(self, run: Subject) -> None:
        self._run, history = run, run.alike
        low, high = value_range(history)
        self._bounds = run.problem.system.lb, run.problem.system.ub  # old results may lie outside
        self._center, points = self._warped(run.x), self._warped(history.x.clip(*self._bounds))
        is_valued = np.isfinite(history.fun)
        inside = np.vstack((points[is_valued & (history.fun <= high)], self._center))
        valued = np.vstack((points[is_valued], self._center))
        # A variable that only ever made things worse still has to be shown.
        is_steep = np.ptp(inside, axis=0) < _APART * np.ptp(valued, axis=0)
        self._low = np.where(is_steep, valued.min(axis=0), inside.min(axis=0))
        self._high = np.where(is_steep, valued.max(axis=0), inside.max(axis=0))
        self.is_varied = self._high > self._low
        self._widths = np.where(self.is_varied, self._high - self._low, 1.0)
        self.offsets = self.offsets_of(history.x)
        self.is_near = run.is_alike & (np.abs(self.offsets).max(axis=1) <= _REACH)
        self.is_sound = self.is_near & is_valued & (history.fun - run.fun <= WILD * (high - low))

    def offsets_of(self, points: Array) -> Array:
        return (self._warped(points) - self._center) / self._widths

    def on_log_scales(self, points: Array) -> Callable[[Array], Array]:
        """Like `offsets_of`, by the logarithm of each variable that is positive at these points."""
        x = self._run.x
        which = self.is_varied & ~self._run.is_log & np.all(points > 0, axis=0) & (self._low > 0)
        widths = np.log(self._high[which] / self._low[which])

        def offsets_of(points: Array) -> Array:
            offsets = self.offsets_of(points)
            offsets[:, which] = np.log(points[:, which] / x[which]) / widths
            return offsets

        return offsets_of

    def lines(self) -> Iterator[Line]:
        run, tried = self._run, self._run.history.x
        units = self._widths * np.where(run.is_log, run.x, 1.0)
        basis = run.tangents(units, ~self.is_varied)
        for k, move in enumerate(basis.T.dot(basis)):
            if move[k] < _STUCK:
                continue
            move = np.where(np.abs(move) > 1e-9 * move[k], move, 0.0) * units
            settings, move = self._settings(k), move / move[k]
            points = run.x + np.outer(settings - run.x[k], move)
            points[:, k] = settings
            points = points[np.all(points[:, run.is_log] > 0, axis=1)]
            nearest = self.offsets_of(run.x + np.outer(tried[:, k] - run.x[k], move))
            near = np.minimum(_ON_THE_LINE, _SLANT * np.abs(self.offsets[:, k]))
            seen = np.flatnonzero(self.is_near & (row_norms(self.offsets - nearest) <= near))
            is_alone = np.count_nonzero(move) == 1
            yield Line(k, points[:, k], points, self._is_allowed(points), is_alone, seen)

    def spread(self, among: Mask) -> Indices:
        """From the answer, always the evaluation that is furthest from those taken."""
        places, taken = np.flatnonzero(among), list[int]()
        offsets, gaps = self.offsets[places], np.full(places.size, np.inf)
        place = int(row_norms(offsets).argmin()) if places.size else -1
        least = 0.0 if self._run.noise else _APART  # under noise even a repeat adds something
        while len(taken) < min(_MOST_POINTS, places.size) and gaps[place] >= least:
            taken.append(place)
            gaps = np.minimum(gaps, row_norms(offsets - offsets[place]))
            gaps[place] = -np.inf
            place = int(gaps.argmax())
        return places[taken]

    def _warped(self, points: Array) -> Array:
        return np.log(points, where=self._run.is_log, out=points.copy())

    def _settings(self, k: int) -> Array:
        settings = np.linspace(self._low[k], self._high[k], _SAMPLES)
        settings = np.exp(settings) if self._run.is_log[k] else settings
        if (sizes := self._run.sizes(k)).size:
            settings = sizes[np.abs(settings[:, None] - sizes).argmin(axis=1)]
        elif step := self._run.steps[k]:
            settings = step * np.round(settings / step)
        tried = np.clip(self._run.tried(k), *(each[k] for each in self._bounds))
        return np.unique(np.append(settings.clip(*tried), self._run.x[k]))

    def _is_allowed(self, points: Array) -> Mask:
        """By the bounds and rows, and by the tangents of the formulas that are active."""
        run, system = self._run, self._run.problem.system
        moves = points - run.x
        room = 1e-9 * (np.abs(run.x) + np.abs(moves))
        rows, row_room = points.dot(system.A.T), room.dot(np.abs(system.A).T)
        holds = (system.lo - row_room <= rows) & (rows <= system.hi + row_room)
        is_allowed = np.all(holds | (system.lo == system.hi), axis=1)
        is_allowed &= np.all((system.lb - room <= points) & (points <= system.ub + room), axis=1)
        for each in run.formulas:
            is_allowed &= each.is_equality | (
                moves.dot(each.normal) <= room.dot(np.abs(each.normal))
            )
        return is_allowed
