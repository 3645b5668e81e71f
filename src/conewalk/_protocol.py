"""What methods and steps say to the driver.

A method is a generator. It yields an `Offer` of points and is sent their `Outcome`; it yields
`Iteration` when it completes one; and it returns a `Status`. Its points are in the coordinates
of `Run.space`, and a failed evaluation has the value infinity.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from conewalk._arrays import Array
from conewalk.geometry._frame import Frame
from conewalk.geometry._spaces import Space


class Trial(NamedTuple):
    z: Array
    f: float


class Offer(NamedTuple):
    """Points in order of preference. The driver takes no more once a value is below `enough`.

    They come as the rows of arrays, so that a long list can be made a block at a time.
    """

    blocks: Iterable[Array]
    enough: float = -np.inf


class Outcome(NamedTuple):
    """The values of the points taken, which are the first of those offered, and the best one."""

    values: list[float]
    best: Trial


class Iteration(NamedTuple):
    step_size: float


class Rescale(NamedTuple):
    """Asks the driver to begin the method again at z, with the variables in these units."""

    units: Array
    z: Array


_Returned = TypeVar("_Returned")
Steps: TypeAlias = Generator["Offer | Iteration | Rescale", Outcome, _Returned]


@dataclass
class Report:
    """What a method has found out, for the result."""

    nfev: int = 0  # kept up by the driver, for a method that rations its effort
    npoll: int = 0
    ndegenerate: int = 0  # polls whose nearby normals were dependent
    minima: list[Trial] = field(default_factory=list)  # converged to, best first
    step_size: float = 0.0  # the last one at the best of them
    noise: float = 0.0
    estimate: Trial | None = None  # under noise: the best point, and its smoothed value


@dataclass(frozen=True)
class Run:
    """All that a method is told. It omits the budget, so a longer run retraces a shorter one."""

    frame: Frame
    start: Array
    rng: np.random.Generator
    batch: int  # how many points the driver evaluates at once
    tol: float | None
    known: Sequence[Trial] = ()  # evaluations from before the run, best last
    rescaled: bool = False  # whether the method has asked for these units
    report: Report = field(default_factory=Report)

    @property
    def space(self) -> Space:
        return self.frame.space


def evaluate(z: Array) -> Steps[Trial]:
    return Trial(z, (yield Offer([z[None]])).values[0])
