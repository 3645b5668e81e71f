"""How many rounds of parallel evaluations `auto` needs."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import conewalk
from benchmarks import problems
from benchmarks.profiles import table
from benchmarks.runner import Bench

BATCHES = (1, 4, 16, 64)


def batches(bench: Bench) -> Iterator[str]:
    with ProcessPoolExecutor(bench.workers) as pool:
        rounds = np.array([r for r in pool.map(_rounds, bench.instances("smooth")) if r])
    yield f"Rounds to τ = 1e-3 on the {len(rounds)} smooth instances with n ≥ 8"
    solved = np.isfinite(rounds)
    # A failed run has no speed-up; one that succeeds where the serial run fails has an endless one.
    speedups = np.divide(rounds[:, :1], rounds, out=np.zeros_like(rounds), where=solved)
    yield table(
        ["batch", "median rounds", "median speed-up", "% solved"],
        [
            [batch, f"{np.median(count):.0f}", f"{np.median(gain):.2f}", f"{100 * done.mean():.0f}"]
            for batch, count, gain, done in zip(
                BATCHES, rounds.T, speedups.T, solved.T, strict=True
            )
        ],
    )


def _rounds(instance: str) -> list[float] | None:
    p = problems.load(instance)
    if p.x0.size < 8:
        return None
    traces = [_best_by_round(p, batch) for batch in BATCHES]
    least = min(trace[-1] for trace in traces)
    target = least + 1e-3 * (p.fun(p.x0) - least)
    return [next((k + 1.0 for k, f in enumerate(t) if f <= target), np.inf) for t in traces]


def _best_by_round(p: problems.Problem, batch: int) -> np.ndarray:
    run = conewalk.Optimizer(p.x0, batch=batch, max_evals=200 * (p.x0.size + 1), **p.arguments)
    lowest = []
    while not run.done:
        points = run.ask()
        with np.errstate(all="ignore"):
            values = [p.fun(x) for x in points]
        run.tell(points, values)
        lowest.append(np.fmin.reduce(values))
    return np.fmin.accumulate(lowest)
