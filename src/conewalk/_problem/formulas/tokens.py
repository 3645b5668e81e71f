"""Splitting the text of an expression into numbers, names and signs."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

NUMBER, SUPERSCRIPT, NAME, END = "number", "superscript", "name", "end"
STRAY_COMMA = "write a decimal point, no thousands separator, and one constraint each"
COMMA_IN_OBJECTIVE = (
    'for several objectives, give a list, such as minimize = ["mass", "sag"]. In a number, write '
    "a decimal point and no thousands separator"
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")
_COMMA_AND_DIGIT = re.compile(r"[,，]\d")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+−]?\d+)?")
_SIGNS = {
    **dict.fromkeys(("<=", "=<", "≤", "⩽", "≦"), "<="),
    **dict.fromkeys((">=", "=>", "≥", "⩾", "≧"), ">="),
    **dict.fromkeys(("==", "=", "＝"), "="),
    **dict.fromkeys("-−–—‐‑－", "-"),
    **dict.fromkeys("+＋", "+"),
    **dict.fromkeys("*×·⋅∗", "*"),
    **dict.fromkeys("/÷∕", "/"),
    **dict.fromkeys(("^", "**"), "^"),
    **dict.fromkeys("([（", "("),
    **dict.fromkeys(")]）", ")"),
    **dict.fromkeys(",，", ","),
}
_REFUSED = {
    "<": "a strict inequality has no boundary to reach. Write <= instead",
    ">": "a strict inequality has no boundary to reach. Write >= instead",
    **dict.fromkeys("!≠", "'not equal' has no boundary to reach. Choose <= or >="),
    ";": "give each constraint or objective its own text, and part a function's values by commas",
    "|": "write an absolute value as abs(a)",
    "√": "write a root as sqrt(a)",
    "°": "angles are in radians. For 30° write 30*pi/180",
    "%": "write a percentage as a fraction: 0.05 for 5%",
}


class ExpressionError(ValueError):
    """What is wrong with a text, and which characters of it."""

    def __init__(self, reason: str, start: int, end: int) -> None:
        super().__init__(reason)
        self.start, self.end = start, end


class Token(NamedTuple):
    kind: str  # NUMBER, SUPERSCRIPT, NAME, END, or the sign in its plain form
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def digits(self) -> str:
        """A number or a superscript, as `float` reads it."""
        return self.text.translate(_PLAIN)


def is_name(text: str) -> bool:
    return text.isidentifier() and "·" not in text


def tokens(text: str, names: Collection[str]) -> Iterator[Token]:
    at = 0
    while at < len(text):
        if text[at].isspace() or text[at] in "\u200b\ufeff":
            at += 1
            continue
        yield (token := _token_at(text, at, names))
        at = token.end
    yield Token(END, "", len(text))


def _token_at(text: str, at: int, names: Collection[str]) -> Token:
    if number := _NUMBER.match(text, at):
        # "1e-3" is a number to everybody, but "2e-3" may be twice a variable e, less 3.
        if number[2] and number[1] != "1" and (name := _name_at(text, number.end(1))) in names:
            raise ExpressionError(
                f"this could be a number or a multiple of {name}. Write {number[1]}*{name}, or "
                "the number without an exponent",
                *number.span(),
            )
        if _COMMA_AND_DIGIT.match(text, end := number.end()):
            raise ExpressionError(
                "write a decimal point, and no thousands separator. Between a function's values, "
                "put a space after the comma",
                end,
                end + 1,
            )
        return Token(NUMBER, number[0], at)
    if raised := _SUPERSCRIPT.match(text, at):
        return Token(SUPERSCRIPT, raised[0], at)
    if is_name(text[at]):
        end = at + len(_name_at(text, at))
        if text[end : end + 1] == "." and is_name(text[end + 1 : end + 2]):  # a property
            end += 1 + len(_name_at(text, end + 1))
        return Token(NAME, text[at:end], at)
    for sign in (text[at : at + 2], text[at]):
        if sign in _SIGNS:
            return Token(_SIGNS[sign], sign, at)
    raise ExpressionError(_REFUSED.get(text[at], f"{text[at]!r} has no meaning here"), at, at + 1)


def _name_at(text: str, at: int) -> str:
    end = at + 1
    while end < len(text) and is_name("_" + text[end]):
        end += 1
    return text[at:end]
