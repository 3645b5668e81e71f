"""Convex programmes with a known minimum, in odd units and blurred, get a truthful answer."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, mostly, quality, solve_qp

from conewalk import minimize


class Disguised:
    """A random convex quadratic programme, in other units and seen through some blur."""

    def __init__(self, seed, blur):
        self.rng = rng = np.random.default_rng([seed, BLURS.index(blur)])
        n, self.blur = int(rng.integers(1, 6)), blur
        root = rng.standard_normal((n, n)) + 2 * np.eye(n)
        self.H, self.center = root @ root.T + np.eye(n), rng.uniform(-2, 2, n)
        z0 = rng.uniform(-1, 1, n) * (rng.random(n) < 0.7)
        lb, ub = (z0 + side * rng.choice([0.5, 3, np.inf], n) for side in (-1, 1))
        A = rng.standard_normal((1, n))
        limit = A @ z0 + rng.choice([0.3, np.inf])
        z = solve_qp(self.H, -self.H @ self.center, Bounds(lb, ub), LinearConstraint(A, ub=limit))

        self.unit = 10 ** rng.uniform(-6, 6, n)
        self.origin = self.unit * rng.choice([0, 0, 1e4], n)
        self.size, self.x0 = 10 ** rng.uniform(-6, 6), self.origin + self.unit * z0
        self.offset = rng.choice([0, 1, -100])
        self.least = self.truth(self.origin + self.unit * z)
        self.gap = self.truth(self.x0) - self.least
        self.deviation = 1e-3 * self.gap * ("noisy" in blur)
        rows = LinearConstraint(A / self.unit, ub=limit + A @ (self.origin / self.unit))
        self.fun = Watched(self.seen, Bounds(*(self.origin + self.unit * [lb, ub])), rows)

    def truth(self, x):
        d = (x - self.origin) / self.unit - self.center
        return self.size * (self.offset + d @ self.H @ d / 2)

    def seen(self, x):
        value = self.truth(x) + self.deviation * self.rng.standard_normal()
        if "failing" in self.blur and self.rng.random() < 0.1:
            return self.rng.choice([np.nan, 1e30])
        return float(f"{value:.6g}") if "rounded" in self.blur else value


BLURS = ["exact", "rounded", "noisy", "failing", "rounded, failing", "rounded, noisy, failing"]


def assert_truthful(problem, result):
    lowest = np.nanmin(problem.fun.values)
    assert any(np.array_equal(result.x, x) for x in problem.fun.points)
    if result.noise:
        assert problem.deviation / 10 < result.noise < 3 * problem.deviation
        assert abs(result.fun - problem.truth(result.x)) < 4 * problem.deviation
        assert result.fun < lowest + 7 * problem.deviation
    else:
        assert result.fun == lowest
    if result.success:
        hidden = 5 * problem.deviation + 3e-5 * abs(problem.least) * ("rounded" in problem.blur)
        assert problem.truth(result.x) - problem.least < 1e-5 * problem.gap + hidden


@pytest.mark.parametrize("blur", BLURS)
@mostly(7, of=8, slow=True)
def test_success_is_claimed_at_the_minimum(blur, seed):
    problem = Disguised(seed, blur)
    result = minimize(problem.fun, problem.x0, seed=seed, **problem.fun.problem)
    assert_truthful(problem, result)
    assert not result.success or ("noise" in result.message) == ("noisy" in blur)
    with quality():
        assert result.success


@pytest.mark.parametrize("seed", range(8, 14))
@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.sampled
def test_a_run_that_is_cut_short_claims_no_more_than_it_knows(blur, seed):
    problem = Disguised(seed, blur)
    settings = {"max_evals": int(problem.rng.integers(5, 90)), "batch": 1 + seed % 3}
    assert_truthful(problem, minimize(problem.fun, problem.x0, **settings, **problem.fun.problem))
