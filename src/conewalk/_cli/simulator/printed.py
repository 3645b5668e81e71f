"""Single numbers as programs print them. Whatever could be read in two ways is refused."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from conewalk._cli.text.numerals import read_number, readings, says_no_number

NUMBER = r"[-+−]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eEdDqQ][-+−]?\d+|(?<=\d)[-+]\d{3}(?![\d.]))?"
# As C and Fortran spell it, in any letter case: NaNQ, nan(ind), the #IND of 1.#IND.
NO_VALUE = r"[qs]?nan[qs]?(?:\(\w*\)?)?|inf(?:inity)?|#(?:in[df]|[qs]nan|[ijoqrs])\d*"
GIVE_THE_MARK = 'Give the output decimal = "," if that is its decimal mark, or decimal = "." if not'
NO_LONE_NUMBER = "no number follows the label, and the next line has more than a number"

_LEADING = re.compile(r"[\s:=]*[(\[\"']?\s*(\S*)")
_LEADER = re.compile(r"[ \t:=]*+(?:\.{2,}+|\.(?: \.)++)(?=.*\d)")  # as in MASS ...... 12.5
_IN_BRACKETS = re.compile(rf"([ \t:=]*[(\[] *{NUMBER}[^)\]\n]*[)\]]).*?(?<!\w)({NUMBER})")
_UNIT = re.compile(rf"([ \t:=]*[(\[][^)\]\n]*[)\]])[ \t:=.]*{NUMBER}")
_FIRST = re.compile(NUMBER)
_IN_A_LIST = re.compile(r"([^,]*\.[^,]*),.*\..*")  # 1.5,2.5
# A space among the thousands or before the exponent, or a factor as MATLAB prints it.
_GOES_ON = re.compile(
    r"[-+−]?[1-9]\d{0,2}[ \u00a0\u202f]\d{3}(?!\d)"
    r"|\S*\d (?:[eEdD] ?[-+]\d+|[x×*·] ?10\S*|\*(?= *$))",
    re.MULTILINE,
)
# Fortran drops the letter only from an exponent beyond 99, and puts one digit before the point.
_NO_EXPONENT = re.compile(r"[-+]?(?:\d\d+[.,]\d*[-+]\d{3}|\d?[.,]\d*[-+]0\d\d)")
_SHOWN = 160  # characters of a line in a message


class Unreadable(ValueError):
    """Why a text gives no value, and how to mend that."""


@contextmanager
def showing(line: str) -> Iterator[None]:
    """Add the line to whatever is found unreadable in it."""
    try:
        yield
    except ValueError as error:
        shown = " ".join(line.split())
        shown = shown if len(shown) <= _SHOWN else f"{shown[:_SHOWN]}..."
        raise Unreadable(f"{str(error).rstrip('.')}. The line is {shown!r}") from None


def number(text: str, decimal: str | None = None) -> float:
    """The whole text as one finite number."""
    if decimal is None and re.search(r"\d,\d", text):
        raise Unreadable(f"{text!r:.80} has a comma. {GIVE_THE_MARK}")
    value = readings(text.strip()).get(decimal) if decimal else read_number(text)
    if value is None or _NO_EXPONENT.fullmatch(text.strip()):
        cause = ", but a field that has overflowed" * ("**" in text or text == "*")
        raise Unreadable(f"{text!r:.200} is not one finite number{cause}")
    return value


def is_sound(word: str) -> bool:
    """Whether the word is one number with a decimal point, or stands for one as nan does."""
    is_number = read_number(word) is not None and not _NO_EXPONENT.fullmatch(word)
    return is_number or says_no_number(word)


def number_or_nan(text: str, decimal: str | None) -> float:
    """For one of many, where a failure may concern only itself."""
    if says_no_number(text):
        return float(text) if text.lower().lstrip("+-") in ("inf", "infinity") else math.nan
    return number(text, decimal)


def leading_number(text: str, decimal: str | None) -> float:
    """The number with which a text begins, perhaps after a colon or a row of dots.

    A unit or a remark may follow. On a later line it must stand alone, for that line may be about
    something else.
    """
    if leader := _LEADER.match(text):
        text = text[leader.end() :].partition("\n")[0]
        if touching := re.match(r"\d++(?!\.\d)\S*", text):
            raise Unreadable(
                f"dots run into {touching[0]!r:.80}, so the last may be its decimal point. Take "
                r"the number with a pattern, which ends in \.+(\S+) if it is not"
            )
    if not (match := _LEADING.match(text)) or not (word := match[1]):
        raise Unreadable("no number follows the label")
    if listed := _IN_A_LIST.fullmatch(word):
        word = listed[1]
    first = _FIRST.match(word)
    if goes_on := first and _GOES_ON.match(text, match.start(1)):
        raise Unreadable(f"{goes_on[0]!r:.80} may be one number. If not, take it with a pattern")
    if "\n" in match[0] and not (first and ends_line(text[match.start(1) + first.end() :])):
        below = text[match.start(1) :].partition("\n")[0].strip()
        raise Unreadable(f"{NO_LONE_NUMBER}: {below!r:.80}")
    rest = word[first.end() :] if first else word
    if first and rest[:1].isalpha():
        raise Unreadable(
            f"{word!r:.80} has letters right after its digits, which may be a factor such as k. "
            "If they are only a unit, take the digits with a pattern"
        )
    goes_on_unspaced = re.match(r"[-+:/.×*^'’_]\d|[\d⁻²³#\b]|-$", rest)
    return number(first[0] if first and not goes_on_unspaced else word, decimal)


def after_brackets(text: str) -> tuple[str, str] | None:
    """If a text begins with a number in brackets: those brackets, and the line's next number."""
    found = _IN_BRACKETS.match(text)
    return (found[1], found[2]) if found else None


def unit_before_number(text: str) -> str:
    """The brackets with which a text begins, if a number comes next."""
    return found[1] if (found := _UNIT.match(text)) else ""


def ends_line(text: str) -> bool:
    """Whether nothing but punctuation comes before the end of the line."""
    return not text.partition("\n")[0].strip(" \t,;.)]}\"'")
