"""Whether the values in a journal still hold for a call of `optimize`.

Formulas and limits are worked out anew from the stored outputs. An edit of the function may or may
not change what it returns, and is as often the mending of a crash, so the run goes on. But the
journal keeps the doubt, and every call and report states it until the user vouches for the values.
An edit of an option's data is meant to change something. If the function may have read them, the
option's stored values are stale, and the call is refused.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from conewalk._driver.result import Evaluation
from conewalk._interface.by_name.reach import Reach
from conewalk._interface.scoring import Scoring
from conewalk._journal.edits import Edit
from conewalk._journal.lines import JournalError
from conewalk._journal.log import JournalUse
from conewalk._problem.formulas.constraints import WrittenFormula
from conewalk._problem.problem import Problem

CODE = "code"  # in the stored objective: a digest of the function and the data that it reads
_BY_OPTION = "options"  # the same for each key of its tables of options
DOUBTED = "doubted"  # there too, if some values are from before an edit of the function
_DOUBT = (
    "Warning: the function has changed, in its code or in data that it reads, since some of the "
    "journal's values were stored, so the answer may be wrong. If it would still return the same, "
    "give keep_values=True. If not, give a new journal."
)
_MOST_NAMED = 5  # edits in a message


class Change(NamedTuple):
    """Of a property, for an option that has a stored value."""

    variable: str
    label: str
    key: str
    was: float
    now: float

    def __str__(self) -> str:
        return f"{self.variable}.{self.key} was {self.was} for {self.label!r} and is now {self.now}"

    def is_in_formulas(self, problem: Problem, scoring: Scoring) -> bool:
        kept = problem.kept.formulas if problem.kept else ()
        texts = [*scoring.derived, *(each.text for each in scoring.goals.formulas)]
        texts += [each.reading for each in kept if isinstance(each, WrittenFormula)]
        name = re.escape(f"{self.variable}.{self.key}")
        return bool(re.search(rf"(?<![^\W\d]){name}\b", " ".join([*texts, *problem.row_names])))


@dataclass(frozen=True, kw_only=True)
class NamedJournal(JournalUse):
    problem: Problem
    scoring: Scoring
    reach: Reach
    keep_values: bool

    def objective(
        self, old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
    ) -> Mapping[str, Any]:
        if successes and CODE not in old.objective:
            raise self.refusal("it was not made by optimize")
        if lacking := self.scoring.lacking(successes):
            raise self.refusal(lacking)
        before, now = (each.objective.get(_BY_OPTION, {}) for each in (old, new))
        # An option that is away may come back changed.
        objective = {**new.objective, _BY_OPTION: before | now} if before else new.objective
        if successes and not self.keep_values:
            edited = {key for key in before.keys() & now.keys() if before[key] != now[key]}
            is_edited = old.objective[CODE] != new.objective[CODE]
            if stale := self._stale(old, new, edit, successes, edited, is_edited):
                raise self._staleness(stale)
            if is_edited or doubts(old) or edited.difference(labels_in(old), labels_in(new)):
                self.warn(f"{self.path}: {_DOUBT.removeprefix('Warning: ')}")
                return {**objective, DOUBTED: True}
        return objective

    def revised(self, evaluation: Evaluation) -> Evaluation:
        return self.scoring.revised(evaluation, self.problem)

    def refusal(self, reason: str) -> JournalError:
        return JournalError(
            f"{self.path} is the journal of a different problem: {reason}. Give another path; "
            "values that still hold can come along as evaluations=read_journal(path).to_frame()."
        )

    def _stale(
        self,
        old: Problem,
        new: Problem,
        edit: Edit,
        successes: Sequence[Evaluation],
        edited: set[str],
        is_edited: bool,
    ) -> dict[tuple[str, str], str]:
        """Why, by variable and option."""
        stale, reach = {}, self.reach
        for place, label in used_options(old, new, edit, successes):
            if label in edited:
                stale[new.variable_name(place), label] = f"what it reads for {label!r} has changed"
        for each in changed_properties(old, new, edit, successes):
            if (
                not reach.is_whole
                or each.key in reach.keys
                or each.now in reach.unwatched
                or (each.now in reach.numbers and (is_edited or each.label in edited))
                or not each.is_in_formulas(new, self.scoring)
            ):
                stale[each.variable, each.label] = f"{each}, and the function may read that"
        return stale

    def _staleness(self, stale: Mapping[tuple[str, str], str]) -> JournalError:
        reasons = [*stale.values()][:_MOST_NAMED] + ["..."] * (len(stale) > _MOST_NAMED)
        by_name = {name: [label for k, label in stale if k == name] for name, _ in stale}
        others = " & ".join(f"~old[{name!r}].isin({labels})" for name, labels in by_name.items())
        return JournalError(
            f"some values of the function in {self.path} may be stale: {'; '.join(reasons)}. If "
            "it would still return the same, give keep_values=True. If not, give another journal, "
            f"and bring the other values along: old = conewalk.read_journal({str(self.path)!r})"
            f".to_frame(), and then evaluations=old[{others}]."
        )


def doubts(problem: Problem) -> list[str]:
    """What a result and a report must say of a journal's problem."""
    return [_DOUBT] * bool(problem.objective.get(DOUBTED))


def labels_in(problem: Problem) -> set[str]:
    return {label for choice in problem.choices.values() for label in choice.all_labels}


def used_options(
    old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
) -> Iterator[tuple[int, str]]:
    """The listed options that have a stored value, each with its variable's present place."""
    for place, now in new.choices.items():
        was = int(edit.order[place])
        for index in sorted({round(each.x[was]) for each in successes}) if now.labels else ():
            if (label := old.choices[was].all_labels[index]) in now.indices:
                yield place, label


def changed_properties(
    old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
) -> Iterator[Change]:
    for place, label in used_options(old, new, edit, successes):
        present = new.choices[place].properties_of(label)
        for key, was in old.choices[int(edit.order[place])].properties_of(label).items():
            if present.get(key, was) != was:
                yield Change(new.variable_name(place), label, key, was, present[key])


def identity(reach: Reach) -> dict[str, Any]:
    """What a journal keeps of the function."""
    options = {label: _digest(data) for label, data in sorted(reach.by_option.items())}
    whole = {CODE: _digest({*map(ascii, reach.code), *reach.data})}
    return {**whole, _BY_OPTION: options} if options else whole


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256(ascii(sorted(texts)).encode()).hexdigest()[:16]
