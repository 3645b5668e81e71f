"""What is allowed in a problem file with a command, but is probably a mistake."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator, Mapping

from conewalk._cli.simulator.command import Command
from conewalk._cli.simulator.templates import Field, Template
from conewalk._cli.text.names import listed
from conewalk._listing import in_a_sentence
from conewalk._problem.spelling import suggestion
from conewalk._problem.stated.variables import Variables

_LIKE_A_FIELD = re.compile(r"\{ *([\w.]+) *(?:[:!%][^{}\n]{0,12})?\}")
_MOST_NAMED = 8


def doubts(command: Command, variables: Variables, sources: Mapping[str, str]) -> Iterator[str]:
    """`sources` has the file from which each input is made."""
    if not command.workspace:
        return
    for word in command.left_behind():
        yield (
            f"the command names {word}, but runs in a folder of its own. If it reads that file, "
            f'add files = ["{word}"] to [objective].'
        )
    templates, names = command.workspace.templates, variables.names
    formulas = [*command.scoring.derived.values(), *command.scoring.goals.formulas]
    texts = [*command.passed(), *(each.text for each in formulas)]
    used = {name for text in texts for name in (text.partition(".")[0], *re.findall(r"\w+", text))}
    free = (
        name
        for name, low, high in zip(names, variables.lb, variables.ub, strict=True)
        if low < high
    )
    known, unused = command.field_names, [name for name in free if name not in used]
    unplaced = {*names} - command.passed()
    for name, template in templates.items():
        for line, text, word in list(_misspelt(template, known, unplaced))[:_MOST_NAMED]:
            yield (
                f"{sources[name]}, line {line}: {text} names no variable, so the simulator gets "
                f"that very text. {suggestion(word, known)}"
            )
    if templates and unused:
        yield (
            f"no template or argument has a field such as {{{unused[0]}}} for {listed(unused)}. "
            "Add one where the simulator is to get that value."
        )
    for name, template in templates.items():
        fields = {field.text for field in template.fields(known)}
        alike = {m[0] for m in _LIKE_A_FIELD.finditer(template.text) if m[1] in known}
        for text in sorted(alike - fields)[:1]:
            yield (
                f"{text} in {name} stays as it is, and gets no value. A field that gets one looks "
                "like {x} or {x:12.5e}."
            )
        if loose := list(dict.fromkeys(template.unaligned(known))):
            shown = loose[:_MOST_NAMED]
            yield (
                f"{in_a_sentence([each.text for each in loose], _MOST_NAMED)} in "
                f"{name} {'have' if loose[1:] else 'has'} no width, so what follows may shift. If "
                "the columns matter, give the widths that the simulator reads, as in "
                f"{''.join(_with_width(each, command) for each in shown)}."
            )


def _misspelt(
    template: Template, known: Collection[str], unplaced: Collection[str]
) -> Iterator[tuple[int, str, str]]:
    """Braces are common in decks, so it takes a number's format or the likeness of a name."""
    lacking = [name.lower() for name in unplaced]
    for line, match in template.unknown(known):
        has_format = re.search(r"\d[eEfFgGd]$", match[2] or "")
        if has_format or difflib.get_close_matches(match[1].lower(), lacking, 1, 0.7):
            yield line, match[0], match[1]


def _with_width(field: Field, command: Command) -> str:
    if command.labels(field.name):
        return f"{{{field.name}:12}}"
    return f"{{{field.name}:{'6d' if field.name in command.whole else '12.5e'}}}"
