"""The user's cheap nonlinear constraints, as one function."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conewalk._arrays import EPS, Array, Indices
from conewalk._geometry.limits import Limits
from conewalk._geometry.system import System
from conewalk._problem.outputs import component_names, spread_limits
from conewalk._warnings import warn

_SLOW = 0.005  # seconds for one call: at some fifty calls a step, the run would feel it
_SLOW_CALLS = 8  # in a row, so that a first call that imports or compiles does not count
_PROBES = 30  # points at which to look for a value of a formula that has none at the start
_ACTIVE = 1e-8  # of a constraint's size


@dataclass(frozen=True)
class Formula:
    """lower ≤ function(x) ≤ upper, where limits of size one hold for every component."""

    name: str
    lower: Array
    upper: Array
    function: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None = None


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)


class Kept:
    """A formula that raises an arithmetic error, or gives NaN, is violated there."""

    def __init__(self, formulas: Sequence[Formula], system: System, near: Array) -> None:
        self.formulas, self._system, self.precision = tuple(formulas), system, EPS
        self._slow_calls = [0] * len(formulas)
        sizes = [self._size(place, near) for place in range(len(formulas))]
        self._ends = np.cumsum([0, *sizes]).tolist()
        limits = [spread_limits(each, size) for each, size in zip(formulas, sizes, strict=True)]
        self.limits = Limits(*map(np.concatenate, zip(*limits, strict=True)))
        names = [
            n for f, k in zip(formulas, sizes, strict=True) for n in component_names(f.name, k)
        ]
        self.names = [names[column] for column in self.limits.columns]  # of the sides
        self.excess_at_start = self.excess(near)

    def excess(self, x: Array) -> Array:
        values = np.empty(self._ends[-1])
        for place in range(len(self.formulas)):
            values[self._ends[place] : self._ends[place + 1]] = self._values(place, x)
        return self.limits.excess(values)

    def slopes(self, x: Array, units: Array) -> Array:
        steps = np.sqrt(self.precision * units * np.maximum(units, np.abs(x)))
        limits, rows = self.limits, np.zeros((self._ends[-1], x.size))
        for place in range(len(self.formulas)):
            given = self._given_jacobian(place, x)
            rows[self._ends[place] : self._ends[place + 1]] = (
                self._differences(place, x, steps) if given is None else given
            )
        return limits.signs[:, None] * rows[limits.columns]

    def active_sides(self, x: Array) -> Indices:
        sizes = np.fmax(np.abs(self.limits.levels), np.abs(self.excess_at_start))
        near = _ACTIVE * np.maximum(np.where(np.isfinite(sizes), sizes, 0.0), _ACTIVE**0.5)
        return np.flatnonzero(self.limits.is_equality | (self.excess(x) >= -near))

    def active(self, x: Array) -> list[str]:
        return list(dict.fromkeys(self.names[side] for side in self.active_sides(x)))

    def _differences(self, place: int, x: Array, steps: Array) -> Array:
        """Within the bounds; the other way where a formula has no value, and else zero."""
        base, lb, ub = self._values(place, x), self._system.lb, self._system.ub
        columns = np.zeros((x.size, self._ends[place + 1] - self._ends[place]))
        steps = np.where(ub - x >= np.minimum(steps, x - lb), steps, -steps)
        ends = np.clip(x + np.array([steps, -steps]), lb, ub).T.tolist()
        probe, start = x.copy(), x.tolist()
        for index in np.flatnonzero(steps).tolist():
            for end in ends[index]:
                if end != start[index]:
                    probe[index] = end
                    columns[index] = (self._values(place, probe) - base) / (end - start[index])
                    if np.isfinite(columns[index].sum()):
                        break
            probe[index] = start[index]
        return np.where(np.isfinite(columns), columns, 0.0).T

    def _given_jacobian(self, place: int, x: Array) -> Array | None:
        formula, size = self.formulas[place], self._ends[place + 1] - self._ends[place]
        try:
            given = formula.jacobian and formula.jacobian(x.copy())
        except (ArithmeticError, ValueError):
            return None
        if given is None:
            return None
        matrix = dense(given)
        if matrix.squeeze().shape != np.empty((size, x.size)).squeeze().shape:
            raise ValueError(
                f"{formula.name}.jac gave the shape {matrix.shape}, not {size, x.size}. It needs a "
                "row for each value of the constraint, and a column for each variable."
            )
        return matrix.reshape(size, x.size) if np.isfinite(matrix).all() else None

    def _values(self, place: int, x: Array) -> Array | float:
        try:
            values = self._call(place, x)
        except (ArithmeticError, ValueError):
            return np.nan
        if values.size != (size := self._ends[place + 1] - self._ends[place]):
            name = self.formulas[place].name
            if values.size == 1 and np.isnan(values[0]):
                return np.nan
            raise ValueError(
                f"{name} gave {values.size} values, where it gave {size} before. It must give the "
                "same number at every point."
            )
        return values

    def _call(self, place: int, x: Array) -> Array:
        formula, began = self.formulas[place], time.perf_counter()
        with np.errstate(all="ignore"):
            values = np.asarray(formula.function(x.copy())).ravel()
        if self._slow_calls[place] < _SLOW_CALLS:
            seconds = time.perf_counter() - began
            self._slow_calls[place] = self._slow_calls[place] + 1 if seconds > _SLOW else 0
            if self._slow_calls[place] == _SLOW_CALLS:
                warn(
                    f"{formula.name} takes {seconds:.2g} s a call, and it is called many times for "
                    "each evaluation, to keep every point within it. If it runs a simulation, "
                    "make it a simulated constraint (in Python, keep_feasible=False): it is then "
                    "called once for each evaluation."
                )
        if values.dtype != float:
            if values.dtype.kind == "c":  # as Python's power of a negative number is
                return np.where(values.imag == 0, values.real, np.nan)
            if values.dtype.kind not in "fiub":
                raise TypeError(f"{formula.name} must give real numbers, not {values!r:.80}")
            if values.dtype == np.float32:
                self.precision = float(np.finfo(np.float32).eps)
        return values.astype(float)

    def _size(self, place: int, near: Array) -> int:
        """How many components it has, which only a point where it has a value can show."""
        rng, x, failure = np.random.default_rng(0), near, None
        for _ in range(_PROBES):
            try:
                values = self._call(place, x)
                if values.size != 1 or not np.isnan(values[0]):
                    return values.size
            except (ArithmeticError, ValueError) as error:
                failure = failure or error
            move = np.maximum(np.abs(near), 1.0) * rng.standard_normal(near.size)
            x = np.clip(near + move, self._system.lb, self._system.ub)
        name = self.formulas[place].name
        raise ValueError(
            f"{name} has no value at the start or near it ({failure or 'it is NaN'}). Start where "
            "it has one."
        ) from failure
