"""A front reads the same in the result, the tables, the progress line and the summary."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from files import rows

from conewalk import Optimizer, pareto
from conewalk._driver.front import growth_text
from conewalk._driver.front_history import a_few
from conewalk._interface.report.history_table import write_csv

pytestmark = pytest.mark.usefixtures("here")
SQUARE = [(0, 1), (0, 1)]


def apart(x):
    return x[0], 1 - x[0] + x[1]


def unbeaten(fun):
    return np.array([not np.any(np.all(fun <= f, axis=1) & np.any(fun < f, axis=1)) for f in fun])


def test_the_frame_and_the_csv_file_mark_the_feasible_points_that_none_beats():
    failures = [(1.0, np.nan)]

    def fun(x):
        return failures.pop() if failures else apart(x), {"load": x[0] + x[1]}

    result = pareto(fun, [0.5, 0.9], bounds=SQUARE, outputs={"load": (0.4, None)}, max_evals=10)
    frame = result.to_frame()
    headings = ["evaluation", "x[0]", "x[1]", "fun[0]", "fun[1]", "load", "failure", "on_front"]
    assert list(frame)[:8] == headings
    good = frame[frame.failure.isna() & (frame.load >= 0.4)]
    front = good[unbeaten(good[["fun[0]", "fun[1]"]].to_numpy())]
    assert frame.index[frame.on_front].tolist() == front.index.tolist()
    assert front.sort_values("fun[0]")[["fun[0]", "fun[1]"]].values.tolist() == result.fun.tolist()
    assert frame.loc[0, ["fun[0]", "fun[1]"]].isna().all()
    write_csv(result.history, result.history._problem, Path("h.csv"))
    table = rows(Path("h.csv").read_text())
    assert list(table[0]) == [*headings, "feasible"]
    assert [row["feasible"] == "True" for row in table] == frame.feasible.tolist()
    assert [row["on_front"] == "True" for row in table] == frame.on_front.tolist()


def test_a_run_with_no_success_has_an_empty_front():
    result = pareto(lambda x: np.nan, [0.5, 0.5], bounds=SQUARE, max_evals=3)
    frame = result.to_frame()
    assert len(frame) == 3 and frame.failure.notna().all() and not frame.on_front.any()
    assert "0 points" in repr(result)


def test_a_point_that_was_evaluated_twice_is_on_the_front_once():
    with Optimizer([0.5, 0.5], bounds=SQUARE, objectives=2) as optimizer:
        optimizer.tell(optimizer.ask(), [(1.0, 2.0)])
        history = optimizer.result.history._as_minimised()
    twice = {"x": history.x.repeat(2, 0), "fun": history.fun.repeat(2), "_answer": None}
    again = type(optimizer.result.history).of(
        replace(history, **twice, _measured=history._measured * 2)
    )
    assert again.on_front.sum() == len(again._points.x) == 1


def test_the_state_and_the_progress_line_follow_the_front(capsys):
    seen, states = [], []

    def fun(x):
        seen.append(apart(x))
        return seen[-1]

    result = pareto(fun, [0.5, 0.5], bounds=SQUARE, max_evals=10, progress=True)
    assert f"evaluations 10/10  front {len(result.x)} points" in capsys.readouterr().err
    with Optimizer([0.5, 0.5], bounds=SQUARE, objectives=2, max_evals=10) as optimizer:
        seen.clear()
        while len(seen) < 8:
            points = optimizer.ask()
            optimizer.tell(points, list(map(fun, points)))
            states.append(optimizer._driver.state().fun.tolist())
            values = np.array(seen)
            assert states[-1] == sorted(values[unbeaten(values)].tolist())


def test_a_few_points_are_the_ends_and_spread_between():
    along = np.r_[np.linspace(0, 0.01, 50), np.linspace(0.1, 1, 10)]
    few = along[a_few(np.c_[along, 1 - along], 5)]
    assert few[0] == 0 and few[-1] == 1 and np.diff(few).max() < 0.35


def test_a_few_idle_evaluations_do_not_show_that_the_front_has_settled():
    fun = np.r_[[[0.0, 1.0], [1.0, 0.0]], np.full((98, 2), 2.0)]
    for count in range(3, 100, 4):  # whether there is a verdict does not depend on which it is
        idle, gaining = growth_text(fun[:count]), growth_text(np.r_[fun[:count], [[0.1, 0.1]]][1:])
        assert ("too early" if count < 20 else "has settled") in idle
        assert ("too early" if count < 20 else "was still growing") in gaining
