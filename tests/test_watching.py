"""Progress and plots."""

import csv
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from rich import console
from scipy.optimize import LinearConstraint
from support import rosenbrock, simplex, squares

from conewalk import Optimizer, minimize, plot, read_journal
from conewalk._cli.runs.imports import read_evaluations
from conewalk._interface.report.history_table import write_csv
from conewalk._interface.report.page import write_page
from conewalk._journal.contents import peek

matplotlib.use("Agg")
LINE = r"evaluations 20/20  best 0\.\d+  step [\d.e-]+  time 0:00:\d\d"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def progress_text(capsys):
    minimize(rosenbrock, [0, 0], max_evals=20, progress=True)
    return capsys.readouterr()


def test_a_log_gets_plain_lines(capsys):
    out, err = progress_text(capsys)
    assert re.fullmatch(LINE, err.splitlines()[-1])
    assert (out, "\x1b" in err, "\r" in err) == ("", False, False)


def test_a_terminal_gets_one_live_line(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert re.search(r"\x1b.*" + LINE, progress_text(capsys).err)


def test_a_notebook_gets_one_line_that_is_written_over(capsys, monkeypatch):
    monkeypatch.setattr(console, "_is_jupyter", lambda: True)
    out = progress_text(capsys).out
    assert out.count("\n") == 1
    assert re.match(LINE, out.split("\r")[-1])


def area(axes):
    x, y = axes.patches[0].get_xy().T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_two_variables_show_their_region_and_the_points(tmp_path):
    rows = LinearConstraint([[1, 2]], ub=2)
    result = minimize(squares(1), [0, 0], bounds=[(0, None)] * 2, constraints=rows)
    convergence, region, _ = plot(result, tmp_path / "run.png").axes
    assert np.array_equal(
        convergence.lines[1].get_ydata(), np.minimum.accumulate(result.history.fun)
    )
    assert area(region) == pytest.approx(1)
    assert np.array_equal(region.collections[0].get_offsets(), result.history.x)
    assert (tmp_path / "run.png").stat().st_size > 1000


def test_a_journal_of_three_fractions_shows_a_triangle(tmp_path):
    bounds, rows = simplex(3)
    minimize(squares(0), None, bounds=bounds, constraints=rows, journal=tmp_path / "j", max_evals=9)
    assert area(plot(read_journal(tmp_path / "j")).axes[1]) == pytest.approx(0.5)


def told(*evaluations, journal=None):
    """The result of a run whose evaluations have these values and stresses, limited to 10."""
    outputs = {"stress": (None, 10), "Value": None, "modes": None}
    optimizer = Optimizer(
        [0.0, 0.0], bounds=[(-1, 1)] * 2, outputs=outputs, max_evals=9, journal=journal
    )
    for value, stress in evaluations:
        point = optimizer.ask()
        optimizer.tell(point, [value], [{"stress": stress, "Value": 7, "modes": [1, np.nan]}])
    return optimizer.result


def drawn(axes, label):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_label() == label]


def test_the_best_in_a_plot_is_the_best_that_meets_the_limits():
    result = told((4, 1), (-1000, 20), (3, 9), (np.nan, 0))
    convergence, region, _ = plot(result).axes
    assert drawn(convergence, "best so far") == [[[1, 4], [2, 4], [3, 3], [4, 3]]]
    assert drawn(convergence, "misses a limit") == [[[2, -1000]]]
    assert convergence.get_ylim() == pytest.approx((3, 4), abs=0.2)
    points = result.history.x.tolist()
    assert (drawn(region, "misses a limit"), drawn(region, "best")) == (
        [[points[1]]],
        [[points[2]]],
    )
    assert region.patches[0].get_label() == "bounds and linear constraints"


def test_without_a_feasible_point_nothing_is_called_best(tmp_path):
    history = told((4, 30), (5, 20)).history
    convergence, region, _ = plot(history).axes
    assert drawn(region, "best") == []
    assert convergence.get_ylim() == pytest.approx((4, 5), abs=0.3)
    told(*[(4, 30)] * 8, (5, 20), journal=tmp_path / "j")
    write_page(peek(tmp_path / "j"), "run", tmp_path / "page")
    assert "misses the limits least: <b>5</b>" in (tmp_path / "page").read_text("utf-8")


def test_the_report_marks_misses_and_lists_outputs_that_from_ignores(tmp_path):
    page, table = tmp_path / "p", tmp_path / "t"
    history = told((4, 1), (1, 20), (3, 9), journal=tmp_path / "j").history
    write_page(peek(tmp_path / "j"), "run", page)
    assert page.read_text("utf-8").count("<td>misses a limit</td>") == 1
    write_csv(history, history._problem, table)
    header, _, second, _ = csv.reader(table.read_text().splitlines())
    assert header[3:-1] == ["value", "failure", "stress", "output Value", "modes[0]", "modes[1]"]
    assert second[3:] == ["1.0", "", "20.0", "7.0", "1.0", "", "False"]
    assert [e.value for e in read_evaluations(table, history._problem, None, print)] == [4, 1, 3]


def test_more_variables_and_failures_show_convergence_alone():
    assert len(plot(minimize(lambda x: np.nan, np.zeros(3), max_evals=5)).axes) == 1
