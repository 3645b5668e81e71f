"""The constraints as the user stated them, in one form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conewalk._arrays import Array

_ROUNDING = 1e-11  # of a variable's size: the most that keeping the promise moves it
_ACTIVE = 1e-8  # relative slack below which a constraint is reported as active


@dataclass(frozen=True)
class System:
    """lb ≤ x ≤ ub and lo ≤ A x ≤ hi, where lo = hi marks an equality."""

    lb: Array
    ub: Array
    A: Array
    lo: Array
    hi: Array
    row_names: tuple[str, ...] = ()
    variable_names: tuple[str, ...] = ()
    # The user's own products: stacking or densifying a matrix changes the last bit of A @ x.
    products: tuple[Callable[[Array], Array], ...] = ()
    # One for each constraint given as a function: whether that function accepts a point.
    guards: tuple[Callable[[Array], bool], ...] = ()
    # What a problem file says of its objective, so that a journal can tell problems apart.
    objective: Mapping[str, Any] = field(default_factory=dict)

    @property
    def sign(self) -> float:
        """-1 if the values are those of an objective to maximise, negated."""
        return -1.0 if self.objective.get("sense") == "maximize" else 1.0

    @property
    def n(self) -> int:
        return self.lb.size

    def variable_name(self, index: int | np.intp) -> str:
        return self.variable_names[index] if self.variable_names else f"x[{index}]"

    def bound_name(self, index: int | np.intp, upper: bool) -> str:
        sign, limit = ("<=", self.ub[index]) if upper else (">=", self.lb[index])
        return f"{self.variable_name(index)} {sign} {limit:.12g}"

    def rows_at(self, x: Array) -> Array:
        """A @ x, rounded as it is in the user's own code."""
        if not self.products:
            return self.A @ x
        return np.concatenate([product(x) for product in self.products])

    def active(self, x: Array, units: Array | float = np.inf) -> list[str]:
        """The names of the bounds and rows that hold with equality at x.

        `units` are the variables' own, where they are known to be below their size or 1.
        """
        sizes = np.minimum(np.maximum(np.abs(x), 1.0), self.ub - self.lb)
        near = np.minimum(_ACTIVE * sizes, _ACTIVE * units + _ROUNDING * np.abs(x))
        at_lower, at_upper = x - self.lb <= near, self.ub - x <= near
        names = [self.bound_name(i, not at_lower[i]) for i in np.flatnonzero(at_lower | at_upper)]
        rows = self.A @ x
        slack = np.minimum(rows - self.lo, self.hi - rows)
        return names + [self.row_names[i] for i in np.flatnonzero(slack <= np.abs(self.A) @ near)]


def one_sided(A: Array, lo: Array, hi: Array) -> tuple[Array, Array, np.ndarray]:
    """lo ≤ A x ≤ hi as C x ≤ d, with the row of A that each row of C came from."""
    above, below = np.flatnonzero(np.isfinite(hi)), np.flatnonzero(np.isfinite(lo))
    return (
        np.concatenate((A[above], -A[below])),
        np.concatenate((hi[above], -lo[below])),
        np.concatenate((above, below)),
    )
