"""How the run went: values, outputs, variables and durations, evaluation by evaluation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._interface.plot import value_range
from conewalk._interface.report.charts import SMALL, WIDE, Axis, Chart, Gallery
from conewalk._interface.report.quantities import Quantity, limited_outputs
from conewalk._interface.report.subject import Subject
from conewalk._interface.standings import Standing, as_rows, shortened
from conewalk._interface.text.durations import duration_text
from conewalk._problem.outputs import SEQUENCE

MOST_CHARTS = 36  # of one kind
_MOST_CELLS, _MOST_COLUMNS = 30_000, 20  # in the table; the CSV file has them all
_FINE = 1e3  # times the smallest gap to the best: with a larger first gap, a log axis shows more
_MOST_OPTIONS, _LABEL_WIDTH = 10, 10  # rows of a chart, and letters beside each
_USUAL = 0.05, 0.95  # an output's chart spans these quantiles, and its limits


class Listing(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    is_whole: bool


def progress_charts(run: Subject) -> list[Chart]:
    history, sign, best = run.history, run.problem.sign, run.standing.best
    low, high = value_range(run.standing)
    shown = history.fun[(low <= history.fun) & (history.fun <= high)]
    y = Axis.over(run.label, sign * shown)
    charts = [_by_evaluation(run, f"The {run.label}", y, sign * history.fun, sign * best, WIDE)]
    gaps = history.fun - (lowest := np.fmin.reduce(best))
    above = gaps[history.feasible & (gaps > 0) & (history.fun <= high)]
    if not (y.is_log or run.noise) and above.size and above.max() > _FINE * above.min():
        y = Axis.over("gap to the best", above, True)
        charts.append(_by_evaluation(run, "The last digits", y, np.abs(gaps), best - lowest, WIDE))
    for chart in charts:
        chart.marks("failed", run.numbers[run.failed], chart.y.high)
        chart.upright("restart", np.add(restarts(run), 0.5))
        chart.upright(
            "resumed", np.add([k for k in run.contents.restarts if 0 < k < len(history)], 0.5)
        )
    return charts


def restarts(run: Subject) -> list[int]:
    """How many of the journal's evaluations came before each look for another optimum."""
    skipped = run.history._uncounted
    own = [place for place in range(len(run.history)) if place not in skipped]
    counts = (k - run.lost for k in (run.answer.effort.restarts if run.answer else ()))
    return [own[k] for k in counts if 0 <= k < len(own)]


def output_curves(run: Subject) -> list[Quantity]:
    """Those with limits come first. A vector shows the number that is nearest to its limit."""
    columns = run.history.outputs
    columns = columns if isinstance(columns, dict) else {SEQUENCE: columns}
    quantities = limited_outputs(run)
    for output in run.problem.outputs:
        block = np.column_stack([columns[output.name]])
        if block.shape[1] == 1 and not output.is_limited:
            quantities.append(Quantity(output.name, block))
    return quantities


def output_charts(run: Subject) -> Gallery:
    quantities, charts = output_curves(run), []
    for each in quantities[:MOST_CHARTS]:
        name, values, limits = each.name, each.values, each.limits
        if (known := values[np.isfinite(values)]).size:
            ends = [*np.quantile(known, _USUAL, method="nearest"), *limits, values[run.place or 0]]
            charts.append(
                chart := _by_evaluation(run, name, Axis.over(name, ends), values, _led(run, values))
            )
            chart.level("limit", limits)
    return Gallery("Outputs", charts, len(quantities[MOST_CHARTS:]))


def variable_charts(run: Subject) -> Gallery:
    system, charts = run.problem.system, []
    free = np.flatnonzero(system.lb < system.ub).tolist()
    for k in free[:MOST_CHARTS]:
        name, values = run.names[k], run.history.x[:, k]
        if run.is_option[k]:
            y, values = option_axis(run, k, run.standings(k), values)
        else:
            y = Axis.over(name, values, bool(run.is_log[k])).with_ticks(run.sizes(k))
        charts.append(chart := _by_evaluation(run, name, y, values, _led(run, values)))
        chart.marks("failed", run.numbers[run.failed], values[run.failed])
        bounds = () if run.is_option[k] else (system.lb[k], system.ub[k])
        chart.level("limit", [each for each in bounds if y.covers(each)])
    return Gallery("Variables", charts, len(free[MOST_CHARTS:]))


def option_axis(
    run: Subject, k: int, ranked: list[Standing], settings: Array
) -> tuple[Axis, Array]:
    """With a row for each of these options, and the settings' places on it."""
    rows, labels = as_rows(ranked, run.problem.choices[k], settings, _MOST_OPTIONS)
    return Axis.of_rows(run.names[k], [shortened(each, _LABEL_WIDTH) for each in labels]), -rows


def duration_chart(run: Subject) -> Chart | None:
    seconds = run.history.seconds
    if not (known := seconds[np.isfinite(seconds)]).size:
        return None
    usual, longest, total = (
        duration_text(each) for each in (np.median(known), known.max(), known.sum())
    )
    caption = f"The median is {usual} and the longest {longest}. Together they took {total}."
    chart = Chart(
        "Duration", count_axis(run), Axis.over("seconds", known), (WIDE[0], SMALL[1]), caption
    )
    chart.marks("dot", run.numbers[~run.failed], seconds[~run.failed])
    chart.marks("failed", run.numbers[run.failed], seconds[run.failed])
    return chart


def listing(run: Subject) -> Listing:
    """If they are too many: the best half and the latest half of those that fit."""
    history, causes = run.history, run.history._causes()
    whole = (history if run.several is None else run.several)._table()
    columns, count = whole.outputs, len(whole.values)
    labels = [run.label] if run.several is None else run.several._objectives.names
    names = list(columns)
    narrow = [
        k for k, name in enumerate(names) if not name.endswith("]") or len(names) <= _MOST_COLUMNS
    ]
    has_all = max(len(names), run.problem.n) <= _MOST_COLUMNS
    names = [names[k] for k in narrow[:_MOST_COLUMNS]]
    headings = ["evaluation", *labels, *run.names[:_MOST_COLUMNS], *names, "seconds", "outcome"]
    numbers = (*whole.values, history.x[:, :_MOST_COLUMNS], *(columns[k] for k in names))
    table = np.column_stack(numbers)
    if run.several is None:
        word, scores = "answer", history.fun
        is_chosen = (np.arange(len(history)) == run.place) & run.is_feasible
    else:
        word, is_chosen = "on the front", run.several.on_front
        scores = np.where(is_chosen, -run.numbers, 0.0)
    half, places = _MOST_CELLS // len(headings) // 2, np.arange(len(history))
    if len(history) > 2 * half:
        ranked = np.argsort(np.where(run.failed | run.missed, np.inf, scores))
        places = np.union1d(ranked[:half], places[-half:])
    rows, is_removed, barred = [], _is_removed(run), _barred(run)
    options = np.flatnonzero(run.is_option[:_MOST_COLUMNS]).tolist()
    for k in places.tolist():
        outcome = word if is_chosen[k] else "misses a limit" * bool(run.missed[k])
        outcome = f"has no {run.lacking[k][0]}" if k in run.lacking else outcome
        outcome = barred[k] or outcome if run.missed[k] else outcome
        outcome = "has a removed option" if is_removed[k] else outcome
        outcome = causes[k].partition("\n")[0][:80] if k in causes else outcome
        cells = [f"{cell:.10g}" for cell in table[k]] + [f"{history.seconds[k]:.3g}"]
        cells = [cell * (cell != "nan") for cell in cells]
        for place in options:
            cells[count + place] = run.text(place, history.x[k, place])
        rows.append([str(k + 1), *cells, outcome])
    return Listing(headings, rows, len(rows) == len(history) and has_all)


def _barred(run: Subject) -> list[str]:
    """For each evaluation, what rules out its very settings, if anything does."""
    x, system, kinds = run.history.x, run.problem.system, run.problem.kinds
    breaks = ~system.nearly_holds(x) | np.isin(np.arange(len(x)), list(run.contents.infeasible))
    is_outside = breaks & np.any((x < system.lb) | (x > system.ub), axis=1)
    is_off = ~kinds.hold(x) if kinds and not run.problem.has_limits else np.zeros(len(x), bool)
    words = ["outside the bounds", "breaks a constraint", "off a step"]
    return list(map(str, np.select([is_outside, breaks, is_off], words, "")))


def _is_removed(run: Subject) -> Mask:
    each = [choice.is_removed(run.history.x[:, k]) for k, choice in run.problem.choices.items()]
    return np.any([np.zeros(len(run.history), dtype=bool), *each], axis=0)


def _led(run: Subject, values: Array) -> Array:
    """Those of the best evaluation so far."""
    record = run.standing.best
    is_record = np.isfinite(record) & (record != np.r_[np.nan, record[:-1]])
    leader = np.maximum.accumulate(np.where(is_record, np.arange(record.size), -1))
    return np.where(leader >= 0, values[leader], np.nan)


def count_axis(run: Subject) -> Axis:
    return Axis("evaluation", 0.5, max(len(run.history), 5) + 0.5, is_whole=True)


def _by_evaluation(
    run: Subject, title: str, y: Axis, values: Array, best: Array, size: tuple[int, int] = SMALL
) -> Chart:
    chart, good = Chart(title, count_axis(run), y, size), ~run.failed & ~run.missed
    chart.marks("dot", run.numbers[good], values[good])
    chart.marks("missed", run.numbers[run.missed], values[run.missed])
    if run.several is not None:
        chart.marks("unbeaten", run.numbers[run.several.on_front], values[run.several.on_front])
        return chart
    chart.steps("best", run.numbers, best)
    if run.is_feasible and run.place is not None:
        chart.marks("answer", [run.place + 1], [values[run.place]])
    return chart
