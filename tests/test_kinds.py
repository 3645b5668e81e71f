"""Integer, stepped and log-scale variables. The truth comes from trying every point."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp
from scipy.optimize import minimize as scipy_minimize
from support import Watched, rosenbrock, solve_qp, squares

import conewalk
from conewalk import InfeasibleError, Optimizer, Status, least_squares, minimize

ONCE = {"restarts": 0}


class OnGrid(Watched):
    """It also asserts that each value is a multiple of its step, as a person would type it."""

    def __init__(self, fun, steps, *problem):
        super().__init__(fun, *problem)
        self.steps = steps

    def __call__(self, x):
        for value, step in zip(
            x.tolist(), np.broadcast_to(self.steps, x.size).tolist(), strict=True
        ):
            assert not step or Decimal(repr(value)) % Decimal(repr(step)) == 0
        assert not any(np.array_equal(x, each) for each in self.points)
        return super().__call__(x)

    @property
    def problem(self):
        return super().problem | {"granularity": self.steps}


def convex(rng, n):
    root, center = rng.standard_normal((n + 1, n)), rng.uniform(-4, 4, n)
    H = root.T @ root + 0.1 * np.eye(n)
    return H, -H @ center


class TestGrids:
    def test_fractional_bounds(self):
        assert minimize(lambda x: -x[0], [1], bounds=[(0.5, 3.5)], integrality=True).x == [3]
        with pytest.raises(InfeasibleError, match=r"x\[0\] is a whole number"):
            minimize(lambda x: 1 / 0, [0.5], bounds=[(0.2, 0.8)], integrality=True)

    def test_rounding_breaks_no_row(self):
        fun = OnGrid(lambda x: -x.sum(), 1, Bounds(0, np.inf), LinearConstraint([2, 2], ub=7))
        result = minimize(fun, [1.7, 1.7], **fun.problem)
        assert (result.success, result.fun, result.start_moved) == (True, -3, True)

    @pytest.mark.parametrize("bounds", [None, (0, 9)])
    def test_an_equality_that_no_whole_numbers_meet(self, bounds):
        rows = LinearConstraint([2, 2], 7, 7)
        with pytest.raises(InfeasibleError, match="no point meets"):
            minimize(lambda x: 1 / 0, [1, 1], bounds=bounds, constraints=rows, integrality=True)

    def test_an_equality_whose_points_are_far_apart(self):
        fun = OnGrid(squares([40, 10]), 1, Bounds(0, 99), LinearConstraint([17, 23], 1000, 1000))
        assert minimize(fun, [0, 0], options=ONCE, **fun.problem).x.tolist() == [48, 8]

    @pytest.mark.parametrize("seed", range(4))
    def test_a_small_grid_is_exhausted(self, seed):
        table = np.random.default_rng(seed).random((3, 3))
        fun = OnGrid(lambda x: table[int(x[0]), int(x[1])], 1, Bounds(0, 2))
        result = minimize(fun, [1, 1], max_evals=50, **fun.problem)
        assert (result.success, result.nfev, result.fun) == (True, 9, table.min())
        assert "every feasible point" in result.message

    def test_endless_restarts_end_with_the_grid(self):
        table = np.random.default_rng(0).random((9, 9))
        fun = OnGrid(lambda x: table[int(x[0]), int(x[1])], 1, Bounds(0, 8))
        result = minimize(fun, [1, 1], options={"restarts": True}, **fun.problem)
        assert (result.success, result.nfev, result.fun) == (True, 81, table.min())

    def test_a_decimal_grid(self):
        fun = OnGrid(squares([0.31]), 0.1)
        result = minimize(fun, [3000.7], **fun.problem)
        assert (result.x[0], result.start_moved, result.success) == (0.3, False, True)

    def test_fractions_on_a_grid_that_sum_to_one(self):
        fun = OnGrid(
            squares([0.31, 0.16, 0.53]), 0.05, Bounds(0, 1), LinearConstraint([1, 1, 1], 1, 1)
        )
        assert minimize(fun, None, **fun.problem).x.tolist() == [0.3, 0.15, 0.55]

    def test_a_row_that_only_exact_arithmetic_meets_is_not_met(self):
        fun = OnGrid(squares([0.1, 0.2]), 0.1, Bounds(0, 1), LinearConstraint([1, 1], ub=0.3))
        assert minimize(fun, [0.1, 0.2], **fun.problem).fun == pytest.approx(0.01)

    def test_twenty_people_over_six_shifts(self):
        demand = np.array([5.0, 9, 14, 3, 30, 1])
        fun = OnGrid(
            lambda x: demand @ (1 / x), 1, Bounds(1, 20), LinearConstraint(np.ones(6), 20, 20)
        )
        result = minimize(fun, [15, 1, 1, 1, 1, 1], options=ONCE, **fun.problem)
        cuts = np.array([(0, *each, 20) for each in itertools.combinations(range(1, 20), 5)])
        assert result.success and result.fun == pytest.approx((demand / np.diff(cuts)).sum(1).min())
        tried = {tuple(x) for x in fun.points}
        for give, take in itertools.permutations(np.eye(6), 2):
            assert (result.x - give).min() < 1 or tuple(result.x - give + take) in tried

    def test_a_variable_that_the_discrete_ones_fix_is_never_paid_for_twice(self):
        rows = LinearConstraint([0.7, 0.3, 1.1], 10, 10)
        fun = OnGrid(squares([3, 5, 4]), [1, 1, 0], Bounds(0, [40, 40, 9]), rows)
        result = minimize(fun, [1, 1, 1], **fun.problem)
        every = [(a, b, (10 - 0.7 * a - 0.3 * b) / 1.1) for a in range(9) for b in range(9)]
        assert result.success and result.fun == pytest.approx(min(map(fun.fun, np.array(every))))
        assert len({tuple(x[:2]) for x in fun.points}) == result.nfev

    def test_binary_variables(self):
        rng = np.random.default_rng(0)
        values, weights = rng.uniform(1, 9, (2, 14))
        rows = LinearConstraint(weights, ub=25)
        fun = OnGrid(lambda x: -values @ x, 1, Bounds(0, 1), rows)
        result = minimize(fun, np.zeros(14), options=ONCE, **fun.problem)
        best = milp(-values, integrality=1, bounds=Bounds(0, 1), constraints=rows).fun
        assert result.success and result.fun <= 0.98 * best and result.nfev < 200

    @pytest.mark.parametrize("seed", range(12))
    def test_no_neighbour_is_better_even_with_its_continuous_variables_at_their_best(self, seed):
        rng = np.random.default_rng(seed)
        (H, g), A = convex(rng, 4), rng.standard_normal((3, 4))
        steps, bounds = np.array([1, 0.5, 0, 0]), Bounds(np.full(4, -5.0), np.full(4, 5.0))
        upper = rng.uniform(0.5, 3, 3)
        rows = LinearConstraint(A, [upper[0] if seed % 2 else -np.inf, -np.inf, -np.inf], upper)
        fun = OnGrid(lambda x: g @ x + x @ H @ x / 2, steps, bounds, rows)
        result = minimize(fun, np.zeros(4), options=ONCE, batch=1 + seed % 3, **fun.problem)
        assert result.success
        for move in (np.zeros(4), *np.diag(steps)[:2], *-np.diag(steps)[:2]):
            fixed = Bounds(*(np.where(steps, result.x + move, side) for side in (-5, 5)))
            if (
                np.abs(result.x + move).max() <= 5
                and milp(g, bounds=fixed, constraints=rows).success
            ):
                best = solve_qp(H, g, fixed, rows)
                assert result.fun <= fun.fun(best) + 1e-6

    def test_a_discrete_move_takes_the_continuous_variables_along_a_valley(self):
        fun = OnGrid(rosenbrock, [0.1, 0])
        result = minimize(fun, [-1.2, 1], options=ONCE, **fun.problem)
        assert result.success and result.x == pytest.approx([1, 1])

    @pytest.mark.parametrize("step", [1e-4, 1e-12])
    def test_a_fine_grid_costs_almost_nothing(self, step):
        H, g = convex(np.random.default_rng(0), 4)

        def needed(**kinds):
            least = -g @ np.linalg.solve(H, g) / 2
            given = {"target": least * (1 - 1e-6), **kinds}
            return minimize(lambda x: g @ x + x @ H @ x / 2, np.ones(4), **given).nfev

        assert needed(granularity=step) <= 1.3 * needed()
        assert minimize(squares([1, 2]), [0, 0], granularity=step).success

    def test_a_plateau_is_no_success(self):
        result = minimize(lambda x: 1.0, [5, 5], bounds=(0, 1000), integrality=True, max_evals=500)
        assert result.status == Status.STALLED and "plateau" in result.message

    def test_failures_are_left_behind(self):
        fun = OnGrid(lambda x: squares([9, 2.5])(x) if x[0] < 7 else np.nan, [1, 0], Bounds(0, 30))
        result = minimize(fun, [8, 8], options=ONCE, **fun.problem)
        assert result.x == pytest.approx([6, 2.5], abs=1e-4)

    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("steps", [[1, 0], [1, 0.1]])
    def test_noise(self, steps, seed):
        rng = np.random.default_rng(seed)
        fun = OnGrid(lambda x: squares([6.2, 2.5])(x) + 0.01 * rng.normal(), steps, Bounds(0, 30))
        options = ONCE | ({"noise": 0.01} if all(steps) else {})
        result = minimize(fun, [20, 20], options=options, **fun.problem)
        assert result.success and result.noise > 0
        assert result.x == pytest.approx([6, 2.5], abs=0.11)
        assert result.fun == pytest.approx(0.04, abs=0.03)


class TestWithOtherConstraints:
    @pytest.mark.parametrize("is_kept", [False, True])
    @pytest.mark.parametrize("steps", [[1, 0], [1, 1]])
    def test_a_disc(self, steps, is_kept):
        def fun(x):
            assert x @ x <= 30 or not is_kept
            return -3 * x[0] - 4 * x[1]

        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 30, keep_feasible=is_kept)
        watched = OnGrid(fun, steps)
        result = minimize(watched, [9, 9], granularity=steps, constraints=disc)
        heights = np.sqrt(30 - np.arange(6) ** 2)
        best = (3 * np.arange(6) + 4 * (np.floor(heights) if steps[1] else heights)).max()
        assert result.success and result.x @ result.x <= 30 and result.fun == pytest.approx(-best)

    def test_bars_of_stock_sizes_under_a_stress_limit(self):
        def simulate(x):
            bars, width, height = x
            return bars * width * height + 2 * bars, {"stress": 9000 / (bars * width * height**2)}

        given = {"bounds": [(2, 12), (1, 5), (1, 4)], "granularity": [1, 0.25, 0]}
        result = minimize(simulate, [8, 3, 3], outputs={"stress": (None, 40)}, **given)
        bars, width = np.meshgrid(np.arange(2, 13), np.arange(4, 21) / 4)
        height = np.sqrt(9000 / 40 / (bars * width))
        best = (bars * width * height + 2 * bars)[height <= 4].min()
        assert result.success and result.outputs["stress"] <= 40
        assert result.fun == pytest.approx(best, rel=1e-6)

    def test_a_kept_equality_among_whole_numbers(self):
        product = NonlinearConstraint(np.prod, 36, 36, keep_feasible=True)
        fun = OnGrid(lambda x: x[0] + 2 * x[1] if x.prod() == 36 else 1 / 0, 1)
        result = minimize(fun, [2, 17], bounds=(1, 40), constraints=product, integrality=True)
        assert result.success and result.fun == 17

    def test_limits_that_no_point_of_the_grid_meets(self):
        given = {"integrality": True, "outputs": [(2.2, 2.6)]}
        result = minimize(lambda x: (x[0], [x[0]]), [9], **given)
        assert (result.status, result.x[0]) == (Status.INFEASIBLE, 2)

    @pytest.mark.parametrize("loss", ["linear", "l1"])
    def test_a_fit_with_a_whole_number(self, loss):
        t = np.linspace(0.1, 2, 20)
        data = 1.5 * t**3 + 0.01 * np.random.default_rng(0).standard_normal(20)
        result = least_squares(
            lambda p: p[0] * t ** p[1] - data, [1, 1], loss=loss, integrality=[0, 1]
        )
        assert result.success and result.x == pytest.approx([1.5, 3], abs=0.005)
        assert result.stderr == pytest.approx([0.01 / np.linalg.norm(t**3), 0], rel=0.6)
        assert "On a grid: x[1]." in result.message


class TestLogScales:
    def test_a_tiny_range(self, method):
        fun = Watched(lambda x: (np.log10(x[0]) + 15) ** 2, Bounds(1e-18, 1e-12))
        result = minimize(fun, [3e-13], method=method, log_scale=True, **fun.problem)
        assert result.success and result.x[0] == pytest.approx(1e-15, rel=1e-3, abs=0)
        assert fun.points[0] == 3e-13

    def test_the_edge_of_a_range_is_exact(self, method):
        options = {"boundary": "cut"} if method.startswith("dspfd") else {}
        given = {"bounds": [(0.1, 10)], "method": method, "options": options}
        result = minimize(lambda x: -x[0], [0.3], log_scale=True, **given)
        assert result.x[0] == 10 and result.active == ["x[0] <= 10"]

    def test_the_middle_is_geometric_and_no_bound_is_needed(self):
        assert Optimizer(None, bounds=[(1e-8, 1)], log_scale=True).ask()[0] == pytest.approx(1e-4)
        fun = Watched(lambda x: np.log(x[0] / 1e9) ** 2 + (x[1] + 2) ** 2)
        result = minimize(fun, [1e-6, 0], log_scale=[True, False])
        assert result.x == pytest.approx([1e9, -2], rel=1e-5) and result.nfev < 150

    @pytest.mark.parametrize("name", ["auto", "full-low", "gss"])
    @pytest.mark.parametrize("lower", [-np.inf, 1])
    def test_rows_hold_in_the_users_units(self, lower, name):
        def cost(x):
            return np.log(x[0] / 1e-5) ** 2 + np.log(x[1] / 3) ** 2 + (x[2] - 0.5) ** 2

        bounds, rows = Bounds([1e-9, 1e-9, 0], 5), LinearConstraint([1e4, 1, 1], lower, 1)
        fun = Watched(cost, bounds, rows)
        result = minimize(fun, [1, 1, 1], method=name, log_scale=[1, 1, 0], **fun.problem)
        surface = {"type": "eq", "fun": lambda y: 1e4 * np.exp(y[0]) + np.exp(y[1]) - 1}
        best = scipy_minimize(lambda y: cost([*np.exp(y), 0]), [-12, 0], constraints=surface)
        assert result.success and result.fun == pytest.approx(best.fun, rel=1e-4)

    def test_whole_numbers_by_ratios(self):
        fun = OnGrid(lambda x: np.log(x[0] / 37.4) ** 2 + np.log(x[1] / 1e-4) ** 2, [1, 0])
        given = {"bounds": [(1, 1e6), (1e-9, 1)], "log_scale": True, "options": ONCE}
        result = minimize(fun, [1e5, 0.1], granularity=[1, 0], **given)
        assert result.x == pytest.approx([37, 1e-4], rel=1e-5) and result.nfev < 60

    def test_a_fit_has_its_error_bars_in_the_users_units(self):
        t = np.linspace(1e8, 3e9, 30)
        data = 4 * np.exp(-1e-9 * t) + 0.02 * np.random.default_rng(0).standard_normal(30)
        fits = [
            least_squares(lambda p: p[0] * np.exp(-p[1] * t) - data, [1, 3e-9], log_scale=flag)
            for flag in (True, False)
        ]
        assert fits[0].stderr == pytest.approx(fits[1].stderr, rel=1e-3, abs=0)
        assert conewalk.plot(fits[0]).axes[1].get_yscale() == "log"


class TestRuns:
    def test_a_journal_resumes_and_takes_a_new_grid(self, tmp_path):
        def cost(x):
            return (x[0] - 2.3) ** 2 + np.log(x[1] / 1e-3) ** 2

        given = {"log_scale": [False, True], "journal": tmp_path / "j", "options": ONCE}
        fun = OnGrid(cost, [0.5, 0])
        minimize(fun, [9, 1], granularity=[0.5, 0], max_evals=9, **given)
        result = minimize(fun, [9, 1], granularity=[0.5, 0], **given)
        unbroken = minimize(cost, [9, 1], granularity=[0.5, 0], **given | {"journal": None})
        assert np.array_equal(result.history.x, unbroken.history.x) and result.x[0] == 2.5
        assert minimize(fun, [9, 1], integrality=[True, False], **given).x[0] == 2
        history = conewalk.read_journal(given["journal"])
        assert np.array_equal(history.feasible, history.x[:, 0] % 1 == 0)

    def test_ask_and_tell_in_batches(self):
        fun = OnGrid(squares([3.3, 4.4, 5.5]), [1, 0.2, 0], Bounds(0, 9))
        optimizer = Optimizer([0, 0, 0], batch=5, options=ONCE, **fun.problem)
        while not optimizer.done:
            optimizer.tell(points := optimizer.ask(), [fun(x) for x in points])
        assert optimizer.result.x == pytest.approx([3, 4.4, 5.5])

    def test_through_scipy(self):
        options = {"integrality": [True, False]}
        result = scipy_minimize(
            squares([1.2, 1.2]), [5, 5], method=conewalk.scipy_method, options=options
        )
        assert result.x == pytest.approx([1, 1.2])

    @pytest.mark.parametrize(
        ("given", "message"),
        [
            ({"integrality": [True] * 3}, "one for each of the 2"),
            ({"integrality": [0, 2]}, r"integrality\[1\] is neither"),
            ({"granularity": [-1, 0]}, r"granularity\[0\] is negative"),
            ({"granularity": np.nan}, "NaN"),
            ({"integrality": True, "granularity": 0.5}, "not a whole number"),
            ({"log_scale": True, "bounds": (-1, 5)}, "lower bound cannot be -1"),
            ({"log_scale": True, "bounds": (None, 0)}, "is positive"),
            ({"log_scale": True}, r"x\[1\] is on a log scale, so its start"),
            ({"integrality": True, "method": "gss"}, "gss takes no integer"),
        ],
    )
    def test_bad_input_is_refused_before_any_evaluation(self, given, message):
        with pytest.raises(ValueError, match=message):
            minimize(lambda x: 1 / 0, [1, 0], **given)


@pytest.mark.parametrize("step", [1e-3, 1e-6, 1e-10])
def test_fine_steps_follow_a_kept_curve_and_a_whole_number(step):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 30, keep_feasible=True)
    problem = {"constraints": ball, "granularity": [step, step, 1], "options": {"restarts": 0}}
    result = minimize(lambda x: -x @ [3, 4, 4], [1, 1, 0], bounds=(0, 9), **problem)
    least = min(-4 * k - 5 * (30 - k**2) ** 0.5 for k in range(6))
    assert result.success and result.nfev < 100
    assert result.fun == pytest.approx(least, abs=max(5 * step, 1e-5))


class TestOnACurvedLimit:
    """No single step along the limit gains, and yet the best point is far along it."""

    @staticmethod
    def solve(weights, size, start, steps, is_kept):
        ball = NonlinearConstraint(lambda x: x @ x, -np.inf, size, keep_feasible=is_kept)
        problem = {"bounds": (0, 9), "constraints": ball, "granularity": steps, "options": ONCE}
        return minimize(lambda x: -x @ weights, start, **problem)

    @pytest.mark.parametrize("is_kept", [True, False])
    @pytest.mark.parametrize("step", [1e-2, 1e-4])
    @pytest.mark.parametrize(
        ("weights", "size", "start"),
        [([5, 4, 3], 32, [1.4, 1, 0]), ([6, 5, 4], 30, [0.6, 0.5, 0]), ([4, 2, 2], 24, [2, 1, 0])],
    )
    def test_fine_steps_and_a_whole_number(self, weights, size, start, step, is_kept):
        result = self.solve(weights, size, start, [step, step, 1], is_kept)
        rest = np.hypot(*weights[:2])
        least = min(-weights[2] * k - rest * (size - k**2) ** 0.5 for k in range(5))
        assert result.success
        assert result.fun == pytest.approx(least, abs=step * sum(weights[:2]))

    @pytest.mark.parametrize("is_kept", [True, False])
    def test_one_whole_number_gives_way_to_another(self, is_kept):
        weights, size = np.array([2, 5, 6]), 25.4
        result = self.solve(weights, size, [1, 0, 3], [1e-4, 1, 1], is_kept)
        assert result.success and result.x[1:].tolist() == [3, 4]
        assert result.x[0] == pytest.approx(0.4**0.5, abs=1e-4)

    @pytest.mark.parametrize(
        ("seed", "step", "is_kept"),
        [(18, 1e-4, True), (41, 1e-2, True), (64, 1e-4, True), (15, 1e-6, True),
         (31, 1e-2, False), (38, 1e-2, False), (6, 1e-6, False), (5, 1e-2, False)],
    )  # fmt: skip
    def test_random_convex_problems(self, seed, step, is_kept):
        """Against SLSQP, run for every setting of the whole numbers."""
        rng = np.random.default_rng(seed)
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
        result = minimize(cost, start, bounds=(0, 9), options=ONCE, **problem)
        least = min(map(least_with, itertools.product(range(10), repeat=whole)))
        assert result.success
        assert result.fun == pytest.approx(least, abs=max(step * weights[:fine].sum(), 1e-4))


def test_a_start_is_found_where_the_tangents_of_a_formula_mislead():
    sag = NonlinearConstraint(lambda x: [61, 37, 19, 7, 1] @ x**-3.0, 0, 1, keep_feasible=True)
    problem = {"bounds": (1, 100), "integrality": True, "constraints": sag}
    assert minimize(np.sum, [5, 5, 5, 5, 1], **problem).fun <= 23  # the least of all is 22
