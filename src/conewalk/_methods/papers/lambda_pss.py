"""Direct search with Λ-positive spanning sets (Roberts and Royer, 2026).

A poll takes the generators of the tangent cone, and then their negatives cut at the boundary
(§5.3). Constraints count as nearby within the step size. The paper prints α₀ with a maximum that
would always give `max_step`, and we read a minimum.

`sample` and `corner_remedy` are ours, and the paper's proofs cover neither. Sampling polls more
than p₀ of each group of directions, as in `dspfd`. The remedy is for the paper's Figure 4: near a
corner, a step size that reaches far faces leaves only tiny steps, and a run can crawl through its
whole budget. Where the nearby normals are dependent, the remedy replaces step 3(b) by the cones of
smaller radii, until the normals are independent. In Figure 4 that keeps Λ below 4 as x approaches
the corner.
"""

from __future__ import annotations

from dataclasses import dataclass

from conewalk._geometry.polling import PollingKind
from conewalk._methods.papers.direct_search import StepOptions, direct_search
from conewalk._protocol import Run, Steps
from conewalk._status import Status
from conewalk._steps import directions
from conewalk._steps.poll import Poll, cut


@dataclass(frozen=True)
class LambdaPssOptions(StepOptions):
    """The defaults are those of §6.1."""

    initial_step: float | None = None
    max_step: float = 1e3
    forcing: float = 1e-5
    max_forcing: float = 1e-5
    polling: PollingKind = "full"
    sample: bool = False
    corner_remedy: bool = False

    def poll(self) -> Poll:
        share = directions.least_probability(self.contraction, self.expansion)
        rule = directions.lambda_pss(
            self.polling, self.corner_remedy, share if self.sample else None
        )
        return Poll(rule, cut)


def lambda_pss(run: Run, options: LambdaPssOptions) -> Steps[Status]:
    return direct_search(run, options, options.poll())
