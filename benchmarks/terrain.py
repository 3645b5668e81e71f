"""Problems like a process simulator's: edges of failures, pass/fail limits, steps, small basins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize as scipy_minimize

import conewalk
from benchmarks.profiles import table
from benchmarks.runner import Bench

SIZES = (2, 4, 8)
BUDGETS = (12, 40, 200)  # times n + 1


class Landscape(NamedTuple):
    """On the unit cube."""

    fun: Callable[[np.ndarray], float]
    x0: np.ndarray
    least: float


def _limited(rng: np.random.Generator, n: int, broken: float) -> Landscape:
    """A cost that pushes against n/2 + 1 curved limits, printed to six digits."""
    x0, count = rng.uniform(0.3, 0.7, n), n // 2 + 1
    slope, bend = rng.standard_normal(n), rng.uniform(0, 1, n)
    normals = rng.standard_normal((count, n)) / n**0.5 - slope / np.linalg.norm(slope)
    shapes, room = rng.standard_normal((count, n, n)) / n**0.5, rng.uniform(0.02, 0.2, count)

    def cost(x: np.ndarray) -> float:
        return 10 + slope @ (x - x0) + bend @ (x - x0) ** 2

    def margins(x: np.ndarray) -> np.ndarray:
        return room - normals @ (x - x0) - 0.3 * np.sum((shapes @ (x - x0)) ** 2, axis=1)

    limits = {"type": "ineq", "fun": margins}
    least = scipy_minimize(cost, x0, bounds=[(0, 1)] * n, constraints=limits, tol=1e-12).fun
    return Landscape(
        lambda x: float(f"{cost(x):.6g}") if min(margins(x)) >= 0 else broken, x0, least
    )


def _bowl(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A start, a minimum, and a turned and stretched set of axes."""
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.geomspace(1, 4, n)[:, None]
    return rng.uniform(0, 1, n), rng.uniform(0.2, 0.8, n), axes


def _staircase(rng: np.random.Generator, n: int) -> Landscape:
    x0, center, axes = _bowl(rng, n)
    return Landscape(lambda x: float(np.sum(np.round(8 * axes @ (x - center)) ** 2)), x0, 0.0)


def _sawtooth(rng: np.random.Generator, n: int) -> Landscape:
    """A smooth bowl with a jump wherever another whole unit of something is needed."""
    x0, center, axes = _bowl(rng, n)

    def fun(x: np.ndarray) -> float:
        offsets = axes @ (x - center)
        return float(offsets @ offsets + 0.05 * np.sum(-6 * offsets % 1))

    return Landscape(fun, x0, 0.0)


def _small_basins(rng: np.random.Generator, n: int) -> Landscape:
    x0, center, axes = _bowl(rng, n)

    def fun(x: np.ndarray) -> float:
        offsets = axes @ (x - center)
        return float(offsets @ offsets + 0.02 * np.sum(1 - np.cos(60 * offsets)))

    return Landscape(fun, x0, 0.0)


KINDS: dict[str, Callable[[np.random.Generator, int], Landscape]] = {
    "curved edges of failures": lambda rng, n: _limited(rng, n, np.nan),
    "the same, with a fixed penalty": lambda rng, n: _limited(rng, n, 20.0),
    "a staircase": _staircase,
    "a sawtooth": _sawtooth,
    "many small basins": _small_basins,
}


def shares_left(kind: str, n: int, seed: int) -> tuple[list[float], float, bool]:
    """The share of the gain left at each budget, the evaluations over n + 1, and `success`."""
    fun, x0, least = KINDS[kind](np.random.default_rng([n, seed]), n)
    settings = {"bounds": [(0, 1)] * n, "max_evals": BUDGETS[-1] * (n + 1), "seed": seed}
    result = conewalk.minimize(fun, x0, **settings)
    best = [result.history.best[: budget * (n + 1)][-1] for budget in BUDGETS]
    return (
        [(f - least) / (fun(x0) - least or 1) for f in best],
        result.nfev / (n + 1),
        result.success,
    )


def terrain(bench: Bench) -> Iterator[str]:
    rows = []
    with ProcessPoolExecutor(bench.workers) as pool:
        for kind in KINDS:
            cases = [(kind, n, seed) for n in SIZES for seed in range(2 if bench.quick else 8)]
            left, spent, _ = zip(*pool.map(shares_left, *zip(*cases, strict=True)), strict=True)
            gains = [f"{100 * (1 - share):.1f}" for share in np.mean(left, axis=0)]
            rows.append([kind, *gains, f"{np.median(spent):.0f}"])
    yield table(["% of the gain", *(f"in {budget}(n + 1)" for budget in BUDGETS), "spent"], rows)
