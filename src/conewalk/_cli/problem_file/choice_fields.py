"""Whether a command and its templates can write every entry of every choice.

A choice has a list of values, so each is tried here, before any evaluation.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath

from conewalk._cli.problem_file.tables import Table
from conewalk._cli.simulator.command import SCRIPTS, Command, placeholders
from conewalk._cli.simulator.labels import (
    CODE,
    check_labels,
    check_quoted_labels,
    may_need_escape,
    readers_of,
)
from conewalk._cli.simulator.templates import Field, Template, written
from conewalk._problem.formulas.expressions import find_property


def check_choice_fields(table: Table, command: Command) -> None:
    key = "command"
    try:
        for word, reader in zip(command.words, readers_of(command.words), strict=True):
            for field in Template(word, "utf-8").fields(command.listed.keys() - command.names):
                _check_entries(field, command.listed[field.name][1])
            for name in placeholders(word):
                _check_property(command, name)
                check_labels(name, command.labels(name), reader)
            if not reader:
                _check_quoted(command, Template(word, "utf-8"), "the argument")
        key = "templates"
        for target, template in command.workspace.templates.items() if command.workspace else ():
            _check_template(command, target, template)
    except ValueError as error:
        raise table.error(key, str(error)) from None


def _check_property(command: Command, text: str) -> None:
    """Any other text with a dot in braces is not ours, and stays as it is."""
    name, dot, _ = text.partition(".")
    if dot and name in command.listed:
        find_property(text, {name: k for k, name in enumerate(command.names)}, command.choices)


def _check_template(command: Command, target: str, template: Template) -> None:
    for name in template.dotted():
        _check_property(command, name)
    _check_quoted(command, template, target)
    is_script = template.text.startswith("#!") or PurePath(target).suffix.lower() in SCRIPTS
    for field in dict.fromkeys(template.fields(command.field_names)):
        if labels := command.labels(field.name):
            if field.kind not in ("", "s") or field.precision is not None:
                raise ValueError(
                    f"{field.text} is a label, so its format can only be a width, as in "
                    f"{{{field.name}:12}}"
                )
            check_labels(field.name, labels, CODE * is_script)
            for label in labels:
                _check_encoding(label, target, template)
        elif field.kind == "s":
            raise ValueError(f"{field.text} is a number, and s is for labels. Leave out the s")
        if field.name in command.listed:
            _check_entries(field, command.listed[field.name][1])


def _check_quoted(command: Command, template: Template, place: str) -> None:
    """Formats escape a quote in different ways, so no label that would need it is written."""
    at_risk = [name for name in command.listed if any(map(may_need_escape, command.labels(name)))]
    for field, quote in template.quoted(at_risk) if at_risk else ():
        check_quoted_labels(field.name, command.labels(field.name), quote, place)


def _check_encoding(label: str, target: str, template: Template) -> None:
    try:
        label.encode(template.encoding)
    except UnicodeError:
        raise ValueError(
            f"the template of {target} is not UTF-8, and cannot hold the label {label!r}. Save it "
            "as UTF-8, or rename the option"
        ) from None


def _check_entries(field: Field, entries: Sequence[float | str]) -> None:
    """A size is the point itself, and must be exact. A property may be rounded as asked."""
    is_exact = "." not in field.name or field.kind == "d"
    for entry in entries:
        text = written(entry, field.format)
        if 0 < field.width < len(text):
            raise ValueError(
                f"{text} is too wide for {field.text}. Widen it, or leave the width out"
            )
        if is_exact and not isinstance(entry, str) and float(text) != entry:
            raise ValueError(
                f"{field.text} cannot show {entry!r}. Add digits, or write {{{field.name}}}"
            )
