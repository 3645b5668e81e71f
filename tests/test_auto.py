"""The default method as a whole."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, rosenbrock, simplex, squares

from conewalk import Status, minimize
from conewalk.geometry import Polyhedron, chi


def noisy(fun, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + level * rng.standard_normal()


def test_rosenbrock_converges_and_stops():
    result = minimize(rosenbrock, [-1.2, 1])
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert (result.status, result.noise) == (Status.CONVERGED, 0)
    assert result.nfev < 400
    assert result.fun == result.history.fun.min()


def test_a_quadratic_takes_about_as_many_points_as_it_has_coefficients():
    rng = np.random.default_rng(0)
    root, center = rng.standard_normal((6, 6)), rng.standard_normal(6)
    result = minimize(lambda x: np.sum((root @ (x - center)) ** 2), np.zeros(6), target=1e-8)
    assert result.nfev <= 2.5 * 28


def test_the_units_of_the_objective_do_not_matter():
    first, second = (
        minimize(lambda x, k=k: k * rosenbrock(x), [-1.2, 1], max_evals=40) for k in (1, 2.0**-40)
    )
    assert first.history.x == pytest.approx(second.history.x, abs=1e-6)


def test_it_ends_with_a_failed_poll_at_a_stationary_point():
    bounds, rows = simplex(5)
    slopes = np.array([0.3, -0.2, 0.1, 2.5, 0])
    result = minimize(
        lambda x: np.sum(np.exp(2 * x)) + slopes @ x, None, bounds=bounds, constraints=rows
    )
    assert result.npoll >= 1
    assert chi(Polyhedron(bounds, rows), result.x, 2 * np.exp(2 * result.x) + slopes) < 1e-4


@pytest.mark.parametrize("stated", [None, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_under_noise_the_result_is_better_than_the_luckiest_value(stated, seed):
    truth = squares([0.5, 0.3, 0.1, 0.1])
    watched = Watched(noisy(truth, 0.01, seed), *simplex(4))
    result = minimize(watched, [0, 0, 0, 1], options={"noise": stated}, **watched.problem)
    assert 0.002 < result.noise < 0.03
    assert "noisy" in result.message
    assert any(np.array_equal(result.x, x) for x in watched.points)
    assert truth(result.x) < 0.005
    assert abs(result.fun - truth(result.x)) < 0.01 < truth(result.x) - min(watched.values)


def test_values_rounded_to_single_precision():
    assert minimize(lambda x: np.float32(1 + rosenbrock(x)), [-1.2, 1]).fun < 1 + 1e-5


def test_flat_kinks_are_followed():
    center = np.array([0.9, 0.4, -0.7, 0.05, 0.0, 1.5])
    lasso = np.sign(center) * np.maximum(np.abs(center) - 0.25, 0)
    result = minimize(lambda x: squares(center)(x) + 0.5 * np.abs(x).sum(), np.ones(6))
    assert result.x == pytest.approx(lasso, abs=1e-4)


def test_curved_kinks_are_followed():
    def cb2(x):  # Charalambous and Bandler's minimax problem
        return max(x[0] ** 2 + x[1] ** 4, squares(2)(x), 2 * np.exp(x[1] - x[0]))

    assert minimize(cb2, [1, -0.1]).fun == pytest.approx(1.9522245, abs=1e-5)


def test_it_slides_along_a_wall_of_failures():
    result = minimize(lambda x: np.nan if x @ [1, 2, 1] > 2 else squares(1)(x), np.zeros(3))
    assert result.fun == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_random_failures_do_not_stop_it(seed):
    rng = np.random.default_rng(seed)
    result = minimize(lambda x: np.nan if rng.uniform() < 0.2 else rosenbrock(x), [-1.2, 1])
    assert result.fun < 1e-6


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def test_restarts_report_the_distinct_minima():
    result = minimize(himmelblau, [0, 0], bounds=Bounds(-5, 5), options={"restarts": 25})
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert np.array(sorted(x.tolist() for x, _ in result.minima)) == pytest.approx(
        np.array(known), abs=1e-4
    )
    assert all(fun == himmelblau(x) for x, fun in result.minima)


def test_restarts_can_take_the_whole_budget_or_none_of_it():
    alone = minimize(himmelblau, [0, 0], options={"restarts": 0})
    endless = minimize(himmelblau, [0, 0], options={"restarts": True}, max_evals=500)
    assert len(alone.minima) == 1
    assert (endless.nfev, endless.success) == (500, True)
    assert np.array_equal(endless.history.x[: alone.nfev], alone.history.x)


def test_gradients_take_over_in_many_variables():
    n = 150
    center = np.r_[np.full(10, 0.2), np.full(n - 10, -0.1)]
    watched = Watched(squares(center), Bounds(0, np.inf), LinearConstraint(np.ones(n), 1, 1))
    result = minimize(watched, np.full(n, 1 / n), **watched.problem)
    assert result.x == pytest.approx(np.where(center > 0, 0.1, 0), abs=1e-6)
    assert result.nfev < 12 * n


def test_noise_in_many_variables_is_met_with_wide_differences():
    truth = squares(np.linspace(-1, 1, 120))
    result = minimize(noisy(truth, 1e-4), np.zeros(120))
    assert result.noise > 1e-5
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
