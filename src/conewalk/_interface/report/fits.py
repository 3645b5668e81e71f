"""A fit's data against its model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from conewalk._arrays import Array
from conewalk._interface.report.charts import SMALL, WIDE, Axis, Chart
from conewalk._interface.report.subject import Subject
from conewalk._interface.text.wording import rough
from conewalk._problem.observed import Observed, observed_in
from conewalk._problem.outputs import Measured
from conewalk._problem.positions import CLOCK, DATES, EITHER_WAY, LABELS, ZONED

_MOST_SERIES = 12
_STRIP = WIDE[0], SMALL[1]


def fit_charts(run: Subject) -> list[Chart]:
    """A fit in Python has only its residuals, since conewalk never saw the data."""
    charts = [
        chart
        for data in observed_in(run.problem.objective)[:_MOST_SERIES]
        if data.name in run.outputs
        for chart in _series(data, run.outputs)
    ]
    if not charts and (residuals := run.history._best_residuals()).size:
        places = np.arange(float(residuals.size))
        charts = [
            _residuals(
                "Residuals", "residual", Axis.over("index", places, False), places, residuals
            )
        ]
    return charts


def _series(data: Observed, outputs: Measured) -> Iterator[Chart]:
    name, rows, positions = data.name, data.rows, data.positions
    label, places, origin = "row of the data", rows + 1.0, 0.0
    if positions and positions.scale not in (LABELS, EITHER_WAY):
        label, places = data.against or label, positions.values[rows]
        if positions.scale in (DATES, ZONED):
            label = f"days since {positions.text(origin := np.floor(places.min()))}"
        elif positions.scale:
            label += f" ({'hours' if positions.scale == CLOCK else positions.scale})"
    order = np.argsort(places, kind="stable")
    model, values, sigma = (
        each[order] for each in (data.model(outputs), data.values[rows], data.sigma[rows])
    )
    places, bars = places[order] - origin, sigma * data.has_sigma
    along, curve = places, model
    if (whole := data.whole_curve(outputs)) is not None:
        along, curve = whole[0] - origin, whole[1]
    gaps = np.diff(np.log(places)) if places.min() > 0 else np.zeros(0)
    is_geometric = (
        gaps.size > 2 and places[-1] > 100 * places[0] and gaps.max() < 3 * np.median(gaps)
    )
    x = Axis.over(label, places, bool(is_geometric))
    y = Axis.over(name, np.r_[values - bars, values + bars, curve])
    caption = "Dots are the data, and the line is the model at the answer."
    caption += " Bars are ± sigma." * bool(bars.any())
    chart = Chart(f"{name}: data and model", x, y, WIDE, caption)
    chart.bars(places[bars > 0], (values - bars)[bars > 0], (values + bars)[bars > 0])
    chart.marks("datum", places, values)
    chart.line("best", along, curve)
    chart.marks("model", places[:1], model[:1] if model.size == 1 else [np.nan])
    yield chart
    label = "(model − data) / sigma" if bars.any() else "model − data"
    yield _residuals(f"{name}: residuals", label, x, places, (model - values) / sigma)


def _residuals(title: str, label: str, x: Axis, places: Array, residuals: Array) -> Chart:
    unit = " sigma" * label.endswith("sigma")
    caption = f"Their root mean square is {rough(np.sqrt(np.mean(residuals**2)), 2)}{unit}. "
    caption += "A pattern in them comes from something that the model lacks, or from outliers."
    chart = Chart(title, x, Axis.over(label, np.r_[residuals, -residuals], False), _STRIP, caption)
    chart.level("zero", [0.0])
    chart.marks("datum", places, residuals)
    return chart
