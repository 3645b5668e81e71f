"""What people write for SciPy, and expect to work unchanged."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning
from support import ONCE, rosenbrock, squares

from conewalk import Optimizer, Status, minimize, scipy_method
from conewalk.geometry import Polyhedron

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
single = np.float32


def through_scipy(options, fun=rosenbrock, **arguments):
    return scipy.optimize.minimize(
        fun, [-1.2, 1], method=scipy_method, options=options, **arguments
    )


def never(x):
    raise AssertionError("evaluated")


class TestOptions:
    def test_maxiter_limits_the_iterations(self, method):
        seen = []
        result = through_scipy({"maxiter": 3, "method": method}, callback=seen.append)
        assert (result.nit, len(seen), result.success) == (3, 3, False)
        assert result.status == Status.MAX_EVALS
        assert "maxiter" in result.message
        assert np.array_equal(seen[-1], result.x)

    def test_no_iterations_give_the_start(self):
        result = through_scipy({"maxiter": 0}, bounds=[(0, 2)])
        assert (result.x.tolist(), result.nit, result.nfev) == ([0, 1], 0, 1)
        assert not result.success
        assert "maxiter" in result.message
        assert "The start broke a bound" in result.message

    @pytest.mark.parametrize(
        "options",
        [
            {"maxiter": 12_000},  # what lmfit passes for two parameters
            {"maxiter": 1e6, "maxfun": 1e4},
            {"maxiter": np.inf, "maxfev": np.inf},
            dict.fromkeys(["maxiter", "maxfev", "disp", "xtol", "ftol", "workers", "f_target"]),
        ],
    )
    def test_limits_that_are_not_reached_change_nothing(self, options):
        result = through_scipy(options, squares(2))
        assert result.success
        assert np.array_equal(result.history.x, minimize(squares(2), [-1.2, 1]).history.x)

    def test_another_reason_to_stop_keeps_its_name(self):
        def stop(intermediate_result):
            if intermediate_result.nit == 2:
                raise StopIteration

        assert through_scipy({"maxiter": 2}, callback=stop).status == Status.CALLBACK
        result = through_scipy({"maxiter": 50, "maxfun": 7, "maxfev": 9})
        assert result.nfev == 7
        assert "maxiter" not in result.message

    @pytest.mark.parametrize("name", ["xtol", "xatol", "final_tr_radius"])
    def test_a_tolerance_on_x_overrides_tol(self, name):
        result = through_scipy({"method": "gss", name: 0.2}, squares([-1.2, 1]), tol=1e-9)
        assert result.step_size == 0.125

    def test_f_target(self):
        assert through_scipy({"f_target": 5}).status == Status.TARGET_REACHED

    def test_options_of_other_solvers_are_ignored_with_a_warning(self):
        with pytest.warns(OptimizeWarning, match="ignores ftol, adaptive") as caught:
            assert through_scipy({"ftol": 1e-9, "adaptive": True}, squares(2)).success
        assert caught[0].filename == __file__

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"maxitr": 5}, "Did you mean 'maxiter'"),
            ({"max_iter": None}, "Did you mean 'maxiter'"),
            ({"restart": 1}, "Did you mean 'restarts'"),
            ({"maxiter": -1}, "maxiter must be a whole number"),
            ({"maxiter": "5"}, "maxiter must be a number"),
        ],
    )
    def test_mistakes_are_errors(self, options, message):
        with pytest.raises(ValueError, match=message):
            through_scipy(options, never)


class TestOnePair:
    @pytest.mark.parametrize("n", [1, 2, 3])
    @pytest.mark.parametrize(
        "bounds",
        [(0, 1), [0, 1], [(0, 1)], np.array([0, 1]), np.array([[0, 1]]), (np.array(0), 1.0)],
    )
    def test_it_bounds_every_variable(self, bounds, n):
        result = minimize(squares([5, -5, 5][:n]), np.full(n, 0.5), bounds=bounds, method="gss")
        assert result.x.tolist() == [1, 0, 1][:n]

    def test_none_is_no_limit(self):
        assert Polyhedron((0, None), n=2).project([-5, 5]).tolist() == [0, 5]
        assert Polyhedron((None, None), n=2).project([-5, 5]).tolist() == [-5, 5]

    def test_it_does_not_say_that_there_are_two_variables(self):
        with pytest.raises(ValueError, match="number of variables"):
            minimize(never, None, bounds=(0, 1))
        assert Polyhedron((0, 1), LinearConstraint([[1, 1, 1]], ub=1)).n == 3

    @pytest.mark.parametrize(
        "bounds", [(0, [1, 2]), (None, (0, 1)), {0: (0, 5), 1: (0, 5)}, {0, 1}, ("0", "1"), (1, 0)]
    )
    def test_what_has_no_sure_reading_is_refused(self, bounds):
        with pytest.raises(ValueError, match="bounds"):
            minimize(never, [0, 0], bounds=bounds)

    def test_two_pairs_stay_pairs_with_a_warning_if_they_look_like_lower_and_upper(self):
        for bounds in (((0, 1), (2, 3)), [[0, 1], [2, 3]], ([0, 1], [0, 2])):
            assert Polyhedron(bounds).project([9, 0]).tolist() == [1, bounds[1][0]]
        for bounds in (([0, 1], [2, 3]), ((1, 1), (2, 2))):
            with pytest.warns(UserWarning, match=r"give Bounds\(lower, upper\)"):
                assert Polyhedron(bounds).project([9, 0]).tolist() == [1, 2]


class TestDictKeys:
    @pytest.mark.parametrize("key", ["name", "tags", "hess", "fun_name", "description", 7])
    def test_other_keys_are_ignored(self, key):
        constraint = {"type": "ineq", "fun": lambda x: 1 - x[0], key: "budget"}
        assert Polyhedron(constraints=constraint, n=1).project([3]) == pytest.approx([1])

    @pytest.mark.parametrize(
        ("meant", "slips"),
        [
            ("args", ["arg", "Args", "agrs", "kwargs", "arguments"]),
            ("fun", ["func", "fn", "function"]),
            ("type", ["typ", "tpye"]),
        ],
    )
    def test_a_slip_that_would_change_the_problem_is_an_error(self, meant, slips):
        for slip in slips:
            constraint = {"type": "ineq", "fun": lambda x, top=9: top - x[0], "args": (1,)}
            constraint[slip] = constraint.pop(meant)
            with pytest.raises(ValueError, match=f"'{slip}'. Did you mean '{meant}'"):
                minimize(never, [0], constraints=constraint)

    @pytest.mark.parametrize("key", ["jacobian", "fund"])
    def test_a_harmless_slip_is_a_warning(self, key):
        with pytest.warns(UserWarning, match=f"unknown key '{key}'"):
            Polyhedron(constraints={"type": "ineq", "fun": sum, key: None}, n=1)


ROW = np.array([np.pi / 10, np.e / 4, 2**0.5 / 3])
IN_FLOAT32 = {
    "throughout": lambda x, b: single(b) - single(ROW) @ single(x),
    "widened": lambda x, b: (single(b) - single(ROW) @ single(x)).item(),
    "in the product": lambda x, b: b - float(single(ROW) @ single(x)),
    "in one term": lambda x, b: b - float(single(ROW[0] * x[0])) - ROW[1:] @ x[1:],
    "at the end": lambda x, b: single(b - ROW @ x),
}


class TestFloat32:
    @pytest.mark.parametrize("form", IN_FLOAT32)
    @pytest.mark.parametrize("kind", ["ineq", "eq"])
    @pytest.mark.parametrize(("size", "bounds"), [(1, None), (1, (-3, 3)), (1e5, None)])
    def test_the_answer_is_the_projection_onto_the_plane(self, form, kind, size, bounds):
        function, center, limit = IN_FLOAT32[form], np.full(3, size), size / 3

        def fun(x):
            assert function(x, limit) >= 0 if kind == "ineq" else abs(ROW @ x / limit - 1) < 1e-6
            return squares(center)(x)

        constraint = {"type": kind, "fun": function, "args": (limit,)}
        result = minimize(fun, np.zeros(3), bounds=bounds, constraints=constraint, options=ONCE)
        assert result.success
        assert result.active == ["constraints[0]"]
        nearest = center - ROW * (ROW @ center - limit) / (ROW @ ROW)
        assert result.x == pytest.approx(nearest, abs=1e-5 * size)

    @pytest.mark.parametrize("limit", [0, 1])
    @pytest.mark.sampled
    def test_no_method_evaluates_what_the_function_rejects(self, method, limit):
        def room(x):
            return single(limit) - single(ROW * [1, 1, -1]) @ single(x)

        def fun(x):
            assert room(x) >= 0
            return squares(30)(x)

        constraint = {"type": "ineq", "fun": room}
        result = minimize(fun, [20, 20, 0], method=method, constraints=constraint, max_evals=150)
        assert min(room(x) for x in result.history.x) < 1e-3

    def test_a_simplex_keeps_its_vertex(self):
        constraints = [
            {"type": "eq", "fun": lambda x: single(x).sum() - 1},
            {"type": "ineq", "fun": single},
        ]
        result = minimize(lambda x: x @ [3, 1, 2], [1, 0, 0], constraints=constraints)
        assert not result.start_moved
        assert result.x == pytest.approx([0, 1, 0], abs=1e-12)

    def test_a_constant_that_swallows_short_steps(self):
        constraint = {"type": "ineq", "fun": lambda x: float(single(1e9) - single(x[0]))}
        assert Polyhedron(constraints=constraint, n=1).project([2e9]) == pytest.approx([1e9])

    def test_a_row_that_the_bounds_leave_no_room_is_not_infeasible(self):
        constraint = {"type": "ineq", "fun": lambda x: single(x).sum() - 2}
        assert Polyhedron((0, 1), constraint, n=2).center.tolist() == [1, 1]

    @pytest.mark.parametrize("kind", ["ineq", "eq"])
    @pytest.mark.parametrize("bounds", [None, (0, 1)])
    @pytest.mark.parametrize(
        "function",
        [
            lambda x: 1 - single(x) @ single(x),
            lambda x: single(1 - x[0] - 1e-3 * x[1] ** 2),
            lambda x: 1 - x[0] - 1e-7 * x[1] ** 2,  # as small as float32 rounding, but smooth
            lambda x: 1 - x[0] - 1e-7 * abs(x[1] - 0.4),
            lambda x: 1e6 - x[0] - 0.1 * x[1] ** 2,
            lambda x: [single(1 - x[0] / 3), 1 - x[0] - 1e-7 * x[1] ** 2][::-1],
        ],
    )
    def test_what_is_not_affine_is_never_taken_for_a_row(self, function, bounds, kind):
        with pytest.raises(ValueError, match="not affine"):
            Polyhedron(bounds, {"type": kind, "fun": function}, n=2)

    def test_float64_that_cancels_is_not_tightened(self):
        constraint = {"type": "ineq", "fun": lambda x: 1001 - (1000 + x[0] / 3)}
        assert Polyhedron(constraints=constraint, n=1).project([9]) == pytest.approx([3], abs=1e-9)

    def test_it_is_sampled_only_within_the_bounds(self):
        points = []

        def function(x):
            points.append(x)
            return 1 - single(ROW) @ single(x)

        bounds = Bounds([0.1, -7, 0.3], [0.7, -0.3, 0.3])
        Polyhedron(bounds, {"type": "ineq", "fun": function})
        assert np.all((bounds.lb <= points) & (points <= bounds.ub))


class Symbolic:
    """Like a SymPy expression: NumPy sees an object, and only a real one converts."""

    def __init__(self, value):
        self.value = value

    def __float__(self):
        return float(self.value)


class Tracked(Symbolic):
    """Like a tensor that records gradients: it refuses to become an array."""

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("detach it first")


class TestValues:
    @pytest.mark.parametrize("kind", [Symbolic, Tracked])
    @pytest.mark.parametrize("wrap", [lambda value: value, lambda value: [value]])
    def test_what_float_converts_is_a_value(self, kind, wrap):
        result = minimize(lambda x: wrap(kind(squares(2)(x))), [0], method="gss")
        assert (result.x.tolist(), result.fun) == ([2], 0)

    def test_also_in_a_batch_and_when_told(self):
        def batch(points):
            return np.array([Symbolic(squares(2)(x)) for x in points])

        assert minimize(batch, [0], method="gss", vectorized=True, batch=2).fun == 0
        optimizer = Optimizer([0])
        optimizer.tell(optimizer.ask(), Tracked(1.5))
        assert optimizer.result.fun == 1.5

    @pytest.mark.parametrize(
        "value",
        [
            *("1.5", b"1.5", np.str_("1.5"), np.array(["1.5"], dtype=object)),
            *(None, [None], [], object(), {1.5}),
            *(1 + 0j, np.complex128(1), np.array([np.complex64(1)], dtype=object), Symbolic(1j)),
            *([Symbolic(1), Symbolic(2)], Tracked([1, 2]), (Tracked(1), np.ones(2))),
        ],
    )
    def test_anything_else_is_an_error(self, value):
        with pytest.raises(ValueError, match="fun must return one real number"):
            minimize(lambda x: value, [0])
