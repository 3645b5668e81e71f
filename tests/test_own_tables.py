"""Tables that did not come from `ask`, slips in them, and what `tell` says of both."""

from pathlib import Path

import openpyxl
import pytest
from files import conewalk, edit, rows, write

from conewalk import read_journal
from conewalk._driver.result import estimate_text

OWN = "T,acid,value\n41,0.95,44\n88,0.9,61\n42,0.05,71\n"


@pytest.fixture(autouse=True)
def problem(here):
    write(
        p_toml="[variables]\nT = { min = 40, max = 90, step = 1 }\n"
        "acid = { min = 0, max = 1, step = 0.05 }\n[objective]\nsense = 'maximize'\n"
    )


def tell(text, flags="", code=0):
    write(t_csv=text)
    return conewalk(f"tell p.toml t.csv {flags}", code).output


def values():
    return sorted(-read_journal("p.journal.jsonl").fun)


def test_a_table_with_ids_of_its_own_is_not_taken_for_the_one_asked():
    conewalk("ask p.toml --count 3")
    table = "ID,T,acid,value\n1,41,0.95,44\n2,88,0.9,61\n3,42,0.05,71\n"
    assert "seems not to be a table from ask" in tell(table, code=2) and not values()
    assert "id 1 has T 41 for" in tell(table.replace("ID", "id"))
    assert "Took 0 new" in tell(table)


def test_a_table_with_no_ids_is_taken_once_and_answers_what_was_asked():
    first, _ = rows(conewalk("ask p.toml --count 2").stdout)
    table = f"{OWN}{first['T']},{first['acid']},50\n"
    said = tell(table)
    assert "line 5 was asked for, as id 1" in said and "awaiting a result: 1" in said
    assert "1 evaluation (0 failed) and 3 experiments of your own" in said
    assert "not asked for" not in tell(table) and values() == [44, 50, 61, 71]
    assert "told before as id 1" in tell(table.replace(",50\n", ",51\n"), code=2)
    assert "no column 'acid'" in tell("T,value\n50,1\n", code=2)


def test_a_changed_row_of_ones_own_is_a_correction_and_an_added_one_a_replicate():
    tell(OWN)
    assert "told before as id 2, with the value 61" in tell(OWN.replace("61", "16"), code=2)
    assert "Amended id 2" in tell(OWN.replace("61", "16"), "--amend")
    assert "It repeats id 2" in tell(OWN.replace("61", "16") + "88,0.9,17\n")
    assert values() == [16, 17, 44, 71]


def test_a_slipped_decimal_point_is_named():
    table = f"{OWN}50,0.5,60\n55,0.5,74\n60,0.5,596\n"
    assert "596 of id 6 is far from all other results, which lie from 44 to 74" in tell(table)
    assert "596 of id 6 is far from" in tell(table := table + "60,0.5,60\n")
    assert "596 of id 6 is far from" in conewalk("ask p.toml").output
    assert "far from" not in tell(table.replace("596", "59.6"), "--amend")


def test_all_bad_rows_are_named_at_once():
    said = tell("T,acid,value\n50,0.5,<0.5\n55,0.5,3\nwarm,0.5,4\n", code=2)
    assert "line 2: value" in said and "detection limit" in said and "line 4: T" in said


def test_a_point_outside_the_bounds_is_named_when_that_is_news():
    assert "break a bound" in tell(f"{OWN}20,0.5,3\n")
    assert "break a bound" not in conewalk("ask p.toml").output
    conewalk("report p.journal.jsonl")
    page = Path("p.journal.html").read_text("utf-8")
    assert "<td>outside the bounds</td>" in page and "Why it stopped" not in page
    edit("p.toml", "max = 90", "max = 85")
    assert "id 2, id 4 break a bound" in conewalk("ask p.toml").output
    assert "break a bound" not in conewalk("ask p.toml").output


def test_replacing_a_sheet_with_told_rows_is_said():
    conewalk("ask p.toml --count 2 --out t.xlsx")
    book = openpyxl.load_workbook("t.xlsx")
    book.active["D2"] = 5
    book.save("t.xlsx")
    book.active["E1"], book.active["E2"] = "remark", "cloudy"
    book.save("u.xlsx")
    conewalk("tell p.toml t.xlsx")
    assert "results are all stored" in conewalk("ask p.toml --out u.xlsx", 2).output
    assert "1 told result is in the journal" in conewalk("ask p.toml --out t.xlsx").output


def test_an_estimate_has_the_digits_that_its_error_leaves():
    cases = [(76.86567179, 0.93), (12345.678, 250), (1.23456789, 0)]
    assert [estimate_text(*each) for each in cases] == ["76.87", "12350", "1.23456789"]


def test_what_tell_says_of_a_word_and_of_a_first_table():
    assert "or failed if" in tell(f"{OWN}50,0.5,blistered\n", code=2)
    assert "or failed if" not in tell(f"{OWN}warm,0.5,3\n", code=2)
    assert tell(OWN).splitlines()[-2:] == [
        "3 experiments of your own, stored in p.journal.jsonl",
        "Next: conewalk ask p.toml --out next.csv",
    ]


def test_a_slice_keeps_within_the_bounds():
    tell(f"{OWN}50,0.5,60\n55,0.3,64\n60,0.7,59\n120,0.5,70\n")
    conewalk("report p.journal.jsonl")
    page = Path("p.journal.html").read_text("utf-8")
    assert "From 41 to 90 " in page and "Evaluation 1 had the value 44." in page
