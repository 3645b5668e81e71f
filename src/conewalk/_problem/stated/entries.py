"""Taking checked values out of nested dicts, whether a problem file or a caller has given them.

A `Source` says where they came from, so that an error can name the place.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from numbers import Real
from typing import Any, Self

from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.spelling import normalised, suggestion

DASHES = dict.fromkeys(map(ord, "−–‐‑"), "-")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


class Source:
    """The arguments of a call. A problem file overrides what it knows better."""

    outputs_key = "outputs=[...]"

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def error(self, keys: Sequence[str], reason: str, near: str = "") -> ValueError:
        """An error about the entry that `keys` lead to; `near` is some of its text."""
        place = "".join([*keys[:1], *(f"[{key!r}]" for key in keys[1:])])
        return ValueError(f"{place}: {reason}" if place else reason)

    def check_place(self, keys: Sequence[str], key: str, value: Any) -> None:
        """Refuse an entry that has slipped into the wrong table."""

    def label(self, text: str) -> str:
        """As the simulator is to get it."""
        return text


class Entries:
    """A table whose keys are keywords, in any letter case."""

    def __init__(
        self, document: Source, keys: Sequence[str], entries: Any, allowed: Collection[str] | None
    ) -> None:
        self.document, self.keys = document, tuple(keys)
        if not isinstance(entries, dict):
            raise self.error(None, f"this must be a table, not {entries!r:.60}")
        self.entries: dict[str, Any] = {}
        for given, value in entries.items():
            key = str(given).strip().lower().replace("-", "_")
            document.check_place(self.keys, key, value)
            if allowed is not None and key not in allowed:
                raise self.error(str(given), f"unknown key. {suggestion(key, allowed)}")
            if key in self.entries:
                raise self.error(given, "this is given twice, in different letter case. Keep one")
            self.entries[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def error(self, key: str | None, reason: str, near: str = "") -> ValueError:
        return self.document.error(self.keys if key is None else (*self.keys, key), reason, near)

    def table(self, key: str, allowed: Collection[str] | None) -> Self:
        return type(self)(self.document, (*self.keys, key), self.entries.get(key, {}), allowed)

    def text(self, key: str) -> str | None:
        if not isinstance(value := self.entries.get(key), str | None):
            raise self.error(key, f"this must be text in quotes, not {value!r:.60}")
        return value

    def flag(self, key: str) -> bool:
        if not isinstance(value := plain(self.entries.get(key, False)), bool):
            raise self.error(key, f"this must be true or false, not {self.entries[key]!r:.60}")
        return value

    def choice(self, key: str, *choices: Any) -> Any:
        """The first is the default."""
        if (value := plain(self.entries.get(key, choices[0]))) not in choices:
            allowed = " or ".join(str(each).lower() for each in choices)
            raise self.error(key, f"this must be {allowed}, not {self.entries[key]!r:.60}")
        return value

    def count(self, key: str) -> int | None:
        if (value := self.number(key)) is not None and not (
            1 <= value < math.inf and value % 1 == 0
        ):
            raise self.error(key, f"this must be a whole number from 1 up, not {value:g}")
        return None if value is None else int(value)

    def named(self, key: str) -> Iterator[tuple[str, tuple[str, ...], Any]]:
        """The entries of a table whose keys are names: each name, its keys, and its value."""
        keys, seen = (*self.keys, key), set()
        if not isinstance(entries := self.entries.get(key, {}), dict):
            raise self.error(key, f"this must be a table, not {entries!r:.60}")
        for given, entry in entries.items():
            self.document.check_place(keys, given, entry)
            if not is_name(name := normalised(given.strip())):
                reason = (
                    "a name is letters, digits and _, and cannot start with a digit. Rename this"
                )
                raise self.document.error((*keys, given), reason)
            if name in seen:
                raise self.document.error(
                    (*keys, given), "this name is given twice. Rename or remove one"
                )
            seen.add(name)
            yield name, (*keys, given), entry

    def number(self, key: str) -> float | None:
        if key not in self:
            return None
        value = plain(given := self.entries[key])
        if isinstance(value, bool) or not isinstance(value, Real) or value != value:
            comma = " Write a decimal point, and no separators." * bool(
                re.search(r"\d[, ]\d", str(given))
            )
            raise self.error(key, f"this must be a number, not {given!r:.60}.{comma}")
        try:
            return float(value)
        except OverflowError:
            return -math.inf if value < 0 else math.inf


def plain(value: Any) -> Any:
    """A quoted number or truth value as itself, and a keyword in lower case."""
    if not isinstance(value, str):
        return value
    word = value.strip().lower().translate(FULL_WIDTH)
    if word in ("true", "false"):
        return word == "true"
    for kind in (int, float):
        try:
            return kind(word.translate(DASHES).replace("∞", "inf"))
        except ValueError:
            continue
    return word
