"""The code for Windows, run against stand-ins that behave as Windows is documented to."""

import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from files import conewalk, write

from conewalk import minimize
from conewalk._cli.simulator import function, process, programs
from conewalk._cli.simulator.programs import check_program, command_line, find_program
from conewalk._cli.simulator.stream import Stream
from conewalk._journal import file
from conewalk._journal.lines import JournalError
from conewalk._workers import guardian, parallel, processes
from conewalk._workers.values import EvaluationError

NEW_GROUP = 0x200
SLEEPER = "sleep 30 & echo $! > pid; "


@pytest.fixture
def windows(here, monkeypatch):
    """Only our own modules are told, since the libraries would look for the rest of Windows."""
    for module in (function, process, programs, file, processes):
        monkeypatch.setattr(
            module, "sys", SimpleNamespace(platform="win32", executable=sys.executable)
        )
    return here


@pytest.fixture
def popen(windows, monkeypatch):
    """It notes the flags, and how long each wait may be, since Ctrl-C ends none."""
    seen = SimpleNamespace(flags=None, waits=[])
    guardian._guardian.start()  # with the real one

    class Popen(subprocess.Popen):
        def __init__(self, *args, creationflags, start_new_session, **keywords):
            seen.flags = creationflags
            super().__init__(*args, **keywords)

        def wait(self, timeout=None):
            seen.waits += [timeout] * (self.poll() is None)
            return super().wait(timeout)

    monkeypatch.setattr(subprocess, "Popen", Popen)
    monkeypatch.setattr(process, "WAKING", 0.01)
    monkeypatch.setattr(process, "_CLOSING", 0.05)
    return seen


@pytest.fixture
def locks(windows, monkeypatch):
    """A lock stays until it is lifted, and an open file can be neither renamed nor removed."""
    held = {}

    def locking(descriptor, mode, count):
        region = os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR), count
        if held.get(region) != (None if mode == "lock" else descriptor):
            raise PermissionError(errno.EACCES, "Permission denied")
        held[region] = descriptor if mode == "lock" else None

    def unless_open(act):
        def guarded(path, *args):
            if str(path.absolute()) in (each.path for each in psutil.Process().open_files()):
                raise PermissionError(errno.EACCES, "It is being used by another process")
            return act(path, *args)

        return guarded

    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    for name in ("rename", "unlink"):
        monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))


def make(name, text=""):
    (path := Path(name).absolute()).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text), path.chmod(0o755)
    return str(path)


def has_ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def behind_a_launcher():
    launcher = subprocess.Popen(["sh", "-c", "sleep 30 & echo $!; wait"], stdout=subprocess.PIPE)
    with launcher.stdout:
        return launcher, int(launcher.stdout.readline())


class TestPrograms:
    def test_endings_are_tried_in_the_order_of_pathext(self, windows, monkeypatch):
        monkeypatch.setenv("PATH", f'"{windows / "bin"}"')
        monkeypatch.setenv("PATHEXT", ".PY;.CMD;.EXE;.BAT")
        for name in ("bin/a", "bin/a.py", "bin/a.exe", "job/a.cmd", "b.exe", "job/sub/c.v2.bat"):
            make(name)
        expected = {"a": make("bin/a.cmd"), "a.exe": make("bin/a.exe"), "b": None}
        expected["sub/c.v2"] = make("job/sub/c.v2.bat")
        assert {name: find_program(name, windows / "job") for name in expected} == expected

    @pytest.mark.parametrize(
        ("words", "message"),
        [
            (["sim.py"], "not executable. Name its interpreter"),
            (["sh", "-c", "sim < deck"], '"cmd", "/c"'),
            (["run", "%TEMP%"], "cmd would change it"),
            (["run", 'a"b'], "cmd would change it"),
        ],
    )
    def test_what_cannot_start_is_refused(self, windows, words, message):
        make("sim.py"), make("run.bat")
        with pytest.raises(ValueError, match=message):
            check_program(words, windows)

    @pytest.mark.parametrize("name", ["python", "python.exe"])
    def test_the_stores_stub_is_passed_over(self, windows, monkeypatch, name):
        real = make("Python311/python.exe")
        make("stub/WindowsApps/python.exe", "#!/bin/sh\nexit 49\n")
        installed = make("store/WindowsApps/python.exe", "#!/bin/sh\n")
        for path, expected in [
            ("stub/WindowsApps", sys.executable),
            ("stub/WindowsApps:Python311", real),
            ("store/WindowsApps:Python311", installed),
        ]:
            monkeypatch.setenv("PATH", path)
            assert find_program(name, windows) == expected

    def test_cmd_gets_quotes_by_its_own_rules(self, windows):
        batch = [r"C:\R&D\run.BAT", "-1.5", "a b", "x>y", "50%", ""]
        assert command_line(batch) == r'"C:\R&D\run.BAT" -1.5 "a b" "x>y" 50% ""'
        shell = [r"C:\Windows\cmd.exe", "/C", '"my sim" < deck']
        assert command_line(shell) == r'C:\Windows\cmd.exe /s /c ""my sim" < deck"'
        assert command_line(["sim.exe", "a&b"]) == ["sim.exe", "a&b"]


class TestProcesses:
    def test_a_command_has_its_own_group_and_is_waited_for_in_short_spells(self, popen, here):
        assert not process.run_program(["sleep", "0.1"], here, None, Stream(), Stream())
        assert popen.flags == NEW_GROUP
        assert set(popen.waits) == {0.01}

    @pytest.mark.parametrize(
        ("rest", "timeout", "note"),
        [("wait", 0.2, "it timed out after 0.2 s (timeout in [objective])"), ("", None, "")],
    )
    def test_what_holds_the_output_open_is_ended(self, popen, here, rest, timeout, note):
        words = ["sh", "-c", SLEEPER + rest]
        assert process.run_program(words, here, timeout, Stream(), Stream()) == note
        assert has_ended(Path("pid").read_text())

    def test_workers_are_waited_for_in_short_spells(self, monkeypatch):
        waits, real = [], parallel.wait
        monkeypatch.setattr(parallel, "wait", lambda *a: waits.append(a[1]) or real(*a))
        with ThreadPoolExecutor(2) as pool:
            minimize(np.sum, [0.0], executor=pool, workers=2, max_evals=3)
        assert 0 < max(waits) < 1

    def test_a_worker_is_ended_with_what_is_behind_its_launcher(self, windows):
        launcher, worker = behind_a_launcher()
        processes.ask_to_stop(launcher.pid)
        assert (launcher.wait(), has_ended(worker)) == (-signal.SIGKILL, True)

    def test_the_parents_death_is_seen_though_getppid_stays_the_same(self, windows, monkeypatch):
        parent = subprocess.Popen(["sleep", "30"])
        monkeypatch.setattr(os, "getppid", lambda: parent.pid)
        lives = processes.life_sign(parent.pid)
        before = lives()
        parent.kill(), parent.wait()
        assert (before, lives(), processes.life_sign(parent.pid)()) == (True, False, False)

    def test_a_launcher_is_not_taken_for_the_parents_death(self, monkeypatch):
        monkeypatch.setattr(os, "getppid", lambda: 1)
        assert processes.life_sign(os.getpid())()

    @pytest.mark.parametrize("body", ["while True: pass", "subprocess.run(['sleep', '30'])"])
    def test_a_function_times_out_with_no_alarm_signal(self, windows, monkeypatch, body):
        monkeypatch.delattr(signal, "setitimer")
        write(model_py=f"import subprocess\ndef f(x):\n    if not x[0]: return 7\n    {body}\n")
        fun = function.Function(windows, 1.0, "model.py", "f", 0.1)
        before = signal.getsignal(signal.SIGTERM)
        with pytest.raises(EvaluationError, match="timed out after"):
            fun(np.ones(1))
        assert fun(np.zeros(1)) == 7
        time.sleep(0.12)  # a timer that was left would ring now
        assert signal.getsignal(signal.SIGTERM) == before


class TestJournals:
    def test_one_run_at_a_time_and_the_next_at_once(self, locks):
        def meanwhile(x):
            with pytest.raises(JournalError, match="in use by another run"):
                minimize(np.sum, [0.0], journal="j.jsonl")
            return x[0]

        first = minimize(meanwhile, [0.0], journal="j.jsonl", max_evals=2)
        again = minimize(lambda x: 1 / 0, [0.0], journal="j.jsonl", max_evals=2)
        assert (first.nfail, again.fun) == (0, first.fun)

    def test_setting_aside_needs_the_file_closed(self, locks):
        minimize(np.sum, [0.0], journal=(path := Path("j.jsonl")), max_evals=1)
        with path.open(), pytest.raises(JournalError, match="Close any program that has it open"):
            file.set_aside(path)
        assert (file.set_aside(path).name, path.exists()) == ("j.1.jsonl", False)

    def test_a_first_table_that_is_refused_leaves_no_journal(self, locks, here):
        write(p_toml="[variables]\na = { min = 0, max = 1 }\n", t_csv="b,value\n1,2\n")
        assert "Nothing was taken" in conewalk("tell p.toml t.csv", 2).stderr
        assert not list(here.glob("*.jsonl"))
