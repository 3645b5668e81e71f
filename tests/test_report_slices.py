"""The report's slices, held against the functions that they estimate."""

import re
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, write
from scipy.optimize import LinearConstraint

from conewalk import least_squares, minimize
from conewalk._interface.report.course import output_charts, progress_charts
from conewalk._interface.report.slices import galleries, slices
from conewalk._interface.report.subject import Subject
from conewalk._journal.contents import peek

pytestmark = pytest.mark.usefixtures("here")
TIMES = np.linspace(0.5, 8, 12)
BEAM = """constraints = ["max(stress) <= 20", "sag <= 0.5"]
[variables]
w = { min = 1, max = 10, start = 5 }
h = { min = 2, max = 10, start = 8 }
n = { min = 1, max = 6, start = 3, integer = true }
k = { min = 1e-6, max = 1, start = 0.1, log = true }
[objective]
function = "m.py:beam"
sense = "maximize"
value = "profit"
[solver]
max_evals = 60
"""
MODEL = """import numpy as np
def beam(x):
    w, h, n, k = x
    stress = 6000 / (w * h * h * n**0.5) * np.sin(np.linspace(0, np.pi, 9))
    profit = 100 - w * h - 2 * n - np.log10(k / 1e-3) ** 2
    return {"profit": profit, "stress": stress, "sag": 900 / (w * h**3)}
"""


def run(fun, x0, entry=minimize, **arguments):
    entry(fun, x0, journal="j.jsonl", **arguments)
    return Subject(peek("j.jsonl"))


def follows(found, fun, leeway=0.02):
    """Whether nine tenths of the truth keep to the bands, but for this share of the change."""
    truth = np.array([fun(x) for each in found for x in each.line.points])
    low, high = np.hstack([(each.low, each.high) for each in found])
    return np.mean(np.abs(truth - truth.clip(low, high)) <= leeway * np.ptp(truth)) >= 0.9


def drawn(chart, kind):
    """The heights of a layer, in the units of the vertical axis."""
    shares = np.vstack([s for each in chart.layers if each.kind == kind for s in each.strokes])[
        :, 1
    ]
    low, high = chart.y.low, chart.y.high
    return low * (high / low) ** shares if chart.y.is_log else low + (high - low) * shares


def test_slices_follow_the_true_function_and_rank_the_variables():
    def fun(x):
        return 0.1 * (x[0] - 1) ** 2 + 10 * np.log10(x[2] / 1e-3) ** 2

    bounds = [(0, 3), (0, 3), (1e-5, 1e-2)]
    subject = run(fun, [2.5, 1, 1e-4], bounds=bounds, log_scale=[False, False, True])
    found = slices(subject).value.slices
    assert [each.line.variable for each in found] == [2, 0, 1] and follows(found, fun, 0.002)


@pytest.mark.parametrize(
    ("loss", "cost"), [("linear", lambda r: r @ r / 2), ("l1", lambda r: sum(abs(r)))]
)
def test_a_cost_is_never_drawn_below_zero(loss, cost):
    def residuals(x):
        return x[0] * np.exp(-x[1] * TIMES) + x[2] - 10 * np.exp(-0.3 * TIMES) - 1

    bounds = [(0, 50), (0.01, 3), (-5, 5)]
    subject = run(residuals, [3, 1, 0], least_squares, bounds=bounds, loss=loss, max_evals=40)
    found = slices(subject)
    assert follows(found.value.slices, lambda x: cost(residuals(x)))
    for chart in galleries(subject, found)[0].charts:
        assert drawn(chart, "band").min() > -1e-9 * chart.y.high and min(chart.y.ticks(6)) >= 0


def test_a_sum_of_squares_that_is_given_as_a_plain_value_stops_at_zero_too():
    subject = run(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], max_evals=90
    )
    assert min(each.low.min() for each in slices(subject).value.slices) == 0


def test_a_straight_line_goes_on_below_zero():
    row = LinearConstraint([1, 1], lb=2)
    subject = run(lambda x: x.sum() - 1.9, [3, 0.5], bounds=[(0, 4)] * 2, constraints=row)
    found = slices(subject).value.slices
    assert follows(found, lambda x: x.sum() - 1.9) and min(e.values.min() for e in found) < -0.1


def test_limited_outputs_have_slices_with_their_limits_when_maximising():
    write(p_toml=BEAM, m_py=MODEL)
    answer()
    exec(MODEL, model := {})
    subject, beam = Subject(peek("p.journal.jsonl")), model["beam"]
    found = slices(subject)
    assert follows(found.value.slices, lambda x: beam(x)["profit"])
    shown = {each.title: each for each in galleries(subject, found)}
    for (quantity, along), limit in zip(found.outputs, (0.5, 20), strict=True):
        name = quantity.name.removeprefix("highest ")
        for each in along:  # far beyond the limit, hardly any evaluation shows what happens
            truth = np.array([np.max(beam(x)[name]) for x in each.line.points])
            assert each.values[truth < 2 * limit] == pytest.approx(
                truth[truth < 2 * limit], rel=0.1
            )
        for chart in shown[quantity.name].charts:
            assert drawn(chart, "limit") == pytest.approx(limit)
    assert {chart.title for chart in shown["sag"].charts} == {"w", "h"}
    for line, *_ in found.value.slices:
        load = np.array([max(*beam(x)["stress"] / 20, beam(x)["sag"] / 0.5) for x in line.points])
        assert line.is_allowed[load <= 1 + 1e-9].all() and not line.is_allowed[load > 1.2].any()
        assert line.variable != 2 or np.all(line.settings % 1 == 0)


def test_an_output_that_changes_its_length_shows_its_highest_number():
    write(
        m_py="def f(x): return {'v': -x[0], 's': [x[0] - k for k in range(2 + int(3 * x[0]))]}",
        p_toml="constraints = ['max(s) <= 2']\n[variables]\na = { min = 0, max = 4, start = 1 }\n"
        "[objective]\nfunction = 'm.py:f'\nvalue = 'v'\n[solver]\nmax_evals = 15",
    )
    answer()
    subject = Subject(peek("p.journal.jsonl"))
    ((quantity, along),) = slices(subject).outputs
    assert quantity.values == pytest.approx(subject.history.x[:, 0])
    assert follows(along, lambda x: x[0]) and output_charts(subject).charts[0].title == "highest s"


def test_the_page_stays_small_with_many_outputs_and_variables():
    weights = np.random.default_rng(0).random((50, 12))
    limits = np.r_[weights[:49].sum(axis=1) * 9, weights[49].sum()]
    arguments = {"outputs": {"y": (None, limits)}, "bounds": [(0, 3)] * 12, "max_evals": 25}
    run(lambda x: (-x.sum(), {"y": weights @ x}), np.full(12, 0.5), **arguments)
    conewalk("report j.jsonl")
    text = Path("j.html").read_text("utf-8")
    assert re.findall(r"<h3>(\S+), against", text)[0] == "y[49]" and "are not drawn: 44" in text
    assert len(text) < 400_000


def test_the_range_tried_has_the_failures_and_the_slice_shows_where_they_are():
    def fun(x):
        return np.nan if x[0] > 4.5 or 1 < x[0] < 2 else (x[0] - 3) ** 2

    tried = np.r_[np.linspace(0, 4.4, 23), 9]
    lines = (f"{x},{fun([x])}" for x in tried)
    write(old_csv="a,value\n" + "\n".join(lines), m_py="def f(x): return (x[0] - 3) ** 2")
    write(
        p_toml="[variables]\na = { start = 0 }\n[objective]\nfunction = 'm.py:f'\n"
        "[solver]\nmax_evals = 1"
    )
    answer("--from old.csv")
    subject = Subject(peek("p.journal.jsonl"))
    found = slices(subject)
    (chart,), line = galleries(subject, found)[0].charts, found.value.slices[0].line
    assert re.fullmatch(
        r"From 0 to 4.4 it changes by about 9\. The run tried 0 to 9\.", chart.caption
    )
    gap = np.abs(line.settings - 1.5)
    assert line.is_allowed[gap > 0.5].all() and not line.is_allowed[gap < 0.3].any()


def test_a_slice_keeps_an_equality_on_a_log_scale():
    mix, bounds = LinearConstraint([1, 1], 1, 1), [(1e-3, 1)] * 2
    arguments = {"bounds": bounds, "constraints": mix, "log_scale": True, "max_evals": 25}
    subject = run(lambda x: np.log(x[0] / 0.1) ** 2, [0.8, 0.2], **arguments)
    for each in slices(subject).value.slices:
        assert each.line.points.sum(axis=1) == pytest.approx(1) and not each.line.is_alone


def test_a_value_that_was_set_aside_is_neither_the_best_so_far_nor_in_a_slice():
    calls = iter(range(999))
    subject = run(
        lambda x: -1e6 if next(calls) == 6 else np.sum((x - 1) ** 2), [3, -2], max_evals=120
    )
    assert "set aside" in subject.answer.message
    assert progress_charts(subject)[0].y.low > -10
    assert follows(slices(subject).value.slices, lambda x: np.sum((x - 1) ** 2))
