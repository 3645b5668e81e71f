"""The arguments that govern a run, checked before anything is evaluated."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._driver.result import Result
from conewalk._geometry.frame import Frame
from conewalk._geometry.sampling import unbounded_variables
from conewalk._listing import in_a_sentence
from conewalk._methods import METHODS, Method, find_method
from conewalk._methods.options import as_count, as_number, read_options
from conewalk._problem.problem import Problem
from conewalk._problem.signatures import takes_result

_MOST_NAMED = 12  # variables in a message


@dataclass(frozen=True)
class Settings:
    name: str
    method: Method
    options: Any
    batch: int
    max_evals: int | None
    max_time: float
    target: float
    tol: float | None
    constraint_tol: float | None
    seed: int
    callback: Callable[[Result], object] | None
    asynchronous: bool = False

    def budget(self, n: int) -> int:
        return self.max_evals or self.method.budget * (n + 1)

    def check_region(self, problem: Problem, frame: Frame) -> None:
        if problem.objectives and problem.objectives.names:
            self.options.noise_of(len(problem.objectives.names))
        if self.name == "global" and (endless := unbounded_variables(frame)):
            names = in_a_sentence([*map(problem.variable_name, endless)], _MOST_NAMED)
            raise ValueError(
                f"method: {self.name} searches a bounded region, and nothing bounds {names} "
                "on both sides. Give each a lower and an upper bound, or use the method auto."
            )

    def check_problem(self, free: int, is_curved: bool, has_grid: bool) -> None:
        method, is_curved = self.method, is_curved or has_grid
        if has_grid and not method.takes_grids:
            raise ValueError(
                f"method: {self.name} takes no integer or stepped variables and no choices, since "
                "the published method has none. Use method='auto'."
            )
        most = min(method.max_dimension, method.max_curved if is_curved else math.inf)
        if free > most:
            curved = " with nonlinear constraints, residuals or stepped variables" * (
                most < method.max_dimension
            )
            other = "full-low" if free <= method.max_dimension else "dspfd-2"
            other = (
                "auto"
                if method.plans and not is_curved and free <= METHODS["auto"].max_dimension
                else other
            )
            remedy = "Hold some of them fixed" if has_grid else f"Use method={other!r}"
            raise ValueError(
                f"method: {self.name} takes up to {most:,} free variables{curved}, and there are "
                f"{free:,}. {remedy}."
            )


def read_settings(
    *,
    method: str,
    options: Mapping[str, Any] | None,
    batch: int,
    max_evals: int | None,
    max_time: float | None,
    target: float | None,
    tol: float | None,
    constraint_tol: float | None = None,
    seed: int | np.random.Generator | None,
    callback: Callable[..., object] | None,
    asynchronous: bool = False,
    is_trade_off: bool = False,
) -> Settings:
    found = find_method(method, is_trade_off)
    if is_trade_off and target is not None:
        raise ValueError(
            "target: with several objectives there is no one value to stop at. Leave it out, or "
            "put limits on the objectives as outputs."
        )
    if not isinstance(asynchronous, bool | np.bool_):
        raise TypeError(f"asynchronous must be True or False, not {asynchronous!r}")
    if asynchronous and not found.can_race:
        *others, last = (name for name, each in METHODS.items() if each.can_race)
        raise ValueError(
            f"asynchronous: the method {method.lower()} waits for each of its batches, as the "
            f"published method does. Run it in batches, or use the method {', '.join(others)} or "
            f"{last}."
        )
    return Settings(
        name=method.lower(),
        method=found,
        options=read_options(found.options, options, method),
        batch=as_count(batch, "batch", least=1),
        max_evals=None if max_evals is None else as_count(max_evals, "max_evals", least=1),
        max_time=math.inf if max_time is None else _not_negative(max_time, "max_time"),
        target=-math.inf if target is None else as_number(target, "target"),
        tol=None if tol is None else _not_negative(tol, "tol"),
        constraint_tol=None
        if constraint_tol is None
        else _not_negative(constraint_tol, "constraint_tol"),
        seed=_read_seed(seed),
        callback=None if callback is None else _read_callback(callback),
        asynchronous=bool(asynchronous),
    )


def _not_negative(value: Any, name: str) -> float:
    if as_number(value, name) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return float(value)


def _read_seed(seed: int | np.random.Generator | None) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**53))
    return as_count(seed, "seed", least=0)


def _read_callback(callback: Callable[..., object]) -> Callable[[Result], object]:
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if takes_result(callback):
        return lambda state: callback(intermediate_result=state)
    return lambda state: callback(state.x)
