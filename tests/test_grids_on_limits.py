"""On a curved limit no single step of a grid gains, and yet the best point may be far along it."""

import itertools

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize
from support import ONCE, Fenced, mostly, near, promised, quality

STEPS = (1e-2, 1e-4, 1e-6)


def in_a_ball(weights, size, start, steps, is_kept):
    fenced = Fenced(lambda x: -x @ weights, lambda x: x @ x, -np.inf, size)
    ball = NonlinearConstraint(fenced.c, -np.inf, size, keep_feasible=is_kept)
    problem = {"bounds": (0, 9), "constraints": ball, "granularity": steps, "options": ONCE}
    result = promised(fenced if is_kept else fenced.fun, start, **problem)
    assert result.x @ result.x <= size
    return result


@pytest.mark.parametrize("is_kept", [True, False])
@mostly(4, of=6, slow=True)
def test_fine_steps_and_a_whole_number(is_kept, seed):
    rng, step = np.random.default_rng(seed), (*STEPS, 1e-10)[seed % 4]
    weights, size = rng.uniform(2, 6, 3), rng.uniform(24, 35)
    result = in_a_ball(
        weights, size, [*rng.uniform(0.5, 2, 2).round(1), 0], [step, step, 1], is_kept
    )
    rest = np.hypot(*weights[:2])
    least = min(-weights[2] * k - rest * (size - k**2) ** 0.5 for k in range(int(size**0.5) + 1))
    with quality():
        assert result.success and result.nfev < 100
        assert result.fun == pytest.approx(least, abs=max(step * sum(weights[:2]), 1e-5))


@pytest.mark.parametrize("is_kept", [True, False])
@mostly(2, of=3)
def test_one_whole_number_gives_way_to_another(is_kept, seed):
    result = in_a_ball(np.array([2, 5, 6]), 25.4, [1, seed % 3, 3], [1e-4, 1, 1], is_kept)
    with quality():
        assert result.success and result.x[1:].tolist() == [3, 4]
        assert result.x[0] == pytest.approx(0.4**0.5, abs=1e-4)


@pytest.mark.parametrize("is_kept", [True, False])
@mostly(5, of=7, slow=True)
def test_random_convex_problems(is_kept, seed):
    """Against SLSQP, run for every setting of the whole numbers."""
    rng, step = np.random.default_rng(seed), STEPS[seed // 2 % 3]
    fine = int(rng.integers(1, 4))
    n = fine + (whole := int(rng.integers(int(fine == 1), 3)))
    weights, size, stiffness = rng.uniform(2, 7, n), rng.uniform(20, 60), rng.uniform(0.5, 2, n)
    bends = (seed % 2) * rng.uniform(0, 0.3, n)
    start = np.append(rng.uniform(0.5, 2, fine).round(1), np.zeros(whole))

    def cost(x):
        return -x @ weights + bends @ x**2

    def load(x):
        return stiffness @ x**2 if seed % 3 else stiffness @ np.exp(x / 2) + 0.3 * x.sum() ** 2

    def least_with(counts):
        room = {"type": "ineq", "fun": lambda y: size - load(np.append(y, counts))}
        if room["fun"](np.zeros(fine)) < 0:
            return np.inf
        problem = {"bounds": [(0, 9)] * fine, "constraints": room, "tol": 1e-9}
        return scipy_minimize(lambda y: cost(np.append(y, counts)), [0] * fine, **problem).fun

    limit = NonlinearConstraint(load, -np.inf, size, keep_feasible=is_kept)
    problem = {"constraints": limit, "granularity": [step] * fine + [1] * whole}
    result = promised(cost, start, bounds=(0, 9), options=ONCE, **problem)
    least = min(map(least_with, itertools.product(range(10), repeat=whole)))
    assert load(result.x) <= size
    with quality():
        assert result.success
        assert result.fun == pytest.approx(least, abs=max(step * weights[:fine].sum(), 1e-4))


@mostly(2, of=3, slow=True)
def test_a_start_is_found_where_the_tangents_of_a_formula_mislead(seed):
    fun = Fenced(np.sum, lambda x: [61, 37, 19, 7, 1] @ x**-3.0, 0, 1)
    problem = {"bounds": (1, 100), "integrality": True, "constraints": fun.constraint}
    result = promised(fun, near([5, 5, 5, 5, 1], seed, 0.2), options=ONCE, target=23, **problem)
    with quality():
        assert result.fun <= 23  # the least of all is 22
