"""`auto` under nonlinear constraints: known optima, and the outputs that simulators really give."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize
from support import ONCE, Fenced, mostly, near, promised, quality, squares, until

from conewalk import Status, minimize

INF = np.inf


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


# Hock and Schittkowski (1981): objective, start, bounds, constraints with limits, least value.
KNOWN = {
    6: (lambda x: (1 - x[0]) ** 2, [-1.2, 1], None, lambda x: 10 * (x[1] - x[0] ** 2), 0, 0, 0.0),
    7: (
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        None,
        lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2,
        4,
        4,
        -(3**0.5),
    ),
    29: (lambda x: -x.prod(), [1, 1, 1], None, lambda x: x**2 @ [1, 2, 4], -INF, 48, -16 * 2**0.5),
    34: (
        lambda x: -x[0],
        [0, 1.05, 2.9],
        Bounds(0, [100, 100, 10]),
        lambda x: x[1:] - np.exp(x[:2]),
        0,
        INF,
        -np.log(np.log(10)),
    ),
    71: (
        hs71,
        [1, 5, 5, 1],
        Bounds(1, 5),
        lambda x: [x.prod(), x @ x],
        [25, 40],
        [INF, 40],
        17.0140173,
    ),
}


def beam(x):
    """The least area is 6, at (1, 6), where both limits hold."""
    width, height = x
    return width * height, {"stress": 7200 / (width * height**2), "ratio": height / width}


BEAM = {"bounds": [(0.5, 5), (1, 12)], "outputs": {"stress": (None, 200), "ratio": (None, 6)}}


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize(("number", "batch"), [*((number, 1) for number in KNOWN), (71, 4)])
@mostly(2, of=3)
@pytest.mark.sampled
def test_known_optima(number, batch, is_kept, seed):
    fun, x0, bounds, c, lower, upper, least = KNOWN[number]
    fenced = Fenced(fun, c, lower, upper)
    constraint = fenced.constraint if is_kept else NonlinearConstraint(c, lower, upper)
    problem = {"bounds": bounds, "constraints": constraint, "batch": batch, "seed": seed}
    result = promised(fenced if is_kept else fun, near(x0, seed), options=ONCE, **problem)
    room = 1e-6 * np.equal(lower, upper)
    assert np.all((np.array(c(result.x)) >= lower - room) & (np.array(c(result.x)) <= upper + room))
    assert result.maxcv <= np.max(room)
    with quality():
        assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(least, abs=2e-6))


@mostly(6, of=7, slow=True)
def test_random_convex_problems_agree_with_slsqp_and_keep_every_promise(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    centers, aim, row = rng.normal(size=(4, n)) / 3, 3 * rng.normal(size=n), rng.normal(size=n)

    def balls(x):
        return np.sum((x - centers) ** 2, axis=1)

    radii = balls(np.zeros(n)) + rng.uniform(0.2, 1, 4)
    fenced = Fenced(squares(aim), lambda x: balls(x)[:2], -INF, radii[:2])

    def fun(x):
        assert (row @ x <= 0.1, np.abs(x).max() <= 0.8) == (True, True)
        return fenced(x)

    linear = {"bounds": Bounds(-0.8, 0.8)}
    both = [LinearConstraint(row, ub=0.1), NonlinearConstraint(balls, -INF, radii)]
    truth = scipy_minimize(squares(aim), np.zeros(n), constraints=both, tol=1e-12, **linear)
    simulated = NonlinearConstraint(lambda x: balls(x)[2:], -INF, radii[2:])
    mixed = [both[0], fenced.constraint, simulated]
    result = promised(fun, 2 * rng.normal(size=n), constraints=mixed, options=ONCE, **linear)
    assert np.all(balls(result.x) <= radii)
    assert not result.success or result.fun == pytest.approx(truth.fun, rel=1e-4)
    with quality():
        assert (result.success, result.fun) == (True, pytest.approx(truth.fun, rel=1e-6))


class TestSimulated:
    def test_no_feasible_point(self):
        result = minimize(
            lambda x: x[0],
            [3.0],
            constraints=NonlinearConstraint(lambda x: x**2 + 1, -INF, 0),
            max_evals=60,
        )
        assert (result.status, result.success) == (Status.INFEASIBLE, False)
        assert (result.x[0], result.maxcv) == pytest.approx((0, 1), abs=1e-3)
        assert "misses the limit constraints[0] <= 0 by 1" in result.message

    @pytest.mark.parametrize("start", [3.0, 0.2])
    def test_a_constraint_that_fails_is_never_met(self, start):
        def fun(x):
            return x[0], [np.nan if x[0] < 1 else 2 - x[0]]

        result = minimize(fun, [start], bounds=[(0, 4)], outputs=[(None, 0)])
        assert (result.success, 2 <= result.fun < 2 + 1e-8) == (True, True)
        assert not result.history.feasible[result.history.x[:, 0] < 2].any()

    @pytest.mark.parametrize("limit", [(None, 0), (0, 0)])
    @mostly(3, of=4, slow=True)
    def test_pass_or_fail(self, limit, seed):
        (edge,), start = near([2], seed), 5.0 * (seed % 2)
        problem = {"outputs": {"broke": limit}, "values": "rough", "seed": seed}
        result = promised(lambda x: ((x[0] - 3) ** 2, {"broke": x[0] > edge}), [start], **problem)
        assert result.x[0] <= edge
        with quality():
            assert result.x[0] > edge - 1e-3

    @mostly(2, of=3, slow=True)
    def test_an_output_that_is_zero_wherever_it_is_met(self, seed):
        def fun(x):
            return -3 * x[0] - 4 * x[1], [max(x @ x - 25, 0.0)]

        result = promised(
            fun, near([1, 0], seed), values="rough", outputs=[(None, 0)], max_evals=400
        )
        assert result.x @ result.x <= 25
        with quality():
            assert result.fun < -24.99

    @mostly(3, of=5, slow=True)
    def test_sizes_apart_cost_nothing(self, seed):
        def counted(stress, ratio):
            def fun(x):
                area, outputs = beam(x)
                return area, [outputs["stress"] * stress, outputs["ratio"] * ratio]

            limits = [(None, 200 * stress), (None, 6 * ratio)]
            x0 = near([4, 2], seed)
            result = promised(fun, x0, bounds=BEAM["bounds"], outputs=limits, options=ONCE)
            assert (result.success, result.fun) == (True, pytest.approx(6))
            return result.nfev

        apart, alike = counted(1e6, 1e-4 / 6), counted(1 / 200, 1 / 6)
        with quality():
            assert apart == pytest.approx(alike, abs=2)

    def test_variables_in_any_units(self):
        units = np.array([1e-7, 1e5])
        result = minimize(
            lambda x: beam(x / units),
            [4, 2] * units,
            bounds=Bounds(units / 2, 12 * units),
            outputs=BEAM["outputs"],
        )
        assert result.x / units == pytest.approx([1, 6])

    @mostly(3, of=4, slow=True)
    def test_hundreds_of_constraints(self, seed):
        """Chebyshev: the nearest quadratic to t³ on [-1, 1] is 3t/4, and misses by 1/4."""
        t = np.cos(np.linspace(0, np.pi, 301))

        def fun(x):
            misses = t**3 - np.polyval(x[:3], t)
            return x[3], {"above": misses - x[3], "below": misses + x[3]}

        limits = {"above": (None, 0), "below": (0, None)}
        result = promised(fun, near([1, 1, 1, 0], seed), outputs=limits, options=ONCE)
        assert result.maxcv == 0
        with quality():
            assert result.x == pytest.approx([0, 0.75, 0, 0.25], abs=1e-6) and result.nfev < 60

    def test_limits_that_leave_no_room(self):
        def fun(x):
            return x.sum(), [x @ x, x @ x]

        result = minimize(fun, [1, 0.3], outputs=[(None, 2.1), (2.1, None)], options=ONCE)
        assert (result.success, result.fun) == (True, pytest.approx(-(4.2**0.5)))
        assert result.maxcv < 1e-7

    def test_constraint_tol(self):
        circle = NonlinearConstraint(lambda x: x @ x, 2, 2)
        for tol in (1e-2, 1e-12):
            result = minimize(np.sum, [1, 0], constraints=circle, constraint_tol=tol)
            assert result.success
            assert abs(result.x @ result.x - 2) == result.maxcv <= tol

    @mostly(5, of=6, slow=True)
    def test_noisy_outputs_end_truly_inside(self, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            area, outputs = beam(x)
            outputs["stress"] += rng.normal()
            return area + 0.01 * rng.normal() * (seed % 2), outputs

        result = promised(fun, near([4, 2], seed), values="random", options=ONCE, **BEAM)
        area, truth = beam(result.x)
        assert not result.success or truth["stress"] <= 200
        assert "noisy" in result.message
        with quality():
            assert result.success and area < 6.15

    @mostly(4, of=5, slow=True)
    def test_a_noisy_equality_is_met_as_far_as_it_can_be_seen(self, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            return x.sum(), [x @ x + 1e-3 * rng.normal()]

        result = promised(fun, near([1, 0], seed), values="random", outputs=[(2, 2)], options=ONCE)
        assert not result.success or abs(result.x @ result.x - 2) < 0.01
        with quality():
            assert result.success and result.fun < -1.99

    @pytest.mark.parametrize("rounded", [lambda v: float(f"{v:.4g}"), np.float32])
    @mostly(3, of=4, slow=True)
    def test_rounded_outputs(self, rounded, seed):
        def fun(x):
            area, outputs = beam(x)
            return rounded(area), {name: rounded(value) for name, value in outputs.items()}

        result = promised(fun, near([4, 2], seed), values="rough", options=ONCE, **BEAM)
        assert result.maxcv == 0
        with quality():
            assert (result.success, result.fun) == (True, pytest.approx(6, abs=0.01))

    @pytest.mark.parametrize("crash", [np.nan, 1e10, -1e10, -9e99])
    @mostly(3, of=4, slow=True)
    def test_crashes_in_an_output_never_pass_for_meeting_its_limit(self, crash, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            area, outputs = beam(x)
            has_crashed = x[0] != 4 and rng.random() < 0.1
            return area, dict.fromkeys(outputs, crash) if has_crashed else outputs

        result = promised(
            fun, [4, 2], values="random", seed=seed, options={} if seed == 0 else ONCE, **BEAM
        )
        truth = beam(result.x)[1]
        assert not result.success or (truth["stress"] <= 200 and truth["ratio"] <= 6)
        with quality():
            assert (result.success, result.fun) == (True, pytest.approx(6))

    @mostly(3, of=4, slow=True)
    def test_a_kinked_output_gives_no_false_success(self, seed):
        """The worst of two limits, whose corner is the minimum."""
        start = np.random.default_rng(seed).normal(size=3)

        def fun(x):
            return x[2], [max(x[0] + x[1] ** 2 - x[2], 2 * x[1] ** 2 - x[0] - x[2])]

        result = promised(
            fun, start, values="rough", outputs=[(None, 0)], max_evals=300, options=ONCE
        )
        assert result.maxcv == 0
        assert not result.success or result.fun < 1e-4
        with quality():
            assert result.fun < 0.1


@mostly(3, of=5)
def test_the_last_of_many_printed_digits_are_not_worth_a_long_regression(seed):
    def printed(x):
        return float(f"{-3 * x[0] - 4 * x[1]:.8g}"), {"load": float(f"{x @ x:.8g}")}

    problem = {"outputs": {"load": (None, 25)}, "options": ONCE}
    result = promised(printed, near([1, 0], seed), values="rough", **problem)
    with quality():
        assert result.success and result.fun == pytest.approx(-25, abs=1e-5) and result.nfev < 80


@mostly(4, of=6, slow=True)
def test_a_noisy_output_at_a_limit_of_zero_does_not_spoil_the_units(seed):
    rng, bounds = np.random.default_rng(seed), np.array([(0.0625, 6.1875)] * 2 + [(10, 200)] * 2)

    def vessel(x):
        shell, head, r, length = x
        cost = 0.6224 * shell * r * length + 1.7781 * head * r**2
        cost += shell**2 * (3.1661 * length + 19.84 * r)
        limited = [0.0193 * r - shell, 0.00954 * r - head, -np.pi * r**2 * (length + 4 / 3 * r)]
        noise = rng.normal(1, 1e-4, 4)
        return cost * noise[0], noise[1:] * limited

    limits = [(None, 0), (None, 0), (None, -1296000)]
    problem = {"bounds": bounds, "outputs": limits, "options": ONCE}
    result = promised(vessel, rng.uniform(*bounds.T), values="random", **problem)
    with quality():
        assert result.success and result.fun == pytest.approx(5885.33, rel=2e-3)


@mostly(2, of=3, slow=True)
def test_an_output_that_explodes_at_a_bound_does_not_trap_the_search(seed):
    def cantilever(x):
        return 0.0624 * x.sum(), [[61, 37, 19, 7, 1] @ x**-3.0]

    problem = {"bounds": (0.01, 100), "outputs": [(None, 1)], "max_evals": 400}
    problem |= {"target": until(1.339956 + 1e-3, seed)}
    result = promised(cantilever, near([85, 65, 53, 30, 34], seed), values="rough", **problem)
    with quality():
        assert result.fun == pytest.approx(1.339956, abs=1e-3)
