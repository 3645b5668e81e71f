"""Telling a variable that is tiny by nature from one that merely starts near zero."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array
from conewalk._protocol import Offer, Run, Steps, Trial

_TINY = 1e-3  # of the unit that the variable has so far
_SENSITIVE = 0.01  # of the value: a change this large shows that the variable's own size matters
_MOST_PROBES = 100


def better_units(run: Run, start: Trial) -> Steps[Array | None]:
    """Raise each tiny variable by half. Where that moves the value, its size is its unit."""
    frame, space = run.frame, run.space
    x, units = frame.lift(start.z), frame.units.copy()
    tiny = (np.abs(x) > 1e-15 * units) & (np.abs(x) < _TINY * units) & frame.region.free
    suspects = np.flatnonzero(tiny)
    if not 0 < suspects.size <= _MOST_PROBES:
        return None
    moves = np.zeros((suspects.size, x.size))
    moves[np.arange(suspects.size), suspects] = x[suspects] / 2
    points = [space.project(start.z + move, start.z) for move in frame.reduce_directions(moves)]
    changes = np.abs(np.array((yield Offer([np.array(points)])).values) - start.f)
    sensitive = suspects[changes > _SENSITIVE * abs(start.f)]
    units[sensitive] = np.abs(x[sensitive])
    return units if sensitive.size else None
