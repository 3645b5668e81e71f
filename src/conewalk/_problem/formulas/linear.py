"""The coefficients of an expression that is linear. Fractions keep 0.1 + 0.2 equal to 0.3."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TypeAlias

from conewalk._problem.formulas.operations import NEGATE, apply
from conewalk._problem.formulas.tokens import ExpressionError
from conewalk._problem.formulas.tree import Call, Chain, Node, Number, Property, Variable

CONSTANT = -1  # its key among the columns
Terms: TypeAlias = dict[int, Fraction]
_Place: TypeAlias = tuple[int, int]


def linear_terms(node: Node) -> Terms | None:
    """None if it is not linear. Either way, a constant part that is no usable number is refused."""
    return _scaled(_terms(node), Fraction(1), (node.start, node.end))


def _terms(node: Node) -> Terms | None:
    match node:
        case Number():
            return {CONSTANT: Fraction(repr(node.value))}
        case Property():
            return None
        case Variable():
            return {node.column: Fraction(1)}
        case Call():
            return _of_call(node)
    assert isinstance(node, Chain)
    total = linear_terms(node.operands[0])
    for sign, operand in zip(node.signs, node.operands[1:], strict=True):
        terms, place = linear_terms(operand), (node.operands[0].start, operand.end)
        if sign == "/" and _constant(terms) == 0:
            raise ExpressionError("this divides by zero", operand.start, operand.end)
        total = _combined(total, sign, terms, place)
    return total


def _combined(left: Terms | None, sign: str, right: Terms | None, place: _Place) -> Terms | None:
    if left is None or right is None:
        return None
    if sign in "+-":
        for key, value in right.items():
            left[key] = _checked(left.get(key, 0) + (value if sign == "+" else -value), place)
        return left
    if (factor := _constant(right)) is not None:
        return _scaled(left, factor if sign == "*" else 1 / factor, place)
    if (factor := _constant(left)) is not None and sign == "*":
        return _scaled(right, factor, place)
    return None


def _of_call(node: Call) -> Terms | None:
    operands, place = [_terms(each) for each in node.operands], (node.start, node.end)
    if node.name == NEGATE:
        return _scaled(operands[0], Fraction(-1), place)
    constants = [_constant(terms) for terms in operands]
    if None in constants:
        return operands[0] if node.name == "^" and constants[1] == 1 else None
    value = apply(node.name, *(float(each) for each in constants if each is not None))
    if not math.isfinite(value):
        raise ExpressionError("this is not a usable number: it is undefined, or too large", *place)
    return {CONSTANT: Fraction(repr(value))}


def _constant(terms: Terms | None) -> Fraction | None:
    return terms[CONSTANT] if terms is not None and terms.keys() == {CONSTANT} else None


def _scaled(terms: Terms | None, factor: Fraction, place: _Place) -> Terms | None:
    return terms and {key: _checked(value * factor, place) for key, value in terms.items()}


def _checked(value: Fraction, place: _Place) -> Fraction:
    if value and not 1e-100 < abs(value) < 1e100:
        raise ExpressionError("this is beyond the range 1e-100 to 1e100. Use other units", *place)
    return value if value.denominator < 10**200 else Fraction(float(value))
