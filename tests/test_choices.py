"""Choices in the search: options in no order, and stock sizes."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import mostly, quality

from conewalk import InfeasibleError, Optimizer, Status, least_squares, minimize
from conewalk._steps.wide.likeness import Likeness
from conewalk._steps.wide.surrogate import Prior, Surrogate

METALS = ["brass", "steel", "oak", "tin"]
BEST_WALL = np.array([[0.2, 0.3], [0.8, 0.7], [0.3, 0.8], [0.6, 0.2]])
FLOOR = np.array([0.3, 0.1, 0.4, 0.2])  # so steel is best, but only with settings of its own
PLATE = {"bounds": [None, (0, 1), (0, 1)], "choices": {0: METALS}}
X0 = [0, 0.2, 0.3]


def plate(x):
    assert x[0] in (0, 1, 2, 3)
    assert np.all((x[1:] >= 0) & (x[1:] <= 1))
    return FLOOR[int(x[0])] + 5 * np.sum((x[1:] - BEST_WALL[int(x[0])]) ** 2)


@pytest.mark.parametrize("settings", [{}, {"options": {"restarts": 0}, "batch": 4}], ids=str)
def test_an_option_is_judged_with_settings_of_its_own(settings):
    result = minimize(plate, X0, **PLATE, **settings)
    assert result.success
    assert result.x == pytest.approx([1, 0.8, 0.7], abs=1e-4)
    assert "Every other option" in result.message
    assert len(np.unique(result.history.x, axis=0)) == result.nfev
    assert result.active == []


def test_no_success_is_claimed_before_the_other_options_are_tried():
    run = Optimizer(X0, **PLATE, options={"restarts": 0})
    seen = []
    while len({x[0] for x in seen}) < 2:
        run.tell(points := run.ask(), list(map(plate, points)))
        seen += list(points)
    result = minimize(plate, X0, **PLATE, options={"restarts": 0}, max_evals=len(seen))
    assert result.fun == pytest.approx(FLOOR[0])
    assert (result.status, result.minima) == (Status.MAX_EVALS, [])


def test_the_order_of_the_options_makes_no_difference_to_the_surrogate():
    rng, found = np.random.default_rng(0), []
    points = np.column_stack((np.arange(20) % 4, rng.uniform(0, 1, (20, 2))))
    values, prior = np.array([*map(plate, points[:12])]), Prior((0.5, 1), 0.5, (1e-4, 3), (0.3, 2))
    for order in ([0, 1, 2, 3], [1, 3, 0, 2], [3, 0, 2, 1]):
        cube = np.column_stack((np.take(order, points[:, 0].astype(int)), points[:, 1:] - 0.5))
        likeness = Likeness(3, [0], [np.zeros((4, 0))])
        found.append(Surrogate(cube[:12], values, prior, likeness=likeness).at(cube[12:]))
    assert np.ptp(found, axis=0) == pytest.approx(0, abs=1e-9)
    assert np.ptp(found[0][0]) > 0.1


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 3, 0, 2], [3, 2, 0, 1]], ids=str)
def test_the_same_option_wins_in_any_order(order):
    def listed(x):
        return plate(np.r_[order[int(x[0])], x[1:]])

    result = minimize(listed, [order.index(0), *X0[1:]], **PLATE, options={"restarts": 0})
    assert (result.success, order[int(result.x[0])]) == (True, 1)


def test_every_place_in_the_list_is_drawn_as_often():
    run = Optimizer(None, **PLATE, method="global", batch=200)
    assert np.bincount(run.ask()[:, 0].astype(int)) == pytest.approx([50] * 4, abs=15)


def test_a_small_problem_of_choices_alone_is_enumerated():
    table, sizes = np.random.default_rng(0).normal(size=(4, 3, 3)), [15, 22, 42]
    choices = {0: METALS, 1: ["a", "b", "c"], 2: sizes}
    result = minimize(
        lambda x: table[int(x[0]), int(x[1]), sizes.index(x[2])], None, choices=choices
    )
    assert (result.success, result.fun, result.nfev) == (True, table.min(), table.size)
    assert "every allowed combination" in result.message


def test_many_choices_alone_end_where_no_single_change_gains():
    table = np.random.default_rng(0).normal(size=(6, 4))
    result = minimize(
        lambda x: table[range(6), x.astype(int)].sum(),
        None,
        choices=dict.fromkeys(range(6), METALS),
        options={"restarts": 0},
    )
    assert result.success
    assert result.x.tolist() == table.argmin(axis=1).tolist()
    assert result.nfev < 200


@mostly(2, of=3, slow=True)
def test_properties_show_the_way_through_a_catalogue(seed):
    traits = np.random.default_rng(seed).uniform(1, 5, (300, 2))
    catalogue = {f"part {k}": {"a": a, "b": b} for k, (a, b) in enumerate(traits)}
    costs = np.sum((traits - [2, 4]) ** 2, axis=1)
    result = minimize(
        lambda x: costs[int(x[0])] + (x[1] - 0.4) ** 2,
        None,
        bounds=[None, (0, 1)],
        choices={0: catalogue},
        method="global",
        max_evals=25,
        seed=seed,
    )
    with quality():  # by chance, 25 parts have one of the best three 23% of the time
        assert costs[int(result.x[0])] <= np.sort(costs)[2]


def test_a_formula_on_the_options_is_never_violated():
    heaviest, density = 1.0, np.array([8.5, 2.0, 20.0, 1.5])

    def mass(x):
        assert x[0] in (0, 1, 2, 3)
        return density[int(x[0])] * (0.2 + x[1])

    def checked(x):
        assert mass(x) <= heaviest
        return plate(x)

    kept = NonlinearConstraint(mass, -np.inf, heaviest, keep_feasible=True)
    result = minimize(checked, X0, **PLATE, constraints=kept, options={"restarts": 0})
    minimize(checked, X0, **PLATE, constraints=kept, method="global", max_evals=12)
    wall = 1 / 1.5 - 0.2  # of tin; steel's best wall is too heavy by far
    assert result.success
    assert result.x == pytest.approx([3, wall, 0.2], abs=1e-4)
    never = NonlinearConstraint(mass, -np.inf, 0.1, keep_feasible=True)
    with pytest.raises(InfeasibleError):
        minimize(checked, X0, **PLATE, constraints=never)


def test_a_limit_on_an_output_and_a_whole_number():
    strength, price = np.array([1.0, 4.0, 0.5, 2.0]), np.array([1.0, 3.0, 0.6, 1.2])

    def beam(x):
        return price[int(x[0])] * x[1] * x[2] + 0.1 * x[2], [strength[int(x[0])] * x[1] * x[2] ** 2]

    result = minimize(
        beam, None, bounds=[None, (0.1, 1), (1, 6)], choices={0: METALS},
        integrality=[0, 0, 1], outputs=[(5, None)], options={"restarts": 0},
    )  # fmt: skip
    walls = np.maximum(5 / np.outer(strength, (ribs := np.arange(1, 7)) ** 2), 0.1)
    costs = np.where(walls <= 1, price[:, None] * walls * ribs + 0.1 * ribs, np.inf)
    assert result.success
    assert result.fun == pytest.approx(costs.min(), rel=1e-5)


def test_a_fit_chooses_its_model():
    t = np.linspace(0, 2, 12)
    shapes = [np.sin, np.tanh, np.square, np.sqrt]

    def residuals(x):
        return x[1] * shapes[int(x[0])](x[2] * t) - 1.5 * np.tanh(0.8 * t)

    given = {"bounds": [None, (0.1, 3), (0.1, 3)], "choices": {0: METALS}}
    result = least_squares(residuals, [0, 1, 1], **given, options={"restarts": 0})
    assert result.success
    assert result.x == pytest.approx([1, 1.5, 0.8], abs=1e-5)


@mostly(2, of=3, slow=True)
def test_under_noise(seed):
    rng = np.random.default_rng(seed)
    result = minimize(
        lambda x: plate(x) + 0.02 * rng.normal(), X0, **PLATE, method="global", max_evals=50
    )
    with quality():
        assert plate(result.x) < 0.15
        assert result.noise == pytest.approx(0.02, rel=1)


def test_with_asynchronous_workers_and_an_option_that_always_fails():
    run, rng = (
        Optimizer(X0, **PLATE, batch=3, asynchronous=True, target=0.101),
        np.random.default_rng(0),
    )
    while not run.done:
        run.ask()
        x = rng.choice(run.pending)
        run.tell([x], [np.nan if x[0] == 2 else plate(x)])
    assert run.result.success
    assert run.result.x[0] == 1


@pytest.mark.parametrize("log_scale", [False, True])
def test_stock_sizes_in_a_row(log_scale):
    sizes = [0.47, 1, 2.2, 4.7, 10, 22, 47]

    def cost(x):
        assert set(x) <= set(sizes)
        assert x.sum() <= 30
        return np.sum(np.log(x / [3, 40, 6]) ** 2)

    allowed = (x for x in map(np.array, itertools.product(sizes, repeat=3)) if x.sum() <= 30)
    result = minimize(
        cost, [50, 50, 3], choices=dict.fromkeys(range(3), sizes[::-1]), log_scale=log_scale,
        constraints=LinearConstraint([1, 1, 1], ub=30),
    )  # fmt: skip
    assert result.success
    assert result.fun == min(map(cost, allowed))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"choices": [METALS]}, "must map the place"),
        ({"choices": {3: METALS}}, "not a place"),
        ({"choices": {0: "steel"}}, "list of texts or of numbers"),
        ({"choices": {0: []}}, "from 1 to 10,000"),
        ({"choices": {0: ["a", 2]}}, "all texts or all finite numbers"),
        ({"choices": {0: ["a", "a"]}}, "'a' twice"),
        ({"choices": {0: [1, 1.0]}}, "size 1 twice"),
        ({"choices": {0: {"a": {"p": 1}, "b": {}}}}, "'b' lacks the property p"),
        ({"constraints": LinearConstraint([1, 1, 0], ub=2)}, "options have no order"),
        ({"method": "gss"}, "no choices"),
    ],
)
def test_bad_choices_are_refused_before_any_evaluation(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda x: pytest.fail("evaluated"), X0, **PLATE | given)
