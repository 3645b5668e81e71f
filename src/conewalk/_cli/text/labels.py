"""Which option a table's cell names.

People retype a label in another case or with a stray space, and a spreadsheet turns one that looks
like a number or a date into that. So a cell is compared with the labels in ever looser forms. The
first form that fits any label decides, and if it fits several the cell is refused.
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

from conewalk._cli.text.decoding import normalised, ungarbled
from conewalk._cli.text.names import listed
from conewalk._cli.text.numerals import readings
from conewalk._cli.text.records import clean
from conewalk._cli.text.units import split_cell
from conewalk._interface.text.cells import inert, on_one_line

_NEAREST = 3
_AUTOCORRECTED = str.maketrans("‘’“”„–—−‐", '\'\'"""----')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LIKE_A_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)")
_DATE = re.compile(
    r"\d{4}[-/](\d\d?)[-/](\d\d?)|(\d\d?)[-/.](\d\d?)[-/.](?:\d\d){1,2}"
    rf"|(\d\d?)[-/. ]+({'|'.join(_MONTHS)})|({'|'.join(_MONTHS)})[-/. ]+(\d\d?)"
)
_TRUTHS = dict.fromkeys(("wahr", "vrai", "verdadero", "vero", "истина"), "true")
_TRUTHS |= dict.fromkeys(("falsch", "faux", "falso", "ложь"), "false")

_Forms = Callable[[str], Iterable[Hashable]]


class Labels:
    def __init__(self, labels: Sequence[str]) -> None:
        self._labels, self._tables = labels, dict[_Forms, dict[Hashable, set[int]]]()

    def find(self, cell: str, asked: int | None, is_text: bool) -> int:
        """Its index. The `ValueError` for a cell that names none or several follows its text.

        `asked` is the option that its row had. A cell that `is_text` was never converted.
        """
        exact = self._fitting(_as_written, [cell])
        if asked in exact:
            return asked
        converted = self._fitting(_converted, _as_converted(cell))
        if exact and asked in converted and not is_text:
            raise ValueError(
                f"which may also be what a spreadsheet made of {self._labels[asked]!r}. Put an "
                "apostrophe before the label that you mean, so that the file has it."
            )
        bare = cell.removeprefix("'")
        found = (
            exact
            or self._fitting(_composed, _composed(bare))
            or self._fitting(_loose, _loose(cell))
            or converted
            or self._fitting(_composed, _composed(ungarbled(bare)))
        )
        if len(found) == 1:
            return next(iter(found))
        if found:
            rivals = listed([self._labels[index] for index in sorted(found)])
            raise ValueError(f"which may be any of {rivals}. Write the one that you mean exactly.")
        folded = {label.casefold(): label for label in self._labels}
        near = difflib.get_close_matches(bare.casefold()[:100], folded, _NEAREST, cutoff=0.5)
        hint = f"Nearest: {listed([folded[each] for each in near])}. " * bool(near)
        raise ValueError(
            f"which is none of its options. {hint}Write one of {listed(self._labels)}, or add it "
            "to its choices, or delete the row."
        )

    def _fitting(self, forms: _Forms, wanted: Iterable[Hashable]) -> set[int]:
        if forms not in self._tables:
            self._tables[forms] = defaultdict(set)
            for index, label in enumerate(self._labels):
                for form in forms(clean(on_one_line(label))):
                    self._tables[forms][form].add(index)
        return {index for form in wanted for index in self._tables[forms].get(form, ())}


def _as_written(label: str) -> list[str]:
    return [label, inert(label)]


def _composed(text: str) -> list[str]:
    return [normalised(text)]


def _loose(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).casefold().translate(_AUTOCORRECTED)
    return [normalised(text).replace(" ", "").replace(";'", ";").removeprefix("'")]


def _converted(label: str) -> list[Hashable]:
    """What a spreadsheet may take it for. Which number is the month depends on the country."""
    date = _LIKE_A_DATE.fullmatch(label)
    return [
        *_numbers(label),
        label.casefold(),
        *([frozenset(map(int, date.groups()))] if date else []),
    ]


def _as_converted(cell: str) -> list[Hashable]:
    """The same, from the way in which a spreadsheet saves such a value."""
    forms: list[Hashable] = [*_numbers(cell), _TRUTHS.get(cell.casefold())]
    if date := _DATE.fullmatch(cell.casefold()):
        parts = filter(None, date.groups())
        forms.append(frozenset(_MONTHS.index(p) + 1 if p in _MONTHS else int(p) for p in parts))
    return forms


def _numbers(text: str) -> list[tuple[float, str]]:
    number, unit = split_cell(text)
    return [(value, unit) for value in readings(number).values()]
