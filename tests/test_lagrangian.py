"""The papers' methods under nonlinear constraints, simulated and kept."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize
from support import Watched

import conewalk
from conewalk import Status
from conewalk._methods import METHODS
from conewalk._methods.papers import lagrangian

INF = np.inf
NAMED = [name for name in METHODS if name not in ("auto", "global")]
FEW = {"swarm": {"particles": 4, "patience": 3}}


class Case(NamedTuple):
    fun: object
    x0: list
    c: object
    lower: object
    upper: object
    least: float
    bounds: object = None

    def solve(self, method, keep=False, **more):
        def fun(x):
            assert not keep or self.violation(x) <= 1e-9 * np.any(np.equal(self.lower, self.upper))
            return self.fun(x)

        limits = NonlinearConstraint(self.c, self.lower, self.upper, keep_feasible=keep)
        more = {"options": FEW.get(method), "bounds": self.bounds, "constraints": limits} | more
        return conewalk.minimize(fun, self.x0, method=method, **more)

    def violation(self, x):
        values = np.asarray(self.c(x))
        return np.max([values - self.upper, self.lower - values])


DISC = Case(lambda x: -3 * x[0] - 4 * x[1], [0, 0], lambda x: x @ x, -INF, 25, -25)
# Numbered as by Hock and Schittkowski.
HS7 = Case(
    lambda x: np.log(1 + x[0] ** 2) - x[1],
    [2, 2],
    lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2,
    4,
    4,
    -(3**0.5),
)
HS29 = Case(lambda x: -x.prod(), [1, 1, 1], lambda x: x**2 @ [1, 2, 4], -INF, 48, -16 * 2**0.5)
HS43 = Case(
    lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7],
    [0, 0, 0, 0],
    lambda x: [
        x @ x + x @ [1, -1, 1, -1],
        x**2 @ [1, 2, 1, 2] - x[0] - x[3],
        x**2 @ [2, 1, 1, 0] + x @ [2, -1, 0, -1],
    ],
    -INF,
    [8, 10, 5],
    -44,
)
HS71 = Case(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    [1, 5, 5, 1],
    lambda x: [x.prod(), x @ x],
    [25, 40],
    [INF, 40],
    17.0140173,
    [(1, 5)] * 4,
)


def in_ellipsoids(seed):
    """A quadratic whose minimum lies outside. Two starts in three are where the limit is flat."""
    rng, n, count = np.random.default_rng(seed), 2 + seed % 2, 1 + (seed % 5 == 4)
    shapes, centres = np.eye(n) + 0.3 * rng.standard_normal((count, n, n)), np.zeros((count, n))
    centres[1:] = 0.2 * rng.standard_normal((count - 1, n))
    radius, aim = 10 ** rng.uniform(-0.5, 0.5), rng.standard_normal(n)
    aim *= radius * rng.uniform(1.5, 4) / np.linalg.norm(shapes[0] @ aim)
    weights = 10 ** rng.uniform(-0.5, 0.5, n)

    def fun(x):
        return weights @ (x - aim) ** 2

    def c(x):
        return (np.einsum("kij,kj->ki", shapes, x / radius - centres) ** 2).sum(axis=1)

    limits = NonlinearConstraint(c, -INF, 1)
    least = scipy_minimize(fun, np.zeros(n), method="SLSQP", constraints=limits, tol=1e-13).fun
    return Case(fun, radius * rng.standard_normal(n) * (seed % 3 == 0), c, -INF, 1, least)


class TestSimulated:
    def test_a_limit_that_is_flat_at_the_start(self):
        disc = Case(lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [0, 0], DISC.c, -INF, 1, 0)
        cases = [disc._replace(least=(5**0.5 - 1) ** 2), *map(in_ellipsoids, range(100, 112, 2))]
        for case in cases:
            result = case.solve("gss", max_evals=1500)
            assert result.success and result.fun == pytest.approx(case.least, rel=1e-4, abs=1e-4)

    @pytest.mark.parametrize("name", NAMED)
    def test_an_equality_from_an_infeasible_start(self, name):
        result = HS7.solve(name)
        assert result.status == Status.CONVERGED
        assert result.x == pytest.approx([0, 3**0.5], abs=1e-3)
        assert HS7.violation(result.x) < 1e-6

    @pytest.mark.parametrize("name", ["gss", "dspfd-2", "full-low", "full-eval"])
    def test_the_answer_meets_an_inequality_with_no_tolerance(self, name):
        result = DISC._replace(x0=[9, 9]).solve(name)
        assert result.success
        assert 25 - 1e-5 < result.x @ result.x <= 25
        assert result.x == pytest.approx([3, 4], abs=1e-2)

    @pytest.mark.parametrize(
        ("case", "multipliers"), [(DISC, [0.5]), (HS7, [12**-0.5]), (HS43, [1, 0, 2])]
    )
    def test_multipliers(self, case, multipliers, monkeypatch):
        made, real = [], lagrangian.Merit
        monkeypatch.setattr(lagrangian, "Merit", lambda *a: made.append(real(*a)) or made[0])
        assert case.solve("full-low").fun == pytest.approx(case.least, abs=1e-5)
        assert made[0].multipliers == pytest.approx(multipliers, abs=1e-3)

    def test_both_kinds_of_side_with_bounds(self):
        result = HS71.solve("full-low")
        assert result.success
        assert result.fun == pytest.approx(HS71.least, abs=1e-5)
        assert result.x.prod() >= 25

    def test_a_subproblem_without_a_minimum_is_given_up(self):
        cubic = Case(lambda x: -(x[0] ** 3), [0], lambda x: x[0], -INF, 1, -1)
        result = cubic.solve("gss")
        assert result.success
        assert result.fun == pytest.approx(-1, abs=1e-5)

    def test_rows_hold_at_every_point(self):
        fun = Watched(lambda x: -x[0], Bounds(-2, 2), LinearConstraint([[1, 1, 1]], 0, 0))
        limits = [*fun.constraints, NonlinearConstraint(lambda x: x @ x, -INF, 1.5)]
        result = conewalk.minimize(
            fun, [0, 0, 0], method="gss", bounds=fun.bounds, constraints=limits
        )
        assert result.x == pytest.approx([1, -0.5, -0.5], abs=1e-2)

    @pytest.mark.parametrize("name", ["gss", "full-eval", "swarm"])
    def test_no_feasible_point(self, name):
        result = Case(lambda x: x[0], [3], lambda x: x @ x + 1, -INF, 0, 0).solve(name)
        assert result.status == Status.INFEASIBLE
        assert (result.x[0], result.maxcv) == pytest.approx((0, 1), abs=1e-4)
        assert result.nfev < 500

    def test_inequalities_that_leave_no_room(self):
        ring = Case(np.sum, [3, 1], lambda x: [x @ x, -x @ x / 3], -INF, [5.1, -1.7], 0)
        result = ring.solve("full-eval")
        assert result.status in (Status.CONVERGED, Status.STALLED)
        assert result.fun == pytest.approx(-(10.2**0.5), abs=1e-5)

    def test_an_output_that_fails(self):
        case = Case(
            np.sum, [0.5], lambda x: 2 - x[0] if x[0] >= 1 else np.nan, -INF, 0, 2, [(0, 4)]
        )
        result = case.solve("gss")
        assert 2 <= result.x[0] < 2 + 1e-5
        assert result.nfail

    def test_every_evaluation_fails(self):
        result = conewalk.minimize(lambda x: (np.nan, [0]), [0], method="gss", outputs=[(0, 1)])
        assert result.status == Status.ALL_FAILED

    def test_pass_or_fail(self):
        case = Case(lambda x: (x[0] - 3) ** 2, [0.3], lambda x: float(x[0] > 2), -INF, 0, 1)
        assert 2 - 1e-5 < case.solve("gss").x[0] <= 2

    @pytest.mark.parametrize("name", ["gss", "dspfd-0"])
    def test_a_slanted_jump_is_no_proof(self, name):
        case = DISC._replace(x0=[0.3, 0.1], c=lambda x: float(x @ x > 25), upper=0)
        result = case.solve(name, bounds=[(-6, 6)] * 2)
        assert result.x @ result.x <= 25
        assert result.fun > -25 + 1e-3
        assert result.status == Status.STALLED

    def test_sizes_apart(self):
        def points(mass, stress, deflection):
            def simulate(x):
                return mass * x.prod(), [stress / (x[0] * x[1] ** 2), deflection / x[0] ** 3]

            problem = {"bounds": [(0.1, 3)] * 2, "outputs": [(None, stress), (None, deflection)]}
            result = conewalk.minimize(simulate, [2.1, 2.3], method="gss", **problem)
            assert result.x == pytest.approx([1, 1], abs=1e-4)
            return result.history.x

        # Powers of two, so that rounding is the same too.
        assert np.array_equal(points(2.0**-20, 2.0**28, 2.0**-13), points(1, 1, 1))

    def test_it_begins_at_the_best_known_point(self):
        def wells(x):
            return (x[0] ** 2 - 4) ** 2 + x[0]

        result = conewalk.minimize(
            lambda x: (wells(x), x**2),
            [2],
            method="gss",
            outputs=[(None, 3)],
            evaluations=([[-1.7]], [wells([-1.7])], [[1.7**2]]),
        )
        assert result.success
        assert result.x[0] == pytest.approx(-(3**0.5), abs=1e-5)

    def test_a_short_budget_leaves_a_feasible_answer(self):
        result = HS71.solve("gss", max_evals=300)
        assert result.status == Status.MAX_EVALS
        assert HS71.violation(result.x) < 1e-6

    def test_batches(self):
        sizes = []
        optimizer = conewalk.Optimizer([0, 0], method="dspfd-2", batch=4, outputs=[(None, 25)])
        while not optimizer.done:
            sizes.append(len(points := optimizer.ask()))
            optimizer.tell(points, [DISC.fun(x) for x in points], [[x @ x] for x in points])
        assert optimizer.result.fun == pytest.approx(-25, abs=1e-4)
        assert max(sizes) == np.median(sizes) == 4

    def test_a_journal_retraces_the_run(self, tmp_path):
        HS7.solve("dspfd-2", journal=tmp_path / "run.jsonl", max_evals=90)
        resumed = HS7.solve("dspfd-2", journal=tmp_path / "run.jsonl")
        assert np.array_equal(resumed.history.x, HS7.solve("dspfd-2").history.x)


class TestKept:
    @pytest.mark.parametrize("x0", [[0, 0], [9, 9]])
    @pytest.mark.parametrize("name", NAMED)
    @pytest.mark.sampled
    def test_along_a_curved_boundary(self, name, x0):
        result = DISC._replace(x0=x0).solve(name, keep=True)
        assert result.success
        assert result.x == pytest.approx([3, 4], abs=1e-4)

    @pytest.mark.parametrize(
        ("name", "case"), [("gss", HS43), ("full-eval", HS29), ("full-low", HS71), ("dspfd-2", HS7)]
    )
    @pytest.mark.sampled
    def test_known_minima(self, name, case):
        result = case.solve(name, keep=True, max_evals=600)
        assert result.success
        assert result.fun == pytest.approx(case.least, abs=1e-5)

    def test_the_least_eigenvalue(self):
        A = np.random.default_rng(0).standard_normal((10, 10))
        sphere = Case(lambda x: x @ A @ x, np.ones(10), lambda x: x @ x, 1, 1, 0)
        result = sphere.solve("full-eval", keep=True)
        assert result.success
        assert result.fun == pytest.approx(np.linalg.eigvalsh(A + A.T)[0] / 2)

    @pytest.mark.parametrize("name", ["gss", "full-low", "full-eval"])
    def test_equalities_that_leave_one_point(self, name):
        point = Case(np.sum, [1], lambda x: x @ x, 4, 4, 2)
        assert point.solve(name, keep=True).x == pytest.approx([2])

    def test_reject_skips_a_step_that_cut_shortens(self):
        def second(boundary):
            case = Case(lambda x: -x[0], [0.5], lambda x: x[0] ** 3, -INF, 0.8**3, 0, [(0.5, 9)])
            return case.solve("gss", True, options={"boundary": boundary}, max_evals=2).x[0]

        assert (second("cut"), second("reject")) == pytest.approx((0.8, 0.75))

    @pytest.mark.parametrize("name", ["gss", "full-low"])
    def test_being_stuck_is_not_converging(self, name):
        ring = Case(np.sum, [2, 1], lambda x: [x @ x, -x @ x / 3], -INF, [5, -5 / 3 + 1e-13], 0)
        result = ring.solve(name, keep=True, tol=1e-3, options={"initial_step": 0.01})
        assert result.fun > 0  # where the minimum is −√10
        assert result.status == Status.STALLED

    def test_with_a_simulated_constraint(self):
        def fun(x):
            assert x @ x <= 25
            return DISC.fun(x), [x[1] ** 2]

        disc = NonlinearConstraint(DISC.c, -INF, 25, keep_feasible=True)
        result = conewalk.minimize(fun, [0, 0], method="gss", constraints=disc, outputs=[(None, 9)])
        assert result.success
        assert result.x == pytest.approx([4, 3], abs=1e-4)
