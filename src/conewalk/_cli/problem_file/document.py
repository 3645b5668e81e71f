"""A TOML file as people save and type it, and the places of its keys for messages.

It accepts more than TOML does, wherever there is only one reading. Outside quotes, special
spaces and long dashes are read as what they look like, and invisible marks are dropped. Keys may
be in any script, `true`, `false` and `inf` in any letter case, and a number may begin or end
with its point.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from conewalk._cli.text.decoding import decode, first_bytes, normalised
from conewalk._problem.stated.entries import DASHES, FULL_WIDTH, Source

MAX_BYTES, MAX_NESTING = 2_000_000, 16
_STRING_OR_COMMENT = re.compile(
    r'''"""(?s:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'(?s:.)*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#.*'''
)
_KEYWORD_VALUE = re.compile(r"(?<==)( *+[-+]?)(true|false|inf)(?:inity)?\b", re.IGNORECASE)
_SPACES = "\f\u00a0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_UNSEEN = "\u00ad\u200b\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"  # left by copying and joining
_AS_ASCII = DASHES | dict.fromkeys(map(ord, _SPACES), " ") | dict.fromkeys(map(ord, _UNSEEN), "")
# Only signs: letters may be part of a name, and strings and nesting have been found by then.
_AS_ASCII |= {wide: chr(code) for wide, code in FULL_WIDTH.items() if chr(code) in "=,+-"}
_ODD_BREAK = "[\x85\u2028\u2029]"  # some editors show a new line, where TOML sees none
ESCAPE_HINT = "A backslash in double quotes starts an escape: use / or 'single quotes'."
_BREAK_HINT = "There is a line separator here that TOML does not know. Type the line break again."
_NUMBER_HINT = 'Write a plain number, such as 4e3. A duration goes in quotes: "90s".'
_HINTS = (
    (r'^\{ *"format"', "This is a journal: give the problem file, or use conewalk report."),
    (r"^(```|~~~)", "Take out the lines that fence the code, here and at the end."),
    (r"^\{\\rtf", "This is rich text. Save it as plain text."),
    (_ODD_BREAK, _BREAK_HINT),
    (r"[“”„‘’«»＂]", 'Write straight quotes (") for the curly ones.'),
    (r'"[^"]*\\', ESCAPE_HINT),
    (r"\d,\d|\d[\s']\d{3}", "Write a decimal point, and no thousands separator."),
    (r"^[;%!]|(^|\s)//", "A comment starts with #."),
    (r"^[\w-]+ *:", "Write = between a key and its value."),
    (r", *\}|\{[^}]*$", "A table in braces stays on one line, with no comma at its end."),
    (r"= *[-+]?0\d", "Write the number without a zero in front."),
    (r"= *[-+]?[\d.]++(?![eE][-+]?\d) *[A-Za-z*/^%]", _NUMBER_HINT),
    (r"[{,=] *[^\x00-\x7f]|^ *[^\x00-\x7f]", "Put quotes around text that is not a number."),
    (r"= *[A-Za-z]", "Put quotes around text that is not a number."),
)


class ProblemFileError(ValueError):
    """Its text names the file, the place and the cause."""


class Document(Source):
    outputs_key = "[outputs]"

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        super().__init__()
        self.path, self.encoding = path, encoding
        text = self._read(encoding)
        self.text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
        # The text with its strings and comments blanked out, so that positions stay the same.
        self._bare = _STRING_OR_COMMENT.sub(lambda m: re.sub(".", "\0", m[0]), self.text)
        self._check_nesting()
        self.data = self._parse()
        self._doubt_commas()

    def error(self, keys: Sequence[str], reason: str, near: str = "") -> ProblemFileError:
        if not keys:
            return ProblemFileError(f"{self.path}: {reason}")
        at = 0
        for key in keys:
            pattern = re.compile(rf"""(?<![\w-])["']?{re.escape(key)}["']?[ \t]*[=.\]]""", re.I)
            hits = (m for m in pattern.finditer(self.text, at) if self._bare[m.end() - 1] != "\0")
            at = next((hit.start() for hit in hits), at)
        if near and (found := self.text.find(near, at)) >= 0:
            at = found
        return self._error_at(at, f"{'.'.join(keys)}: {reason}")

    def check_place(self, keys: Sequence[str], key: str, value: Any) -> None:
        if keys and key.lower() in ("constraints", "constraint") and not isinstance(value, dict):
            raise self.error(
                (*keys, key),
                f"this stands below the header [{'.'.join(keys)}], so TOML files it under that "
                "table. Move it to the top of the file, above the first [header].",
            )

    def label(self, text: str) -> str:
        """It must stay the same option whichever editor saves the file."""
        return normalised(text)

    def _error_at(self, position: int, reason: str) -> ProblemFileError:
        line = self.text.count("\n", 0, position) + 1
        return self._error_on(line, reason)

    def _error_on(self, line: int, reason: str) -> ProblemFileError:
        return ProblemFileError("\n".join([f"{self.path}, line {line}: {reason}", *self.warnings]))

    def _read(self, encoding: str | None) -> str:
        try:
            raw = first_bytes(self.path, MAX_BYTES + 1)
            if len(raw) <= MAX_BYTES:
                return decode(raw, self.path, encoding, self.warnings.append, _without_comments)
        except ValueError as error:
            raise ProblemFileError(str(error)) from None
        raise self.error(
            [], f"a problem file may have at most {MAX_BYTES:,} bytes. Is this the right file?"
        )

    def _check_nesting(self) -> None:
        depth = 0
        for bracket in re.finditer(r"[\[\]{}]", self._bare):
            depth = max(0, depth + (1 if bracket[0] in "[{" else -1))
            if depth > MAX_NESTING:
                raise self._error_at(
                    bracket.start(), f"tables or lists are nested more than {MAX_NESTING} deep"
                )
        if dotted := re.search(rf"(?:\.[^.=,\n]*+){{{MAX_NESTING}}}", self._bare):
            raise self._error_at(
                dotted.start(), f"tables or lists are nested more than {MAX_NESTING} deep"
            )

    def _parse(self) -> dict[str, Any]:
        pieces, at = [], 0
        for kept in _STRING_OR_COMMENT.finditer(self.text):
            self._refuse_misreading(kept)
            is_comment = kept[0][0] == "#"
            pieces += [_as_strict_toml(self.text[at : kept.start()]), "" if is_comment else kept[0]]
            at = kept.end()
        try:
            return tomllib.loads("".join([*pieces, _as_strict_toml(self.text[at:])]))
        except ValueError as error:
            lines = self.text.split("\n")
            place = re.search(r" \(at (?:line (\d+).*|end of document)\)$", str(error))
            number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
            line = lines[number - 1].strip()[:200]
            hint = next((f" {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
            cause = str(error)[: place.start() if place else 80]
            raise self._error_on(number, f"not valid TOML: {cause}.{hint}\n    {line}") from None

    def _doubt_commas(self) -> None:
        """Where a space follows some commas of a list of sizes, the others may be decimal ones."""
        for sizes in re.findall(r"\bchoices *+= *+\[([^\[\]]*+)\]", self._bare, re.IGNORECASE):
            pair = re.search(r"(?<![\d.])\d++,\d++(?!\.)", sizes)
            if pair and re.search(r",\s++[-+\d]", sizes):
                self.warnings.append(
                    f"the choices have {pair[0]} as two sizes. For one, write a decimal point and "
                    "no thousands separator."
                )

    def _refuse_misreading(self, piece: re.Match[str]) -> None:
        """A string or comment that is valid TOML, but cannot mean what TOML makes of it."""
        text = piece[0]
        if text[0] == "#" and re.search(rf"{_ODD_BREAK}[ \t]*+(\[|[\w-]++ *+=)", text):
            raise self._error_at(piece.start(), _BREAK_HINT)
        if text[0] == '"' and r"\b" in re.findall(r"\\.", text):
            raise self._error_at(piece.start(), rf"\b would be a backspace. {ESCAPE_HINT}")


def _without_comments(text: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], text)


def _as_strict_toml(text: str) -> str:
    """Outside strings and comments, mend what has only one reading."""
    text = text.translate(_AS_ASCII)
    text = _KEYWORD_VALUE.sub(lambda m: m[1] + m[2].lower(), text)
    text = re.sub(r"(?<==)( *+[-+]?)\.(?=\d)", r"\g<1>0.", text)  # .5
    text = re.sub(r"(?<==)( *+[-+]?\d++\.)(?!\d)", r"\g<1>0", text)  # 5.
    if text.isascii():
        return text
    # TOML wants quotes around a key in another script.
    return re.sub(r"[^\s=.,\[\]{}]++", lambda m: _quoted_key(m[0]), text)


def _quoted_key(word: str) -> str:
    return f'"{word}"' if not word.isascii() and normalised(word).isidentifier() else word
