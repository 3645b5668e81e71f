"""The search step: any finite set of points, tried before the poll."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from conewalk._arrays import as_finite
from conewalk._protocol import Offer, Run, Steps, Trial

# Given the iterate, the step size and the value to beat: the best point that it tried.
Search: TypeAlias = Callable[[Run, Trial, float, float], Steps[Trial]]


def user_search(propose: Callable[[OptimizeResult], Any]) -> Search:
    """Try the points that the user's function proposes, projected onto the feasible set."""

    def search(run: Run, center: Trial, step: float, target: float) -> Steps[Trial]:
        frame = run.frame
        x = frame.point(center.z)
        proposed = propose(OptimizeResult(x=x, fun=center.f, step_size=step, rng=run.rng))
        if proposed is None or not np.size(proposed):
            return center
        points = np.atleast_2d(as_finite(proposed, "the points from options['search']"))
        if points.ndim != 2 or points.shape[1] != x.size:
            raise ValueError(
                f"options['search'] must return rows of {x.size} numbers, not {points.shape}"
            )
        feasible = (run.space.project(z, center.z)[None] for z in frame.reduce(points))
        return (yield Offer(feasible, target)).best

    return search
