"""`minimize`: ask the driver for points, evaluate them, and tell it the values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from conewalk._core.driver import Driver
from conewalk._core.result import Result
from conewalk._core.settings import read_settings
from conewalk._evaluation.values import as_value
from conewalk._status import Status
from conewalk.geometry._reading import read_point, read_system

# Inside another run, Ctrl-C must reach that run too, or it would take a cut run for a value.
_nested = ContextVar("nested", default=False)


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | None,
    args: Any = (),
    *,
    method: str = "auto",
    bounds: Any = None,
    constraints: Any = (),
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    seed: int | np.random.Generator | None = 0,
    callback: Callable[..., object] | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise a function without derivatives, evaluating it only at feasible points."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}")
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error must be 'raise' or 'skip', not {on_error!r}")
    args = args if isinstance(args, tuple) else (args,)
    settings = read_settings(
        method=method,
        options=options,
        batch=1,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        tol=tol,
        seed=seed,
        callback=callback,
    )
    start = None if x0 is None else read_point(x0, "x0")
    driver = Driver(read_system(bounds, constraints, start), start, settings)
    token = _nested.set(True)
    try:
        while driver.owed:
            key, x = next(iter(driver.owed.items()))
            try:
                returned = fun(x.copy(), *args)
            except Exception:
                if on_error == "raise":
                    raise
                returned = math.nan
            driver.tell(key, as_value(returned))
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        driver.stop(Status.INTERRUPTED if interrupted else Status.ERROR)
        if not interrupted or token.old_value is True:
            vars(error).setdefault("result", driver.result())
            raise
    finally:
        _nested.reset(token)
    return driver.result()
