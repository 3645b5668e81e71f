"""Reading a constraint: expressions with <=, >= or = between them."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conewalk._problem.choices import Choice
from conewalk._problem.formulas.expressions import parse_expressions
from conewalk._problem.formulas.linear import CONSTANT, linear_terms
from conewalk._problem.formulas.operations import OF_ANGLES
from conewalk._problem.formulas.tape import Tape
from conewalk._problem.formulas.tokens import ExpressionError
from conewalk._problem.formulas.tree import Call, Chain, Node, Variable, walk, written
from conewalk._problem.formulas.vectors import for_each
from conewalk._problem.kept import Formula

_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}


class Row(NamedTuple):
    """lower ≤ Σ coefficient · variable ≤ upper."""

    coefficients: dict[int, float]
    lower: float
    upper: float
    name: str


@dataclass(frozen=True, kw_only=True)
class WrittenFormula(Formula):
    reading: str
    columns: frozenset[int]
    angles: frozenset[int]  # the variables that it takes for angles, as they are


class Quantity(NamedTuple):
    """A formula in variables and outputs."""

    text: str
    node: Node
    needs: frozenset[str]  # the outputs in it


class Limit(NamedTuple):
    """lower ≤ quantity ≤ upper, where the quantity names an output."""

    quantity: Quantity
    lower: float
    upper: float
    is_on_extreme: bool  # whether it was written for the largest or the smallest of many


def parse_quantity(
    text: str,
    variables: Mapping[str, int],
    outputs: Collection[str],
    choices: Mapping[int, Choice] | None = None,
) -> Quantity:
    (node,), _ = parse_expressions(text, variables, (), outputs, choices)
    if node.is_constant:
        raise ExpressionError(
            "this names no output and no variable, so it would never change", 0, len(text)
        )
    return _quantity(node, outputs)


def parse_constraint(
    text: str,
    variables: Mapping[str, int],
    outputs: Collection[str] = (),
    choices: Mapping[int, Choice] | None = None,
) -> list[Row | WrittenFormula | Limit]:
    """One for each relation in the text. `variables` gives each name's column, outputs' too."""
    sides, relations = parse_expressions(text, variables, _MIRRORED, outputs, choices)
    if not relations:
        raise ExpressionError("a constraint needs <=, >= or =", 0, len(text))
    whole, found = " ".join(text.split()), []
    for left, relation, right in zip(sides, relations, sides[1:], strict=False):
        part = " ".join(text[left.start : right.end].split())
        name = f"{part}, of {whole[:200]}" if len(relations) > 1 else whole
        found.append(_relation(left, relation, right, name, outputs))
    return found


def _quantity(node: Node, outputs: Collection[str]) -> Quantity:
    return Quantity(written(node), node, _named(node, outputs))


def _named(node: Node, names: Collection[str]) -> frozenset[str]:
    found = (each.text for each in walk(node) if isinstance(each, Variable))
    return frozenset(name for name in found if name in names)


def _limit(side: Node, relation: str, limit: float, outputs: Collection[str]) -> Limit:
    each = None if relation == "=" else for_each(side, 1 if relation == "<=" else -1)
    quantity = _quantity(each or side, outputs)
    if isinstance(each, Chain):  # an index will follow its name
        quantity = quantity._replace(text=f"({quantity.text})")
    return Limit(quantity, *_limits(relation, limit), each is not None)


def _relation(
    left: Node, relation: str, right: Node, name: str, outputs: Collection[str]
) -> Row | WrittenFormula | Limit:
    gap = Chain(left.start, right.end, ("-",), (left, right))
    if gap.is_constant:
        raise ExpressionError(
            "this compares numbers, not variables. Put a variable or an output in it",
            gap.start,
            gap.end,
        )
    is_simulated = bool(outputs and _named(gap, outputs))
    if (terms := linear_terms(gap)) is not None and not is_simulated:
        limits = _limits(relation, float(-terms.pop(CONSTANT, 0)))
        return Row({column: float(value) for column, value in terms.items()}, *limits, name)

    reading = f"{written(left)} {relation} {written(right)}"
    if left.is_constant:
        left, relation, right = right, _MIRRORED[relation], left
    # A constant side is the limit, whose size sets how closely an equality holds.
    side, limit = (left, Tape(right)(np.zeros(0))) if right.is_constant else (gap, 0.0)
    if math.isnan(limit):
        raise ExpressionError(
            "this is not a usable number: it is undefined, or too large", right.start, right.end
        )
    if is_simulated:
        return _limit(side, relation, limit, outputs)
    tape = Tape(side)
    lower, upper = (np.array([each]) for each in _limits(relation, limit))
    angles = [n.operands[0] for n in walk(gap) if isinstance(n, Call) and n.name in OF_ANGLES]
    return WrittenFormula(
        name,
        lower,
        upper,
        tape,
        tape.gradient,
        reading=reading,
        columns=frozenset(each.column for each in walk(gap) if isinstance(each, Variable)),
        angles=frozenset(angle.column for angle in angles if type(angle) is Variable),
    )


def _limits(relation: str, limit: float) -> tuple[float, float]:
    return -math.inf if relation == "<=" else limit, math.inf if relation == ">=" else limit
