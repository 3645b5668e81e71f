"""Outputs of a problem file in its value, its constraints and its fit."""

from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, write
from scipy.optimize import curve_fit

from conewalk import read_journal

pytestmark = pytest.mark.usefixtures("here")
DESIGN = """constraints = ["stress <= 200", "height <= 6 width"]
[variables]
width = { min = 0.5, max = 5, start = 4 }
height = { min = 1, max = 12, start = 2 }
[objective]
function = "model.py:beam"
value = "area"
[outputs]
area = {}
stress = {}
sag = {}
[solver]
progress = false
"""
MODEL = """
import numpy as np
def beam(x):
    open("calls", "a").write(".")
    w, h = x
    return {"area": w * h, "stress": 7200 / (w * h**2), "sag": 900 / (w * h**3), "cost": w}
def pair(x):
    return x[0] * x[1], beam(x)
def decay(x):
    open("calls", "a").write(".")
    return {"level": x[0] * np.exp(-x[1] * np.arange(6)), "first": x[0]}
"""
FIT = """[variables]
amount = { start = 8 }
rate = { min = 0, start = 0.1 }
[objective]
function = "model.py:decay"
fit = { level = { file = "seen.csv", column = "level", sigma = "error", against = "t" } }
[solver]
progress = false
"""
LEVELS, ERRORS = [10.1, 5.9, 3.8, 2.1, 1.4, 0.75], [0.2, 0.2, 0.1, 0.1, 0.1, 0.05]
SEEN = "t,level,error\n" + "".join(
    f"{t},{y},{e}\n" for t, (y, e) in enumerate(zip(LEVELS, ERRORS, strict=True))
)


@pytest.fixture(autouse=True)
def model(here):
    write(model_py=MODEL, calls="", p_toml=DESIGN, seen_csv=SEEN)


def calls():
    return len(Path("calls").read_text())


def scipys_fit(keep=slice(None)):
    t, y, sigma = (np.array(each)[keep] for each in (range(6), LEVELS, ERRORS))
    x, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [8, 0.1], sigma)
    return pytest.approx(x, rel=1e-5), pytest.approx(covariance.diagonal() ** 0.5, rel=1e-2)


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        ("", "", 6),
        ("[outputs]\narea = {}\nstress = {}\nsag = {}\n", "", 6),
        ('beam"\nvalue = "area"', 'pair"', 6),
        ('"area"', '"-area - 1"\nsense = "maximize"', -7),
        ("stress <= 200", "200 >= stress >= 10", 6),
        ("stress <= 200", "stress = 200", 6),
        ("stress <= 200", "stress * width <= 200 width", 6),
        ("stress <= 200", "sqrt(stress) <= 10 sqrt(2)", 6),
        ("area = {}", 'area = { key = "cost" }', 1),
    ],
)
@pytest.mark.sampled
def test_the_lightest_beam_however_it_is_written(old, new, value):
    write(p_toml=DESIGN.replace(old, new))
    found = answer()
    assert found["success"] and found["fun"] == pytest.approx(value, rel=1e-5)
    assert list(found["x"].values()) == pytest.approx([1, 6], rel=1e-4)
    assert found["outputs"]["stress"] == pytest.approx(200, rel=1e-4) and found["maxcv"] < 1e-5


def test_no_point_within_the_limits_is_no_answer():
    edit("p.toml", "<= 200", "<= 1")
    edit("p.toml", "progress", "max_evals = 30\nprogress")
    assert answer(code=1)["status"] == "INFEASIBLE"


def test_a_new_formula_or_limit_goes_on_from_the_stored_outputs():
    edit("p.toml", "progress", "max_evals = 15\nprogress")
    answer()
    edit("p.toml", '"area"', '"area + 2 sag"')
    edit("p.toml", '"stress <= 200"', '"stress / area <= 30"')
    found, history = answer(), read_journal("p.journal.jsonl")
    outputs = history.outputs
    assert calls() == 15
    assert history.fun == pytest.approx(outputs["area"] + 2 * outputs["sag"])
    assert found["fun"] == history.fun[outputs["stress"] / outputs["area"] <= 30].min()


def test_a_value_that_needs_an_output_which_was_never_recorded_is_stale():
    answer()
    edit("p.toml", "sag = {}", "cost = {}")
    answer()
    edit("p.toml", '"area"', '"cost"')
    assert "needs cost, which was not recorded" in conewalk("run p.toml", 3).output


def test_an_output_that_is_read_otherwise_is_stale():
    answer()
    edit("p.toml", "area = {}", 'area = { key = "cost" }')
    assert "area was read as" in conewalk("run p.toml", 3).output


@pytest.mark.parametrize("source", ["old.jsonl", "old.csv"])
def test_from_takes_the_outputs_along(source):
    first = answer("--journal old.jsonl")
    conewalk("report old.jsonl")
    edit("p.toml", "progress", "max_evals = 1\nprogress")
    assert answer(f"--from {source}")["outputs"] == first["outputs"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("stress <=", "stres <=", "no variable 'stres'. Did you mean 'stress'?"),
        ('"area"', '"2 + 3"', "names no output"),
        ("sag = {}", "width = {}", "a variable has this name too"),
        ("sag = {}", 'sag = { after = "sag" }', "write sag = {}"),
        ('value = "area"', 'value = "area"\nfit = { sag = 1 }', "either value or fit"),
        ('value = "area"', "fit = { sagg = 1 }", "this is no output"),
        ('value = "area"', 'value = "area"\nkeep = "all"', "goes with command"),
        ('value = "area"', 'value = "area"\nloss = "l1"', "goes with fit"),
    ],
)
def test_mistakes_are_named_before_any_evaluation(old, new, message):
    edit("p.toml", old, new)
    assert message in conewalk("run p.toml", 2).output and not calls()


def test_an_output_that_the_function_forgets_is_named():
    edit("model.py", '"stress"', '"Stress"')
    assert "no key 'stress' among" in conewalk("run p.toml", 1).output


@pytest.mark.parametrize(
    "saved",
    [
        SEEN,
        SEEN.replace("\n", "\r\n").encode("utf-16"),
        "Tank 3, 20 °C\n\n".encode("cp1252") + SEEN.replace(",", ";").replace(".", ",").encode(),
        SEEN.replace(",", "\t").replace("\n", "\n\t\t\n"),
        SEEN.replace("error\n", "error\ns,-,mg/l\n") + "\nSource: our own\n",
        SEEN.replace(",", "   "),
    ],
)
def test_a_fit_agrees_with_scipy_however_the_data_were_saved(saved):
    write(p_toml=FIT, seen_csv=saved)
    found = answer()
    assert (list(found["x"].values()), list(found["stderr"].values())) == scipys_fit()


def test_corrected_data_and_gaps_cost_no_evaluation_twice():
    write(p_toml=FIT)
    answer()
    edit("seen.csv", "3.8", "NA")
    found = answer()
    assert (list(found["x"].values()), list(found["stderr"].values())) == scipys_fit(
        [0, 1, 3, 4, 5]
    )
    assert calls() == found["nfev"]


def test_single_measurements_and_another_loss():
    write(
        p_toml=FIT.replace(
            "fit = { level", 'loss = "l1"\nfit = { first = { value = 12, sigma = 1e-3 }, level'
        )
    )
    assert answer()["x"]["amount"] == pytest.approx(12)


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("5,0.75,0.05\n", "", 1, "level has 6 numbers, but the data have 5"),
        ("3.8", "3.8 mg", 2, "seen.csv, line 4: level is '3.8 mg'"),
        ("3.8,0.1", "3.8,0", 2, "must be positive"),
        ("level", "levels", 2, "If 'levels' is 'level'"),
    ],
)
def test_data_that_do_not_fit_say_why(old, new, code, message):
    write(p_toml=FIT, seen_csv=SEEN.replace(old, new))
    assert message in conewalk("run p.toml", code).output
