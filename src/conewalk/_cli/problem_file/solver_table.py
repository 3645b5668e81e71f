"""The [solver] table of a problem file."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from conewalk._cli.problem_file.tables import Table
from conewalk._driver.settings import read_settings
from conewalk._methods.options import as_count
from conewalk._problem.stated.entries import plain

_NUMBERS = ("max_evals", "target", "tol", "constraint_tol")
_KEYS = [*_NUMBERS, "max_time", "method", "options", "seed", "batch", "workers"]
_KEYS += ["on_error", "progress", "journal", "scheduler", "asynchronous"]


class Solver(NamedTuple):
    settings: dict[str, Any]  # for `Optimizer`, with the target in the sense to minimise
    workers: int
    skip_errors: bool
    progress: bool
    journal: Path
    scheduler: str | None
    has_method: bool = False  # whether the file names one
    has_width: bool = False  # whether it gives workers or batch

    @property
    def takes_all_workers(self) -> bool:
        return bool(self.scheduler and self.settings["asynchronous"] and not self.has_width)


def read_solver(top: Table, sign: float, is_trade_off: bool, flags: Mapping[str, int]) -> Solver:
    """The `flags` of the command count as entries, and override those of the file."""
    table, path = top.table("solver", _KEYS), top.document.path
    table.entries.update(flags)
    try:
        workers = as_count(plain(table.entries.get("workers", 1)), "workers", least=1)
    except (ValueError, TypeError, OverflowError) as error:
        raise table.error("workers", str(error)) from None
    journal = table.text("journal")
    journal = table.file_name("journal", journal) if journal else f"{path.stem}.journal.jsonl"
    return Solver(
        _read_settings(table, workers, sign, is_trade_off),
        workers,
        skip_errors=table.choice("on_error", "skip", "raise") == "skip",
        progress=table.choice("progress", True, False),
        journal=path.parent / journal,
        scheduler=table.text("scheduler"),
        has_method="method" in table,
        has_width="workers" in table or "batch" in table,
    )


def _read_settings(solver: Table, workers: int, sign: float, is_trade_off: bool) -> dict[str, Any]:
    options = {key: plain(value) for key, value in solver.table("options", None).entries.items()}
    settings = {"method": plain(solver.entries.get("method", "auto")), "options": options}
    settings |= {key: solver.number(key) for key in _NUMBERS} | {
        "max_time": solver.seconds("max_time")
    }
    settings |= {
        key: plain(solver.entries.get(key, n)) for key, n in (("seed", 0), ("batch", workers))
    }
    settings["asynchronous"] = solver.choice("asynchronous", False, True)
    if settings["max_evals"] == math.inf:
        settings["max_evals"] = 2**62
    if settings["target"] is not None:
        settings["target"] *= sign
    try:
        read_settings(**settings, callback=None, is_trade_off=is_trade_off)
    except (ValueError, TypeError, OverflowError) as error:
        # Each of these messages begins with the argument's name, and quotes an option's.
        key = re.split(r"\W", str(error))[0]
        option = next((name for name in options if repr(name) in str(error)), None)
        keys = ("solver", key, option) if key == "options" and option else ("solver", key)
        raise solver.document.error(keys, str(error).removeprefix(f"{key}: ")) from None
    return settings
