"""Presolve, projection, centre and conflicts."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog
from support import KINDS, random_polyhedron, simplex, solve_qp

from conewalk import InfeasibleError, minimize
from conewalk.geometry import Polyhedron


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_projection_matches_a_quadratic_programming_solver(kind, seed):
    bounds, rows, point = random_polyhedron(kind, seed)
    polyhedron = Polyhedron(bounds, rows)
    outside = point + 5 * np.random.default_rng(seed).standard_normal(point.size)
    projected = polyhedron.project(outside)
    assert projected == pytest.approx(
        solve_qp(np.eye(point.size), -outside, bounds, rows), abs=1e-7
    )
    assert np.array_equal(polyhedron.project(projected), projected)
    assert polyhedron.contains(polyhedron.center)


@pytest.mark.parametrize(
    ("bounds", "rows", "dimension"),
    [
        (Bounds(0, 1), LinearConstraint([[1, 1, 0]], ub=0), 1),
        (Bounds(0, 1), LinearConstraint([[1, 1, 1]], lb=3), 0),
        (None, LinearConstraint([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], ub=0), 1),
        (None, LinearConstraint([[1, 1, 0], [2, 2, 0], [0, 0, 0]], [1, 2, -1], [1, 2, 1]), 2),
        (None, LinearConstraint([[1, 1, 0]], 1, 1 + 1e-10), 3),
        (None, LinearConstraint([[3, 0, 0], [3, 0, 0]], [1, -np.inf], [np.inf, 1]), 2),
        (Bounds([0.1, 0.2, 0], [0.1, 0.2, 1]), LinearConstraint([[1, 1, 0]], ub=0.3), 1),
        (Bounds(0, 1), LinearConstraint([[1, 1, 0], [1, -1, 0]], 1, 1), 1),
    ],
)
def test_true_dimension(bounds, rows, dimension):
    polyhedron = Polyhedron(bounds, rows)
    assert polyhedron.dimension == dimension
    assert polyhedron.contains(polyhedron.center)


def test_centres():
    assert Polyhedron([(0, 4), (1, None), (None, None)]).center.tolist() == [2, 2, 0]
    assert Polyhedron(*simplex(5)).center == pytest.approx(np.full(5, 0.2))
    strip = Polyhedron(Bounds(0, 1), LinearConstraint([[-1, 1]], 0, 1e-6))
    assert strip.center == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize("seed", range(15))
def test_the_named_conflict_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((25, 4)), rng.uniform(-1, 0.5, 25)
    with pytest.raises(InfeasibleError) as caught:
        Polyhedron(constraints=LinearConstraint(A, ub=b))
    named = [int(name.split()[-1]) for name in caught.value.constraints]

    def feasible(rows):
        return linprog(np.zeros(4), A[rows], b[rows], bounds=(None, None)).status == 0

    assert not feasible(named)
    assert all(feasible([row for row in named if row != left_out]) for left_out in named)


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (LinearConstraint([[1, 1]], lb=2 + 1e-9), {"constraints[0]", "x[0] <= 1", "x[1] <= 1"}),
        (LinearConstraint([[0, 2]], ub=-1), {"constraints[0]", "x[1] >= 0"}),
        (LinearConstraint([[0, 0]], lb=1), {"constraints[0]"}),
    ],
)
def test_conflicts_name_bounds_too(rows, named):
    with pytest.raises(InfeasibleError) as caught:
        Polyhedron(Bounds(0, 1), rows)
    assert set(pickle.loads(pickle.dumps(caught.value)).constraints) == named


def test_a_problem_past_the_size_limit_is_refused_before_it_is_made_dense():
    with pytest.raises(ValueError, match="too many"):
        Polyhedron(constraints=LinearConstraint(sparse.eye_array(100_000), 0, 1))


@pytest.mark.parametrize("gap", [1e-9, 1e-10, 1e-11])
def test_a_sliver_between_nearly_opposite_rows_is_not_called_empty(gap):
    rows = LinearConstraint([[1, 1], [-1, -1 - gap]], ub=[2, -2 - gap])
    result = minimize(lambda x: 0.0, [5, -5], constraints=rows, max_evals=1)
    assert np.all(rows.A @ result.x <= rows.ub)
