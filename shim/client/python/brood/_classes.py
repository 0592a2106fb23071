"""Sends a class by value: it is made empty, and then given a copy of each attribute."""

from __future__ import annotations

import abc
import enum
import types
from typing import Any, Iterator

from . import _functions, _hints, _rebuild
from ._parcel import Call, Parcel, is_importable, main_scope

# Making the class makes these anew.
_MADE_WITH_CLASS = {
    "__dict__", "__weakref__", "__slots__", "__module__", "__classdictcell__", "_abc_impl",
}
# Unpickling an instance may call these, and a method's globals may hold one.
_NEEDED_BY_INSTANCES = ("__new__", "__hash__", "__eq__", "__setstate__", "__setattr__", "__init__")
# Their hooks change only the class itself.
_SELF_CONTAINED = ("builtins", "abc", "typing", "typing_extensions")
# The rest of an enum's _names_ are the enum module's bookkeeping, which differs between releases.
_ENUM_HOOKS = ("_missing_", "_generate_next_value_", "_numeric_repr_")


def _functions_in(attribute: Any) -> Iterator[types.FunctionType]:
    if isinstance(attribute, types.FunctionType):
        yield attribute
    elif type(attribute) in (classmethod, staticmethod):
        yield from _functions_in(attribute.__func__)
    elif type(attribute) is property:
        for accessor in (attribute.fget, attribute.fset, attribute.fdel):
            yield from _functions_in(accessor)


def _is_sunder(name: str) -> bool:
    return len(name) > 2 and name[0] == name[-1] == "_" and "_" not in (name[1], name[-2])


def _attributes(cls: type) -> dict[str, Any]:
    skipped = set(_MADE_WITH_CLASS)
    if vars(cls).get("__annotate_func__") is not None:
        skipped.add("__annotations_cache__")
    if isinstance(cls, enum.EnumMeta):
        skipped.update(cls.__members__, ["__new__"])
        skipped.update(name for name in vars(cls) if _is_sunder(name) and name not in _ENUM_HOOKS)
    return {
        name: value
        for name, value in vars(cls).items()
        if name not in skipped and not isinstance(value, types.MemberDescriptorType)
    }


def _library_must_hear_of(cls: type) -> bool:
    """A library may keep a register of its subclasses, which the sandbox's copy of it lacks.

    The script's own hooks must not run again: their registers arrive filled.
    """
    hooks = [base for base in cls.__mro__[1:] if "__init_subclass__" in vars(base)]
    hooks += type.mro(type(cls))
    return all(map(is_importable, hooks)) and any(
        hook.__module__ not in _SELF_CONTAINED for hook in hooks
    )


def _mixed_in(member: Any) -> Any:
    """The arguments for __new__ of an enum's data type, such as int."""
    kind = member._member_type_
    if hasattr(kind, "__getnewargs__"):
        return kind.__getnewargs__(member)
    return () if kind.__reduce__ is object.__reduce__ else kind.__reduce__(member)[1]


def outline(parcel: Parcel, cls: Any) -> Call:
    body = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    if "__slots__" in vars(cls):
        body["__slots__"] = cls.__slots__
    parts = (type(cls), cls.__name__, cls.__bases__, body)
    if isinstance(cls, enum.EnumMeta):
        listed: Any = cls.__members__
        members = {name: (member._value_, _mixed_in(member)) for name, member in listed.items()}
        keywords = {"boundary": vars(cls)["_boundary_"]} if "_boundary_" in vars(cls) else {}
        return parcel.once(cls, _rebuild.make_enum, parts, members, keywords)
    if _library_must_hear_of(cls):
        return parcel.once(cls, _rebuild.define_or_copy_class, *parts)
    return parcel.once(cls, _rebuild.copy_class, *parts)


def methods(cls: type) -> list[types.FunctionType]:
    """Those that go by value. contents() completes them, so they are sent as outlines."""
    found = (function for value in _attributes(cls).values() for function in _functions_in(value))
    return [one for one in found if not is_importable(one) and not _functions.is_dispatcher(one)]


def _complete_members(cls: Any) -> Iterator[Call]:
    for member in cls.__members__.values():
        own = {name: value for name, value in vars(member).items() if not _is_sunder(name)}
        yield Call(_rebuild.fill, member, own, object.__setattr__)
    known = cls._value2member_map_.items()
    synonyms = {value: member for value, member in known if value != member._value_}
    yield Call(dict.update, Call(getattr, cls, "_value2member_map_"), synonyms)


def contents(parcel: Parcel, cls: type, unfinished: list[types.FunctionType]) -> list[Call]:
    """The steps that complete an outline, in an order that lets the later ones hold instances."""
    data = _attributes(cls)
    for name in ("__annotations__", "__annotations_cache__"):
        if isinstance(data.get(name), dict):
            data["__annotations__"] = _hints.annotations_of(parcel, data.pop(name), main_scope())
    callables = {name: data.pop(name) for name in list(data) if any(_functions_in(data[name]))}
    urgent = [one for name in _NEEDED_BY_INSTANCES for one in _functions_in(callables.get(name))]
    assign = setattr if _library_must_hear_of(cls) else type.__setattr__

    steps = [_functions.publish(parcel, cls), Call(_rebuild.fill, cls, callables, assign)]
    for function in urgent:
        if function in unfinished:
            steps += _functions.contents(parcel, function)
    if isinstance(cls, enum.EnumMeta):
        steps += _complete_members(cls)
    steps += [Call(assign, cls, name, value) for name, value in data.items()]
    for function in unfinished:
        if function not in urgent:
            steps += _functions.contents(parcel, function)
    if isinstance(cls, abc.ABCMeta):
        for reference in getattr(abc, "_get_dump")(cls)[0]:
            parcel.hint(lambda _, other: Call(abc.ABCMeta.register, cls, other), reference())
    return [step for step in steps if step is not None]
