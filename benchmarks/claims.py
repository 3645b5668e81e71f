"""The papers' claims, each measured with its paper's budget and tolerances.

The first claim is sensitive: the share of "fastest" moves by over ten points with the seeds, and we
skip the slightly infeasible points that the paper evaluates. The mean of the fifth comes from
DEGENLPA and DEGENLPB, which are degenerate by design, and from discretised semi-infinite problems,
whose neighbouring rows are nearly parallel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.optimize import LinearConstraint

import conewalk
from benchmarks.compare import TOLERANCES
from benchmarks.profiles import Comparison, draw_profiles, table
from benchmarks.runner import Bench, Job, Record

DSPFD = ("dspfd-0", "dspfd-1", "dspfd-2")
POLLING = tuple(f"lambda-pss[polling='{kind}']" for kind in ("full", "tangent-normal", "tangent"))
HALVES = ("full-low", "full-eval", "dspfd-2[forcing=1e-5,max_forcing=1e-5]")
BOUNDARIES = {  # the solver that rejects infeasible steps, and the one that cuts them
    "gss": ("gss[boundary='reject']", "gss"),
    "dspfd-0": ("dspfd-0", "dspfd-0[boundary='cut']"),
    "dspfd-2": ("dspfd-2", "dspfd-2[boundary='cut']"),
}
GROUPS: dict[str, Callable[[Record], bool]] = {
    "all": lambda r: True,
    "bounds alone": lambda r: not r["equalities"] and not r["inequalities"],
    "with equalities": lambda r: r["equalities"] > 0,
    "with inequalities": lambda r: r["inequalities"] > 0,
    "n ≥ 20": lambda r: r["n"] >= 20,
}


def claims(bench: Bench) -> Iterator[str]:
    instances = bench.instances("smooth", "large")
    budget = 200 if bench.quick else 2000
    jobs = [Job(s, i, k, budget, 120) for s in DSPFD for i in instances for k in bench.seeds]
    dspfd = Comparison(bench.results(jobs))
    yield "1. Probabilistic variants: % fastest / % solved / score"
    yield _by_group(dspfd, (1e-3, 1e-6))

    yield "2. Evaluations to τ = 1e-3 with n/5 equalities alone, and the fitted power of n"
    yield _growth(bench)

    polling = Comparison(bench.results([Job(s, i) for s in POLLING for i in instances]))
    polling = polling.where(lambda r: not r["equalities"])  # as in the paper
    yield "3. Polling sets: % fastest / % solved / score"
    yield _by_group(polling, (1e-3, 1e-6))
    panels = [("1. dspfd", dspfd, 1e-3), ("3. Polling sets", polling, 1e-3)]

    for suite, taus in (("smooth", (1e-3, 1e-5)), ("kinked", (1e-3, 1e-5)), ("noisy", (0.1, 1e-3))):
        jobs = [Job(s, i, k) for s in HALVES for i in bench.instances(suite) for k in bench.seeds]
        halves = Comparison(bench.results(jobs))
        yield f"4. Full-Low and its halves, {suite}: % fastest / % solved / score"
        yield _by_group(halves, taus, groups=["all"])
        panels += [(f"4. Full-Low, {suite}", halves, 1e-3)] * (suite != "smooth")
    draw_profiles(panels, bench.folder / "claims.png")

    yield "5. % of polls with a degenerate cone, on instances with rows"
    with_rows = dspfd.where(lambda r: not GROUPS["bounds alone"](r))
    shares = {s: 100 * np.array([r["degenerate"] for r in with_rows.records(s)]) for s in DSPFD}
    yield table(
        ["method", "mean", "median", "% of runs under 2%"],
        [
            [s, f"{share.mean():.1f}", f"{np.median(share):.1f}", f"{100 * np.mean(share < 2):.0f}"]
            for s, share in shares.items()
        ],
    )

    yield from boundary(bench)


def boundary(bench: Bench) -> Iterator[str]:
    """How much of the gap between gss and dspfd comes from cutting steps at the boundary."""
    instances, taus = bench.instances("smooth")[::3], TOLERANCES["smooth"]
    jobs = [Job(s, i) for pair in BOUNDARIES.values() for s in pair for i in instances]
    runs = Comparison(bench.results(jobs))
    yield f"Infeasible steps: the score on {len(runs.best)} smooth instances, with one seed"
    yield table(
        ["method", "rejected", "cut"],
        [[name, *(f"{runs.score(s, taus):.1f}" for s in two)] for name, two in BOUNDARIES.items()],
    )


def _by_group(whole: Comparison, taus: Sequence[float], groups: Sequence[str] = (*GROUPS,)) -> str:
    rows = []
    for group in groups:
        part = whole.where(GROUPS[group])
        for tau in taus if part.best else ():
            cells = [
                f"{100 * np.mean(ratio <= 1):.0f} / "
                f"{100 * np.isfinite(part.costs(s, tau)).mean():.0f} / {part.score(s, [tau]):.1f}"
                for s, ratio in part.ratios(tau).items()
            ]
            rows.append([f"{group} ({len(part.best)})", f"{tau:g}", *cells])
    return table(["instances", "τ", *whole.runs], rows)


def _growth(bench: Bench) -> str:
    sizes = (10, 20, 50) if bench.quick else (10, 20, 50, 100, 200)
    variants = {
        "dspfd-2": ("dspfd-2", {}),
        "dspfd-0": ("dspfd-0", {}),
        "gss, complete": ("gss", {"complete": True}),
    }
    rows = []
    for name, variant in variants.items():
        counts = [np.mean([_on_equalities(*variant, n, k) for k in bench.seeds]) for n in sizes]
        power = np.polyfit(np.log(sizes), np.log(counts), 1)[0]
        rows.append([name, *(f"{count:.0f}" for count in counts), f"{power:.2f}"])
    return table(["method", *(f"n = {n}" for n in sizes), "power"], rows)


def _on_equalities(method: str, options: dict, n: int, seed: int) -> int:
    """A convex quadratic with condition number 10, and its minimum 0 on the equalities."""
    rng = np.random.default_rng([n, seed])
    A, solution = rng.standard_normal((n // 5, n)), rng.standard_normal(n)
    weights = np.linspace(1, 10, n)
    rows = LinearConstraint(A, A @ solution, A @ solution)
    x0 = conewalk.geometry.Polyhedron(constraints=rows).project(np.zeros(n))

    def fun(x: np.ndarray) -> float:
        return weights @ (x - solution) ** 2

    settings = {"target": 1e-3 * fun(x0), "max_evals": 20_000 * n, "seed": seed}
    result = conewalk.minimize(
        fun, x0, method=method, constraints=rows, options=options, **settings
    )
    if result.status != conewalk.Status.TARGET_REACHED:
        raise RuntimeError(f"{method} did not reach the target at n = {n}")
    return result.nfev
