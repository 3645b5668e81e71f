"""Generating set search (Kolda, Lewis and Torczon, 2006), in polls or asynchronously.

The numbers of conditions and equations are those of the paper's early version. The paper has no
experiments. γ, θ and ρ are its examples, and it has no cap on the step. It allows each form that
the options select, so the default forms are our choice, as are the first step and `tol`.

The proof for a lattice needs rational generators. That holds with bounds alone, if any extra
directions are integer vectors. With linear rows the generators have unit length and are in general
irrational, so there `decrease="lattice"` is a heuristic.

With kept formulas, a poll begins with the direction that lands on all nearby faces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from conewalk._arrays import Array, as_finite, row_norms
from conewalk._methods.options import require
from conewalk._methods.papers.direct_search import StepOptions, direct_search
from conewalk._methods.papers.pattern_search import pattern_search
from conewalk._protocol import Run, Steps
from conewalk._status import Status
from conewalk._steps import poll
from conewalk._steps.directions import generating_set


@dataclass(frozen=True)
class GssOptions(StepOptions):
    forcing: float = 1e-2  # the example in §3.2.1
    decrease: Literal["sufficient", "lattice"] = "sufficient"  # Condition 4 or 5
    boundary: Literal["cut", "reject"] = "cut"  # (3.3) or (3.2)
    cones: Literal["one", "all"] = "one"  # Condition 7 or 1
    max_radius: float = 1e-2  # ε*; the paper gives no value
    directions: Any = None  # H_k, as rows
    complete: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.max_radius < np.inf, "max_radius", "positive and finite")
        if self.decrease == "lattice":
            base = 1 / self.contraction
            require(_is_whole(base), "contraction", "1/2, 1/3, 1/4, ... on a lattice")
            power = math.log(self.expansion, base)
            require(_is_whole(power), "expansion", "a power of 1/contraction on a lattice")
            require(self.max_step == np.inf, "max_step", "left out on a lattice")


def gss(run: Run, options: GssOptions) -> Steps[Status]:
    lengths: poll.StepRule = poll.cut if options.boundary == "cut" else poll.reject
    if options.decrease == "lattice":
        options = replace(options, forcing=0.0)
        if options.boundary == "cut":
            lengths = poll.cut_to_lattice(
                round(1 / options.contraction), options.smallest_step(run)
            )
    every_radius = options.max_radius if options.cones == "all" else None
    directions = generating_set(every_radius, _extra_directions(run, options.directions))
    polling = poll.Poll(directions, lengths, options.max_radius, options.complete)
    if run.is_asynchronous and not options.complete:
        # Other points are off the lattice.
        return pattern_search(run, options, polling, adopts=options.decrease != "lattice")
    return direct_search(run, options, polling)


def _extra_directions(run: Run, given: Any) -> Array:
    """The user's directions, within the equalities. Their lengths are kept, for the lattice."""
    n = run.frame.region.system.n
    rows = np.zeros((0, n)) if given is None else as_finite(given, "options['directions']")
    rows = np.atleast_2d(rows)
    require(rows.ndim == 2 and rows.shape[1] == n, "directions", f"rows of {n} numbers")
    reduced = run.frame.reduce_directions(rows)
    return reduced[row_norms(reduced) > 1e-12 * row_norms(rows)]


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-9
