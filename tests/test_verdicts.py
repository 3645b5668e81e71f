"""A verdict says what happened, in the user's own names and sense."""

import math

import pytest

from conewalk import Optimizer, Status, optimize, report
from conewalk._interface.text.wording import in_file_terms

BOX = {"a": (0, 1)}


def test_an_output_that_only_passes_or_fails_is_named_where_it_bars_the_way():
    def part(a):
        return {"gain": a, "fits": float(a <= 0.6)}

    result = optimize(part, BOX, maximize="gain", constraints=["fits >= 1"], tol=1e-2, seed=0)
    assert (result.status, result.nfail) == (Status.STALLED, 0)
    assert "miss the limit fits >= 1" in result.message and "failures" not in result.message


def test_failures_are_blamed_where_they_are_nearer_than_such_an_output():
    def part(a):
        gain = a if a <= 0.6 else math.nan
        return {"gain": gain, "fits": float(a >= 0.4)}

    result = optimize(part, BOX, maximize="gain", constraints=["fits >= 1"], tol=1e-2, seed=0)
    assert result.status == Status.STALLED and "edge of failures" in result.message


def test_a_value_that_is_set_aside_has_the_users_sign():
    calls = iter(range(10**6))
    result = optimize(lambda a: 1 - (a - 0.3) ** 2 if next(calls) else 50, BOX, maximize=True)
    assert result.fun == pytest.approx(1) and "The value 50 was set aside" in result.message


@pytest.mark.parametrize(("values", "is_on_front"), [([0, 5], True), ([5, 5], False)])
def test_a_front_flags_its_settings_that_were_off_the_step(tmp_path, values, is_on_front):
    with Optimizer([2, 2], bounds=[(0, 9)] * 2, integrality=True, objectives=2) as run:
        run.tell(run.ask()[:1], [[1, 1]])
        run.tell(run.ask()[:1], [values], used=[[4.3, 7]])
        result = run.result
    assert ([4.3, 7] in result.x.tolist()) == is_on_front
    assert ("off the step: x[0] = 4.3 is not a whole number" in result.message) == is_on_front
    report(result, page := tmp_path / "front.html")
    assert ("4.3 (off the step)" in page.read_text(encoding="utf-8")) == is_on_front


def test_the_messages_that_earlier_releases_stored_are_put_in_the_terms_of_a_file():
    stored = (
        "Interrupted. To go on, start again from x. "
        "x0 was infeasible, so it was moved to the nearest feasible point."
    )
    shown = in_file_terms(stored)
    assert shown.startswith("Interrupted. Run the same command again to go on. The start broke")
