"""A label stays one piece of text, also in a command whose words are read by a shell.

As an argument of a program it needs nothing. Within the text of `sh -c` it is put in a shell
variable, whose value no shell takes for code. Within that of `cmd /c` it is quoted. Where neither
can be done, a label that would be misread is refused before the run. So is one that would end or
alter the quoted text in which it stands, as in JSON, YAML or TOML.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Sequence
from pathlib import PureWindowsPath

POSIX, CMD, CODE, OTHER = "sh", "cmd", "a script", "a shell"
_POSIX_SHELLS = ("sh", "bash", "dash", "ash", "ksh", "zsh")
_OTHER_SHELLS = ("powershell", "pwsh", "csh", "tcsh", "fish", "ssh", "wsl")
_SPECIAL = re.compile(r"[^\w.+/-]")
_MISREAD = {
    CMD: re.compile(r'["%!]|\\$'),
    CODE: re.compile(r"""["'`$\\;&|<>%]"""),
    OTHER: _SPECIAL,
}
_ESCAPED_WITHIN = {'"': re.compile(r'["\\]'), "'": re.compile("'")}
_QUOTING = re.compile(r"""\$\(|.""", re.DOTALL)


def readers_of(words: Sequence[str]) -> list[str]:
    """For each word of a command, what takes it for code; empty for a plain argument."""
    readers = [""] * len(words)
    for at, word in enumerate(words):
        program, rest = PureWindowsPath(word).name.lower().removesuffix(".exe"), words[at + 1 :]
        flags = [k for k, each in enumerate(rest) if not each.startswith("-")][:1]
        if program in _POSIX_SHELLS:
            flags = [k for k, each in enumerate(rest) if re.fullmatch("-[a-z]*c[a-z]*", each)]
            is_script = flags and not any("." in each for each in rest[: flags[0]])
            texts = (
                (k for k in range(flags[0], len(rest)) if rest[k][:1] != "-") if is_script else ()
            )
            for k in list(texts)[:1]:
                readers[at + 1 + k] = POSIX
        elif program == "cmd" and "/c" in map(str.lower, rest):
            is_one_text = [each.lower() for each in rest[-2:-1]] == ["/c"]
            return readers[: at + 1] + [CMD if is_one_text else OTHER] * len(rest)
        elif program in _OTHER_SHELLS and at == 0:
            return readers[: at + 1] + [OTHER] * len(rest)
        elif re.fullmatch(r"py(thon[\d.]*)?", program) and flags and flags[0]:
            readers[at + 1 + flags[0]] = CODE * (rest[flags[0] - 1] == "-c")
    return readers


def check_labels(name: str, labels: Iterable[str], reader: str) -> None:
    for label in labels if reader in _MISREAD else ():
        if found := _MISREAD[reader].search(label):
            raise ValueError(
                f"{{{name}}} may be {label!r}, and {reader} would misread its {found[0]!r}. "
                "Pass it to the program as an argument of its own or in an input file, or rename "
                "the option"
            )


def may_need_escape(label: str) -> bool:
    return any(each.search(label) for each in _ESCAPED_WITHIN.values())


def check_quoted_labels(name: str, labels: Iterable[str], quote: str, place: str) -> None:
    for label in labels:
        if found := _ESCAPED_WITHIN[quote].search(label):
            remedy = "Write / for it, or rename" if found[0] == "\\" else "Rename"
            raise ValueError(
                f"{{{name}}} may be {label!r}, and stands within quotes in {place}, where a "
                f"program would misread its {found[0]!r}. {remedy} the option"
            )


class Word:
    """One word of a command, as its labels are filled in."""

    def __init__(self, reader: str) -> None:
        self._reader, self.preamble = reader, ""

    def quoted(self, label: str, before: str) -> str:
        """What stands for the label, after the text `before`. The `preamble` goes in front."""
        if not _SPECIAL.search(label):
            return label
        if self._reader == CMD:
            return label if before.count('"') % 2 else f'"{label}"'
        if self._reader != POSIX:
            return label
        variable = f"conewalk_label_{len(before)}"
        self.preamble += f"{variable}={shlex.quote(label)}; "
        quotes = {"'": "'\"{}\"'", '"': "{}"}.get(_open_quote(before), '"{}"')
        return quotes.format(f"${{{variable}}}")


def among_words(value: float | str) -> str:
    """For a line of values that spaces separate."""
    text = str(value)
    return shlex.quote(text) if re.search(r"""[\s'"\\]""", text) else text


def _open_quote(script: str) -> str:
    """The quote within which a POSIX shell stands at the end of this text, if any."""
    opened, is_escaped = [""], False
    for piece in _QUOTING.findall(script):
        inner = opened[-1]
        if is_escaped or (piece == "\\" and inner != "'"):
            is_escaped = not is_escaped
        elif piece == inner:
            opened.pop()
        elif piece == "$(" and inner != "'":
            opened.append(")")
        elif piece in "'\"" and inner not in ("'", '"'):
            opened.append(piece)
    # A here-document expands variables, and keeps quotes as they are.
    here = re.findall(r"<<-? *(\w+).*\n", script)
    return '"' if here and not re.search(rf"\n\t*{here[-1]}\n", script) else opened[-1]
