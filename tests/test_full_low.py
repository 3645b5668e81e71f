"""Feasible differences, and the Full-Low methods."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import KINDS, Watched, make_run, random_polyhedron, rosenbrock, serve, simplex, squares

from conewalk import Status, minimize
from conewalk._protocol import Trial
from conewalk._steps.differences import difference_gradient
from conewalk._steps.quasi_newton import Bfgs, bfgs_update


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_differences_are_one_feasible_batch_and_give_the_gradient(kind, seed):
    bounds, rows, point = random_polyhedron(kind, seed)
    run, slope = make_run(bounds, rows, point), np.arange(1.0, point.size + 1)

    def fun(z):
        x = run.frame.lift(z)
        assert np.all(rows.A @ x <= rows.ub + 1e-14 * np.abs(rows.A).sum(axis=1))
        assert np.all(rows.A @ x >= rows.lb - 1e-14 * np.abs(rows.A).sum(axis=1))
        return slope @ (x - point)

    gradient, offers = serve(difference_gradient(run, Trial(run.start, fun(run.start))), fun)
    assert [len(points) for points in offers] == [run.space.dimension]
    assert gradient == pytest.approx(run.frame.reduce_directions(slope), abs=1e-4)


def test_a_failed_difference_point_is_tried_backward():
    run = make_run(Bounds([-9, -9], [9, 9]), (), np.zeros(2))
    step = difference_gradient(run, Trial(run.start, 0.0))
    gradient, _ = serve(step, lambda z: np.inf if z[0] > 0 else 3 * z[0] - z[1])
    assert gradient == pytest.approx([3, -1])


def test_the_update_is_the_inverse_of_equation_5_4():
    s, y, B = np.array([1.0, 2, 0]), np.array([2.0, 1, 1]), np.diag([1.0, 2, 3])
    V = np.eye(3) - np.outer(s, y) / (y @ s)
    H = V @ np.linalg.inv(B) @ V.T + np.outer(s, s) / (y @ s)
    assert bfgs_update(B, s, y) == pytest.approx(np.linalg.inv(H))


def test_the_direction_descends_where_a_euclidean_projection_would_climb():
    run, bfgs = make_run(Bounds([0, -9], [9, 9]), (), np.zeros(2)), Bfgs(2, 1e-10)
    bfgs.hessian, gradient = np.array([[1, 0.9], [0.9, 1]]), np.array([1, 0.1])
    assert gradient @ np.maximum(-np.linalg.solve(bfgs.hessian, gradient), [0, -9]) > 0
    assert bfgs.direction(run.space, run.start, gradient) == pytest.approx([0, -0.1])


@pytest.mark.parametrize("name", ["full-low", "full-eval"])
def test_rosenbrock(name):
    result = minimize(rosenbrock, [-1.2, 1], method=name, max_evals=400)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_differences_are_taken_in_the_null_space():
    counts = []
    watched = Watched(lambda x: x @ np.arange(6) / 100, *simplex(6))
    minimize(
        watched,
        np.full(6, 1 / 6),
        method="full-eval",
        callback=lambda x: counts.append(len(watched.values)),
        **watched.problem,
    )
    assert counts[0] == 1 + 5 + 1


def test_the_criticality_step_shrinks_a_coarse_difference_step():
    def error(**options):
        options["difference_step"] = 0.1
        return abs(minimize(squares(1), [0.0], method="full-eval", options=options).x[0] - 1)

    assert error(criticality=0.1) < 1e-6 < 1e-2 < error()


def test_under_noise_full_eval_stalls_and_full_low_goes_on():
    def run(name):
        rng = np.random.default_rng(0)
        rows = LinearConstraint([[1, 1, 1]], ub=9)
        return minimize(
            lambda x: squares(2)(x) * (1 + rng.uniform(-1e-3, 1e-3)),
            np.zeros(3),
            method=name,
            constraints=rows,
        )

    assert run("full-low").fun < 1e-4 < 0.1 < run("full-eval").fun
    assert run("full-eval").status == Status.STALLED


def test_too_many_variables_are_refused_at_once():
    with pytest.raises(ValueError, match="up to 2,000 free variables"):
        minimize(squares(0), np.zeros(2001), method="full-low")
