"""Runs inside the sandbox: rebuilds the functions and classes that a call was sent with.

The Executor sends this module along with each call, so the sandbox needs nothing installed.
Unpickling is safe in this direction, since the caller already chooses what the job runs. The
pickles that _pickler.py writes are mostly calls of the functions here.
"""

from __future__ import annotations

import abc
import marshal
import pickle
import sys
import types

TYPE_CHECKING = False  # importing typing would cost more than the rest of the call
if TYPE_CHECKING:
    from typing import IO, Any, Callable

# What was sent by value, under the id that it has in the caller.
_made: dict[int, Any] = {}


def load(file: IO[bytes]) -> Any:
    """Reads the call, and then each of the hints that it can do without."""
    call = pickle.load(file)
    for hint in pickle.load(file):
        try:
            pickle.loads(hint)
        except Exception:
            pass  # it names a module that only the caller has, and stays as text
    return call


def once(key: int, make: Callable[..., Any], *args: Any) -> Any:
    """Where the arguments lead back to the object, a pickle asks for it twice."""
    if key not in _made:
        _made[key] = make(*args)
    return _made[key]


def recall(key: int) -> Any:
    return _made[key]


def finish(target: Any, steps: list[None]) -> None:
    """The steps have done their work while they were being read."""


def fill(target: Any, attributes: dict[str, Any], assign: Callable[..., None] = setattr) -> Any:
    for name, value in attributes.items():
        assign(target, name, value)
    return target


def construct(kind: Any, args: Any, keywords: dict[str, Any], attributes: dict[str, Any]) -> Any:
    return fill(kind(*args, **keywords), attributes)


def resolve(name: str) -> Any:
    module, _, path = name.partition(":")
    __import__(module)
    found = sys.modules[module]
    for part in path.split(".") if path else ():
        found = getattr(found, part)
    return found


def resolve_hint(name: str) -> Any:
    try:
        return resolve(name)
    except ImportError:
        return name.replace(":", ".")


def import_module(name: str, submodules: list[str]) -> Any:
    for submodule in submodules:
        try:
            __import__(submodule)
        except ImportError:
            pass  # the function may never need it
    return resolve(name)


def globals_of(module: str, additions: dict[str, Any]) -> dict[str, Any]:
    scope: dict[str, Any] = vars(resolve(module))
    scope.update(additions)
    return scope


def make_code(python: str, data: bytes) -> Any:
    if python != sys.implementation.cache_tag:
        raise RuntimeError(
            f"a function of {python} cannot be sent to a zygote of {sys.implementation.cache_tag}: "
            "use the same version, or put the function in a module that the zygote can import"
        )
    return marshal.loads(data)


def make_function(code: Any, scope: dict[str, Any], cells: list[int], names: dict[str, Any]) -> Any:
    scope.setdefault("__builtins__", sys.modules["builtins"])
    closure = tuple(once(key, types.CellType) for key in cells)
    return fill(types.FunctionType(code, scope, None, None, closure), names)


def fill_cell(key: int, contents: Any) -> None:
    _made[key].cell_contents = contents


def make_cached(function: Any, parameters: dict[str, Any]) -> Any:
    return resolve("functools:lru_cache")(**parameters)(function)


def make_property(kind: type[property], accessors: Any) -> Any:
    """Of a subclass, whose own constructor may take anything."""
    made = property.__new__(kind)
    property.__init__(made, *accessors)
    return made


def make_variable(name: str, keywords: dict[str, Any]) -> Any:
    return resolve("contextvars:ContextVar")(name, **keywords)


def make_proxy(mapping: dict[Any, Any]) -> Any:
    return types.MappingProxyType(mapping)


def call_method(target: Any, name: str, *args: Any) -> None:
    getattr(target, name)(*args)


def define_class(kind: Any, name: str, bases: Any, body: dict[str, Any], **keywords: Any) -> Any:
    """As a class statement does, so that the metaclass and the bases hear of it."""

    def define(namespace: dict[str, Any]) -> None:
        for key, value in body.items():
            namespace[key] = value

    return types.new_class(name, bases, {"metaclass": kind, **keywords}, define)


def copy_class(kind: Any, name: str, bases: Any, body: dict[str, Any]) -> Any:
    """Runs neither the metaclass nor __init_subclass__: what they did is copied afterwards."""
    caught: list[Any] = []

    class Catcher:
        # The class is complete when this is called, and __init_subclass__ would be next.
        def __set_name__(self, owner: type, name: str) -> None:
            caught.append(owner)
            raise RuntimeError

    try:
        type.__new__(kind, name, bases, {**body, "__catcher__": Catcher()})
    except RuntimeError:
        if not caught:
            raise
    type.__delattr__(caught[0], "__catcher__")
    if issubclass(kind, abc.ABCMeta):
        getattr(abc, "_abc_init")(caught[0])
    return caught[0]


def define_or_copy_class(*parts: Any) -> Any:
    try:
        return define_class(*parts)
    except Exception:  # a hook wants the statement's body or keywords, and no class keeps those
        return copy_class(*parts)


def make_enum(parts: tuple[Any, ...], members: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """`members` has each one's value, and the arguments that make its mixed-in type.

    What the enum's own __new__ and __init__ were given is lost, so two others stand in for them.
    """
    kind, name, bases, body = parts
    if not members:
        return define_class(kind, name, bases, body, **keywords)
    waiting = iter(members.values())

    def new(cls: Any, *ignored: Any) -> Any:
        value, args = next(waiting)
        member = cls._member_type_.__new__(cls, *args)
        member._value_ = value
        return member

    body = {**body, "__new__": new, "__init__": lambda *ignored: None, **dict.fromkeys(members, 0)}
    cls = define_class(kind, name, bases, body, **keywords)
    del cls.__init__
    return cls


def run_type_statement(source: str, scope: dict[str, Any], name: str, parameters: list[int]) -> Any:
    """Only the syntax makes values and bounds that are lazy, and so may refer to their owner."""
    made: dict[str, Any] = {}
    exec(source, scope, made)
    _made.update(zip(parameters, made[name].__type_params__))
    return made[name]
