"""Runs inside the sandbox: makes one call, and writes its outcome as JSON.

The Executor sends this module along with each call. _results.py reads the outcome.
"""

from __future__ import annotations

import json
import os
import sys

TYPE_CHECKING = False  # importing typing would cost more than the rest of the call
if TYPE_CHECKING:
    from typing import IO, Any, Callable


def name_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _is(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a module that the call never used."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _encode_fields(value: Any, classes: list[str]) -> list[Any]:
    fields = []
    for field in sys.modules["dataclasses"].fields(value):
        try:
            fields.append([field.name, encode(getattr(value, field.name), classes)])
        except (AttributeError, TypeError, RecursionError):
            if field.init:  # any other is left to the constructor
                raise
    return fields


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
            return {"object": [name_of(kind), [], _encode_fields(value, classes)]}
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
        import binascii

        return {"bytes": binascii.b2a_base64(value, newline=False).decode()}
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


def main(load: Callable[[IO[bytes]], Any], classes: list[str]) -> None:
    # The outcome has stdout to itself. What the call prints goes to stderr.
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    pid = os.getpid()
    try:
        function, args, keywords = load(sys.stdin.buffer)
        outcome = {"returned": encode(function(*args, **keywords), classes)}
    except BaseException as error:
        outcome = describe(error, classes)
    if os.getpid() == pid:  # not a child that the call forked
        with channel:
            channel.write(json.dumps(outcome, separators=(",", ":")))
