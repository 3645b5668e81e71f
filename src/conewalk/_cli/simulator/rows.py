"""Which lines of an output are rows of numbers, and which numbers they hold.

A row stays a row when it is broken: when a field has overflowed into stars, two fields have run
together, or a word stands among the numbers. Were it passed over like a remark, the row before it
would be taken for the result. Its fields count only as far as the first broken one, which may hide
any number of them.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from conewalk._cli.simulator import printed
from conewalk._cli.simulator.printed import Unreadable, is_sound

_BETWEEN = re.compile(r"[\s,;]+")
_ENDS = " \t,;[]()"
_TOUCHING = re.compile(r"(?<=[\d.])(?=[-+]\d*\.)")  # Fortran's fields leave no room before a sign
_NUMBER = re.compile(rf"\S(?:(?!{_TOUCHING.pattern})\S)*")
_OF_NUMBERS = re.compile(rf"(?:[-+\d.*]|(?<=[\d.])[edq]|{printed.NO_VALUE})++", re.IGNORECASE)
# A rule, dots of progress, a date, or a word such as 3D.
_ONLY_ALIKE = re.compile(
    r"[-+.]+|.*(?:\.\.|--).*|\d{4}([-.])\d\d\1\d\d|[0-3]?\d([-.])[01]?\d\2\d{4}|\d+[a-zA-Z]"
)
_BANNER = re.compile(r"\*{1,3}\s.*|\*+\s.*\*")  # or a bullet, if there are words too
_COMMA_WITHIN = re.compile(r"[-+−]?\d+,\d+(?:[eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
# A number or a date, and a separator. What follows is a row's other cells, whatever they hold.
_FIRST_CELL = re.compile(r' *"?[-+.]?\d[-+\d.:/ eETZ]*"? *([,;\t|])')
_SAMPLE = 100  # rows that tell how many cells a table usually has


def apart(line: str) -> str:
    return _TOUCHING.sub(" ", line)


def words_of(line: str) -> list[str]:
    return _BETWEEN.split(apart(line).strip(_ENDS))


def is_field(word: str) -> bool:
    """Whether the word is sound, or what became of numbers that did not fit their columns."""
    return is_sound(word) or bool(_OF_NUMBERS.fullmatch(word) and not _ONLY_ALIKE.fullmatch(word))


def is_broken(word: str) -> bool:
    return not is_sound(word) and is_field(word)


def is_row(line: str) -> bool:
    """Remarks such as `12 iterations`, `5 of 5` and `*** 0 errors ***` are not."""
    if not is_field((words := words_of(line))[0]):
        return False
    if all(fields := list(map(is_field, words))):
        return True
    is_mostly_reals = 2 * sum(fields) > len(fields) and "." in line
    return (fields[1] or is_mostly_reals) and not _BANNER.fullmatch(line.strip())


@lru_cache(maxsize=4)  # hundreds of outputs may share a line
def cells_of(line: str, decimal: str | None) -> tuple[list[str], int]:
    """The cells, of which an empty one is nan, and how many come before the first broken one."""
    if not is_row(line) or not all(map(is_field, words_of(line))):
        raise Unreadable("it is not all numbers")
    line = re.sub(r"(?<![^,;])\s*+(?=[,;])", " nan ", apart(line).strip(" \t[]()"))
    words = line.rstrip(",;").replace(";", " ").split()
    # Where something else parts the numbers, a comma may part the thousands.
    grouped = set(filter(_THOUSANDS.fullmatch, words if len(words) > 1 else ()))
    for word in words if decimal is None else ():
        if word in grouped or _COMMA_WITHIN.fullmatch(word):
            raise Unreadable(f"{word!r:.80} could be one number or two. {printed.GIVE_THE_MARK}")
    if decimal != ",":
        words = [part for w in words for part in ([w] if w in grouped else w.split(",")) if part]
    for k, word in enumerate(words):
        try:
            printed.number_or_nan(word, decimal)
        except Unreadable:
            return words, k
    return words, len(words)


def number_at(line: str, position: int, decimal: str | None, count: int | None = None) -> float:
    """The number at a position from 1, in a line that must have `count` of them, if given."""
    with printed.showing(line):
        cells, sound = cells_of(line, decimal)
        is_miscounted = len(cells) != count if count else len(cells) < position
        if sound < len(cells) and (sound < position or is_miscounted):
            printed.number(cells[sound], decimal)  # which says what is wrong with it
        if is_miscounted:
            raise Unreadable(f"it has {len(cells)} numbers, where {count or position} are expected")
        return printed.number_or_nan(cells[position - 1], decimal)


def column_at(lines: list[str], position: int, decimal: str | None) -> list[float]:
    """The number at that position in every row. A remark may stand between the rows."""
    places = [k for k, line in enumerate(lines) if is_row(line)]
    if not places:
        return []
    widths = {k: len(words_of(lines[k])) for k in places}
    full, values = max(places, key=widths.__getitem__), []
    for k, line in enumerate(lines):
        words = words_of(line) if places[0] < k < places[-1] and k not in widths else []
        is_alike = (len(words) == widths[full] and is_field(words[0])) or _is_like(
            line, lines[full]
        )
        if k in widths or is_alike:
            values.append(number_at(line, position, decimal))
        if widths.get(k, math.inf) < widths[full]:
            check_columns(line, lines[full], position)
    return values


def spaced_out(line: str) -> str:
    """A line of a table, with a space between any two numbers that touch."""
    return spaced if (spaced := apart(line)) != line and is_row(line) else line


def extent(lines: list[str], cells: Mapping[int, str], numbered: list[int]) -> tuple[int, int]:
    """The first and last line of a named column, with the broken rows at either end.

    `cells` has the column's text by line, and `numbered` the lines where that is a number.
    Stars alone are a rule if they come before any number, and so is the same line later on.
    """
    top = numbered[0] if numbered else len(lines)
    rules = {line.strip() for line in lines[:top] if not line.strip("* \t")}
    usual = Counter(len(words_of(lines[k])) for k in numbered[:_SAMPLE]).most_common(1)
    places, width = list(numbered), usual[0][0] if usual else None
    for k, cell in cells.items():
        if lines[k].strip() in rules:
            continue
        words, is_data = words_of(lines[k]), is_row(lines[k])
        broken = next(filter(is_broken, words), None)
        if broken and width not in (None, len(words)) and all(map(is_field, words)):
            with printed.showing(lines[k]):
                printed.number(broken)  # which may hide this column's cell
        if cell and (
            (is_data and len(words) == width)
            or (is_broken(cell) and width in (None, len(words)) and re.search(r"\d", lines[k]))
            or all(map(is_field, words))
            or (numbered and _is_like(lines[k], lines[top]))
        ):
            places.append(k)
    return min(places, default=0), max(places, default=-1)


def _is_like(line: str, row: str) -> bool:
    """Whether both begin with a number or a date, and then the same separator."""
    mine, other = _FIRST_CELL.match(line), _FIRST_CELL.match(row)
    return bool(mine and other and mine[1] == other[1])


def have_one_format(line: str, other: str) -> bool:
    """Whether they are rows in fixed columns: of one length, and with their points in line."""
    mine, others = ({point.start() for point in re.finditer(r"\.", each)} for each in (line, other))
    is_lined_up = bool(mine) and mine <= others and max(mine) == max(others)
    return is_lined_up and len(line) == len(other) and is_row(other)


def check_columns(line: str, full: str, position: int) -> None:
    """A row with fewer numbers than `full` must lie in the same columns up to that position."""
    mine, other = ([word.span() for word in _NUMBER.finditer(each)] for each in (line, full))
    if len(mine) >= len(other) or re.search("[,;]", line):
        return
    for (start, end), above, following in zip(mine[:position], other, other[1:], strict=False):
        if (start != above[0] and end != above[1]) or end >= following[1]:
            with printed.showing(line):
                raise Unreadable(
                    "a cell is missing or touches another, and spaces do not show which. Have the "
                    "program print wider columns, or commas between them"
                )
