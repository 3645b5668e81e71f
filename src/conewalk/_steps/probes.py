"""Small experiments that tell noise and kinks from a model that is merely poor."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import EPS, norm
from conewalk._protocol import Offer, Run, Steps, Trial
from conewalk.geometry._spaces import Space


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


def noise_by_repeats(
    run: Run, center: Trial, radius: float, spread: float, rounding: float
) -> Steps[float]:
    """The standard deviation of near repeats, or 0 if it is slight: that takes one evaluation.

    `spread` is how much the values vary within `radius`, and `rounding` their precision.
    """
    grain = EPS * max(1.0, float(np.abs(center.z).max()))
    spacing = max(min(1e5 * grain, 1e-7 * radius), 10 * grain)
    least = rounding + spread * max(1e-5, 1e3 * grain / radius)
    if (yield from scatter(run, center, 1, spacing, degree=0)) <= least:
        return 0.0
    noise = yield from scatter(run, center, 4, spacing, degree=1)
    return noise if 0.1 * least < noise < np.inf else 0.0


def looks_kinked(space: Space, start: Trial, end: Trial, error: float) -> Steps[bool]:
    """Whether a model missed by `error` on this segment because of a kink.

    On a short line a smooth function bends evenly, and a kinked one in a single place. Where the
    line cannot reach behind the start, a kink there shows only as a miss without any bend.
    """
    move = end.z - start.z
    behind = space.reach(space.slack(start.z), -move[None] / norm(move))[0] >= norm(move) / 3
    shares = np.array([-1, 1, 2]) / 3 if behind else np.array([1, 2, 3]) / 4
    inner = (yield Offer([start.z + shares[:, None] * move])).values
    values = np.insert([*inner, end.f], int(behind), start.f)
    bend = np.abs(np.diff(values, 2)).sum()
    return bool(abs(np.diff(values, 4)[0]) > 0.3 * bend or (bend < 0.01 * error and not behind))
