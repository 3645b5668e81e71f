"""The [variables] of a problem file, from NOMAD's starts, bounds, types and fixed variables.

What NOMAD would refuse as contradictory is refused here too, with the keyword's name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator

from conewalk._cli.nomad.parameters import Line, Parameters

_KINDS = {"R": ("R", "REAL"), "I": ("I", "INT", "INTEGER"), "B": ("B", "BIN", "BINARY")}
_KIND_OF = {word: kind for kind, words in _KINDS.items() for word in words}
_INDICES = re.compile(r"\*|\d+(-\d+)?")


def variables(parameters: Parameters, note: Callable[[str], None]) -> Iterator[str]:
    starts, kinds = _start(parameters, note), _kinds(parameters)
    lb = _bounds(parameters, "LOWER_BOUND", -math.inf, note)
    ub = _bounds(parameters, "UPPER_BOUND", math.inf, note)
    steps = {k: step for _, k, step in parameters.numbers("GRANULARITY")}
    fixed = _fixed(parameters, starts)
    for k, kind in enumerate(kinds):
        low, high, step, start = lb[k], ub[k], steps.get(k), starts.get(k)
        if kind == "B":
            low, high = max(low, 0.0), min(high, 1.0)
        if starts and start is None and k not in fixed:
            raise parameters.fault("X0", f"variable {k} has no start. Write all, as in X0 ( 1 2 )")
        if low > high:
            name = "LOWER_BOUND" if low == lb[k] else "UPPER_BOUND"
            raise parameters.fault(
                name,
                f"variable {k} would be from {low:g} to {high:g}, so its lower bound is above its "
                "upper one",
            )
        if step and (not 0 < step < math.inf or (kind != "R" and step % 1)):
            raise parameters.fault(
                "GRANULARITY",
                f"variable {k} cannot have steps of {step:g}. A step must be positive, and whole "
                "for an integer",
            )
        entries = {"min": low, "max": high, "start": start, "step": step or None}
        if (value := fixed.get(k)) is not None:
            if not low <= value <= high or math.isinf(value) or (kind != "R" and value % 1):
                reason = (
                    f"{value:g} is not among the values of variable {k} that its bounds and type "
                    "allow"
                )
                raise parameters.fault("FIXED_VARIABLE", reason)
            entries = {"min": value, "max": value}
        parts = [
            f"{key} = {v!r}".removesuffix(".0")
            for key, v in entries.items()
            if v is not None and math.isfinite(v)
        ]
        yield f"x{k} = {{ {', '.join(parts + ['integer = true'] * (kind != 'R'))} }}"


def _bounds(
    parameters: Parameters, name: str, none: float, note: Callable[[str], None]
) -> list[float]:
    """Of two bounds on the same side, NOMAD 3 keeps the tighter. NOMAD 4 takes one line."""
    bounds, overruled = [none] * parameters.n, dict[int, int]()
    for line, k, value in parameters.numbers(name):
        if value == -none:
            raise parameters.error(line, f"no value lies beyond {value:g}. Write - for no bound")
        bounds[k] = max(bounds[k], value) if none < 0 else min(bounds[k], value)
        if bounds[k] != value:
            overruled.setdefault(line.number, k)
    for number, k in list(overruled.items())[:1]:
        note(f"{name} on line {number} does not widen the earlier one for x{k}, as in NOMAD.")
    return bounds


def _kinds(parameters: Parameters) -> list[str]:
    kinds = ["R"] * parameters.n
    for line in parameters.lines("BB_INPUT_TYPE"):
        words = [part for word in line.words for part in word.replace("*", "* ").split()]
        words = ["*", *words] if len(words) == 1 else words
        for index, word in parameters.assigned(line._replace(words=words)).items():
            if word.upper() not in _KIND_OF:
                reason = (
                    "categorical variables are not converted: write R, and give them choices = "
                    "[...] in the problem file"
                    if word.upper() in ("C", "CAT")
                    else f"there is no type {word[:40]!r}"
                )
                raise parameters.error(line, f"{reason}. The conversion takes R, I and B")
            kinds[index] = _KIND_OF[word.upper()]
    return kinds


def _start(parameters: Parameters, note: Callable[[str], None]) -> dict[int, float]:
    """A whole vector is a start of its own, and so is a line that begins with a start's number."""
    start: dict[int, float] = {}
    has_others = False
    for line in parameters.lines("X0"):
        number, words = _numbered(line)
        if number:
            has_others = True
            continue
        found = parameters.values(line._replace(words=words))
        if not all(map(math.isfinite, found.values())):
            raise parameters.error(line, "a start must be finite")
        if len(words) != 2 and len(found) == len(start) == parameters.n:
            has_others = True
        else:
            start |= found
    if has_others and not start:
        raise parameters.fault("X0", "there is no start 0. Write a start as X0 ( 1 2 3 )")
    if has_others:
        note("X0 has several starting points. Only the first is taken.")
    return start


def _numbered(line: Line) -> tuple[bool, list[str]]:
    """Whether it is of a later start, as `X0 1 ( 4 5 6 )` and `X0 1 0-2 4` are; and the rest."""
    first, *rest = line.words or [""]
    is_indexed = len(rest) == 2 and _INDICES.fullmatch(rest[0])
    if first.isdecimal() and (is_indexed or rest[:1] in (["("], ["["])):
        return bool(first.lstrip("0")), rest
    return False, line.words


def _fixed(parameters: Parameters, start: dict[int, float]) -> dict[int, float]:
    """Indices with no value fix their variables at the start."""
    fixed: dict[int, float] = {}
    for line in parameters.lines("FIXED_VARIABLE"):
        if len(line.words) == 1 and _INDICES.fullmatch(line.words[0]):
            indices = parameters.indices(line, line.words[0])
            if not all(index in start for index in indices):
                raise parameters.error(line, "this needs a value, or an X0 that has one")
            fixed |= {index: start[index] for index in indices}
        else:
            fixed |= parameters.values(line)
    return fixed
