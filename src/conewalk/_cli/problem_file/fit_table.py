"""The `fit` of a problem file: the measurements that outputs should match."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from conewalk._cli.problem_file.outputs_table import read_decimal
from conewalk._cli.problem_file.tables import Table
from conewalk._cli.text.moments import as_labels, in_column
from conewalk._cli.text.numerals import says_no_number
from conewalk._cli.text.spreadsheet import Row, Spreadsheet
from conewalk._cli.text.units import plain_unit
from conewalk._problem.loss import Loss, read_loss
from conewalk._problem.observed import Observed
from conewalk._problem.positions import EITHER_WAY
from conewalk._problem.stated.entries import plain

_OF_A_FILE = ("column", "sheet", "against", "day_first", "decimal")
_KEYS = ("file", *_OF_A_FILE, "sigma", "value")


def read_fit(objective: Table) -> dict[str, Observed]:
    """The data, by output."""
    observed = {}
    for name, keys, entry in objective.named("fit"):
        entry = entry if isinstance(entry, dict) else {"value": entry}
        table = Table(objective.document, keys, entry, _KEYS)
        if ("file" in table) == ("value" in table):
            reason = 'give either file = "observed.csv" with its column, or the measured value'
            raise table.error(None, reason)
        observed[name] = _from_file(table, name) if "file" in table else _from_values(table, name)
    if "fit" in objective and not observed:
        raise objective.error("fit", 'write fit = { flow = { file = "observed.csv" } }')
    return observed


def read_fit_loss(objective: Table) -> Loss | None:
    if "fit" not in objective:
        for key in {"loss", "f_scale"} & objective.entries.keys():
            raise objective.error(
                key, "this goes with fit. Add a fit to [objective], or leave this out"
            )
        return None
    f_scale = objective.number("f_scale") if "f_scale" in objective else 1.0
    try:
        return read_loss(plain(objective.entries.get("loss", "linear")), f_scale)
    except ValueError as error:
        raise objective.error(str(error).split()[0], str(error)) from None


def _from_values(table: Table, name: str) -> Observed:
    for key in sorted(table.entries.keys() & _OF_A_FILE):
        raise table.error(key, "this goes with file, and not with value. Leave it out")
    given = table.entries["value"]
    values = [plain(each) for each in (given if isinstance(given, list) else [given])]
    if not values or not all(type(v) in (int, float) and abs(v) < 1e300 for v in values):
        raise table.error("value", f"this must be a number or a list of them, not {given!r:.60}")
    sigma = np.full(len(values), _one_sigma(table))
    return Observed(name, np.array(values, dtype=float), sigma, "sigma" in table)


def _one_sigma(table: Table) -> float:
    sigma = (table.number("sigma") or 0.0) if "sigma" in table else 1.0
    if not 0 < sigma < math.inf:
        raise table.error("sigma", "this must be a positive number, or a column's name")
    return sigma


def _from_file(table: Table, name: str) -> Observed:
    document, path = table.document, table.path("file", table.text("file") or "")
    column, against, warn = (
        table.text("column") or name,
        table.text("against"),
        document.warnings.append,
    )
    errors = table.entries["sigma"] if isinstance(plain(table.entries.get("sigma")), str) else None
    sigma, which = 0.0 if errors else _one_sigma(table), table.text("sheet")
    day_first = table.flag("day_first") if "day_first" in table else None
    decimal = read_decimal(table)
    naming_it = f'Add decimal = "," or decimal = "." to the fit of {name}, to name the mark.'
    try:
        wanted = list(dict.fromkeys(filter(None, (column, errors, against))))
        sheet = Spreadsheet(
            path,
            wanted,
            shared=[against or ""],
            sheet=which,
            encoding=document.encoding,
            decimal=decimal,
            naming_it=naming_it,
            warn=warn,
        )
        rows = [None if _is_gap(sheet.text(row, column)) else row for row in sheet.rows]
        if not any(rows):
            raise ValueError(
                f"{path}: the column {column!r} has no numbers. Name the column of measurements "
                'with column = "..."'
            )
        if gaps := [row.line for row, kept in zip(sheet.rows, rows, strict=True) if not kept]:
            warn(f"{sheet.place}: the fit leaves out {sheet.count(gaps)} with no {column}.")
        try:
            values = np.array([sheet.number(row, column) if row else math.nan for row in rows])
            sigmas = [_sigma(sheet, row, errors) if row else math.nan for row in rows if errors]
        except ValueError as error:
            gap = " Where nothing was measured, write NA." * ("decimal" not in str(error))
            raise ValueError(f"{error}{gap}") from None
        units = plain_unit(sheet.unit(column)), plain_unit(sheet.unit(errors)) if errors else ""
        if units[1] and units[1] != units[0] and (units[0] or units[1] == "%"):
            reason = f"{errors} is in {units[1]}, and {column} is not"
            warn(
                f"{path}: {reason}. It is taken as it stands, in the unit of {column}. Convert it "
                "if that is wrong."
            )
    except ValueError as error:
        raise table.error("file", str(error)) from None
    data = Observed(
        name,
        values,
        np.array(sigmas) if errors else np.full(values.size, sigma),
        has_sigma="sigma" in table,
        against=against or None,
        day_first=day_first,
        unit=units[0],
    )
    data = _placed(data, sheet, rows, against) if against else data
    if data.positions and data.positions.scale == EITHER_WAY:
        warn(
            f"{path}: the dates could have the day or the month first, so they can only be paired "
            f"with the very same ones. Add day_first = true or false to the fit of {name}."
        )
    return data


def _placed(data: Observed, sheet: Spreadsheet, rows: list[Row | None], against: str) -> Observed:
    """A fault matters only if the simulator has positions too, so it is kept and not raised."""
    try:
        positions = in_column(sheet, rows, against).settled(data.day_first)
        for row, position in zip(rows, positions.values.tolist(), strict=True):
            if row and math.isnan(position):
                raise sheet.error(row.line, f"the measurement has no {against}. Fill it in.")
    except ValueError as error:
        texts = [sheet.text(row, against) or "-" if row else "" for row in rows]
        return replace(data, positions=as_labels(texts), fault=str(error))
    return replace(data, positions=positions)


def _is_gap(text: str) -> bool:
    return text in ("", "-", "–", "—") or says_no_number(text)


def _sigma(sheet: Spreadsheet, row: Row, heading: str) -> float:
    if (number := sheet.number(row, heading)) <= 0:
        reason = (
            f"{heading} is {number:g}, but an uncertainty must be positive. Correct it, or remove "
            "the row."
        )
        raise sheet.error(row.line, reason)
    return number
