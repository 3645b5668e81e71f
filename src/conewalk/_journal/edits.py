"""How a problem differs from the one that its journal was made with.

Given both, this finds where each variable has moved, and whether the same points are still feasible
and best. It refuses to guess where nothing shows which variable is which.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from conewalk._arrays import Array, Indices, row_norms
from conewalk._geometry.center import central_point
from conewalk._geometry.system import System, one_sided
from conewalk._journal.fronts import are_same
from conewalk._journal.lists import labels_of
from conewalk._journal.records import kept_record, read_point
from conewalk._problem.problem import Problem

_ROUNDING = 1e-12  # the matrix behind a constraint function may differ so much between machines
_SAME_EXCESS = 1e-9  # a formula may be spelt otherwise, and its terms may cancel
_SAME_START = 1e-5  # of a variable's size: a central or projected start is found only so closely
_NEAR_ZERO = 1e-9  # of its range: with rows, such a start that should be zero may be this instead
_MARK = 1e30  # its multiples stand for choices among labels, being no other variable's bounds


class Unrelated(Exception):
    """Why no stored value can be matched to a point of the present problem."""


class Edit(NamedTuple):
    order: Indices  # for each variable, its place in the stored problem
    is_equivalent: bool  # whether the same points are feasible, and the same ones best
    is_restated: bool  # whether anything has changed that steers a method

    @property
    def is_reordered(self) -> bool:
        return not np.array_equal(self.order, np.arange(self.order.size))


def compare(old: Problem, new: Problem, old_start: Array | None, new_start: Array) -> Edit:
    if old.n != new.n:
        raise Unrelated(f"it has {old.n} variables, not {new.n}")
    if bool(old.loss) != bool(new.loss):
        raise Unrelated(
            "it is that of a fit, and this problem is not one"
            if old.loss
            else "it has values, and no residuals, which this fit needs"
        )
    if new.variable_names:
        order = _order_by_name(old, new)
    else:
        order = _order_without_names(old, new, old_start, new_start)
    for place, was in enumerate(order.tolist()):
        if (has_labels := bool(labels_of(old, was))) != bool(labels_of(new, place)):
            kinds = "a number", "a choice among labels"
            name, before, now = new.variable_name(place), kinds[has_labels], kinds[not has_labels]
            raise Unrelated(f"{name} was {before}, and is now {now}")
    is_equivalent = (old.sign, old.loss) == (new.sign, new.loss) and are_same(old, new)
    is_equivalent = is_equivalent and _is_same_set(old.system, order, new.system)
    is_equivalent = is_equivalent and all(
        _listed(old, was) == _listed(new, place) for place, was in enumerate(order.tolist())
    )
    is_equivalent = (
        is_equivalent and _limits(old) == _limits(new) and _keeps_the_same(old, order, new)
    )
    steps, digits, is_log = _kinds(old)[:, order] == _kinds(new)
    is_equivalent = is_equivalent and bool(steps.all() and digits.all())
    is_unchanged = is_log.all() and (
        np.array_equal(order, np.arange(new.n)) and old.system.A.shape == new.system.A.shape
    )
    is_unchanged = is_unchanged and np.allclose(old.system.A, new.system.A, rtol=_ROUNDING, atol=0)
    is_unchanged = is_unchanged and _options(old) == _options(new)
    return Edit(order, is_equivalent, not (is_equivalent and is_unchanged))


def _listed(problem: Problem, place: int) -> frozenset[str | float]:
    choice = problem.choices.get(place)
    return frozenset((choice.labels or choice.levels) if choice else ())


def _options(problem: Problem) -> dict[int, object]:
    return {place: (each.labels, each.properties) for place, each in problem.choices.items()}


def _kinds(problem: Problem) -> Array:
    kinds = problem.kinds
    return (
        np.array([kinds.steps, kinds.digits, kinds.is_log]) if kinds else np.zeros((3, problem.n))
    )


def _limits(problem: Problem) -> dict[str, tuple[list[float], list[float]]]:
    limited = (each for each in problem.outputs if each.is_limited)
    return {each.key: (each.lower.tolist(), each.upper.tolist()) for each in limited}


def _keeps_the_same(old: Problem, order: Indices, new: Problem) -> bool:
    if not (old.kept_record and new.kept):
        return not (old.kept_record or new.kept)
    x = read_point([old.kept_record["x"][place] for place in order], new)
    now = kept_record(new, x)["excess"]
    try:
        sides = zip(old.kept_record["excess"], now, strict=True)
        pairs = [(np.array(a, dtype=float), np.array(b, dtype=float)) for a, b in sides]
    except (LookupError, TypeError, ValueError):
        return False
    return all(a.shape == b.shape and np.allclose(a, b, _SAME_EXCESS, 0, True) for a, b in pairs)


def is_same_start(old: Array, new: Array, system: System) -> bool:
    sizes = np.maximum(np.abs(old), np.abs(new))
    floor = np.minimum(system.ub - system.lb, 1.0) * _NEAR_ZERO * (system.lo.size > 0)
    return bool(np.all(np.abs(old - new) <= _SAME_START * sizes + floor))


def is_shuffled(old: Problem, new: Problem, old_start: Array | None, start: Array) -> bool:
    """Whether a start has the old one's numbers in another order, and not by being clipped."""
    if old_start is None:
        return False
    marks = {place: place for place in range(new.n) if labels_of(new, place)}
    return _is_shuffled(*_marked(old.system, old_start, marks), *_marked(new.system, start, marks))


def _is_shuffled(old: System, old_start: Array, new: System, start: Array) -> bool:
    if not np.array_equal(np.sort(old_start), np.sort(start)):
        return False
    is_free = (old.lb < old_start) & (old_start < old.ub) & (new.lb < start) & (start < new.ub)
    return bool(np.any(is_free & (old_start != start)))


def _order_by_name(old: Problem, new: Problem) -> Indices:
    """A variable with a new name is known by its letters, its labels or bounds, or its place."""
    features: tuple[Callable[[Problem, int], Hashable], ...] = (
        lambda problem, k: problem.variable_name(k),
        lambda problem, k: problem.variable_name(k).casefold().replace("_", ""),
        lambda p, k: frozenset(labels_of(p, k)) or (p.system.lb[k], p.system.ub[k]),
        lambda problem, k: None,  # the only one left
    )
    order = np.full(new.n, -1)
    for feature in features:
        left = np.flatnonzero(order < 0), np.setdiff1d(np.arange(old.n), order)
        ours, theirs = (_unique(p, k, feature) for p, k in zip((new, old), left, strict=True))
        for key in ours.keys() & theirs.keys():
            order[ours[key]] = theirs[key]
    renamed = np.flatnonzero(order < 0)
    if np.isin(renamed, order).any():
        names = ", ".join(new.variable_name(k) for k in renamed[:5])
        raise Unrelated(f"nothing shows which of its variables are now {names}")
    order[renamed] = renamed
    return order


def _unique(
    problem: Problem, places: Indices, feature: Callable[[Problem, int], Hashable]
) -> dict[Hashable, int]:
    """The variables that this feature tells from all the others."""
    found: dict[Hashable, int] = {}
    for place in places.tolist():
        key = feature(problem, place)
        found[key] = -1 if key in found else place
    return {key: place for key, place in found.items() if place >= 0}


def _order_without_names(
    old: Problem, new: Problem, old_start: Array | None, start: Array
) -> Indices:
    """A choice is known by its labels. Its bounds and start are indices, which show nothing."""
    places = _places_by_labels(old, new)
    has_moved = any(place != was for place, was in places.items())

    def is_central() -> bool:
        """A central start moves with the limits by itself."""
        centre = _marked(new.system, central_point(new.presolve(None)), places)[1]
        return not has_moved and is_same_start(centre, now[1], now[0])

    marks = {was: was for was in places.values()}
    before = _marked(old.system, start if old_start is None else old_start, marks)
    order = _order_by_limits(*before, *(now := _marked(new.system, start, places)), is_central)
    if any(order[place] != was for place, was in places.items()):
        raise Unrelated(
            "its choices have moved, and the bounds, constraints and start do not show where the "
            "other variables have gone"
        )
    return order


def _places_by_labels(old: Problem, new: Problem) -> dict[int, int]:
    """For each choice among labels, the old one that shares most with it. On a tie it stays."""
    ours, theirs = ([k for k, each in p.choices.items() if each.labels] for p in (new, old))
    if not ours or len(ours) != len(theirs):
        return {}
    known = [set(old.choices[was].all_labels) for was in theirs]
    shared = np.array([[len(_listed(new, k) & labels) for labels in known] for k in ours])
    merit = (len(ours) + 1) * shared + np.equal.outer(ours, theirs)
    places = {}
    for row, column in zip(*linear_sum_assignment(merit, maximize=True), strict=True):
        places[ours[row]], has_twin = theirs[column], known.count(known[column]) > 1
        if ours[row] != theirs[column] and (has_twin or not shared[row, column]):
            raise Unrelated(f"nothing shows which of its choices is now x[{ours[row]}]")
    return places


def _marked(system: System, start: Array, marks: Mapping[int, int]) -> tuple[System, Array]:
    """With the variables at these places fixed, each at a number that stands for its mark."""
    lb, ub, start, places = system.lb.copy(), system.ub.copy(), start.copy(), list(marks)
    lb[places] = ub[places] = start[places] = [_MARK * (1 + each) for each in marks.values()]
    return replace(system, lb=lb, ub=ub), start


def _order_by_limits(
    old: System, old_start: Array, new: System, start: Array, is_central: Callable[[], bool]
) -> Indices:
    """Without names, a new order shows only if bounds, constraints and start all move with it."""
    if _is_same_set(old, unmoved := np.arange(new.n), new):
        return unmoved
    (old_ranks, _), (ranks, has_twins) = _ranked(old, old_start), _ranked(new, start)
    order = old_ranks[np.argsort(ranks)]
    if not _is_same_set(old, order, new):
        if _is_shuffled(old, old_start, new, start):
            raise Unrelated(
                "its start is the present one in another order, but its bounds and constraints "
                "are not, so nothing shows whether the function's variables have moved"
            )
        return unmoved
    moved, stayed = (is_same_start(old_start[each], start, new) for each in (order, unmoved))
    if moved == stayed or (moved and (has_twins or is_central())):
        raise Unrelated(
            "its bounds and constraints are the present ones in another order, and nothing shows "
            "whether the function's variables have moved with them"
        )
    return order if moved else unmoved


def _ranked(system: System, start: Array) -> tuple[Indices, bool]:
    """The variables in an order that does not depend on theirs, and whether two look alike."""
    rows = _faces(system)
    marks = np.array([start, rows[:, -1] @ rows[:, :-1], np.abs(rows[:, :-1]).sum(axis=0)])
    marks = np.vstack([marks.astype(np.float32), system.ub, system.lb])  # without their rounding
    return np.lexsort(marks), np.unique(marks, axis=1).shape[1] < system.n


def _is_same_set(old: System, order: Indices, new: System) -> bool:
    """Whether they have the same bounds and faces, however those are ordered, scaled or split."""
    if not (np.array_equal(old.lb[order], new.lb) and np.array_equal(old.ub[order], new.ub)):
        return False
    old = replace(old, A=old.A[:, order])
    if all(np.array_equal(getattr(old, part), getattr(new, part)) for part in ("A", "lo", "hi")):
        return True
    ours, theirs = _faces(new), _faces(old)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=_ROUNDING, atol=0)


def _faces(system: System) -> Array:
    """Distinct unit normals, each with its limit as a last entry, in a fixed order."""
    C, d, _ = one_sided(system.A, system.lo, system.hi)
    lengths = row_norms(C)
    faces = np.c_[C, d] / np.where(lengths > 0, lengths, 1.0)[:, None]
    with np.errstate(over="ignore"):
        return faces[np.unique(faces.astype(np.float32) + 0.0, axis=0, return_index=True)[1]]
