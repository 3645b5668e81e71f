"""`least_squares`: SciPy's answers, awkward residuals, every kind of constraint, and journals."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from support import ONCE, Watched, mostly, near, promised, quality

import conewalk
from conewalk import Optimizer, Status, least_squares

T = np.linspace(0.2, 10, 40)
TRUTH, START = np.array([100, 4, 0.8]), np.array([60, 3, 1.5])


def growth(p):
    with np.errstate(over="ignore"):
        return p[0] / (1 + np.exp((p[1] - T) / p[2]))


DATA = growth(TRUTH) + np.random.default_rng(0).standard_normal(T.size)
SPOILT = DATA + 30 * (np.arange(T.size) % 13 == 5)
BEST, COVARIANCE = scipy.optimize.curve_fit(lambda _, *p: growth(p), T, DATA, TRUTH)
STDERR = np.sqrt(np.diag(COVARIANCE))


def misfit(p, data=DATA):
    return growth(p) - data


def fit(fun, x0, **settings):
    return promised(fun, x0, solver=least_squares, **settings)


class TestAnswers:
    @mostly(3, of=4)
    def test_the_result_follows_scipys(self, seed):
        calls = []
        result = fit(lambda p: calls.append(p) or misfit(p), near(START, seed), options=ONCE)
        theirs = scipy.optimize.least_squares(misfit, BEST, jac="3-point", xtol=1e-14, ftol=1e-14)
        assert np.array_equal(result.fun, misfit(result.x))
        assert np.array_equal(result.history.residuals, [misfit(p) for p in calls])
        assert "stderr" in str(result)
        with quality():
            assert result.success and result.nfev < 60
            assert result.x == pytest.approx(theirs.x, rel=1e-6)
            assert result.cost == pytest.approx(theirs.cost, rel=1e-10)
            assert result.jac == pytest.approx(theirs.jac, abs=1e-3)

    def test_the_floor_of_a_narrow_valley_is_not_called_a_minimum(self):
        """In each of these draws, a poll alone passes a false minimum within the budget."""
        from benchmarks import valleys

        outcomes = [valleys.outcome(seed, 200)[0] for seed in (1009, 1015, 1037, 1058)]
        assert outcomes.count("false") == 0

    def test_the_first_gauss_newton_step_follows_n_plus_one_evaluations(self):
        A, b = np.vander(np.linspace(-1, 1, 9), 4), np.linspace(0, 1, 9) ** 2
        solution = np.linalg.lstsq(A, b)[0]
        history = least_squares(lambda x: A @ x - b, solution + 0.1, max_evals=6).history
        assert history.x[5] == pytest.approx(solution, abs=1e-6)

    @mostly(3, of=5, slow=True)
    def test_large_residuals_converge_by_their_curvature(self, seed):
        """Brown and Dennis, where Gauss-Newton steps crawl. Moré, Garbow and Hillstrom (1981)."""
        t = np.arange(1, 21) / 5
        result = fit(
            lambda x: (
                (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
            ),
            near([25, 5, -5, -1], seed),
            max_evals=60,
        )
        with quality():
            assert 2 * result.cost == pytest.approx(85822.2, abs=0.05)

    @pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
    def test_robust_losses(self, loss):
        given = {"args": (SPOILT,), "loss": loss, "f_scale": 2.0}
        theirs = scipy.optimize.least_squares(misfit, TRUTH, xtol=1e-14, ftol=1e-14, **given)
        result = least_squares(misfit, [90, 3.7, 1], options=ONCE, **given)
        assert result.success and result.cost == pytest.approx(theirs.cost, rel=1e-8)
        assert result.stderr == pytest.approx(STDERR, rel=0.5)

    @pytest.mark.parametrize("count", [12, 300])
    @pytest.mark.parametrize("loss", ["l1", "max"])
    @mostly(2, of=3, slow=True)
    @pytest.mark.sampled
    def test_kinked_losses_agree_with_a_linear_programme(self, loss, count, seed):
        rng = np.random.default_rng([count, seed])
        A, b = rng.standard_normal((count, 4)), rng.standard_normal(count)
        sizes = np.eye(count) if loss == "l1" else np.ones((count, 1))
        costs = np.r_[np.zeros(4), np.ones(sizes.shape[1])]
        least = linprog(
            costs, np.block([[A, -sizes], [-A, -sizes]]), np.r_[b, -b], bounds=(None, None)
        )
        result = least_squares(lambda x: A @ x - b, np.ones(4), loss=loss, options=ONCE)
        assert result.success and result.cost == pytest.approx(least.fun, rel=1e-9)
        with quality():
            assert result.history.best[:15][-1] == pytest.approx(least.fun, rel=1e-6)

    def test_the_best_uniform_approximation_equioscillates(self):
        result = least_squares(misfit, START, loss="max", options=ONCE)
        assert np.count_nonzero(np.abs(result.fun) > result.cost - 1e-6) == 4
        assert np.isnan(result.stderr).all() and "no error bars" in result.message

    @pytest.mark.sampled
    def test_every_method_fits(self, method):
        t = np.arange(5.0)
        result = least_squares(lambda p: p[0] * t + p[1] - t**2, [1, 0], method=method, tol=1e-4)
        fitted, covariance = np.polyfit(t, t**2, 1, cov=True)
        assert result.x == pytest.approx(fitted, abs=0.01)
        assert result.covariance == pytest.approx(covariance, rel=1e-3)

    @mostly(2, of=3)
    def test_many_residuals_share_one_hessian(self, seed):
        t = np.linspace(0, 3, 30_000)
        result = fit(
            lambda p: p[0] * np.exp(-p[1] * t) + p[2] - 2 * np.exp(-t) - 0.5,
            near([1, 2, 0], seed),
            target=1e-12,
        )
        with quality():
            assert result.x == pytest.approx([2, 1, 0.5], abs=1e-6) and result.nfev < 50


class TestRealResiduals:
    @mostly(3, of=4)
    def test_any_units(self, seed):
        units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 3)
        result = fit(lambda p: misfit(p / units) * units[0], START * units, options=ONCE)
        with quality():
            assert result.x / units == pytest.approx(BEST, rel=1e-5)
            assert result.stderr / units == pytest.approx(STDERR, rel=1e-3)

    @pytest.mark.parametrize("kind", ["noise", "digits", "float32", "crashes"])
    @mostly(3, of=4)
    @pytest.mark.sampled
    def test_a_spoilt_simulator_still_gives_the_fit_and_its_error_bars(self, kind, seed):
        rng, calls = np.random.default_rng(seed), []

        def simulate(p):
            calls.append(model := growth(p))
            if kind == "crashes" and len(calls) > 1:
                return rng.choice([model, model * np.nan, model * 0 + 1e10], p=[0.9, 0.05, 0.05])
            if kind == "digits":
                return np.array([float(f"{value:.4g}") for value in model])
            noise = 0.1 * rng.standard_normal(T.size) * (kind == "noise")
            return model.astype(np.float32) if kind == "float32" else model + noise

        result = fit(lambda p: simulate(p) - DATA, near(START, seed), values="random", options=ONCE)
        assert (result.noise > 0) == (kind == "noise")
        with quality():
            assert result.success and np.all(np.abs(result.x - BEST) < STDERR / 2)
            assert result.stderr == pytest.approx(STDERR, rel=0.15)

    @mostly(3, of=4)
    def test_a_peak_far_narrower_than_its_place(self, seed):
        t, (offset,) = np.linspace(1549.5, 1550.5, 81), near([0.04], seed, 0.5)

        def peak(p):
            return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

        result = fit(
            lambda p: peak(p) - peak([2, 1550 + offset, 0.1]), [1.5, 1550, 0.13], values="rough"
        )
        with quality():
            assert result.success and result.cost < 1e-12

    @mostly(3, of=5)
    def test_a_pole_at_zero(self, seed):
        t = np.linspace(-1.5, 1.5, 21) ** 2

        def model(p):
            return p[0] * t + p[1] / (p[2] + t)

        data, bounds = model(near([5, 4, 0.05], seed)), (1e-5, np.inf)
        result = fit(
            lambda p: model(p) - data, np.ones(3), values="rough", bounds=bounds, target=1e-10
        )
        with quality():
            assert result.success and result.nfev < 70

    def test_a_reused_buffer(self):
        buffer = np.zeros(2)
        result = least_squares(lambda x: np.subtract(x[0], [1, 5], out=buffer), [0.0])
        assert (result.x[0], result.cost) == pytest.approx((3, 4))
        assert result.fun == pytest.approx([2, -2])

    def test_single_precision(self):
        result = least_squares(lambda x: np.float32(x[0]) - np.float32([1, 2, 6]), [0.0])
        assert result.success and (result.x[0], result.cost) == pytest.approx((3, 7), rel=1e-3)

    def test_tiny_and_near_a_bound(self):
        result = least_squares(lambda x: x / 1e-12 - 4, [1e-12], bounds=(0, np.inf))
        assert result.success and result.x[0] == pytest.approx(4e-12, rel=1e-6, abs=0)

    @pytest.mark.parametrize("loss", ["linear", "arctan", "max"])
    @pytest.mark.parametrize("wrong", [np.nan, np.inf])
    def test_a_residual_with_no_value_fails_the_evaluation(self, wrong, loss):
        result = least_squares(
            lambda x: [x[0] - 1, x[0] - 5 if x[0] >= 2 else wrong], [1.9], loss=loss, f_scale=10
        )
        assert result.x[0] == pytest.approx(3, abs=1e-4) and result.nfail > 0

    def test_a_length_that_changes_is_an_error_with_the_run_so_far(self):
        lengths = iter([3, 3, 3, 4])
        with pytest.raises(ValueError, match="gave 4 values, where it gave 3") as raised:
            least_squares(lambda x: np.full(next(lengths), x[0] - 9), [0.0])
        assert raised.value.result.nfev == 3 and raised.value.result.fun.size == 3

    def test_a_start_that_is_exact(self):
        result = least_squares(lambda x: [x[0] - 2, x[1] + 1], [2, -1])
        assert (result.success, result.cost, result.x.tolist()) == (True, 0, [2, -1])

    def test_every_evaluation_fails(self):
        result = least_squares(lambda x: np.nan, [1.0, 2.0], max_evals=9)
        assert not result.success and np.isnan([result.cost, *result.stderr]).all()


class TestConstraints:
    def test_fractions_that_sum_to_one(self):
        rng = np.random.default_rng(0)
        A = rng.uniform(size=(20, 3))
        b = A @ [0.2, 0.3, 0.5] + 0.01 * rng.standard_normal(20)
        fun = Watched(
            lambda x: A @ x - b, Bounds(0, np.ones(3)), LinearConstraint(np.ones(3), 1, 1)
        )
        result = least_squares(fun, [1, 0, 0], **fun.problem)
        reduced = A[:, :2] - A[:, 2:]
        x, covariance = scipy.optimize.curve_fit(lambda _, *p: reduced @ p, b, b - A[:, 2], [0, 0])
        lift = np.array([[1, 0], [0, 1], [-1, -1]])
        assert result.x[:2] == pytest.approx(x, abs=1e-6) and "limit" not in result.message
        assert result.covariance == pytest.approx(lift @ covariance @ lift.T, rel=1e-4)

    @pytest.mark.parametrize("kind", ["bound", "row", "kept", "simulated", "output"])
    def test_a_parameter_on_a_limit_says_so_and_leaves_the_others_their_error_bars(self, kind):
        def fun(p):
            assert p[0] <= 95 or kind in ("simulated", "output")
            return (misfit(p), {"top": p[0] ** 3}) if kind == "output" else misfit(p)

        given = {
            "bound": {"bounds": (-np.inf, [95, np.inf, np.inf])},
            "row": {"constraints": LinearConstraint([2, 0, 0], ub=190)},
            "output": {"outputs": {"top": (None, 95**3)}},
        }.get(kind)
        cube = NonlinearConstraint(lambda p: p[0] ** 3, 0, 95**3, keep_feasible=kind == "kept")
        result = least_squares(fun, START, options=ONCE, **given or {"constraints": cube})
        x, covariance = scipy.optimize.curve_fit(lambda _, *p: growth([95, *p]), T, DATA, [4, 1])
        assert result.success and result.x == pytest.approx([95, *x], rel=1e-5)
        assert result.stderr == pytest.approx([0, *np.sqrt(np.diag(covariance))], rel=1e-3)
        assert "On a limit: x[0]." in result.message

    @pytest.mark.parametrize("is_kept", [False, True])
    def test_a_point_on_a_circle(self, is_kept):
        points = np.array([3, 4]) + 0.1 * np.random.default_rng(0).standard_normal((10, 2))
        circle = NonlinearConstraint(lambda x: x @ x, 25, 25, keep_feasible=is_kept)
        result = least_squares(lambda x: x - points, [5, 0], constraints=circle, options=ONCE)
        normal = points.mean(axis=0) / np.linalg.norm(points.mean(axis=0))
        along = np.eye(2) - np.outer(normal, normal)
        assert result.x == pytest.approx(5 * normal, abs=1e-5)
        assert result.covariance == pytest.approx(along * 2 * result.cost / 19 / 10, rel=1e-3)

    def test_two_readings_of_bounds(self):
        def fitted(bounds):
            return least_squares(lambda x: x - 9, [1, 3], bounds=bounds).x.tolist()

        assert fitted(Bounds([0, 2], [1, 3])) == [1, 3]
        assert fitted([(0, 5), (-3, 4)]) == [5, 4]  # as lower and upper it would be empty
        assert fitted(([1, 0], [2, 4])) == [2, 4]  # and as pairs, this
        assert fitted((0, 4)) == fitted((0, [4, 4])) == [4, 4]
        with pytest.raises(ValueError, match="could be"):
            fitted(([0, 2], [1, 3]))


class TestErrorBars:
    def test_they_cost_no_evaluation_and_agree_with_curve_fit(self):
        calls = []
        with Optimizer(START, loss="linear", options=ONCE) as run:
            while not run.done:
                calls.append(x := run.ask()[0])
                run.tell(x, misfit(x))
        assert run.result.covariance == pytest.approx(COVARIANCE, rel=1e-3)
        assert run.result.nfev == len(calls)

    # NIST's certified standard deviations, from its Statistical Reference Datasets.
    @pytest.mark.parametrize(
        ("name", "certified"),
        [
            ("MISRA1A", [2.7070075241e00, 7.2668688436e-06]),
            ("CHWIRUT2", [3.8303286810e-02, 6.6621605126e-04, 1.5304234767e-03]),
            ("DANIWOOD", [1.8281973860e-02, 5.1726610913e-02]),
            ("BOXBOD", [1.2354515176e01, 1.0455993237e-01]),
            ("RAT42", [1.7340283401e00, 8.8295217536e-02, 3.4465663377e-03]),
            ("MGH09", [1.1435312227e-02, 1.9633220911e-01, 8.0842031232e-02, 9.0025542308e-02]),
            ("MGH10", [1.5687892471e-04, 2.3309021107e01, 7.8486103508e-01]),
            ("ECKERLE4", [1.5408051163e-02, 4.6803020753e-02, 4.6800518816e-02]),
            ("BENNETT5", [2.9715175411e02, 1.2448871856e00, 2.0272299378e-02]),
        ],
    )
    @mostly(1, of=2)  # some take seconds
    @pytest.mark.sampled
    def test_they_agree_with_nist(self, name, certified, seed):
        from benchmarks import problems

        problem = problems.load(f"fitted/{name}")
        with np.errstate(all="ignore"):
            result = least_squares(
                problem.residuals, near(problem.x0, seed, 0.01), max_evals=10_000, options=ONCE
            )
        with quality():
            ratios = result.stderr / certified  # the slopes' own errors may only widen them
            assert result.success and np.all((ratios > 0.98) & (ratios < 1.05))

    def test_a_parameter_of_zero(self):
        result = least_squares(lambda a: a - np.array([-1, 0, 1]), [0.0])
        assert result.covariance == pytest.approx(np.array([[1 / 3]]))

    @pytest.mark.parametrize("digits", [17, 6])
    @mostly(2, of=3)
    def test_only_the_parameters_that_cannot_be_told_apart_lose_theirs(self, digits, seed):
        data = 3 * T + 1 + np.random.default_rng(seed).standard_normal(T.size)

        def line(p):
            return np.array([float(f"{v:.{digits}g}") for v in p[0] * p[1] * T + p[2]]) - data

        result = least_squares(line, [1, 1, 0, 5], options=ONCE)
        (slope, _), covariance = np.polyfit(T, data, 1, cov=True)
        assert result.x[0] * result.x[1] == pytest.approx(slope, rel=1e-3)
        assert not np.isfinite(result.stderr[[0, 1, 3]]).any()
        with quality():
            assert result.stderr == pytest.approx(
                [np.inf, np.inf, covariance[1, 1] ** 0.5, np.inf], 0.1 if digits < 17 else 1e-4
            )
            assert "Not identified: x[0], x[1], x[3]." in result.message

    @pytest.mark.parametrize("count", [1, 2])
    def test_too_few_residuals_give_none(self, count):
        result = least_squares(lambda x: [x[0] + 2 * x[1] - 1, x[0] - 4][:count], [0, 0])
        assert result.cost < 1e-20 and np.isinf(result.stderr).all()
        assert "do not outnumber" in result.message

    def test_a_run_that_is_cut_short_claims_none(self):
        result = least_squares(misfit, START, max_evals=3)
        assert np.isnan(result.stderr).all() and "no error bars" in result.message

    def test_those_of_a_median_follow_the_theory(self):
        sample = np.random.default_rng(0).standard_normal(2001)
        result = least_squares(lambda x: x - sample, [1.0], loss="l1", options=ONCE)
        assert result.x[0] == pytest.approx(np.median(sample))
        assert result.stderr[0] == pytest.approx((np.pi / 2 / sample.size) ** 0.5, rel=0.15)


class TestRuns:
    @pytest.mark.parametrize("way", [{"batch": 4}, {"batch": 3, "vectorized": True}])
    def test_batches(self, way):
        fun = (lambda rows: [misfit(p) for p in rows]) if "vectorized" in way else misfit
        result = least_squares(fun, START, options=ONCE, **way)
        assert result.success and result.x == pytest.approx(BEST, rel=1e-5)

    def test_a_journal_goes_on_with_another_loss_and_repeats_nothing(self, tmp_path):
        fun, given = (
            Watched(lambda p: misfit(p, SPOILT)),
            {"journal": tmp_path / "j", "options": ONCE},
        )
        first = least_squares(fun, START, **given)
        again = least_squares(fun, START, **given)
        assert len(fun.points) == first.nfev and np.array_equal(again.stderr, first.stderr)
        robust = least_squares(fun, START, loss="l1", **given)
        assert len({p.tobytes() for p in fun.points}) == len(fun.points) == robust.nfev
        assert robust.cost == pytest.approx(least_squares(fun.fun, START, loss="l1").cost)
        history = conewalk.read_journal(given["journal"])
        assert np.array_equal(history.residuals, fun.values)
        assert history.fun == pytest.approx(np.abs(fun.values).sum(axis=1))
        with pytest.raises(conewalk.JournalError, match="fit"):
            conewalk.minimize(lambda p: 0.0, START, **given)

    def test_known_evaluations_are_residuals(self):
        points = START * (1 + 0.03 * np.eye(4, 3, -1))
        known = points, [misfit(p) for p in points]
        result = least_squares(misfit, START, evaluations=known, max_evals=1)
        assert result.cost < min(each @ each / 2 for each in known[1])

    def test_the_callback_and_the_target_go_by_the_cost(self):
        seen = []
        result = least_squares(
            misfit,
            START,
            target=100,
            callback=lambda intermediate_result: seen.append(intermediate_result),
        )
        assert result.status == Status.TARGET_REACHED and result.cost <= 100 < seen[-1].cost
        assert seen[-1].cost == pytest.approx(seen[-1].fun @ seen[-1].fun / 2)

    def test_the_plot_shows_the_residuals_at_the_best_point(self):
        result = least_squares(misfit, START, max_evals=20)
        assert np.array_equal(conewalk.plot(result).axes[-1].lines[-1].get_ydata(), result.fun)

    @pytest.mark.parametrize(
        ("given", "message"),
        [
            ({"loss": "l2"}, "loss must be one of"),
            ({"f_scale": 0}, "f_scale must be a positive"),
            ({"max_nfev": 9}, "give max_evals"),
            ({"jac": "2-point"}, "needs no derivatives"),
        ],
    )
    def test_bad_input_is_refused_before_any_evaluation(self, given, message):
        with pytest.raises((ValueError, TypeError), match=message):
            least_squares(lambda x: 1 / 0, [1.0], **given)
