"""A program's output or a file as plain text, in bounded memory; and why a program failed."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Mapping
from io import BufferedIOBase
from typing import IO, Protocol

from conewalk._cli.simulator.scanners import MOST_TEXT, WholeText
from conewalk._cli.text.decoding import marked_encoding, normalised

_WINDOW, _OVERLAP = 1_000_000, 65_536  # characters; a match may be as long as the overlap
_BREAK = re.compile(r"[\r\n]")
_CUT = "…"  # where a line was too long to be held; it makes no number of what it touches
# Colours and cursor moves, window titles, and changes of character set such as ESC(B.
_ESCAPES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b\n]*(?:\a|\x1b\\)|[ -/]*[0-~])|\x0f")
_KEPT = 2000  # characters of each stream kept with a failure
_HEADLINE = 200  # characters of one line that go beside the cause
_LAST_WORDS = 10  # lines; a solver's complaint is often followed by its timings
_ALARM = re.compile(
    r"error(?!s)|fatal|fail|abort|exception|panic|cannot|not converge|diverged", re.IGNORECASE
)
_OR_WINDOWS = "conewalk-or-cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WINDOWS, _as_windows)


class Scanner(Protocol):
    def scan(self, text: str, repeated: int) -> None:
        """Take whole lines, of which so many characters at the start came in the last call too."""


class Stream:
    """It keeps its own end, and shows all of itself to the scanners."""

    def __init__(self, scanners: Iterable[Scanner] = (), copy: IO[bytes] | None = None) -> None:
        self._scanners, self._copy, self._repeated = list(scanners), copy, 0
        self._pieces, self._size = list[str](), 0
        is_kept = any(isinstance(each, WholeText) for each in self._scanners)
        self._longest = _WINDOW + (MOST_TEXT if is_kept else 2 * _OVERLAP)  # of a line

    @property
    def tail(self) -> str:
        return "".join(self._pieces)

    @property
    def end(self) -> str:
        """As much as is kept with a failure."""
        return _plain(self.tail).rstrip()[-_KEPT:].lstrip("\n")

    def read(self, stream: BufferedIOBase) -> None:
        decoder = None
        with stream:
            while chunk := stream.read1(_OVERLAP):
                if self._copy and not self._copy.closed:
                    self._copy.write(chunk)
                if decoder is None:
                    encoding = marked_encoding(chunk) or "utf-8-sig"
                    decoder = codecs.getincrementaldecoder(encoding)(_OR_WINDOWS)
                self._pieces.append(piece := decoder.decode(chunk))
                self._size += len(piece)
                has_break = "\n" in piece or "\r" in piece[:-1]
                if self._size > (_WINDOW if has_break else self._longest):
                    self._move_on(has_break)

    def scan(self) -> None:
        """Call it when the stream has ended."""
        self._show(self.tail)

    def _move_on(self, has_break: bool) -> None:
        """Show the lines that have ended, and keep the last of them for the next time."""
        text = self.tail
        if has_break:
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            first = _BREAK.search(text, max(end - _OVERLAP, 0))
            start = first.start() if first else end
            self._show(text[:end])
            self._repeated, kept = len(_plain(text[start:end])), text[start:]
        else:
            self._show(text + _CUT)
            self._repeated, kept = 0, _CUT + text[-_OVERLAP:]
        self._pieces, self._size = [kept], len(kept)

    def _show(self, text: str) -> None:
        text = _plain(text) if self._scanners else ""
        for scanner in self._scanners:
            scanner.scan(text, self._repeated)


def failure_note(cause: str, streams: Mapping[str, Stream], *, gave_up: bool, ended: bool) -> str:
    """The cause with the most telling line, then the end of each stream.

    Failures are grouped by their first line. Unless the program `gave_up` by itself, its last line
    is mere progress, which would only split the groups. If it `ended` as though all were well,
    its own complaint comes first, since that explains why a result is missing.
    """
    ends = {label: stream.end for label, stream in streams.items()}
    latest = [end.splitlines()[::-1][:_LAST_WORDS] for end in ends.values() if end]
    # A traceback's indented lines are source code.
    telling = [s for lines in latest for s in lines if _ALARM.search(s) and s[:2] != "  "]
    telling += [lines[0] for lines in latest if gave_up]
    line = telling[0].strip()[:_HEADLINE] if telling else ""
    headline = f"the program said {line!r}, and {cause}" if ended else f"{cause}: {line}"
    headline = cause if line in cause else headline
    return "\n".join([headline, *(f"{label}:\n{end}" for label, end in ends.items() if end)])


def _plain(text: str) -> str:
    text = _ESCAPES.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else normalised(text)
