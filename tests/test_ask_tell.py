"""`Optimizer`, batches, and evaluations that the user already has."""

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import Watched, rosenbrock, simplex, squares

from conewalk import Optimizer, Status, minimize

FUN = squares([0.7, 0.5, -0.2, 0.1])


def optimizer(**settings):
    bounds, rows = simplex(4)
    return Optimizer(None, bounds=bounds, constraints=rows, **settings)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.sampled
def test_any_order_and_any_parts_give_the_run_of_minimize(method, batch):
    run, rng = optimizer(method=method, batch=batch, max_evals=70), np.random.default_rng(0)
    while not run.done:
        points = run.ask()
        assert 1 <= len(points) <= batch
        part = rng.permutation(points)[: rng.integers(1, len(points) + 1)]
        run.tell(part, [FUN(x) for x in part])
    watched = Watched(FUN, *simplex(4))
    expected = minimize(watched, None, method=method, batch=batch, max_evals=70, **watched.problem)
    assert np.array_equal(run.result.history.x, watched.points)
    assert (run.result.fun, run.result.status) == (expected.fun, expected.status)
    assert len(watched.points) <= 70
    assert run.ask().shape == (0, 4)


@pytest.mark.parametrize("batch", [4, 16])
@pytest.mark.sampled
def test_batches_converge(method, batch):
    watched = Watched(FUN, *simplex(4))
    result = minimize(watched, None, method=method, batch=batch, **watched.problem)
    assert result.x == pytest.approx([0.6, 0.4, 0, 0], abs=2e-3)
    assert len({x.tobytes() for x in watched.points}) == result.nfev


def test_asking_again_repeats_what_is_owed_and_the_result_has_the_rest():
    run = optimizer(batch=3)
    run.tell(run.ask(), [5.0, 6.0, 7.0])
    points = run.ask()
    run.ask()[:] = 0
    run.tell(points[1], 2.0)
    assert np.array_equal(run.ask(), points[[0, 2]])
    assert (run.result.nfev, run.result.fun, run.result.status) == (4, 2.0, Status.RUNNING)
    assert np.array_equal(run.result.x, points[1])


def test_a_wrong_tell_changes_nothing():
    run = optimizer(batch=3)
    run.tell(first := run.ask(), [5.0, 6.0, 7.0])
    points = run.ask()
    for wrong, values, message in [
        ([points[0], points[1] + 1e-9], [1, 2], r"points\[1\] was never asked"),
        ([points[0], points[0]], [1, 2], r"points\[1\] has been told"),
        ([points[0], first[0]], [1, 2], r"points\[1\] has been told"),
        (points, [1, 2], "must have 3 entries"),
        (points, [1, 2, None], r"values\[2\] must be one real number"),
        (points[:, :2], [1, 2, 3], "rows of 4 numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            run.tell(wrong, values)
        assert np.array_equal(run.ask(), points)
        assert run.result.nfev == 3


def test_known_evaluations_are_used_and_not_repeated(method):
    earlier = minimize(rosenbrock, [-1.2, 1], method=method, max_evals=40).history
    watched = Watched(rosenbrock)
    known = (earlier.x, earlier.fun)
    result = minimize(watched, [-1.2, 1], method=method, max_evals=30, evaluations=known)
    assert not {x.tobytes() for x in watched.points} & {x.tobytes() for x in earlier.x}
    assert result.nfev == len(watched.points)
    assert result.fun <= earlier.fun.min()


def test_auto_builds_its_first_model_from_known_evaluations():
    points, fun = np.random.default_rng(0).uniform(0, 1, (25, 4)), squares(0.4)
    result = minimize(
        fun, None, bounds=[(0, 1)] * 4, evaluations=(points, [*map(fun, points)]), max_evals=1
    )
    assert result.fun < 1e-5


def test_infeasible_known_evaluations_are_left_out():
    with pytest.warns(UserWarning, match="1 infeasible"):
        result = minimize(squares(2), [0.5], bounds=Bounds(0, 1), evaluations=([[2.0]], [0.0]))
    assert result.x == [1]


def test_vectorized():
    shapes = []

    def fun(points):
        shapes.append(points.shape)
        return np.sum((points - 1) ** 2, axis=1)

    result = minimize(fun, np.zeros(5), vectorized=True, batch=4, max_evals=50)
    serial = minimize(squares(1), np.zeros(5), batch=4, max_evals=50)
    assert np.array_equal(result.history.x, serial.history.x)
    assert max(shapes) == (4, 5)
    with pytest.raises(ValueError, match="must have 4 entries"):
        minimize(lambda points: 1.0, np.zeros(5), vectorized=True, batch=4)


@pytest.mark.parametrize("batch", [1, 4])
def test_settings_that_were_really_used_are_recorded_and_lead_to_the_minimum(batch, tmp_path):
    def experiment(x):
        return (x[0] - 3.2) ** 2 + 2 * (x[1] - 7.6) ** 2 + x[0] * x[1] / 10

    given = {"bounds": (0, 10), "batch": batch, "max_evals": 30, "journal": tmp_path / "lab"}
    real = []
    while True:
        with Optimizer([5.04, 5.04], **given) as day:
            if day.done:
                break
            used = day.ask().round(1)
            day.tell(day.ask(), [experiment(x) for x in used], used=used)
            real += used.tolist()
    assert day.result.history.x.tolist() == real
    assert day.result.x.tolist() == [2.8, 7.5]


def test_a_copy_with_fewer_digits_is_the_point_and_an_infeasible_one_is_no_answer():
    optimizer = Optimizer([1 / 3, 2 / 3], bounds=(1 / 3, 1), batch=2)
    first, second = optimizer.ask()
    optimizer.tell(first, 5.0, used=[0.333333, 0.666667])
    with pytest.warns(UserWarning, match="cannot be the answer"):
        optimizer.tell(second, 1.0, used=[1.5, 0.5])
    result = optimizer.result
    assert (result.x.tolist(), result.fun) == ([1 / 3, 2 / 3], 5)
    assert result.history.feasible.tolist() == [True, False] and len(optimizer.ask())


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("steps", [None, [0.5, 0.01]])
@pytest.mark.parametrize("dial", [[5, 0.1], [1, 0.01]])
@pytest.mark.sampled
def test_settings_coarser_than_those_asked_for_end_the_run_with_no_claim(dial, steps, batch):
    problem = {"bounds": [(40, 90), (0, 1)], "granularity": steps, "outputs": {"dirt": (None, 1.5)}}
    optimizer = Optimizer(None, batch=batch, **problem)
    while not optimizer.done:
        heat, acid = (used := np.round((points := optimizer.ask()) / dial) * dial).round(2).T
        values = ((heat - 74) / 6) ** 2 + ((acid - 0.62) / 0.12) ** 2
        dirt = 0.4 + 0.03 * (heat - 40) + 0.6 * acid**2
        optimizer.tell(points, values, {"dirt": dirt}, used=used.round(2))
    result = optimizer.result
    assert not result.success and "Give each variable the step" in result.message
    assert result.nfev < 250
