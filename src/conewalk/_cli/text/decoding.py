"""From a file's bytes to its text, whichever way an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from conewalk._problem.spelling import normalised as normalised

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})")
_CODE_PAGES = ("cp1252", "cp437", "cp850", "mac-roman")  # of Excel and of consoles, in the West


def first_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise ValueError(f"{path}: cannot read it: {error.strerror}") from None


def has_byte_order_mark(raw: bytes) -> bool:
    return raw.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS)))


def marked_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zeros among the first bytes show it."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    odd, even = raw[1:200:2].count(0), raw[:200:2].count(0)
    if encoding is None and 5 * max(odd, even) > len(raw[:200]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return encoding


def decode(
    raw: bytes,
    path: Path,
    encoding: str | None,
    warn: Callable[[str], None],
    what_matters: Callable[[str], str] = str,
) -> str:
    """Bytes that are not UTF-8 do no harm in the parts that `what_matters` leaves out."""
    encoding = encoding or marked_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"{path}: there is no encoding {encoding!r}. Give --encoding a name such as cp1252"
        ) from None
    except UnicodeError:
        if encoding:
            raise ValueError(
                f"{path}: it is not text in the encoding {encoding}. Save it as UTF-8, or give the "
                "right --encoding"
            ) from None
    text = raw.decode("utf-8", errors="replace")
    if "\ufffd" not in what_matters(text):
        return text
    warn(
        f"{path} is not UTF-8, so it was read as Windows-1252. If names look wrong, "
        "save it as UTF-8 or give --encoding."
    )
    return raw.decode("cp1252", errors="replace")


def ungarbled(name: str) -> str:
    """As it was before a console escaped it, or a program took its UTF-8 for a code page."""
    if name.isascii():
        return _ESCAPE.sub(lambda found: chr(int(found[0][2:], 16)), name)
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            return name.encode(page).decode("utf-8-sig")
    return name
