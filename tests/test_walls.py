"""Where slopes say nothing, `auto` calls on the wide view. Each kind of wall is drawn at random."""

import numpy as np
from scipy.optimize import Bounds
from support import mostly, quality, until

from benchmarks.terrain import KINDS
from conewalk import Status, minimize


def first_feasible(result):
    return 1 + np.append(result.history.feasible & np.isfinite(result.history.fun), True).argmax()


@mostly(3, of=4, slow=True)
def test_a_band_that_fails_across_the_way_down_is_crossed(seed):
    rng = np.random.default_rng(seed)
    center, tilt, edge = rng.uniform(20, 80, 4), rng.uniform(-0.15, 0.15, 4), rng.uniform(65, 75)

    def fun(x):
        value = -x[0] + 0.002 * np.sum((x[1:] - center) ** 2)
        return round(value, 3), [float(x[0] + tilt @ (x[1:] - 50) > edge and x[0] < 90)]

    box = {"bounds": Bounds(0, 100), "outputs": [(None, 0)], "max_evals": 80, "seed": seed}
    result = minimize(fun, [30, *rng.uniform(20, 80, 4)], **box)
    assert not any("outputs" in each for each in result.active)
    with quality():
        assert result.fun < -99


@mostly(7, of=10)
def test_a_first_feasible_point_comes_about_as_soon_as_by_chance(seed):
    rng = np.random.default_rng(seed)
    (a, b, c, d), low = rng.permutation(8)[:4], rng.uniform(40, 55)

    def fun(x):  # one random point in twelve passes both
        return np.sum((x - 50) ** 2), [x[a] + x[b] < 115, not (low < x[c] < low + 30 and x[d] > 25)]

    box = {"bounds": Bounds(0, 100), "outputs": [(None, 0)] * 2, "max_evals": 25, "seed": seed}
    result = minimize(fun, rng.uniform(10, 35, 8), **box, target=np.finfo(float).max)
    with quality():
        assert first_feasible(result) <= 25


@mostly(3, of=4, slow=True)
def test_a_count_that_is_zero_wherever_it_is_met(seed):
    price = np.random.default_rng(seed).uniform(0.7, 1.4, 2)

    def fun(x):
        places = np.floor(x[1] * x[2])
        return -min(x[0], places), [price @ x[1:] / 40 - 1, max(x[0] - places, 0)]

    box = {"bounds": [(1, 2000), (1, 60), (1, 60)], "integrality": [1, 0, 0], "seed": seed}
    enough = -0.9 * 400 / price.prod()
    box |= {"max_evals": 60, "target": until(enough, seed)}
    result = minimize(fun, [20, 6, 5], outputs=[(None, 0)] * 2, **box)
    with quality():
        assert result.fun < enough


@mostly(3, of=4, slow=True)
def test_it_looks_on_where_the_limits_cannot_be_met_from_the_start(seed):
    island = np.random.default_rng(seed).uniform(0.7, 0.9, 3)

    def fun(x):
        return x.sum(), [min(0.3 + np.sum((x - 0.2) ** 2), 8 * np.sum((x - island) ** 2) - 0.1)]

    box = {"bounds": Bounds(0, 1), "outputs": [(None, 0)], "max_evals": 150, "seed": seed}
    result = minimize(fun, [0.1, 0.3, 0.2], **box, target=3)
    assert result.status != Status.INFEASIBLE or result.nfev == 150
    with quality():
        assert result.status == Status.TARGET_REACHED


def test_idle_steps_along_an_edge_are_not_put_down_to_the_budget():
    def fun(x):
        return -3 * x[0] - 4 * x[1] if x @ x <= 25 else np.nan

    short, long = (
        minimize(fun, [0, 0], max_evals=budget, options={"restarts": True}) for budget in (30, 260)
    )
    assert "Raise max_evals" in short.message and "Raise max_evals" not in long.message
    assert "gained almost nothing" in long.message and long.fun < -24.95


@mostly(4, of=6, slow=True)
def test_a_fixed_penalty_beside_rounded_values_is_followed_as_an_edge(seed):
    fun, x0, least = KINDS["the same, with a fixed penalty"](np.random.default_rng(50 + seed), 3)
    enough = least + 0.1 * (fun(x0) - least)
    box = {"bounds": Bounds(0, 1), "max_evals": 120, "target": until(enough, seed), "seed": seed}
    result = minimize(fun, x0, **box)
    with quality():
        assert result.fun < enough
