"""The papers' CUTEst problems, in smooth, noisy and kinked forms.

An instance is named SUITE/NAME, and a kinked one SUITE/NAME+PART.
"""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.s2mpj import Objective, fast_objective
from conewalk.geometry import Polyhedron

NOISE = 1e-3  # the noisy suite multiplies each value by 1 + U(-NOISE, NOISE)
PENALTY = 100.0  # the weight of the violation in the kinked suite

_NAMES = tomllib.loads(Path(__file__).with_name("problems.toml").read_text())
SUITES = {
    "smooth": [f"smooth/{name}" for name in _NAMES["small"].split()],
    "noisy": [f"noisy/{name}" for name in _NAMES["small"].split()],
    "kinked": [f"kinked/{n}+{part}" for part in ("rows", "bounds") for n in _NAMES[part].split()],
    "large": [f"large/{name}" for name in _NAMES["large"].split()],
    "unseen": [f"unseen/{name}" for name in _NAMES["unseen"].split()],
}


@dataclass(frozen=True)
class Problem:
    """Minimise fun subject to lb ≤ x ≤ ub and lo ≤ A x ≤ hi."""

    fun: Objective
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    A: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    @property
    def arguments(self) -> dict:
        """The bounds and constraints in SciPy's form, equalities apart from inequalities."""
        kinds = [kind for kind in (self.lo == self.hi, self.lo != self.hi) if kind.any()]
        rows = [LinearConstraint(self.A[kind], self.lo[kind], self.hi[kind]) for kind in kinds]
        return {"bounds": Bounds(self.lb, self.ub), "constraints": rows}

    def violations(self, x: np.ndarray) -> tuple[float, float]:
        """The worst relative violation of a bound, and of a row."""
        bound = (np.maximum(self.lb - x, x - self.ub) / (1 + np.abs(x))).max(initial=0.0)
        if not self.lo.size:
            return bound, 0.0
        rows = self.A @ x
        over = np.maximum(self.lo - rows, rows - self.hi) / (1 + np.abs(self.A) @ np.abs(x))
        return bound, over.max(initial=0.0)


@cache
def load(instance: str) -> Problem:
    """The noise-free problem, without its fixed variables, and with a feasible start."""
    name, _, part = instance.partition("/")[2].partition("+")
    problem = _penalised(_read(name), part) if part else _read(name)
    return replace(problem, x0=Polyhedron(**problem.arguments).project(problem.x0))


@cache
def _read(name: str) -> Problem:
    stem, _, parameters = name.partition(":")
    source = s2mpj_load(stem, *(int(word) for word in parameters.split(",") if word))
    with np.errstate(all="ignore"):
        whole = fast_objective(source)
    free = source.xl < source.xu
    fixed = np.where(free, 0.0, source.xl)

    def fun(x: np.ndarray) -> float:
        point = fixed.copy()
        point[free] = x
        return whole(point)

    A = np.vstack([source.aeq, source.aub])
    lo = np.r_[source.beq, np.full(source.bub.size, -np.inf)] - A @ fixed
    hi = np.r_[source.beq, source.bub] - A @ fixed
    rows = A[:, free].any(axis=1)
    bounds = source.xl[free], source.xu[free]
    return Problem(fun, source.x0[free], *bounds, A[rows][:, free], lo[rows], hi[rows])


def _penalised(p: Problem, part: str) -> Problem:
    """§5.3 of Royer et al.: all rows, or the first half of the bounds, become an l1 term."""
    if part == "rows":
        A, lo, hi = p.A, p.lo, p.hi
        rest = replace(p, A=A[:0], lo=lo[:0], hi=hi[:0])
    else:
        moved = np.arange(p.x0.size) < p.x0.size / 2
        A, lo, hi = np.eye(p.x0.size)[moved], p.lb[moved], p.ub[moved]
        rest = replace(p, lb=np.where(moved, -np.inf, p.lb), ub=np.where(moved, np.inf, p.ub))

    def fun(x: np.ndarray) -> float:
        rows = A @ x
        return p.fun(x) + PENALTY * float(np.maximum(np.maximum(lo - rows, rows - hi), 0).sum())

    return replace(rest, fun=fun)
