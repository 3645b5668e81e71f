"""The covariance of a fit's parameters within the active constraints, and what to say of it.

It is s²(JᵀJ)⁻¹ along the directions that the constraints leave free. J comes from the run's own
evaluations and has errors, which would make every response look stronger than it is. So each
response counts only for what is left without them, and where nothing is left there is no number.
A stepped parameter counts as continuous, unless the data single out one of its values.
An option is no quantity: it is held, and only the evaluations that share it count.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from conewalk._arrays import Array, Indices, Mask, row_norms, unit_rows
from conewalk._driver.fit.gaps import never_finite
from conewalk._driver.fit.slopes import Slopes, estimate_slopes
from conewalk._driver.fit.variance import absolute_factor, usual_size, variance_factor
from conewalk._driver.history import History
from conewalk._driver.result import ErrorBars
from conewalk._listing import in_a_sentence
from conewalk._problem.judge import Judge
from conewalk._problem.outputs import Measured
from conewalk._problem.problem import Problem

_SEEN = 3.0  # standard deviations: a weaker response of the residuals is none
_FLAT = 0.01  # of the strongest response: a larger error may hide one that matters
_SINGLED_OUT = 6.0  # standard errors in a step, with which the nearest value is wrong once in 370
_SINGULAR = 1e-9  # of the strongest response: the same, whatever the error seems to be
_INVOLVED = 1e-3  # a parameter with a larger share in an unseen direction is not identified
_PINNED = 1e-6  # of its unit: the room of a parameter that the constraints hold
_DEPENDENT = 1e-7  # normals by differences are known no better
_SHOWN = 8  # names

_TOO_FEW = (
    "There are no error bars, since the evaluations near the answer do not show how the residuals "
    "depend on the parameters. More evaluations, or more digits in the outputs, may give them."
)
_NO_SPARE = (
    "There are no error bars, since the residuals do not outnumber the parameters. Add data, or "
    "hold a parameter fixed."
)
_NO_THEORY = {
    True: "The loss 'max' gives no error bars.",
    False: (
        "There are no error bars, since most residuals are beyond f_scale and count as outliers. "
        "Raise f_scale to their usual size, about {:.2g}, or more."
    ),
}
_UNIDENTIFIED = (
    "Not identified: {}. Other values fit as well, as far as the evaluations show through their "
    "noise or rounding, so the standard error is infinite there. Hold one such parameter fixed, "
    "or add data."
)
_HELD = (
    "On a limit: {}. Its standard error is given as 0, and the other error bars assume that it "
    "stays there."
)
_DISCRETE = (
    "Varied in steps: {}. Its standard error is given as 0, and the other error bars assume its "
    "value."
)
_UNTOLD = (
    "Varied in steps: {}. The evaluations do not show how the residuals depend on it, so it has "
    "no error bar, and the other error bars assume its value."
)
_OPTION = "An option has no error bar: {}. The other error bars assume that it is the right one."
_ALONG = "The error bars assume that the answer stays on the constraints that it has reached."


class _Normals(NamedTuple):
    """The equalities' are among the `active` ones too."""

    equalities: Array
    active: Array
    is_held: Mask  # the options, and the stepped parameters that count as fixed

    def tangents(self) -> tuple[Array, Array]:
        """Orthonormal bases, as rows, of the moves that each of the two kinds allows."""
        held = np.eye(self.is_held.size)[self.is_held]
        return _tangents(np.vstack((self.equalities, held))), _tangents(
            np.vstack((self.active, held))
        )


class _Near(NamedTuple):
    """The residuals' slopes, and the normals with those of the limits on outputs."""

    slopes: Slopes
    normals: _Normals


class _Spread(NamedTuple):
    """(JᵀJ)⁻¹ in the directions that the data determine, and the parameters that others move."""

    inverse: Array
    is_unknown: Mask
    rank: int


def error_bars(
    problem: Problem, judge: Judge, history: History, x: Array, at_x: Measured, units: Array
) -> ErrorBars:
    """`at_x` has the outputs at the answer, and is empty if there is none."""
    values = judge.flatten(at_x) if at_x else np.zeros(0)
    residuals, steps = values[judge.residuals], problem.steps_at(x)
    is_option = problem.is_option
    nothing = np.full((residuals.size, x.size), np.nan), np.full((x.size, x.size), np.nan)
    if not at_x:
        return ErrorBars(*nothing, never_finite(history._measured))
    normals, units = _known_normals(problem, x, units), _sizes(history.x, units)
    normals = normals._replace(equalities=normals.equalities * units, active=normals.active * units)

    def bars(near: _Near | None, is_held: Mask) -> ErrorBars | None:
        return near and _bars(
            problem, residuals, units, near.slopes, near.normals._replace(is_held=is_held)
        )

    near, is_held = _near(judge, history, x, values, units, normals), normals.is_held
    found = bars(near, is_held)
    # Holding one parameter narrows the others' error bars, and may single out their values too.
    while found and (more := (found.stderr > 0) & (_SINGLED_OUT * found.stderr < steps)).any():
        found = bars(near, is_held := is_held | more)
    if found:
        notes = _note(_DISCRETE, problem, is_held & ~is_option)
        return _without(found, is_option, notes + _note(_OPTION, problem, is_option))
    if ((is_held := steps > 0) & ~is_option).any() and not is_held.all():
        near = _near(judge, history, x, values, units, normals._replace(is_held=is_held))
        if found := bars(near, is_held):
            notes = _note(_UNTOLD, problem, is_held & ~is_option)
            return _without(found, is_held, notes + _note(_OPTION, problem, is_option))
    return ErrorBars(*nothing, [_TOO_FEW])


def _without(bars: ErrorBars, which: Mask, notes: list[str]) -> ErrorBars:
    """With nothing claimed of these parameters."""
    bars.jacobian[:, which] = bars.covariance[which] = bars.covariance[:, which] = np.nan
    return bars._replace(notes=bars.notes + notes)


def _bars(
    problem: Problem, residuals: Array, units: Array, slopes: Slopes, normals: _Normals
) -> ErrorBars | None:
    """None if the slopes are too unsure."""
    allowed, free = normals.tangents()
    if not (spread := _spread(slopes, free)):
        return None
    is_pinned = row_norms(free.T) <= _PINNED
    assert problem.loss
    if problem.convention.is_absolute:
        factor = absolute_factor(problem.loss)
    else:
        factor = variance_factor(problem.loss, residuals, spread.rank)
    is_unknown = (spread.is_unknown | (factor == math.inf)) & ~is_pinned
    covariance = spread.inverse * np.outer(units, units) * (factor if factor < math.inf else np.nan)
    covariance[is_unknown], covariance[:, is_unknown] = math.inf, math.inf
    covariance[is_pinned], covariance[:, is_pinned] = 0.0, 0.0

    notes = _note(_UNIDENTIFIED, problem, is_unknown)
    if not factor < math.inf:
        no_theory = _NO_THEORY[problem.loss.is_kinked].format(usual_size(residuals, spread.rank))
        notes = [_NO_SPARE if factor == math.inf else no_theory]
    on_limits = _note(_HELD, problem, is_pinned & (row_norms(allowed.T) > _PINNED))
    notes += on_limits or [_ALONG] * (len(free) < len(allowed))
    return ErrorBars(slopes.jacobian / units, covariance, notes)


def _sizes(points: Array, units: Array) -> Array:
    """Not every method learns units. A parameter that keeps its sign has one: its own size."""
    keeps_sign = np.abs(np.sign(points).sum(axis=0)) == max(len(points), 1)
    return np.where(keeps_sign, np.fmin(units, np.abs(points).max(axis=0, initial=0)), units)


def _known_normals(problem: Problem, x: Array, units: Array) -> _Normals:
    """Of the bounds, the rows and the kept formulas."""
    system, axes = problem.system, np.eye(x.size)
    rows, lower, upper = system.active(x, units)
    equalities = [axes[system.lb == system.ub], system.A[system.lo == system.hi]]
    bounds = [axes[lower], axes[upper]] * problem.convention.holds_bounds
    active = [*bounds, system.A[rows]]
    if kept := problem.kept:
        slopes = kept.slopes(x, units)
        equalities.append(slopes[kept.limits.is_equality])
        active.append(slopes[kept.active_sides(x)])
    both = np.concatenate(equalities), np.concatenate(active + equalities)
    return _Normals(*both, problem.is_option)


def _tangents(normals: Array) -> Array:
    normals = unit_rows(normals)
    return null_space(normals, _DEPENDENT).T if len(normals) else np.eye(normals.shape[1])


def _near(
    judge: Judge, history: History, x: Array, values: Array, units: Array, normals: _Normals
) -> _Near | None:
    """From the evaluations that share the values of the parameters that are held."""
    first, limits = len(history) - len(history.x), judge.limits
    is_alike = np.all((history.x == x)[:, normals.is_held], axis=1)
    usable = [
        place
        for place in np.flatnonzero(np.isfinite(history.fun[first:]) & is_alike).tolist()
        if judge.covers(history._measured[first + place])
    ]
    sampled, free = normals.tangents()
    offsets = ((history.x[usable] - x) / units).dot(sampled.T)

    def slopes(columns: slice, along: Array) -> Slopes | None:
        def outputs(places: Indices) -> Array:
            rows = (history._measured[first + usable[k]] for k in places)
            return np.array([judge.flatten(row)[columns] for row in rows])

        found = estimate_slopes(offsets, outputs, along.dot(sampled.T))
        return found and found.expanded(sampled)

    def limit_normals(sides: Indices) -> Array:
        found = [slopes(slice(k, k + 1), sampled) for k in limits.columns[sides]]
        return np.reshape([each.jacobian[0] for each in found if each], (-1, x.size))

    residuals = slopes(judge.residuals, free if len(free) else sampled)
    if not residuals and len(free):
        return None
    count = values[judge.residuals].size
    residuals = residuals or Slopes(np.zeros((count, x.size)), *np.zeros((2, x.size, 1)))
    fixed = limit_normals(np.flatnonzero(limits.is_equality))
    active = limit_normals(judge.active_sides(values))
    return _Near(
        residuals,
        normals._replace(
            equalities=np.concatenate((normals.equalities, fixed)),
            active=np.concatenate((normals.active, active)),
        ),
    )


def _spread(slopes: Slopes, free: Array) -> _Spread | None:
    """None if the slopes' errors leave open whether the data determine some direction."""
    n = free.shape[1]
    if not len(free):
        return _Spread(np.zeros((n, n)), np.zeros(n, dtype=bool), 0)
    if not slopes.jacobian.any():
        return None
    # Each parameter is measured by its effect, unless that is lost in the error.
    effects, least = row_norms(slopes.jacobian.T), _least_seen(slopes, free.T.dot(free))
    jacobian, effects = slopes.jacobian * (effects > least), np.maximum(effects, least)
    effects = np.maximum(effects, _SINGULAR * effects.max())
    moves = np.linalg.qr((free * effects).T)[0].T
    responses = jacobian.dot((moves / effects).T)
    _, singular, right = np.linalg.svd(responses, full_matrices=len(responses) < len(moves))
    singular, moves = np.append(singular, np.zeros(len(moves) - singular.size)), right.dot(moves)
    ways = moves / effects
    errors, leans = slopes.errors(ways), slopes.leans(ways)
    is_seen = singular > np.maximum(_least_seen(slopes, ways), _SINGULAR * singular[0])
    strongest = np.linalg.norm(slopes.jacobian.dot(free.T), 2)
    if np.any(~is_seen & ~(errors <= _FLAT * strongest * row_norms(ways))):
        return None
    # The error turns an unseen direction a little, toward those that are seen.
    blur = _SEEN * errors[~is_seen].max(initial=0.0) / singular[is_seen].min(initial=np.inf)
    shares = row_norms(moves[~is_seen].T)
    is_unknown = shares > min(max(blur, _INVOLVED), shares.max() / _SEEN)
    # The error along a response may have added to it, and the error across it certainly has.
    sure = (singular - leans) ** 2 - (errors**2 - leans**2)
    root = ways[is_seen] / np.sqrt(sure[is_seen, None])
    return _Spread(root.T.dot(root), is_unknown, int(is_seen.sum()))


def _least_seen(slopes: Slopes, ways: Array) -> Array:
    """The response along each that errors alone do not reach: their length, and its scatter."""
    return slopes.errors(ways) + (_SEEN - 1) * slopes.leans(ways)


def _note(text: str, problem: Problem, which: Mask) -> list[str]:
    """The text with the parameters' names, if there are any."""
    names = [problem.variable_name(index) for index in np.flatnonzero(which)]
    return [text.format(in_a_sentence(names, _SHOWN))] * bool(names)
