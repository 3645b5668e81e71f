"""From a file of delimited text to records of clean cells, each with its line number."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from conewalk._cli.text.decoding import decode, first_bytes, has_byte_order_mark

# A million numbers at full precision, which take seconds to read.
MAX_BYTES = 20_000_000
MAX_LINES = 1_100_000  # a spreadsheet may save all of its 1,048,576 rows, though they are empty
MAX_COLUMNS = 16_384  # as many as a spreadsheet has
_FEW_ZEROS = 0.1  # of the bytes: fewer are padding, since half of a digit in UTF-16 is zero
_OTHER_KINDS = (
    (b"\xd0\xcf\x11\xe0", "an old Excel workbook (.xls), or one with a password"),
    (b"\x1f\x8b", "a compressed file"),
    ((b"<?xml", b"<html", b"<!DOCTYPE"), "XML or HTML"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")


def read_bytes(path: Path) -> bytes:
    """No more than shows that the file is too large."""
    return first_bytes(path, MAX_BYTES + 1)


def clean(cell: str) -> str:
    return " ".join(_INVISIBLE.sub("", cell).split())


def as_lines(
    raw: bytes, path: Path, encoding: str | None, warn: Callable[[str], None]
) -> list[str]:
    for opening, kind in _OTHER_KINDS:
        if raw.startswith(opening):
            raise ValueError(f"{path}: this is {kind}. Save the table as CSV or as plain .xlsx.")
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path}: a table may have at most {MAX_BYTES:,} bytes. Keep fewer rows.")
    # One --encoding serves all of a command's files, so what this one says of itself wins.
    if has_byte_order_mark(raw):
        encoding = None
    if raw.count(0) < _FEW_ZEROS * len(raw) and not (encoding or has_byte_order_mark(raw)):
        raw = raw.replace(b"\0", b" ")
    text = decode(raw, path, encoding, warn)
    text = _INVISIBLE.sub("", text).rstrip("\x1a\0")
    if text.count("\0") > _FEW_ZEROS * len(text):
        raise ValueError(f"{path}: this is not text. Save the table as CSV in UTF-8.")
    # CR CR LF comes from writing CRLF in text mode on Windows.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"{path}: a table may have at most {MAX_LINES:,} lines. Keep fewer rows.")
    return text.replace("\0", " ").split("\n")


def records(
    path: Path, lines: list[str], separator: str, start: int
) -> Iterator[tuple[int, list[str]]]:
    """From `lines[start]` on: the number of each record's first line, and its cells."""
    # The empty line at the end makes a quote that is left open span lines, wherever it is.
    ended = (lines[at] + "\n" if at < len(lines) else "" for at in range(start, len(lines) + 1))
    reader, first = csv.reader(ended, delimiter=separator, skipinitialspace=True), start
    try:
        for cells in reader:
            end = start + reader.line_num
            if end > first + 1:
                _check_quotes(lines[first:end], separator)
            if len(cells) > MAX_COLUMNS:
                raise ValueError(
                    f"{path}, line {first + 1}: it has more than {MAX_COLUMNS:,} columns. Keep "
                    "fewer."
                )
            yield first + 1, [" ".join(cell.split()) for cell in cells]
            first = end
    except csv.Error:
        raise ValueError(
            f"{path}, line {first + 1}: a quote is not closed, or a cell is far too long, in "
            f"{lines[first][:60]!r}. Close the quote or remove it."
        ) from None


def _check_quotes(lines: Iterable[str], separator: str) -> None:
    """A stray quote would swallow the rows below it, so a record of several lines must be exact."""
    unpadded = (re.sub('"[ \u00a0]+', '"', line) for line in lines)
    list(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))
