"""Dask workers that outlive runs, under a scheduler that has no conewalk."""

import compileall
import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from test_parallel import check_exceptions, throw
from test_simulators import is_alive

from conewalk import minimize
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.function import Function
from conewalk._workers.evaluators import choose_evaluator
from conewalk._workers.values import Call

NO_CONEWALK = "sys.modules['conewalk'] = None"
SERVE = """
import asyncio, sys, distributed
sys.path.insert(0, {tests!r})
{first}
async def main():
    async with distributed.{server}, host="127.0.0.1", dashboard_address=None) as server:
        print(server.address, flush=True)
        await server.finished()
asyncio.run(main())
"""


@contextmanager
def serving(server, first=""):
    code = SERVE.format(server=server, first=first, tests=str(Path(__file__).parent))
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as run:
        try:
            yield run.stdout.readline().strip()
        finally:
            run.kill()


@pytest.fixture(scope="module")
def client():
    with (
        serving("Scheduler(port=0", NO_CONEWALK) as address,
        serving(f"Nanny({address!r}, nthreads=2"),
        Client(address, set_as_default=False) as client,
    ):
        yield client


def evaluator(client, objective):
    return closing(choose_evaluator(Call(objective, (), True), 1, client, False))


def evaluate(running, x=0.0):
    records = []
    running.evaluate(np.array([[x]]), records.append)
    return records[0]


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


MODEL = """
import os, pathlib, time
with open("loads", "a") as file:
    file.write(".")
def cost(x):
    import helper
    pathlib.Path("new").write_text(str(os.getpid()))
    os.rename("new", "pid")
    print("chatter")
    time.sleep(x[0])
    return {digit}00 + helper.TENS + int(open("units").read())
"""


def problem(folder, digit, source="model.py", timeout=None):
    """Its value is the digit thrice. Every version has the same size and time."""
    folder.mkdir(exist_ok=True)
    texts = {"model.py": MODEL.format(digit=digit), "helper.py": f"TENS = {digit}0"}
    for name, text in {**texts, "units": str(digit)}.items():
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))
    return Function(folder, 1.0, source, "cost", timeout)


@pytest.mark.thorough
def test_each_run_has_its_present_modules_and_its_own_folder(client, tmp_path):
    b, c = tmp_path / "b", tmp_path / "c"
    with (
        evaluator(client, problem(b, 1)) as first,
        evaluator(client, problem(c, 2, "model")) as second,
        ThreadPoolExecutor(2) as pool,
    ):
        for _ in range(2):
            both = pool.map(evaluate, (first, second), (0.1, 0.1))
            assert [evaluation.value for evaluation in both] == [111, 222]
    assert (b / "loads").read_text() == "."
    assert not is_alive(b / "pid")
    compileall.compile_dir(b, quiet=1)
    with evaluator(client, problem(b, 3, timeout=0.5)) as edited:
        assert evaluate(edited).value == 333
        assert evaluate(edited, 60).note == "it timed out after 0.5 s (timeout in [objective])"


def test_an_evaluation_ends_when_its_client_vanishes(client, tmp_path):
    problem(tmp_path, 1)
    (tmp_path / "p.toml").write_text(
        '[variables]\na = { min = 60, max = 61 }\n[objective]\nfunction = "model.py:cost"'
    )
    words = [sys.executable, "-m", "conewalk", "run", "p.toml", "--scheduler"]
    with subprocess.Popen([*words, client.scheduler.address], cwd=tmp_path) as run:
        until((tmp_path / "pid").exists)
        run.kill()
    until(lambda: not is_alive(tmp_path / "pid"))


def test_a_module_that_a_worker_has_in_another_version_is_refused(client, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(folder, level):
        folder.mkdir(exist_ok=True)
        (folder / "levels.py").write_text(f"LEVEL = {level}")
        (folder / "plant.py").write_text(
            "from levels import LEVEL\ncalls = []\ndef cost(x):\n calls.append(x); return LEVEL"
        )
        monkeypatch.syspath_prepend(folder)
        client.run(exec, f"import sys; sys.path.insert(0, {str(folder)!r})", {})
        for name in ("plant", "levels"):
            sys.modules.pop(name, None)
        return minimize(importlib.import_module("plant").cost, [0], executor=client, max_evals=2)

    assert run(tmp_path / "b", 1).fun == run(tmp_path / "b", 1).fun == 1
    with pytest.raises(ValueError, match="has another module levels"):
        run(tmp_path / "c", 2)
    with pytest.raises(ValueError, match=r"imported levels before .* was last changed"):
        run(tmp_path / "b", 3)
    for name in ("levels.py", "plant.py"):  # the remedy that the message offers
        client.upload_file(str(tmp_path / "b" / name))
    assert run(tmp_path / "b", 3).fun == 3


def test_what_a_worker_cannot_run_is_refused_before_any_evaluation(client, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "absent", module := type(sys)("absent"))
    exec("def cost(x): return 1", vars(module))
    lock = threading.Lock()
    for objective, message in (
        (Function(tmp_path / "gone", 1.0, "m.py", "f", None), "worker tcp.* no folder"),
        (Command(tmp_path, 1.0, ("no-solver",), ("a",), None, None), "no program 'no-solver'"),
        (lambda x: lock.locked(), "cannot be sent"),
        (module.cost, "cannot unpickle.*No module named 'absent'"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluator(client, objective)


def test_any_exception_comes_back_and_the_worker_lives(client):
    before = client.run(os.getpid)
    check_exceptions(choose_evaluator(Call(throw, (), False), 1, client.get_executor(), False))
    assert client.run(os.getpid) == before


def test_a_run_waits_for_workers_and_a_bad_one_ends_it_with_the_cause():
    with (
        serving("Scheduler(port=0") as address,
        ThreadPoolExecutor(1) as pool,
        Client(address, set_as_default=False) as client,
        evaluator(client, lambda x: 7) as running,
    ):
        waiting = pool.submit(evaluate, running)
        with serving(f"Worker({address!r}", NO_CONEWALK):
            with pytest.raises(ValueError, match="cannot import conewalk"):
                waiting.result(30)
            client.run(exec, "import sys; del sys.modules['conewalk']; import conewalk", {})
            assert evaluate(running).value == 7
            client.run(exec, "import conewalk; conewalk.__version__ = '0.0.1'", {})
            with pytest.raises(ValueError, match=r"has conewalk 0\.0\.1"):
                evaluator(client, lambda x: 7)


@pytest.mark.thorough
def test_a_worker_that_is_shut_down_leaves_its_point_to_another(client, tmp_path):
    script = "[ -e pid ] || { echo $$ > new; mv new pid; exec sleep 60; }; echo 5"
    command = Command(tmp_path, 1.0, ("sh", "-c", script), ("a",), None, None)
    [worker] = map(psutil.Process, client.run(os.getpid).values())
    with evaluator(client, command) as running, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(evaluate, running)
        until((tmp_path / "pid").exists)
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGTERM)
        time.sleep(0.05)
        worker.terminate()  # its nanny starts another
        assert waiting.result(60).value == 5
