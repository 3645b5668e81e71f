"""From a simulator's outputs to the objectives, the limited quantities and a fit's residuals."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.result import Evaluation
from conewalk._interface.told import failed_if_unusable
from conewalk._problem.formulas.constraints import Limit, Quantity
from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.formulas.tree import with_properties
from conewalk._problem.formulas.vectors import Mismatch, evaluate
from conewalk._problem.objectives import OBJECTIVES, Objectives
from conewalk._problem.observed import Observed, is_beside
from conewalk._problem.outputs import Measured
from conewalk._problem.positions import Unpaired
from conewalk._problem.problem import Problem
from conewalk._problem.stated.goals import Goals
from conewalk._workers.values import EvaluationError, read_value

_MOST_NAMED = 8  # outputs in a message


@dataclass(frozen=True, eq=False)
class Scoring:
    """With neither `goals` nor `observed`, the simulator gives the value itself."""

    names: tuple[str, ...] = ()  # of the simulator's outputs
    goals: Goals = Goals()  # noqa: RUF009 (it never changes)
    derived: Mapping[str, Quantity] = field(default_factory=dict)  # by their text
    observed: Mapping[str, Observed] = field(default_factory=dict)
    limited: frozenset[str] = frozenset()  # the outputs that have limits of their own

    @classmethod
    def of(
        cls,
        names: Collection[str],
        goals: Goals,
        limits: Iterable[Limit],
        observed: Mapping[str, Observed],
    ) -> Scoring:
        limited = {each.quantity.text: each.quantity for each in limits}
        derived = {text: each for text, each in limited.items() if text not in names}
        return cls(tuple(names), goals, derived, observed, frozenset(limited.keys() - derived))

    @property
    def value(self) -> Quantity | None:
        """The formula of the objective, if there is just one."""
        return self.goals.formulas[0] if len(self.goals.formulas) == 1 else None

    @property
    def objectives(self) -> Objectives | None:
        return self.goals.objectives

    @property
    def gives_value(self) -> bool:
        return bool(self.goals.formulas or self.observed)

    @property
    def in_value(self) -> set[str]:
        """The outputs from which the value follows."""
        return set(self.observed).union(*(each.needs for each in self.goals.formulas))

    @property
    def needed(self) -> set[str]:
        """Any other output is only recorded, so its lack fails no evaluation."""
        return self.in_value.union(self.limited, *(each.needs for each in self.derived.values()))

    @property
    def only_positions(self) -> set[str]:
        """Those listed just to say where a fit's dates or labels are. They have no numbers."""
        fits = self.observed.values()
        names = {each.against for each in fits if each.positions and not each.positions.are_numbers}
        return {name for name in self.names if name in names} - self.needed

    def lacking(self, stored: Sequence[Evaluation]) -> str:
        """Why their outputs do not give the value, if they do not.

        A trade-off has no old value to mistake for the new, and merely cannot use such a point.
        """
        for name in () if self.objectives else sorted(self.in_value):
            for each in (each for each in stored if name not in each.outputs):
                known = list(filter(is_name, each.outputs))
                hint = f" (it has {', '.join(known[:_MOST_NAMED])})" * bool(known)
                return f"the value now needs {name}, which was not recorded{hint}"
        return ""

    def outputs(self, x: Array, raw: Measured) -> dict[str, Array]:
        """The simulator's, and those that follow from them."""
        known = {text: each for text, each in self.derived.items() if raw.keys() >= each.needs}
        return {**raw, **{text: self._of(each, x, raw) for text, each in known.items()}}

    def score(self, x: Array, raw: Measured, sign: float) -> Array | float:
        """The value or the values to minimise, or the residuals."""
        if values := [self._number(each, x, raw) for each in self.goals.formulas]:
            objectives = self.objectives
            return objectives.signs * np.array(values) if objectives else sign * values[0]
        try:
            return np.concatenate([each.residuals(raw) for each in self.observed.values()])
        except Unpaired as error:
            raise EvaluationError(str(error).rstrip(".")) from None

    def revised(self, old: Evaluation, problem: Problem) -> Evaluation:
        """By the present formulas and data, as far as it has the outputs that they need."""
        scoring = self.at_options_of(old.x, problem)
        return scoring._revised(old, problem) if scoring else old

    def at_options_of(self, x: Array, problem: Problem) -> Scoring | None:
        """The formulas know only listed options, so a removed one brings its last properties.

        None if the problem does not have one that they need.
        """
        scoring = self
        for place, choice in problem.choices.items():
            if choice.labels and (past := round(x[place]) - len(choice.labels)) >= 0:
                try:
                    scoring = scoring._with(
                        place, next(islice(choice.removed.values(), past, None), {})
                    )
                except KeyError:
                    return None
        return scoring

    def _with(self, place: int, properties: Mapping[str, float]) -> Scoring:
        def put(quantity: Quantity) -> Quantity:
            return quantity._replace(node=with_properties(quantity.node, place, properties))

        derived = {text: put(each) for text, each in self.derived.items()}
        goals = self.goals._replace(formulas=tuple(map(put, self.goals.formulas)))
        return replace(self, goals=goals, derived=derived)

    def _revised(self, old: Evaluation, problem: Problem) -> Evaluation:
        raw = {k: values for k, values in old.outputs.items() if k in self.names or is_beside(k)}
        if old.has_failed and not raw:
            return old
        try:
            new = old._replace(outputs={**old.outputs, **self.outputs(old.x, raw)})
            if self.gives_value and raw.keys() >= self.in_value:
                value, vector = read_value(self.score(old.x, raw, problem.sign), problem.vector, "")
                new = new._replace(value=value, outputs={**new.outputs, **vector})
        except EvaluationError as error:
            if old.has_failed:
                return old
            raise ValueError(f"a stored evaluation does not go with the problem: {error}") from None
        if all(each.key in new.outputs for each in problem.modelled):
            new = failed_if_unusable(problem, new)
        if old.has_failed:
            return old if new.has_failed else new._replace(note="")
        is_same = new.value == old.value and all(
            name in old.outputs and np.array_equal(values, old.outputs[name], equal_nan=True)
            for name, values in new.outputs.items()
        )
        return old if is_same else new

    def _number(self, formula: Quantity, x: Array, raw: Measured) -> float:
        if (value := self._of(formula, x, raw)).size != 1:
            raise EvaluationError(
                f"the value {formula.text} has {value.size} numbers. Make one of them with "
                "max, min, mean or sum"
            )
        return float(value.item())

    def _of(self, quantity: Quantity, x: Array, raw: Measured) -> Array:
        try:
            values = evaluate(
                quantity.node, x, {name: raw[name].ravel() for name in quantity.needs}
            )
        except Mismatch as error:
            raise EvaluationError(str(error)) from None
        return values.reshape(() if values.size == 1 else -1)


def scores_text(problem: Problem, success: Evaluation) -> str:
    """Its value or its objectives, in the user's own sense."""
    if not (objectives := problem.objectives):
        return f"the value {problem.sign * success.value:.10g}"
    if (vector := success.outputs.get(OBJECTIVES.key)) is None:
        return "only some of the objectives"
    pairs = zip(objectives.names, objectives.signs * vector, strict=True)
    return ", ".join(f"{name} = {value:.10g}" for name, value in pairs)
