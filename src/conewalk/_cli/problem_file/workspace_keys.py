"""`templates`, `files` and `keep`: what an evaluation's own folder begins with."""

from __future__ import annotations

import glob
import os
from pathlib import Path, PurePath

from conewalk._cli.problem_file.outputs_table import inner_path
from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.templates import Template
from conewalk._cli.simulator.workspace import Workspace
from conewalk._cli.text.decoding import first_bytes

KEYS = ("templates", "files", "keep")
_LARGEST_TEMPLATE = 200_000_000  # bytes; it is held in memory, and sent to each worker


def read_workspace(table: Table) -> tuple[Workspace, dict[str, str]]:
    """With the source of each file in it, as the problem file spells that."""
    sources = _template_sources(table)
    templates = {name: _read_template(table, source) for name, source in sources.items()}
    files = {}
    for source in _file_sources(table):
        path = PurePath(source)
        name = path.name if path.is_absolute() or ".." in path.parts else path.as_posix()
        if sources.setdefault(name, source) != source or name in templates:
            raise table.error("files", f"two files would be named {name!r}. Leave one out")
        files[name] = table.path("files", source)
        if table.document.path.resolve().is_relative_to(files[name].resolve()):
            raise table.error(
                "files",
                f"{source!r} holds the run itself: its problem file would be copied too. Name the "
                "files within it",
            )
    keep = table.choice("keep", "none", "failed", "best", "all")
    return Workspace(templates, files, keep), sources


def _template_sources(table: Table) -> dict[str, str]:
    given = table.entries.get("templates", {})
    if not isinstance(given, dict) or not all(isinstance(each, str) for each in given.values()):
        reason = 'write { "beam.inp" = "beam.tpl" }: the file to write and its template, in quotes'
        raise table.error("templates", reason)
    folder = table.document.path.parent
    for name, source in given.items():
        if os.path.isfile(folder / name) and not os.path.exists(folder / source):
            reason = (
                f"there is no file {source!r}. The file to write comes first, then its template"
            )
            raise table.error("templates", reason)
    return {inner_path(table, "templates", name): source for name, source in given.items()}


def _read_template(table: Table, source: str) -> Template:
    path = table.path("templates", source)
    try:
        raw = first_bytes(path, min(path.stat().st_size, _LARGEST_TEMPLATE) + 1)
    except ValueError as error:
        raise table.error("templates", str(error)) from None
    if len(raw) > _LARGEST_TEMPLATE:
        raise table.error(
            "templates",
            f"a template may have at most {_LARGEST_TEMPLATE:,} bytes. Move what never changes to "
            "another file, and list that in files",
        )
    return Template.of(raw)


def _file_sources(table: Table) -> list[str]:
    given = table.entries.get("files", [])
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list) or not all(isinstance(each, str) and each for each in given):
        raise table.error("files", 'write a list of names: ["mesh.dat"]')
    folder, found = Path(table.document.path.absolute().parent), list[str]()
    for name in given:
        is_plain = os.path.exists(folder / name) or not name.isprintable()
        found += [name] if is_plain else sorted(glob.glob(name, root_dir=folder)) or [name]
    return found
