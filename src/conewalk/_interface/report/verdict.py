"""What is the answer, and can it be trusted?"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from conewalk._driver.fit.misfit import DRAGGED, MISFIT
from conewalk._driver.result import estimate_text
from conewalk._interface.by_name.journal import doubts
from conewalk._interface.report.subject import Subject
from conewalk._interface.text.wording import (
    error_text,
    limit_texts,
    loss_text,
    out_text,
    values_text,
    without_symbols,
)
from conewalk._problem.outputs import Output, spread_limits
from conewalk._status import MOVED, SUCCESSES, Limit, Status

MOST_ROWS = 2000
_MOST_MINIMA = 10
_UNFINISHED = "The run has not ended. If its values are noisy, the best so far may be mere luck."


class Verdict(NamedTuple):
    headline: str
    is_trusted: bool
    label: str
    value: str
    error: str
    facts: list[tuple[str, str]]
    variables: list[list[str]]  # name, value, any standard error, min, max, remark
    outputs: list[list[str]]  # name, value, limits, remark
    minima: list[tuple[str, str]]


def verdict(run: Subject) -> Verdict:
    answer, sign = run.answer, run.problem.sign
    label = f"{'Highest' if sign < 0 else 'Lowest'} {run.label}"
    label = f"Estimated true {run.label}" if run.noise else label
    label = (
        label
        if run.is_feasible
        else f"{run.label.capitalize()} at the point that misses the limits least"
    )
    minima = (
        [(f"{sign * fun:.10g}", run.point_text(x)) for x, fun in answer.minima] if answer else []
    )
    return Verdict(
        _headline(run),
        bool(answer and answer.status in SUCCESSES),
        label + loss_text(run.problem.loss),
        estimate_text(sign * run.fun, answer.fun_error if answer else 0.0),
        error_text(answer.fun_error if answer else 0.0),
        _facts(run),
        _variables(run),
        [
            _output_row(run, each)
            for each in run.problem.outputs[:MOST_ROWS]
            if each.key in run.outputs
        ],
        minima[:_MOST_MINIMA] if minima[1:] else [],
    )


def counts_text(run: Subject) -> str:
    """The summary's counts, and then whatever else the charts and the table hold."""
    history, imported = run.history, len(run.contents.imported)
    withdrawn = len(history._uncounted - run.contents.imported)
    others = [f"{imported} from elsewhere"] * bool(imported)
    others += [f"{withdrawn} withdrawn failure{'s' * (withdrawn > 1)}"] * bool(withdrawn)
    text = f"{run.tally}."
    if others:
        text += f" The run also has {' and '.join(others)}, which the budget does not count."
        text += f" This page shows and numbers all {len(history)}." * (not run.lost)
    if withdrawn:
        text += " A failure is withdrawn if it says nothing of its point, as in an outage."
    if run.lost:
        text += f" The result has kept the points of the last {len(history)}. This page shows"
        text += " those, and numbers them from 1. A journal keeps them all."
    if run.lacking:
        names = dict.fromkeys(name for each in run.lacking.values() for name in each)
        text += f" {len(run.lacking)} gave a value but no {' or '.join(names)}, so cannot be the"
        text += " answer."
    if missed := np.count_nonzero(run.missed) - len(run.lacking):
        text += f" {missed} gave a value but missed a limit or a constraint."
    return f"{text} {out_text(len(run.contents.still_out()))}".rstrip()


def _headline(run: Subject) -> str:
    if not run.answer or run.answer.status == Status.RUNNING:
        return "Not finished"
    if not run.is_feasible:
        return "No point meets the limits"
    if doubts(run.problem):
        return "In doubt: this answer may rest on values from before the function was edited"
    notes = run.contents.findings.get("notes", "")
    misfit = ", but the model does not fit" * (MISFIT in notes)
    misfit = misfit or ", but a few measurements make most of the misfit" * (DRAGGED in notes)
    names = {Status.CONVERGED: f"Converged{misfit}", Status.TARGET_REACHED: "Target reached"}
    names[Status.MAX_EVALS] = "Budget used: this is the best point found, not checked as an optimum"
    return names.get(
        run.answer.status, "Stopped early: this is the best point so far, and may not be an optimum"
    )


def _facts(run: Subject) -> list[tuple[str, str]]:
    answer, history = run.answer, run.history
    # A fit's notes are all that the summary says after the answer's own message.
    notes = without_symbols(str(run.contents.findings.get("notes", ""))) if answer else ""
    why = answer.message + f" {MOVED}" * (MOVED in notes) if answer else _UNFINISHED
    has_ended = answer and answer.status != Status.RUNNING
    facts = [("Why it stopped" if has_ended else "Where it stands", run.worded(why))]
    if answer:
        is_tested = run.contents.final_settings.get("method") in ("auto", "global")
        quiet = (
            f"None has been found in the {run.label}."
            if is_tested
            else "This method does not test for it."
        )
        noisy = f"The standard deviation near the answer is about {run.noise:.2g}. "
        noisy += "Smaller differences may be chance."
        facts += [("Noise", noisy if run.noise else quiet), ("Other optima", _others_text(run))]
        if notes := notes.replace(MOVED, "").strip():
            facts.append(("The fit and its error bars", run.worded(notes)))
    elif run.problem.loss:
        facts.append(("Error bars", "They come when the run has ended."))
    first = ""
    if not (run.failed[0] or run.lost):
        first = f" Evaluation 1 had the {run.label} {run.problem.sign * history.fun[0]:.6g}"
        first += ", but missed a limit." if run.missed[0] and 0 not in run.lacking else "."
    found = "" if run.place is None else f" The answer is evaluation {run.place + 1}."
    return [*facts, ("Effort", counts_text(run) + first + found)]


def _others_text(run: Subject) -> str:
    assert run.answer
    count, restarts = len(run.answer.minima), len(run.answer.effort.restarts)
    if Limit.EXHAUSTED.value in run.answer.message:
        return "Every allowed combination was evaluated, so there is no better one."
    if count > 1:
        return f"{count} distinct ones were found, so there may be more."
    if run.contents.final_settings.get("method") == "global":
        return "The search looks all over the ranges, but cannot prove that no better one exists."
    if restarts:
        tries = f"{restarts} restart{'s' * (restarts > 1)}"
        return f"None was found in {tries} from elsewhere, which is no proof that there is none."
    return "The run did not look elsewhere. The search is local, so a better one may exist."


def _variables(run: Subject) -> list[list[str]]:
    system, kinds, (_, lower, upper), rows = run.problem.system, run.problem.kinds, run.active, []
    errors = run.contents.findings.get("stderr") if run.answer else None
    off_step = kinds.off_step(run.x) if kinds else []
    for k, name in enumerate(run.names[:MOST_ROWS]):
        at_bound = "at min" if k in lower else "at max" * (k in upper)
        remarks = ["fixed" if system.lb[k] == system.ub[k] else at_bound]
        if kinds and k in off_step:
            remarks.append(f"off the step: not {kinds.describe(k)}")
        elif kinds and k in kinds.choices and system.lb[k] < system.ub[k]:
            remarks.append(kinds.describe(k))
        numbers = [_error_text(float(errors.get(name, math.nan)))] if errors else []
        numbers += [f"{system.lb[k]:.10g}", f"{system.ub[k]:.10g}"]
        numbers = [""] * len(numbers) if run.is_option[k] else numbers
        rows.append([name, run.text(k, run.x[k]), *numbers, ", ".join(filter(None, remarks))])
    return rows


def _error_text(error: float) -> str:
    return (
        f"± {error:.3g}"
        if math.isfinite(error)
        else "unknown"
        if math.isnan(error)
        else "not identified"
    )


def _output_row(run: Subject, output: Output) -> list[str]:
    values, remark = run.outputs[output.key], ""
    if output.is_limited and output.fits(values):
        lower, upper = spread_limits(output, values.size)
        room = np.minimum(values - lower, upper - values).min()
        remark = (
            f"{room:.3g} to spare"
            if room >= 0
            else f"{'off' if run.is_feasible else 'missed'} by {-room:.3g}"
        )
    limits = [text.removeprefix(output.name).strip() for text in limit_texts(output)]
    return [output.name, values_text(values), ", ".join(limits), remark]
