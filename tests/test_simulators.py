"""External programs and named functions as objectives."""

import re
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

from conewalk._cli.command import Command, check_placeholders
from conewalk._cli.function import Function
from conewalk._evaluation.values import EvaluationError

POINT = np.array([0.1 + 0.2, -1e-30])


@pytest.fixture
def call(tmp_path):
    def call(code, *arguments, timeout=None, pattern=None):
        words = (sys.executable, "-S", "-c", f"import sys, os\n{code}", *arguments)
        pattern = pattern and re.compile(pattern, re.MULTILINE)
        return Command(words, ("a", "b"), tmp_path, 1.0, timeout, pattern)(POINT)

    return call


def test_the_point_file_is_nomads_and_the_folder_is_the_problems(call, tmp_path):
    assert call("open('seen', 'w').write(open(sys.argv[1]).read()); print(2)") == 2
    assert (tmp_path / "seen").read_text() == "0.30000000000000004 -1e-30\n"


def test_placeholders_and_no_shell(call, tmp_path):
    code = "open('seen', 'w').write('|'.join(sys.argv[1:])); print(len(os.listdir(sys.argv[2])))"
    assert call(code, "--a={a}", "{dir}", "{{b}}", "$(echo); *") == 0
    first, scratch, *rest = (tmp_path / "seen").read_text().split("|")
    assert (first, rest) == ("--a=0.30000000000000004", ["{b}", "$(echo); *"])
    assert not (tmp_path / scratch).exists()


@pytest.mark.parametrize(
    ("printed", "value"),
    [
        ("step 1\n  -2.5e-1 \r\n\n \n", -0.25),
        ("1.5D+02", 150),
        ("0.15+103", 1.5e102),
        ("\x1b[1m3\x1b[0m", 3),
    ],
)
def test_the_last_line_is_the_value(call, printed, value):
    assert call(f"print({printed!r})") == value


def test_a_negative_value_does_not_look_like_an_option(call):
    code = "import argparse\np = argparse.ArgumentParser(); p.add_argument('--b')"
    assert call(code + "\nprint(p.parse_args().b)", "--b", "{b}") == POINT[1]


def test_plain_mistakes_are_found_without_running_anything(tmp_path):
    with pytest.raises(ValueError, match="takes no format"):
        check_placeholders(["--a={a:.3f}"], ["a"])
    (tmp_path / "s.sh").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    (tmp_path / "s.sh").chmod(0o755)
    for program, message in (("./s.sh", "line endings"), ("python m.py", "each word")):
        with pytest.raises(ValueError, match=message):
            Command((program,), ("a",), tmp_path, 1.0, None, None).inspect()
    (tmp_path / "m.py").write_text("def cost(x): ...")
    for source, message in (("m.py", "does not mention 'loss'"), ("n.py", "no file")):
        with pytest.raises(ValueError, match=message):
            Function(source, "loss", tmp_path, 1.0, None).inspect()


def test_a_pattern_takes_its_last_match(call):
    assert call("print('cost = 9\\ncost = 4.5 EUR\\nbye')", pattern=r"cost = (\S+)") == 4.5


@pytest.mark.parametrize(
    ("code", "note"),
    [
        ("print(1); sys.exit('x' * 9000 + 'mesh failed')", "exit code 1\nx+mesh failed"),
        ("print('done')", "'done', which is not one finite number"),
        ("print('1 2')", "not one finite number"),
        ("print('NaN')", "not one finite number"),
        ("pass", "printed nothing"),
        ("os.abort()", "killed by signal 6"),
    ],
)
def test_failures_say_why(call, code, note):
    with pytest.raises(EvaluationError, match=note) as caught:
        call(code)
    assert len(str(caught.value)) < 2100


def test_a_time_out_ends_the_whole_process_group(call, tmp_path):
    code = (
        "import time\nif not os.fork(): open('pid', 'w').write(str(os.getpid()))\ntime.sleep(600)"
    )
    with pytest.raises(EvaluationError, match=r"timed out after 1\.5 s"):
        call(code, timeout=1.5)
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie"


@pytest.mark.parametrize("pattern", [None, r"^f=(\d+)$"])
def test_very_long_output_takes_little_memory(call, pattern):
    code = "os.write(1, b'f=7\\n')"
    code += "\nfor _ in range(60): os.write(1, b'x' * 10**6); os.write(2, b'y' * 10**6)"
    tracemalloc.start()
    value = call(code + "\nprint('\\n7' + '\\n' * 3_000_000)", pattern=pattern)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (value, peak < 15_000_000) == (7, True)


def test_a_function_can_fail_or_time_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "m.py").write_text(
        "import time\ndef f(x):\n    time.sleep(x[1])\n    return 1 / int(x[0])"
    )
    fun = Function("m.py", "f", tmp_path, -1.0, 0.2)
    assert fun(np.array([2.0, 0])) == -0.5
    with pytest.raises(EvaluationError, match=r"ZeroDivisionError.*m\.py, line 4"):
        fun(np.zeros(2))
    with pytest.raises(EvaluationError, match="timed out"):
        fun(np.array([1.0, 600]))
