"""Small experiments that tell noise and kinks from a model that is merely poor."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import norm
from conewalk._protocol import Offer, Run, Steps, Trial

_NEIGHBOUR = 1e-9  # a step too short to change a smooth function


def repeat_nearby(run: Run, center: Trial, count: int) -> Steps[list[Trial]]:
    """Successful evaluations at all but the same point, since a true repeat is never made."""
    z, space = center.z, run.space
    size = _NEIGHBOUR * max(1.0, float(np.abs(z).max()))
    inward = run.frame.inside - z
    inward *= min(1.0, size / max(norm(inward), 1e-300))
    points = []
    for _ in range(count):
        near = z + run.rng.uniform(0.1, 1) * inward
        points.append(near + space.cut(space.slack(near), size * run.rng.standard_normal(z.size)))
    values = (yield Offer([np.array(points)])).values
    return [Trial(z, f) for z, f in zip(points, values, strict=True) if f < np.inf]


def looks_kinked(start: Trial, end: Trial, error: float) -> Steps[bool]:
    """Whether a model missed by `error` on this segment because of a kink.

    At a kink the bend is in one place, or else the segment is straight and the kink is at its
    start. On a short segment of a smooth function the bend is even.
    """
    points = start.z + np.array([[0.25], [0.5], [0.75]]) * (end.z - start.z)
    values = np.array([start.f, *(yield Offer([points])).values, end.f])
    bend = np.abs(np.diff(values, 2)).sum()
    return bool(abs(np.diff(values, 4)[0]) > 0.3 * bend or bend < 0.01 * error)
