"""Fast objectives for S2MPJ problems, whose own evaluation repeats every look-up on each call."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

Objective = Callable[[np.ndarray], float]


def fast_objective(problem: Any) -> Objective:
    """A quick form of an optiprofiler problem's objective that agrees with it at four probes."""
    rng = np.random.default_rng(0)
    moves = np.array([[0.01], [0.3], [1], [30]]) * rng.standard_normal((4, problem.n))
    probes = np.clip(problem.x0 + moves, problem.xl, problem.xu)
    truth = [problem.fun(x) for x in probes]
    native = inspect.getclosurevars(problem._fun).nonlocals["p"]
    is_quadratic = native.pbclass.removeprefix("C-C")[0] in "LQ"
    for build in [lambda: _quadratic(problem)] * is_quadratic + [lambda: _sum_of_groups(native)]:
        fun = build()
        if np.allclose([fun(x) for x in probes], truth, rtol=1e-10, atol=1e-12, equal_nan=True):
            return fun
    return problem.fun


def _quadratic(problem: Any) -> Objective:
    zero = np.zeros(problem.n)
    value, gradient, hessian = problem.fun(zero), problem.grad(zero), problem.hess(zero)
    return lambda x: value + float(x @ (gradient + 0.5 * (hessian @ x)))


def _sum_of_groups(native: Any) -> Objective:
    """SIF's form: a sum of scaled functions of (linear part + weighted elements)."""

    def lookup(table: str, index: int) -> Any:
        entries = getattr(native, table, ())
        return entries[index] if index < len(entries) else None

    def elements(group: int) -> list[tuple[Any, np.ndarray, int, float]]:
        members, weights = lookup("grelt", group), lookup("grelw", group)
        return [
            (
                getattr(native, native.elftype[element]),
                np.array(native.elvar[element], dtype=int),
                element,
                1.0 if weights is None else weights[position],
            )
            for position, element in enumerate(() if members is None else members)
        ]

    native.getglobs()
    numbers = [int(group) for group in getattr(native, "objgrps", ())]
    stored = native.A.toarray() if hasattr(native, "A") else np.zeros((0, 0))
    hessian = native.H.toarray() if hasattr(native, "H") else None
    linear, constants, groups = np.zeros((len(numbers), native.n)), np.zeros(len(numbers)), []
    for row, group in enumerate(numbers):
        if group < len(stored):
            linear[row, : stored.shape[1]] = stored[group]
        constants[row] = np.squeeze(lookup("gconst", group) or 0.0)
        kind = lookup("grftype", group)
        outer = None if kind in (None, "TRIVIAL") else getattr(native, kind)
        scale = float(np.squeeze(lookup("gscale", group) or 1.0))
        groups.append((group, elements(group), outer, scale))

    def fun(x: np.ndarray) -> float:
        column = x.reshape(-1, 1)
        total = 0.0 if hessian is None else 0.5 * x @ hessian @ x
        for inner, (group, parts, outer, scale) in zip(linear @ x - constants, groups, strict=True):
            for function, variables, element, weight in parts:
                inner = inner + weight * function(native, 1, column[variables], element)
            total = total + (outer(native, 1, inner, group) if outer else inner) / scale
        return float(np.squeeze(total))

    return fun
