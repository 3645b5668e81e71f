"""The [objective] table of a problem file: what gives the value and the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from conewalk._cli.problem_file import workspace_keys
from conewalk._cli.problem_file.choice_fields import check_choice_fields
from conewalk._cli.problem_file.command_words import read_words
from conewalk._cli.problem_file.outputs_table import read_key, read_pattern, read_reader
from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.function import Function
from conewalk._cli.simulator.objective import ByHand, Objective
from conewalk._interface.scoring import Scoring
from conewalk._problem.stated.entries import plain
from conewalk._problem.stated.goals import SENSE_KEYS
from conewalk._problem.stated.variables import Variables

KEYS = ["command", "function", "sense", "timeout", "pattern", *workspace_keys.KEYS]
KEYS += [*SENSE_KEYS, "value", "fit", "loss", "f_scale"]
_SENSES = {"min": "minimize", "minimize": "minimize", "minimise": "minimize"}
_SENSES |= {"max": "maximize", "maximize": "maximize", "maximise": "maximize"}
_FOREVER = 1e8  # seconds; a longer time-out overflows the system's timers


def read_objective(
    table: Table, variables: Variables, outputs: Mapping[str, Table], scoring: Scoring
) -> tuple[Objective, dict[str, Any]]:
    """The objective, and what tells it from another."""
    if "command" in table and "function" in table:
        raise table.error(
            None, "give an [objective] table with either command or function, not both"
        )
    sense = scoring.goals.identity.get("sense") or read_sense(table)
    if sense == "maximize" and scoring.observed:
        raise table.error("sense", "a fit makes its misfit small, so leave this out")
    folder, sign = table.document.path.absolute().parent, -1.0 if sense == "maximize" else 1.0
    if "command" in table:
        command, identity = _read_command(table, variables, outputs, scoring, sign)
        return command, {"sense": sense, **identity}
    for key in {"pattern", *workspace_keys.KEYS} & table.entries.keys():
        reason = "this goes with command" + ", not function" * ("function" in table)
        raise table.error(key, f"{reason}. Leave it out, or give a command")
    if (target := table.text("function")) is None:
        for each in filter(lambda each: each.entries, outputs.values()):
            raise each.error(None, "there is no command to read this from. Give one, or write {}")
        return ByHand(folder, sign, scoring=scoring), {"sense": sense, "by_hand": True}
    source, _, attribute = target.strip().rpartition(":")
    if not source or not attribute.isidentifier():
        raise table.error("function", 'write the file and the name: "model.py:cost"')
    table.file_name("function", source)
    keys = {
        name: read_key(outputs[name], name) if name in outputs else name for name in scoring.names
    }
    function = Function(
        folder,
        sign,
        source,
        attribute,
        _read_timeout(table),
        keys,
        variables.names,
        variables.kinds,
        scoring=scoring,
    )
    found = {"outputs": keys} if keys else {}
    return function, {"sense": sense, "function": target.strip(), **found}


def read_sense(table: Table) -> str:
    if (sense := _SENSES.get(str(plain(table.entries.get("sense", "minimize"))))) is None:
        raise table.error("sense", 'this must be "minimize" or "maximize"')
    return sense


def _read_timeout(table: Table) -> float | None:
    if (timeout := table.seconds("timeout")) is not None and not timeout > 0:
        raise table.error("timeout", "this must be a positive number of seconds")
    return None if timeout is None or timeout > _FOREVER else timeout


def _read_command(
    table: Table, variables: Variables, outputs: Mapping[str, Table], scoring: Scoring, sign: float
) -> tuple[Command, dict[str, Any]]:
    words, pattern = read_words(table, variables.names), read_pattern(table)
    if pattern and scoring.gives_value:
        raise table.error(
            "pattern",
            "the value comes from the outputs, so nothing else is read. Move this to one of them "
            "in [outputs]",
        )
    readers = {name: read_reader(each) for name, each in outputs.items()}
    workspace, sources = workspace_keys.read_workspace(table)
    for name, reader in readers.items():
        if reader.file and any(PurePath(reader.file) == PurePath(each) for each in sources):
            reason = "this is among the inputs, so an old copy could pass for the result"
            raise outputs[name].error("file", f"{reason}. Take it out of files or templates")
    has_folder = any(key in table for key in workspace_keys.KEYS)
    has_folder = has_folder or any(reader.file for reader in readers.values())
    command = Command(
        table.document.path.absolute().parent,
        sign,
        words,
        variables.names,
        _read_timeout(table),
        pattern,
        readers,
        workspace if has_folder else None,
        variables.whole,
        variables.choices,
        scoring=scoring,
    )
    found = {
        name: each.where() + f", decimal {each.decimal}" * bool(each.decimal)
        for name, each in readers.items()
    }
    check_choice_fields(table, command)
    parts = {"outputs": found, "inputs": sources}
    more = {key: each for key, each in parts.items() if each}
    return command, {"command": list(words), "pattern": pattern and pattern.pattern, **more}
