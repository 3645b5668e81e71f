"""A choice is a variable that takes one entry of a list.

Texts are *options* in no order, and the variable is the option's index. Each option may have
properties, which are numbers. Numbers are *stock sizes*, and the variable is the size itself.
"""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from conewalk._arrays import Array, Mask

MOST_OPTIONS = 10_000  # of one choice; the check evaluates each, which is the real limit


@dataclass(frozen=True)
class Choice:
    """In a problem that comes from a journal, it also knows what has been taken off the list.

    The points of a `removed` option have an index past the last level, in the order of
    `all_labels`. They lie outside the bounds, so they are infeasible, and no column of `properties`
    has an entry for them. A removed size stays its number. `shown` and `is_removed` take both.
    """

    levels: tuple[float, ...]  # what the variable may be, in rising order
    labels: tuple[str, ...] = ()  # none for stock sizes
    properties: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # for each label
    given: tuple[Any, ...] = field(default=(), compare=False)  # each size in the user's own type
    removed: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # with its properties
    removed_sizes: tuple[float, ...] = ()

    @cached_property
    def all_labels(self) -> tuple[str, ...]:
        """By index: those that are listed, and then those that were removed."""
        return (*self.labels, *self.removed)

    @cached_property
    def indices(self) -> Mapping[str, int]:
        """By label, for `all_labels`."""
        return {label: index for index, label in enumerate(self.all_labels)}

    def index(self, value: float) -> int:
        """Of the nearest level."""
        return int(np.abs(np.subtract(self.levels, value)).argmin())

    def table(self) -> Array:
        """The properties, with a row for each option."""
        return np.reshape(list(self.properties.values()), (-1, len(self.levels))).T

    def shown(self, value: float) -> str | float:
        """The label, or the size."""
        return self.all_labels[round(value)] if self.labels else float(value)

    def is_removed(self, values: Array) -> Mask:
        return values > self.levels[-1] if self.labels else np.isin(values, self.removed_sizes)

    def properties_of(self, label: str) -> Mapping[str, float]:
        """Those of a removed option are the last that it had."""
        if label in self.removed:
            return self.removed[label]
        return {key: column[self.indices[label]] for key, column in self.properties.items()}


def read_choice(given: Any, name: str) -> Choice:
    """From a list of texts or of numbers, or a mapping from each label to its properties."""
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable):
        order = ", since a set has no order" * isinstance(given, Set)
        raise TypeError(f"{name} must be a list of texts or of numbers{order}, not {given!r}")
    entries = list(given)
    if not 0 < len(entries) <= MOST_OPTIONS:
        raise ValueError(
            f"{name} must have from 1 to {MOST_OPTIONS:,} options, not {len(entries):,}"
        )
    if all(isinstance(each, str) for each in entries):
        labels = tuple(map(str, entries))
        _check_labels(labels, name)
        properties = _read_properties(given, name) if isinstance(given, Mapping) else {}
        return Choice(tuple(map(float, range(len(labels)))), labels, properties)
    if isinstance(given, Mapping):
        raise ValueError(f"{name}: options with properties need texts as their labels")
    for odd in (each for each in entries if not _is_number(each)):
        raise ValueError(
            f"{name} must be all texts or all finite numbers, but has {odd!r}. For options in no "
            "order, write each as a text."
        )
    sizes = Counter(float(each) + 0.0 for each in entries)
    for size in (size for size, count in sizes.items() if count > 1):
        raise ValueError(f"{name} has the size {size:g} twice")
    return Choice(tuple(sorted(sizes)), given=tuple(sorted(entries)))


def read_choices(given: Any, n: int) -> dict[int, Choice]:
    """By their places, from the argument `choices`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            "choices must map the place of each such variable to its list, as in "
            f"{{0: ['steel', 'oak']}}, and not be a {type(given).__name__}"
        )
    choices: dict[int, Choice] = {}
    for place, entries in given.items():
        if (
            isinstance(place, bool)
            or not isinstance(place, numbers.Integral)
            or not -n <= int(place) < n
        ):
            raise ValueError(
                f"choices: {place!r} is not a place in x, whose places are 0 to {n - 1}"
            )
        if int(place) % n in choices:
            raise ValueError(f"choices: x[{int(place) % n}] is given twice")
        choices[int(place) % n] = read_choice(entries, f"choices[{place}]")
    return dict(sorted(choices.items()))


def property_names(variables: Iterable[str], choices: Mapping[int, Choice]) -> tuple[str, ...]:
    """As formulas have them, such as metal.price."""
    owners = ((name, choices[k]) for k, name in enumerate(variables) if k in choices)
    return tuple(f"{name}.{key}" for name, choice in owners for key in choice.properties)


def at_whole_options(x: Array, choices: Mapping[int, Choice]) -> Array:
    """Nothing lies between two options, so a formula never sees a fraction of an index."""
    x = x.copy()
    for place, choice in choices.items():
        if choice.labels:
            x[place] = min(max(np.rint(x[place]), 0.0), choice.levels[-1]) + 0.0
    return x


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool | np.bool_)
    return is_real and math.isfinite(value)


def _check_labels(labels: tuple[str, ...], name: str) -> None:
    for label, count in Counter(labels).items():
        if not label.strip():
            raise ValueError(f"{name} has an empty label. Give it a name, such as 'none'.")
        if count > 1:
            raise ValueError(f"{name} has the option {label!r} twice")


def _read_properties(given: Mapping[str, Any], name: str) -> dict[str, tuple[float, ...]]:
    for label, own in given.items():
        if not (isinstance(own, Mapping) and all(isinstance(key, str) for key in own)):
            raise ValueError(f"{name}: {label!r} must have properties by name, not {own!r}")
    known = {key: label for label, own in given.items() for key in own}
    for label, own in given.items():
        for key, other in known.items():
            if key not in own:
                raise ValueError(f"{name}: {label!r} lacks the property {key}, which {other!r} has")
            if not _is_number(own[key]):
                raise ValueError(
                    f"{name}: the {key} of {label!r} must be a finite number, not {own[key]!r}"
                )
    return {key: tuple(float(own[key]) for own in given.values()) for key in known}
