"""Running the command line on files in the present folder."""

import csv
import json
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

from typer.testing import CliRunner

from conewalk._cli.app import app

PYTHON = f"'{sys.executable}', '-S', '-E'"
CONEWALK = [sys.executable, "-m", "conewalk"]


def conewalk(line, code=0):
    """Within the test's process, which is back in its folder afterwards."""
    with chdir("."):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def as_process(line, code=0):
    """It takes a second to start, so it is for tests of the real streams and exit codes."""
    done = subprocess.run([*CONEWALK, *line.split()], capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr or "RuntimeError" in done.stderr
    return done


def answer(flags="", code=0, file="p.toml"):
    return json.loads(conewalk(f"run {file} --json {flags}", code).stdout)


def write(**files):
    """The last _ of a name stands for its dot."""
    for name, content in files.items():
        raw = content if isinstance(content, bytes) else content.encode()
        Path(".".join(name.rsplit("_", 1))).write_bytes(raw)


def edit(name, old, new):
    text = Path(name).read_text("utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), "utf-8")


def rows(text):
    return list(csv.DictReader(text.splitlines()))
