"""Cone generators against cddlib."""

import cdd
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, nnls

from conewalk.geometry import Polyhedron


def cdd_generators(A):
    matrix = cdd.matrix_from_array(np.c_[np.zeros(len(A)), -A], rep_type=cdd.RepType.INEQUALITY)
    found = cdd.copy_generators(cdd.polyhedron_from_matrix(matrix))
    rows = np.reshape(found.array, (-1, A.shape[1] + 1))
    is_line = np.isin(np.arange(len(rows)), list(found.lin_set))
    lines, rays = rows[is_line, 1:], rows[~is_line & (rows[:, 0] == 0), 1:]
    rays = rays - rays @ np.linalg.pinv(lines) @ lines
    return lines, rays / np.linalg.norm(rays, axis=1, keepdims=True)


def random_cone(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    m = int(rng.integers(1, 2 * n + 3))
    # Small integers give rays that lie on more faces than they need to.
    A = rng.standard_normal((m, n)) if seed % 2 else rng.integers(-1, 2, (m, n)).astype(float)
    if seed % 3:
        A[:, 0] = -np.abs(A[:, 0]) - (seed % 5 > 1)
    if seed % 4 == 0:
        A[:, -1] = 0
    return np.vstack([A, A[:1]]) if seed % 7 == 0 else A


@pytest.mark.parametrize("seed", range(120))
def test_generators_match_cddlib(seed):
    A = random_cone(seed)
    # With room 1 behind each face, cones without an interior are not presolved away.
    polyhedron = Polyhedron(constraints=LinearConstraint(A, ub=1))
    cone = polyhedron.tangent_cone(np.zeros(A.shape[1]), radius=1e6)
    lines, rays = cdd_generators(A)
    assert cone.complete
    assert (len(cone.subspace), len(cone.rays)) == (len(lines), len(rays))
    assert lines @ cone.subspace.T @ cone.subspace == pytest.approx(lines, abs=1e-9)
    assert np.all((rays @ cone.rays.T).max(axis=1, initial=-1) > 1 - 1e-9)


def test_bounds_give_coordinate_directions():
    cone = Polyhedron(Bounds([0, 0, 0], [1, 1, 1e-3])).tangent_cone([0.01, 0.5, 0], radius=0.1)
    assert np.abs(cone.subspace).tolist() == [[0, 1, 0]]
    assert cone.rays == pytest.approx(np.array([[1, 0, 0]]))
    assert not cone.degenerate


def test_nearby_faces():
    polyhedron = Polyhedron([(0, 9), (0, 9)], LinearConstraint([[3, 4]], ub=5))
    assert polyhedron.nearby([1, 0.25], 0.21) == pytest.approx(np.array([[0.6, 0.8]]))
    assert len(polyhedron.nearby([1, 0.25], 0.25)) == 2


def test_generators_stay_within_the_equalities():
    polyhedron = Polyhedron(Bounds(0, np.inf), LinearConstraint(np.ones(3), 1, 1))
    cone = polyhedron.tangent_cone([1, 0, 0])
    assert sorted((cone.rays * 2**0.5).round(9).tolist()) == [[-1, 0, 1], [-1, 1, 0]]
    assert cone.project([0, 2, 0]) == pytest.approx([-1, 1, 0])


@pytest.mark.parametrize("opening", [1.0, 1e-4])
def test_past_the_cap_rays_are_sampled_even_from_a_thin_cone(opening):
    A = np.random.default_rng(0).standard_normal((30, 12))
    A[:, 0] = -opening
    cone = Polyhedron(constraints=LinearConstraint(A, ub=0)).tangent_cone(np.zeros(12))
    assert not cone.complete
    assert np.all(A @ cone.rays.T <= 1e-10)
    assert np.linalg.matrix_rank(cone.rays) == 12


def test_generators_reproduce_projections():
    A = random_cone(11)
    cone = Polyhedron(constraints=LinearConstraint(A, ub=0)).tangent_cone(np.zeros(A.shape[1]))
    for vector in np.random.default_rng(0).standard_normal((10, A.shape[1])):
        weights, _ = nnls(cone.generators.T, vector)
        assert cone.project(vector) == pytest.approx(weights @ cone.generators, abs=1e-9)
