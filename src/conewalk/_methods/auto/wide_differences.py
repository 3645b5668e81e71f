"""Noise in more variables than a model can take: differences wide enough to rise above it."""

from __future__ import annotations

import numpy as np

from conewalk._methods.auto.plain_bfgs import Measured, plain_bfgs
from conewalk._protocol import Run, Steps, Trial
from conewalk._steps.differences import difference_gradient
from conewalk._steps.probes import noise_by_repeats, scatter

_SPACING = 0.3  # of the line along which the curvature is measured


def noise_without_model(run: Run, center: Trial) -> Steps[float]:
    spread = yield from scatter(run, center, 1, _SPACING, degree=0)
    return (yield from noise_by_repeats(run, center, _SPACING, spread, 1e-13 * abs(center.f)))


def wide_descent(run: Run, center: Trial, noise: float, first_step: float) -> Steps[Trial]:
    """The step balances the errors of noise and of curvature (Moré and Wild, 2012)."""
    bend = yield from scatter(run, center, 4, _SPACING, degree=1)
    step = float(np.clip(2 * _SPACING * (noise / max(bend, noise)) ** 0.5, 1e-7, 0.2))

    def measure(at: Trial) -> Steps[Measured]:
        return at, (yield from difference_gradient(run, at, step))

    return (yield from plain_bfgs(run, center, measure, first_step, step, 3 * noise))
