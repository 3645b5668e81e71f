"""No infeasible evaluation, on polyhedra that invite one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint
from support import KINDS, Watched, random_polyhedron, simplex, solve_qp, squares, thorough

from conewalk import minimize


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
def test_optimum_matches_a_quadratic_programming_solver(method, kind, seed):
    bounds, rows, point = random_polyhedron(kind, seed)
    center = point + 2 * np.random.default_rng(seed).standard_normal(point.size)
    watched = Watched(squares(center), bounds, rows)
    # Without its remedy, lambda-pss crawls along the weakness of its paper's Figure 4.
    options = {"corner_remedy": True} if method == "lambda-pss" else None
    best = squares(center)(solve_qp(np.eye(point.size), -center, bounds, rows))
    # One polyhedron of each kind is followed down to the last digits; by the slow swarm, just one.
    goes_on = seed == 0 and (method != "swarm" or kind == "degenerate")
    settings = {"options": options, "target": None if goes_on else best + 5e-5 * (1 + best)}
    result = minimize(watched, point, method=method, **settings, **watched.problem)
    assert result.fun == pytest.approx(best, abs=1e-4 * (1 + best))
    assert len({x.tobytes() for x in watched.points}) == len(watched.points) == result.nfev


@settings(max_examples=60)
@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0, 3, 8]),
    name=st.sampled_from(["auto", "lambda-pss", "dspfd-2", "gss"]),
)
def test_promise_with_variables_of_any_scale_and_any_start(kind, seed, spread, name):
    bounds, rows, point = random_polyhedron(kind, seed)
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-spread, spread, point.size)
    watched = Watched(
        lambda x: squares(3)(x / units),
        Bounds(bounds.lb * units, bounds.ub * units),
        LinearConstraint(rows.A / units, rows.lb, rows.ub),
    )
    x0 = None if seed % 3 == 0 else 100 * units * rng.standard_normal(point.size)
    result = minimize(watched, x0, method=name, max_evals=80, **watched.problem)
    assert result.fun == min(watched.values)


@pytest.mark.thorough
def test_equalities_do_not_drift_over_a_long_run():
    watched = Watched(lambda x: -float(len(watched.values)), *simplex(6))
    result = minimize(watched, None, method="dspfd-2", max_evals=8000, **watched.problem)
    assert result.nfev == 8000


def test_rows_hold_in_any_order_of_summation(method):
    weights = np.random.default_rng(1).uniform(0.1, 1, 7)

    def fun(x):
        terms = weights * x
        assert max(weights @ x, sum(terms), sum(terms[::-1])) <= 0.3
        return squares(1)(x)

    rows = LinearConstraint(weights, ub=0.3)
    result = minimize(fun, np.zeros(7), method=method, constraints=rows, max_evals=400)
    assert weights @ result.x > 0.29


def test_fixed_variables_and_one_variable_rows_are_exact(method):
    rows = LinearConstraint([[0, 3, 0], [0, 0, -0.7], [1, 1, 1]], ub=[1, -0.1, 9])
    watched = Watched(squares([5, 5, -5]), Bounds([0.1, -9, -9], [0.1, 9, 9]), rows)
    result = minimize(watched, [0, 0, 1], method=method, **watched.problem)
    assert result.x == pytest.approx([0.1, 1 / 3, 1 / 7], abs=1e-4)


@pytest.mark.parametrize(
    "name", ["auto", "gss", thorough("dspfd-0"), thorough("dspfd-1"), "dspfd-2", "lambda-pss"]
)
@pytest.mark.sampled
def test_vertex_with_40_active_constraints_in_15_variables(name):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 15))
    A[:, 0] = -np.abs(A[:, 0]) - 0.3
    center = 2 * rng.standard_normal(15) + 2 * np.eye(15)[0]
    bounds, rows = Bounds(np.full(15, -np.inf), np.full(15, np.inf)), LinearConstraint(A, ub=0)
    watched = Watched(squares(center), bounds, rows)
    best = watched.fun(solve_qp(np.eye(15), -center, bounds, rows))
    target = best + 1e-4 * (center @ center - best)
    assert (
        minimize(watched, np.zeros(15), method=name, target=target, constraints=rows).fun <= target
    )
