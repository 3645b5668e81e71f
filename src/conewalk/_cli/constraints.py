"""Parsing linear constraints as people write them. Nothing is executed.

constraint = sum (relation sum)+
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/" | nothing) signed)*
signed     = ("+" | "-")* atom ("^" signed)?
atom       = number | name | "(" sum ")"
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from conewalk._cli.tokens import END, NAME, NUMBER, ConstraintError, Token, tokens
from conewalk._methods.options import suggestion

MAX_LENGTH, MAX_DEPTH = 100_000, 32
_RELATIONS = ("<=", ">=", "=")
_LINEAR_ONLY = "is nonlinear, and constraints must be linear"
_CONSTANT = -1  # the key of the constant among a form's terms


class Row(NamedTuple):
    """lower ≤ Σ coefficient · variable ≤ upper."""

    coefficients: dict[int, float]
    lower: float
    upper: float
    name: str


@dataclass
class _Form:
    """An affine expression and its place. Fractions keep 0.1 + 0.2 equal to 0.3."""

    terms: dict[int, Fraction]
    start: int
    end: int

    @property
    def is_constant(self) -> bool:
        return self.terms.keys() <= {_CONSTANT}

    @property
    def constant(self) -> Fraction:
        return self.terms.get(_CONSTANT, Fraction(0))

    def add(self, other: _Form, sign: int) -> None:
        for key, value in other.terms.items():
            self.terms[key] = self.checked(self.terms.get(key, 0) + sign * value)
        self.end = other.end

    def times(self, factor: Fraction, start: int, end: int) -> _Form:
        product = _Form({}, start, end)
        product.terms = {key: product.checked(v * factor) for key, v in self.terms.items()}
        return product

    def checked(self, value: Fraction) -> Fraction:
        if value and not 1e-100 < abs(value) < 1e100:
            raise ConstraintError("this is beyond the range 1e-100 to 1e100", self.start, self.end)
        return value if value.denominator < 10**200 else Fraction(float(value))


def parse_constraint(text: str, variables: Mapping[str, int]) -> list[Row]:
    """One row for each relation in the text. `variables` gives the column of each name."""
    if len(text) > MAX_LENGTH:
        raise ConstraintError(f"a constraint may have at most {MAX_LENGTH:,} characters", 0, 1)
    return _Parser(text, variables).constraint()


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, int]) -> None:
        self._text, self._variables = text, variables
        self._tokens = list(tokens(text, variables))[::-1]
        self._depth = 0

    def constraint(self) -> list[Row]:
        sides, relations = [self._sum()], []
        while self._next.kind in _RELATIONS:
            relations.append(self._tokens.pop().kind)
            sides.append(self._sum())
        if self._next.kind != END:
            raise self._error("this bracket was never opened", self._next)
        if not relations:
            raise ConstraintError("a constraint needs <=, >= or =", 0, len(self._text))
        whole = " ".join(self._text.split())
        return [
            self._row(left, relation, right, whole, is_part=len(relations) > 1)
            for left, relation, right in zip(sides, relations, sides[1:], strict=False)
        ]

    def _row(self, left: _Form, relation: str, right: _Form, whole: str, is_part: bool) -> Row:
        if left.is_constant and right.is_constant:
            raise ConstraintError("this compares numbers, not variables", left.start, right.end)
        gap = left.times(Fraction(1), left.start, right.end)
        gap.add(right, -1)
        limit = float(-gap.terms.pop(_CONSTANT, 0))
        part = " ".join(self._text[left.start : right.end].split())
        return Row(
            {column: float(value) for column, value in gap.terms.items()},
            -math.inf if relation == "<=" else limit,
            math.inf if relation == ">=" else limit,
            f"{part}, of {whole[:200]}" if is_part else whole,
        )

    @property
    def _next(self) -> Token:
        return self._tokens[-1]

    def _sum(self) -> _Form:
        total = self._product()
        while self._next.kind in ("+", "-"):
            sign = -1 if self._tokens.pop().kind == "-" else 1
            total.add(self._product(), sign)
        return total

    def _product(self) -> _Form:
        left, divided = self._signed(), False
        while (token := self._next).kind in ("*", "/", NAME, NUMBER, "("):
            if token.kind in ("*", "/"):
                self._tokens.pop()
            elif token.kind == NUMBER:
                raise self._error("a sign is missing before this number", token)
            elif divided:
                raise self._error("it is unclear whether this is divided by too. Add a *", token)
            right, divided = self._signed(), token.kind == "/"
            left = self._divide(left, right) if divided else self._multiply(left, right)
        return left

    def _multiply(self, left: _Form, right: _Form) -> _Form:
        if not left.is_constant and not right.is_constant:
            raise ConstraintError(
                f"a product of variables {_LINEAR_ONLY}. Is a + or - missing? If not, fix one "
                "factor, or have the objective fail where this is violated",
                left.start,
                right.end,
            )
        form, factor = (left, right) if right.is_constant else (right, left)
        return form.times(factor.constant, left.start, right.end)

    def _divide(self, left: _Form, right: _Form) -> _Form:
        if not right.is_constant:
            raise ConstraintError(
                f"dividing by a variable {_LINEAR_ONLY}. If the divisor is positive, multiply "
                "both sides by it: a/b <= 2 is a <= 2*b",
                left.start,
                right.end,
            )
        if not right.constant:
            raise ConstraintError("this divides by zero", right.start, right.end)
        return left.times(1 / right.constant, left.start, right.end)

    def _signed(self) -> _Form:
        start, sign = self._next.start, 1
        self._depth += 1
        if self._depth > MAX_DEPTH + 1:
            raise self._error(f"brackets may nest at most {MAX_DEPTH} deep", self._next)
        while self._next.kind in ("+", "-"):
            sign *= -1 if self._tokens.pop().kind == "-" else 1
        form = self._atom()
        if self._next.kind == "^":
            self._tokens.pop()
            form = self._power(form, self._signed())
        self._depth -= 1
        return form.times(Fraction(sign), start, form.end)

    def _power(self, base: _Form, exponent: _Form) -> _Form:
        place = base.start, exponent.end
        if not base.is_constant or not exponent.is_constant:
            raise ConstraintError(f"a power of a variable {_LINEAR_ONLY}", *place)
        try:
            value = Fraction(repr(math.pow(base.constant, exponent.constant)))
        except (ValueError, OverflowError):
            raise ConstraintError("this power is not a usable number", *place) from None
        return _Form({_CONSTANT: value}, *place)

    def _atom(self) -> _Form:
        token = self._next
        if token.kind not in (NUMBER, NAME, "("):
            raise self._error("a number, a name or a bracket should come here", token)
        self._tokens.pop()
        if token.kind == NAME:
            return _Form({self._column(token): Fraction(1)}, token.start, token.end)
        if token.kind == NUMBER:
            number = float(token.text.replace("−", "-"))
            if number == math.inf:
                raise self._error("this number is too large", token)
            return _Form({_CONSTANT: Fraction(repr(number))}, token.start, token.end)
        inner = self._sum()
        if self._next.kind != ")":
            raise self._error("this bracket is never closed", token)
        return _Form(inner.terms, token.start, self._tokens.pop().end)

    def _column(self, token: Token) -> int:
        name, variables = token.text, self._variables
        if name in variables:
            return variables[name]
        if name.lower() in ("inf", "infinity"):
            raise self._error("an infinite limit says nothing. Leave that side out", token)
        if name.lower() in ("and", "or"):
            raise self._error("give each constraint as a text of its own; all must hold", token)
        if self._next.text == "(" and self._next.start == token.end:
            raise self._error(
                f"a function such as {name}() {_LINEAR_ONLY}. Write abs, min and max "
                "as several constraints",
                token,
            )
        raise self._error(f"there is no variable {name!r}. {suggestion(name, variables)}", token)

    @staticmethod
    def _error(reason: str, token: Token) -> ConstraintError:
        return ConstraintError(reason, token.start, token.end)
