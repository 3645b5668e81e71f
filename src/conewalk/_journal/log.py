"""A run's own journal: what it writes there, and how it takes up an edited problem.

Each thing that happens becomes a record. An evaluation is synced at once; most other records wait
and go out with the next one, so that opening a journal and doing nothing leaves it as it was.
"""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.gate import fingerprint
from conewalk._driver.history import Answer
from conewalk._driver.result import Evaluation
from conewalk._journal import edits, fronts, records
from conewalk._journal.calls import Marks
from conewalk._journal.file import JournalFile
from conewalk._journal.handouts import Handouts
from conewalk._journal.lines import FORMAT, VERSION, JournalError
from conewalk._journal.records import Record
from conewalk._journal.repeats import without_copies
from conewalk._problem.problem import Problem
from conewalk._protocol import Hint
from conewalk._warnings import warn

_CARRYING = (
    "evaluations=(old.x, old.fun[:, 0]) takes the first.",
    'evaluations=(old.x, np.column_stack([old.fun, old.outputs["mass"]])) adds an output.',
)


@dataclass(frozen=True)
class JournalUse:
    """Where the journal is, and how to treat it. The command line knows more, and overrides."""

    path: Path
    imports: Sequence[tuple[str, Sequence[Evaluation]]] = ()  # each with its source's path
    is_by_hand: bool = False  # whether points are written down as they are asked for
    is_trial: bool = False  # whether the evaluations only show that the objective works

    @classmethod
    def of(cls, journal: Any) -> JournalUse:
        if not isinstance(journal, str | os.PathLike | JournalUse):
            raise TypeError(f"journal must be a path, not {type(journal).__name__}")
        return journal if isinstance(journal, JournalUse) else cls(Path(journal))

    def objective(
        self, old: Problem, new: Problem, edit: edits.Edit, successes: Sequence[Evaluation]
    ) -> Mapping[str, Any]:
        """What to store of the objective. Raises `JournalError` if the values may be stale."""
        if old.objective:
            raise self.refusal("it was made from a problem file, or by optimize or curve_fit")
        before, now = fronts.count_of(old, successes), fronts.count_of(new, ())
        if successes and before != now and (now or before == 1):
            raise JournalError(
                f"{self.path} has {before} objective{'s' * (before > 1)}, and this call has "
                f"{now or 'several'}, with no names to match them by. Give another path, and bring "
                "the values along from old = read_journal(path), with a column for each objective: "
                + _CARRYING[before == 1]
            )
        return new.objective

    def confirmed(self, objective: Mapping[str, Any]) -> Mapping[str, Any]:
        """The same, once an evaluation has shown what the objective does."""
        return objective

    def revised(self, evaluation: Evaluation) -> Evaluation:
        """As the present problem would have recorded it. Itself, if that changes nothing."""
        return evaluation

    def holds(self, evaluations: Sequence[Evaluation]) -> None:
        """Hear of all that the journal has, before the run goes on."""

    def gains(self, number: int, evaluation: Evaluation) -> None:
        """Hear of each new evaluation, with its number in the journal."""

    def refusal(self, reason: str) -> JournalError:
        return JournalError(
            f"{self.path} is the journal of a different problem: {reason}. Give another path; "
            "values that still hold can come along, from read_journal, as `evaluations`."
        )

    def inform(self, text: str) -> None:
        """Say what is worth knowing, and no cause for concern."""

    def warn(self, text: str) -> None:
        warn(text)


def _sampled(problem: Problem, start: Array) -> Record:
    """At a point near the start where no term is likely to vanish."""
    if not problem.kept:
        return {}
    system, shares = problem.system, np.random.default_rng(0).uniform(0.01, 0.1, problem.n)
    up, down = (
        np.minimum(system.ub - start, 1 + abs(start)),
        np.minimum(start - system.lb, 1 + abs(start)),
    )
    shares[list(problem.choices)] = 0.0
    return records.kept_record(problem, start + shares * np.where(up >= down, up, -down))


class Journal:
    """`contents` follow what is noted here, up to the first new evaluation."""

    def __init__(self, use: JournalUse) -> None:
        self.use, self._file = use, JournalFile(use.path)
        try:
            self.contents = self._file.read()
        except BaseException:
            self.close()
            raise
        self.has_grown, self._count = False, len(self.contents.evaluations)
        self._failures: dict[bytes, list[int]] = defaultdict(list)  # the run's own, by point
        self._hint: Hint | None = None  # the last that the method gave
        self.marks = Marks(self.contents.calls)

    @property
    def is_closed(self) -> bool:
        return self._file.is_closed

    @property
    def problem(self) -> Problem:
        """As the journal has it. Its indices stand for the labels that are written."""
        assert self.contents.problem
        return self.contents.problem

    def begin(self, problem: Problem, settings: Record) -> None:
        """Write the first line of a new journal."""
        if problem.kept:
            start = records.read_point(settings["x0"], problem)
            problem = replace(problem, kept_record=_sampled(problem, start))
        stated = records.problem_line(problem)
        self._note({"format": FORMAT, "version": VERSION, **stated, "settings": settings})
        self.flush()

    def take_up(self, problem: Problem, start: Array) -> edits.Edit:
        """Go on with this problem. Raises if the values do not apply."""
        contents, old = self.contents, self.problem
        old_start = self.start_of(contents.settings)
        try:
            edit = edits.compare(old, problem, old_start, start)
        except edits.Unrelated as reason:
            raise self.use.refusal(str(reason)) from None
        successes = [each for each in contents.evaluations if not each.has_failed]
        has_values = bool(successes)
        is_same = edit.is_equivalent and not edit.is_reordered
        kept = old.kept_record if is_same else _sampled(problem, start)
        objective = self.use.objective(old, problem, edit, successes)
        stated = records.problem_line(replace(problem, objective=objective, kept_record=kept))
        is_mended = not has_values and objective != old.objective
        self.withdraw(range(self._count) if is_mended else contents.unmarked_outage())
        if edit.is_reordered or stated != records.problem_line(old):
            order = {"order": edit.order.tolist()} if edit.is_reordered else {}
            self._note({**stated, "equivalent": edit.is_equivalent, **order})
        for place, each in enumerate(contents.evaluations):
            if (revised := self.use.revised(each)) is not each:
                self.revise(place, revised)
                edit = edit._replace(is_equivalent=False, is_restated=True)
            if revised.has_failed and place not in contents.imported:
                self._failures[fingerprint(revised.x)].append(place)
        self.use.holds(contents.evaluations)
        if problem.variable_names:
            return edit
        if edit.is_reordered:
            self.use.warn(
                f"{self.use.path}: the variables are taken to be the journal's in the order "
                f"{edit.order.tolist()}, since the bounds, constraints and start have moved so. If "
                "the function's variables have not moved, give another path."
            )
        elif has_values and edits.is_shuffled(old, problem, old_start, start):
            self.use.warn(
                f"{self.use.path}: the start is the journal's in another order. The variables are "
                "taken to be in their old order; if they have moved, give another path."
            )
        return edit

    def start_of(self, settings: Record) -> Array | None:
        """None if the settings have no usable one."""
        try:
            return records.read_point(settings["x0"], self.problem)
        except (LookupError, TypeError, ValueError, OverflowError):
            return None

    def take_imports(self) -> int:
        """Note those that are new, and return their count. A success replaces a failure."""
        evaluations, before = self.contents.evaluations, self._count
        for source, offered in self.use.imports:
            new = list(without_copies(map(self.use.revised, offered), evaluations))
            for each in new:
                self.add(each, source=Path(source).name)
            self.use.inform(f"Took {len(new)} new evaluations from {source}.")
        if touched := {fingerprint(each.x) for each in evaluations[before:]}:
            touched &= {fingerprint(each.x) for each in evaluations if not each.has_failed}
            self.withdraw(
                k for k, e in enumerate(evaluations) if e.has_failed and fingerprint(e.x) in touched
            )
        return self._count - before

    def withdraw(self, failures: Iterable[int]) -> list[int]:
        """Note that these say nothing of their points. Returns the places that are new to that."""
        if new := sorted(set(failures) - self.contents.withdrawn):
            self.contents.withdraw(new)
            self._add({"withdrawn": [place + 1 for place in new]})
        return new

    def places_of(self, streak: Iterable[Evaluation]) -> list[int]:
        """Of the run's latest failures. Earlier ones at the same points are not among them."""
        places = []
        for key, count in Counter(fingerprint(each.x) for each in streak).items():
            places += [k for k in self._failures[key] if k not in self.contents.withdrawn][-count:]
        return places

    def note_infeasible(self, evaluations: Iterable[Evaluation]) -> None:
        """A reader has no formulas, and so cannot tell which points break a kept constraint."""
        contents, keys = self.contents, {fingerprint(each.x) for each in evaluations}
        if not (contents.problem and contents.problem.kept_record):
            return
        places = {k for k, each in enumerate(contents.evaluations) if fingerprint(each.x) in keys}
        if not places <= contents.infeasible:
            self._note({"infeasible": [place + 1 for place in sorted(places)]})

    def hand_out(
        self, points: Mapping[bytes, Array], spares: Container[bytes] = (), is_late: bool = False
    ) -> None:
        """Give an id to each, by its fingerprint, that is not out already. Any spares come last.

        The points themselves are written if their results may come to another process. That is
        so by hand, and in an asynchronous run, where a result `is_late` as a rule.
        """
        new = self._handouts.give(points)
        if self.use.is_by_hand or is_late:
            if self._handouts.unwritten():
                spare = {number for key, number in new.items() if key in spares}
                self._note_asked({number: points[key] for key, number in new.items()}, spare)
            self._file.flush(sync=self.use.is_by_hand)

    def give_id(self, x: Array) -> int:
        """With no method running."""
        self._note_asked({self.contents.last_id + 1: x})
        return self.contents.last_id

    def add(self, evaluation: Evaluation, answers: int = 0, source: str = "") -> None:
        """With no method running. One from another `source` does not count toward the budget."""
        more = {name: each for name, each in (("id", answers), ("from", source)) if each}
        self._note(self._numbered(evaluation) | more | Marks(self.contents.calls).next(1))

    def revise(self, place: int, evaluation: Evaluation) -> None:
        self._note({"revised": records.evaluation_record(place + 1, evaluation, self.problem)})

    def restart(
        self, settings: Record, retry: Sequence[int], resumes: bool, hint: Hint | None
    ) -> None:
        """Note that the method begins again, from the best point."""
        more = {"retry": [k + 1 for k in retry], "hint": hint and records.hint_record(hint)}
        self._note({"restart": settings, "resumes": resumes} | {k: v for k, v in more.items() if v})

    def note_settings(self, settings: Record) -> None:
        """Note that the same start goes on with these, which have taken the same steps so far."""
        self._note({"settings": settings})

    def append(self, evaluation: Evaluation, workers: int = 1) -> None:
        """Write the evaluation of a point that the method asked for."""
        order = self._handouts.answer(fingerprint(evaluation.question))
        if not self.has_grown and (problem := self.contents.problem):
            self.has_grown, self.contents.evaluations = True, []  # the driver has them
            if (objective := self.use.confirmed(problem.objective)) != problem.objective:
                stated = records.problem_line(replace(problem, objective=objective))
                self._add({**stated, "equivalent": True})
        if evaluation.has_failed:
            self._failures[fingerprint(evaluation.x)].append(self._count)
        self._add(self._numbered(evaluation) | order | self.marks.next(workers))
        self.flush()
        self.use.gains(self._count, evaluation)

    def note_hint(self, hint: Hint | None) -> None:
        """Keep the method's latest, if the journal does not have it yet."""
        if hint is None or hint is self._hint:
            return
        before, self._hint = self._hint or self.contents.hints.latest, hint
        record = records.hint_record(hint)
        if before is None or record != records.hint_record(before):
            self._add({"hint": record})
            # The next evaluation may take hours, and will sync it or report a full disk.
            if self.has_grown:
                with suppress(JournalError):
                    self._file.flush(sync=False)

    def end(self, answer: Answer, settings: Record, findings: Record) -> None:
        more = {"findings": findings} if findings else {}
        record = records.answer_record(answer, self.problem)
        self._add({"end": record, "settings": settings, **more})
        self.flush()

    def flush(self) -> None:
        self._file.flush()

    def remove(self) -> None:
        self._file.remove()

    def close(self) -> None:
        self._file.close()

    @cached_property
    def _handouts(self) -> Handouts:
        """Not before the first is needed, by when it is settled whether the run was retraced."""
        return Handouts(self.contents)

    def _numbered(self, evaluation: Evaluation) -> Record:
        self._count += 1
        record = records.evaluation_record(self._count, evaluation, self.problem)
        return record | {"tried": True} if self.use.is_trial else record

    def _note_asked(self, points: Mapping[int, Array], spares: Container[int] = ()) -> None:
        asked = [
            {"id": number, "x": self.problem.shown(x)}
            | ({"spare": True} if number in spares else {})
            for number, x in points.items()
        ]
        self._note({"asked": asked})

    def _note(self, record: Record) -> None:
        self.contents.take(record)
        self._add(record)

    def _add(self, record: Record) -> None:
        """An older journal stays in its version until there is something to add."""
        if self.contents.version < VERSION:
            self.contents.version = VERSION
            self._file.add([{"version": VERSION}])
        self._file.add([record])
