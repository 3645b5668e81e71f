"""Blend five fuel streams at the least cost, with a lab model that fails outside the recipe."""

import numpy as np
from scipy.optimize import LinearConstraint

import conewalk

STREAMS = ["reformate", "alkylate", "cracked", "naphtha", "ethanol"]
PRICE = np.array([0.78, 0.84, 0.66, 0.55, 0.72])
OCTANE = np.array([98.0, 95.0, 91.0, 68.0, 109.0])
SULPHUR = np.array([1.0, 4.0, 28.0, 9.0, 0.0])


def cost(fractions):
    """The price of a litre, plus the additive needed to reach 95 octane."""
    assert fractions.min() >= 0 and abs(fractions.sum() - 1) < 1e-11 and SULPHUR @ fractions <= 10
    octane = OCTANE @ fractions + 6 * np.sqrt(fractions[4]) - 9 * fractions[0] * fractions[1]
    return PRICE @ fractions + 0.02 * np.logaddexp(0, 95 - octane)


result = conewalk.minimize(
    cost,
    None,
    bounds=[(0, 0.45), (0, 1), (0, 1), (0, 1), (0, 0.1)],
    constraints=[LinearConstraint(np.ones(5), 1, 1), LinearConstraint(SULPHUR, ub=10)],
)
print(result, end="\n\n")
for stream, fraction in zip(STREAMS, result.x, strict=True):
    print(f"{stream:>11}: {fraction:.1%}")
