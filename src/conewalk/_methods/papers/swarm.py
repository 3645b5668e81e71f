"""Direct search with a particle swarm as its search step.

It follows Vaz and Vicente's PSwarm, with defaults of our own and the poll of `lambda-pss`.
Particles are sampled inside the feasible set, and their moves are projected onto it. When the swarm
fails to improve, its leader is polled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conewalk._methods.options import require
from conewalk._methods.papers.direct_search import Walk
from conewalk._methods.papers.lambda_pss import LambdaPssOptions
from conewalk._protocol import Run, Steps
from conewalk._status import Status
from conewalk._steps.start import first_value
from conewalk._steps.swarm import Swarm


@dataclass(frozen=True)
class SwarmOptions(LambdaPssOptions):
    corner_remedy: bool = True
    particles: int = 20
    inertia: float = 0.4
    cognitive: float = 2.0
    social: float = 1.0
    spread: float = 10.0
    patience: int = 50  # failed iterations in a row before the swarm gives up

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.particles >= 1, "particles", "at least 1")
        require(0 <= self.inertia < 1, "inertia", "at least 0 and below 1")
        require(0 <= self.cognitive < np.inf, "cognitive", "zero or positive")
        require(0 <= self.social < np.inf, "social", "zero or positive")
        require(0 < self.spread < np.inf, "spread", "positive and finite")


def swarm(run: Run, options: SwarmOptions) -> Steps[Status]:
    start = yield from first_value(run)
    if start.f == np.inf:
        return Status.ALL_FAILED
    particles = Swarm(
        run, options.particles, options.spread, options.inertia, options.cognitive, options.social
    )
    walk, failures = Walk(run, options, options.poll(), start, particles), 0
    while not walk.converged or failures < options.patience:
        failures = 0 if (yield from walk.iterate()) else failures + 1
    return walk.verdict()
