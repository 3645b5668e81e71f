"""Calling a function with keywords, and making an evaluation of what it returns.

Every number that it returns is kept, also one that no formula names. So an evaluation outlives a
misspelt or an edited formula: the journal has its outputs, and the value is worked out anew.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._driver.table import output_heading, unused_heading
from conewalk._interface.scoring import Scoring
from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.kinds import Kinds, as_params
from conewalk._problem.objectives import OBJECTIVES
from conewalk._problem.outputs import AsRead, read_numbers
from conewalk._problem.problem import Problem
from conewalk._problem.spelling import normalised, property_hint, suggestion
from conewalk._problem.stated.variables import index_of
from conewalk._workers.values import Call, EvaluationError, as_value, read_value

_MOST_SPARE = 1_000  # numbers in an output that no formula names; a longer one is not kept
_FIRST_COLUMNS = ("evaluation", "value", "failure")  # of a run's table, which are no outputs
_LAST_COLUMNS = ("on_front", "feasible", "began", "seconds")


class Misfit(str):
    """The note of an evaluation whose result does not go with the formulas."""


@dataclass(frozen=True)
class ByKeyword:
    fun: Callable[..., Any]
    names: tuple[str, ...]
    kinds: Kinds | None

    def __call__(self, x: Array) -> Any:
        return self.fun(**as_params(self.names, self.kinds, x))


@dataclass(frozen=True)
class Returns:
    """How to read a number, a dict of outputs, or both as a pair."""

    scoring: Scoring
    sign: float
    lone: str  # the output that a bare number stands for
    variables: tuple[str, ...]
    properties: tuple[str, ...] = ()  # such as metal.price

    def evaluation(self, x: Array, returned: Any) -> Evaluation:
        raw: dict[str, Array] = {}
        try:
            entries = self._entries(returned)
            faults = self._read(entries, raw)
            deciding = (raw[name] for name in (self.lone, *self.scoring.needed) if name in raw)
            has_failed = any(each.size == 1 and not math.isfinite(each.item()) for each in deciding)
            for name in sorted(self.scoring.needed - raw.keys()):
                if has_failed:  # which needs no other outputs
                    return Evaluation(x, math.nan, raw)
                raise ValueError(faults.get(name) or self._missing(name, entries, returned))
            if entries.keys() == {self.lone} and has_failed:
                return Evaluation(x, math.nan, raw)
            score = self.scoring.score(x, raw, self.sign)
            value, vector = read_value(score, self.scoring.objectives, "")
            return Evaluation(x, value, {**self.scoring.outputs(x, raw), **vector})
        except (ValueError, EvaluationError) as error:
            return Evaluation(x, math.nan, raw, Misfit(error))

    def _entries(self, returned: Any) -> dict[str, Any]:
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if is_pair and hasattr(returned[1], "keys"):
            return {self.lone: returned[0]} | self._entries(returned[1])
        if hasattr(returned, "keys"):
            return {normalised(str(key)): returned[key] for key in returned.keys()}  # noqa: SIM118
        if self.scoring.objectives and isinstance(returned, tuple | list):
            raise ValueError(
                f"the function must return its outputs in a dict, not {returned!r:.60}"
            )
        return {self.lone: as_value(returned, "the function must return a dict of outputs or")}

    def _read(self, entries: Mapping[str, Any], raw: dict[str, Array]) -> dict[str, str]:
        """Fill in `raw`. Returns why each of the others is no number."""
        faults = {}
        for name in (name for name in entries if is_name(name) and name not in self.variables):
            try:
                values = read_numbers(entries[name], f"the output {name}")
            except ValueError as error:
                faults[name] = str(error)
            else:
                if values.size <= _MOST_SPARE or name in self.scoring.names:
                    raw[name] = values
        return faults

    def _missing(self, name: str, entries: Mapping[str, Any], returned: Any) -> str:
        if name == self.lone == "value" and hasattr(returned, "keys"):
            example = next(iter(entries), "cost")
            return (
                f"the function returned a dict, so name the objective, as in minimize={example!r}"
            )
        hint = suggestion(name, dict.fromkeys([*entries, *self.variables]))
        hint = property_hint(name, self.properties) or hint
        return f"{name!r} is no variable, and no output that the function returned. {hint}"


@dataclass(frozen=True)
class NamedCall(Call):
    returns: Returns = field(kw_only=True)

    def __call__(self, x: Array) -> Evaluation:
        began, clock = time.time(), time.perf_counter()
        returned, note = self._attempt(x)
        done = Evaluation(x, math.nan, {}, note) if note else self.returns.evaluation(x, returned)
        return done._replace(began=began, seconds=time.perf_counter() - clock)


def read_known(given: Any, problem: Problem, returns: Returns) -> tuple[Any, ...] | None:
    """The argument `evaluations` by name, in the form that `Optimizer` takes."""
    if given is None:
        return None
    points, values, outputs = [], [], []
    for index, (params, returned) in enumerate(_pairs(given)):
        if hasattr(returned, "keys"):
            returned = _outputs_in(returned, returns)
        try:
            known = returns.evaluation(_point(params, problem), returned)
            if isinstance(known.note, Misfit):
                raise ValueError(known.note)
        except ValueError as error:
            raise ValueError(f"evaluations[{index}]: {error}") from None
        points.append(known.x)
        values.append(known.outputs.get(OBJECTIVES.key, known.value))
        lacking = {each.name: np.array(np.nan) for each in problem.outputs}
        outputs.append(AsRead({**lacking, **known.outputs}))
    return (points, values, outputs) if points else None


def _outputs_in(row: Any, returns: Returns) -> dict[str, Any]:
    """The table of a run has columns of its own, and renames an output that is called like one."""
    cells = {str(key): row[key] for key in row.keys()}  # noqa: SIM118
    number, value, failure = (unused_heading(name, returns.variables) for name in _FIRST_COLUMNS)
    if number in cells and failure in cells:
        # These give way to an output, by taking an underscore.
        last = {max((k for k in cells if k.rstrip("_") == e), default="") for e in _LAST_COLUMNS}
        for name in {number, value, failure, *last} - returns.scoring.needed:
            cells.pop(name, None)
    for name in (returns.lone, *_FIRST_COLUMNS):
        if (heading := output_heading(name, _FIRST_COLUMNS)) in cells:
            cells[name] = cells[heading]
    return cells


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    """Each point with what the function returned there. A row holds both."""
    forms = (
        "evaluations must be a data frame or a list of dicts, each with the variables and the "
        "outputs; or a list of pairs, each the variables and what the function returned"
    )
    if hasattr(given, "to_dict") and hasattr(given, "columns"):
        given = given.to_dict("records")
    elif isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], list):
        if len(given[0]) != len(given[1]):  # the points and their results, as `minimize` takes them
            raise ValueError(
                f"evaluations must have as many results as points, but has {len(given[1])} and "
                f"{len(given[0])}"
            )
        given = list(zip(*given, strict=True))
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise TypeError(forms)
    pairs = [(each, each) if isinstance(each, Mapping) else each for each in given]
    if not all(
        isinstance(p, tuple | list) and len(p) == 2 and hasattr(p[0], "keys") for p in pairs
    ):
        raise TypeError(forms)
    return pairs


def _point(params: Mapping[str, Any], problem: Problem) -> Array:
    x, system = np.empty(problem.n), problem.system
    for place, name in enumerate(problem.variable_names):
        choice = problem.choices.get(place)
        if name not in params and system.lb[place] == system.ub[place]:
            x[place] = system.lb[place]
        elif name not in params:
            spare = [str(key) for key in params if key not in problem.variable_names]
            raise ValueError(f"{name} is missing. {suggestion(name, spare) * bool(spare)}".strip())
        elif choice and choice.labels:
            x[place] = index_of(params[name], choice)
        else:
            x[place] = as_value(params[name], f"{name} must be")
    return x
