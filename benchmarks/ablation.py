"""What each mechanism of `auto` is worth: the score that is lost when it is switched off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks import solvers
from benchmarks.compare import TOLERANCES
from benchmarks.problems import Problem
from benchmarks.profiles import Comparison, table
from benchmarks.runner import Bench, Job

_MODELS = ("smooth", "large")
SWITCHES = {
    "quadratic models": ("_methods.auto.choice.MODEL_LIMIT=0", ("smooth", "noisy", "large")),
    "geometry repair": ("_methods.auto.model_phase._UNSOUND=1e300", _MODELS),
    "learnt metric": ("_steps.model._METRIC_POWER=0", _MODELS),
    "freedom of the diagonal": ("_steps.model._DIAGONAL=0", _MODELS),
    "cubic remainder": ("_steps.model._CUBIC=0", _MODELS),
    "clipping of outliers": ("_steps.model._OUTLIER=1e100", _MODELS),
    "early switch at kinks": ("_methods.auto.model_phase._ROUGH=1e300", ("kinked",)),
    "hinges": ("_methods.auto.gradient_phase._CURVED=0", ("kinked",)),
    "noise detection and regression": ("noise=0", ("noisy",)),
    "restarts": ("restarts=0", ("smooth", "noisy", "kinked")),
}


def ablation(bench: Bench) -> Iterator[str]:
    losses: dict[str, dict[str, str]] = {name: {} for name in SWITCHES}
    for suite, taus in TOLERANCES.items():
        variants = {name: f"auto[{off}]" for name, (off, on) in SWITCHES.items() if suite in on}
        jobs = [Job(s, i) for s in ("auto", *variants.values()) for i in bench.instances(suite)]
        runs = Comparison(bench.results(jobs))
        for name, solver in variants.items():
            losses[name][suite] = f"{runs.score('auto', taus) - runs.score(solver, taus):.1f}"
    yield table(
        ["mechanism", *TOLERANCES],
        [[name, *(loss.get(suite, "") for suite in TOLERANCES)] for name, loss in losses.items()],
    )
    yield "Geometric mean of the share of the gap left, on 16 problems made for the purpose"
    special = {
        "walls (NaN beyond a plane)": (_walled, "_methods.auto.region._MEMORY=-1"),
        "plain BFGS (a curved kink)": (_curved, "_methods.auto.gradient_phase._CURVED=1e9"),
    }
    yield table(
        ["mechanism", "with", "without"],
        [
            [name, *(f"{_gap_left(make, solver):.0e}" for solver in ("auto", f"auto[{off}]"))]
            for name, (make, off) in special.items()
        ],
    )


def _gap_left(make, solver: str) -> float:
    logs = []
    for n in (2, 3, 5, 8):
        for seed in range(4):
            fun, x0, least = make(np.random.default_rng([n, seed]).uniform(0.3, 1.2, (2, n)))
            free, none = np.full(n, np.inf), np.zeros(0)
            problem = Problem(fun, x0, -free, free, np.zeros((0, n)), none, none)
            found = solvers.find(solver)(fun, problem, 200 * (n + 1), seed).fun
            logs.append(np.log(max((found - least) / (fun(x0) - least), 1e-9)))
    return float(np.exp(np.mean(logs)))


def _walled(numbers: np.ndarray) -> tuple:
    center, normal = numbers
    limit = 0.6 * normal @ center

    def fun(x: np.ndarray) -> float:
        return np.nan if normal @ x > limit else np.sum((x - center) ** 2)

    return fun, 0 * center, (normal @ center - limit) ** 2 / (normal @ normal)


def _curved(numbers: np.ndarray) -> tuple:
    slope = numbers[0]
    x0 = -0.9 * np.eye(slope.size)[0]
    return lambda x: 5 * abs(x @ x - 1) - slope @ x, x0, -np.linalg.norm(slope)
