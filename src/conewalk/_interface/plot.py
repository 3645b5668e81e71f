"""Pictures of a run."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from conewalk._arrays import Array, Mask
from conewalk._driver.front_history import FrontHistory
from conewalk._driver.history import History
from conewalk._driver.result import Result
from conewalk._geometry.frame import Frame
from conewalk._interface.standings import as_rows, shortened, standings
from conewalk._problem.problem import Problem
from conewalk._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CHOICES = 3  # that get a panel
_MOST_OPTIONS, _LABEL_WIDTH = 15, 21  # rows of that panel, and letters beside each
_BEYOND = 0.5  # of a front's extent: how far around it the other evaluations are shown
_MISSED: dict[str, Any] = {
    "color": "C4",
    "fillstyle": "none",
    "markersize": 4,
    "label": "misses a limit",
}


def plot(run: Result | History, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw convergence and, with two degrees of freedom, the region and the points tried.

    The region is that of the bounds and linear constraints. Points that miss any limit are hollow.
    A fit also shows its residuals at the best point. A choice among labels shows the values that
    each option gave, and the region is then that of the best point's options.

    With several objectives it draws the front, for each pair of them, and how its hypervolume grew.

    Parameters
    ----------
    run : Result, or the History from `read_journal`
    path : path, optional
        Where to save the picture.

    Returns
    -------
    matplotlib.figure.Figure
    """
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "conewalk.plot needs Matplotlib: install the extra 'plot', or pip install matplotlib"
        ) from None
    history = run if isinstance(run, History) else getattr(run, "history", None)
    if not isinstance(history, History):
        raise TypeError(f"run must be a Result or a History, not {type(run).__name__}")
    history = history._as_minimised()
    if not len(history) or history._problem is None:
        raise ValueError("there are no evaluations to draw")
    figure = pyplot.figure(layout="constrained")
    if history._problem.objectives:
        _draw_trade_off(figure, FrontHistory.of(history)._whole)
    else:
        _draw_run(figure, history, history._problem)
    if path is not None:
        figure.savefig(path)
    return figure


def _draw_run(figure: Figure, history: History, problem: Problem) -> None:
    chosen = history._chosen()
    options = np.flatnonzero(problem.is_option).tolist()[:_MOST_CHOICES]
    x = chosen.x if chosen else history.x[-1].clip(problem.system.lb, problem.system.ub)
    region = _with_options_of(x, problem).presolve(history.x[-1])
    frame = Frame(region, region.scale)
    is_alike = np.all((history.x == x)[:, problem.is_option], axis=1)
    is_flat = frame.space.dimension == 2 and bool(is_alike.any())
    residuals = history._best_residuals()
    count = 1 + is_flat + len(options) + bool(residuals.size)
    figure.set_size_inches(2 + 4 * count, 4)
    panels = iter(figure.subplots(1, count, squeeze=False)[0])
    _draw_convergence(next(panels), history, problem)
    if is_flat:
        _draw_region(next(panels), history, problem, frame, is_alike)
    for place in options:
        _draw_options(next(panels), history._with_points(), problem, place)
    if residuals.size:
        _draw_residuals(next(panels), residuals)


def _draw_trade_off(figure: Figure, history: FrontHistory) -> None:
    names, front = history._objectives.names, history._points.fun
    pairs, missed = list(combinations(range(len(names)), 2)), misses(history._as_minimised())
    beaten = history.fun[history.feasible & ~history.on_front]
    label = "front" + " (estimates)" * bool(history._front.noise.size)
    rows = 1 + (len(pairs) > 1)
    columns = len(pairs) // rows + 1
    figure.set_size_inches(1 + 4 * columns, 4 * rows)
    for place, (x, y) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.plot(*beaten.T[[x, y]], ".", color="0.6", alpha=0.4, label="beaten")
        if missed.any():
            axes.plot(*history.fun[missed].T[[x, y]], "^", alpha=0.4, **_MISSED)
        axes.plot(*front.T[[x, y]], "o", color="C0", markersize=4, label=label)
        axes.set(xlabel=_plain(names[x]), xlim=front_range(history, x))
        axes.set(ylabel=_plain(names[y]), ylim=front_range(history, y))
        if place == 1:
            axes.legend()
    axes = figure.add_subplot(rows, columns, len(pairs) + 1)
    axes.plot(*history._growth_curve())
    axes.set(xlabel="evaluation", ylabel="share of the last hypervolume", ylim=(0, 1.04))


def front_range(history: FrontHistory, objective: int) -> tuple[float, float]:
    """Limits that show the whole front, and those of the other evaluations that lie near it."""
    front, values = history._points.fun[:, objective], history.fun[:, objective]
    values = np.r_[front, values[np.isfinite(values)]]
    if not values.size:
        return 0.0, 1.0
    if not (front.size and np.ptp(front)):  # then the usual values give the scale
        front = np.r_[front, np.quantile(values, (0.25, 0.75))]
    reach = _BEYOND * np.ptp(front)
    near = values[(front.min() - reach <= values) & (values <= front.max() + reach)]
    low, high = near.min(), near.max()
    margin = max(0.05 * (high - low), 1e-9 * abs(high)) if high > low else 0.1 * abs(low) or 1.0
    return float(low - margin), float(high + margin)


def _with_options_of(x: Array, problem: Problem) -> Problem:
    lb, ub = (np.where(problem.is_option, x, end) for end in (problem.system.lb, problem.system.ub))
    return replace(problem, system=replace(problem.system, lb=lb, ub=ub))


def _plain(text: str) -> str:
    """Matplotlib takes what stands between dollar signs for a formula."""
    return text.replace("$", r"\$")


def _draw_convergence(axes: Axes, history: History, problem: Problem) -> None:
    sign, name = problem.sign, "cost" if problem.loss else "value"
    numbers, failed = np.arange(1, len(history) + 1), ~np.isfinite(history.fun)
    missed, values = misses(history), sign * history.fun
    good = ~failed & ~missed
    axes.plot(numbers[good], values[good], ".", alpha=0.4, label="evaluation")
    axes.step(numbers, sign * history.best, where="post", label="best so far")
    if missed.any():
        axes.plot(numbers[missed], values[missed], "^", **_MISSED)
    if failed.any():
        top = axes.get_xaxis_transform()
        axes.plot(numbers[failed], np.full(failed.sum(), 0.97), "rx", transform=top, label="failed")
    low, high = value_range(history)
    axes.set(xlabel="evaluation", ylabel=name, ylim=sorted((sign * low, sign * high)))
    if problem.loss and low < high and (least := np.fmin.reduce(history.best)) > 0:
        axes.set(ylim=(least / 2, 2 * high), yscale="log")
    axes.legend()


def _draw_options(axes: Axes, history: History, problem: Problem, place: int) -> None:
    choice, values = problem.choices[place], problem.sign * history.fun
    ranked = standings(history, place, choice)
    rows, labels = as_rows(ranked, choice, history.x[:, place], _MOST_OPTIONS)
    failed, missed = ~np.isfinite(values), misses(history)
    axes.plot(
        values[~failed & ~missed], rows[~failed & ~missed], ".", alpha=0.4, label="evaluation"
    )
    axes.plot(values[missed], rows[missed], "^", **_MISSED)
    side = axes.get_yaxis_transform()
    axes.plot(np.full(failed.sum(), 0.97), rows[failed], "rx", transform=side, label="failed")
    best = [each.best for each in ranked[: len(labels)] if each.best is not None]
    marks = axes.plot(values[best], rows[best], "o", color="C1", label="best of each")
    ends = np.r_[problem.sign * np.array(value_range(history)), values[best]]
    margin = 0.05 * np.ptp(ends)
    axes.set_yticks(range(len(labels)), [_plain(shortened(each, _LABEL_WIDTH)) for each in labels])
    axes.set(xlim=(ends.min() - margin, ends.max() + margin), ylim=(len(labels) - 0.5, -0.5))
    axes.set(xlabel="cost" if problem.loss else "value", title=_plain(problem.variable_name(place)))
    axes.legend(handles=marks)


def _draw_residuals(axes: Axes, residuals: Array) -> None:
    axes.axhline(0, color="0.6", linewidth=1)
    axes.plot(residuals, ".", label="residuals")
    axes.set(xlabel="index", ylabel="residual at the best point")


def misses(history: History) -> Mask:
    """Which evaluations gave a value, but at a point that is not feasible."""
    return np.isfinite(history.fun) & ~history.feasible


def is_feasible(history: History, x: Array) -> bool:
    """Of the run's answer, which is the least violating point if there is no better one."""
    if history._answer and history._answer.status == Status.INFEASIBLE:
        return False
    there = history.feasible[len(history) - len(history.x) :][np.all(history.x == x, axis=1)]
    return bool(there.any() or not there.size)


def value_range(history: History) -> tuple[float, float]:
    """Limits that show the progress, and leave out the few values far above the start.

    Infeasible values may be far better than any answer, so they count only if there are no others.
    """
    finite = np.isfinite(history.fun)
    counts = finite & history.feasible
    values = history.fun[counts if counts.any() else finite]
    if not values.size:
        return 0.0, 1.0
    low, high = values.min(), max(values[0], np.quantile(values, 0.75))
    margin = 0.08 * (high - low) or 0.1 * abs(low) or 1.0
    return float(low - margin), float(high + margin)


def _draw_region(
    axes: Axes, history: History, problem: Problem, frame: Frame, is_alike: Mask
) -> None:
    """`is_alike` says which of the points have the options that the frame holds."""
    moves = frame.lift_directions(np.eye(2)) / frame.units
    first = int(np.flatnonzero(np.abs(moves).max(axis=0) > 1e-9)[0])
    areas = np.abs(moves[0, first] * moves[1] - moves[1, first] * moves[0])
    shown = [first, int(np.flatnonzero(areas > 1e-6 * areas.max())[0])]

    outline = frame.lift(_outline(frame, frame.reduce(history.x[is_alike])))[:, shown]
    if problem.kinds and problem.kinds.is_log.any():  # a straight edge is drawn curved
        shares = np.geomspace(1e-12, 0.5, 100)
        shares = np.concatenate((shares, 1 - shares[::-1]))[:, None]
        edges = np.roll(outline, -1, axis=0) - outline
        outline = (outline[:, None] + shares * edges[:, None]).reshape(-1, 2)
    axes.fill(*outline.T, facecolor="0.92", edgecolor="0.4", label="bounds and linear constraints")
    points, values = history.x[:, shown], history.fun[-len(history.x) :]
    failed, missed = is_alike & ~np.isfinite(values), is_alike & misses(history)[-len(history.x) :]
    good = is_alike & ~failed & ~missed
    numbers = len(history) - len(points) + 1 + np.flatnonzero(good)
    dots = axes.scatter(points[good, 0], points[good, 1], c=numbers, s=14, zorder=2)
    axes.figure.colorbar(dots, ax=axes, label="evaluation")
    if missed.any():
        axes.plot(*points[missed].T, "^", zorder=1.5, **_MISSED)
    if failed.any():
        axes.plot(*points[failed].T, "rx", label="failed")
    if (chosen := history._chosen()) and is_feasible(history, chosen.x):
        axes.plot(*chosen.x[shown], "*", color="C1", markersize=14, label="best")
    labels = [_plain(problem.variable_name(index)) for index in shown]
    axes.set(xlabel=labels[0], ylabel=labels[1])
    held = problem.shown(history.x[is_alike.argmax()])
    axes.set_title(
        ", ".join(_plain(shortened(k, _LABEL_WIDTH)) for k in held if isinstance(k, str))
    )
    for name, index, values in zip("xy", shown, points[is_alike].T, strict=True):
        if problem.kinds and problem.kinds.is_log[index] and values.min() > 0:
            axes.set(**{f"{name}scale": "log", f"{name}lim": (values.min() / 2, 2 * values.max())})
    axes.legend()


def _outline(frame: Frame, points: Array) -> Array:
    """The polygon that the faces cut from a window around the points (Sutherland and Hodgman)."""
    margin = np.maximum(0.5 * np.ptp(points, axis=0), 1.0)
    (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    slack = frame.space.slack(frame.inside)
    faces = np.flatnonzero(np.isfinite(slack))
    for normal, room in zip(frame.space.normals(faces), slack[faces], strict=True):
        heights = (corners - frame.inside) @ normal - room
        clipped = []
        for k in range(len(corners)):
            if heights[k - 1] * heights[k] < 0:
                share = heights[k - 1] / (heights[k - 1] - heights[k])
                clipped.append(corners[k - 1] + share * (corners[k] - corners[k - 1]))
            if heights[k] <= 0:
                clipped.append(corners[k])
        corners = np.reshape(clipped, (-1, 2))
    return corners
