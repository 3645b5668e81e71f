"""Problems, evaluations, hints and answers as the journal's JSON, and back.

Each has a function that writes it and one that reads it. A reader raises if the record makes no
sense, and ignores members that it does not know. `format` describes the members.
A point is written with each option's label, and so it is read and written with its problem.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, TypeAlias

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.history import Answer, Effort, Front
from conewalk._driver.result import Evaluation, Result
from conewalk._geometry.system import System
from conewalk._journal.lines import CHOICES, SEVERAL
from conewalk._problem.choices import Choice, read_choice
from conewalk._problem.kinds import Kinds, read_kinds
from conewalk._problem.loss import read_loss
from conewalk._problem.objectives import FEWEST, MOST, OBJECTIVES, Objectives
from conewalk._problem.outputs import Output
from conewalk._problem.problem import Problem
from conewalk._problem.reading import check_size
from conewalk._protocol import Hint
from conewalk._status import Status

Record: TypeAlias = dict[str, Any]
_FAILURES = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def problem_line(problem: Problem) -> Record:
    """The members of a line that states a problem."""
    needs = [CHOICES] * bool(problem.choices) + [SEVERAL] * bool(problem.objectives)
    return {"problem": problem_record(problem)} | ({"needs": needs} if needs else {})


def problem_record(problem: Problem) -> Record:
    system = problem.system
    lb, ub = system.lb.copy(), system.ub.copy()
    lb[list(problem.choices)], ub[list(problem.choices)] = -np.inf, np.inf
    rows = [
        {
            "name": name,
            "columns": np.flatnonzero(row).tolist(),
            "coefficients": row[row != 0].tolist(),
            "lower": finite(low),
            "upper": finite(high),
        }
        for name, row, low, high in zip(
            problem.row_names, system.A, system.lo, system.hi, strict=True
        )
    ]
    outputs = [
        {
            "name": each.name,
            "key": each.key,
            "lower": _finites(each.lower),
            "upper": _finites(each.upper),
            "unnamed": each.is_unnamed,
        }
        | ({"ragged": True} if each.is_ragged else {})
        for each in problem.outputs
    ]
    optional = {
        "outputs": outputs,
        "kept": dict(problem.kept_record),
        "kinds": _kinds_record(problem),
        "loss": problem.loss and asdict(problem.loss),
    }
    return {
        "variables": [problem.variable_name(index) for index in range(system.n)],
        "lower": _finites(lb),
        "upper": _finites(ub),
        "rows": rows,
        "objective": dict(problem.objective),
        **{name: member for name, member in optional.items() if member},
        **_objectives_record(problem.objectives),
    }


def _objectives_record(objectives: Objectives | None) -> Record:
    if not objectives:
        return {}
    pairs = zip(objectives.names, objectives.senses, strict=True)
    return {"objectives": [{"name": name, "sense": sense} for name, sense in pairs]}


def _read_objectives(record: Sequence[Mapping[str, Any]]) -> Objectives:
    return Objectives(*(tuple(str(each[key]) for each in record) for key in ("name", "sense")))


def _kinds_record(problem: Problem) -> Record:
    kinds, record = problem.kinds, {}
    for index in range(problem.n) if kinds else ():
        assert kinds
        step, is_log = float(kinds.steps[index]), bool(kinds.is_log[index])
        members: Record = {"integer": step == 1, "step": step * (step != 1), "log": is_log}
        if choice := kinds.choices.get(index):
            own = {label: choice.properties_of(label) for label in choice.labels}
            members = {"choices": list(choice.labels or choice.levels), "log": is_log}
            members["properties"] = choice.properties and own
        if any((members := members | {"digits": int(kinds.digits[index])}).values()):
            record[problem.variable_name(index)] = {k: v for k, v in members.items() if v}
    return record


def _read_kinds(record: Mapping[str, Any], names: Sequence[str]) -> Kinds | None:
    listed = [dict(record.get(name, {})) for name in names]
    keys = "integer", "step", "log", "digits"
    integer, step, log, digits = ([each.get(key, 0) for each in listed] for key in keys)
    choices = {k: _read_choice(each) for k, each in enumerate(listed) if "choices" in each}
    return read_kinds(integer, step, log, len(names), digits, choices)


def _read_choice(record: Mapping[str, Any]) -> Choice:
    listed, own = record["choices"], record.get("properties")
    return read_choice({label: own[label] for label in listed} if own else listed, "a choice")


def kept_record(problem: Problem, x: Array) -> Record:
    """Their values at one point stand in for the formulas, to show whether those have changed.

    A formula may change for one option alone, so the point is also taken with each of those.
    """
    if not (kept := problem.kept):
        return {}
    names, rows = [each.name for each in kept.formulas], [kept.excess(x)]
    for place, choice in sorted(problem.choices.items(), key=lambda pair: sorted(pair[1].labels)):
        for label in sorted(choice.labels):
            (other := x.copy())[place] = choice.indices[label]
            rows.append(kept.excess(other))
    excess, is_equality = np.array(rows), kept.limits.is_equality
    sides = np.sort(excess[:, ~is_equality]), np.sort(np.abs(excess[:, is_equality]))
    return {"names": names, "x": problem.shown(x), "excess": [_finites(e.ravel()) for e in sides]}


def read_problem_record(record: Mapping[str, Any]) -> Problem:
    names, rows = tuple(map(str, record["variables"])), record["rows"]
    if not names:
        raise ValueError("the problem has no variables")
    check_size(len(rows), len(names))
    A = np.zeros((len(rows), len(names)))
    for target, row in zip(A, rows, strict=True):
        target[row["columns"]] = row["coefficients"]
    kinds = _read_kinds(dict(record.get("kinds", {})), names)
    lb = _numbers(record["lower"], -np.inf).reshape(len(names))
    ub = _numbers(record["upper"], np.inf).reshape(len(names))
    for place, choice in kinds.choices.items() if kinds else ():
        lb[place], ub[place] = choice.levels[0], choice.levels[-1]
    system = System(
        lb,
        ub,
        A,
        _numbers([row["lower"] for row in rows], -np.inf),
        _numbers([row["upper"] for row in rows], np.inf),
    )
    row_names = tuple(str(row["name"]) for row in rows)
    outputs = tuple(map(_read_declared, record.get("outputs", ())))
    loss = (
        read_loss(record["loss"]["name"], record["loss"]["f_scale"]) if "loss" in record else None
    )
    objective, kept = dict(record["objective"]), dict(record.get("kept", {}))
    several = _read_objectives(record["objectives"]) if "objectives" in record else None
    problem = Problem(
        system, row_names, names, objective, outputs, None, loss, kinds, kept, objectives=several
    )
    if kept:
        read_point(kept["x"], problem)
    return problem


def _read_declared(record: Mapping[str, Any]) -> Output:
    lower, upper = _numbers(record["lower"], -np.inf), _numbers(record["upper"], np.inf)
    if not 0 < lower.size == upper.size:
        raise ValueError("an output's limits do not fit each other")
    name, key = str(record["name"]), str(record["key"])
    is_unnamed, is_ragged = bool(record.get("unnamed")), bool(record.get("ragged"))
    return Output(name, lower, upper, key, is_unnamed=is_unnamed, is_ragged=is_ragged)


def evaluation_record(number: int, evaluation: Evaluation, problem: Problem) -> Record:
    x, value, outputs, note, began, seconds, asked = evaluation
    record: Record = {"number": number, "x": problem.shown(x), "fun": finite(value)}
    if OBJECTIVES.key in outputs and not evaluation.has_failed:
        outputs = dict(outputs)
        record["fun"] = outputs.pop(OBJECTIVES.key).tolist()
    if asked is not None:
        record["instead_of"] = problem.shown(asked)
    if evaluation.has_failed:
        record["failure"] = str(value)
    if note:
        record["note"] = note
    if outputs:
        record["outputs"] = {key: _output_record(values) for key, values in outputs.items()}
    if math.isfinite(began):
        record["began"] = datetime.fromtimestamp(began, UTC).isoformat(timespec="milliseconds")
    if math.isfinite(seconds):
        record["seconds"] = float(f"{seconds:.6g}")
    return record


def read_evaluation(record: Mapping[str, Any], problem: Problem) -> Evaluation:
    value, began = record["fun"], record.get("began")
    outputs = {key: _read_output(each) for key, each in dict(record.get("outputs", {})).items()}
    if problem.objectives and isinstance(value, list):
        outputs[OBJECTIVES.key], value = _read_objective_values(value, problem), value[0]
    evaluation = Evaluation(
        read_point(record["x"], problem),
        _FAILURES[record["failure"]] if value is None else float(value),
        note=str(record.get("note", "")),
        began=math.nan if began is None else datetime.fromisoformat(began).timestamp(),
        seconds=float(record.get("seconds", math.nan)),
        asked=read_point(record["instead_of"], problem) if "instead_of" in record else None,
    )
    return evaluation._replace(outputs=outputs) if outputs else evaluation


def _read_objective_values(record: Any, problem: Problem) -> Array:
    values, count = (
        _read_output(record),
        len(problem.objectives.names if problem.objectives else ()),
    )
    if values.size != count if count else not FEWEST <= values.size <= MOST:
        raise ValueError("fun does not have a value for each objective")
    return values


def _output_record(values: Array) -> Any:
    if np.isfinite(values).all():
        return values.tolist()
    texts = [value if math.isfinite(value) else str(value) for value in values.ravel().tolist()]
    return texts if values.ndim else texts[0]


def _read_output(record: Any) -> Array:
    if (values := np.array(record, dtype=float)).ndim > 1:
        raise ValueError("an output is a number or a list of numbers")
    return values


def hint_record(hint: Hint) -> Record:
    return {name: _output_record(np.asarray(part, float)) for name, part in hint._asdict().items()}


def read_hint(record: Any, n: int) -> Hint | None:
    """None if it does not fit, since no evaluation may be lost for the sake of a hint."""
    try:
        units, noise = _read_output(record["units"]), _read_output(record["noise"])
        return Hint(units.reshape(n), float(record["radius"]), noise.reshape(-1))
    except (LookupError, TypeError, ValueError):
        return None


def answer_record(answer: Answer, problem: Problem) -> Record:
    effort = answer.effort
    return {
        "status": answer.status.name,
        "cause": answer.cause.name,
        "message": answer.message,
        "x": problem.shown(answer.x),
        "fun": finite(answer.fun),
        "noise": finite(answer.noise),
        **({"fun_error": finite(answer.fun_error)} if answer.noise else {}),
        "minima": [{"x": problem.shown(x), "fun": fun} for x, fun in answer.minima],
        "nit": effort.nit,
        "npoll": int(effort.npoll),
        "ndegenerate": int(effort.ndegenerate),
        "step_size": finite(effort.step_size),
        "units": None if effort.units is None else effort.units.tolist(),
        "restarts": list(effort.restarts),
        **({"front": _front_record(answer.front, problem)} if answer.front else {}),
    }


def _front_record(front: Front, problem: Problem) -> Record:
    points = list(map(problem.shown, front.x))
    return {"x": points, "fun": front.fun.tolist(), "noise": _output_record(front.noise)}


def _read_front(record: Mapping[str, Any], problem: Problem) -> Front:
    pairs = list(zip(record["x"], record["fun"], strict=True))
    x = np.reshape([read_point(point, problem) for point, _ in pairs], (-1, problem.n))
    fun = np.array([_read_objective_values(values, problem) for _, values in pairs])
    return Front(x, fun if pairs else np.zeros((0, 0)), _read_output(record["noise"]))


def findings_record(problem: Problem, result: Result) -> Record:
    """What a reader could not work out without the formulas or the noise. Variables go by name."""
    names, record = list(map(problem.variable_name, range(problem.n))), Record()
    if problem.has_limits:
        record["active"] = result.active
    if problem.loss and (answer := result.history._answer):
        record["stderr"] = dict(zip(names, _output_record(result.stderr), strict=True))
        record["notes"] = result.message.removeprefix(answer.message).strip()
    if (formulas := result.history._formulas) is not None:
        record["formulas"] = formulas
    return record


def read_answer(record: Mapping[str, Any], problem: Problem) -> Answer:
    fun, noise, step = _numbers([record[key] for key in ("fun", "noise", "step_size")], math.nan)
    nit, npoll, ndegenerate = (int(record[key]) for key in ("nit", "npoll", "ndegenerate"))
    units = None if record["units"] is None else _read_vector(record["units"], problem.n)
    return Answer(
        read_point(record["x"], problem),
        float(fun),
        Status[record["status"]],
        str(record["message"]),
        Status[record["cause"]],
        float(noise),
        [(read_point(each["x"], problem), float(each["fun"])) for each in record["minima"]],
        Effort(
            nit,
            npoll,
            ndegenerate,
            float(step),
            units,
            [int(k) for k in record.get("restarts", ())],
        ),
        fun_error=float(record.get("fun_error") or noise),  # older ones have at most a value's own
        front=_read_front(record["front"], problem) if "front" in record else None,
    )


def read_point(values: Any, problem: Problem) -> Array:
    """The reverse of `Problem.shown`."""
    for place, choice in problem.choices.items():
        if choice.labels:
            if (label := values[place]) not in choice.indices:
                raise ValueError(f"{label!r} is no option of {problem.variable_name(place)}")
            values = [*values[:place], choice.indices[label], *values[place + 1 :]]
    return _read_vector(values, problem.n)


def _read_vector(values: Any, n: int) -> Array:
    x = np.array(values, dtype=float)
    if x.shape != (n,) or not np.isfinite(x).all():
        raise ValueError("x is not a point of the problem")
    return x


def finite(value: float) -> float | None:
    """JSON has no infinities and no NaN."""
    return float(value) if math.isfinite(value) else None


def _finites(values: Array) -> list[float | None]:
    return [finite(value) for value in values.tolist()]


def _numbers(values: Any, none: float) -> Array:
    return np.array([none if value is None else float(value) for value in values])
