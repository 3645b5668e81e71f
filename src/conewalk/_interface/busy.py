"""How busy the workers were: the time that they spent evaluating, as a share of all their time.

A shift is the work of one call, from the start of its first evaluation to the end of its last.
The pause before a run is resumed lies between two shifts, and so counts for nothing. The progress
line, the summary and the report all take their figure from `staffing`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from conewalk._arrays import Array
from conewalk._journal.calls import Call
from conewalk._journal.contents import Contents
from conewalk._methods import METHODS

_WASTEFUL = 0.3  # of the workers' time: with less spent waiting for a batch, advice is not worth it


class Shift(NamedTuple):
    """It has an entry for each evaluation that has come back. Times are in seconds since 1970."""

    began: Array
    seconds: Array
    workers: Array  # their number as it came back
    out_since: ArrayLike = ()  # when each point that has not come back was handed out
    now: float = -math.inf  # if the shift goes on

    @property
    def is_parallel(self) -> bool:
        return bool(np.any(self.workers > 1))


class Staffing(NamedTuple):
    """Shifts laid end to end, as a row of spells within which nothing begins or ends."""

    seconds: Array
    running: Array
    workers: Array

    @property
    def share(self) -> float:
        return self._share_of(self.running)

    @property
    def waiting(self) -> float:
        """The share that workers spent idle while another was still evaluating."""
        return self._share_of((self.workers - self.running) * (self.running > 0))

    def _share_of(self, counts: Array) -> float:
        return float(counts @ self.seconds / (self.workers @ self.seconds))


def staffing(shifts: Sequence[Shift]) -> Staffing | None:
    """Of those with several workers. None if there are none, or if one lacks a time."""
    shifts = [each for each in shifts if each.is_parallel]
    if not shifts or not all(np.isfinite(each.began + each.seconds).all() for each in shifts):
        return None
    whole = Staffing(*map(np.concatenate, zip(*map(_spells, shifts), strict=True)))
    return whole if whole.seconds.size else None


def parallel_shifts(contents: Contents) -> list[Shift]:
    return [_shift(call, contents) for call in _parallel_calls(contents)]


def busy_text(contents: Contents) -> str:
    """The share over a whole journal, with advice if the latest call lost much to its batches."""
    if not (whole := staffing(shifts := parallel_shifts(contents))):
        return ""
    fewest, most = int(whole.workers.min()), int(whole.workers.max())
    workers = f"{most} workers" if fewest == most else "workers"
    text = f"The {workers} were busy {whole.share:.0%} of the time."
    text += f" Their number varied between {fewest} and {most}." * (fewest < most)
    settings, latest = _parallel_calls(contents)[-1].settings, staffing(shifts[-1:])
    method = METHODS.get(str(settings.get("method")))
    could_race = method and method.can_race and not settings.get("asynchronous")
    if could_race and latest and latest.waiting >= _WASTEFUL:
        text += " Each batch waits for its slowest point; asynchronous = true would keep them busy."
    return text


def _parallel_calls(contents: Contents) -> list[Call]:
    return [call for call in contents.calls.known if max(call.workers) > 1]


def _shift(call: Call, contents: Contents) -> Shift:
    made = contents.evaluations[call.first : call.first + len(call.workers)]
    began, seconds = np.array([(each.began, each.seconds) for each in made]).T
    # A point goes out as soon as the results before it are in.
    handed = np.maximum.accumulate(np.r_[began.min(), began + seconds])
    return Shift(began, seconds, np.array(call.workers), handed[list(call.lost.values())])


def _spells(shift: Shift) -> Staffing:
    origin = shift.began.min()  # times since 1970 are too coarse for short evaluations
    starts = shift.began - origin
    ends = starts + np.maximum(shift.seconds, 0)
    last = max(ends.max(), shift.now - origin)
    out = np.clip(np.asarray(shift.out_since, float) - origin, 0, last)
    edges = np.unique(np.r_[starts, ends, out, last])

    def passed(times: Array) -> Array:
        return np.searchsorted(np.sort(times), edges[:-1], "right")

    # They were counted at each end. One that joins in between shows by the work that it does.
    counts = shift.workers[np.argsort(ends, kind="stable")]
    before, after = np.r_[counts[0], counts][passed(ends)], np.r_[counts, counts[-1]][passed(ends)]
    finished = passed(starts) - passed(ends)
    workers = np.clip(finished, before, np.maximum(before, after))
    # A point that is out is running as soon as a worker is free for it.
    return Staffing(np.diff(edges), np.minimum(finished + passed(out), workers), workers)
