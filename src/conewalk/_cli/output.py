"""Finding the value in a program's output, in bounded memory."""

from __future__ import annotations

import codecs
import math
import re
from io import BufferedIOBase

_WINDOW, _OVERLAP = 1_000_000, 65_536  # characters; a match may be as long as the overlap
# Fortran writes 1.5D+02, and drops the letter from an exponent of three digits.
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))[dDqQ]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class Output:
    """What is worth keeping of a stream: its end, its last line, and a pattern's last match."""

    def __init__(self, pattern: re.Pattern[str] | None = None) -> None:
        self._pattern = pattern
        self.tail = self.last_line = ""
        self.captured: str | None = None

    def read(self, stream: BufferedIOBase) -> None:
        decoder = codecs.getincrementaldecoder("utf-8-sig")("replace")
        with stream:
            while chunk := stream.read1(_OVERLAP):
                self.tail += decoder.decode(chunk)
                if len(self.tail) > _WINDOW:
                    self.scan(self.tail.rfind("\n") + 1)
                    line_start = self.tail.find("\n", -2 * _OVERLAP, -_OVERLAP)
                    self.tail = self.tail[line_start if line_start >= 0 else -_OVERLAP :]

    def scan(self, end: int | None = None) -> None:
        text = _COLOUR.sub("", self.tail[:end]).replace("\r\n", "\n").replace("\r", "\n")
        self.last_line = text.rstrip().rpartition("\n")[2].strip() or self.last_line
        for match in self._pattern.finditer(text) if self._pattern else ():
            self.captured = match[match.re.groups] or ""


def read_number(text: str) -> float | None:
    """The finite number that the text is, if it is one."""
    text = text.strip().replace("−", "-")
    if fortran := _FORTRAN.fullmatch(text):
        text = "e".join(part for part in fortran.groups() if part)
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None
