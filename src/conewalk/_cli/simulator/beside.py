"""What a simulator gives beside a curve that is fitted: its positions, and its unit.

The positions are in the output that `against` names. If none is listed, they are looked for next
to the curve: in the same table, or under that key in the same dict. They may be dates, so they are
read here and not as an output is.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from conewalk._cli.simulator import printed
from conewalk._cli.simulator.objective import Reading
from conewalk._cli.simulator.readers import Column, Key, Reader, entry, last_json
from conewalk._cli.text import names
from conewalk._cli.text.moments import Misfit, in_column, read_positions
from conewalk._cli.text.numerals import read_number
from conewalk._cli.text.units import plain_unit, split_heading
from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.observed import Observed
from conewalk._problem.positions import Positions

_Found = Iterator[tuple[str, Reading]]


def in_text(
    data: Observed,
    readers: Mapping[str, Reader],
    scanned: Mapping[str, Any],
    readings: Mapping[str, Reading],
) -> _Found:
    """For a command. `scanned` has what each output's reader looked at."""
    reader, against = readers[data.name], data.against or ""
    listed = readers.get(against)
    source = listed.where() if listed else f"beside {data.name}"
    try:
        if isinstance(reader, Column) and isinstance(reader.column, str):
            is_near = isinstance(listed, Column) and listed.file == reader.file
            heading = getattr(listed, "column", None) if is_near else None if listed else against
            others = [heading] if heading and isinstance(heading, str) else []
            sheet, rows = reader.table(scanned[data.name].text, others)
            if data.unit and (unit := sheet.unit(reader.column)):
                yield data.unit_key(plain_unit(unit)), Reading(np.zeros(0), "")
            if others and others[0] in sheet:
                mark = reader.decimal
                number = (lambda text: printed.number(text, mark)) if mark else None
                yield _reading(data, in_column(sheet, rows, others[0], number), source)
                return
            spare = _unread(sheet.spare, reader, readers) if others and not listed else []
            if spare and data.name in readings:
                doubt = _other_columns(against, reader, spare)
                yield data.name, readings[data.name]._replace(doubt=doubt)
        if listed and against in readings and not readings[against].fault:
            yield _reading(data, Positions(readings[against].values.ravel()), source)
        elif isinstance(listed, Key) and scanned[against].text:
            found = entry(last_json(scanned[against].text), listed.key)
            yield _reading(data, _positions(found), source)
        elif listed:
            yield data.key(), readings[against]
        elif against and isinstance(reader, Key):
            yield from in_dict(data, last_json(scanned[data.name].text), {data.name: reader.key})
    except ValueError as error:
        yield data.key(), Reading(np.array(np.nan), source, fault=str(error).rstrip("."))


def _unread(headings: list[str], reader: Column, readers: Mapping[str, Reader]) -> list[str]:
    """Without the curves of other outputs, so that all of one table get the same advice."""
    near = (each for each in readers.values() if each.file == reader.file)
    taken = {str(each.column).casefold() for each in near if isinstance(each, Column)}
    return [h for h in headings if not taken & {h.casefold(), split_heading(h)[0].casefold()}]


def _other_columns(against: str, reader: Column, spare: list[str]) -> str:
    file = f'file = "{reader.file}", ' * bool(reader.file)
    mend = f'add it to [outputs], as in {against} = {{ {file}column = "{spare[0]}" }}'
    return (
        f"{reader.file or 'The output'} has no column {against!r}, but it has "
        f"{names.listed(spare)}. If {against} is among those, "
        f"{mend if is_name(against) else 'give it the same heading in both tables'}"
    )


def in_dict(data: Observed, outputs: Any, keys: Mapping[str, str]) -> _Found:
    """For a function, or JSON. `keys` are those of the outputs that are listed."""
    if not (against := data.against):
        return
    source, found = f"beside {data.name}", None
    try:
        if against in keys:
            found = entry(outputs, keys[against])
        else:
            index = getattr(entry(outputs, keys[data.name]), "index", None)  # of a pandas Series
            found = index if getattr(index, "name", None) == against else None
            for key in (against, re.sub(r"[^.]*$", "", keys[data.name]) + against):
                with suppress(ValueError):
                    found = entry(outputs, key)
        if found is not None:
            yield _reading(data, _positions(found), source)
    except (TypeError, ValueError) as error:
        yield data.key(), Reading(np.array(np.nan), source, fault=str(error))


def _positions(found: Any) -> Positions:
    values = np.asarray(found).ravel()
    if values.dtype.kind in "iuf":
        is_like_dates = values.size and np.all((values > 1e7) & (values < 1e8) & (values % 1 == 0))
        if not is_like_dates:
            return Positions(values.astype(float))
        values = values.astype(int)
    if values.dtype.kind == "m" or any(hasattr(each, "total_seconds") for each in values[:1]):
        return Positions(values.astype("m8[ns]") / np.timedelta64(1, "s"), "s")
    if values.dtype.kind == "M":
        values = values.astype("M8[us]")
    texts = ["" if each is None else str(each).strip() for each in values.tolist()]

    def number(row: int) -> float:
        if (value := read_number(texts[row])) is None:
            raise ValueError(f"{texts[row]!r:.60} is not a number, as the others are")
        return value

    try:
        return read_positions(texts, number)
    except Misfit as misfit:
        reason = misfit.reason and f"{texts[misfit.row]!r:.60} {misfit.reason}"
        raise ValueError(reason or misfit.__cause__) from None


def _reading(data: Observed, positions: Positions, source: str) -> tuple[str, Reading]:
    return data.key(positions.scale), Reading(positions.values, source, positions.span_text())
