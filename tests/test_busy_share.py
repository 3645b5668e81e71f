"""How busy the workers were, on timetables whose share can be worked out by hand."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from files import conewalk, write
from support import rosenbrock

from conewalk import Optimizer, minimize
from conewalk._interface.busy import busy_text, parallel_shifts, staffing
from conewalk._journal.contents import peek
from conewalk._workers.pool import Borrowed

pytestmark = pytest.mark.usefixtures("here")
START, X0 = 1.7e9, np.zeros(6)
JOB = """
[objective]
function = "sim.py:f"
[variables]
a = { min = -3, max = 3, start = 0 }
[solver]
workers = 2
max_evals = 5
"""


def call(times, workers, *, at=0, batch=None, **settings):
    """One call on the journal. It ends as a kill would, with the rest of its points still out.

    `times` has the start and end of each evaluation, and `workers` may have a number for each.
    """
    counts = np.broadcast_to(workers, len(times)).tolist()
    settings = {"method": "gss", "batch": batch or max(counts), "journal": "j", **settings}
    with Optimizer(X0, **settings) as optimizer:
        optimizer._workers = iter(counts).__next__
        for began, end in times:
            optimizer.ask()
            x = optimizer.pending[0]
            optimizer.record(x, 1.0, began=START + at + began, seconds=end - began)


def share():
    return staffing(parallel_shifts(peek("j"))).share


def report():
    conewalk("report j --html page.html")
    return Path("page.html").read_text("utf-8")


def batches(*lengths):
    """The start alone for one second, and then one whole batch."""
    return [(0, 1), *((1, 1 + each) for each in lengths)]


def test_the_share_is_the_work_over_the_time_of_all_workers():
    call(batches(1, 1, 2, 9), 4)
    assert share() == pytest.approx(14 / 40)
    assert "The 4 workers were busy 35% of the time. Each batch waits" in report()


def test_a_pause_is_not_idle_and_each_call_has_its_own_workers():
    call(batches(1, 1, 2, 9), 4)
    call([(0, 5)] * 4, 4, at=1e5)
    assert share() == pytest.approx((14 + 20) / (40 + 20))
    call([(0, 10)] * 2, 2, at=2e5)
    assert share() == pytest.approx((34 + 20) / (60 + 20))
    assert busy_text(peek("j")) == (
        "The workers were busy 68% of the time. Their number varied between 2 and 4."
    )


def test_serial_calls_before_and_after_are_left_out():
    call([(0, 7)], 1)
    assert (busy_text(peek("j")), "workers" in Path("j").read_text()) == ("", False)
    call([(0, 1), (0, 3)], 2, at=100)
    call([(0, 50)], 1, at=200)
    assert share() == pytest.approx(4 / 6)
    assert "covers the 2 of 4 evaluations" in report()


def test_what_was_running_when_the_run_was_stopped_was_not_idle():
    call(batches(2, 9), 4)  # two of the batch never came back
    assert share() == pytest.approx((1 + 2 + 3 * 9) / 40)


def test_points_that_queue_are_not_running():
    call(batches(9), 2, batch=6)
    assert share() == pytest.approx((1 + 2 * 9) / 20)


def test_workers_that_join_and_leave_count_while_they_are_there():
    call([(0, 2), (2, 4), (3, 6), (3, 6), (3, 6)], [2, 4, 4, 4, 4])
    # Two until the others begin at 3.
    assert staffing(parallel_shifts(peek("j"))).workers.tolist() == [2, 2, 4, 4]
    assert share() == pytest.approx(13 / (2 * 3 + 4 * 3))
    Path("j").unlink()
    call([(0, 1), (1, 2), (1, 2), (1, 2), (2, 5)], [4, 4, 4, 1, 1])
    assert share() == pytest.approx(7 / (4 * 2 + 3))


@pytest.mark.parametrize(
    ("times", "settings"),
    [
        (batches(9, 9, 9, 9), {}),
        ([(0, 1)] + [(90, 91)] * 4, {}),  # the time went on something else
        (batches(1, 1, 1, 9), {"method": "dspfd-2"}),  # which cannot do otherwise
        ([(0, 1), (0, 1), (0, 9)], {"asynchronous": True, "max_evals": 3}),
    ],
)
def test_asynchronous_is_advised_only_where_it_would_help(times, settings):
    call(times, 4, **settings)
    assert re.fullmatch(r"The 4 workers were busy \d+% of the time\.", busy_text(peek("j")))


def test_a_missing_time_gives_no_figure():
    call([(0, 1), (1, np.nan), (1, 2)], 2)
    assert "orkers" not in report()


def test_the_summary_has_the_share_and_imports_do_not_change_it(monkeypatch):
    pool = ThreadPoolExecutor(2)
    monkeypatch.setattr("conewalk._workers.evaluators._pool", lambda call, *_: Borrowed(call, pool))
    write(p_toml=JOB, sim_py="def f(x): return (x[0] - 1) ** 2", old_csv="a,value\n2.5,2.25\n")
    with pool:
        done = conewalk("run p.toml --journal j")
        (sentence,) = re.findall(r"The 2 workers were busy \d+% of the time", done.stdout)
        assert re.search(r"busy \d+%\n", done.stderr)
        assert sentence in conewalk("run p.toml --journal j --from old.csv").stdout
    assert len(peek("j").imported) == 1
    assert sentence in report()


def test_vectorised_calls_and_ask_and_tell_have_no_workers(capsys):
    settings = {"batch": 4, "max_evals": 9, "progress": True}
    minimize(lambda rows: rows.sum(axis=1), X0, vectorized=True, journal="j", **settings)
    minimize(rosenbrock, X0, journal="k", **settings)
    with Optimizer(X0, journal="l", **settings) as optimizer:
        optimizer.tell(optimizer.ask(), np.ones(4))
    assert [busy_text(peek(name)) for name in "jkl"] == [""] * 3
    assert "busy" not in capsys.readouterr().err


def test_the_progress_line_counts_what_is_still_running(capsys, monkeypatch):
    clock = [START]
    monkeypatch.setattr("time.time", lambda: clock[0])
    with Optimizer(X0, method="gss", batch=4, progress=True) as optimizer:
        optimizer._workers = lambda: 4
        optimizer.record(optimizer.ask()[0], 1.0, began=START, seconds=1)
        clock[0] += 1
        optimizer.record(optimizer.ask()[0], 1.0, began=START + 1, seconds=2)
        clock[0] += 9
    assert capsys.readouterr().err.endswith("busy 75%\n")  # 1 + 2 + 3 * 9 of 40 seconds


def test_the_picture_has_the_area_of_the_work():
    call(batches(1, 1, 2, 9), 4)
    figure = report().partition("<figcaption>Workers")[2]
    outline, line = (
        np.array(re.findall(r"[\d.]+", re.search(f'"{kind}" d="(.*?)"', figure)[1]), float)
        for kind in ("busy", "limit")
    )
    x, y = outline.reshape(-1, 2).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert area / (np.ptp(x) * (y[0] - line[1])) == pytest.approx(14 / 40, rel=0.01)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_run_on_threads_shows_the_share_that_its_history_implies(capsys, asynchronous):
    with ThreadPoolExecutor(3) as pool:
        history = minimize(
            lambda x: time.sleep(0.01) or rosenbrock(x),
            X0,
            executor=pool,
            workers=5,
            max_evals=20,
            journal="j",
            progress=True,
            asynchronous=asynchronous,
        ).history
    span = np.max(history.began + history.seconds) - history.began.min()
    expected = 100 * history.seconds.sum() / (3 * span)
    shown = re.search(r"busy (\d+)%\n$", capsys.readouterr().err)
    assert int(shown[1]) == pytest.approx(expected, abs=1)
    kept = re.match(r"The 3 workers were busy (\d+)%", busy_text(peek("j")))
    assert int(kept[1]) == pytest.approx(expected, abs=7)  # a journal's times are to the ms
