"""An external program as the objective.

Only its standard output and its files are read. To read what it prints to standard error, run it
as `sh -c "solver 2>&1"`. With neither a field in a template nor one in an argument, its last
argument is a file with the point. That file is UTF-8, and a label in it is quoted as for a POSIX
shell where it needs that.
"""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.simulator.beside import in_text
from conewalk._cli.simulator.labels import Word, among_words, readers_of
from conewalk._cli.simulator.objective import VALUE, Objective, Reading
from conewalk._cli.simulator.printed import Unreadable
from conewalk._cli.simulator.process import run_program
from conewalk._cli.simulator.programs import OnePiece, check_program, find_program
from conewalk._cli.simulator.readers import After, Column, Pattern, Reader
from conewalk._cli.simulator.stream import Stream, failure_note
from conewalk._cli.simulator.templates import Field, Template, listed_values, written
from conewalk._cli.simulator.workspace import Workspace
from conewalk._cli.text.decoding import normalised
from conewalk._cli.text.names import listed
from conewalk._cli.text.spreadsheet import sheet_as_text
from conewalk._problem.choices import Choice
from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.observed import Observed
from conewalk._problem.spelling import suggestion
from conewalk._workers.values import EvaluationError

_PLACEHOLDER = re.compile(r"\{\{([^\s{}]+)\}\}|\{([^\s{}]+)\}")
_SEPARATORS = re.compile(r"""[\s=,;:|&<>()@'"]+""")
_NOT_FOUND = re.compile(
    r"no such file|not ?found|(?:not|n't|unable to) (?:open|find|exist)", re.IGNORECASE
)
SCRIPTS = (".py", ".sh", ".m", ".r", ".jl", ".pl", ".bat", ".cmd", ".ps1")
LOGS = ("conewalk-output.txt", "conewalk-errors.txt")  # in a folder that is kept


def placeholders(word: str) -> list[str]:
    """The names in its braces, without the format that a property may have."""
    found = (match[2] for match in _PLACEHOLDER.finditer(word) if match[2])
    return [
        normalised(each.partition(":")[0] if "." in each.partition(":")[0] else each)
        for each in found
    ]


def check_placeholders(words: Sequence[str], names: Sequence[str]) -> None:
    known = {*names, "dir"}
    for word in words:
        for match in _PLACEHOLDER.finditer(word):
            name = normalised(match[2] or "")
            if name == "dir" and name in names:
                raise ValueError(
                    "{dir} could be the evaluation's folder or the variable dir. Rename the "
                    "variable"
                )
            is_shell = word[: match.start()].endswith("$")
            if (bare := re.split("[:!]", name)[0]) != name and bare in names and not is_shell:
                raise ValueError(
                    f"{match[0]} takes no format, since a rounded value could break a constraint. "
                    f"Write {{{bare}}}, or put it in a template."
                )
            if is_name(name) and name not in known and not is_shell:
                raise ValueError(
                    f"{match[0]} is no variable. {suggestion(name, [*names, 'dir'])} "
                    f"For the text itself write {{{match[0]}}}."
                )


@dataclass(frozen=True)
class Command(Objective):
    """With a `workspace` it runs in a folder of its own, and else in the problem's."""

    words: tuple[str, ...]
    names: tuple[str, ...]
    timeout: float | None
    pattern: re.Pattern[str] | None
    readers: Mapping[str, Reader] = field(default_factory=dict)
    workspace: Workspace | None = None
    whole: frozenset[str] = frozenset()  # the variables that are written as integers
    choices: Mapping[int, Choice] = field(default_factory=dict)

    def __str__(self) -> str:
        return subprocess.list2cmdline(self.words)

    @property
    def gets_names(self) -> bool:
        return bool(self.passed())

    def has_positions(self, data: Observed) -> bool:
        is_table = isinstance(getattr(self.readers[data.name], "column", None), str)
        return is_table or super().has_positions(data)

    def prepare(self) -> None:
        """Refuse a program that cannot start, before any evaluation."""
        if not self.folder.is_dir():
            raise ValueError(f"there is no folder {self.folder}")
        if not ("{" in self.words[0] or self._is_supplied(self.words[0])):
            named = (name for word in self.words for name in placeholders(word))
            labels = [each for name in named for each in self.labels(name)]
            check_program([*self.words, *labels], self.folder)

    @cached_property
    def listed(self) -> dict[str, tuple[int, Sequence[float | str]]]:
        return listed_values(self.names, self.choices, self.whole)

    @property
    def field_names(self) -> list[str]:
        """All that may stand in braces: the variables, and the properties of their options."""
        return list(dict.fromkeys((*self.names, *self.listed)))

    def labels(self, name: str) -> list[str]:
        return [each for each in self.listed.get(name, (0, ()))[1] if isinstance(each, str)]

    def values(self, x: Array) -> dict[str, float | str]:
        """By name. Those that can only be whole numbers are written as such."""
        pairs = zip(self.names, x.tolist(), strict=True)
        return {name: int(v) if name in self.whole else v for name, v in pairs} | {
            name: entries[self.choices[place].index(x[place])]
            for name, (place, entries) in self.listed.items()
        }

    def passed(self) -> set[str]:
        """The variables and properties that its arguments or templates name."""
        found = {name for word in self.words for name in placeholders(word)} & {*self.field_names}
        return found | {each.name for each in self.fields()}

    def fields(self) -> list[Field]:
        templates = self.workspace.templates.values() if self.workspace else ()
        return list(
            dict.fromkeys(each for one in templates for each in one.fields(self.field_names))
        )

    def left_behind(self) -> list[str]:
        """The arguments that name files of the problem's folder, which it will not find."""
        words = self.words[1:] if self.workspace else ()
        lost = (
            word for word in words if not (self._is_at_home(word) and is_script(self.folder / word))
        )
        named = (name for word in lost for name in (word, *names_in(word)))
        return list(dict.fromkeys(filter(self._is_at_home, named)))

    def simulate(self, x: Array, readings: dict[str, Reading]) -> None:
        readers = dict(self.readers)
        if not self.scoring.gives_value:
            readers[VALUE] = Pattern(pattern=self.pattern) if self.pattern else Reader()
        scanners = {(each.file, each.view): each.scanner() for each in readers.values()}
        workspace, values = self.workspace or Workspace(), self.values(x)
        with ExitStack() as stack:
            place = stack.enter_context(workspace.opened(x))
            logs = [
                stack.enter_context((place / name).open("wb")) if workspace.store else None
                for name in LOGS
            ]
            output = Stream((s for (file, _), s in scanners.items() if not file), logs[0])
            errors = Stream((), logs[1])
            workspace.fill(place, values)
            for name in filter(None, (file for file, _ in scanners)):
                (place / name).unlink(missing_ok=True)  # a copied folder may hold an old result
            arguments, folder = (
                self.arguments(values, place, stack),
                place if self.workspace else self.folder,
            )
            problem = run_program(arguments, folder, self.timeout, output, errors)
            output.scan()
            files: dict[str | None, Stream] = {}
            for name in {file for file, _ in scanners if file and (place / file).is_file()}:
                files[name] = Stream(s for (file, _), s in scanners.items() if file == name)
                files[name].read((place / name).open("rb"))
                files[name].scan()
            readings.update({name: _read(each, scanners, place) for name, each in readers.items()})
        if not (problem or self.fault(readings)):
            scanned = {name: scanners[each.file, each.view] for name, each in readers.items()}
            for data in self.scoring.observed.values():
                readings.update(dict(in_text(data, readers, scanned, readings)))
        if cause := problem or self.fault(readings):
            streams = {"standard error": errors, "standard output": output}
            for name, each in readers.items():  # a log in which a result was looked for
                if readings[name].fault and each.file in files and type(each) in (After, Pattern):
                    streams[str(each.file)] = files[each.file]
            gave_up = cause.startswith("exit code")
            note = failure_note(cause, streams, gave_up=gave_up, ended=not problem)
            raise EvaluationError(note + self._missed_at_home(note, place))

    def _missed_at_home(self, note: str, place: Path) -> str:
        """Advice, if the program did not find a file that lies in the problem's folder."""
        lines = filter(_NOT_FOUND.search, note.replace(f"{place}{os.sep}", "").splitlines())
        names = (name.rstrip(".") for line in lines for name in names_in(line))
        missed = (name for name in names if self._is_at_home(name) and name not in self.words)
        if not (self.workspace and (name := next(missed, None))):
            return ""
        return (
            f"\n{name} lies beside the problem file, but each evaluation runs in a folder of its "
            f'own. To have it copied in, add "{Path(name).as_posix()}" to files in [objective].'
        )

    def arguments(
        self, values: Mapping[str, float | str], place: Path, stack: ExitStack
    ) -> list[str]:
        """If nothing else passes the point, the last names a file with it, held by `stack`."""
        program, *rest = (
            self._filled(word, reader, values, place)
            for word, reader in zip(self.words, readers_of(self.words), strict=True)
        )
        if self.workspace:  # a script is found where the problem is
            is_script_here = [self._is_at_home(w) and is_script(self.folder / w) for w in rest]
            rest = [
                str(self.folder / w) if is_here else w
                for w, is_here in zip(rest, is_script_here, strict=True)
            ]
        if not self.passed():
            apart = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="conewalk-", ignore_cleanup_errors=True)
            )
            line = " ".join(among_words(values[name]) for name in self.names)
            (point := Path(apart, "point.txt")).write_text(f"{line}\n", encoding="utf-8")
            rest.append(str(point))
        if self._is_supplied(program):
            return [str(place / program), *rest]
        return [find_program(program, self.folder) or program, *rest]

    def _filled(
        self, text: str, reader: str, values: Mapping[str, float | str], place: Path
    ) -> str:
        word = Word(reader)

        def filled(match: re.Match[str]) -> str:
            if match[1]:
                return match[0][1:-1] if is_name(match[1]) or match[1] in values else match[0]
            if (name := normalised(match[2])) not in values:
                for each in Template(match[0], "utf-8").fields(values.keys() - self.names):
                    return written(values[each.name], each.format)
                return str(place) if name == "dir" else match[0]
            if isinstance(value := values[name], str):
                return word.quoted(value, text[: match.start()])
            if match.start() == 0 and value < 0 and name not in self.whole:
                # Option parsers take -5e-06 for an option, and -0.000005 for a number.
                return np.format_float_positional(value, trim="0")
            return str(value)

        done = _PLACEHOLDER.sub(filled, text)
        has_label = any(isinstance(values.get(name), str) for name in placeholders(text))
        return OnePiece(word.preamble + done) if has_label else done

    def _is_supplied(self, word: str) -> bool:
        """Whether the evaluation's own folder has it."""
        names = (*self.workspace.templates, *self.workspace.files) if self.workspace else ()
        return any(Path(word).is_relative_to(name) for name in names)

    def _is_at_home(self, word: str) -> bool:
        is_written = any(Path(word) == Path(each.file or "") for each in self.readers.values())
        is_own = os.path.isabs(word) or is_written or self._is_supplied(word)
        return not is_own and os.path.isfile(self.folder / word)


def names_in(word: str) -> list[str]:
    """What may be files within one argument, as in sh -c "./sim <deck.in"."""
    return _SEPARATORS.split(word)


def is_script(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in SCRIPTS or file.read(2) == b"#!"
    return False


def _read(reader: Reader, scanners: Mapping[Any, Any], place: Path) -> Reading:
    try:
        if reader.file and not (place / reader.file).is_file():
            there = listed(sorted(each.name for each in place.iterdir())) or "nothing"
            raise Unreadable(f"the command did not write that file. Its folder has {there}")
        scanned = scanners[reader.file, reader.view]
        if isinstance(reader, Column) and reader.is_in_workbook:
            try:
                scanned.text = sheet_as_text(place / str(reader.file), str(reader.column))
            except ValueError as error:
                raise Unreadable(str(error).replace(f"{place}{os.sep}", "").rstrip(".")) from None
        values, text = reader.read(scanned)
    except Unreadable as fault:
        return Reading(np.array(np.nan), reader.where(), fault=str(fault))
    return Reading(np.asarray(values), reader.where(), text, doubt=reader.doubt(scanned))
