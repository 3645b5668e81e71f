"""The measurements that one output should match, and the model's number for each of them.

If the data and the simulator share a column, such as the time, the model is read off its curve at
the data's positions. If they share none, the numbers are paired row by row. The simulator's
positions are stored beside its outputs, so that edited data need no evaluation twice.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conewalk._arrays import Array, Indices
from conewalk._problem.outputs import Measured
from conewalk._problem.positions import (
    EITHER_WAY,
    LABELS,
    Positions,
    Unpaired,
    are_alike,
    are_same,
    curve_at,
)

_MARK = "@"  # no output's name has it


@dataclass(frozen=True, eq=False)
class Observed:
    name: str  # of the output
    values: Array  # NaN where nothing was measured
    sigma: Array
    has_sigma: bool = False
    against: str | None = None
    positions: Positions | None = None
    day_first: bool | None = None
    unit: str = ""  # of the values
    fault: str = ""  # why positions that look like numbers or dates count only as labels

    @classmethod
    def from_record(cls, name: str, record: Mapping[str, Any]) -> Observed:
        values, sigma = (np.array(record[key], dtype=float) for key in ("values", "sigma"))
        places = np.array(record.get("against", ()), dtype=float)
        positions = Positions(places, record.get("scale", "")) if places.size else None
        has_sigma, against = bool(record.get("has_sigma")), record.get("label")
        day_first, unit = record.get("day_first"), record.get("unit", "")
        return cls(name, values, sigma, has_sigma, against, positions, day_first, unit)

    def record(self) -> dict[str, Any]:
        """For the journal, from which the report draws the data."""
        columns = {"values": self.values, "sigma": self.sigma}
        more: dict[str, Any] = {"label": self.against, "has_sigma": self.has_sigma}
        if self.positions:
            columns["against"] = self.positions.values
            more |= {"scale": self.positions.scale} if self.positions.scale else {}
        more |= {} if self.day_first is None else {"day_first": self.day_first}
        more |= {"unit": self.unit} if self.unit else {}
        return more | {
            key: [None if math.isnan(each) else each for each in column.tolist()]
            for key, column in columns.items()
        }

    @property
    def rows(self) -> Indices:
        """Those that have a measurement."""
        return np.flatnonzero(~np.isnan(self.values))

    def along_curve(self, residuals: Array) -> Array:
        """In the order of their positions. Replicates share what the model lacks, so count once."""
        if not self.positions or self.positions.scale in (LABELS, EITHER_WAY):
            return residuals
        _, groups = np.unique(self.positions.values[self.rows], return_inverse=True)
        return np.bincount(groups, residuals)

    def key(self, scale: str = "") -> str:
        """Under which the simulator's positions are stored among its outputs."""
        return _MARK.join((self.name, self.against or "", scale))

    def unit_key(self, unit: str = "") -> str:
        """The same for the unit in which it gave the curve."""
        return _MARK.join((self.name, "", unit))

    def other_unit(self, outputs: Measured) -> str:
        """The simulator's, if it is not the data's."""
        units = (k.removeprefix(self.unit_key()) for k in outputs if k.startswith(self.unit_key()))
        return next((unit for unit in units if self.unit and unit != self.unit), "")

    def simulated(self, outputs: Measured) -> Positions | None:
        """The simulator's positions, if it gave any."""
        start = self.key()
        found = (key for key in outputs if self.against and key.startswith(start))
        return next((Positions(outputs[k].ravel(), k.removeprefix(start)) for k in found), None)

    def residuals(self, outputs: Measured) -> Array:
        return (self.model(outputs) - self.values[self.rows]) / self.sigma[self.rows]

    def model(self, outputs: Measured) -> Array:
        """Its number for each measurement. Raises `Unpaired`."""
        curve, rows = outputs[self.name].ravel(), self.rows
        own, data = self._comparable(outputs), self.positions
        if not (own and data):
            if not self._has_rows_for(curve):
                sizes = f"{curve.size} numbers, but the data have {self.values.size} rows"
                raise Unpaired(
                    f"the simulator must give {self.against} too, since {self.name} has {sizes}"
                    if self.against
                    else f"{self.name} has {sizes}. In its fit, name a column that both have, as "
                    'in against = "time"'
                )
            return curve[rows]
        if own.values.size != curve.size:
            sizes = f"{curve.size} numbers, but {self.against} has {own.values.size}"
            raise Unpaired(f"{self.name} has {sizes}. The simulator must give as many of each")
        wanted = data.values[rows]
        if self._is_at_data(own):
            return curve[rows]
        if EITHER_WAY in (own.scale, data.scale):
            whose = "data's" if data.scale == EITHER_WAY else "simulator's"
            raise Unpaired(
                f"the {whose} dates could have the day or the month first. Add day_first = true "
                f"or false to the fit of {self.name}"
            )
        if own.scale != data.scale:
            raise Unpaired(
                self.fault
                or f"{self.against} has {data.kind} in the data, but {own.kind} from the "
                f"simulator. Write both alike: let the simulator print {data.kind}, or give the "
                f"data a column of {own.kind} like the simulator's, and name that as against"
                + ". Or leave out against, to pair them row by row" * self._has_rows_for(curve)
            )
        return curve_at(own, curve, wanted, self.against or "")

    def whole_curve(self, outputs: Measured) -> tuple[Array, Array] | None:
        """The model in order, between the measurements too, if it is known there."""
        own, data = self._comparable(outputs), self.positions
        if not (own and data and own.scale == data.scale and own.scale not in (LABELS, EITHER_WAY)):
            return None
        wanted = data.values[self.rows]
        between = (own.values > wanted.min()) & (own.values < wanted.max())
        between &= ~np.isin(own.values, wanted)
        places = np.append(wanted, own.values[between])
        curve = np.append(self.model(outputs), outputs[self.name].ravel()[between])
        order = np.argsort(places, kind="stable")
        return places[order], curve[order]

    def is_paired_blindly(self, outputs: Measured) -> bool:
        """Whether it goes row by row, although the user named a column to go by."""
        return bool(self.against) and not self._comparable(outputs)

    def pairing(self, outputs: Measured) -> str:
        """How `model` finds its numbers, in words."""
        if not (own := self._comparable(outputs)):
            return "paired with the data row by row"
        if own.scale == LABELS or self._is_at_data(own):
            return f"paired with the data by {self.against}"
        return f"interpolated at the data's {self.against}"

    def _is_at_data(self, own: Positions) -> bool:
        assert self.positions
        rows = self.rows
        return rows[-1] < own.values.size and are_same(
            self.positions.values[rows], own.values[rows]
        )

    def _has_rows_for(self, curve: Array) -> bool:
        """The data may end in rows with no measurement, which the model need not have."""
        return bool(self.rows[-1] < curve.size <= self.values.size)

    def _comparable(self, outputs: Measured) -> Positions | None:
        """None also if their kind is not the data's, and nothing speaks against going by rows."""
        if not ((own := self.simulated(outputs)) and (data := self.positions)):
            return None
        own, rows = own.settled(self.day_first).converted(data), self.rows
        if own.are_numbers == data.are_numbers or not self._has_rows_for(own.values):
            return own
        if LABELS in (own.scale, data.scale):
            return own if self.fault else None
        return None if are_alike(data.values[rows], own.values[rows]) else own


def observed_in(objective: Mapping[str, Any]) -> list[Observed]:
    """The data of a problem file's fit, in the order of their residuals."""
    return [Observed.from_record(*pair) for pair in dict(objective.get("fit", {})).items()]


def is_beside(key: str) -> bool:
    """Whether this is no output, but the positions or the unit of one."""
    return _MARK in key


def shown_name(key: str) -> str:
    """An output's, or that of the column which the positions came from; empty for a unit."""
    return key.split(_MARK)[1] if is_beside(key) else key
