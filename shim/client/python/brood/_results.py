"""Reads the outcome of a call, which is untrusted: the job can write whatever it likes.

It is JSON, and never a pickle. It can build the plain types below, built-in exceptions, and the
classes that the caller listed. Nothing is imported or looked up because the job named it.
"""

from __future__ import annotations

import base64
import builtins
import datetime
import decimal
import json
from typing import Any, Callable, Mapping

from ._outcome import BroodError


class BadResult(BroodError):
    """The job ended well, but what it wrote is not the outcome of a call."""


class RemoteError(BroodError):
    """The call raised an exception of a class that is not rebuilt here.

    It is also the __cause__ of one that is. All three attributes are the job's own words.
    """

    def __init__(self, type_name: str, message: str, traceback: str) -> None:
        super().__init__(type_name, message, traceback)
        self.type_name, self.message, self.traceback = type_name, message, traceback

    def __str__(self) -> str:
        text = self.traceback.rstrip() or f"{self.type_name}: {self.message}"
        # This ends up on terminals and in logs.
        shown = (c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text[-20_000:])
        return "in the sandbox:\n  | " + "".join(shown).replace("\n", "\n  | ")


# Not those that steer the caller: SystemExit, KeyboardInterrupt, and the ends of iterations.
_BUILT_IN_ERRORS = {
    f"builtins.{name}": kind
    for name, kind in vars(builtins).items()
    if isinstance(kind, type) and issubclass(kind, Exception) and not name.startswith("Stop")
}


def _keys(items: list[Any]) -> list[Any]:
    # The hash of a number is predictable, and many keys with one hash take quadratic time.
    if len(items) - len(set(map(hash, items))) > 1000:
        raise ValueError("too many keys have the same hash")
    return items


def _small_int(digits: str) -> int:
    if len(digits) > 20:  # decimal digits take quadratic time too, so large numbers come in hex
        raise ValueError("a number is too long")
    return int(digits)


# By kind: the JSON type of the content, and what makes the value of it.
_KINDS: dict[str, tuple[type, Callable[[Any], Any]]] = {
    "int": (str, lambda text: int(text, 16)),
    "bytes": (str, base64.b64decode),
    "decimal": (str, decimal.Decimal),
    "datetime": (str, datetime.datetime.fromisoformat),
    "date": (str, datetime.date.fromisoformat),
    "time": (str, datetime.time.fromisoformat),
    "timedelta": (list, lambda parts: datetime.timedelta(*parts)),
    "complex": (list, lambda parts: complex(*parts)),
    "tuple": (list, tuple),
    "set": (list, lambda items: set(_keys(items))),
    "frozenset": (list, lambda items: frozenset(_keys(items))),
    "dict": (list, lambda halves: dict(zip(_keys(halves[0]), halves[1]))),
}


def _construct(kind: type, args: list[Any], fields: dict[str, Any]) -> Any:
    declared = getattr(kind, "__dataclass_fields__", {})
    later = {name for name in fields if name in declared and not declared[name].init}
    made = kind(*args, **{name: value for name, value in fields.items() if name not in later})
    for name in later:
        object.__setattr__(made, name, fields[name])  # it may be frozen
    return made


def _decode(data: Any, classes: Mapping[str, type]) -> Any:
    if isinstance(data, list):
        return [_decode(item, classes) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "object":
        name, args, fields = _decode(content, classes)
        return _construct(classes[name], args, {str(key): value for key, value in fields})
    content_type, make = _KINDS[kind]
    if not isinstance(content, content_type):
        raise TypeError(f"the content of a {kind} is not a {content_type.__name__}")
    return make(_decode(content, classes))


def _exception(outcome: dict[str, Any], classes: Mapping[str, type]) -> Exception:
    remote = RemoteError(*(str(outcome[part]) for part in ("raised", "message", "traceback")))
    kind = classes.get(remote.type_name) or _BUILT_IN_ERRORS.get(remote.type_name)
    if kind is None or not issubclass(kind, Exception):
        return remote
    try:
        arguments = _decode(outcome["arguments"], classes)
        # Printing a SyntaxError shows a line of the file that it names: one of ours, here.
        error = kind(remote.message) if issubclass(kind, SyntaxError) else kind(*arguments)
    except Exception:
        return remote
    error.__cause__ = remote
    return error


def unpack(data: bytes, classes: Mapping[str, type]) -> Any:
    """Returns what the call returned, or raises what it raised."""
    if not data:
        raise BadResult("the job exited before the call returned")
    try:
        outcome = json.loads(data, parse_int=_small_int)
        if "raised" not in outcome:
            return _decode(outcome["returned"], classes)
        error = _exception(outcome, classes)
    except Exception as cause:
        raise BadResult(f"the job's result is not valid: {cause!a:.200}") from None
    raise error
