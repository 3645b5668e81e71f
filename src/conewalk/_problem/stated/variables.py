"""The variables by name: each is a range, perhaps with steps, or a choice."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._problem.choices import Choice, read_choice
from conewalk._problem.kinds import Kinds, read_kinds
from conewalk._problem.sides import NO_LIMIT
from conewalk._problem.spelling import normalised, suggestion
from conewalk._problem.stated.entries import Entries, plain

_KEYS = ("min", "max", "start", "integer", "step", "log", "choices")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class Variables(NamedTuple):
    names: tuple[str, ...]
    lb: Array
    ub: Array
    starts: Array  # NaN where none is given
    steps: Array  # 0 for a continuous variable
    is_log: Array
    choices: Mapping[int, Choice]  # by place
    whole: frozenset[str]  # the variables, and properties such as metal.grade, that are integers

    @property
    def kinds(self) -> Kinds | None:
        return read_kinds(None, self.steps, self.is_log, len(self.names), choices=self.choices)


def read_variables(top: Entries) -> Variables:
    entries = top.entries.get("variables")
    if not isinstance(entries, dict) or not entries:
        reason = "a [variables] table is needed, with lines such as x = { min = 0, max = 1 }"
        raise top.error("variables" if "variables" in top else None, reason)
    rows: dict[str, tuple[float, ...]] = {}
    choices, whole = {}, set()
    for name, keys, entry in top.named("variables"):
        if not isinstance(entry, dict):
            reason = "write { min = ..., max = ..., start = ... }; min = max fixes a variable"
            reason += ". For one entry of a list, write { choices = [...] }"
            raise top.document.error(keys, reason)
        has_options = entry and all(isinstance(own, Mapping) for own in entry.values())
        if has_options and not {str(key).strip().lower() for key in entry} & {*_KEYS}:
            reason = 'put these options under the key choices: {"choices": ...} in Python, or '
            raise top.document.error(keys, reason + "{ choices = ... } in a problem file")
        if "choices" in (table := Entries(top.document, keys, entry, _KEYS)):
            given = _as_meant(table)
            choices[len(rows)] = choice = _read_choice(table, given, name)
            rows[name] = _as_range(table, choice)
            numbers = {f"{name}.{k}": [own[k] for own in given.values()] for k in choice.properties}
            numbers |= {name: list(choice.given)} if choice.given else {}
            whole |= {k for k, all_of in numbers.items() if set(map(type, all_of)) == {int}}
        else:
            *_, step, _ = rows[name] = _read_range(table)
            whole |= {name} if step and not step % 1 else set()
    lb, ub, starts, steps, is_log = np.array(list(rows.values())).T
    return Variables(tuple(rows), lb, ub, starts, steps, is_log, choices, frozenset(whole))


def read_output_names(
    top: Entries, variables: Collection[str]
) -> Iterator[tuple[str, tuple[str, ...], Any]]:
    """As `Entries.named` gives them."""
    for name, keys, entry in top.named("outputs"):
        if name in variables:
            raise top.document.error(keys, "a variable has this name too. Rename one of them")
        yield name, keys, entry


def index_of(label: Any, choice: Choice) -> int:
    """Another letter case or a stray space will do, unless two options then look alike."""
    for form in (str, lambda text: normalised(" ".join(str(text).casefold().split()))):
        found = [k for k, each in enumerate(choice.labels) if form(each) == form(label)]
        if len(found) == 1:
            return found[0]
    raise ValueError(f"there is no option {label!r:.60}. {suggestion(label, choice.labels)}")


def _as_meant(table: Entries) -> Any:
    """The list or table of `choices`, with one spelling for each label and property."""
    given, label = table.entries["choices"], table.document.label
    if isinstance(given, list):
        return [label(each) if isinstance(each, str) else each for each in given]
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        return given
    meant = {}
    for key, own in given.items():
        if label(key) in meant:
            raise table.error("choices", f"the option {key!r} is given twice. Keep one")
        if isinstance(own, Mapping):
            for inner in (k for k, value in own.items() if isinstance(value, Mapping)):
                reason = f"a property is one number. If {key}.{inner} is a label, put it in quotes"
                raise table.error("choices", reason)
            own = {normalised(str(k).strip()): _as_number(value) for k, value in own.items()}
        meant[label(key)] = own
    return meant


def _as_number(value: Any) -> Any:
    """Any other text stays as it was written, for the error to quote."""
    return value if isinstance(meant := plain(value), str) else meant


def _read_choice(table: Entries, given: Any, name: str) -> Choice:
    for key in (key for key in ("min", "max", "step", "integer") if key in table):
        raise table.error(key, "the choices are all the values that it takes, so leave this out")
    try:
        choice = read_choice(given, name)
    except (TypeError, ValueError, OverflowError) as error:
        raise table.error("choices", str(error)) from None
    for label in filter(_CONTROL.search, choice.labels):
        reason = (
            f"{label!r} has a line break or a control character. If you meant a backslash, write "
            "it twice"
        )
        raise table.error("choices", reason)
    if max(map(abs, choice.levels)) >= NO_LIMIT:
        raise table.error("choices", f"a size must be below {NO_LIMIT:g}. Use another unit")
    return choice


def _as_range(table: Entries, choice: Choice) -> tuple[float, ...]:
    if (is_log := table.flag("log")) and choice.labels:
        raise table.error("log", "these options have no order, and so no scale. Leave this out")
    if is_log and choice.levels[0] <= 0:
        raise table.error(
            "choices", "these must be positive, since log is true. Change them, or leave log out"
        )
    start: float | None = math.nan
    if "start" in table and choice.labels:
        try:
            start = index_of(table.entries["start"], choice)
        except ValueError as error:
            raise table.error("start", str(error)) from None
    elif "start" in table and (start := table.number("start")) not in choice.levels:
        nearest = choice.levels[choice.index(start or 0.0)]
        raise table.error("start", f"there is no size {start!r}. The nearest is {nearest!r}")
    assert start is not None
    return choice.levels[0], choice.levels[-1], start, 1.0, is_log


def _read_range(table: Entries) -> tuple[float, ...]:
    low, high, start = (table.number(key) for key in ("min", "max", "start"))
    low = -math.inf if low is None or low <= -NO_LIMIT else low
    high = math.inf if high is None or high >= NO_LIMIT else high
    if low > high or low == math.inf or high == -math.inf:
        raise table.error(
            "min", f"no value lies between min = {low:g} and max = {high:g}. Make min the smaller"
        )
    if start is not None and not abs(start) < 1e100:
        raise table.error("start", "this must be finite")
    step, is_integer, is_log = table.number("step"), table.flag("integer"), table.flag("log")
    if step is not None and not 0 < step < math.inf:
        raise table.error("step", "this must be positive. Leave it out for a continuous variable")
    if is_integer and step and step % 1:
        raise table.error(
            "step",
            "this must be a whole number, since integer is true. Change it, or leave integer out",
        )
    for key, value in (("min", low), ("max", high), ("start", start)) if is_log else ():
        if value is not None and value != -math.inf and (value < 0 or (not value and key != "min")):
            raise table.error(
                key, "this must be positive, since log is true. Change it, or leave log out"
            )
    return low, high, math.nan if start is None else start, step or float(is_integer), is_log
