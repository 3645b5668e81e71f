"""A lab's day: replicates, the settings really used, full trays, workbooks and old consoles."""

import json
import math
import statistics
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from files import conewalk, edit, rows, write
from typer.testing import CliRunner

from conewalk import Optimizer, minimize, read_journal
from conewalk._cli.app import app
from conewalk._interface.text.cells import as_meant, inert

PROBLEM = """constraints = ["T + 10 acid <= 95"]
[variables]
T = { min = 40, max = 90, step = 1 }
acid = { min = 0, max = 1, step = 0.05 }
[objective]
sense = "maximize"
[solver]
max_evals = 35
"""
HEADER = "id,T,acid,value\n"


@pytest.fixture(autouse=True)
def problem(here):
    write(p_toml=PROBLEM)


def ask(count=3):
    return rows(conewalk(f"ask p.toml --count {count}").stdout)


def tell(text, flags="", header=HEADER):
    write(t_csv=header + text)
    return json.loads(conewalk(f"tell p.toml t.csv --json {flags}").stdout)


def run(asked):
    lines = []
    for row in asked:
        value = 90 - (float(row["T"]) - 74) ** 2 / 30 - 40 * (float(row["acid"]) - 0.6) ** 2
        lines.append(f"{row['id']},{row['T']},{row['acid']},{value}\n")
    return tell("".join(lines))


def history():
    return read_journal("p.journal.jsonl")


@pytest.mark.parametrize("again", ["1", ""])
def test_replicates_count_once_each_give_the_noise_and_are_judged_by_their_mean(again):
    ask()
    table = f"1,60,0.5,70\n{again},60,0.5,62\n2,70,0.5,68\n3,50,0.5,40\n,70,0.5,69\n,70,0.5,68\n"
    squares = statistics.variance([70, 62]) + 2 * statistics.variance([68, 69, 68])
    for told in (tell(table), tell(table)):
        assert told["noise"] == pytest.approx(math.sqrt(squares / 3))
        assert (told["x"]["T"], told["fun"]) == (70, pytest.approx(205 / 3))
        assert "from the replicates" in told["message"]
        assert sorted(-history().fun) == [40, 62, 68, 68, 69, 70]


def test_a_replicate_may_come_later_and_be_corrected():
    ask()
    tell("1,60,0.5,70\n")
    assert tell("1,60,0.5,70\n1,60,0.5,7.2\n")["fun"] == 38.6
    assert tell("1,60,0.5,70\n1,60,0.5,72\n", "--amend")["fun"] == 71
    assert tell(",60,0.5,74\n")["fun"] == 72
    assert sorted(-history().fun) == [70, 72, 74]


def test_an_own_experiment_at_an_owed_point_leaves_room_for_its_result():
    first, *_ = ask()
    tell(f",{first['T']},{first['acid']},70\n")
    assert tell("1,,,72\n")["fun"] == 71


def test_a_setting_meets_a_limit_only_if_its_replicates_do_on_average():
    edit("p.toml", '95"]', '95", "dirt <= 1"]\n[outputs]\ndirt = {}')
    table = ",60,0.5,70,0.9\n,60,0.5,71,1.5\n,70,0.5,50,0.5\n"
    assert tell(table, header="id,T,acid,value,dirt\n")["x"]["T"] == 70


def test_given_replicates_show_noise_but_a_crash_beside_a_value_does_not():
    points = [[0.0], [1], [2], [3], [1]]

    def noise(last):
        return Optimizer(
            None, bounds=[(0, 3)], evaluations=(points, [4, 1, 2, 5, last])
        ).result.noise

    assert [noise(1.5), noise(1), noise(1e10)] == [pytest.approx(0.5 / 2**0.5), 0, 0]


@pytest.mark.parametrize("number", ["1", ""])
def test_a_setting_off_the_step_can_be_the_answer_but_is_never_asked_for(number):
    ask()
    tell(f"{number},51.3,0.5,99\n2,89.5,0.9,200\n")
    for _ in range(3):
        told = run(asked := ask(6))
        assert all(float(row["T"]).is_integer() for row in asked)
        assert (told["x"]["T"], told["fun"], told["off_step"]) == (51.3, 99, ["T"])
    assert "off the step: T = 51.3 is not a whole number" in told["message"]
    assert "51.3  (off the step)" in conewalk("tell p.toml t.csv").stdout
    assert history().feasible.sum() == len(history()) - 1 and history().best[-1] == -99


def test_a_setting_off_the_step_that_breaks_a_formula_is_ruled_out():
    edit("p.toml", "T + 10 acid <= 95", "T * acid <= 40")
    ask()
    assert tell("1,51.3,0.9,99\n2,60,0.5,1\n")["fun"] == 1
    assert history().feasible.tolist() == [False, True]


def test_an_answer_off_the_step_is_no_success_while_its_grid_point_is_untried():
    optimizer = Optimizer([3.0], bounds=[(0, 9)], integrality=True)
    while not optimizer.done:
        points = optimizer.ask()
        used = np.where(points == 5, 5.2, points)
        optimizer.tell(points, (used[:, 0] - 5) ** 2, used=used)
    assert (optimizer.result.x.tolist(), optimizer.result.success) == ([5.2], False)


def test_a_point_off_the_step_from_another_run_is_still_left_out():
    with pytest.warns(UserWarning, match="not used"):
        result = minimize(lambda x: x @ x, [2], integrality=True, evaluations=([[0.5]], [-1]))
    assert result.x.tolist() == [0]


def test_every_tray_is_full_of_new_feasible_points_until_the_budget_ends():
    seen = []
    for count, expected in [(8, 8), (2, 2), (8, 8), (8, 8), (8, 8), (8, 1)]:
        told = run(asked := ask(count))
        assert len(asked) == expected
        seen += [(float(row["T"]), float(row["acid"])) for row in asked]
    assert len(set(seen)) == told["nfev"] == 35 and not ask()
    assert all(t % 1 == 0 and round(20 * a, 9) % 1 == 0 and t + 10 * a <= 95 for t, a in seen)
    assert told["x"] == {"T": 74, "acid": 0.6}


def test_a_small_grid_is_given_whole_and_then_said_to_be_spent():
    write(p_toml=PROBLEM.replace("step = 1 ", "step = 20 ").replace("0.05", "0.5"))
    run(first := ask(8))
    done = conewalk("ask p.toml --count 8")
    assert len({(row["T"], row["acid"]) for row in first + rows(done.stdout)}) == 3 * 3
    assert "Only 1 of 8 points can be given: the constraints and steps leave no more" in done.stderr


def test_no_in_a_column_of_failures_keeps_the_value():
    ask(5)
    table = "1,,,5,no\n2,,,6,FALSE\n3,,,7,0\n4,,,8,yes\n5,,,,No\n"
    tell(table, header="id,T,acid,value,failure\n")
    assert np.array_equal(history().fun, [-5, -6, -7, np.nan], equal_nan=True)


def test_units_in_a_told_table():
    ask()
    told = tell("1,51.3 °C,0.5,62%\n2,60,0.5,7%\n", header="id,T [°C],acid (mol/l),value\n")
    assert (told["x"], told["fun"]) == ({"T": 51.3, "acid": 0.5}, 62)


def test_a_workbook_goes_out_and_comes_back_and_is_not_overwritten_before_that():
    def change(**cells):
        book = openpyxl.load_workbook("t.xlsx")
        for name, value in cells.items():
            book.active[name] = value
        book.save("t.xlsx")
        return book

    def refused():
        before = Path("t.xlsx").read_bytes(), Path("p.journal.jsonl").read_bytes()
        said = conewalk("ask p.toml --out t.xlsx --fresh", 2).output
        assert (Path("t.xlsx").read_bytes(), Path("p.journal.jsonl").read_bytes()) == before
        return said

    assert not conewalk("ask p.toml --count 2 --out t.xlsx").stdout
    heading, *cells = change().active.values
    assert heading == ("id", "T", "acid", "value")
    assert cells == [(int(r["id"]), float(r["T"]), float(r["acid"]), None) for r in ask()]
    change(B2=51.3)
    assert "row 2: these settings were changed" in refused()
    change(D2=1.234, D3=0.5)
    assert "row 2: this result has not been told" in refused()
    assert "Best value: 1.234" in conewalk("tell p.toml t.xlsx").stdout
    conewalk("ask p.toml --count 2 --out t.xlsx")
    book = change(F2=17)
    assert book.active["A2"].value == 3 and "other columns or sheets" in refused()
    book.copy_worksheet(book.active)["D2"] = 5
    book.save("t.xlsx")
    assert "--sheet" in conewalk("tell p.toml t.xlsx", 2).output
    book.worksheets[1].title = "Tuesday"
    book.save("t.xlsx")
    assert "Best value: 5" in conewalk("tell p.toml t.xlsx --sheet Tuesday").stdout


def test_out_takes_only_a_tables_name_and_spares_other_files():
    write(data_csv="t,flow\n1,2\n")
    for name in ("p.toml", "t.xls", "nowhere/t.csv", "data.csv"):
        assert name in conewalk(f"ask p.toml --out {name}", 2).output
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "p.toml"]


def test_run_takes_evaluations_from_a_sheet():
    write(f_py="def f(x):\n    return 0.0\n")
    edit("p.toml", "sense =", 'function = "f.py:f"\nsense =')
    edit("p.toml", "35", "1")
    book = openpyxl.Workbook()
    for name, value in (("old", 3), ("new", 4)):
        sheet = book.create_sheet(name)
        sheet.append(["T", "acid", "value"])
        sheet.append([50, 0.5, value])
    book.save("e.xlsx")
    assert json.loads(conewalk("run p.toml --json --from e.xlsx --sheet new").stdout)["fun"] == 4


@pytest.mark.parametrize(
    "text", ["1-2", "3/4", "MAR1", "1-Sep", "007", "1E5", "true", "=1", "a;@b"]
)
def test_text_that_a_spreadsheet_would_convert_is_marked(text):
    assert inert(text).replace("'", "") == as_meant(inert(text)) == text != inert(text)


def test_other_text_is_not_marked_and_a_marked_heading_comes_back():
    assert all(inert(text) == text for text in ("x1", "e1", "may", "margin2", "3 leaks", "y[0]"))
    write(p_toml=PROBLEM.replace("acid", "dec1"))
    conewalk("ask p.toml --out out.csv")
    header = Path("out.csv").read_text("utf-8").splitlines(keepends=True)[0]
    assert header == "id,T,'dec1,value\n"
    assert tell("1,50,0.25,1\n", header=header)["x"]["dec1"] == 0.25


@pytest.mark.parametrize(
    ("name", "console", "journey"),
    [
        ("α", "cp1252", lambda raw: raw),
        ("é", "cp1252", lambda raw: raw),
        ("ж", "cp1251", lambda raw: raw),
        ("α", "cp1252", lambda raw: raw.decode("cp437").encode("utf-16")),  # PowerShell's >
        ("α", "cp1252", lambda raw: raw.decode("cp1252").encode("utf-8-sig")),  # Excel's guess
        ("α", "cp1252", lambda raw: raw.decode().encode("cp1252", "backslashreplace")),
    ],
)
def test_the_round_trip_holds_on_a_console_that_is_not_utf_8(name, console, journey):
    write(p_toml=f'[variables]\n"{name}" = {{ min = 0, max = 1 }}\n[objective]\nsense = "minimize"')
    printed = CliRunner(charset=console).invoke(app, ["ask", "p.toml"]).stdout_bytes
    write(t_csv=journey(printed.splitlines()[0] + b"\n1,0.123,7\n"))
    conewalk("tell p.toml t.csv")
    assert history().x.tolist() == [[0.123]]
    write(t_csv="id,?,value\n1,0.123,7\n")
    assert f"no column {name!r}" in conewalk("tell p.toml t.csv", 2).output
