"""Why a run stops."""

from __future__ import annotations

from enum import Enum, IntEnum


class Status(IntEnum):
    """Why a run stopped. `CONVERGED` and `TARGET_REACHED` count as success.

    CONVERGED means that the answer passed the method's test of a local optimum. STALLED means
    that the method makes no progress and has no such evidence, as on a plateau or at an edge of
    failures. MAX_EVALS and MAX_TIME mean that the budget ended first. UNBOUNDED means that a
    variable with no bound went 1e15 times as far as its start, or that the value fell below
    -1e290.

    INFEASIBLE means that no evaluation met the limits on outputs, and ALL_FAILED that none gave
    a value. OUTAGE means that evaluations fail even right beside points that succeeded.
    CALLBACK, INTERRUPTED and ERROR mean that the callback, Ctrl-C or an exception ended the run.
    RUNNING is the status of a result that is read before the end.
    """

    RUNNING = -1
    CONVERGED = 0
    TARGET_REACHED = 1
    MAX_EVALS = 2
    MAX_TIME = 3
    CALLBACK = 4
    INTERRUPTED = 5
    UNBOUNDED = 6
    ALL_FAILED = 7
    STALLED = 8
    ERROR = 9
    OUTAGE = 10
    INFEASIBLE = 11


SUCCESSES = (Status.CONVERGED, Status.TARGET_REACHED)
MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.CONVERGED: (
        "Converged: no small change of the variables was found that improves the answer."
    ),
    Status.TARGET_REACHED: "Reached the target value.",
    Status.MAX_EVALS: "Used all evaluations. Raise max_evals to go on.",
    Status.MAX_TIME: "Ran out of time. Raise max_time to go on.",
    Status.CALLBACK: (
        "Stopped by the callback. To go on, repeat the call if it has a journal, or else start "
        "from the best point so far."
    ),
    Status.INTERRUPTED: (
        "Interrupted. To go on, repeat the call if it has a journal, or else start from the best "
        "point so far."
    ),
    Status.UNBOUNDED: (
        "The objective seems to improve without end. Check whether it should be minimised or "
        "maximised, or give the variables bounds."
    ),
    Status.ALL_FAILED: (
        "Every evaluation failed. Mend the cause, or start from a point that is known to work."
    ),
    Status.STALLED: (
        "The method can make no more progress, but has not shown that the answer is an optimum. "
        "Start method='auto' from the answer."
    ),
    Status.ERROR: (
        "Stopped by an error. Mend it. Then repeat the call if it has a journal, or else start "
        "from the best point so far."
    ),
    Status.OUTAGE: (
        "Stopped by an outage: evaluations fail even right beside points that succeeded. Mend "
        "the cause; with a journal, the same run then goes on from before the failures."
    ),
    Status.INFEASIBLE: (
        "No point was found that meets the limits, so this is the one that misses them least."
    ),
}
MOVED = (
    "The start broke a bound or a constraint, or was off a step, so it was moved to the nearest "
    "allowed point."
)
IDLE_AT_EDGE = (
    "The last {} evaluations gained almost nothing, and {} of them failed or missed a limit. So "
    "the answer may lie at the edge of what works, where more evaluations would gain little. If "
    "you have a formula for that edge, give it as a constraint."
)
IDLE = (
    "The last {} evaluations {}, so more may gain little. But the answer has not been shown to be "
    "an optimum. If you need that, {}"
)
MISSED = "The answer misses the limit {}."
RELAX = "Relax the limits, or start elsewhere."
RELAX_OR_GO_ON = {  # in its place, if it was the budget that ended the search
    Status.MAX_EVALS: (
        "Used all evaluations. If you believe that the limits can be met, raise max_evals to go "
        "on. If not, relax them."
    ),
    Status.MAX_TIME: (
        "Ran out of time. If you believe that the limits can be met, raise max_time to go on. If "
        "not, relax them."
    ),
}
NO_ROOM = (
    "Near the answer, some limits leave no room inside them. So it may miss those by a small "
    "tolerance, which constraint_tol sets."
)
NOISY_LIMITS = (
    "Some outputs are noisy, so the answer keeps three standard deviations inside their limits."
)
NOISY = (
    "The values are noisy (standard deviation about {:.2g}), so the answer is the point that "
    "looks best given all the values near it, and its value is an estimate of the true one."
)
AS_OBSERVED = (
    "The limits are met by the outputs as observed. If those are noisy too, tighten the limits by "
    "a margin."
)
PASS_OR_FAIL = (  # in place of `Limit.FAILURES`, where it is an output that bars the way
    "Stopped at an edge: the evaluations just beyond the answer miss the limit {}. That output "
    "only passes or fails there, so a better point may lie along the edge. If you can, use an "
    "output that says by how much it passes or fails. Or search along the edge with "
    "options={{'restarts': True}}."
)
COMPARED = "Every other option of each choice was tried, one choice at a time, and none is better."
FRONT_MESSAGES = {
    Status.CONVERGED: (
        "Every allowed combination of values was evaluated, so the front is complete."
    ),
    Status.MAX_EVALS: "Used all evaluations.",
    Status.STALLED: "Stopped, since no new point could be found within the bounds and constraints.",
}
EMPTY_FRONT = {  # in place of what is said of the one point that misses the limits least
    "so this is the one that misses them least": "so the front is empty",
    "The answer misses": "The nearest point misses",
}
SETTLED = "The front has settled: the last {} feasible evaluations improved it by {:.2%}."
GROWING = "The front was still growing: the last {} feasible evaluations improved it by {:.1%}."
GROWTH_UNKNOWN = (
    "It is too early to tell whether the front is still growing: that takes {} feasible "
    "evaluations, and the run has {}."
)
GO_ON = "Raise max_evals to go on."
NOISY_FRONT = (
    "The objectives are noisy (standard deviations about {}), so the front is made of estimates of "
    "the true values, from all the evaluations near each point."
)
UNANSWERED = (
    "Stalled: no better point was found, but the answer is not fully checked, since the result of "
    "a point that the search asked for never came back. To go on, start a new run from the answer."
)
SUBSTITUTED = (
    "Stopped unchecked: the settings that were used near the answer differ from those asked for, "
    "so nothing shows that it is an optimum. Give each variable the step in which you can set it, "
    "and go on."
)
RULED_OUT = (
    "Stopped unchecked: {} of the settings that were used break a bound or a constraint, and "
    "cannot be the answer. If they are allowed after all, relax it, and go on."
)
OTHER_OPTION = (
    "Stopped unchecked: an option that was asked for was never run, since another was used in its "
    "place. So the answer may not be the best. Run that option too, or take it off the list."
)
UNTRIED = "The budget ended before these options were tried, so one may be better: {}."
OFF_STEP = "The answer is a setting that was really used, and is off the step: {}."
OFF_STEP_FRONT = "The front includes settings that were really used, and are off the step: {}."
REPLICATED = (
    "The values are noisy (standard deviation about {:.2g}, from the replicates), so a setting "
    "that was run several times has the mean of its values."
)
REFUTED = "The value {:.6g} was set aside, because repeats at almost the same point contradict it."


def status_of(error: BaseException) -> Status:
    return Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR


class Limit(Enum):
    """What kept the check of an answer from looking closer, and what to tell the user."""

    STEP = MESSAGES[Status.CONVERGED]
    GRID = "Converged: no neighbouring combination of the allowed values is better."
    EXHAUSTED = (
        "Converged: every allowed combination of values was evaluated, and this is the best."
    )
    NOISE = (
        "Converged as far as the noise allows: no small change improves the answer by more than "
        "the noise. For a closer answer, average several runs in each evaluation."
    )
    PRECISION = (
        "Converged as far as the precision of the values allows: near the answer they are rounded "
        "to multiples of {error:.2g}. For a closer answer, return or print more digits."
    )
    ROUGHNESS = (
        "Converged as far as the precision of the results allows: near the answer they move in "
        "steps or ripples, which blur the value by about {error:.2g}. For a closer answer, let the "
        "simulator read and print more digits, or tighten its own tolerances."
    )
    FLAT = (
        "Converged on a plateau: no small change improves the answer, but some changes leave the "
        "value equal, so other points are as good. Check that every variable has an effect there."
    )
    PLATEAU = (
        "Stopped on a plateau: all values around the answer are equal, at every distance that was "
        "tried, so nothing shows that it is an optimum. Start where the objective varies, or "
        "return more digits."
    )
    JUMP = (
        "Stopped at an edge: the values jump just beyond the answer, so a better point may lie "
        "along that edge. If the jump is a penalty that you added, give its limit as a constraint "
        "instead. Or search along the edge with options={{'restarts': True}}."
    )
    FAILURES = (
        "Stopped at an edge of failures: the evaluations just beyond the answer fail, so a better "
        "point may lie along that edge. If you know what makes them fail, give it as a "
        "constraint. Or search along the edge with options={{'restarts': True}}."
    )
    MARGIN = (
        "Stopped at a noisy limit: another point has a better value than the answer, but the "
        "noise hides whether it meets the limits. Average several runs in each evaluation, or "
        "relax the limit by the margin that you can accept."
    )
    SPARSE = (
        "Stopped unchecked: combinations of the allowed values that meet the constraints are so "
        "hard to find that some neighbours of the answer may have been missed. Give the "
        "constraints more room, or let a variable in them be continuous."
    )

    @property
    def is_proof(self) -> bool:
        """Values that are equal, failed, left open by noise or missing prove nothing."""
        return self not in (Limit.PLATEAU, Limit.JUMP, Limit.FAILURES, Limit.MARGIN, Limit.SPARSE)
