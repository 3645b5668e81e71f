"""conewalk as a custom method of `scipy.optimize.minimize`."""

from __future__ import annotations

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from conewalk._driver.result import Result
from conewalk._driver.settings import _read_callback
from conewalk._interface.minimize import minimize
from conewalk._methods import find_method
from conewalk._methods.options import as_count
from conewalk._problem.spelling import suggestion
from conewalk._status import MESSAGES, Status

_PARAMETERS = inspect.signature(minimize).parameters
_ARGUMENTS = frozenset(_PARAMETERS) - {"options"}
_BUDGETS = ("maxfev", "maxfun", "max_evals")
_SCIPY_NAMES = {
    "disp": "progress",
    "xtol": "tol",
    "xatol": "tol",
    "final_tr_radius": "tol",
    "f_target": "target",
    "catol": "constraint_tol",
    "feasibility_tol": "constraint_tol",
}
# What SciPy's own solvers take and nothing here matches. They are listed by name, so that any
# other word is still an error.
_IGNORED = frozenset().union(
    ("ftol", "fatol", "gtol", "xrtol"),
    ("eps", "finite_diff_rel_step", "maxls", "maxcor"),
    ("adaptive", "initial_simplex", "direc", "rhobeg", "initial_tr_radius", "scale"),
    ("iprint", "verbose", "return_all"),
)
_MAXITER_MESSAGE = "Used all iterations. Raise maxiter to go on."


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    **keywords: Any,
) -> Result:
    """Pass this as ``method=`` to `scipy.optimize.minimize`.

    SciPy's ``options`` may hold any keyword of `conewalk.minimize`, the options of the chosen
    method, and SciPy's ``maxiter``, ``maxfev``, ``maxfun``, ``disp``, ``xtol``, ``xatol``,
    ``final_tr_radius``, ``f_target``, ``catol`` and ``feasibility_tol``. Its other usual options,
    such as ``ftol``, are ignored with a warning, and derivatives without one. Ctrl-C propagates,
    so that `basinhopping` stops too; its ``result`` attribute has the best point.

    ``maxfev`` and ``maxfun`` are `max_evals`, and the smallest counts. ``xtol``, ``xatol`` and
    ``final_tr_radius`` are `tol`. ``f_target`` is `target`, ``disp`` is `progress`, and
    ``catol`` and ``feasibility_tol`` are `constraint_tol`. ``maxiter`` limits `nit`, and ends
    the run as MAX_EVALS. None leaves an option unset, and an unknown name is an error.

    `basinhopping` takes this method in ``minimizer_kwargs``, and lmfit takes it as
    ``Minimizer.scalar_minimize(method=conewalk.scipy_method)``.
    """
    maxiter = _pop_limit(keywords, "maxiter", least=0)
    arguments = _arguments(keywords)
    if maxiter is None:
        result = minimize(fun, x0, args, **arguments)
    else:
        result = _minimize_within(maxiter, fun, x0, args, arguments)
    if result.status == Status.INTERRUPTED:
        interrupt = KeyboardInterrupt()
        vars(interrupt)["result"] = result
        raise interrupt
    return result


def _pop_limit(keywords: dict[str, Any], name: str, least: int) -> int | None:
    """SciPy's solvers take None or infinity for a limit that is not set."""
    value = keywords.pop(name, None)
    return None if value is None or value == math.inf else as_count(value, name, least)


def _arguments(keywords: dict[str, Any]) -> dict[str, Any]:
    """SciPy's flat options as the keywords of `minimize`."""
    budgets = [_pop_limit(keywords, name, least=1) for name in _BUDGETS]
    options = dict(keywords.pop("options", None) or {})
    arguments = {"options": options, "max_evals": min(filter(None, budgets), default=None)}
    ignored = []
    # SciPy's names come last, since there a solver's own tolerance overrides `tol`.
    for key in sorted(keywords, key=lambda key: key in _SCIPY_NAMES):
        name, value = _SCIPY_NAMES.get(key, key), keywords[key]
        if name in _IGNORED:
            ignored += [key] * (value is not None)
        elif name not in _ARGUMENTS:
            options[name] = value
        elif value is not None or name == "seed":  # None is the default, but asks for a fresh seed
            arguments[name] = value

    method = arguments.get("method", _PARAMETERS["method"].default)
    own = [field.name for field in dataclasses.fields(find_method(method).options)]
    for key in keywords.keys() & options.keys() - set(own):
        known = ["maxiter", *_BUDGETS, *own, *_SCIPY_NAMES, *sorted(_ARGUMENTS | _IGNORED)]
        raise ValueError(f"options: {method} has no option {key!r}. {suggestion(key, known)}")
    if ignored:
        message = f"options: conewalk ignores {', '.join(ignored)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return arguments


def _minimize_within(
    maxiter: int, fun: Callable[..., Any], x0: ArrayLike, args: Any, arguments: dict[str, Any]
) -> Result:
    """`minimize`, stopped by a callback after `maxiter` iterations."""
    given = arguments.get("callback")
    callback = None if given is None else _read_callback(given)
    reached = False

    def count(intermediate_result: Result) -> None:
        nonlocal reached
        if callback:
            callback(intermediate_result)
        if reached := intermediate_result.nit >= maxiter:
            raise StopIteration

    arguments = {**arguments, "callback": count}
    if not maxiter:  # the callback would come too late, after the first iteration
        arguments["max_evals"] = 1
    result = minimize(fun, x0, args, **arguments)
    if reached or (not maxiter and result.status == Status.MAX_EVALS):
        message = result.message.replace(MESSAGES[result.status], _MAXITER_MESSAGE)
        result.update(status=Status.MAX_EVALS, message=message, nit=maxiter)
    return result
