"""The folder in which one evaluation runs.

Each evaluation gets a new one, so that parallel evaluations cannot mix up their results, and an
old result cannot pass for a new one. That holds only while the command stays in it, so a script
must not change to another folder. A listed file from outside the problem's folder arrives under
its bare name.
"""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from conewalk._arrays import Array
from conewalk._cli.simulator.templates import Template

RUNNING = "running-"  # before the name of a folder that has no number yet


def place_for(store: Path, x: Array) -> Path:
    """A worker does not know the evaluation's number, so its folder goes by the point."""
    return store / f"{RUNNING}{hashlib.sha256((x + 0.0).tobytes()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Workspace:
    """`templates` and `files` go by their names in the folder. Without a `store` none is kept."""

    templates: Mapping[str, Template] = field(default_factory=dict)
    files: Mapping[str, Path] = field(default_factory=dict)
    keep: str = "none"
    store: Path | None = None

    @contextmanager
    def opened(self, x: Array) -> Iterator[Path]:
        if self.store:
            shutil.rmtree(place := place_for(self.store, x), ignore_errors=True)
            place.mkdir(parents=True)
            yield place
        else:
            with tempfile.TemporaryDirectory(
                prefix="conewalk-", ignore_cleanup_errors=True
            ) as name:
                yield Path(name)

    def fill(self, place: Path, values: Mapping[str, float | str]) -> None:
        """With copies, since a simulator may change its input."""
        for name in (*self.files, *self.templates):
            (place / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(
                    source, place / name, ignore_dangling_symlinks=True, dirs_exist_ok=True
                )
            else:
                shutil.copy(source, place / name)
        for name, template in self.templates.items():
            (place / name).write_bytes(template.filled(values))
            (place / name).chmod(0o755 if template.text.startswith("#!") else 0o644)
