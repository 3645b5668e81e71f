"""Our methods against the peers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from benchmarks import problems, solvers
from benchmarks.profiles import Comparison, draw_profiles, table
from benchmarks.runner import Bench, Job

TOLERANCES = {
    "smooth": (1e-3, 1e-6),
    "noisy": (1e-1, 1e-3),
    "kinked": (1e-3, 1e-6),
    "large": (1e-3, 1e-6),
}
REAL = {"units": (1e-3, 1e-6), "rounded": (1e-1, 1e-3), "flaky": (1e-3, 1e-6)}
OURS = ("auto", "full-low", "gss", "lambda-pss", "dspfd-2")
PEERS = tuple(name for name in solvers.PEERS if name != "NOMAD")
_BLUR = 5e-3  # of the best value: what the noise or the rounding may hide
_RANDOM = ("auto", "full-low", "dspfd-2")


def jobs_for(bench: Bench, solver: str, suite: str) -> list[Job]:
    seeds = bench.seeds if solver in _RANDOM else [0]
    return [Job(solver, instance, seed) for instance in bench.instances(suite) for seed in seeds]


def on_suite(bench: Bench, suite: str, names: Sequence[str]) -> Comparison:
    return Comparison(bench.results([job for s in names for job in jobs_for(bench, s, suite)]))


def compare(bench: Bench) -> Iterator[str]:
    suites = {suite: on_suite(bench, suite, OURS + PEERS) for suite in TOLERANCES}
    rows = []
    for solver in suites["smooth"].runs:
        records = suites["smooth"].records(solver)
        everywhere = [r for comparison in suites.values() for r in comparison.records(solver)]
        outside, calls = (sum(r[count] for r in records) for count in ("outside", "calls"))
        rows.append(
            [
                solver,
                *(f"{suites[s].score(solver, taus):.1f}" for s, taus in TOLERANCES.items()),
                f"{np.median([r['calls'] / (r['n'] + 1) for r in records]):.0f}",
                f"{100 * outside / calls:.1f}",
                sum(r["ended"] not in ("returned", "budget") for r in everywhere),
            ]
        )
    yield table(["solver", *TOLERANCES, "spent", "% infeasible", "runs cut"], rows)

    shown = {
        name: suite.where(lambda r: r["job"].solver in ("auto", *PEERS))
        for name, suite in suites.items()
    }
    panels = [(name, suite, TOLERANCES[name][1]) for name, suite in shown.items()]
    draw_profiles(panels, bench.folder / "profiles.png")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    shown["smooth"].draw_data(axes, 1e-6, f"{len(shown['smooth'].best)} CUTEst problems")
    axes.legend(fontsize="small")
    figure.savefig(bench.folder / "headline.png", dpi=100)


def real(bench: Bench) -> Iterator[str]:
    """Objectives as users have them: in any units, with few digits, and crashing at random."""
    names = ("auto", *(peer for peer in PEERS if peer != "directsearch"))
    suites = {suite: on_suite(bench, suite, names) for suite in REAL}
    yield table(
        ["solver", *REAL],
        [
            [solver, *(f"{suites[s].score(solver, taus):.1f}" for s, taus in REAL.items())]
            for solver in suites["units"].runs
        ],
    )
    suites |= {suite: on_suite(bench, suite, names) for suite in ("smooth", "noisy")}
    blur = {"rounded": _BLUR, "noisy": _BLUR}
    shares = [f"{100 * runs.share_short('auto', blur.get(s, 0)):.1f}" for s, runs in suites.items()]
    yield table(["", *suites], [["% of `auto`'s runs that claim success well short", *shares]])


def unseen(bench: Bench) -> Iterator[str]:
    """A check against overfitting: smooth problems that had no part in tuning `auto`."""
    runs, taus = on_suite(bench, "unseen", ("auto", *PEERS)), TOLERANCES["smooth"]
    yield table(
        ["solver", f"score on {len(runs.best)} instances", f"% solved at τ = {taus[1]:g}"],
        [
            [
                s,
                f"{runs.score(s, taus):.1f}",
                f"{100 * np.isfinite(runs.costs(s, taus[1])).mean():.0f}",
            ]
            for s in runs.runs
        ],
    )


def nomad(bench: Bench) -> Iterator[str]:
    """NOMAD takes so long that it gets only the smooth instances with n ≤ 4."""
    small = [i for i in bench.instances("smooth") if problems.load(i).x0.size <= 4]
    both = Comparison(bench.results([Job(s, i) for s in ("auto", "NOMAD") for i in small]))
    scores = [[s, f"{both.score(s, TOLERANCES['smooth']):.1f}"] for s in both.runs]
    yield table(["solver", f"score on {len(small)} instances"], scores)
