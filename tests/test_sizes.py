"""Large problems take work and memory in proportion, or are refused with the cause."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, squares

import conewalk
from conewalk._geometry.cones import Axes
from conewalk.geometry import Polyhedron

POLLING = ["gss", "dspfd-0", "dspfd-1", "dspfd-2", "lambda-pss"]


@pytest.fixture
def few_dense_axes(monkeypatch):
    """Fails as soon as a run has made many more axes dense than it may evaluate."""
    dense, counts = Axes.__getitem__, []

    def counted(axes, chosen):
        counts.append(len(rows := dense(axes, chosen)))
        assert sum(counts) <= 40
        return rows

    monkeypatch.setattr(Axes, "__getitem__", counted)


@pytest.mark.parametrize("name", [*POLLING, "swarm"])
def test_steps_that_do_not_fit_cost_no_vector_each(name, few_dense_axes):
    fun = Watched(squares(0.3), bounds := Bounds(0, 1))
    conewalk.minimize(fun, np.full(20_000, 0.5), method=name, bounds=bounds, max_evals=20)
    assert len(fun.values) == 20


@pytest.mark.parametrize("name", ["gss", "dspfd-0", "dspfd-1"])
def test_steps_lost_in_rounding_cost_no_vector_each(name, few_dense_axes):
    result = conewalk.minimize(np.sum, np.full(20_000, 1e17), method=name, max_evals=20)
    assert (result.status, result.nfev) == (conewalk.Status.STALLED, 1)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "copies"), [("dspfd-2", 7), ("auto", 9)])
def test_a_run_holds_few_copies_of_its_rows(name, copies):
    A = np.random.default_rng(0).standard_normal((6000, 200))
    rows = LinearConstraint(A, ub=100)
    tracemalloc.start()
    try:
        result = conewalk.minimize(
            squares(0.3), np.zeros(200), method=name, constraints=rows, max_evals=20
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nfev == 20
    assert peak < copies * A.nbytes


def test_the_last_of_very_many_rows_counts_like_the_first():
    A = np.random.default_rng(0).uniform(-1, 1, (60_000, 10))
    A[0] = A[-1] = 1
    limits = np.r_[2, np.full(len(A) - 2, 100), 1]
    rows = LinearConstraint(A, ub=limits)
    assert len(Polyhedron(constraints=rows).nearby(np.zeros(10), 1)) == 1
    result = conewalk.minimize(squares(1), np.ones(10), constraints=rows, max_evals=1)
    assert result.x == pytest.approx(np.full(10, 0.1))
    assert result.active == ["constraints[0] row 59999"]


def test_every_point_of_a_large_swarm_keeps_the_promise():
    problem = {"bounds": Bounds(0, 1), "constraints": LinearConstraint([0.1, 0.7, 0.3], ub=0.3)}
    fun, options = Watched(squares(1), **problem), {"particles": 600}
    conewalk.minimize(fun, np.zeros(3), method="swarm", options=options, max_evals=1300, **problem)
    assert len(fun.values) == 1300


SHORT_OF_MEMORY = """
import resource, numpy as np, psutil, conewalk
from scipy.optimize import LinearConstraint

rows = LinearConstraint(np.ones((5000, 1000)), ub=1)
for spare in (20e6, 120e6):  # too little to copy the rows, then too little to work on them
    limit = psutil.Process().memory_info().vms + int(spare)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
    try:
        conewalk.minimize(lambda x: print("evaluated"), np.zeros(1000), constraints=rows)
    except MemoryError as error:
        print(isinstance(error, ValueError), error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_too_little_memory_is_refused_with_the_cause_before_any_evaluation():
    child = subprocess.run([sys.executable, "-c", SHORT_OF_MEMORY], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    copying, preparing = child.stdout.splitlines()
    for line in (copying, preparing):
        assert line.startswith(
            "True constraints: out of memory for 5,000 linear constraints in 1,000"
        )
        assert "take 40 MB" in line
    assert "needs some 400 MB" in copying
    assert "needs 160 MB more" in preparing
