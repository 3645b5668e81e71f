"""Where the objective fails: a plane between the failed and the successful points nearby."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, norm
from conewalk.geometry._linear import solve_qp
from conewalk.geometry._spaces import Polytope


def wall(good: Array, failed: Array) -> Polytope | None:
    """The widest separation, as the half-space that holds the origin, which is a good point.

    None if no plane separates them, as when evaluations fail at random.
    """
    n = good.shape[1]
    # Find w and b with w·u ≤ b − 1 on the good points and w·u ≥ b + 1 on the failed.
    rows = np.block([[good, -np.ones((len(good), 1))], [-failed, np.ones((len(failed), 1))]])
    solved = solve_qp(np.diag(np.r_[np.ones(n), 1e-3]), np.zeros(n + 1), rows, -np.ones(len(rows)))
    if solved is None or not (length := norm(solved[0][:n])) > 0:
        return None
    return Polytope(solved[0][None, :n] / length, np.maximum(solved[0][n:], 0.0) / length)
