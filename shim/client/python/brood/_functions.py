"""Sends a function by value: its code, and just those globals that the code names."""

from __future__ import annotations

import __future__
import dis
import functools
import types
from typing import Any, Iterator

from . import _hints, _rebuild
from ._parcel import Call, Parcel, is_standard_scope, main_scope

_NAMES = ("__name__", "__qualname__", "__module__", "__doc__")
_CONTENTS = ("__defaults__", "__kwdefaults__", "__dict__")
_READS = ("LOAD_GLOBAL", "LOAD_NAME", "DELETE_GLOBAL", "LOAD_FROM_DICT_OR_GLOBALS")


def _inner(code: types.CodeType) -> list[types.CodeType]:
    return [item for item in code.co_consts if isinstance(item, types.CodeType)]


def _is_annotations(code: types.CodeType) -> bool:
    """Since Python 3.14, annotations are a function that is called when they are wanted."""
    return code.co_name == "__annotate__"


@functools.lru_cache(maxsize=1024)
def _globals_named_by(code: types.CodeType) -> frozenset[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname in _READS}
    return frozenset(names.union(*map(_globals_named_by, _inner(code))))


def _strings_in(constants: tuple[Any, ...]) -> Iterator[str]:
    for item in constants:
        if isinstance(item, str):
            yield item
        elif isinstance(item, tuple):
            yield from _strings_in(item)
        elif isinstance(item, types.CodeType):
            yield from _strings_in(item.co_consts)


@functools.lru_cache(maxsize=1024)
def _quoted_by(code: types.CodeType) -> frozenset[str]:
    """The strings that may be annotations: its own, or those of what it defines when it runs."""
    quotes_all = code.co_flags & __future__.annotations.compiler_flag
    defines = any(not item.co_name.startswith("<") for item in _inner(code))
    if _is_annotations(code) or (quotes_all and defines):
        return frozenset(_strings_in(code.co_consts))
    return frozenset()


def _cells(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    return zip(function.__code__.co_freevars, function.__closure__ or ())


def _closure(parcel: Parcel, function: types.FunctionType) -> Iterator[tuple[int, Any]]:
    code = function.__code__
    for name, cell in _cells(function):
        try:
            contents = cell.cell_contents
        except ValueError:
            continue
        if name == "__classdict__":  # the class's own dict, most of which no annotation names
            named = _globals_named_by(code).union(code.co_freevars)
            contents = {key: value for key, value in contents.items() if key in named}
        yield _cell_key(parcel, function, name, cell), contents


def _cell_key(parcel: Parcel, function: types.FunctionType, name: str, cell: Any) -> int:
    # Each function has its own extract of a class's dict, under a key that is no object's id.
    return -id(function) if name == "__classdict__" else parcel.key(cell)


def _set(parcel: Parcel, function: types.FunctionType, name: str) -> Call:
    return Call(setattr, function, name, getattr(function, name))


def is_dispatcher(function: types.FunctionType) -> bool:
    return function.__globals__ is vars(functools) and "registry" in vars(function)


def outline(parcel: Parcel, function: types.FunctionType) -> Call:
    """Makes the function, with nothing in it that could lead back to it or to its class."""
    if is_dispatcher(function):
        return parcel.once(function, functools.singledispatch, vars(function)["registry"][object])
    names = {name: getattr(function, name) for name in _NAMES}
    scope = parcel.scope(function.__globals__)
    cells = [_cell_key(parcel, function, *pair) for pair in _cells(function)]
    return parcel.once(function, _rebuild.make_function, function.__code__, scope, cells, names)


def contents(parcel: Parcel, function: types.FunctionType) -> list[Call]:
    """The steps that complete an outline."""
    if is_dispatcher(function):
        cases = vars(function)["registry"].items()
        return [Call(_rebuild.call_method, function, "register", *case) for case in cases]
    code, home = function.__code__, function.__globals__
    wanted: list[tuple[Any, ...]] = [(Parcel.enclose, *pair) for pair in _closure(parcel, function)]
    if not is_standard_scope(home):
        wanted += [(Parcel.define, home, name) for name in sorted(_globals_named_by(code))]
        for text in _quoted_by(code):
            _hints.mention(parcel, text, home)
    own = {name: getattr(function, name) for name in _CONTENTS if getattr(function, name)}
    if getattr(function, "__annotate__", None) is not None:
        own["__annotate__"] = getattr(function, "__annotate__")
    elif function.__annotations__:
        own["__annotations__"] = _hints.annotations_of(parcel, function.__annotations__, home)
    if getattr(function, "__type_params__", ()):
        parcel.hint(_set, function, "__type_params__")

    steps = [publish(parcel, function)]
    for make, *args in wanted:
        if _is_annotations(code):
            parcel.hint(make, *args)
        else:
            steps.append(make(parcel, *args))
    steps.append(Call(_rebuild.fill, function, own) if own else None)
    return [step for step in steps if step is not None]


def publish(parcel: Parcel, thing: Any) -> Call | None:
    """Gives a function or class the name that it has in __main__, so that the job can pickle it."""
    is_there = main_scope().get(thing.__name__) is thing
    return parcel.define(main_scope(), thing.__name__) if is_there else None
