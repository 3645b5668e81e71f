"""The answer of a run with several objectives is a front: the evaluations that no other beats."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from conewalk._archive import Archive, Record
from conewalk._arrays import Array, Indices
from conewalk._driver.history import Answer, Front
from conewalk._geometry.dominance import REFERENCE, hypervolume, unbeaten
from conewalk._problem.objectives import OBJECTIVES
from conewalk._problem.problem import Problem
from conewalk._protocol import Estimates
from conewalk._status import (
    EMPTY_FRONT,
    FRONT_MESSAGES,
    GO_ON,
    GROWING,
    GROWTH_UNKNOWN,
    NOISY_FRONT,
    SETTLED,
    Status,
)

_LATEST = 0.2  # of the feasible evaluations: the stretch over which the front's growth is told
_GROWING = 0.01  # of the hypervolume: after a smaller gain there, more would change little
_SHORTEST = 10  # evaluations in that stretch, and before it: what fewer gain is a matter of luck


def vector_of(record: Record) -> Array:
    return record.told.outputs[OBJECTIVES.key]


def with_front(
    answer: Answer, archive: Archive, latest: Sequence[Record], estimates: Estimates | None
) -> Answer:
    """`latest` are usable records that the archive has yet to take."""
    records, judge = [*archive.standing(), *latest], archive.judge
    assert judge
    # If none has the margin that a noisy limit calls for, they count as they were observed.
    met = list(filter(archive.meets_limits, records)) or [
        each for each in records if each.f < math.inf and judge.is_within_limits(each.outputs)
    ]
    if not met:
        message = answer.message
        for old, new in EMPTY_FRONT.items():
            message = message.replace(old, new)
        empty = Front(np.zeros((0, answer.x.size)), np.zeros((0, 0)))
        return answer._replace(front=empty, message=message)
    observed = np.array([vector_of(each) for each in met])
    fun, noise = estimates(met) if estimates else (observed, np.zeros(0))
    places = distinct_unbeaten(np.array([each.told.x for each in met]), fun)
    x, outputs = np.array([met[k].told.x for k in places]), [met[k].told.outputs for k in places]
    front, status = Front(x, fun[places], noise, outputs), answer.status
    notes = [FRONT_MESSAGES.get(status, answer.message)]
    if status != Status.CONVERGED:
        notes.append(text := growth_text(fun))
        notes += [GO_ON] * (status == Status.MAX_EVALS and not has_settled(text))
    notes += [NOISY_FRONT.format(", ".join(f"{each:.2g}" for each in noise))] * bool(noise.size)
    first = {"x": x[0], "fun": float(front.fun[0, 0]), "outputs": outputs[0]}
    return answer._replace(front=front, message=" ".join(notes), minima=[], **first)


def distinct_unbeaten(x: Array, fun: Array) -> Indices:
    """The rows of the front. A point that was evaluated again is given once."""
    places = unbeaten(fun)
    return places[np.sort(np.unique(row_keys(x[places]), return_index=True)[1])]


def row_keys(x: Array) -> np.ndarray:
    """Each row as one item, which compares by its bytes."""
    return np.ascontiguousarray(x + 0.0).view(f"V{x.itemsize * x.shape[1]}")[:, 0]


class ObservedFront:
    """That of the values as they came. Each look takes in only the records since the last one."""

    def __init__(self, archive: Archive, problem: Problem) -> None:
        self._archive, self._problem = archive, problem
        # It is replaced as a whole, since a terminal's progress line looks from another thread.
        self._last: tuple[object, int, Array, Array] = None, 0, np.zeros(0), np.zeros(0)

    def now(self) -> tuple[Array, Array]:
        """Its points, and their objectives in the user's own sense, in the order of a result."""
        archive, objectives = self._archive, self._problem.objectives
        assert objectives and archive.judge
        verdicts = frozenset(archive.doubted), archive.judge.allowance.tobytes()
        before, count, x, fun = self._last
        if verdicts != before:
            count, x, fun = 0, np.zeros((0, self._problem.n)), np.zeros((0, len(objectives.names)))
        new = archive.records[count:]
        if met := [e for e in new if e.x.size and archive.stands(e) and archive.meets_limits(e)]:
            x = np.vstack((x, [each.told.x for each in met]))
            fun = np.vstack([fun] * bool(len(fun)) + [vector_of(each) for each in met])
            places = distinct_unbeaten(x, fun)
            x, fun = x[places], fun[places]
        self._last = verdicts, count + len(new), x, fun
        order = in_order(shown := fun * objectives.signs)
        return x[order], shown[order]


def in_order(fun: Array) -> Indices:
    return np.argsort(fun[:, :1].ravel(), kind="stable")


def volumes(fun: Array, counts: Sequence[int] | Indices) -> Array:
    """The hypervolume of the first so many rows, in the box of the whole front, whose own is 1."""
    front = fun[unbeaten(fun)]
    ideal, spans = front.min(axis=0), np.ptp(front, axis=0)
    # Where the objectives do not conflict, the box is that of all the rows.
    spans = np.where(spans > 0, spans, np.ptp(fun, axis=0))
    scaled = (fun - ideal) / np.where(spans > 0, spans, 1.0)
    found = np.array([hypervolume(scaled[:count], REFERENCE) for count in (*counts, len(fun))])
    return np.asarray(found[:-1] / found[-1])


def growth_text(fun: Array) -> str:
    """The verdict on the share of the hypervolume that the latest rows have won."""
    if len(fun) < 2 * _SHORTEST:
        return GROWTH_UNKNOWN.format(2 * _SHORTEST, len(fun))
    count = max(int(_LATEST * len(fun)), _SHORTEST)
    gain = max(1 - float(volumes(fun, [len(fun) - count])[0]), 0.0)
    return (GROWING if gain >= _GROWING else SETTLED).format(count, gain)


def growth_said(message: str) -> str:
    """That verdict, out of an answer's message. Empty if it has none."""
    openings = "|".join(each.partition(":")[0] for each in (SETTLED, GROWING, GROWTH_UNKNOWN))
    said = re.search(rf"({openings}):.*?\.(?!\d)", message)
    return said[0] if said else ""


def has_settled(message: str) -> bool:
    return SETTLED.partition(":")[0] in message
