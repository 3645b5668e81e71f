"""`curve_fit` is SciPy's way of stating a fit, and `least_squares` does the work.

It takes a model and data, makes weighted residuals of them, and gives the parameters with their
covariance. Where SciPy's conventions differ from conewalk's, it follows SciPy's: a bound takes
nothing from the error bars, and a fit that has not converged is an exception.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import Bounds, OptimizeWarning

from conewalk._arrays import Array, Mask
from conewalk._driver.result import Evaluation, FitResult
from conewalk._interface.least_squares import INSTEAD, least_squares
from conewalk._journal.edits import Edit
from conewalk._journal.log import JournalUse
from conewalk._problem.loss import Convention
from conewalk._problem.problem import Problem
from conewalk._problem.reading import read_point, read_problem
from conewalk._problem.sides import read_limits
from conewalk._problem.signatures import parameters_of
from conewalk._status import Status
from conewalk._warnings import warn

_INSTEAD = INSTEAD | {
    **dict.fromkeys(("Dfun", "col_deriv", "epsfcn", "factor", "diag"), INSTEAD["jac"]),
    "args": INSTEAD["kwargs"],
    "vectorized": "f takes one set of parameters at a time. For batches, use least_squares",
}
_SCIPYS_METHODS = ("lm", "trf", "dogbox")
_CONVERGED = 1  # SciPy's `ier` is 1 to 4 on success


class FitInfo(TypedDict):
    nfev: int
    fvec: Array  # the weighted residuals
    result: FitResult


@overload
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = ...,
    sigma: ArrayLike | None = ...,
    absolute_sigma: bool = ...,
    check_finite: bool | None = ...,
    bounds: Any = ...,
    method: str | None = ...,
    jac: None = ...,
    *,
    full_output: Literal[False] = ...,
    nan_policy: Literal["raise", "omit"] | None = ...,
    **keywords: Any,
) -> tuple[Array, Array]: ...
@overload
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = ...,
    sigma: ArrayLike | None = ...,
    absolute_sigma: bool = ...,
    check_finite: bool | None = ...,
    bounds: Any = ...,
    method: str | None = ...,
    jac: None = ...,
    *,
    full_output: Literal[True],
    nan_policy: Literal["raise", "omit"] | None = ...,
    **keywords: Any,
) -> tuple[Array, Array, FitInfo, str, int]: ...
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    **keywords: Any,
) -> tuple[Array, Array] | tuple[Array, Array, FitInfo, str, int]:
    """Fit ``ydata = f(xdata, *parameters)`` as `scipy.optimize.curve_fit` does, with no slopes.

    Parameters
    ----------
    f : callable
        The model. With `outputs` it returns the pair of its values and those.
    xdata : array_like or object
        It is passed to `f` whole, so it may have any shape.
    ydata : array_like
        Masked entries are left out.
    p0 : array_like, optional
        The start. By default each parameter in the signature of `f` is 1, or within its bounds.
    sigma : number or array_like, optional
        The standard deviations of `ydata`, or as a matrix their covariance.
    absolute_sigma : bool
        Whether `sigma` is their true size. Otherwise the residuals set the size of `pcov`.
    check_finite : bool, optional
        Whether to refuse `xdata` that are not finite. The default is True, without a `nan_policy`.
    bounds : (lower, upper), or scipy.optimize.Bounds
        A parameter on a bound keeps its error bar, as in SciPy and unlike in `least_squares`.
        Any other active constraint holds its parameters.
    method : str, optional
        One of conewalk's.
    jac : None
        Derivatives are refused.
    full_output : bool
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : "raise" or "omit", optional
        What to do with data that are NaN.
    **keywords
        As for `least_squares`, such as `constraints`, `workers` and `journal`. SciPy's `maxfev` is
        `max_evals`.
        There is no `args` or `vectorized`. A journal keeps the weighted residuals, so one that
        was made with other data or another `sigma` is refused. With a robust `loss`, `pcov` has
        Huber's factor, which SciPy's lacks.

    Returns
    -------
    popt, pcov : ndarray
        The parameters and their covariance. Entries that cannot be estimated are infinite, with an
        `OptimizeWarning`. Those of a choice among labels are NaN.
    infodict, mesg, ier
        With `full_output`: a dict of `nfev`, `fvec` and the whole `result`; its message; and 1.

    Raises
    ------
    RuntimeError
        If the fit has not converged. It carries the run as its ``result`` attribute.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    keywords = _in_own_words(keywords, method, jac)
    xdata, ydata, scale = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    constraints, outputs = keywords.pop("constraints", ()), keywords.pop("outputs", None)
    residuals = _Residuals(f, xdata, ydata, scale, outputs is not None)
    start = None if p0 is None else read_point(p0, "p0")
    lower, upper = _read_bounds(bounds, _count_parameters(f) if start is None else start.size)
    start = _usual_start(lower, upper) if start is None else start
    choices = keywords.pop("choices", None)
    problem = replace(
        read_problem(Bounds(lower, upper), constraints, start, outputs, choices),
        convention=Convention(is_absolute=bool(absolute_sigma), holds_bounds=False),
    )
    if keywords.get("journal") is not None:
        problem = replace(problem, objective={"data": residuals.digest()})
        keywords["journal"] = _OfTheseData(JournalUse.of(keywords["journal"]).path)
    result = least_squares(residuals, start, constraints=problem, **keywords)
    if not result.success:
        # A loop over many fits often catches RuntimeError, and Ctrl-C must still end that loop.
        kind = KeyboardInterrupt if result.status == Status.INTERRUPTED else RuntimeError
        error = kind(f"Optimal parameters not found: {result.message}")
        vars(error)["result"] = result
        raise error
    popt, pcov = result.x.copy(), _covariance(result, problem)
    if not full_output:
        return popt, pcov
    info = FitInfo(nfev=result.nfev, fvec=result.fun, result=result)
    return popt, pcov, info, result.message, _CONVERGED


@dataclass(frozen=True)
class _Residuals:
    """A class, so that it can be pickled for workers."""

    f: Callable[..., Any]
    xdata: Any
    ydata: Array
    scale: Array  # the standard deviations, or the Cholesky factor of the covariance
    has_outputs: bool

    def __call__(self, parameters: Array) -> Any:
        returned = self.f(self.xdata, *parameters)
        if not self.has_outputs:
            return self._of(returned)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise ValueError("with outputs, f must return the pair (its values, the outputs)")
        return self._of(returned[0]), returned[1]

    def digest(self) -> str:
        parts = [self.ydata, self.scale]
        with suppress(TypeError, ValueError):  # xdata may be any object
            parts.append(np.asarray(self.xdata, dtype=float))
        return hashlib.sha256(b"".join(each.tobytes() for each in parts)).hexdigest()

    def _of(self, model: Any) -> Array:
        if model is None or np.iscomplexobj(model):
            raise ValueError(f"f must return real numbers, not {model!r:.80}")
        values: Array = np.ma.asarray(model, dtype=float).filled(np.nan)
        shape = self.ydata.shape
        if values.shape != shape and 1 not in (values.size, self.ydata.size):
            raise ValueError(
                f"f returned the shape {values.shape}, but ydata has {shape}. It must give one "
                "number for each of the data."
            )
        with np.errstate(all="ignore"):  # what overflows is a failed evaluation
            misfits = np.ravel(values - self.ydata)
            if self.scale.ndim < 2:
                return misfits / self.scale
            return solve_triangular(self.scale, misfits, lower=True, check_finite=False)


class _OfTheseData(JournalUse):
    """A journal keeps weighted residuals, which say nothing of other data."""

    def objective(
        self, old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
    ) -> Mapping[str, Any]:
        if successes and old.objective != new.objective:
            raise self.refusal("it was not made by curve_fit with this xdata, ydata and sigma")
        return new.objective


def _in_own_words(keywords: dict[str, Any], method: str | None, jac: object) -> dict[str, Any]:
    for name in sorted(_INSTEAD.keys() & {*keywords, *["jac"] * (jac is not None)}):
        raise TypeError(f"conewalk's curve_fit does not take {name!r}: {_INSTEAD[name]}")
    if method in _SCIPYS_METHODS:
        raise ValueError(f"method {method!r} is SciPy's, and takes derivatives. Leave it out.")
    if budget := keywords.pop("maxfev", None):  # to SciPy, 0 is the default
        if "max_evals" in keywords:
            raise TypeError("maxfev and max_evals mean the same. Give one of them.")
        keywords["max_evals"] = budget
    return keywords if method is None else keywords | {"method": method}


def _read_data(
    xdata: Any, ydata: ArrayLike, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array]:
    """Without their gaps. The last is the `scale` of `_Residuals`."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}")
    y = _as_numbers(ydata, "ydata")
    gaps = np.full(y.shape, np.ma.getmask(ydata))
    is_checked = nan_policy is None if check_finite is None else check_finite
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = _as_numbers(xdata, "xdata")
    if nan_policy and not is_checked:
        is_missing = np.isnan(_as_numbers(xdata, "xdata"))
        if nan_policy == "raise" and is_missing.any():
            raise ValueError("xdata has NaN. To leave those points out, give nan_policy='omit'.")
        if nan_policy == "omit":
            gaps |= np.isnan(y)
            if is_missing.any():
                _check_paired(is_missing, y)
                gaps |= is_missing.reshape(-1, *y.shape).any(axis=0)
    scale = _read_sigma(sigma, ~gaps.ravel())
    if gaps.any():
        _check_paired(xdata := _as_numbers(xdata, "xdata"), y)
        xdata, y = xdata[..., ~gaps], y[~gaps]
    if not y.size:
        raise ValueError("ydata must not be empty")
    # No model can fit such ydata, so they are refused whatever `check_finite` says.
    checked = {"ydata": y} | ({"xdata": xdata} if is_checked else {})
    for name, values in checked.items():
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            raise ValueError(
                f"{name} must not contain infs or NaNs. To leave out the points that are NaN, give "
                "nan_policy='omit' and no check_finite."
            )
    return xdata, y, scale


def _as_numbers(given: Any, name: str) -> Array:
    """A copy, in which NaN may stand for a gap."""
    with suppress(TypeError, ValueError):
        if not np.iscomplexobj(given):
            return np.array(given, dtype=float)
    raise ValueError(f"{name} must be an array of real numbers, not {given!r:.80}")


def _check_paired(x: Array | Mask, y: Array) -> None:
    if x.shape[x.ndim - y.ndim :] != y.shape:
        raise ValueError(
            f"to leave out gaps, the shape of xdata must end in that of ydata, {y.shape}, but it "
            f"is {x.shape}"
        )


def _read_sigma(sigma: Any, is_kept: Mask) -> Array:
    given, count = _as_numbers(1.0 if sigma is None else sigma, "sigma"), is_kept.size
    if given.size == 1 or given.shape == (count,):
        deviations = given.ravel() if given.size == 1 else given[is_kept]
        if not np.all(np.abs(deviations) > 0):
            raise ValueError("sigma must not be zero or NaN, since the residuals are divided by it")
        return deviations
    if given.shape != (count, count):
        raise ValueError(
            f"sigma has the shape {given.shape}. Give one number, one for each of the {count} "
            f"data, or their covariance of the shape {count, count}."
        )
    try:
        return cholesky(given[np.ix_(is_kept, is_kept)], lower=True)
    except (LinAlgError, ValueError):
        raise ValueError("sigma as a matrix must be finite and positive definite") from None


def _count_parameters(f: Callable[..., Any]) -> int:
    listed = parameters_of(f).values()
    count = sum(each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in listed)
    if count < 2:
        raise ValueError("the signature of f does not show how many parameters it has. Give p0.")
    return count - 1


def _read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Always (lower, upper), also for two parameters, where pairs would look the same."""
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, n, "bounds")
    sides = list(bounds) if np.iterable(bounds) else [None, None] * (bounds is None)
    if len(sides) != 2:
        raise ValueError("bounds must be (lower, upper), each a number or one for each parameter")
    return read_limits(sides[0], sides[1], n, "bounds")


def _usual_start(lower: Array, upper: Array) -> Array:
    """SciPy's: midway between two bounds, at a distance of 1 from a single one, and else 1."""
    low, high = (np.where(np.isfinite(each), each, np.nan) for each in (lower, upper))
    start = np.ones(lower.size)
    for guess in (low + 1, high - 1, (low + high) / 2):
        start = np.where(np.isnan(guess), start, guess)
    return start


def _covariance(result: FitResult, problem: Problem) -> Array:
    is_quantity = ~problem.is_option
    is_lost = ~np.isfinite(result.covariance) & np.outer(is_quantity, is_quantity)
    if is_lost.any():
        why = f"Covariance of the parameters could not be estimated. {result.message}"
        warn(why, OptimizeWarning)
    return np.where(is_lost, np.inf, result.covariance)
