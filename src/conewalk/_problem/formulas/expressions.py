"""Parsing arithmetic as people write it. Nothing is executed, and nothing unclear is guessed.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/" | nothing) signed)*
signed  = ("+" | "-")* atom ("^" signed | superscript)?
atom    = number | name | name "." name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from conewalk._problem.choices import Choice, property_names
from conewalk._problem.formulas.operations import (
    FUNCTIONS,
    LARGEST_ANGLE,
    NEGATE,
    OF_ANGLES,
    OF_MANY,
    REDUCTIONS,
    SPELLINGS,
)
from conewalk._problem.formulas.tokens import (
    COMMA_IN_OBJECTIVE,
    END,
    NAME,
    NUMBER,
    STRAY_COMMA,
    SUPERSCRIPT,
    ExpressionError,
    Token,
    tokens,
)
from conewalk._problem.formulas.tree import Call, Chain, Node, Number, Property, Variable, walk
from conewalk._problem.spelling import property_hint, suggestion

MAX_LENGTH, MAX_DEPTH = 100_000, 32
_PI = ("pi", "π")
_ADVICE = {
    **dict.fromkeys(("inf", "infinity"), "an infinite limit says nothing. Leave that side out"),
    **dict.fromkeys(("and", "or"), "give each constraint as a text of its own; all must hold"),
    "log": "write ln for the natural logarithm, or log10",  # a spreadsheet's LOG is the second
}


class UnknownName(ExpressionError):
    """A name that is no variable, output or function."""


def parse_expressions(
    text: str,
    variables: Mapping[str, int],
    separators: Collection[str] = (),
    outputs: Collection[str] = (),
    choices: Mapping[int, Choice] | None = None,
) -> tuple[list[Node], list[str]]:
    """The expressions in the text, and the separators between them.

    `variables` gives the column of each name. A variable hides a function or `pi` of its name.
    Only those among `outputs` can be vectors. `choices` go by their columns.
    """
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"this may have at most {MAX_LENGTH:,} characters", 0, 1)
    return _Parser(text, variables, outputs, choices or {}).expressions(separators)


def find_property(
    text: str, variables: Mapping[str, int], choices: Mapping[int, Choice]
) -> tuple[int, tuple[float, ...]]:
    """For a text such as metal.price: the variable's column, and the number for each option."""
    name, _, key = text.partition(".")
    owners = [n for n, k in variables.items() if k in choices and choices[k].properties]
    if name not in variables and owners:
        raise ValueError(f"there is no variable {name!r}. {suggestion(name, owners)}")
    if name not in owners:
        raise ValueError(f"{name} has no properties, so the dot has no meaning here.")
    if key not in (properties := choices[variables[name]].properties):
        raise ValueError(f"{name} has no property {key!r}. {suggestion(key, properties)}")
    return variables[name], properties[key]


class _Parser:
    def __init__(
        self,
        text: str,
        variables: Mapping[str, int],
        outputs: Collection[str],
        choices: Mapping[int, Choice],
    ) -> None:
        self._variables, self._outputs, self._choices = variables, outputs, choices
        self._tokens = list(tokens(text, variables))[::-1]
        self._depth = 0

    def expressions(self, separators: Collection[str]) -> tuple[list[Node], list[str]]:
        found = self._sums(separators)
        if (token := self._next).kind != END:
            comma = STRAY_COMMA if separators else COMMA_IN_OBJECTIVE
            reasons = {")": "this bracket was never opened", ",": comma}
            raise _error(reasons.get(token.kind, f"{token.text!r} has no meaning here"), token)
        return found

    @property
    def _next(self) -> Token:
        return self._tokens[-1]

    def _sums(self, separators: Collection[str]) -> tuple[list[Node], list[str]]:
        sums, between = [self._sum()], []
        while self._next.kind in separators:
            between.append(self._tokens.pop().kind)
            sums.append(self._sum())
        return sums, between

    def _sum(self) -> Node:
        terms, signs = [self._product()], []
        while self._next.kind in ("+", "-"):
            signs.append(self._tokens.pop().kind)
            terms.append(self._product())
        return _chain(signs, terms)

    def _product(self) -> Node:
        factors, signs = [self._signed()], list[str]()
        varies = False  # since the last sign that was written
        while (token := self._next).kind in ("*", "/", NAME, NUMBER, "("):
            if is_written := token.kind in ("*", "/"):
                self._tokens.pop()
            elif token.kind == NUMBER:
                raise _error("a sign is missing before this number, such as + or *", token)
            elif signs[-1:] == ["/"]:
                raise _error(
                    "it is unclear whether this is divided by too. Add a * to multiply by it, or "
                    "put brackets round the whole divisor",
                    token,
                )
            varies = not is_written and (varies or not factors[-1].is_constant)
            factor = self._signed()
            if varies and not factor.is_constant:  # as likely a lost + as a product
                reason = "a sign is missing before this. A product of variables needs its *"
                raise _error(reason + _hidden(factors[-1]), factor)
            signs.append(token.kind if is_written else "*")
            factors.append(factor)
        return _chain(signs, factors)

    def _signed(self, below: Node | None = None) -> Node:
        """`below` is the base, if this is an exponent."""
        start, is_negated = self._next.start, False
        self._depth += 1
        if self._depth > MAX_DEPTH + 1:
            raise _error(f"brackets may nest at most {MAX_DEPTH} deep", self._next)
        while self._next.kind in ("+", "-"):
            is_negated ^= self._tokens.pop().kind == "-"
        node = self._atom()
        if self._next.kind in ("^", SUPERSCRIPT):
            node = self._power(node, below)
        self._depth -= 1
        return Call(start, node.end, NEGATE, (node,)) if is_negated else replace(node, start=start)

    def _power(self, base: Node, below: Node | None) -> Node:
        token = self._tokens.pop()
        exponent = self._signed(base) if token.kind == "^" else _number(token)
        power = Call(base.start, exponent.end, "^", (base, exponent))
        is_stacked = below is not None and not (below.is_constant and power.is_constant)
        if is_stacked or self._next.kind in ("^", SUPERSCRIPT):
            reason = "it is unclear which power comes first. Write (a^b)^c or a^(b^c)"
            raise _error(reason, token if is_stacked else self._next)
        return power

    def _atom(self) -> Node:
        token = self._next
        if token.kind not in (NUMBER, NAME, "("):
            raise _error("a number, a name or a bracket should come here", token)
        self._tokens.pop()
        if token.kind == NUMBER:
            return _number(token)
        if token.kind == NAME:
            return self._named(token)
        inner = self._sum()
        return replace(inner, start=token.start, end=self._close(token))

    def _close(self, opening: Token) -> int:
        if self._next.kind == ",":
            reason = f"{STRAY_COMMA}. A variable hides a function of its name"
            is_hiding = not SPELLINGS.keys().isdisjoint(self._variables)
            raise _error(reason if is_hiding else STRAY_COMMA, self._next)
        if self._next.kind != ")":
            raise _error("this bracket is never closed", opening)
        return self._tokens.pop().end

    def _named(self, token: Token) -> Node:
        name, variables = token.text, self._variables
        if "." in name:
            return self._property(token)
        if name in variables:
            if (choice := self._choices.get(variables[name])) and choice.labels:
                raise _error(_no_number(name, choice), token)
            return Variable(token.start, token.end, variables[name], name)
        if name in _PI:
            return Number(token.start, token.end, math.pi, name)
        # With no bracket after it, `mean` may be an output that is not listed.
        is_called = self._next.kind == "("
        if name in SPELLINGS or (name in REDUCTIONS and is_called):
            return self._call(token)
        if name.lower() in _ADVICE:
            raise _error(_ADVICE[name.lower()], token)
        known = (*SPELLINGS, *_PI, *REDUCTIONS * is_called)
        if name.lower() in known and name.lower() not in map(str.lower, variables):
            raise _error(f"write {name.lower()}, in small letters", token)
        if is_called and self._next.start == token.end:
            hint = suggestion(name, [*SPELLINGS, "mean", "sum", *variables])
            raise _error(f"there is no function {name!r}. {hint}", token)
        if name == "e" and self._next.kind == "^":
            raise _error("there is no variable 'e'. For the exponential write exp(...)", token)
        hint = property_hint(name, property_names(self._variables, self._choices))
        reason = f"there is no variable {name!r}. {hint or suggestion(name, variables)}"
        raise UnknownName(reason, token.start, token.end)

    def _property(self, token: Token) -> Property:
        name = token.text.partition(".")[0]
        try:
            column, values = find_property(token.text, self._variables, self._choices)
        except ValueError as error:
            hint = ". For a product write *" * (self._variables.get(name) not in self._choices)
            raise _error(f"{error}".rstrip(".") + hint, token) from None
        return Property(token.start, token.end, column, token.text, values)

    def _call(self, token: Token) -> Node:
        name, opening = SPELLINGS.get(token.text, token.text), self._tokens.pop()
        if opening.kind != "(":
            reason = f"there is no variable {token.text!r}, and the function needs brackets"
            raise _error(f"{reason} right after it: {token.text}(...)", token)
        operands, _ = self._sums([","])
        call = Call(token.start, self._close(opening), name, tuple(operands))
        if name in REDUCTIONS and not operands[1:]:
            named = (each.text for each in walk(operands[0]) if isinstance(each, Variable))
            if any(each in self._outputs for each in named):
                return call
        if name not in FUNCTIONS:
            raise _error(f"{name} takes one output that has many numbers. Write + for others", call)
        count = len(FUNCTIONS[name].slopes)
        if len(operands) < count or (len(operands) > count and name not in OF_MANY):
            wanted = "one value" if count == 1 else "two values"
            wanted += " or more, or one output that has many numbers" * (name in OF_MANY)
            raise _error(f"{token.text} takes {wanted}", call)
        angle = operands[0]
        if name in OF_ANGLES and isinstance(angle, Number) and angle.value > LARGEST_ANGLE:
            raise _error(f"angles are in radians. For degrees write {angle.text}*pi/180", angle)
        return call


def _number(token: Token) -> Number:
    if (value := float(token.digits)) in (math.inf, -math.inf):
        raise _error("this number is too large", token)
    return Number(token.start, token.end, value, token.digits)


def _chain(signs: list[str], operands: list[Node]) -> Node:
    start, end = operands[0].start, operands[-1].end
    return Chain(start, end, tuple(signs), tuple(operands)) if signs else operands[0]


def _no_number(name: str, choice: Choice) -> str:
    reason = f"{name} is a label such as {choice.labels[0]!r}, and no number"
    if choice.properties:
        return f"{reason}. Use a property, such as {name}.{next(iter(choice.properties))}"
    return f"{reason}. Give its options properties, or write stock sizes without quotes"


def _hidden(node: Node) -> str:
    if isinstance(node, Variable) and node.text in SPELLINGS:
        return f". To call the function {node.text}, rename the variable"
    return ""


def _error(reason: str, place: Token | Node) -> ExpressionError:
    return ExpressionError(reason, place.start, place.end)
