"""What counts as a value of the objective."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, SupportsFloat

import cloudpickle
import numpy as np

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._problem.loss import MASKED, RESIDUALS, Loss
from conewalk._problem.objectives import Objectives
from conewalk._problem.outputs import AsRead, Measured, Output, read_returned, split_rows

WORKER_DIED = "the worker process died"
_LONGEST_NOTE = 5000  # characters; room for a cause and the ends of both of a command's streams


def as_value(returned: Any, source: str = "fun must return") -> float:
    """One real number, in any wrapping: a scalar, an array of size one, or what `float` takes."""
    value = _real(returned)
    if value is None:
        shown = repr(returned)
        raise ValueError(
            f"{source} one real number (NaN for a failed evaluation), not "
            f"{shown[:80]}{'...' * (len(shown) > 80)}"
        )
    return value


def _real(returned: Any) -> float | None:
    if isinstance(returned, float | Real | Decimal):
        return float(returned)
    if np.ma.is_masked(returned) and np.size(returned) == 1:
        return np.nan
    if isinstance(returned, list | tuple):
        return _real(returned[0]) if len(returned) == 1 else None
    try:
        array = np.asarray(returned)
    except (TypeError, ValueError, RuntimeError):  # a tensor that is on a GPU, or records gradients
        return _by_own_conversion(returned)
    if array.size != 1 or array.dtype.kind not in "fiubO":
        return None
    item = array.item()
    return _by_own_conversion(item) if item is returned else _real(item)


def _by_own_conversion(returned: Any) -> float | None:
    """`float` alone would also read text."""
    try:
        return float(returned) if isinstance(returned, SupportsFloat) else None
    except (TypeError, ValueError, RuntimeError):  # a symbol, or a tensor of several values
        return None


def read_value(
    returned: Any, vector: Loss | Objectives | None, source: str
) -> tuple[float, Measured]:
    """The value; for a fit, the cost and the residuals that are not masked; or objectives."""
    if not vector:
        return as_value(returned, source), {}
    if isinstance(vector, Objectives):
        return vector.read(returned, source)
    if returned is None or not (residuals := RESIDUALS.read(returned).reshape(-1)).size:
        raise ValueError(f"{source} at least one residual, not {returned!r:.80}")
    if np.ma.is_masked(returned) and not (is_masked := returned.mask.reshape(-1)).all():
        residuals, places = residuals[~is_masked], np.flatnonzero(is_masked).astype(float)
        return vector.cost(residuals), {RESIDUALS.key: residuals, MASKED: places}
    return vector.cost(residuals), {RESIDUALS.key: residuals}


def read_values(
    returned: Any, count: int, vector: Loss | Objectives | None, name: str
) -> list[tuple[float, Measured]]:
    """The same for each of `count` points."""
    is_list = np.iterable(returned) and not isinstance(returned, str)
    entries = (
        list(returned.to_numpy() if hasattr(returned, "to_numpy") else returned)
        if is_list
        else [returned]
    )
    if vector and count == 1 and len(entries) != 1:
        entries = [returned if np.ma.isMaskedArray(returned) else entries]
    if len(entries) != count:
        raise ValueError(
            f"{name} must have {count} entries, one for each point, not {len(entries)}"
        )
    return [read_value(each, vector, f"{name}[{k}] must be") for k, each in enumerate(entries)]


class EvaluationError(Exception):
    """An objective's own account of why it has no value."""

    measured: AsRead | None = None  # the outputs that it had all the same


def death(x: Array, began: float) -> Evaluation:
    """The evaluation that a worker did not live to report."""
    return Evaluation(x, np.nan, note=WORKER_DIED, began=began, seconds=time.time() - began)


class Standalone(ABC):
    """An objective that is loaded from files, and on a cluster gets a process to itself."""

    @property
    def time_allowed(self) -> float | None:
        """The `timeout` of one that ends its own evaluations."""
        return getattr(self, "timeout", None)

    @abstractmethod
    def prepare(self) -> None:
        """Raise a ValueError if it cannot be evaluated on this machine."""


@dataclass(frozen=True)
class Call:
    """The user's function with its arguments, as something to send to a worker."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    skip_errors: bool
    outputs: tuple[Output, ...] = ()
    vector: Loss | Objectives | None = None

    def __call__(self, x: Array) -> Evaluation:
        began, clock = time.time(), time.perf_counter()
        returned, note = self._attempt(x)
        if isinstance(returned, float) and not (self.outputs or self.vector):
            return Evaluation(x, float(returned), {}, note, began, time.perf_counter() - clock)
        if note and isinstance(returned, AsRead):
            return Evaluation(x, np.nan, dict(returned), note, began, time.perf_counter() - clock)
        value, given = self._split(returned, note)
        value, residuals = read_value(value, self.vector, "fun must return")
        outputs, note = self._measure(x, value, given, note)
        return Evaluation(
            x, value, {**outputs, **residuals}, note, began, time.perf_counter() - clock
        )

    def pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self)
        except Exception as error:
            raise ValueError(
                f"fun and args cannot be sent to worker processes ({error}). Create files, locks "
                "and connections inside fun, or use executor=ThreadPoolExecutor()."
            ) from error

    def on_rows(self, points: Array) -> list[Evaluation]:
        """For a vectorised function. The points share its time equally."""
        began, clock, count = time.time(), time.perf_counter(), len(points)
        returned, note = self._attempt(points)
        values, given = self._split(returned, note)
        read = read_values([np.nan] * count if note else values, count, self.vector, "fun's result")
        values = [value for value, _ in read]
        rows = (
            [None] * count if given is None else split_rows(self.outputs, given, count, "outputs")
        )
        measured = [self._measure(*each, note) for each in zip(points, values, rows, strict=True)]
        seconds = (time.perf_counter() - clock) / count
        return [
            Evaluation(x, value, {**outputs, **residuals}, note, began, seconds)
            for x, (value, residuals), (outputs, note) in zip(points, read, measured, strict=True)
        ]

    def _attempt(self, x: Array) -> tuple[Any, str]:
        """What the function returns, and why it failed if it did."""
        try:
            return self.fun(x.copy(), *self.args), ""
        except Exception as error:
            if self.skip_errors:
                measured = error.measured if isinstance(error, EvaluationError) else None
                return measured or np.nan, _note(error)
            if x.ndim == 1 and (advice := keep_advice(self.outputs, simulate(self.outputs, x)[0])):
                error.add_note(advice)
            raise

    def _split(self, returned: Any, note: str) -> tuple[Any, Any]:
        """The value, and the outputs if the function has any. A failure needs none."""
        if not self.outputs or self.outputs[0].function or note:
            return returned, None
        if isinstance(returned, tuple | list) and len(returned) == 2:
            return returned[0], returned[1]
        if (value := _real(returned)) is not None and not math.isfinite(value):
            return value, None
        raise ValueError(f"with outputs, fun must return (value, outputs), not {returned!r:.80}")

    def _measure(self, x: Array, value: float, given: Any, note: str) -> tuple[Measured, str]:
        if not self.outputs:
            return {}, note
        measured, error = simulate(self.outputs, x)
        if error and not self.skip_errors and math.isfinite(value):
            raise error
        if given is not None or (math.isfinite(value) and not self.outputs[0].function):
            measured = read_returned(self.outputs, given) | measured
        return measured, note or (_note(error) if error else "")


def simulate(outputs: Sequence[Output], x: Array) -> tuple[dict[str, Array], Exception | None]:
    """Call each simulated constraint once, up to the first that raises."""
    measured: dict[str, Array] = {}
    for each in outputs:
        if each.function:
            try:
                returned = each.function(x.copy())
            except Exception as error:
                return measured, error
            measured[each.key] = each.read(returned)
    return measured, None


def keep_advice(outputs: Sequence[Output], measured: Measured) -> str:
    """For a point where the function failed, if a simulated constraint is violated there."""
    for each in outputs:
        if each.function and each.key in measured and each.is_violated(measured[each.key]):
            return (
                f"fun failed at a point that violates {each.name}. If that is a cheap formula, "
                "give it as a NonlinearConstraint with keep_feasible=True: fun is then never "
                "called at such a point."
            )
    return ""


def _note(error: Exception) -> str:
    kind = "" if isinstance(error, EvaluationError) else f"{type(error).__name__}: "
    return f"{kind}{error}"[:_LONGEST_NOTE]
