"""The problem file that runs a NOMAD black box as it is.

A keyword that states the problem or its budget is converted. One that only tunes NOMAD's search is
left out, and named. One that would make the problem another if it were left out is refused.
"""

from __future__ import annotations

import difflib
import json
import math
import re
from collections.abc import Callable
from pathlib import Path

from conewalk._cli.nomad.black_box import command
from conewalk._cli.nomad.parameters import Parameters
from conewalk._cli.nomad.variables import variables
from conewalk._problem.objectives import MOST

_CONSTRAINTS = ("PB", "CSTR", "EB", "PEB", "F", "RPB")
_EXTRAS = ("CNT_EVAL", "NOTHING", "EXTRA_O", "-", "BBO_UNDEFINED", "STAT_AVG", "STAT_SUM")
_OTHER_FILES = (
    "conewalk gives a black box only the point, and reads what it prints. Take this line out, and "
    "adapt the black box"
)
# Each with the one setting that can be converted, or None if there is none, and why.
_REFUSED = {
    "BB_REDIRECTION": (True, _OTHER_FILES),
    "BB_INPUT_INCLUDE_SEED": (False, _OTHER_FILES),
    "BB_INPUT_INCLUDE_TAG": (False, _OTHER_FILES),
    "SCALING": (None, "the black box would get the variables unscaled. Scale them in it"),
    "CAT_GROUP": (
        None,
        "categorical variables are not converted. Take this line out, and give them choices = "
        "[...] in the problem file",
    ),
    "USE_IBEX": (False, "take this line out, and write IBEX's constraints into the problem file"),
    "OPT_ONLY_SGTE": (False, "take this line out, and give the surrogate as BB_EXE"),
    "PROBLEM_DIR": (None, "take this line out, and move the file to that folder"),
}
_ALIKE = 0.88  # LOWER_BOUNDS scores 0.96, and none of NOMAD's own other keywords this much


def convert(path: Path, folder: Path, encoding: str | None, say: Callable[[str], None]) -> str:
    """The text of a problem file in `folder`. It says what it leaves out, there too."""
    notes: list[str] = []
    parameters = Parameters(path, encoding, notes.append)
    for name, (usual, reason) in _REFUSED.items():
        if parameters.lines(name) and (usual is None or parameters.flag(name) != usual):
            raise parameters.fault(name, reason)
    outputs, constraints, goals = _outputs(parameters, notes.append)
    is_surrogate = bool(parameters.flag("EVAL_SURROGATE_OPTIMIZATION"))
    exe = "SURROGATE_EXE" if is_surrogate else "BB_EXE"
    words = command(parameters, exe, folder, len(outputs), notes.append)
    lines = [
        *(
            ["constraints = [", *(f'    "{text}",' for text in constraints), "]", ""]
            * bool(constraints)
        ),
        "[variables]",
        *variables(parameters, notes.append),
        "\n[objective]",
        f"command = {json.dumps(words, ensure_ascii=False)}",
        'value = "f"' if len(goals) == 1 else f"minimize = {json.dumps(goals)}",
        "\n[outputs]  # the numbers that it prints first",
        *outputs,
        "\n[solver]",
        *_solver(parameters, is_surrogate, len(goals) > 1, notes.append),
    ]
    if unused := parameters.unused:
        _refuse_misspellings(parameters)
        notes.append(f"Left out: {', '.join(unused)}. conewalk does not use these keywords.")
    for note in notes:
        say(note)
    heading = [
        "".join(filter(str.isprintable, f"# {note}")) for note in (f"From {path.name}.", *notes)
    ]
    return "\n".join([*heading, "", *lines, ""])


def _refuse_misspellings(parameters: Parameters) -> None:
    """NOMAD refuses any unknown keyword. These are the ones that would change the problem."""
    for name in parameters.unused:
        bare = re.sub(r"^XO$", "X0", re.split(r"[=:,;]", name.lstrip(",;"))[0])
        for near in difflib.get_close_matches(bare, parameters.asked, 1, _ALIKE):
            raise parameters.fault(name, f"there is no such keyword. Write {near}, and a space")


def _solver(
    parameters: Parameters, is_surrogate: bool, is_trade_off: bool, note: Callable[[str], None]
) -> list[str]:
    def limit(name: str) -> int | None:
        """NOMAD 3 takes a negative number for none."""
        if (value := parameters.whole(name)) == 0 and name == "MAX_BB_EVAL":
            raise parameters.fault(
                name, "this allows no evaluation. Raise it, or take this line out"
            )
        return value if value and value > 0 else None

    own = "MAX_SURROGATE_EVAL_OPTIMIZATION" if is_surrogate else "MAX_BB_EVAL"
    overall = ["MULTI_OVERALL_BB_EVAL"] * is_trade_off
    budgets = [limit(name) for name in (own, *overall, "MAX_EVAL", "MAX_SIM_BB_EVAL")]
    if blocks := limit("MAX_BLOCK_EVAL"):
        budgets.append(blocks * (limit("BB_MAX_BLOCK_SIZE") or 1))
    if not any(budgets) and (samples := limit("LH_EVAL")):
        note("LH_EVAL is taken for the budget. conewalk searches, where NOMAD would only sample.")
        budgets = [samples]
    line = parameters.only("SEED")
    seed = -1 if line and line.words[0].upper() in ("DIFF", "NONE") else parameters.whole("SEED")
    if line and (seed or 0) < 0:
        note(f"Left out: SEED {line.words[0]}. A run has one seed, so that it can be resumed.")
    settings: dict[str, float | None] = {
        "max_evals": min(filter(None, budgets), default=None),
        "max_time": limit("MAX_TIME"),
        "seed": seed if seed and seed > 0 else None,
        "target": parameters.single("F_TARGET"),
        "workers": limit("NB_THREADS_PARALLEL_EVAL"),
    }
    return [f"{key} = {v!r}" for key, v in settings.items() if v is not None and math.isfinite(v)]


def _outputs(parameters: Parameters, note: Callable[[str], None]) -> tuple[list[str], ...]:
    """The lines of [outputs], the constraints, and the names of the objectives."""
    line = parameters.only("BB_OUTPUT_TYPE")
    # -R asks one of NOMAD's methods to watch an output for jumps. It is of the same type.
    words = line.words if line else ["OBJ"]
    kinds = [word.upper().removesuffix("-R") for word in words if word not in ("(", ")", "[", "]")]
    if not 1 <= (count := kinds.count("OBJ")) <= MOST and line:
        reason = f"conewalk takes 1 to {MOST} objectives, and there are {count} OBJ"
        raise parameters.error(line, reason)
    if count > 1 and parameters.lines("F_TARGET"):
        raise parameters.fault("F_TARGET", "a trade-off has no target. Take this line out")
    outputs, constraints, goals = [], [], list[str]()
    for position, kind in enumerate(kinds, 1):
        name = f"{'extra' if kind in _EXTRAS else 'c'}{position}"
        if kind == "OBJ":
            goals.append(name := "f" if count == 1 else f"f{len(goals) + 1}")
        if kind in (*_CONSTRAINTS, "EQPB"):
            constraints.append(f"{name} {'=' if kind == 'EQPB' else '<='} 0")
        elif line and kind not in ("OBJ", *_EXTRAS):
            raise parameters.error(
                line,
                f"there is no output type {kind[:40]!r}. Write OBJ, PB or EB, or NOTHING for an "
                "output to ignore",
            )
        counted = f", count = {len(kinds)}" * (kind == "OBJ")
        outputs.append(f"{name} = {{ word = {position}{counted} }}")
    if "CNT_EVAL" in kinds:
        note("CNT_EVAL is only recorded: every evaluation counts toward the budget.")
    if "EB" in kinds:
        note(
            "EB and PB constraints are alike: the answer meets them, and points on the way may not."
        )
    return outputs, constraints, goals
