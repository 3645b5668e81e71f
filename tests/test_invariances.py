"""A change that leaves a problem's answer as it is leaves `auto`'s outcome about as good.

Each change is compared with the plain problem on the same draws, in the points of the benchmark's
score. So few draws scatter by several points, so these tests catch a remedy that one path lacks.
The study `invariance` measures smaller losses.
"""

from functools import cache

import numpy as np
import pytest
from support import ONCE, thorough

from benchmarks.profiles import points
from benchmarks.variants import CHANGES, SWITCHES, TERRAINS, draw, draw_large, solve

DRAWS, BUDGET = range(5), 50  # the budget is this times n + 1
SHORT = 1e-2  # of the gap: an answer that leaves more has missed the minimum


@cache
def outcomes(terrain, change=None):
    """The score of each draw, the share of the gap that its answer leaves, and its `success`."""
    taus, rows = 0.1 ** np.arange(1, 4 if terrain == "noisy" else 7), []
    for seed in DRAWS:
        case = draw(terrain, seed, n=2 + seed % 3)
        run = solve(CHANGES[change](case) if change else case, BUDGET * (case.n + 1), **ONCE)
        needed = [min(np.flatnonzero(run.seen <= tau), default=np.inf) + 1 for tau in taus]
        rows.append((points(np.array(needed) / (case.n + 1)), run.left, run.result.success))
    return np.array(rows).T


@pytest.mark.parametrize("terrain", [TERRAINS[0], *map(thorough, TERRAINS[1:])])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sampled
def test_a_change_costs_little_on_any_terrain(change, terrain):
    (plain, plain_left, _), (scores, left, success) = outcomes(terrain), outcomes(terrain, change)
    assert not success[left > SHORT].any()
    assert np.sum(left > SHORT) <= np.sum(plain_left > SHORT) + 1
    assert scores.mean() >= plain.mean() - 8


@pytest.mark.thorough
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_costs_next_to_nothing_over_all_terrains(change):
    losses = [outcomes(terrain)[0] - outcomes(terrain, change)[0] for terrain in TERRAINS]
    assert np.mean(losses) <= 3


@pytest.mark.thorough
@pytest.mark.parametrize("size", SWITCHES)
def test_one_variable_more_or_fewer_gains_about_as_many_digits(size):
    """Runs in many variables are dear, so the larger sizes get one short run each."""
    terrains, budget = (TERRAINS, 6) if size < 50 else (["smooth"], 4)

    def digits(n):
        runs = [solve(draw_large(each, 0, n), budget * (size + 1), **ONCE) for each in terrains]
        return np.mean([-np.log10(max(run.left, 1e-6)) for run in runs])

    gained = [digits(n) for n in (size - 1, size, size + 1)]
    assert min(gained) >= 0.75 * max(gained)
