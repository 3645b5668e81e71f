"""What the report says of runs whose truth is known."""

import base64
import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from files import answer, conewalk, write
from scipy.optimize import LinearConstraint, NonlinearConstraint

from conewalk import least_squares, minimize
from conewalk._interface.report.charts import Axis
from conewalk._interface.report.failures import causes
from conewalk._interface.report.prices import prices
from conewalk._interface.report.subject import Subject
from conewalk._interface.text.wording import with_error
from conewalk._journal.contents import peek

pytestmark = pytest.mark.usefixtures("here")
CHROMIUM = shutil.which("chromium")


def run(fun, x0, entry=minimize, **arguments):
    entry(fun, x0, journal="j.jsonl", **arguments)
    return Subject(peek("j.jsonl"))


def page(journal="j.jsonl"):
    conewalk(f"report {journal} --html page.html")
    return Path("page.html").read_text("utf-8")


def gains(subject):
    return {each.name: each.gain for each in prices(subject)}


def tilted(x):
    return -3 * x[0] - 4 * x[1]


@pytest.mark.parametrize("keep", [False, True])
def test_the_gain_from_a_curved_limit_is_its_multiplier(keep):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 25, keep_feasible=keep)
    (gain,) = gains(run(tilted, [0, 0], constraints=disc)).values()
    assert gain == pytest.approx(0.5, rel=0.01)  # the slope of 5 sqrt(limit)


def test_gains_are_in_the_units_of_each_limit_and_within_the_equalities():
    rows = LinearConstraint([[1e-3, 1, 0], [0, 1, -1]], [-np.inf, 0], [3, 0])
    found = gains(
        run(
            lambda x: -5e-3 * x[0] - x[1] - x[2],
            [0, 0, 0],
            bounds=[(0, 1000), (0, 9), (0, 9)],
            constraints=rows,
        )
    )
    assert np.isnan(found.pop("constraints[0] row 1"))
    assert found == pytest.approx({"constraints[0] row 0": 2, "x[0] <= 1000": 3e-3}, rel=1e-3)


def test_a_limit_that_another_repeats_gains_nothing_alone():
    rows = LinearConstraint([1, 1], ub=2)
    found = gains(run(tilted, [0, 0], bounds=[(0, 1)] * 2, constraints=rows))
    assert found == pytest.approx({"constraints[0]": 0, "x[0] <= 1": 0, "x[1] <= 1": 1}, abs=1e-4)


def test_an_output_whose_square_underflows_has_a_report():
    run(lambda x: (-x[0], {"y": 1e-200 * x[0]}), [0.5], outputs={"y": (None, 1e-200)}, max_evals=30)
    assert "y &lt;= 1e-200</td>" in page()


def test_a_noisy_run_shows_its_answer_its_noise_and_a_rough_gain():
    rng = np.random.default_rng(0)

    def noisy(x):
        return np.sum((x - 2) ** 2) + rng.normal(0, 0.01), {"load": x.sum() + rng.normal(0, 0.003)}

    subject = run(noisy, [0, 0], outputs={"load": (None, 2)}, max_evals=300)
    assert gains(subject)["load <= 2"] == pytest.approx(2, rel=0.2)
    text = page()
    shown = float(text.partition("Estimated true value: <b>")[2].partition("<")[0].split()[0])
    assert abs(shown - subject.answer.fun) <= subject.answer.fun_error / 10
    assert "standard deviation near the answer is about 0.0" in text


def test_a_gain_shows_no_digit_that_rounding_or_a_corner_hides():
    def printed(x):
        return float(f"{10 + np.exp(2 - x).sum():.3g}"), {"load": float(f"{x.sum():.3g}")}

    rounded = run(printed, [0.3, -0.5], outputs={"load": (None, 2)}, max_evals=80)
    Path("j.jsonl").unlink()
    row = LinearConstraint([1, 1], ub=2)
    cornered = run(lambda x: max(2 - x), [0.3, -0.5], constraints=row, max_evals=80)
    for subject, truth in ((rounded, np.e), (cornered, 0.5)):
        (price,) = prices(subject)
        found = re.fullmatch(r"About (\S+) ± (\S+) per unit.|Unclear.* about (\S+) .*", price.text)
        gain, error, most = (float(each or 0) for each in found.groups())
        assert abs(gain - truth) <= error + most and float(f"{gain:.2g}") == gain


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.47, 0.6, "2.5 ± 0.7"),
        (2.47, 0.98, "2 ± 2"),
        (1.996, 0.012, "2.00 ± 0.02"),
        (1.35914, 1e-6, "1.36"),
        (254_600, 6200, "255000 ± 7000"),
        (3.14e-9, 2e-10, "3.1e-09 ± 3e-10"),
    ],
)
def test_a_number_stops_at_the_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_range_that_is_printed_holds_the_one_that_was_found():
    rng = np.random.default_rng(0)
    for value in rng.uniform(1, 10, 500) * 10.0 ** rng.integers(-12, 12, 500):
        error = value * 10 ** rng.uniform(-2, 0)
        shown, leeway = map(float, with_error(value, error).split(" ± "))
        assert abs(shown - value) + error <= leeway * (1 + 1e-9) and leeway < 4 * error


def test_failures_go_by_cause_and_place():
    def fragile(x):
        if x[1] > 0.7:
            raise RuntimeError(f"no mesh at {x[1]}")
        return tilted(x)

    subject = run(fragile, [0.1, 0.1], bounds=[(0, 1)] * 2, on_error="skip", max_evals=60)
    (cause,) = causes(subject)
    assert cause.times == subject.failed.sum()
    found = re.fullmatch(
        rf"{cause.times} have x\[1\] ≥ (\S+), as 0 of \d+ successes do", cause.place
    )
    assert np.array_equal(subject.history.x[:, 1] >= float(found[1]), subject.failed)
    assert "an edge of failures may hold it back" in page()


def test_other_minima_and_restarts_are_shown():
    run(
        lambda x: np.cos(3 * x[0]) + 0.1 * x[0],
        [3.0],
        bounds=[(-2, 4)],
        max_evals=400,
        options={"restarts": True},
    )
    text = page()
    assert "3 distinct ones" in text and '<path class="restart"' in text


def test_a_fit_shows_its_data_and_error_bars_in_the_order_of_the_questions():
    write(
        m_py="def f(x): return {'y': [x[0], 2 * x[0], 3 * x[0]]}",
        d_csv="<i>,y\n1,1.1\n2,1.9\n3,3.2",
    )
    fit = "fit = { y = { file = 'd.csv', sigma = 0.1, against = '<i>' } }"
    write(p_toml=f"[variables]\nk = {{ start = 3 }}\n[objective]\nfunction = 'm.py:f'\n{fit}")
    found, text = answer(), page("p.journal.jsonl")
    assert f"± {found['stderr']['k']:.3g}" in text and "<i>" not in text
    assert re.search(r'class="bar" d="(M[\d. ]+L[\d. ]+){3}"', text)
    assert re.findall("<h2>(\\w+ \\w+)", text) == [
        "What is",
        "What holds",
        "Which variables",
        "How did",
    ]
    assert text.count('class="label"') == 2 * text.count("<svg")


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.sampled
def test_any_run_has_a_report_with_finite_coordinates(seed):
    rng = np.random.default_rng(seed)
    n, size, failing = (
        rng.integers(1, 5),
        10.0 ** rng.choice([-200, 0, 0, 200]),
        rng.choice([0, 0.2, 1], p=[0.5, 0.4, 0.1]),
    )
    is_fit, is_flat, has_outputs, has_row, is_whole, is_log = rng.random(6) < 0.35

    def fun(x):
        gaps = np.sqrt(size) * (x - 2.3) * (not is_flat) + (np.nan if rng.random() < failing else 0)
        value = gaps if is_fit else gaps @ gaps
        return (value, {"y": x - 2, "z": np.nan, "w": x[0]}) if has_outputs else value

    arguments = {
        "bounds": [(1, 5)] * n if n != 2 else [(1, 1), (1, 5)],
        "constraints": LinearConstraint(np.ones(n), rng.choice([0, 2 * n]), 2 * n)
        if has_row
        else (),
        "outputs": {"y": (None, rng.choice([-9, 0])), "z": None, "w": (1, 2)}
        if has_outputs
        else None,
        "integrality": is_whole,
        "log_scale": is_log,
        "max_evals": rng.choice([1, 3, 60]),
    }
    run(fun, None, least_squares if is_fit else minimize, **arguments)
    if seed % 3 == 0:  # as while it runs
        lines = Path("j.jsonl").read_text().splitlines(keepends=True)
        Path("j.jsonl").write_text("".join(lines[: -1 - seed % 2]))
    text = page()
    assert "<h1>j</h1>" in text and not re.search(r' (d|x|y)="[^"]*(nan|inf)', text)


@pytest.mark.parametrize(
    ("values", "ticks"),
    [([1e-3, 10], [1e-3, 1e-2, 0.1, 1, 10]), ([-1.1, 1], [-1, -0.5, 0, 0.5, 1]), ([1, 2], [1, 2])],
)
def test_an_axis_is_logarithmic_where_the_values_span_decades(values, ticks):
    assert Axis.over("y", values).ticks(6) == pytest.approx(ticks)


def test_the_policy_allows_the_script_that_sorts_and_no_other():
    run(tilted, [0, 0], max_evals=3)
    (script,) = re.findall("<script>(.*)</script>", text := page(), re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    assert f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'\"" in text


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_click_sorts_the_table_by_number(here):
    subject = run(lambda x: (x[0] - 3) ** 2, [0.0], max_evals=12)
    click = "<script>document.querySelectorAll('#evaluations th')[1].click()</script>"
    write(page_html=re.sub("<meta http-equiv.*", "", page()) + click)
    flags = ["--headless", f"--user-data-dir={here}/profile", "--dump-dom", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [CHROMIUM, *flags, (here / "page.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=60,
    )
    cells = re.findall(
        r"<tr><td>\d+</td><td>([^<]+)", shown.stdout.partition('id="evaluations"')[2]
    )
    assert list(map(float, cells)) == pytest.approx(sorted(subject.history.fun))
