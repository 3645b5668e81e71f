"""Integer, stepped and log-scale variables. The truth comes from trying every point."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp
from scipy.optimize import minimize as scipy_minimize
from support import ONCE, Watched, mostly, near, promised, quality, rosenbrock, solve_qp, squares

import conewalk
from conewalk import InfeasibleError, Optimizer, Status, least_squares, minimize
from conewalk._steps.wide.view import WideView


class OnGrid(Watched):
    """It also asserts that each value is a multiple of its step, as a person would type it.

    No point may come twice, unless the values give a reason, such as noise or a failure.
    """

    def __init__(self, fun, steps, *problem, may_repeat=False):
        super().__init__(fun, *problem)
        self.steps, self.may_repeat, self.seen = steps, may_repeat, set()

    def __call__(self, x):
        for value, step in zip(
            x.tolist(), np.broadcast_to(self.steps, x.size).tolist(), strict=True
        ):
            assert not step or Decimal(repr(value)) % Decimal(repr(step)) == 0
        assert self.may_repeat or tuple(x) not in self.seen
        self.seen.add(tuple(x))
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
        fun = OnGrid(lambda x: table[int(x[0]), int(x[1])], 1, Bounds(0, 2), may_repeat=True)
        result = minimize(fun, [1, 1], max_evals=50, **fun.problem)
        assert (result.success, len(np.unique(fun.points, axis=0)), result.fun) == (
            True,
            9,
            table.min(),
        )
        assert "every allowed combination" in result.message

    def test_a_smooth_objective_exhausts_a_grid_with_no_point_twice(self):
        fun = OnGrid(squares([1.2, 2.9]), 1, Bounds(0, 4))
        result = minimize(fun, [4, 0], options={"restarts": True}, **fun.problem)
        assert (result.success, result.nfev, result.x.tolist()) == (True, 25, [1, 3])

    def test_endless_restarts_end_with_the_grid(self):
        table = np.random.default_rng(0).random((9, 9))
        fun = OnGrid(lambda x: table[int(x[0]), int(x[1])], 1, Bounds(0, 8), may_repeat=True)
        result = minimize(fun, [1, 1], options={"restarts": True}, **fun.problem)
        assert (result.success, len(np.unique(fun.points, axis=0)), result.fun) == (
            True,
            81,
            table.min(),
        )
        assert result.nfev < 90  # a table of random values may raise a doubt or two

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

    @mostly(3, of=6, slow=True)
    def test_binary_variables(self, seed):
        values, weights = np.random.default_rng(seed).uniform(1, 9, (2, 14))
        rows = LinearConstraint(weights, ub=25)
        fun = OnGrid(lambda x: -values @ x, 1, Bounds(0, 1), rows)
        result = minimize(fun, np.zeros(14), options=ONCE, **fun.problem)
        best = milp(-values, integrality=1, bounds=Bounds(0, 1), constraints=rows).fun
        with quality():
            assert result.success and result.fun <= 0.97 * best and result.nfev < 200

    @mostly(10, of=12, slow=True)
    def test_no_neighbour_is_better_even_with_its_continuous_variables_at_their_best(self, seed):
        rng = np.random.default_rng(seed)
        (H, g), A = convex(rng, 4), rng.standard_normal((3, 4))
        steps, bounds = np.array([1, 0.5, 0, 0]), Bounds(np.full(4, -5.0), np.full(4, 5.0))
        upper = rng.uniform(0.5, 3, 3)
        rows = LinearConstraint(A, [upper[0] if seed % 2 else -np.inf, -np.inf, -np.inf], upper)
        fun = OnGrid(lambda x: g @ x + x @ H @ x / 2, steps, bounds, rows)
        result = minimize(fun, np.zeros(4), options=ONCE, batch=1 + seed % 3, **fun.problem)
        with quality():
            assert result.success
        for move in (np.zeros(4), *np.diag(steps)[:2], *-np.diag(steps)[:2]):
            fixed = Bounds(*(np.where(steps, result.x + move, side) for side in (-5, 5)))
            if (
                np.abs(result.x + move).max() <= 5
                and milp(g, bounds=fixed, constraints=rows).success
            ):
                best = solve_qp(H, g, fixed, rows)
                assert result.fun <= fun.fun(best) + 1e-6

    @mostly(3, of=4, slow=True)
    def test_a_discrete_move_takes_the_continuous_variables_along_a_valley(self, seed):
        fun = OnGrid(rosenbrock, [0.1, 0])
        result = minimize(fun, near([-1.2, 1], seed, 0.3), options=ONCE, **fun.problem)
        with quality():
            assert result.success and result.x == pytest.approx([1, 1])

    @pytest.mark.parametrize("step", [1e-4, 1e-12])
    @mostly(3, of=5)
    def test_a_fine_grid_costs_almost_nothing(self, step, seed):
        H, g = convex(np.random.default_rng(seed), 4)

        def needed(**kinds):
            least = -g @ np.linalg.solve(H, g) / 2
            given = {"target": least * (1 - 1e-6), **kinds}
            return promised(lambda x: g @ x + x @ H @ x / 2, np.ones(4), **given).nfev

        on_grid, free = needed(granularity=step), needed()
        assert minimize(squares([1, 2]), [seed, 0], granularity=step, options=ONCE).success
        with quality():
            assert on_grid <= 1.3 * free

    def test_a_plateau_is_no_success(self):
        result = minimize(lambda x: 1.0, [5, 5], bounds=(0, 1000), integrality=True, max_evals=500)
        assert result.status == Status.STALLED and "plateau" in result.message

    def test_failures_are_left_behind(self):
        def cost(x):
            return squares([9, 2.5])(x) if x[0] < 7 else np.nan

        fun = OnGrid(cost, [1, 0], Bounds(0, 30), may_repeat=True)
        result = minimize(fun, [8, 8], options=ONCE, **fun.problem)
        assert result.x == pytest.approx([6, 2.5], abs=1e-4)

    @pytest.mark.parametrize("steps", [[1, 0], [1, 0.1]])
    @mostly(4, of=5, slow=True)
    def test_noise(self, steps, seed):
        rng, truth = np.random.default_rng(seed), squares([6.2, 2.5])
        fun = OnGrid(
            lambda x: truth(x) + 0.01 * rng.normal(), steps, Bounds(0, 30), may_repeat=True
        )
        options = ONCE | ({"noise": 0.01} if all(steps) else {})
        result = minimize(fun, near([20, 20], seed, 0.3), options=options, **fun.problem)
        assert result.noise > 0
        with quality():
            assert result.success and result.x == pytest.approx([6, 2.5], abs=0.11)
            assert result.fun == pytest.approx(0.04, abs=0.03)


class TestWithOtherConstraints:
    @pytest.mark.parametrize("is_kept", [False, True])
    @pytest.mark.parametrize("steps", [[1, 0], [1, 1]])
    @mostly(2, of=3, slow=True)
    @pytest.mark.sampled
    def test_a_disc(self, steps, is_kept, seed):
        def fun(x):
            assert x @ x <= 30 or not is_kept
            return -3 * x[0] - 4 * x[1]

        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 30, keep_feasible=is_kept)
        watched = OnGrid(fun, steps)
        result = minimize(
            watched, near([9, 9], seed, 0.5), granularity=steps, constraints=disc, options=ONCE
        )
        heights = np.sqrt(30 - np.arange(6) ** 2)
        best = (3 * np.arange(6) + 4 * (np.floor(heights) if steps[1] else heights)).max()
        assert result.x @ result.x <= 30
        with quality():
            assert result.success and result.fun == pytest.approx(-best)

    @pytest.mark.thorough
    @mostly(2, of=3)
    def test_bars_of_stock_sizes_under_a_stress_limit(self, seed):
        def simulate(x):
            bars, width, height = x
            return bars * width * height + 2 * bars, {"stress": 9000 / (bars * width * height**2)}

        given = {"bounds": [(2, 12), (1, 5), (1, 4)], "granularity": [1, 0.25, 0], "seed": seed}
        result = promised(
            simulate, near([8, 3, 3], seed, 0.3), outputs={"stress": (None, 40)}, **given
        )
        bars, width = np.meshgrid(np.arange(2, 13), np.arange(4, 21) / 4)
        height = np.sqrt(9000 / 40 / (bars * width))
        best = (bars * width * height + 2 * bars)[height <= 4].min()
        assert result.outputs["stress"] <= 40
        with quality():
            assert result.success and result.fun == pytest.approx(best, rel=1e-6)

    def test_a_kept_equality_among_whole_numbers(self):
        product = NonlinearConstraint(np.prod, 36, 36, keep_feasible=True)
        fun = OnGrid(lambda x: x[0] + 2 * x[1] if x.prod() == 36 else 1 / 0, 1)
        result = minimize(fun, [2, 17], bounds=(1, 40), constraints=product, integrality=True)
        assert result.success and result.fun == 17

    def test_restarts_end_when_the_points_run_out(self, monkeypatch):
        """Four points are feasible. The allowance alone would let a plateau have 45 restarts."""
        tries, remote = [], WideView.remote
        monkeypatch.setattr(WideView, "remote", lambda *given: tries.append(1) or remote(*given))
        product = NonlinearConstraint(np.prod, 6, 6, keep_feasible=True)
        minimize(lambda x: 0.0, [1, 6], bounds=(1, 1000), constraints=product, integrality=True)
        assert 0 < len(tries) < 10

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
        assert "Varied in steps: x[1]." in result.message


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

    @mostly(3, of=4)
    def test_the_middle_is_geometric_and_no_bound_is_needed(self, seed):
        assert Optimizer(None, bounds=[(1e-8, 1)], log_scale=True).ask()[0] == pytest.approx(1e-4)
        result = promised(
            lambda x: np.log(x[0] / 1e9) ** 2 + (x[1] + 2) ** 2,
            near([1e-6, 0], seed, 0.9),
            log_scale=[True, False],
        )
        with quality():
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

    @mostly(3, of=4)
    def test_whole_numbers_by_ratios(self, seed):
        fun = OnGrid(lambda x: np.log(x[0] / 37.4) ** 2 + np.log(x[1] / 1e-4) ** 2, [1, 0])
        given = {"bounds": [(1, 1e6), (1e-9, 1)], "log_scale": True, "options": ONCE}
        result = minimize(fun, near([1e5, 0.1], seed, 0.9), granularity=[1, 0], **given)
        with quality():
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
