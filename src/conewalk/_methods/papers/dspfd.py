"""Direct search based on probabilistic feasible descent (Gratton, Royer, Vicente, Zhang, 2019).

A random subset has strictly more than p₀ = ln θ / ln(θ/γ) of the generators, and `dspfd-2` draws
r_s directions in the cone's subspace. Both numbers follow from θ and γ, by (5.6) and (7.1). With γ
= 1 random polling has no guarantee, so all generators are polled.

Three things differ from the paper:

- It allows any share above p₀, and does not say which it ran. We take the smallest subset.
- Its Proposition 7.1 has r_s independent directions. We draw opposite pairs, as Royer, Sohab and
  Vicente do, so an odd r_s is rounded up: θ = 1/4 with γ = 2 polls four directions where r_s is 3.
  The default r_s is 2.
- The experiments of its §8.1 evaluate points up to 1e-3 outside the constraints. Here such a point
  is skipped, at no cost.

The paper's proofs are for whole steps, so `boundary` is "reject" by default. The step size must
then shrink until a whole step fits, so the iterate nears a face by halves, and afterwards has to
grow the step again. A cut step lands on the face at once. That, and not the choice of directions,
is why `gss` does better in the benchmarks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from conewalk._methods.options import require
from conewalk._methods.papers.direct_search import StepOptions, direct_search
from conewalk._protocol import Run, Steps
from conewalk._status import Status
from conewalk._steps.directions import least_probability, random_generators, random_in_cone
from conewalk._steps.poll import DirectionRule, Poll, cut, reject


@dataclass(frozen=True)
class DspfdOptions(StepOptions):
    max_radius: float = 1e-3  # §8
    boundary: Literal["reject", "cut"] = "reject"  # Algorithm 2.1 takes whole steps only

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.max_radius > 0, "max_radius", "positive")

    def smallest_step(self, run: Run) -> float:
        return 1e-6 * self.first_step(run) if run.tol is None else run.tol  # §8.1

    def poll(self, directions: DirectionRule) -> Poll:
        return Poll(directions, cut if self.boundary == "cut" else reject, self.max_radius)


def dspfd_0(run: Run, options: DspfdOptions) -> Steps[Status]:
    """All generators of the tangent cone, shuffled."""
    return direct_search(run, options, options.poll(random_generators(1.0)))


def dspfd_1(run: Run, options: DspfdOptions) -> Steps[Status]:
    """A random subset of the generators."""
    share = least_probability(options.contraction, options.expansion)
    return direct_search(run, options, options.poll(random_generators(share)))


def dspfd_2(run: Run, options: DspfdOptions) -> Steps[Status]:
    """Random directions in the cone's subspace, and a random subset of its rays."""
    directions = random_in_cone(options.contraction, options.expansion)
    return direct_search(run, options, options.poll(directions))
