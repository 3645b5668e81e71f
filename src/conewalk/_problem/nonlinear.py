"""From SciPy's nonlinear constraints, and `outputs`, to formulas and outputs."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from conewalk._arrays import Array
from conewalk._problem.kept import Formula
from conewalk._problem.outputs import SEQUENCE, Output
from conewalk._problem.sides import read_limits


@dataclass(frozen=True)
class _WithArguments:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args)


def read_nonlinear(constraint: NonlinearConstraint, name: str) -> Formula | Output:
    """A function with any component that must be kept is cheap, so all of them are kept."""
    if not callable(constraint.fun):
        raise ValueError(f"{name}.fun must be a function, not {type(constraint.fun).__name__}")
    lower, upper = _any_size(constraint.lb, constraint.ub, name)
    if np.any(constraint.keep_feasible):
        jacobian = constraint.jac if callable(constraint.jac) else None
        return Formula(name, lower, upper, constraint.fun, jacobian)
    return Output(name, lower, upper, _signature(constraint.fun), constraint.fun)


def read_curved_dict(constraint: Mapping[str, Any], name: str) -> Output:
    upper = 0.0 if str(constraint["type"]).lower() == "eq" else np.inf
    function = _WithArguments(constraint["fun"], tuple(constraint.get("args", ())))
    return Output(name, np.zeros(1), np.array([upper]), _signature(constraint["fun"]), function)


def read_outputs(outputs: Any) -> list[Output]:
    if outputs is None:
        return []
    if isinstance(outputs, Mapping):
        for name in outputs:
            if not isinstance(name, str):
                raise ValueError(f"outputs: each name must be text, and {name!r} is not")
        pairs = {name: _pair(pair, f"outputs[{name!r}]") for name, pair in outputs.items()}
        return [Output(n, *_any_size(*p, f"outputs[{n!r}]"), key=n) for n, p in pairs.items()]
    if isinstance(outputs, str) or not np.iterable(outputs):
        raise ValueError("outputs must map names to (min, max), or be a sequence of such pairs")
    listed = [_pair(pair, f"outputs[{index}]") for index, pair in enumerate(outputs)]
    if not listed:
        return []
    lower, upper = read_limits(
        [p[0] for p in listed], [p[1] for p in listed], len(listed), "outputs"
    )
    return [Output(SEQUENCE, lower, upper, SEQUENCE, is_unnamed=True)]


def with_distinct_keys(outputs: Sequence[Output]) -> tuple[Output, ...]:
    """Functions that look alike are told apart by their order, while their number is the same."""
    for name, count in Counter(each.name for each in outputs).items():
        if count > 1:
            raise ValueError(
                f"outputs: the name {name!r} is also that of a constraint. Rename the output."
            )
    counts, seen, distinct = Counter(each.key for each in outputs), Counter[str](), []
    for each in outputs:
        seen[each.key] += 1
        place = f" {seen[each.key]}/{counts[each.key]}" * (counts[each.key] > 1)
        distinct.append(replace(each, key=each.key + place))
    return tuple(distinct)


def _pair(pair: Any, name: str) -> tuple[Any, Any]:
    if pair is None:
        return None, None
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{name} must be a (min, max) pair or None, not {pair!r:.60}")
    low, high = pair
    return low, high


def _any_size(lower: Any, upper: Any, name: str) -> tuple[Array, Array]:
    size = max(np.asarray(side, dtype=object).size for side in (lower, upper))
    return read_limits(lower, upper, size, name)


def _signature(function: Any) -> str:
    """Its name. A lambda has none, so the names and numbers in it stand in."""
    function = getattr(function, "func", function)  # of a partial
    name = getattr(function, "__name__", type(function).__name__)
    if name != "<lambda>":
        return f"{name}()"
    code = function.__code__
    numbers = sorted(repr(each) for each in code.co_consts if isinstance(each, int | float | str))
    return f"lambda {zlib.crc32(repr((sorted(code.co_names), numbers)).encode()):08x}"
