"""Formulas in outputs, each of which may be one number or many.

Arithmetic acts on each number, and `max`, `min`, `mean` and `sum` make one of many. A limit on the
largest has a crease wherever another number takes the lead, and models cannot follow creases. It
holds exactly if the limit holds for each, and each is smooth, so that is how it is passed on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from conewalk._arrays import Array
from conewalk._problem.formulas.operations import EACH, NEGATE, REDUCTIONS, apply
from conewalk._problem.formulas.tree import Call, Chain, Node, Number, Property, Variable, written

_REDUCE: dict[str, Callable[[Array], float]] = {name: getattr(np, name) for name in REDUCTIONS}


class Mismatch(ValueError):
    """Vectors of different lengths meet in a formula."""


def is_reduction(node: Node) -> bool:
    return isinstance(node, Call) and node.name in REDUCTIONS and len(node.operands) == 1


def evaluate(node: Node, x: Array, outputs: Mapping[str, Array]) -> Array:
    """NaN where any part of it has no finite value."""
    match node:
        case Number():
            return np.array(node.value)
        case Property():
            return np.array(node.at(x.item(node.column)))
        case Variable():
            return _finite(outputs[node.text] if node.text in outputs else x[node.column])
    assert isinstance(node, Call | Chain)
    first, *others = (evaluate(each, x, outputs) for each in node.operands)
    if isinstance(node, Call) and not others:
        if node.name == EACH:  # on an axis of its own, so that no other vector is paired with it
            return first.reshape(-1, 1)
        if is_reduction(node):
            with np.errstate(over="ignore"):
                return _finite(_REDUCE[node.name](first) if first.size else math.nan)
        return _applied(node, node.name, first)
    names = node.signs if isinstance(node, Chain) else [node.name] * len(others)
    for name, other in zip(names, others, strict=True):
        first = _applied(node, name, first, other)
    return first


def for_each(node: Node, sign: int) -> Node | None:
    """The same with the largest, or the smallest, replaced by each; None if a limit would change.

    `sign` is 1 for an upper limit, and -1 for a lower one.
    """
    if isinstance(node, Call) and is_reduction(node):
        is_binding = node.name == ("max" if sign > 0 else "min")
        return replace(node, name=EACH) if is_binding else None
    if not isinstance(node, Call | Chain):
        return None
    for place, operand in enumerate(node.operands):
        if (slope := _direction(node, place)) and (opened := for_each(operand, sign * slope)):
            operands = (*node.operands[:place], opened, *node.operands[place + 1 :])
            return replace(node, operands=operands)
    return None


def _direction(node: Call | Chain, place: int) -> int:
    """1 if it surely rises with this operand, -1 if it surely falls, and else 0."""
    if isinstance(node, Call):
        return -(node.name == NEGATE)
    before = ("+", *node.signs)[place]
    if node.signs[0] in "+-":
        return -1 if before == "-" else 1
    others = node.operands[:place] + node.operands[place + 1 :]
    if before == "/" or not all(each.is_constant for each in others):
        return 0
    return int(np.nan_to_num(math.prod(np.sign(evaluate(e, np.zeros(0), {})) for e in others)))


def _applied(node: Node, name: str, *operands: Array) -> Array:
    """By Python's own arithmetic, so that a number gives the very float that it gives there."""
    try:
        spread = np.broadcast_arrays(*operands)
    except ValueError:
        sizes = " and ".join(str(each.size) for each in operands)
        raise Mismatch(
            f"the parts of {written(node)} have {sizes} numbers, so they cannot be combined one by "
            "one"
        ) from None
    values = map(partial(apply, name), *(each.ravel().tolist() for each in spread))
    has_value = np.isfinite(spread).all(axis=0)  # min, max and powers would hide a NaN
    return _finite(np.where(has_value, np.reshape(list(values), has_value.shape), np.nan))


def _finite(values: Array | float) -> Array:
    return np.where(np.isfinite(values), values, np.nan)
