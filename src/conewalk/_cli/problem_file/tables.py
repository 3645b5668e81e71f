"""Taking checked values out of a document's tables."""

from __future__ import annotations

import datetime
import os
import re
import sys
from pathlib import Path

from conewalk._cli.problem_file.document import ESCAPE_HINT, Document
from conewalk._interface.text.durations import read_duration
from conewalk._problem.stated.entries import Entries, plain


class Table(Entries):
    """One that may also hold durations and the names of files."""

    document: Document

    def seconds(self, key: str) -> float | None:
        given = self.entries.get(key)
        if not isinstance(given, str | datetime.time) or not isinstance(
            plain(given), str | datetime.time
        ):
            return self.number(key)
        if (seconds := read_duration(str(plain(given)))) is None:
            reason = f'write seconds, or a duration such as "90s" or "1h 30min", not {given!r:.60}'
            raise self.error(key, reason)
        return seconds

    def path(self, key: str, name: str) -> Path:
        """A file that must exist, named from the problem's folder."""
        folder = self.document.path.absolute().parent
        if not os.path.exists(folder / self.file_name(key, name)):
            raise self.error(
                key,
                f"there is no file {name!r} in {folder}. Give its path from that folder.",
            )
        return folder / name

    def file_name(self, key: str, name: str) -> str:
        """Refused if it was garbled on its way into the file, unless a file does have this name."""
        if os.path.exists(self.document.path.parent / name):
            return name
        if re.search("[\t\n\r\f]", name):
            hint = ESCAPE_HINT
        elif "\\" in name and sys.platform != "win32":
            hint = "A backslash separates folders only on Windows: use /"
        elif unseen := [each for each in name if not each.isprintable()]:
            hint = f"It has the invisible character U+{ord(unseen[0]):04X}. Type the name again."
        else:
            return name
        raise self.error(key, f"there is no file {name!r}. {hint}")
