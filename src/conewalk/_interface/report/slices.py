"""Which variables matter: the value and the limited outputs along each, through the answer.

No evaluation is spent on this. Every curve is an estimate from those that the run has made, and
comes with a band. Captions and ranks rest on what the band leaves standing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._interface.report.charts import Axis, Chart, Gallery
from conewalk._interface.report.prices import MOST_VARIABLES
from conewalk._interface.report.quantities import Quantity, limited_outputs, objective
from conewalk._interface.report.subject import Subject
from conewalk._interface.report.window import Line, Window
from conewalk._interface.text.wording import range_text, rounded, with_error
from conewalk._steps.wide.surrogate import Prior, Surrogate

_MOST_SLICES = 24  # of the value
_MOST_OUTPUTS, _MOST_SLICES_EACH = 6, 6
# Near an answer, values bend little across the window, and a variable may have no effect at all.
_SMOOTH = Prior(length=(2.0, 10.0), unlike=2.0, noise=(1e-3, 30.0), trend=(1e-3, 0.1))
_BAND = 2.0  # standard deviations
_CHANGE_DIGITS = 2
_PLAINLY = 0.05  # of the change along a slice: an estimate seldom leaves its band by so much


class Slice(NamedTuple):
    line: Line
    values: Array  # estimated, in the user's sense
    low: Array
    high: Array

    @property
    def effect(self) -> float:
        """The change along it that the uncertainty leaves standing."""
        return max(float(self.low.max() - self.high.min()), 0.0)


class Sliced(NamedTuple):
    quantity: Quantity
    slices: list[Slice]  # the strongest first


class Slices(NamedTuple):
    """`unsliced` counts the limited outputs that have none."""

    value: Sliced
    outputs: list[Sliced]
    unsliced: int


def slices(run: Subject) -> Slices | None:
    """None if the evaluations are too few, or the variables too many."""
    if run.problem.n > MOST_VARIABLES or not (window := Window(run)).is_varied.any():
        return None
    lines = list(window.lines())
    if not lines or not (value := _sliced(run, window, objective(run), lines)):
        return None
    limited = limited_outputs(run)
    outputs = [s for each in limited[:_MOST_OUTPUTS] if (s := _sliced(run, window, each, lines))]
    works = _where_it_works(run, window, lines)
    for k, line in enumerate(lines):
        line.is_allowed[~works[k]] = False
        for quantity, found in outputs:
            line.is_allowed[found[k].low > quantity.upper] = False
            line.is_allowed[found[k].high < quantity.lower] = False
    _keep_the_sign(run, value.slices)
    for each in (value, *outputs):
        each.slices.sort(key=lambda one: -one.effect)
    return Slices(value, outputs, len(limited) - len(outputs))


def galleries(run: Subject, found: Slices) -> list[Gallery]:
    """The value's first."""
    most = [_MOST_SLICES] + [_MOST_SLICES_EACH] * len(found.outputs)
    return [_gallery(run, *each) for each in zip((found.value, *found.outputs), most, strict=True)]


def _sliced(run: Subject, window: Window, quantity: Quantity, lines: list[Line]) -> Sliced | None:
    is_usable = window.is_sound & np.isfinite(quantity.table).all(axis=1)
    places = window.spread(is_usable & ~quantity.is_wild(run.problem.n))
    if places.size < np.count_nonzero(window.is_varied) + 2:
        return None
    table, tried = quantity.table[places], run.history.x[places]
    place: Callable[[Array], Array] = window.offsets_of
    model, is_log = Surrogate(place(tried), table, _SMOOTH), False
    # Stresses, masses and times go by products and powers, which are straight on log scales.
    if quantity.limits and np.all(table > 0):
        on_logs = window.on_log_scales(np.vstack([tried, *(line.points for line in lines)]))
        rival = Surrogate(on_logs(tried), np.log(table), _SMOOTH)
        if np.abs(table * np.expm1(-rival.misses())).sum() < np.abs(model.misses()).sum():
            model, place, is_log = rival, on_logs, True
    found = []
    for line in lines:
        mean, spread = model.at(place(line.points))
        # Without noise, whatever the smooth estimate cannot follow is its own error.
        doubt = _BAND * np.hypot(spread, 0.0 if run.noise else model.scatter)
        curves = np.array([mean, mean - doubt, mean + doubt])
        mean, low, high = np.exp(curves.clip(max=700)) if is_log else curves
        found.append(Slice(line, quantity.combine(mean), *quantity.span(low, high)))
    return Sliced(quantity, found)


def _where_it_works(run: Subject, window: Window, lines: list[Line]) -> list[Mask]:
    """Along each line, where the evaluations do not make a failure likely."""
    says_something = window.is_near.copy()
    says_something[list(run.contents.withdrawn)] = False
    places = window.spread(says_something)
    model = Surrogate(window.offsets[places], run.failed[places].astype(float), _SMOOTH)
    chances = (model.at(window.offsets_of(line.points)) for line in lines)
    return [mean - spread <= 0.5 for mean, spread in chances]


def _keep_the_sign(run: Subject, found: list[Slice]) -> None:
    """A value that was driven down and never got below zero may well be a sum of squares.

    So its slices stop at zero, unless one of them plainly goes on, as a straight line does.
    """
    sign = run.problem.sign
    if run.fun < 0 or np.any(run.standing.fun < 0):
        return
    for _, values, low, high in found:
        if np.maximum(sign * low, sign * high).min() < -_PLAINLY * np.ptp(values):
            return
    for _, *curves in found:
        for curve in curves:
            curve[sign * curve < 0] = 0.0


def _gallery(run: Subject, sliced: Sliced, most: int) -> Gallery:
    """Its charts share their vertical axis, so that the eye can compare them."""
    quantity, found, sign = sliced.quantity, sliced.slices[:most], run.problem.sign
    values, limits = quantity.values, quantity.limits
    if limits:  # a flat line says little the second time
        found = [each for each in found if each.effect] or found[:1]
    measured = np.nan if run.place is None else values[run.place]
    answer = measured if limits else sign * run.fun
    ends = np.concatenate([[answer, *limits], *(each.values for each in found)])
    if not limits:
        scatter = run.fun + _BAND * run.noise * np.array([-1, 1])
        ends = np.r_[ends, sign * scatter.clip(min=0.0 if quantity.is_loss else -np.inf)]
    y, charts = Axis.over(quantity.name, ends, None if limits else False), []
    for each in found:
        k, settings, _, is_allowed, _, seen = each.line
        tried, failed = run.history.x[:, k], seen[run.failed[seen]]
        x = Axis.over(run.names[k], np.r_[settings, tried[failed]], bool(run.is_log[k]))
        chart = Chart(run.names[k], x.with_ticks(run.sizes(k)), y, caption=_caption(run, each))
        if run.sizes(k).size:  # nothing lies between them
            chart.bars(settings, each.low, each.high, "doubt")
            chart.marks("size", settings[is_allowed], each.values[is_allowed])
            chart.marks("unfit", settings[~is_allowed], each.values[~is_allowed])
        else:
            chart.band(settings, each.low, each.high)
            chart.line("beyond", settings, each.values)
            chart.line("estimate", settings, np.where(is_allowed, each.values, np.nan))
        chart.level("limit", limits)
        seen = seen[~run.failed[seen] & x.covers(tried[seen]) & y.covers(values[seen])]
        for kind, which in (("dot", seen[~run.missed[seen]]), ("missed", seen[run.missed[seen]])):
            chart.marks(kind, tried[which], values[which])
        chart.marks("failed", tried[failed], y.high)
        chart.marks("answer", [run.x[k]], [answer])
        charts.append(chart)
    return Gallery(quantity.name, charts, len(sliced.slices) - len(found))


def _caption(run: Subject, each: Slice) -> str:
    line, change = each.line, float(np.ptp(each.values))
    most = float(each.high.max() - each.low.min())
    if not each.effect:
        said = f"no change is certain, and one above {rounded(most, 1, 1):g} is unlikely"
    elif (error := max(most - change, change - each.effect)) < change / 2:
        said = f"it changes by about {with_error(change, error, _CHANGE_DIGITS)}"
    else:
        least = rounded(each.effect, 1, -1)
        said = f"it changes by at least {least:g}, and perhaps by up to {rounded(most, 1, 1):g}"
    shown, tried = range_text(*line.settings[[0, -1]]), range_text(*run.tried(line.variable))
    text = f"From {shown} {said}." + f" The run tried {tried}." * (tried != shown)
    return text + " The others move too, to keep the equalities." * (not line.is_alone)
