"""What `check --try` paid for is not paid for again."""

from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, write

from conewalk import read_journal

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """[variables]
a = { min = 0, max = 1, start = 0.5 }
[objective]
command = ["sh", "model.sh", "{a}"]
[solver]
max_evals = 4
progress = false
"""


@pytest.fixture(autouse=True)
def model(here):
    script = f'echo $1 >> "{here}/calls"; test -e "{here}/down" && exit 1; echo $1\n'
    write(p_toml=PROBLEM, model_sh=script, calls="")


def calls():
    return np.loadtxt("calls", ndmin=1).tolist()


def test_a_check_says_what_to_type_next():
    assert conewalk("check p.toml").stdout.endswith("Next: conewalk check --try p.toml\n")
    tried = conewalk("check --try p.toml --journal j.jsonl").stdout
    assert tried.endswith("Next: conewalk run p.toml --journal j.jsonl\n")
    edit("p.toml", "command =", "# command =")
    assert conewalk("check p.toml").stdout.endswith("Next: conewalk ask p.toml --out next.csv\n")


@pytest.mark.parametrize("method", ["auto", "gss"])
def test_the_run_goes_on_from_the_trial_as_if_it_had_made_it(method):
    write(p_toml=f'{PROBLEM}method = "{method}"\n')
    assert "where the run will find it" in conewalk("check --try p.toml").stdout
    assert read_journal("p.journal.jsonl").fun.tolist() == [0.5]
    assert answer()["nfev"] == 4
    answer("--fresh")
    assert calls()[:4] == calls()[4:]


def test_its_folder_is_kept_like_any_other():
    edit("p.toml", "[solver]", 'keep = "all"\n[solver]')
    conewalk("check --try p.toml")
    answer()
    assert sorted(each.name for each in Path("p.runs").iterdir()) == list("1234")


def test_a_failed_trial_is_tried_again():
    write(down="")
    conewalk("check --try p.toml", 1)
    Path("down").unlink()
    assert answer()["nfev"] == 4 and calls()[:2] == [0.5, 0.5]


@pytest.mark.parametrize("first", ["check --try p.toml", "check p.toml"])
@pytest.mark.parametrize(
    "change", [("model.sh", "; echo $1", "; echo 1$1"), ("p.toml", "a = {", "b = {start=1}\na = {")]
)
def test_an_edit_after_a_trial_stops_nothing_and_mixes_nothing_up(first, change):
    conewalk("check --try p.toml")
    edit(*change)
    conewalk(first)
    assert answer()["nfev"] == 4 and len(calls()) == 5
    assert len(read_journal("p.journal.1.jsonl")) == 1


def test_a_trial_at_another_start_is_kept_too():
    conewalk("check --try p.toml")
    edit("p.toml", "0.5", "0.8")
    conewalk("check --try p.toml")
    answer()
    assert read_journal("p.journal.jsonl").x.ravel().tolist() == calls()
    assert len(set(calls())) == len(calls())


def test_a_trial_leaves_a_finished_or_a_stale_run_as_it_is():
    answer()
    stored = Path("p.journal.jsonl").read_bytes()
    conewalk("check --try p.toml")
    edit("model.sh", "; echo $1", "; echo 1$1")
    assert "This evaluation is not stored" in conewalk("check --try p.toml").stdout
    assert Path("p.journal.jsonl").read_bytes() == stored
