"""What the default method claims, on objectives as people really have them."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, rosen
from scipy.optimize import minimize as scipy_minimize
from support import ONCE, mostly, near, promised, quality, squares, thorough

from conewalk import Status, minimize


def bowl(x):
    d = x - [0.3, 0.7, 0.45, 0.6]
    return d**2 @ [1, 3, 10, 30] + d[0] * d[1]


def fit(model, truth):
    return lambda p: float(np.sum((model(p) - model(truth)) ** 2))


def peak(p):
    return p[0] * np.exp(-0.5 * ((np.linspace(1549.5, 1550.5, 81) - p[1]) / p[2]) ** 2)


def uptake(p):
    return p[1] * (1 - np.exp(-1e12 * p[0] * np.linspace(1, 900, 30)))


def narrow_well(x):
    return -np.exp(-squares([0.6, -0.4])(1000 * x))


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "least"),
    [
        (fit(peak, [2, 1550.04, 0.1]), [1.5, 1550, 0.13], None, 0),
        (narrow_well, [0, 0], Bounds(-1, 1), -1),
        (lambda x: rosen(x / [1e-4, 1]), [0, 0], None, 0),
        (fit(uptake, [3.4e-15, 0.2]), [1e-15, 0.1], [(0, None), (0, 1)], 0),
        (fit(uptake, [3.4e-15, 0.2]), [1e-15, 0.1], Bounds(0, 1), 0),
        (fit(uptake, [3.4e-15, 0.2]), [0, 0.1], Bounds(0, 1), 0),
        (lambda x: rosen(x / [1e-19, 1e7]), [-1.2e-19, 1e7], None, 0),
        (lambda x: rosen(x - [1e4, 0]), [1e4 - 1.2, 1], None, 0),
        (squares([1, 2, 3]), [np.sin(np.pi), 1, 1], Bounds(0, np.inf), 0),
    ],
)
@mostly(3, of=4, slow=True)
def test_the_start_says_little_about_the_units(fun, x0, bounds, least, seed):
    result = promised(fun, x0, values="rough", bounds=bounds, seed=seed, options=ONCE)
    assert result.fun == fun(result.x)
    assert not result.success or result.fun < least + 1e-4
    with quality():
        assert result.success and result.fun < least + 1e-6


@pytest.mark.parametrize("code", [1e10, np.nan, -1e10, -999.0, 0.0])
@mostly(4, of=5, slow=True)
def test_a_crash_now_and_then_returns_a_number(code, seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return code if rng.random() < 0.1 else 1 + rosen(x)

    result = promised(fun, near([-1.2, 1], seed), values="random", seed=seed, options=ONCE)
    assert (result.fun, result.noise) == (1 + rosen(result.x), 0)
    assert ("set aside" in result.message) == (code < 1)
    with quality():
        assert result.success and result.fun < 1 + 1e-6


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "least"),
    [
        (lambda x: squares([0.5, 0.3])(x) + (x[0] > 0), [0, 0.9], Bounds(0, 1), 0.25),
        (lambda x: x[0] ** 0.25 * (1 + np.sin(x[1])), [0.5, 0.5], Bounds(0, 1), 0),
        (lambda x: (x[0] > 0) * (1 + squares(0.3)(x)), [0, 0.5], Bounds(0, 1), 0),
        (lambda x: 1.234567 * np.ceil(x).sum(), [1, 1], Bounds(0.5, 5), 2.469134),
    ],
    ids=["a fixed cost", "a cusp", "a flat face", "a tread's corner"],
)
@mostly(3, of=4, slow=True)
def test_a_true_drop_is_not_set_aside(fun, x0, bounds, least, seed):
    result = promised(fun, x0, values="rough", bounds=bounds, seed=seed)
    with quality():
        assert result.fun == pytest.approx(least, abs=1e-3)


@mostly(6, of=7, slow=True)
def test_crashes_that_return_zero_among_printed_values(seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return 0.0 if rng.random() < 0.1 else float(f"{1 + squares(0.3)(x):.4g}")

    result = promised(fun, near([1, 2], seed), values="random", seed=seed)
    assert result.fun >= 1 and result.noise == 0
    with quality():
        assert squares(0.3)(result.x) < 1e-3 and result.fun == 1


@pytest.mark.parametrize("stated", [None, 0.01])
@mostly(5, of=6, slow=True)
def test_one_wild_low_value_beside_noise(stated, seed):
    rng, calls = np.random.default_rng(seed), iter(range(10**6))
    wild = [3, 20, 45][seed % 3]

    def fun(x):
        return -5.4321 if next(calls) == wild else 1 + squares(0.3)(x) + rng.normal(0, 0.01)

    result = promised(fun, near([1, 2], seed), values="random", options={"noise": stated})
    assert result.fun == pytest.approx(1 + squares(0.3)(result.x), abs=0.05)
    with quality():
        assert squares(0.3)(result.x) < 0.01
        assert result.fun == pytest.approx(1, abs=0.03)


def test_a_crash_on_the_very_first_call():
    calls = iter(range(10**6))
    result = minimize(lambda x: 1 + rosen(x) if next(calls) else 0.0, [-1.2, 1], options=ONCE)
    assert result.fun == pytest.approx(1)
    assert "The value 0 was set aside" in result.message


def test_a_tiny_variable_is_not_said_to_be_on_its_bound():
    result = minimize(fit(uptake, [3.4e-15, 0.2]), [1e-15, 0.1], bounds=Bounds(0, 1), options=ONCE)
    assert result.x[0] == pytest.approx(3.4e-15, rel=1e-3, abs=0)
    assert result.active == []


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], ub=9)])
def test_scatter_at_the_level_of_rounding_sets_no_value_aside(constraints):
    rng, level = np.random.default_rng(0), 1e-9 if constraints else 1e-12
    result = minimize(
        lambda x: 1 + 1e-6 * squares(0.3)(x) + level * rng.standard_normal(),
        [1, 2],
        constraints=constraints,
        max_evals=100,
    )
    assert (result.noise, result.fun) == (0, result.history.fun.min())


def test_a_variable_pinned_by_its_bounds_does_not_blur_the_others():
    bounds = [(93.6, 93.6 + 5e-13), (None, None)]
    result = minimize(lambda x: 1 + np.cosh(x[1] - 0.3), [93.6, 1], bounds=bounds)
    assert result.success
    assert result.fun == result.history.fun.min() == pytest.approx(2, abs=1e-9)


def test_noise_does_not_hide_a_jump():
    rng = np.random.default_rng(0)

    def fun(x):
        return (-x.sum() if x @ x <= 6 and x[0] < 0.5 else 1e3 + x[0]) + rng.normal(0, 1e-3)

    result = minimize(fun, np.zeros(6), max_evals=1500)
    assert not result.success or result.fun < 0.99 * -(0.5 + (5 * 5.75) ** 0.5)


@pytest.mark.parametrize("seed", range(2))
def test_a_kinked_valley_is_no_minimum(seed):
    def fun(x):
        return 100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])

    result = promised(fun, near([-1.2, 1], seed), values="rough", seed=seed, max_evals=3000)
    assert not result.success or result.fun < 1e-2


@pytest.mark.thorough
def test_wide_ripples_are_not_followed_as_kinks():
    spent = []
    for seed in range(40):
        rng, n = np.random.default_rng(seed), 1 + seed % 3
        rate, phase, tilt = rng.uniform(1, 4, n), rng.uniform(0, 6, n), rng.normal(0, 0.1, n)

        def fun(x, rate=rate, phase=phase, tilt=tilt):
            return np.sum(np.cos(rate * x + phase) + tilt * x)

        x0, bounds = rng.uniform(-2, 4, n), [(-2, 4)] * n
        result = minimize(fun, x0, bounds=bounds, seed=seed, options={"restarts": 0})
        spent.append(result.nfev / (n + 1))
    assert np.mean(spent) < 15


@mostly(4, of=6, slow=True)
def test_a_penalty_beside_noise(seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return 1e30 if x[0] + x[1] > 1.3 else bowl(x) + rng.normal(0, 0.01)

    x0 = near([0.5, 0.2, 0.8, 0.1], seed)
    result = promised(fun, x0, values="random", bounds=Bounds(0, 1), seed=seed)
    assert "noise" in result.message
    with quality():
        assert bowl(result.x) < 0.01
        assert result.fun == pytest.approx(bowl(result.x), abs=0.02)


@mostly(4, of=6, slow=True)
def test_printed_digits_are_named(seed):
    def fun(x):
        return float(f"{10 + rosen(x):.4g}")

    result = promised(fun, near([-1.2, 1], seed), values="rough", seed=seed)
    assert not result.success or "rounded to multiples of 0.01" in result.message
    with quality():
        assert result.success and rosen(result.x) < 0.02


@pytest.mark.parametrize(
    ("fun", "error"),
    [(lambda x: 1e12 + rosen(x), 1e-3), thorough(lambda x: rosen(np.round(x, 3)), 1e-2)],
    ids=["a huge offset", "rounded inputs"],
)
@mostly(4, of=6, slow=True)
def test_rounding_that_the_digits_hide(fun, error, seed):
    result = promised(fun, near([-1.2, 1], seed), values="rough", seed=seed)
    assert not result.success or "precision" in result.message
    with quality():
        assert result.success and rosen(result.x) < error


@pytest.mark.thorough
@mostly(3, of=5)
def test_single_precision(seed):
    x0 = near([0.6, 1.4, 0.9, 1.7, 1.1], seed)
    result = promised(lambda x: rosen(np.float32(x)), x0, values="rough", seed=seed)
    with quality():
        assert result.success and result.nfev < 2000 and rosen(result.x) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("blur", ["float32", "relative noise", "slight noise"])
@mostly(1, of=2)  # each run takes seconds
def test_blurred_values_in_many_variables(blur, seed):
    rng, weights = np.random.default_rng(seed), np.geomspace(1, 100, 201)

    def truth(x):
        return 1000 * weights @ (x - 1) ** 2 / weights.sum()

    fun = {
        "float32": lambda x: np.float32(10 + truth(x)),
        "relative noise": lambda x: (1 + truth(x)) * (1 + 1e-6 * rng.standard_normal()),
        "slight noise": lambda x: truth(x) + 1e-7 * rng.standard_normal(),
    }[blur]
    result = minimize(fun, np.zeros(201), seed=seed, options=ONCE)
    assert not result.success or truth(result.x) < 0.1
    with quality():
        assert result.success and truth(result.x) < 0.01


def dimple(x):
    return min(1, squares(0.7)(x) / 0.35**2)


@mostly(3, of=4)
def test_it_looks_beyond_a_plateau(seed):
    result = promised(dimple, [0.1] * 4, values="rough", bounds=Bounds(0, 1), seed=seed)
    assert not result.success or result.fun < 1
    with quality():
        assert result.fun < 1e-8


@pytest.mark.parametrize("restarts", [0, None])
def test_equal_values_are_no_success(restarts):
    result = minimize(lambda x: 7, [1, 2], options={"restarts": restarts})
    assert (result.status, result.minima) == (Status.STALLED, [])
    assert "all values around the answer are equal" in result.message


def test_a_distant_rise_does_not_make_a_plateau_a_minimum():
    result = minimize(lambda x: 1 + max(0, -x[0] - 50), [0.1, 0.1])
    assert result.status == Status.STALLED


def test_a_variable_without_effect_is_mentioned():
    result = minimize(lambda x: np.cosh(x[0] - 2), [1, 2])
    assert result.success
    assert "plateau" in result.message


@pytest.mark.parametrize(
    ("term", "x0", "limit"),
    [
        (lambda x: np.exp(x) + np.cos(3 * x) + 0.05 * x**2, [18, 18], 20),
        (lambda x: x**2 - 10 * np.cos(2 * np.pi * x), [3.6, 3.9], 5.12),
    ],
)
@mostly(3, of=4, slow=True)
def test_a_better_point_is_followed(term, x0, limit, seed):
    problem = {"values": "rough", "bounds": Bounds(-limit, limit), "seed": seed}
    result = promised(lambda x: term(x).sum(), near(x0, seed), **problem)
    assert not result.success or np.abs(term(result.x + 1e-30j).imag / 1e-30).max() < 1e-2
    with quality():
        assert result.success


@pytest.mark.parametrize("budget", range(60, 200, 14))
def test_a_budget_that_ends_on_the_way_to_a_better_minimum_is_no_success(budget):
    def term(x):
        return x**2 - 10 * np.cos(2 * np.pi * x)

    result = minimize(lambda x: term(x).sum(), [3.6, 3.9], bounds=Bounds(-5, 5), max_evals=budget)
    assert result.fun == result.history.fun.min()
    assert not result.success or np.abs(term(result.x + 1e-30j).imag / 1e-30).max() < 1e-2


@pytest.mark.parametrize(("beyond", "cause"), [(np.nan, "failures"), (3.0, "jump")])
@mostly(3, of=4, slow=True)
def test_a_curved_edge_is_followed_and_named(beyond, cause, seed):
    def fun(x):
        return beyond if x @ x > 25 else x @ [-3, -4]

    result = promised(fun, [0, 0], values="rough", seed=seed)
    assert result.status == Status.STALLED
    assert cause in result.message
    with quality():
        assert result.fun == pytest.approx(-25, abs=1e-2)


@pytest.mark.thorough
@mostly(3, of=5)
def test_it_gets_into_a_corner_of_several_edges(seed):
    rng = np.random.default_rng(seed)
    slope, centers = rng.standard_normal(6), 0.35 * rng.standard_normal((3, 6))
    room = 0.5 + np.sum(centers**2, axis=1)

    def margins(x):
        return room - np.sum((x - centers) ** 2, axis=1)

    def printed(x):
        return float(f"{9 + slope @ x:.6g}") if margins(x).min() >= 0 else np.nan

    limits = {"type": "ineq", "fun": margins}
    least = scipy_minimize(slope.dot, np.zeros(6), constraints=limits).fun
    result = promised(printed, np.zeros(6), values="rough", max_evals=280, seed=seed)
    with quality():
        assert slope @ result.x < 0.85 * least


@mostly(4, of=5, slow=True)
def test_a_staircase_is_descended(seed):
    def fun(x):
        return np.sum(np.floor(4 * np.abs(x - bottom)) ** 2)

    bottom = near([1, 2, 3], seed)
    result = promised(fun, [0] * 3, values="rough", seed=seed)
    with quality():
        assert result.fun == 0


@mostly(3, of=5, slow=True)
def test_small_basins_are_smoothed_over(seed):
    def fun(x):
        return rosen(x) + 1e-3 * np.sin(1e5 * x[0] + 3e4 * x[1])

    result = promised(fun, near([-1.2, 1], seed), values="rough", seed=seed, max_evals=1000)
    with quality():
        assert rosen(result.x) < 5e-3
