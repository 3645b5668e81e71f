"""The papers' examples and theorems."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog
from support import Watched, random_polyhedron, simplex, squares

from conewalk import minimize
from conewalk._steps.directions import least_probability, subspace_count
from conewalk.geometry import Polyhedron, chi, cosine_measure, estimate_lambda, q


def states(fun, x0, **arguments):
    seen = []
    minimize(
        fun, x0, callback=lambda intermediate_result: seen.append(intermediate_result), **arguments
    )
    return seen


def sorted_rows(rows):
    return np.array(sorted(np.round(rows, 12).tolist()))


def test_example_5_2():
    def iterates(polling):
        options = {"initial_step": 1, "polling": polling}
        seen = states(
            lambda x: -x[0], [0], method="lambda-pss", bounds=[(None, 1.1)], options=options
        )
        return [0.0] + [state.x[0] for state in seen]

    tangent = iterates("tangent")
    assert tangent[:11] == [0, 1, 1, 1, 1, 1, 1, 1.0625, 1.0625, 1.0625, 1.09375]
    assert 1.1 not in tangent
    assert iterates("full")[:3] == [0, 1, 1.1]


@pytest.mark.parametrize("e1", [1e-2, 1e-4])
def test_example_5_3(e1):
    e2, step = 0.03, 0.5
    polyhedron = Polyhedron([(0, None), (None, None)], LinearConstraint([[1, 1]], ub=1))
    x, v = [e1, 1 - e2], [-e1, e2]
    tangent = [[0, -step], [step / 2**0.5, -step / 2**0.5]]
    with_normals = polyhedron.polling_set(x, step, kind="tangent-normal")
    full = polyhedron.polling_set(x, step)
    normals = [[-e1, 0], [(e2 - e1) / 2, (e2 - e1) / 2]]
    assert sorted_rows(with_normals) == pytest.approx(sorted_rows(tangent + normals))  # (5.12)
    assert sorted_rows(full) == pytest.approx(sorted_rows([*tangent, [0, e2 - e1], [-e1, e1]]))

    def weight(steps):
        return linprog(np.ones(4), A_eq=steps.T, b_eq=v).fun

    by_5_13 = (e1 + e2) / e1 + 2 * e2 / (e2 - e1)
    assert weight(with_normals) == pytest.approx(by_5_13)
    assert weight(full) == pytest.approx(2)  # (5.14)
    assert estimate_lambda(polyhedron, x, step, with_normals, starts=8) >= by_5_13 * (1 - 1e-6)
    assert estimate_lambda(polyhedron, x, step, full, starts=8) < 3


def test_example_3_4():
    steps = 0.3 * np.vstack([np.eye(4), -np.eye(4)])
    space = Polyhedron(n=4)
    assert estimate_lambda(space, np.zeros(4), 0.3, steps, starts=2) == pytest.approx(2, rel=1e-6)
    assert estimate_lambda(space, np.zeros(4), 0.3, steps[:-1], starts=6) == np.inf
    assert cosine_measure(steps, np.ones(4)) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_5_1(seed):
    rng = np.random.default_rng(seed)
    n, step = int(rng.integers(2, 6)), 10 ** rng.uniform(-1.5, 0.3)
    x = np.clip(rng.uniform(-0.2, 1.2, n), 0, 1)
    box = Polyhedron([(0, 1)] * n)
    gaps = np.r_[x, 1 - x]
    bound = min(n, n**0.5 * step / min(step, gaps[gaps > 0].min()))  # (5.4)
    assert (
        0.999 <= estimate_lambda(box, x, step, box.polling_set(x, step), starts=5) <= bound + 1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_theorem_5_8(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    count = int(rng.integers(1, n + 1))
    A = rng.standard_normal((count, n))
    slack = 10 ** rng.uniform(-5, -0.5, count) * np.linalg.norm(A, axis=1)
    polyhedron = Polyhedron(constraints=LinearConstraint(A, ub=slack))
    steps = polyhedron.polling_set(np.zeros(n), 1.0)
    assert len(steps) == 2 * n
    assert np.all(slack[:, None] + 1e-12 >= A @ steps.T)
    bound = count * np.linalg.cond(A) + (n - count) ** 0.5  # (5.18)
    assert 0.999 <= estimate_lambda(polyhedron, np.zeros(n), 1.0, steps, starts=5) <= bound + 1e-6


@pytest.mark.parametrize("closeness", [1, 1e-1, 1e-3, 1e-6])
@pytest.mark.sampled
def test_figure_4_corner(closeness):
    polyhedron = Polyhedron(Bounds(0, np.inf), LinearConstraint([[4, 1], [3, 4]], ub=12))
    x = np.array([0, 3]) + closeness * np.array([0.23, -0.45])

    def quality(step, remedy):
        steps = polyhedron.polling_set(x, step, corner_remedy=remedy)
        return estimate_lambda(polyhedron, x, step, steps, starts=8)

    assert quality(3.4, remedy=False) > 4 / closeness
    assert quality(3.4, remedy=True) < 4
    assert quality(2.3, remedy=True) < 4


def test_step_3c_crosses_a_strip():
    strip = Polyhedron(constraints=LinearConstraint([[0, 1, 1]], -0.1, 0.2))
    steps = strip.polling_set(np.zeros(3), 1.0)
    assert sorted((steps @ [0, 1, 1]).round(12)) == [-0.1, 0, 0, 0, 0, 0.2]


def test_criticality_measures_on_a_known_case():
    box = Polyhedron([(0, 0.6), (0, None)])
    assert chi(box, [0, 0], [-1, -1]) == pytest.approx(0.6 + 0.8)
    assert q(box, [0, 0], [-1, -1]) == pytest.approx(np.hypot(0.6, 1))
    assert chi(box, [0.6, 0], [-1, 2]) == q(box, [0.6, 0], [-1, 2]) == 0
    triangle = Polyhedron(*simplex(3))
    assert chi(triangle, [1, 0, 0], [0, -1, 5]) == pytest.approx(0.5**0.5)
    cone = triangle.tangent_cone([1, 0, 0])
    assert cosine_measure(cone.generators, [0, 1, -5], cone) == pytest.approx(1)
    assert cosine_measure(cone.generators, [1, 0, 0], cone) == 1


@pytest.mark.parametrize("name", ["gss", "dspfd-0", "lambda-pss"])
@pytest.mark.parametrize("kind", ["plain", "equalities", "degenerate"])
@pytest.mark.sampled
def test_chi_is_of_the_order_of_the_step_at_failed_iterations(name, kind):
    bounds, rows, point = random_polyhedron(kind, 1)
    center, polyhedron = point + 1.5, Polyhedron(bounds, rows)
    seen = states(squares(center), point, method=name, bounds=bounds, constraints=rows)
    ratios = [
        chi(polyhedron, after.x, 2 * (after.x - center)) / before.step_size
        for before, after in pairwise(seen)
        if after.step_size < before.step_size <= 1e-3
    ]
    assert seen[-1].step_size <= 1e-6
    assert max(ratios) < 30


def test_probabilities_follow_theta_and_gamma():
    assert (least_probability(0.5, 2), subspace_count(0.5, 2)) == (0.5, 2)
    assert least_probability(0.25, 2) == pytest.approx(2 / 3)
    assert subspace_count(0.25, 2) == 3


@pytest.mark.parametrize(
    ("name", "options", "points"),
    [
        ("dspfd-0", {}, 14),
        ("dspfd-1", {}, 8),
        ("dspfd-1", {"contraction": 0.25}, 10),
        ("dspfd-2", {}, 2 + 4),
        ("dspfd-2", {"expansion": 1}, 14),
        ("lambda-pss", {}, 14),
        ("lambda-pss", {"sample": True}, 8),
    ],
)
def test_size_of_a_failed_poll(name, options, points):
    bounds = [(0, None)] * 6 + [(None, None)] * 4
    first = states(
        squares(0), np.zeros(10), method=name, bounds=bounds, options=options, max_evals=40
    )
    assert first[0].nfev == 1 + points


@pytest.mark.parametrize("decrease", ["sufficient", "lattice"])
@pytest.mark.parametrize("boundary", ["cut", "reject"])
@pytest.mark.parametrize("cones", ["one", "all"])
@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.sampled
def test_every_form_of_gss_converges(decrease, boundary, cones, complete):
    options = {"decrease": decrease, "boundary": boundary, "cones": cones, "complete": complete}
    watched = Watched(squares([2, 1, -1]), Bounds(0, 9), LinearConstraint([[1, 2, 1]], ub=2))
    result = minimize(watched, [0.3, 0.2, 0.1], method="gss", options=options, **watched.problem)
    assert result.x == pytest.approx([1.6, 0.2, 0], abs=1e-3)


def test_lattice_steps_stay_on_the_lattice_and_cut_steps_reach_the_bound():
    def points(**options):
        return minimize(
            lambda x: -x[0], [0], method="gss", bounds=[(0, 0.3)], options=options
        ).history.x

    assert np.all(points(decrease="lattice") * 2**21 % 1 == 0)
    assert points(decrease="lattice")[1] == 0.25
    assert points()[1] == 0.3


def test_all_cones_poll_along_a_near_face_that_one_cone_misses():
    def first_poll(cones):
        rows = LinearConstraint([[1, 1], [1, -2]], ub=[0, 0.001])
        options = {"cones": cones}
        return states(squares(0), [0, 0], method="gss", constraints=rows, options=options)[0].nfev

    assert (first_poll("one"), first_poll("all")) == (1 + 2, 1 + 4)


def test_extra_directions_and_complete_polling():
    def after_one(**options):
        return states(squares([1, 4]), [0, 0], method="gss", options=options)[0].x.tolist()

    assert after_one() == [1, 0]
    assert after_one(complete=True) == [0, 1]
    assert after_one(directions=[[1, 4]]) == [1, 4]
