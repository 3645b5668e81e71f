"""BFGS with a crude line search, for where a finer one would be misled."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from conewalk._arrays import Array, norm
from conewalk._protocol import Iteration, Run, Steps, Trial
from conewalk._steps.quasi_newton import Bfgs, backtrack, extend

Measured: TypeAlias = tuple[Trial, Array]  # a point at or near the one asked for, and its gradient
_FUTILE = 3


def plain_bfgs(
    run: Run,
    center: Trial,
    measure: Callable[[Trial], Steps[Measured | None]],
    first_step: float,
    tol: float,
    negligible: float,
) -> Steps[Trial]:
    """Go on until the line search fails, or a few steps in a row gain only what is negligible."""
    bfgs, futile = Bfgs(center.z.size, min_curvature=1e-10), 0
    while futile < _FUTILE and (measured := (yield from measure(center))):
        at, gradient = measured
        if bfgs.is_identity:
            bfgs.hessian = np.eye(at.z.size) * (max(norm(gradient), 1e-100) / first_step)
        bfgs.observe(at.z, gradient)
        direction = bfgs.direction(run.space, at.z, gradient)
        slope, shortest = 1e-4 * gradient.dot(direction), 0.1 * tol / (norm(direction) + 1e-300)
        moved, backtracks = yield from backtrack(run, at, direction, slope, 0.5, shortest)
        if moved and not backtracks:
            moved = yield from extend(run, at.z, moved)
        yield Iteration(norm(direction))
        if moved is None:
            break
        futile = 0 if center.f - moved.f > negligible else futile + 1
        center = min(center, moved, key=lambda trial: trial.f)
    return center
