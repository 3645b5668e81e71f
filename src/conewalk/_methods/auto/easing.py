"""A descent along a kink, with a lower penalty for missing the limits.

Models price a limit by the slope across a kink, which is much steeper than the slope along it. At
that price, steps along the kink crawl as they meet a curved limit. So the search tries a lower
price once. If the kink was a false alarm, that price is too low, and the descent slides away
beyond the limits. It is then called off, and the old price and centre come back.
"""

from __future__ import annotations

from conewalk._archive import Record
from conewalk._arrays import norm
from conewalk._methods.auto.ending import Ending
from conewalk._methods.auto.errand import Errand
from conewalk._methods.auto.state import State
from conewalk._protocol import Steps

_ACROSS_KINK = 30.0  # about the ratio of the two slopes
# Times n + 1 evaluations. A slide is beyond the limits from its first steps on, and stays there. A
# descent along a kink may overshoot a limit for as long, but only when it comes to one later on.
_ON_TRIAL = (2, 5)


def eased(state: State, descent: Steps[Ending]) -> Steps[Ending | None]:
    """How the descent ended, or None if it gained nothing at the old price."""
    goal, records = state.goal, state.run.archive.records
    start, penalty = state.center, goal.penalty
    begin, end = (len(records) + each * (start.z.size + 1) for each in _ON_TRIAL)

    def is_worse(record: Record) -> bool:
        return record.f + penalty * norm(goal.violations(record.outputs)) > start.f

    def has_strayed() -> bool:
        return len(records) >= end and all(
            each.outputs.size and goal.violations(each.outputs).any() and is_worse(each)
            for each in records[begin:end]
        )

    goal.set_penalty(penalty / _ACROSS_KINK)
    errand = Errand(state.run, descent)
    yield from errand.go(has_strayed)
    if errand.is_done and not is_worse(state.center.record):
        return errand.result
    goal.set_penalty(penalty)
    state.move(start)
    return None
