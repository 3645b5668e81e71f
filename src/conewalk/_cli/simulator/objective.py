"""What a command and a function have in common, as the objective of a problem file."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from conewalk._arrays import Array
from conewalk._interface.scoring import Scoring
from conewalk._problem.observed import Observed, is_beside, shown_name
from conewalk._problem.outputs import AsRead
from conewalk._workers.values import EvaluationError, Standalone

VALUE = "(value)"  # among the outputs, the name of one that the simulator gives as the value


class Reading(NamedTuple):
    values: Array  # NaN if there is a `fault`
    source: str  # where it was looked for
    text: str = ""  # what it was read from
    fault: str = ""
    doubt: str = ""  # why it may not be what was meant


@dataclass(frozen=True)
class Objective(Standalone):
    folder: Path
    sign: float
    scoring: Scoring = field(default_factory=Scoring, kw_only=True, compare=False)

    @property
    def gets_names(self) -> bool:
        """Whether it knows the variables by name, so that their order does not matter."""
        return False

    def has_positions(self, data: Observed) -> bool:
        """Whether it can be expected to give those of a curve, before it has been seen to."""
        return data.against in self.scoring.names

    @abstractmethod
    def simulate(self, x: Array, readings: dict[str, Reading]) -> None:
        """Fill in each output. Raises `EvaluationError` if one that is needed has no value."""

    def __call__(self, x: Array) -> Any:
        self.simulate(x, readings := dict[str, Reading]())
        return self.scored(x, readings)

    def fault(self, readings: Mapping[str, Reading]) -> str:
        """Why the first of the outputs that are needed has no value, if one has none."""
        needed = self.scoring.needed
        for name, each in readings.items():
            if each.fault and name == VALUE:
                return each.fault
            if each.fault and (name in needed or is_beside(name)):
                return f"{shown_name(name)} cannot be read ({each.source}): {each.fault}"
        return ""

    def scored(self, x: Array, readings: dict[str, Reading]) -> Any:
        """As `minimize` and `least_squares` want it."""
        scoring = self.scoring
        kept = [*scoring.names, *filter(is_beside, readings)]
        raw = AsRead({name: np.asarray(readings[name].values) for name in kept})
        try:
            if scoring.gives_value:
                value = scoring.score(x, raw, self.sign)
            else:
                value = self.sign * float(readings[VALUE].values)
            return (value, AsRead(scoring.outputs(x, raw))) if raw else value
        except EvaluationError as error:
            doubts = dict.fromkeys(readings[name].doubt for name in scoring.observed)
            error.args = (". ".join(filter(None, (str(error), *doubts))),)
            error.measured = raw  # the fault may be in the data or a formula, and be mended
            raise


@dataclass(frozen=True)
class ByHand(Objective):
    """That of a problem file with no command and no function."""

    def __str__(self) -> str:
        return "by hand, with conewalk ask and conewalk tell"

    @property
    def gets_names(self) -> bool:
        return True

    def has_positions(self, data: Observed) -> bool:
        return False

    def prepare(self) -> NoReturn:
        raise ValueError(
            "there is nothing to run. Give [objective] either command or function, or evaluate "
            "by hand with conewalk ask and conewalk tell"
        )

    def simulate(self, x: Array, readings: dict[str, Reading]) -> None:
        self.prepare()
