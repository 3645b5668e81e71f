"""Running a problem file."""

from __future__ import annotations

import math
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.folders import kept_folders, set_folders_aside, store_of
from conewalk._cli.runs.imports import read_evaluations
from conewalk._cli.runs.lending import Outdated
from conewalk._cli.runs.sharing import SharedFolder, is_shared
from conewalk._cli.runs.silence import Silence
from conewalk._cli.runs.staleness import JobJournal
from conewalk._cli.runs.watch import InputWatch
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.objective import ByHand, Objective
from conewalk._driver.outage import LONG_STREAK
from conewalk._driver.result import Evaluation, Result
from conewalk._interface.minimize import run
from conewalk._interface.optimizer import Optimizer
from conewalk._interface.text.wording import cut_short_text
from conewalk._journal.contents import peek
from conewalk._journal.file import set_aside
from conewalk._journal.lines import JournalError, names_the_format
from conewalk._status import Status
from conewalk._workers.cluster import connect
from conewalk._workers.evaluators import Evaluator, choose_evaluator
from conewalk._workers.parallel import Demand, GivenUp, Record
from conewalk._workers.pool import Width
from conewalk._workers.values import Call

_MOST_TRIAL_LINES = 200  # a longer journal is that of a run, and need not be read twice


class SourceError(ValueError):
    """A file to take evaluations from is unusable."""


class Orders(NamedTuple):
    """What the flags of `run` say about earlier evaluations."""

    fresh: bool = False
    keep_values: bool = False
    retry_failed: bool = False
    sources: Sequence[Path] = ()
    encoding: str | None = None
    sheet: str | None = None


def solve(job: Job, orders: Orders, say: Callable[[str], None]) -> Result:
    try:
        return _solve(job, orders, say)
    except Outdated:
        say(
            "The stored results were compared with the measurements row by row. They are now "
            "interpolated to where the measurements were taken, so their costs change."
        )
        return _solve(job, Orders(keep_values=orders.keep_values), say)


def _solve(job: Job, orders: Orders, say: Callable[[str], None]) -> Result:
    path, start, solver = job.solver.journal.absolute(), job.start(), job.solver
    scoring, objective = job.objective.scoring, job.objective
    try:
        imports = [
            (str(p), read_evaluations(p, job.problem, orders.encoding, say, scoring, orders.sheet))
            for p in orders.sources
        ]
    except ValueError as error:
        raise SourceError(f"--from {error}") from None
    if (folders := kept_folders(job)) and isinstance(objective, Command) and objective.workspace:
        objective = replace(objective, workspace=replace(objective.workspace, store=folders.store))
    journal = JobJournal(
        path, imports, job=job, keep_values=orders.keep_values, say=say, folders=folders
    )
    with stdout_to_stderr(), _evaluator(job, objective) as evaluator:
        if orders.fresh or is_outdated_trial(job, orders.keep_values):
            start_afresh(job, say)
        batch = solver.settings["batch"]
        width = evaluator.width() if solver.takes_all_workers else Width(batch, batch)
        settings: dict[str, Any] = {**solver.settings, "batch": width.batch}
        optimizer = Optimizer(
            start,
            constraints=journal.problem,
            journal=journal,
            retry_failed=orders.retry_failed,
            progress=solver.progress,
            **settings,
        )
        if kept := optimizer.result.nfev:
            say(f"Resuming from {solver.journal}, which has {kept} evaluation{'s' * (kept > 1)}.")
        if out := len(optimizer._dropped):
            say(cut_short_text(out, "first"))
        chores: list[Callable[[], None]] = [journal.lender.check]
        if folders:
            chores.append(lambda: folders.thin_out(lambda: optimizer.result))
        if isinstance(objective, Command):
            chores.append(InputWatch(journal, objective, say))
        if is_shared(job):
            chores.append(SharedFolder(job, say))
        has_workers = bool(solver.workers != 1 or solver.scheduler)
        is_watched = solver.progress and not objective.time_allowed
        silence = Silence(_durations(optimizer.result) if is_watched else (), say, has_workers)
        watch = silence.watched() if is_watched else nullcontext()
        try:
            with _warnings_said(say), watch:
                evaluator = _WithChores(evaluator, chores, _GivingUp(optimizer), silence)
                return run(optimizer, evaluator, width.most)
        finally:
            if folders:
                folders.finish(optimizer.result, say)


def _durations(result: Result) -> list[float]:
    """Of the successes. A history may have no times at all."""
    history = result.history._as_minimised()
    timed = zip(history.seconds.tolist(), history.fun.tolist(), strict=False)
    return [seconds for seconds, value in timed if math.isfinite(value)]


def start_afresh(job: Job, say: Callable[[str], None]) -> None:
    if (path := job.solver.journal.absolute()).is_file() and _is_ours(path):
        say(f"Starting afresh. The old journal is now {(old := set_aside(path)).name}.")
        if (store := store_of(job)).is_dir():
            say(f"Its folders are in {set_folders_aside(store, old).name}.")


def rehearse(job: Job, say: Callable[[str], None]) -> None:
    """Raise what `solve` would before its first evaluation. It works on a copy of the journal."""
    path, is_by_hand = job.solver.journal.absolute(), isinstance(job.objective, ByHand)
    kept_folders(job)
    if not is_by_hand:
        with stdout_to_stderr(), _evaluator(job, job.objective) as evaluator:
            evaluator.close()
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        cause = "it cannot be written" if path.parent.is_dir() else "its folder does not exist"
        raise JournalError(
            f"cannot open the journal {path}: {cause}. Give another path with --journal"
        )
    _open_a_copy(job, say, is_afresh=is_outdated_trial(job))


def is_outdated_trial(job: Job, keep_values: bool = False) -> bool:
    """Whether all in the journal is from `check --try`, and the job has changed too much since.

    Editing is what follows a trial, so that is no reason to stop and ask.
    """
    try:
        with job.solver.journal.open("rb") as file:
            if any(islice(file, _MOST_TRIAL_LINES, None)):
                return False
        contents = peek(job.solver.journal)
    except OSError:
        return False
    if not 0 < len(contents.tried) == len(contents.evaluations) or contents.owed():
        return False
    try:
        _open_a_copy(job, lambda _: None, keep_values=keep_values)
    except ValueError:
        return True
    return False


def _open_a_copy(
    job: Job, say: Callable[[str], None], *, is_afresh: bool = False, keep_values: bool = False
) -> None:
    path, is_by_hand = job.solver.journal.absolute(), isinstance(job.objective, ByHand)
    with tempfile.TemporaryDirectory(prefix="conewalk-") as scratch:
        copy = Path(scratch, path.name)
        if path.exists() and not is_afresh:
            shutil.copyfile(path, copy)

        def renamed(text: object) -> str:
            return str(text).replace(str(copy), str(path))

        journal = JobJournal(
            copy,
            is_by_hand=is_by_hand,
            job=job,
            keep_values=keep_values,
            say=lambda text: say(renamed(text)),
        )
        try:
            Optimizer(
                job.start(), constraints=journal.problem, journal=journal, **job.solver.settings
            ).close()
        except JournalError as error:
            raise JournalError(renamed(error)) from None


@contextmanager
def _evaluator(job: Job, objective: Objective) -> Iterator[Evaluator]:
    solver, problem = job.solver, job.problem
    is_remote = solver.scheduler and not isinstance(objective, ByHand)
    with connect(solver.scheduler or "") if is_remote else nullcontext() as client:
        if client is None:
            objective.prepare()
        call = Call(objective, (), solver.skip_errors, problem.outputs, problem.vector)
        yield choose_evaluator(call, solver.workers, client, vectorized=False)


class _WithChores(NamedTuple):
    """Does them after each batch, or in an asynchronous run after each evaluation."""

    evaluator: Evaluator
    chores: Sequence[Callable[[], None]]
    giving_up: _GivingUp
    silence: Silence

    def width(self) -> Width:
        return self.evaluator.width()

    def headcount(self) -> float:
        return self.evaluator.headcount()

    def evaluate(self, points: Sequence[Array], record: Record) -> None:
        with self.silence.awaiting(record) as heard:
            self.evaluator.evaluate(points, heard)
        self.giving_up.stop_if_due()
        self._do_chores()

    def keep_busy(self, demand: Demand) -> None:
        """Before the run is given up, what is running may finish. One success saves it."""

        def hand_out(count: int) -> Sequence[Array]:
            return [] if self.giving_up.is_due() else demand.hand_out(count)

        def record(evaluation: Evaluation) -> None:
            demand.record(evaluation)
            self._do_chores()

        with self.silence.awaiting(record) as heard:
            self.evaluator.keep_busy(demand._replace(hand_out=hand_out, record=heard))
        self.giving_up.stop_if_due()

    def close(self) -> None:
        self.evaluator.close()

    def _do_chores(self) -> None:
        for chore in self.chores:
            chore()


class _GivingUp:
    """Stops the run if its first few evaluations all fail, since something is surely wrong."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self._has_worked = optimizer, False
        self._most_failures = optimizer.result.nfail + LONG_STREAK

    def is_due(self) -> bool:
        if self._has_worked:
            return False
        result = self._optimizer.result
        self._has_worked = not math.isnan(result._value)
        return not self._has_worked and result.nfail >= self._most_failures

    def stop_if_due(self) -> None:
        if self.is_due():
            self._optimizer.close(Status.ALL_FAILED)


@contextmanager
def _warnings_said(say: Callable[[str], None]) -> Iterator[None]:
    """Python would print ours with a line of source that means nothing to the user."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, GivenUp):
            say(f"warning: {message}")
        else:
            usual(message, category, *place)

    with warnings.catch_warnings(action="always", category=GivenUp):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _is_ours(journal: Path) -> bool:
    """Even if damaged. Any other file stays where it is, and is refused as a journal."""
    with journal.open("rb") as file:
        return journal.name.endswith(".journal.jsonl") or names_the_format(file.read(100))


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Whatever the objective prints, here or in a worker, must not end up in the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
