"""Lower and upper limits, as users write them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from conewalk._arrays import Array, as_floats, refuse

NO_LIMIT = 1e20  # Fortran solvers taught users to write this for "no bound"


def read_limits(lower: Any, upper: Any, size: int, name: str) -> tuple[Array, Array]:
    lo = _read_side(lower, -np.inf, size, f"{name}.lb")
    hi = _read_side(upper, np.inf, size, f"{name}.ub")
    for index in np.flatnonzero(lo > hi)[:1]:
        raise ValueError(
            f"{name}.lb[{index}] = {lo[index]:g} is above {name}.ub[{index}] = {hi[index]:g}. A "
            "lower limit must not exceed its upper limit."
        )
    return lo, hi


def _read_side(values: Any, none: float, size: int, name: str) -> Array:
    entries = np.asarray(values, dtype=object).ravel()
    side = as_floats([none if entry is None else entry for entry in entries], name).ravel()
    if side.size not in (1, size):
        raise ValueError(f"{name} has {side.size} entries, but {size} are needed")
    refuse(side == -none, name, f"is {-none}, which no point can meet")
    side[side * np.sign(none) >= NO_LIMIT] = none
    return np.broadcast_to(side, size).copy()


def read_either_bounds(bounds: Any, x0: Array | None) -> Any:
    """For fits, where SciPy has taught (lower, upper): that as `Bounds`, and all else as it is."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        return bounds
    sizes = {np.asarray(each, dtype=object).size for each in bounds}
    if sizes != {2} or (x0 is not None and x0.size != 2):
        is_bare = sizes == {1} and not any(map(np.ndim, bounds))
        return bounds if is_bare else _as_bounds(bounds[0], bounds[1])
    (a, b), (c, d) = bounds
    readings = []
    for lower, upper in (((a, b), (c, d)), ((a, c), (b, d))):
        with suppress(ValueError):
            readings.append(read_limits(lower, upper, 2, "bounds"))
    # Nobody fits with every parameter fixed, which ([0, 0], [1, 1]) would mean as pairs.
    readings = [each for each in readings if np.any(each[0] < each[1])] or readings
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        (l1, u1), (l2, u2) = readings
        raise ValueError(
            f"bounds could be (lower, upper), with {l1[0]:g} <= x[0] <= {u1[0]:g}, or two pairs, "
            f"with {l2[0]:g} <= x[0] <= {u2[0]:g}. Write scipy.optimize.Bounds(lower, upper)."
        )
    return Bounds(*readings[0]) if readings else bounds


def _as_bounds(lower: Any, upper: Any) -> Bounds:
    size = max(np.asarray(side, dtype=object).size for side in (lower, upper))
    return Bounds(*read_limits(lower, upper, size, "bounds"))
