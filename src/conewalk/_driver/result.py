"""What a run gives back to its caller, and how that shows itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from conewalk._archive import Evaluation as Evaluation
from conewalk._arrays import Array
from conewalk._driver.history import History
from conewalk._driver.notebook import html_tables
from conewalk._listing import first_few
from conewalk._problem.outputs import SEQUENCE
from conewalk._status import Status

if TYPE_CHECKING:
    import pandas

_MOST_SHOWN = 30


class ErrorBars(NamedTuple):
    jacobian: Array
    covariance: Array
    notes: list[str]  # on parameters that are not identified, or sit on a limit

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


class Result(OptimizeResult):
    """A `scipy.optimize.OptimizeResult`.

    Attributes
    ----------
    x, fun
        The best point evaluated, and its value. If no evaluation succeeded: the start, and NaN.
        A value that near repeats contradict does not count, and the message then says so.
        If `noise` is not zero: the point that looks best, and an estimate of its true value.
    params : dict
        x by name, with labels for options. It is there if the variables have names or choices.
    success : bool
        Whether the status is CONVERGED or TARGET_REACHED.
    status : Status
    message : str
        Why the run stopped, and what to do next.
    nfev, nfail, nit : int
        Evaluations, failed evaluations among them, and iterations.
    step_size : float
        The final step size, in the units of `tol`.
    outputs : dict or ndarray
        Those at x, in the form in which they were declared.
    maxcv : float
        The largest violation at x of a limit on an output or a simulated constraint.
    active : list of str
        The constraints that hold with equality at x.
        An output that only passes or fails is never among them.
    start_moved : bool
        Whether x0 was infeasible, so that the run began at its projection.
    history : History
        Every evaluation, in order.
    method : str
        The name of the method.
    noise : float
        The standard deviation of the values near x, if noise was found or stated; else 0.
    fun_error : float
        The standard error of `fun` where that is an estimate under noise; else 0.
    minima : list of (x, fun)
        The distinct minima that `auto` or `global` converged to, best first.
    npoll, ndegenerate : int
        Polls, and those among them whose nearby constraints were linearly dependent.
    """

    # These only declare the keys, so that editors and type checkers know them.
    x: Array
    fun: float
    params: dict[str, Any]
    success: bool
    status: Status
    message: str
    nfev: int
    nfail: int
    nit: int
    step_size: float
    outputs: Any
    maxcv: float
    active: list[str]
    start_moved: bool
    history: History
    method: str
    noise: float
    fun_error: float
    minima: list[tuple[Array, float]]
    npoll: int
    ndegenerate: int

    def to_frame(self) -> pandas.DataFrame:
        """The evaluations as a pandas data frame. See `History.to_frame`."""
        if "history" not in self:
            raise ValueError(
                "a callback's result has no history. Use the result that the run returns."
            )
        return self.history.to_frame()

    def __dir__(self) -> list[str]:
        """SciPy's lists only the keys, and a notebook completes what is listed."""
        return [*self, "to_frame"]

    @property
    def _value(self) -> float:
        """What was minimised."""
        return self.get("cost", self.fun)

    def __repr__(self) -> str:
        if "history" not in self:
            return str(super().__repr__())
        lines = {
            "status": self.status.name,
            "cost" if "cost" in self else "fun": estimate_text(
                self._value, self.get("fun_error", 0)
            )
            + f" ± {self.get('fun_error', 0):.2g}" * bool(self.get("fun_error")),
            **({"params": _named(self.params)} if "params" in self else {"x": _shown(self.x, 8)}),
            "evaluations": f"{self.nfev} ({self.nfail} failed), in {self.nit} iterations",
            "step size": "none yet" if np.isnan(self.step_size) else f"{self.step_size:.3g}",
            "active": "; ".join(first_few(self.active, 8)) or "none",
            "method": self.method,
        }
        if "params" in self and isinstance(self.outputs, dict) and self.outputs:
            lines["outputs"] = _named(self.outputs)
        if "stderr" in self:
            errors = zip(self.get("params", ()), self.stderr, strict=False)
            by_name = _named({name: f"{error:.3g}" for name, error in errors})
            lines["stderr"] = by_name or _shown(self.stderr, 3)
        if self.maxcv:
            lines["maxcv"] = f"{self.maxcv:.3g} (the most by which a limit is missed)"
        if len(self.minima) > 1:
            lines["minima"] = f"{len(self.minima)} distinct ones, in `minima`"
        return "\n".join([self.message, *(f"{name:>11}: {text}" for name, text in lines.items())])

    def _repr_html_(self) -> str | None:
        if "history" not in self or not (problem := self.history._problem):
            return None
        name, answer = "cost" if problem.loss else "value", self.history._answer
        value = estimate_text(problem.sign * answer.fun if answer else math.nan, self.fun_error)
        facts = [
            ["status", self.status.name],
            ["message", self.message],
            [name, value + f" ± {self.fun_error:.2g}" * bool(self.fun_error)],
            ["evaluations", f"{self.nfev} ({self.nfail} failed)"],
            *[["active", "; ".join(self.active)]] * bool(self.active),
        ]
        variables = [
            [problem.variable_name(k), each if isinstance(each, str) else f"{each:.10g}"]
            for k, each in enumerate(problem.shown(self.x))
        ]
        for row, error in zip(variables, self.get("stderr", ()), strict=False):
            row.append("" if math.isnan(error) else f"{error:.3g}")
        outputs = self.outputs if isinstance(self.outputs, dict) else {SEQUENCE: self.outputs}
        return html_tables(
            ((), facts),
            (["variable", "value", *["standard error"] * ("stderr" in self)], variables),
            (["output", "value"], [[k, _shown(np.asarray(v), 8)] for k, v in outputs.items()]),
        )


class FitResult(Result):
    """The `Result` of a fit.

    Attributes
    ----------
    fun : ndarray
        The residuals at x.
    cost : float
        Their loss.
        `target`, the progress line and ``history.fun`` go by it, and ``history.residuals`` has a
        row for each evaluation.
    jac, covariance, stderr : ndarray
        The residuals' slopes and the parameters' error bars; NaN where they are unknown.
        Where equalities leave no room, only the slopes along them are known.

    Notes
    -----
    With the linear loss, `covariance` is s²(JᵀJ)⁻¹, where s² is the sum of the squared residuals
    over their number less that of the parameters. A simulator's own noise adds to s². Robust
    losses have Huber's factor in its place, and "l1" goes by the density of the residuals at
    their median.

    `stderr` is 0 where a constraint holds the parameter, or where its step is over six standard
    errors, so that the data single out one value. The other error bars then assume that value.
    It is infinite where other values fit as well, or there are no more residuals than
    parameters. It is NaN where the evaluations do not show the slopes, for a choice among
    labels, for the loss "max", and for "cauchy" and "arctan" if most residuals are beyond
    `f_scale`. The message names the case.
    """

    fun: Array  # type: ignore[assignment]
    cost: float
    jac: Array
    covariance: Array
    stderr: Array


def estimate_text(value: float, error: float) -> str:
    """To the place of its error's second digit, since later ones mean nothing."""
    if 0 < error < math.inf:
        value = round(value, 1 - math.floor(math.log10(error))) + 0.0
    return f"{value:.10g}"


def _named(values: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return f"{value.size} numbers"
        return f"{value:.8g}" if isinstance(value, float) else str(value)

    lines = [f"{name} = {text(value)}" for name, value in values.items()]
    return ("\n" + " " * 13).join(first_few(lines, _MOST_SHOWN))


def _shown(values: Array, digits: int) -> str:
    formatter: Any = {"float": f"{{:.{digits}g}}".format}
    return np.array2string(values, threshold=30, prefix=" " * 13, formatter=formatter)
