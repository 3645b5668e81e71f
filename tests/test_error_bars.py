"""Error bars against exact slopes and true parameters, as rates over seeded draws."""

import numpy as np
import pytest
from drawn_fits import Fit

from conewalk import Optimizer, least_squares
from conewalk._driver.fit.variance import variance_factor
from conewalk._problem.loss import Loss

ONCE = {"restarts": 0}


def ratios(fit, result):
    return result.stderr / fit.stderr(result.x, result.fun)


def is_near(found, factor=1.5):
    return [bool(np.all((each > 1 / factor) & (each < factor))) for each in found]


def is_too_small(found):
    return [bool(np.any(each < 1 / 1.5)) for each in found]


def told(fit, points, **keywords):
    """The result of a history with just these points, whatever a method would have chosen."""
    with Optimizer(points[0], loss="linear", method="gss", batch=1, **keywords) as run:
        for point in points:
            if not run.done:
                run.tell(run.ask(), [fit(point)], used=[point])
        return run.result


def newton_path(fit, step, iterations=4):
    """Gauss-Newton's iterates, each with forward differences at this relative step."""
    x, points = fit.truth * fit.rng.uniform(0.9, 1.1, fit.truth.size), []
    for _ in range(iterations):
        points += [x, *(x + step * np.diag(x))]
        x = x - np.linalg.lstsq(fit.jacobian(x), fit.model(x, fit.t) - fit.data)[0]
    return points


@pytest.mark.parametrize("trouble", ["coarse", "digits", "stochastic", "stepped"])
@pytest.mark.thorough
def test_a_spoilt_simulator_has_the_error_bars_of_the_exact_one(trouble):
    fits = [Fit(trouble, seed) for seed in range(200, 205)]
    found = [
        ratios(f, least_squares(f, f.start, max_evals=120, options=ONCE, **f.keywords))
        for f in fits
    ]
    assert sum(is_near(found)) >= 4 and not any(is_too_small(found))


class TestAnyHistory:
    def test_forward_differences_are_enough_for_an_exact_model(self):
        fits = [Fit("none", seed) for seed in range(200, 210)]
        assert all(is_near([ratios(f, told(f, newton_path(f, 1e-6))) for f in fits], 1.02))

    @pytest.mark.parametrize("trouble", ["coarse", "digits", "stochastic"])
    def test_differences_of_noise_are_not_taken_for_slopes(self, trouble):
        fits = [Fit(trouble, seed) for seed in range(200, 210)]
        results = [told(f, newton_path(f, 10 ** f.rng.uniform(-6, -3))) for f in fits]
        assert not any(is_too_small(map(ratios, fits, results)))
        for result in results:
            assert np.isfinite(result.stderr).all() or "error bars" in result.message

    def test_crashes_that_all_give_zero_are_set_aside(self):
        found = []
        for fit in (Fit("none", seed) for seed in range(200, 208)):
            points = fit.truth * (1 + 0.003 * fit.rng.standard_normal((40, fit.truth.size)))
            crashes = iter(np.arange(40) % 10 == 5)
            result = told(lambda p, f=fit, c=crashes: -f.data if next(c) else f(p), points)
            found.append(ratios(fit, result))
        assert all(is_near(found, 1.05))

    def test_differences_that_nothing_bears_out_give_none(self):
        fit = Fit("none", 0)
        result = told(fit, newton_path(fit, 1e-6, iterations=1))
        assert np.isnan(result.stderr).all() and "do not show how the residuals" in result.message

    @pytest.mark.parametrize("trouble", ["none", "stochastic"])
    def test_repeats_on_a_grid(self, trouble):
        found = []
        for fit in (Fit(trouble, seed) for seed in range(200, 208)):
            moves = 0.1 * np.diag(fit.truth)
            points = [fit.truth, *(fit.truth + moves), *(fit.truth - moves)] * 4
            found.append(ratios(fit, told(fit, points)))
        assert sum(is_near(found)) >= 6 and not any(is_too_small(found))


@pytest.mark.parametrize("step", [1e-4, 1e-2, 0.2])
def test_a_step_counts_only_if_the_data_single_out_one_value(step):
    fit = Fit("none", 0)
    fit.data = fit.model([5, 0.6, 1], fit.t) + 0.05 * fit.rng.standard_normal(fit.t.size)
    result = least_squares(fit, [3, 1, 0.5], bounds=(0, 20), granularity=[0, step, 0], options=ONCE)
    if step < 0.1:
        assert (
            ratios(fit, result) == pytest.approx(1, rel=0.02)
            and "Varied in steps" not in result.message
        )
    else:
        assert result.stderr[1] == 0 and "Varied in steps: x[1]." in result.message


class TestRobustLosses:
    TERMS = np.vander(np.linspace(-1, 1, 50), 2)

    def line(self, seed):
        """The residuals from data with a σ of 20 and two outliers, whose true line is zero."""
        rng = np.random.default_rng(seed)
        data = 20 * rng.standard_normal(50)
        data[rng.choice(50, 2, replace=False)] += [300, -400]
        return lambda p: self.TERMS @ p - data

    @pytest.mark.parametrize(("loss", "seed"), [("cauchy", 0), ("arctan", 1)])
    def test_one_that_ignores_most_residuals_gives_advice_instead(self, loss, seed):
        given = {"loss": loss, "max_evals": 20}
        result = least_squares(self.line(seed), [5, 5], **given)
        advised = float(result.message.partition("size, about ")[2].partition(",")[0])
        assert np.isnan(result.stderr).all() and 12 < advised < 33
        assert np.all(least_squares(self.line(seed), [5, 5], f_scale=advised, **given).stderr > 2)

    @pytest.mark.parametrize("loss", [Loss("huber", 1), Loss("soft_l1", 0.3), Loss("cauchy", 30)])
    def test_two_standard_errors_cover_the_truth(self, loss):
        least, fitted, stderr = 20 / np.linalg.norm(self.TERMS, axis=0), [], []  # Cramér and Rao's
        for residuals in map(self.line, range(60)):
            x = np.zeros(2)
            for _ in range(50):  # reweighted least squares
                weighted = self.TERMS.T * loss.weights(residuals(x))
                x -= np.linalg.solve(weighted @ self.TERMS, weighted @ residuals(x))
            fitted.append(x)
            stderr.append(least / 20 * variance_factor(loss, residuals(x), 2) ** 0.5)
        assert np.mean(np.abs(fitted) < 2 * np.array(stderr)) > 0.92
        assert 1 < np.median(stderr / least) < 1.7


@pytest.mark.parametrize("seed", range(3))
def test_curvature_at_the_nearest_points_does_not_blur_exact_slopes(seed):
    """Central differences cancel it, but only a fit to more points than those can tell."""
    fit = Fit("none", seed)
    x = newton_path(fit, 0.0, 9)[-1]
    around = 3e-4 * fit.rng.standard_normal((20, x.size))
    steps = np.vstack((np.zeros(x.size), 1e-4 * np.eye(x.size), -1e-4 * np.eye(x.size), around))
    assert ratios(fit, told(fit, x * (1 + steps))) == pytest.approx(1, abs=1e-5)
