"""Several objectives, whose values travel as one vector among an evaluation's outputs.

Inside, every one is minimised: the `signs` turn them to the user's sense. An evaluation's own value
is the first of them, or NaN if any is not finite, so it still says whether the evaluation failed.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._problem.outputs import Measured, Output, read_numbers

OBJECTIVES = Output(
    "fun", np.array([-np.inf]), np.array([np.inf]), "(objectives)", is_residual=True
)
FEWEST, MOST = 2, 4  # with more, nearly every point is on the front, and no picture shows it


@dataclass(frozen=True)
class Objectives:
    """They have no `names` where only the first evaluation will show how many there are."""

    names: tuple[str, ...] = ()
    senses: tuple[str, ...] = ()  # "minimize" or "maximize", for each name

    @classmethod
    def counted(cls, count: int) -> Objectives:
        return cls(tuple(f"fun[{k}]" for k in range(count)), ("minimize",) * count)

    def of_size(self, count: int) -> Objectives:
        """With names, given how many values an evaluation has."""
        return self if self.names else self.counted(count)

    @property
    def signs(self) -> Array:
        return np.array([-1.0 if each == "maximize" else 1.0 for each in self.senses or ("",)])

    def read(self, returned: Any, source: str) -> tuple[float, Measured]:
        """An evaluation's value and its vector. One NaN may stand for all of a failure's."""
        values = read_numbers(returned, "the objectives").reshape(-1)
        if values.size == 1 and not math.isfinite(values[0]):
            return math.nan, {}
        count = len(self.names)
        if values.size != count if count else not FEWEST <= values.size <= MOST:
            wanted = count or f"{FEWEST} to {MOST}"
            raise ValueError(
                f"{source} {wanted} values, one for each objective, not {returned!r:.80}"
            )
        return float(values[0]) if np.isfinite(values).all() else math.nan, {OBJECTIVES.key: values}


def read_objectives(count: Any) -> Objectives | None:
    """From the argument `objectives`."""
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(f"objectives must be their number, such as 2, not {count!r}")
    if not 1 <= int(count) <= MOST:
        raise ValueError(f"objectives must be from 1 to {MOST}, not {count}")
    return Objectives.counted(int(count)) if int(count) > 1 else None
