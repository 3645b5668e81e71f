"""`conewalk ask` and `conewalk tell`, with a spreadsheet in between."""

from pathlib import Path

import numpy as np
import pytest
from files import conewalk, edit, rows, write
from support import thorough

from conewalk import read_journal

PROBLEM = """constraints = ["sugar + flour <= 1", "density <= 0.9"]
[variables]
sugar = { min = 0, max = 1, start = 0.1234567 }
flour = { min = 0, max = 1 }
[objective]
sense = "maximize"
[outputs]
density = {}
"""
DATA = Path(__file__).parent / "data"
HEADER = "id,sugar,flour,value,density\n"


@pytest.fixture(autouse=True)
def problem(here):
    write(p_toml=PROBLEM)


def ask(flags="--count 3"):
    return rows(conewalk(f"ask p.toml {flags}").stdout)


def bake(row):
    sugar, flour = float(row["sugar"]), float(row["flour"])
    return row | {"value": 5 - (sugar - 0.5) ** 2 - (flour - 0.4) ** 2, "density": 3 * sugar}


def table(filled, form=str):
    lines = (",".join(v if v == "" else form(float(v)) for v in row.values()) for row in filled)
    return HEADER + "\n".join(lines) + "\n"


def tell(content, code=0, flags=""):
    write(t_csv=content if isinstance(content, str | bytes) else table(content))
    return conewalk(f"tell p.toml t.csv {flags}", code).output


def history():
    return read_journal("p.journal.jsonl")


def test_the_table_has_ids_settings_and_empty_results():
    text = conewalk("ask p.toml --count 3").stdout
    assert text.startswith(HEADER + "1,0.1234567,") and text.count(",,\n") == 3


@pytest.mark.parametrize(
    ("counts", "digits"), [([1, 4, 2], 4), thorough([1, 4, 2], 15), thorough([3], 4), ([3], 15)]
)
@pytest.mark.thorough
def test_a_lab_finds_the_optimum_whatever_it_rounds_to(counts, digits):
    for day in range(12):
        asked = ask(f"--count {counts[day % len(counts)]}")
        tell(
            [
                bake(row | {k: f"{float(row[k]):.{digits}g}" for k in ("sugar", "flour")})
                for row in asked
            ]
        )
    assert -history().best[-1] == pytest.approx(5 - 0.2**2, abs=2e-4)


def test_asking_again_repeats_what_is_owed():
    first, second, third = asked = ask()
    assert ask() == ask("") == ask("--count 5") == asked
    assert "Took 1 new result. Points awaiting a result: 2" in tell([first, bake(second), third])
    assert ask() == [first, third]
    assert "Took 2 new" in tell(map(bake, reversed(asked)))
    assert ask()[0]["id"] == "4" and len(history()) == 3


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: (
            text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig")
        ),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("Ofen 2, 180 °C\n,,,,\n" + text.replace("\n", ",notes\n,,,,,\n")).encode(
            "cp1252"
        ),
    ],
)
def test_a_spreadsheets_copy_is_taken_for_the_points_asked(saved):
    asked = ask()
    tell(saved(table(map(bake, asked), "{:.15g}".format)))
    assert history().x.tolist() == [[float(row["sugar"]), float(row["flour"])] for row in asked]
    assert "instead_of" not in Path("p.journal.jsonl").read_text()


def test_the_settings_that_were_used_are_what_is_recorded():
    first, second, third = ask()
    said = tell(
        [
            bake(first | {"sugar": "0.12"}),
            bake(second | {"sugar": "0.3", "flour": "0.9"}) | {"value": 99},
        ]
    )
    assert history().x[:, 0].tolist() == [0.12, 0.3]
    assert "line 3) break" in said and "99" not in said.partition("Best value")[2].split("\n")[0]
    assert ask() == [third]


def test_ids_alone_failures_and_experiments_of_ones_own():
    ask()
    tell("id,value,density\n1,4,0.5\n2,failed,\n3,4.5,#N/A\n")
    tell(HEADER + ",0.25,0.5,7,0.1\n")
    assert np.array_equal(history().fun, [-4, np.nan, np.nan, -7], equal_nan=True)
    assert "Best value: 7" in tell([bake(row) for row in ask()])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,,,1,1", "line 3: no point was asked for with the id 9"),
        ("2,,,good,1", "value is 'good'"),
        ("2,,,1,", "density is empty"),
        ("2,,,,1", "value is empty"),
        ("2,some,,1,1", "sugar is 'some'"),
        (",,0.5,1,1", "sugar is empty"),
    ],
)
def test_a_table_with_an_error_changes_nothing(row, message):
    ask()
    before = Path("p.journal.jsonl").read_bytes()
    assert message in tell(f"{HEADER}1,,,4,0.5\n{row}\n", 2)
    assert Path("p.journal.jsonl").read_bytes() == before


def test_a_slip_can_be_amended_but_never_silently():
    ask()
    tell(HEADER + "1,,,45,0.5\n")
    assert "--amend" in tell(HEADER + "1,,,4.5,0.5\n", 2)
    assert "Best value: 4.5" in tell(HEADER + "1,,,4.5,0.5\n", flags="--amend")
    assert history().fun.tolist() == [-4.5]


def test_an_edit_between_asking_and_telling():
    asked = ask()
    sugar, flour = PROBLEM.splitlines(keepends=True)[2:4]
    edit("p.toml", sugar + flour, flour + sugar.replace("max = 1", "max = 0.2"))
    assert ask() == [row for row in asked if float(row["sugar"]) <= 0.2] != asked
    tell(map(bake, asked))
    assert history().x[:, 1].tolist() == [float(row["sugar"]) for row in asked]
    assert all(float(row["sugar"]) <= 0.2 for row in ask())


def test_the_end_of_the_budget_leaves_nothing_to_ask():
    write(p_toml=PROBLEM + "[solver]\nmax_evals = 2")
    assert "Used all evaluations" in tell(map(bake, ask()))
    done = conewalk("ask p.toml")
    assert (done.stdout, "nothing more to ask" in done.stderr) == (HEADER, True)


def test_a_formula_and_a_fit_need_no_value_column():
    variables = "[variables]\nid = { min = 0, max = 4, start = 1 }\n[objective]\n"
    write(p_toml=variables + 'value = "price / strength"')
    assert list(ask()[0]) == ["id_", "id", "price", "strength"]
    assert "Best value: 1.5" in tell("id_;price;strength\n1;3;2")
    write(p_toml=variables + "fit = { y = { value = [1, 2] } }")
    assert list(ask("--fresh")[0]) == ["id_", "id", "y[0]", "y[1]"]
    assert "Best cost (the misfit to the data): 2" in tell("id_,y[0],y[1]\n1,1,4")


def test_run_points_to_ask_and_check_accepts_it():
    assert "conewalk ask" in conewalk("run p.toml", 2).output
    assert "by hand" in conewalk("check p.toml").output
    assert "no point was asked for" in tell(HEADER + "1,,,1,1", 2)
    assert not Path("p.journal.jsonl").exists()


def test_results_from_before_the_first_ask_get_ids_by_which_to_correct_them():
    assert "has the id 1" in tell(HEADER + ",0.7,0.25,7,0.1\n")
    tell(HEADER + "1,0.07,0.25,7,0.1\n", flags="--amend")
    assert history().x.tolist() == [[0.07, 0.25]] and ask()[0]["id"] == "2"


@pytest.mark.parametrize("header", ["id,sugar/kg,flour", "id,Zucker,flour", "id,sug,note"])
def test_a_changed_heading_does_not_hide_the_settings_used(header):
    ask()
    assert "there is no column 'sugar'" in tell(f"{header},value,density\n1,0.2,0.3,4,0.5", 2)


def test_a_point_is_asked_again_for_an_output_that_it_lacks():
    tell(map(bake, (first := ask("--count 1"))))
    write(p_toml=PROBLEM.replace("density", "weight"))
    (again,) = ask("--count 1")
    assert (again["id"], again["sugar"]) == ("2", first[0]["sugar"])
    assert "Best value: 4" in tell("id,value,weight\n2,4,0.5")


@pytest.mark.thorough
def test_the_report_of_a_noisy_campaign_gives_the_answer_that_tell_gave():
    write(p_toml=PROBLEM + "[solver]\noptions = { noise = 0.02 }")
    rng = np.random.default_rng(0)
    for _ in range(12):
        said = tell(
            [(done := bake(row)) | {"value": done["value"] + rng.normal(0, 0.02)} for row in ask()]
        )
    ask()
    conewalk("report p.journal.jsonl")
    value, page = (
        said.partition("Best value: ")[2].split()[0],
        Path("p.journal.html").read_text("utf-8"),
    )
    assert f"<b>{value}</b>" in page and "Not finished" in page


def test_a_stored_campaign_opens_whole_and_goes_on():
    Path("p.journal.jsonl").write_bytes((DATA / "by-hand-v2.jsonl").read_bytes())
    assert history().x.tolist()[0] == [0.12, 0.4] and history().fun.tolist() == [-4.5, -4]
    assert [row["id"] for row in ask()] == ["3"]
    assert "3 evaluations" in tell(map(bake, ask()))
