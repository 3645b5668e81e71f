"""One evaluation at the start, with all that was written and read."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.folders import kept_folders
from conewalk._cli.runs.layout import aligned, section
from conewalk._cli.runs.sharing import snapshot, written_since
from conewalk._cli.runs.solve import is_outdated_trial, start_afresh, stdout_to_stderr
from conewalk._cli.runs.staleness import JobJournal
from conewalk._cli.simulator.command import LOGS, Command
from conewalk._cli.simulator.objective import VALUE, Reading
from conewalk._cli.simulator.workspace import place_for
from conewalk._driver.fit.misfit import unit_notes
from conewalk._driver.result import Evaluation
from conewalk._interface.optimizer import Optimizer
from conewalk._interface.scoring import scores_text
from conewalk._interface.text.durations import duration_text
from conewalk._interface.text.wording import limit_texts, misfit_text, values_text
from conewalk._interface.told import failed_if_unusable
from conewalk._journal.contents import peek
from conewalk._journal.repeats import is_alike
from conewalk._listing import first_few
from conewalk._problem.observed import is_beside, shown_name
from conewalk._problem.positions import DATES, ZONED
from conewalk._problem.problem import Problem
from conewalk._workers.values import Call, EvaluationError

_MOST_LINES, _LONGEST_LINE = 20, 120  # of a file that was written


class Trial(NamedTuple):
    account: str
    failure: str


def try_start(job: Job, say: Callable[[str], None]) -> Trial:
    """It runs on this machine. A success goes into the journal, where the run finds it.

    A failure does not: it is what a trial is for, and the run should try the start again.
    """
    path = job.solver.journal.absolute()
    journal = JobJournal(path, is_trial=True, job=job, keep_values=False, say=lambda _: None)
    stated = journal.problem  # with its files as they were before the evaluation
    (x, _), objective, problem = job.entrance(), job.objective, job.problem
    scratch, readings = Path(tempfile.mkdtemp(prefix="conewalk-try-")), dict[str, Reading]()
    place, failure = objective.folder, ""
    if isinstance(objective, Command) and objective.workspace:
        objective = replace(objective, workspace=replace(objective.workspace, store=scratch))
        place = place_for(scratch, x)

    def evaluate(x: Array) -> object:
        objective.simulate(x, readings)
        return objective.scored(x, readings)

    try:
        before, began = snapshot(place), time.perf_counter()
        with stdout_to_stderr():
            objective.prepare()
            done = failed_if_unusable(
                problem, Call(evaluate, (), True, problem.outputs, problem.vector)(x)
            )
        parts = [
            f"Tried the start, in {duration_text(time.perf_counter() - began)}.",
            *_inputs(job, x),
            section("Files that it wrote", _written(job, place, written_since(before, place))),
            section("Values read", aligned([*dict.fromkeys(_reading_rows(job, readings))])),
            *_pairings(job, readings, done.has_failed),
            *(
                f"Warning about {name}: {each.doubt}."
                for name, each in readings.items()
                if each.doubt and each.doubt not in done.note
            ),
        ]
        if done.has_failed:
            failure = f"{done.cause}\nThe failure is not stored. Mend its cause, and try again."
            failure += f"\nIts files are in {place}" * any(scratch.iterdir())
        else:
            label = f"Cost ({misfit_text(problem.loss)})" if problem.loss else "Value"
            parts += [
                *_comparison(job, done),
                f"Objectives: {scores_text(problem, done)}"
                if problem.objectives
                else f"{label}: {problem.sign * done.value:.10g}",
                section("Limits on outputs", _limits(job, done)),
                _store(journal, stated, done, place_for(scratch, x), say),
            ]
        return Trial("\n\n".join(filter(None, parts)), failure)
    finally:
        if not (failure and any(scratch.iterdir())):
            shutil.rmtree(scratch, ignore_errors=True)


def _store(
    journal: JobJournal, stated: Problem, done: Evaluation, place: Path, say: Callable[[str], None]
) -> str:
    """As the run's first evaluation, or else as one from elsewhere. Returns what to say of it."""
    job = journal.job

    def opened(use: JobJournal) -> Optimizer:
        return Optimizer(job.start(), constraints=stated, journal=use, **job.solver.settings)

    try:
        if is_outdated_trial(job):
            start_afresh(job, say)
        earlier = peek(journal.path).kept() if journal.path.exists() else []
        if earlier:
            opened(replace(journal, imports=[("check --try", [done])])).close()
        else:
            folders = kept_folders(job)
            with opened(replace(journal, folders=folders)) as optimizer:
                # An asynchronous run would wait for any other point that it gave out here.
                points = optimizer._hand_out(1 if job.solver.settings["asynchronous"] else None)
                if is_asked := any(np.array_equal(x, done.x) for x in points):
                    if folders and place.is_dir():
                        folders.store.mkdir(exist_ok=True)
                        shutil.rmtree(target := place_for(folders.store, done.x), True)
                        shutil.move(place, target)
                    optimizer._take(done)
            if not is_asked:
                opened(replace(journal, imports=[("check --try", [done])])).close()
    except (OSError, ValueError) as error:
        return f"This evaluation is not stored: {error}"
    text = f"This evaluation is stored in {job.solver.journal}, where the run will find it."
    there = [e for e in earlier if np.array_equal(e.x, done.x) and not e.has_failed]
    if there and not is_alike(old := journal.revised(there[-1]), done):
        text += (
            f" The start gave other results before, with {scores_text(stated, old)}. "
            "Both count, as if the simulator were noisy. If you have changed the simulator, run "
            "with --fresh."
        )
    return text


def _inputs(job: Job, x: Array) -> Iterator[str]:
    if not (isinstance(command := job.objective, Command) and command.workspace):
        return
    values = command.values(x)
    for name, template in command.workspace.templates.items():
        try:
            filled = template.filled(values).decode(template.encoding)
        except EvaluationError:  # which is the trial's failure too
            continue
        pairs = enumerate(zip(template.text.splitlines(), filled.splitlines(), strict=True), 1)
        lines = [
            f"line {k}: {new.strip()[:_LONGEST_LINE]}" for k, (old, new) in pairs if old != new
        ]
        yield section(
            f"Wrote {name}", _some(lines) or ["the same as its template: no line has changed"]
        )


def _written(job: Job, place: Path, names: list[str]) -> list[str]:
    inputs = [*job.problem.objective.get("inputs", ()), *LOGS]
    own = [name for name in names if not any(Path(name).is_relative_to(each) for each in inputs)]
    return _some([f"{name} ({(place / name).lstat().st_size:,} bytes)" for name in own])


def _reading_rows(job: Job, readings: dict[str, Reading]) -> Iterator[tuple[str, ...]]:
    """Positions are shown once, and not as the numbers that stand for dates or labels."""
    placed = {shown_name(name) for name in readings if is_beside(name)}
    hidden = placed | job.objective.scoring.only_positions
    for name, reading in readings.items():
        if not shown_name(name) or (name in hidden and name not in job.objective.scoring.needed):
            continue
        detail = reading.fault or reading.text[:_LONGEST_LINE]
        count = f"{reading.values.size} position{'s' * (reading.values.size != 1)}"
        value = count if is_beside(name) else values_text(reading.values)
        yield (
            "value" if name == VALUE else shown_name(name),
            "none" if reading.fault else value,
            reading.source + f": {detail}" * bool(detail),
        )


def _pairings(job: Job, readings: dict[str, Reading], has_failed: bool) -> Iterator[str]:
    """With both spans, since a swap of day and month shows only there."""
    outputs = {name: each.values for name, each in readings.items() if not each.fault}
    for data in job.objective.scoring.observed.values():
        rows = []
        if (own := data.simulated(outputs)) and (wanted := data.positions):
            order = " (year-month-day)" * (wanted.scale in (DATES, ZONED))
            rows = [
                ["in the data", wanted.span_text() + order],
                ["from the simulator", own.settled(data.day_first).span_text()],
            ]
        if has_failed:
            yield section(f"{data.against}, for {data.name}", aligned(rows))
        else:
            title = f"{data.name} is {data.pairing(outputs)}"
            yield section(title, aligned(rows)) or f"{title}."


def _comparison(job: Job, done: Evaluation) -> Iterator[str]:
    """Side by side, a wrong unit or column shows even where no heading gives it away."""
    series, rows = job.objective.scoring.observed.values(), []
    for data in series:
        unit = data.other_unit(done.outputs)
        rows += [
            [data.name, "measured", f"{values_text(data.values[data.rows])} {data.unit}"],
            ["", "simulated", f"{values_text(data.model(done.outputs))} {unit}"],
        ]
    yield section("The measurements, and what the start gives for them", aligned(rows))
    yield from (f"Warning: {note}" for note in unit_notes(series, done.outputs))


def _limits(job: Job, done: Evaluation) -> list[str]:
    rows = []
    for each in filter(lambda each: each.is_limited, job.problem.outputs):
        values = np.asarray(done.outputs[each.key])
        verdict = "missed (only the answer must meet it)" if each.is_violated(values) else "met"
        rows.append([" and ".join(limit_texts(each)), values_text(values), verdict])
    return aligned(rows)


def _some(lines: list[str]) -> list[str]:
    return first_few(lines, _MOST_LINES)
