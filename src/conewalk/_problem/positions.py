"""Where along a curve each number lies, and the curve's value anywhere between.

A simulator prints its curve at the times that suit it, and a gauge was read at others. Both give
their positions as plain numbers with a *scale*, which says whether those are dates, minutes or
labels. Two columns can be compared only if one scale can be turned into the other.

Units of time, from nanoseconds to days, are converted if both sides state one. Dates must have a
time zone on both sides or on neither. The data may be in any order, with repeats and gaps, but a
position outside the simulated span fails the evaluation. The error of interpolation counts as
misfit.
"""

from __future__ import annotations

from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from conewalk._arrays import Array

# A scale is one of these, or the unit of plain numbers, which may be empty.
DATES, ZONED = "dates", "dates with a time zone"  # in days since EPOCH
EITHER_WAY = "dates whose day and month could be swapped"  # read with the day first
CLOCK = "times of day"  # in hours
LABELS = "labels"  # a hash of each
EPOCH, DAY = datetime(1970, 1, 1), timedelta(days=1)
_SECONDS = {
    name: seconds
    for seconds, names in (
        (1e-9, "ns"),
        (1e-6, "us µs μs"),
        (1e-3, "ms"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    )
    for name in names.split()
}
_SAME = 0.01  # of the gap to the next position: what printing with few digits may shift one by
_MOST_JUMPS = 0.25  # of the positions; with more, it is a table of several curves


class Unpaired(ValueError):
    """The simulator's curve has no value for some of the data."""


class Positions(NamedTuple):
    values: Array  # NaN where there is none
    scale: str = ""

    @property
    def are_numbers(self) -> bool:
        return self.scale not in (DATES, ZONED, EITHER_WAY, CLOCK, LABELS)

    @property
    def kind(self) -> str:
        if self.are_numbers:
            return f"numbers in {self.scale}" if self.scale else "plain numbers"
        return self.scale

    def text(self, value: float) -> str:
        if self.scale in (DATES, ZONED, EITHER_WAY):
            moment = EPOCH + timedelta(seconds=round(value * 86400))
            return str(moment).removesuffix(" 00:00:00") + " UTC" * (self.scale == ZONED)
        if self.scale == CLOCK:
            return str(timedelta(seconds=round(value * 3600)))
        return f"{value:.10g} {self.scale}".strip()

    def span_text(self) -> str:
        known = self.values[~np.isnan(self.values)]
        with suppress(ValueError, OverflowError):
            if self.scale != LABELS:
                return f"{self.kind}, from {self.text(known.min())} to {self.text(known.max())}"
        return self.kind

    def settled(self, day_first: bool | None) -> Positions:
        """As plain dates, if the user has said which way round they are."""
        if self.scale != EITHER_WAY or day_first is None:
            return self
        return Positions(self.values if day_first else np.vectorize(_swapped)(self.values), DATES)

    def converted(self, other: Positions) -> Positions:
        """In the other's unit, where that is known how. A missing unit is taken for the same."""
        if not (self.are_numbers and other.are_numbers):
            return self
        if self.scale in _SECONDS and other.scale in _SECONDS:
            return Positions(
                self.values * _SECONDS[self.scale] / _SECONDS[other.scale], other.scale
            )
        return self if self.scale and other.scale else Positions(self.values, other.scale)


def _swapped(days: float) -> float:
    if np.isnan(days):
        return days
    moment = EPOCH + days * DAY
    return (moment.replace(day=moment.month, month=moment.day) - EPOCH) / DAY


def are_same(first: Array, second: Array) -> bool:
    """Row by row, up to the digits that printing loses."""
    distinct = np.unique(first)
    gaps = np.diff(distinct) if distinct.size > 1 else np.abs(distinct) * 1e-6
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return bool(np.all(np.abs(first - second) <= _SAME * nearest[distinct.searchsorted(first)]))


def are_alike(first: Array, second: Array) -> bool:
    """Whether they are the same from another origin and in another unit, as dates and days are."""
    if not (np.ptp(first) > 0 and np.ptp(second) > 0):
        return bool(np.ptp(first) == np.ptp(second))
    return are_same(*((each - each.min()) / np.ptp(each) for each in (first, second)))


def curve_at(own: Positions, curve: Array, wanted: Array, name: str) -> Array:
    """By monotone cubics, which follow a smooth curve closely and never overshoot a sharp one.

    Two neighbouring rows at one position are a jump, and at the jump itself the second counts.
    `name` is that of the positions, for messages.
    """
    from scipy.interpolate import PchipInterpolator  # it is slow to import, and seldom needed

    places, curve, is_jump = _in_order(own, curve, name)
    if own.scale == LABELS:
        if (missing := np.flatnonzero(~np.isin(wanted, places))).size:
            raise Unpaired(f"the simulator has no {name} like that of measurement {missing[0] + 1}")
        return curve[places.searchsorted(wanted)]
    gaps = np.diff(np.unique(places))
    slack = _SAME * gaps[[0, -1]] if gaps.size else (0.0, 0.0)
    if (outside := wanted[(wanted < places[0] - slack[0]) | (wanted > places[-1] + slack[1])]).size:
        raise Unpaired(
            f"the data have {name} = {own.text(outside[0])}, which is outside the simulated span, "
            f"from {own.text(places[0])} to {own.text(places[-1])}. Simulate all of the data's "
            "span, or take such rows out"
        )
    wanted = np.clip(wanted, places[0], places[-1])
    before = places.searchsorted(wanted, side="right") - 1
    found = np.where(places[before] == wanted, curve[before], np.nan)
    has_value = np.isfinite(curve)
    piece = np.cumsum(np.append(0, is_jump | ~has_value[1:] | ~has_value[:-1]))
    between = np.flatnonzero(places[before] < wanted)
    between = between[piece[before[between]] == piece[before[between] + 1]]
    between = between[np.argsort(before[between], kind="stable")]
    numbers, firsts = np.unique(piece[before[between]], return_index=True)
    for number, members in zip(numbers, np.split(between, firsts[1:]), strict=False):
        rows = slice(*piece.searchsorted([number, number + 1]))
        with np.errstate(all="ignore"):  # slopes overflow where a curve has decayed to nothing
            found[members] = PchipInterpolator(places[rows], curve[rows])(wanted[members])
    return found


def _in_order(own: Positions, curve: Array, name: str) -> tuple[Array, Array, Array]:
    """The positions and the curve with no row twice, and whether each step is a jump."""
    if (blank := np.flatnonzero(np.isnan(own.values) & ~np.isnan(curve))).size:
        raise Unpaired(f"row {blank[0] + 1} of the simulator's curve has no {name}")
    if not (rows := np.flatnonzero(~np.isnan(own.values))).size:
        raise Unpaired(f"the simulator's curve has no row with a {name}")
    is_falling = own.values[rows[-1]] < own.values[rows[0]]
    rows = rows[::-1] if is_falling else rows
    rows = rows[np.argsort(own.values[rows], kind="stable")]
    places, curve = own.values[rows], curve[rows]
    is_new = np.append(True, (places[1:] != places[:-1]) | (curve[1:] != curve[:-1]))
    is_apart = np.abs(np.diff(rows))[is_new[1:]] > 1
    places, curve = places[is_new], curve[is_new]
    is_jump = places[1:] == places[:-1]
    most = 0 if own.scale == LABELS else _MOST_JUMPS * np.count_nonzero(~is_jump)
    if np.any(is_jump & is_apart) or np.any(is_jump[1:] & is_jump[:-1]) or is_jump.sum() > most:
        first = places[1:][is_jump][0]
        where = f"for one {name}" if own.scale == LABELS else f"at {name} = {own.text(first)}"
        raise Unpaired(
            f"the simulator has different numbers {where}. Give each curve an output of its own, "
            f"and print {name} with all its digits"
        )
    return places, curve, is_jump
