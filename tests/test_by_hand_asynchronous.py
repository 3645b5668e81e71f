"""`conewalk ask` and `conewalk tell` with `asynchronous = true`."""

import json
from pathlib import Path

import numpy as np
import pytest
from files import conewalk, edit, rows, write

from conewalk import Optimizer, read_journal

PROBLEM = """[variables]
a = { min = 0, max = 1, start = 0.5 }
b = { min = 0, max = 1, start = 0.5 }
[objective]
sense = "minimize"
[solver]
asynchronous = true
batch = 2
max_evals = 30
method = "gss"
"""
JOURNAL = Path("p.journal.jsonl")


@pytest.fixture(autouse=True)
def problem(here):
    write(p_toml=PROBLEM)


def ask(flags=""):
    return rows(conewalk(f"ask p.toml {flags}").stdout)


def point(row):
    return float(row["a"]), float(row["b"])


def value(a, b):
    return (a - 0.3) ** 2 + (b - 0.6) ** 2


def tell(*told):
    lines = (f"{r['id']},{r['a']},{r['b']},{r['value'] or value(*point(r))}\n" for r in told)
    write(t_csv="id,a,b,value\n" + "".join(lines))
    return json.loads(conewalk("tell p.toml t.csv --json").stdout)


def restarts():
    return sum("restart" in json.loads(line) for line in JOURNAL.read_text().splitlines())


def test_the_commands_take_the_steps_of_one_unbroken_optimizer():
    rng, out, settings = np.random.default_rng(0), [], {"batch": 2, "max_evals": 30}
    edit("p.toml", "gss", "auto")
    unbroken = Optimizer([0.5, 0.5], bounds=[(0, 1)] * 2, asynchronous=True, **settings)
    for count in (4, 2):
        out += (new := ask(f"--count {count}"))
        assert [list(point(row)) for row in new] == unbroken.ask(count).tolist()
        told = [out.pop(rng.integers(len(out))) for _ in range(2)]
        tell(*told)
        unbroken.tell([point(row) for row in told], [value(*point(row)) for row in told])
    assert len(out) == 2 and ask("--pending") == out and not restarts()


def test_without_a_count_the_batch_is_filled_up_with_at_least_one_point():
    assert not ask("--pending") and not JOURNAL.exists()
    assert [len(ask()), len(ask())] == [2, 1]
    assert "Earlier points awaiting a result: 3. `ask --pending`" in conewalk("ask p.toml").stderr
    conewalk("ask p.toml --pending --fresh", 2)


def test_the_budget_counts_what_is_out():
    edit("p.toml", "= 30", "= 3")
    first, done = ask(), conewalk("ask p.toml --count 2")
    assert "Only 1 of 2 points can be given: max_evals leaves no more" in done.stderr
    assert tell(*rows(done.stdout), first[1])["status"] == "RUNNING"
    done = conewalk("ask p.toml")
    assert not rows(done.stdout) and "never come, write failed" in done.stderr
    assert tell(first[0] | {"value": "failed"})["status"] == "MAX_EVALS"


def test_points_are_owed_again_if_all_have_failed():
    edit("p.toml", "= 30", "= 2")
    tell(*(row | {"value": "failed"} for row in ask()))
    assert "run these again: id 1, 2." in conewalk("ask p.toml").stderr
    assert tell(*ask("--pending"))["status"] == "MAX_EVALS"


def test_results_that_come_after_the_target_was_reached_are_kept():
    write(p_toml=PROBLEM + "target = -1\n")
    first, second = ask()
    tell(first | {"value": -1})
    assert "No new points: the search has ended" in conewalk("ask p.toml").stderr
    end = tell(second | {"value": -2})
    assert (end["status"], end["fun"], end["nfev"]) == ("TARGET_REACHED", -2, 2)


@pytest.mark.parametrize("change", ["bound", "order", "own", "used", "off and on"])
def test_a_change_while_points_are_out_loses_nothing(change):
    first, second, *out = asked = ask("--count 4")
    tell(first)
    if change == "bound":
        edit("p.toml", "a = { min = 0,", "a = { min = 0.5,")
    elif change == "order":
        a, b = PROBLEM.splitlines()[1:3]
        edit("p.toml", f"{a}\n{b}", f"{b}\n{a}")
    elif change == "own":
        tell({"id": "", "a": 0.25, "b": 0.75, "value": ""})
    elif change == "used":
        second = second | {"a": 0.123}
    else:
        edit("p.toml", "true", "false")
        assert "`asynchronous = true`" in conewalk("ask p.toml --count 8").stderr
    tell(second)
    edit("p.toml", "asynchronous = " + ("false" if change == "off and on" else "true"), "")
    write(p_toml=Path("p.toml").read_text() + "asynchronous = true\n")
    asked += (new := ask("--count 2"))
    assert len(set(map(point, asked))) == len({row["id"] for row in asked}) == 6
    assert tell(*new, *out)["nfev"] == 6 and not ask("--pending")
    assert len(read_journal(JOURNAL)) == 6 + (change == "own")
