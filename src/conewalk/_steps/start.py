"""The first value of a run, even if the objective fails at the start."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from conewalk._arrays import Array
from conewalk._protocol import Offer, Run, Steps, Trial, evaluate

_RADII = (0.1, 0.3, 1.0, 0.03, 3.0, 1e-3, 10.0)  # in units of each variable's typical size


def first_value(run: Run, units: Array | None = None) -> Steps[Trial]:
    """Evaluate the start. If that fails, search around it with bounded effort."""
    start = yield from evaluate(run.start)
    if start.f < np.inf:
        return start
    effort = 50 + 20 * min(run.space.dimension, 25)
    points = _scattered(run, run.frame.region.scale if units is None else units)
    return (yield Offer((z[None] for z in islice(points, effort)), np.inf)).best


def _scattered(run: Run, sizes: Array) -> Iterator[Array]:
    while True:
        for radius in _RADII:
            move = run.frame.reduce_directions(radius * sizes * run.rng.standard_normal(sizes.size))
            yield run.space.project(run.start + move, run.start)
            yield run.space.project(run.start - move, run.start)
