"""The effect and the default of each option of the named methods, on runs worked by hand."""

from itertools import groupby

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, squares

from conewalk import minimize

DSPFD = ["dspfd-0", "dspfd-1", "dspfd-2", "full-low"]
LAMBDA_PSS = ["lambda-pss", "swarm"]
POLLING = ["gss", *DSPFD, *LAMBDA_PSS]


def states(name, fun, x0, count, options, **problem):
    """The state after each of the first `count` iterations."""
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == count:
            raise StopIteration

    minimize(fun, x0, method=name, options=options, callback=watch, **problem)
    return seen


def only_at(values):
    """A function of one variable that fails elsewhere, so that no swarm or gradient can gain."""
    return lambda x: values.get(round(x[0], 11), np.nan)


def polls(name, values, count, x0=0, bounds=None, **options):
    """The step size after each of the first polls, on a function that has only these values."""
    seen = states(name, only_at({x0: 0} | values), [x0], count + 2, options, bounds=bounds)
    # A Full-Eval iteration comes first, and never changes the step size.
    steps = [step for step, _ in groupby(state.step_size for state in seen)]
    return steps[name == "full-low" :][:count]


def succeeds(name, at, gain, initial_step=1, **options):
    return polls(name, {at: -gain}, 1, initial_step=initial_step, **options)[0] > initial_step


def points(name, fun, x0, count, bounds=None, constraints=(), **options):
    """The points evaluated after the start."""
    problem = {"bounds": bounds, "constraints": constraints, "max_evals": count + 1}
    return minimize(fun, x0, method=name, options=options, **problem).history.x[1:].squeeze()


def rows(points):
    return sorted((np.round(points, 9) + 0.0).tolist())


@pytest.mark.parametrize("name", POLLING)
class TestStepSize:
    def test_initial_step(self, name):
        assert polls(name, {}, 2, initial_step=3) == [1.5, 0.75]
        assert polls(name, {}, 1, x0=-50, initial_step=None) == [2.5]
        assert polls(name, {}, 1, x0=0.5, initial_step=None) == [0.05]
        assert polls(name, {}, 1, x0=-50) == [2.5 if name in LAMBDA_PSS else 0.5]

    def test_expansion_and_contraction(self, name):
        assert polls(name, {1: -1, 3: -2}, 4, initial_step=1) == [2, 4, 2, 1]
        options = {"initial_step": 1, "expansion": 3, "contraction": 0.25}
        assert polls(name, {1: -1, 4: -2}, 4, **options) == [3, 9, 2.25, 0.5625]

    def test_max_step(self, name):
        assert polls(name, {1: -1, 3: -2}, 3, initial_step=1, max_step=3) == [2, 3, 1.5]
        assert polls(name, {}, 1, initial_step=8, max_step=3) == [1.5]
        by_default = polls(name, {800: -1e6}, 1, initial_step=800)
        assert by_default == [1000 if name in LAMBDA_PSS else 1600]

    @pytest.mark.parametrize(("max_forcing", "rho"), [(np.inf, 0.1 * 3**2), (0.2, 0.2)])
    def test_a_success_must_gain_rho(self, name, max_forcing, rho):
        options = {"initial_step": 3, "forcing": 0.1, "max_forcing": max_forcing}
        assert succeeds(name, 3, 1.01 * rho, **options)
        assert not succeeds(name, 3, 0.99 * rho, **options)

    @pytest.mark.parametrize("step", [0.5, 100])
    def test_the_default_rho_is_the_papers(self, name, step):
        rho = min(1e-5, 1e-5 * step**2)
        if name == "gss" or name.startswith("dspfd"):
            rho = (1e-2 if name == "gss" else 1e-4) * step**2
        assert succeeds(name, step, 1.01 * rho, step)
        assert not succeeds(name, step, 0.99 * rho, step)

    def test_search(self, name):
        options = {"search": lambda state: [state.x + 7]}
        seen = states(name, only_at({0: 0, 7: -5, 14: -9}), [0], 3, options)
        assert (seen[-1].x[0], seen[-1].fun) == (14, -9)

    def test_the_last_step_size(self, name):
        def last(**tol):
            options = {"initial_step": 16} | ({"patience": 0} if name == "swarm" else {})
            return minimize(only_at({0: 0}), [0], method=name, options=options, **tol).step_size

        assert last(tol=0.25) == 0.25
        assert last() == 2.0**-20 * (16 if name in DSPFD else 1)  # the first below 1e-6 (α₀)


@pytest.mark.parametrize("name", ["gss", *DSPFD])
class TestNearABoundary:
    def reaches(self, name, bound, **options):
        """Whether the first poll, of length 1 from 0, finds a better point on the bound."""
        return succeeds(name, bound, 1, bounds=[(None, bound)], **options)

    def test_boundary(self, name):
        assert self.reaches(name, 0.3, boundary="cut")
        assert not self.reaches(name, 0.3, boundary="reject")
        assert self.reaches(name, 0.3) == (name == "gss")

    def test_steps_are_cut_at_rows_too(self, name):
        def first_poll(boundary):
            diamond = LinearConstraint([[1, 1], [1, -1]], -0.3, 0.3)
            watched = Watched(only_at({0: 0}), constraints=diamond)
            options, count = {"boundary": boundary}, 1 + (name == "full-low")
            states(name, watched, [0, 0], count, options, **watched.problem)
            distances = np.abs(watched.points).sum(axis=1)
            return distances[distances > 1e-6]  # without the start and the differences

        assert first_poll("reject").size == 0
        count = {"gss": 4, "dspfd-0": 4, "dspfd-1": 3}.get(name, 2)
        assert first_poll("cut") == pytest.approx([0.3] * count)

    def test_no_direction_heads_for_a_bound_within_max_radius(self, name):
        assert self.reaches(name, 0.3, boundary="cut", max_radius=0.29)
        assert not self.reaches(name, 0.3, boundary="cut", max_radius=0.31)
        beyond, within = (0.011, 0.009) if name == "gss" else (0.0011, 0.0009)
        assert self.reaches(name, beyond, boundary="cut")
        assert not self.reaches(name, within, boundary="cut")


class TestGss:
    def test_decrease(self):
        assert succeeds("gss", 1, 1e-9, decrease="lattice")
        assert not succeeds("gss", 1, 1e-9, decrease="sufficient")
        on_thirds = {"decrease": "lattice", "contraction": 1 / 3, "expansion": 3}
        first = points("gss", lambda x: -x[0], [0], 1, [(0, 0.3)], **on_thirds)
        assert first == pytest.approx(1 / 9)

    def test_cones(self):
        def first_two(**options):
            return points("gss", squares(0), [0], 2, [(None, 0.005)], **options).tolist()

        assert first_two() == first_two(cones="one") == [-1, -0.5]
        assert first_two(cones="all") == [-1, 0.005]

    def test_directions(self):
        polled = points("gss", squares(0), [0, 0], 5, initial_step=0.5, directions=[[1, 4]])
        assert polled[0].tolist() == [0.5, 2]
        assert rows(polled[1:]) == [[-0.5, 0], [0, -0.5], [0, 0.5], [0.5, 0]]

    def test_complete(self):
        def after_one(**options):
            return states("gss", only_at({0: 0, 1: -1, -1: -2}), [0], 1, options)[0]

        assert (after_one().nfev, after_one().fun) == (2, -1)
        assert (after_one(complete=True).nfev, after_one(complete=True).fun) == (3, -2)


@pytest.mark.parametrize(
    ("contraction", "pairs"),
    [(1 / 2, 1), (1 / 4, 2), (1 / 32, 2), (1 / 256, 3)],  # r_s is 2, 3, 4 and 5 by (7.1)
)
def test_dspfd_2_rounds_r_s_up_to_opposite_pairs(contraction, pairs):
    watched = Watched(squares(0))
    states("dspfd-2", watched, np.zeros(5), 1, {"contraction": contraction})
    polled = np.array(watched.points[1:])
    assert np.linalg.norm(polled, axis=1) == pytest.approx(np.ones(2 * pairs))
    assert rows(polled) == rows(-polled)


@pytest.mark.parametrize("name", LAMBDA_PSS)
class TestLambdaPss:
    def first_poll(self, name, x0, bounds=None, constraints=(), **options):
        """Its steps, on a constant function."""
        watched = Watched(lambda x: 0.0, bounds, constraints)
        states(name, watched, x0, 1, options, **watched.problem)
        return np.array(watched.points[21 if name == "swarm" else 1 :]) - x0

    def test_polling(self, name):
        """Example 5.3 of Roberts and Royer, with ε₁ = 0.01 and ε₂ = 0.03."""

        def steps(**options):
            problem = Bounds([0, -np.inf], np.inf), LinearConstraint([[1, 1]], ub=1)
            return rows(self.first_poll(name, [0.01, 0.97], *problem, initial_step=0.5, **options))

        tangent = [[0, -0.5], [0.5**1.5, -(0.5**1.5)]]
        assert steps(polling="tangent") == rows(tangent)
        assert steps(polling="tangent-normal") == rows([*tangent, [-0.01, 0], [0.01, 0.01]])
        assert steps() == steps(polling="full") == rows([*tangent, [0, 0.02], [-0.01, 0.01]])

    def test_sample(self, name):
        def count(**options):
            return len(self.first_poll(name, np.zeros(6), **options))

        assert count() == 12
        assert count(sample=True) == 7  # more than p₀ = 1/2
        assert count(sample=True, contraction=0.25) == 9  # more than p₀ = 2/3

    def test_corner_remedy(self, name):
        """Figure 4 of Roberts and Royer: the edge 3x + 4y = 12 leaves the corner along (4, −3)."""

        def follows_the_edge(**options):
            problem = Bounds(0, np.inf), LinearConstraint([[4, 1], [3, 4]], ub=12)
            steps = self.first_poll(name, [0.023, 2.955], *problem, initial_step=3.4, **options)
            return any(step[0] > 2 and abs(step @ [3, 4]) < 1e-9 for step in steps)

        assert follows_the_edge(corner_remedy=True)
        assert not follows_the_edge(corner_remedy=False)
        assert follows_the_edge() == (name == "swarm")


def close(expected):
    """Up to the difference step, and the error that it leaves in a gradient."""
    return pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["full-low", "full-eval"])
class TestFullEval:
    """On x² from 1 the gradient is 2, so the line search tries 1 − 2β.

    A point that it accepts appears twice, since a difference is then taken beside it.
    """

    def test_difference_step(self, name):
        assert points(name, squares(0), [0.5], 1) == 0.5 + 2.0**-26
        assert points(name, squares(0), [0.5], 1, difference_step=0.125) == 0.625
        assert points(name, squares(0), [8], 1, difference_step=0.125) == 9

    def test_armijo(self, name):
        # β = 1/2 gains 1 and must gain 2c; β = 1/4 gains 3/4 and must gain c.
        assert points(name, squares(0), [1], 4, armijo=0.49) == close([1, -1, 0, 0])
        assert points(name, squares(0), [1], 5, armijo=0.51) == close([1, -1, 0, 0.5, 0.5])

    @pytest.mark.parametrize(("share", "accepted"), [(1.1e-4, True), (0.9e-4, False)])
    def test_the_default_armijo_constant(self, name, share, accepted):
        # On (1 − s)x² the full step gains the share s of what the gradient predicts.
        _, full, then = points(name, lambda x: (1 - share) * x[0] ** 2, [1], 3)
        assert then == close(full if accepted else share)

    def test_backtracking(self, name):
        assert points(name, squares(0), [1], 4, backtracking=0.25) == close([1, -1, 0.5, 0.5])

    def test_min_curvature(self, name):
        def second_trial(**options):
            return points(name, lambda x: x**2 @ [0.25, 0.75], [2, 2 / 3], 6, **options)[-1]

        # The first step is s. The cosine of its angle with y is 0.894.
        x, g = np.array([1, -1 / 3]), np.array([0.5, -0.5])
        s, y = np.array([-1, -1]), np.array([-0.5, -1.5])
        V = np.eye(2) - np.outer(s, y) / (y @ s)
        H = V @ V.T * (y @ s) / (y @ y) + np.outer(s, s) / (y @ s)  # (5.4), from the scaled H₀
        assert second_trial(min_curvature=0.9) == close(x - g)
        assert second_trial(min_curvature=0.89) == close(x - H @ g)
        assert second_trial() == close(x - H @ g)

    def test_criticality(self, name):
        def after_the_first_difference(**options):
            return points(name, squares(0), [1], 2, difference_step=0.1, **options)[1]

        # With h = 0.1, q is 2.1. Algorithm 4 sets h to ω·u′·q if it is above u′·q.
        assert after_the_first_difference() == close(1 - 2.1)
        assert after_the_first_difference(criticality=0.05) == close(1 - 2.1)
        assert after_the_first_difference(criticality=0.04) == close(1 + 0.5 * 0.084)
        options = {"criticality": 0.04, "criticality_factor": 0.25}
        assert after_the_first_difference(**options) == close(1 + 0.25 * 0.084)


class TestSwitching:
    """At the minimum of |x| every line search and every poll fails."""

    def first_turn(self, **options):
        """The backtracks of Full-Eval, and the polls before it resumes with the same step size."""
        seen = states("full-low", lambda x: abs(x[0]), [0], 20, options)
        steps = [state.step_size for state in seen]
        return seen[0].nfev - 2, int(np.flatnonzero(np.diff(steps) == 0)[0])

    def test_as_many_failed_polls_as_backtracks(self):
        assert self.first_turn() == (17, 17)  # 2^-16 is the last β above ρ(1) = 1e-5
        assert self.first_turn(switch=1e4) == (4, 4)  # 1/8 is the last above 0.1
        assert self.first_turn(switch=1e4, initial_step=0.5) == (6, 6)  # 1/32, above 0.025

    def test_min_failures(self):
        assert self.first_turn(switch=9e4) == (1, 3)
        assert self.first_turn(switch=9e4, min_failures=1) == (1, 1)
        assert self.first_turn(switch=1e4, min_failures=6) == (4, 6)

    def test_successful_polls_do_not_count(self):
        seen = states("full-low", only_at({0: 0, 1: -1, 3: -2}), [0], 6, {"min_failures": 2})
        assert [state.step_size for state in seen] == [1, 2, 4, 2, 1, 1]


class TestSwarm:
    """On a constant function the leader is the start, and a particle's best is its first place.

    A particle moves by inertia·v + cognitive·r₁·(best − x) + social·r₂·(leader − x), with r₁ and
    r₂ uniform in [0, 1]. The seed is fixed, so runs with other weights draw the same numbers.
    """

    def places(self, **options):
        """The first three of 20 particles in 10 variables. The one poll between is left out."""
        watched = Watched(lambda x: 0.0)
        states("swarm", watched, np.zeros(10), 3, options, tol=1)
        _, first, _, second, third = np.split(np.array(watched.points), [1, 21, 41, 61])
        return first, second, third

    def assert_fill(self, values, low, high):
        assert low - 1e-9 <= values.min() < low + 0.05 * (high - low)
        assert high - 0.05 * (high - low) < values.max() <= high + 1e-9

    @pytest.mark.parametrize(("options", "weight"), [({}, 1), ({"social": 0.3}, 0.3)])
    def test_social(self, options, weight):
        first, second, _ = self.places(**options)
        self.assert_fill((second - first) / (0 - first), 0, weight)

    @pytest.mark.parametrize(("options", "weight"), [({}, 2), ({"cognitive": 0.3}, 0.3)])
    def test_cognitive(self, options, weight):
        first, second, third = self.places(**options)
        self.assert_fill((third - self.places(cognitive=0)[2]) / (first - second), 0, weight)

    @pytest.mark.parametrize(("options", "weight"), [({}, 0.4), ({"inertia": 0.7}, 0.7)])
    def test_inertia(self, options, weight):
        first, second, third = self.places(**options)
        assert third - self.places(inertia=0)[2] == pytest.approx(weight * (second - first))

    @pytest.mark.parametrize(("options", "spread"), [({}, 10), ({"spread": 3}, 3)])
    def test_spread(self, options, spread):
        self.assert_fill(self.places(**options)[0], -spread, spread)

    @pytest.mark.parametrize(
        ("options", "batch", "count"), [({}, 1, 20), ({"particles": 7}, 1, 7), ({}, 8, 24)]
    )
    def test_particles(self, options, batch, count):
        first = states("swarm", lambda x: 0.0, [0], 1, options, batch=batch)[0]
        assert first.nfev == 1 + count + 2

    @pytest.mark.parametrize(("options", "count"), [({}, 50), ({"patience": 4}, 4)])
    def test_patience(self, options, count):
        result = minimize(lambda x: 0.0, [0], method="swarm", tol=1, options=options)
        assert (result.nit, result.success) == (count, True)
