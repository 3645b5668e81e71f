"""What `ask` and `tell` say of results that look like a slip of the finger."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from conewalk._journal.contents import Contents
from conewalk._problem.objectives import OBJECTIVES
from conewalk._status import REFUTED

_FAR = 3.0  # times the range of all the others; a slipped decimal point gives about nine
_FAR_WORSE = 10.0  # a bad setting often does give a value that is far worse
_FEWEST = 5  # other values, for their range to mean something
_MEND = "If that is a slip, correct it and tell the table again with --amend."


def name_of(contents: Contents, place: int) -> str:
    return f"id {contents.ids[place]}" if contents.ids[place] else f"evaluation {place + 1}"


def far_results(contents: Contents) -> Iterator[str]:
    """However long ago they were told, since a slip misleads the search while it stands."""
    if not (problem := contents.problem):
        return
    several = problem.objectives
    found = {
        place: each.outputs[OBJECTIVES.key] if several else np.array([each.value])
        for place, each in enumerate(contents.evaluations)
        if not each.has_failed and (not several or OBJECTIVES.key in each.outputs)
    }
    if len(found) <= _FEWEST:
        return
    aims = zip(several.names, several.signs, strict=True) if several else [("value", problem.sign)]
    for (name, sign), values in zip(aims, np.array([*found.values()]).T, strict=True):
        order = np.argsort(values)
        for end, others, factor in ((0, order[1:], _FAR), (-1, order[:-1], _FAR_WORSE)):
            place, value, rest = [*found][order[end]], values[order[end]], values[others]
            if np.abs(rest - value).min() > factor * np.ptp(rest) > 0:
                low, high = sorted(sign * rest[[0, -1]] + 0.0)
                yield (
                    f"warning: the {name} {sign * value + 0.0:.6g} of {name_of(contents, place)} "
                    f"is far from all other results, which lie from {low:.6g} to {high:.6g}. "
                    + _MEND
                )


def set_aside(contents: Contents, message: str) -> Iterator[str]:
    """Whose value it is that the answer's message has set aside."""
    assert contents.problem
    for place, each in enumerate(contents.evaluations):
        if REFUTED.format(value := contents.problem.sign * each.value + 0.0) in message:
            yield f"The value {value:.6g} of {name_of(contents, place)} is set aside. {_MEND}"
