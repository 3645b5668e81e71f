"""The failed evaluations, by cause and by place."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Mask, row_norms
from conewalk._driver.history import kind_of_cause
from conewalk._interface.report.subject import Subject
from conewalk._interface.text.wording import CHECK_THE_LABEL, rounded
from conewalk._journal.contents import WITHDRAWN

MOST_CAUSES = 30
_SHOWN = 8  # numbers of evaluations
_LEAST_DIGITS = 3
_FEWEST = 3  # failures that can show a pattern
_NEAREST = 4  # times n + 1, which is two polls
_EDGE = 0.3  # the share of those that fail: at an edge about half do
_SEPARATED = 0.7  # the share of failures beyond a threshold, less that of successes
_CHANCE = 2.0  # over the root of the smaller count: a smaller separation may be chance


class Cause(NamedTuple):
    times: int
    evaluations: str
    headline: str
    details: str  # of the first
    place: str


def causes(run: Subject) -> list[Cause]:
    """The commonest first, and those that the summary does not count last."""
    notes, groups = run.history._causes(), defaultdict(list)
    for index, note in notes.items():
        groups[_origin(run, index), kind_of_cause(note.removeprefix(WITHDRAWN))].append(index)
    ranked = sorted(groups.items(), key=lambda group: (bool(group[0][0]), -len(group[1])))
    found = []
    for (origin, _), places in ranked[:MOST_CAUSES]:
        headline, _, details = notes[places[0]].removeprefix(WITHDRAWN).partition("\n")
        headline = headline if run.failed.all() else headline.replace(CHECK_THE_LABEL, "")
        numbers = ", ".join(str(k + 1) for k in places[:_SHOWN]) + ", …" * (len(places) > _SHOWN)
        is_member = np.isin(np.arange(len(run.history)), places)
        found.append(
            Cause(len(places), numbers, origin + headline, details, _place(run, is_member))
        )
    if rest := sum(len(places) for _, places in ranked[MOST_CAUSES:]):
        found.append(Cause(rest, "", "other causes, which the table of evaluations has", "", ""))
    return found


def edge_text(run: Subject) -> str:
    """Failures beside the answer may hold it back as a limit does."""
    places = np.setdiff1d(np.flatnonzero(run.is_alike), list(run.contents.withdrawn))
    distances = row_norms((run.history.x[places] - run.x) / run.units)
    nearest = places[np.argsort(distances)[: _NEAREST * (run.problem.n + 1)]]
    if (failed := np.count_nonzero(run.failed[nearest])) < max(_EDGE * nearest.size, _FEWEST):
        return ""
    near = f"Of the {nearest.size} evaluations nearest to the answer, {failed} failed"
    return f"{near}, so an edge of failures may hold it back."


def _origin(run: Subject, index: int) -> str:
    """Empty for the failures that the summary counts."""
    if index not in run.history._uncounted:
        return ""
    return "from elsewhere: " if index in run.contents.imported else WITHDRAWN


def _place(run: Subject, is_member: Mask) -> str:
    """The option or the threshold that best parts these failures from the successes."""
    ours, others = run.history.x[is_member], run.history.x[~run.failed]
    if min(len(ours), len(others)) < _FEWEST:
        return "too few to tell"
    best, text = (
        max(_SEPARATED, min(_CHANCE / min(len(ours), len(others)) ** 0.5, 0.99)),
        "no single variable explains them",
    )
    for k, name in enumerate(run.names):
        if run.is_option[k]:
            options, times = np.unique(ours[:, k], return_counts=True)
            for option, count in zip(options.tolist(), times.tolist(), strict=True):
                alike = np.count_nonzero(others[:, k] == option)
                if (gap := count / len(ours) - alike / len(others)) > best:
                    best, text = gap, f"{count} have {run.setting_text(k, option)}, "
                    text += f"as {alike} of {len(others)} successes do"
            continue
        for sign, relation in ((1, "≥"), (-1, "≤")):
            levels = np.sort(sign * ours[:, k])
            beyond = len(levels) - np.searchsorted(levels, levels)
            rivals = len(others) - np.searchsorted(np.sort(sign * others[:, k]), levels)
            at = int((gaps := beyond / len(ours) - rivals / len(others)).argmax())
            if gaps[at] > best:
                best = gaps[at]
                # A rounded threshold must still part the very same evaluations.
                column = sign * run.history.x[:, k]
                below = column[column < levels[at]].max(initial=-np.inf)
                level = sign * _rounded_down(float(levels[at]), below) + 0.0
                text = f"{beyond[at]} have {name} {relation} {repr(level).removesuffix('.0')}, "
                text += f"as {rivals[at]} of {len(others)} successes do"
    return text


def _rounded_down(level: float, below: float) -> float:
    """To as few digits as leave it above `below`, and no fewer than place the failures well."""
    return next(y for count in range(_LEAST_DIGITS, 18) if (y := rounded(level, count, -1)) > below)
