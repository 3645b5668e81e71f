"""Why a run stops."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """Why a run stopped. `CONVERGED` and `TARGET_REACHED` count as success."""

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


SUCCESSES = (Status.CONVERGED, Status.TARGET_REACHED)
MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.CONVERGED: "Converged: no better point was found down to the smallest step size.",
    Status.TARGET_REACHED: "Reached the target value.",
    Status.MAX_EVALS: "Used all evaluations. Raise max_evals to go on.",
    Status.MAX_TIME: "Ran out of time. Raise max_time to go on.",
    Status.CALLBACK: "Stopped by the callback. To go on, start again from x.",
    Status.INTERRUPTED: "Interrupted. To go on, start again from x.",
    Status.UNBOUNDED: "The objective seems to have no minimum. Check its sign, or add bounds.",
    Status.ALL_FAILED: "Every evaluation failed. Check the objective, or start where it works.",
    Status.STALLED: (
        "The method can make no more progress, but has not shown that x is a minimum. "
        "Start method='auto' from x."
    ),
    Status.ERROR: "Stopped by an error. Mend it, then start again from x.",
}
MOVED = "x0 was infeasible, so it was moved to the nearest feasible point."
NOISY = (
    "The values are noisy (standard deviation about {:.2g}), so x is the point that looks best "
    "after smoothing, and fun estimates its true value."
)
