"""What an evaluation measures besides its value, and the forms in which users give it."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from conewalk._arrays import Array

Measured: TypeAlias = Mapping[str, Array]  # by each output's `key`; a number has no dimensions
SEQUENCE = "outputs"  # the one output of a function that returns them with no names


class AsRead(dict[str, Array]):
    """Outputs that conewalk itself has read. All are stored, also those that are not declared."""


class _Limited(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...


@dataclass(frozen=True)
class Output:
    """A number or a vector. Limits of size one hold for every component."""

    name: str
    lower: Array
    upper: Array
    key: str  # what a journal knows it by: a constraint's name is only its place in a list
    function: Callable[[Array], Any] | None = None  # None if `fun` returns it
    is_unnamed: bool = False  # whether `fun` returns it as a bare sequence
    is_residual: bool = False
    is_ragged: bool = False  # whether its length may change, as that of an adaptive solver does

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def fits(self, values: Array) -> bool:
        return self.lower.size == values.size or (self.lower.size == 1 and not self.is_unnamed)

    def is_violated(self, values: Array) -> bool:
        return bool(np.any((values < self.lower) | (values > self.upper)))

    def is_unusable(self, values: Array) -> bool:
        """Whether a residual is not finite, or a limited component NaN or infinitely far out."""
        if np.count_nonzero(np.isfinite(values)) == values.size:
            return False
        if self.is_residual:
            return True
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        return bool(np.any((has_lower & ~(values > -np.inf)) | (has_upper & ~(values < np.inf))))

    def regrouped(self, values: Array, length: int) -> Array:
        """So many of them, each the nearest to the limits in its stretch, or the furthest out."""
        if values.size < length:
            return values[np.arange(length) * values.size // length]
        stretches = np.arange(values.size) * length // values.size
        with np.errstate(invalid="ignore"):
            order = np.lexsort((np.fmax(values - self.upper, self.lower - values), stretches))
        return values[order[np.searchsorted(stretches, np.arange(length), side="right") - 1]]

    def read(self, returned: Any) -> Array:
        values = read_numbers(returned, self.name)
        if not (self.fits(values) or (values.size == 1 and np.isnan(values).all())):
            raise _misfit(self, values.size)
        return values


def read_numbers(returned: Any, name: str) -> Array:
    """A copy, since users reuse their buffers. None stands for NaN."""
    try:
        if isinstance(returned, str | bytes) or np.iscomplexobj(returned):
            raise TypeError
        values = np.array(returned, dtype=float)
        if np.ma.is_masked(returned):
            values[np.ma.getmaskarray(returned)] = np.nan
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be real numbers, not {returned!r:.80}") from None
    return values.ravel() if values.ndim else values


def _misfit(each: _Limited, size: int) -> ValueError:
    return ValueError(
        f"{each.name} gave {size} values, but has limits for {each.lower.size}. Give one limit for "
        "all, or one for each value."
    )


def spread_limits(each: _Limited, size: int) -> tuple[Array, Array]:
    if each.lower.size not in (1, size):
        raise _misfit(each, size)
    return np.broadcast_to(each.lower, size), np.broadcast_to(each.upper, size)


def component_names(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}[{index}]" for index in range(size)]


def read_returned(outputs: Sequence[Output], returned: Any) -> dict[str, Array]:
    """What `fun` or a caller gives for one point. A constraint's values may come by its name."""
    own = [each for each in outputs if each.function is None]
    if not isinstance(returned, Mapping) and not hasattr(returned, "keys"):
        if not own:
            raise ValueError(
                "outputs were given, but the problem has none. Declare them with the argument "
                "`outputs`, or leave them out."
            )
        if not own[0].is_unnamed:
            names = ", ".join(each.name for each in own[:10])
            raise ValueError(f"the outputs must be a dict with {names}, not {returned!r:.80}")
        return {own[0].key: own[0].read(returned)}
    if own and own[0].is_unnamed and SEQUENCE not in returned:
        if isinstance(returned, Mapping):
            raise ValueError(
                "the outputs come as a dict, so declare them as one, by name, as in "
                "outputs={'stress': (None, 200)}"
            )
        return {own[0].key: own[0].read(returned)}
    for each in own:
        if each.name not in returned:
            near = difflib.get_close_matches(each.name, [str(key) for key in returned.keys()], 1)  # noqa: SIM118
            hint = f" Is it {near[0]!r}?" if near else " Give NaN if it has no value."
            raise ValueError(f"the output {each.name!r} is missing.{hint}")
    read = {each.key: each.read(returned[each.name]) for each in outputs if each.name in returned}
    return returned | read if isinstance(returned, AsRead) else read


def split_rows(outputs: Sequence[Output], returned: Any, count: int, name: str) -> list[Any]:
    """The outputs of several points, as columns by name or as one entry each, point by point."""
    if hasattr(returned, "keys"):
        columns = {key: returned[key] for key in returned.keys()}  # noqa: SIM118
        wanted = {each.name: columns[each.name] for each in outputs if each.name in columns}
        sizes = {len(column) if np.ndim(column) else None for column in wanted.values()}
        if count == 1 and sizes != {1}:
            return [columns]
        if sizes - {count}:
            raise ValueError(
                f"{name} must have {count} entries for each output, one for each point"
            )
        listed = {key: list(column) for key, column in wanted.items()}
        return [columns | {key: column[k] for key, column in listed.items()} for k in range(count)]
    rows = list(returned) if np.iterable(returned) else [returned]
    if count == 1 and len(rows) != 1:
        return [rows]
    if len(rows) != count:
        raise ValueError(f"{name} must have {count} entries, one for each point, not {len(rows)}")
    return rows


def as_shown(outputs: Sequence[Output], measured: Measured) -> Any:
    """By name, or as one array if that is how `fun` returns them."""
    values = {each.name: measured.get(each.key, np.array(np.nan)) for each in outputs}
    if outputs and outputs[0].is_unnamed:
        return np.broadcast_to(values[SEQUENCE], outputs[0].lower.size).copy()
    return {name: v.copy() if v.ndim else float(v) for name, v in values.items()}


def as_columns(outputs: Sequence[Output], rows: Sequence[Measured]) -> Any:
    """The same for many evaluations, with a row for each; NaN where one has none."""
    columns = {}
    for each in outputs:
        found = [(k, row[each.key]) for k, row in enumerate(rows) if each.key in row]
        shape = max((v.shape for _, v in found), default=each.lower.shape * each.is_unnamed)
        columns[each.name] = column = np.full((len(rows), *shape), np.nan)
        for index, values in found:
            if values.shape == shape or values.size == 1:
                column[index] = values
    return columns[SEQUENCE] if outputs and outputs[0].is_unnamed else columns
