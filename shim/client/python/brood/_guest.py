"""Runs inside the sandbox: makes one call, and writes its outcome as JSON.

The Executor sends this module along with each call, so the sandbox needs nothing installed.
Unpickling is safe in this direction, since the caller already chooses what the job runs.
_shipping.py names the functions here that rebuild its objects; _results.py reads the outcome.
"""

from __future__ import annotations

import json
import marshal
import os
import pickle
import sys
import types

TYPE_CHECKING = False  # importing typing would cost more than the rest of the call
if TYPE_CHECKING:
    from typing import Any


def resolve(name: str) -> Any:
    module, _, path = name.partition(":")
    __import__(module)
    found = sys.modules[module]
    for part in path.split(".") if path else ():
        found = getattr(found, part)
    return found


def import_module(name: str, submodules: list[str]) -> Any:
    for submodule in submodules:
        try:
            __import__(submodule)
        except ImportError:
            pass  # the function may never need it
    return resolve(name)


def make_code(python: str, data: bytes) -> Any:
    if python != sys.implementation.cache_tag:
        raise RuntimeError(
            f"a function of {python} cannot be sent to a zygote of {sys.implementation.cache_tag}: "
            "use the same version, or put the function in a module that the zygote can import"
        )
    return marshal.loads(data)


def make_function(code: types.CodeType, scope: dict[str, Any], cells: Any) -> Any:
    scope.setdefault("__builtins__", sys.modules["builtins"])
    return types.FunctionType(code, scope, None, None, cells)


def fill_function(function: Any, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    function.__globals__.update(state[0])
    fill(function, state[1])


def make_cell() -> Any:
    return types.CellType()


def make_class(kind: type, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
    def define(namespace: dict[str, Any]) -> None:
        for key, value in body.items():
            namespace[key] = value

    return types.new_class(name, bases, {"metaclass": kind}, define)


def make_cached(function: Any, parameters: dict[str, Any]) -> Any:
    return resolve("functools:lru_cache")(**parameters)(function)


def make_proxy(mapping: dict[Any, Any]) -> Any:
    return types.MappingProxyType(mapping)


def fill(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def name_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _is(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a module that the call never used."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def encode(value: Any, classes: list[str]) -> Any:
    """JSON's own scalars and lists stand for themselves. All else is {KIND: CONTENT}."""

    def each(items: Any) -> list[Any]:
        return [encode(item, classes) for item in items]

    kind = type(value)
    if value is None or kind in (str, float, bool):
        return value
    if kind is not int and name_of(kind) in classes:
        if _is(value, "enum", "Enum"):
            return {"object": [name_of(kind), each([value.value]), []]}
        if isinstance(value, tuple):
            return {"object": [name_of(kind), each(value), []]}
        if hasattr(kind, "__dataclass_fields__"):
            given = [field.name for field in resolve("dataclasses:fields")(kind) if field.init]
            fields = [[name, encode(getattr(value, name), classes)] for name in given]
            return {"object": [name_of(kind), [], fields]}
    if isinstance(value, int):
        return int(value) if value.bit_length() < 64 else {"int": hex(value)}
    if isinstance(value, (str, float)):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, dict):
        return {"dict": [each(value.keys()), each(value.values())]}
    for collection in (tuple, set, frozenset):
        if isinstance(value, collection):
            return {collection.__name__: each(value)}
    if isinstance(value, (bytes, bytearray)):
        return {"bytes": resolve("binascii:b2a_base64")(value, newline=False).decode()}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    for name in ("datetime", "date", "time"):
        if _is(value, "datetime", name):
            return {name: value.isoformat()}
    if _is(value, "datetime", "timedelta"):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if _is(value, "decimal", "Decimal"):
        return {"decimal": str(value)}
    if any(_is(value, "numpy", name) for name in ("generic", "ndarray")):
        return encode(value.tolist(), classes)
    raise TypeError(
        f"a {name_of(kind)} cannot leave the sandbox: return plain data, or a dataclass, "
        "named tuple or enum that the Executor's `classes` lists"
    )


def describe(error: BaseException, classes: list[str]) -> dict[str, Any]:
    import traceback

    arguments = error.args
    if isinstance(error, OSError) and error.filename is not None:
        arguments = (*arguments[:2], error.filename)
    try:
        encoded = encode(list(arguments), classes)
    except (TypeError, RecursionError):
        encoded = [str(error)]
    frames = error.__traceback__ and error.__traceback__.tb_next  # without main()
    return {
        "raised": name_of(type(error)),
        "arguments": encoded,
        "message": str(error),
        "traceback": "".join(traceback.format_exception(type(error), error, frames)),
    }


def main(classes: list[str]) -> None:
    # The outcome has stdout to itself. What the call prints goes to stderr.
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    pid = os.getpid()
    try:
        function, args, keywords = pickle.load(sys.stdin.buffer)
        outcome = {"returned": encode(function(*args, **keywords), classes)}
    except BaseException as error:
        outcome = describe(error, classes)
    if os.getpid() == pid:  # not a child that the call forked
        with channel:
            channel.write(json.dumps(outcome, separators=(",", ":")))
