"""The [outputs] table of a problem file: where each named result is found."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.readers import After, Column, Key, Pattern, Position, Reader, Word
from conewalk._cli.text.decoding import normalised
from conewalk._problem.stated.variables import read_output_names

_WAYS = ("after", "pattern", "position", "word", "key", "column")
_KEYS = (*_WAYS, "file", "decimal", "line", "count")


def read_outputs(top: Table, variables: Collection[str]) -> dict[str, Table]:
    """A list of names will do where nothing has to be read."""
    given = top.entries.get("outputs")
    if isinstance(given, list) and all(isinstance(name, str) for name in given):
        top.entries["outputs"] = {name: {} for name in given}
    tables = {}
    for name, keys, entry in read_output_names(top, variables):
        if not isinstance(entry, dict):
            reason = 'write where it is found, as in { after = "Total mass:" }, or else {}'
            raise top.document.error(keys, reason)
        tables[name] = Table(top.document, keys, entry, _KEYS)
    return tables


def read_reader(table: Table) -> Reader:
    """For an output of a command."""
    ways = [way for way in _WAYS if way in table]
    if len(ways) > 1 or not (ways or "file" in table):
        reason = f"give one of {', '.join(_WAYS[:-1])} or {_WAYS[-1]}, to say where it is found"
        raise table.error(None, reason)
    if "line" in table and ways != ["position"]:
        raise table.error("line", "this goes with position, as in { position = 2, line = 5 }")
    if "count" in table and ways not in (["position"], ["word"]):
        raise table.error("count", "this goes with position or word. Leave it out")
    if re.search(r"[*?]|\{(?!dir\})", file := table.text("file") or ""):
        raise table.error("file", "give the file's own name, with no wildcard or variable in it")
    place: dict[str, Any] = {
        "decimal": read_decimal(table),
        "file": inner_path(table, "file", file) if "file" in table else None,
    }
    if "after" in table:
        return After(label=_words(table, "after"), **place)
    if pattern := read_pattern(table):
        return Pattern(pattern=pattern, **place)
    if "position" in table:
        line, count = table.count("line"), table.count("count")
        return Position(position=_counted(table, "position"), line=line, count=count, **place)
    if "word" in table:
        return Word(word=_counted(table, "word"), count=table.count("count"), **place)
    if "key" in table:
        return Key(key=_words(table, "key"), **place)
    if "column" in table:
        is_named = isinstance(table.entries["column"], str)
        return Column(
            column=_words(table, "column") if is_named else table.count("column") or 1, **place
        )
    return Reader(**place)


def read_decimal(table: Table) -> str | None:
    if (decimal := table.text("decimal")) not in (None, ".", ","):
        raise table.error("decimal", 'this must be "." or ","')
    return decimal


def read_key(table: Table, name: str) -> str:
    """For an output of a function."""
    for key in sorted(table.entries.keys() - {"key"}):
        raise table.error(key, f"a function returns its outputs in a dict, so write {name} = {{}}")
    return _words(table, "key") if "key" in table else name


def read_pattern(table: Table) -> re.Pattern[str] | None:
    if (pattern := table.text("pattern")) is None:
        return None
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except (re.error, RecursionError, OverflowError) as error:
        raise table.error("pattern", f"not a valid regular expression: {error}") from None
    if compiled.groups > 1:
        raise table.error("pattern", "capture only the value; write other groups as (?:...)")
    return compiled


def inner_path(table: Table, key: str, name: str) -> str:
    """The name of a file in an evaluation's own folder."""
    path = PurePosixPath(table.file_name(key, name.replace("\\", "/")).removeprefix("{dir}/"))
    if (
        PureWindowsPath(path).anchor
        or ".." in path.parts
        or not path.parts
        or not name.isprintable()
    ):
        raise table.error(
            key,
            f"{name!r} is not within the evaluation's own folder, so evaluations would share it. "
            "Give a name such as result.out",
        )
    return str(path)


def _counted(table: Table, key: str) -> int:
    if (place := table.count(key) or 1) > (count := table.count("count") or place):
        raise table.error(
            key, f"this is beyond the {count} numbers that count gives. Lower it, or raise count"
        )
    return place


def _words(table: Table, key: str) -> str:
    if not (text := normalised(table.text(key) or "").strip()):
        raise table.error(key, "this is empty. Write the text to look for between the quotes")
    return text
