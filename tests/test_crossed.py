"""Every kind of problem meets every trouble, since a remedy must reach them all.

Each draw is convex, or nearly, and is built around its minimum. An answer is wrong if it is truly
short of that, truly breaks a limit, or comes with a value that is not the one at its point.
"""

import itertools

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import ONCE, mostly, promised, quality

from conewalk import least_squares

KINDS = ("plain", "limit", "kept formula", "fit", "mixed", "whole numbers")
TROUBLES = ("noise", "failures", "a crash code", "a crash in one output", "outliers", "kinks")
LEAST, LIMIT, DEVIATION = 2.0, 10.0, 0.05


class Crossed:
    def __init__(self, kind, trouble, seed):
        self.kind, self.trouble, self.calls = kind, trouble, 0
        self.rng = rng = np.random.default_rng([KINDS.index(kind), TROUBLES.index(trouble), seed])
        self.whole = np.arange(3) < {"mixed": 1, "whole numbers": 3}.get(kind, 0)
        self.best = np.where(self.whole, rng.integers(-2, 3, 3), rng.uniform(-2, 2, 3))
        self.code = (0.0, -999.0, 1e10)[seed % 3]
        # The coupling is so weak that a grid has no other local minimum.
        self.root = np.diag(rng.uniform(1, 2, 3)) + rng.uniform(-0.1, 0.1, (3, 3))
        self.mixing = np.linalg.qr(rng.standard_normal((8, 4)))[0]
        self.normal = np.linalg.qr(rng.standard_normal((3, 1)))[0][:, 0]
        self.is_limited = kind in ("limit", "kept formula")
        away = -3 * self.normal if self.is_limited else rng.choice([-4, -3, 3, 4], 3)
        self.x0 = self.best + away + ~self.whole * rng.uniform(-0.5, 0.5, 3)

    def load(self, x):
        d = x - self.best
        return LIMIT + self.normal @ d + 0.1 * d @ d

    def residuals(self, x):
        d = self.root @ (x - self.best)
        d += 0.5 * np.abs(d) if self.trouble == "kinks" else 0.02 * d**3
        return self.mixing @ np.r_[d, (2 * LEAST) ** 0.5]

    def truth(self, x):
        if self.kind == "fit":
            return np.sum(self.residuals(x) ** 2) / 2
        d = self.root @ (x - self.best)
        pull = self.is_limited * 2 * self.normal @ (x - self.best)  # which the limit just balances
        return LEAST + d @ d - pull + (self.trouble == "kinks") * np.abs(d[:2]).sum()

    def __call__(self, x):
        self.calls += 1
        is_fit, rate = self.kind == "fit", 0.04 if self.trouble == "outliers" else 0.1
        is_hit = self.calls > 1 and self.rng.random() < rate
        values, load = self.residuals(x) if is_fit else np.array([self.truth(x)]), self.load(x)
        match self.trouble:
            case "noise":
                values += self.rng.normal(0, DEVIATION / (2 if is_fit else 1), values.size)
                load += self.rng.normal(0, DEVIATION / 5)
            case "failures" if is_hit:
                values[:] = np.nan
            case "a crash code" if is_hit:
                values[:] = self.code
            case "a crash in one output" if is_hit:
                load = self.code
                values[0] = self.code if is_fit else values[0]
            case "outliers" if is_hit:
                values *= self.rng.choice([0.3, 3]) * self.rng.uniform(0.8, 1.2)
        return values if is_fit else (values[0], [load]) if self.kind == "limit" else values[0]

    def solve(self, seed):
        """Whether the answer is wrong, and whether it claims success."""
        kept = NonlinearConstraint(self.load, -np.inf, LIMIT, keep_feasible=True)
        settings = {"bounds": (-8, 8), "max_evals": 250, "options": ONCE, "seed": seed} | {
            "limit": {"outputs": [(None, LIMIT)]},
            "kept formula": {"constraints": kept},
            "fit": {"solver": least_squares},
        }.get(self.kind, {"integrality": self.whole})
        values = "rough" if self.trouble == "kinks" else "random"
        result = promised(self, self.x0, values=values, **settings)
        assert self.kind != "kept formula" or max(map(self.load, result.history.x)) <= LIMIT
        truth, room = self.truth(result.x), 4 * DEVIATION if self.trouble == "noise" else 0.01
        is_right = (
            truth <= LEAST + room
            and abs(result.get("cost", result.fun) - truth) <= room
            and (not self.is_limited or self.load(result.x) <= LIMIT)
        )
        return not is_right, result.success


@pytest.mark.thorough
def test_few_answers_are_wrong_and_hardly_any_of_those_claims_success():
    outcomes = {
        (kind, trouble, seed): Crossed(kind, trouble, seed).solve(seed)
        for kind, trouble, seed in itertools.product(KINDS, TROUBLES, range(2))
        if trouble != "a crash in one output" or kind in ("limit", "fit")
    }
    wrong = [case for case, (is_wrong, _) in outcomes.items() if is_wrong]
    claimed = [case for case in wrong if outcomes[case][1]]
    assert len(claimed) <= 1, f"of {len(outcomes)} runs, success at a wrong answer: {claimed}"
    assert len(wrong) <= 4, f"of {len(outcomes)} runs, wrong: {wrong}"


def beside_a_noisy_limit(seed, overshoot):
    """The best whole numbers, and a run on them. Their load is so far above its noisy limit."""
    rng = np.random.default_rng(seed)
    best = rng.integers(-3, 4, 2)

    def simulate(x):
        d = x - best
        return d @ d - 0.5 * d.sum(), [LIMIT + overshoot + d.sum() + rng.normal(0, DEVIATION)]

    settings = {"bounds": (-9, 9), "integrality": [True, True], "outputs": [(None, LIMIT)]}
    return best, promised(simulate, best - 4, values="random", options=ONCE, seed=seed, **settings)


@mostly(5, of=6, slow=True)
def test_a_better_point_that_noise_leaves_undecided_is_no_convergence(seed):
    best, result = beside_a_noisy_limit(seed, overshoot=0.0)
    with quality():
        assert np.array_equal(result.x, best) or (
            not result.success and "noise hides whether it meets the limits" in result.message
        )


@mostly(5, of=6, slow=True)
def test_repeats_rule_out_a_better_point_that_is_just_outside(seed):
    best, result = beside_a_noisy_limit(seed, overshoot=2.5 * DEVIATION)
    with quality():
        assert result.success and np.abs(result.x - best).sum() == 1


@mostly(11, of=12)
def test_a_corner_of_rounded_limits_is_not_left_for_a_kink_that_is_not_there(seed):
    rng, n = np.random.default_rng(seed), 3 + seed % 2
    best, normals = rng.uniform(-1, 1, n), np.eye(n) + 0.3 * rng.standard_normal((n, n))
    slope = rng.uniform(0.5, 2, n) @ normals  # so all n limits bind at the minimum, which is 10

    def simulate(x):
        u = normals @ (x - best)
        return 10 + slope @ (x - best), np.round(40 * (np.expm1(-u) + 0.1 * np.roll(u, 1) ** 2), 6)

    x0 = best + np.linalg.solve(normals, rng.uniform(0.3, 1, n))
    settings = {"bounds": (-4, 4), "outputs": [(None, 0)] * n, "options": ONCE, "seed": seed}
    result = promised(simulate, x0, values="rough", max_evals=125, **settings)
    with quality():
        assert result.success and result.fun < 10.001


@mostly(6, of=10)
def test_a_steep_curved_kink_is_followed_onto_a_curved_limit(seed):
    rng = np.random.default_rng(seed)
    normal = np.linalg.qr(rng.standard_normal((3, 1)))[0][:, 0]
    x0 = -1.5 * normal + rng.uniform(-0.5, 0.5, 3)

    def simulate(x):
        crease = 30 * abs(x[2] - 0.5 * x[0] ** 2)
        return x @ x - 0.5 * normal @ x + crease, [normal @ x + 0.2 * x @ x]

    settings = {"outputs": [(None, 0)], "max_evals": 600, "options": ONCE, "seed": seed}
    result = promised(simulate, x0, values="rough", target=0.005, **settings)
    with quality():
        assert result.fun <= 0.005
