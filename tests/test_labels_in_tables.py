"""Labels in the tables and the output of the command line, and edits of a problem file's lists."""

import csv
import io
import json
from pathlib import Path

import pytest
from files import PYTHON, answer, conewalk, edit, rows, write

from conewalk import read_journal
from conewalk._cli.runs.form import Form
from conewalk._cli.text.labels import Labels

pytestmark = pytest.mark.usefixtures("here")
AWKWARD = ["=1+1", "+5V", "-", "@a", 'a, "b"', "c;=d", "007", "1e5", "1-2", "TRUE", "#N/A", "钢 é"]
AWKWARD += ["'tis", " two  spaces", "Total", "nan"]
OAK = "oak = { price = 2 }, "
PRICED = f"{{ {OAK}steel = {{ price = 5 }}, brass = {{ price = 9 }} }}"


def problem(choices, rest=""):
    variables = f"metal = {{ choices = {choices} }}\nbore = {{ choices = [15, 22, 28] }}"
    write(p_toml=f"[variables]\n{variables}\n{rest}")


def tell(text, code=0, flags=""):
    write(t_csv=text)
    return conewalk(f"tell p.toml t.csv {flags}", code).output


def stored():
    history = read_journal("p.journal.jsonl")
    pairs = zip(history.x, history.fun, strict=True)
    return [(*history._problem.shown(x), value) for x, value in pairs]


@pytest.mark.parametrize(
    ("cell", "label"),
    [
        *[("OAK", "oak"), ("o ak", "oak"), ("ｏａｋ", "oak"), ("Co", "Co"), ("CO", "CO")],
        *[("e\u0301", "é"), ("Ã©", "é"), ("it’s", "it's"), ("'=A1", "=A1"), ("=a1", "=A1")],
        *[("7", "007"), ("1.00E+05", "1e5"), ("6061,0", "6061"), ("5.00%", "5%")],
        *[("2-Jan", "1/2"), ("01.02.2025", "1/2"), ("2025-03-04", "3/4"), ("WAHR", "TRUE")],
    ],
)
def test_what_people_and_spreadsheets_make_of_a_label_is_understood(cell, label):
    labels = ["oak", "Co", "CO", "é", "it's", "=A1", "007", "1e5", "6061", "5%", "1/2", "3/4"]
    labels += ["TRUE"]
    assert labels[Labels(labels).find(cell, None, False)] == label


@pytest.mark.parametrize(
    ("cell", "asked", "says"),
    [
        ("co", 0, "may be any of 'Co', 'CO'"),
        ("stel", None, "Nearest: 'steel'"),
        ("0", None, "none of its options"),  # an index
        ("2/1", None, "none of its options"),
        ("1.1", 4, "what a spreadsheet made of '1.10'"),
    ],
)
def test_a_cell_that_names_no_option_or_several_is_refused(cell, asked, says):
    labels = Labels(["Co", "CO", "steel", "1.1", "1.10", "1/2"])
    with pytest.raises(ValueError, match=says):
        labels.find(cell, asked, False)
    assert labels.find("'1.1", 4, False) == labels.find("1.1", 4, True) == 3


@pytest.mark.parametrize("name", ["printed", "t.csv", "t.xlsx"])
def test_any_label_stays_text_and_comes_back(name):
    write(p_toml=f"variables.metal.choices = {json.dumps(AWKWARD)}\nsolver.target = 0")
    form = Form(["value", "metal", "id"], [*enumerate(AWKWARD)], {"metal": AWKWARD})
    if name == "printed":
        write(printed_csv=form.as_csv())
        name = "printed.csv"
    else:
        form.save(Path(name))
    if name.endswith("xlsx"):
        sheet = pytest.importorskip("openpyxl").load_workbook(name).active
        assert {(cell.data_type, cell.number_format) for cell in sheet["B"]} == {("s", "@")}
    else:
        cells = [row[1] for row in csv.reader(io.StringIO(Path(name).read_text("utf-8-sig")))]
        assert not any(part[0] in "=+-@" for cell in cells for part in cell.split(";"))
        assert ("007" in cells) == (name == "printed.csv")
    assert json.loads(conewalk(f"tell p.toml {name} --json").stdout)["x"] == {"metal": "=1+1"}
    assert stored() == [(label, value) for value, label in enumerate(AWKWARD)]


def test_a_workbook_offers_the_options():
    openpyxl = pytest.importorskip("openpyxl")
    problem('["oak", "6061"]')
    conewalk("ask p.toml --count 2 --out t.xlsx")
    sheet = openpyxl.load_workbook("t.xlsx").active
    (offer,) = sheet.data_validations.dataValidation
    assert offer.formula1 == '"oak,6061"' and "B3" in offer and sheet["B2"].value in ("oak", "6061")
    conewalk("ask p.toml --out t.xlsx")  # it holds nothing that would be lost


def test_other_options_and_sizes_may_be_used():
    problem(PRICED)
    conewalk("ask p.toml --count 2")
    said = tell("id,metal,bore,value\n1,oak,15,3\n2,stell,22,2\n", 2)
    assert "line 3: metal is 'stell'" in said and "Nearest: 'steel'" in said and not stored()
    said = tell("id,metal,bore,value\n1,\u00a0OAK ,15,3\n2,brass,23,1\n,Steel,28,2\n")
    assert stored() == [("oak", 15, 3), ("brass", 23, 1), ("steel", 28, 2)]
    assert "a size that is not listed" in said and "(not a listed size)" in said
    assert "metal  brass" in said


def test_a_first_row_without_numbers_is_no_row_of_units():
    write(p_toml='[variables]\nmetal = { choices = ["oak", "steel"] }')
    tell("id,metal,value\n,oak,failed\n,steel,1\n")
    assert [label for label, _ in stored()] == ["oak", "steel"]


def test_a_removed_option_keeps_its_own_price_and_its_rows():
    problem(PRICED, '[objective]\nvalue = "mass * metal.price"\n[outputs]\nmass = {}')
    edit("p.toml", "metal = {", 'metal = { start = "oak",')
    assert rows(conewalk("ask p.toml").stdout)[0]["metal"] == "oak"
    tell(table := "id,metal,bore,mass\n,oak,28,1\n,steel,28,1\n")
    edit("p.toml", f'start = "oak", choices = {{ {OAK}', "choices = { ")
    assert "oak" not in conewalk("ask p.toml").stdout
    assert "rules out id 1, so do not run that." in conewalk("ask p.toml --pending").output
    said = tell(table + "1,oak,15,2\n")
    assert "Took 1 new result" in said and "no longer listed" in said and "Best value: 5" in said
    assert stored() == [("oak", 28, 2), ("steel", 28, 5), ("oak", 15, 4)]
    edit("p.toml", "{ steel", "{ oak = { price = 3 }, steel")
    assert "Best value: 3" in tell(table)
    assert [value for *_, value in stored()] == [3, 5, 6]


def test_a_property_that_the_command_reads_is_watched_also_while_its_option_is_away():
    command = f'[{PYTHON}, "-c", "import sys; print(sys.argv[1])", "{{metal.price}}"]'
    problem(PRICED, f"[objective]\ncommand = {command}\n[solver]\nmax_evals = 1")
    edit("p.toml", "metal = {", 'metal = { start = "oak",')
    assert answer()["x"]["metal"] == "oak"
    edit("p.toml", 'start = "oak",', "")
    edit("p.toml", "price = 5", "price = 6")  # of an option that has no value yet
    edit("p.toml", OAK, "")
    edit("p.toml", "max_evals = 1", "max_evals = 2")
    assert "No longer listed: metal = 'oak'" in conewalk("run p.toml").output
    edit("p.toml", "{ steel", "{ oak = { price = 3 }, steel")
    assert "stale: metal.price was 2.0 for 'oak'" in conewalk("run p.toml", 3).output


def test_a_function_that_gets_an_index_cannot_follow_a_new_order():
    write(by_index_py="def cost(x):\n    return [2, 5][int(x[0])] + x[1]\n")
    problem(
        '["oak", "steel"]', '[objective]\nfunction = "by_index.py:cost"\n[solver]\nmax_evals = 1'
    )
    assert answer()["x"]["bore"] == 22
    edit("p.toml", '"oak", "steel"', '"steel", "oak"')
    assert "stale: the function gets metal as an index" in conewalk("run p.toml", 3).output


def test_evaluations_are_taken_from_elsewhere_by_their_labels():
    problem('["007", "=oak", "steel"]')
    tell("id,metal,bore,value\n,007,15,1\n,=oak,15,2\n,steel,15,3\n")
    Path("p.journal.jsonl").rename("old.jsonl")
    conewalk("report old.jsonl")
    write(by_name_py="def cost(metal, bore):\n    return 9\n")
    rest = '[objective]\nfunction = "by_name.py:cost"\n[solver]\nmax_evals = 1'
    problem('["steel", "=oak", "007"]', rest)
    assert answer("--from old.csv")["x"]["metal"] == "007"
    assert stored()[:3] == [("007", 15, 1), ("=oak", 15, 2), ("steel", 15, 3)]
    problem('["steel", "=oak"]', rest)
    said = conewalk("run p.toml --fresh --from old.jsonl").output
    assert "skipped 1 evaluation, since metal has no option '007'" in said
    assert stored()[:2] == [("=oak", 15, 2), ("steel", 15, 3)]


def test_a_run_that_was_cut_short_says_what_is_still_out():
    write(cut_py="def cost(metal, bore):\n    raise KeyboardInterrupt\n")
    problem('["oak"]', '[objective]\nfunction = "cut.py:cost"\n[solver]\nasynchronous = true')
    assert "1 evaluation was cut short" in conewalk("run p.toml", 130).stdout
    assert "It will be run again first." in conewalk("run p.toml", 130).stderr
