"""What `check` says about a problem, so that the user can see whether it was understood."""

from __future__ import annotations

import numpy as np

from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.folders import store_of
from conewalk._cli.runs.layout import aligned, section
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.objective import ByHand
from conewalk._geometry.redundancy import redundant_rows
from conewalk._interface.text.wording import (
    aims_text,
    limit_texts,
    loss_text,
)
from conewalk._problem.choices import Choice
from conewalk._problem.formulas.constraints import WrittenFormula
from conewalk._problem.problem import Problem

_MOST_ROWS_TESTED = 500  # each takes a linear programme
_MOVED = (
    "The given start breaks a bound, a step or a constraint, so it was moved to the start shown "
    "above."
)
_MOST_OPTIONS = 30


def describe(job: Job) -> str:
    problem, system, (start, gate) = job.problem, job.problem.system, job.entrance()
    frame, region, is_moved = gate.frame, gate.frame.region, not gate.contains(job.start())
    variables = [
        [name, *(f"{value:.10g}" for value in values)]
        for name, *values in zip(problem.variable_names, system.lb, system.ub, start, strict=True)
    ]
    for index, row in enumerate(variables):
        row.append(_kind_text(problem, index))
        if (choice := problem.choices.get(index)) and choice.labels:
            row[1:4] = "", "", str(choice.shown(start[index]))
    is_by_hand = isinstance(job.objective, ByHand)
    rows = [
        f"{name}\n      read as {_row_text(problem, k)}" for k, name in enumerate(problem.row_names)
    ]
    parts = [
        f"{_aim(job)}\nEach evaluation {'is made' if is_by_hand else 'runs'} {job.objective}",
        section("Variables", aligned([["", "min", "max", "start", ""], *variables])),
        *(_choice_text(problem.variable_names[k], each) for k, each in problem.choices.items()),
        section("Constraints (met at every evaluation)", rows),
        section("Nonlinear constraints (met at every evaluation)", _formula_texts(problem)),
        section("Outputs", aligned(_output_rows(job))),
        section(
            "Limits on outputs (the answer must meet them, but evaluations on the way need not)",
            [text for each in problem.outputs for text in limit_texts(each)],
        ),
        section("Each evaluation runs in a folder of its own", _workspace_lines(job)),
        _dimension_text(problem, frame.space.dimension),
        _MOVED * is_moved,
    ]
    pinned = np.flatnonzero(~region.roomy & (system.lo < system.hi))
    active = set(problem.active(start))
    tight = [problem.row_names[row] for row in pinned if problem.row_names[row] in active]
    parts.append(section("Inequalities that the bounds and constraints force to equality", tight))
    if system.lo.size > _MOST_ROWS_TESTED:
        parts.append(
            f"With over {_MOST_ROWS_TESTED} constraints, redundant ones are not looked for."
        )
    else:
        names = [problem.row_names[row] for row in redundant_rows(region)]
        parts.append(section("Redundant (the bounds and the other constraints imply them)", names))
    return "\n\n".join(filter(None, parts))


def _aim(job: Job) -> str:
    scoring, sense = job.objective.scoring, job.problem.objective["sense"].capitalize()
    if scoring.observed:
        count = sum(np.count_nonzero(~np.isnan(each.values)) for each in scoring.observed.values())
        loss = loss_text(job.problem.loss)
        return f"Fit {', '.join(scoring.observed)} to {count} measurements{loss}"
    if scoring.objectives:
        return f"Find the trade-off: {aims_text(scoring.objectives)}"
    return f"{sense} {scoring.value.text if scoring.value else 'the value'}"


def _output_rows(job: Job) -> list[list[str]]:
    readers = job.objective.readers if isinstance(job.objective, Command) else {}
    return [
        [name, readers[name].where() if readers else ""] for name in job.objective.scoring.names
    ]


def _workspace_lines(job: Job) -> list[str]:
    if not (isinstance(job.objective, Command) and (workspace := job.objective.workspace)):
        return []
    sources = job.problem.objective.get("inputs", {})
    lines = [f"{name} is written from {sources[name]}" for name in workspace.templates]
    lines += [f"{name} is copied in" for name in workspace.files]
    if workspace.keep == "none":
        return [*lines, "The folder is then removed."]
    kept = {"best": "the best and the failed", "failed": "the failed"}.get(workspace.keep, "all")
    return [*lines, f"The folders of {kept} evaluations are kept in {store_of(job).name}."]


def _kind_text(problem: Problem, index: int) -> str:
    if not (kinds := problem.kinds):
        return ""
    parts = [kinds.describe(index)] * bool(kinds.steps[index] or kinds.digits[index])
    return ", ".join(parts + ["on a log scale"] * bool(kinds.is_log[index]))


def _choice_text(name: str, choice: Choice) -> str:
    if choice.labels:
        columns = [[f"{each:.10g}" for each in values] for values in choice.properties.values()]
        rows = list(zip(choice.labels, *columns, strict=True))[:_MOST_OPTIONS]
        lines = aligned([("", *choice.properties)] * bool(columns) + rows)
    else:
        lines = [", ".join(f"{each:.10g}" for each in choice.levels[:_MOST_OPTIONS])]
    more = len(choice.levels) - _MOST_OPTIONS
    title = f"Options of {name}, in no order" if choice.labels else f"Sizes of {name}"
    return section(title, lines + [f"and {more} more"] * (more > 0))


def _formula_texts(problem: Problem) -> list[str]:
    formulas = problem.kept.formulas if problem.kept else ()
    return [
        f"{each.name}\n      read as {each.reading}"
        for each in formulas
        if isinstance(each, WrittenFormula)
    ]


def _dimension_text(problem: Problem, dimension: int) -> str:
    curved = np.count_nonzero(problem.kept.limits.is_equality) if problem.kept else 0
    less = f", less up to {curved} for nonlinear equalities" if curved else ""
    tied = f", less {problem.n - dimension} fixed or tied by equalities" * (dimension < problem.n)
    count = f"{problem.n} variable{'s' * (problem.n > 1)}"
    return f"Degrees of freedom: {dimension} ({count}{tied}){less}"


def _row_text(problem: Problem, row: int) -> str:
    system = problem.system
    terms = " ".join(
        f"{'-' if value < 0 else '+'} {f'{abs(value):.10g} ' * (abs(value) != 1)}{name}"
        for name, value in zip(problem.variable_names, system.A[row].tolist(), strict=True)
        if value
    )
    low, high = system.lo[row] + 0.0, system.hi[row] + 0.0
    relation = (
        f"= {low:.10g}" if low == high else f"<= {high:.10g}" if high < np.inf else f">= {low:.10g}"
    )
    return f"{terms.removeprefix('+ ') or 0} {relation}"
