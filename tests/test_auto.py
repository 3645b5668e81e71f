"""The default method as a whole."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import ONCE, mostly, near, promised, quality, rosenbrock, simplex, squares, until

from conewalk import minimize
from conewalk.geometry import Polyhedron, chi


def noisy(fun, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + level * rng.standard_normal()


@mostly(4, of=5, slow=True)
def test_rosenbrock_converges_and_stops(seed):
    result = promised(rosenbrock, near([-1.2, 1], seed), seed=seed)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)
    with quality():
        assert result.x == pytest.approx([1, 1], abs=1e-4) and result.nfev < 400


@mostly(5, of=8)
def test_a_quadratic_takes_about_as_many_points_as_it_has_coefficients(seed):
    rng = np.random.default_rng(seed)
    root, center = rng.standard_normal((6, 6)), rng.standard_normal(6)
    result = promised(lambda x: np.sum((root @ (x - center)) ** 2), np.zeros(6), target=1e-8)
    with quality():
        assert result.fun <= 1e-8 and result.nfev <= 2.5 * 28


def test_the_units_of_the_objective_do_not_matter():
    first, second = (
        minimize(lambda x, k=k: k * rosenbrock(x), [-1.2, 1], max_evals=40) for k in (1, 2.0**-40)
    )
    assert first.history.x == pytest.approx(second.history.x, abs=1e-6)


@mostly(3, of=4)
def test_it_ends_with_a_failed_poll_at_a_stationary_point(seed):
    bounds, rows = simplex(5)
    slopes = near([0.3, -0.2, 0.1, 2.5, 0], seed, 0.5)
    result = promised(
        lambda x: np.sum(np.exp(2 * x)) + slopes @ x, None, bounds=bounds, constraints=rows
    )
    assert result.npoll >= 1
    with quality():
        assert chi(Polyhedron(bounds, rows), result.x, 2 * np.exp(2 * result.x) + slopes) < 1e-4


@pytest.mark.parametrize("stated", [None, 0.01])
@mostly(4, of=6, slow=True)
def test_under_noise_the_result_is_better_than_the_luckiest_value(stated, seed):
    truth, (bounds, rows) = squares([0.5, 0.3, 0.1, 0.1]), simplex(4)
    problem = {"bounds": bounds, "constraints": rows, "options": {"noise": stated}, "seed": seed}
    result = promised(noisy(truth, 0.01, seed), np.eye(4)[3 - seed % 4], values="random", **problem)
    assert 0.002 < result.noise < 0.03
    assert "noisy" in result.message
    with quality():
        assert truth(result.x) < 0.005
        assert abs(result.fun - truth(result.x)) < 0.01 < truth(result.x) - result.history.fun.min()


@mostly(3, of=4, slow=True)
def test_flat_kinks_are_followed(seed):
    center = near([0.9, 0.4, -0.7, 0.05, 0.0, 1.5], seed, 0.3)
    lasso = np.sign(center) * np.maximum(np.abs(center) - 0.25, 0)
    result = promised(
        lambda x: squares(center)(x) + 0.5 * np.abs(x).sum(), np.ones(6), values="rough"
    )
    with quality():
        assert result.x == pytest.approx(lasso, abs=1e-4)


@mostly(3, of=4, slow=True)
def test_curved_kinks_are_followed(seed):
    def cb2(x):  # Charalambous and Bandler's minimax problem
        return max(x[0] ** 2 + x[1] ** 4, squares(2)(x), 2 * np.exp(x[1] - x[0]))

    result = promised(cb2, near([1, -0.1], seed), values="rough", seed=seed)
    with quality():
        assert result.fun == pytest.approx(1.9522245, abs=1e-5)


@mostly(2, of=3, slow=True)
def test_it_slides_along_a_wall_of_failures(seed):
    normal = near([1, 2, 1], seed)
    least = (normal.sum() - 2) ** 2 / (normal @ normal)

    def fun(x):
        return np.nan if x @ normal > 2 else squares(1)(x)

    result = promised(fun, np.zeros(3), values="rough", target=until(least + 1e-3, seed))
    with quality():
        assert result.fun == pytest.approx(least, abs=1e-3)


@mostly(4, of=5, slow=True)
def test_random_failures_do_not_stop_it(seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return np.nan if rng.uniform() < 0.2 else rosenbrock(x)

    result = promised(
        fun, near([-1.2, 1], seed), values="random", seed=seed, target=until(1e-6, seed)
    )
    assert result.fun == np.nanmin(result.history.fun)
    with quality():
        assert result.fun < 1e-6


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@mostly(2, of=3, slow=True)
def test_restarts_report_the_distinct_minima(seed):
    problem = {"bounds": Bounds(-5, 5), "options": {"restarts": 25}, "seed": seed}
    result = promised(himmelblau, [0, 0], **problem)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    apart = np.abs(np.array([x for x, _ in result.minima])[:, None] - known).max(axis=2)
    assert len(set(apart.argmin(axis=1))) == len(apart) and apart.min(axis=1).max() < 1e-2
    assert all(fun == himmelblau(x) for x, fun in result.minima)
    with quality():
        assert apart.min(axis=0).max() < 1e-4


def test_restarts_can_take_the_whole_budget_or_none_of_it():
    alone = minimize(himmelblau, [0, 0], options={"restarts": 0})
    endless = minimize(himmelblau, [0, 0], options={"restarts": True}, max_evals=500)
    assert len(alone.minima) == 1
    assert (endless.nfev, endless.success) == (500, True)
    assert np.array_equal(endless.history.x[: alone.nfev], alone.history.x)


@mostly(3, of=5, slow=True)
def test_gradients_take_over_in_many_variables(seed):
    n = 150
    center = np.random.default_rng(seed).permuted(np.r_[np.full(10, 0.2), np.full(n - 10, -0.1)])
    problem = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(np.ones(n), 1, 1)}
    result = promised(squares(center), np.full(n, 1 / n), seed=seed, **problem)
    with quality():
        assert result.x == pytest.approx(np.where(center > 0, 0.1, 0), abs=1e-6)
        assert result.nfev < 12 * n


@mostly(2, of=3, slow=True)
@pytest.mark.thorough
def test_noise_in_many_variables_is_met_with_wide_differences(seed):
    truth = squares(near(np.linspace(-1, 1, 120), seed))
    result = minimize(noisy(truth, 1e-4, seed), np.zeros(120), seed=seed, options=ONCE)
    assert result.noise > 1e-5
    with quality():
        assert truth(result.x) < 1e-3 * truth(np.zeros(120))


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "solution"),
    [
        (lambda x: np.sum(np.exp(x) - x), [150.0, 150.0], None, [0, 0]),
        (lambda x: np.sum(x * x - x), [1e-10, 0], Bounds(0, 1), [0.5, 0.5]),
        (lambda x: squares([1, 0])(x) - 1, [1e-12, 1e-12], None, [1, 0]),
        (lambda x: 1e200 * squares(1)(x), [0.0], None, [1]),
        (squares(1), [1e9, 1e9], None, [1, 1]),
        (squares(1e9 + 1), [1e9], Bounds(1e9 - 5, 1e9 + 5), [1e9 + 1]),
    ],
)
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.sampled
def test_starts_and_values_of_misleading_size(fun, x0, bounds, solution, batch):
    def quiet(x):
        with np.errstate(over="ignore"):
            return fun(x)

    result = minimize(quiet, x0, bounds=bounds, batch=batch)
    assert result.x == pytest.approx(solution, abs=1e-3, rel=0)
    assert (result.success, result.noise) == (True, 0)


def test_a_value_that_falls_to_overflow_is_no_success():
    assert not minimize(lambda x: -np.exp(min(x[0], 709)), [0.0]).success


def test_endless_restarts_end_where_there_is_no_new_point():
    result = minimize(squares(1), [1.0], bounds=[(1, 1 + 4e-16)], options={"restarts": True})
    assert result.nfev <= 3
