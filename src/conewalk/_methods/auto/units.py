"""Noticing that the start gave a variable the wrong unit."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array
from conewalk._protocol import Offer, Run, Steps, Trial
from conewalk.geometry._presolve import typical_sizes

_MISFIT = 1e3  # a variable this many times smaller or larger than its unit has the wrong one
_SENSITIVE = 0.01  # of the value: a change this large shows that the variable's own size matters
_MOST_PROBES = 100


def units_for_tiny_starts(run: Run, start: Trial) -> Steps[Array | None]:
    """Tell a variable that is tiny by nature from one that merely starts near zero.

    It is tiny by nature if the value moves, and bends, when the variable changes by half.
    """
    frame = run.frame
    x, units = frame.lift(start.z), frame.units.copy()
    tiny = (np.abs(x) > 1e-15 * units) & (np.abs(x) * _MISFIT < units) & frame.region.free
    suspects = np.flatnonzero(tiny)
    if run.rescaled or not 0 < suspects.size <= _MOST_PROBES:
        return None

    def changes(share: float) -> Steps[Array]:
        moves = np.zeros((suspects.size, x.size))
        moves[np.arange(suspects.size), suspects] = share * x[suspects]
        points = (
            run.space.project(start.z + m, start.z)[None] for m in frame.reduce_directions(moves)
        )
        return np.array((yield Offer(points)).values) - start.f

    half = yield from changes(0.5)
    sensitive = np.abs(half) > _SENSITIVE * abs(start.f)
    suspects, half = suspects[sensitive], half[sensitive]
    bend = (yield from changes(1.0)) - 2 * half
    suspects = suspects[~(np.abs(bend) <= _SENSITIVE * np.abs(half))]
    units[suspects] = np.abs(x[suspects])
    return units if suspects.size else None


def units_at_minimum(run: Run, z: Array) -> Array | None:
    """New units, if the search has taken some variable far from the size that it started with."""
    frame = run.frame
    x, units = frame.lift(z), frame.units
    typical = typical_sizes(frame.region.system, x)
    coarse, fine = units > _MISFIT * typical, np.minimum(np.abs(x), typical) > _MISFIT * units
    misfits = (coarse | fine) & frame.region.free
    return np.where(misfits, typical, units) if misfits.any() else None
