"""Outputs that matter to the answer, and yet have never changed.

A label may be followed by some other number than the one that is meant, such as the 1 in
`PRESSURE DROP (1 PASS)`. Every evaluation then succeeds, and a limit on that output does nothing.
The only trace is that the number is always the same. A flag that says "converged" looks alike, so
this is a warning and no error.
"""

from __future__ import annotations

import re

import numpy as np

from conewalk._driver.history import History
from conewalk._interface.text.wording import values_text
from conewalk._problem.observed import observed_in
from conewalk._problem.problem import Problem

_FEWEST = 10  # different points, and at least n + 1, so that every variable may have moved
_MOST_NAMED = 5


def unvarying_warnings(problem: Problem, history: History) -> list[str]:
    history, used, found = history._with_points(), _used(problem), list[str]()
    failures = history._causes()
    successes = [k for k in range(len(history._measured)) if k not in failures]
    advice = "check how it is computed"
    if "command" in problem.objective:
        advice = "the wrong number may have been read. conewalk check --try shows its line"
    for output in (each for each in problem.outputs if each.name in used):
        places = [k for k in successes if output.key in history._measured[k]]
        rows = (history._measured[k][output.key] for k in places)
        first = next(rows, None)
        if first is None or not all(np.array_equal(first, row) for row in rows):
            continue
        if len(np.unique(history.x[places], axis=0)) >= max(_FEWEST, problem.n + 1):
            value = values_text(first) if first.size == 1 else "the same"
            found.append(
                f"Warning: {output.name} was {value} in all {len(places)} successful evaluations, "
                f"whatever the variables were. If it should vary, do not trust the answer: "
                f"{advice}."
            )
    more = len(found) - _MOST_NAMED
    return found[:_MOST_NAMED] + [f"The same holds for {more} more outputs."] * (more > 0)


def _used(problem: Problem) -> set[str]:
    """The words of the limits and the objective. A journal has only the text of a formula."""
    texts = [each.name for each in problem.outputs if each.is_limited]
    texts += [str(problem.objective.get("value", ""))]
    texts += [each.name for each in observed_in(problem.objective)]
    texts += problem.objectives.names if problem.objectives else ()
    return {word for text in texts for word in re.findall(r"\w+", text)}
