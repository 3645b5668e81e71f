"""Whether the model fits the data at all.

A search converges to the best fit of a wrong model as readily as to that of a right one. Two things
give a wrong one away: residuals far larger than the measurements' stated error, and residuals that
keep one sign for long stretches. Each must be both significant and large, since with enough data
every model is significantly wrong. A few wild measurements give both signs too, by dragging the
curve away from the others, so they are looked for first.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import bdtr, chdtrc

from conewalk._arrays import Array, Indices
from conewalk._driver.fit.variance import usual_size
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.observed import Observed, observed_in
from conewalk._problem.outputs import Measured
from conewalk._problem.positions import EITHER_WAY, LABELS
from conewalk._problem.problem import Problem
from conewalk._status import Status

_FAR = 2.0  # times sigma: a sigma that is only roughly known is no cause for alarm
_LARGE_BY_CHANCE, _STRETCHES_BY_CHANCE = 1e-3, 1e-2
_FEW_STRETCHES = 2 / 3  # of those that independent errors give; a correlation of 0.5 gives this
_NEGLIGIBLE = 1e-3  # of the data's range: a pattern in so little is that of the arithmetic
_WITHIN_SIGMA = 0.3  # a pattern below this share of the stated error is lost in that error
_WILD = 5.0  # times both sigma and the residuals' usual size
_FEW, _MOST = 0.1, 0.5  # outliers are at most this share of the data, and make this of the squares
_FEWEST_SPARE = 10  # residuals: fewer do not show their usual size
_MOST_NAMED = 5

MISFIT = "The model does not fit"
_TOO_LARGE = "are {typically}{ratio:g} times the stated sigma"
_STRETCHES = (
    "run in long stretches of one sign (the number of stretches is {found}, where chance gives "
    "about {usual:.0f})"
)
_EITHER = " Either the model lacks something, or sigma is too small."
DRAGGED = "That can drag the fit, and widen its error bars."
_OUTLIERS = "Far from the model of {name}, with {share:.0%} of its squared residuals: {which}."
_IF_WRONG = (
    ' Take out what was measured wrongly, or give it less weight with loss = "soft_l1" and '
    "f_scale = {scale:g}. If it was measured rightly, the model lacks something there."
)
_EARLY = "The search has not converged, so other values may yet fit better."
_BARS = "The error bars assume a right model, so the true values can lie far outside them."
_BLIND = (
    "No {against} was recorded beside {name}, so it was paired with the data row by row. That is "
    "right only if the simulator gives it at the data's own {against}."
)
_UNITS = (
    "{name} is in {own} from the simulator, and in {data} in the data. It is not converted, so "
    "unless these units are equal, give both in the same one."
)


def misfit_notes(problem: Problem, measured: Measured, status: Status) -> list[str]:
    """`measured` has the outputs at the answer."""
    series, residuals = observed_in(problem.objective), measured.get(RESIDUALS.key, np.zeros(0))
    sizes = [each.rows.size for each in series]
    if not (series and problem.loss and residuals.size == sum(sizes)):
        return []
    fitted = np.count_nonzero(problem.system.lb < problem.system.ub) / residuals.size
    is_robust, misfits = problem.loss.name not in ("linear", "max"), list[str]()
    notes = list[str]()
    for data, part in zip(series, np.split(residuals, np.cumsum(sizes)[:-1]), strict=True):
        if (wild := _outliers(data, part, fitted * part.size)).size:
            notes.append(_outliers_note(data, part, wild, is_robust))
        if is_robust or not wild.size:
            misfits += _misfits(data, part, fitted * part.size, is_robust)
    notes += [*misfits, *[_EARLY] * (status != Status.CONVERGED), _BARS] if misfits else []
    notes *= status != Status.RUNNING
    for data in series:
        if not problem.objective.get("by_hand") and data.is_paired_blindly(measured):
            notes.append(_BLIND.format(name=data.name, against=data.against))
    return [*unit_notes(series, measured), *notes]  # first, since they may explain all the rest


def unit_notes(series: Iterable[Observed], measured: Measured) -> Iterator[str]:
    for data in series:
        if own := data.other_unit(measured):
            yield _UNITS.format(name=data.name, own=own, data=data.unit)


def _outliers(data: Observed, residuals: Array, fitted: float) -> Indices:
    """The few that make most of the misfit, if there are such, with the worst first."""
    sizes = np.abs(residuals)
    if residuals.size - fitted < _FEWEST_SPARE:
        return np.zeros(0, dtype=int)
    least = 1.0 if data.has_sigma else _NEGLIGIBLE * _span(data)
    count = np.count_nonzero(sizes > _WILD * max(usual_size(residuals, int(fitted)), least))
    worst = np.argsort(-sizes, kind="stable")[:count]
    is_most = sizes[worst] @ sizes[worst] > _MOST * (sizes @ sizes)
    return worst if is_most and count <= _FEW * sizes.size else worst[:0]


def _outliers_note(data: Observed, residuals: Array, wild: Indices, is_robust: bool) -> str:
    texts, positions = [], data.positions
    for k in wild[:_MOST_NAMED]:
        place = f"in row {(row := data.rows[k]) + 1} of the data"
        if positions and positions.scale not in (LABELS, EITHER_WAY):
            place = f"at {data.against} = {positions.text(positions.values[row])}"
        off = f" ({abs(residuals[k]):.0f} sigma off)" * data.has_sigma
        texts.append(f"{data.values[row]:.10g} {place}{off}")
    more = f" and {wild.size - _MOST_NAMED} more" * (wild.size > _MOST_NAMED)
    which = f"the measurement{'s' * (wild.size > 1)} {', '.join(texts)}{more}"
    share = residuals[wild] @ residuals[wild] / (residuals @ residuals)
    note = _OUTLIERS.format(name=data.name, share=share, which=which)
    if is_robust:
        return f"{note} The loss gives that less weight."
    scale = 1.0 if data.has_sigma else max(usual_size(residuals, 0), _NEGLIGIBLE * _span(data))
    return f"{note} {DRAGGED}{_IF_WRONG.format(scale=float(f'{scale:.1g}'))}"


def _span(data: Observed) -> float:
    """In the unit of the residuals."""
    return float(np.ptp(data.values[data.rows]) / np.median(data.sigma[data.rows]))


def _misfits(data: Observed, residuals: Array, fitted: float, is_robust: bool) -> Iterator[str]:
    """`fitted` is this series' share of the parameters."""
    spare = max(residuals.size - fitted, 1.0)
    size = float(np.sqrt(residuals @ residuals / spare))
    shown, signs = float(np.sqrt(np.mean(residuals**2))), []  # as under the report's chart
    if is_robust and residuals.size > fitted + 1:  # a median is worth 37% of as many for a mean
        size, spare = usual_size(residuals, int(fitted)), 0.37 * spare
        shown = size
    if data.has_sigma and size > _FAR and chdtrc(spare, spare * size**2) < _LARGE_BY_CHANCE:
        ratio = float(f"{shown:.2g}")
        signs.append(_TOO_LARGE.format(typically="typically " * is_robust, ratio=ratio))
    cause = _EITHER * bool(signs)
    if size > (_WITHIN_SIGMA if data.has_sigma else _NEGLIGIBLE * _span(data)):
        found, usual, chance = stretches(data.along_curve(residuals))
        if chance < _STRETCHES_BY_CHANCE and found < _FEW_STRETCHES * usual:
            signs.append(_STRETCHES.format(found=found, usual=usual))
            cause = ""  # a sigma that is too small makes no pattern
    if signs:
        yield f"{MISFIT} {data.name}: its residuals {', and '.join(signs)}.{cause}"


def stretches(residuals: Array) -> tuple[int, float, float]:
    """How many of one sign there are, how many independent signs give, and the chance of so few.

    Each residual has either sign alike, so the changes of sign are binomial. Wald and Wolfowitz's
    test takes the count of each sign as given, and would pass a model that is too high throughout.
    """
    signs = np.sign(residuals[residuals != 0])
    gaps, changes = max(signs.size - 1, 0), int(np.count_nonzero(np.diff(signs)))
    return changes + 1, gaps / 2 + 1, float(bdtr(changes, gaps, 0.5))
