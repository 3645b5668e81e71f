"""What a newcomer is told when a deck, a label or a measurement is not as they think."""

import html
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, write

from conewalk import minimize
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.simulator.printed import Unreadable, leading_number
from conewalk._driver.fit.misfit import _outliers
from conewalk._problem.observed import Observed

pytestmark = pytest.mark.usefixtures("here")
DECK = """constraints = ["dp <= 20"]
[variables]
length = { min = 1, max = 7 }
[objective]
command = ["sh", "sim.sh"]
templates = { "deck.inp" = "deck.tpl" }
minimize = "cost"
[outputs]
dp = { after = "DROP" }
cost = { after = "EUR" }
spare = { after = "VERSION" }
[solver]
max_evals = 11
progress = false
"""
SIMULATOR = 'read x <deck.inp; echo "VERSION 4"; echo "DROP (1 PASS) .... $x"; echo "EUR .... $x"\n'
FIT = """[variables]
k = { min = 0, max = 5, start = 1 }
[objective]
command = ["sh", "-c", "cp ready.csv sim.csv"]
files = ["ready.csv"]
fit = { y = { file = "seen.csv", sigma = 0.1, against = "day", decimal = "," } }
[outputs]
y = { file = "sim.csv", column = "y" }
day = { file = "sim.csv", column = "TIME" }
[solver]
max_evals = 1
progress = false
"""


def said(line, code=0):
    return " ".join(conewalk(line, code).output.split())


def page():
    conewalk("report p.journal.jsonl")
    return html.unescape(Path("p.journal.html").read_text("utf-8"))


def deck(simulator=SIMULATOR, template="{length}\n"):
    write(p_toml=DECK, sim_sh=simulator, deck_tpl=template)


def gauge():
    """The truth is 10 + day / 8, and the measurement of the 18th is 5 too high."""
    values = {day: 10 + day / 8 + 0.1 * (-1) ** day + 5 * (day == 18) for day in range(2, 26)}
    rows = "".join(
        f"{day:02}.03.2026;{y:.3f}\n".replace(f"{y:.3f}", f"{y:.3f}".replace(".", ","))
        for day, y in values.items()
    )
    ready = "TIME,y\n2026-03-01,10.125\n2026-03-31,13.875\n"
    write(p_toml=FIT, seen_csv=f"day;y\n{rows}", ready_csv=ready)


def test_a_number_from_the_label_is_warned_of_at_every_stage():
    deck()
    assert 'write after = "DROP (1 PASS)"' in said("check --try p.toml")
    for text in (said("run p.toml"), page()):
        assert "dp was 1 in all" in text and "spare was" not in text and "cost was" not in text
    assert len(answer()["warnings"]) == 1
    edit("p.toml", '"DROP"', '"DROP (1 PASS)"')
    found = answer("--fresh")
    assert "warnings" not in found and found["outputs"]["dp"] == found["x"]["length"]


def test_a_trade_off_is_warned_of_too():
    write(
        model_py="def f(x):\n    return {'a': x[0], 'b': 1 - x[0] ** 2, 'dp': 1}\n",
        p_toml='constraints = ["dp <= 20"]\n[variables]\nx = { min = 0, max = 1 }\n'
        '[objective]\nfunction = "model.py:f"\nminimize = ["a", "b"]\n[solver]\nmax_evals = 10\n',
    )
    assert "dp was 1 in all 10 " in said("run p.toml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" ....... 1.324666D+04", 13246.66),
        ("......: -5 kg", -5),
        (" . . . . 7", 7),
        ("....12.5", 12.5),
        (" .... .5", 0.5),
        (" .5", 0.5),
        ("...5", None),
        (" ....5E3", None),
        (" . . .5", None),
        (" ...\n12", None),
        (" .... ***** 3", None),
    ],
)
def test_leader_dots_are_skipped_unless_one_may_be_a_decimal_point(text, value):
    if value is None:
        with pytest.raises(Unreadable):
            leading_number(text, None)
    else:
        assert leading_number(text, None) == value


def test_a_misspelt_field_is_pointed_at():
    deck(template="TITLE {REV} ${lengths}\n{lenght:8.3f}\n")
    text = said("check p.toml")
    assert "deck.tpl, line 2: {lenght:8.3f} names no variable" in text and "line 1" not in text
    assert "Did you mean 'length'?" in text and "see the warnings" in text


def test_the_programs_complaint_comes_first_and_else_its_last_lines():
    ends = "4.0) ;; [12]*) echo '*** FATAL 217'; exit;; *) echo 'out of patience'; exit;;"
    deck(f"case $(cat deck.inp) in {ends} esac\n{SIMULATOR}")
    edit("p.toml", "max_evals = 11", "max_evals = 1")
    said("run p.toml")
    edit("p.toml", "max = 7 }", "max = 2 }")
    assert "failed: the program said '*** FATAL 217', and dp" in said("check --try p.toml", 1)
    edit("p.toml", "max = 2 }", "max = 7 }")
    edit("p.toml", "max_evals = 1", "max_evals = 4")
    text = said("run p.toml")
    assert "| out of patience" in text and "spelling" not in text


def test_a_file_that_stayed_at_home_is_named():
    deck(f"cat water.prp || exit 1\n{SIMULATOR}")
    assert "to files" not in said("check --try p.toml", 1)
    write(water_prp="")
    assert 'add "water.prp" to files' in said("check --try p.toml", 1)


def test_a_limit_that_one_step_would_cross_holds_the_answer_back():
    write(
        model_py="def f(x):\n    return {'cost': -3 * x[0], 'load': 2 * x[0], 'far': x[0]}\n",
        p_toml='constraints = ["load <= 7.001", "far <= 9"]\n'
        "[variables]\nx = { min = 0, max = 10, step = 0.01 }\n"
        '[objective]\nfunction = "model.py:f"\nminimize = "cost"\n[solver]\nmax_evals = 30\n',
    )
    text = said("run p.toml")
    assert "cross them) load <= 7.001 met, with 0.001 to spare" in text and "far <=" not in text
    assert "About 1.5 per unit. It is met with 0.001 to spare" in page()
    Path("old").mkdir()
    Path("p.journal.jsonl").rename("old/p.journal.jsonl")
    text = said(f"run p.toml --max-evals 1 --from {(source := Path('old', 'p.journal.jsonl'))}")
    assert "load <= 7.001 met, with 0.001 to spare" in text and f"from {source}." in text


def test_a_limit_that_a_far_point_misses_is_given_with_its_true_room():
    write(
        p_toml='outputs = ["load"]\nconstraints = ["load <= 7"]\n'
        "[variables]\nx = { min = 0, max = 10, step = 1 }\n",
        t_csv="id,x,value,load\n,2,5,6.75\n,8,3,9\n",
    )
    conewalk("tell p.toml t.csv")
    assert (
        "It is met with 0.25 to spare. Evaluation 2 is better than the answer by 2, but misses "
        "this limit by 2."
    ) in page()


def test_a_new_output_with_a_limit_is_named_and_leaves_no_answer():
    deck(f"{SIMULATOR}echo SPEED 3")
    edit("p.toml", "max_evals = 11", "max_evals = 2")
    edit("p.toml", "minimize =", 'keep = "best"\nminimize =')
    said("run p.toml")
    edit("p.toml", '"dp <= 20"', '"dp <= 20", "vel <= 5"')
    edit("p.toml", "[solver]", 'vel = { after = "SPEED" }\n[solver]')
    text = said("run p.toml", 1)
    assert "2 of the stored points lack vel, which now has a limit." in text
    assert "no answer yet" in text and "off a step" not in text and "own folder" not in text
    text = page()
    assert "2 gave a value but no vel" in text and "missed a limit" not in text


def test_a_unit_after_the_label_is_offered_as_part_of_it():
    deck('echo "DROP (m3/h) ..... 7.5"; echo "EUR 1"')
    assert 'write after = "DROP (m3/h)"' in said("check --try p.toml", 1)
    edit("p.toml", '"DROP"', '"DROP (m3/h)"')
    assert "dp 7.5 after" in said("check --try p.toml")


def test_a_trial_of_two_curves_compares_their_units_and_says_each_thing_once():
    second = 'z = { file = "seen.csv", against = "day" }, y = { file = "seen'
    write(
        p_toml=FIT.replace('y = { file = "seen', second),
        seen_csv="day,y (mg/L),z\n1,2,1\n2,4,1\n",
        ready_csv="TIME,y (ug/L),z\n0,0,1\n1.5,3000,1\n3,6000,1\n",
    )
    edit("p.toml", "[solver]", 'z = { file = "sim.csv", column = "z" }\n[solver]')
    text = said("check --try p.toml")
    assert "Warning: y is in ug/L from the simulator, and in mg/L in the data" in text
    assert "from 2 to 4 mg/L simulated 2 numbers, from 2000 to 4000 ug/L" in text
    assert text.count("3 positions") == 1
    edit("p.toml", 'day = { file = "sim.csv", column = "TIME" }', "")
    text = said("check --try p.toml", 1)
    assert "failed: the simulator must give day too" in text and text.count("add it to") == 1


def test_a_long_idle_stretch_is_told_and_a_falling_value_is_not_called_idle():
    def message(fun):
        return minimize(fun, [3.0, 2], method="gss", tol=1e-300, max_evals=150).message

    idle = message(lambda x: 5 + (x - 0.3) @ (x - 0.3))
    assert "more may gain little" in idle and "not been shown to be an optimum" in idle
    assert "gain little" not in message(lambda x: (x - 0.3) @ (x - 0.3))


def test_dated_measurements_with_an_outlier():
    gauge()
    tried = said("check --try p.toml")
    assert "y is interpolated at the data's day" in tried and "no rows" not in tried
    assert "from 2026-03-02 to 2026-03-25" in tried and "from 2026-03-01 to 2026-03-31" in tried
    text = said("run p.toml")
    assert "17.35 at day = 2026-03-18 (51 sigma off)" in text and 'loss = "soft_l1"' in text
    assert "does not fit" not in text and list(answer()["outputs"]) == ["y"]
    edit("p.toml", "files =", 'loss = "huber"\nfiles =')
    for text in (said("check p.toml"), said("run p.toml"), page()):
        assert "by the loss huber with f_scale = 1" in text


@pytest.mark.parametrize("has_sigma", [False, True])
def test_plain_noise_seldom_has_outliers_and_a_wild_value_is_found(has_sigma):
    rng, data = np.random.default_rng(0), Observed("y", np.arange(20.0), np.ones(20), has_sigma)
    draws = rng.normal(size=(200, 20))
    assert np.mean([_outliers(data, each, 2).size > 0 for each in draws]) <= 0.02
    draws[:, 7] += 30
    assert np.mean([_outliers(data, each, 2).tolist() == [7] for each in draws]) >= 0.95


def test_the_decimal_mark_of_the_measurements_can_be_named():
    gauge()
    for mark, first in ((",", 10.35), (".", 10350)):
        write(p_toml=FIT.replace('decimal = ","', f'decimal = "{mark}"'))
        assert read_job(Path("p.toml")).objective.scoring.observed["y"].values[0] == first
    edit("p.toml", ', decimal = "."', "")
    assert 'Add decimal = ","' in said("check p.toml", 2)


def test_positions_that_are_missing_or_unlike_get_advice_that_can_work():
    gauge()
    write(ready_csv="TIME,y\n0,10\n30,14\n")
    text = said("check --try p.toml", 1)
    assert "let the simulator print dates" in text and "row by row" not in text
    edit("p.toml", line := 'day = { file = "sim.csv", column = "TIME" }', "")
    assert f"add it to [outputs], as in {line}" in said("check --try p.toml", 1)
