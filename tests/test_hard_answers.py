"""Small inputs of the kinds that users report, each with its right answer.

The first draws of a test are the input as it was reported. Where a run is cheap, a second set of
draws varies the problem, since each input stands for its whole kind.
"""

import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint
from support import ONCE, Fenced, mostly, near, promised, quality, squares

from benchmarks.generated import control
from conewalk import least_squares, minimize

also_varied = pytest.mark.parametrize("is_varied", [False, True], ids=["as reported", "varied"])


def tank(steps):
    """Steer a level from 10 and a flow from 4 to rest: the cost, start, dynamics and least cost."""
    h, same, before = 1 / steps, np.eye(steps), np.eye(steps, k=-1)
    # The variables are all the controls, then the levels, then the flows.
    A = np.block([[0 * same, same - before, -h * before], [-h * same, h * before, same - before]])
    b = np.kron([10 + 4 * h, 4 - 10 * h], same[0])
    roots = np.sqrt(h * np.repeat([5, 2, 1], steps))
    least = np.sum((np.linalg.pinv(A / roots) @ b) ** 2)
    return (
        lambda x: np.sum((roots * x) ** 2),
        np.linalg.pinv(A) @ b,
        LinearConstraint(A, b, b),
        least,
    )


class TestExactValues:
    @pytest.mark.parametrize(("steps", "budget"), [(10, 80), (16, 130)])
    @mostly(3, of=4)
    def test_a_quadratic_under_many_equalities(self, steps, budget, seed):
        fun, x0, rows, least = tank(steps)
        result = promised(fun, x0, constraints=rows, max_evals=budget, seed=seed)
        with quality():
            assert result.fun - least < 1e-6 * (fun(x0) - least)

    @mostly(4, of=6)
    def test_other_control_problems(self, seed):
        fun, x0, bounds, (rows,), least, _ = control(seed)
        budget = 15 * (x0.size - len(rows.A) + 1)
        result = promised(fun, x0, bounds=bounds, constraints=rows, max_evals=budget)
        with quality():
            assert result.fun - least < 1e-6 * (fun(x0) - least)

    @also_varied
    @mostly(3, of=4)
    def test_traces_in_a_mixture(self, is_varied, seed):
        shares = near(np.array([0.55, 0.3, 0.1492, 5e-4, 3e-4]), is_varied * (seed + 1), 0.8)
        shares /= shares.sum()
        problem = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(np.ones(5), 1, 1)}
        result = promised(lambda x: squares(1)(x / shares), np.full(5, 0.2), seed=seed, **problem)
        assert not result.success or result.fun < 1e-6
        with quality():
            assert result.success

    @mostly(2, of=3, slow=True)
    def test_just_above_100_variables(self, seed):
        """Models of the same function reach 0.02 from 2,400 in these evaluations."""
        weights = np.geomspace(1, 100, 110)
        result = promised(lambda x: weights @ (x - 1) ** 2, np.zeros(110), max_evals=400, seed=seed)
        with quality():
            assert result.fun < 0.03

    @mostly(2, of=3, slow=True)
    def test_a_kink_with_a_limit_that_never_binds(self, seed):
        def fun(x):
            return 100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0]), [x.sum()]

        result = promised(fun, [-1.2, 1], values="rough", outputs=[(None, 100)], seed=seed)
        assert not result.success or result.fun < 0.01
        with quality():
            assert result.fun < 0.01

    @also_varied
    @mostly(2, of=3, slow=True)
    def test_a_kept_equality_on_whole_numbers(self, is_varied, seed):
        aim = near(np.array([3, 7, 2.5]), is_varied * (seed + 1), 0.6)
        product = (36, 48, 24, 60)[seed % 4] if is_varied else 32
        fun = Fenced(lambda x: [1, 2, 3] @ np.log2(x / aim) ** 2, np.prod, product, product)
        problem = {"bounds": (1, product), "integrality": True, "constraints": fun.constraint}
        divisors = [k for k in range(1, product + 1) if product % k == 0]
        every = [x for x in itertools.product(divisors, repeat=3) if np.prod(x) == product]
        least = min(map(fun.fun, np.array(every)))
        # Past the optimum, the look for other basins takes long to find that none is left.
        result = promised(fun, [1, 1, product], seed=seed, target=least * (1 + 1e-9), **problem)
        with quality():
            assert result.fun == pytest.approx(least)


class TestMishaps:
    @mostly(5, of=6)
    def test_a_crash_in_one_output(self, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            return x.sum(), [0.0 if rng.random() < 0.1 else 400 / x.prod()]

        problem = {"bounds": (0.5, 5), "outputs": [(None, 100)], "seed": seed}
        result = promised(fun, [4, 4], values="random", **problem)
        assert not result.success or 400 / result.x.prod() <= 100
        with quality():
            assert result.success and result.x == pytest.approx([2, 2], abs=0.01)

    @also_varied
    @mostly(11, of=12, slow=True)
    def test_failures_on_a_grid(self, is_varied, seed):
        rng = np.random.default_rng(seed)
        best = rng.integers(-8, 9, 3).tolist() if is_varied else [3, -2, 5]

        def fun(x):
            return np.nan if rng.random() < 0.2 else squares(best)(x)

        problem = {"bounds": (-10, 10), "integrality": True, "seed": seed, "options": ONCE}
        result = promised(fun, np.zeros(3), values="random", **problem)
        with quality():  # no number of tries rules out that a neighbour fails by chance in all
            assert result.success and result.x.tolist() == best


class TestNoise:
    @pytest.mark.thorough
    def test_on_a_grid_it_is_found_and_the_value_is_unbiased(self):
        def run(seed):
            rng = np.random.default_rng(seed)
            problem = {"values": "random", "bounds": (0, 20), "integrality": True, "seed": seed}
            problem |= {"max_evals": 200}
            return promised(lambda x: truth(x) + rng.normal(0, 0.3), [15, 2], **problem)

        def truth(x):
            return squares([6, 11])(x) / 20

        results = [run(seed) for seed in range(6)]
        assert sum(0.15 < each.noise < 0.6 for each in results) >= 5
        assert sum(truth(each.x) < 0.3 for each in results) >= 5
        assert abs(np.mean([each.fun - truth(each.x) for each in results])) < 0.15

    def test_stated_noise_gives_an_estimate_even_on_a_small_budget(self):
        def run(seed):
            rng = np.random.default_rng(seed)
            top = rng.uniform([50, 2, 0.3], [80, 8, 0.7])

            def truth(x):
                return -80 * np.exp(-squares(0)((x - top) / [50, 10, 1]))

            problem = {"bounds": [(40, 90), (0, 10), (0, 1)], "granularity": [1, 0.5, 0.05]}
            problem |= {"max_evals": 24, "batch": 4, "options": {"noise": 2}, "seed": seed}
            result = promised(
                lambda x: truth(x) + rng.normal(0, 2), None, values="random", **problem
            )
            assert result.noise > 0
            return result.fun - truth(result.x), result.fun > result.history.fun.min()

        errors, is_above_the_luckiest = np.array([run(seed) for seed in range(10)]).T
        assert is_above_the_luckiest.sum() >= 8
        assert abs(errors.mean()) < 1.5  # the noise of one reading is 2

    @pytest.mark.filterwarnings("ignore::UserWarning")  # that the steps cannot be retraced
    @mostly(4, of=5)
    def test_it_is_still_known_when_a_run_goes_on_in_batches(self, tmp_path, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            return -x @ [3, 4] + rng.normal(0, 0.05), [x @ x + rng.normal(0, 0.05)]

        problem = {"bounds": (0, 6), "outputs": [(None, 25)], "journal": tmp_path / str(seed)}
        before = minimize(fun, near([1, 1], seed), max_evals=60, **problem)
        after = minimize(fun, near([1, 1], seed), max_evals=62, batch=2, **problem)
        assert after.noise > 0 or not before.noise
        with quality():
            assert 0.02 < after.noise < 0.12
            assert after.x @ after.x <= 25 and after.x @ [3, 4] > 24

    @mostly(5, of=6, slow=True)
    def test_a_sampled_rate_ends_inside_its_limit(self, seed):
        rng = np.random.default_rng(seed)

        def rate(x):
            return 1 / (1 + np.exp(4 - 2 * x[0] - x[1]))

        def fun(x):
            return x @ x, {"rate": rng.binomial(2000, rate(x)) / 2000}

        problem = {"bounds": (0, 6), "outputs": {"rate": (0.99, None)}, "seed": seed}
        result = promised(fun, [5, 5], values="random", options=ONCE, **problem)
        assert not result.success or (result.outputs["rate"] >= 0.99 and result.maxcv == 0)
        with quality():
            assert rate(result.x) >= 0.99
            assert result.x @ result.x < 22  # 14.8 on the limit, and 18.8 three deviations inside

    def test_an_equality_is_met_without_leaning_to_the_cheap_side(self):
        def level(x):
            return 1.9 * x[0] / (x[0] + 2.2) / (1 + (28 / x[1]) ** 2)

        def miss(seed):
            """In standard deviations."""
            rng = np.random.default_rng(seed)

            def fun(x):
                return x[0] * x[1] ** 3 / 1e5, [level(x) + rng.normal(0, 1e-3)]

            problem = {"bounds": [(1, 20), (20, 150)], "outputs": [(1, 1)], "seed": seed}
            return (level(promised(fun, [4, 100], values="random", **problem).x) - 1) / 1e-3

        misses = np.array([miss(seed) for seed in range(6)])
        assert np.sum(np.abs(misses) <= 2) >= 5
        assert abs(misses.mean()) < 1


class TestFits:
    @also_varied
    @mostly(3, of=4, slow=True)
    def test_a_poor_guess_of_the_background(self, is_varied, seed):
        t, truth = np.linspace(1549.5, 1550.5, 41), [2, 1550.04, 0.1, 10]

        def peak(p):
            return p[3] + p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

        rng = np.random.default_rng(seed)
        data = peak(truth) + rng.normal(0, 0.02, t.size)
        x0 = [1.5, 1550, 0.13, rng.uniform(5, 15) if is_varied else 7]
        theirs = scipy.optimize.least_squares(lambda p: peak(p) - data, truth, x_scale="jac")
        problem = {"solver": least_squares, "seed": seed}
        result = promised(lambda p: peak(p) - data, x0, values="rough", **problem)
        with quality():
            assert result.success and result.cost == pytest.approx(theirs.cost, rel=1e-4)

    @mostly(4, of=6)
    def test_a_fit_stops_soon_after_it_is_there(self, seed):
        t, truth = np.linspace(0, 10, 30), [5, 0.6, 1]

        def decay(p):
            return p[0] * np.exp(-p[1] * t) + p[2]

        data = decay(truth) + np.random.default_rng(seed).normal(0, 0.05, t.size)
        theirs = scipy.optimize.least_squares(lambda p: decay(p) - data, truth)
        problem = {"solver": least_squares, "bounds": (0, 20), "seed": seed}
        result = promised(lambda p: decay(p) - data, [3, 1, 0.5], **problem)
        assert result.success and result.cost == pytest.approx(theirs.cost, rel=1e-6)
        with quality():
            assert result.nfev <= 48
