"""Repeats, ids, the order of asking and telling, and hints, with methods that follow a script."""

import itertools
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, rows, write

from conewalk import JournalError, Optimizer, Status, minimize, read_journal
from conewalk._cli.simulator.workspace import place_for
from conewalk._journal.lines import as_line
from conewalk._methods import METHODS, Method
from conewalk._protocol import Hint, Offer

JOURNAL = Path("p.journal.jsonl")
BOX = {"bounds": [(0.1, 4), (0.1, 8)], "journal": JOURNAL}
pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("error:.*retraced")]


@dataclass(frozen=True)
class NoOptions:
    """The scripts have none."""


def repeating(run, options):
    """The same two points, five times over."""
    for _ in range(5):
        yield Offer([run.start + np.array([[0, 0], [0.125, 0]])], anew=True)
    return Status.CONVERGED


def insisting(run, options):
    """The start, twelve times."""
    for _ in range(12):
        yield Offer([run.start[None]], anew=True)
    return Status.CONVERGED


def learning(run, options):
    """Its steps depend on the hint, the batch and the values. After every two it counts them."""
    given.append(run.hint)
    done, tilt = int(run.hint.radius) if run.hint else 0, 0.0
    for count in itertools.count(done + 2, 2):
        steps = np.outer([count - 1, count], [1, run.batch + tilt]) / 1000
        tilt = min((yield Offer([run.start + steps])).best.f / 100, 1.0)
        run.report.hint = Hint(np.array([1 / 3, 7.0]), float(count), np.array([0.1, np.nan]))


given = []


@pytest.fixture(autouse=True)
def scripts(monkeypatch):
    given.clear()
    monkeypatch.setattr("conewalk._workers.holding._OTHERWISE", 0.0)
    for steps in (repeating, insisting, learning):
        monkeypatch.setitem(METHODS, steps.__name__, Method(steps, NoOptions))


def run(method, values, **settings):
    """The function gives these values in turn, and is interrupted when they are used up."""
    left = iter(values)

    def fun(x):
        if (value := next(left, None)) is None:
            raise KeyboardInterrupt
        return value

    result = minimize(fun, [1, 2], method=method, **BOX | settings)
    assert not list(left)
    return result


def lines(kind):
    records = map(json.loads, JOURNAL.read_text().splitlines())
    return [record for record in records if next(iter(record)) == kind]


def stored():
    return read_journal(JOURNAL).fun.tolist()


class TestRepeats:
    @pytest.mark.parametrize("batch", [1, 2])
    def test_they_are_retraced_in_order_wherever_the_run_is_cut(self, batch):
        for value in range(10):
            result = run("repeating", [value], batch=batch)
            assert result.history.fun.tolist() == stored() == list(range(value + 1))
        assert (result.status, lines("restart")) == (Status.CONVERGED, [])
        assert len(np.unique(result.history.x, axis=0)) == 2
        assert [each["id"] for each in lines("number")] == list(range(1, 11))

    def test_another_method_is_given_them_all(self):
        run("repeating", range(6))
        assert run("gss", [9], max_evals=7).history.fun.tolist() == [0, 1, 2, 3, 4, 5, 9]

    def test_an_outage_withdraws_each_of_its_failures_and_no_earlier_one(self):
        values = itertools.chain([1, 2, np.nan, 4, 5], itertools.repeat(np.nan))
        stopped = minimize(lambda x: next(values), [1, 2], method="repeating", **BOX)
        assert stopped.status == Status.OUTAGE
        assert lines("withdrawn")[0]["withdrawn"] == list(range(6, stopped.nfev + 1))
        mended = run("repeating", range(6, 11))
        assert np.array_equal(mended.history.fun, [1, 2, np.nan, *range(4, 11)], equal_nan=True)
        assert not lines("restart")

    def test_a_point_is_retried_once_and_only_if_no_repeat_has_made_it_good(self):
        first = run("repeating", [np.nan, np.nan, 3, np.nan])
        with Optimizer([1, 2], method="repeating", retry_failed=True, **BOX) as again:
            assert np.array_equal(again.ask(), first.history.x[1:2])
            again.tell(again.ask(), [5])
            assert np.array_equal(again.result.history.fun, [np.nan, 3, 5], equal_nan=True)
        assert lines("withdrawn")[0]["withdrawn"] == [2, 4]

    def test_telling_twice_does_not_pass_for_a_repeat(self):
        with Optimizer([1, 2], method="insisting", **BOX) as monday:
            monday.tell(point := monday.ask(), [1])
            with pytest.raises(ValueError, match="told already"):
                monday.tell(point, [1])
            assert np.array_equal(monday.ask(), point)
        with Optimizer([1, 2], method="insisting", **BOX) as friday:
            friday.tell(point, [2])
        assert stored() == [1, 2]

    def test_the_report_and_the_result_mean_the_same_repeat(self):
        loads = [(3, {"load": 0.5}), (2, {"load": 0.25}), (1, {"load": 9}), (4, {"load": 0.75})]
        settings = {"outputs": {"load": (None, 1)}, "max_evals": 13}
        result = run("insisting", [(np.nan, {"load": 0}), *loads, *loads[:1] * 7], **settings)
        assert (result.success, result.fun, result.outputs["load"]) == (True, 2, 0.25)
        assert read_journal(JOURNAL).feasible.tolist() == result.history.feasible.tolist()
        conewalk(f"report {JOURNAL}")
        page = Path("p.journal.html").read_text("utf-8")
        assert "The answer is evaluation 3." in page and "0.75 to spare" in page


class TestTheOrderOfAskingAndTelling:
    def test_the_journal_shows_what_was_out_at_each_result(self):
        """The values are the points' places in the order of asking."""
        with Optimizer([1, 2], method="gss", batch=3, **BOX) as optimizer:
            events, places = [], itertools.count(1)
            for _ in range(5):
                asked = [(next(places), x) for x in optimizer.ask()]
                events.append([place for place, _ in asked])
                for place, x in asked[::-1]:
                    optimizer.ask()  # which only repeats what is out
                    optimizer.tell([x], [place])
                    events.append(place)
        read, out = [], set()
        for line in lines("number"):
            handed = line.get("handed", [] if line["id"] in out else [[line["id"]]])
            out.update(*handed)
            read += [*handed, line["id"]]
            assert line["id"] == line["fun"]
        assert read == events and [1] in events and any(np.size(each) == 3 for each in events)

    def test_points_that_were_running_keep_their_ids(self):
        with Optimizer([1, 2], method="repeating", batch=2, **BOX) as first:
            first.tell(first.ask()[1:], [2])
        run("repeating", [1, 3, 4], batch=2)
        assert [each["id"] for each in lines("number")] == stored() == [2, 1, 3, 4]

    def test_a_serial_run_has_one_line_and_one_sync_for_each_evaluation(self, monkeypatch):
        run("repeating", [0])
        before, syncs = JOURNAL.read_bytes().count(b"\n"), []
        monkeypatch.setattr(os, "fsync", syncs.append)
        run("repeating", range(9))
        assert JOURNAL.read_bytes().count(b"\n") - before == len(syncs) == 9 + 1  # and the end
        assert b"handed" not in JOURNAL.read_bytes()


class TestLaterFeatures:
    @pytest.mark.parametrize("is_first", [True, False])
    def test_a_line_that_needs_one_is_refused_by_its_name(self, is_first):
        run("repeating", [1])
        (first,), needs = lines("format"), {"needs": ["time travel", "choices"]}
        del first["crc"]
        later = as_line({"problem": first["problem"]} | needs)
        text = as_line(first | needs) if is_first else JOURNAL.read_bytes() + later
        JOURNAL.write_bytes(text)
        for use in (read_journal, lambda _: run("repeating", [])):
            with pytest.raises(JournalError, match=r"uses time travel, which.*Upgrade"):
                use(JOURNAL)
        assert JOURNAL.read_bytes() == text

    def test_any_other_new_line_is_passed_over(self):
        run("repeating", [1])
        JOURNAL.write_bytes(JOURNAL.read_bytes() + as_line({"remark": "from a later release"}))
        assert run("repeating", [2]).history.fun.tolist() == [1, 2]


PROBLEM = """constraints = ["p <= 9", "q <= 9"]
[variables]
a = { min = 0.1, max = 4, start = 1 }
b = { min = 0.1, max = 8, start = 2 }
[objective]
[outputs]
p = {}
q = {}
[solver]
method = "METHOD"
"""
A, B = PROBLEM.splitlines(keepends=True)[2:4]


def ask(count=2):
    return rows(conewalk(f"ask p.toml --count {count}").stdout)


def tell(*told, flags="", code=0):
    """Each row has an id, the settings and a value."""
    write(t_csv="id,a,b,value,p,q\n" + "".join(f"{row},1,1\n" for row in told))
    return conewalk(f"tell p.toml t.csv {flags}", code).output


class TestByHand:
    @pytest.fixture(autouse=True)
    def one_round(self, scripts, here):
        write(p_toml=PROBLEM.replace("METHOD", "repeating"))
        self.first = ask()
        tell("1,,,10", "2,,,20")

    def test_a_repeat_has_its_own_row_and_its_own_correction(self):
        done = conewalk("ask p.toml --count 2")
        again = [row | {"id": str(int(row["id"]) + 2)} for row in self.first]
        assert rows(done.stdout) == again and "run anew: id 3, 4" in done.stderr
        assert "Took 0 new results. Points awaiting a result: 2" in tell("1,,,10", "2,,,20")
        assert "Took 2 new results" in tell("1,,,10", "4,,,20", "3,,,30")
        tell("1,,,11", flags="--amend")
        assert stored() == [11, 20, 20, 30]
        assert [row["id"] for row in ask()] == ["5", "6"] and not lines("restart")

    def test_a_larger_count_that_takes_the_same_steps_is_remembered(self):
        JOURNAL.unlink()
        write(p_toml=PROBLEM.replace("METHOD", "gss"))
        (start,) = ask(1)
        tell(f"{start['id']},,,10")
        *_, last = asked = ask(3)
        tell(f"{last['id']},,,20")
        assert len(asked) > 1 and (ask(3), lines("restart")) == (asked[:-1], [])

    def test_a_row_with_no_id_replaces_none_of_them(self):
        ask()
        assert "has the id 3" in tell(",1,2,30", flags="--amend", code=2)
        tell("3,,,30")
        assert "Took 0 new" in tell(",1,2,10")
        assert "several ids" in tell(",1,2,31", flags="--amend", code=2)
        assert stored() == [10, 20, 30]


SIMULATED = f"""[variables]
{A}{B}[objective]
command = ["sh", "sim.sh", "{{a}}", "{{b}}"]
keep = "all"
[solver]
method = "insisting"
progress = false
max_evals = 1
"""


class TestProblemFiles:
    @pytest.fixture(autouse=True)
    def problem(self, here):
        write(p_toml=SIMULATED, sim_sh="echo 5 | tee result")

    def test_imported_repeats_are_all_taken_and_only_once(self):
        table = "a,b,value\n3,3,7\n3,3,8\n3,3,7\n1,2,5\n1,2,6\n"
        write(t_csv=table, u_csv=table + "3,3,7\n")
        answer()
        answer("--from t.csv")
        assert stored() == [5, 7, 8, 7, 6]
        answer("--from t.csv --from u.csv")
        assert stored() == [5, 7, 8, 7, 6, 7]
        shutil.move(JOURNAL, "other.jsonl")
        answer("--from other.jsonl --from other.jsonl")
        assert stored()[:-1] == [5, 7, 8, 7, 6, 7]

    def test_an_imported_success_replaces_the_failures_at_its_point(self):
        write(t_csv="a,b,value\n3,3,failed\n3,3,failed\n2,2,failed\n", u_csv="a,b,value\n3,3,7\n")
        answer("--from t.csv")
        answer("--from u.csv --from t.csv")
        assert len(stored()) == 5 and [each["withdrawn"] for each in lines("withdrawn")] == [[1, 2]]

    def test_an_unfinished_repeat_does_not_take_the_folder_of_an_earlier_one(self):

        answer()
        place_for(Path("p.runs"), np.array([1.0, 2.0])).mkdir()  # as a kill leaves it
        edit("p.toml", "max_evals = 1", "max_evals = 2")
        answer()
        kept = {each.name: os.listdir(each) for each in Path("p.runs").iterdir()}
        assert kept.keys() == {"1", "2"} and all("result" in names for names in kept.values())


def is_learnt(hint, count, units=(1 / 3, 7.0)):
    is_noise = np.array_equal(hint.noise, [0.1, np.nan], equal_nan=True)
    return (tuple(hint.units), hint.radius, is_noise) == (units, count, True)


class TestHints:
    def test_the_latest_outlives_a_kill_and_comes_back_when_the_steps_differ(self):
        with Optimizer([1, 2], method="learning", **BOX) as killed:
            for value in range(4):
                killed.tell(killed.ask(), [value])
            left = JOURNAL.read_bytes()
        JOURNAL.write_bytes(left)
        run("learning", [], batch=2)
        assert is_learnt(given[-1], 4) and len(lines("hint")) == 2

    def test_a_start_is_retraced_with_the_hint_that_it_had(self):
        run("learning", range(4))
        shutil.copy(JOURNAL, "unbroken")
        unbroken = run("learning", range(4, 11), batch=2, journal="unbroken")
        for value in range(4, 11):
            broken = run("learning", [value], batch=2)
        assert np.array_equal(broken.history.x, unbroken.history.x)
        assert is_learnt(given[-1], 4) and len(lines("restart")) == 1
        assert [each["hint"]["radius"] for each in lines("hint")] == [2, 4, 6, 8, 10]

    @pytest.mark.parametrize(
        "change",
        [
            {"seed": 1},
            {"retry_failed": True},
            {"bounds": [(0.1, 4), (0.1, 9)]},
            {"log_scale": [True, False]},
            {"granularity": [0, 1e-6]},
        ],
    )
    def test_another_search_or_problem_gets_none(self, change, monkeypatch):
        monkeypatch.setitem(METHODS, "learning", METHODS["learning"]._replace(takes_grids=True))
        run("learning", [0, 1, 2, 3])
        run("learning", [4, np.nan, 6, 7], batch=2)
        run("learning", [8, 9], batch=3, **change)
        assert given[-1] is None and "hint" not in lines("restart")[-1]

    def test_what_was_learnt_in_an_outage_is_forgotten(self):
        values = itertools.chain(range(4), itertools.repeat(np.nan))
        stopped = minimize(lambda x: next(values), [1, 2], method="learning", **BOX)
        assert stopped.status == Status.OUTAGE and lines("hint")[-1]["hint"]["radius"] > 4
        run("learning", [], batch=2)
        assert is_learnt(given[-1], 4)

    @pytest.mark.parametrize(
        ("change", "units"),
        [
            (lambda: edit("p.toml", A + B, B + A), (7.0, 1 / 3)),
            (lambda: edit("p.toml", "p = {}\nq = {}", "q = {}\np = {}"), None),
            (lambda: tell("1,,,11", flags="--amend"), None),
        ],
    )
    def test_by_hand_it_follows_its_variables_or_is_dropped(self, change, units):
        write(p_toml=PROBLEM.replace("METHOD", "learning"))
        for told in (("1,,,10", "2,,,20"), ("3,,,30", "4,,,40")):
            ask()
            tell(*told)
        before = JOURNAL.read_bytes()
        change()
        ask(3)
        assert b'{"hint"' in before
        assert is_learnt(given[-1], 4, units) if units else given[-1] is None
