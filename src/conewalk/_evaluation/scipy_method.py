"""conewalk as a custom method of `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from conewalk._core.result import Result
from conewalk._evaluation.minimize import minimize
from conewalk._status import Status

_ARGUMENTS = frozenset(inspect.signature(minimize).parameters) - {"options"}
_SCIPY_NAMES = {"maxfev": "max_evals", "disp": "progress"}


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
    method, and ``maxfev`` and ``disp`` for ``max_evals`` and ``progress``. Derivatives are
    ignored. Ctrl-C propagates, so that `basinhopping` stops too; its ``result`` attribute has
    the best point.
    """
    options = dict(keywords.pop("options", None) or {})
    arguments: dict[str, Any] = {}
    for key, value in keywords.items():
        name = _SCIPY_NAMES.get(key, key)
        (arguments if name in _ARGUMENTS else options)[name] = value
    result = minimize(fun, x0, args, options=options, **arguments)
    if result.status == Status.INTERRUPTED:
        interrupt = KeyboardInterrupt()
        vars(interrupt)["result"] = result
        raise interrupt
    return result
