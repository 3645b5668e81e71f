"""The harness for rates forgives a few misses of quality, and never a broken promise."""

import pytest
from support import mostly, quality


def run(missing=(), breaking=(), **case):
    seeds = []

    @mostly(3, of=5, slow=bool(case))
    def test(seed):
        seeds.append(seed)
        assert seed not in breaking, "a promise"
        with quality():
            assert seed not in missing

    test(**case)
    return seeds


def test_draws_go_on_until_enough_have_passed():
    assert run() == [0, 1, 2]
    assert run(missing=[0, 2]) == [0, 1, 2, 3, 4]


def test_too_many_misses_fail():
    with pytest.raises(AssertionError, match="not 3 of 5"):
        run(missing=[0, 2, 4])


def test_the_quick_case_of_a_slow_test_ends_at_its_first_pass():
    assert run(missing=[0], passes=1) == [0, 1]
    with pytest.raises(AssertionError, match="not 3 of 5"):
        run(missing=[0, 1, 2], passes=1)


def test_one_broken_promise_fails():
    with pytest.raises(AssertionError, match="a promise"):
        run(breaking=[1])
