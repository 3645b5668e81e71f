"""The screen stands between the search and the driver, so that no step sees a chance failure.

It looks at every evaluation. One that has failed, or whose value or output is far out of line, is
a suspect, and may be evaluated again right beside its point. Each kind of suspect keeps a record
of how often that has helped, so a simulator that fails by chance gets its repeats, and a true edge
costs only a few. A *code* is a number that a simulator returns in place of a value when it crashes.

An absurdly high round number, such as 1e30, counts as a failure. A number that near repeats on both
sides contradict, such as the 0 of a crash, is set aside wherever it comes, and the run's message
says so. Only `target` takes a value unchecked, since the driver ends the run there.
"""

from __future__ import annotations

import bisect
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from conewalk._archive import NO_RECORD, Arrival, Record
from conewalk._arrays import norm
from conewalk._methods.auto.values.digits import Digits, significant_digits
from conewalk._protocol import Doubt, Offer, Outcome, Run, Steps, Trial, intercept, lowest_of
from conewalk._steps.probes import along_faces, closest_spacing, feasible_line

_Returned = TypeVar("_Returned")
VALUE = -1  # the column of the value itself; those of the outputs count from zero
_ABSURD = 1e3  # times the usual change; a quartic needs a step six times too long to reach it
_RECENT = 24  # records that say what a usual change is
_ROUND = 4  # significant digits: people pick 1e10 or -9999 to mean "crashed", not 3.14159e10
_LARGEST_REAL = 1e30  # the largest float, and the like, are not round but mean the same
_OUT_OF_RANGE = 3.0  # times the range of an output's recent values: no step has gone so far yet
_TRIES = 3  # if a third of calls fail, three repeats leave 1% of points without a value
_WORTHWHILE = 0.2  # a mended point saves about five evaluations, so repeat if this share mend
_MENDED = 0.1  # a repeat has mended a wild value if at most this share of the excess is left
_DISTINCT = 1e-6  # of a unit, or of the gain: more than rounding or a near repeat can explain
_NEAR = 1e-3  # units: at a point so far out that floats are further apart, nothing is a repeat
_AUDIT_GROWTH = 3  # so that a true edge of failures costs only a logarithm in repeats
_FIRST_HIGH = 4  # steep functions give high values honestly, so the first few are believed
_STANDS_OUT = 10  # spacings of the values: closer than this, rounding explains a recurrence
_WITNESSES = 3  # values, by which the first can be judged
_LOWEST_KEPT = 20  # enough to fall back on when low values come into doubt


def read(record: Record, column: int) -> float:
    """One number of a record; infinite if it failed."""
    return record.f if column == VALUE or record.f == math.inf else float(record.outputs[column])


@dataclass
class Audit:
    """The record of one kind of suspect, which says how often to repeat the next."""

    due: int = 1  # the count at which a repeat is made even though none has helped
    seen: int = 0
    repeated: int = 0
    mended: int = 0

    def tries(self) -> int:
        self.seen += 1
        if self.mended > _WORTHWHILE * self.repeated:
            return _TRIES
        if self.seen < self.due:
            return 0
        self.due *= _AUDIT_GROWTH
        return 1


class Screen:
    """`stated` is the user's word on the noise of the value. `first` is the first that stands.

    While it `insists`, every failure is repeated, since a claim is about to rest on it.
    """

    def __init__(self, run: Run, stated: float | None) -> None:
        self.run, self.stated, self.digits, self.first = run, stated, Digits(), math.nan
        self.recent: deque[Record] = deque(maxlen=_RECENT)
        self.insists, self.uneven = False, Audit()
        self._read = self._reviewed = 0  # of the archive's arrivals
        self._judged: set[int] = set()  # the low ones among them
        self._lowest: list[Record] = []
        self._codes: dict[int, set[float]] = defaultdict(set)
        self._absurd: set[float] = set()
        self._failed, self._low, self._stray, self._high = (
            Audit(),
            Audit(),
            Audit(),
            Audit(_FIRST_HIGH),
        )

    def around(self, steps: Steps[_Returned]) -> Steps[_Returned]:
        """The same steps, with every evaluation screened, those from before the run too."""
        for record in self.run.archive.earlier:
            if not self.run.resumes:
                self._rank(record)
            elif self._suspicion(record)[0] is self._failed:
                yield Doubt([record.id])
            else:
                self._accept(record)
        return (yield from intercept(steps, self._serve))

    def doubt(self, record: Record, column: int | None = None) -> Steps[None]:
        """Set a record aside. If its number in a `column` is a code, so goes every one with it."""
        archive, ids = self.run.archive, {record.id}
        if column is not None:
            self._codes[column].add(code := read(record, column))
            ids.update(each.id for each in archive.standing() if read(each, column) == code)
        self._lowest = [each for each in self._lowest if each.id not in ids]
        self.recent = deque((each for each in self.recent if each.id not in ids), _RECENT)
        yield Doubt(sorted(ids))
        self.first = next(archive.standing(), NO_RECORD).f if self.first == record.f else self.first

    def challenge(self, suspect: Trial, column: int, gap: float, may_repeat: bool) -> Steps[bool]:
        """Doubt a number if near repeats on both sides differ from it by more than `gap`.

        A true jump, as of a fixed cost, keeps the value on one side or along its face. A vertex
        has no sides, nor has a point of a grid, and zero may be special in any way. There the
        number is tested at another point that gave it too, or else by the very same point again.
        """
        run, number = self.run, read(suspect.record, column)
        same = (
            e
            for e in self._lowest
            if read(e, column) == number and run.has_same_options(e, suspect.record)
        )
        others = [run.frame.reduce(e.x) for e in same if self._are_apart(e, suspect.record)]
        offer = Offer([np.tile(suspect.z, (2, 1))], anew=True) if may_repeat else None
        for z in (suspect.z, *others) if run.has_freedom else ():
            move = along_faces(run, z, run.rng.uniform(1, 2) * closest_spacing(run, z))
            if move is not None and np.all(run.frame.lift(z)[run.frame.lift_directions(move) != 0]):
                offer = Offer([z + np.array([move, -move])], anew=may_repeat)
                break
        if not offer:
            return False
        misses = [abs(read(each.record, column) - number) for each in (yield offer).trials]
        if may_repeat and min(misses) < gap <= max(misses):  # a jump, or the same crash again
            (again,) = (yield Offer([suspect.z[None]], anew=True)).trials
            misses = [abs(read(again.record, column) - number)]
        # One side may be wild itself, so only a side that agrees saves the number.
        is_wild = gap <= min(misses) < math.inf
        self._low.repeated += 1
        self._low.mended += is_wild
        if is_wild:
            yield from self.doubt(suspect.record, column)
        return is_wild

    def unread(self) -> Iterator[Arrival]:
        """The results that no offer was waiting for, each once. They have yet to be `passed`."""
        while self._read < len(arrivals := self.run.archive.arrivals):
            self._read += 1
            yield arrivals[self._read - 1]

    def review(self) -> Steps[None]:
        """Doubt the wild ones among the results that no step has seen, or they might be best."""
        run, archive = self.run, self.run.archive
        while self._reviewed < len(archive.arrivals):
            self._reviewed += 1
            record = archive.record_of(archive.arrivals[self._reviewed - 1])
            audit = self._suspicion(record)[0] if archive.stands(record) else None
            if audit is self._failed:
                yield Doubt([record.id])
            elif audit is self._low and run.has_place_for(record):
                yield from self._is_wild_low(run.place(record))
                self._judged.add(record.id)

    def passed(self, trial: Trial, is_needed: bool = True) -> Steps[Trial | None]:
        """The trial to go on with. A suspect that is not needed is dropped, and not repeated."""
        audit, column = self._suspicion(trial.record)
        if audit is self._low:
            is_wild = trial.record.id not in self._judged and (yield from self._is_wild_low(trial))
            audit = self._failed if is_wild else None
        if audit and not is_needed:
            return None
        if audit:
            trial = yield from self._repeat(trial, audit, column)
        if trial.f < math.inf:
            self._accept(trial.record)
            yield from self._review_first() if len(self.recent) == _WITNESSES else ()
        return trial

    def _serve(self, offer: Offer) -> Steps[Outcome]:
        outcome = yield offer
        trials, is_changed = outcome.trials, False
        for index, trial in enumerate(trials):
            if (passed := (yield from self.passed(trial))) and passed is not trial:
                trials[index], is_changed = passed, True
        yield from self.review()
        return Outcome(trials, lowest_of(trials)) if is_changed else outcome

    def _review_first(self) -> Steps[None]:
        """The first value had no others to be compared with."""
        run, (first, *others) = self.run, self.recent
        if abs(first.f) > _ABSURD * max(abs(each.f) for each in others) > 0:
            is_uniform = first.outputs.size > 1 and not np.ptp(first.outputs)
            if first.f == self.first and (is_uniform or _is_round(first.f, _ROUND + 1)):
                yield from self.challenge(
                    run.place(first), VALUE, abs(first.f) / 2, may_repeat=True
                )

    def _suspicion(self, record: Record) -> tuple[Audit | None, int]:
        """The kind of suspect that it is, if any, and the column that makes it one."""
        if record.f == math.inf or record.id in self.run.archive.doubted:
            return self._failed, VALUE
        for column, codes in self._codes.items():
            if read(record, column) in codes:
                return self._failed, column
        if not (self._lowest and self.recent):
            return None, VALUE
        if audit := self._value_suspicion(record):
            return audit, VALUE
        return self._output_suspicion(record) if self.run.has_limits else (None, VALUE)

    def _value_suspicion(self, record: Record) -> Audit | None:
        value, lowest = record.f, self._lowest[0].f
        excess = abs(value - lowest)
        if not excess and significant_digits(value) <= _ROUND:
            # A round value that comes again elsewhere, far below all others, may be a code.
            stands_out = self._runner_up(value) - value > _STANDS_OUT * self.digits.spacing(value)
            return self._low if stands_out and self._are_apart(self._lowest[0], record) else None
        if excess <= _ABSURD * abs(self.recent[-1].f - lowest) * (value > lowest):
            return None  # the usual case, told without sorting
        changes = sorted(abs(each.f - lowest) for each in self.recent)
        usual = changes[3 * (len(changes) - 1) // 4]
        overall = max(usual, abs(self.first), self.first - lowest)
        if value < lowest:
            return self._low if 0 < _ABSURD * overall < excess else None
        if 0 < _ABSURD * overall < excess:
            digits = 1 if self.digits.are_rounded(lowest) else _ROUND
            if _is_round(value, digits) or value in self._absurd:
                self._codes[VALUE].add(value)
                return self._failed
            self._absurd.add(value)
        return self._high if 0 < _ABSURD * usual < excess else None

    def _output_suspicion(self, record: Record) -> tuple[Audit | None, int]:
        """Codes are whole numbers, and far outside what the output has been."""
        assert self.run.judge
        outputs = record.outputs[: self.run.judge.residuals.start]
        is_new = outputs != self.recent[-1].outputs[: outputs.size]
        for column in np.flatnonzero(is_new & (outputs == np.rint(outputs))).tolist():
            number, before = (
                float(outputs[column]),
                np.sort([e.outputs[column] for e in self.recent]),
            )
            before = before[before != number]
            usual = max(float(np.sort(np.abs(before))[3 * (before.size - 1) // 4]), 1.0)
            if abs(number) > _ABSURD * usual and _is_round(number, 1):
                self._codes[column].add(number)
                return self._failed, column
            # The first points are round, and so are exact outputs there.
            span = before[-1] - before[0] if before.size > self.run.space.dimension + 1 else 0.0
            if max(before[0] - number, number - before[-1]) > _OUT_OF_RANGE * span > 0:
                return self._stray, column
        return None, VALUE

    def _is_wild_low(self, suspect: Trial) -> Steps[bool]:
        usual = self._runner_up(suspect.f)
        if usual == math.inf or not self._low.tries():
            return False
        gap = max((usual - suspect.f) / 2, _DISTINCT * abs(self.first - suspect.f))
        return (yield from self.challenge(suspect, VALUE, gap, may_repeat=self._has_mended))

    def _repeat(self, suspect: Trial, audit: Audit, column: int) -> Steps[Trial]:
        """The trial to go on with: a repeat, if one mends the suspect."""
        run, z, number = self.run, suspect.z, read(suspect.record, column)
        spacing, has_failed = closest_spacing(run, z), audit is self._failed
        # On a grid a near repeat is the same point, which a merely steep function must not see.
        anew = (
            has_failed
            or self._has_mended
            or (audit is self._stray and self._recurs(number, column))
        )
        tries = audit.tries() if spacing < _NEAR and (anew or run.has_freedom) else 0
        tries = max(tries, _TRIES - 1) if has_failed and self.insists else tries
        usual = (
            self._lowest[0]
            if column == VALUE and self._lowest
            else (self.recent or [NO_RECORD])[-1]
        )
        level, confirmed = read(usual, column), 0
        for attempt in range(1, tries + 1 if suspect.record.id >= 0 else 0):
            near = z + feasible_line(run, z, attempt * spacing)
            (again,) = (yield Offer([near[None]], anew=anew)).trials
            audit.repeated += 1
            found = read(again.record, column)
            confirmed += found == number < math.inf
            if confirmed == _TRIES and abs(number - level) < _ABSURD * abs(self.first - level):
                return again  # a number that is a code elsewhere may be the true one here
            if (kind := self._suspicion(again.record))[0] is self._failed:
                if again.f < math.inf:
                    yield Doubt([again.record.id])
            elif has_failed or abs(found - level) < _MENDED * abs(number - level):
                audit.mended += 1
                if number < math.inf:
                    yield from self.doubt(suspect.record, None if has_failed else column)
                return again
            elif kind[0] is not audit or audit is self._stray:
                break
        if has_failed and number < math.inf:
            yield Doubt([suspect.record.id])
        return Trial(z, math.inf) if has_failed else suspect

    def _recurs(self, number: float, column: int) -> bool:
        """Whether it is the one whole number among an output's recent values, and came before."""
        whole = {each for record in self.recent if (each := read(record, column)).is_integer()}
        return whole == {number}

    @property
    def _has_mended(self) -> bool:
        """Whether some repeat has shown that the simulator goes wrong by chance."""
        return any(
            each.mended for each in (self._failed, self._low, self._stray, self._high, self.uneven)
        )

    def _runner_up(self, value: float) -> float:
        return next((each.f for each in self._lowest if each.f != value), math.inf)

    def _are_apart(self, first: Record, second: Record) -> bool:
        return norm((first.x - second.x) / self.run.frame.units) > _DISTINCT

    def _accept(self, record: Record) -> None:
        self.digits.observe(record.f)
        self.recent.append(record)
        if not self.first < math.inf:
            self.first = record.f
        if len(self._lowest) < _LOWEST_KEPT or record.f < self._lowest[-1].f:
            self._rank(record)

    def _rank(self, record: Record) -> None:
        """Two places for each value show that it recurs, and leave room for the others."""
        same = [each for each in self._lowest if each.f == record.f]
        if not same or (len(same) == 1 and self._are_apart(same[0], record)):
            bisect.insort(self._lowest, record, key=lambda each: each.f)
            del self._lowest[_LOWEST_KEPT:]


def _is_round(number: float, digits: int) -> bool:
    return abs(number) >= _LARGEST_REAL or significant_digits(number) <= digits
