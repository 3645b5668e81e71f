"""What is the trade-off between several objectives, and what changes along it?

The page shows a front as charts that all have the same points in the same order, so that the script
can mark a picked point in each. Their texts travel beside the charts, as data. Of a large front
it shows the ends, and points that are well spread between them.
"""

from __future__ import annotations

from collections import Counter
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._driver.front import growth_said, growth_text
from conewalk._driver.front_history import FrontHistory, a_few
from conewalk._interface.plot import front_range
from conewalk._interface.report.charts import MOST_MARKS, SMALL, WIDE, Axis, Chart, Gallery
from conewalk._interface.report.course import MOST_CHARTS, count_axis, option_axis, output_curves
from conewalk._interface.report.subject import Subject
from conewalk._interface.report.verdict import MOST_ROWS
from conewalk._interface.standings import Standing
from conewalk._interface.text.wording import aims_text, range_text, repeats_text, rough, values_text
from conewalk._status import Status

_LARGE = (600, 420)  # the one chart of two objectives
_MOST_CELLS, _FEWEST_POINTS = 60_000, 30  # texts that can be picked, and points whatever they take
_MOST_LIMITS, _MOST_NAMED = 100, 10
_IN_SCALE = 10.0  # times a variable's range: a bound that is further off would flatten its chart
_STRIP = 200  # the width of a limit's strip
# A point of a front is not polished as a single answer is, so it seldom lies right on a limit that
# holds it back. It counts within this share of the limit, or of the output if the limit is tiny.
_NEAR = 0.01
_MOST_NEAR = 0.1  # of the most room that the output had, or one that varies little always counts
_UNFINISHED = "The run has not ended. If its values are noisy, some of these points may be luck."


class Limit(NamedTuple):
    name: str
    margin: str  # within which a point counts; empty if it must lie on the limit
    points: int
    ranges: list[str]  # of each objective, where it is active
    strip: str  # an outline with a stroke for each such point


class TradeOff:
    """`shown` are the rows of the front that the charts have."""

    def __init__(self, run: Subject, history: FrontHistory) -> None:
        self._run, self._history, self._points = run, history, history._points
        self.names, self._signs = history._objectives.names, history._objectives.signs
        self.count, self.is_estimated = len(self._points.x), bool(history._front.noise.size)
        self.aims = aims_text(history._objectives)
        self.headings, self.rows = history._some_points()
        self._outputs = run.problem.outputs[:MOST_ROWS]
        cells = len(self.names) + min(run.problem.n, MOST_ROWS) + len(self._outputs)
        most = min(max(_MOST_CELLS // cells, _FEWEST_POINTS), MOST_MARKS)
        self.shown = a_few(self._points.fun * self._signs, most)
        self.designs = history._designs.size
        self.repeats = repeats_text(self.count - self.designs)
        self._margins: dict[str, str] = {}
        self._active = self._active_limits() if self.count else {}

    @property
    def is_complete(self) -> bool:
        return bool(self._run.answer and self._run.answer.status == Status.CONVERGED)

    @property
    def headline(self) -> str:
        if not self._run.answer or self._run.answer.status == Status.RUNNING:
            return "Not finished"
        if not self.count:
            return (
                "No evaluation succeeded" if self._run.failed.all() else "No point meets the limits"
            )
        return "The whole front" if self.is_complete else "The best trade-offs that were found"

    @property
    def why(self) -> str:
        return self._run.worded(self._run.answer.message) if self._run.answer else _UNFINISHED

    def pairs(self) -> list[Chart]:
        history, front, charts = self._history, self._points.fun, []
        if self._run.failed.all() and not self.count:
            return []
        axes = [Axis(name, *front_range(history, k)) for k, name in enumerate(self.names)]
        is_beaten = ~self._run.failed & ~self._run.missed & ~history.on_front
        for first, second in combinations(range(len(axes)), 2):
            x, y, (across, up) = axes[first], axes[second], history.fun.T[[first, second]]
            size = _LARGE if len(axes) == 2 else SMALL
            charts.append(chart := Chart(f"{y.label} against {x.label}", x, y, size))
            is_inside = x.covers(across) & y.covers(up)
            for kind, which in (("missed", self._run.missed), ("dot", is_beaten)):
                chart.marks(kind, across[which & is_inside], up[which & is_inside])
            chart.marks("front", *front[self.shown].T[[first, second]])
            if beyond := np.count_nonzero((self._run.missed | is_beaten) & ~is_inside):
                chart.caption = f"Evaluations beyond this chart: {beyond}."
        return charts

    def picks(self) -> dict[str, Any]:
        """What the script shows of each point, with the names once."""
        run, points, rows = self._run, self._points, []
        digits, variables = 6 if self.is_estimated else 10, run.names[:MOST_ROWS]
        for row in self.shown.tolist():
            x, outputs, place = points.x[row], points.outputs[row], int(points.places[row])
            texts = [f"{each:.{digits}g}" for each in points.fun[row]]
            off_step = run.problem.kinds.off_step(x) if run.problem.kinds else []
            texts += [
                run.text(k, x[k]) + " (off the step)" * (k in off_step)
                for k in range(len(variables))
            ]
            texts += [values_text(outputs.get(each.key, np.nan)) for each in self._outputs]
            active = [k for k, is_active in enumerate(self._active.values()) if is_active[row]]
            title = f"Point {row + 1} of {self.count}" + f", evaluation {place + 1}" * (place >= 0)
            rows.append({"title": title, "texts": texts, "active": active})
        groups = [
            ["Objectives" + ", as estimated" * self.is_estimated, self.names],
            ["Settings", variables],
            ["Outputs" + ", as observed" * self.is_estimated, [e.name for e in self._outputs]],
        ]
        return {"groups": groups, "limits": list(self._active), "points": rows}

    def along(self) -> list[Gallery]:
        """Two objectives share one order. With more, there is a gallery for each."""
        system, places = self._run.problem.system, self._points.places[self.shown]
        free, x = np.flatnonzero(system.lb < system.ub).tolist(), self._points.x[self.shown]
        against = range(1 if len(self.names) == 2 else len(self.names))
        most, outputs = MOST_CHARTS // len(against) + 3, output_curves(self._run)
        outputs = [each for each in outputs if each.name not in self.names or each.limits]
        galleries = []
        for objective in against:
            values = self._points.fun[self.shown, objective]
            axis = Axis.over(self.names[objective], values, False)
            charts = [self._variable_chart(k, axis, values, x[:, k]) for k in free[:most]]
            for each in outputs[:most]:
                levels = np.where(places >= 0, each.values[places], np.nan)
                y = Axis.over(each.name, np.r_[levels, each.limits], False)
                charts.append(chart := Chart(each.name, axis, y))
                chart.level("limit", each.limits)
                chart.marks("front", values, levels)
            left_out = len(free) + len(outputs) - len(charts)
            galleries.append(Gallery(axis.label, charts, left_out))
        return galleries

    def limits(self) -> list[Limit]:
        fun, found = self._points.fun, []
        shares = Axis.over("", fun[:, 0], False).shares(fun[:, 0])
        for name, is_active in self._active.items():
            ranges = [_range(each) for each in fun[is_active].T]
            strokes = np.unique(np.rint(_STRIP * shares[is_active]).astype(int))
            strip = "".join(f"M{each} 0v12" for each in strokes)
            found.append(
                Limit(name, self._margins.get(name, ""), int(is_active.sum()), ranges, strip)
            )
        return found

    def growth(self) -> tuple[str, Chart | None]:
        """The run's own word counts, since only the run had estimates for all its evaluations."""
        history, answer = self._history, self._run.answer
        observed = history.fun[history._met] * self._signs
        text = growth_said(answer.message if answer else "") or growth_text(observed)
        if not observed.size:
            return text, None
        y = Axis("% of the last hypervolume", 0, 104)
        chart = Chart("Hypervolume", count_axis(self._run), y, (WIDE[0], SMALL[1]))
        chart.caption = "The curve is of the values as observed." * self.is_estimated
        numbers, shares = history._growth_curve()
        chart.line("best", np.r_[numbers, len(history)], 100 * np.r_[shares, 1])
        return "The front is complete, so it cannot grow." if self.is_complete else text, chart

    def _variable_chart(self, k: int, axis: Axis, values: Array, settings: Array) -> Chart:
        run, system = self._run, self._run.problem.system
        if run.is_option[k]:
            counts = Counter(self._points.x[:, k].tolist()).most_common()
            ranked = [Standing(level, count, 0, 0, None) for level, count in counts]
            y, levels = option_axis(run, k, ranked, settings)
            used = [f"{count} with {run.setting_text(k, level)}" for level, count in counts]
            used[_MOST_NAMED:] = ["…"] * (len(used) > _MOST_NAMED)
            chart = Chart(run.names[k], axis, y, caption=f"Points: {', '.join(used)}.")
        else:
            bounds = np.array([system.lb[k], system.ub[k]])
            reach = max(_IN_SCALE * np.ptp(settings), np.abs(settings).max())
            is_near = np.abs(bounds - settings.mean()) <= reach
            bounds = bounds[np.isfinite(bounds) & (bounds > 0 if run.is_log[k] else is_near)]
            y = Axis.over(run.names[k], np.r_[settings, bounds], bool(run.is_log[k]))
            chart, levels = Chart(run.names[k], axis, y.with_ticks(run.sizes(k))), settings
            chart.level("limit", bounds)
        chart.marks("front", values, levels)
        return chart

    def _active_limits(self) -> dict[str, Mask]:
        """For each that is active anywhere, the points at which it is. The commonest come first."""
        run, points, rows = self._run, self._points, dict[str, list[int]]()
        units = run.answer.effort.units if run.answer else None
        for row, x in enumerate(points.x):
            for name in run.problem.active(x, np.inf if units is None else units):
                rows.setdefault(name, []).append(row)
        found = {name: np.isin(np.arange(self.count), each) for name, each in rows.items()}
        for each in run.contents.findings.get("formulas", ()) if run.answer else ():
            found[str(each["name"])] = np.isin(points.order, each.get("rows", ()))
        if run.limited:
            judge, table = run.limited
            excess = np.array([judge.limits.excess(row) for row in table])
            room = np.fmax.reduce(-excess, initial=0.0)
            sizes = np.maximum(np.abs(judge.limits.levels), np.minimum(judge.sizes, room))
            margins = [rough(each) for each in np.minimum(_NEAR * sizes, _MOST_NEAR * room)]
            for side in np.flatnonzero(~judge.limits.is_equality & (room > 0)).tolist():
                self._margins[judge.describe(side)] = margins[side]
            near = np.array(margins, dtype=float)
            is_active = (excess[points.places] > -near) | judge.limits.is_equality
            is_active &= (points.places >= 0)[:, None]
            found |= {judge.describe(side): each for side, each in enumerate(is_active.T)}
        ranked = sorted(found, key=lambda name: -found[name].sum())
        return {name: found[name] for name in ranked[:_MOST_LIMITS] if found[name].any()}


def _range(values: Array) -> str:
    low, high = float(values.min()), float(values.max())
    return range_text(low, high) if high > low else f"{low:.6g}"
