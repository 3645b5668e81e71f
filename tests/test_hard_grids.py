"""Grids whose feasible points are hard to find: the search is quiet, limited and honest."""

import ctypes
import itertools
import os
import threading

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult
from support import thorough

from benchmarks.hard_starts import hard_start
from conewalk import InfeasibleError, Status, minimize
from conewalk._geometry import milp, quiet
from conewalk._geometry.emptiness import has_no_point
from conewalk._geometry.grid import Grid
from conewalk._geometry.reduction import reduced_basis
from conewalk._geometry.system import System

STRAY = b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();"
MODEL_ERROR = OptimizeResult(status=2, x=None, message="(HiGHS Status 2: Model error)")
INFEASIBLE = OptimizeResult(status=2, x=None, message="The problem is infeasible. (HiGHS Status 8)")
NO_POINT = OptimizeResult(status=4, x=None, message="(HiGHS Status 16: Solution limit reached)")
C = ctypes.CDLL(None)


def is_proved_empty(A, lo, hi, most, steps=1.0):
    A = np.atleast_2d(A).astype(float)
    lo, hi, ones = np.atleast_1d(lo) * 1.0, np.atleast_1d(hi) * 1.0, np.ones(A.shape[1])
    system = System(-most * ones if most == np.inf else 0 * ones, most * ones, A, lo, hi)
    return has_no_point(system, Grid(steps * ones), lambda _: True)


@pytest.mark.parametrize(
    ("family", "seed"), [("knapsack", 1), ("fine", 1), ("mixed", 1), ("wide", 1), ("wide", 7002)]
)
def test_a_planted_problem_gets_a_start(family, seed):
    keywords, _ = hard_start(family, seed)
    x, rows = minimize(np.sum, max_evals=1, **keywords).x, keywords["constraints"]
    assert rows.A @ x == pytest.approx((rows.A @ x).clip(rows.lb, rows.ub), rel=1e-12)


@pytest.mark.parametrize("answer", [MODEL_ERROR, INFEASIBLE, thorough(NO_POINT)])
def test_no_answer_of_highs_is_taken_for_a_proof(answer, monkeypatch):
    monkeypatch.setattr(milp, "milp", lambda *_, **__: answer)
    monkeypatch.setattr("conewalk._problem.start._EFFORT", 1)
    with pytest.raises(InfeasibleError, match="no point was found"):
        minimize(np.sum, **hard_start("split", 0)[0])


@pytest.mark.parametrize("answer", [thorough(MODEL_ERROR), NO_POINT])
def test_a_search_that_gives_up_is_limited_and_claims_nothing(answer, monkeypatch):
    nodes = []
    monkeypatch.setattr(milp, "milp", lambda *_, options, **__: nodes.append(options) or answer)
    keywords, planted = hard_start("split", 1)
    result = minimize(np.sum, **keywords | {"x0": planted})
    assert result.status == Status.STALLED
    assert "neighbours of the answer may have been missed" in result.message
    assert sum(each["node_limit"] for each in nodes) <= 20_000 + 20


def test_slow_solves_use_up_the_run_s_seconds(monkeypatch):
    clock, calls = itertools.count(step=6), []
    monkeypatch.setattr(milp.time, "thread_time", lambda: next(clock))
    monkeypatch.setattr(milp, "milp", lambda *_, **__: calls.append(1) or INFEASIBLE)
    keywords, planted = hard_start("split", 1)
    assert minimize(np.sum, **keywords | {"x0": planted}).status == Status.STALLED
    assert len(calls) == 4  # of 6 s each, for 20 s


def test_proofs_agree_with_a_list_of_all_points():
    rng, points = np.random.default_rng(0), np.array(list(itertools.product(range(5), repeat=3)))
    verdicts = []
    for _ in range(100):
        A, lo = rng.integers(-20, 20, (2, 3)), rng.integers(-30, 30, 2)
        hi, sums = lo + rng.choice([0, 3, 20, np.inf], 2), points @ A.T
        verdicts.append(not np.any(np.all((lo <= sums) & (sums <= hi), axis=1)))
        assert is_proved_empty(A, lo, hi, 4) == verdicts[-1]
        assert is_proved_empty(A / 10, lo / 100, hi / 100, 0.4, steps=0.1) == verdicts[-1]
    assert 20 < sum(verdicts) < 80


@pytest.mark.parametrize(
    ("A", "sides", "is_empty"),
    [
        ([0.2, 0.4, 0.6], 0.7, True),
        ([0.1 * 3, 0.1, 0.6], 0.7, False),
        ([[1, 1, 1], [1, -1, 1]], [10, 3], True),  # their sum is even on one side only
        ([[1, 1, 1], [1, -1, 1]], [10, 4], False),
    ],
)
def test_divisibility_needs_no_bounds(A, sides, is_empty):
    assert is_proved_empty(A, sides, sides, np.inf) == is_empty


@pytest.mark.parametrize(("most", "words"), [(0.5, "no point meets"), (1, None)])
def test_a_continuous_variable_may_close_the_gap(most, words):
    problem = {"bounds": Bounds(0, [9, 9, most]), "constraints": LinearConstraint([2, 2, 1], 7, 7)}
    if words:
        with pytest.raises(InfeasibleError, match=words):
            minimize(np.sum, [0, 0, 0], integrality=[1, 1, 0], **problem)
    else:
        assert minimize(np.sum, [0, 0, 0], integrality=[1, 1, 0], max_evals=1, **problem).fun == 4


def test_a_reduced_basis_spans_the_grid_with_short_moves_along_a_row():
    row = np.array([12223, 12224, 36674, 61119, 85569])
    U = reduced_basis(np.vstack([1e6 * row, np.eye(5)]))
    assert abs(np.linalg.det(U)) == pytest.approx(1)
    assert np.abs(row @ U).tolist() == [0, 0, 0, 0, 1]
    # The volume of the row's kernel is its length, so these four are nearly orthogonal.
    assert np.prod(np.linalg.norm(U[:, :4], axis=0)) < 2 * np.linalg.norm(row)


def test_a_solve_prints_nothing(monkeypatch, capfd):
    real = milp.milp
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    monkeypatch.setattr(milp, "milp", lambda *a, **k: C.puts(STRAY) and real(*a, **k))
    minimize(np.sum, max_evals=1, **hard_start("knapsack", 1)[0])
    C.fflush(None)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("has_glibc", [True, False])
def test_what_others_print_during_a_solve_is_kept(has_glibc, monkeypatch, capfd):
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    monkeypatch.setattr(quiet, "_c_stream", quiet._c_stream if has_glibc else None)
    for word in (b"first", b"2nd"):
        with pytest.raises(KeyboardInterrupt), quiet.quietly():
            os.write(1, b"direct\n"), C.puts(STRAY), C.puts(word)
            raise KeyboardInterrupt
    C.puts(b"after"), C.fflush(None)
    assert capfd.readouterr().out.split() == ["direct", "first", "direct", "2nd", "after"]


@pytest.mark.skipif(not quiet._c_stream, reason="needs glibc")
def test_solves_in_two_threads_may_overlap(capfd):
    inside, leave = threading.Event(), threading.Event()

    def other():
        with quiet.quietly():
            inside.set(), leave.wait(), C.puts(STRAY)

    with quiet.quietly():
        (thread := threading.Thread(target=other)).start()
        inside.wait()
    os.write(1, b"at once\n")
    assert capfd.readouterr().out == "at once\n"
    leave.set(), thread.join(), C.puts(b"after"), C.fflush(None)
    assert capfd.readouterr().out == "after\n"
