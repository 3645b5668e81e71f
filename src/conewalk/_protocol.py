"""What methods and steps say to the driver, and what they are told.

A method is a generator. It yields an `Offer` of points and is sent their `Outcome`; it yields
`Iteration` when it completes one; and it returns a `Status`. Its points are in the coordinates
of `Run.space`. It may read every evaluation of the run in `Run.archive`, but changes the archive
only by a message, such as `Doubt`. With several workers it may yield a `Race` in place of an offer,
and go on as soon as any result is in.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from conewalk._archive import NO_RECORD, Archive, Record
from conewalk._arrays import Array, Mask, row_norms
from conewalk._geometry.fence import Fence, Formulas
from conewalk._geometry.frame import Frame
from conewalk._geometry.lattice import Lattice
from conewalk._geometry.options import Options
from conewalk._geometry.spaces import Space
from conewalk._problem.judge import Judge
from conewalk._problem.loss import Loss
from conewalk._status import Limit

# Standard deviations by which noise may put a value below the truth. One draw in 30,000 passes
# four; the rest allows for a deviation that is itself estimated from a few repeats.
LUCK = 6.0
USUAL_TOL = 1e-6
FINE_GRID = USUAL_TOL / 10  # units: a check's step spans many such steps, so they seem continuous


class Trial(NamedTuple):
    """A record as a step sees it. It means nothing in another frame, though its record does."""

    z: Array  # where it was really evaluated, which may not be where it was offered
    f: float  # the number that the step minimises; infinite for a failure
    record: Record = NO_RECORD

    @property
    def outputs(self) -> Array:
        return self.record.outputs


class Offer(NamedTuple):
    """Points in order of preference. The driver takes no more once a value is below `enough`.

    They come as the rows of arrays, so that a long list can be made a block at a time. A point
    that is known is answered from memory, unless the method has a reason to want it `anew`.
    """

    blocks: Iterable[Array]
    enough: float = -np.inf
    anew: bool = False


class Outcome(NamedTuple):
    """The points taken, which are the first of those offered, and the one with the lowest value."""

    trials: list[Trial]
    best: Trial

    @property
    def values(self) -> list[float]:
        return [each.f for each in self.trials]


class Race(NamedTuple):
    """Points for the workers as they become free, each with a tag of the method's own.

    The driver draws the first entry at once and the others only as it needs them, so each can be
    chosen with those before it in mind. The method goes on when the next result is in, whichever
    point it is of, or with batches when a whole batch is. Entries that were not drawn are dropped.
    Those that were stay in `Archive.tags` while they are out, and then come to `Archive.arrivals`.
    A point that is known arrives at once, unless it is wanted `anew`.
    """

    entries: Iterator[tuple[Array, Any]]
    anew: bool = False


class Iteration(NamedTuple):
    step_size: float


class Reframe(NamedTuple):
    """From now on points are in this frame, whose origin is a point that keeps the promise."""

    frame: Frame


class Doubt(NamedTuple):
    """Repeats have contradicted these records, so none of them may be the answer."""

    ids: Sequence[int]


class Allow(NamedTuple):
    """What a method has shown of each limit's side: see `Judge.allow_for`."""

    noise: Array
    spacing: Array
    is_tight: Mask


class Finding(NamedTuple):
    """A method's candidate for the answer, with its evidence. The driver has the last word."""

    record: Record
    fun: float  # its value, or under noise an estimate of the true one
    limit: Limit | None = None  # what the check at the point ran into; None: it had no check
    step: float = 0.0  # the check's
    error: float = 0.0  # of the values there: a standard deviation, or the spacing of rounded ones
    noise: float = 0.0  # the part of it that is random, if near repeats have shown any
    negligible: float = 0.0  # a gain that the check did not count
    is_held: bool = False  # whether a nonlinear constraint holds the point back
    is_centred: bool = False  # on a noisy equality, so that lower values are on its cheap side
    fun_error: float = 0.0  # the standard error of `fun`, if that is known better than `noise`
    is_compared: bool = True  # with the other options of each choice, if there are any
    walls: tuple[int, ...] = ()  # the limits' sides that only pass or fail near the point


class Hint(NamedTuple):
    """What a search has learnt, so that it can go on where its steps cannot be retraced."""

    units: Array  # of each variable, or of its logarithm
    radius: float  # in those units
    noise: Array  # the standard deviation of the value, and then of each limited output


# For some successes: estimates of their true objectives, as rows, and the noise of each objective.
Estimates: TypeAlias = Callable[[Sequence[Record]], tuple[Array, Array]]
_Returned = TypeVar("_Returned")
Steps: TypeAlias = Generator[
    "Offer | Race | Iteration | Reframe | Doubt | Allow", Outcome, _Returned
]


@dataclass
class Report:
    """What a method has found out, for the result."""

    nfev: int = 0  # kept up by the driver
    npoll: int = 0
    ndegenerate: int = 0  # polls whose nearby normals were dependent
    restarts: list[int] = field(default_factory=list)  # `nfev` as each began
    minima: list[Finding] = field(default_factory=list)  # checked, and distinct; best first
    estimate: Finding | None = None  # under noise: where the present search stands
    estimates: Estimates | None = None  # of a front, under noise
    has_options: bool = False
    roams: bool = False  # whether it spends most evaluations far from the best point, on purpose
    hint: Hint | None = None  # a new object whenever the search has learnt something


@dataclass
class Run:
    """All that a method is told.

    Only one that plans by the `budget` is told it, so for any other a long run retraces a short.
    """

    frame: Frame
    start: Array
    rng: np.random.Generator
    batch: int  # how many points the driver evaluates at once
    tol: float | None
    x0: Array  # the start in the user's variables, to the last bit
    archive: Archive = field(default_factory=lambda: Archive(None))
    resumes: bool = False  # whether this method, with these options, made `archive.earlier`
    hint: Hint | None = None  # what it had learnt by then, if that was kept
    noise: float = 0.0  # the standard deviation of replicates among those, if they have any
    report: Report = field(default_factory=Report)
    formulas: Formulas | None = None  # the kept constraints
    lattice: Lattice | None = None  # the gate moves an offered point onto it, if it can
    options: Options | None = None  # the variables on it whose values have no order
    judge: Judge | None = None  # the limits on outputs; for a method to read, never to change
    loss: Loss | None = None  # of the residuals, which follow the limited outputs
    budget: float = np.inf  # the evaluations that were left when the method began
    effort: float = 0.0  # the evaluations so far at their `worth`, for a method that rations them
    is_asynchronous: bool = False  # whether a worker gets a new point as soon as it is free
    spare: Race | None = None  # for workers that an offer leaves free, while the frame stays
    searched: Callable[[Array], Array] = np.asarray  # a user's point, in the terms of a record's
    _fence: Fence | None = None
    _rates: tuple[Frame, Array] | None = None

    @property
    def space(self) -> Space:
        return self.frame.space

    @property
    def is_parallel(self) -> bool:
        return self.batch > 1 or self.is_asynchronous

    @property
    def worth(self) -> float:
        """Of an evaluation, against one of a serial run, which builds on all before it."""
        return float(self.batch**-0.5)

    @property
    def has_limits(self) -> bool:
        return bool(self.judge and self.judge.has_limits)

    @property
    def needs_models(self) -> bool:
        """A fit's residuals say far more than its cost, and only Newton's steps meet equalities."""
        return bool(self.loss or (self.judge and self.judge.limits.is_equality.any()))

    @property
    def has_freedom(self) -> bool:
        """Whether a point can move by a hair. On a grid, a near repeat is the same point."""
        if not self.lattice or self.lattice.freedom:
            return True
        grid = self.lattice.grid
        spacings = grid.spacings(grid.nearest(self.frame.origin)) / row_norms(self.grid_rates)
        return bool(spacings.min() <= FINE_GRID)

    @property
    def fence(self) -> Fence | None:
        """The gate moves an offered point that is outside it back in, or else skips it."""
        if self.formulas and (self._fence is None or self._fence.frame is not self.frame):
            self._fence = Fence(self.frame, self.formulas)
        return self._fence

    @property
    def grid_rates(self) -> Array:
        """How fast each discrete variable moves along each coordinate of the present frame."""
        assert self.lattice
        if not self._rates or self._rates[0] is not self.frame:
            self._rates = self.frame, self.lattice.discrete(self.frame, self.frame.origin).rates
        return self._rates[1]

    def running(self, most: int) -> list[Array]:
        """The latest of the points that are out, in searched terms."""
        return list(map(self.searched, islice(reversed(self.archive.pending.values()), most)))

    def count(self, evaluations: int) -> None:
        """For the driver."""
        self.report.nfev += evaluations
        self.effort += self.worth * evaluations

    def has_same_options(self, first: Record, second: Record) -> bool:
        return not self.options or self.options.key(first.x) == self.options.key(second.x)

    def has_place_for(self, record: Record) -> bool:
        """A frame that holds the discrete variables has none for points with other settings."""
        frame = self.frame
        off = frame.lift(frame.reduce(record.x)) - record.x if self.lattice else 0.0
        return bool(np.all(np.abs(off) <= FINE_GRID * frame.units))

    def place(self, record: Record) -> Trial:
        """A record in the present frame."""
        return Trial(self.frame.reduce(record.x), record.f, record)


def evaluate(z: Array, anew: bool = False) -> Steps[Trial]:
    return (yield Offer([z[None]], anew=anew)).trials[0]


def intercept(
    steps: Steps[_Returned], serve: Callable[[Offer], Steps[Outcome]]
) -> Steps[_Returned]:
    """The same steps, with each offer answered by `serve`."""
    reply: Any = None
    while True:
        try:
            message = steps.send(reply)
        except StopIteration as end:
            return end.value
        reply = (yield from serve(message)) if isinstance(message, Offer) else (yield message)


def viewed(steps: Steps[_Returned], view: Callable[[Trial], float]) -> Steps[_Returned]:
    """The same steps, which see this view of each success as its value."""

    def serve(offer: Offer) -> Steps[Outcome]:
        # The driver goes by the true value. It may stop too soon, and a step then offers the rest.
        told = yield offer
        trials = [Trial(t.z, view(t), t.record) if t.f < np.inf else t for t in told.trials]
        return Outcome(trials, lowest_of(trials) if trials else told.best)

    return intercept(steps, serve)


def lowest_of(trials: Iterable[Trial]) -> Trial:
    """The first of those with the lowest value."""
    return min(trials, key=itemgetter(1))


def enter(run: Run, frame: Frame) -> Steps[None]:
    """Work in this frame, from its origin. Trials from another frame mean nothing in it."""
    if frame is not run.frame:
        run.frame, run.start, run.spare = frame, np.zeros(frame.space.dimension), None
        yield Reframe(frame)
