"""What users really pass, for every method."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, one_of_each_family, squares

from conewalk import InfeasibleError, Status, minimize

INF = np.inf


def solve(method, fun, x0, bounds=None, constraints=(), no_room=(), **settings):
    watched = Watched(fun, bounds, constraints, no_room)
    if method == "swarm":  # which would go on for a thousand evaluations after its last gain
        settings = {"options": {"patience": 3}} | settings
    result = minimize(watched, x0, method=method, **watched.problem, **settings)
    assert result.nfev == len(watched.values)
    return result, watched


def assert_solution(result, x, fun):
    assert result.x == pytest.approx(x, abs=2e-3)
    assert result.fun == pytest.approx(fun, abs=1e-4)


def never(x):
    raise AssertionError("evaluated")


def test_narrow_strip(method):
    strip = LinearConstraint([[-1, 1]], 0, 0.001)
    result, _ = solve(method, squares([0.9, 0.5]), [0.2, 0.2005], Bounds(0, 1), strip)
    assert_solution(result, [0.7, 0.7], 0.08)


@one_of_each_family
def test_dict_constraints(method):
    functions = [lambda x: x[0], lambda x: x[1], lambda x: 3 - x[0] - x[1]]
    result = minimize(
        lambda x: -sum(math.sqrt(function(x)) for function in functions),
        [0.1, 0.1],
        method=method,
        constraints=[{"type": "ineq", "fun": function} for function in functions],
    )
    assert_solution(result, [1, 1], -3)


@one_of_each_family
def test_dict_with_args_vector_values_and_equalities(method):
    constraints = [
        {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (1,)},
        {"type": "ineq", "fun": lambda x: x / 3, "jac": None},
    ]
    result = minimize(squares([0.8, 0.6, -0.2]), [5, 5, 5], method=method, constraints=constraints)
    assert_solution(result, [0.6, 0.4, 0], 0.12)


@pytest.mark.parametrize(
    "hidden", [lambda x: min(x[0] + 9, 30 - x[0]), lambda x: 9 - abs(x[0] - 8)]
)
def test_a_function_that_only_looks_affine_is_caught_in_time(method, hidden):
    def fun(x):
        assert hidden(x) >= 0
        return (x[0] - 50) ** 2

    with pytest.raises(ValueError, match="not affine") as caught:
        minimize(fun, [0.0], method=method, constraints={"type": "ineq", "fun": hidden})
    assert caught.value.result.nfev >= 1


def test_answer_reused_as_a_start(method):
    bounds = Bounds([0.003, 0.1], [0.7, 0.3])
    first, _ = solve(method, lambda x: x[0] - x[1], [0.5, 0.2], bounds)
    assert first.x == pytest.approx([0.003, 0.3], abs=1e-4)
    second, watched = solve(method, lambda x: x[0] - x[1], first.x, bounds)
    assert not second.start_moved
    assert np.array_equal(watched.points[0], first.x)


def test_everything_fixed(method):
    fixed = Bounds([3, -1, 0.5], [3, -1, 0.5])
    result, _ = solve(method, lambda x: x[0] * x[1] + x[2], [0, 0, 0], fixed, max_evals=1)
    assert (result.nfev, result.fun, result.success) == (1, -2.5, True)
    with pytest.raises(InfeasibleError, match=r"constraints\[0\]"):
        solve(method, never, [0, 0, 0], fixed, LinearConstraint([[1, 1, 1]], ub=2))


def test_dependent_equalities(method):
    A = [[1, 1, 0], [1, 1, 0], [0, 1, 1], [1, 2, 1]]
    rows = LinearConstraint(A, [2, 2, 2, 4], [2, 2, 2, 4])
    assert_solution(
        solve(method, squares(0), [0, 0, 0], None, rows)[0], [2 / 3, 4 / 3, 2 / 3], 8 / 3
    )
    with pytest.raises(InfeasibleError, match="row 3"):
        solve(
            method, never, [0, 0, 0], None, LinearConstraint(A, [2, 2, 2, 4.001], [2, 2, 2, 4.001])
        )


def test_empty_set_names_the_conflict(method):
    A = [[1, 1, 1], [1, -1, 0], [1, 0, 2], [0, 1, -1], [-1, 0, 1]]
    rows = LinearConstraint(A, [-50, 0.1, -60, 0.1, 0.1], INF)
    with pytest.raises(InfeasibleError) as caught:
        solve(method, never, [0, 0, 0], Bounds(-9, 9), rows)
    assert caught.value.constraints == tuple(f"constraints[0] row {i}" for i in (1, 3, 4))


def test_hidden_equality(method):
    rows = LinearConstraint(np.ones((2, 3)), [-INF, 1], [1, INF])
    result, _ = solve(method, squares([0.8, 0.6, -0.2]), [1, 0, 0], Bounds(0, INF), rows, [0, 1])
    assert_solution(result, [0.6, 0.4, 0], 0.12)
    assert not result.start_moved


def test_infeasible_start(method):
    rows = LinearConstraint([[1, 1]], ub=2)
    result, watched = solve(method, squares([2, 2]), [5, -1], Bounds(0, INF), rows)
    assert_solution(result, [1, 1], 2)
    assert watched.points[0] == pytest.approx([2, 0])
    assert result.start_moved
    assert "moved" in result.message


@pytest.mark.parametrize("corner", [(-2, 1), (-2, 3), (5, 1), (5, 3)])
@pytest.mark.sampled
def test_start_in_a_corner(method, corner):
    assert_solution(solve(method, squares([1, 2]), corner, Bounds([-2, 1], [5, 3]))[0], [1, 2], 0)


@pytest.mark.sampled
def test_plain_types_give_the_same_run(method):
    def run(x0, bounds, wrap=float):
        fun = squares([1.3, 2.1])
        result = minimize(lambda x: wrap(fun(x)), x0, method=method, bounds=bounds, max_evals=40)
        return result.history.x

    x0, bounds = np.array([0.0, 1.0]), np.array([[-2.0, 5.0], [1.0, INF]])
    expected = run(x0, bounds)
    assert x0.tolist() == [0, 1]
    assert bounds.tolist() == [[-2, 5], [1, INF]]
    for start in ([0, 1], (0, 1), np.float32([0, 1]), pd.Series([0, 1], index=["a", "b"])):
        assert np.array_equal(run(start, [(-2, 5), (1, None)]), expected)
    for shape in ((), (1,), (1, 1)):
        assert np.array_equal(run(x0, bounds, lambda v, s=shape: np.full(s, v)), expected)
    assert minimize(squares(2), 0, method=method).x == pytest.approx([2], abs=1e-3)


@pytest.mark.parametrize("value", [(1.0, 2.0), None, "1.5", 1j, (1.0, [2.0, 3.0])])
def test_a_value_that_is_no_number_is_an_error(value):
    with pytest.raises(ValueError, match="fun must return one real number"):
        minimize(lambda x: value, [0.0], on_error="skip")


def test_fun_may_alter_and_keep_its_argument(method):
    kept = []

    def rude(x):
        x -= [1, 2]
        kept.append((x, x.copy()))
        return float(np.sum(x**2))

    result = minimize(rude, [0, 0], method=method, max_evals=60)
    pure = minimize(squares([1, 2]), [0, 0], method=method, max_evals=60)
    assert np.array_equal(result.history.x, pure.history.x)
    assert all(np.array_equal(x, copy) for x, copy in kept)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, sparse.dok_array])
@pytest.mark.sampled
def test_sparse_rows(method, form):
    rows = LinearConstraint(form(np.array([[1, 1, 0, 0], [0, 0, 1, 1]])), [1, 3], INF)
    assert_solution(solve(method, squares(0), [2, 2, 2, 2], None, rows)[0], [0.5, 0.5, 1.5, 1.5], 5)


@pytest.mark.parametrize("huge", [1e20, 1e30])
@one_of_each_family
def test_huge_stand_ins_for_no_bound(method, huge):
    def run(limit):
        rows = LinearConstraint([[1, 1]], -limit, 1)
        return solve(method, squares([3, 1]), [0, 0], Bounds(-limit, limit), rows)[0]

    assert_solution(result := run(huge), [1.5, -0.5], 4.5)
    assert result.nfev == run(INF).nfev


@pytest.mark.parametrize("factor", [1, 1e-12, 1e12])
@pytest.mark.parametrize("bounds", [Bounds([1e-9, 1e6], [5e-9, 5e6]), None])
def test_wild_scales(factor, bounds):
    units = np.array([1e-9, 1e6])
    rows = LinearConstraint(1 / units, ub=5)
    result, _ = solve(
        "auto", lambda x: factor * squares([3, 4])(x / units), 1.5 * units, bounds, rows
    )
    assert result.x / units == pytest.approx([2, 3], abs=1e-5)


@pytest.mark.parametrize("failure", [np.nan, INF])
@pytest.mark.parametrize("x0", [(1.1, 0.1), (1.25, 0.1)])
@pytest.mark.sampled
def test_failed_evaluations(method, failure, x0):
    def fun(x):
        return failure if x[0] > 1.2 else squares(1)(x)

    result, watched = solve(method, fun, x0, Bounds(0, 2))
    assert_solution(result, [1, 1], 0)
    assert result.nfail == np.sum(~np.isfinite(watched.values))


def test_always_failing_costs_bounded_effort(method):
    result, _ = solve(method, lambda x: np.nan, [1, 1], Bounds(0, 2))
    assert (result.success, result.status) == (False, Status.ALL_FAILED)
    assert result.nfail == result.nfev < 150


@pytest.mark.sampled
def test_exceptions_propagate_or_are_skipped(method):
    def fun(x):
        if x[0] > 1.2:
            raise RuntimeError("mesh did not converge")
        return squares(1)(x)

    with pytest.raises(RuntimeError, match="mesh"):
        minimize(fun, [1.25, 0.1], method=method)
    result = minimize(fun, [1.25, 0.1], method=method, bounds=Bounds(0, 2), on_error="skip")
    assert_solution(result, [1, 1], 0)
    assert result.nfail >= 1


@one_of_each_family
@pytest.mark.sampled
def test_no_minimum(method):
    result, watched = solve(method, lambda x: -x[0], [0.0], Bounds(0, INF), max_evals=3000)
    assert not result.success
    assert np.isfinite(watched.points).all()


@one_of_each_family
@pytest.mark.sampled
def test_flat_or_already_optimal(method):
    assert solve(method, lambda x: 7, [1, 2])[0].fun == 7
    result, _ = solve(method, lambda x: 3 + np.sum(x**4), [0, 0], tol=0)
    assert result.fun == 3


@pytest.mark.parametrize("budget", [1, 2, 12, 13])
def test_tiny_budgets(method, budget):
    result, watched = solve(method, squares(np.arange(12)), np.ones(12), max_evals=budget)
    assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)
    assert result.fun == min(watched.values)
    assert np.array_equal(result.x, watched.points[np.argmin(watched.values)])


def test_stopped_by_the_callback(method):
    watched, calls = Watched(squares([1, 2])), []

    def callback(x):
        calls.append(len(watched.values))
        raise StopIteration

    result = minimize(watched, [0, 0], method=method, callback=callback)
    assert (result.status, result.success) == (Status.CALLBACK, False)
    assert calls == [len(watched.values)]


def test_ctrl_c_keeps_the_best_point(method):
    watched = Watched(squares([1, 2]))

    def fun(x):
        if len(watched.values) == 5:
            raise KeyboardInterrupt
        return watched(x)

    result = minimize(fun, [0, 0], method=method)
    assert (result.status, result.success) == (Status.INTERRUPTED, False)
    assert (result.nfev, result.fun) == (5, min(watched.values))


@one_of_each_family
@pytest.mark.sampled
def test_threads_and_nesting(method):
    def run(seed, fun=None):
        fun = fun or squares([1, 2, 3])
        return minimize(fun, [0, 0, 0], method=method, seed=seed, max_evals=40).history.x

    def outer(x):
        minimize(squares(1), [0.0], method=method, max_evals=5)
        return squares([1, 2, 3])(x)

    before = np.random.get_state()
    alone = [run(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(np.array_equal, pool.map(run, range(4)), alone))
    assert np.array_equal(run(0, outer), alone[0])
    assert all(map(np.array_equal, before, np.random.get_state()))


def test_degenerate_apex(method):
    angles = np.arange(24) * np.pi / 6
    rows = LinearConstraint(np.c_[np.cos(angles), np.sin(angles), -np.ones(24)], ub=0)
    assert_solution(solve(method, squares([2, 0, 0]), [0, 0, 0], None, rows)[0], [1, 0, 1], 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\] is NaN"),
        ({"x0": [INF, 0]}, r"x0\[0\] is infinite"),
        ({"x0": [[0, 0], [0, 0]]}, "x0 must be a vector"),
        ({"x0": []}, "x0 must be a vector"),
        ({"x0": ["a", "b"]}, "x0 must be an array of real numbers"),
        ({"x0": None}, "x0 is None"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, r"bounds.lb\[1\] is NaN"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds.lb\[1\] = 2 is above"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 pairs"),
        ({"bounds": (0, 1, 2)}, r"bounds\[0\] must be a \(min, max\) pair"),
        ({"bounds": Bounds([0, 0, 0], 1)}, "bounds.lb has 3 entries"),
        ({"constraints": LinearConstraint([[1, np.nan]], 0)}, r"constraints\[0\].A\[0, 1\] is NaN"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0)}, r"constraints\[0\].A has 3 columns"),
        ({"constraints": LinearConstraint([[1, 1]], 2, 1)}, r"constraints\[0\].lb\[0\] = 2"),
        ({"constraints": {"type": "le", "fun": sum}}, r"constraints\[0\]\['type'\]"),
        ({"constraints": ["x < 1"]}, r"constraints\[0\] must be"),
        ({"method": "lambda_pss"}, "Did you mean 'lambda-pss'"),
        ({"method": "gss", "options": {"contration": 0.5}}, "Did you mean 'contraction'"),
        ({"method": "gss", "options": {"contraction": 2}}, "contraction.*between 0 and 1"),
        ({"method": "gss", "options": {"complete": "yes"}}, "complete.*True or False"),
        ({"method": "gss", "options": {"directions": [[1, 2, 3]]}}, "directions.*rows of 2"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"tol": -1}, "tol"),
        ({"target": np.nan}, "target"),
        ({"seed": "one"}, "seed"),
        ({"on_error": "ignore"}, "on_error"),
    ],
)
def test_malformed(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(never, **{"x0": [0, 0]} | arguments)
