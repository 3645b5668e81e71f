"""Null spaces, and the linear and quadratic programmes behind the geometry."""

from __future__ import annotations

from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls

from conewalk._arrays import Array

RANK_TOLERANCE = 1e-11  # singular values of unit rows below this count as zero
_ZOOM = 1e6  # HiGHS resolves about 1e-9; solving again around its answer resolves 1e-15


def split_space(rows: Array, tolerance: float = RANK_TOLERANCE) -> tuple[Array, Array]:
    """Orthonormal rows for the span of `rows` and for its complement.

    A variable that no row touches keeps its own axis, so separable problems stay separable.
    """
    n = rows.shape[1]
    touched = np.any(rows != 0, axis=0)
    if not touched.any():
        return np.zeros((0, n)), np.eye(n)
    count = int(touched.sum())
    _, singular, right = np.linalg.svd(rows[:, touched], full_matrices=len(rows) < count)
    basis = np.zeros((n, n))
    basis[:count, touched] = right
    basis[np.arange(count, n), np.flatnonzero(~touched)] = 1.0
    rank = int(np.sum(singular > tolerance * singular[0]))
    return basis[:rank], basis[rank:]


class Depth(NamedTuple):
    point: Array
    depth: float  # negative where the rows conflict
    weights: Array  # multipliers: positive on the rows that limit the depth


def deepest_point(G: Any, h: Array, E: Array) -> Depth:
    """Maximise t ≤ 1 subject to G u + t ≤ h and E u = 0."""
    # Look nearby first: the simplex method may return a far corner of an unbounded set.
    found = _solve_depth(G, h, E, reach=10 * (1 - min(h.min(), 0.0)))
    if found.depth > 1 / _ZOOM:
        return found
    found = _solve_depth(G, h, E)
    if abs(found.depth) > 1 / _ZOOM:
        return found
    closer = _solve_depth(G, np.minimum(_ZOOM * (h - G @ found.point), 1e12), E, cap=10.0)
    return Depth(found.point + closer.point / _ZOOM, closer.depth / _ZOOM, closer.weights)


def _solve_depth(G: Any, h: Array, E: Array, reach: float = np.inf, cap: float = 1.0) -> Depth:
    n = G.shape[1]
    programme = {
        "c": np.r_[np.zeros(n), -1.0],
        "A_ub": sparse.hstack([sparse.coo_array(G), np.ones((h.size, 1))]),
        "b_ub": h,
        "A_eq": np.c_[E, np.zeros(len(E))],
        "b_eq": np.zeros(len(E)),
        "bounds": [(-reach, reach)] * n + [(None, cap)],
    }
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for options in (tight | {"presolve": False}, {}):
        solved = linprog(**programme, options=options)
        if solved.status == 0:
            return Depth(solved.x[:n], float(solved.x[n]), -solved.ineqlin.marginals)
    raise ValueError(
        f"constraints: too badly scaled to analyse ({solved.message}). Rescale the variables."
    )


def solve_qp(
    H: Array, g: Array, G: Array, h: Array, box: tuple[Array, Array] | None = None
) -> tuple[Array, Array] | None:
    """Minimise g·d + ½ dᵀH d subject to G d ≤ h and a box: d and the multipliers of G.

    H is positive definite. The tolerances are absolute, so callers scale d and H to order one.
    """
    lower, upper = np.full(h.size, -1e30), h
    if box is not None:
        lower, upper = np.concatenate((box[0], lower)), np.concatenate((box[1], upper))
    for tolerance in (1e-12, 1e-9):  # DAQP can cycle at a degenerate vertex under the tight one
        d, _, flag, info = daqp.solve(
            H, g, G, upper, lower, primal_tol=tolerance, eps_prox=0, zero_tol=1e-14
        )
        if flag > 0 and np.isfinite(d).all():
            return d, info["lam"][upper.size - h.size :]
    return None


def project_on_cone(normals: Array, vector: Array) -> Array:
    """The projection onto {d: normals d ≤ 0}, by Moreau's decomposition."""
    if not len(normals):
        return vector
    weights, _ = nnls(normals.T, vector, maxiter=30 * (len(normals) + vector.size))
    return vector - weights @ normals
