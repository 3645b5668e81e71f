"""Noticing that evaluations which run at the same time write to the folder that they share."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from conewalk._cli.problem_file.job import Job
from conewalk._cli.simulator.command import Command
from conewalk._cli.text.names import listed

_MOST_FILES = 5_000  # nearest the top first; a problem file may lie in a home folder
_BATCHES = 3  # that are watched, since the first may be the start alone


def is_shared(job: Job) -> bool:
    has_own = isinstance(job.objective, Command) and job.objective.workspace
    is_parallel = job.solver.workers > 1 or job.solver.scheduler
    is_wide = job.solver.settings["batch"] > 1 or job.solver.takes_all_workers
    return bool(is_parallel and is_wide and not has_own)


def snapshot(folder: Path) -> dict[str, tuple[int, int]]:
    """When each file was written, and its size. Journals and our own output are left out."""
    found, waiting, ours = dict[str, tuple[int, int]](), [folder], set()
    for descriptor in (1, 2):
        with suppress(OSError):
            ours.add(os.fstat(descriptor).st_ino)
    for each in waiting:
        with suppress(OSError), os.scandir(each) as entries:
            for entry in islice(entries, max(_MOST_FILES - len(found) - len(waiting), 0)):
                if entry.is_dir(follow_symlinks=False):
                    waiting += [Path(entry)] * (not entry.name.startswith((".", "__pycache__")))
                elif ".journal." not in entry.name and entry.inode() not in ours:
                    stat = entry.stat(follow_symlinks=False)
                    found[Path(entry).relative_to(folder).as_posix()] = (
                        stat.st_mtime_ns,
                        stat.st_size,
                    )
    return found


def written_since(before: dict[str, tuple[int, int]], folder: Path) -> list[str]:
    return sorted(name for name, stamp in snapshot(folder).items() if before.get(name) != stamp)


class SharedFolder:
    """Call it after each batch, or each asynchronous evaluation. It warns once."""

    def __init__(self, job: Job, say: Callable[[str], None]) -> None:
        self._job, self._say, self._left = job, say, _BATCHES
        self._before, self._top = snapshot(job.objective.folder), self._listing()

    def __call__(self) -> None:
        if not self._left:
            return
        self._left -= 1
        folder, journal = self._job.objective.folder, self._job.solver.journal.absolute()
        names = [n for n in written_since(self._before, folder) if folder / n != journal]
        before, self._top = self._top, self._listing()
        if names or (before[0] != self._top[0] and before[1] == self._top[1]):
            self._left, is_command = 0, isinstance(self._job.objective, Command)
            mend = 'To give each its own folder, write keep = "none" in [objective]. ' * is_command
            self._say(
                f"warning: evaluations run at the same time, and share the folder in which "
                f"{listed(names) or 'a file that is gone again'} was written. If they read it "
                "back, they may get each other's results. A log that is only appended to is "
                f"harmless. {mend}To run one at a time, set workers = 1."
            )

    def _listing(self) -> tuple[int, set[str]]:
        folder = self._job.objective.folder
        return folder.stat().st_mtime_ns, set(os.listdir(folder))
