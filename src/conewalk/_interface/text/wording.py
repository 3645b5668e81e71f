"""Words that the summary and the report share."""

from __future__ import annotations

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from conewalk._arrays import Array
from conewalk._problem.loss import Loss
from conewalk._problem.objectives import Objectives
from conewalk._problem.outputs import Output
from conewalk._status import MESSAGES, MOVED, Status

# Advice that is void once the same label has been found in another evaluation.
CHECK_THE_LABEL = ". If the program ran well, check the spelling and the capitals"
# The library's messages speak of Python's arguments, and a problem file has other words.
_FOR_COMMANDS = {
    MESSAGES[Status.RUNNING]: "The run goes on.",
    MESSAGES[Status.INTERRUPTED]: "Interrupted. Run the same command again to go on.",
    "repeat the call if it has a journal, or else start from the best point so far": (
        "run the same command again"
    ),
    "with a journal, the same run then goes on": "the same command then goes on",
    "Start method='auto' from the answer": "Go on with the default method, or from another start",
    "options={'restarts': True}": "options = { restarts = true }",
}
# A journal stores the message of its answer, and those of earlier releases spoke of x and fun.
_WITHOUT_SYMBOLS = {
    "x0 was infeasible, so it was moved to the nearest feasible point.": MOVED,
    "Interrupted. To go on, start again from x.": MESSAGES[Status.INTERRUPTED],
    ", and fun estimates": ", and the figure given estimates",
    "x is the point": "the answer is the point",
    "x is the one": "this is the one",
    "x is the best": "this is the best",
    "that x is": "that this is",
    "So x may": "So the answer may",
    "so x keeps": "so the answer keeps",
    "more digits of x": "more digits",
    **{f"{word} x": f"{word} the answer" for word in ("near", "from", "around", "beyond")},
}


def in_file_terms(message: str) -> str:
    return _reworded(without_symbols(message), _FOR_COMMANDS)


def without_symbols(message: str) -> str:
    """For a page, where nothing is called x or fun."""
    return _reworded(message, _WITHOUT_SYMBOLS)


def _reworded(message: str, words: dict[str, str]) -> str:
    for old, new in words.items():
        message = re.sub(rf"\b{re.escape(old)}(?![\w\[])", new, message)
    return message


def rough(value: float, digits: int = 3) -> str:
    """With an exponent only where it would be long without one."""
    return f"{float(f'{value:.{digits}g}'):g}"


def rounded(value: float, digits: int, way: int) -> float:
    """Up if `way` is positive, and else down, so that a bound stays one."""
    context = Context(digits, ROUND_CEILING if way > 0 else ROUND_FLOOR)
    return float(context.create_decimal(repr(float(value))))


def with_error(value: float, error: float, most: int = 3) -> str:
    """To the digits that the error leaves known. If `most` of them are, it is not worth a word."""
    if not error > 10.0 ** (_place(value) - most + 1) / 2:
        return rough(value, most)
    place = _place(rounded(error, 1, 1))
    # The range that is printed holds the range that was found.
    while _place(shown := rounded(error + abs(value - round(value, -place)), 1, 1)) > place:
        place += 1
    error = max(shown, 10.0**place)
    texts = (
        f"{round(each, -place) + 0.0:.{max(-place, 0)}f}"
        if -6 < place < 6
        else f"{round(each, -place):.{max(_place(each) - place, 0)}e}"
        for each in (value, error)
    )
    return " ± ".join(texts)


def error_text(error: float) -> str:
    """What follows an estimate; nothing for an exact value."""
    return f" ± {rough(error, 2)} (standard error)" if error else ""


def range_text(low: float, high: float) -> str:
    """With enough digits to tell a hundredth of the range."""
    size = max(abs(low), abs(high))
    digits = min(max(_place(size) - _place(high - low) + 2, 3), 15) if high > low else 6
    return " to ".join(f"{float(f'{each:.{digits}g}'):.{max(digits, 6)}g}" for each in (low, high))


def _place(value: float) -> int:
    """Of its first digit, as a power of ten."""
    return int(f"{value:.9e}".partition("e")[2] or 0)


def loss_text(loss: Loss | None) -> str:
    """What follows a mention of a fit or its cost; nothing for least squares."""
    if not loss or loss.name == "linear":
        return ""
    return f", by the loss {loss.name}" + f" with f_scale = {loss.f_scale:g}" * (not loss.is_kinked)


def misfit_text(loss: Loss) -> str:
    return f"the misfit to the data{loss_text(loss)}"


def aims_text(objectives: Objectives) -> str:
    aims = zip(objectives.senses, objectives.names, strict=True)
    return ", ".join(f"{sense} {name}" for sense, name in aims)


def out_text(count: int) -> str:
    """Of the points that were handed out and have no result; nothing if there are none."""
    points = (
        "1 point was asked for, and has"
        if count == 1
        else f"{count} points were asked for, and have"
    )
    return f"{points} no result yet." * bool(count)


def cut_short_text(count: int, when: str) -> str:
    """Of such points, where it is known that none is still running."""
    what, it = ("1 evaluation was", "It") if count == 1 else (f"{count} evaluations were", "They")
    return f"{what} cut short. {it} will be run again {when}." * bool(count)


def repeats_text(count: int) -> str:
    """Of the points of a front that are the same design as another; nothing if there are none."""
    points = "1 point is" if count == 1 else f"{count} points are"
    return f"{points} not listed, being all but an exact repeat of another." * bool(count)


def setting_text(setting: str | float, digits: int = 10) -> str:
    """A label is quoted only if it has characters that would not show."""
    if isinstance(setting, str):
        return setting if setting.isprintable() and setting == setting.strip() else repr(setting)
    return f"{setting:.{digits}g}"


def values_text(values: Array | float) -> str:
    if np.size(values) == 1:
        return f"{np.asarray(values).item():.10g}"
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return f"{np.size(values)} numbers, from {low:.6g} to {high:.6g}"


def limit_texts(output: Output) -> list[str]:
    if any(np.any(side != side[0]) for side in (output.lower, output.upper)):
        return [f"{output.name} has a limit for each number"]
    low, high = output.lower.item(0), output.upper.item(0)
    sides = [("=", low)] if low == high else [(">=", low), ("<=", high)]
    return [f"{output.name} {sign} {limit:.12g}" for sign, limit in sides if math.isfinite(limit)]
