"""Checks, problems and harnesses for the tests."""

import functools
import inspect
from contextlib import contextmanager

import daqp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from conewalk import Status, minimize
from conewalk._archive import Archive, Evaluation
from conewalk._geometry.frame import Frame
from conewalk._geometry.presolve import presolve
from conewalk._methods import METHODS
from conewalk._problem.reading import read_problem
from conewalk._protocol import Doubt, Offer, Outcome, Run, Trial, lowest_of

ONCE = {"restarts": 0}  # options for a test whose subject is not the look for other basins


def squares(center):
    return lambda x: float(((x - np.asarray(center)) ** 2).sum())


def rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


class Watched:
    """An objective that keeps its own record of the calls and asserts the promise on each."""

    def __init__(self, fun, bounds=None, constraints=(), no_room=()):
        self.fun, self.bounds = fun, bounds
        self.constraints = constraints if isinstance(constraints, list | tuple) else [constraints]
        self.equalities = [rows.lb == rows.ub for rows in self.constraints]
        for equal in self.equalities:
            equal[list(no_room)] = True
        self.points, self.values = [], []

    def __call__(self, x):
        if self.bounds is not None:
            assert ((x >= self.bounds.lb) & (x <= self.bounds.ub)).all()
        for rows, equal in zip(self.constraints, self.equalities, strict=True):
            product, allowed = rows.A @ x, 0.0
            if equal.any():
                allowed = np.where(equal, 1e-12 * (1 + abs(rows.A) @ np.abs(x)), 0.0)
            assert ((product - rows.ub <= allowed) & (rows.lb - product <= allowed)).all()
        self.points.append(x.copy())
        self.values.append(self.fun(x))
        return self.values[-1]

    @property
    def problem(self):
        return {"bounds": self.bounds, "constraints": self.constraints}


class Fenced:
    """An objective that raises outside its kept constraint."""

    def __init__(self, fun, c, lower, upper):
        self.fun, self.c, self.lower, self.upper = fun, c, np.array(lower), np.array(upper)
        self.constraint = NonlinearConstraint(c, lower, upper, keep_feasible=True)

    def __call__(self, x):
        values, room = np.array(self.c(x)), 1e-9 * (1 + np.abs(self.lower))
        is_equality = self.lower == self.upper
        assert np.all((values >= self.lower) & (values <= self.upper) | is_equality)
        assert np.all((np.abs(values - self.lower) <= room) | ~is_equality)
        return self.fun(x)


def thorough(*values, id=None):
    """A case of a parametrised test that only `make test-all` runs."""
    return pytest.param(*values, id=id, marks=pytest.mark.thorough)


# For a costly test of what the methods share. It stands in for the fixture `method`.
one_of_each_family = pytest.mark.parametrize(
    "method",
    [
        thorough(name) if name in ("dspfd-0", "dspfd-1", "full-eval", "swarm") else name
        for name, each in METHODS.items()
        if not each.plans
    ],
)


class _Miss(AssertionError):
    """One draw fell short in quality."""


@contextmanager
def quality():
    """What is asserted inside may fail in as many draws as the test's `mostly` allows."""
    try:
        yield
    except AssertionError as error:
        raise _Miss(str(error)) from error


def mostly(needed, *, of, slow=False):
    """Run a test with `seed` = 0, 1, ... until it has passed `needed` times, in at most `of`.

    Only the assertions under `quality()` are a matter of rate. Every other one is a promise, and
    fails the test in whichever draw it breaks.

    A `slow` test is marked as thorough. Beside it stands a quick case, which is the same test up
    to its first pass, so that the feature and the promises are still tried in every run.
    """

    def decorate(test):
        @functools.wraps(test)
        def over_draws(*args, passes=needed, **kwargs):
            misses = []
            for seed in range(of):
                try:
                    test(*args, **kwargs, seed=seed)
                except _Miss as miss:
                    misses.append(f"seed {seed}: {miss}")
                except AssertionError as broken:
                    broken.add_note(f"with seed {seed}")
                    raise
                assert len(misses) <= of - needed, "\n".join([f"not {needed} of {of}", *misses])
                if seed + 1 - len(misses) == passes:
                    return

        others = [p for p in inspect.signature(test).parameters.values() if p.name != "seed"]
        others += [inspect.Parameter("passes", inspect.Parameter.KEYWORD_ONLY)] * slow
        over_draws.__signature__ = inspect.Signature(others)  # or pytest would seek a fixture
        cases = [pytest.param(1, id="once"), thorough(needed, id="rate")]
        return pytest.mark.parametrize("passes", cases)(over_draws) if slow else over_draws

    return decorate


def until(value, seed):
    """A target for a test that asks only for a value this low. Its first draw runs to the end."""
    return value if seed else None


def near(x0, seed, share=0.1):
    """The start itself for seed 0, and for any other with each entry off by up to this share."""
    return x0 * (1 + bool(seed) * np.random.default_rng(seed).uniform(-share, share, len(x0)))


def promised(fun, x0, *, values="smooth", solver=minimize, **settings):
    """Solve, and assert what holds for every run, by a record that is kept apart from the solver's.

    The `values` are "smooth", so that no point may come twice; "rough" but repeatable, so that
    none may be set aside or taken for noise; or "random".
    """
    bounds, given = settings.get("bounds"), settings.get("constraints", [])
    if bounds is not None and not isinstance(bounds, Bounds):
        lower, upper = np.array(bounds, dtype=float).T
        bounds = Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
    given = given if isinstance(given, list | tuple) else [given]
    watched = Watched(fun, bounds, [rows for rows in given if isinstance(rows, LinearConstraint)])
    result = solver(watched, x0, **settings)

    points = {tuple(x) for x in watched.points}
    assert result.nfev == len(watched.points) <= (settings.get("max_evals") or np.inf)
    assert result.success == (result.status in (Status.CONVERGED, Status.TARGET_REACHED))
    assert tuple(result.x) in points
    if values != "random":
        assert result.noise == 0
        assert not result.get("cost", result.fun) > result.history.best[-1]
        assert not result.success or result.get("cost", result.fun) == result.history.best[-1]
    assert values != "smooth" or len(points) == result.nfev
    return result


def simplex(n):
    return Bounds(np.zeros(n), np.ones(n)), LinearConstraint(np.ones((1, n)), 1, 1)


def solve_qp(H, g, bounds, rows):
    """The minimiser of g·x + ½ xᵀHx, by DAQP directly on the user's form of the problem."""
    lengths = np.linalg.norm(rows.A, axis=1)
    upper = np.clip(np.r_[bounds.ub, rows.ub / lengths], -1e30, 1e30)
    lower = np.clip(np.r_[bounds.lb, rows.lb / lengths], -1e30, 1e30)
    A = np.ascontiguousarray(rows.A / lengths[:, None])
    x, _, flag, _ = daqp.solve(H, g, A, upper, lower, primal_tol=1e-11)
    assert flag > 0
    return x


KINDS = ("plain", "degenerate", "thin", "duplicated", "badly scaled", "equalities")


def random_polyhedron(kind, seed):
    """Bounds, rows and a feasible point of a random polyhedron of the given kind."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = int(rng.integers(2, 6))
    point = rng.uniform(-1, 1, n)
    A = rng.standard_normal((int(rng.integers(n, 3 * n)), n))
    room = rng.uniform(0.05, 1, len(A))
    width = np.full(len(A), np.inf)
    if kind == "degenerate":
        A *= -np.sign(A @ rng.standard_normal(n))[:, None]
        room[:] = 1e-15
    elif kind == "thin":
        room[0] = 10.0 ** rng.uniform(-10, -3)
        width[0] = 2 * room[0]
    elif kind == "duplicated":
        A, room, width = np.vstack([A, 3 * A]), np.r_[room, 3 * room], np.r_[width, width]
    elif kind == "badly scaled":
        factors = 10.0 ** rng.uniform(-8, 8, len(A))
        A, room = A * factors[:, None], room * factors
    elif kind == "equalities":
        room[: n // 2] = width[: n // 2] = 0.0
    upper = A @ point + room
    return Bounds(point - 2, point + 2), LinearConstraint(A, upper - width, upper), point


def make_run(bounds, rows, x, batch=1):
    """What a step is given, for testing one without the driver."""
    frame = Frame(presolve(read_problem(bounds, rows, x).system, x))
    return Run(frame, frame.reduce(x), np.random.default_rng(0), batch, None, x)


def free_run(n):
    return make_run(Bounds(np.full(n, -np.inf), np.inf), (), np.zeros(n))


def serve(step, fun, run=None):
    """Evaluate all that a step offers. Returns what it returns, and the points of each offer."""
    offers, reply, archive = [], None, run.archive if run else Archive(None)
    while True:
        try:
            message = step.send(reply)
        except StopIteration as end:
            return end.value, offers
        if isinstance(message, Doubt):
            archive.doubt(message.ids)
        elif isinstance(message, Offer):
            offers.append(points := np.concatenate(list(message.blocks)))
            trials = []
            for z in points:
                archive.add(record := archive.as_record(Evaluation(z, float(fun(z))), z))
                trials.append(Trial(z, record.f, record))
            reply = Outcome(trials, lowest_of(trials))
