"""Progress and plots."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from rich import console
from scipy.optimize import LinearConstraint
from support import rosenbrock, simplex, squares

from conewalk import minimize, plot, read_journal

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


def test_more_variables_and_failures_show_convergence_alone():
    assert len(plot(minimize(lambda x: np.nan, np.zeros(3), max_evals=5)).axes) == 1
