"""Local processes, executors and Dask."""

import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
from support import rosenbrock

from conewalk import Status, minimize, read_journal
from conewalk._workers.evaluators import choose_evaluator
from conewalk._workers.values import Call


def expected(batch, max_evals=30):
    return minimize(rosenbrock, [-1.2, 1, 0], batch=batch, max_evals=max_evals).history


def workers_alive():
    children = psutil.Process().children(recursive=True)
    return [
        c for c in children if c.status() != "zombie" and "LokyProcess" in " ".join(c.cmdline())
    ]


def first_time(marker):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def test_workers_take_closures_and_the_order_of_finishing_does_not_matter(tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(np.random.default_rng().uniform(0, 0.02))
        return rosenbrock(x)

    result = minimize(fun, [-1.2, 1, 0], workers=2, max_evals=30)
    assert np.array_equal(result.history.x, expected(2).x)
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) == 2
    assert not workers_alive()


def test_a_dead_worker_costs_one_evaluation(tmp_path):
    def fun(x):
        if x[0] != -1.2 and first_time(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.01)
        return rosenbrock(x)

    result = minimize(fun, [-1.2, 1, 0], workers=2, max_evals=20)
    assert (result.nfev, result.nfail) == (20, 1)
    assert list(result.history.notes.values()) == ["the worker process died"]


def test_after_an_error_what_was_running_is_kept_and_nothing_is_left():
    def fun(x):
        if x.any():
            raise RuntimeError("diverged")
        time.sleep(0.5)
        return 1.0

    with pytest.raises(RuntimeError, match="diverged") as caught:
        minimize(fun, [0, 0], workers=2)
    assert (caught.value.result.nfev, caught.value.result.nfail) == (1, 0)
    assert not workers_alive()


def test_ctrl_c_ends_busy_workers(tmp_path):
    parent, journal = os.getpid(), tmp_path / "run.jsonl"

    def fun(x):
        if x.any():
            while not len(read_journal(journal)):
                time.sleep(0.01)
            os.kill(parent, signal.SIGINT)
        time.sleep(600 * x.any())
        return 1.0

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    result = minimize(fun, [0, 0], workers=2, journal=journal)
    assert (result.status, result.nfev) == (Status.INTERRUPTED, 1)
    assert not workers_alive()


def test_what_cannot_be_sent_is_refused_before_any_evaluation():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to worker processes"):
        minimize(lambda x: lock.locked(), [0], workers=2)
    with pytest.raises(TypeError, match="executor must be"):
        minimize(rosenbrock, [0, 0], executor="threads")


def test_any_executor_is_used_and_left_open():
    with ThreadPoolExecutor(3) as pool:
        result = minimize(rosenbrock, [-1.2, 1, 0], executor=pool, workers=3, max_evals=31)
        assert pool.submit(abs, -1).result() == 1
    assert np.array_equal(result.history.x, expected(3, 31).x)


@pytest.mark.thorough
def test_dask_with_a_worker_killed_mid_run(tmp_path):
    from distributed import Client, LocalCluster  # here, since other workers import this module

    def fun(x):
        if x[0] != -1.2 and first_time(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)
        return rosenbrock(x)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        result = minimize(fun, [-1.2, 1, 0], executor=client, workers=2, max_evals=30)
    assert (tmp_path / "died").exists()
    assert np.array_equal(result.history.x, expected(2).x)


class TwoArguments(Exception):
    def __init__(self, part, code=0):
        super().__init__(f"{part} broke with {code}")
        self.code = code


def throw(x):
    if x[0] == 0:
        error = OSError(5, "mesh is locked")
        error.lock = threading.Lock()
        raise error
    if x[0] == 1:
        raise TwoArguments("pump", 7)
    if x[0] == 2:
        sys.modules["only_here"] = module = type(sys)("only_here")
        exec("class Private(Exception): pass", vars(module))
        raise module.Private("no licence")
    if x[0] == 3:
        raise ValueError("busy", threading.Lock())
    if x[0] == 4:
        sys.exit("gave up")
    os._exit(1)


def check_exceptions(evaluator):
    wanted = [
        (OSError, "mesh is locked"),
        (TwoArguments, "^pump broke with 7$"),
        (RuntimeError, "only_here.Private: no licence"),
        (ValueError, "busy"),
        (SystemExit, "gave up"),
    ]
    for case, (kind, message) in enumerate(wanted):
        with pytest.raises(kind, match=message) as caught:
            evaluator.evaluate(np.array([[case]]), print)
        assert ", in throw\n" in "".join(traceback.format_exception(caught.value))
        assert kind is not TwoArguments or caught.value.code == 7


def test_any_exception_comes_back_from_a_worker_and_its_death_is_timed():
    with closing(choose_evaluator(Call(throw, (), False), 2, None, False)) as evaluator:
        check_exceptions(evaluator)
        records, before = [], time.time()
        evaluator.evaluate(np.array([[5]]), records.append)
    assert before <= records[0].began < records[0].began + records[0].seconds < time.time()


def test_any_exception_comes_back_from_a_process_pool():
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        check_exceptions(choose_evaluator(Call(throw, (), False), 1, pool, False))


# Any point but the start ends as if by the job's signal, and has the run signalled 20 ms later.
SIGNALLED = """
import os, subprocess, sys, conewalk
def fun(x, run, name, script):
    if x.any():
        subprocess.run(["sh", "-c", f"(sleep 0.02; kill -{name} {run}) & {script}"], check=True)
    return 1.0
conewalk.minimize(
    fun, [0], (os.getpid(), *sys.argv[2:]), workers=int(sys.argv[1]), max_evals=2,
    on_error="skip", journal="run.jsonl",
)
"""


@pytest.mark.parametrize(
    ("workers", "name", "script"),
    [
        (1, "TERM", "exit 143"),
        (1, "INT", "trap 'exit 1' INT; kill -INT $$"),
        (2, "KILL", "kill -KILL $PPID"),
    ],
)
def test_a_signal_to_the_whole_job_is_no_failure(tmp_path, workers, name, script):
    words = [sys.executable, "-c", SIGNALLED, str(workers), name, script]
    done = subprocess.run(
        words, cwd=tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    assert done.returncode == (0 if name == "INT" else -signal.Signals[f"SIG{name}"])
    assert np.isfinite(read_journal(tmp_path / "run.jsonl").fun).all()


def test_ordinary_failures_are_not_each_held_back():
    evaluator = choose_evaluator(Call(lambda x: 1 / 0, (), True), 1, None, False)
    records, began = [], time.monotonic()
    evaluator.evaluate(np.zeros((1000, 1)), records.append)
    assert (len(records), time.monotonic() - began < 5) == (1000, True)
