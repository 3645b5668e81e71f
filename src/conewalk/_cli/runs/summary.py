"""What the commands say about a result, in words or as JSON."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from rich.cells import cell_len

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.layout import aligned, section
from conewalk._cli.simulator.objective import ByHand
from conewalk._driver.fit.misfit import DRAGGED, MISFIT
from conewalk._driver.front_result import FrontResult
from conewalk._driver.history import commonest_causes
from conewalk._driver.result import Result, estimate_text
from conewalk._driver.table import as_written, unused_heading
from conewalk._interface.busy import busy_text
from conewalk._interface.near_limits import within_a_step
from conewalk._interface.text.wording import (
    CHECK_THE_LABEL,
    aims_text,
    cut_short_text,
    error_text,
    in_file_terms,
    misfit_text,
    repeats_text,
    rough,
    setting_text,
    values_text,
)
from conewalk._interface.unvarying import unvarying_warnings
from conewalk._journal.contents import peek
from conewalk._journal.lines import JournalError
from conewalk._journal.records import finite
from conewalk._problem.problem import Problem
from conewalk._status import Status

_MOST_CAUSES = 3
_LAST_LINES = 3  # of a log that lacks a result
_WIDEST = 100  # characters: a wider table of points is turned, to have a column for each


def summarise(result: Result, job: Job) -> str:
    problem = job.problem
    parts = [*_ending(result, problem), *unvarying_warnings(problem, result.history)]
    if isinstance(result, FrontResult):
        parts += _front_texts(result)
    elif not math.isnan(result._value):
        settings = zip(problem.variable_names, problem.shown(result.x), strict=True)
        point = [[name, setting_text(setting)] for name, setting in settings]
        for row, error in zip(point, result.get("stderr", ()), strict=False):
            row.append(f"± {error:.3g}" if math.isfinite(error) else "(no error bar)")
        if off_step := _off_step(result, problem):
            for place, row in enumerate(point):
                mark = "(not a listed size)" if place in problem.choices else "(off the step)"
                row.append(mark * (row[0] in off_step))
        has_bars = bool(np.isfinite(result.get("stderr", ())).any())
        outputs = [[name, values_text(values)] for name, values in result.outputs.items()]
        title = f"Best cost ({misfit_text(problem.loss)})" if problem.loss else "Best value"
        value = estimate_text(problem.sign * result._value, result.fun_error)
        if result.status == Status.INFEASIBLE:
            title = "Nearest to the limits on outputs, with the value"
        parts += [
            section(
                f"{title}: {value}{error_text(result.fun_error)}",
                aligned(point) + ["(each ± is a standard error)"] * has_bars,
            ),
            section("Outputs", aligned(outputs)),
            *_holding_back(result, problem),
        ]
    elif result.nfev > result.nfail:
        parts.insert(0, "There is no answer yet: no evaluation so far can be one.")
    if len(result.minima) > 1:
        values = [f"{problem.sign * f:.10g} at {_point_text(x, problem)}" for x, f in result.minima]
        parts.append(section("Distinct optima found", values))
    if result.nfail and result.status != Status.ALL_FAILED:
        lines = list(_failure_lines(result))
        advice = " (--retry-failed tries them again)" * (result.status != Status.OUTAGE)
        advice *= not isinstance(job.objective, ByHand)
        parts.append(section(f"Failures{advice}", lines))
    parts += _journal_texts(job)
    parts.append(f"{_count_text(result, job)}, stored in {job.solver.journal}")
    return "\n\n".join(filter(None, parts))


def _ending(result: Result, problem: Problem) -> list[str]:
    """What is said of a fit has its own paragraph. If the fit is bad, more digits do not help."""
    message, answer = result.message, result.history._answer
    if not (problem.loss and answer and message.startswith(answer.message)):
        return [in_file_terms(message)]
    why, notes = answer.message, message.removeprefix(answer.message).strip()
    if MISFIT in notes or DRAGGED in notes:
        why = re.sub(r" For a closer answer,[^.]*\.", "", why)
    return [in_file_terms(why), in_file_terms(notes)]


def _holding_back(result: Result, problem: Problem) -> list[str]:
    near = [
        [each.name, f"met, with {rough(each.room)} to spare"]
        for each in within_a_step(problem, result.history)
        if each.name not in result.active
    ]
    active = result.active or ["none"] * (not near)
    return [
        section("Active constraints (those with no slack at this point)", active),
        section("Limits that hold the answer back (a single step would cross them)", aligned(near)),
    ]


def _failure_lines(result: Result) -> Iterator[str]:
    """Where a result is missing and the program has not said why, its last lines may."""
    notes = list(result.history._causes().values())
    if np.isfinite(result.history.fun).any():
        notes = [note.replace(CHECK_THE_LABEL, "") for note in notes]
    for cause, times in commonest_causes(notes)[:_MOST_CAUSES]:
        yield f"{times} × {cause}"
        if re.search("matches nothing|there is no .* in it", cause):
            details = next(note for note in notes if note.startswith(cause)).splitlines()[1:]
            last = [line.strip()[:_WIDEST] for line in details if line.strip()][-_LAST_LINES:]
            if not any(line in cause for line in last):
                yield from (f"    | {line}" for line in last)


def _front_texts(result: FrontResult) -> list[str]:
    (header, rows), count = result.history._some_points(), len(result.x)
    if not rows:
        return []
    table = [list(map(setting_text, row)) for row in (header, *rows)]
    lines = aligned(table)
    if max(map(cell_len, lines)) > _WIDEST:
        lines = aligned(list(zip(*table, strict=True)))
    if not count:
        return [
            section(
                "The front is empty, since no evaluation met all the limits. Nearest to the "
                "limits:",
                lines,
            )
        ]
    title = f"The front has {count} point{'s' * (count > 1)}"
    title += f" ({aims_text(result.history._objectives)})."
    title += "\nThe objectives are estimates of their true values." * bool(result.noise.any())
    designs = result.history._whole._designs.size
    title += f"\n{repeats_text(count - designs)}" * (designs < count)
    if designs == 1:
        return [section(f"{title}\nNo other evaluation is better in any objective:", lines)]
    title += "\nEach is a compromise: from one to another, one objective gains and another loses."
    if designs == len(rows):
        return [section(title, lines)]
    rest = "For all the points, add --json or use conewalk report."
    return [section(f"{title}\nThese are its ends and a few points between:", lines), rest]


def _named(x: Array, problem: Problem) -> dict[str, str | float]:
    return dict(zip(problem.variable_names, as_written(problem, x[None])[0], strict=True))


def _front_record(result: FrontResult, problem: Problem, ending: dict[str, object]) -> object:
    """An objective that is called x gives way to the point."""
    keys = ["x"]
    for name in result.history._objectives.names:
        keys.append(unused_heading(name, keys))
    points = zip(result.x, result.fun.tolist(), strict=True)
    front = [dict(zip(keys, [_named(x, problem), *fun], strict=True)) for x, fun in points]
    record = {"front": front, **ending}
    if result.noise.any():
        record["noise"] = dict(zip(keys[1:], result.noise.tolist(), strict=True))
    if problem.outputs:
        record["outputs"] = {
            name: np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
            for name, values in result.outputs.items()
        }
    return record


def as_json(result: Result, problem: Problem) -> str:
    """Scripts rely on this format.

    `x` is by name, with an option as its label, and `status` is the name of the status. `fun` is
    in the user's sense, and null if every evaluation failed. A fit's `cost` repeats it.
    `off_step` lists the variables whose setting, as it was really used, is off their step or
    list. `warnings` is there only if an output that matters has never changed.

    A trade-off has `front`, sorted by the first objective. An objective that is itself called x
    becomes `x_` there. Each of the `outputs` then has an entry for each point, and `noise` is
    given by objective if the front is made of estimates.
    """
    ending: dict[str, object] = {
        "nfev": result.nfev,
        "success": result.success,
        "status": result.status.name,
        "message": in_file_terms(result.message),
    }
    if warnings := unvarying_warnings(problem, result.history):
        ending["warnings"] = warnings
    if isinstance(result, FrontResult):
        return json.dumps(_front_record(result, problem, ending))
    record = {"x": _named(result.x, problem), "fun": finite(problem.sign * result._value), **ending}
    if off_step := _off_step(result, problem):
        record["off_step"] = off_step
    if result.noise:
        record |= {"noise": result.noise, "fun_error": result.fun_error}
    if problem.outputs:
        record["outputs"] = {
            name: list(map(finite, values)) if np.ndim(values) else finite(values)
            for name, values in result.outputs.items()
        }
        record["maxcv"] = finite(result.maxcv)
    if problem.loss:
        record["cost"] = record["fun"]
        record["stderr"] = dict(
            zip(problem.variable_names, map(finite, result.stderr), strict=True)
        )
    return json.dumps(record)


def why_it_failed(result: Result) -> str:
    causes = list(result.history._causes().values()) or ["the value was not finite"]
    if result.status == Status.OUTAGE:
        return section("The last failure:", causes[-1].splitlines())
    lines = [
        line for note in list(dict.fromkeys(causes))[:_MOST_CAUSES] for line in note.splitlines()
    ]
    return section(f"All {result.nfail} evaluations failed:", lines)


def _point_text(x: Array, problem: Problem) -> str:
    settings = zip(problem.variable_names, problem.shown(x), strict=True)
    return ", ".join(f"{name} = {setting_text(setting, 6)}" for name, setting in settings)


def _journal_texts(job: Job) -> list[str]:
    """Only the journal knows of the calls before this one, and of the points left out."""
    solver, is_run = job.solver, not isinstance(job.objective, ByHand)
    has_workers = solver.workers != 1 or solver.scheduler
    if not (has_workers or (is_run and solver.settings["asynchronous"])):
        return []
    try:
        contents = peek(solver.journal)
    except (OSError, JournalError):  # the answer must be shown all the same
        return []
    busy = busy_text(contents).replace(". ", ".\n") if has_workers else ""
    is_resumed = is_run and solver.settings["asynchronous"]  # by hand, `tell` has said it
    return [busy, cut_short_text(len(contents.still_out()), "if the run goes on") * is_resumed]


def _count_text(result: Result, job: Job) -> str:
    """By hand, the experiments that were not asked for are often most of what there is."""
    tally = result.history._tally()
    with suppress(OSError, JournalError):
        if isinstance(job.objective, ByHand) and (count := len(peek(job.solver.journal).imported)):
            own = f"{count} experiment{'s' * (count > 1)} of your own"
            return f"{tally} and {own}" if tally.nfev else own
    return str(tally)


def _off_step(result: Result, problem: Problem) -> list[str]:
    places = problem.kinds.off_step(result.x) if problem.kinds else []
    return [problem.variable_names[place] for place in places]
