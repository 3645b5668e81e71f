"""From records to evaluations needed, scores, profiles and tables.

A run solves an instance at tolerance τ when it evaluates a point that is feasible to 1e-8 and has
f ≤ f* + τ(f₀ − f*). The score is the area under the data profile, on a log axis from 1 to 400 times
n + 1 evaluations. It is the mean over two tolerances, and over the seeds of a random method.

Nonlinear constraints count as met to 1e-6 of their size at the start. After an infeasible start,
f₀ − f* stands for the largest of its size, |f*| and 0.001. Success that is claimed at an infeasible
point counts as well short.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.runner import Record

_LEAST_GAP = 1e-3  # where f₀ and f* are both zero, no tolerance would be left
_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))


class Comparison:
    """Solvers on common instances. The optimum is the best value that any of the runs found.

    With nonlinear constraints it is the best at a point that truly meets them, if there is one:
    a value gained from their tolerance is out of reach for a solver that stays inside.
    """

    def __init__(self, records: Iterable[Record]) -> None:
        self.runs: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
        self.best: dict[str, float] = {}
        exact: dict[str, float] = defaultdict(lambda: np.inf)
        for record in records:
            job = record["job"]
            self.runs[job.solver][job.instance].append(record)
            start = np.inf if record.get("starts_outside") else record["f0"]
            found = record["records"][-1][1] if record["records"] else start
            self.best[job.instance] = min(found, self.best.get(job.instance, np.inf))
            exact[job.instance] = min(record.get("exact", np.inf), exact[job.instance])
        self.best |= {instance: value for instance, value in exact.items() if value < np.inf}

    def records(self, solver: str) -> list[Record]:
        return [record for runs in self.runs[solver].values() for record in runs]

    def where(self, keep: Callable[[Record], bool]) -> Comparison:
        return Comparison(r for solver in self.runs for r in self.records(solver) if keep(r))

    def costs(self, solver: str, tau: float) -> np.ndarray:
        """Evaluations to reach f* + τ(f₀ − f*), over n + 1; by instance and seed."""

        def cost(record: Record) -> float:
            best = self.best[record["job"].instance]
            target = best + tau * _gap(record, best)
            needed = next((k for k, f in record["records"] if f <= target), np.inf)
            return needed / (record["n"] + 1)

        return np.array([[cost(r) for r in self.runs[solver][i]] for i in self.best], ndmin=2)

    def score(self, solver: str, taus: Sequence[float]) -> float:
        return points(np.array([self.costs(solver, tau) for tau in taus]))

    def share_short(self, solver: str, blur: float) -> float:
        """The share of runs that claim success with 1% of the gap left, and `blur` times |f*|."""

        def is_short(record: Record) -> bool:
            best, claimed = self.best[record["job"].instance], record["claimed"]
            allowed = best + 0.01 * _gap(record, best) + blur * abs(best)
            return claimed is not None and claimed > allowed

        return float(np.mean([is_short(record) for record in self.records(solver)]))

    def ratios(self, tau: float) -> dict[str, np.ndarray]:
        """Each solver's median cost over its seeds, as a multiple of the least on that instance."""
        costs = {solver: np.median(self.costs(solver, tau), axis=1) for solver in self.runs}
        least = np.min(list(costs.values()), axis=0)
        return {s: cost / np.where(np.isfinite(least), least, 1) for s, cost in costs.items()}

    def draw_data(self, axes: Axes, tau: float, title: str) -> None:
        _draw(axes, {solver: self.costs(solver, tau) for solver in self.runs}, 200)
        axes.set(title=f"{title}, τ = {tau:g}", xlabel="evaluations / (n + 1)")

    def draw_performance(self, axes: Axes, tau: float, title: str) -> None:
        _draw(axes, self.ratios(tau), 64)
        axes.set(title=f"{title}, τ = {tau:g}", xlabel="evaluations / the fewest of any solver")


def points(costs: np.ndarray) -> float:
    """The area under the data profile on a log axis from 1 to 400, in percent."""
    return 100 * float(np.clip(1 - np.log(costs) / np.log(400), 0, 1).mean())


def _gap(record: Record, best: float) -> float:
    """f₀ − f*. An infeasible start may lie below f*, or near it by chance."""
    gap = record["f0"] - best
    return max(abs(gap), abs(best), _LEAST_GAP) if record.get("starts_outside") else gap


def _draw(axes: Axes, costs: dict[str, np.ndarray], limit: float) -> None:
    grid = np.geomspace(1, limit, 300)
    for (solver, cost), style in zip(costs.items(), _STYLES, strict=False):
        solved = 100 * (cost.reshape(-1, 1) <= grid).mean(axis=0)
        label = solver.partition("'")[2].removesuffix("']") or solver.partition("[")[0]
        axes.plot(grid, solved, linestyle=style, label=label)
    axes.set(xscale="log", xlim=(1, limit), ylim=(0, 100), ylabel="% solved")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def draw_profiles(panels: Sequence[tuple[str, Comparison, float]], path: Path) -> None:
    """A data profile above a performance profile, for each title, comparison and tolerance."""
    figure = Figure(figsize=(3.8 * len(panels), 7), layout="constrained")
    grid = figure.subplots(2, len(panels), squeeze=False)
    for (title, comparison, tau), above, below in zip(panels, *grid, strict=True):
        comparison.draw_data(above, tau, title)
        comparison.draw_performance(below, tau, title)
        below.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    figure.savefig(path, dpi=90)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
