"""What a new user reads must be true, and must point the right way."""

import json
import os
import re
import sys
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from files import conewalk, rows, write

from conewalk import optimize, pareto, read_journal, report
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.runs.silence import Silence
from conewalk._problem.spelling import suggestion
from conewalk._workers.workers import LocalWorkers

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """constraints = ["feasible <= 3"]
[variables]
n = { min = 1, max = 6, integer = true, start = 5 }
a = { min = 0, max = 1, start = 1 }
[objective]
function = "model.py:f"
minimize = "cost"
[solver]
max_evals = 2
"""
MODEL = "def f(n, a):\n    return {'cost': a - n, 'feasible': n}\n"


def front_of(points, load=lambda a: 0.0, limit=1.0):
    def fun(x):
        return (x[0], -x[0]), {"load": load(x[0])}

    points = np.c_[points]
    known = points, *zip(*map(fun, points), strict=True)
    limits = {"load": (None, limit)}
    return pareto(fun, points[0], bounds=[(-1, 2)], outputs=limits, evaluations=known, max_evals=1)


def page(result):
    return report(result, "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("lowest", "limit", "said"),
    [(35, 45, "3 (within 0.45)"), (1000, 1001, "4 (within 0.1)"), (-1, 0, "1 (within 0.0")],
)
def test_the_points_near_a_limit_are_those_within_the_margin_shown(lowest, limit, said):
    shares = [0, 0.1, 0.2, 0.5, 0.95, 0.96, 0.98, 0.999]
    result = front_of(shares, lambda a: lowest + a * (limit - lowest), limit)
    assert f"<td>{said}" in page(result)


def test_a_near_repeat_is_counted_and_not_listed():
    result = front_of([0.2, 0.65, 0.65 + 6e-15, 0.6501])
    listed = [float(row[-1]) for row in result.history._some_points()[1]]
    assert 0.65 + 6e-15 in result.x and len(result.x) == len(listed) + 1
    assert listed.count(0.65) == 1 and 0.6501 in listed
    assert "1 point is not listed" in page(result)


def test_an_empty_front_gives_one_piece_of_advice():
    message = front_of([0.2, 0.4], limit=-1).message
    assert "can be met, raise max_evals to go on. If not, relax them." in message
    assert message.lower().count("relax") == message.count("max_evals") == 1


@pytest.mark.parametrize("command", ["", "init", "check", "run", "ask", "tell", "report"])
def test_help_keeps_the_names_of_tables_and_shows_no_python(command):
    text = conewalk(f"{command} --help").stdout
    assert not re.search(r"<(bool|list|str|int)|[{}]|\w\.\.\.", text)
    assert ("[solver]" in text) == (command in ("check", "run", "ask", "tell"))


def test_a_file_is_not_written_under_the_suffix_of_another_format():
    with pytest.raises(ValueError, match=r"name it x\.html.*to_frame\(\)"):
        report(front_of([0.2]), "x.CSV")
    write(p_toml=PROBLEM, model_py=MODEL)
    conewalk("run p.toml --max-evals 1", 1)
    for flag in ("--html x.csv", "--csv x.xlsx"):
        assert "end its name in" in conewalk(f"report p.journal.jsonl {flag}", 2).output
    assert not list(Path().glob("x.*"))


def test_flags_override_the_file_and_the_table_is_read_back():
    write(p_toml=PROBLEM, model_py=MODEL)
    solver = read_job(Path("p.toml"), workers=4).solver
    assert solver.workers == solver.settings["batch"] == 4
    found = json.loads(conewalk("run p.toml --max-evals 8 --workers 1 --json").stdout)
    assert found["nfev"] == 8 and type(found["x"]["n"]) is int and type(found["x"]["a"]) is float
    conewalk("report p.journal.jsonl")
    table = rows(Path("p.journal.csv").read_text())
    assert [row["feasible_"] for row in table] == [str(int(row["n"]) <= 3) for row in table]
    conewalk("run p.toml --from p.journal.csv --journal again.jsonl --max-evals 1")
    taken = read_journal("again.jsonl").outputs["feasible"][:8]
    assert taken.tolist() == [int(row["n"]) for row in table]


def test_a_hung_evaluation_is_reported_while_it_hangs(monkeypatch):
    said, is_said = [], threading.Event()

    def say(text):
        said.append(text)
        is_said.set()

    monkeypatch.setattr("conewalk._cli.app.say", say)
    monkeypatch.setattr("conewalk._cli.runs.silence._LOOK", 0.01)
    monkeypatch.setattr("conewalk._workers.overdue.LEAST_WAIT", 0.05)
    monkeypatch.setattr(sys, "hang", lambda: is_said.wait(10), raising=False)
    hanging = "import sys\n" + MODEL.replace("return", "(n, a) == (5, 1) or sys.hang()\n    return")
    write(p_toml=PROBLEM.replace("<= 3", "<= 6"), model_py=hanging)
    conewalk("run p.toml")
    assert len(said) == 1 and "set timeout in [objective]" in said[0]


def test_hints_point_to_what_was_meant():
    keys = ("min", "max", "start", "integer", "step")
    assert suggestion("type", keys).startswith("Valid: min")
    assert "'integer'?" in suggestion("int", keys) and "'step'?" in suggestion("setp", keys)
    with pytest.raises(ValueError, match=r"give a list, such as minimize = \["):
        optimize(lambda a: {"cost": a}, {"a": (0, 1)}, minimize="cost, -a")


def test_only_the_resource_tracker_is_kept_from_talking_of_leaks(monkeypatch):
    monkeypatch.setenv("PYTHONWARNINGS", "default")
    monkeypatch.setattr("loky.ProcessPoolExecutor", lambda *_, **__: os.environ["PYTHONWARNINGS"])
    assert LocalWorkers(Mock(), 1)._pool(0) == "default,ignore:resource_tracker:UserWarning"
    assert os.environ["PYTHONWARNINGS"] == "default"


def test_workers_that_are_starting_have_not_hung(monkeypatch):
    clock, said = Mock(monotonic=Mock(return_value=0)), []
    monkeypatch.setattr("conewalk._cli.runs.silence.time", clock)
    silence = Silence([0.1], said.append, has_workers=True)
    with silence.awaiting(lambda _: None) as heard:
        clock.monotonic.return_value = 100
        silence._look()
        assert not said
        heard(Mock(has_failed=False, seconds=0.1))
        clock.monotonic.return_value = 130
        silence._look()
    assert "has finished for 0:00:30" in said[0]


def test_a_run_that_used_its_budget_did_not_stop_early():
    page = report(optimize(lambda a: a, {"a": (0, 1)}, max_evals=2), "p.html").read_text("utf-8")
    assert "Budget used" in page and "Stopped early" not in page
