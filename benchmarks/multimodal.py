"""How often each method finds the global minimum of constrained problems with many minima."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import conewalk
from benchmarks.profiles import table
from benchmarks.runner import Bench
from benchmarks.s2mpj import Objective

METHODS = {"lambda-pss": ("lambda-pss", {}), "swarm": ("swarm", {})}
METHODS |= {"auto": ("auto", {}), "auto, restarts=True": ("auto", {"restarts": True})}
BUDGET = 500  # times n + 1

# Each has its global minimum 0 at the origin, within [-5, 5]^n.
LANDSCAPES: dict[str, Objective] = {
    "Rastrigin": lambda u: np.sum(u**2 + 10 - 10 * np.cos(2 * np.pi * u)),
    "Ackley": lambda u: (
        20 + np.e - 20 * np.exp(-0.2 * np.mean(u**2) ** 0.5) - np.exp(np.cos(2 * np.pi * u).mean())
    ),
    "Griewank": lambda u: (
        1 + u @ u / 40 - np.prod(np.cos(3 * u / np.sqrt(np.arange(1, u.size + 1))))
    ),
    "Styblinski-Tang": lambda u: np.sum(
        ((v := u - 2.903534) ** 4 - 16 * v**2 + 5 * v) / 2 + 39.166166
    ),
    "two wells": lambda u: min(u @ u, 1 + np.sum((u - 3) ** 2) / 8),
}


def multimodal(bench: Bench) -> Iterator[str]:
    cases = [(n, seed) for n in (2, 3, 4, 5) for seed in range(2 if bench.quick else 10)]
    found = {
        name: [100 * np.mean([_finds(fun, *m, *case) for case in cases]) for m in METHODS.values()]
        for name, fun in LANDSCAPES.items()
    }
    found["all"] = np.mean(list(found.values()), axis=0)
    yield f"% of {len(cases)} runs on each landscape that end within 0.01 of the global minimum"
    yield table(["landscape", *METHODS], [[k, *(f"{p:.0f}" for p in v)] for k, v in found.items()])


def _finds(landscape: Objective, method: str, options: dict, n: int, seed: int) -> bool:
    """A shifted landscape in a box, cut by n random rows; every other case has an equality."""
    rng = np.random.default_rng([n, seed])
    minimum, A = rng.uniform(-3, 1, n), rng.standard_normal((n, n))
    upper, lower = A @ minimum + rng.uniform(0.5, 5, n), np.full(n, -np.inf)
    if seed % 2 and n > 2:
        upper[0] = lower[0] = A[0] @ minimum
    result = conewalk.minimize(
        lambda x: landscape(x - minimum),
        rng.uniform(-5, 5, n),
        method=method,
        bounds=Bounds(-5, 5),
        constraints=LinearConstraint(A, lower, upper),
        max_evals=BUDGET * (n + 1),
        target=0.01,
        seed=seed,
        options=options,
    )
    return result.fun <= 0.01
