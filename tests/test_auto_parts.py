"""The model, the trust-region step, geometry repair, kinks, and the choice of step."""

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize
from support import make_run, serve, squares

from conewalk._methods.auto import choice
from conewalk._protocol import Trial
from conewalk._steps.hinges import Hinges
from conewalk._steps.kink_search import kink_search
from conewalk._steps.model import Metric, Model, Samples
from conewalk._steps.probes import looks_kinked
from conewalk._steps.repair import candidates, most_informative
from conewalk._steps.trust_region import trust_region_step
from conewalk._steps.walls import wall
from conewalk.geometry._spaces import Polytope

G, H = np.array([1.0, -2, 0.5]), np.array([[2.0, 1, 0], [1, -1, 0.5], [0, 0.5, 3]])


def quadratic(z):
    return G @ z + z @ H @ z / 2


def fitted(points, fun=quadratic, old=0 * H, noise=0.0):
    samples = Samples(3, 500)
    for z in [np.zeros(3), *points]:
        samples.add(Trial(z, fun(z)))
    return Model(samples, Trial(np.zeros(3), 0.0), 1.0, Metric(3), old, np.eye(3), 500, noise)


def cloud(count):
    return np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3))


def free_run(n):
    return make_run(Bounds(np.full(n, -np.inf), np.inf), (), np.zeros(n))


class TestModel:
    def test_few_points_are_interpolated(self):
        model = fitted(cloud(6))
        assert [-model.decrease(z) for z in cloud(6)] == pytest.approx(
            [quadratic(z) for z in cloud(6)], abs=1e-3
        )

    def test_enough_points_give_the_quadratic(self):
        model = fitted(cloud(25))
        assert model.gradient == pytest.approx(G, abs=1e-4)
        assert model.hessian == pytest.approx(H, abs=1e-3)

    def test_a_true_old_hessian_is_kept_and_an_inflated_one_is_not(self):
        assert fitted(cloud(5), old=H).hessian == pytest.approx(H, abs=1e-6)
        assert fitted(cloud(5), old=1e6 * H).hessian == pytest.approx(H, abs=1e-4)

    def test_noise_is_averaged_out(self):
        rng = np.random.default_rng(1)
        model = fitted(
            cloud(300), lambda z: quadratic(z) + 0.05 * rng.standard_normal(), noise=0.05
        )
        assert np.std(model.smoothed - [quadratic(z) for z in model.points]) < 0.015

    def test_it_is_sure_only_where_it_has_looked(self):
        flat = cloud(12) * [1, 1, 1e-2]
        variances, _ = fitted(flat).variances(np.array([flat[0], [0, 0, 0.5]]))
        assert variances[0] < 1e-8 < 0.1 < variances[1]

    def test_the_metric_stretches_along_a_valley(self):
        metric = Metric(2)
        for _ in range(40):
            metric.learn(np.diag([1.0, 256.0]), confidence=1.0)
        assert metric.forward @ metric.forward.T == pytest.approx(np.diag([0.25, 4]), rel=1e-3)


class TestTrustRegionStep:
    @pytest.mark.parametrize("seed", range(20))
    def test_convex_steps_match_slsqp(self, seed):
        rng = np.random.default_rng(seed)
        root, g, rows = (
            rng.standard_normal((4, 4)),
            3 * rng.standard_normal(4),
            rng.standard_normal((6, 4)),
        )
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        B, h = root @ root.T * rng.uniform() ** 3, rng.uniform(0, 0.7, 6)

        def value(s):
            return g @ s + s @ B @ s / 2

        limits = {"type": "ineq", "fun": lambda s: np.r_[1 - s @ s, h - rows @ s]}
        best = minimize(value, np.zeros(4), method="SLSQP", constraints=limits).fun
        step = trust_region_step(g, B, rows, h)
        assert limits["fun"](step).min() > -1e-9
        assert value(step) <= 0.9 * best

    def test_it_leaves_a_saddle(self):
        step = trust_region_step(np.zeros(2), np.diag([1.0, -1]), np.zeros((0, 2)), np.zeros(0))
        assert np.abs(step) == pytest.approx([0, 1])

    def test_negative_curvature_across_an_active_face_does_not_shorten_the_step(self):
        g, B = np.array([-0.5, -9]), np.diag([1.0, -50])
        assert trust_region_step(g, B, np.array([[0.0, 1], [0, -1]]), np.zeros(2)) == pytest.approx(
            [0.5, 0]
        )


class TestRepair:
    def test_candidates_are_feasible_and_span_a_degenerate_vertex(self):
        angles = np.arange(8) * np.pi / 4
        normals = np.c_[np.cos(angles), np.sin(angles), -np.ones(8)] / 2**0.5
        found = candidates(
            Polytope(normals, np.zeros(8)), np.eye(3)[2], 0.5, np.random.default_rng(0)
        )
        assert (found @ normals.T).max() < 1e-9
        assert np.linalg.svd(found)[1].min() > 0.05

    def test_a_batch_does_not_ask_the_same_thing_twice(self):
        covariance = np.array([[4, 3.9, 0], [3.9, 4, 0], [0, 0, 1]])
        assert most_informative(covariance, taken=0, count=2) == [0, 2]
        assert most_informative(covariance, taken=1, count=1) == [2]

    def test_a_wall_lies_midway_unless_failures_are_scattered(self):
        good = np.array([[0.0, 0], [0, 1], [0, -1]])
        found = wall(good, np.array([[1.0, 0.5], [1, -0.5]]))
        assert np.r_[found.G[0], found.h] == pytest.approx([1, 0, 0.5])
        assert wall(good, np.array([[1.0, 0], [-1, 0]])) is None


class TestKinks:
    @staticmethod
    def search(fun):
        start = Trial(np.zeros(1), 0.0)
        steps = kink_search(free_run(1), start, np.ones(1), lambda a: -a, np.inf, 10)
        return serve(steps, lambda z: fun(z[0]))[0]

    @pytest.mark.parametrize("kink", [0.02, 0.37, 7.3])
    def test_the_search_brackets_a_kink(self, kink):
        found = self.search(lambda a: -a + 0.01 * a * a + 9 * max(a - kink, 0))
        assert 0.98 * kink < found.before < kink < found.beyond < 1.02 * kink

    def test_the_search_sees_no_kink_in_a_parabola(self):
        found = self.search(lambda a: -a + 2 * a * a)
        assert (found.before, found.beyond) == (pytest.approx(0.25), None)

    def test_a_learnt_hinge_turns_the_step_along_the_kink(self):
        hinges = Hinges(np.zeros(2), Trial(np.zeros(2), 0.0), np.array([-1.0, -1]))
        beyond = Trial(np.array([0.3, 0]), -0.3 + 5 * 0.1)  # f = -x - y + 5 max(0, x - 0.2)
        hinges.learn(beyond, np.array([4.0, -1]), 0.0, np.array([1.0, 0]), 0.1)
        assert hinges.direction(free_run(2).space, np.eye(2)) == pytest.approx([0.2, 1])

    @pytest.mark.parametrize(
        ("fun", "kinked"), [(lambda a: abs(a - 0.3), True), (abs, True), (np.exp, False)]
    )
    def test_the_probe_tells_kinks_from_bends(self, fun, kinked):
        ends = Trial(np.zeros(1), fun(0)), Trial(np.ones(1), fun(1))
        assert (
            serve(looks_kinked(free_run(1).space, *ends, error=0.5), lambda z: fun(z[0]))[0]
            is kinked
        )


class TestChoice:
    @pytest.mark.parametrize(
        ("n", "fun", "first_phases"),
        [
            (3, squares(0.3), ["ModelPhase", "GradientPhase", "Walk"]),
            (
                3,
                lambda z: squares(0.3)(z) + 1e-3 * np.sin(1e13 * z.sum()),
                ["ModelPhase", "NoisyPhase"],
            ),
            (101, squares(0.3), ["GradientPhase", "Walk"]),
        ],
    )
    def test_phases(self, monkeypatch, n, fun, first_phases):
        started = []
        for name in ("ModelPhase", "GradientPhase", "NoisyPhase", "Walk"):

            def logged(*args, name=name, phase=getattr(choice, name), **keywords):  # noqa: B008
                started.append(name)
                return phase(*args, **keywords)

            monkeypatch.setattr(choice, name, logged)
        run = free_run(n)
        search = choice.LocalSearch(
            run, Trial(run.start, fun(run.start)), 1.0, None, lambda *_: None
        )
        best, _ = serve(search.converge(), fun)
        assert started == first_phases
        assert best.z == pytest.approx(np.full(n, 0.3), abs=0.05)
