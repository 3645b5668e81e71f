"""Going on from a journal: on another machine, after an outage, and with an edited problem."""

import itertools
import json
import multiprocessing
import os
import time
from functools import cache

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import ONCE, Watched, mostly, near, quality, rosenbrock, squares, thorough
from threadpoolctl import threadpool_info, threadpool_limits

from conewalk import JournalError, Optimizer, Status, minimize, read_journal
from conewalk._journal.resume import Resumption

START, CENTER = [0.5, 0.2, 0.8, 0.1], np.array([0.3, 0.7, 0.45, 0.6])


def bowl(x):
    d = x - CENTER
    return float(np.array([1, 3, 10, 30]) @ d**2 + d[0] * d[1])


def noisy(fun, seed=0, size=0.01):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + size * rng.normal()


def never(x):
    pytest.fail("evaluated")


def broken_from(count, fun):
    calls = iter(range(count))

    def broken(x):
        if next(calls, None) is None:
            raise RuntimeError(f"no licence at {time.time()}")
        return fun(x)

    return broken


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def elsewhere(monkeypatch):
    """Call it to move to a machine whose rounding makes the method take other steps."""

    def move(back=False):
        monkeypatch.setattr(Resumption, "_retraced", at_home if back else lambda self: None)

    at_home = Resumption._retraced
    return move


def same_answer(first, second):
    fields = ("fun", "nfev", "nit", "status", "message", "noise", "active", "step_size")
    return np.array_equal(first.x, second.x) and all(first[k] == second[k] for k in fields)


class TestAnotherMachine:
    @pytest.mark.parametrize("n", [4, 40])
    def test_the_points_do_not_depend_on_the_threads_and_the_users_code_keeps_its_own(self, n):
        def run(threads):
            seen = set()

            def look(*_):
                if len(seen) < 2:
                    seen.update(each["num_threads"] for each in threadpool_info())

            with threadpool_limits(threads):
                result = minimize(rosenbrock, np.zeros(n), max_evals=160)
                minimize(lambda x: look() or x @ x, [1.0], max_evals=4, callback=look)
            assert seen == {threads}
            return result.history.x

        assert np.array_equal(run(1), run(2))

    @pytest.mark.parametrize("max_evals", [150, None])
    @pytest.mark.parametrize("change", [{}, {"batch": 8}, {"tol": 1e-3}, {"max_time": 5}])
    @pytest.mark.sampled
    def test_a_finished_run_stays_finished(self, path, elsewhere, max_evals, change):
        problem = {"bounds": Bounds(0, 1), "journal": path, "max_evals": max_evals}
        first, before = minimize(noisy(bowl), START, **problem), path.read_bytes()
        assert first.fun > first.history.fun.min()  # not the luckiest draw
        assert same_answer(first, minimize(never, START, **problem, **change))
        elsewhere()
        assert same_answer(first, minimize(never, START, **problem, **change))
        assert same_answer(first, minimize(never, first.x, **problem, **change))
        assert path.read_bytes() == before

    @pytest.mark.parametrize(
        ("first", "second"),
        [
            ({"max_evals": 30, "options": None}, {"options": None}),
            ({"tol": 1e-2}, {"tol": 1e-7}),
            ({"target": 1.0}, {"target": 1e-9}),
            ({"method": "gss", "tol": 0.1, "options": None}, {}),
            ({"options": {"restarts": 0}}, {"options": {"restarts": 2}}),
        ],
    )
    def test_unless_more_is_asked_of_it(self, path, first, second):
        before = minimize(rosenbrock, [-1.2, 1], journal=path, **{"options": ONCE} | first)
        after = minimize(rosenbrock, [-1.2, 1], journal=path, **{"options": ONCE} | second)
        assert after.nfev > before.nfev
        assert (after.success, after.fun < 1e-8) == (True, True)

    @pytest.mark.parametrize(
        ("make", "units", "accuracy"),
        [
            (lambda seed: bowl, 1.0, 1e-9),
            (lambda seed: bowl, np.array([1e-6, 1, 1e5, 1e-2]), 1e-9),
            (lambda seed: noisy(bowl, seed), 1.0, 0.02),
            (lambda seed: lambda x: float(f"{10 + bowl(x):.4g}"), 1.0, 0.02),
        ],
    )
    @mostly(4, of=7, slow=True)
    def test_it_goes_on_from_what_the_points_show(
        self, tmp_path, elsewhere, make, units, accuracy, seed
    ):
        def run(noise_seed, **settings):
            fun = make(noise_seed)
            return minimize(lambda x: fun(x / units), near(START, seed) * units, **settings)

        elsewhere(back=True)
        unbroken, path = run(seed), tmp_path / str(seed)
        cut = int(20 + (0.1 + 3 * seed / 7) % 1 * (unbroken.nfev - 25))
        run(seed, max_evals=cut, journal=path)
        elsewhere()
        with pytest.warns(UserWarning, match="cannot be retraced"):
            resumed = run(seed + 100, journal=path)
        assert resumed.success
        assert bowl(resumed.x / units) < accuracy
        with quality():
            assert resumed.nfev <= unbroken.nfev + 3 * 5

    @mostly(3, of=4, slow=True)
    def test_the_noise_is_known_before_any_new_evaluation(self, tmp_path, elsewhere, seed):
        elsewhere(back=True)
        path = tmp_path / str(seed)
        minimize(noisy(bowl, seed), START, journal=path, max_evals=100)
        elsewhere()
        with pytest.warns(UserWarning, match="retraced"), Optimizer(START, journal=path) as run:
            result = run.result
        assert result.noise > 0
        with quality():
            assert 0.004 < result.noise < 0.025
            assert result.fun > result.history.fun.min()

    def test_a_new_start_is_evaluated_after_a_run_that_was_taken_up(self, path):
        minimize(bowl, START, journal=path, max_evals=20)
        minimize(never, START, journal=path, max_evals=21, target=1e3)
        watched = Watched(bowl)
        minimize(watched, CENTER, journal=path, max_evals=21)
        assert np.array_equal(watched.points, [CENTER])

    def test_a_polling_method_keeps_its_step(self, path, elsewhere):
        unbroken = minimize(bowl, START, method="gss")
        minimize(bowl, START, method="gss", journal=path, max_evals=unbroken.nfev - 30)
        elsewhere()
        with pytest.warns(UserWarning, match="cannot be retraced"):
            assert (
                minimize(bowl, START, method="gss", journal=path).nfev <= unbroken.nfev + 4 * 8
            )  # four polls


@cache
def unbroken_points(**settings):
    return minimize(rosenbrock, np.zeros(4), **settings).history.x


class TestOutages:
    @pytest.fixture(autouse=True)
    def no_waiting_for_a_signal(self, monkeypatch):
        monkeypatch.setattr("conewalk._workers.holding._OTHERWISE", 0.0)

    @pytest.mark.parametrize("batch", [1, 4])
    @pytest.mark.parametrize("working", [1, 12, 41])
    @pytest.mark.sampled
    def test_it_stops_early_and_then_ends_like_an_unbroken_run(self, path, method, batch, working):
        settings = {"method": method, "batch": batch, "on_error": "skip", "max_evals": 120}
        stopped = minimize(broken_from(working, rosenbrock), np.zeros(4), journal=path, **settings)
        assert (stopped.status, stopped.success) == (Status.OUTAGE, False)
        assert "RuntimeError: no licence" in stopped.message
        assert stopped.nfail <= (12 if working > 1 else 40)

        again = minimize(broken_from(0, rosenbrock), np.zeros(4), journal=path, **settings)
        assert (again.status, again.nfev) == (Status.OUTAGE, stopped.nfev)

        watched = Watched(rosenbrock)
        mended = minimize(watched, np.zeros(4), journal=path, **settings)
        assert np.array_equal(watched.points[0], stopped.history.x[working])
        assert np.array_equal(mended.history.x, unbroken_points(**settings))
        assert len(watched.points) == mended.nfev - working
        assert len(read_journal(path)) == mended.nfev + 2 * stopped.nfail

    @pytest.mark.parametrize("left", [2, 3])
    @pytest.mark.sampled
    def test_failures_at_the_very_end_prove_no_minimum(self, method, left):
        whole = minimize(squares(0.3), [1.0], method=method)
        fun = broken_from(whole.nfev - left, squares(0.3))
        assert minimize(fun, [1.0], method=method, on_error="skip").status == Status.OUTAGE

    def test_a_kill_before_the_end_line_changes_nothing(self, path):
        minimize(broken_from(12, bowl), START, journal=path, on_error="skip")
        path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-2]))
        assert minimize(bowl, START, journal=path).nfev == minimize(bowl, START).nfev

    def test_a_run_that_never_worked_starts_over(self, path):
        first = minimize(broken_from(0, bowl), START, journal=path, on_error="skip", max_evals=30)
        assert first.status == Status.ALL_FAILED
        second = minimize(bowl, START, journal=path, max_evals=30)
        assert (second.nfail, second.history.x[0].tolist()) == (0, START)

    @pytest.mark.parametrize("seed", [0, thorough(1), thorough(2)])
    @pytest.mark.sampled
    def test_edges_and_chance_failures_are_no_outage(self, method, seed):
        rng = np.random.default_rng(seed)

        def fun(x):
            return np.nan if x.min() < 0 or (x.any() and rng.random() < 0.3) else np.sum(x + 0.1)

        for start in (np.zeros(2), np.ones(5)):
            assert minimize(fun, start, method=method, max_evals=300).status != Status.OUTAGE

    def test_retry_failed_tries_every_failure_once(self, path):
        def flaky(x):
            return np.nan if x[1] > 0.65 else bowl(x)

        first = minimize(flaky, START, journal=path, max_evals=60)
        failed = first.history.x[np.isnan(first.history.fun)]
        watched = Watched(bowl)
        with Optimizer(START, journal=path, retry_failed=True) as begun:
            begun.tell(begun.ask(), [watched(begun.ask()[0])])
        second = minimize(watched, START, journal=path)
        assert np.array_equal(watched.points[: len(failed)], failed)
        assert (second.nfail, second.success, second.fun < 1e-9) == (0, True, True)
        assert same_answer(second, minimize(never, START, journal=path, retry_failed=True))


ROWS = LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 2]], [-np.inf, 0.1], [0.9, 1.5])
LIMITS = np.array([(0, 1), (0, 2), (-1, 1), (0, 0.55)])


class TestEditedProblems:
    @pytest.fixture
    def first(self, path):
        return minimize(bowl, START, bounds=LIMITS, constraints=ROWS, journal=path)

    @pytest.mark.parametrize(
        "constraints",
        [
            LinearConstraint(-3 * ROWS.A[::-1], -3 * ROWS.ub[::-1], -3 * ROWS.lb[::-1]),
            [
                LinearConstraint([0, 0, 1, 2], lb=0.1),
                {"type": "ineq", "fun": lambda x: [1.5 - x[2] - 2 * x[3], 0.9 - x[0] - x[1]]},
            ],
        ],
    )
    def test_other_spellings_leave_it_finished(self, path, first, constraints):
        again = minimize(never, START, bounds=LIMITS, constraints=constraints, journal=path)
        assert (again.x.tolist(), again.fun) == (first.x.tolist(), first.fun)

    def test_variables_in_another_order(self, path, first):
        order, rows = [2, 0, 3, 1], LinearConstraint(ROWS.A[:, [2, 0, 3, 1]], ROWS.lb, ROWS.ub)
        moved = {"bounds": LIMITS[order], "constraints": rows, "journal": path}
        with pytest.raises(JournalError, match="in another order"):
            minimize(never, [0.1, 0.1, 0.1, 0.1], **moved)
        with pytest.warns(UserWarning, match=r"order \[2, 0, 3, 1\]"):
            again = minimize(never, np.take(START, order), **moved)
        assert again.x.tolist() == first.x[order].tolist()
        assert np.array_equal(read_journal(path).x, first.history.x[:, order])

    def test_a_new_order_is_refused_if_a_bound_has_changed_too(self, path, first):
        with pytest.raises(JournalError, match="in another order"):
            minimize(never, START[::-1], bounds=2 * LIMITS[::-1], journal=path)

    def test_a_central_start_shows_no_new_order(self, path):
        minimize(bowl, None, bounds=LIMITS, journal=path, max_evals=5)
        with pytest.raises(JournalError, match="in another order"):
            minimize(never, None, bounds=LIMITS[::-1], journal=path)

    def test_a_start_that_moves_alone_draws_a_warning(self, path):
        minimize(bowl, START, journal=path, max_evals=5)
        with pytest.warns(UserWarning, match="start is the journal's in another order"):
            minimize(bowl, START[::-1], journal=path, max_evals=6)

    @pytest.mark.parametrize(
        "edit",
        [
            {"bounds": Bounds(-1, 2), "constraints": ()},
            {"bounds": LIMITS, "constraints": [ROWS, LinearConstraint([1, 0, 0, 0], lb=0.4)]},
            {"bounds": [(0, 1), (0, 0.1), (-1, 1), (0.2, 0.2)], "constraints": ROWS},
            {"bounds": LIMITS, "constraints": LinearConstraint(np.ones(4), 1, 1)},
        ],
    )
    def test_other_limits_keep_what_still_applies(self, path, first, edit):
        watched = Watched(bowl)
        second = minimize(watched, START, journal=path, **edit)
        assert second.x == pytest.approx(minimize(bowl, START, **edit).x, abs=1e-5)
        assert second.success
        assert second.nfev == first.nfev + len(watched.points) == len(read_journal(path))
        assert not {x.tobytes() for x in watched.points} & {x.tobytes() for x in first.history.x}
        assert second.history.best[-1] == read_journal(path).best[-1] == second.fun
        assert same_answer(second, minimize(never, START, journal=path, **edit))
        back = minimize(bowl, START, bounds=LIMITS, constraints=ROWS, journal=path)
        assert back.fun == pytest.approx(first.fun, abs=1e-9)

    def test_with_no_budget_left_an_infeasible_point_is_still_no_answer(self, path, first):
        again = minimize(never, [5.0] * 4, bounds=Bounds(4, 6), journal=path, max_evals=first.nfev)
        assert (again.status, np.isnan(again.fun)) == (Status.MAX_EVALS, True)

    def test_another_number_of_variables_is_refused(self, path, first):
        before = path.read_bytes()
        with pytest.raises(JournalError, match="4 variables, not 2"):
            minimize(never, [0, 0], journal=path)
        assert path.read_bytes() == before


CHAOS_SEEDS = int(os.environ.get("CHAOS_SEEDS", "2"))


def job(folder, threads, rows, top, batch, kill=0, outage=np.inf):
    calls = itertools.count(1)

    def fun(x):
        if (call := next(calls)) == kill:
            os.kill(os.getpid(), 9)
        if call >= outage:
            raise RuntimeError("no licence")
        with (folder / "paid").open("a") as paid:
            print(json.dumps(x.tolist()), file=paid)
        return rosenbrock(x)

    limits = {"bounds": (-2, top), "constraints": [LinearConstraint(a, ub=b) for a, b in rows]}
    settings = {"batch": batch, "journal": folder / "run.jsonl", "on_error": "skip"}
    with threadpool_limits(threads):
        result = minimize(fun, [-1.2, 1, 0], max_evals=5000, **limits, **settings)
    (folder / "result").write_text(json.dumps([result.status.name, result.x.tolist()]))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("seed", [0, *map(thorough, range(1, CHAOS_SEEDS))])
def test_kills_outages_edits_and_threads_at_random_lose_and_repeat_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = [([1, 1, 1], 3.5), ([2, 0, 0], 2.4), ([0, 1, -1], 0.5), ([0, 0, 1], 0.2)]
    plan = {"rows": rows[:1], "top": 2, "batch": 1}

    def run(**events):
        child = multiprocessing.get_context("fork").Process(
            target=job, args=(tmp_path, int(rng.integers(1, 3))), kwargs=plan | events
        )
        child.start()
        child.join()
        assert child.exitcode in (0, -9)
        return [None] if child.exitcode else json.loads((tmp_path / "result").read_text())

    for _ in range(6):
        event = str(rng.choice(["kill", "outage"]))
        status, *_ = run(**{event: int(rng.integers(2, 40))})
        assert status in ("CONVERGED", None if event == "kill" else "OUTAGE")
        edits = {
            "rows": [rows[k] for k in rng.permutation(4)[: rng.integers(4)]],
            "top": rng.choice([0.5, 2, 3]),
            "batch": int(rng.integers(1, 4)),
        }
        plan |= {key: value for key, value in edits.items() if rng.random() < 0.4}
    plan |= {"rows": rows[:3], "top": 3}
    assert run() == ["CONVERGED", pytest.approx([1, 1, 1], abs=1e-3)]

    paid = [json.loads(line) for line in (tmp_path / "paid").read_text().splitlines()]
    history = read_journal(tmp_path / "run.jsonl")
    assert history.x[np.isfinite(history.fun)].tolist() == paid
    assert len(set(map(tuple, paid))) == len(paid)


@pytest.mark.parametrize(("working", "budget"), [(1, 20), (12, 17)])
def test_an_outage_that_meets_the_budget_is_still_told(path, working, budget):
    settings = {"journal": path, "max_evals": budget, "on_error": "skip"}
    assert minimize(broken_from(working, bowl), START, **settings).status == Status.OUTAGE
    assert minimize(bowl, START, **settings).nfail == 0


@mostly(3, of=5, slow=True)
def test_a_constraint_that_cuts_off_only_far_points_does_not_mislead_the_search(tmp_path, seed):
    rows = [LinearConstraint([1, 1, 1, 0], ub=1.2), LinearConstraint([1, 0, 0, 0], ub=0.25)]
    problem = {"x0": near(START, seed), "bounds": (0, 2), "journal": tmp_path / str(seed)}
    first = minimize(bowl, constraints=rows[:1], **problem)
    second = minimize(bowl, constraints=rows, **problem)
    assert (second.success, second.fun) == (True, pytest.approx(first.fun))
    with quality():
        assert second.nfev < 2.5 * first.nfev


def test_an_edit_with_no_budget_left_does_not_answer_with_the_luckiest_draw(path):
    minimize(noisy(bowl), START, bounds=(0, 1), journal=path, max_evals=150)
    widened = minimize(never, START, bounds=(0, 2), journal=path, max_evals=150)
    assert (widened.noise > 0, widened.fun > widened.history.fun.min()) == (True, True)
