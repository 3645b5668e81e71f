"""`least_squares`: `minimize` for a function that returns residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from numpy.typing import ArrayLike

from conewalk._driver.result import FitResult
from conewalk._interface.minimize import minimize
from conewalk._problem.loss import read_loss
from conewalk._problem.reading import read_point, read_problem
from conewalk._problem.sides import read_either_bounds
from conewalk._problem.signatures import takes

# SciPy's own keywords, and what to write in their place.
INSTEAD = {
    "max_nfev": "give max_evals, which counts every call",
    "xtol": "give tol",
    "verbose": "give progress=True",
    "kwargs": "bind them with functools.partial",
    **dict.fromkeys(("ftol", "gtol"), "leave it out, or give tol or target"),
    **dict.fromkeys(
        ("jac", "x_scale", "diff_step", "jac_sparsity", "tr_solver", "tr_options"),
        "leave it out, since conewalk needs no derivatives and finds the scales itself",
    ),
}


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike | None,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    bounds: Any = None,
    constraints: Any = (),
    outputs: Any = None,
    **keywords: Any,
) -> FitResult:
    """Fit a model to data without derivatives, evaluating it only at feasible points.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the residuals, or with `outputs` the pair of both. A residual
        that is NaN or infinite makes the evaluation a failed one. Masked ones are left out.
        The first success sets which those are. An evaluation that masks more has failed, and one
        that masks fewer is an error.
    x0 : array_like or None
        The start, as for `minimize`.
    args : tuple or list
        Further arguments of `fun`. A list is unpacked, as in SciPy, unless it has several
        entries and `fun` takes just one argument after `x`.
    loss : str
        SciPy's "linear", "soft_l1", "huber", "cauchy" or "arctan"; "l1" for the sum of the
        residuals' sizes; or "max" for the largest.
    f_scale : float
        The size beyond which a robust loss takes a residual for an outlier.
    bounds : scipy.optimize.Bounds, (lower, upper), or (min, max) pairs
        For two variables the last two look alike, so one that could be either is refused.
    constraints, outputs, **keywords
        As for `minimize`. `target` is a cost.
        A `journal` keeps the residuals, so another `loss` can go on from it. A change in the
        data goes unnoticed, and needs a new path.

    Returns
    -------
    FitResult
        As from `minimize`, but `fun` is the residuals. It adds `cost`, `jac`, `covariance` and
        `stderr`.
    """
    for name in keywords.keys() & INSTEAD.keys():
        raise TypeError(f"least_squares has no argument {name!r}: {INSTEAD[name]}")
    # SciPy's least_squares unpacks a list, unlike its minimize. A function may also want it whole.
    if isinstance(args, list) and (takes(fun, 1 + len(args)) or not takes(fun, 2)):
        args = tuple(args)
    known, start = read_loss(loss, f_scale), None if x0 is None else read_point(x0, "x0")
    bounds, choices = read_either_bounds(bounds, start), keywords.pop("choices", None)
    problem = read_problem(bounds, constraints, start, outputs, choices)
    result = minimize(fun, start, args, constraints=replace(problem, loss=known), **keywords)
    return cast(FitResult, result)
