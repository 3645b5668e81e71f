"""What is allowed in a problem file with a command, but is probably a mistake."""

from __future__ import annotations

import re
from collections.abc import Iterator

from conewalk._cli.simulator.command import Command
from conewalk._cli.text.names import listed
from conewalk._problem.stated.variables import Variables

_LIKE_A_FIELD = re.compile(r"\{ *([\w.]+) *(?:[:!%][^{}\n]{0,12})?\}")


def doubts(command: Command, variables: Variables) -> Iterator[str]:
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
    if templates and (unused := [name for name in free if name not in used]):
        yield (
            f"no template or argument has a field such as {{{unused[0]}}} for {listed(unused)}. "
            "Add one where the simulator is to get that value."
        )
    known = command.field_names
    for name, template in templates.items():
        fields = {field.text for field in template.fields(known)}
        alike = {m[0] for m in _LIKE_A_FIELD.finditer(template.text) if m[1] in known}
        for text in sorted(alike - fields)[:1]:
            yield (
                f"{text} in {name} stays as it is, and gets no value. A field that gets one looks "
                "like {x} or {x:12.5e}."
            )
        if field := template.unaligned(known):
            yield (
                f"{field.text} in {name} has no width, so it moves the field after it. If the "
                f"columns matter, give it a width, as in {{{field.name}:12.5e}}."
            )
