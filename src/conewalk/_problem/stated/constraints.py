"""From the variables and a list of constraints, each a text, to a problem."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from conewalk._geometry.system import System
from conewalk._problem.formulas.constraints import Limit, Row, WrittenFormula, parse_constraint
from conewalk._problem.formulas.expressions import UnknownName
from conewalk._problem.formulas.operations import LARGEST_ANGLE
from conewalk._problem.formulas.tokens import ExpressionError
from conewalk._problem.kept import Kept
from conewalk._problem.outputs import Output
from conewalk._problem.problem import Problem
from conewalk._problem.reading import check_size
from conewalk._problem.spelling import normalised
from conewalk._problem.stated.entries import Entries
from conewalk._problem.stated.variables import Variables

MAX_FORMULAS = 2_000  # all are computed some fifty times a step, which then takes about a second
_MOST_UNLISTED = 1_000  # outputs; each costs another parse
_Parsed = TypeVar("_Parsed")


class Names:
    """The columns of formulas: the variables, then the outputs.

    If it `is_open`, any other name is one more output, which a function may return unannounced.
    """

    def __init__(self, variables: Variables, outputs: Collection[str], is_open: bool) -> None:
        self.columns = {name: column for column, name in enumerate((*variables.names, *outputs))}
        self._choices = variables.choices
        self.outputs, self._room = dict.fromkeys(outputs), _MOST_UNLISTED * is_open

    def parsed(
        self, parse: Callable[..., _Parsed], table: Entries, key: str, given: str
    ) -> _Parsed:
        text = normalised(given)
        while True:
            try:
                return parse(text, self.columns, self.outputs, self._choices)
            except ExpressionError as error:
                name = text[error.start : error.end]
                if isinstance(error, UnknownName) and len(self.outputs) < self._room:
                    self.columns[name], self.outputs[name] = len(self.columns), None
                    continue
                hint = f" If it is an output, list it in {table.document.outputs_key}"
                hint *= isinstance(error, UnknownName)
                raise table.error(key, _pointing(text, error, hint), near=given) from None


class Constraints(NamedTuple):
    rows: list[Row]
    formulas: list[WrittenFormula]
    limits: list[Limit]

    @property
    def columns(self) -> set[int]:
        """The variables that a constraint names which every evaluation must meet."""
        named = (*(row.coefficients for row in self.rows), *(f.columns for f in self.formulas))
        return set[int]().union(*named)


def read_constraints(top: Entries, names: Names, n: int) -> Constraints:
    texts = top.entries.get("constraints", [])
    texts = (
        [line for line in texts.splitlines() if line.strip()] if isinstance(texts, str) else texts
    )
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        reason = 'write a list of texts at the top of the file: constraints = ["a + b <= 1"]'
        raise top.error("constraints", reason)
    rows, formulas, limits = constraints = Constraints([], [], [])
    for text in texts:
        found = names.parsed(parse_constraint, top, "constraints", text)
        rows += [each for each in found if isinstance(each, Row)]
        formulas += [each for each in found if isinstance(each, WrittenFormula)]
        limits += [each for each in found if isinstance(each, Limit)]
        try:
            check_size(len(rows) + len(formulas), n)  # a formula's gradient is a row
        except ValueError as error:
            raise top.error("constraints", str(error).removeprefix("constraints: ")) from None
        if len(formulas) > MAX_FORMULAS:
            raise top.error(
                "constraints",
                f"at most {MAX_FORMULAS:,} may be nonlinear. Leave out those that the others imply",
            )
    return constraints


def as_problem(
    top: Entries, variables: Variables, constraints: Constraints, outputs: Collection[str]
) -> Problem:
    (names, lb, ub, starts, *_), (rows, formulas, limits) = variables, constraints
    A = np.zeros((len(rows), len(names)))
    for target, row in zip(A, rows, strict=True):
        target[list(row.coefficients)] = list(row.coefficients.values())
    lo, hi = np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
    system = System(lb, ub, A, lo, hi)

    middle = np.where(np.isfinite(ub - lb), np.nan_to_num(lb) / 2 + np.nan_to_num(ub) / 2, 0.0)
    near = np.clip(np.where(np.isnan(starts), middle, starts), lb, ub)
    try:
        kept = Kept(formulas, system, near) if formulas else None
    except ValueError as error:
        raise top.error("constraints", str(error)) from None
    for column in sorted({column for formula in formulas for column in formula.angles}):
        if any(LARGEST_ANGLE < abs(limit[column]) < np.inf for limit in (lb, ub)):
            top.document.warnings.append(
                f"{names[column]} is taken for an angle in radians, but its limits look like "
                f"degrees. If they are, write {names[column]}*pi/180 in the constraints."
            )
    declared = _declared(top, outputs, limits)
    return Problem(system, tuple(row.name for row in rows), names, outputs=declared, kept=kept)


def _declared(
    top: Entries, outputs: Collection[str], limits: Sequence[Limit]
) -> tuple[Output, ...]:
    """A formula in outputs is an output too, named by its text."""
    sides = dict.fromkeys(outputs, (-math.inf, math.inf))
    for (text, *_), lower, upper, _ in limits:
        low, high = sides.get(text, (lower, upper))
        sides[text] = low, high = max(low, lower), min(high, upper)
        if low > high:
            reason = (
                f"these conflict: {text} cannot be at least {low:g} and at most {high:g}. Loosen "
                "one of them"
            )
            raise top.error("constraints", reason)
    is_rigid = {each.quantity.text for each in limits if not each.is_on_extreme}
    is_ragged = {each.quantity.text for each in limits} - is_rigid
    return tuple(
        Output(name, np.array([low]), np.array([high]), name, is_ragged=name in is_ragged)
        for name, (low, high) in sides.items()
    )


def _pointing(text: str, error: ExpressionError, hint: str) -> str:
    from rich.cells import cell_len  # Rich is slow to import

    text, first = re.sub(r"\s", " ", text), max(0, error.start - 50)
    before, marked = text[first : error.start], text[error.start : error.end][:50]
    marks = " " * cell_len(before) + "^" * max(1, cell_len(marked))
    return f"{f'{error}{hint}'.rstrip('.')}.\n    {text[first : error.start + 70]}\n    {marks}"
