"""BFGS with a crude line search, for where a finer one would be misled."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from conewalk._arrays import Array, norm
from conewalk._protocol import Iteration, Run, Steps, Trial
from conewalk._steps.quasi_newton import Bfgs, backtrack, extend

Measured: TypeAlias = tuple[Trial, Array]  # a point at or near the one asked for, and its gradient
_PATIENCE = 3  # steps in a row that gain only what is negligible; BFGS often recovers from two
_ARMIJO, _BACKTRACKING, _MIN_CURVATURE = 1e-4, 0.5, 1e-10  # c, τ and ε_c of Royer et al.
SHORTEST = 0.1  # of `tol`: a step this short is not tried


def plain_bfgs(
    run: Run,
    center: Trial,
    measure: Callable[[Trial], Steps[Measured | None]],
    first_step: float,
    tol: float,
    negligible: float,
) -> Steps[Trial]:
    """Go on until the line search fails, or a few steps in a row gain only what is negligible."""
    bfgs, idle = Bfgs(center.z.size, _MIN_CURVATURE), 0
    while idle < _PATIENCE and (measured := (yield from measure(center))):
        at, gradient = measured
        if bfgs.is_identity:
            bfgs.hessian = first_hessian(gradient, first_step)
        bfgs.observe(at.z, gradient)
        direction = bfgs.direction(run.space, at.z, gradient)
        if not (length := norm(direction)):
            break
        slope, shortest = _ARMIJO * gradient.dot(direction), SHORTEST * tol / length
        moved, backtracks = yield from backtrack(run, at, direction, slope, _BACKTRACKING, shortest)
        if moved and not backtracks:
            moved = yield from extend(run, at.z, moved)
        yield Iteration(length)
        if moved is None:
            break
        idle = 0 if center.f - moved.f > negligible else idle + 1
        center = min(center, moved, key=lambda trial: trial.f)
    return center


def first_hessian(gradient: Array, first_step: float) -> Array:
    """The multiple of the identity that gives the first step this length."""
    return np.eye(gradient.size) * ((norm(gradient) or 1.0) / first_step)
