"""Asynchronous runs on real threads, processes, commands and Dask workers."""

import os
import signal
import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from distributed import Client, LocalCluster
from files import answer, conewalk, write
from support import squares
from test_cluster import until
from test_parallel import first_time
from test_simulators import is_alive

from conewalk import Status, least_squares, minimize, read_journal, scipy_method
from conewalk._cli.simulator.process import run_program
from conewalk._cli.simulator.stream import Stream
from conewalk._workers import census, cluster, overdue, parallel

cost, START = squares([1, 2]), [0.0, 0.0]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for module, name in [(overdue, "LEAST_WAIT"), (parallel, "LEAST_WAIT")]:
        monkeypatch.setattr(module, name, 0.05)
    for module, name in [(parallel, "WAKING"), (census, "_FRESH"), (cluster, "AFTER_A_SIGNAL")]:
        monkeypatch.setattr(module, name, 0.01)


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(overdue, "LEAST_WAIT", 60)


@contextmanager
def threads(size):
    """With an event that frees whatever still waits."""
    with ThreadPoolExecutor(size) as pool:
        try:
            yield pool, (freed := threading.Event())
        finally:
            freed.set()


def on_threads(fun, pool, **settings):
    return minimize(fun, START, executor=pool, asynchronous=True, **settings)


def test_a_slow_evaluation_holds_up_nobody_and_is_kept(patient):
    calls, waited = count(1), []

    def fun(x):
        if (number := next(calls)) == 2:
            waited.append(freed.wait(30))
        elif number == 30:
            freed.set()
        return cost(x)

    with threads(3) as (pool, freed):
        result = on_threads(fun, pool, max_evals=30, tol=0)
    assert (waited, result.nfev, next(calls)) == ([True], 30, 31)


@pytest.mark.parametrize(("given", "wanted"), [({}, 4), ({"batch": 2}, 2), ({"workers": 1}, 1)])
def test_it_keeps_as_many_running_as_it_is_told_or_else_all(patient, given, wanted):
    together, running, seen = threading.Barrier(wanted, timeout=30), set(), []

    def fun(x):
        running.add(key := x.tobytes())
        seen.append(len(running))
        together.wait()
        running.remove(key)
        return cost(x)

    with threads(4) as (pool, _):
        assert on_threads(fun, pool, max_evals=8, **given).nfev == 8
    assert max(seen) == wanted


@pytest.mark.parametrize(
    ("settings", "status"),
    [({"max_evals": 9}, Status.MAX_EVALS), ({"target": 0.5}, Status.TARGET_REACHED)],
)
def test_a_thread_that_never_answers_is_left(settings, status):
    calls = count(1)
    with threads(3) as (pool, freed), pytest.warns(UserWarning, match="gave up an.*left running"):
        result = on_threads(
            lambda x: freed.wait() if next(calls) == 3 else cost(x), pool, **settings
        )
    assert (result.status, result.nfail, result.nfev) == (status, 0, next(calls) - 2)


def test_max_time_ends_a_run_whose_workers_are_all_stuck():
    with threads(2) as (pool, freed), pytest.warns(UserWarning, match="gave up 2 evaluations"):
        result = on_threads(lambda x: freed.wait() if x.any() else 1, pool, max_time=0.15)
    assert (result.status, result.nfev) == (Status.MAX_TIME, 1)


def test_what_is_overdue():
    rule = overdue.Overdue()
    assert not rule.holds_after(1e9)
    for seconds in [1.0] * 20:
        rule.see(seconds)
    assert [rule.holds_after(age) for age in (9, 11)] == [False, True]
    rule.see_cut_short(11)
    assert [rule.holds_after(age) for age in (100, 120)] == [False, True]
    rule.see(30)
    assert [rule.holds_after(age) for age in (59, 61)] == [False, True]
    (stated := overdue.Overdue(timeout=600)).see(1)
    assert [stated.holds_after(age) for age in (600, 610)] == [False, True]


def test_after_an_error_nothing_starts_and_what_runs_is_kept(patient):
    both = threading.Barrier(2, timeout=30)

    def fun(x):
        both.wait()
        if x.any():
            raise RuntimeError("diverged")
        time.sleep(0.05)
        return 1.0

    with threads(2) as (pool, _), pytest.raises(RuntimeError, match="diverged") as caught:
        on_threads(fun, pool, max_evals=2)
    assert caught.value.result.nfev == 1


def test_the_relatives_take_it_and_one_worker_will_do():
    fit = least_squares(lambda x: x - [1, 2], START, asynchronous=True)
    options = {"asynchronous": True, "target": 1e-12}
    found = scipy.optimize.minimize(cost, START, method=scipy_method, options=options)
    assert np.allclose([fit.x, found.x], [1, 2], atol=1e-5)


def test_what_cannot_be_asynchronous_is_refused():
    with pytest.raises(ValueError, match=r"vectorized.*cannot be asynchronous"):
        minimize(cost, START, vectorized=True, asynchronous=True)
    with pytest.raises(ValueError, match="Give that number as workers"):
        minimize(cost, START, executor=Executor(), asynchronous=True)


def problem(script, solver):
    variables = "[variables]\na = { min = -5, max = 5, start = 0 }\n"
    command = '[objective]\ncommand = ["sh", "sim.sh", "{a}"]\n'
    write(sim_sh=script, p_toml=f"{variables}{command}[solver]\nprogress = false\n{solver}")


def test_a_command_that_always_fails_is_given_up(here, patient, forked, monkeypatch):
    monkeypatch.setattr("conewalk._workers.holding._OTHERWISE", 0.001)
    problem("echo >> calls; exit 1", "asynchronous = true\nworkers = 3")
    result = answer(code=1)
    assert result["status"] == "ALL_FAILED"
    assert result["nfev"] == len(Path("calls").read_text()) < 40


@pytest.fixture
def forked(forked_workers, monkeypatch):
    monkeypatch.setattr(overdue, "_TIMES_USUAL", 2)  # so a stalled machine may lose a point more


def test_workers_that_all_hang_are_replaced(tmp_path, forked):
    def fun(x):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        if len((tmp_path / "calls").read_text()) > 12:
            time.sleep(60 * any(first_time(tmp_path / name) for name in "ab"))
        return cost(x)

    with pytest.warns(UserWarning, match="gave up 2 evaluations.*were ended"):
        result = minimize(fun, START, workers=2, asynchronous=True, max_evals=20, tol=0)
    assert (result.status, result.nfail) == (Status.MAX_EVALS, 0)
    assert 12 < result.nfev <= 18


def test_a_command_that_never_answers_is_ended(here, forked):
    hang = "sleep 60 & echo $! > new; mv new pid; wait"
    script = f"if mkdir once; then {hang}; fi; until [ -e pid ]; do sleep 0.01; done; echo 1"
    problem(script, "asynchronous = true\nworkers = 2\nmax_evals = 12")
    assert "warning: gave up" in conewalk("run p.toml").output
    assert not is_alive(Path("pid"))
    assert list(np.unique(read_journal("p.journal.jsonl").fun)) == [1]


def run_scripts(folder, *scripts):
    os.setsid()
    for script in scripts:
        run_program(["sh", "-c", script], folder, None, Stream(), Stream())


def test_kill_9_ends_a_simulator_and_its_children_but_no_earlier_daemon(tmp_path):
    daemon = "setsid sh -c 'echo $$ > daemon; exec sleep 60' > /dev/null 2>&1 & "
    daemon += "until [ -s daemon ]; do sleep 0.01; done"
    script = "(setsid sleep 60 & echo $! > a); (env -i sleep 60 & echo $! > b); "
    script += "echo $$ > c; kill -9 -$PPID; exec sleep 60"
    run = get_context("fork").Process(target=run_scripts, args=(tmp_path, daemon, script))
    run.start()
    run.join()
    assert run.exitcode == -9
    until(lambda: not any(is_alive(tmp_path / name) for name in "abc"))
    assert is_alive(tmp_path / "daemon")
    os.kill(int((tmp_path / "daemon").read_text()), signal.SIGKILL)


@pytest.fixture(scope="module")
def client():
    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **here) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def resize(client, size):
    client.cluster.scale(size)
    until(lambda: len(client.nthreads()) == size)


def counting(folder):
    """It notes each call, and waits while the folder has a file `closed`."""

    def fun(x):
        with (folder / "calls").open("a") as file:
            file.write(".")
        while (folder / "closed").exists():
            time.sleep(0.005)
        return float(x @ x)

    (folder / "calls").touch()
    return fun, lambda: len((folder / "calls").read_text())


def test_each_dask_worker_gets_a_point_when_it_comes_and_none_is_queued(client, tmp_path, patient):
    resize(client, 0)
    (fun, calls), tasks = counting(tmp_path), client.cluster.scheduler.tasks
    (tmp_path / "closed").touch()
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(minimize, fun, START, executor=client, asynchronous=True, max_evals=8)
        try:
            until(lambda: tasks)
            for size in (1, 2):
                resize(client, size)
                until(lambda size=size: calls() == size)
                assert len(tasks) == size
        finally:
            (tmp_path / "closed").unlink()
        assert run.result(30).nfev == calls() == 8


@pytest.mark.parametrize("asynchronous", [False, True])
def test_dask_keeps_no_result_that_it_would_compute_again(client, tmp_path, asynchronous):
    resize(client, 1)
    (fun, calls), scheduler = counting(tmp_path), client.cluster.scheduler

    def callback(x):
        until(lambda: not scheduler.tasks)
        checked.append(calls())

    checked, settings = [], {"asynchronous": asynchronous, "max_evals": 8, "workers": 1}
    result = minimize(fun, START, executor=client, callback=callback, **settings)
    assert checked
    assert result.nfev == calls() == 8


def test_workers_that_leave_say_nothing_about_the_point(client, tmp_path, patient, monkeypatch):
    resize(client, 2)
    (fun, calls), scheduler = counting(tmp_path), client.cluster.scheduler
    monkeypatch.setattr(scheduler, "allowed_failures", 0)  # as if several had left in a row
    (tmp_path / "closed").touch()
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(minimize, fun, START, executor=client, asynchronous=True, max_evals=1)
        try:
            until(calls)
            [busy] = (worker for worker, keys in client.processing().items() if keys)
            client.sync(scheduler.remove_worker, busy, stimulus_id="wall time")
            until(lambda: calls() == 2)
        finally:
            (tmp_path / "closed").unlink()
        assert (run.result(30).nfev, run.result().nfail) == (1, 0)


def test_a_run_that_is_over_does_not_wait_for_dask_workers_that_have_left(client, tmp_path):
    resize(client, 1)
    fun, calls = counting(tmp_path)

    def callback(x):
        resize(client, 0)

    settings = {"asynchronous": True, "max_time": 0.5, "callback": callback, "workers": 1}
    with pytest.warns(UserWarning, match="no worker was left"):
        result = minimize(fun, START, executor=client, **settings)
    assert (result.status, result.nfev) == (Status.MAX_TIME, calls())
