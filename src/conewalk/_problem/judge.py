"""Whether an evaluation's outputs meet their limits."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence

import numpy as np

from conewalk._arrays import Array, Indices, Mask
from conewalk._geometry.limits import Limits
from conewalk._problem.outputs import Measured, Output, component_names, spread_limits
from conewalk._status import NO_ROOM, NOISY_LIMITS

_TOLERANCE = 1e-8  # of an output's size, unless the user gives one
_SIGNIFICANT = 3.0  # standard deviations
_ROOM = 1e-3  # of an output's size
_ACTIVE = 1e-6  # of an output's size
_ALIKE = 5  # evaluations that meet a limit with the very same value: that is no chance
_LARGEST = 1e100  # stands in for an infinite output on the allowed side


class Judge:
    """It has no `limits` until a first evaluation has shown how long each output is.

    A side is met if its excess, or an equality's size, is at most its `allowance`.
    """

    def __init__(self, outputs: tuple[Output, ...], tolerance: float | None, n: int) -> None:
        self._outputs = outputs
        self.has_limits = any(each.is_limited for each in outputs)
        self._stated, self._wanted = tolerance, n + 2
        self._lengths: list[int] = []
        self._last: tuple[Measured | None, Array] = None, np.zeros(0)
        self._early: list[Array] = []
        self.limits = Limits(np.zeros(0), np.zeros(0))
        self.sizes = self.allowance = self._noise = self._spacing = np.zeros(0)
        self._is_tight: Mask = np.zeros(0, dtype=bool)
        self.has_room = self._is_tight  # as a point that meets all inequalities has shown
        self.residuals = slice(0, None)  # their place in what `flatten` gives
        # Whether a side has had one value wherever it was met; that value; and how often.
        self._is_level, self._level, self._times_met = self._is_tight, np.zeros(0), np.zeros(0)
        self.names: list[str] = []  # of the sides

    @property
    def tolerance(self) -> Array:
        """For each side, if it is an equality or has no room."""
        if self._stated is not None:
            return np.full(len(self.limits), self._stated)
        return np.maximum(_TOLERANCE * self.sizes, _SIGNIFICANT * self._noise + self._spacing / 2)

    @property
    def notes(self) -> list[str]:
        """What a user should know of how the limits were judged."""
        is_noisy = np.any(self.allowance < 0)
        return [NOISY_LIMITS] * bool(is_noisy) + [NO_ROOM] * bool(self._is_tight.any())

    def covers(self, measured: Measured) -> bool:
        """Whether it has a number for every output that is limited, and for every residual."""
        return all(_has(measured, each) for each in self._outputs)

    def flatten(self, measured: Measured) -> Array:
        """The limited outputs of a successful evaluation, then any residuals, as one vector."""
        if measured is self._last[0]:  # each is asked for several times in a row
            return self._last[1]
        parts = [measured[each.key].reshape(-1) for each in self._outputs]
        if not self._lengths:
            self._begin([part.size for part in parts])
        for place, (each, length) in enumerate(zip(self._outputs, self._lengths, strict=True)):
            if (size := parts[place].size) == length:
                continue
            if not (each.is_ragged and size):
                raise ValueError(
                    f"{each.name} gave {size} values, where it gave {length} before. An output "
                    "with a limit, or the residuals of a fit, must have the same length at every "
                    "point."
                )
            parts[place] = each.regrouped(parts[place], length)
        self._last = measured, np.minimum(np.maximum(np.concatenate(parts), -_LARGEST), _LARGEST)
        return self._last[1]

    def observe(self, values: Array) -> bool:
        """The first evaluations give the outputs their sizes. Returns whether verdicts change."""
        if not self.has_limits:
            return False
        is_inequality = ~self.limits.is_equality
        if np.count_nonzero(self._is_level):
            excess = self.limits.excess(values)
            self._level = np.where(self._times_met == 0, excess, self._level)
            self._times_met += (is_met := excess <= 0)
            self._is_level &= ~is_met | (excess == self._level)
        if np.count_nonzero(is_inequality & ~self.has_room):
            excess = self.limits.excess(values)
            if not np.count_nonzero(is_inequality & (excess > 0)):
                self.has_room |= is_inequality & (self.sizes > 0) & (excess < -_ROOM * self.sizes)
        if len(self._early) >= self._wanted:
            return False
        self._early.append(np.abs(self.limits.excess(values)))
        ranked = np.sort(self._early, axis=0)
        # The median of those that are not zero, since a start may lie exactly on a limit.
        middle = np.minimum(
            (len(ranked) + np.count_nonzero(ranked == 0, axis=0)) // 2, len(ranked) - 1
        )
        typical = np.take_along_axis(ranked, middle[None], axis=0)[0]
        self.sizes = np.maximum(typical, np.abs(self.limits.levels))
        self._update()
        return bool(self.limits.is_equality.any())

    def allow_for(self, noise: Array, spacing: Array, is_tight: Mask) -> None:
        """Take what a method has shown: each side's noise and rounding, and those with no room."""
        self._noise, self._spacing, self._is_tight = noise, spacing, is_tight
        self._update()

    def shortfall(self, values: Array) -> float:
        """How far the worst side is from counting as met; 0 if all are."""
        excess = self.limits.excess(values)
        excess = np.where(self.limits.is_equality, np.abs(excess), excess)
        return float((excess - self.allowance).max(initial=0.0))

    def is_within_limits(self, values: Array) -> bool:
        """As observed, without the margin that noise calls for."""
        violations = self.limits.violations(self.limits.excess(values))
        return not np.count_nonzero(violations > np.maximum(self.allowance, 0.0))

    def misses(self, rows: Sequence[Measured], values: Array, skipped: Container[int]) -> list[int]:
        """Of evaluations with these outputs and values, those not known to be within the limits."""
        return [
            index
            for index, (row, value) in enumerate(zip(rows, values.tolist(), strict=True))
            if index in skipped
            or not (math.isfinite(value) and self.covers(row))
            or not self.is_within_limits(self.flatten(row))
        ]

    def maxcv(self, values: Array) -> float:
        return float(self.limits.violations(self.limits.excess(values)).max(initial=0.0))

    def describe(self, side: int | np.intp) -> str:
        limits = self.limits
        relation = "=" if limits.is_equality[side] else "<=" if limits.signs[side] > 0 else ">="
        return f"{self.names[side]} {relation} {limits.levels[side]:.12g}"

    def active_sides(self, values: Array) -> Indices:
        """A side that only passes or fails is at its limit wherever it is met, so it is none."""
        near = _ACTIVE * self.sizes + 2 * (_SIGNIFICANT * self._noise + self._spacing)
        is_flag = self._is_level & (self._times_met >= _ALIKE) & ~self._is_tight
        return np.flatnonzero((np.abs(self.limits.excess(values)) <= near) & ~is_flag)

    def active(self, values: Array) -> list[str]:
        return list(map(self.describe, self.active_sides(values)))

    def worst(self, values: Array) -> str:
        violations = self.limits.violations(self.limits.excess(values))
        side = int((violations - np.maximum(self.allowance, 0.0)).argmax())
        return f"{self.describe(side)} by {violations[side]:.3g}"

    def _begin(self, lengths: list[int]) -> None:
        pairs = list(zip(self._outputs, lengths, strict=True))
        limits = (spread_limits(each, length) for each, length in pairs)
        self.limits = Limits(*map(np.concatenate, zip(*limits, strict=True)))
        limited = [(each, length) for each, length in pairs if each.is_limited]
        names = [name for each, length in limited for name in component_names(each.name, length)]
        self.residuals = slice(len(names), None)
        self.names, self._lengths = [names[column] for column in self.limits.columns], lengths
        self.sizes = self._noise = self._spacing = np.zeros(len(self.limits))
        self._is_tight, self.has_room = np.zeros((2, len(self.limits)), dtype=bool)
        self._is_level = ~self.limits.is_equality
        self._level, self._times_met = np.zeros((2, len(self.limits)))
        self._update()

    def _update(self) -> None:
        has_no_room = self.limits.is_equality | self._is_tight
        self.allowance = np.where(has_no_room, self.tolerance, -_SIGNIFICANT * self._noise)


def unmeasured(outputs: Iterable[Output], measured: Measured) -> list[str]:
    """The names of those that have limits, and no number to judge."""
    return [each.name for each in outputs if each.is_limited and not _has(measured, each)]


def _has(measured: Measured, output: Output) -> bool:
    values = measured.get(output.key)
    return values is not None and output.fits(values) and not output.is_unusable(values)
