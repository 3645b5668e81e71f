"""The method `global`: the best answer anywhere in a bounded region, for a stated budget."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, edit, write
from scipy.optimize import Bounds, LinearConstraint
from support import (
    Fenced,
    Watched,
    mostly,
    quality,
    random_polyhedron,
    rosenbrock,
    squares,
    thorough,
)

from conewalk import Optimizer, Status, least_squares, minimize, read_journal
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.runs.summary import summarise

CUBE = {"method": "global", "bounds": Bounds(0, 1)}


def camel(x):
    """The six-hump camel, whose least value is -1.0316285."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def two_wells(seed, n):
    """The start is in the wider one. The other is deeper, and its floor is 0."""
    rng = np.random.default_rng(seed)
    deep = rng.uniform(0.15, 0.35, n)
    deep = np.where(rng.random(n) < 0.5, deep, 1 - deep)
    return lambda x: min(3 * np.sum((x - deep) ** 2), 0.1 + np.sum((x - 1 + deep) ** 2)), 1 - deep


def noisy_dome(seed, n):
    rng = np.random.default_rng(seed)
    center = rng.uniform(0.2, 0.8, n)

    def truth(x):
        return -np.exp(-6 / n * np.sum((x - center) ** 2))

    return truth, lambda x: truth(x) + 0.03 * rng.standard_normal(), rng.random(n)


@mostly(7, of=10, slow=True)
def test_it_leaves_the_starts_basin_on_a_small_budget(seed):
    fun, x0 = two_wells(seed, 3)
    watched = Watched(fun, Bounds(0, 1))
    result = minimize(watched, x0, **CUBE, max_evals=50, seed=seed)
    assert result.fun == min(watched.values) and (result.nfev, result.fun_error) == (50, 0)
    assert len({x.tobytes() for x in watched.points}) == 50
    with quality():
        assert result.fun < 1e-3


def test_the_default_budget_ends_at_a_checked_minimum_and_claims_no_more():
    result = minimize(camel, [1.7, -0.8], method="global", bounds=[(-3, 3), (-2, 2)])
    assert (result.nfev, result.success) == (300, True)
    assert result.fun == pytest.approx(-1.0316285, abs=1e-7)
    assert "global" not in result.message.lower()


def test_a_curved_valley_under_values_of_many_decades_is_followed_to_its_end():
    result = minimize(rosenbrock, [8, -4], method="global", bounds=Bounds(-5, 10), max_evals=250)
    assert result.fun < 1e-8


def test_an_unbounded_region_is_refused_by_name_and_one_that_rows_bound_is_not():
    fun = Watched(squares([0.2, 0.3, 0.1]))
    with pytest.raises(ValueError, match=r"nothing bounds x\[0\], x\[2\] on both sides"):
        minimize(fun, [0, 0, 0], method="global", bounds=[(0, None), (0, 1), (None, None)])
    rows = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint([1, 1, 0], ub=1)}
    with pytest.raises(ValueError, match=r"nothing bounds x\[2\] on"):
        minimize(fun, [0, 0, 0], method="global", **rows)
    assert not fun.points
    rows["constraints"] = LinearConstraint([1, 1, 1], ub=1)
    assert minimize(fun, [0, 0, 0], method="global", max_evals=30, **rows).fun < 1e-3


@pytest.mark.parametrize("kind", ["equalities", "badly scaled", "thin", "degenerate"])
@pytest.mark.sampled
def test_every_point_keeps_the_rows(kind):
    bounds, rows, x0 = random_polyhedron(kind, 1)
    fun = Watched(squares(x0 + 1), bounds, rows)
    result = minimize(fun, x0, method="global", max_evals=8 * (x0.size + 1), **fun.problem)
    least = minimize(fun, x0, options={"restarts": 0}, **fun.problem).fun
    assert result.fun - least < 0.05 * (fun(x0) - least)


@pytest.mark.parametrize(("lower", "least"), [thorough(-np.inf, 0.16), (0.09, 0.16)])
def test_every_point_keeps_a_formula(lower, least):
    fun = Fenced(squares([0.5, 1.2]), lambda x: np.sum((x - 0.5) ** 2), lower, 0.09)
    result = minimize(fun, [0.5, 0.2], **CUBE, constraints=fun.constraint, max_evals=30)
    assert result.fun == pytest.approx(least, abs=1e-3)


def test_a_small_grid_is_evaluated_whole_and_no_point_twice():
    fun = Watched(lambda x: np.sum((x - [1.2, 2.9]) ** 2))
    result = minimize(fun, [0, 0], method="global", bounds=Bounds(0, 4), integrality=True)
    assert sorted(map(tuple, fun.points)) == list(itertools.product(range(5), repeat=2))
    assert result.success and result.x.tolist() == [1, 3] and "every allowed" in result.message


@mostly(3, of=4, slow=True)
def test_grids_logs_limits_failures_and_batches_together(seed):
    def fun(x):
        assert x[0] == round(x[0])
        value = (x[0] - 6.2) ** 2 / 20 + np.log10(x[1] / 3) ** 2 + (x[2] - 0.8) ** 2
        return (np.nan if x[0] < 3 else value), [x[2] ** 2]

    kinds = {"integrality": [1, 0, 0], "log_scale": [0, 1, 0], "outputs": [(None, 0.25)]}
    box = {"bounds": [(0, 12), (1e-3, 1e3), (0, 1)], "max_evals": 60, "batch": 3, "seed": seed}
    result = minimize(fun, [1, 1e-2, 0.9], method="global", **kinds, **box)
    assert result.x[2] ** 2 <= 0.25
    with quality():
        assert result.fun == pytest.approx(0.002 + 0.09, abs=0.01)


@mostly(3, of=4, slow=True)
def test_a_fit_finds_the_frequency_that_a_local_one_misses(seed):
    t = np.linspace(0, 1, 30)

    def residuals(p):
        return p[0] * np.sin(p[1] * t) - 1.5 * np.sin(23 * t)

    box = {"bounds": Bounds([0.5, 1], [3, 40]), "max_evals": 90, "seed": seed}
    result = least_squares(residuals, [1, 3], method="global", **box)
    with quality():
        assert result.x == pytest.approx([1.5, 23], rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "budget"), [("global", 32), ("auto", 48)])
def test_under_noise_the_answer_is_an_estimate_whose_error_is_true(method, budget):
    covered, left = [], []
    for seed in range(10):
        truth, fun, x0 = noisy_dome(seed, 3)
        lab = {"granularity": 0.01, "batch": 4, "max_evals": budget, "seed": seed}
        result = minimize(fun, x0, **CUBE | {"method": method}, **lab)
        covered.append(abs(result.fun - truth(result.x)) <= 2 * result.fun_error < 0.08)
        left.append(truth(result.x) + 1)
    assert sum(covered) >= 7 and np.median(left) < 0.01  # a third of the noise


def test_a_long_noisy_run_ends_with_a_check():
    truth, fun, x0 = noisy_dome(0, 2)
    result = minimize(fun, x0, **CUBE, max_evals=160)
    assert result.success and "noise" in result.message and truth(result.x) < -0.995
    assert result.noise == pytest.approx(0.03, rel=0.4) and 0 < result.fun_error < 0.015


@pytest.mark.parametrize("fun", [lambda x: 3.0, lambda x: np.nan], ids=["level", "failing"])
def test_nothing_is_claimed_where_nothing_shows(fun):
    result = minimize(fun, [0.5, 0.5], **CUBE, max_evals=40)
    assert not result.success and result.status in (Status.MAX_EVALS, Status.ALL_FAILED)


@pytest.mark.parametrize("batch", [1, 4])
def test_a_broken_run_is_retraced_and_a_larger_budget_keeps_what_was_paid_for(tmp_path, batch):
    fun, x0 = two_wells(0, 2)
    settings = CUBE | {"max_evals": 24, "batch": batch}
    unbroken, path = minimize(fun, x0, **settings), tmp_path / "run.jsonl"
    with Optimizer(x0, journal=path, **settings) as optimizer:
        while optimizer.result.nfev < 12:
            optimizer.tell(points := optimizer.ask(), [fun(x) for x in points])
    watched = Watched(fun)
    resumed = minimize(watched, x0, journal=path, **settings)
    assert np.array_equal(resumed.history.x, unbroken.history.x) and len(watched.points) == 12
    longer = minimize(watched, x0, journal=path, **settings | {"max_evals": 40})
    assert np.array_equal(longer.history.x[:24], unbroken.history.x) and len(watched.points) == 28
    assert len(np.unique(read_journal(path).x, axis=0)) == 40


FILE = """[variables]
a = { min = 0, max = 1 }
b = { min = 0, max = 1 }
[objective]
function = "model.py:cost"
[solver]
method = "global"
max_evals = 30
progress = false
"""


@pytest.mark.usefixtures("here")
def test_the_summary_names_the_variables_of_each_distinct_optimum():
    write(p_toml=FILE, model_py="")
    result = minimize(np.sum, [0.5, 0.5], bounds=[(0, 1)] * 2, max_evals=1)
    result["minima"] = [(np.array([0.25, 1.0]), 2.0), (np.array([0.75, 0.0]), 3.0)]
    text = summarise(result, read_job(Path("p.toml")))
    assert "\n  2 at a = 0.25, b = 1\n  3 at a = 0.75, b = 0\n" in text


@pytest.mark.usefixtures("here")
def test_the_summary_the_json_and_the_report_show_the_same_error():
    noisy = "import numpy as np\nrng = np.random.default_rng(0)\n"
    noisy += "def cost(x):\n    return np.sum((x - 0.3) ** 2) + rng.normal(0, 0.02)\n"
    write(p_toml=FILE, model_py=noisy)
    found = answer()
    shown = f"± {float(format(found['fun_error'], '.2g')):g} (standard error)"
    conewalk("report p.journal.jsonl")
    with open("p.journal.html", encoding="utf-8") as page:
        assert shown in conewalk("run p.toml").stdout and shown in page.read()
    with open("p.journal.jsonl") as journal:
        assert json.loads(journal.readlines()[-1])["end"]["fun_error"] == found["fun_error"] > 0


@pytest.mark.usefixtures("here")
def test_ask_and_init_suggest_it_only_where_it_suits():
    by_hand = FILE.replace('function = "model.py:cost"\n', "")
    write(p_toml=by_hand, q_toml=by_hand.replace('method = "global"\n', ""))
    assert "global" not in conewalk("ask p.toml").output
    assert 'method = "global"' in conewalk("ask q.toml").stderr
    assert "global" not in conewalk("ask q.toml").output
    edit("q.toml", "b = { min = 0, max = 1 }", "b = { min = 0 }")
    assert "global" not in conewalk("ask q.toml --journal other.jsonl").output
    edit("p.toml", "b = { min = 0, max = 1 }", "b = { min = 0 }")
    assert "nothing bounds b" in conewalk("check p.toml --journal other2.jsonl", 2).output
    assert 'method = "global"' in conewalk("init new").output


@mostly(2, of=3, slow=True)
def test_restarts_under_heavy_noise_average_and_do_not_pick_the_luckiest_search(seed):
    truth, fun, x0 = noisy_dome(seed, 2)
    box = {"bounds": Bounds(0, 1), "max_evals": 250, "seed": seed}
    result = minimize(fun, x0, options={"restarts": True}, **box)
    with quality():
        assert truth(result.x) < -0.997 and abs(result.fun - truth(result.x)) < 3 * result.fun_error
