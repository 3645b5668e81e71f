"""Templates, the folder of each evaluation, and `check`."""

from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, write

from conewalk import read_journal
from conewalk._cli.problem_file.job import read_job
from conewalk._interface.text.durations import read_duration

PROBLEM = """constraints = [{constraints}]
[variables]
a = {{ {a} }}
b = {{ min = 0, max = 1 }}
[objective]
command = ["sh", "sim.sh"]
templates = {{ "deck.inp" = "deck.tpl" }}
{objective}
[outputs]
value = {{ file = "result.out" }}
[solver]
progress = false
{solver}
"""
SIMULATOR = """awk '{ printf "%.17g\\n", ($1 - 0.8)^2 + ($2 - 0.6)^2 }' deck.inp > result.out
"""


def prepare(template="{a} {b}\n", script=SIMULATOR, **parts):
    usual = {
        "constraints": "",
        "a": "min = 0, max = 1",
        "objective": "",
        "solver": "max_evals = 12",
    }
    write(p_toml=PROBLEM.format(**usual | parts), deck_tpl=template, sim_sh=script)


def history():
    return read_journal("p.journal.jsonl")


def truth(x):
    return (x[:, 0] - 0.8) ** 2 + (x[:, 1] - 0.6) ** 2


def kept():
    return sorted(int(path.name) for path in Path("p.runs").iterdir())


pytestmark = pytest.mark.usefixtures("here")


def test_two_workers_never_mix_up_a_fixed_output_file(forked_workers):
    prepare(script=SIMULATOR + "sleep 0.03", solver="workers = 2\nmax_evals = 20")
    assert "warning" not in conewalk("run p.toml").output
    assert history().fun == pytest.approx(truth(history().x))
    assert not Path("result.out").exists()


@pytest.mark.parametrize(("ending", "name"), [("", "'result.out'"), ("; rm -f result.out", "gone")])
@pytest.mark.usefixtures("forked_workers")
def test_an_older_file_that_writes_to_its_shared_folder_gets_one_warning(ending, name):
    command = f'["sh", "-c", "echo {{a}} > result.out; echo {{a}}{ending}"]'
    text = f"[variables]\na = {{ min = 0, max = 1 }}\n[objective]\ncommand = {command}\n[solver]\n"
    write(p_toml=text + "max_evals = 6\nworkers = 2")
    warnings = [line for line in conewalk("run p.toml").output.splitlines() if "share the" in line]
    assert len(warnings) == 1 and name in warnings[0]
    write(p_toml=text + "max_evals = 6")
    assert "share the" not in conewalk("run p.toml --fresh").output


def test_a_run_that_writes_nothing_fails_though_an_old_result_lies_about(here):
    prepare(script=f"[ -e {here}/ran ] && exit 0; touch {here}/ran\n{SIMULATOR}")
    write(result_out="0\n")
    conewalk("run p.toml", 1)
    assert np.isfinite(history().fun).tolist() == [True] + [False] * 11
    assert "did not write that file" in history().notes[1]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig", "utf-16"])
def test_only_the_fields_of_a_template_change(encoding):
    text = "pipe { d {a}; é {c} {{b}} ${x} {}\r\n{ b } {a:8.3f}|\rend"
    filled = "pipe { d 0.5; é {c} {0.5} ${x} {}\r\n{ b }    0.500|\rend"
    prepare(
        text.encode(encoding),
        "echo 1 > result.out",
        objective='keep = "all"',
        solver="max_evals = 1",
    )
    conewalk("run p.toml")
    assert Path("p.runs/1/deck.inp").read_bytes() == filled.encode(encoding)


@pytest.mark.parametrize("constraints", ["", '"a + 3 b <= 1.23456"', '"a^2 + b^2 <= 0.5"'])
@pytest.mark.parametrize("spec", [".3g", ".2f", "12.5e", ".14e"])
@pytest.mark.sampled
def test_what_is_recorded_is_what_a_short_field_wrote_and_is_feasible(spec, constraints):
    template, a = f"{{a:{spec}}} {{b:{spec}}}\n", "min = 0.012345, max = 0.77777"
    prepare(
        template, a=a, constraints=constraints, objective='keep = "all"', solver="max_evals = 25"
    )
    found = answer()
    a, b = np.transpose([np.loadtxt(f"p.runs/{number}/deck.inp") for number in kept()])
    assert np.array_equal(history().x, np.column_stack((a, b)))
    assert np.all((a >= 0.012345) & (a <= 0.77777))
    assert eval(constraints.replace("^", "**").replace("3 b", "3 * b").strip('"') or "a > 0").all()
    least = {"": 0.02223**2, '"a + 3': 0.18643}.get(constraints[:6], (1 - 0.5**0.5) ** 2)
    assert found["fun"] == pytest.approx(least, abs=6e-3)


@pytest.mark.parametrize(
    ("field", "parts", "message"),
    [
        ("{a:.1f}", {"a": "min = 0, max = 1, step = 0.25"}, "cannot show every multiple of 0.25"),
        ("{a:.2g}", {"a": "min = 1, max = 500, integer = true"}, "cannot show every multiple"),
        ("{a:.2f}", {"a": "min = 1e-6, max = 1e-3"}, "too coarse"),
        ("{a:.2f}", {"a": "min = 0.125, max = 0.125"}, "at which a is fixed"),
        ("{a:7.3f}", {"a": "min = -500, max = 5"}, "more than its 7 columns"),
        ("{a:8}", {}, "more than its 8 columns"),
        ("{a:d}", {}, "integer = true"),
        ("{a:.3g}", {"a": "min = 0", "constraints": '"a <= b"'}, "could break a constraint"),
        ("{a:.2f}", {"solver": 'method = "gss"'}, "to steps, which the method gss cannot handle"),
    ],
)
def test_a_field_that_is_too_short_is_refused(field, parts, message):
    prepare(field + " {b}", **parts)
    assert message in conewalk("check p.toml", 2).output


@pytest.mark.parametrize(
    ("template", "warning"),
    [
        ("{a} {B}", "a field such as {b}"),
        ("{a} {b} {b:%5.2f}", "{b:%5.2f} in deck.inp stays as it is"),
    ],
)
def test_a_likely_slip_in_a_template_gets_a_warning(template, warning):
    prepare(template)
    assert warning in conewalk("check p.toml").output


@pytest.mark.parametrize("keep", ["none", "failed", "best", "all"])
@pytest.mark.sampled
def test_the_folders_that_are_kept_go_by_their_numbers(keep):
    script = "awk '{ exit $1 > 0.9 }' deck.inp || exit 3\n" + SIMULATOR
    prepare(script=script, objective=f'keep = "{keep}"', solver="max_evals = 6")
    conewalk("run p.toml")
    edit("p.toml", "= 6", "= 20")
    conewalk("run p.toml")
    values = history().fun
    failed = set(np.flatnonzero(np.isnan(values)) + 1)
    expected = {"failed": failed, "best": {*failed, np.nanargmin(values) + 1}, "all": range(1, 21)}
    assert failed
    assert kept() == sorted(expected[keep]) if keep in expected else not Path("p.runs").exists()
    for number in expected.get(keep, ()):
        assert np.array_equal(np.loadtxt(f"p.runs/{number}/deck.inp"), history().x[number - 1])


def test_fresh_sets_the_folders_aside_with_their_journal():
    prepare(objective='keep = "all"', solver="max_evals = 2")
    conewalk("run p.toml")
    conewalk("run p.toml --fresh")
    assert Path("p.runs.1/2/result.out").exists() and kept() == [1, 2]


def test_files_are_copies_and_an_edit_of_any_input_is_noticed():
    prepare(
        script="echo x >> mesh/nodes; cat mesh/nodes a.dat > /dev/null && " + SIMULATOR,
        objective='files = ["mesh", "*.dat"]',
    )
    Path("mesh").mkdir()
    write(**{"mesh/nodes": "1\n"}, a_dat="")
    assert np.isfinite(answer()["fun"]) and Path("mesh/nodes").read_text() == "1\n"
    for name, old in (("mesh/nodes", "1"), ("deck.tpl", "{a}")):
        edit(name, old, f" {old}")
        for command in ("check", "run"):
            assert f"{name} has been edited" in conewalk(f"{command} p.toml", 3).output
        assert answer("--keep-values")["nfev"] == 12


def test_a_trial_shows_what_was_written_and_read():
    prepare()
    shown = conewalk("check --try p.toml").stdout
    for text in (
        "Wrote deck.inp\n  line 1: 0.5 0.5",
        "result.out (",
        "the last line of result.out",
        "Value: 0.1\n",
    ):
        assert text in shown


def test_a_failed_trial_shows_the_cause_and_leaves_its_folder(here, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(here))
    prepare(script="echo 'FATAL: no mesh'; exit 1")
    said = conewalk("check --try p.toml", 1).stderr
    assert "exit code 1: FATAL: no mesh" in said
    assert Path(said.rpartition(" in ")[2].strip(), "deck.inp").read_text() == "0.5 0.5\n"


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ('["sh", "sim.sh"]', '["no-such-solver"]', 2),
        ('"deck.tpl"', '"missing.tpl"', 2),
        ("templates =", 'files = ["missing.dat"]\ntemplates =', 2),
        ("max = 1 }\n[o", 'max = 9, integer = true }\n[solver]\nmethod = "gss"\n[o', 2),
        ("progress", 'journal = "no/folder/j.jsonl"\nprogress', 3),
        ("progress", 'journal = "sim.sh"\nprogress', 3),
        ("progress", "options = { noize = 1 }\nprogress", 2),
        ("constraints = []", 'constraints = ["value <= 1", "value >= 2"]', 2),
    ],
)
def test_check_refuses_whatever_run_would(old, new, code):
    prepare()
    if "[solver]" in new:
        edit("p.toml", "[solver]\nprogress = false\nmax_evals = 12", "")
    edit("p.toml", old, new)
    checked, ran = (conewalk(f"{command} p.toml", code).stderr for command in ("check", "run"))
    assert checked.startswith("error: ") and checked[:40] == ran[:40]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("2h", 7200),
        ("1.5 min", 90),
        ("1h 30m", 5400),
        ("1-00:00:10", 86410),
        ("10:00", None),
        ("2 weeks", None),
        ("h", None),
        ("1,5h", None),
    ],
)
def test_durations(text, seconds):
    assert read_duration(text) == seconds


def test_durations_in_a_file(here):
    prepare(objective='timeout = "90S"', solver="max_time = 02:00:00")
    job = read_job(here / "p.toml")
    assert (job.objective.timeout, job.solver.settings["max_time"]) == (90, 7200)


def test_an_old_result_within_a_copied_folder_is_no_result():
    prepare(script="true", objective='files = ["case"]')
    edit("p.toml", "result.out", "case/result.out")
    Path("case").mkdir()
    write(**{"case/result_out": "7"})
    assert "did not write that file" in conewalk("check --try p.toml", 1).output


def test_an_edit_of_an_input_during_the_run_stops_it(here):
    prepare(script=f"echo 2 > {here}/k.dat\n{SIMULATOR}", objective='files = ["k.dat"]')
    write(k_dat="1")
    assert "k.dat was edited during the run" in conewalk("run p.toml", 3).output
    assert len(history()) == 1
    assert "k.dat has been edited" in conewalk("run p.toml", 3).output


def test_a_file_that_a_shell_would_not_find_gets_a_warning():
    prepare()
    edit("p.toml", '"sim.sh"', '"-c", "./sim.sh <deck.inp"')
    assert 'add files = ["./sim.sh"]' in conewalk("check p.toml").output


def test_a_value_that_overflows_its_field_is_not_run():
    prepare("{a:5.2f}{b:5.2f}", a="min = 0, start = 1000")
    assert "1000.00 is too wide for {a:5.2f}" in conewalk("check --try p.toml", 1).output
