"""SciPy's dict constraints: find the matrix behind a function, and keep checking it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from conewalk._arrays import EPS, Array

_AGREEMENT = 1e-9  # relative gap between function and matrix that still counts as rounding
_PROBES = 8


class AffineFunction:
    """fun(x) = A x − limit, which must be ≥ 0, or = 0 for an equality."""

    def __init__(
        self, constraint: Mapping[str, Any], name: str, near: Array, lb: Array, ub: Array
    ) -> None:
        kind = str(constraint.get("type", "")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq'")
        if not callable(constraint.get("fun")):
            raise ValueError(f"{name}['fun'] must be a function")
        for key in constraint.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(f"{name} has the unknown key {key!r}")
        self.is_equality = kind == "eq"
        self._name, self._fun = name, constraint["fun"]
        self._args = constraint.get("args", ())

        width = np.minimum(np.maximum(np.abs(near), 1.0), (ub - lb) / 2)
        self._identify(near, np.where(near + width <= ub, width, -width))
        rng = np.random.default_rng(0)
        for _ in range(_PROBES):
            self.accepts(np.clip(near + width * rng.uniform(-2, 2, near.size), lb, ub))

    def accepts(self, x: Array) -> bool:
        """Whether the user's function is met at x. Raises if it is not affine after all."""
        values = self._call(x)
        size = np.abs(self.A) @ np.abs(x)
        gap = np.abs(values - (self.A @ x - self.limit))
        if np.any(gap > _AGREEMENT * (size + self._size)):
            raise self._refusal(x, "departs from its linear form")
        if self.is_equality:
            return bool(np.all(np.abs(values) <= 1e-12 * (1 + size)))
        return bool(np.all(values >= 0))

    def _identify(self, near: Array, steps: Array) -> None:
        base = self._call(near)
        self.A = np.zeros((base.size, near.size))
        moved = np.flatnonzero(near + steps != near)
        for index in moved:
            probe = near.copy()
            probe[index] += steps[index]
            self.A[:, index] = (self._call(probe) - base) / (probe[index] - near[index])
        self._size = np.abs(self.A) @ (np.abs(near) + np.abs(steps)) + np.abs(base)
        error = 4 * EPS * self._size
        self.A[:, moved] = _tidy(self.A[:, moved], error[:, None] / np.abs(steps[moved]))
        self.limit = _tidy(self.A @ near - base, error)

    def _call(self, x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.array(self._fun(x.copy(), *self._args), dtype=float).ravel()
        except (ArithmeticError, ValueError) as error:
            raise self._refusal(x, f"raised {error!r}") from error
        if not np.isfinite(values).all():
            raise self._refusal(x, "is not a finite number")
        return values

    def _refusal(self, x: Array, what: str) -> ValueError:
        return ValueError(
            f"{self._name} is not affine: its function {getattr(self._fun, '__name__', '')} "
            f"{what} at x = {x}. conewalk takes only linear constraints; write a min, max or "
            "abs as several linear rows."
        )


def _tidy(values: Array, error: Array) -> Array:
    """Round to a short decimal where that is within the error: users write 3, not 3 + 4e-16."""
    digit = 10.0 ** np.ceil(np.log10(np.maximum(100 * error, 1e-300)))
    short = np.array([float(f"{v:.14g}") for v in (np.round(values / digit) * digit).flat])
    short = short.reshape(values.shape)
    return np.where(np.abs(short - values) <= error, short, values)
