"""The neighbourhood of a point of a grid, which no equality leaves empty.

Each discrete variable moves one step up, and one down. The first of these that is feasible gives
the neighbours for that move:

1. The move alone, with the continuous variables moved only as far as the constraints demand.
2. The move together with one step of any other discrete variable.
3. The nearest feasible point that has the move in it, or a near one if that is hard to find.
4. If a kept equality hides that point, the nearest multiple of the move that one other variable can
   make up for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from conewalk._arrays import Array
from conewalk._geometry.frame import Frame
from conewalk._geometry.lattice import Lattice

ALL_PAIRS = 12  # discrete variables up to which every exchange is a neighbour
_FARTHEST = 64  # steps of one variable, over which a curved equality is searched for another point
_SECANTS = 8  # steps of that search in the partner, which converges faster than linearly
_PARTNERS = 3  # beyond that, for each variable and direction


def neighbours(
    lattice: Lattice, frame: Frame, y: Array, strides: Array, promise: Callable[[Array], Array]
) -> Iterator[tuple[int, Array]]:
    """Each variable goes its stride of steps up, and down. Gives that variable, and the point.

    Where that is infeasible, another variable goes with it; and where that is too, as many as must.
    Of too many partners it takes those whose points have the highest `promise`.
    """
    grid, counts = lattice.grid, lattice.grid.nearest(y)
    size = counts.size
    moved = (counts + np.concatenate((np.diag(strides), -np.diag(strides)))).clip(
        lattice.low, lattice.high
    )
    places = np.tile(np.arange(size), 2)
    moved, places = (each[np.any(moved != counts, axis=1)] for each in (moved, places))
    points = np.array([grid.put(y, each) for each in moved]).reshape(-1, y.size)
    for place, first, point in zip(places.tolist(), moved, points, strict=True):
        if (found := lattice.settle(y, first, frame.units)) is not None:
            yield place, found
            continue
        pairs = points + (point - y)
        partners = np.flatnonzero((places != place) & lattice.may_hold(pairs))
        if size > ALL_PAIRS and partners.size:
            partners = partners[np.argsort(-promise(pairs[partners]), kind="stable")]
        tried = (lattice.settle(y, first + moved[k] - counts, frame.units) for k in partners)
        feasible = (each for each in tried if each is not None)
        exchanges = list(islice(feasible, None if size <= ALL_PAIRS else _PARTNERS))
        if not exchanges:
            low, high = lattice.low.copy(), lattice.high.copy()
            (low if first[place] > counts[place] else high)[place] = first[place]
            if (found := lattice.nearest(frame, y, (low, high))) is not None:
                exchanges = [found]
        if not exchanges and lattice.has_curved_equality and not lattice.freedom:
            exchanges = _along_curve(lattice, frame, y, place, first - counts)
        yield from ((place, each) for each in exchanges)


def _along_curve(lattice: Lattice, frame: Frame, y: Array, place: int, move: Array) -> list[Array]:
    """For each partner, the nearest multiple of a move that it can make up for.

    Points of a grid that meet a curved equality are far apart, so its tangent does not find them.
    """
    counts, found = lattice.grid.nearest(y), []
    for partner in (k for k in range(counts.size) if k != place):
        moved = counts.copy()
        for _ in range(_FARTHEST):
            moved += move
            if not lattice.low[place] <= moved[place] <= lattice.high[place]:
                break
            moved[partner] = _root(lattice, y, moved, partner)
            if (point := lattice.settle(y, moved, frame.units)) is not None:
                found.append(point)
                break
    return found


def _root(lattice: Lattice, y: Array, counts: Array, place: int) -> float:
    """The count of one variable that comes nearest to meeting the curved equalities."""
    low, high, trial = lattice.low[place], lattice.high[place], counts.copy()
    misses: dict[float, Array] = {}
    last, count = counts[place] + (1 if counts[place] < high else -1), counts[place]
    for _ in range(_SECANTS):
        for each in {last, count} - misses.keys():
            trial[place] = each
            misses[each] = lattice.curved_misses(lattice.grid.put(y, trial))
        slope = (misses[count] - misses[last]) / (count - last)
        step = misses[count].dot(slope) / slope.dot(slope)
        last, count = count, float(np.clip(np.rint(count - step), low, high))
        if count in misses or not np.isfinite(count):
            break
    return min(
        misses, key=lambda each: float(np.nan_to_num(np.abs(misses[each]).sum(), nan=np.inf))
    )
