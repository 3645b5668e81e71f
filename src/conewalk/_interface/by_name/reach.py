"""What a Python function reads besides its arguments, as far as its code shows.

It starts from the function's globals, closure and defaults, and follows the user's own functions,
objects and modules, but no library. Where the code only looks entries up, as in `M[metal]["E"]`,
just those entries count. Any other use of a value counts as reading all of it. What the code writes
to, such as a counter or a list of its calls, is no input. Nothing is called to find this out.
What cannot be inspected goes unwatched, and never holds up a run.
"""

from __future__ import annotations

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from numbers import Real
from types import (
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple, TypeAlias

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(each) for each in ("stdlib", "purelib", "platlib"))
_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_CHANGES = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "pop"}
_CHANGES |= {"popleft", "remove", "discard", "clear"}
_DEEPEST = 12  # steps into data, or from one local name to another
_LARGE = 10_000  # numbers: a longer array is no table of options, and is taken as its bytes
_HUGE = 50_000_000  # numbers: such an array may be mapped from a file, and too long to read
_MOST_STEPS = 500_000  # a few seconds' work; counted, so that every call sees the same
_EXACT = 2**53  # below it, a whole number is the same as its float
_ANY, _WRITE = ("item", ...), ("write", None)

Route: TypeAlias = tuple[tuple[str, Any], ...]  # each step is an "item" or an "attribute"
_Owners: TypeAlias = tuple[tuple[int, object], ...]


class _Op(NamedTuple):
    name: str
    value: Any
    effect: int | None  # on the height of the stack; None for a jump


class Reach:
    """`data` has each number and text, by the names and keys that lead to it.

    A dict that has one of the `labels` as a key is a table of options. What it holds goes into
    `by_option` instead, so that an edit of one option says nothing of the others.

    An object that cannot be inspected is passed over. If there is too much to go through, only the
    function's own code is watched. In both cases `is_whole` is false.
    """

    def __init__(self, fun: Callable[..., Any], labels: Collection[str] = ()) -> None:
        self.code: list[object] = []
        self.keys: set[object] = set()  # those that the code looks up, in whatever it may be
        self._labels, self._seen = labels, dict[object, object]()
        self._written: set[tuple[int, object]] = set()  # an object's id, and which part of it
        self._found: list[tuple[str | None, str, object, _Owners]] = []
        self.is_whole, self._steps = True, 0
        try:
            self._visit(fun, (), "", None, ())
        except RecursionError:
            self.is_whole, self.code, self._found = False, self.code[:1], []
        self.data: set[str] = set()
        self.by_option: dict[str, set[str]] = defaultdict(set)
        self.numbers: set[object] = set()  # all that it reads
        self.unwatched: set[object] = set()  # those of options, in data that it also writes to
        for option, text, value, owners in self._found:
            if self._written.isdisjoint(owners):
                (self.data if option is None else self.by_option[option]).add(text)
                self.numbers.add(value)
            elif option is not None:
                self.unwatched.add(value)

    def _spend(self) -> None:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise RecursionError

    def _visit(self, value: Any, *where: Any) -> None:
        self._spend()
        try:
            self._inspect(_unless_proxy(value), *where)
        except RecursionError:
            raise
        except Exception:  # an odd object, or instructions that a later Python has brought
            self.is_whole = False

    def _inspect(
        self, value: Any, route: Route, place: str, option: str | None, owners: _Owners
    ) -> None:
        """The part of a value that the route leads to, or all of it where the route ends."""
        (kind, key), rest = route[0] if route else ("", None), route[1:]
        whole = (id(value), None)
        if isinstance(value, Real | str | bytes | None):
            if isinstance(value, np.floating | np.integer | int) and abs(value) < _EXACT:
                value = float(value)
            hash(value)  # it is to go into a set
            self._found.append((option, f"{place}={value!a}", value, owners))
        elif kind == "write":
            self._written.add((id(value), key))
        elif (
            len(owners) > 2 * _DEEPEST
            or whole in owners
            or not self._is_new((id(value), route, option, owners[-1:]), value)
        ):
            return
        elif isinstance(value, FunctionType | MethodType | partial):
            self._function(value, {})
        elif (entries := _entries(value)) is not None:
            if kind == "attribute" and key in _CHANGES:
                self._written.add(whole)
            is_table = isinstance(value, Mapping) or hasattr(value, "to_dict")
            is_table = is_table and option is None and any(k in self._labels for k in entries)
            is_lookup = kind == "item" and isinstance(value, dict | list | tuple)
            is_one = is_lookup and key is not ... and key in entries
            for k in [key] if is_one else entries:
                own = k if is_table and isinstance(k, str) else option
                inner = f"{place}[{k!a}]" if isinstance(k, str | Real | tuple) else f"{place}[]"
                self._visit(entries[k], rest * is_lookup, inner, own, (*owners, whole))
        elif _is_own(value):
            for name, part in _parts(value, key if kind == "attribute" else None):
                path = (*owners, whole, (id(value), name))
                self._visit(part, rest * (kind == "attribute"), f"{place}.{name}", option, path)
        elif isinstance(wrapped := inspect.getattr_static(value, "__wrapped__", 0), FunctionType):
            self._function(wrapped, {})  # as by `functools.cache`

    def _is_new(self, mark: object, value: object) -> bool:
        """The value is kept, so that no other comes to have its id."""
        is_new = mark not in self._seen
        self._seen.setdefault(mark, value)
        return is_new

    def _function(self, fun: Any, given: Mapping[object, Any]) -> None:
        """`given` has the arguments that are bound already, by place or name."""
        if isinstance(fun, partial):
            own = dict[object, Any]([*enumerate(fun.args), *fun.keywords.items()])
            return self._function(fun.func, {**own, **given})
        if isinstance(fun, MethodType):
            later = {k + 1 if isinstance(k, int) else k: each for k, each in given.items()}
            return self._function(fun.__func__, {0: fun.__self__, **later})
        if not (isinstance(fun, FunctionType) and _is_own(fun)):
            inner = getattr(fun, "__wrapped__", None if isinstance(fun, FunctionType) else fun)
            for key, each in {**given, "": inner}.items():
                self._visit(each, (), str(key), None, ())
            return None
        if not self._is_new((id(fun), *map(id, given.values())), (fun, given)):
            return None
        self.code.append(_spelt(code := fun.__code__, fun.__doc__))
        names, outer = code.co_varnames[: code.co_argcount], dict(fun.__globals__)
        bound = dict(zip(reversed(names), reversed(fun.__defaults__ or ()), strict=False))
        bound |= fun.__kwdefaults__ or {}
        by_place = dict[object, str](enumerate(names))
        bound |= {by_place.get(key, str(key)): each for key, each in given.items()}
        for name, cell in zip(code.co_freevars, fun.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                bound[name] = cell.cell_contents
        ops = list(_ops(code))
        self.keys |= {
            op.value
            for op, after in pairwise(ops)
            if op.name == "LOAD_CONST" and after.name == "BINARY_SUBSCR"
        }
        read = {op.value for op in ops if op.name == "LOAD_GLOBAL"} & outer.keys()
        counters = {op.value for op in ops if op.name == "STORE_GLOBAL"}
        counters |= {op.value for op in ops if op.name == "STORE_DEREF"} & {*code.co_freevars}
        self._written |= {(id(fun.__globals__), name) for name in counters}
        for name, value in ({name: outer[name] for name in sorted(read)} | bound).items():
            is_named = name in read or name in (*code.co_varnames, *code.co_freevars)
            for route in dict.fromkeys(_routes(ops, name, self._spend)) if is_named else [()]:
                self._visit(value, route, name, None, ((id(fun.__globals__), name),))
        return None


def _unless_proxy(value: Any) -> Any:
    """Even to ask a proxy for its class runs its code, which may wait for anything."""
    for own in map(vars, type(value).__mro__[:-1]):
        if "__class__" in own or type(own.get("__getattribute__")) is FunctionType:
            raise TypeError
    return value


def _entries(value: Any) -> Mapping[Any, Any] | None:
    """Of a container of plain data. A subclass's own way to go through them may never end."""
    is_pandas = type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy")
    if (is_pandas or isinstance(value, np.ndarray)) and value.size > _HUGE:
        raise MemoryError
    for kind in (list, tuple, set, frozenset):
        if isinstance(value, kind) and type(value) is not kind:
            return _entries(kind(vars(kind)["__iter__"](value)))
    if isinstance(value, dict) and type(value) is not dict:
        return dict(dict.items(value))
    if isinstance(value, np.ndarray):
        is_large = value.size > _LARGE and not value.dtype.hasobject
        return {"": hashlib.sha256(value.tobytes()).digest() if is_large else value.tolist()}
    if is_pandas:
        is_short = hasattr(value, "to_dict") and value.size <= _LARGE
        return dict(value.to_dict()) if is_short else {"": value.to_numpy()}
    if isinstance(value, set | frozenset):
        return {each: each for each in sorted(value, key=repr)}
    if isinstance(value, list | tuple):
        is_large = len(value) > _LARGE and set(map(type, value)) <= {int, float}
        return _entries(np.array(value)) if is_large else dict(enumerate(value))
    return value if isinstance(value, dict | MappingProxyType) else None


def _is_own(value: Any) -> bool:
    """Whether it is the user's code or an object of it, and not a library's."""
    if isinstance(value, FunctionType):
        return not value.__code__.co_filename.startswith((*_LIBRARIES, "<frozen"))
    if isinstance(value, ModuleType):
        return not str(vars(value).get("__file__") or _LIBRARIES[0]).startswith(_LIBRARIES)
    kind = value if isinstance(value, type) else type(value)
    module = sys.modules.get(kind.__module__)
    is_loose = module is None or kind.__module__ == "__main__" or kind.__name__ == "SimpleNamespace"
    return is_loose or _is_own(module)


def _parts(value: Any, name: str | None) -> Iterator[tuple[str, Any]]:
    """The attribute of that name. Without one: what calling it runs, or else all its fields."""
    if name is None and isinstance(value, type):
        names = [key for key in vars(value) if key == "__init__" or not key.startswith("__")]
    elif name is None and not isinstance(value, ModuleType):
        fields = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
        names = ["__call__"] if callable(value) else fields
    else:
        names = [name] if name else []
    for each in names:
        part: Any = inspect.getattr_static(value, each, None)
        if issubclass(type(part), property | staticmethod | classmethod | MethodType):
            part = part.fget if isinstance(part, property) else part.__func__
        if type(part) is MemberDescriptorType:
            part = getattr(value, each, None)
        is_bound = type(part) is FunctionType and each not in getattr(value, "__dict__", ())
        yield each, MethodType(part, value) if is_bound else part


def _ops(code: CodeType) -> Iterator[_Op]:
    """With the code within it, and in the same words for every version of Python."""
    for op in dis.get_instructions(code):
        name = op.opname.replace("_BORROW", "").replace("_CHECK", "")
        if name.count("_FAST") == 2:
            first, second = name.split("_FAST")[:2]
            for part, value in zip((first, second[1:]), op.argval, strict=True):
                yield _Op(f"{part}_FAST", value, 1 if part == "LOAD" else -1)
        elif name != "EXTENDED_ARG":
            is_jump = op.opcode in dis.hasjrel or op.opcode in dis.hasjabs
            name = "BINARY_SUBSCR" if (name, op.argrepr) == ("BINARY_OP", "[]") else name
            yield _Op(name, op.argval, None if is_jump else dis.stack_effect(op.opcode, op.arg))
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        yield from _ops(inner)


def _routes(
    ops: list[_Op], name: str, spend: Callable[[], None], aliases: tuple[str, ...] = ()
) -> Iterator[Route]:
    """How the code goes into a variable, at each place that uses it."""
    for at in (at for at, op in enumerate(ops) if op.name in _LOADS and op.value == name):
        spend()
        route: Route = ()
        while (step := _step(ops, at + 1)) is not None:
            route, at = (*route, step[0]), step[1]
        after = ops[at + 1]
        is_new = after.value != name and after.value not in aliases and len(aliases) < _DEEPEST
        if after.name == "STORE_FAST" and is_new:
            onward = _routes(ops, after.value, spend, (*aliases, name))
            yield from (route + more for more in onward)
        else:
            yield route


def _step(ops: list[_Op], start: int) -> tuple[tuple[str, Any], int] | None:
    """What these instructions take from the value on top of the stack, and where that ends."""
    first, height = ops[start], 0
    if first.name in _ATTRIBUTES:
        return ("attribute", first.value), start
    if first.name == "STORE_ATTR":
        return ("write", first.value), start
    if (first.name, first.value) == ("COPY", 1) and ops[start + 1].name == "LOAD_ATTR":  # as by +=
        return ("write", ops[start + 1].value), start
    if not first.name.startswith(("LOAD_", "PUSH_NULL")):
        return None
    for at, op in enumerate(ops[start:], start):
        if height == 1 and op.name == "BINARY_SUBSCR":
            is_fixed = at == start + 1 and first.name == "LOAD_CONST"
            return ("item", first.value) if is_fixed else _ANY, at
        writes = ("STORE_SUBSCR", "DELETE_SUBSCR") if height == 1 else ("STORE_SLICE",)
        if (op.name in writes and height <= 2) or (op.name, op.value, height) == ("COPY", 2, 1):
            return _WRITE, at
        if op.effect is None or op.name == "SWAP" or (height := height + op.effect) < 1:
            break
    return None


def _spelt(part: object, doc: str | None) -> object:
    """The same in any process, and whatever its file, its comments and its docstring."""
    if isinstance(part, CodeType):
        constants = [_spelt(each, doc) for each in part.co_consts if each != doc]
        return part.co_code, part.co_names, part.co_varnames, constants
    return sorted(map(ascii, part)) if isinstance(part, frozenset) else part
