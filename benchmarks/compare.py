"""Our methods against the peers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from benchmarks import problems
from benchmarks.generated import KINDS
from benchmarks.profiles import Comparison, draw_profiles, table
from benchmarks.runner import Bench, Job, Record

_EXACT, _BLURRED = (1e-3, 1e-6), (1e-1, 1e-3)
TOLERANCES = {
    "smooth": _EXACT,
    "noisy": _BLURRED,
    "kinked": _EXACT,
    "large": _EXACT,
    "units": _EXACT,
    "rounded": _BLURRED,
    "flaky": _EXACT,
    "unseen": _EXACT,
}
_LAST_DIGITS = 1e-9
_HIDDEN = 5e-3  # of the best value: what the noise or the rounding may hide
_BEST_PEERS = ("LINCOA/BOBYQA", "SLSQP")
_OTHERS = ("full-low", "gss", "lambda-pss", "dspfd-2", *_BEST_PEERS, "COBYQA", "directsearch")
_PAPERS_SUITES = ("smooth", "noisy", "kinked", "large")
_RANDOM = ("auto", "full-low", "dspfd-2")


def jobs_for(bench: Bench, solver: str, suite: str) -> list[Job]:
    seeds = bench.seeds if solver in _RANDOM else [0]
    return [Job(solver, instance, seed) for instance in bench.instances(suite) for seed in seeds]


def on_suite(bench: Bench, suite: str, names: Sequence[str]) -> Comparison:
    return Comparison(bench.results([job for s in names for job in jobs_for(bench, s, suite)]))


def suites(bench: Bench) -> Iterator[str]:
    """`auto` against the two strongest peers, on every suite."""
    runs = {suite: on_suite(bench, suite, ("auto", *_BEST_PEERS)) for suite in TOLERANCES}
    yield _scores(runs)
    short = [
        f"{100 * each.share_short('auto', _HIDDEN * (TOLERANCES[suite] == _BLURRED)):.1f}"
        for suite, each in runs.items()
    ]
    yield table(["", *runs], [["% of `auto`'s runs that claim success well short", *short]])
    yield table(
        ["% solved at the tighter tolerance", *runs],
        [
            [solver, *(f"{_solved(each, solver, suite):.0f}" for suite, each in runs.items())]
            for solver in runs["smooth"].runs
        ],
    )

    panels = [(s, runs[s], TOLERANCES[s][1]) for s in ("smooth", "noisy", "kinked", "units")]
    draw_profiles(panels, bench.folder / "profiles.png")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    runs["smooth"].draw_data(axes, _EXACT[1], f"{len(runs['smooth'].best)} CUTEst problems")
    axes.legend(fontsize="small")
    figure.savefig(bench.folder / "headline.png", dpi=100)


def compare(bench: Bench) -> Iterator[str]:
    """Every method and every peer, on the papers' problems."""
    yield _scores({suite: on_suite(bench, suite, ("auto", *_OTHERS)) for suite in _PAPERS_SUITES})


def nonlinear(bench: Bench) -> Iterator[str]:
    """`auto` against SciPy's solvers, with simulated constraints and with kept ones."""
    for suite in problems.NONLINEAR:
        yield _against(bench, suite, ("SLSQP", "COBYQA", "COBYLA"), _EXACT)


def fits(bench: Bench) -> Iterator[str]:
    """Against the solvers that use the residuals too."""
    for suite, taus in zip(problems.FITS, (_EXACT, _BLURRED), strict=True):
        yield _against(bench, suite, ("least_squares", "DFO-LS"), taus)


def mixed(bench: Bench) -> Iterator[str]:
    """With integer variables."""
    yield _against(bench, "mixed", ("differential_evolution",), _EXACT)


def generated(bench: Bench) -> Iterator[str]:
    """On control problems, equalities that span decades and curve fits, whose minima are known."""
    taus = (*_EXACT, _LAST_DIGITS)
    for kind, generator in KINDS.items():
        least = {f"{kind}/{seed}": generator(seed).least for seed in bench.draws(40, quick=4)}
        names = ("auto", "SLSQP", "COBYQA")
        runs = Comparison(bench.results([Job(s, instance) for s in names for instance in least]))
        runs.best = least
        rows = [
            [
                solver,
                f"{runs.score(solver, _EXACT):.1f}",
                *(f"{100 * np.isfinite(runs.costs(solver, tau)).mean():.0f}" for tau in taus),
                *_effort(runs.records(solver)),
                f"{100 * runs.share_short(solver, 0):.1f}" if solver == "auto" else "",
                _cut(runs.records(solver)),
            ]
            for solver in names
        ]
        solved = [f"% solved to {tau:g}" for tau in taus]
        effort = ["spent", "% infeasible", "% success well short", "runs cut"]
        yield table([kind, "score", *solved, *effort], rows)


def _against(bench: Bench, suite: str, peers: Sequence[str], taus: Sequence[float]) -> str:
    runs, rows = on_suite(bench, suite, ("auto", *peers)), []
    for solver in runs.runs:
        records, share = (
            runs.records(solver),
            runs.share_short(solver, _HIDDEN * (taus == _BLURRED)),
        )
        short = f"{100 * share:.1f}" if solver == "auto" else ""
        rows.append(
            [solver, f"{runs.score(solver, taus):.1f}", *_effort(records), short, _cut(records)]
        )
    return table(
        [suite, "score", "spent", "% infeasible", "% success well short", "runs cut"], rows
    )


def nomad(bench: Bench) -> Iterator[str]:
    """NOMAD takes so long that it gets only every second instance with n ≤ 4.

    It can abort its process after several runs. Start the study again then.
    """
    for suite in ("smooth", "mixed"):
        small = [i for i in bench.instances(suite) if problems.load(i).x0.size <= 4][::2]
        both = Comparison(bench.results([Job(s, i) for s in ("auto", "NOMAD") for i in small]))
        own = {s: np.median([r["own"] for r in both.records(s)]) for s in both.runs}
        scores = [[s, f"{both.score(s, _EXACT):.1f}", f"{own[s] / own['auto']:.2g}"] for s in own]
        yield table([suite, f"score on {len(small)} instances", "own time, over auto's"], scores)


def _scores(runs: dict[str, Comparison]) -> str:
    rows = []
    for solver in runs["smooth"].runs:
        everywhere = [r for comparison in runs.values() for r in comparison.records(solver)]
        rows.append(
            [
                solver,
                *(f"{each.score(solver, TOLERANCES[suite]):.1f}" for suite, each in runs.items()),
                *_effort(runs["smooth"].records(solver)),
                _cut(everywhere),
            ]
        )
    return table(["solver", *runs, "spent", "% infeasible", "runs cut"], rows)


def _effort(records: Sequence[Record]) -> tuple[str, str]:
    """The median evaluations over n + 1, and the percentage of all that were infeasible."""
    outside, calls = (sum(r[count] for r in records) for count in ("outside", "calls"))
    spent = np.median([r["calls"] / (r["n"] + 1) for r in records])
    return f"{spent:.0f}", f"{100 * outside / max(calls, 1):.1f}"


def _cut(records: Sequence[Record]) -> int:
    return sum(r["ended"] not in ("returned", "budget") for r in records)


def _solved(runs: Comparison, solver: str, suite: str) -> float:
    return 100 * float(np.isfinite(runs.costs(solver, TOLERANCES[suite][1])).mean())
