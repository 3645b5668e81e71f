"""Options and stock sizes in problem files: reading them, formulas, and handing them over."""

import json
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from files import conewalk, edit, write

from conewalk import read_journal
from conewalk._cli.problem_file.document import ProblemFileError
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.simulator.programs import command_line

METALS = "{ brass = { density = 8.5, price = 7 }, steel = { density = 7.9, price = 2 } }"
VARIABLES = f"""[variables]
metal = {{ choices = {METALS}, start = "Steel" }}
bore = {{ choices = [42, 15, 22], start = 22 }}
wall = {{ min = 1, max = 8 }}
"""
AWKWARD = ["a  b", "x,y", 'say "hi"', "it's", "=1+1", "-n", "{wall}", "сталь", "$(touch z);`id`\\"]


def job(text):
    write(p_toml=text)
    return read_job(Path("p.toml"))


def labelled(labels, objective):
    return job(f"[variables]\nm = {{ choices = {json.dumps(labels)} }}\n[objective]\n{objective}")


def arguments(command, *x):
    with ExitStack() as stack:
        return command.arguments(command.values(np.array(x, float)), Path(), stack)


def test_choices_are_read_and_described(here):
    found = job(f'constraints = ["metal.price * wall <= 20", "bore >= 5 wall"]\n{VARIABLES}')
    system = found.problem.system
    assert (system.lb.tolist(), system.ub.tolist()) == ([0, 15, 1], [1, 42, 8])
    assert found.start()[:2].tolist() == [1, 22] and system.A.tolist() == [[0, 1, -5]]
    (formula,) = found.problem.kept.formulas
    values = [formula.function(np.array([index, 15, 3])) for index in (-2, 0.4, 0.6, 9)]
    assert values == [21, 21, 6, 6]
    assert formula.jacobian(np.array([1.0, 15, 3])).tolist() == [0, 0, 2]
    shown = " ".join(conewalk("check p.toml").output.split())
    assert "metal steel one of its 2 options" in shown
    assert "density price brass 8.5 7 steel 7.9 2" in shown and "15, 22, 42" in shown


@pytest.mark.parametrize(("sizes", "doubts"), [("1,5, 2,25", 1), ("900, 1,200", 1), ("1,2,5", 0)])
def test_a_comma_that_may_be_part_of_a_size_is_doubted(here, sizes, doubts):
    warnings = job(f"[variables]\nd = {{ choices = [{sizes}] }}").warnings
    assert ["as two sizes" in each for each in warnings] == [True] * doubts


def test_a_property_of_zero_leaves_the_other_slopes(here):
    text = 'constraints = ["sqrt(m.k) + a^2 <= 1"]\n[variables]\na = {}\nm.choices.none.k = 0'
    assert job(text).problem.kept.formulas[0].jacobian(np.array([3.0, 0])).tolist() == [6, 0]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("choices = [1, 2], min = 0", "min: the choices are all"),
        ("choices = [1, 2], step = 1", "step: the choices are all"),
        ('choices = ["a", "b"], log = true', "no order"),
        ("choices = [0, 2], log = true", "must be positive"),
        ('choices = ["oak", "pine"], start = "pin"', "no option 'pin'. Did you mean 'pine'"),
        ('choices = ["oak", "pine"], start = 1', "no option 1"),
        ("choices = [15, 22], start = 20", "nearest is 22"),
        ('choices = ["a", 1]', "all texts or all finite numbers"),
        ('choices = "a, b"', "must be a list"),
        ("choices = []", "from 1 to"),
        ('choices = ["C:\\temp"]', "control character"),
        ('choices = ["é", "e\u0301"]', "twice"),
        ("choices = { a = { k = 1 }, b = {} }", "'b' lacks the property k"),
        ("choices = { 1.4301 = { k = 1 } }", "If 1.4301 is a label"),
    ],
)
def test_contradictions_are_refused(here, entry, message):
    with pytest.raises(ProblemFileError, match=f"line 2: variables.m.*{message}"):
        job(f"[variables]\nm = {{ {entry} }}")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("metal <= 1", "metal is a label such as 'brass', and no number.*metal.density"),
        ("metal.prise <= 1", "Did you mean 'price'"),
        ("metl.price <= 1", "Did you mean 'metal'"),
        ("wall.bore <= 1", r"wall has no properties.*write \*"),
    ],
)
def test_formulas_that_misuse_a_choice_are_refused(here, formula, message):
    with pytest.raises(ProblemFileError, match=message):
        job(f'constraints = ["{formula}"]\n{VARIABLES}')


def test_a_function_gets_labels_and_formulas_are_kept(here):
    write(
        pipe_py="def f(wall, metal, bore):\n"
        "    assert type(bore) is int and {'brass': 7, 'steel': 2}[metal] * wall <= 9\n"
        "    return {'loss': 100 / bore / wall}\n",
        p_toml=f'constraints = ["metal.price * wall <= 9"]\n{VARIABLES}[objective]\n'
        'function = "pipe.py:f"\nvalue = "loss + metal.density"\n'
        '[solver]\non_error = "raise"\nmax_evals = 6\nprogress = false',
    )
    conewalk("run p.toml")
    history = read_journal("p.journal.jsonl")
    metal, bore, wall = history.x.T
    assert history.fun == pytest.approx(100 / bore / wall + np.where(metal, 7.9, 8.5))
    edit("pipe.py", "metal, bore)", "metl, bore)")
    Path("pipe.py").rename("other.py")
    edit("p.toml", "pipe.py", "other.py")
    assert "Did you mean 'metl'" in conewalk("run p.toml --fresh", 2).output


def test_labels_and_properties_are_written(here):
    write(t_tpl="{metal:7}|{metal:>6s}|{metal.density:6.2f}|{metal.price}|{bore}|{os.path}")
    command = job(
        f"{VARIABLES}[objective]\ntemplates = {{ t = 't.tpl' }}\n"
        'command = "echo {metal} {metal.density:.3f} {{metal.price}} {bore} {wall}"'
    ).objective
    filled = command.workspace.templates["t"].filled(command.values(np.array([0.0, 42, 2])))
    assert filled == b"brass  | brass|  8.50|7|42|{os.path}"
    assert arguments(command, 1, 15, 2)[1:] == ["steel", "7.900", "{metal.price}", "15", "2.0"]


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (b"{metal.densty}", "Did you mean 'density'"),
        (b"{metal:3}", "brass is too wide"),
        (b"{metal:5.2f}", "can only be a width"),
        (b"{metal.density:d}", "cannot show 8.5"),
        (b"{bore:.0e}", "cannot show 15"),
        (b"{wall:s}", "s is for labels"),
        (b"\xb0 {odd}", "not UTF-8, and cannot hold the label '鋼;'"),
        (b"#!/bin/sh\necho {odd}", "a script would misread its ';'"),
    ],
)
def test_a_field_that_cannot_hold_an_entry_is_refused(here, template, message):
    write(t_tpl=template)
    with pytest.raises(ProblemFileError, match=message):
        job(f'{VARIABLES}odd.choices = ["鋼;"]\n[objective]\ncommand = "a"\ntemplates.t = "t.tpl"')


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX shell")
def test_a_shell_takes_a_label_for_one_piece_of_text(here):
    script = (
        """printf '%s\\n' {m} "<{m}>" '<{m}>' \\"{m} "$(printf %s {m})"; cat <<END\n{m}\nEND\n"""
    )
    command = labelled(AWKWARD, f'command = ["env", "sh", "-ec", {json.dumps(script)}]').objective
    for index, label in enumerate(AWKWARD):
        printed = subprocess.check_output(arguments(command, index), encoding="utf-8")
        assert printed.splitlines() == [label, *[f"<{label}>"] * 2, f'"{label}', label, label]
    assert not Path("z").exists()


@pytest.mark.parametrize(
    ("text", "label", "sign"),
    [
        ('{"m": "{m}"}', 'a", "b": "c', '"'),
        ('{"a": "\\"", "m": "in {m}"}', "C:\\new", "\\"),
        ("m: 'it''s {m}'", "O'Neil", "'"),
        ('m = """\n{m}"""', "a\\tb", "\\"),
    ],
)
def test_a_label_that_would_alter_the_quoted_text_around_it_is_refused(here, text, label, sign):
    write(t_tpl=text)
    for objective in (
        'command = "a"\ntemplates.t = "t.tpl"',
        f"command = ['a', {json.dumps(text)}]",
    ):
        with pytest.raises(ProblemFileError) as caught:
            labelled(["plain", label], objective)
        assert f"may be {label!r}" in str(caught.value)
        assert f"would misread its {sign!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "label"),
    [('a = "{m}"', "O'Neil"), ("a = '{m}'", 'C:\\2"'), ('"a" {m} "b"', '2"'), ('1" {m} 3"', '2"')],
)
def test_a_label_that_needs_no_escape_where_it_stands_is_written(here, text, label):
    write(t_tpl=text)
    command = labelled([label], 'command = "a"\ntemplates.t = "t.tpl"').objective
    filled = command.workspace.templates["t"].filled({"m": label})
    assert filled.decode() == text.replace("{m}", label)


def test_an_argument_and_the_file_of_values_keep_a_label_whole(here):
    named, unnamed = (labelled(AWKWARD, f'command = "a {m}"').objective for m in ("--m={m}", ""))
    for index, label in enumerate(AWKWARD):
        assert arguments(named, index)[1:] == [f"--m={label}"]
        with ExitStack() as stack:
            *_, file = unnamed.arguments({"m": label}, Path(), stack)
            assert shlex.split(Path(file).read_text("utf-8")) == [label]


def test_windows_shells_get_a_label_in_quotes_or_not_at_all(here, monkeypatch):
    batch = arguments(labelled(["x,y"], 'command = "go.bat {m}"').objective, 0)
    inline = labelled(["a & b"], """command = ["cmd", "/c", 'go {m} "{m}"']""").objective
    assert arguments(inline, 0)[-1] == 'go "a & b" "a & b"'
    for words in ('"cmd", "/c", "go {m}"', '"pwsh", "-c", "go {m}"', '"python", "-c", "{m}"'):
        with pytest.raises(ProblemFileError, match="would misread its '\"'"):
            labelled(['5"'], f"command = [{words}]")
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line(batch) == 'go.bat "x,y"'


@pytest.mark.skipif(sys.platform == "win32", reason="it needs echo")
def test_values_are_stale_once_a_property_that_the_command_gets_is_edited(here):
    job(f'{VARIABLES}[objective]\ncommand = "echo {{metal.density}}"\n[solver]\nmax_evals = 1')
    conewalk("run p.toml")
    edit("p.toml", "price = 2", "price = 3")
    conewalk("run p.toml")
    edit("p.toml", "7.9", "7.8")
    assert "metal.density was 7.9 for 'steel'" in conewalk("run p.toml", 3).output
