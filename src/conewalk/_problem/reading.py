"""From SciPy's many forms of bounds and constraints to one checked `Problem`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from conewalk._arrays import Array, as_finite
from conewalk._geometry.memory import memory_for
from conewalk._geometry.system import System
from conewalk._problem.affine import AffineFunction, NotAffine
from conewalk._problem.choices import Choice, at_whole_options, read_choices
from conewalk._problem.kept import Formula, Kept
from conewalk._problem.kinds import read_kinds
from conewalk._problem.nonlinear import (
    read_curved_dict,
    read_nonlinear,
    read_outputs,
    with_distinct_keys,
)
from conewalk._problem.outputs import Output
from conewalk._problem.problem import Problem
from conewalk._problem.sides import read_limits

# With rows, the null space and the cones are dense matrices of these sizes.
MAX_VARIABLES_WITH_ROWS = 2_000
MAX_MATRIX_ENTRIES = 20_000_000


@dataclass(frozen=True)
class _Block:
    """The rows of one constraint object."""

    A: Array
    lo: Array
    hi: Array
    product: Callable[[Array], Array]
    guard: Callable[[Array], bool] | None = None


def read_point(x: Any, name: str) -> Array:
    point = np.atleast_1d(as_finite(x, name))
    if point.ndim != 1 or not point.size:
        raise ValueError(
            f"{name} must be a vector with at least one entry, not an array of the shape "
            f"{point.shape}"
        )
    return point


def read_problem(
    bounds: Any, constraints: Any, x0: Array | None, outputs: Any = None, choices: Any = None
) -> Problem:
    """Check the user's bounds and constraints. Nothing of the user's is kept or changed."""
    if isinstance(constraints, Problem):
        return constraints
    listed = _listed(constraints)
    n = x0.size if x0 is not None else _dimension(bounds, listed, choices)
    chosen = read_choices(choices, n)
    options = [place for place, choice in chosen.items() if choice.labels]
    lb, ub = _read_bounds(_with_choices(bounds, chosen, n), n)
    near = np.clip(np.zeros(n) if x0 is None else x0, lb, ub)
    measured, formulas = read_outputs(outputs), list[Formula]()
    blocks: list[_Block] = []
    names: list[str] = []
    for index, constraint in enumerate(listed):
        name = f"constraints[{index}]"
        match _read_constraint(constraint, name, near, lb, ub, chosen):
            case Formula() as formula:
                formulas.append(_seeing_whole_options(formula, chosen) if options else formula)
            case Output() as output:
                measured.append(output)
            case block:
                for place in (place for place in options if block.A[:, place].any()):
                    raise ValueError(
                        f"{name} is linear in x[{place}], whose options have no order. Use a "
                        "NonlinearConstraint with keep_feasible=True that looks the option up."
                    )
                blocks.append(block)
                rows = block.lo.size
                names += [name] if rows == 1 else [f"{name} row {row}" for row in range(rows)]
                check_size(len(names), n)
    system = System(
        lb,
        ub,
        _stacked([block.A for block in blocks], n),
        np.concatenate([np.zeros(0), *(block.lo for block in blocks)]),
        np.concatenate([np.zeros(0), *(block.hi for block in blocks)]),
        products=tuple(block.product for block in blocks),
        guards=tuple(block.guard for block in blocks if block.guard),
    )
    kept = Kept(formulas, system, near) if formulas else None
    kinds = read_kinds(None, None, None, n, choices=chosen) if chosen else None
    outputs = with_distinct_keys(measured)
    return Problem(system, tuple(names), outputs=outputs, kept=kept, kinds=kinds)


def _with_choices(bounds: Any, choices: Mapping[int, Choice], n: int) -> Any:
    """Whatever was given as a choice's bounds makes way for the ends of its list."""
    ends = {place: (each.levels[0], each.levels[-1]) for place, each in choices.items()}
    if not ends:
        return bounds
    if isinstance(bounds, Bounds):
        if not {np.size(bounds.lb), np.size(bounds.ub)} <= {1, n}:
            return bounds
        pairs: list[Any] = list(
            zip(np.broadcast_to(bounds.lb, n), np.broadcast_to(bounds.ub, n), strict=True)
        )
    else:
        pairs = [(None, None)] if bounds is None else _entries(bounds)
        pairs = [pairs] if _is_bare_pair(pairs) else pairs
        pairs = pairs * n if len(pairs) == 1 else pairs
    return [ends.get(place, pair) for place, pair in enumerate(pairs)]


def _seeing_whole_options(formula: Formula, choices: Mapping[int, Choice]) -> Formula:
    function, jacobian = formula.function, formula.jacobian
    return replace(
        formula,
        function=lambda x: function(at_whole_options(x, choices)),
        jacobian=jacobian and (lambda x: jacobian(at_whole_options(x, choices))),
    )


def with_kinds(problem: Problem, integrality: Any, granularity: Any, log_scale: Any) -> Problem:
    if integrality is None and granularity is None and log_scale is None:
        return problem
    kinds = read_kinds(integrality, granularity, log_scale, problem.n, choices=problem.choices)
    return replace(problem, kinds=kinds) if kinds else problem


def check_size(rows: int, n: int) -> None:
    if rows and (n > MAX_VARIABLES_WITH_ROWS or rows * n > MAX_MATRIX_ENTRIES):
        raise ValueError(
            f"constraints: {rows:,} rows in {n:,} variables are too many. With linear constraints, "
            f"each a row of A, the limits are {MAX_VARIABLES_WITH_ROWS:,} variables and "
            f"{MAX_MATRIX_ENTRIES:,} for rows times variables. Bounds alone have no limit."
        )


def _stacked(matrices: list[Array], n: int) -> Array:
    """All the rows. Each block's product keeps its matrix alive, so a lone one is not copied."""
    with memory_for(sum(map(len, matrices)), n):
        if len(matrices) == 1:
            return np.ascontiguousarray(matrices[0])
        return np.vstack([np.zeros((0, n)), *matrices])


def _listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [constraints]
    return list(constraints)


def _dimension(bounds: Any, constraints: list[Any], choices: Any) -> int:
    for constraint in constraints:
        if isinstance(constraint, LinearConstraint):
            return int(constraint.A.shape[1])
    if isinstance(bounds, Bounds):
        return int(max(np.size(bounds.lb), np.size(bounds.ub)))
    if hasattr(bounds, "__len__") and len(bounds) and not _is_bare_pair(bounds):
        return len(bounds)
    if isinstance(choices, Mapping) and choices and set(choices) == set(range(len(choices))):
        return len(choices)
    raise ValueError(
        "x0 is None, and no bounds or LinearConstraint give the number of variables. Give x0, or "
        "a (min, max) pair for each variable as bounds."
    )


def _read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, n, "bounds")
    pairs = _entries(bounds)
    if _is_bare_pair(pairs) and not isinstance(bounds, Mapping | Set):  # keys are no limits
        pairs = [pairs]
    for index, pair in enumerate(pairs):
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"bounds[{index}] must be a (min, max) pair, not {pair!r}")
    if len(pairs) not in (1, n):
        raise ValueError(f"bounds has {len(pairs)} pairs, but there are {n} variables")
    lb, ub = read_limits([low for low, _ in pairs], [high for _, high in pairs], n, "bounds")
    if isinstance(bounds, tuple) and len(pairs) == 2:
        _warn_if_sides(pairs, lb, ub)
    return lb, ub


def _entries(bounds: Any) -> list[Any]:
    try:
        return list(bounds.to_numpy() if hasattr(bounds, "to_numpy") else bounds)
    except TypeError:
        raise ValueError("bounds must be a scipy.optimize.Bounds or (min, max) pairs") from None


def _is_bare_pair(bounds: Any) -> bool:
    """Whether it is (min, max) itself. Both must be scalars, so two pairs are never taken so."""
    entries = _entries(bounds)
    return len(entries) == 2 and all(
        entry is None or isinstance(entry, Number) or getattr(entry, "ndim", None) == 0
        for entry in entries
    )


def _warn_if_sides(pairs: list[Any], lb: Array, ub: Array) -> None:
    """With two variables, the (lower, upper) of `curve_fit` has the shape of two pairs."""
    could_be_sides = lb[0] < lb[1] and ub[0] < ub[1]
    is_usual = all(isinstance(pair, tuple) for pair in pairs) and np.any(lb < ub)
    if could_be_sides and not is_usual:
        warnings.warn(
            f"bounds is read as one pair for each variable: {lb[0]:g} <= x[0] <= {ub[0]:g} and "
            f"{lb[1]:g} <= x[1] <= {ub[1]:g}. If you meant (lower, upper), give "
            "Bounds(lower, upper); if not, give the pairs in a list.",
            stacklevel=2,
        )


def _read_constraint(
    constraint: Any, name: str, near: Array, lb: Array, ub: Array, choices: Mapping[int, Choice]
) -> _Block | Formula | Output:
    if isinstance(constraint, LinearConstraint):
        return _read_matrix(constraint, name, near.size)
    if isinstance(constraint, Mapping):
        check_size(1, near.size)
        if any(each.labels for each in choices.values()):  # it may look an option up
            return read_curved_dict(constraint, name)
        try:
            function = AffineFunction(constraint, name, near, lb, ub)
        except NotAffine:
            return read_curved_dict(constraint, name)
        hi = function.limit if function.is_equality else np.full(function.limit.size, np.inf)
        return _Block(function.A, function.limit, hi, function.A.__matmul__, function.accepts)
    if isinstance(constraint, NonlinearConstraint):
        return read_nonlinear(constraint, name)
    raise ValueError(
        f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict with 'type' and "
        f"'fun', not {type(constraint).__name__}"
    )


def _read_matrix(constraint: LinearConstraint, name: str, n: int) -> _Block:
    given = constraint.A
    rows, columns = given.shape
    if columns != n:
        raise ValueError(f"{name}.A has {columns} columns, but there are {n} variables")
    check_size(rows, n)
    with memory_for(rows, n):
        A = as_finite(given.toarray() if sparse.issparse(given) else given, f"{name}.A")
        own = sparse.csr_array(A) if sparse.issparse(given) else A
    return _Block(A, *read_limits(constraint.lb, constraint.ub, rows, name), own.__matmul__)
