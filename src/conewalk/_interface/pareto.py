"""`pareto`: `minimize` for a function with several objectives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from numpy.typing import ArrayLike

from conewalk._driver.front_result import FrontResult
from conewalk._interface.minimize import minimize
from conewalk._problem.objectives import Objectives
from conewalk._problem.reading import read_point, read_problem


def pareto(
    fun: Callable[..., Any],
    x0: ArrayLike | None,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    outputs: Any = None,
    choices: Any = None,
    **keywords: Any,
) -> FrontResult:
    """Find the trade-off between several objectives, evaluating them only at feasible points.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns two to four values, all to be minimised; with `outputs`, the pair
        of both. If any value is NaN or infinite, the evaluation has failed.
    x0, args, bounds, constraints, outputs, choices, **keywords
        As for `minimize`, but there is no `target`, and `max_evals` is 100 (n + 1) by default.
        ``options={"noise": [...]}`` states the standard deviation of each objective.

    Returns
    -------
    Result
        Its `x` and `fun` have a row for each feasible evaluation that no other beats, sorted by the
        first objective.
    """
    start = None if x0 is None else read_point(x0, "x0")
    problem = read_problem(bounds, constraints, start, outputs, choices)
    problem = replace(problem, objectives=Objectives())
    return cast(FrontResult, minimize(fun, start, args, constraints=problem, **keywords))
