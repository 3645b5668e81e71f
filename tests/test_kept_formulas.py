"""`auto` finds the minimum under formulas that it must keep, and never steps outside them."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import ONCE, Fenced, mostly, near, promised, quality, squares

from conewalk import InfeasibleError, minimize

INF = np.inf


@pytest.mark.parametrize("start", [[0, 0], [9, 9]])
def test_a_disc(start):
    fun = Fenced(lambda x: -3 * x[0] - 4 * x[1], lambda x: x @ x, -INF, 25)
    result = minimize(fun, start, constraints=fun.constraint)
    assert (result.success, result.x) == (True, pytest.approx([3, 4], abs=1e-5))
    assert (result.start_moved, result.active) == (start[0] == 9, ["constraints[0]"])


@mostly(2, of=3)
def test_the_least_eigenvalue_on_a_sphere(seed):
    root = np.random.default_rng(seed).normal(size=(10, 10))
    fun = Fenced(lambda x: x @ (root + root.T) @ x, lambda x: x @ x, 1, 1)
    result = promised(fun, np.full(10, seed % 2), constraints=fun.constraint, options=ONCE)
    with quality():
        assert result.success
        assert result.fun == pytest.approx(np.linalg.eigvalsh(root + root.T)[0], rel=1e-8)


@pytest.mark.parametrize(("width", "most"), [(1e-3, 120), (1e-9, 180)])
@mostly(2, of=3)
def test_a_thin_shell(width, most, seed):
    """The thinner takes 28 to 143 evaluations in twelve draws, and the other up to 103 in five."""
    fun = Fenced(squares([2, 2, 1]), lambda x: x @ x, 1 - width, 1)
    result = promised(fun, near([-1, 0.2, 0], seed), constraints=fun.constraint, options=ONCE)
    with quality():
        assert (result.success, result.fun) == (True, pytest.approx(4))
        assert result.nfev < most


def test_as_many_equalities_as_variables():
    fun = Fenced(np.sum, lambda x: [x @ x, x[0] * x[1]], [5, 2], [5, 2])
    assert minimize(fun, [2.1, 0.9], constraints=fun.constraint, options=ONCE).x == pytest.approx(
        [2, 1]
    )


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_formula_with_no_value_at_the_start(log):
    fun = Fenced(np.sum, lambda x: log(x[0]) + log(x[1]), 0, INF)
    assert minimize(fun, [-1, -2], constraints=fun.constraint).fun == pytest.approx(2)


@pytest.mark.thorough
@mostly(2, of=3)
def test_a_kinked_formula(seed):
    fun = Fenced(squares([2, 0.5, 0]), lambda x: np.abs(x).sum(), -INF, 1)
    problem = {"constraints": fun.constraint, "max_evals": 40, "options": ONCE}
    result = promised(fun, near([0.1, 0.2, 0.3], seed), values="rough", **problem)
    assert not result.success or result.fun == pytest.approx(1.25, abs=1e-3)
    with quality():
        assert result.fun == pytest.approx(1.25, abs=0.05)


def test_variables_that_only_the_formulas_feel_keep_their_units():
    """The smallest ball around three points, from a start that makes the units tiny."""
    corners = np.array([[-3.0, 1], [5, 1], [1, 4]])
    fun = Fenced(
        lambda x: x[2], lambda x: ((corners - x[:2]) ** 2).sum(axis=1) - 26 - x[2], -INF, 0
    )
    result = minimize(fun, [1e-3, 1e-3, 1e-7], constraints=fun.constraint, options=ONCE)
    assert result.success and result.fun == pytest.approx(16 - 26)


@mostly(3, of=4)
def test_noise(seed):
    rng = np.random.default_rng(seed)
    fun = Fenced(lambda x: -3 * x[0] - 4 * x[1] + 0.01 * rng.normal(), lambda x: x @ x, -INF, 25)
    result = promised(fun, [0, 0], values="random", constraints=fun.constraint, options=ONCE)
    assert result.noise > 0
    with quality():
        assert result.success and result.x @ [3, 4] > 24.98


def test_its_jacobian_is_used():
    def calls(**given):
        seen = []
        disc = NonlinearConstraint(
            lambda x: seen.append(x) or x @ x, -INF, 1, keep_feasible=True, **given
        )
        assert minimize(np.sum, np.zeros(9), constraints=disc, options=ONCE).fun == pytest.approx(
            -3
        )
        return len(seen)

    assert calls(jac=lambda x: 2 * x) < calls() / 2


def test_no_start_can_be_found():
    ring = NonlinearConstraint(lambda x: x @ x, 9, INF, keep_feasible=True)
    with pytest.raises(InfeasibleError, match=r"no point was found.*constraints\[0\]"):
        minimize(lambda x: pytest.fail("evaluated"), [0, 0], bounds=(-1, 1), constraints=ring)
