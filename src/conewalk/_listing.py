"""A message names only the first few of many things, and counts the rest."""

from __future__ import annotations

from collections.abc import Sequence


def first_few(texts: Sequence[str], most: int) -> list[str]:
    """As lines or list items, with the count as a last one."""
    more = len(texts) - most
    return [*texts[:most], *[f"and {more} more"] * (more > 0)]


def in_a_sentence(texts: Sequence[str], most: int) -> str:
    """As in "a, b and 3 more"."""
    few = first_few(texts, most)
    return " ".join([", ".join(few[:most]), *few[most:]])
