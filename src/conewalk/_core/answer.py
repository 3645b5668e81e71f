"""The one place that decides what the answer is, and what may be claimed for it."""

from __future__ import annotations

import math
from typing import NamedTuple

from conewalk._arrays import Array
from conewalk._core.gate import Gate
from conewalk._protocol import LUCK, Finding, Point, Report
from conewalk._status import MESSAGES, NOISY, REFUTED, Status

_SUPPORTED = 3.0  # standard deviations: an estimate stays this near the value seen at its point
_OUT_OF_BUDGET = (Status.MAX_EVALS, Status.MAX_TIME)


class Answer(NamedTuple):
    x: Array
    fun: float
    status: Status
    message: str
    step: float  # of the check; 0 if there was none
    noise: float
    minima: list[tuple[Array, float]]


def decide(status: Status, best: Point, report: Report, gate: Gate) -> Answer:
    """The answer is the `best` value seen, unless noise that was shown explains it as luck.

    A method that reports its checks has converged only if the answer passed one. Any other
    is taken at its word.
    """
    if best.f == math.inf:
        status = Status.ALL_FAILED if status in (Status.CONVERGED, *_OUT_OF_BUDGET) else status
        return Answer(best.x, math.nan, status, MESSAGES[status], 0.0, 0.0, [])
    x, fun, step = best.x, best.f, 0.0
    finding = None if status == Status.TARGET_REACHED else _standing(report, best.f, gate.refuted)
    if finding and finding.noise:
        x, fun = gate.find(finding.point).x, _supported(finding)

    limit = finding.limit if finding else None
    # A budget that ends during a restart takes nothing from a minimum that was checked.
    ended = status == Status.CONVERGED
    if finding and limit and (ended or (status in _OUT_OF_BUDGET and limit.is_proof)):
        status = Status.CONVERGED if limit.is_proof else Status.STALLED
        step, notes = finding.step, [limit.value.format(error=finding.error)]
    else:
        status = Status.STALLED if ended and report.minima else status
        notes = [MESSAGES[status]]
    noise = finding.noise if finding else 0.0
    notes += [NOISY.format(noise)] * (noise > 0)
    notes += [REFUTED.format(min(gate.refuted))] if min(gate.refuted, default=fun) < fun else []
    minima = [
        (x.copy(), fun) if each is finding else (gate.find(each.point).x, _supported(each))
        for each in report.minima
        if each.limit and each.limit.is_proof and each.point.f not in gate.refuted
    ]
    return Answer(x, fun, status, " ".join(notes), step, noise, minima)


def _standing(report: Report, lowest: float, refuted: set[float]) -> Finding | None:
    """The first of the method's candidates that the lowest value seen does not overturn."""
    for finding in (*report.minima[:1], report.estimate):
        if not finding or finding.point.f in refuted:
            continue
        if lowest >= _supported(finding) - finding.negligible - LUCK * finding.noise:
            return finding
    return None


def _supported(finding: Finding) -> float:
    seen, leeway = finding.point.f, _SUPPORTED * finding.noise
    return min(max(finding.fun, seen - leeway), seen + leeway)
