"""What is to be made small or large: the formulas under `minimize` and `maximize`.

One formula in all is a plain objective, and several are a trade-off. Those to minimise come first.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from conewalk._problem.formulas.constraints import Quantity, parse_quantity
from conewalk._problem.objectives import MOST, Objectives
from conewalk._problem.stated.constraints import Names
from conewalk._problem.stated.entries import Entries

SENSE_KEYS = {
    f"{stem}i{letter}e": f"{stem}ize" for stem in ("minim", "maxim") for letter in ("z", "s")
}


class Goals(NamedTuple):
    """There are none if the simulator gives the value itself, or for a fit."""

    formulas: tuple[Quantity, ...] = ()
    senses: tuple[str, ...] = ()

    @property
    def objectives(self) -> Objectives | None:
        names = tuple(each.text for each in self.formulas)
        return Objectives(names, self.senses) if names[1:] else None

    @property
    def identity(self) -> dict[str, Any]:
        """What a journal keeps of them. A trade-off has its senses in its `objectives`."""
        if objectives := self.objectives:
            return {"sense": "minimize", "value": list(objectives.names)}
        return {"sense": self.senses[0], "value": self.formulas[0].text} if self.formulas else {}


def read_goals(table: Entries, names: Names) -> Goals:
    formulas, senses = dict[str, Quantity](), list[str]()
    keys = [key for key in SENSE_KEYS if key in table]
    for key in keys:
        given = table.entries[key]
        texts = given if isinstance(given, list) else [given]
        if not all(isinstance(text, str) and text.strip() for text in texts):
            forms = 'a formula in quotes, or a list of them such as ["mass", "sag"]'
            raise table.error(key, f"this must be {forms}, not {given!r:.60}")
        for text in texts:
            formula = names.parsed(parse_quantity, table, key, text)
            if (spelling := "".join(formula.text.split())) in formulas:
                raise table.error(key, f"{formula.text} is given twice as an objective. Keep one")
            if len(formulas) == MOST:
                reason = f"a trade-off has at most {MOST} objectives"
                raise table.error(key, f"{reason}. Give the others limits among the constraints")
            formulas[spelling] = formula
            senses.append(SENSE_KEYS[key])
    if keys and not formulas:
        raise table.error(keys[0], "this list is empty. Give it a formula")
    return Goals(tuple(formulas.values()), tuple(senses))
