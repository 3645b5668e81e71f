"""From a problem file to a job. The format is in docs/problem-files.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.problem_file import objective_table
from conewalk._cli.problem_file.document import Document
from conewalk._cli.problem_file.doubts import doubts
from conewalk._cli.problem_file.fit_table import read_fit, read_fit_loss
from conewalk._cli.problem_file.formats import ShortField, narrowed_kinds
from conewalk._cli.problem_file.outputs_table import read_outputs
from conewalk._cli.problem_file.solver_table import Solver, read_solver
from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.objective import ByHand, Objective
from conewalk._driver.gate import Gate
from conewalk._driver.threads import one_thread
from conewalk._geometry.frame import Frame
from conewalk._interface.scoring import Scoring
from conewalk._methods import find_method
from conewalk._problem.domain import Domain
from conewalk._problem.formulas.constraints import parse_quantity
from conewalk._problem.problem import Problem
from conewalk._problem.spelling import suggestion
from conewalk._problem.start import completed_start, feasible_start
from conewalk._problem.stated.constraints import Names, as_problem, read_constraints
from conewalk._problem.stated.goals import SENSE_KEYS, Goals, read_goals
from conewalk._problem.stated.variables import read_variables

_KEYS = ("constraints", "variables", "objective", "outputs", "solver")


@dataclass(frozen=True)
class Job:
    """A problem, the objective that evaluates it, and how to run it."""

    problem: Problem
    starts: Array  # NaN where the file gives none
    objective: Objective
    solver: Solver
    warnings: list[str]

    def entrance(self) -> tuple[Array, Gate]:
        """The first point of a run, and what tells whether a point is feasible."""
        problem, wanted = self.problem, self.start()
        with one_thread, np.errstate(all="ignore"):  # as a run finds it
            frame = Frame(problem.presolve(wanted))
            start = feasible_start(problem, frame, wanted)
            return start, Gate(Domain(problem, frame, start))

    def start(self) -> Array:
        """The starts that are given, and for the rest a central point that goes with them."""
        with one_thread, np.errstate(all="ignore"):
            return completed_start(self.problem, self.starts)


def read_job(path: Path, encoding: str | None = None, **solver_flags: int) -> Job:
    document = Document(path, encoding)
    top = Table(document, (), document.data, _KEYS)
    variables = read_variables(top)
    outputs = read_outputs(top, variables.names)
    table = top.table("objective", objective_table.KEYS)
    observed = read_fit(table)
    # Where nothing has to be read, the formulas alone may say which outputs there are.
    has_formulas = any(key in table for key in ("value", "fit", *SENSE_KEYS))
    is_open = has_formulas and not (outputs or "command" in table)
    for name in observed:
        if name in variables.names or not (is_open or name in outputs):
            hint = suggestion(name, outputs) if outputs else "List it in [outputs]."
            raise document.error(
                ("objective", "fit", name),
                f"a fit compares an output with measurements, and this is no output. {hint}",
            )
    names = Names(variables, outputs or observed, is_open)
    goals = _read_goals(table, names, outputs)
    constraints = read_constraints(top, names, len(variables.names))
    scoring = Scoring.of(names.outputs, goals, constraints.limits, observed)

    objective, identity = objective_table.read_objective(table, variables, outputs, scoring)
    for each in filter(lambda each: each.fault, observed.values()):
        if objective.has_positions(each):
            raise document.error(("objective", "fit", each.name, "against"), each.fault)
        document.warnings.append(each.fault)
    data = {name: each.record() for name, each in observed.items()}
    identity |= {"fit": data} if data else goals.identity
    solver = read_solver(top, objective.sign, bool(goals.objectives), solver_flags)
    try:
        fields = objective.fields() if isinstance(objective, Command) else []
        kinds = narrowed_kinds(variables, fields, constraints.columns)
    except ShortField as error:
        raise table.error("templates", str(error)) from None
    for k in np.flatnonzero(kinds.steps != variables.steps)[:1] if kinds else ():
        if not find_method(method := solver.settings["method"]).takes_grids:
            reason = (
                f"a field with few digits limits {variables.names[k]} to steps, which the method "
                f"{method} cannot handle"
            )
            raise table.error(
                "templates", f"{reason}. Write {{{variables.names[k]}}}, which has all the digits"
            )
    problem = as_problem(top, variables, constraints, names.outputs)
    problem = replace(problem, objective=identity, kinds=kinds, loss=read_fit_loss(table))
    hidden = () if isinstance(objective, ByHand) else scoring.only_positions
    shown = tuple(each for each in problem.outputs if each.name not in hidden)
    problem = replace(problem, objectives=goals.objectives, outputs=shown)
    if isinstance(objective, Command):
        document.warnings += doubts(objective, variables, identity.get("inputs", {}))
    return Job(problem, variables.starts, objective, solver, document.warnings)


def _read_goals(table: Table, names: Names, outputs: Mapping[str, Table]) -> Goals:
    """An output that is named `value` is the value, unless something else is."""
    if stated := next((key for key in SENSE_KEYS if key in table), None):
        for key in (key for key in ("value", "fit") if key in table):
            raise table.error(key, f"give either {key} or {stated}, not both")
        if "sense" in table:
            raise table.error(
                "sense", "the keys minimize and maximize already say the sense, so leave this out"
            )
        return read_goals(table, names)
    if isinstance(table.entries.get("value"), list):
        raise table.error("value", 'for several objectives, write minimize = ["mass", "sag"]')
    text = table.text("value")
    if "fit" in table:
        if text is not None:
            raise table.error("value", "give either value or fit, not both")
        return Goals()
    if (text := "value" if text is None and "value" in outputs else text) is None:
        return Goals()
    formula = names.parsed(parse_quantity, table, "value", text)
    return Goals((formula,), (objective_table.read_sense(table),))
