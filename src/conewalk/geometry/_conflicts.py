"""Naming the constraints that leave no feasible point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from conewalk._arrays import Array, row_norms
from conewalk.geometry._linear import deepest_point
from conewalk.geometry._system import System, one_sided

_SHOWN = 20


class InfeasibleError(ValueError):
    """No point meets the bounds and constraints.

    Attributes
    ----------
    constraints : tuple of str
        The names of a small set that conflict.
    """

    def __init__(self, constraints: Sequence[str]) -> None:
        self.constraints = tuple(constraints)
        super().__init__(self.constraints)

    def __str__(self) -> str:
        more = len(self.constraints) - _SHOWN
        names = "; ".join(self.constraints[:_SHOWN]) + (f"; and {more} more" if more > 0 else "")
        return f"no point meets these constraints together: {names}. Relax or remove one of them."


def conflict(system: System, near: Array, scale: Array) -> InfeasibleError:
    """A basic solution of Farkas's alternative is supported on an irreducible conflicting set."""
    C, d, source = one_sided(system.A, system.lo, system.hi)
    lengths = row_norms(C * scale)
    for row in np.flatnonzero((lengths == 0) & (d < 0))[:1]:
        return InfeasibleError([system.row_names[source[row]]])
    C, d, source, lengths = (part[lengths > 0] for part in (C, d, source, lengths))
    upper, lower = np.flatnonzero(np.isfinite(system.ub)), np.flatnonzero(np.isfinite(system.lb))
    axes = sparse.eye_array(system.n, format="csr")
    G = sparse.vstack([sparse.csr_array(C * scale / lengths[:, None]), axes[upper], -axes[lower]])
    h = np.r_[
        (d - C @ near) / lengths,
        ((system.ub - near) / scale)[upper],
        ((near - system.lb) / scale)[lower],
    ]
    weights = deepest_point(G, h, np.zeros((0, system.n))).weights
    rows, above, below = np.split(weights > 1e-14, [d.size, d.size + upper.size])
    names = [system.row_names[row] for row in np.unique(source[rows])]
    names += [system.bound_name(index, upper=False) for index in lower[below]]
    return InfeasibleError(names + [system.bound_name(index, upper=True) for index in upper[above]])
