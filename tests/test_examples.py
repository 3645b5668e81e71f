"""The jobs in examples/, on smaller budgets."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import answer, conewalk
from scipy.optimize import least_squares

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def solve(here, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def solve(name, budget):
        shutil.copytree(
            EXAMPLES / name,
            here,
            dirs_exist_ok=True,
            ignore=shutil.ignore_patterns("*.journal.*", "*.runs*"),
        )
        file = Path(f"{name}.toml")
        file.write_text(re.sub(r"max_evals = \d+", f"max_evals = {budget}", file.read_text()))
        assert "warning" not in conewalk(f"check --try {file}").output
        found = answer(file=file)
        conewalk(f"report {name}.journal.jsonl")
        return found

    return solve


@pytest.mark.thorough
def test_the_floor_is_the_lightest_of_all_timbers_and_stock_sizes(solve, forked_workers):
    joists, width, timber = np.meshgrid(np.arange(8, 21), np.arange(40, 101, 5), range(3))
    strength, density = np.array([[11, 13, 15], [420, 560, 700]])[:, timber]
    height = np.sqrt(3.5e-3 * 6000 / (joists - 1) * 4000**2 / 8 * 6 / (strength * width))
    values = 1e-9 * density * joists * 4000 * width * height + 1.5 * joists
    found = solve("floor", 75)
    assert found["outputs"]["stress"] <= 11
    assert found["fun"] == pytest.approx(values[height <= 5 * width].min(), rel=1e-3)
    assert len(list(Path("floor.runs").iterdir())) == 1


def test_the_bracket_keeps_the_folders_of_its_front(solve):
    front = solve("bracket", 8)["front"]
    for point in front:
        root, tip, plate, metal = point["x"].values()
        density, strength = {"steel": (7850, 160), "aluminium": (2700, 110)}[metal]
        assert point["mass"] == pytest.approx(3e-7 * density * plate * (root + tip) / 2)
        assert tip <= root and 6 * 1500 * 299 / (plate * root**2) <= strength
    logs = [path.read_text() for path in Path("bracket.runs").glob("*/*") if path.is_file()]
    kept = sorted(float(mass) for text in logs for mass in re.findall(r"Mass: (\S+)", text))
    assert kept == [point["mass"] for point in front] and len(kept) > 1


def test_the_calibration_is_scipys(solve):
    found = solve("catchment", 30)
    rain, seen = np.loadtxt("rain.txt"), pd.read_csv("observed.csv", comment="#")
    days = (pd.to_datetime(seen.date, dayfirst=True) - pd.Timestamp(2024, 2, 15)) / pd.Timedelta(
        "1D"
    )
    since = days.to_numpy()[:, None] - np.arange(rain.size)

    def response(lag):
        return (
            np.exp(-np.maximum(since - 1, 0) / lag) - np.exp(-np.maximum(since, 0) / lag)
        ) @ rain

    def misfit(p):
        return p[0] * (p[1] * response(p[2]) + (1 - p[1]) * response(p[3])) - seen.flow

    assert "does not fit" not in found["message"]
    assert list(found["x"].values()) == pytest.approx(
        least_squares(misfit, [0.6, 0.4, 2, 16]).x, rel=1e-2
    )


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_amplifier_meets_its_limits_on_less_current(solve):
    found = solve("amplifier", 60)
    (r1, rc, _), outputs = found["x"].values(), found["outputs"]
    assert outputs["gain"] >= 20 and outputs["gain"] - outputs["treble"] <= 3
    assert 5 <= outputs["collector"] <= 7
    by_ohms_law = 1000 * ((12 - outputs["collector"]) / rc + (12 - 0.7) / r1)
    assert found["fun"] == pytest.approx(by_ohms_law, rel=0.01) and found["fun"] < 1.7
