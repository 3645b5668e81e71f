"""Small experiments that tell noise and kinks from a model that is merely poor."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import norm
from conewalk._protocol import Offer, Run, Steps, Trial


def scatter(run: Run, center: Trial, count: int, spacing: float, degree: int) -> Steps[float]:
    """How far `count` more values along a short line scatter about a polynomial: their deviation.

    The points must differ, since the gate never evaluates a point twice.
    """
    z, space, length = center.z, run.space, count * spacing
    inward = run.frame.inside - z
    inward *= min(1.0, length / max(norm(inward), 1e-300)) / 2
    aside = run.rng.standard_normal(z.size)
    line = inward + space.cut(space.slack(z + inward), aside * (length / 2 / norm(aside)))
    shares = np.arange(count + 1) / count
    values = np.array([center.f, *(yield Offer([z + shares[1:, None] * line])).values]) - center.f
    known = np.isfinite(values)
    if (freedom := known.sum() - degree - 1) < 1:
        return 0.0
    trend = np.polyval(np.polyfit(shares[known], values[known], degree), shares[known])
    return norm(values[known] - trend) / freedom**0.5


def looks_kinked(start: Trial, end: Trial, error: float) -> Steps[bool]:
    """Whether a model missed by `error` on this segment because of a kink.

    At a kink the bend is in one place, or else the segment is straight and the kink is at its
    start. On a short segment of a smooth function the bend is even.
    """
    points = start.z + np.array([[0.25], [0.5], [0.75]]) * (end.z - start.z)
    values = np.array([start.f, *(yield Offer([points])).values, end.f])
    bend = np.abs(np.diff(values, 2)).sum()
    return bool(abs(np.diff(values, 4)[0]) > 0.3 * bend or bend < 0.01 * error)
