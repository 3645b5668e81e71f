"""The report, the plot and the frame of runs from Python, with and without choices."""

import csv
import html
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import conewalk
from scipy.optimize import NonlinearConstraint

from conewalk import Optimizer, least_squares, minimize, plot, read_journal, report
from conewalk._archive import Evaluation
from conewalk._interface.report.prices import prices
from conewalk._interface.report.slices import slices
from conewalk._interface.report.subject import Subject
from conewalk._journal.contents import peek
from conewalk._journal.log import JournalUse

pytestmark = pytest.mark.usefixtures("here")
LABELS = ['=A1, "<b>"', "nan", "鋼  板", "brittle", "spare"]
SIZES = [15, 22, 28, 42]
SLOPES = [3.0, 1.0, -5.0]


def cost(x):
    """The first option is best, and each has another slope in the wall."""
    option, wall, size = int(x[0]), x[1], x[2]
    return 10 * option + SLOPES[option] * wall + size / 7 if option < 3 else np.nan


WALLS = 1 + np.r_[0, np.geomspace(1e-3, 1, 5)]
SURVEY = np.array([[k, wall, size] for k in range(4) for wall in WALLS for size in SIZES])


def unsearched(labels=LABELS, **known):
    """A run that holds only what it is given, whatever the search would do."""
    with Optimizer([0, 1, 15], bounds=(1, 2), choices={0: labels, 2: SIZES}, **known) as run:
        return run.result


def surveyed():
    return unsearched(evaluations=(SURVEY, list(map(cost, SURVEY))))


def rows(page, after):
    body = page.partition(after)[2].partition("<tbody>")[2].partition("</tbody>")[0]
    cells = (re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>.*", body))
    return [list(map(html.unescape, each)) for each in cells]


def page(run):
    return report(run, "page.html", title="j").read_text("utf-8")


def test_the_options_are_compared_under_their_labels():
    text = page(surveyed())
    assert rows(text, "<h3>x[0]</h3>") == [
        [LABELS[0], "5.142857143", "", "24", "0", "0", "x[1] = 1, x[2] = 15", "answer"],
        [LABELS[2], "12.1429", "7", "24", "0", "0", "x[1] = 2, x[2] = 15", "evaluation 69"],
        [LABELS[1], "13.1429", "8", "24", "0", "0", "x[1] = 1, x[2] = 15", "evaluation 25"],
        [LABELS[3], "none feasible", "", "24", "24", "0", "", ""],
    ]
    assert "Never tried: 1</summary>\n<ul><li>spare</li>" in text and LABELS[0] not in text
    assert [row[0] for row in rows(text, "<h3>x[2]</h3>")] == ["15", "22", "28", "42"]
    assert rows(text, "<h1>")[0] == ["x[0]", LABELS[0], "", "", "one of its 5 options"]
    assert {row[2] for row in rows(text, 'id="evaluations"')} == set(LABELS[:4])
    assert "24 have x[0] = “brittle”, as 0 of 72 successes do" in text


def test_gains_and_slices_hold_the_answers_option():
    made = [Evaluation(x, cost(x)) for x in SURVEY]
    unsearched(journal=JournalUse(Path("j.jsonl"), [("survey", made[1:])]))
    unsearched(LABELS[:3], journal=JournalUse(Path("j.jsonl"), [("survey", made[:1])]))
    run = Subject(peek("j.jsonl"))
    wall, size = prices(run)
    assert (wall.name, wall.gain) == ("x[1] >= 1", pytest.approx(SLOPES[0]))
    assert "with x[2] = 22 is 1 worse" in size.text
    lines = {each.line.variable: each for each in slices(run).value.slices}
    assert lines.keys() == {1, 2} and set(lines[2].line.settings) <= set(SIZES)
    for each in lines.values():
        assert each.values == pytest.approx(list(map(cost, each.line.points)), abs=0.02)
    assert rows(page("j.jsonl"), "<h3>x[0]</h3>")[-1][::7] == ["brittle", "since removed"]
    assert set(read_journal("j.jsonl").to_frame()["x[0]"]) == set(LABELS[:4])


def test_a_result_has_the_page_of_its_journal():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, keep_feasible=True)
    fit = least_squares(
        lambda p: [p[0] - 3, p[1] - 4, p[0] - p[1]],
        [1.2, 1.6],
        constraints=disc,
        journal="j.jsonl",
        max_evals=10,
    )
    conewalk("report j.jsonl --html command.html")
    ours, theirs = (page(run).partition("<dl>") for run in (fit, "j.jsonl"))
    assert "".join(theirs) == Path("command.html").read_text("utf-8")
    assert ours[0] == theirs[0] and f"<b>{fit.cost:.10g}</b>" in ours[0]
    assert rows(ours[2], "holds it back") == rows(theirs[2], "holds it back") != []
    with pytest.raises(ValueError, match="is a journal"):
        report(fit, "j.jsonl")
    with pytest.raises(TypeError, match="a journal's path, not History"):
        report(fit.history, "page.html")


def test_an_answer_that_is_off_its_step_is_marked():
    run = Optimizer([2], integrality=True, bounds=(0, 9))
    run.tell(run.ask(), [1.0], used=[[2.5]])
    assert rows(page(run.result), "<h1>")[0][-1] == "off the step: not a whole number"
    assert run.result.to_frame()["x[0]"].tolist() == [2.5]


def test_a_run_that_has_given_up_its_early_points(monkeypatch):
    monkeypatch.setattr("conewalk._archive.POINT_BYTES", 80)
    result = minimize(lambda x: x @ x, [3, 4], integrality=[True, False], max_evals=9)
    frame = result.to_frame()
    assert frame["x[0]"].isna().sum() == 4 and frame["x[0]"].dtype == "Int64"
    assert np.array_equal(frame.iloc[4:, 1:3].to_numpy(float), result.history.x)
    assert len(rows(page(result), 'id="evaluations"')) == 5


def test_the_plot_draws_the_region_of_one_option_and_the_values_of_each():
    result = minimize(
        cost, [1, 2, 22], bounds=(1, 2), choices={0: LABELS[:2], 2: SIZES}, max_evals=8
    )
    _, region, options, _ = plot(result).axes
    assert (region.get_xlabel(), region.get_title()) == ("x[1]", LABELS[int(result.x[0])])
    alike = result.history.x[result.history.x[:, 0] == result.x[0]]
    assert np.array_equal(region.collections[0].get_offsets(), alike[:, 1:])
    assert options.get_yticklabels()[0].get_text() == region.get_title()


def test_the_frame_has_the_csv_files_columns_with_their_types(monkeypatch):
    outputs = {"seconds": (None, 1.7), "Value": None}
    run = Optimizer(
        [0, 2, 22], bounds=(1, 2), choices={0: LABELS, 2: SIZES}, outputs=outputs, journal="j.jsonl"
    )
    with run:
        for value, seconds in ((np.nan, np.nan), (2.0, 9.0), (3.0, 1.0)):
            run.record(run.ask()[0], value, {"seconds": seconds, "Value": 7}, seconds=0.5)
    frame = run.result.to_frame()
    pd.testing.assert_frame_equal(frame, read_journal("j.jsonl").to_frame())
    conewalk("report j.jsonl")
    header = next(csv.reader(Path("j.csv").read_text("utf-8-sig").splitlines()))
    assert list(frame) == [*header, "began", "seconds_"]
    assert list(frame["x[0]"].cat.categories) == LABELS and frame["x[2]"].dtype == np.int64
    assert frame.feasible.tolist() == [False, False, True] and frame.value[1] == 2
    assert frame.failure.notna().tolist() == [True, False, False]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        run.result.to_frame()


def test_a_notebook_shows_labels_as_text():
    shown = surveyed()._repr_html_()
    assert html.escape(LABELS[0]) in shown and "<b>" not in shown and "5.142857143" in shown
