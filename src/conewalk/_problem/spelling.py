"""The spellings of a name, and what to say when a user has misspelt one."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable

_ALIKE = 0.6  # at a half, two common letters would make one short word a slip for another
_SHORTEST = 3  # letters that can be taken for an abbreviation, as int is for integer


def suggestion(word: object, choices: Iterable[str]) -> str:
    names = list(choices)
    by_case = {name.lower(): name for name in names}
    typed = str(word).lower()[:100]
    begun = [name for name in by_case if name.startswith(typed) and len(typed) >= _SHORTEST]
    nearest = difflib.get_close_matches(typed, begun or by_case, 1, 0.0 if begun else _ALIKE)
    valid = f"Valid: {', '.join(names[:20])}{', ...' if names[20:] else '.'}"
    return f"Did you mean {by_case[nearest[0]]!r}? {valid}" if nearest else valid


def property_hint(word: str, properties: Iterable[str]) -> str:
    """For a property that was written without its variable; nothing for any other word."""
    meant = [each for each in properties if each.partition(".")[2].lower() == word.lower()]
    return f"For the property, write {' or '.join(meant)}." * bool(meant)


def normalised(text: str) -> str:
    """One form for names, whether an editor stores é as one character or as two."""
    return unicodedata.normalize("NFC", text)
