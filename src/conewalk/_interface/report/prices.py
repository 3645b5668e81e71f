"""What holds the answer back: the active constraints, and what relaxing each would gain.

The gains are Lagrange multipliers, from slopes that are fitted to the evaluations near the answer.
Each comes with an error, and is written with only the digits that this leaves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, nnls

from conewalk._arrays import Array, row_norms
from conewalk._driver.fit.slopes import Slopes, estimate_slopes
from conewalk._interface.near_limits import Barrier, within_a_step
from conewalk._interface.report.subject import Subject
from conewalk._interface.text.wording import rough, rounded, with_error

MOST_VARIABLES = 200  # the regressions grow as the cube
_MOST_LIMITS = 100  # active ones on outputs; each takes a regression of its own
_CLEAR = 2.0  # standard errors: the range that is shown, and within which a gain may be none
_NEGLIGIBLE = 1e-6  # of a normal's length: no more of it lies along the moves that are possible
_DEPENDENT = 1e-6
# Between noise and curvature, a misfit is within 3 times its least over a ratio of 34 in distance.
# Units that do not suit the function stretch that, so a corner needs much more.
_LEVEL, _DECADES = 3.0, 1e3
_MET = "It is met with {} to spare."
_BARS = "It is met with {} to spare, but a single step would cross it."


class Price(NamedTuple):
    name: str
    gain: float  # for each unit by which the limit is relaxed; NaN if unknown
    error: float
    text: str


class _Active(NamedTuple):
    name: str
    normal: Array | None  # outward; None for a limit on an output
    side: int = -1
    is_equality: bool = False
    variable: int = -1  # of a bound


def prices(run: Subject) -> list[Price]:
    barriers = _barriers(run)
    # Where fine steps cross a limit it is as good as reached, and has a slope like any other.
    fine = [
        _Active(each.name, None, side)
        for side, each in barriers.items()
        if np.all((each.neighbours == run.x)[:, run.is_discrete], axis=1).any()
    ]
    active, known, second = [*fine, *_active(run)], {}, {}
    sides = {*run.active_sides, *(each.side for each in fine)}
    if active and run.problem.n <= MOST_VARIABLES and len(sides) <= _MOST_LIMITS:
        # Which evaluations count as near depends on the units, and a gain should not.
        known = _multipliers(run, active, run.units)
        if known and not np.array_equal(run.units, run.spans):
            second = _multipliers(run, active, run.spans)
    found = []
    for place, each in enumerate(active):
        gain, error = known.get(place, (math.nan, math.nan))
        other, its_error = second.get(place, (math.nan, math.nan))
        if (unexplained := abs(other - gain) - its_error) > 0:
            error = math.hypot(error, unexplained)
        text = _text(run, each, gain, error)
        if each.side in barriers:
            text += f" {_BARS.format(rough(barriers[each.side].room))}"
        found.append(Price(each.name, gain, error, text))
    return found + list(_on_a_grid(run, sides, barriers))


def _barriers(run: Subject) -> dict[int, Barrier]:
    """By side, and without those that are active."""
    if not run.limited:
        return {}
    found = {each.name: each for each in within_a_step(run.problem, run.history)}
    names = map(run.limited[0].describe, range(len(run.limited[0].limits)) if found else ())
    return {k: found[n] for k, n in enumerate(names) if n in found and k not in run.active_sides}


def slacks(run: Subject) -> list[tuple[str, str]]:
    """The linear constraints that are not active, with their room."""
    system, problem = run.problem.system, run.problem
    rows = system.A @ run.x
    room = np.maximum(np.minimum(rows - system.lo, system.hi - rows), 0.0)
    others = np.delete(np.arange(rows.size), run.active.rows).tolist()
    return [(problem.row_names[k], f"{room[k]:.4g}") for k in others]


def _active(run: Subject) -> Iterator[_Active]:
    problem, system = run.problem, run.problem.system
    for side in run.active_sides if run.limited else ():
        assert run.limited
        judge = run.limited[0]
        yield _Active(judge.describe(side), None, side, bool(judge.limits.is_equality[side]))
    for each in run.formulas:
        yield _Active(each.name, each.normal, is_equality=each.is_equality)
    rows, lower, upper = run.active
    for row in rows.tolist():
        level, low, high = system.A[row] @ run.x, system.lo[row], system.hi[row]
        sign = 1.0 if high - level <= level - low else -1.0
        yield _Active(problem.row_names[row], sign * system.A[row], is_equality=bool(low == high))
    for sign, indices in ((-1.0, lower), (1.0, upper)):
        for k in indices[system.lb[indices] < system.ub[indices]].tolist():
            is_drawn = problem.n <= MOST_VARIABLES
            normal = sign * (np.arange(problem.n) == k) if is_drawn else np.zeros(0)
            yield _Active(problem.bound_name(k, sign > 0), normal, variable=k)


def _multipliers(
    run: Subject, active: list[_Active], units: Array
) -> dict[int, tuple[float, float]]:
    """With their errors, by place in `active`. The discrete variables stay as they are."""
    history, basis = run.history, run.tangents(units, run.is_discrete)
    usable = ~run.failed & np.all((history.x == run.x)[:, run.is_discrete], axis=1)
    offsets = ((history.x - run.x) / units).dot(basis.T)

    def slopes(values: Array, along: Array) -> Slopes | None:
        known = usable & np.isfinite(values)
        found = estimate_slopes(offsets[known], lambda k: values[known][k, None], along)
        if not found or run.place is None:
            return found
        misfits = values[known] - values[run.place] - offsets[known].dot(found.jacobian[0])
        corner = _corner(offsets[known], misfits) * np.eye(len(basis))
        return found._replace(doubt=np.hstack((found.doubt, corner)))

    normals, doubts = {}, {}
    for place, each in enumerate(active if len(basis) else ()):
        if each.normal is None and run.limited:
            judge, table = run.limited
            if not (found := slopes(judge.limits.excess(table)[:, each.side], np.eye(len(basis)))):
                return {}
            normals[place], doubts[place] = found.jacobian[0], found
        elif each.normal is not None and not each.is_equality:
            inner = basis.dot(normal := each.normal * units)
            if np.linalg.norm(inner) > _NEGLIGIBLE * np.linalg.norm(normal):
                normals[place] = inner
    normals = {place: normal for place, normal in normals.items() if normal.any()}
    if not normals:
        return {}
    lengths = np.hypot.reduce(N := np.array(list(normals.values())), axis=1, initial=0.0)
    N = N / lengths[:, None]
    moves = np.linalg.pinv(N, _DEPENDENT).T  # each relaxes one constraint, and keeps the others
    if not (objective := slopes(history.fun, moves)):
        return {}
    gains = -moves.dot(objective.jacobian[0])
    if np.linalg.matrix_rank(N, _DEPENDENT) < len(N):
        gains = _least(N, gains, [active[place].is_equality for place in normals])
    # At a smooth optimum the limits account for all of the slope. What is left shows how far this
    # point is from being one: the run stopped early, noise hid the rest, or there is a corner.
    left = np.linalg.norm(objective.jacobian[0] + gains.dot(N))
    gains, errors = gains / lengths, np.hypot(objective.errors(moves), left * row_norms(moves))
    for gain, place in zip(gains, normals, strict=True):
        if place in doubts:
            errors = np.hypot(errors, gain * doubts[place].errors(moves))
    return dict(
        zip(normals, zip(gains.tolist(), (errors / lengths).tolist(), strict=True), strict=True)
    )


def _corner(offsets: Array, misfits: Array) -> float:
    """By how much the slope differs from side to side, if the answer lies on a corner; else 0.

    A plane's misfit per distance grows outward with curvature, and inward with noise. Only at a
    corner does it stay the same at all distances, and there more points do not make up for it.
    """
    distances, size = row_norms(offsets), 2 * (offsets.shape[1] + 1)
    order = np.argsort(distances)[np.count_nonzero(distances == 0) :]
    if not (shells := order[: order.size // size * size].reshape(-1, size)).size:
        return 0.0
    ratios = np.sqrt(np.mean((misfits[shells] / distances[shells]) ** 2, axis=1))
    level = np.median(distances[shells], axis=1)[ratios <= _LEVEL * ratios.min()]
    return float(ratios.min()) if level.size and level.max() > _DECADES * level.min() else 0.0


def _least(N: Array, gains: Array, is_equality: list[bool]) -> Array:
    """Where constraints repeat each other, relaxing one alone gains only its least multiplier."""
    both = np.concatenate((N, -N[is_equality]))
    pull = both.T.dot(nnls(both.T, N.T.dot(gains))[0])
    size, bounds = (
        np.linalg.norm(pull) or 1.0,
        [(None if each else 0, None) for each in is_equality],
    )
    solved = (linprog(axis, A_eq=N.T, b_eq=pull / size, bounds=bounds) for axis in np.eye(len(N)))
    return size * np.array([each.fun if each.success else math.nan for each in solved])


def _text(run: Subject, active: _Active, gain: float, error: float) -> str:
    if math.isnan(gain + error):
        if active.is_equality and active.normal is not None:
            return (
                "Unknown: every evaluation meets this equality, so none shows what changing it "
                "would gain."
            )
        seen = _seen(run, active.side) or _one_step_in(run, active.variable)
        return seen or "Unknown: the evaluations near the answer do not show it."
    size = abs(gain) if active.is_equality else gain
    if size <= _CLEAR * error:
        most = rounded(max(size, 0) + _CLEAR * error, 1, 1)
        return (
            f"Unclear: anything from none to about {most:g} per unit. To find out, relax it a "
            "little and run again."
        )
    way = (" by which it is raised" if gain > 0 else " by which it is lowered") * active.is_equality
    return f"About {with_error(size, _CLEAR * error)} per unit{way}."


def _on_a_grid(run: Subject, priced: set[int], barriers: dict[int, Barrier]) -> Iterator[Price]:
    """There a limit may hold the answer back without being reached."""
    if run.limited and run.steps.any():
        judge, table = run.limited
        rooms = -judge.limits.excess(table)
        for side in sorted(set(range(min(len(judge.limits), _MOST_LIMITS))) - priced):
            if (text := _seen(run, side)) or side in barriers:
                if run.place is not None and (room := rooms[run.place, side]) >= 0:
                    met = _BARS if side in barriers else _MET
                    text = f"{met.format(rough(abs(room)))} {text}".strip()
                yield Price(judge.describe(side), math.nan, math.nan, text)


def _one_step_in(run: Subject, k: int) -> str:
    """Nothing is known beyond the bound of a stepped variable, but the last step is a guide."""
    if k < 0 or not run.steps[k]:
        return ""
    history = run.alike
    is_next = np.round(np.abs(history.x[:, k] - run.x[k]) / run.steps[k]) == 1
    if (sizes := run.sizes(k)).size:
        is_next = history.x[:, k] == sizes[np.argsort(np.abs(sizes - run.x[k]))[1]]
    values = np.where(is_next & np.isfinite(history.fun) & ~run.missed, history.fun, np.inf)
    if values[best := int(values.argmin())] == np.inf:
        return ""
    there = f"{run.names[k]} = {history.x[best, k]:g}"
    return f"Unknown. The best evaluation with {there} is {_gap(run, values[best])} worse."


def _seen(run: Subject, side: int) -> str:
    """The better evaluation that misses this limit least, and no other, with the same options."""
    if side < 0 or not run.limited:
        return ""
    (judge, table), history = run.limited, run.history
    excess = judge.limits.violations(judge.limits.excess(table))
    alone = (excess[:, side] > 0) & (np.count_nonzero(excess > judge.allowance, axis=1) == 1)
    alone &= (history.fun < run.fun - _CLEAR * run.noise) & run.is_alike
    alone &= run.problem.system.nearly_holds(history.x)
    if not alone.any():
        return ""
    k = int(np.where(alone, excess[:, side], np.inf).argmin())
    gain, miss = _gap(run, history.fun[k]), rough(excess[k, side])
    return (
        f"Evaluation {k + 1} is better than the answer by {gain}, but misses this limit by {miss}."
    )


def _gap(run: Subject, value: float) -> str:
    """Between one evaluation and the answer, to the digits that noise leaves."""
    return with_error(abs(value - run.fun), _CLEAR * run.noise)
