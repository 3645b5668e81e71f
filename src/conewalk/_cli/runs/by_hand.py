"""Asking for points, and telling their results, with days and a spreadsheet in between.

`ask` gives a table with an id for each point, and `tell` takes it back filled in. A row is known by
its id, so a point that is asked for again has a row of its own, and a table may be told twice.
In an asynchronous run `ask` gives new points whatever is owed. Each command is a new process, which
finds the method's place by retracing the journal.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.advice import SUGGESTION, suits_global
from conewalk._cli.runs.columns import Columns, Reading
from conewalk._cli.runs.form import Form, check_destination
from conewalk._cli.runs.staleness import JobJournal
from conewalk._cli.runs.told_table import ToldTable
from conewalk._cli.text.spreadsheet import count_rows
from conewalk._driver.gate import fingerprint
from conewalk._driver.result import Result
from conewalk._interface.optimizer import Optimizer
from conewalk._journal.contents import Contents, peek
from conewalk._journal.lines import JournalError
from conewalk._journal.lists import with_removed
from conewalk._journal.log import Journal

_OUTSIDE = (
    "warning: {}: the settings of {} break a bound or a constraint. They are stored, but cannot "
    "be the answer."
)
_REMOVED = (
    "warning: {}: the settings of {} have an option or a size that is no longer listed. They are "
    "stored, and cannot be the answer unless it is listed again."
)
_OFF_STEP = (
    "{}: the settings of {} are off a step: a value is no multiple of its variable's step. "
    "They count as they were used."
)
_OFF_LIST = "{}: the settings of {} have a size that is not listed. They count as they were used."
_ROUNDED = (
    "warning: {}: the settings of {} were run before, though others were asked for. If you "
    "cannot set them more finely, give those variables a step."
)
_BATCH_OWED = (
    "Points awaiting a result: {}. New points come when you have given all their results with "
    "conewalk tell."
)
_AT_ANY_TIME = " To get new ones at any time, put `asynchronous = true` in [solver]."
_OUT = "Earlier points awaiting a result: {}. `ask --pending` gives them again."
_RULED_OUT = (
    "The problem file now rules out id {}, so do not run that. A result that you already have "
    "can still be told."
)
_TO_END = (
    " The run waits for them, so if a result will never come, write failed in its place and tell "
    "the table."
)
_RETRY = "Everything failed for a while, so mend the cause and run these again: id {}."
_NO_BUDGET = "max_evals leaves no more. Raise it in [solver] to go on"
_ENDED = "the search has ended"
_NO_POINTS = "the constraints and steps leave no more"


class TableError(ValueError):
    """A told table is unusable, and nothing of it has been taken."""


class Lab:
    """The journal gives each point an id as it is asked for, and is all the state there is."""

    def __init__(self, job: Job, keep_values: bool, say: Callable[[str], None]) -> None:
        self._job, self._say, self._path = job, say, job.solver.journal.absolute()
        self._use = JobJournal(
            self._path, is_by_hand=True, job=job, keep_values=keep_values, say=say
        )
        self._columns = Columns(job.problem, job.objective.scoring)
        self._start, self._gate = job.entrance()
        self._is_asynchronous = job.solver.settings["asynchronous"]

    def ask(self, count: int | None) -> dict[int, Array] | Result:
        """The points to evaluate, by their ids; or else how the run has ended.

        They are new ones, except that in batches those that are owed come first.
        """
        owed = self._owed()
        if owed and not self._is_asynchronous:
            self._say(_BATCH_OWED.format(len(owed)) + _AT_ANY_TIME * ((count or 0) > len(owed)))
            return self._noting_repeats(owed, count)
        if not self._path.exists() and suits_global(self._job):
            self._say(SUGGESTION)
        with self._optimizer(count or 1) as optimizer:
            if optimizer.done:
                if owed:
                    self._say(_OUT.format(len(owed)))
                return optimizer.result
            driver = optimizer._driver
            if self._is_asynchronous:
                count = count or max(driver.settings.batch - len(driver.owed), 1)
            # While the journal is locked, or another process's points might pass for ours.
            new, is_over = optimizer._hand_out_by_id(count), driver.is_over
            room = driver.stopping.max_evals - optimizer.result.nfev
        if len(new) < (count or 0):
            cause = _NO_BUDGET if room <= len(owed | new) else _ENDED if is_over else _NO_POINTS
            self._say(
                f"Only {len(new)} of {count} points can be given: {cause}."
                if new
                else f"No new points: {cause}."
            )
        if owed:
            self._say(_OUT.format(len(owed)) + _TO_END * (not (self._note_retries() or new)))
        return self._noting_repeats(new)

    def pending(self, count: int | None) -> dict[int, Array]:
        """The points that are owed, and never a new one."""
        self._say(f"Points awaiting a result: {len(owed := self._owed())}.")
        if dormant := self._path.exists() and sorted(peek(self._path).owed().keys() - owed.keys()):
            self._say(_RULED_OUT.format(", ".join(map(str, dormant))))
        return self._noting_repeats(owed, count)

    def as_form(self, points: Mapping[int, Array]) -> Form:
        columns, problem = self._columns, self._job.problem
        headings = [columns.id, *problem.variable_names, *columns.results]
        options = {problem.variable_name(k): each.labels for k, each in problem.choices.items()}
        return Form(headings, [[id, *problem.shown(x)] for id, x in points.items()], options)

    def check_replaceable(self, path: Path) -> None:
        """Raise unless a new table can go there, and the journal has all that the old one holds."""
        try:
            check_destination(path)
        except ValueError as error:
            raise TableError(str(error)) from None
        if not path.exists() or not path.stat().st_size:
            return
        contents = peek(self._path) if self._path.exists() else Contents()
        columns = self._columns
        if contents.problem:  # an edit may have changed the variables' order, or the value
            with closing(Journal(self._use)) as journal, suppress(JournalError):
                journal.take_up(self._use.problem, self._start)
                contents, columns = journal.contents, self._columns_of(journal)
            if not contents.problem or contents.problem.n != self._start.size:
                contents = Contents()
            elif columns is self._columns and (stored := contents.problem).choices:
                columns = Columns(stored, columns.scoring)  # its points have the old indices
        try:
            table = ToldTable(path, Reading(), columns, self._gate, contents, lambda _: None)
            table.require_all_told()
        except ValueError as error:
            reason = (
                f"{error}\nSo {path} is left as it is. Store its results with conewalk tell, or "
                "give --out another name."
            )
            raise TableError(reason) from None

    def tell(self, path: Path, reading: Reading, amend: bool) -> Result:
        """All of the table, or nothing."""
        if is_new := not self._path.exists():
            self._optimizer(1).close()
        with closing(Journal(self._use)) as journal:
            journal.take_up(self._use.problem, self._start)
            before = len(journal.contents.evaluations)
            try:
                notes = self._take(journal, path, reading, amend)
            except ValueError as error:
                if is_new:
                    journal.remove()
                raise TableError(f"{error}\nNothing was taken from the table.") from None
            journal.flush()
            count, owed = (
                len(journal.contents.evaluations) - before,
                self._feasible(journal.contents),
            )
            if own := len(journal.contents.imported):
                notes.append(
                    f"Results that were not asked for, and do not count toward max_evals: {own} in "
                    "all."
                )
        for note in notes:
            self._say(note)
        self._say(
            f"Took {count} new result{'s' * (count != 1)}. Points awaiting a result: {len(owed)}."
        )
        with self._optimizer(1) as optimizer:
            result = optimizer.result
        if self._is_asynchronous:  # in batches, the next `ask` gives them
            self._note_retries()
        return result

    def _columns_of(self, journal: Journal) -> Columns:
        """A table from before an edit may have options that only the journal still knows."""
        return Columns(with_removed(self._job.problem, journal.problem), self._columns.scoring)

    def _optimizer(self, count: int) -> Optimizer:
        """With a new batch size the method must begin again, so that follows `count` only upward.

        An asynchronous run gives any number of points with the size that the file states.
        """
        settings = dict(self._job.solver.settings)
        if not self._is_asynchronous:
            before = peek(self._path).settings.get("batch") if self._path.exists() else None
            before = before if isinstance(before, int) else 1
            settings["batch"] = max(count, settings["batch"], before)
        problem = self._use.problem
        return Optimizer(self._job.start(), constraints=problem, journal=self._use, **settings)

    def _noting_repeats(
        self, points: dict[int, Array], most: int | None = None
    ) -> dict[int, Array]:
        points = dict(islice(points.items(), most))
        known = {fingerprint(each.x) for each in peek(self._path).kept()} if points else set()
        if repeats := [str(number) for number, x in points.items() if fingerprint(x) in known]:
            self._say(f"Asked for again on purpose, so run anew: id {', '.join(repeats)}.")
        return points

    def _note_retries(self) -> bool:
        """Say which points are owed once more, since their failures were withdrawn, if any are."""
        contents = peek(self._path)
        withdrawn = {contents.ids[place] for place in contents.withdrawn}
        if ids := sorted(withdrawn.intersection(self._feasible(contents))):
            self._say(_RETRY.format(", ".join(map(str, ids))))
        return bool(ids)

    def _owed(self) -> dict[int, Array]:
        if not self._path.exists():
            return {}
        with closing(Journal(self._use)) as journal:
            if journal.contents.owed():
                journal.take_up(self._use.problem, self._start)
            if owed := self._feasible(journal.contents):
                journal.flush()
            return owed

    def _feasible(self, contents: Contents) -> dict[int, Array]:
        """An edit of the problem may have ruled out some that are owed."""
        return {number: x for number, x in contents.owed().items() if self._gate.contains(x)}

    def _take(self, journal: Journal, path: Path, reading: Reading, amend: bool) -> list[str]:
        """Returns what there is to say of it."""
        contents, notes, gate = journal.contents, list[str](), self._gate
        table = ToldTable(path, reading, self._columns_of(journal), gate, contents, self._say)
        before = {fingerprint(each.x) for each in contents.kept()}
        remarks, outside, kinds = defaultdict[str, list[int]](list), [], journal.problem.kinds
        for line, told, number, place in table.news(amend):
            if place is not None:
                journal.revise(place, told)
                notes.append(f"Amended evaluation {place + 1} with the row on line {line}.")
            elif number:
                journal.add(told, number)
                if told.asked is not None and fingerprint(told.x) in before:
                    remarks[_ROUNDED].append(line)
            else:
                journal.add(told, own := journal.give_id(told.x), path.name)
                kind = "The replicate" if fingerprint(told.x) in before else "Your own experiment"
                notes.append(f"{kind} on line {line} has the id {own}.")
            before.add(fingerprint(told.x))
            if kinds and kinds.are_removed(told.x[None])[0]:
                remarks[_REMOVED].append(line)
            elif gate.stand_in(told.x) is None:
                outside.append(told)
                remarks[_OUTSIDE].append(line)
            elif not gate.contains(told.x):
                is_size = kinds and kinds.choices.keys() & kinds.off_step(told.x)
                remarks[_OFF_LIST if is_size else _OFF_STEP].append(line)
        journal.note_infeasible(outside)
        return notes + [text.format(path, count_rows(lines)) for text, lines in remarks.items()]
