"""Noticing that an input or a script is edited while a run goes on."""

from __future__ import annotations

import os
from collections.abc import Callable

from conewalk._cli.runs.staleness import JobJournal, digests, input_files
from conewalk._cli.simulator.command import Command, is_script
from conewalk._journal.lines import JournalError


class InputWatch:
    """Call it as results come. Templates and functions were loaded once, and need no watching."""

    def __init__(self, journal: JobJournal, command: Command, say: Callable[[str], None]) -> None:
        self._objective, self._folder, self._say = journal.problem.objective, command.folder, say
        self._stops = bool(command.workspace)
        copied = command.workspace.files if command.workspace else {}
        inputs = input_files([self._objective["inputs"][name] for name in copied], self._folder)
        scripts = {name for name in self._objective["files"] if is_script(self._folder / name)}
        scripts -= input_files(self._objective.get("inputs", {}).values(), self._folder)
        self._stamps = {name: self._stamp(name) for name in sorted(inputs | scripts)}

    def __call__(self) -> None:
        touched = [name for name, stamp in self._stamps.items() if self._stamp(name) != stamp]
        now = digests(self._objective, self._folder) if touched else {}
        for name in touched:
            self._stamps[name] = self._stamp(name)
            if now.get(name) == self._objective["files"].get(name):
                continue
            if self._stops:
                raise JournalError(
                    f"{name} was edited during the run, which has stopped so as not to mix two "
                    "models. Undo the edit and run again. To keep the edit, run with --keep-values "
                    "if the stored results still hold, or else with --fresh."
                )
            self._say(
                f"warning: {name} was edited during the run, which may now mix two models. If the "
                "edit changes the results, stop and run with --fresh."
            )

    def _stamp(self, name: str) -> tuple[int, int] | None:
        try:
            stat = os.stat(self._folder / name)
        except OSError:
            return None
        return stat.st_mtime_ns, stat.st_size
