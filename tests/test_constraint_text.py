"""Constraints as people write them."""

import os
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from conewalk._cli.constraints import parse_constraint
from conewalk._cli.tokens import ConstraintError

NAMES = {name: k for k, name in enumerate(["a", "b", "e", "cement", "砂", "पानी", "e1"])}
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "300"))


def parsed(text):
    by_name = list(NAMES)
    return [
        ({by_name[k]: v for k, v in row.coefficients.items()}, row.lower, row.upper)
        for row in parse_constraint(text, NAMES)
    ]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a + b = 1", [({"a": 1, "b": 1}, 1, 1)]),
        ("a==b", [({"a": 1, "b": -1}, 0, 0)]),
        ("b <= 2*(a + 0.05)", [({"a": -2, "b": 1}, -inf, 0.1)]),
        ("0 <= a - b <= 1", [({"a": -1, "b": 1}, -inf, 0), ({"a": 1, "b": -1}, -inf, 1)]),
        ("2a + b/2 ≥ 1e-3", [({"a": 2, "b": 0.5}, 0.001, inf)]),
        ("−a − −3 b ≤ .5", [({"a": -1, "b": 3}, -inf, 0.5)]),
        ("2(a - (b - 1))/4 >= 10^2", [({"a": 0.5, "b": -0.5}, 99.5, inf)]),
        ("砂 × 3 = पानी", [({"砂": 3, "पानी": -1}, 0, 0)]),
        ("a <= 0.1 + 0.2", [({"a": 1}, -inf, 0.3)]),
        ("2e - 3 = -2^2", [({"e": 2}, -1, -1)]),
    ],
)
def test_readings(text, rows):
    assert parsed(text) == rows


@pytest.mark.parametrize(
    ("text", "marked", "advice"),
    [
        ("1 + a*b <= 1", "a*b", "nonlinear"),
        ("a / b <= 2", "a / b", "multiply both sides"),
        ("a^2 <= 1", "a^2", "nonlinear"),
        ("a² <= 1", "²", "nonlinear"),
        ("sqrt(a) <= 1", "sqrt", "nonlinear"),
        ("a < 1", "<", "Write <="),
        ("a + cemnt <= 1", "cemnt", "Did you mean 'cement'"),
        ("Cement <= 1", "Cement", "Did you mean 'cement'"),
        ("a <= 0,5", ",", "decimal point"),
        ("a <= 1 000", "000", "sign is missing"),
        ("1/2a <= 1", "a", "unclear"),
        ("2e1 <= a", "2e1", r"2\*e1"),
        ("(a + b <= 1", "(", "never closed"),
        ("a + b) <= 1", ")", "never opened"),
        ("a + <= 1", "<=", "should come here"),
        ("a + b", "a + b", "needs <="),
        ("a/(1 - 1) = 1", "(1 - 1)", "by zero"),
        ("a <= 1e999999", "1e999999", "too large"),
        ("1 <= 2", "1 <= 2", "compares numbers"),
        ("__import__('os') <= 1", "'", "no meaning"),
        ("(" * 500 + "a" + ")" * 500 + " = 1", "(", "nest at most"),
    ],
)
def test_refusals_point_at_the_cause(text, marked, advice):
    with pytest.raises(ConstraintError, match=advice) as caught:
        parse_constraint(text, NAMES)
    assert text[caught.value.start : caught.value.end] == marked


NUMBERS = st.sampled_from(["2", "0.5", "3.25", "1e-2", "7"])
AFFINE = st.recursive(
    NUMBERS | st.sampled_from(["a", "b"]),
    lambda inner: st.one_of(
        st.builds("{} + {}".format, inner, inner),
        st.builds("{} - {}".format, inner, inner),
        st.builds("-({})".format, inner),
        st.builds("{}*({})".format, NUMBERS, inner),
        st.builds("({})/{}".format, inner, NUMBERS),
    ),
    max_leaves=8,
)


@settings(max_examples=EXAMPLES)
@given(AFFINE, AFFINE)
def test_python_agrees_on_what_an_expression_means(left, right):
    point = {"a": 1.5, "b": -0.25}
    ((coefficients, _, upper),) = parsed(f"a + {left} <= {right}")
    gap = sum(value * point[name] for name, value in coefficients.items()) - upper
    assert gap == pytest.approx(eval(f"a + {left} - ({right})", point), rel=1e-9, abs=1e-6)


PIECES = [*NAMES, *"()+-*/^=.≤≥−<, \n09٣", "<=", "**", "1e99", "1e-99", "e+", "inf"]


@settings(max_examples=EXAMPLES)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=1), max_size=14).map("".join))
def test_any_text_is_read_or_refused_at_a_place_in_it(text):
    try:
        rows = parse_constraint(text, NAMES)
    except ConstraintError as error:
        assert 0 <= error.start <= error.end <= len(text)
    else:
        assert all(abs(v) < inf for row in rows for v in row.coefficients.values())
