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
from functools import cache
from itertools import islice
from pathlib import Path

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.advice import SUGGESTION, suits_global
from conewalk._cli.runs.columns import Columns, Reading
from conewalk._cli.runs.form import Form, check_destination
from conewalk._cli.runs.remarks import far_results, name_of, set_aside
from conewalk._cli.runs.staleness import JobJournal
from conewalk._cli.runs.told_table import ToldTable
from conewalk._driver.gate import fingerprint
from conewalk._driver.result import Result
from conewalk._interface.optimizer import Optimizer
from conewalk._journal.contents import Contents, peek
from conewalk._journal.lines import JournalError
from conewalk._journal.lists import with_removed
from conewalk._journal.log import Journal
from conewalk._listing import first_few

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
    "They count as they were used, and can be the answer."
)
_OFF_LIST = (
    "{}: the settings of {} have a size that is not listed. They count as they were used, and can "
    "be the answer."
)
_DEVIATES = "{}: these settings differ from those asked for, and are stored as they were used: {}."
_BARRED = (
    "The problem file has changed, and the settings of {} break a bound or a constraint. They stay "
    "in the journal, but cannot be the answer."
)
_MOST_NAMED = 8  # rows in a message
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
        once = cache(say)  # a command opens the journal several times
        self._use = JobJournal(
            self._path, is_by_hand=True, job=job, keep_values=keep_values, say=once
        )
        self._columns = Columns(job.problem, job.objective.scoring)
        self._start, self._gate = job.entrance()
        self._is_asynchronous = job.solver.settings["asynchronous"]

    def ask(self, count: int | None) -> dict[int, Array] | Result:
        """The points to evaluate, by their ids; or else how the run has ended.

        They are new ones, except that in batches those that are owed come first.
        """
        owed = self._owed()
        for note in far_results(peek(self._path)) if self._path.exists() else ():
            self._say(note)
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

    def check_replaceable(self, path: Path) -> str:
        """Raise unless a new table can go there, and the journal has all that the old one holds.

        Returns what to say once it has been replaced.
        """
        try:
            check_destination(path)
        except ValueError as error:
            raise TableError(str(error)) from None
        if not path.exists() or not path.stat().st_size:
            return ""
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
        if table.sheet.holds_more:
            raise TableError(
                f"{path} has other columns or sheets, which would be lost. Its results are all "
                "stored, but it is left as it is. Give --out another name."
            )
        count = len(table.entries)
        return bool(count) * (
            f"This replaces the old {path}. Its {count} told result{'s' * (count > 1)} "
            f"{'are' if count > 1 else 'is'} in the journal, and not in the new table."
        )

    def tell(self, path: Path, reading: Reading, amend: bool) -> Result:
        """All of the table, or nothing."""
        if is_new := not self._path.exists():
            self._optimizer(1).close()
        with closing(Journal(self._use)) as journal:
            self._take_up(journal)
            own_before, before = len(journal.contents.imported), len(journal.contents.evaluations)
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
            if own := len((contents := journal.contents).imported) - own_before:
                notes.append(
                    f"Results in this table that were not asked for: {own}. They do not count "
                    "toward max_evals."
                )
        for note in notes:
            self._say(note)
        self._say(
            f"Took {count} new result{'s' * (count != 1)}. Points awaiting a result: {len(owed)}."
        )
        with self._optimizer(1) as optimizer:
            result = optimizer.result
        for note in set_aside(contents, result.message):
            self._say(note)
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
        if not points:
            return points
        contents, first = peek(self._path), dict[bytes, str]()
        for place, each in enumerate(contents.evaluations):
            if place not in contents.withdrawn:
                first.setdefault(fingerprint(each.x), name_of(contents, place))
        repeats = {
            str(k): first[key] for k, x in points.items() if (key := fingerprint(x)) in first
        }
        if repeats:
            self._say(
                f"Asked for again on purpose, so run anew: id {', '.join(repeats)}, to repeat "
                f"{', '.join(repeats.values())}."
            )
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
            if journal.contents.problem:
                self._take_up(journal)
            if owed := self._feasible(journal.contents):
                journal.flush()
            return owed

    def _take_up(self, journal: Journal) -> None:
        """After an edit, name the stored experiments that the problem rules out."""
        if journal.take_up(self._use.problem, self._start).is_equivalent:
            return
        contents, kinds = journal.contents, journal.problem.kinds
        if names := [
            name_of(contents, place)
            for place, each in enumerate(contents.evaluations)
            if not (each.has_failed or (kinds and kinds.are_removed(each.x[None])[0]))
            and self._gate.stand_in(each.x) is None
        ]:
            self._say(_BARRED.format(", ".join(first_few(names, _MOST_NAMED))))

    def _feasible(self, contents: Contents) -> dict[int, Array]:
        """An edit of the problem may have ruled out some that are owed."""
        return {number: x for number, x in contents.owed().items() if self._gate.contains(x)}

    def _take(self, journal: Journal, path: Path, reading: Reading, amend: bool) -> list[str]:
        """Returns what there is to say of it."""
        contents, notes, gate = journal.contents, list[str](), self._gate
        table = ToldTable(path, reading, self._columns_of(journal), gate, contents, self._say)
        table.require_our_ids()
        places = (
            k for k in reversed(range(len(contents.evaluations))) if k not in contents.withdrawn
        )
        before = {fingerprint(contents.evaluations[k].x): k for k in places}
        remarks, outside, kinds = defaultdict[str, list[int]](list), [], journal.problem.kinds
        sheet, deviations, taken = table.sheet, list[str](), set[int]()
        for entry in table.news(amend):
            line, told, number, place = entry
            twin, where = before.get(fingerprint(told.x)), sheet.where(line)
            if place is not None:
                journal.revise(place, told)
                notes.append(f"Amended {name_of(contents, place)} with {where}.")
            elif number:
                journal.add(told, number)
                if told.asked is not None and twin is not None:
                    remarks[_ROUNDED].append(line)
                if self._columns.id not in sheet:
                    notes.append(f"The experiment on {where} was asked for, as id {number}.")
            else:
                journal.add(told, own := journal.give_id(told.x), path.name)
                kind = "Your own experiment" if twin is None else "The replicate"
                notes.append(f"{kind} on {where} has the id {own}.")
                if twin is not None:
                    notes[-1] += f" It repeats {name_of(contents, twin)}, and both count."
                    notes[-1] += " A correction needs --amend." * (twin not in taken)
            deviations += filter(None, [table.deviation(entry)] if number else [])
            taken.add(place := len(contents.evaluations) - 1 if place is None else place)
            before.setdefault(fingerprint(told.x), place)
            if kinds and kinds.are_removed(told.x[None])[0]:
                remarks[_REMOVED].append(line)
            elif gate.stand_in(told.x) is None:
                outside.append(told)
                remarks[_OUTSIDE].append(line)
            elif not gate.contains(told.x):
                is_size = kinds and kinds.choices.keys() & kinds.off_step(told.x)
                remarks[_OFF_LIST if is_size else _OFF_STEP].append(line)
        journal.note_infeasible(outside)
        if deviations:
            notes.append(_DEVIATES.format(path, "; ".join(first_few(deviations, _MOST_NAMED))))
        notes += [text.format(path, sheet.count(lines)) for text, lines in remarks.items()]
        return [*notes, *far_results(contents)]
