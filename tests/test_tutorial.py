"""The tutorial, done as its reader would: each command prints what the page shows."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
from files import conewalk

PAGE = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text("utf-8")
NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"
# The verdict and the failures depend on the path of the search, and so on the processor.
VARYING = {r"Converged.*": "Converged", r"Failures .*| +\d+ × .*": "", r" \(\d+ failed\)": ""}


def lines(text):
    for pattern, same in VARYING.items():
        text = re.sub(pattern, same, text)
    return [" ".join(line.split()) for line in text.splitlines() if line.strip(". ")]


def is_like(shown, printed):
    numbers = [[float(each) for each in re.findall(NUMBER, line)] for line in (shown, printed)]
    words = [re.sub(NUMBER, "0", line) for line in (shown, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], rel=0.01)


def test_every_step_does_what_the_page_says(tmp_path, monkeypatch, here, forked_workers):
    quick = tmp_path / "bin" / "python"  # the simulator starts 300 times, and needs no packages
    quick.parent.mkdir()
    quick.write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "$@"\n')
    quick.chmod(0o755)
    monkeypatch.setenv("PATH", str(quick.parent), prepend=":")
    problem, commands = tmp_path / "mix.toml", []
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE):
        if kind == "toml":
            assert tomllib.loads(block) == tomllib.loads(problem.read_text("utf-8"))
        elif kind == "diff":
            for old, new in re.findall(r"^-(.*)\n\+(.*)", block, re.MULTILINE):
                text = problem.read_text("utf-8")
                assert old in text
                problem.write_text(text.replace(old, new), "utf-8")
        else:
            command, shown = block.removeprefix("$ ").split("\n", 1)
            output = conewalk(command.removeprefix("conewalk ")).output
            printed = iter(lines(output))
            for line in lines(shown):
                assert any(is_like(line, each) for each in printed), (line, output)
            commands.append(command.split()[1])
    assert commands == ["init", "check", "check", "run", "report", "run"]
    gain = re.search(rf"About ({NUMBER})", (tmp_path / "mix.journal.html").read_text("utf-8"))
    assert float(gain[1]) == pytest.approx(0.33, abs=0.02)
