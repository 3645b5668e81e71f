"""A short field in a template narrows its variable, so that what is written is the very point."""

from __future__ import annotations

import math
from collections.abc import Collection
from decimal import Decimal

import numpy as np

from conewalk._cli.simulator.templates import Field, written
from conewalk._problem.kinds import Kinds, read_kinds
from conewalk._problem.stated.variables import Variables

_ALL_DIGITS = 17  # so many tell any two floats apart
_FINEST = 1e-8  # of a variable's size: a finer grid gains nothing, and is harder to search
_FEWEST_STEPS = 100  # below a log scale's lower bound, or its small values would be out of reach
_USUAL_PRECISION = 6


class ShortField(ValueError):
    """Why a field cannot show every value of its variable."""


def narrowed_kinds(
    variables: Variables, fields: Collection[Field], constrained: Collection[int]
) -> Kinds | None:
    """Fixed decimals make a grid. So do significant digits, where rounding could break a row."""
    steps, digits = variables.steps.copy(), np.zeros(len(variables.names), dtype=int)
    columns = {name: column for column, name in enumerate(variables.names)}
    # A choice has its list, which no field narrows.
    fields = [f for f in fields if f.name in columns and columns[f.name] not in variables.choices]
    for field in sorted(fields, key=lambda field: (field.kind != "f", _digits(field))):
        k = columns[field.name]
        low, high = variables.lb.item(k), variables.ub.item(k)
        if not field.kind or (field.kind in "eg" and _digits(field) >= _ALL_DIGITS):
            continue
        if low == high and float(written(low, field.format)) != low:
            raise ShortField(
                f"{field.text} cannot show {low!r}, at which {field.name} is fixed. Give it more "
                f"digits, or write {{{field.name}}}"
            )
        if low == high:
            continue
        if field.kind == "d" and field.name not in variables.whole:
            raise ShortField(f"{field.text} is for whole numbers. Give {field.name} integer = true")
        if field.kind in "eg" and not steps[k] and k not in constrained:
            digits[k] = digits[k] or _digits(field)
        elif not steps[k]:
            steps[k] = _new_step(field, low, high, bool(variables.is_log[k]))
        elif (unit := _last_place(field, low, high)) is None or _decimal(steps[k]) / unit % 1:
            raise ShortField(
                f"{field.text} cannot show every multiple of {steps[k]:g} that {field.name} may "
                f"take. Give it more digits, or write {{{field.name}}}"
            )
    for field in filter(lambda field: _overflows(field, variables), fields):
        is_rounded = field.precision == 0 and field.name not in variables.whole
        raise ShortField(
            f"{field.text} may take more than its {field.width} columns. Widen it, give it fewer "
            "digits, or leave the width out"
            + f". It is written with a decimal point, unless {field.name} has integer = true"
            * is_rounded
        )
    return read_kinds(None, steps, variables.is_log, len(steps), digits, variables.choices)


def _overflows(field: Field, variables: Variables) -> bool:
    """Whether a value may take more columns than the field's width."""
    k = variables.names.index(field.name)
    ends = [end for end in (variables.lb.item(k), variables.ub.item(k)) if math.isfinite(end)]
    step, is_fixed = variables.steps.item(k), variables.lb[k] == variables.ub[k]
    near = [end * (1 - 1 / 7e3) for end in ends] * (not is_fixed)  # with all their digits
    values = [float(_decimal(step) * round(v / step)) if step else v for v in (*ends, *near)]
    texts = (written(int(v) if field.name in variables.whole else v, field.format) for v in values)
    return bool(field.width) and any(len(text) > field.width for text in texts)


def _digits(field: Field) -> int:
    precision = _USUAL_PRECISION if field.precision is None else field.precision
    return max(precision + (field.kind == "e"), field.kind == "g")


def _last_place(field: Field, low: float, high: float) -> Decimal | None:
    """What a one in the field's last digit is worth, at most. None if that has no limit."""
    if field.kind in "df":
        return Decimal(1).scaleb(-_digits(field) * (field.kind == "f"))
    if (size := max(abs(low), abs(high))) == math.inf:
        return None
    return Decimal(1).scaleb(math.ceil(math.log10(size)) - _digits(field))


def _new_step(field: Field, low: float, high: float, is_log: bool) -> float:
    mend = f"Write {{{field.name}}}, which has all the digits"
    if (unit := _last_place(field, low, high)) is None:
        raise ShortField(
            f"{field.text} rounds {field.name}, which could break a constraint. {mend}, or give "
            "it a min and a max"
        )
    step = float(unit)
    if math.floor(min(high, 1e100) / step) <= math.ceil(max(low, -1e100) / step) or (
        is_log and low < _FEWEST_STEPS * step and low > 0
    ):
        raise ShortField(
            f"{field.text} is too coarse for {field.name} from {low:g} to {high:g}. {mend}"
        )
    size = max((abs(end) for end in (low, high) if math.isfinite(end)), default=1.0)
    return max(step, float(Decimal(1).scaleb(math.ceil(math.log10(_FINEST * (size or 1.0))))))


def _decimal(step: float) -> Decimal:
    return Decimal(repr(float(step)))
