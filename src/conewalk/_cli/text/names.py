"""Finding the names that are wanted among those that a file has."""

from __future__ import annotations

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from conewalk._cli.text.decoding import normalised, ungarbled
from conewalk._listing import in_a_sentence

_SHOWN = 8  # names in a message, so that it fits a line or two


def find_names(wanted: Collection[str], given: Sequence[str]) -> dict[str, list[int]]:
    """The places in `given` of each name that is there; several if it is there twice.

    An exact match wins. Letter case is then ignored, unless two names would want one place; and
    then what a console, or the guard against a spreadsheet's guesses, has done to a name.
    """
    found: dict[str, list[int]] = {}
    free = dict(enumerate(given))
    for key in (normalised, _folded, lambda name: _folded(ungarbled(name.removeprefix("'")))):
        places = defaultdict(list)
        for place, name in free.items():
            places[key(name)].append(place)
        keys = {name: key(name) for name in wanted if name not in found}
        rivals = Counter(keys.values())
        for name, form in keys.items():
            if form in places and rivals[form] == 1:
                found[name] = places[form]
                for place in places[form]:
                    del free[place]
    return found


def _folded(name: str) -> str:
    return normalised(name.casefold())


def lookalike(missing: Sequence[str], spare: Sequence[str]) -> tuple[str, str] | None:
    """A spare name, and the missing one that it may mean."""
    # A heading often has a unit after the name.
    stems = {re.split(r"[(\[/,]", name)[0].strip().casefold(): name for name in reversed(spare)}
    for name in missing[:_SHOWN]:
        short = [stem for stem in stems if len(stem) > 2 and name.casefold().startswith(stem)]
        if near := difflib.get_close_matches(name.casefold(), stems, n=1) or short:
            return stems[near[0]], name
    return None


def absent(missing: Sequence[str], spare: Sequence[str]) -> str:
    """The end of a message: the names that were not found, and which spare one may be meant."""
    if pair := lookalike(missing, spare):
        return f"{listed(missing)}. If {pair[0]!r} is {pair[1]!r}, rename one of them."
    others = f", or rename one of {listed(spare)}" if spare else ""
    return f"{listed(missing)}. Add what is missing{others}."


def listed(names: Sequence[str]) -> str:
    return in_a_sentence([*map(repr, names)], _SHOWN)
