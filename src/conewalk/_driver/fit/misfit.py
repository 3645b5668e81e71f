"""Whether the model fits the data at all.

A search converges to the best fit of a wrong model as readily as to that of a right one. Two things
give a wrong one away: residuals far larger than the measurements' stated error, and residuals that
keep one sign for long stretches. Each must be both significant and large, since with enough data
every model is significantly wrong.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr, chdtrc

from conewalk._arrays import Array
from conewalk._driver.fit.variance import usual_size
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.observed import Observed, observed_in
from conewalk._problem.outputs import Measured
from conewalk._problem.problem import Problem
from conewalk._status import Status

_FAR = 2.0  # times sigma: a sigma that is only roughly known is no cause for alarm
_LARGE_BY_CHANCE, _STRETCHES_BY_CHANCE = 1e-3, 1e-2
_FEW_STRETCHES = 2 / 3  # of those that independent errors give; a correlation of 0.5 gives this
_NEGLIGIBLE = 1e-3  # of the data's range: a pattern in so little is that of the arithmetic
_WITHIN_SIGMA = 0.3  # a pattern below this share of the stated error is lost in that error

MISFIT = "The model does not fit"
_TOO_LARGE = (
    MISFIT + " {name}: its residuals are {ratio:g} times the stated sigma. Either "
    "the model lacks something, or sigma is too small."
)
_STRETCHES = (
    MISFIT + " {name}: its residuals run in long stretches of one sign. There are "
    "{found}, where chance would give about {usual:.0f}."
)
_EARLY = "The search has not converged, so other values may yet fit better."
_BARS = (
    "The error bars go by the size of the residuals, and take them for independent noise. If the "
    "model is wrong, the true values can lie far outside them."
)
_BLIND = (
    "No {against} was recorded beside {name}, so it was paired with the data row by row. That is "
    "right only if the simulator gives it at the data's own {against}."
)
_UNITS = (
    "{name} is in {own} from the simulator, and in {data} in the data. It is not converted, so "
    "give both in the same unit."
)


def misfit_notes(problem: Problem, measured: Measured, status: Status) -> list[str]:
    """`measured` has the outputs at the answer."""
    series, residuals = observed_in(problem.objective), measured.get(RESIDUALS.key, np.zeros(0))
    sizes = [each.rows.size for each in series]
    if not (series and problem.loss and residuals.size == sum(sizes)):
        return []
    fitted = np.count_nonzero(problem.system.lb < problem.system.ub) / residuals.size
    is_robust, misfits = problem.loss.name not in ("linear", "max"), list[str]()
    for data, part in zip(series, np.split(residuals, np.cumsum(sizes)[:-1]), strict=True):
        misfits += _misfits(data, part, fitted * part.size, is_robust)
    notes = [*misfits, *[_EARLY] * (status != Status.CONVERGED), _BARS] if misfits else []
    notes *= status != Status.RUNNING
    for data in series:
        if not problem.objective.get("by_hand") and data.is_paired_blindly(measured):
            notes.append(_BLIND.format(name=data.name, against=data.against))
        if own := data.other_unit(measured):
            notes.append(_UNITS.format(name=data.name, own=own, data=data.unit))
    return notes


def _misfits(data: Observed, residuals: Array, fitted: float, is_robust: bool) -> Iterator[str]:
    """`fitted` is this series' share of the parameters."""
    spare = max(residuals.size - fitted, 1.0)
    size = float(np.sqrt(residuals @ residuals / spare))
    if is_robust and residuals.size > fitted + 1:  # a median is worth 37% of as many for a mean
        size, spare = usual_size(residuals, int(fitted)), 0.37 * spare
    if data.has_sigma and size > _FAR and chdtrc(spare, spare * size**2) < _LARGE_BY_CHANCE:
        yield _TOO_LARGE.format(name=data.name, ratio=float(f"{size:.2g}"))
    span = np.ptp(data.values[data.rows]) / np.median(data.sigma[data.rows])
    if size > (_WITHIN_SIGMA if data.has_sigma else _NEGLIGIBLE * span):
        found, usual, chance = stretches(data.along_curve(residuals))
        if chance < _STRETCHES_BY_CHANCE and found < _FEW_STRETCHES * usual:
            yield _STRETCHES.format(name=data.name, found=found, usual=usual)


def stretches(residuals: Array) -> tuple[int, float, float]:
    """How many of one sign there are, how many independent signs give, and the chance of so few.

    Each residual has either sign alike, so the changes of sign are binomial. Wald and Wolfowitz's
    test takes the count of each sign as given, and would pass a model that is too high throughout.
    """
    signs = np.sign(residuals[residuals != 0])
    gaps, changes = max(signs.size - 1, 0), int(np.count_nonzero(np.diff(signs)))
    return changes + 1, gaps / 2 + 1, float(bdtr(changes, gaps, 0.5))
