"""The one place that decides what the answer is, and what may be claimed for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conewalk._archive import Archive, Record
from conewalk._arrays import norm
from conewalk._driver.fit.error_bars import error_bars
from conewalk._driver.fit.misfit import misfit_notes
from conewalk._driver.history import Answer, Effort, History, commonest_causes
from conewalk._driver.ledger import Ledger
from conewalk._driver.replicates import Replicates
from conewalk._driver.result import Evaluation, FitResult, Result
from conewalk._driver.threads import one_thread
from conewalk._listing import in_a_sentence
from conewalk._problem.judge import Judge
from conewalk._problem.kinds import as_params
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.outputs import Measured, as_shown
from conewalk._problem.problem import Problem
from conewalk._protocol import LUCK, Finding, Report
from conewalk._status import (
    AS_OBSERVED,
    COMPARED,
    IDLE,
    IDLE_AT_EDGE,
    MESSAGES,
    MISSED,
    MOVED,
    NOISY,
    OFF_STEP,
    OFF_STEP_FRONT,
    OTHER_OPTION,
    PASS_OR_FAIL,
    REFUTED,
    RELAX,
    RELAX_OR_GO_ON,
    REPLICATED,
    RULED_OUT,
    SUBSTITUTED,
    SUCCESSES,
    UNTRIED,
    Limit,
    Status,
)

_SUPPORTED = 3.0  # standard deviations: an estimate stays this near the value seen at its point
_ALMOST_NOTHING = 1e-3  # of the gain so far
_IDLE, _FEWEST_IDLE = 15, 100  # times n + 1, and in all: a search along smooth limits ends sooner
_LONG, _FEWEST_LONG = 10, 40  # the same away from an edge, where less is said of them
_OFTEN = 0.1  # the share of them that has failed or missed a limit
_MOST_NAMED = 8  # settings in a message
OWN_ENDS = (Status.CONVERGED, Status.STALLED)
_OUT_OF_BUDGET = (Status.MAX_EVALS, Status.MAX_TIME)


def decide(
    cause: Status,
    best: Record,
    report: Report,
    effort: Effort,
    ledger: Ledger,
    replicates: Replicates | None,
    streak: Sequence[Evaluation],
    sign: float,
) -> Answer:
    """The answer is the `best` evaluation seen, unless noise that was shown explains it as luck.

    A method that reports its checks has converged only if the answer passed one. Any other
    is taken at its word. `streak` has the latest failures. `sign` is -1 for a maximisation.
    """
    status, judge, archive = cause, ledger.judge, ledger.archive
    if best.f == math.inf:
        if status == Status.CONVERGED or (status in _OUT_OF_BUDGET and streak):
            status = Status.ALL_FAILED
        return Answer(ledger.best_point, math.nan, status, MESSAGES[status], cause, 0.0, [], effort)
    if judge and not judge.is_within_limits(best.outputs):
        status = Status.INFEASIBLE if status in OWN_ENDS + _OUT_OF_BUDGET else status
        notes = [_message(status, streak), MISSED.format(judge.worst(best.outputs))]
        notes += [RELAX_OR_GO_ON.get(cause, RELAX)] * (status == Status.INFEASIBLE)
        message, told = " ".join(notes), best.told
        return Answer(told.x, best.f, status, message, cause, 0.0, [], effort, told.outputs)

    chosen, fun, shortfall = best, best.f, archive.rank(best)[0]
    finding = None if status == Status.TARGET_REACHED else _standing(report, best.f, archive)
    if finding and (finding.noise or finding.is_centred):
        chosen, fun = finding.record, _supported(finding)
    noise = float(finding.noise) if finding else 0.0
    error = (
        min(finding.fun_error or noise, noise) + abs(fun - finding.fun)
        if finding and noise
        else 0.0
    )
    noisy = [NOISY.format(noise)] * (noise > 0)
    if replicates and status != Status.TARGET_REACHED and not (finding and finding.is_centred):
        # A check or a regression has chosen its point by all the values near it.
        is_weighed = finding and (finding.limit or fun != chosen.f)
        if found := replicates.at(chosen) if is_weighed else replicates.best(archive):
            (chosen, fun), noise = found, replicates.noise
            error = noise / replicates.count_at(chosen) ** 0.5
            noisy = [REPLICATED.format(noise)]
    x = chosen.told.x

    limit = finding.limit if finding and (finding.is_compared) else None
    # A budget that ends during a restart takes nothing from a minimum that was checked.
    ended = status == Status.CONVERGED
    if finding and limit and (ended or (status in _OUT_OF_BUDGET and limit.is_proof)):
        status = Status.CONVERGED if limit.is_proof else Status.STALLED
        effort = effort._replace(step_size=finding.step or effort.step_size)
        walls = _walls_beside(finding, archive, effort) if limit is Limit.FAILURES else ""
        notes = [PASS_OR_FAIL.format(walls) if walls else limit.value.format(error=finding.error)]
        notes += [COMPARED] * (report.has_options and limit is not Limit.EXHAUSTED)
    else:
        status = Status.STALLED if ended and (report.minima or shortfall) else status
        may_idle = status in _OUT_OF_BUDGET and not (noise or report.roams)
        notes = [(may_idle and _idle(archive, status)) or _message(status, streak)]
    substitutes = ledger.substitutes
    if status in OWN_ENDS and (
        substitutes.go_round or substitutes.leave_unchecked(x, effort.units)
    ):
        status, notes, report = Status.STALLED, [SUBSTITUTED], Report()
    if status == Status.CONVERGED and ledger.lacks_grid_point(chosen):
        status, notes, report = Status.STALLED, [SUBSTITUTED], Report()
    if status == Status.CONVERGED and ledger.lacks_options(x):
        status, notes, report = Status.STALLED, [OTHER_OPTION], Report()
    if status == Status.STALLED and substitutes.outside:
        notes = [RULED_OUT.format(substitutes.outside)]
    doubted = (archive.records[id] for id in archive.doubted)
    refuted = min((each.f for each in doubted if archive.meets_limits(each)), default=fun)
    notes += noisy + [REFUTED.format(sign * refuted + 0.0)] * bool(refuted < fun)
    notes += judge.notes if judge and not shortfall else []
    if noise and judge and judge.has_limits and not np.any(judge.allowance < 0):
        notes.append(AS_OBSERVED)
    proved = (
        each for each in report.minima if each.limit and each.limit.is_proof and each.is_compared
    )
    minima = [
        (x.copy(), fun) if each is finding else (each.record.told.x, _supported(each))
        for each in proved
        if _may_answer(each, archive)
    ]
    message = " ".join(notes)
    return Answer(x, fun, status, message, cause, noise, minima, effort, chosen.told.outputs, error)


def is_claimed(report: Report, archive: Archive) -> bool:
    """Whether one of the method's findings stands beside the best record."""
    return _standing(report, archive.best.f, archive) is not None


def with_steps_noted(answer: Answer, problem: Problem) -> Answer:
    """A setting that was really used may be the answer, though it could not have been asked for."""
    if not (kinds := problem.kinds):
        return answer
    settings = dict.fromkeys(
        f"{problem.variable_name(k)} = {x[k]:.10g} is not {kinds.describe(k)}"
        for x in (answer.front.x if answer.front else [answer.x])
        for k in kinds.off_step(x)
    )
    if not settings:
        return answer
    shown, more = [*settings][:_MOST_NAMED], len(settings) - _MOST_NAMED
    listed = ", and ".join(shown + [f"{more} more"] * (more > 0))
    note = (OFF_STEP_FRONT if answer.front else OFF_STEP).format(listed)
    return answer._replace(message=f"{answer.message} {note}")


def with_untried_noted(answer: Answer, problem: Problem, tried: Iterable[Evaluation]) -> Answer:
    """An option may have been added to the list when the budget was already spent."""
    if answer.cause not in _OUT_OF_BUDGET or answer.status in SUCCESSES or not problem.choices:
        return answer
    points = np.reshape([each.x for each in tried], (-1, problem.n))
    options = [
        f"{problem.variable_name(k)} = {choice.shown(level)!r}"
        for k, choice in problem.choices.items()
        if choice.labels and problem.system.lb[k] < problem.system.ub[k]
        for level in np.setdiff1d(choice.levels, points[:, k])
    ]
    if not options:
        return answer
    listed = in_a_sentence(options, _MOST_NAMED)
    return answer._replace(message=f"{answer.message} {UNTRIED.format(listed)}")


def _walls_beside(finding: Finding, archive: Archive, effort: Effort) -> str:
    """The limits that bar the way, if the nearest evaluation beyond the edge did not fail.

    A search takes a miss of a limit that only passes or fails for a failure, but a user does not.
    """
    if not (judge := archive.judge) or not finding.walls:
        return ""
    limits, units = judge.limits, 1.0 if effort.units is None else effort.units

    def missed(record: Record) -> list[int]:
        if not record.outputs.size:
            return []
        violations = limits.violations(limits.excess(record.outputs))
        return [side for side in finding.walls if violations[side] > 0]

    def distance(record: Record) -> float:
        return norm((record.told.x - finding.record.told.x) / units)

    known = (each for each in archive.records if each.x.size and each.id not in archive.doubted)
    beyond = [each for each in known if each.f == math.inf or missed(each)]
    return " and ".join(map(judge.describe, missed(min(beyond, key=distance)))) if beyond else ""


def _idle(archive: Archive, status: Status) -> str:
    """What to say if many evaluations have gained almost nothing, perhaps along an edge."""
    best, records = archive.best, archive.records
    is_met = [archive.stands(each) and archive.meets_limits(each) for each in records]
    values = [each.f if yes else math.inf for each, yes in zip(records, is_met, strict=True)]
    if len(met := [each for each in values if each < math.inf]) < 2:
        return ""
    near = best.f + _ALMOST_NOTHING * (met[0] - best.f)
    (ending, _, go_on), size = MESSAGES[status].partition(". "), best.x.size + 1

    def first_within(level: float) -> int:
        return next((k for k, value in enumerate(values) if value <= level), len(values))

    since = is_met[first_within(near) + 1 :]
    beyond = since.count(False)
    if len(since) >= max(_IDLE * size, _FEWEST_IDLE) and beyond >= _OFTEN * len(since):
        return f"{ending}. {IDLE_AT_EDGE.format(len(since), beyond)}"
    # After a very bad start, a small share of the gain may still be most of the value.
    first = first_within(min(near, best.f + _ALMOST_NOTHING * abs(best.f)))
    if (count := len(values) - first - 1) < max(_LONG * size, _FEWEST_LONG):
        return ""
    gain = values[first] - best.f
    outcome = f"gained only {gain:.2g}" if gain > 0 else "found nothing better"
    return f"{ending}. {IDLE.format(count, outcome, go_on.lower())}"


def _message(status: Status, streak: Sequence[Evaluation]) -> str:
    if status != Status.OUTAGE:
        return MESSAGES[status]
    cause, count = commonest_causes(each.cause for each in streak)[0]
    return f"{MESSAGES[status]} Of the last {len(streak)} failures, {count} say: {cause}"


def as_result(
    answer: Answer,
    history: History,
    problem: Problem,
    method: str,
    moved: bool,
    judge: Judge | None,
    measured: Measured,
) -> Result:
    """`measured` has the outputs at the answer."""
    effort, maxcv = answer.effort, math.nan if problem.has_limits else 0.0
    active = problem.active(answer.x, np.inf if effort.units is None else effort.units)
    if judge and measured:
        maxcv = judge.maxcv(values := judge.flatten(measured))
        active += judge.active(values)
    result = (FitResult if problem.loss else Result)(
        x=answer.x.copy(),
        fun=answer.fun,
        **history._tally()._asdict(),
        nit=effort.nit,
        step_size=effort.step_size,
        status=answer.status,
        success=answer.status in SUCCESSES,
        message=" ".join([answer.message, *[MOVED] * moved]),
        outputs=as_shown(problem.outputs, measured),
        maxcv=maxcv,
        active=active,
        start_moved=moved,
        history=replace(history, _formulas=_active_formulas(problem, answer)),
        method=method,
        noise=answer.noise,
        fun_error=answer.fun_error,
        minima=[(x.copy(), fun) for x, fun in answer.minima],
        npoll=effort.npoll,
        ndegenerate=effort.ndegenerate,
    )
    if problem.variable_names or problem.choices:
        names = list(map(problem.variable_name, range(problem.n)))
        result.params = as_params(names, problem.kinds, answer.x)
    if problem.loss and judge:
        units = np.ones(problem.n) if effort.units is None else effort.units
        with one_thread, np.errstate(all="ignore"):
            bars = error_bars(problem, judge, history, answer.x, measured, units)
            misfits = misfit_notes(problem, measured, answer.status)
        result.update(
            fun=measured.get(RESIDUALS.key, np.zeros(0)).flatten(),
            cost=answer.fun,
            jac=bars.jacobian,
            covariance=bars.covariance,
            stderr=bars.stderr,
            message=" ".join([result.message, *misfits, *bars.notes]),
        )
    return result


def _active_formulas(problem: Problem, answer: Answer) -> list[dict[str, Any]] | None:
    """With their slopes by name, for the report, which does not have the functions."""
    if not (kept := problem.kept):
        return None
    if math.isnan(answer.fun) or not (sides := kept.active_sides(answer.x)).size:
        return []
    units, name = answer.effort.units, problem.variable_name
    with np.errstate(all="ignore"):
        slopes = kept.slopes(answer.x, np.ones(problem.n) if units is None else units)
    return [
        {
            "name": kept.names[side],
            "equality": bool(kept.limits.is_equality[side]),
            "limit": float(kept.limits.levels[side]),
            "slopes": {name(k): slopes[side, k] for k in np.flatnonzero(slopes[side])},
        }
        for side in sides
    ]


def _may_answer(finding: Finding, archive: Archive) -> bool:
    return archive.stands(finding.record) and archive.meets_limits(finding.record)


def _standing(report: Report, lowest: float, archive: Archive) -> Finding | None:
    """The first of the method's candidates that the lowest value seen does not overturn."""
    for finding in (*report.minima[:1], report.estimate):
        if not (finding and _may_answer(finding, archive)):
            continue
        if lowest >= _supported(finding) - finding.negligible - LUCK * finding.noise:
            return finding
    return None


def _supported(finding: Finding) -> float:
    seen, leeway = finding.record.f, _SUPPORTED * finding.noise
    return float(min(max(finding.fun, seen - leeway), seen + leeway))
