"""The `conewalk` command, given from outside the problem's folder."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import psutil
import pytest
from distributed import LocalCluster
from files import CONEWALK, as_process, conewalk
from support import thorough

from conewalk import read_journal
from conewalk._interface.text.cells import inert

PROBLEM = """constraints = ["a + b <= 1"]
[variables]
a = {{ min = 0, start = 0 }}
b = {{ min = 0, start = 0 }}
[objective]
sense = "maximize"
{objective}
[solver]
{solver}
"""
MODEL = """
import os, sys, time
def gain(x):
    print("chatter")
    if os.path.exists("broken") or (os.path.exists("spiteful") and x[0] > 0.9):
        raise RuntimeError("=1+1;@x <script>alert(1)</script>\\x1b[2J")
    if os.path.exists("slow") and x[0] + x[1] > 0:
        open(f"{os.getpid()}.pid", "w").close()
        time.sleep(600)
    return 3 - (x[0] - 0.8) ** 2 - (x[1] - 0.6) ** 2
if __name__ == "__main__":
    print(gain([float(word) for word in open(sys.argv[1]).read().split()]))
"""
COMMAND, FUNCTION = (
    f"command = ['{sys.executable}', '-S', 'model.py']",
    'function = "model.py:gain"',
)


@pytest.fixture
def folder(here):
    (here / "job").mkdir()
    (here / "job" / "model.py").write_text(MODEL)
    return here / "job"


def write(folder, objective=FUNCTION, solver=""):
    (folder / "p.toml").write_text(PROBLEM.format(objective=objective, solver=solver))


def run_json(flags="", through=conewalk):
    return json.loads(through(f"run job/p.toml --json {flags}").stdout)


def test_the_example_from_init_runs(here):
    new = here / "new"
    conewalk("init new")
    assert "exists already" in conewalk("init new", 2).stderr
    assert "Degrees of freedom: 4 (5 variables, less 1" in conewalk("check new/mix.toml").stdout
    assert sorted(path.name for path in new.iterdir()) == ["mix.toml", "simulate.py"]
    (new / "mix.toml").write_text((new / "mix.toml").read_text().replace("= 150", "= 8"))
    done = as_process("run new/mix.toml")
    assert "Active constraints (those with no slack at this point)\n" in done.stdout
    assert done.stdout.endswith(f"conewalk report new{os.sep}mix.journal.jsonl\n")
    assert "8 evaluations" in done.stdout
    assert "evaluations 8/8" in done.stderr


def test_json_resuming_and_a_fresh_start(folder):
    write(folder, solver="max_evals = 6")
    assert run_json(through=as_process)["status"] == "MAX_EVALS"
    write(folder, solver="target = 2.9199999")
    answer = run_json()
    assert list(answer) == ["x", "fun", "nfev", "success", "status", "message"]
    assert answer["x"] == pytest.approx({"a": 0.6, "b": 0.4}, abs=1e-3)
    assert (answer["fun"], answer["success"]) == (pytest.approx(2.92), True)
    assert len(read_journal(folder / "p.journal.jsonl")) == answer["nfev"]

    old = (folder / "p.journal.jsonl").read_bytes()
    write(folder, COMMAND, "max_evals = 3")
    assert "--fresh" in conewalk("run job/p.toml", 3).stderr
    assert run_json("--fresh")["nfev"] == 3
    assert (folder / "p.journal.1.jsonl").read_bytes() == old


def test_it_gives_up_when_the_first_few_fail_and_starts_over_once_mended(folder):
    write(folder, COMMAND, "max_evals = 9")
    (folder / "broken").touch()
    done = conewalk("run job/p.toml", 1)
    assert "All 5 evaluations failed" in done.stderr
    assert "RuntimeError: =1+1" in done.stderr
    assert "\x1b" not in done.stderr
    (folder / "broken").unlink()
    assert "9 evaluations (0 failed)" in conewalk("run job/p.toml").stdout


@pytest.mark.parametrize(
    ("objective", "old", "new", "message"),
    [
        ('command = ["no-such-program"]', "", "", "no program 'no-such-program'"),
        ('function = "model.py:gian"', "", "", "no function 'gian'"),
        (
            FUNCTION,
            "b <= 1",
            "b <= -1",
            "so no point meets them all. Loosen or remove one of them:\n  a + b <= -1\n  a >= 0",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, objective, old, new, message):
    write(folder, objective)
    (folder / "p.toml").write_text((folder / "p.toml").read_text().replace(old, new))
    done = conewalk("run job/p.toml --json", 2)
    assert done.stdout == ""
    assert message in done.stderr
    assert not list(folder.glob("*.jsonl"))


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), thorough(signal.SIGHUP, 2)]
)
def test_signals_stop_cleanly_with_the_best_so_far(folder, number, workers):
    write(folder, COMMAND, f"workers = {workers}")
    (folder / "slow").touch()
    journal = folder / "p.journal.jsonl"
    run = subprocess.Popen(
        [*CONEWALK, "run", "p.toml", "--json"],
        cwd=folder,
        stdout=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    while not (list(folder.glob("*.pid")) and len(read_journal(journal))) and run.poll() is None:
        time.sleep(0.02)
    (os.kill if number == signal.SIGTERM else os.killpg)(run.pid, number)
    answer = json.loads(run.communicate()[0])
    assert (run.returncode, answer["status"], answer["fun"]) == (128 + number, "INTERRUPTED", 2)
    assert not any(psutil.pid_exists(int(path.stem)) for path in folder.glob("*.pid"))


def test_fresh_leaves_other_files_alone(folder):
    write(folder)
    conewalk("run job/p.toml --journal job/model.py --fresh", 3)
    assert (folder / "model.py").read_text() == MODEL


def test_the_summary_says_why_some_evaluations_failed(folder):
    write(folder, solver="max_evals = 8")
    (folder / "spiteful").touch()
    assert "× RuntimeError" in conewalk("run job/p.toml").stdout


def test_a_scheduler_sends_evaluations_to_a_cluster(folder):
    write(folder, COMMAND, "workers = 2\nmax_evals = 8")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **settings) as cluster:
        assert run_json(f"--scheduler {cluster.scheduler_address}")["nfev"] == 8
        assert cluster.scheduler.n_tasks == 8


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_report_keeps_outside_text_as_text(folder):
    write(folder, solver="max_evals = 25")
    (folder / "spiteful").touch()
    answer = run_json(through=as_process)
    conewalk("report job/p.journal.jsonl")

    page = Page((folder / "p.journal.html").read_text("utf-8"))
    assert "svg" in page.tags
    assert not page.tags & {"link", "img"}
    assert (folder / "p.journal.html").read_text("utf-8").count("<script") == 1  # it sorts
    assert not page.attributes & {"src", "href"}
    for text in ("<script>alert(1)</script>", "a + b <= 1", f"Highest value: {answer['fun']:.10g}"):
        assert text in page.text

    with (folder / "p.journal.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 25
    assert max(float(row["value"]) for row in rows if row["value"]) == answer["fun"]
    assert ";'@x" in next(row["failure"] for row in rows if not row["value"])


@pytest.mark.parametrize("text", ["=cmd()", " +1", "\t@x", "-2+3"])
def test_no_cell_becomes_a_formula(text):
    assert inert(text) == "'" + text.strip()
