"""The value that a user's regular expression finds, unless it is a stale or a neighbouring one.

A pattern such as `cost = ([0-9.]+)` simply does not match `cost = ****`, so its last match would be
an earlier cost. The scanner therefore asks of each later field whether the pattern would have taken
it, had it been a number like the last one. If so, that field was the result, and it is broken.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from conewalk._cli.simulator import printed
from conewalk._cli.simulator.printed import Unreadable
from conewalk._cli.simulator.scanners import AROUND, Excerpt, last_match

_WILDCARD = r"(?:(?<!\\)\.|\\[SDWw]|\[\^[^\]]*\])[*+]\??"
_BROKEN = re.compile(
    rf"(?<!\*)\*++|(?<!\w)[-+]?(?:1\.)?(?:{printed.NO_VALUE})(?!\w)", re.IGNORECASE
)
_NUMBER = re.compile(rf"(?<![\w.]){printed.NUMBER}")
_FIELD = re.compile(rf"{_BROKEN.pattern}|{_NUMBER.pattern}|$", re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r"[^\W\d]+")
_NEAREST = 4  # fields after a label that are tried, beyond those that the last match passed over


class LastCapture:
    """`found` is the pattern's group, or its whole match, with the text around that."""

    def __init__(self, pattern: re.Pattern[str]) -> None:
        self._pattern = pattern
        self._is_wild = (
            bool(re.search(_WILDCARD + r"(?:\\s\*| \*)?\((?!\?[^P])", pattern.pattern)),
            bool(re.search(r"(?<!\\)\)" + _WILDCARD, pattern.pattern)),
        )
        self.found: Excerpt | None = None
        self._lead = self._trail = ""  # what the match has before and after the value
        self._missed: Excerpt | None = None

    def scan(self, text: str, repeated: int) -> None:
        if last := last_match(self._pattern, text):
            start, end = last.span(last.re.groups) if last[last.re.groups] else (last.end(),) * 2
            self.found, self._missed = Excerpt.of(text, start, end), None
            self._lead, self._trail = text[last.start() : start], text[end : last.end()]
        is_first = r"\A" in self._pattern.pattern  # so later lines are not meant
        if self.found and self.found.text and not (self._missed or is_first):
            fields = self._later_fields(text, last.end() if last else 0)
            if missed := next(filter(self._would_take, fields), None):
                self._missed = Excerpt.of(text, *missed.span())

    def value(self, decimal: str | None) -> tuple[float, str]:
        """With its line. Raises `Unreadable`."""
        if not (found := self.found):
            raise Unreadable("the pattern matches nothing in its output")
        if self._missed:
            with printed.showing(self._missed.line):
                raise Unreadable(
                    "the pattern takes an earlier number, but none from a later line that looks "
                    "like the final result"
                )
        with printed.showing(found.line):
            if not found.text:
                raise Unreadable("the pattern matches nothing where the number should be")
            if whole := self._cut_number(found):
                raise Unreadable(
                    f"the pattern takes {found.text!r:.80} out of {whole!r:.80}. Capture the "
                    r"whole number, as (\S+) does, with no .* before it"
                )
            if broken := self._passed_over():
                raise Unreadable(f"the pattern passes over {broken!r:.80} to another number")
            if self._strays_below(found):
                raise Unreadable(printed.NO_LONE_NUMBER)
            return printed.number(found.text, decimal), found.line

    def _label(self) -> tuple[str, str]:
        """The last word that the match has before the value, and what lies between them."""
        lead = self._lead[-AROUND:]
        words = list(_WORD.finditer(_FIELD.sub(lambda field: " " * len(field[0]), lead)))
        return (words[-1][0], lead[words[-1].end() :]) if words else ("", lead)

    def _later_fields(self, text: str, start: int) -> Iterator[re.Match[str]]:
        """The first few after each label, line ends too; with no label, only the broken ones."""
        label, between = self._label()
        if not label:
            yield from _BROKEN.finditer(text, start)
            return
        count = _NEAREST + len(_FIELD.findall(between))
        # The label is a whole word, unless the pattern itself takes it out of a longer one.
        is_whole = self.found and label in _WORD.findall(self.found.before)
        whole = rf"(?<![^\W\d]){label}(?![^\W\d])" if is_whole else label
        for each in re.compile(whole).finditer(text, start):
            end = each.end()
            for field in islice(_FIELD.finditer(text, end, end + AROUND), count):
                if _WORD.search(text, end, field.start()):
                    break
                yield field
                end = field.end()

    def _would_take(self, field: re.Match[str]) -> bool:
        """A field that fills its columns also takes the space before it, so that is put back."""
        assert self.found
        text, (start, end), source = field.string, field.span(), self._pattern.pattern
        lines = 1 + self._lead.count("\n") + self._trail.count("\n") + source.count(r"\n")
        before = "\n".join(text[max(start - AROUND, 0) : start].rsplit("\n", lines)[-lines:])
        after = "\n".join(text[end : end + AROUND].split("\n", lines)[:lines]) + "\n"
        # Another field of the line, such as a count of steps, may be broken too.
        mended = {before, _BROKEN.sub("1", before), _BROKEN.sub(" 1", before)}
        starts = (each + space for each in mended for space in ("", " "))
        return any(self._takes(each, self.found.text, after) for each in starts) and not (
            field[0] and self._takes(before, field[0], after)  # then something else ruled it out
        )

    def _takes(self, before: str, number: str, after: str) -> bool:
        spans = (m.span(m.re.groups) for m in self._pattern.finditer(before + number + after))
        return any(start <= len(before) < end for start, end in spans)

    def _passed_over(self) -> str | None:
        """A broken field where the value would be, which a wildcard has matched."""
        label, between = self._label()
        skipped = self._lead.lstrip("* ") if self._is_wild[0] else between * bool(label)
        named = self._pattern.pattern.lower()
        for broken in _BROKEN.findall(skipped):
            if (r"\*" if "*" in broken else broken.lower()) not in named and broken != "*":
                return str(broken)
        return None

    def _strays_below(self, found: Excerpt) -> bool:
        r"""Whether \s has led from a label into a line of which the pattern says nothing."""
        label, between = self._label()
        is_meant = re.search(r"\\n|\n|\$|\(\?\w*s", self._pattern.pattern) or self._trail.strip()
        is_below = label and "\n" in between and not re.search(r"\d", between)
        return bool(is_below and not is_meant and not printed.ends_line(found.after))

    def _cut_number(self, found: Excerpt) -> str | None:
        """The number of which the pattern has taken only a part, on a side that it leaves open."""
        before, text, after = found
        start, end = len(before) + len(text) - len(text.lstrip()), len(before) + len(text.rstrip())
        is_open = (not self._lead or self._is_wild[0], not self._trail or self._is_wild[1])
        for whole in _NUMBER.finditer(before + text + after):
            if whole.start() < end and start < whole.end():
                left, right = whole.string[whole.start() : start], whole.string[end : whole.end()]
                is_list = right[:1] == "," and "." in text
                if (is_open[0] and left.strip("+")) or (
                    is_open[1] and right.strip(".") and not is_list
                ):
                    return whole[0]
        cut = re.match(r"\.?#\w+|[eEdD][-+](?!\d)", after) if is_open[1] else None
        return cut and text + cut[0]
