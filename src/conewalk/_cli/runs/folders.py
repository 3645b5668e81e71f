"""The evaluations' folders that are kept, each under its number in the journal.

With `keep = "best"`, a folder is removed once its evaluation is no longer the best. Under noise
the answer is chosen later, by the values near it, so the latest folders stay too. If the
answer's is gone even so, the run says that. In a trade-off, the best are those of the front.
"""

from __future__ import annotations

import itertools
import math
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from conewalk._arrays import Array
from conewalk._cli.problem_file.job import Job
from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.workspace import RUNNING, place_for
from conewalk._driver.front_result import FrontResult
from conewalk._driver.gate import fingerprint
from conewalk._driver.result import Evaluation, Result

_CANDIDATE = "conewalk-best.txt"  # only a folder with this in it is ever removed for a better one
_LOWEST = 3  # values whose folders stay during a run, since a repeat may yet refute the best
_LATEST = 30  # folders that stay under noise, where the answer is among them and not the lowest
_SLACK = 3  # folders that may gather, since finding the answer takes time in a long run


def store_of(job: Job) -> Path:
    """Beside the problem file, which every worker can reach."""
    return job.objective.folder / f"{job.solver.journal.stem.removesuffix('.journal')}.runs"


def kept_folders(job: Job) -> KeptFolders | None:
    """Raises if there is no place for them."""
    workspace = job.objective.workspace if isinstance(job.objective, Command) else None
    if not workspace or workspace.keep == "none":
        return None
    store = store_of(job)
    if store.is_file() or not os.access(store if store.exists() else store.parent, os.W_OK):
        raise ValueError(
            f"keep needs the folder {store}, which is a file or cannot be written. Make it a "
            "folder that you can write to, or take keep out of [objective]"
        )
    return KeptFolders(store, workspace.keep)


def set_folders_aside(store: Path, journal: Path) -> Path:
    """Under the number that their journal has been given, if that is free."""
    numbers = itertools.count(int(journal.stem.rpartition(".")[2]))
    names = (store.with_name(f"{store.name}.{number}") for number in numbers)
    return store.rename(next(name for name in names if not name.exists()))


def _answers(result: Result) -> list[Array]:
    """The best point, or those of the front; with no front, the one nearest to the limits."""
    points, answer = list(np.atleast_2d(result.x)), result.history._answer
    return points or ([answer.x] if answer else [])


class KeptFolders:
    def __init__(self, store: Path, keep: str) -> None:
        self.store, self._keep = store, keep
        self._candidates: dict[Path, tuple[bytes, float]] = {}  # each one's fingerprint and value
        self._allowed = _SLACK

    def recall(self, evaluations: Sequence[Evaluation]) -> None:
        """Find the folders of a journal's evaluations.

        A crash may have left the last without its number. Any other folder that has none is that
        of an unfinished evaluation, even if its point was evaluated before.
        """
        for number, each in enumerate(evaluations, start=1):
            if number == len(evaluations) and not (self.store / str(number)).exists():
                self.file(number, each)
            else:
                self._consider(self.store / str(number), each)

    def file(self, number: int, evaluation: Evaluation) -> None:
        """A folder that cannot be moved is no reason to stop a run."""
        running, target = place_for(self.store, evaluation.x), self.store / str(number)
        with suppress(OSError):
            if running.is_dir() and self._keep == "failed" and not evaluation.has_failed:
                shutil.rmtree(running)
            elif running.is_dir():
                if self._keep == "best" and not evaluation.has_failed:
                    (running / _CANDIDATE).write_text(
                        "conewalk removes this folder when it finds a better evaluation.\n"
                    )
                if target.exists():  # of a run whose journal was removed
                    target.rename(
                        next(
                            p
                            for k in itertools.count(1)
                            if not (p := self.store / f"{number}.{k}").exists()
                        )
                    )
                running.rename(target)
        self._consider(target, evaluation)

    def thin_out(self, result_so_far: Callable[[], Result]) -> None:
        if len(self._candidates) <= self._allowed:
            return
        result = result_so_far()
        history, count = result.history, len(result.history.x)
        points = _answers(result)
        if not isinstance(result, FrontResult):
            values = np.where(history.feasible & np.isfinite(history.fun), history.fun, np.inf)
            points += list(history.x[np.argsort(values[-count:])[:_LOWEST]])
        points += list(history.x[-_LATEST:]) if np.any(result.noise) else []
        self._keep_only(set(map(fingerprint, points)))
        self._allowed = len(self._candidates) + _SLACK

    def finish(self, result: Result, say: Callable[[str], None]) -> None:
        for unfinished in self.store.glob(f"{RUNNING}*"):
            shutil.rmtree(unfinished, ignore_errors=True)
        keys = set(map(fingerprint, _answers(result)))
        there = {each: value for each, (at, value) in self._candidates.items() if at in keys}
        if there and isinstance(result, FrontResult) and len(result.x):
            self._keep_only(keys)
            count = len({at for at, _ in self._candidates.values()})
            share = f"{count} of " * (count < len(keys))
            say(
                f"The files of {share}the front's points are in {self.store}, under their "
                "evaluations' numbers."
            )
        elif there:
            self._keep_only(keys)
            best = min(there, key=lambda each: abs(there[each] - result._value))
            say(f"The best evaluation's files are in {best}.")
        elif self._candidates and not math.isnan(result._value):
            say(
                f"The answer's own folder was not kept. {self.store} has those of some evaluations "
                "that came close."
            )
        with suppress(OSError):
            self.store.rmdir()

    def _consider(self, folder: Path, evaluation: Evaluation) -> None:
        if self._keep == "best" and os.path.exists(folder / _CANDIDATE):
            self._candidates[folder] = fingerprint(evaluation.x), evaluation.value

    def _keep_only(self, keys: set[bytes]) -> None:
        for folder in [each for each, (key, _) in self._candidates.items() if key not in keys]:
            shutil.rmtree(folder, ignore_errors=True)
            del self._candidates[folder]
