"""Whether the values in a journal still hold for a problem file's objective.

They may be stale if the command, a template, the way an output is read, or a file that the
problem names has changed. A problem names its `files`, the files in its command's arguments,
also within one as in `sh -c "./sim <deck.in"`, and the module after `-m`. A program on the PATH
is not watched, nor is a compiled one at an absolute path outside the problem's folder, since
those differ from machine to machine. A file that changes during the first evaluation is taken
for an output, unless it is a script or a listed input, and is not watched from then on.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from conewalk._cli.problem_file.job import Job
from conewalk._cli.runs.folders import KeptFolders
from conewalk._cli.runs.lending import Lender
from conewalk._cli.simulator.command import Command, is_script, names_in
from conewalk._cli.simulator.function import Function
from conewalk._cli.text.decoding import normalised
from conewalk._driver.result import Evaluation
from conewalk._interface.by_name.journal import CODE, changed_properties, used_options
from conewalk._journal.edits import Edit
from conewalk._journal.fronts import PLAIN, is_plain
from conewalk._journal.lines import JournalError
from conewalk._journal.log import JournalUse
from conewalk._problem.problem import Problem

_PLACEHOLDER = re.compile(r"(?<!\{)\{([^\s{}]+)\}")
_SMALL = 10_000_000  # bytes: a file this small may be text, whose line ends do not matter


@dataclass(frozen=True, kw_only=True)
class JobJournal(JournalUse):
    """The stored objective has `files`: a digest of each that it names, or None if it writes it."""

    job: Job
    keep_values: bool
    say: Callable[[str], None]
    folders: KeptFolders | None = None

    @property
    def folder(self) -> Path:
        return self.job.objective.folder

    @cached_property
    def problem(self) -> Problem:
        """As the journal is to have it."""
        stated = self.job.problem.objective
        return replace(
            self.job.problem, objective={**stated, "files": digests(stated, self.folder)}
        )

    @cached_property
    def lender(self) -> Lender:
        return Lender(self.job.objective.scoring, self.job.problem)

    def objective(
        self, old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
    ) -> Mapping[str, Any]:
        for each in (*successes, *(each for _, offered in self.imports for each in offered)):
            self.lender.see(each)
        stored = _table(old.objective, "files")
        before = {self._relative(name): digest for name, digest in stored.items()}
        # A file that is away may come back changed.
        files = {k: digest for k, digest in stored.items() if not os.path.exists(self.folder / k)}
        edited = []
        for name, digest in new.objective["files"].items():
            was = before.get(self._relative(name), digest)
            files[name] = was and digest
            edited += [name] * (was not in (None, digest))
        reason = self._difference(old, new, edit) or (edited and f"{edited[0]} has been edited")
        reason = reason or next(self._changed_options(old, new, edit, successes), "")
        if lacking := self._lacking(old, new, successes):
            if new.loss:
                raise self.refusal(lacking)
            reason = reason or lacking
        if reason and successes and not self.keep_values:
            raise JournalError(
                f"the values in {self.path} may be stale: {reason}. If the simulator would still "
                "give the same results, go on with --keep-values. If not, start afresh with "
                "--fresh, which keeps the old journal under another name."
            )
        if reason and successes:
            self.say(f"Keeping the stored values, although {reason}.")
        return {**new.objective, "files": files}

    def confirmed(self, objective: Mapping[str, Any]) -> Mapping[str, Any]:
        """A file that the first evaluation has changed is the objective's output."""
        before, now = objective["files"], digests(objective, self.folder)
        changed = (name for name, digest in now.items() if before.get(name) != digest)
        inputs = input_files(_table(objective, "inputs").values(), self.folder)
        outputs = [k for k in changed if k not in inputs and not is_script(self.folder / k)]
        for name in outputs:
            if before.get(name):  # it may as well have been edited meanwhile
                self.say(
                    f"{name} changed during an evaluation, so it is taken for an output, and edits "
                    "to it will not be noticed."
                )
        return {**objective, "files": before | dict.fromkeys(outputs)}

    def revised(self, evaluation: Evaluation) -> Evaluation:
        scoring = self.job.objective.scoring
        return (
            self.lender.revised(evaluation) if scoring.names or scoring.gives_value else evaluation
        )

    def holds(self, evaluations: Sequence[Evaluation]) -> None:
        if self.folders:
            self.folders.recall(evaluations)

    def gains(self, number: int, evaluation: Evaluation) -> None:
        self.lender.see(evaluation)
        if self.folders:
            self.folders.file(number, evaluation)

    def refusal(self, reason: str) -> JournalError:
        return JournalError(
            f"{self.path} is the journal of a different problem: {reason}. Start afresh with "
            "--fresh, which keeps it under another name, or give another path with --journal."
        )

    def inform(self, text: str) -> None:
        self.say(text)

    def warn(self, text: str) -> None:
        self.say(text)

    def _difference(self, old: Problem, new: Problem, edit: Edit) -> str | None:
        before, now = old.objective, new.objective
        if not before or CODE in before:
            return "they come from a run in Python, and not from this problem file"
        renamed = {old.variable_name(was): new.variable_name(k) for k, was in enumerate(edit.order)}
        if self._meaning(before, renamed) != self._meaning(now, {}):
            if not (kind := next((key for key in ("command", "function") if key in before), None)):
                return "they were told by hand"
            return f"the {kind} was {before[kind]!r}"
        if not self.job.objective.scoring.gives_value:
            if "value" in before:
                return f"the value was {before['value']!r}"
            if before.get("pattern") != now.get("pattern"):
                return f"the pattern was {before.get('pattern')!r}"
        ways, present = _table(before, "outputs"), _table(now, "outputs")
        for name in (name for name in ways if present.get(name, ways[name]) != ways[name]):
            return f"{name} was read as {ways[name]}"
        inputs = [
            {k: self._relative(v) for k, v in _table(o, "inputs").items()} for o in (before, now)
        ]
        for name, _ in sorted(inputs[0].items() ^ inputs[1].items()):
            return f"the templates and files differ in {name}"
        if edit.is_reordered and not self.job.objective.gets_names:
            return "the objective gets the variables by position, and their order has changed"
        return None

    def _changed_options(
        self, old: Problem, new: Problem, edit: Edit, successes: Sequence[Evaluation]
    ) -> Iterator[str]:
        """What the objective would now be given otherwise, for an option that has a value."""
        objective = self.job.objective
        passed = objective.passed() if isinstance(objective, Command) else set()
        for each in changed_properties(old, new, edit, successes):
            if f"{each.variable}.{each.key}" in passed:
                yield str(each)
            elif isinstance(objective, Function) and (
                not each.is_in_formulas(new, objective.scoring)
                or objective.may_read(each.key, each.now)
            ):
                yield f"{each}, and the function may read that"
        if not isinstance(objective, Function):
            return
        for place, label in used_options(old, new, edit, successes):
            before, now = old.choices[int(edit.order[place])], new.choices[place]
            has_moved = label in before.labels and before.indices[label] != now.indices[label]
            if has_moved and not objective.gets_names:
                yield (
                    f"the function gets {new.variable_name(place)} as an index into its choices, "
                    f"and that of {label!r} has changed"
                )

    def _lacking(self, old: Problem, new: Problem, successes: Sequence[Evaluation]) -> str:
        """Why the stored outputs do not give the values of a new formula or fit, if they do not."""
        if all(old.objective.get(key) == new.objective.get(key) for key in ("value", "fit")):
            return ""
        scoring = self.job.objective.scoring
        is_carried = new.objectives and is_plain(old) and PLAIN in scoring.in_value
        if is_carried and "command" in old.objective:
            return f"they would stand for the output named {PLAIN}, which is read in another way"
        return scoring.lacking(successes)

    def _meaning(self, objective: Mapping[str, Any], renamed: Mapping[str, str]) -> list[str]:
        """Its words, with each way to spell a path or a variable made one."""
        if objective.get("by_hand"):
            return []
        if not isinstance(words := objective.get("command"), list) or not words:
            source, _, name = str(objective.get("function")).rpartition(":")
            return [self._relative(_source_file(source)), name]
        program, *rest = (
            _PLACEHOLDER.sub(lambda m: _field(normalised(m[1]), renamed), str(word))
            for word in words
        )
        found = (not os.path.dirname(program) and shutil.which(program)) or self.folder / program
        if program in ("python", "python3") and not Path(found).exists():
            found = sys.executable
        parts = (word.rpartition("=") for word in rest)
        return [self._relative(found), *(key + sign + self._relative(v) for key, sign, v in parts)]

    def _relative(self, path: str | Path) -> str:
        return _relative(path, self.folder)


def digests(objective: Mapping[str, Any], folder: Path) -> dict[str, str]:
    """Of the files that an objective names, as it spells them, since a link may be redirected."""
    if objective.get("by_hand"):
        return {}
    command, inputs = objective.get("command"), _table(objective, "inputs")
    program, *rest = command or ["", _source_file(objective["function"].rpartition(":")[0])]
    arguments = {name for word in rest for name in (word, word.rpartition("=")[2])}
    # These may be installed programs, which differ from machine to machine.
    others = {name for word in rest for name in names_in(word)}
    others |= {_source_file(word) for flag, word in pairwise(rest) if flag == "-m"}
    if os.path.dirname(program) or not shutil.which(program):
        others.add(program)
    found = {}
    arguments = (arguments - inputs.keys()) | input_files(inputs.values(), folder)
    for name in sorted(arguments | (others - inputs.keys())):
        with suppress(OSError, ValueError):
            is_own = name in arguments or not os.path.isabs(name)
            is_own = is_own or not os.path.isabs(_relative(name, folder))
            if (path := folder / name).is_file() and (is_own or is_script(path)):
                found[Path(name).as_posix()] = _digest(path)
    return found


def _field(text: str, renamed: Mapping[str, str]) -> str:
    name, dot, key = text.partition(".")
    return f"{{{renamed.get(name, name)}{dot}{key}}}"


def _table(objective: Mapping[str, Any], key: str) -> dict[str, Any]:
    return found if isinstance(found := objective.get(key), dict) else {}


def input_files(sources: Iterable[str], folder: Path) -> set[str]:
    """With each folder's files in its place."""
    found = set()
    for source in map(Path, sources):
        within = [each.relative_to(folder / source) for each in (folder / source).rglob("*")]
        found |= {source / each for each in within if "__pycache__" not in each.parts} or {source}
    return {each.as_posix() for each in found if (folder / each).is_file()}


def _source_file(source: str) -> str:
    return source if source.endswith(".py") else f"{source.replace('.', '/')}.py"


def _relative(name: str | Path, folder: Path) -> str:
    """One spelling for a file that exists: from the folder if it is within it, else absolute."""
    with suppress(OSError, ValueError, RuntimeError):
        if name and (path := (folder / name).resolve()).exists():
            is_within = path.is_relative_to(home := folder.resolve())
            return (path.relative_to(home) if is_within else path).as_posix()
    return str(name)


def _digest(path: Path) -> str:
    if path.stat().st_size <= _SMALL:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
