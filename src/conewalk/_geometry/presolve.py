"""Presolve: find the true equalities, the fixed variables and a point well inside.

A point with room on every inequality settles the matter, and quick solvers usually find one.
Otherwise presolve takes a witness, a point that meets the constraints, and holds the rows that
have no room as equalities through it. So the region cannot lose its last point to rounding.

It removes fixed variables and zero, duplicate and dependent rows, and turns one-variable rows into
bounds. Methods then work in the null space of all the equalities, stated or hidden.

A start that keeps the promise is a witness, so it is never called infeasible. Where there is no
witness, the multipliers name an irreducible set of conflicting constraints. From a witness,
`nearest` looks for a point with room. If there is none, the rows to blame are the hidden
equalities, and the search repeats on what is left.

A row has room if its slack can exceed about 1e-13 of the size of its terms. One that is nearly
parallel to the equalities needs less, down to a few times the rounding of its product.

The dimension, the hidden equalities and the verdict on feasibility do not depend on the variables'
units, since presolve judges in units that `scaling` takes from the constraints. The origin matters
only through rounding. A variable 10,000 units from zero makes its rows' terms that much larger, so
room of less than about 1e-9 units then counts as none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask, row_norms
from conewalk._geometry.conflicts import NO_ROOM, Conflict, feasible_point, rounding
from conewalk._geometry.hull import Hull, independent_rows
from conewalk._geometry.linear import RANK_TOLERANCE, deepest_point, solve_qp
from conewalk._geometry.memory import by_blocks, memory_for, out_of_memory
from conewalk._geometry.nearest import nearest_point
from conewalk._geometry.region import Region, dot_rounding, keeps_promise
from conewalk._geometry.scaling import Balance, typical_sizes
from conewalk._geometry.system import System, one_sided

_WELL_INSIDE = 0.02
_FARTHEST = 1e3  # of the constraints' own units: an anchor further off would swamp a tiny variable
_DEPTHS = (1e-2, 1e-5, 1e-8, 1e-11)  # for an anchor in a thin region, tried in turn
_SMALL = 100  # beyond this many dimensions a sparse linear programme beats a dense projection
# A row's room is at most the conflict's rounding over its weight. Below this share of the
# largest weight that may be real room, so the row is left for a later round to judge.
_DECISIVE = 1e-5
_MARGINS = 3  # the gate aims for twice its margin, so any less is no room
_REFINEMENTS = 3  # each removes the rounding of the move before it


def presolve(system: System, guess: Array | None) -> Region:
    """Analyse the constraints once. Raises `Conflict` if nothing meets them.

    It never raises if `guess` keeps the promise.
    """
    start = np.clip(np.zeros(system.n) if guess is None else guess, system.lb, system.ub)
    _require_memory(system)
    with memory_for(*system.A.shape):
        return _Analysis(system, start).region()


def _rows_as_bounds(system: System, rows: Mask) -> tuple[Array, Array]:
    """The bounds, tightened by one-variable rows so that the rounded product meets them too.

    Bounds that cross fix their variable. Whether that meets the rows is tested with the rest.
    """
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
    lb[crossed] = ub[crossed] = np.clip(lb, system.lb, system.ub)[crossed]
    return lb, ub


def _onto_equalities(x: Array, E: Array, e: Array, scale: Array) -> Array:
    """The nearest point with E x = e, in units of `scale`; a zero unit freezes its variable."""
    if not e.size:
        return x
    lengths = row_norms(E * scale)
    inverse = np.linalg.pinv(E * scale / lengths[:, None], rcond=RANK_TOLERANCE)
    for _ in range(_REFINEMENTS):
        x = x + scale * (inverse @ ((e - E @ x) / lengths))
    return x


class _Faces(NamedTuple):
    """The inequalities C x ≤ d that are not held: rows, then upper bounds, then lower ones."""

    C: Array
    d: Array
    codes: Array  # each one's place among all rows, upper bounds and lower bounds
    shares: Array | float = 1.0  # how much of its `rounding` each must clear to have room


class _View(NamedTuple):
    """The faces as seen within the equalities, in some units."""

    hull: Hull | None
    units: Array  # of the free variables
    rates: Array  # how fast each face is approached along each direction; zero if it is constant
    lengths: Array  # the length of each face's row in these units, across the equalities too


class _Analysis:
    """Holds inequalities with no room as equalities until the rest have an interior."""

    def __init__(self, system: System, start: Array) -> None:
        self.system, self.start = system, start
        self.single = np.count_nonzero(system.A, axis=1) == 1
        self.lb, self.ub = _rows_as_bounds(system, self.single)
        self.x = np.clip(start, self.lb, self.ub)
        self.balance = Balance(system)
        self.scale = self.balance.at(self.x)  # what is judged is judged in these units
        units = typical_sizes(system, self.x, self.balance.widths)
        self.sizes = np.where(self.free, np.minimum(units, self.ub - self.lb), units)
        self.C, self.d, self.source = one_sided(system.A, system.lo, system.hi)
        # One-variable rows are neither held nor faces: their bounds stand for them.
        self.general = ~self.single[self.source]
        self.held = (system.lo == system.hi)[self.source] & self.general
        self.E, self.e = self.C[:0], self.d[:0]
        self.excused = np.zeros(self.d.size)  # by how much the witness misses each row

    @property
    def free(self) -> Mask:
        return self.lb < self.ub

    def region(self) -> Region:
        anchor = self._anchor()
        roomy = ~self.single | ~np.any(self.system.A[:, ~self.free] != 0, axis=1)
        roomy[self.source[self.held]] = False
        faces = np.flatnonzero(self.general & ~self.held)
        order = np.concatenate((faces, np.flatnonzero(self.held)))
        return Region(
            self.system,
            (self.lb, self.ub),
            (self.C[order], self.d[order]),
            inequalities=faces.size,
            E=self.E,
            roomy=roomy,
            scale=self.sizes,
            widths=np.minimum(self.balance.widths, self.ub - self.lb),
            anchor=anchor,
            start=self.start,
        )

    def _anchor(self) -> Array:
        if not self.general.any():
            if self.d.size and not self._meets(self.x):
                self._take_witness(self.x)
            inside = np.clip(self.x, self.lb + self.sizes / 2, self.ub - self.sizes / 2)
            return np.clip(inside, self.lb, self.ub)
        self._choose_equalities()
        faces = self._faces()
        if self._has_room(faces, guess := self._guess_inside(faces, self._onto_hull(self.x))):
            return guess
        self._take_witness(guess)
        while (anchor := self._find_room()) is None:
            self._settle()
            faces = self._faces()
            if self._has_room(faces, guess := self._guess_inside(faces, self.x)):
                return guess
        return anchor

    def _take_witness(self, guess: Array) -> None:
        """Move x to a point that meets the constraints: the start, if that does."""
        system = self.system
        is_proof = keeps_promise(system, self.start, system.lo < system.hi, self.sizes)
        try:
            witness = feasible_point(system, self.start if is_proof else guess, self.balance)
        except Conflict:
            if not is_proof:
                raise
            witness = self.start
        if not np.array_equal(witness, self.x):
            self.scale = self.balance.at(witness)
        self.excused = np.maximum(self.C @ witness - self.d, 0.0)
        self.x = np.clip(witness, self.lb, self.ub)
        if not self._meets(self.x):  # a one-variable row that the witness meets only nearly
            beyond, self.x = witness != self.x, witness
            self.lb[beyond] = self.ub[beyond] = witness[beyond]
        self._settle()

    def _settle(self) -> None:
        """Take up what is newly held, and put a witness of our own making exactly on it."""
        self._choose_equalities()
        if not np.array_equal(self.x, self.start):
            exact = np.clip(self._onto_hull(np.clip(self.x, self.lb, self.ub)), self.lb, self.ub)
            if self._meets(exact):
                self.x = exact
        fixed = ~self.free
        self.lb[fixed] = self.ub[fixed] = self.x[fixed]

    def _choose_equalities(self) -> None:
        rows = np.flatnonzero(self.held)
        rows = rows[np.sort(np.unique(self.source[rows], return_index=True)[1])]
        rows = rows[independent_rows((self.C[rows] * self.scale)[:, self.free])]
        self.E, self.e = self.C[rows], self.d[rows]

    def _onto_hull(self, x: Array) -> Array:
        return _onto_equalities(x, self.E, self.e, self.scale * self.free)

    def _meets(self, x: Array) -> bool:
        """Whether x meets every row up to rounding, or as nearly as the witness did."""
        allowed = rounding(self.C, self.d, x, self.scale)
        return bool(np.all(self.C @ x - self.d <= self.excused + allowed))

    def _faces(self) -> _Faces:
        rows = np.flatnonzero(self.general & ~self.held)
        upper = np.flatnonzero(self.free & np.isfinite(self.ub))
        lower = np.flatnonzero(self.free & np.isfinite(self.lb))
        axes = np.eye(self.x.size)
        return _Faces(
            np.concatenate((self.C[rows], axes[upper], -axes[lower])),
            np.concatenate((self.d[rows], self.ub[upper], -self.lb[lower])),
            np.concatenate((rows, self.d.size + upper, self.d.size + self.x.size + lower)),
        )

    def _view(self, faces: _Faces, units: Array) -> _View:
        rows, units = faces.C[:, self.free], units[self.free]
        hull = Hull(self.E[:, self.free], units) if self.e.size else None
        lengths = by_blocks(lambda part: row_norms(part * units), rows)
        rates = np.multiply(rows, units, out=rows) if hull is None else hull.rates(rows)
        rates[by_blocks(row_norms, rates) <= RANK_TOLERANCE * lengths] = 0.0
        return _View(hull, units, rates, lengths)

    def _moved(self, x: Array, view: _View, step: Array) -> Array:
        x = x.copy()
        x[self.free] += view.units * (step if view.hull is None else step @ view.hull.basis)
        return x

    def _least_room(self, faces: _Faces, x: Array) -> Array:
        return faces.shares * rounding(faces.C, faces.d, x, self.scale)

    def _has_room(self, faces: _Faces, x: Array) -> bool:
        slack = faces.d - faces.C @ x
        return bool(np.all(slack > self._least_room(faces, x) / 2)) and self._meets(x)

    def _guess_inside(self, faces: _Faces, x: Array) -> Array:
        """A point well inside by the region's own `scale`, if a quick solver finds one."""
        view = self._view(faces, np.minimum(self.sizes, _FARTHEST * self.scale))
        lengths = by_blocks(row_norms, view.rates)
        varying = lengths > 0
        lengths = lengths[varying]
        distance = (faces.d - faces.C @ x)[varying] / lengths
        if np.all(distance > _WELL_INSIDE):
            return x
        if (n := view.rates.shape[1]) <= _SMALL:
            normals = view.rates[varying] / lengths[:, None]
            solved = solve_qp(np.eye(n), np.zeros(n), normals, distance - 2 * _WELL_INSIDE)
            return x if solved is None else self._onto_hull(self._moved(x, view, solved[0]))
        G = faces.C[varying][:, self.free] * view.units / lengths[:, None]
        step = deepest_point(G, distance, G[:0] if view.hull is None else view.hull.span)
        if step is None:
            return x
        return self._onto_hull(self._moved(x, view._replace(hull=None), step))

    def _find_room(self) -> Array | None:
        """A point with room on every face. If there is none, hold some of those to blame."""
        faces, x = self._faces(), self.x
        view = self._view(faces, self.scale)
        speeds = by_blocks(row_norms, view.rates)
        varying = speeds > 0
        # Where a face is nearly parallel to the equalities, little slack is a long way to go.
        slopes = np.divide(speeds, view.lengths, out=np.ones(speeds.size), where=varying)
        least = _MARGINS * dot_rounding(faces.C) / NO_ROOM
        faces = faces._replace(shares=np.maximum(slopes, least))
        room = faces.d - faces.C @ x - self._least_room(faces, x)
        if (stuck := ~varying & (room <= 0)).any():
            self._hold(faces.codes[stuck])
            return None
        blame = np.zeros(room.size)
        for _ in range(_REFINEMENTS):
            step, found, weights = nearest_point(view.rates, room)
            if not found or not blame.any():
                blame = weights / slopes
            if not found:
                break
            x = self._moved(x, view, step)
            if self._has_room(faces, x) or not blame.any():
                return self._deepen(faces, view, x)
            room = faces.d - faces.C @ x - self._least_room(faces, x)
        decisive = blame >= _DECISIVE * blame.max()
        rows = decisive & (faces.codes < self.d.size)
        if rows.any() and 1 < decisive.sum() < np.count_nonzero(blame):
            # Without the others these do not quite cancel, and to hold all would close a wedge.
            decisive[np.argmax(blame * rows)] = False
        self._hold(faces.codes[decisive])
        return None

    def _hold(self, codes: Array) -> None:
        chosen = np.zeros(self.d.size + 2 * self.x.size, dtype=bool)
        chosen[codes] = True
        rows, upper, lower = np.split(chosen, [self.d.size, self.d.size + self.x.size])
        self.held |= rows
        self.lb[upper] = self.ub[upper]
        self.ub[lower] = self.lb[lower]

    def _deepen(self, faces: _Faces, view: _View, inside: Array) -> Array:
        """A point further in than `inside`, which has only just room."""
        slack, least = faces.d - faces.C @ self.x, self._least_room(faces, inside)
        # A bound that stands in for none must not draw the anchor far from the start.
        in_sizes = row_norms((faces.C * self.sizes)[:, self.free])
        unit = np.minimum(row_norms(view.rates), in_sizes)
        for depth in _DEPTHS:
            step, found, _ = nearest_point(view.rates, slack - np.maximum(depth * unit, least))
            if found and self._has_room(faces, deeper := self._moved(self.x, view, step)):
                return deeper
        return inside


def _require_memory(system: System) -> None:
    """Refuse before any long work if even the region and one frame would not fit."""
    sides = np.count_nonzero(np.isfinite((system.lo, system.hi)))
    bounds = np.count_nonzero(np.isfinite((system.lb, system.ub))) if sides else 0
    # The region has each side and its rounding. A frame has each face, twice while it is made.
    least = int(2 * sides + 2 * (sides + bounds)) * system.n * system.A.itemsize
    try:
        np.empty(least, dtype=np.uint8)  # never touched, so it costs nothing if it is granted
    except MemoryError:
        raise out_of_memory(len(system.A), system.n, least) from None
