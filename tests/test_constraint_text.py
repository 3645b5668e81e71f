"""Constraints as people write them."""

import math
import os
from math import inf

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from conewalk._problem.formulas.constraints import Row, parse_constraint
from conewalk._problem.formulas.tokens import ExpressionError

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
        ("2 pi a <= sqrt(16)", [({"a": 2 * math.pi}, -inf, 4)]),
        ("a^1 * 10⁻² >= max(1, 2³, 3)", [({"a": 0.01}, 8, inf)]),
        ("a <= 2^3^2", [({"a": 1}, -inf, 512)]),
    ],
)
def test_readings(text, rows):
    assert parsed(text) == rows


@pytest.mark.parametrize(
    ("text", "marked", "advice"),
    [
        ("a b^2 <= 1", "b^2", r"needs its \*"),
        ("a (2) (b + 1) <= 1", "(b + 1)", r"needs its \*"),
        ("2^a^b <= 1", "^", "which power"),
        ("a²^3 <= 1", "^", "which power"),
        ("sin a <= 1", "sin", "needs brackets"),
        ("sin²(a) <= 1", "sin", "needs brackets"),
        ("1/2 sin(a) <= 1", "sin", "unclear"),
        ("a*cos(30) <= 1", "30", r"30\*pi/180"),
        ("sin(a + 3°) <= 1", "°", "radians"),
        ("LOG(a) <= 1", "LOG", "log10"),
        ("SQRT(a) <= 1", "SQRT", "write sqrt"),
        ("sqr(a) <= 1", "sqr", "Did you mean 'sqrt'"),
        ("log(a, 2) <= 1", "log(a, 2)", "one value"),
        ("min(a) <= 1", "min(a)", "two values or more"),
        ("max(a, 0,5) <= 1", ",", "decimal point"),
        ("a <= 1, b <= 2", ",", "one constraint each"),
        ("|a| <= 1", "|", r"abs\(a\)"),
        ("a*b <= sqrt(-1)", "sqrt(-1)", "usable"),
        ("a*b/0 <= 1", "0", "by zero"),
        ("min(1, " * 500 + "a" + ")" * 500 + " = 1", "1", "nest at most"),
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
    with pytest.raises(ExpressionError, match=advice) as caught:
        parse_constraint(text, NAMES)
    assert text[caught.value.start : caught.value.end] == marked


def point(a, b):
    return np.array([a, b, 0, 0, 0, 0, 0], dtype=float)


@pytest.mark.parametrize(
    ("text", "reading", "value", "limits"),  # at a = 2 and b = 3
    [
        ("a*b <= 12", "a * b <= 12", 6, (-inf, 12)),
        ("0.1 + 0.2 ≤ a/b*3", "0.1 + 0.2 <= (a / b) * 3", 2, (0.1 + 0.2, inf)),
        ("-a^2 = b", "-(a^2) = b", -7, (0, 0)),
        ("2a² + b⁻¹ >= 1", "2 * (a^2) + b^-1 >= 1", 8 + 1 / 3, (1, inf)),
        ("a*2b - (a - b) <= 1", "a * 2 * b - (a - b) <= 1", 13, (-inf, 1)),
        ("log(a)**2 <= 1", "ln(a)^2 <= 1", math.log(2) ** 2, (-inf, 1)),
        ("max(a,b,1) <= π", "max(a, b, 1) <= π", 3, (-inf, math.pi)),
    ],
)
def test_formulas(text, reading, value, limits):
    (found,) = parse_constraint(text, NAMES)
    assert (found.name, found.reading, found.function(point(2, 3))) == (text, reading, value)
    assert (*found.lower, *found.upper) == limits


def test_each_link_of_a_chain_is_linear_or_not_by_itself():
    row, formula = parse_constraint("1 <= a <= b^2", NAMES)
    assert row == Row({0: -1}, -inf, -1, "1 <= a, of 1 <= a <= b^2")
    assert formula.name == "a <= b^2, of 1 <= a <= b^2"


def test_a_variable_hides_a_function_or_constant_of_its_name():
    names = {"exp": 0, "pi": 1, "min": 2}
    assert parse_constraint("exp(2) + 3 pi <= 1", names)[0].coefficients == {0: 2, 1: 3}
    for text, advice in (("exp(pi) <= 1", "rename"), ("min(pi, 1) <= 1", "hides")):
        with pytest.raises(ExpressionError, match=advice):
            parse_constraint(text, names)


@pytest.mark.parametrize(
    "text", ["sqrt(a)", "a^0.5", "1/b", "min(1, ln(b))", "exp(-a*1000)", "min(1, a^308*a^308*b)"]
)
def test_a_formula_is_nan_outside_its_domain(text):
    (found,) = parse_constraint(f"{text} <= 1", NAMES)
    assert math.isnan(found.function(point(-9, 0)))


def test_long_sums_and_products_are_no_deeper_than_short_ones():
    (found,) = parse_constraint("a*b+" * 2000 + "a/a*" * 1000 + "b <= 1", NAMES)
    assert found.function(point(2, 3)) == 12_003
    assert found.jacobian(point(2, 3))[:2].tolist() == [6000, 4001]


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


UNARY = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
PYTHON = {name: getattr(math, name) for name in [*UNARY, "atan2", "pi"]}
CURVED = st.recursive(
    st.sampled_from(["a", "b", "a", "b", "0.3", "2.0", "pi"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}({})".format, st.sampled_from([*UNARY, "abs", "-", ""]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "atan2"]), inner, inner),
        st.builds("{}(({})**-({}))".format, st.sampled_from(["", "-"]), inner, inner),
        st.builds("(-({})**2.0)".format, inner),
    ),
    max_leaves=8,
)


def in_python(text, a, b):
    """NaN where Python finds no real value. Its `abs` would turn a complex one real."""
    try:
        return math.fsum([eval(text, PYTHON | {"a": a, "b": b, "abs": math.fabs})])
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


@settings(max_examples=EXAMPLES)
@given(CURVED, st.sampled_from([(0.7, 0.4), (1.9, -0.6), (-1.3, 2.3)]))
def test_python_agrees_on_a_formula_and_on_its_reading_to_the_last_bit(text, at):
    text = f"a*b + {text}"
    try:
        (found,) = parse_constraint(f"{text} <= 0", NAMES)
    except ExpressionError as error:
        assume("range" not in str(error))
        assert math.isnan(in_python(text, *at))
    else:
        shown = found.reading.removesuffix(" <= 0").replace("^", "**").replace("ln", "log")
        values = [in_python(text, *at), in_python(shown, *at)]
        np.testing.assert_array_equal(values, found.function(point(*at)))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(a*b{' + 1' * (name == 'acosh')})" for name in UNARY),
        *(f"{name}(a, b) + 2*{name}(b, a^2)" for name in ("min", "max", "atan2")),
        *("abs(b - a)", "-a/b", "a^b", "(b - a)^3", "max(1, sqrt(a - 0.7*(a/a)))*b"),
    ],
)
def test_gradients_agree_with_differences(text):
    (found,) = parse_constraint(f"{text} <= 0", NAMES)
    h, text = 1e-7, text.replace("^", "**")
    here = in_python(text, 0.7, 0.4)
    slopes = [(in_python(text, *to) - here) / h for to in ((0.7 + h, 0.4), (0.7, 0.4 + h))]
    assert found.jacobian(point(0.7, 0.4)) == pytest.approx(point(*slopes), rel=1e-5, abs=1e-7)


CHARACTER = st.text(
    st.characters(exclude_categories=["Cs"]), max_size=1
)  # the default, built sooner
PIECES = [*NAMES, *"()+-*/^=.≤≥−<, \n09٣", "<=", "**", "1e99", "1e-99", "e+", "inf"]
PIECES += ["sqrt(", "min(", "atan2(", "sin", "pi", "²", "⁻¹", "a*b", ", "]


@settings(max_examples=EXAMPLES)
@given(st.lists(st.sampled_from(PIECES) | CHARACTER, max_size=14).map("".join))
def test_any_text_is_read_or_refused_at_a_place_in_it(text):
    try:
        rows = parse_constraint(text, NAMES)
    except ExpressionError as error:
        assert 0 <= error.start <= error.end <= len(text)
    else:
        for row in rows:
            values = (
                row.coefficients.values() if isinstance(row, Row) else [row.function(np.ones(7))]
            )
            assert not any(map(math.isinf, values))
