"""Outputs and nonlinear constraints in every form, with workers, ask and tell, and journals."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize
from support import ONCE, mostly, near, quality
from test_nonlinear import BEAM, beam

from conewalk import Optimizer, Status, minimize, read_journal, scipy_method

INF = np.inf


def never(x):
    pytest.fail("evaluated")


def test_the_result_has_the_outputs_in_the_form_declared():
    def fun(x):
        area, outputs = beam(x)
        return area, outputs | {"steps": 7, "shape": x, "log": "ignored"}

    declared = BEAM["outputs"] | {"steps": None, "shape": None}
    result = minimize(fun, [4, 2], bounds=BEAM["bounds"], outputs=declared)
    assert result.outputs["stress"] == beam(result.x)[1]["stress"]
    assert (result.outputs["steps"], result.active) == (7, ["stress <= 200", "ratio <= 6"])
    history = pickle.loads(pickle.dumps(result)).history
    assert np.array_equal(history.outputs["shape"], history.x)
    is_met = (history.outputs["stress"] <= 200) & (history.outputs["ratio"] <= 6)
    assert np.array_equal(history.feasible, is_met)
    assert result.fun == history.fun[is_met].min() == history.best[-1]

    buffer = np.zeros(2)

    def reusing(x):
        buffer[:] = list(beam(x)[1].values())
        return x.prod(), buffer

    listed = minimize(reusing, [4, 2], bounds=BEAM["bounds"], outputs=[(None, 200), (None, 6)])
    assert np.array_equal(listed.history.x, history.x)
    assert np.array_equal(listed.history.outputs[:, 1], history.outputs["ratio"])
    assert listed.outputs.tolist() == [result.outputs["stress"], result.outputs["ratio"]]


def test_best_means_feasible(capsys):
    seen = []

    def fun(x):
        return (1.0, [5.0]) if x[0] == 0 else (3.0, [-1.0])

    def watch(intermediate_result):
        seen.append(intermediate_result.fun)

    result = minimize(
        fun, [0.0], outputs=[(None, 0)], target=2, max_evals=12, callback=watch, progress=True
    )
    assert (result.fun, result.status, set(seen)) == (3, Status.MAX_EVALS, {3})
    shown = capsys.readouterr().err
    assert ("best 3 " in shown, "best 1" in shown, "limit by 5" in shown) == (True, False, True)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.usefixtures("forked_workers")
def test_one_simulator_behind_two_functions_runs_once_for_each_point(tmp_path, workers, as_dict):
    cache = {}

    def simulate(x):
        if (key := x.tobytes()) not in cache:
            with open(tmp_path / str(os.getpid()), "a") as runs:
                print(x, file=runs)
            cache.clear()
            cache[key] = x.sum(), 2 - x @ x
        return cache[key]

    def room(x):
        return simulate(x)[1]

    constraint = {"type": "ineq", "fun": room} if as_dict else NonlinearConstraint(room, 0, INF)
    result = minimize(
        lambda x: simulate(x)[0],
        [1, 0],
        constraints=constraint,
        workers=workers,
        options={"restarts": 0},
    )
    assert result.x == pytest.approx([-1, -1], abs=1e-5)
    runs = sum(path.read_text().count("\n") for path in tmp_path.iterdir())
    assert runs == result.nfev + 3 * as_dict  # it takes three to see that a dict is not affine


def test_ask_and_tell_executors_and_vectorised_calls_give_one_run():
    expected = minimize(beam, [4, 2], batch=3, max_evals=40, **BEAM).history.x
    with ThreadPoolExecutor(3) as pool:
        threaded = minimize(beam, [4, 2], executor=pool, workers=3, max_evals=40, **BEAM)
    at_once = minimize(
        lambda rows: beam(rows.T), [4, 2], vectorized=True, batch=3, max_evals=40, **BEAM
    )
    run = Optimizer([4, 2], batch=3, max_evals=40, **BEAM)
    forms = [
        lambda rows: run.tell(rows, *beam(rows.T)),
        lambda rows: run.tell(rows, *zip(*map(beam, rows), strict=True)),
        lambda rows: run.tell(rows, rows.prod(axis=1), pd.DataFrame(beam(rows.T)[1])),
        lambda rows: run.tell(rows[-1], *beam(rows[-1])),
        lambda rows: run.record(rows[0], *beam(rows[0])),
    ]
    while not run.done:
        forms[0](run.ask())
        forms.append(forms.pop(0))
    for result in (threaded, at_once, run.result):
        assert np.array_equal(result.history.x, expected)


@mostly(3, of=5)
def test_known_evaluations_come_with_their_outputs(seed):
    x0 = near([4, 2], seed)
    first = minimize(beam, x0, max_evals=12, **BEAM).history
    known = first.x, first.fun, first.outputs
    assert not minimize(beam, x0, evaluations=known, max_evals=1, **BEAM).fun > first.best[-1]
    with pytest.raises(ValueError, match="outputs are missing"):
        minimize(never, x0, evaluations=known[:2], **BEAM)
    result = minimize(beam, x0, evaluations=known, max_evals=24, **BEAM)
    with quality():
        assert (result.fun, result.maxcv) == (pytest.approx(6, abs=0.01), 0)


def test_scipy_method():
    circle = {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (2,)}
    result = scipy_minimize(
        np.sum, [1, 0], method=scipy_method, constraints=circle, options={"catol": 1e-10}
    )
    assert (result.fun, result.maxcv <= 1e-10) == (pytest.approx(-2), True)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (1.0, r"must return \(value, outputs\)"),
        ((1.0, {"stres": 1, "ratio": 1}), "'stress' is missing. Is it 'stres'"),
        ((1.0, [1, 2]), "must be a dict with stress, ratio"),
        ((1.0, {"stress": "high", "ratio": 1}), "stress must be real numbers"),
    ],
)
def test_wrong_outputs_are_named(returned, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: returned, [4, 2], **BEAM)


def test_an_output_that_changes_its_length_is_an_error_with_the_run_so_far():
    with pytest.raises(ValueError, match="gave 3 values, where it gave 2") as caught:
        minimize(lambda x: (0.0, {"c": np.zeros(2 + (x[0] != 1))}), [1.0], outputs={"c": (0, 1)})
    assert caught.value.result.nfev == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outputs": {"a": (2, 1)}}, r"outputs\['a'\].lb\[0\] = 2 is above"),
        ({"outputs": {"a": 200}}, r"outputs\['a'\] must be a \(min, max\) pair"),
        ({"outputs": "stress"}, "must map names"),
        ({"constraints": NonlinearConstraint(sum, np.nan, 1)}, r"constraints\[0\].lb\[0\] is NaN"),
        ({"constraints": NonlinearConstraint(abs, [0] * 3, 1, keep_feasible=True)}, "limits for 3"),
        ({"constraint_tol": -1}, "constraint_tol must not be negative"),
        ({"x0": np.zeros(201), "outputs": [(0, 1)]}, "200 free variables with nonlinear"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(settings, message):
    with pytest.raises(ValueError, match=message):
        minimize(never, **({"x0": [0.5, 0.5]} | settings))


def test_a_slow_kept_function_draws_one_warning(monkeypatch):
    clock = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: 0.1 * next(clock))
    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match="simulated") as caught:
        minimize(np.sum, [0, 0], constraints=disc, max_evals=10)
    assert len(caught) == 1


@mostly(2, of=3, slow=True)
def test_failing_beyond_a_simulated_constraint_suggests_keeping_it(seed):
    def fun(x):
        if x @ x > 1:
            raise RuntimeError("no mesh")
        return x.sum()

    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1)
    with pytest.raises(RuntimeError, match="keep_feasible=True"):
        minimize(fun, [0.5, 0.5], constraints=disc)
    with pytest.warns(UserWarning, match="keep_feasible=True") as caught:
        result = minimize(
            fun, near([0.5, 0.5], seed), constraints=disc, on_error="skip", max_evals=150
        )
    assert len(caught) == 1
    with quality():
        assert result.fun < -1.41


class TestJournal:
    @pytest.fixture
    def path(self, tmp_path):
        return tmp_path / "run.jsonl"

    def test_a_broken_run_ends_like_an_unbroken_one(self, path):
        unbroken = minimize(beam, [4, 2], **BEAM)
        minimize(beam, [4, 2], journal=path, max_evals=9, **BEAM)
        resumed = minimize(beam, [4, 2], journal=path, **BEAM)
        again, stored = minimize(never, [4, 2], journal=path, **BEAM), read_journal(path)
        assert unbroken.outputs == resumed.outputs == again.outputs
        assert np.array_equal(stored.outputs["stress"], unbroken.history.outputs["stress"])
        assert np.array_equal(stored.feasible, unbroken.history.feasible)

    def test_other_limits_use_the_stored_outputs(self, path):
        first = minimize(beam, [4, 2], journal=path, **BEAM)
        looser = BEAM | {"outputs": {"ratio": (None, 6), "stress": (None, 1600)}}
        stored = minimize(never, [4, 2], journal=path, max_evals=first.nfev, **looser)
        assert stored.fun < first.fun
        assert minimize(beam, [4, 2], journal=path, **looser).fun == pytest.approx(1.5)

    def test_a_new_simulated_constraint_is_never_taken_as_met(self, path):
        def disc(x):
            return x @ x

        def band(x):
            return x[0] ** 3

        old = [NonlinearConstraint(disc, -INF, 2)]
        same = {"x0": [1, 0], "journal": path, "options": ONCE}
        first = minimize(np.sum, constraints=old, **same)
        new = [NonlinearConstraint(band, 0, INF), *old]
        second = minimize(np.sum, constraints=new, **same)
        # A cube is so flat at zero that the limit may be met only to its tolerance.
        assert band(second.x) >= -1e-7 and second.fun == pytest.approx(-(2**0.5), abs=5e-3)
        assert not read_journal(path).feasible[: first.nfev].any()
        assert minimize(never, constraints=new[::-1], **same).fun == second.fun

    def test_an_edited_formula_is_noticed(self, path):
        def run(fun, size):
            disc = NonlinearConstraint(lambda x: x @ x - size, -INF, 0, keep_feasible=True)
            return minimize(fun, [0.1, 0], constraints=disc, journal=path, options=ONCE).fun

        assert run(np.sum, 2) == run(never, 2) == pytest.approx(-2)
        assert run(np.sum, 8) == pytest.approx(-4)
        assert run(np.sum, 0.5) == read_journal(path).best[-1] == pytest.approx(-1)
