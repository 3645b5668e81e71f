"""`conewalk run` after an outage, or an edit of the problem file or of what it names."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk

from conewalk import read_journal
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.runs.solve import Orders, SourceError, solve
from conewalk._journal.lines import JournalError

PROBLEM = """constraints = ["a + b <= 1", "a >= 2 b - 1"]
[variables]
a = { min = 0, max = 1, start = 0.1 }
b = { min = 0, max = 2, start = 0.2 }
[objective]
command = ["sh", "sim.sh", "{a}", "{b}", "--log=run.log", "mesh.dat"]
[solver]
max_evals = 14
progress = false
"""
SIMULATOR = """
echo "$1 $2" >> run.log
if [ -e down ] && [ "$(wc -l < run.log)" -gt 12 ]; then echo "FATAL: no licence"; exit 1; fi
awk "BEGIN { printf \\"%.17g\\n\\", (($1) - 0.8)^2 + 3 * (($2) - 0.6)^2 }"
"""
A, B = PROBLEM.splitlines(keepends=True)[2:4]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "sim.sh").write_text(SIMULATOR)
    (tmp_path / "mesh.dat").write_text("1 2 3\n")
    (tmp_path / "run.log").touch()
    return tmp_path


def edit(path, *pairs):
    text = path.read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


def run(folder, said=None, **flags):
    orders = Orders(False, False, False, (), None)._replace(**flags)
    return solve(read_job(folder / "p.toml"), orders, ([] if said is None else said).append)


def calls(folder):
    return (folder / "run.log").read_text().count("\n")


@pytest.mark.parametrize(
    ("pairs", "order"),
    [
        ((A + B, B + A), [1, 0]),
        (('"a + b <= 1", "a >= 2 b - 1"', '"4b - 2a <= 2", "1 >= b + a"'), [0, 1]),
        (("a + b", "w + b", '"a >=', '"w >=', "\na =", "\nw =", "{a}", "{w}"), [0, 1]),
        (
            (
                A + B,
                B + A,
                "a + b",
                "A + B",
                "a >= 2 b",
                "A >= 2 B",
                "\na =",
                "\nA =",
                "\nb =",
                "\nB =",
                "{a}",
                "{A}",
                "{b}",
                "{B}",
            ),
            [1, 0],
        ),
        (('"sh", "sim.sh"', f'"{shutil.which("sh")}", "./sim.sh"'), [0, 1]),
        (("[solver]", "timeout = 50\n[solver]\nbatch = 3"), [0, 1]),
    ],
)
def test_edits_that_change_nothing_cost_nothing(folder, pairs, order):
    first = run(folder)
    edit(folder / "p.toml", *pairs)
    second = run(folder)
    assert (second.x.tolist(), second.fun, calls(folder)) == (
        first.x[order].tolist(),
        first.fun,
        14,
    )
    edit(folder / "p.toml", "= 14", "= 20")
    assert (run(folder).nfev, calls(folder)) == (20, 20)


def test_a_folder_can_move(folder, tmp_path_factory):
    run(folder)
    moved = Path(shutil.copytree(folder, tmp_path_factory.mktemp("node") / "job"))
    assert (run(moved).nfev, calls(moved)) == (14, 14)


def test_a_new_constraint_leaves_old_points_in_the_file_and_out_of_the_answer(folder):
    run(folder)
    edit(folder / "p.toml", "constraints = [", 'constraints = ["a <= 0.2", ', "= 14", "= 40")
    result = run(folder, said := [])
    assert result.x == pytest.approx([0.2, 0.6], abs=1e-3)
    assert len(read_journal(folder / "p.journal.jsonl")) == calls(folder)
    assert "stored points are infeasible now" in said[0]


def test_the_other_sense_keeps_the_values(folder):
    first = run(folder)
    edit(folder / "p.toml", "[solver]", 'sense = "maximize"\n[solver]')
    assert -run(folder).fun == first.history.fun.max()


@pytest.mark.parametrize(
    ("name", "pairs", "reason"),
    [
        ("sim.sh", ("0.8", "0.7"), "sim.sh has been edited"),
        ("mesh.dat", ("3", "4"), "mesh.dat has been edited"),
        ("p.toml", ('"{a}", "{b}"', '"{b}", "{a}"'), "the command was"),
        ("p.toml", ("[solver]", "pattern = '(.+)'\n[solver]"), "the pattern was"),
    ],
)
def test_values_that_may_be_stale_stop_the_run_and_both_ways_work(folder, name, pairs, reason):
    run(folder)
    before = (journal := folder / "p.journal.jsonl").read_bytes()
    edit(folder / name, *pairs)
    with pytest.raises(JournalError, match=f"{reason}.*--keep-values.*--fresh"):
        run(folder)
    assert (journal.read_bytes(), calls(folder)) == (before, 14)
    assert (run(folder, keep_values=True).nfev, run(folder).nfev, calls(folder)) == (14, 14, 14)
    assert (run(folder, fresh=True).nfev, calls(folder)) == (14, 28)


@pytest.mark.parametrize(
    "words",
    ['"-c", "sh sim.sh {a} {b} <mesh.dat >out; cat out"', '"sim.sh", "{a}", "{b}", "@mesh.dat"'],
)
def test_a_file_that_is_named_within_an_argument_is_watched(folder, words):
    edit(folder / "p.toml", '"sim.sh", "{a}", "{b}", "--log=run.log", "mesh.dat"', words, "14", "3")
    assert (run(folder).nfail, run(folder).nfev) == (0, 3)
    edit(folder / "mesh.dat", "3", "4")
    with pytest.raises(JournalError, match=r"mesh\.dat has been edited"):
        run(folder)


def test_a_file_is_watched_through_a_link_and_while_it_is_away(folder):
    edit(folder / "p.toml", "14", "3")
    (link := folder / "mesh.dat").symlink_to(link.rename(folder / "coarse"))
    run(folder)
    link.unlink()
    run(folder)
    (folder / "fine").write_text("4 5 6")
    link.symlink_to("fine")
    with pytest.raises(JournalError, match=r"mesh\.dat has been edited"):
        run(folder)


def test_a_file_that_is_taken_for_an_output_is_named(folder):
    run(folder, said := [])
    assert said == [
        "run.log changed during an evaluation, so it is taken for an output, and edits to it will "
        "not be noticed."
    ]


@pytest.mark.parametrize("budget", ["3", "14"])
def test_mending_a_script_that_never_worked_needs_no_flag(folder, budget):
    edit(folder / "p.toml", "14", budget)
    edit(folder / "sim.sh", "awk", "no-such-program")
    run(folder)
    journal = folder / "p.journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:4]))  # killed
    edit(folder / "sim.sh", "no-such-program", "awk")
    result = run(folder)
    assert (result.nfail, result.history.x[0].tolist()) == (0, [0.1, 0.2])


def test_a_new_order_is_not_trusted_where_the_objective_reads_by_position(folder):
    edit(folder / "p.toml", '"{a}", "{b}", "--log=run.log", "mesh.dat"]', "]", "sim.sh", "all.sh")
    (folder / "all.sh").write_text("sh sim.sh $(cat $1)")
    run(folder)
    edit(folder / "p.toml", A + B, B + A)
    with pytest.raises(JournalError, match="by position"):
        run(folder)


def test_from_takes_a_journal_or_its_table_once(folder, here):
    first = run(folder)
    conewalk("report p.journal.jsonl")
    source = (folder / "p.journal.jsonl").rename(folder / "old.jsonl")
    edit(folder / "p.toml", A + B, B + A, "= 14", "= 3")
    for path in (source, folder / "p.journal.csv"):
        result = run(folder, said := [], sources=[path, path], fresh=True)
        assert f"Took 14 new evaluations from {path}." in said
        assert (result.nfev, result.fun <= first.fun) == (3, True)
        assert run(folder, sources=[path]).fun == run(folder).fun == result.fun
        assert len({x.tobytes() for x in read_journal(folder / "p.journal.jsonl").x}) == 17
    assert calls(folder) == 14 + 2 * 3
    with pytest.raises(SourceError, match=r"mesh\.dat"):
        run(folder, sources=[folder / "mesh.dat"], fresh=True)
    assert (folder / "p.journal.jsonl").exists()


def test_an_outage_stops_the_command_with_its_cause_and_the_next_goes_on(folder, here):
    edit(folder / "p.toml", "= 14", "= 200")
    (folder / "down").touch()
    done = conewalk("run p.toml", 1)
    assert calls(folder) == 20
    assert "outage" in done.stdout
    assert "8 × exit code 1: FATAL: no licence" in done.stdout
    (folder / "down").unlink()
    found = answer("--retry-failed")
    assert found["x"] == pytest.approx({"a": 0.5, "b": 0.5}, abs=1e-5)
    lines = (folder / "run.log").read_text().splitlines()
    assert read_journal(folder / "p.journal.jsonl").notes[12].startswith("withdrawn: exit code 1")
    assert (found["success"], lines[20]) == (True, lines[12])


def test_an_outage_is_noticed_when_an_edit_has_left_no_feasible_value(folder):
    run(folder)
    edit(folder / "p.toml", "a + b <= 1", "a + b >= 1.8", "= 14", "= 200")
    (folder / "down").touch()
    assert (run(folder).status.name, calls(folder)) == ("ALL_FAILED", 14 + 5)


def test_a_journal_of_format_1_that_holds_only_failures_starts_over(folder):
    shutil.copy(Path(__file__).parent / "data" / "failures-v1.jsonl", folder / "p.journal.jsonl")
    result = run(folder)
    assert (result.nfail, result.history.x[0].tolist()) == (0, [0.1, 0.2])


def test_the_report_gives_the_runs_answer_and_not_the_luckiest_draw(folder, here):
    (folder / "m.py").write_text(
        "import random\nrandom.seed(0)\n"
        "def f(x): return (x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2 + random.gauss(0, 0.01)"
    )
    command = next(line for line in PROBLEM.splitlines() if line.startswith("command"))
    edit(folder / "p.toml", command, 'function = "m.py:f"', "= 14", "= 90")
    found = answer()
    conewalk("report p.journal.jsonl")
    page = (folder / "p.journal.html").read_text()
    assert all(f"{number:.10g}" in page for number in found["x"].values())
    shown = float(page.partition("Estimated true value: <b>")[2].partition("<")[0].split()[0])
    assert abs(shown - found["fun"]) <= found["fun_error"] / 10
    with (folder / "p.journal.csv").open() as table:
        assert np.min([float(row["value"]) for row in csv.DictReader(table)]) < found["fun"]
