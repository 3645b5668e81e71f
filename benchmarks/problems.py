"""The papers' CUTEst problems, as they are and in the forms that users really bring.

An instance is named SUITE/NAME, and a kinked one SUITE/NAME+PART. A generated one is KIND/SEED.
Fixed variables are removed, and the start is projected.

- smooth, large: the papers' problems, with up to 24 and with 31 to 96 variables.
- noisy, rounded, flaky: the smooth ones, with their values spoilt as the constants below say.
- units: the same in units from 1e-6 to 1e6, with a third of the variables far from zero.
- kinked: the linear constraints, or half of the bounds, are moved into an ℓ1 penalty.
- unseen: S2MPJ's other small problems. None was tuned on, but 34 are variants of ones that were.
- limited: simulated nonlinear constraints, which the start may violate.
- fenced: nonlinear constraints as free formulas that are kept, with a feasible start.
- fitted, fitted-noisy: systems of equations, as residuals.
- mixed: smooth problems in which every second variable is an integer.
"""

from __future__ import annotations

import tomllib
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from benchmarks.generated import KINDS, Drawn
from benchmarks.s2mpj import Objective, Vector, fast_constraints, fast_objective
from conewalk.geometry import Polyhedron

NOISE = 1e-3  # the noisy suite multiplies each value, or residual, by 1 + U(-NOISE, NOISE)
DIGITS = 4  # the significant digits that the rounded suite prints
MISHAPS = (np.nan, 1e10)  # what the flaky suite returns in place of a value
MISHAP_RATE = 0.05  # of each of them
PENALTY = 100.0  # the weight of the violation in the kinked suite
ROOM = 1e-4  # of its size: how far inside an inequality the fenced suite starts
EXACT = 1e-10  # of its size: a nonlinear constraint that is violated by less is truly met
_ATTEMPTS = 20  # to find a start for the fenced suite, from points ever further away
NONLINEAR, FITS = ("limited", "fenced"), ("fitted", "fitted-noisy")

_NAMES = tomllib.loads(Path(__file__).with_name("problems.toml").read_text())
SUITES = {
    **{
        suite: [f"{suite}/{name}" for name in _NAMES["small"].split()]
        for suite in ("smooth", "noisy", "rounded", "flaky", "units")
    },
    "kinked": [f"kinked/{n}+{part}" for part in ("rows", "bounds") for n in _NAMES[part].split()],
    **{
        suite: [f"{suite}/{name}" for name in _NAMES[suite].split()]
        for suite in ("large", "unseen", "mixed", *NONLINEAR)
    },
    **{suite: [f"{suite}/{name}" for name in _NAMES["fitted"].split()] for suite in FITS},
}


@dataclass(frozen=True)
class Curved:
    """lo ≤ fun(x) ≤ hi: free formulas if they are kept, and else outputs of the simulation."""

    fun: Vector
    lo: np.ndarray
    hi: np.ndarray
    sizes: np.ndarray | float = 1.0  # at CUTEst's start, and at least 1
    is_kept: bool = False

    def violations(self, values: np.ndarray) -> np.ndarray:
        over = np.maximum(self.lo - values, values - self.hi).clip(0) / self.sizes
        return np.where(np.isfinite(values), over, np.inf)


@dataclass(frozen=True)
class Problem:
    """Minimise fun subject to lb ≤ x ≤ ub and lo ≤ A x ≤ hi, and perhaps to `curved`."""

    fun: Objective
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    A: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    # After a change of units: the problem before it, and the map from this one's points to its.
    plain: tuple[Problem, Callable[[np.ndarray], np.ndarray]] | None = None
    curved: Curved | None = None
    integer: np.ndarray | None = None
    residuals: Vector | None = None  # if fun is the sum of their squares

    @property
    def arguments(self) -> dict:
        """The bounds and constraints in SciPy's form, equalities apart from inequalities."""
        kinds = [kind for kind in (self.lo == self.hi, self.lo != self.hi) if kind.any()]
        rows = [LinearConstraint(self.A[kind], self.lo[kind], self.hi[kind]) for kind in kinds]
        if c := self.curved:
            rows.append(NonlinearConstraint(c.fun, c.lo, c.hi, keep_feasible=c.is_kept))
        return {"bounds": Bounds(self.lb, self.ub), "constraints": rows}

    def violations(self, x: np.ndarray) -> tuple[float, float]:
        """The worst relative violation of a bound, and of a row."""
        bound = (np.maximum(self.lb - x, x - self.ub) / (1 + np.abs(x))).max(initial=0.0)
        if self.integer is not None and np.any(x[self.integer] % 1):
            bound = np.inf
        if not self.lo.size:
            return bound, 0.0
        rows = self.A @ x
        over = np.maximum(self.lo - rows, rows - self.hi) / (1 + np.abs(self.A) @ np.abs(x))
        return bound, over.max(initial=0.0)

    def in_units(self, unit: np.ndarray, origin: np.ndarray) -> Problem:
        """The same problem in the variables origin + unit·x."""

        def back(y: np.ndarray) -> np.ndarray:
            return (y - origin) / unit

        A = self.A / unit
        x0, lb, ub = (origin + unit * x for x in (self.x0, self.lb, self.ub))
        limits = self.lo + A @ origin, self.hi + A @ origin
        return Problem(lambda y: self.fun(back(y)), x0, lb, ub, A, *limits, (self, back))


def as_reported(instance: str, value: float, first: bool, rng: np.random.Generator) -> float:
    """What a solver is told in place of the true value. The first call never has a mishap."""
    match instance.partition("/")[0]:
        case "noisy":
            return value * (1 + rng.uniform(-NOISE, NOISE))
        case "rounded":
            return float(f"{value:.{DIGITS}g}")
        case "flaky" if not first and rng.random() < MISHAP_RATE * len(MISHAPS):
            return float(rng.choice(MISHAPS))
    return value


@cache
def load(instance: str) -> Problem:
    """The noise-free problem, without its fixed variables.

    Its start is feasible, except perhaps for the simulated constraints of the limited suite.
    """
    suite, _, rest = instance.partition("/")
    if suite in KINDS:
        return _from_drawn(KINDS[suite](int(rest)))
    name, _, part = rest.partition("+")
    problem = _read(name, suite in NONLINEAR + FITS)
    problem = _as_fit(problem) if suite in FITS else problem
    problem = _penalised(problem, part) if part else problem
    problem = replace(problem, x0=_projected(problem, problem.x0))
    if c := problem.curved:
        sizes = np.maximum(np.abs(c.fun(problem.x0)), 1)
        problem = replace(problem, curved=replace(c, sizes=sizes))
    if suite == "mixed":
        return _half_whole(problem)
    if suite == "fenced":
        return _fenced(problem)
    return _in_random_units(problem, name) if suite == "units" else problem


def _from_drawn(d: Drawn) -> Problem:
    (rows,) = d.constraints or [LinearConstraint(np.zeros((0, d.x0.size)))]
    return Problem(d.fun, d.x0, d.bounds.lb, d.bounds.ub, rows.A, rows.lb, rows.ub)


def _as_fit(p: Problem) -> Problem:
    def residuals(x: np.ndarray) -> np.ndarray:
        return np.concatenate((p.A @ x - p.lo, p.curved.fun(x) - p.curved.lo))

    def fun(x: np.ndarray) -> float:
        return float(np.sum(residuals(x) ** 2))

    return Problem(fun, p.x0, p.lb, p.ub, p.A[:0], p.lo[:0], p.hi[:0], residuals=residuals)


def _half_whole(p: Problem) -> Problem:
    """Every second variable counts tenths of its size from the start; none goes five sizes off."""
    integer, sizes = np.arange(p.x0.size) % 2 == 0, np.clip(np.abs(p.x0), 1, p.ub - p.lb)
    near = replace(p, lb=np.fmax(p.lb, p.x0 - 5 * sizes), ub=np.fmin(p.ub, p.x0 + 5 * sizes))
    inside = replace(near, fun=lambda x: p.fun(np.clip(x, p.lb, p.ub)))
    unit = np.where(integer, 10 / sizes, 1)
    q = inside.in_units(unit, -unit * p.x0 * integer)
    lb, ub = np.where(integer, [np.ceil(q.lb - 1e-9), np.floor(q.ub + 1e-9)], [q.lb, q.ub])
    return replace(q, lb=lb, ub=ub, plain=None, integer=integer)


def _projected(p: Problem, x: np.ndarray) -> np.ndarray:
    return Polyhedron(**replace(p, curved=None).arguments).project(x)


def _fenced(p: Problem) -> Problem:
    """SLSQP finds a near feasible start, so that no change to conewalk's search moves it."""
    c, units, rng = p.curved, np.maximum(np.abs(p.x0), 1), np.random.default_rng(0)
    room = np.minimum(ROOM * c.sizes, (c.hi - c.lo) / 4)
    narrowed = replace(_independent(p), curved=replace(c, lo=c.lo + room, hi=c.hi - room))
    for attempt in range(_ATTEMPTS):
        with warnings.catch_warnings(action="ignore"):
            nearest = minimize(
                lambda x: np.sum(((x - p.x0) / units) ** 2),
                p.x0 + attempt / _ATTEMPTS * units * rng.standard_normal(units.size),
                method="SLSQP",
                options={"ftol": 1e-13},
                **narrowed.arguments,
            )
        x0 = _projected(p, nearest.x)
        if np.all(c.violations(c.fun(x0)) <= EXACT * (c.lo == c.hi)):
            return replace(p, x0=x0, curved=replace(c, is_kept=True))
    raise RuntimeError("no feasible start was found")


def _independent(p: Problem) -> Problem:
    """Without the equalities that others imply, on which SLSQP gives up."""
    rows = p.lo != p.hi
    for row in np.flatnonzero(~rows):
        rows[row] = True
        equalities = p.A[rows & (p.lo == p.hi)]
        rows[row] = np.linalg.matrix_rank(equalities) == len(equalities)
    return replace(p, A=p.A[rows], lo=p.lo[rows], hi=p.hi[rows])


def _in_random_units(p: Problem, name: str) -> Problem:
    """Units from 1e-6 to 1e6; a third of the variables get an origin 100 to 10,000 units away."""
    size, distance, moved = np.random.default_rng(zlib.crc32(name.encode())).random((3, p.x0.size))
    unit = 10 ** (12 * size - 6)
    # Mapping a point back rounds it, and some objectives are not defined a hair outside a bound.
    inside = replace(p, fun=lambda x: p.fun(np.clip(x, p.lb, p.ub)))
    return inside.in_units(unit, unit * 10 ** (2 + 2 * distance) * (moved < 1 / 3))


@cache
def _read(name: str, is_curved: bool) -> Problem:
    stem, _, parameters = name.partition(":")
    source = s2mpj_load(stem, *(int(word) for word in parameters.split(",") if word))
    free = source.xl < source.xu
    fixed = np.where(free, 0.0, source.xl)

    def of_the_free(whole: Callable) -> Callable:
        def fun(x: np.ndarray) -> float | np.ndarray:
            point = fixed.copy()
            point[free] = x
            return whole(point)

        return fun

    with np.errstate(all="ignore"):
        fun, curved = of_the_free(fast_objective(source)), None
        if is_curved:
            constraints, *limits = fast_constraints(source)
            curved = Curved(of_the_free(constraints), *limits)
    A = np.vstack([source.aeq, source.aub])
    lo = np.r_[source.beq, np.full(source.bub.size, -np.inf)] - A @ fixed
    hi = np.r_[source.beq, source.bub] - A @ fixed
    rows = A[:, free].any(axis=1)
    bounds = source.xl[free], source.xu[free]
    return Problem(
        fun, source.x0[free], *bounds, A[rows][:, free], lo[rows], hi[rows], curved=curved
    )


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
