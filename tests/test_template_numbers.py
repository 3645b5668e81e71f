"""The numbers that a template gets, as Fortran, YAML and JSON read them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from files import conewalk, write

from conewalk._cli.simulator.templates import Template
from conewalk._workers.values import EvaluationError


def filled(text, **values):
    return Template.of(text.encode()).filled(values).decode()


def as_fortran(field, decimals):
    """Fw.d and Ew.d: with no point, the last d digits are the fraction. Blanks do not count."""
    digits, exponent = re.fullmatch(r"([-+\d.]+)(?:[eE](.+))?", field.replace(" ", "")).groups("0")
    return float(f"{digits}e{int(exponent) - decimals * ('.' not in digits)}")


@pytest.mark.parametrize(
    "spec", ["", "25", "12.5g", "<12.5G", "#12.1g", "12.3", "12.5e", "12.0E", "30.0f", "#30.0f"]
)
def test_fortran_yaml_and_json_read_a_real_as_the_same_number(spec):
    rng = np.random.default_rng(0)
    drawn = rng.normal(size=20) * 10.0 ** rng.integers(-20, 20, 20)
    for value in [1e-5, 2.0, -3.0, 0.0, 1e16, 1e5, 1e-100, 0.5, *drawn.tolist()]:
        text = filled(f"{{x:{spec}}}", x=value)
        readings = [
            as_fortran(text, 3),
            as_fortran(text, 5),
            yaml.safe_load(text),
            json.loads(text),
        ]
        assert readings == [float(format(value, spec))] * 4
        assert {type(each) for each in readings} == {float}
        assert not spec or len(text) == int(re.search(r"\d+", spec)[0])


@pytest.mark.parametrize(
    ("field", "value", "text"),
    [
        ("{x}", 1e-5, "1.0e-05"),
        ("{x:12.5g}", 2.0, "         2.0"),
        ("{x:<8.3g}|", 2.0, "2.0     |"),
        ("{x:+08.3g}", -2.0, "-00002.0"),
        ("{x:<09.1e}|", 2e-5, "2.0e-05  |"),
        ("{x}", 12, "12"),
        ("{x:8g}", 3_000_000, " 3000000"),
        ("{x:5.3}", 12, "   12"),
        ("{x:#5.0f}", 12, "   12"),
        ("{x:03d}", 7, "007"),
        ("{x:6.2f}", 12, " 12.00"),
    ],
)
def test_the_point_goes_by_the_kind_of_variable(field, value, text):
    assert filled(field, x=value) == text


def test_the_point_never_shifts_a_line():
    with pytest.raises(EvaluationError, match=r"12345\.0 is too wide for \{x:6\.5g\}"):
        filled("{x:6.5g}{y:6.5g}", x=12345.0, y=1.0)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_a_template_in_a_wide_encoding(encoding):
    raw = Template.of("k = {k}\r\n".encode(encoding)).filled({"k": 2.0})
    assert raw == "k = 2.0\r\n".encode(encoding)


PROBLEM = """[variables]
k = { min = 1e-6, max = 1, start = 1e-5 }
m = { min = 0, max = 500, start = 2 }
n = { min = 1, max = 9, start = 3, integer = true }
[objective]
command = ["sh", "-c", "echo 1"]
templates = { "deck.inp" = "deck.tpl" }
keep = "all"
[solver]
max_evals = 1
"""


def test_a_run_writes_its_deck_so(here):
    write(p_toml=PROBLEM, deck_tpl="{k}\n{m:12.5g}{n:5}\n")
    assert "warning" not in conewalk("run p.toml").output
    assert Path("p.runs/1/deck.inp").read_text() == "1.0e-05\n         2.0    3\n"


@pytest.mark.parametrize(
    ("deck", "code", "message"),
    [
        ("{k}{m}{n}", 0, "{k}, {m}, {n} in deck.inp have no width"),
        ("{k}{m}{n}", 0, "as in {k:12.5e}{m:12.5e}{n:6d}."),
        ("{k:12.5e}{m}   {n:5}", 0, "{m} in deck.inp has no width"),
        ("{k     } {m} {n}", 0, "{k     } in deck.inp stays as it is"),
        ("{k} {n} {m:3.0f}", 2, "unless m has integer = true"),
    ],
)
def test_check_speaks_of_columns_that_could_shift(here, deck, code, message):
    write(p_toml=PROBLEM, deck_tpl=deck)
    assert message in conewalk("check p.toml", code).output
