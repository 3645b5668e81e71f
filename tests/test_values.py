"""The part of the default method that learns what the values are like."""

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import free_run, make_run, serve

from conewalk._methods.auto.values import Precision, Probe, Screen
from conewalk._methods.auto.values.digits import Digits
from conewalk._protocol import Trial, evaluate

POINT = np.array([0.31, -0.77])
SEEDS = range(5)


def smooth(z):
    return float(np.exp(z[0]) + np.cosh(z[1]) + 10)


@pytest.mark.parametrize(
    ("rounded", "spacing"),
    [
        (lambda v: float(f"{v:.4g}"), 0.01),
        (lambda v: float(f"{v:.7f}"), 1e-7),
        (lambda v: float(np.float32(v)), 2.0**-20),
        (lambda v: (v + 2.0**40) - 2.0**40, 2.0**-12),
        (round, 1),
        (float, 2.0**-49),
    ],
)
def test_digits_show_the_spacing_of_the_values(rounded, spacing):
    digits = Digits()
    for value in np.random.default_rng(0).uniform(0, 40, 30):
        digits.observe(rounded(value))
    assert digits.spacing(12.0) == pytest.approx(spacing)
    assert digits.are_rounded(12.0) == (rounded is not float)


def examined(fun, seed, value=None, thorough=False):
    """What a probe makes of the values at POINT, after a few others; and how many it took."""
    run = free_run(2)
    run.rng, screen = np.random.default_rng(seed), Screen(run)

    def steps():
        for z in np.random.default_rng(seed).standard_normal((8, 2)):
            yield from evaluate(z)
        center = Trial(POINT, fun(POINT) if value is None else value)
        return (yield from Probe(screen, None).examine(center, 1.0, 1.0, thorough))

    reading, offers = serve(screen.around(steps()), fun)
    return reading, sum(map(len, offers)) - 8


@pytest.mark.parametrize("seed", SEEDS)
class TestProbe:
    def test_exact_values_cost_one_evaluation(self, seed):
        (precision, _), count = examined(smooth, seed)
        assert (precision.scatter, precision.tread, count) == (0, 0, 1)
        assert precision.error(12.0) < 1e-14

    def test_printed_digits_are_rounding_and_not_noise(self, seed):
        (precision, _), _ = examined(lambda z: float(f"{smooth(z):.5g}"), seed)
        assert precision.scatter == 0
        assert precision.error(12.0) == pytest.approx(1e-3 / 12**0.5)

    def test_rounded_inputs_widen_the_differences(self, seed):
        (precision, _), _ = examined(lambda z: smooth(np.round(z + 3e-5, 4)), seed)
        assert precision.noise == 0
        assert 3e-6 < precision.roughness < 3e-4
        assert 1e-3 < precision.difference_step(12.0, curvature=1.0) < 0.1

    @pytest.mark.parametrize(("deviation", "thorough"), [(1e-2, False), (1e-8, True)])
    def test_noise_is_measured(self, seed, deviation, thorough):
        rng = np.random.default_rng(seed)
        (precision, _), _ = examined(
            lambda z: smooth(z) + rng.normal(0, deviation), seed, thorough=thorough
        )
        assert deviation / 4 < precision.noise < 2.5 * deviation

    def test_a_fast_ripple_is_rough_but_not_noisy(self, seed):
        (precision, _), _ = examined(lambda z: smooth(z) + 0.01 * np.sin(3e9 * z[0]), seed)
        assert precision.noise == 0
        assert 1e-3 < precision.roughness < 0.02

    @pytest.mark.parametrize("width", [1e-4, 1e-8, 1e-13])
    def test_a_narrow_feature_is_neither(self, seed, width):
        def well(z):
            return smooth(z) - np.exp(-np.sum(((z - POINT) / width - 0.4) ** 2))

        (precision, center), _ = examined(well, seed)
        assert precision.scatter < 1e-12
        assert center.f == well(POINT)

    def test_a_wild_value_at_the_centre_is_replaced(self, seed):
        (precision, center), _ = examined(smooth, seed, value=3.7)
        assert center.f == pytest.approx(smooth(POINT))
        assert precision.noise == 0


def test_a_fixed_cost_on_a_face_is_not_wild():
    run = make_run(Bounds([0, -9], 9), (), np.zeros(2))
    screen, center = Screen(run), Trial(np.array([0, 0.5]), 0.25)

    def steps():
        yield from evaluate(np.ones(2))
        return (yield from Probe(screen, None).examine(center, 1.0, 1.0, False))

    reading, _ = serve(screen.around(steps()), lambda z: z[1] ** 2 + (z[0] > 0))
    assert (reading.center.f, reading.precision.scatter) == (0.25, 0)


def screened(fun, count=200):
    """The values that a method is given at random points, and the evaluations that they took."""
    points = np.random.default_rng(1).uniform(-1, 1, (count, 2))

    def steps():
        values = []
        for z in points:
            values.append((yield from evaluate(z)).f)
        return values

    values, offers = serve(Screen(free_run(2)).around(steps()), fun)
    return points, np.array(values), len(offers)


@pytest.mark.parametrize("wild", [np.inf, 1e10, -1e10, 1.797e308])
def test_chance_mishaps_are_mended_by_near_repeats(wild):
    rng = np.random.default_rng(0)
    points, values, count = screened(lambda z: wild if rng.random() < 0.1 else smooth(z))
    assert np.isclose(values, [smooth(z) for z in points], rtol=1e-9).mean() >= 0.99
    assert count < 240


@pytest.mark.parametrize("beyond", [np.inf, 1e30])
def test_a_true_edge_is_not_asked_again_and_again(beyond):
    points, values, count = screened(lambda z: beyond if z[0] > 0.2 else smooth(z))
    assert np.array_equal(np.isinf(values), points[:, 0] > 0.2)
    assert count <= 200 + 5


def test_a_steep_function_keeps_its_values():
    points, values, _ = screened(lambda z: np.exp(40 * z[0]))
    assert np.array_equal(values, np.exp(40 * points[:, 0]))


def test_differences_balance_noise_and_curvature():
    # Moré and Wild's optimum for a forward difference is 8^¼ (noise / curvature)^½.
    step = Precision(noise=1e-6).difference_step(1.0, curvature=4.0)
    assert step == pytest.approx(8**0.25 * 5e-4, rel=0.25)
