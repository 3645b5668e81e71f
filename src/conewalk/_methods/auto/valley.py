"""A fit's last test: is the point on the floor of a narrow valley that still leads down?

Every direction of a poll may climb the walls of such a valley. But the poll's points also give the
slopes of the residuals, and the Gauss-Newton step of those slopes points along the floor. At a
minimum it promises nothing, and no evaluation is made. If it promises much, a short piece of it is
tried, since a valley may curve: a gain there refutes the minimum.

The test is left out under noise, at an edge of failures or a jump, with the losses `l1` and `max`,
and where a nonlinear constraint holds the fit back. `benchmarks.valleys` measures its effect.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from conewalk._arrays import EPS, Array, norm, row_norms
from conewalk._geometry.linearised import near_faces
from conewalk._methods.auto.state import State
from conewalk._protocol import Steps, Trial, evaluate
from conewalk._steps.trust_region import trust_region_step

_FIRST_RUNG = 2.0  # times the check's step: longer moves of its ladders show no local slope
_CLEAR = 10.0  # times the error of the residuals or of the cost: a change that it cannot explain
_TELLING = 1e-7  # of the cost: far more than a converged fit leaves, yet a very short piece
_DELIVERED = 0.5  # of the gain that the slopes predict for that piece
_LONGER = 8.0  # the factor between pieces, so that a few of them reach the whole step


def down_the_valley(state: State, polled: Sequence[Trial], spacing: float) -> Steps[Trial | None]:
    """A better point, if those `polled` by a check with the step `spacing` show the way to one.

    Gains are measured against the cost itself. After a start far above it, the search's scale may
    be so large that all of the cost seems negligible.
    """
    run, center = state.run, state.center
    if not (found := _gauss_newton(state, polled, spacing)):
        return None
    step, slope, error = found
    least = max(_TELLING * center.f, _CLEAR * error)
    # A step within the check's own says that the minimum is as near as was asked.
    if slope <= least or norm(step) <= spacing:
        return None
    best, share, enough = None, least / slope, center.f - _DELIVERED * least
    while share < _LONGER:
        point = run.space.project(center.z + min(share, 1.0) * step, center.z)
        if not (trial := (yield from state.goal.around(evaluate(point)))).f < enough:
            break
        best, share, enough = trial, _LONGER * share, trial.f
    return best


def _gauss_newton(
    state: State, polled: Sequence[Trial], spacing: float
) -> tuple[Array, float, float] | None:
    """The step within the bounds and rows, the cost's fall along its tangent, and the cost's error.

    None for a problem that is not a smooth fit, or if the points show no slope.
    """
    run, center = state.run, state.center
    near = [each for each in polled if norm(each.z - center.z) <= _FIRST_RUNG * spacing]
    if not (run.loss and run.judge and near) or run.loss.is_kinked:
        return None
    places, x = run.judge.residuals, center.record.x
    residuals = center.outputs[places]
    offsets = run.frame.reduce_directions(np.array([each.record.x - x for each in near]))
    weights = run.loss.weights(residuals) ** 0.5
    changes = weights * (np.array([each.outputs[places] for each in near]) - residuals)
    jacobian, size = np.linalg.pinv(offsets).dot(changes).T, norm(weights * residuals)
    if not (size and np.isfinite(jacobian).all()):
        return None
    left, rates, axes = np.linalg.svd(jacobian, full_matrices=False)
    # A residual is rounded as its terms are, and each variable makes one of about this size.
    terms = run.frame.reduce_directions(np.diag(x)).dot(jacobian.T)
    scatter = run.loss.scatter(residuals, state.precision.error(center.f))
    blur = max(scatter, EPS * (size + norm(terms.ravel())))
    if not (is_seen := rates * spacing > _CLEAR * blur).any():
        return None
    # In these coordinates the Hessian is the identity, however narrow the valley is.
    basis = axes[is_seen].T * (size / rates[is_seen])
    gradient = (weights * residuals / size).dot(left[:, is_seen])
    faces = near_faces(run.space, center.z, np.inf)
    lengths = row_norms(normals := faces.G.dot(basis))
    is_near = (slack := np.maximum(faces.h, 0.0)) < lengths
    G, h = normals[is_near] / lengths[is_near, None], slack[is_near] / lengths[is_near]
    u = trust_region_step(gradient, np.eye(gradient.size), G, h)
    return basis.dot(u), -(size**2) * float(gradient.dot(u)), size * blur
