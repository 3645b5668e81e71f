"""The problem as the user stated it, with the names that messages use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._geometry.conflicts import Conflict
from conewalk._geometry.presolve import presolve
from conewalk._geometry.region import Region
from conewalk._geometry.system import System
from conewalk._listing import first_few
from conewalk._problem.choices import Choice
from conewalk._problem.kept import Kept
from conewalk._problem.kinds import Kinds
from conewalk._problem.loss import RESIDUALS, Convention, Loss
from conewalk._problem.objectives import OBJECTIVES, Objectives
from conewalk._problem.outputs import Output

_SHOWN = 20


class InfeasibleError(ValueError):
    """No point meets the bounds and constraints.

    Attributes
    ----------
    constraints : tuple of str
        The names of a small set that conflict.
    """

    def __init__(self, constraints: Sequence[str], is_proved: bool = True) -> None:
        self.constraints, self._is_proved = tuple(constraints), is_proved
        super().__init__(self.constraints, is_proved)

    def __str__(self) -> str:
        names = "; ".join(first_few(self.constraints, _SHOWN))
        if not self._is_proved:
            return (
                f"no point was found that meets these constraints with the others: {names}. "
                "Start from one that does, or relax them."
            )
        return f"no point meets these constraints together: {names}. Relax or remove one of them."


@dataclass(frozen=True)
class Problem:
    system: System
    row_names: tuple[str, ...] = ()
    variable_names: tuple[str, ...] = ()
    # What a problem file says of its objective, so that a journal can tell problems apart.
    objective: Mapping[str, Any] = field(default_factory=dict)
    outputs: tuple[Output, ...] = ()  # those that `fun` returns, then simulated constraints
    kept: Kept | None = None
    loss: Loss | None = None  # if `fun` returns residuals
    kinds: Kinds | None = None  # if any variable is not plain
    # What a journal has of the kept constraints, since it cannot have their functions.
    kept_record: Mapping[str, Any] = field(default_factory=dict)
    convention: Convention = field(default=Convention())  # of a fit's error bars
    objectives: Objectives | None = None  # if `fun` returns several values

    @property
    def n(self) -> int:
        return self.system.n

    @property
    def sign(self) -> float:
        """-1 if the values are those of an objective to maximise, negated."""
        return -1.0 if self.objective.get("sense") == "maximize" else 1.0

    @property
    def has_limits(self) -> bool:
        """Whether any constraint is known only by evaluating."""
        return any(each.is_limited for each in self.outputs)

    @property
    def modelled(self) -> tuple[Output, ...]:
        """What a method is told besides the value: the limited outputs, then its `vector`."""
        limited = (each for each in self.outputs if each.is_limited)
        return (*limited, *[RESIDUALS] * bool(self.loss), *[OBJECTIVES] * bool(self.objectives))

    @property
    def vector(self) -> Loss | Objectives | None:
        """What says how to read a `fun` that returns more than one number."""
        return self.loss or self.objectives

    @property
    def choices(self) -> Mapping[int, Choice]:
        """By their places. A history may also have points of removed options: see `Choice`."""
        return self.kinds.choices if self.kinds else {}

    @property
    def is_option(self) -> Mask:
        """Which variables are the index of a label, and so no quantity."""
        return np.isin(np.arange(self.n), [k for k, each in self.choices.items() if each.labels])

    def steps_at(self, x: Array) -> Array:
        """Each variable's step, or 0. That of a stock size is the gap to the nearest other."""
        steps = self.kinds.steps.copy() if self.kinds else np.zeros(self.n)
        for place, choice in self.choices.items():
            if len(choice.levels) > 1:
                at = choice.index(x[place])
                steps[place] = np.diff(choice.levels[max(at - 1, 0) : at + 2]).min()
        return steps

    def shown(self, x: Array) -> list[str | float]:
        """A point as people and files have it, with each option's label in place of its index."""
        values: list[str | float] = x.tolist()
        for place, choice in self.choices.items():
            values[place] = choice.shown(x[place])
        return values

    def variable_name(self, index: int | np.intp) -> str:
        return self.variable_names[index] if self.variable_names else f"x[{index}]"

    def bound_name(self, index: int | np.intp, upper: bool) -> str:
        sign, limit = ("<=", self.system.ub[index]) if upper else (">=", self.system.lb[index])
        return f"{self.variable_name(index)} {sign} {limit:.12g}"

    def presolve(self, guess: Array | None) -> Region:
        """Raises `InfeasibleError` if no point meets the bounds and rows."""
        try:
            return presolve(self._narrowed(), guess)
        except Conflict as conflict:
            rows, lower, upper = conflict.among
            names = [self.row_names[row] for row in rows]
            names += [self.bound_name(index, upper=False) for index in lower]
            names += [self.bound_name(index, upper=True) for index in upper]
            raise InfeasibleError(names) from None

    def active(self, x: Array, units: Array | float = np.inf) -> list[str]:
        """The names of the constraints that hold with equality at x. See `System.active`."""
        active = self.system.active(x, units)
        lower = set(active.lower.tolist())
        options = [place for place, choice in self.choices.items() if choice.labels]
        at_bounds = np.setdiff1d(np.union1d(*active[1:]), options).astype(int)
        bounds = [self.bound_name(i, i not in lower) for i in at_bounds.tolist()]
        names = bounds + [self.row_names[row] for row in active.rows]
        return names + self.kept.active(x) if self.kept else names

    def _narrowed(self) -> System:
        """With the bounds that the kinds of variable imply."""
        system, kinds = self.system, self.kinds
        if not kinds:
            return system
        for index in np.flatnonzero(kinds.is_log & (system.lb < 0) & (system.lb > -np.inf))[:1]:
            raise ValueError(
                f"{self.variable_name(index)} is on a log scale, so its lower bound cannot be "
                f"{system.lb[index]:g}. Give a positive one."
            )
        lb, ub = kinds.narrowed(system.lb, system.ub)
        for index in np.flatnonzero((lb > ub) | (kinds.is_log & (ub <= 0)))[:1]:
            is_sign = kinds.is_log[index] and ub[index] <= 0
            kind = "positive" if is_sign else kinds.describe(index)
            bounds = (self.bound_name(index, upper) for upper in (False, True))
            raise InfeasibleError([*bounds, f"{self.variable_name(index)} is {kind}"])
        return replace(system, lb=lb, ub=ub)

    def without_functions(self) -> Problem:
        """The same without the user's constraint functions, so that it can always be pickled."""
        system = replace(self.system, products=(), guards=())
        outputs = tuple(replace(each, function=None) for each in self.outputs)
        return replace(self, system=system, outputs=outputs, kept=None)
