"""After an edit of an option's data, no value that the function made from them is trusted."""

import functools
import itertools
import json
import re
import warnings
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from files import conewalk, edit, write

from conewalk import JournalError, optimize, read_journal, report
from conewalk._interface.by_name.journal import identity
from conewalk._interface.by_name.reach import Reach


@pytest.fixture
def woods(here):
    return {"oak": {"rho": 3, "price": 1}, "ash": {"rho": 2, "price": 2}}


def run(fun, woods, aim="value * wood.price", **more):
    return optimize(fun, {"wood": {"choices": woods}}, minimize=aim, **{"journal": "j", **more})


def readers(woods):
    def helper(wood):
        return woods[wood]["price"]

    class Model:
        def __init__(self):
            self.table = woods

        def cost(self, wood):
            return self.table[wood]["price"]

    return [
        lambda wood: woods[wood]["price"],
        lambda wood: sum(woods[wood].values()),
        lambda wood: woods[wood]["rho"] + len(json.dumps(woods[wood])),
        lambda wood, table=woods: table[wood].get("price"),
        lambda wood: helper(wood),
        functools.partial(lambda table, wood: SimpleNamespace(**table[wood]).price, woods),
        Model().cost,
    ]


@pytest.mark.parametrize("which", range(7))
def test_a_property_that_the_function_may_read_makes_its_option_stale(woods, which):
    run(fun := readers(woods)[which], woods)
    woods["oak"]["price"] = 9
    with pytest.raises(JournalError, match=r"wood.price was 1.0 for 'oak'.*keep_values=True"):
        run(fun, woods)


def test_both_ways_out_work(woods):
    calls = []

    def mass(wood):
        calls.append(wood)
        return woods[wood]["rho"]

    assert run(mass, woods).params == {"wood": "oak"}
    woods["oak"]["rho"] = 7
    with pytest.raises(JournalError) as refusal:
        run(mass, woods)
    advice = re.search(r"evaluations=(.*)\.$", str(refusal.value))[1]
    others = eval(advice, {"old": read_journal("j").to_frame()})
    assert run(mass, woods, journal="k", evaluations=others).params == {"wood": "ash"}
    assert calls[2:] == ["oak"]
    assert run(mass, woods, keep_values=True).fun == run(mass, woods).fun == 3


def test_a_price_that_only_formulas_use_and_a_new_option_cost_nothing_more(woods):
    calls = []

    def mass(wood):
        calls.append(wood)
        own = woods[wood]
        return own["rho"]

    run(mass, woods)
    woods["oak"]["price"], woods["elm"] = 3, {"rho": 5, "price": 1}
    with warnings.catch_warnings(action="error"):
        assert run(mass, woods).params == {"wood": "ash"}
    assert sorted(calls) == ["ash", "elm", "oak"]


def test_a_property_that_no_formula_uses_can_only_be_for_the_function(woods):
    run(fun := lambda wood: len(wood), woods)
    woods["ash"]["rho"] = 1
    with pytest.raises(JournalError, match=r"wood.rho was 2.0 for 'ash'"):
        run(fun, woods)


def test_a_table_of_the_functions_own_is_watched_by_option(here):
    density = {"oak": 3, "ash": 2}
    again = functools.partial(optimize, lambda m: density[m], {"m": [*density]}, journal="j")
    again()
    density["ash"] = 4
    with pytest.raises(JournalError, match="reads for 'ash' has changed"):
        again()


def test_the_fingerprint_sees_the_data_that_are_read_and_not_those_that_are_written():
    loads, shape, calls, count, cache = [1, (2, "a")], np.ones(2), [], [0], {}
    state = SimpleNamespace(calls=0, scale=1)

    def fun(a):
        calls.append(a)
        count[0] += 1
        state.calls += 1
        cache[round(a), 1] = len(calls)
        return loads[0] * a + len(loads[1][1]) + shape.sum() * state.scale

    def digest():
        return identity(Reach(fun))["code"]

    seen = [digest()]
    fun(1.0)
    assert digest() == seen[0]
    for holder, key, new in [(loads, 0, 5), (loads, 1, (2, "b")), (shape, 1, 3)]:
        holder[key] = new
        seen.append(digest())
    state.scale = 2
    assert len({*seen, digest()}) == 5


def test_data_that_refer_to_each_other_are_visited_once():
    nodes = [SimpleNamespace(load=k) for k in range(30)]
    for each in nodes:
        each.neighbours = nodes.copy()
    assert Reach(lambda: len(nodes)).numbers >= set(range(30))


def test_an_option_that_the_budget_left_untried_is_named(woods):
    run(fun := lambda wood: 1, woods, max_evals=2)
    woods["elm"] = {"rho": 1, "price": 0.5}
    result = run(fun, woods, max_evals=2)
    assert not result.success and "one may be better: wood = 'elm'" in result.message


def test_options_and_properties_in_the_wrong_place_get_the_right_form(woods):
    with pytest.raises(ValueError, match=r'\{"choices": \.\.\.\}'):
        optimize(lambda wood: 1, {"wood": woods})
    for outputs in (None, ["mass"]):
        with pytest.raises(ValueError, match=r"write wood\.price"):
            run(lambda wood: {"mass": 1}, woods, "mass * price", outputs=outputs, journal=None)


def test_a_function_that_reads_its_problem_file(here):
    write(
        p_toml="[variables]\nm.choices = { oak = { rho = 3, price = 11 } }\nn.choices = [1, 2]\n"
        "[objective]\nfunction = 'own_table.py:f'\nminimize = 'mass * m.price * m.rho'\n"
        "[outputs]\nmass = {}",
        own_table_py="import pathlib, tomllib\ndef f(m, n):\n"
        "    problem = tomllib.loads(pathlib.Path('p.toml').read_text())\n"
        "    return {'mass': n * problem['variables']['m']['choices'][m]['rho']}",
    )
    conewalk("run p.toml")
    edit("p.toml", "11", "12")
    conewalk("run p.toml")
    edit("p.toml", "rho = 3", "rho = 4")
    assert "m.rho was 3.0 for 'oak'" in conewalk("run p.toml", 3).output


@pytest.mark.parametrize("aim", ["mass", ["mass", "-mass"]])
def test_the_doubt_after_an_edit_stays_until_the_values_are_vouched_for(woods, aim):
    def pages(result):
        return [report(each, "p.html").read_text("utf-8") for each in (result, "j")]

    run(lambda wood: {"mass": len(wood), "spare": 1}, woods, aim)
    edited = functools.partial(run, lambda wood: {"mass": 2 * len(wood)}, woods, aim)
    for _ in range(2):
        with pytest.warns(UserWarning, match="has changed.*keep_values=True.*new journal"):
            result = edited()
    for text in (result.message, *pages(result)):
        assert "the function has changed" in text and "verdict trusted" not in text
    with warnings.catch_warnings(action="error"):
        edited(keep_values=True)
        result = edited()
    assert "the function has changed" not in "".join([result.message, *pages(result)])


def test_odd_objects_neither_stop_a_run_nor_hide_the_rest():
    class Attributes(dict):
        __getattr__ = dict.__getitem__

    class Endless(list):
        def __iter__(self):
            return itertools.count()

    class Proxy:
        def __getattribute__(self, name):
            pytest.fail("its code was run")

    odd = [Attributes(a=1), Endless([2]), Proxy(), 10**5000, np.broadcast_to(0.0, 10**12), 3]
    reach = Reach(lambda: len(odd))
    assert reach.numbers == {1, 2, 3} and not reach.is_whole


@pytest.mark.parametrize("limit", ["dis.get_instructions", "_MOST_STEPS"])
def test_a_function_that_cannot_be_inspected_runs_unwatched(woods, monkeypatch, limit):
    part = Mock(get_instructions=Mock(side_effect=IndexError)) if "." in limit else 2
    monkeypatch.setattr(f"conewalk._interface.by_name.reach.{limit.partition('.')[0]}", part)
    again = functools.partial(run, lambda wood: woods[wood]["rho"], woods)
    with warnings.catch_warnings(action="error"):
        assert again().fun == again().fun == 3
    woods["oak"]["price"] = 9
    with pytest.raises(JournalError, match=r"was 1.0 for 'oak' and is now 9.0, and the function"):
        again()


def test_the_columns_of_a_runs_table_do_not_become_outputs(woods):
    def fun(wood):
        return {"mass": woods[wood]["rho"], "seconds": 7, "failure": 8}

    old = run(fun, woods, "mass * wood.price", journal=None).to_frame()
    result = run(fun, woods, "mass * wood.price", evaluations=old)
    assert result.outputs == fun("oak") and result.nfev == 0


def test_a_text_for_a_property_is_quoted_as_it_was_written():
    with pytest.raises(ValueError, match="not 'S355'"):
        run(lambda wood: 1, {"oak": {"grade": "S355"}}, journal=None)
